"""The checker's own test of whether two straight edges cross, in whole numbers."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lagjax._problems import Problem
from lagjax._proofs.checker.arithmetic import common_power
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, Pairs


class CheckedDrawing(NamedTuple):
    """An edge to a vertex with no point, as that which joins several roots, crosses nothing."""

    points: Matrix
    whole: np.ndarray  # the same, in a unit that divides them all
    edges: Edges

    @classmethod
    def of(cls, problem: Problem) -> "CheckedDrawing | None":
        if (points := getattr(problem, "no_crossings", None)) is None:
            return None
        unit = common_power(points.ravel())
        whole = [[int(Fraction(each) / unit) for each in point] for point in points.tolist()]
        return cls(points, np.array(whole, object), problem.edges)

    def any_cross(self, edges: Indices) -> bool:
        drawn = edges[self.edges[edges].max(axis=1) < len(self.points)]
        low, high = np.sort(self.points[self.edges[drawn]], axis=1).transpose(1, 0, 2)
        for at, edge in enumerate(drawn.tolist()):
            near = drawn[:at][np.all((low[:at] <= high[at]) & (low[at] <= high[:at]), axis=1)]
            if self._cross(np.column_stack([near, np.full(len(near), edge)])).any():
                return True
        return False

    def all_cross(self, pairs: Pairs) -> bool:
        return bool(self._cross(pairs).all())

    def passes(self, edges: Indices, vertices: Indices) -> Mask:
        """Whether each vertex lies on its edge, between the ends."""
        start, end = self.whole[self.edges[edges].T]
        point = self.whole[vertices]
        is_between = ((start - point) * (end - point)).sum(axis=1) < 0
        return (_area(start, end, point) == 0) & is_between

    def _cross(self, pairs: Pairs) -> Mask:
        ones, others = pairs.T
        a, b = self.whole[self.edges[ones].T]
        c, d = self.whole[self.edges[others].T]
        found = (_area(a, b, c) * _area(a, b, d) < 0) & (_area(c, d, a) * _area(c, d, b) < 0)
        for edges, rivals in (ones, others), (others, ones):
            for ends in self.edges[rivals].T:
                found |= self.passes(edges, ends)
        return found


def _area(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """Twice that of each triangle, with its sign."""
    a, b = (second - first).T
    c, d = (third - first).T
    return a * d - b * c
