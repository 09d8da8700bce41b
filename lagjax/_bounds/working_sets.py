"""Three working sets for the Lagrangean: of edges, of conflicts, and of cuts.

The host certifies on the whole model. A working set that keeps failing grows.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds import row_table
from lagjax._bounds.blocks import Blocks, PairBlock, SparseBlock
from lagjax._bounds.formulation import Revision, Snapshot
from lagjax._bounds.lagrangean import Lagrangean, Larger, Terms, WorkingSet
from lagjax._bounds.linear_loop import Parts
from lagjax._model import Conflicts, SparseRows
from lagjax._model.trusted import Separated
from subproblems.kstab.cliques import PointOnGraph, clique_arrays
from subproblems.kstab.odd_cycles import odd_cycle_arrays
from subproblems.scip.rows import Row, RowArrays
from subproblems.support.shapes import Indices, Multipliers, PerEdge, PerPair, PerRow, Vector

# Separators, and the fixed number of slots in which a pool keeps their rows.

MOST_IN_MATRIX = 6000  # edges; beyond them it looks among the suspects only
_MOST_SUSPECTS = 1500
_CYCLE_SOURCES = 96
_LEAST_VIOLATION = 0.01  # the average primal point is no more accurate


class Separator(Protocol):
    """It gives about `most` rows at a time, each of which every solution obeys."""

    def likely(self, point: PerEdge, most: int) -> RowArrays:
        """Before the first iteration."""

    def violated(self, snapshot: Snapshot, most: int) -> RowArrays: ...


class _View(NamedTuple):
    """The edges among which a separator looks, as the vertices of their graph of conflicts."""

    edges: Indices
    graph: PointOnGraph


class ConflictSeparator:
    """The cliques and odd cycles of the conflicts, for any number of edges."""

    def __init__(self, conflicts: Conflicts) -> None:
        self._conflicts = conflicts

    def violated(self, snapshot: Snapshot, most: int) -> RowArrays:
        view = self._view(snapshot.primal)
        (cliques,) = _shared_out(clique_arrays([view.graph], most), [view])
        found = odd_cycle_arrays([view.graph], _CYCLE_SOURCES, [snapshot.iteration])
        return self._completed(snapshot, most, view, cliques, _shared_out(found, [view])[0])

    def likely(self, point: PerEdge, most: int) -> RowArrays:
        view = self._view(point)
        (cliques,) = _shared_out(clique_arrays([view.graph], most), [view])
        return RowArrays.joined([cliques, *self._unseen(view, point, most - len(cliques.limits))])

    def _completed(
        self, snapshot: Snapshot, most: int, view: _View, cliques: RowArrays, cycles: RowArrays
    ) -> RowArrays:
        point = snapshot.primal
        unseen = self._unseen(view, point, most - len(cliques.limits))
        found = RowArrays.joined([cliques, *unseen, cycles])
        found = found.taken(np.flatnonzero(found.violations(point) > _LEAST_VIOLATION))
        if not snapshot.incumbent.any():
            return found
        # The pool must cut off a solution that it alone would take for feasible.
        return RowArrays.joined([found, self.likely(snapshot.incumbent, most)])

    def _unseen(self, view: _View, point: PerEdge, most: int) -> list[RowArrays]:
        """The most violated conflicts that lie outside the view."""
        if len(view.edges) == len(point):
            return []
        pairs = self._conflicts.pairs
        loads = np.where(np.isin(pairs, view.edges).all(axis=1), 0, self._conflicts.loads(point))
        count = min(int(np.sum(loads > 1)), most)
        worst = pairs[np.argsort(-loads, kind="stable")[:count]]
        return [RowArrays.of_members(worst, np.ones(count))]

    @cached_property
    def _matrix(self) -> PerPair:
        return self._conflicts.matrix()

    def _view(self, point: PerEdge) -> _View:
        """Of a large graph, only the edges with the most weight on their conflicts."""
        if self._conflicts.size <= MOST_IN_MATRIX:
            return _View(np.arange(len(point)), (self._matrix, point))
        pairs = self._conflicts.pairs
        shared = np.minimum(*point[pairs.T])
        pressure = np.bincount(pairs.ravel(), shared.repeat(2), len(point))
        kept = np.zeros(len(point), bool)
        kept[np.argsort(-pressure, kind="stable")[:_MOST_SUSPECTS]] = True
        return _View(np.flatnonzero(kept), (self._conflicts.restricted(kept).matrix(), point[kept]))


def _shared_out(rows: RowArrays, views: Sequence[_View]) -> list[RowArrays]:
    """From rows on the edges of all the views in turn, each one's own."""
    names = np.concatenate([each.edges for each in views])
    sizes = [len(each.edges) for each in views]
    firsts = rows.indices[np.cumsum(rows.lengths) - rows.lengths]
    owners = np.searchsorted(np.cumsum(sizes), firsts, side="right")
    return rows._replace(indices=names[rows.indices]).grouped(owners, len(views))


