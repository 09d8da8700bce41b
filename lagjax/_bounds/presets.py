"""Set the linear Lagrangean up as the methods `degree`, `conflicts`, `cuts` and `linear`.

Each preset chooses the padded sizes, the working set and the default rule.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from lagjax._bounds import row_table
from lagjax._bounds.blocks import RowLayout
from lagjax._bounds.core import Core, shared_out
from lagjax._bounds.cut_pools import ConflictPool, CutPool, SeparatedPool
from lagjax._bounds.entry import Method, Room, has_one_linear_side
from lagjax._bounds.lagrangean import Lagrangean
from lagjax._bounds.working_sets import WorkingEdges, WorkingPairs
from lagjax._model import Budgets, Conflicts, DegreeLimits, Rows, SparseRows, StandardModel
from lagjax._model.conflicts import MOST_IN_MATRIX
from lagjax._model.crossings import Crossings
from lagjax._model.oracles import Sizes
from lagjax._model.trusted import Separated
from lagjax._util.needs import Needs
from lagjax.rules import Bundle, Deflected, Momentum, Rule
from lagjax.rules._rowwise import RowwiseMomentum
from subproblems.scip.rows import RowArrays
from subproblems.support.ragged import capacity
from subproblems.support.shapes import Multipliers


@dataclass(frozen=True)
class PresetSettings:
    """Hold the tuned numbers that size the linear relaxations."""

    # A working set pays only in a model with this many times its variables.
    least_saving: int = 8
    # A pool of cuts grows to at most this many times its first size.
    most_pool_growth: int = 16
    # A general model's first pool holds at most this many cuts.
    most_slots: int = 1024
    # The bundle method is the default for an oracle on the host, up to this many rows.
    most_for_bundle: int = 1000
    # It is also the default for blocks with at most this many rows between them, if there are at
    # least `least_block_variables` variables.
    most_linking_rows: int = 256
    least_block_variables: int = 1000
    # A first core has this many variables for each row.
    core_density: int = 4
    # With fewer entries in the rows, an iteration on all variables is quick enough.
    many_entries: int = 20_000


_SETTINGS = PresetSettings()
_DEGREE_RULE = Momentum(size=3, momentum=0.9, reach=7)
_CUTS_RULE = Deflected(factor=2, patience=60, gap=0.03)
LINEAR_RULE = Momentum(size=1, momentum=0.9, reach=7)
# This rule leads for the first thousand iterations, and a node or a JAX function gets far fewer.
_SHORT_CUTS_RULE = Momentum(size=0.3, reach=7, tolerance=1e-4)


def degree(
    model: StandardModel, dtype: np.dtype | None, density: float = 4, room: Room | None = None
) -> Lagrangean:
    """Build the bound that dualises the degree limits (Andrade, Lucena and Maculan, 2006).

    On a dense graph the loop sees only `density` edges for each vertex.
    """
    room = room or Room.of(model)
    vertices = capacity(room.vertices, 32)
    sizes = vertices, capacity(room.variables, 4 * vertices)
    working = None
    if model.num_variables > _SETTINGS.least_saving * density * vertices:
        sizes = vertices, int(density) * vertices
        working = WorkingEdges(partial(degree, model, dtype, 4 * density))
    layout = RowLayout(model, model.rows, sizes)
    return Lagrangean(model, dtype, sizes, layout, _DEGREE_RULE, working=working)


def conflicts(
    model: StandardModel,
    dtype: np.dtype | None,
    least: int = 4096,
    density: float = 3.5,
    room: Room | None = None,
) -> Lagrangean:
    """Build the bound that dualises each conflict.

    With more than `least` conflicts, the loop starts on those among the cheapest edges, of which it
    takes `density` for each vertex.
    """
    pairs = model.conflicts.pairs
    room = room or Room.of(model)
    count = capacity(room.pairs, 256)
    working = None
    if count > least:
        rank = np.argsort(np.argsort(model.weights, kind="stable"))
        dearer = np.maximum(rank[pairs[:, 0]], rank[pairs[:, 1]])
        if (size := capacity(int(np.sum(dearer < density * model.num_vertices)), least)) < count:
            count = size
            larger = partial(conflicts, model, dtype, 4 * size, density)
            working = WorkingPairs(np.argpartition(dearer, size)[:size], larger)
    # Beside many conflicts, a larger graph costs little, and makes for fewer buckets.
    edges = capacity(room.variables, max(128, min(count // 4, 2048)))
    sizes = capacity(room.vertices, min(edges // 4, 512)), edges
    layout = RowLayout(model, () if working else model.rows, sizes, least_pairs=count)
    return Lagrangean(model, dtype, sizes, layout, Momentum(), working=working)


def cuts(
    model: StandardModel,
    dtype: np.dtype | None,
    growth: float = 1,
    *,
    entries_per_row: int = 6,
    mixes: bool = False,
    room: Room | None = None,
) -> Lagrangean:
    """Build the bound that dualises cliques and odd cycles of the conflicts.

    The pool has `growth` times the usual size. With `mixes`, any other rows are dualised too.
    """
    least = room or Room.of(model)
    edges = capacity(least.variables, 128)
    vertices = capacity(least.vertices, edges // 4)
    sizes = vertices, edges
    pairs = len(model.conflicts.pairs)
    slots = vertices if model.num_variables > MOST_IN_MATRIX else min(4 * edges, 16 * vertices)
    if mixes:
        slots = min(slots, capacity(2 * least.pairs, 128)) if pairs else 0
    slots = int(growth * slots)
    larger = partial(
        cuts, model, dtype, 2 * growth, entries_per_row=entries_per_row, mixes=mixes, room=room
    )
    pool = ConflictPool(
        slots, entries_per_row * slots, larger if growth < _SETTINGS.most_pool_growth else None
    )
    layout = RowLayout(
        model, row_table.side_rows(model), sizes, idle=(DegreeLimits, Budgets) * mixes
    )
    rule, short = (LINEAR_RULE, None) if mixes else (_CUTS_RULE, _SHORT_CUTS_RULE)
    return Lagrangean(
        model, dtype, sizes, layout, rule, working=pool, short_rule=short, with_required=mixes
    )


def general(
    model: StandardModel, dtype: np.dtype | None, density: float = _SETTINGS.core_density
) -> Lagrangean:
    """Build the bound that dualises a user's rows.

    With many more variables than rows, the loop sees a core of `density` variables for each row.
    """
    sizes = general_sizes(model)
    working = None
    if _suits_core(model, density):
        sizes = sizes[0], core_size(model, density)
        working = Core(partial(general, model, dtype, 2 * density))
    layout = RowLayout(model, model.rows, sizes)
    rule = Bundle() if _has_dear_blocks(model) else _general_rule(model)
    first = shared_out(model)
    return Lagrangean(
        model, dtype, sizes, layout, rule, working=working, first=first, balances=True
    )


def _suits_core(model: StandardModel, density: float) -> bool:
    """Tell whether the model is so large that iterating on a core pays, and its oracle agrees."""
    is_long = len(model.get(SparseRows).variables) > _SETTINGS.many_entries and density < math.inf
    narrows = model.oracle.narrows and model.oracle.suits_core
    return narrows and is_long and model.num_variables > 2 * core_size(model, density)


def _has_dear_blocks(model: StandardModel) -> bool:
    """Tell whether a few rows of ones tie blocks together whose answers take longer than a step.

    Where equal blocks all change their answers at once, subgradients swing very widely.
    """
    rows = model.get(SparseRows)
    is_few = rows.values is None and 0 < len(rows.limits) <= _SETTINGS.most_linking_rows
    is_large = model.num_variables >= _SETTINGS.least_block_variables
    return is_few and is_large and model.oracle.block_labels is not None


def _general_rule(model: StandardModel) -> Rule:
    """Choose the default rule for a user's rows.

    The more rows a variable is in, the more its flip shakes the subgradient, and so the longer the
    rule's memory must be.
    """
    if (
        not model.oracle.is_traced
        and len(model.get(SparseRows).limits) <= _SETTINGS.most_for_bundle
    ):
        return Bundle()  # Each evaluation waits for Python, so few should be needed.
    length = len(model.get(SparseRows).variables) / model.num_variables
    return _rowwise_rule(capacity(int(min(2 * length, 100)), 16))


@cache
def _rowwise_rule(memory: int) -> Rule:
    """Return the rule that remembers about so many iterations."""
    return RowwiseMomentum(size=2.5, momentum=round(1 - 1 / memory, 3), cycle=8 * memory, reach=10)


def general_sizes(model: StandardModel) -> Sizes:
    """Round the model's numbers of vertices and variables up to their padded sizes."""
    size = model.num_variables
    return capacity(model.num_vertices, 32, 2), capacity(size, 128, 1 if size <= 1024 else 4)


