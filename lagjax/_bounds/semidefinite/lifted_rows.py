"""Choose the cliques that the semidefinite bound lifts, and step the lifted rows' multipliers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lagjax._bounds import row_table
from lagjax._bounds.cut_pools import admit
from lagjax._bounds.semidefinite.face import HOMOGENISER, Face, LiftedRows, fixed_counts, rows_on
from lagjax._bounds.so_far import Bounds
from lagjax._model import Budgets, SparseRows, StandardModel
from subproblems.kernels import EdgeArray, PairArray, Scalar, add_scaled_lines, leaf
from subproblems.kstab.cliques import greedy_cliques
from subproblems.scip.rows import Row, RowArrays
from subproblems.support.ragged import capacity, padded
from subproblems.support.shapes import Mask, Matrix, PerPair, PerRow


@dataclass(frozen=True)
class LiftingSettings:
    """Hold the tuned numbers for the rows that the semidefinite bound lifts."""

    # There is room for this many lifted cliques for each variable.
    slots_per_variable: int = 2
    # There is never room for more than this many.
    most_slots: int = 2048
    # At most this share of the slots is filled anew at one time.
    new_share: float = 0.25
    # This many cliques are scored for each that is wanted.
    candidates_per_slot: int = 6
    # A clique is taken if its squared excesses, summed over all variables, pass this.
    least_excess: float = 1e-4
    # The point is shaken by this much, so that each round finds other cliques.
    noise: float = 0.3
    # The value has fallen if it drops by this share of its distance from a random cost.
    least_fall: float = 0.003
    # One fall of this share is enough to show that the steps oscillate.
    steep_fall: float = 0.03
    # With more variables in a solution, steps of the usual size can oscillate.
    steady_count: int = 100
    # An entry of Y at 0 counts this much, beside one that moves.
    still_weight: float = 0.08
    # The point gives way to a row's pull with this weight.
    point_weight: float = 2.0
    # Models with fewer variables share one compiled program.
    tiny_variables: int = 32
    # That program has room for this many rows.
    tiny_rows: int = 100
    # It has room for this many entries.
    tiny_entries: int = 576


_SETTINGS = LiftingSettings()

# The first part chooses the cliques: those whose rows the primal matrix violates most.

EMPTY = Row((), 1)
ENTRIES_PER_CLIQUE = 5


class CliquePool(NamedTuple):
    """A clique pool holds the lifted cliques, and how far their multipliers step."""

    slots: Sequence[Row]
    step_share: float  # Their multipliers take this share of a full step.
    damping: float  # That share is multiplied by this when the steps oscillate.
    value: float = -math.inf  # This was the loop's value at the latest revision.
    falls: int = 0  # The value had fallen at this many revisions in a row.

    @classmethod
    def empty(cls, model: StandardModel, slots: int, share: float, damping: float) -> "CliquePool":
        """Return an empty pool, with shorter steps for a large solution.

        A row has a multiplier for each edge of the solution, and they all pull on its x.
        """
        crowd = max(model.count / _SETTINGS.steady_count, 1)
        return cls([EMPTY] * slots, share / math.sqrt(crowd), damping)

    def admitting(self, cliques: Sequence[Row]) -> "CliquePool":
        """Return the pool with these cliques in its empty slots, as far as they fit."""
        empty = np.array([place for place, row in enumerate(self.slots) if row is EMPTY], int)
        entries = ENTRIES_PER_CLIQUE * len(self.slots)
        sources = admit(RowArrays.of(self.slots), RowArrays.of(cliques), empty, entries).sources
        both = [*self.slots, *cliques]
        slots = [both[source] for source in sources.tolist()]
        return self._replace(slots=slots)

    def seeded(self, model: StandardModel, hints: Sequence[Row]) -> "CliquePool":
        """Fill the pool before there is a matrix, with the `hints` and the cheap edges' cliques."""
        most = int(_SETTINGS.new_share * len(self.slots))
        ranks = np.argsort(np.argsort(model.weights))
        guess = 1 / (1 + ranks / (1.5 * max(model.count, 1)))
        likely = greedy_cliques(model.conflicts.matrix(), guess, most, least=0)
        return self.admitting([*hints[:most], *likely])

    def separating(
        self, model: StandardModel, moments: PerPair, used: Mask, seed: int
    ) -> "CliquePool":
        """Put violated cliques in the slots that are not `used`. `moments` is Y over the edges."""
        slots = [row if is_used else EMPTY for row, is_used in zip(self.slots, used, strict=True)]
        most = min(int(np.sum(~used)), int(_SETTINGS.new_share * len(slots)))
        point = moments.diagonal()
        # Noise makes the greedy growth find other cliques each time.
        shaken = point * np.random.default_rng(seed).lognormal(0, _SETTINGS.noise, len(point))
        count = _SETTINGS.candidates_per_slot * most + len(slots)
        grown = greedy_cliques(model.conflicts.matrix(), shaken, count, least=0)
        known = set(slots)
        candidates = [row for row in grown if row not in known]
        excess = (
            SparseRows.of(len(point), candidates).matrix.astype(moments.dtype) @ moments - point
        )
        scores = np.square(np.maximum(excess, 0)).sum(axis=1)
        worst = np.argsort(-scores, kind="stable")[
            : min(most, np.sum(scores > _SETTINGS.least_excess))
        ]
        return self._replace(slots=slots).admitting([candidates[at] for at in worst.tolist()])

    def noting(self, value: float, offset: float) -> "CliquePool":
        """Note the loop's value, and shorten the steps if it falls steeply or keeps falling."""
        distance = abs(value - offset)
        falls = self.falls + 1 if value < self.value - _SETTINGS.least_fall * distance else 0
        oscillates = falls >= 2 or value < self.value - _SETTINGS.steep_fall * distance
        share = self.step_share * (self.damping if oscillates else 1)
        return self._replace(step_share=share, value=value, falls=falls)

    def by_slot(self, cliques: Sequence[Row], lines: Matrix) -> Matrix:
        """Put the cliques' lines of multipliers in their slots, and drop any that have no slot."""
        placed = padded(lines[:0], len(self.slots), lines.shape[1])
        places = {row: place for place, row in enumerate(self.slots)}
        for row, line in zip(cliques, lines, strict=True):
            if row in places:
                placed[places[row]] = line
        return placed