class OwnSeparator(NamedTuple):
    """A user's. A row with two limits makes two, and each row states its coefficients."""

    separated: Separated

    def likely(self, point: PerEdge, most: int) -> RowArrays:
        return RowArrays.of([])

    def violated(self, snapshot: Snapshot, most: int) -> RowArrays:
        is_known = math.isfinite(snapshot.incumbent_cost)
        points = [snapshot.incumbent] * is_known + [np.clip(snapshot.primal, 0, 1)]
        return RowArrays.of([row for point in points for row in self._rows(point)])

    def _rows(self, point: PerEdge) -> Iterable[Row]:
        found = self.separated.find(point)
        matrix = found.matrix
        loads = found.loads(point)
        for at in np.argsort(-np.maximum(loads - found.limits, found.lower_limits - loads)):
            own = slice(*matrix.indptr[at : at + 2])
            edges = tuple(matrix.indices[own].tolist())
            for sign, limit in (1, found.limits[at]), (-1, found.lower_limits[at]):
                if edges and math.isfinite(limit):
                    yield Row(edges, sign * float(limit), tuple((sign * matrix.data[own]).tolist()))


class Admission(NamedTuple):
    sources: Indices  # of each slot's row, among the old rows and then the new
    crowded: bool  # whether most of the new rows found no room


def admit(slots: RowArrays, found: RowArrays, idle: Indices, entries: int) -> Admission:
    """Put the new rows in `idle` slots, in order, as far as so many `entries` in all allow.

    A row keeps its slot, where the rule remembers it.
    """
    both = RowArrays.joined([slots, found])
    sources = np.arange(len(slots.limits))
    distinct = both.distinct()
    new = distinct[distinct >= len(sources)]
    count = min(len(new), len(idle))
    growth = both.lengths[new[:count]] - slots.lengths[idle[:count]]
    fits = np.ones(count, bool)
    room = entries - len(slots.indices)
    for at, longer in enumerate(growth.tolist()):
        if longer > room:
            fits[at] = False
        else:
            room -= longer
    sources[idle[:count][fits]] = new[:count][fits]
    return Admission(sources, len(new) > 2 * fits.sum())


# The working sets.

_FIRST_PRICING = 25
_MOST_EXCESS = 0.1  # of the certified gain over the plain solution
_MOST_FAILURES = 2
_FIRST_REVISION = 40
_FULL = 0.25  # of the working pairs have multipliers
_TOLERANCE = 3e-4
_MOST_REFUSALS = 3