def core_size(model: StandardModel, density: float) -> int:
    """Return a core's padded size, at `density` variables for each row or chosen item."""
    places = max(len(model.get(SparseRows).limits), model.oracle.count or 0, 128)
    return capacity(int(density * places), 1, 4)


def general_cuts(model: StandardModel, dtype: np.dtype | None, growth: int = 1) -> Lagrangean:
    """Build the bound for a user's rows, with a pool for conflicts and separated rows."""
    sizes = general_sizes(model)
    slots = growth * min(sizes[1], _SETTINGS.most_slots)
    larger = (
        partial(general_cuts, model, dtype, 2 * growth)
        if growth < _SETTINGS.most_pool_growth
        else None
    )
    pool: CutPool = ConflictPool(slots, 8 * slots, larger)
    if model.find(Separated):
        pool = SeparatedPool(slots, 32 * growth * max(sizes[1], 512), larger)
    layout = RowLayout(model, row_table.side_rows(model), sizes)
    return Lagrangean(
        model, dtype, sizes, layout, _general_rule(model), working=pool, balances=True
    )


def whole(rule: Rule, model: StandardModel, rows: Sequence[Rows] | None = None) -> Lagrangean:
    """Return the bound with no padding and no working set, as `dual` needs it."""
    sizes = model.num_vertices, model.num_variables
    layout = RowLayout(model, model.rows if rows is None else rows, sizes, is_exact=True)
    first = shared_out(model) if model.has_only(SparseRows) else None
    return Lagrangean(model, None, sizes, layout, rule, first=first, balances=first is not None)


