"""The cliques and odd cycles of the conflicts that a point violates, for any number of edges."""

from functools import cached_property

import numpy as np

from lagjax._problems.constraints import Conflicts
from subproblems.kstab.cliques import greedy_cliques
from subproblems.kstab.odd_cycles import violated_odd_cycles
from subproblems.scip.rows import Row
from subproblems.support.shapes import Indices, PerEdge, PerPair

MOST_IN_MATRIX = 6000  # edges; beyond them it looks among the suspects only
_MOST_SUSPECTS = 1500
_CYCLE_SOURCES = 96


class Separation:
    def __init__(self, conflicts: Conflicts) -> None:
        self._conflicts = conflicts

    def cliques(self, point: PerEdge, most: int) -> list[Row]:
        if self._conflicts.size <= MOST_IN_MATRIX:
            return greedy_cliques(self._matrix, point, most)
        suspects, matrix = self._suspects(point)
        found = _renamed(greedy_cliques(matrix, point[suspects], most), suspects)
        pairs = self._conflicts.pairs
        loads = np.where(np.isin(pairs, suspects).all(axis=1), 0, self._conflicts.loads(point))
        worst = np.argsort(-loads, kind="stable")[: min(np.sum(loads > 1), most - len(found))]
        return found + [Row(tuple(pair), 1) for pair in pairs[worst].tolist()]

    def odd_cycles(self, point: PerEdge, seed: int) -> list[Row]:
        if self._conflicts.size <= MOST_IN_MATRIX:
            return violated_odd_cycles(self._matrix, point, _CYCLE_SOURCES, seed)
        suspects, matrix = self._suspects(point)
        return _renamed(
            violated_odd_cycles(matrix, point[suspects], _CYCLE_SOURCES, seed), suspects
        )

    @cached_property
    def _matrix(self) -> PerPair:
        return self._conflicts.matrix()

    def _suspects(self, point: PerEdge) -> tuple[Indices, PerPair]:
        """The edges with the most weight on their conflicts, and the matrix among them."""
        pairs = self._conflicts.pairs
        shared = np.minimum(*point[pairs.T])
        pressure = np.bincount(pairs.ravel(), shared.repeat(2), len(point))
        kept = np.zeros(len(point), bool)
        kept[np.argsort(-pressure, kind="stable")[:_MOST_SUSPECTS]] = True
        return np.flatnonzero(kept), self._conflicts.restricted(kept, np.empty(0, int)).matrix()


def _renamed(rows: list[Row], names: Indices) -> list[Row]:
    return [row._replace(indices=tuple(names[list(row.indices)].tolist())) for row in rows]