class WorkingEdges(WorkingSet):
    """The promising edges of a dense graph. The host prices the others."""

    settled = True  # whether the last pricing found nothing
    failures = 0  # pricings at which its value was far from the whole graph's

    def __init__(self, larger: Larger) -> None:
        self._larger = larger
        self._promise = np.full(1, np.inf, np.float32)

    def prepared(self, owner: Lagrangean) -> Self:
        return self._priced(owner, owner.model.weights, owner.model.plain)

    def begin(self, owner: Lagrangean, start: Multipliers | None) -> tuple[Multipliers, Self]:
        if start is None:
            return owner.start(), self
        costs = owner.prices(owner.admitted(start)).prices
        return start, self._priced(owner, costs, owner.model.oracle.cheapest(costs))

    def next_revision(self, iteration: int) -> float:
        return _FIRST_PRICING + (2 * iteration if self.settled else 5 * iteration // 4)

    def revise(self, owner: Lagrangean, snapshot: Snapshot) -> Revision:
        model = owner.model
        costs = owner.best_prices(snapshot).prices
        cheapest = model.oracle.cheapest(costs)
        seen = np.zeros(model.num_edges, bool)
        seen[self.edges] = True
        own = costs[seen][model.oracle.restricted(seen).cheapest(costs[seen])]
        excess = own.sum() - costs[cheapest].sum()
        if excess <= 1e-6 * owner.units.scale * len(cheapest):
            return Revision(owner.working_on(self.changed(settled=True)))
        # Edges that hold no feasible solution have no finite optimum, so the iterations gain on
        # paper what the whole graph does not confirm.
        failures = self.failures + (excess > _MOST_EXCESS * (snapshot.proved - model.floor))
        if failures > _MOST_FAILURES:
            return owner.outgrown(self._larger)
        priced = self.changed(settled=False, failures=failures)._priced(owner, costs, cheapest)
        return Revision(owner.working_on(priced), changed=True)

    def _priced(self, owner: Lagrangean, costs: PerEdge, cheapest: Indices) -> Self:
        """Take the `cheapest` solution, and the edges that have come closest to entering one."""
        entry = owner.model.oracle.entry_costs(costs, cheapest)
        promise = np.minimum(self._promise, owner.units.scaled(entry).astype(np.float32))
        # Edges of earlier solutions outrank ties, so that it cannot cycle.
        promise[cheapest] = np.minimum(promise, 0).min() - 1
        edges = np.sort(np.argpartition(promise, owner.sizes[1])[: owner.sizes[1]])
        return self.changed(_promise=promise, edges=edges, pool=owner.parts_on(edges))


class WorkingPairs(WorkingSet):
    """The conflicts among cheap edges at first. The host swaps in those that are violated."""

    def __init__(self, pairs: Indices, larger: Larger) -> None:
        self._pairs = pairs
        self._larger = larger
        self.size = len(pairs)
        self.numbers = 8 * self.size

    def prepared(self, owner: Lagrangean) -> Self:
        block = PairBlock.of(owner.model.conflicts.pairs[self._pairs], self.size)
        return self.changed(pool=Parts(blocks=Blocks((block,))))

    def begin(self, owner: Lagrangean, start: Multipliers | None) -> tuple[Multipliers, Self]:
        if start is None:
            return owner.start(), self
        return start, self._swapped(owner, start > 0, start, -start[self._pairs])

    def next_revision(self, iteration: int) -> float:
        return max(_FIRST_REVISION, 2 * iteration)

    def revise(self, owner: Lagrangean, snapshot: Snapshot) -> Revision:
        multipliers = owner.decode(snapshot.best_multipliers)
        # A solution counts for half, so that an edge in any of the three makes a pair a suspect.
        use = np.maximum(snapshot.primal, 0.51 * snapshot.incumbent)
        cheapest = owner.model.oracle.cheapest(owner.best_prices(snapshot).prices)
        use[cheapest] = np.maximum(use[cheapest], 0.51)
        load = owner.model.conflicts.loads(use)
        held = multipliers[self._pairs]
        needed = np.count_nonzero((load > 1) | (multipliers > 0))
        if np.count_nonzero(held) > _FULL * self.size and needed > self.size:
            return owner.outgrown(self._larger)
        idleness = np.where(held > 0, -2 - held, -load[self._pairs])
        swapped = self._swapped(owner, load > 1, load, idleness)
        return Revision(owner.working_on(swapped), changed=swapped is not self)

    def admitted(self, owner: Lagrangean, multipliers: Multipliers) -> Multipliers:
        return owner.model.conflicts.admitted(multipliers)

    def split(self, owner: Lagrangean, multipliers: Multipliers) -> tuple[PerRow, PerRow]:
        return np.maximum(multipliers[self._pairs], 0), multipliers[:0]

    def joined(self, owner: Lagrangean, pooled: PerRow, fixed: PerRow) -> Multipliers:
        whole = np.zeros(owner.shape)
        whole[self._pairs] = pooled
        return whole

    def terms(self, owner: Lagrangean, multipliers: Multipliers) -> Terms:
        return [(owner.model.conflicts, multipliers)]

    def _swapped(self, owner: Lagrangean, wanted: PerRow, merit: PerRow, idleness: Vector) -> Self:
        """Put wanted pairs in the idlest places. The others stay, as the rule remembers them."""
        wanted[self._pairs] = False
        entering = np.flatnonzero(wanted)
        if not len(entering):
            return self
        room = max(int(np.sum(idleness > -1)), self.size // 16)
        entering = entering[np.argsort(-merit[entering])[:room]]
        pairs = self._pairs.copy()
        pairs[np.argsort(-idleness)[: len(entering)]] = entering
        return self.changed(_pairs=pairs).prepared(owner)


class CutPool(WorkingSet):
    """Rows that the `separators` find: relax-and-cut. The user's multipliers are a table."""

    checkpoint = 1500, -math.inf  # an iteration, and the best value by then
    _factors: PerRow | float = 1.0  # the loop's rows are the slots' divided by these
    _rows: SparseRows  # as the loop holds them
    refusals = 0  # revisions in a row that had no room for half of the new rows

    def __init__(
        self, separators: Sequence[Separator], slots: int, entries: int, larger: Larger | None
    ) -> None:
        """It has so many `slots` for rows, with so many `entries` in all."""
        self._separators = separators
        self._slots = RowArrays.of_members(np.empty((slots, 0)), np.ones(slots))
        self._entries = entries
        self._larger = larger
        self.size = slots
        self.is_open = slots > 0
        self.numbers = 4 * entries

    def begin(self, owner: Lagrangean, start: Multipliers | None) -> tuple[Multipliers, Self]:
        table = row_table.empty() if start is None else start
        if not self.size:
            return table, self
        # At first, suppose that the cheaper a variable is, the more it is used.
        model = owner.model
        costs = row_table.lagrangean_costs(model.weights, table)
        guess = 1 / (1 + np.argsort(np.argsort(costs)) / (1.5 * (model.oracle.most + 1)))
        fresh = (each.likely(guess, self.size // 4) for each in self._separators)
        found = [row_table.in_pool(table)[0], *fresh]
        return table, self._admitting(owner, found, np.arange(self.size))

    def next_revision(self, iteration: int) -> float:
        return iteration + 40 + iteration // 12 if self.size else math.inf

    def revise(self, owner: Lagrangean, snapshot: Snapshot) -> Revision:
        if self.pool is None:
            return Revision(owner)
        found = [each.violated(snapshot, self.size // 8) for each in self._separators]
        slack = self._rows.limits - self._rows.loads(snapshot.primal)
        unused = (snapshot.best_multipliers <= 0) & (snapshot.multipliers <= 0)
        idle = np.flatnonzero(unused[: self.size])
        revised = self._admitting(owner, found, idle[np.argsort(-slack[idle], kind="stable")])
        changed = revised.pool is not self.pool
        # A node of a search keeps the compiled program of its root.
        is_crowded = revised.refusals >= (_MOST_REFUSALS if changed else 1)
        if self._larger and owner.fixings is None and is_crowded:
            return owner.outgrown(self._larger)
        # New rows keep turning up long after they have stopped paying.
        if snapshot.iteration >= 2 * self.checkpoint[0]:
            gain = snapshot.best_value - self.checkpoint[1]
            revised = revised.changed(
                exhausted=gain <= _TOLERANCE * abs(snapshot.best_value - owner.units.offset),
                checkpoint=(snapshot.iteration, snapshot.best_value),
            )
        return Revision(owner.working_on(revised), changed)

    def checked(self, owner: Lagrangean, multipliers: ArrayLike) -> Multipliers:
        return row_table.checked(owner.model, multipliers)

    def admitted(self, owner: Lagrangean, multipliers: Multipliers) -> Multipliers:
        return multipliers

    def split(self, owner: Lagrangean, multipliers: Multipliers) -> tuple[PerRow, PerRow]:
        rows, values = row_table.in_pool(multipliers)
        _, places, lines = np.intersect1d(self._slots.keys, rows.keys, return_indices=True)
        own = np.zeros(self.size)
        own[places] = values[lines]
        return own * self._factors, row_table.side_multipliers(owner.model, multipliers)

    def joined(self, owner: Lagrangean, pooled: PerRow, fixed: PerRow) -> Multipliers:
        return row_table.with_sides(
            owner.model, row_table.pack(self._slots, pooled / self._factors), fixed
        )

    def terms(self, owner: Lagrangean, multipliers: Multipliers) -> Terms:
        return row_table.terms(owner.model, multipliers)

    def _admitting(self, owner: Lagrangean, found: list[RowArrays], idle: Indices) -> Self:
        """Return the pool with the new rows in its `idle` slots."""
        new = RowArrays.joined(found)
        sources, crowded = admit(self._slots, new, idle, self._entries)
        refusals = self.refusals + 1 if crowded else 0
        if np.all(sources < self.size) and self.pool is not None:
            return self.changed(refusals=refusals)
        slots = RowArrays.joined([self._slots, new]).taken(sources)
        rows = SparseRows.of(owner.model.num_edges, slots)
        factors: PerRow | float = 1.0
        if owner.model.find(Separated):
            factors = rows.largest_entries
            rows = rows.divided(rows.largest_entries)
        block = SparseBlock.of(rows, (self.size, owner.sizes[1], self._entries), owner.units.dtype)
        pool = Parts(blocks=Blocks((block,)))
        return self.changed(
            refusals=refusals, _slots=slots, _factors=factors, _rows=rows, pool=pool
        )