def _with_fixed_pool(
    model: StandardModel, first_run: Callable[[], Multipliers | None]
) -> Lagrangean:
    """Build the bound for `dual`, with fixed rows in the place of a pool.

    Those are cliques that cover all the conflicts, and the rows that a first run used.
    """
    sides = row_table.side_rows(model)
    rule = LINEAR_RULE if sides else _SHORT_CUTS_RULE
    if not (len(model.conflicts.pairs) or model.find(Separated)):
        return whole(rule, model, sides)
    rows = model.conflicts.cover
    if (table := first_run()) is not None:
        rows = RowArrays.joined([rows, row_table.in_pool(table)[0]])
    distinct = rows.taken(rows.distinct())
    return whole(rule, model, [SparseRows.of(model.num_variables, distinct), *sides])


def _conflicts_needs(model: StandardModel) -> Needs:
    """Estimate the time and the memory of `conflicts`, from the model's sizes."""
    size = model.num_variables + 30 * model.num_vertices
    pairs = len(model.conflicts.pairs)
    for_pairs = Needs.measured(1e-7 * pairs, 7e-8 * size + 1e-7 * pairs, 50 * size + 90 * pairs)
    return model.oracle_needs.plus(for_pairs)


def _cuts_needs(model: StandardModel) -> Needs:
    """Estimate the needs of `cuts`, which holds the conflicts among few edges as a matrix."""
    edges = model.num_variables
    pairs = len(model.conflicts.pairs)
    if edges > MOST_IN_MATRIX or not pairs:
        size = edges + 30 * model.num_vertices + 2 * pairs
        for_pool = Needs.measured(2e-7 * size, 7e-8 * size + 6e-8 * pairs, 70 * size + 60 * pairs)
    else:
        for_pool = Needs.measured(2e-8 * edges**2, 1e-5 * edges, 6 * edges**2 + 2e4 * edges)
    if model.find(Crossings):  # Checking or mending a tree looks for its crossings.
        for_pool = for_pool.plus(Needs(memory=4000 * model.num_vertices))
    return model.oracle_needs.plus(for_pool)


