"""Local search for any mix of constraints, whose steps take time by the size of a cut's near side.

A broken row costs a fine, which starts near its multiplier and rises until an exchange mends the
row: the breakout method of Morris (1993).
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from lagjax._bounds.so_far import Prices
from lagjax._problems import Problem
from lagjax._problems.constraints.interface import Ledger
from lagjax._search.heuristics.moving_tree import MovingTree
from subproblems.support.clock import Budget
from subproblems.support.ragged import spread
from subproblems.support.shapes import Indices, Mask, PerEdge

_CANDIDATES_PER_VERTEX = 8
_REACH = 100  # vertices on each side of a cut
_FIRST_FINE = 0.2  # beyond the multiplier, in typical differences
_RISE = 1.1
# Costs count for less in each round. Steeper fines would have one row mended by breaking two.
_EASING = 1.3
_KICK_RISE = 3.0
_KICK_ROUNDS = 6
_KICK_SAMPLE = 12  # edges that are tried for a row that holds them all


class Walk:
    def __init__(
        self,
        problem: Problem,
        tree: Indices,
        guide: PerEdge,
        prices: Prices | None,
        random: np.random.Generator,
    ) -> None:
        """`tree` spans and holds the required edges. The `guide` is low for the likely edges."""
        kept = _candidates(problem, tree, guide)
        own = problem if kept.all() else problem._restricted(kept)
        self._names = np.flatnonzero(kept)
        self._random = random
        self._guide = guide[kept].tolist()
        self._prices = (problem.weights if prices is None else prices.prices)[kept].tolist()
        self._weights = own.weights.tolist()
        self._pairs = None
        if (pair_costs := own._pair_costs) is not None:
            self._weights = (own.weights + pair_costs.diagonal()).tolist()
            self._pairs = pair_costs + pair_costs.T - np.diag(2 * pair_costs.diagonal())
            self._loads = np.zeros(own.num_edges)  # each edge's pair costs with the tree
        self._fixed = set(np.flatnonzero(own._choice.base_fixings(own.num_edges).forced).tolist())
        self._barred = -1
        self._thrift = 1.0  # the weight of the costs beside the fines
        self._log: list[tuple[int, int]] = []
        self._gain = 0.0
        self._tree = MovingTree(own.num_vertices, own.edges)
        start = np.searchsorted(self._names, tree)
        unit = self._typical_difference(own, start)
        self._tolerance = 1e-9 * unit
        known = {} if prices is None else prices.by_rows
        self._ledgers = [
            rows.ledger(known.get(type(rows)), _FIRST_FINE * unit) for rows in own._rows
        ]
        for edge in start.tolist():
            self._take(edge)

    @property
    def tree(self) -> Indices:
        return self._names[sorted(self._tree.edges)]

    @property
    def is_feasible(self) -> bool:
        return not any(ledger.broken for ledger in self._ledgers)

    def doubtful(self) -> list[int]:
        """The edges that may leave the tree, the least likely first."""
        return sorted(self._tree.edges - self._fixed, key=self._guide.__getitem__, reverse=True)

    def settle(self, rounds: int, budget: Budget) -> bool:
        """Mend the broken rows. Returns whether that succeeded."""
        for done in range(rounds):
            if self.is_feasible or not budget.left:
                break
            is_global = any(
                each.culprits(row) is None for each in self._ledgers for row in each.broken
            )
            self._mend(self.doubtful() if is_global else [], _RISE, int(_REACH * 1.1**done))
            self._thrift /= _EASING
        self._thrift = 1.0
        for ledger in self._ledgers:
            ledger.reset_fines()
        return self.is_feasible

    def descend(self, edges: Iterable[int], budget: Budget) -> None:
        """Replace each of these edges if that gains, and breaks no row."""
        for count, edge in enumerate(edges):
            if count % 256 == 255 and not budget.left:
                return
            self._improve(edge, _REACH)

    def kick(self, edge: int, others: list[int]) -> None:
        """Force an edge out of a feasible tree and mend what breaks. Undo it all unless it gains.

        `others` are the edges to draw from for a row that holds them all.
        """
        if edge not in self._tree.edges or not (options := self._tree.replacements(edge, _REACH)):
            return
        best = sorted(options, key=self._prices.__getitem__)
        entering = best[min(self._random.geometric(0.6), len(best)) - 1]
        self._log.clear()
        self._gain = 0.0
        self._exchange(edge, entering)
        self._fixed.add(entering)
        self._barred = edge
        for _ in range(_KICK_ROUNDS):
            if self.is_feasible:
                break
            drawn = self._random.integers(len(others), size=_KICK_SAMPLE).tolist()
            self._mend([others[at] for at in drawn], _KICK_RISE, _REACH)
        self._fixed.remove(entering)
        self._barred = -1
        for ledger in self._ledgers:
            ledger.reset_fines()
        if self.is_feasible:
            for near in self._around_the_changes():
                self._improve(near, _REACH)
        if not self.is_feasible or self._gain < -self._tolerance:
            for leaving, entering in self._log[::-1]:
                self._exchange(entering, leaving)

    def _mend(self, others: list[int], rise: float, reach: int) -> None:
        """A row that holds every edge has exchanges to spare, so it may break no other."""
        for ledger in self._ledgers:
            for row in list(ledger.broken):
                culprits = ledger.culprits(row)
                lenient = [ledger] if culprits is None else self._ledgers
                for edge in others if culprits is None else culprits:
                    if row not in ledger.broken:
                        break
                    self._improve(edge, reach, lenient)
                if row in ledger.broken:
                    ledger.raise_fine(row, rise)

    def _improve(self, edge: int, reach: int, lenient: Sequence[Ledger] = ()) -> None:
        """Make the best exchange for this edge, if it gains. Only `lenient` rows may break."""
        if edge not in self._tree.edges or edge in self._fixed:
            return
        options = [edge, *self._tree.replacements(edge, reach)]
        costs = self._costs_without(edge, options)
        if self._thrift < 1:
            costs = [self._thrift * cost for cost in costs]
        ledgers = self._ledgers
        for ledger in ledgers:
            ledger.drop(edge)
        best = edge
        least = costs[0] + sum(ledger.fine(edge) for ledger in lenient) - self._tolerance
        for option, cost in zip(options, costs, strict=True):
            if cost >= least or option == self._barred:
                continue
            for ledger in ledgers:
                if fine := ledger.fine(option):
                    cost += fine if ledger in lenient else math.inf
                    if cost >= least:
                        break
            else:
                best = option
                least = cost
        for ledger in ledgers:
            ledger.take(edge)
        if best != edge:
            self._exchange(edge, best)

    def _costs_without(self, edge: int, options: list[int]) -> list[float]:
        """What each option would cost in the place of this edge."""
        costs = [self._weights[option] for option in options]
        if self._pairs is None:
            return costs
        return (costs + self._loads[options] - self._pairs[edge, options]).tolist()

    def _exchange(self, leaving: int, entering: int) -> None:
        saved, spent = self._costs_without(leaving, [leaving, entering])
        self._gain += saved - spent
        self._log.append((leaving, entering))
        self._tree.drop(leaving)
        for ledger in self._ledgers:
            ledger.drop(leaving)
        if self._pairs is not None:
            self._loads -= self._pairs[leaving]
        self._take(entering)

    def _take(self, edge: int) -> None:
        self._tree.take(edge)
        for ledger in self._ledgers:
            ledger.take(edge)
        if self._pairs is not None:
            self._loads += self._pairs[edge]

    def _around_the_changes(self) -> list[int]:
        tree = self._tree
        changed = (edge for exchange in self._log for edge in exchange)
        ends = dict.fromkeys(
            end for edge in changed for end in (tree.tails[edge], tree.heads[edge])
        )
        return list(dict.fromkeys(edge for end in ends for edge in tree.branches[end].values()))

    def _typical_difference(self, problem: Problem, tree: Indices) -> float:
        if self._pairs is None:
            return problem._cheap_spread or spread(problem.weights) or 1.0
        return spread(problem.weights + self._pairs[tree].sum(axis=0)) or 1.0


def _candidates(problem: Problem, tree: Indices, guide: PerEdge) -> Mask:
    """The tree, and the likeliest edges at each vertex."""
    size = problem.num_edges
    if size <= _CANDIDATES_PER_VERTEX * problem.num_vertices:
        return np.ones(size, bool)
    order = np.argsort(guide, kind="stable")
    ends = problem.edges[order].ravel()
    by_vertex = np.argsort(ends.astype(np.min_scalar_type(problem.num_vertices)), kind="stable")
    firsts = np.cumsum(degrees := np.bincount(ends)) - degrees
    places = np.arange(2 * size) - firsts.repeat(degrees)
    kept = np.zeros(size, bool)
    kept[order[by_vertex[places < 1.5 * _CANDIDATES_PER_VERTEX] // 2]] = True
    kept[tree] = True
    return kept