def usual_slots(model: StandardModel, size: int) -> int:
    """Return the default number of slots for cliques, for a matrix of this size."""
    pairs = len(model.conflicts.pairs)
    return (
        min(_SETTINGS.slots_per_variable * size, capacity(pairs, 64), _SETTINGS.most_slots)
        if pairs
        else 0
    )


def cliques_of(earlier: Bounds) -> list[Row]:
    """List the cliques that an earlier linear bound has used."""
    if earlier.method not in ("cuts", "linear") or earlier.multipliers is None:
        return []
    cliques = (row for row in row_table.unpack(earlier.multipliers) if row.limit == 1)
    return [Row(tuple(sorted(row.indices)), 1) for row in cliques]


# The next part runs in the loop. It adds the multipliers L to the costs, and steps them.


class Lifted(NamedTuple):
    """The lifted rows Ax ≤ b are held for the loop. An edge's index is its place in Y."""

    owners: Array
    edges: Array
    values: Array
    entries: Scalar
    limits: Array
    # These steps are safe even if all rows are active at once. They are 0 where there is no row.
    steps: Array

    @property
    def relaxation(self) -> float:
        """Return the factor by which the splitting over-relaxes its steps."""
        return 1.6

    def costs(self, lines: Array) -> tuple[PairArray, EdgeArray]:
        """Return what L adds to the costs: a symmetric matrix, and a vector for its diagonal."""
        added = self._by_edge(lines, self.values)
        # XLA would transpose it again for each use.
        return lax.optimization_barrier((added + added.T) / 2), -self.limits @ lines

    def stepped(self, lines: Array, matrix: PairArray, point: EdgeArray, penalty: Scalar) -> Array:
        """Return L after one projected step along the rows' excesses."""
        return jnp.maximum(lines + penalty * self.steps[:, None] * self._excess(matrix, point), 0)

    def _excess(self, matrix: PairArray, point: EdgeArray) -> Array:
        room = -jnp.outer(self.limits, point)
        return add_scaled_lines(room, self.owners, matrix, self.edges, self.values, self.entries)

    def _by_edge(self, lines: Array, values: Array) -> PairArray:
        zeros = jnp.zeros((lines.shape[1],) * 2, lines.dtype)
        return add_scaled_lines(zeros, self.edges, lines, self.owners, values, self.entries)


class Overlapping(Lifted):
    """Overlapping rows share many edges. Few are active in one column, so steps can be longer.

    `steps` holds the share of a full step. Near 0.7 · (2 − `relaxation`), they oscillate.
    """

    @property
    def relaxation(self) -> float:
        """Return the factor by which the splitting over-relaxes its steps."""
        return 1.3

    def stepped(self, lines: Array, matrix: PairArray, point: EdgeArray, penalty: Scalar) -> Array:
        """Step L, each entry by the inverse of its row's overlap with its column's active rows.

        Those rows also all pull on one x, and would overshoot together. The formula of Sherman and
        Morrison takes off how far that x gives way.
        """
        excess = self._excess(matrix, point)
        active = (((excess > 0) | (lines > 0)) & (self.steps > 0)[:, None]).astype(lines.dtype)
        sizes = jnp.abs(self.values)
        crowds = self._by_edge(active, sizes) * jnp.where(
            matrix > 0, 1, _SETTINGS.still_weight
        ).astype(lines.dtype)
        overlaps = add_scaled_lines(
            jnp.zeros_like(lines), self.owners, crowds, self.edges, sizes, self.entries
        )
        steps = self.steps[:, None] * active / jnp.maximum(overlaps, 1)
        plain = lines + penalty * steps * excess
        pull = self.limits @ (jnp.maximum(plain, 0) - lines)
        given_way = pull / (_SETTINGS.point_weight + self.limits**2 @ steps)
        return jnp.maximum(plain - steps * jnp.outer(self.limits, given_way), 0)