def _rows_needs(model: StandardModel) -> Needs:
    """Estimate the time and the memory of dualising the model's sparse rows."""
    size = model.num_variables + len(model.get(SparseRows).variables) / 2
    return Needs.measured(2e-7 * size, 8e-8 * size, 160 * size)


def _general_needs(model: StandardModel) -> Needs:
    """Estimate the needs for a user's rows. With a core, the oracle's margins are needed too."""
    needs = model.oracle_needs.plus(_rows_needs(model))
    return (
        needs.plus(model.oracle.margin_needs)
        if _suits_core(model, _SETTINGS.core_density)
        else needs
    )


def has_only_conflicts(model: StandardModel) -> bool:
    """Tell whether the model is a spanning tree with no constraint but conflicts."""
    return model.spans and model.has_only(Conflicts)


DEGREE = Method(
    name="degree",
    applies=lambda model: model.has_only(DegreeLimits),
    build=degree,
    takes_room=True,
    needs=lambda model: model.oracle_needs,
    checker="degree",
    traced=partial(whole, _DEGREE_RULE),
    searches=True,
    dualises_rows=True,
    for_root=partial(degree, dtype=None, density=math.inf),
    narrows=True,
    root_iterations=6300,
)
CONFLICTS = Method(
    name="conflicts",
    applies=has_only_conflicts,
    build=conflicts,
    takes_room=True,
    needs=_conflicts_needs,
    checker="conflicts",
    traced=partial(whole, Momentum()),
)
CUTS = Method(
    name="cuts",
    applies=has_only_conflicts,
    build=cuts,
    takes_room=True,
    needs=_cuts_needs,
    checker="cuts",
    has_table=True,
    fallbacks=("conflicts",),
    traced=_with_fixed_pool,
    tries_first=True,
    searches=True,
    dualises_rows=True,
)
LINEAR = replace(
    CUTS,
    name="linear",
    applies=lambda model: all(isinstance(side, Rows | Crossings) for side in model.sides),
    build=partial(cuts, mixes=True),
    checker="linear",
    as_mix=has_one_linear_side,
    fallbacks=(),
    takes_pair_costs=False,
    root_iterations=1500,
)

# A general model has two more forms of `linear`. In the first, which has no pool, each row has one
# multiplier.
GENERAL = replace(
    LINEAR,
    applies=lambda model: model.has_only(SparseRows),
    build=general,
    takes_room=False,
    needs=_general_needs,
    checker="rows",
    has_table=False,
    traced=lambda model: whole(_general_rule(model), model),
    tries_first=False,
    for_root=partial(general, dtype=None, density=math.inf),
    narrows=True,
    # With so many, the root is the very run of `bound`, until that converges.
    root_iterations=100_000,
)
GENERAL_CUTS = replace(
    LINEAR,
    applies=lambda model: model.is_general and not model.has_loads,
    build=general_cuts,
    takes_room=False,
    needs=lambda model: _rows_needs(model).plus(_cuts_needs(model)),
)
