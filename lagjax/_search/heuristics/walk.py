"""Search locally under any mix of constraints, in steps that see only a cut's smaller side.

A broken row costs a fine, which starts near its multiplier and rises until an exchange mends the
row: the breakout method of Morris (1993).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lagjax._bounds.so_far import Prices
from lagjax._model import Conflicts, PenaltyState, StandardModel
from lagjax._model.crossings import Crossings
from subproblems.support.clock import Deadline
from subproblems.support.ragged import spread
from subproblems.support.shapes import Edges, Indices, Mask, PerEdge


@dataclass(frozen=True)
class WalkSettings:
    """Hold the tuned numbers of the walk over trees with fines for broken rows."""

    # The walk keeps about this many edges for each vertex.
    candidates_per_vertex: int = 8
    # An exchange looks at this many vertices on each side of a cut.
    reach: int = 100
    # A row's first fine is its multiplier and this many typical differences.
    first_fine: float = 0.2
    # A broken row's fine grows by this factor.
    rise: float = 1.1
    # Costs shrink by this factor in each round; steeper fines would break two rows to mend one.
    easing: float = 1.3
    # After a kick, fines grow by this factor.
    kick_rise: float = 3.0
    # A kick is mended in at most this many rounds.
    kick_rounds: int = 6
    # This many edges are tried for a row that holds them all.
    kick_sample: int = 12


_SETTINGS = WalkSettings()


class MovingTree:
    """A moving tree is a spanning tree whose edges can be taken and dropped cheaply."""

    def __init__(self, size: int, edges: Edges) -> None:
        """Start with none of these edges."""
        self.tails, self.heads = edges.T.tolist()
        self._both = (edges[:, 0] ^ edges[:, 1]).tolist()  # With this, one end gives the other.
        self._stars: list[list[int]] = [[] for _ in range(size)]
        for edge, ends in enumerate(zip(self.tails, self.heads, strict=True)):
            for end in ends:
                self._stars[end].append(edge)
        # Each vertex maps its neighbours in the tree to their edges.
        self.branches: list[dict[int, int]] = [{} for _ in range(size)]
        self.edges: set[int] = set()

    def take(self, edge: int) -> None:
        """Add an edge to the tree."""
        tail = self.tails[edge]
        head = self.heads[edge]
        self.branches[tail][head] = self.branches[head][tail] = edge
        self.edges.add(edge)

    def drop(self, edge: int) -> None:
        """Remove an edge from the tree."""
        tail = self.tails[edge]
        head = self.heads[edge]
        del self.branches[tail][head], self.branches[head][tail]
        self.edges.remove(edge)

    def replacements(self, edge: int, reach: int) -> list[int]:
        """List the other edges across the cut of one of the tree's edges.

        Both sides are explored in step, so the work is that of the smaller one. If both have more
        than `reach` vertices, only the edges between the parts that were seen are found.
        """
        sides = [self.tails[edge]], [self.heads[edge]]
        seen = {*sides[0], *sides[1]}
        both = self._both
        for step in range(reach):
            for side in sides:
                if step == len(side):
                    inside = set(side)
                    return [
                        other
                        for vertex in side
                        for other in self._stars[vertex]
                        if both[other] ^ vertex not in inside and other != edge
                    ]
                for vertex in self.branches[side[step]]:
                    if vertex not in seen:
                        seen.add(vertex)
                        side.append(vertex)
        beyond = set(sides[1])
        return [
            other
            for vertex in sides[0]
            for other in self._stars[vertex]
            if both[other] ^ vertex in beyond and other != edge
        ]


class Walk:
    """A walk exchanges a tree's edges, with a fine for each row that is broken."""

    def __init__(
        self,
        model: StandardModel,
        tree: Indices,
        guide: PerEdge,
        prices: Prices | None,
        random: np.random.Generator,
        deadline: Deadline | None = None,
    ) -> None:
        """Start from a spanning `tree` that has the required edges.

        `guide` is low for likely ones.

        It raises `OutOfTime` if the crossings cannot be listed by the `deadline`.
        """
        kept = _candidates(model, tree, guide)
        narrowed = model if kept.all() else model.restricted(kept)
        self._names = np.flatnonzero(kept)
        self._random = random
        self._guide = guide[kept].tolist()
        self._prices = (model.weights if prices is None else prices.prices)[kept].tolist()
        self._weights = narrowed.weights.tolist()
        self._pairs = None
        if (pair_costs := narrowed.pair_costs) is not None:
            self._weights = (narrowed.weights + pair_costs.diagonal()).tolist()
            self._pairs = pair_costs + pair_costs.T - np.diag(2 * pair_costs.diagonal())
            # These are each edge's pair costs with the tree.
            self._loads = np.zeros(narrowed.num_variables)
        self._fixed = set(np.flatnonzero(narrowed.oracle.base_fixings().forced).tolist())
        self._barred = -1
        self._thrift = 1.0  # The costs count with this weight beside the fines.
        self._log: list[tuple[int, int]] = []
        self._gain = 0.0
        self._tree = MovingTree(narrowed.num_vertices, narrowed.edges)
        start = np.searchsorted(self._names, tree)
        unit = self._typical_difference(narrowed, start)
        self._tolerance = 1e-9 * unit
        known = {} if prices is None else prices.by_rows
        self._states = [
            rows.penalty_state(known.get(type(rows)), _SETTINGS.first_fine * unit)
            for rows in narrowed.rows
        ]
        if crossings := narrowed.find(Crossings):
            every = np.arange(narrowed.num_variables)
            crossed = Conflicts(narrowed.num_variables, crossings.between(every, every, deadline))
            self._states.append(crossed.penalty_state(None, _SETTINGS.first_fine * unit))
        for edge in start.tolist():
            self._take(edge)

    @property
    def tree(self) -> Indices:
        """Return the current tree's edges, by their numbers in the model."""
        return self._names[sorted(self._tree.edges)]

    @property
    def is_feasible(self) -> bool:
        return not any(state.broken for state in self._states)

    def doubtful(self) -> list[int]:
        """List the edges that may leave the tree, the least likely first."""
        return sorted(self._tree.edges - self._fixed, key=self._guide.__getitem__, reverse=True)

    def settle(self, rounds: int, deadline: Deadline) -> bool:
        """Mend the broken rows, and tell whether that succeeded."""
        for done in range(rounds):
            if self.is_feasible or not deadline.left:
                break
            is_global = any(
                each.culprits(row) is None for each in self._states for row in each.broken
            )
            self._mend(
                self.doubtful() if is_global else [],
                _SETTINGS.rise,
                int(_SETTINGS.reach * 1.1**done),
            )
            self._thrift /= _SETTINGS.easing
        self._thrift = 1.0
        for state in self._states:
            state.reset_fines()
        return self.is_feasible

    def descend(self, edges: Iterable[int], deadline: Deadline) -> None:
        """Replace each of these edges if that gains, and breaks no row."""
        for count, edge in enumerate(edges):
            if count % 256 == 255 and not deadline.left:
                return
            self._improve(edge, _SETTINGS.reach)

    def kick(self, edge: int, others: list[int]) -> None:
        """Force an edge out of a feasible tree and mend what breaks. Undo it all unless it gains.

        `others` are the edges to draw from for a row that holds them all.
        """
        if edge not in self._tree.edges or not (
            options := self._tree.replacements(edge, _SETTINGS.reach)
        ):
            return
        best = sorted(options, key=self._prices.__getitem__)
        entering = best[min(self._random.geometric(0.6), len(best)) - 1]
        self._log.clear()
        self._gain = 0.0
        self._exchange(edge, entering)
        self._fixed.add(entering)
        self._barred = edge
        for _ in range(_SETTINGS.kick_rounds):
            if self.is_feasible:
                break
            drawn = self._random.integers(len(others), size=_SETTINGS.kick_sample).tolist()
            self._mend([others[at] for at in drawn], _SETTINGS.kick_rise, _SETTINGS.reach)
        self._fixed.remove(entering)
        self._barred = -1
        for state in self._states:
            state.reset_fines()
        if self.is_feasible:
            for near in self._around_the_changes():
                self._improve(near, _SETTINGS.reach)
        if not self.is_feasible or self._gain < -self._tolerance:
            for leaving, entering in self._log[::-1]:
                self._exchange(entering, leaving)

    def _mend(self, others: list[int], rise: float, reach: int) -> None:
        """Try exchanges for each broken row, and raise its fine if it stays broken.

        A row that holds every edge has exchanges to spare, so those may break no other row.
        """
        for state in self._states:
            for row in list(state.broken):
                culprits = state.culprits(row)
                lenient = [state] if culprits is None else self._states
                for edge in others if culprits is None else culprits:
                    if row not in state.broken:
                        break
                    self._improve(edge, reach, lenient)
                if row in state.broken:
                    state.raise_fine(row, rise)

    def _improve(self, edge: int, reach: int, lenient: Sequence[PenaltyState] = ()) -> None:
        """Make the best exchange for this edge, if it gains. Only `lenient` rows may break."""
        if edge not in self._tree.edges or edge in self._fixed:
            return
        options = [edge, *self._tree.replacements(edge, reach)]
        costs = self._costs_without(edge, options)
        if self._thrift < 1:
            costs = [self._thrift * cost for cost in costs]
        states = self._states
        for state in states:
            state.drop(edge)
        best = edge
        least = costs[0] + sum(state.fine(edge) for state in lenient) - self._tolerance
        for option, cost in zip(options, costs, strict=True):
            if cost >= least or option == self._barred:
                continue
            for state in states:
                if fine := state.fine(option):
                    cost += fine if state in lenient else math.inf
                    if cost >= least:
                        break
            else:
                best = option
                least = cost
        for state in states:
            state.take(edge)
        if best != edge:
            self._exchange(edge, best)

    def _costs_without(self, edge: int, options: list[int]) -> list[float]:
        """Return what each option would cost in the place of this edge."""
        costs = [self._weights[option] for option in options]
        if self._pairs is None:
            return costs
        return (costs + self._loads[options] - self._pairs[edge, options]).tolist()

    def _exchange(self, leaving: int, entering: int) -> None:
        """Swap one edge for another, and record the move and its gain."""
        saved, spent = self._costs_without(leaving, [leaving, entering])
        self._gain += saved - spent
        self._log.append((leaving, entering))
        self._tree.drop(leaving)
        for state in self._states:
            state.drop(leaving)
        if self._pairs is not None:
            self._loads -= self._pairs[leaving]
        self._take(entering)

    def _take(self, edge: int) -> None:
        """Add an edge to the tree, to each constraint's state and to the pair costs' sums."""
        self._tree.take(edge)
        for state in self._states:
            state.take(edge)
        if self._pairs is not None:
            self._loads += self._pairs[edge]

    def _around_the_changes(self) -> list[int]:
        """List the tree's edges at the ends of those that the recorded moves have changed."""
        tree = self._tree
        changed = (edge for exchange in self._log for edge in exchange)
        ends = dict.fromkeys(
            end for edge in changed for end in (tree.tails[edge], tree.heads[edge])
        )
        return list(dict.fromkeys(edge for end in ends for edge in tree.branches[end].values()))

    def _typical_difference(self, model: StandardModel, tree: Indices) -> float:
        """Return a typical difference between two edges' costs, which sets the fines' scale."""
        if self._pairs is None:
            return model.cheap_spread or spread(model.weights) or 1.0
        return spread(model.weights + self._pairs[tree].sum(axis=0)) or 1.0


def _candidates(model: StandardModel, tree: Indices, guide: PerEdge) -> Mask:
    """Mark the tree's edges, and the likeliest edges at each vertex."""
    size = model.num_variables
    if size <= _SETTINGS.candidates_per_vertex * model.num_vertices:
        return np.ones(size, bool)
    order = np.argsort(guide, kind="stable")
    ends = model.edges[order].ravel()
    by_vertex = np.argsort(ends.astype(np.min_scalar_type(model.num_vertices)), kind="stable")
    firsts = np.cumsum(degrees := np.bincount(ends)) - degrees
    places = np.arange(2 * size) - firsts.repeat(degrees)
    kept = np.zeros(size, bool)
    kept[order[by_vertex[places < 1.5 * _SETTINGS.candidates_per_vertex] // 2]] = True
    kept[tree] = True
    return kept