# The last part decides where the loop holds each lifted row.


class RowSlots:
    """The row slots place the problem's own rows first, padded by kind, and then the cliques."""

    def __init__(self, model: StandardModel, size: int, vertices: int, slots: int) -> None:
        """Plan the places for a matrix of the padded `size`, and a padded number of `vertices`."""
        self.model = model
        self._vertices = vertices
        own_vertices, limited, budgets = fixed_counts(model)
        first_budget = vertices * (2 if limited else 1)
        # The user's multipliers have this many lines for the problem's own rows.
        self.fixed = own_vertices + limited + budgets
        self.count = first_budget + budgets + slots
        self.slots = slice(self.count - slots, self.count)
        self.entries = size * (2 * bool(vertices) + 2 * bool(limited) + budgets)
        self.entries += max(ENTRIES_PER_CLIQUE * slots, 1)
        self.places = np.concatenate(
            [
                np.arange(own_vertices),
                vertices + np.arange(limited),
                np.arange(first_budget, self.count),
            ],
            dtype=np.int32,  # This type is the same in JAX with and without 64-bit mode.
        )
        if len(model.weights) < _SETTINGS.tiny_variables and self.count > vertices:
            # Idle rows cost a tiny problem next to nothing, and all its mixes share one program.
            self.count = max(self.count, _SETTINGS.tiny_rows)
            self.entries = max(self.entries, _SETTINGS.tiny_entries)
        # The loop's rows are the user's divided by these.
        self.factors = np.ones(len(self.places))
        if rows := model.find(Budgets):
            extents = np.ptp(rows.amounts, axis=1)
            self.factors[self.fixed - budgets : self.fixed] = np.where(extents > 0, extents, 1)

    def lifted(
        self, face: Face, cliques: CliquePool, dtype: np.dtype, *, packed: bool = False
    ) -> Lifted:
        """Lay the rows on a face out for the loop. A `packed` matrix has only undecided edges."""
        rows = rows_on(self.model, face.fixings, cliques.slots)
        values = rows.values / self.factors[rows.owners]
        limits = rows.limits / self.factors
        # A row that no choice of edges could break only slows the others down.
        binds = np.bincount(rows.owners, np.maximum(values, 0), len(limits)) > limits
        kept = binds[rows.owners]
        limits = np.clip(limits * binds, -1e6, 1e6)
        rows = LiftedRows(rows.owners[kept], rows.edges[kept], values[kept], limits)
        columns = np.cumsum(face.fixings.free)[rows.edges] if packed else rows.edges + 1
        overlap = self.count > self._vertices
        kind = Overlapping if overlap else Lifted
        steps = cliques.step_share * binds if overlap else self._steps(rows)
        return kind(
            leaf(padded(self.places[rows.owners].astype(np.uint32), self.entries)),
            leaf(padded(columns.astype(np.uint32), self.entries)),
            leaf(padded(rows.values.astype(dtype), self.entries)),
            leaf(np.uint32(len(rows.values))),
            leaf(self.placed(limits).astype(dtype)),
            leaf(self.placed(steps).astype(dtype)),
        )

    def placed(self, lines: Any) -> Any:
        """Move a line for each of the user's rows to the loop's places, with zeros between."""
        sources = np.full(self.count, len(lines), np.int32)
        sources[self.places] = np.arange(len(lines))
        return padded(lines, len(lines) + 1, *lines.shape[1:])[sources]

    def _steps(self, rows: LiftedRows) -> PerRow:
        """Return the inverse of each row's overlap with all the others, which is a stable step.

        The rows of one edge also all pull on its x, which shortens their steps further.
        """
        sizes = np.abs(rows.values)
        columns = np.bincount(rows.edges, sizes)
        overlaps = np.bincount(rows.owners, sizes * columns[rows.edges], len(rows.limits))
        steps = np.divide(1, overlaps, out=np.zeros(len(overlaps)), where=overlaps > 0)
        pull = steps @ rows.limits**2 / (1 + 2 * HOMOGENISER**2)
        return 0.8 * steps / (1 + pull)
