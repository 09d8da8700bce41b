"""Conflicts: pairs of edges of which a solution holds at most one."""

from functools import cached_property

import numpy as np

from lagjax._problems.constraints.interface import LinearRows
from lagjax._problems.fixings import Fixings
from subproblems.support.bitsets import adjacency_matrix, neighbour_lists
from subproblems.support.shapes import Indices, Mask, Pairs, PerEdge, PerPair, PerRow, PerVertex


class Conflicts(LinearRows):
    """A row x_e + x_f ≤ 1 for each pair."""

    def __init__(self, size: int, pairs: Pairs) -> None:
        self.size = size
        self.pairs = pairs

    def admits(self, solution: Indices) -> bool:
        return not len(self.violated(solution))

    def violated(self, solution: Indices) -> Pairs:
        """The pairs with both edges in `solution`."""
        chosen = np.zeros(self.size, bool)
        chosen[solution] = True
        return self.pairs[chosen[self.pairs[:, 0]] & chosen[self.pairs[:, 1]]]

    def matrix(self) -> PerPair:
        return adjacency_matrix(self.size, self.pairs)

    def propagate(self, fixings: Fixings) -> Fixings:
        excluded = np.zeros(self.size, bool)
        excluded[self.pairs[fixings.forced[self.pairs[:, ::-1]]]] = True
        return fixings.forbidding(excluded)

    def restricted(self, kept: Mask, merged: PerVertex) -> "Conflicts":
        places = np.cumsum(kept) - 1
        return Conflicts(int(kept.sum()), places[self.pairs[kept[self.pairs].all(axis=1)]])

    def tally(self) -> "_Blocked":
        return _Blocked(self)

    @cached_property
    def limits(self) -> PerRow:
        return np.ones(len(self.pairs), np.int8)

    def loads(self, point: PerEdge) -> PerRow:
        return point[self.pairs[:, 0]] + point[self.pairs[:, 1]]

    def penalties(self, multipliers: PerRow) -> tuple[PerEdge, PerEdge]:
        active = multipliers.nonzero()[0]
        members = self.pairs[active].ravel()
        totals = np.bincount(members, multipliers[active].repeat(2), self.size)
        return totals, np.bincount(members, minlength=self.size)


class _Blocked:
    def __init__(self, conflicts: Conflicts) -> None:
        self._partners = neighbour_lists(conflicts.size, conflicts.pairs)
        self._blocked = np.zeros(conflicts.size, bool)

    def allows(self, edge: int) -> bool:
        return not self._blocked[edge]

    def take(self, edge: int) -> None:
        self._blocked[self._partners[edge]] = True
