"""Test whether two edges cross, with the checker's own code and in exact arithmetic."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise, product
from typing import NamedTuple, TypeAlias

import numpy as np

from lagjax._problems import Problem
from lagjax._proofs.checker.arithmetic import common_power
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, Pairs

Point: TypeAlias = tuple[float, float]


class CheckedDrawing(NamedTuple):
    """A drawing holds the points and bends of edges that may not cross.

    An edge to a vertex with no point, such as the one that joins several roots, crosses nothing.
    """

    points: Matrix
    whole: np.ndarray  # These are the points in a unit that divides them all.
    edges: Edges
    # The key is the two ends of an edge that has bends.
    bends: Mapping[tuple[int, int], list[Point]]

    @classmethod
    def of(cls, problem: Problem) -> "CheckedDrawing | None":
        """Copy a problem's points as exact integers, or return None if links may cross."""
        if (points := getattr(problem, "no_crossings", None)) is None:
            return None
        unit = common_power(points.ravel())
        whole = [[int(Fraction(each) / unit) for each in point] for point in points.tolist()]
        bends: dict[tuple[int, int], list[Point]] = {}
        if (rows := getattr(problem, "bends", None)) is not None:
            ends = problem.edges[rows[:, 0].astype(int)].tolist()
            for (tail, head), (east, north) in zip(ends, rows[:, 1:].tolist(), strict=True):
                bends.setdefault((tail, head), []).append((east, north))
        return cls(points, np.array(whole, object), problem.edges, bends)

    def any_cross(self, edges: Indices) -> bool:
        """Tell whether two of these edges cross. Only those whose boxes meet are compared."""
        drawn = edges[self.edges[edges].max(axis=1) < len(self.points)]
        low, high = np.sort(self.points[self.edges[drawn]], axis=1).transpose(1, 0, 2)
        for at in np.flatnonzero(self._are_bent(drawn)).tolist():
            low[at], high[at] = np.sort(self._line(drawn[at]), axis=0)[[0, -1]]
        for at, edge in enumerate(drawn.tolist()):
            near = drawn[:at][np.all((low[:at] <= high[at]) & (low[at] <= high[:at]), axis=1)]
            if self._cross(np.column_stack([near, np.full(len(near), edge)])).any():
                return True
        return False

    def all_cross(self, pairs: Pairs) -> bool:
        return bool(self._cross(pairs).all())

    def passes(self, edges: Indices, vertices: Indices) -> Mask:
        """Tell for each edge whether it is straight, and has its vertex between its ends."""
        start, end = self.whole[self.edges[edges].T]
        point = self.whole[vertices]
        is_between = ((start - point) * (end - point)).sum(axis=1) < 0
        return (_area(start, end, point) == 0) & is_between & ~self._are_bent(edges)

    def _are_bent(self, edges: Indices) -> Mask:
        """Mark those of the edges that have bends."""
        if not self.bends:
            return np.zeros(len(edges), bool)
        return np.array(
            [(tail, head) in self.bends for tail, head in self.edges[edges].tolist()], bool
        )

    def _line(self, edge: int) -> tuple[Point, ...]:
        """Return an edge's corners, from its tail to its head."""
        tail, head = self.edges[edge].tolist()
        first, last = map(tuple, self.points[[tail, head]].tolist())
        return first, *self.bends.get((tail, head), ()), last

    def _cross(self, pairs: Pairs) -> Mask:
        """Mark the pairs of edges that cross, whether straight or bent."""
        is_bent = self._are_bent(pairs[:, 0]) | self._are_bent(pairs[:, 1])
        crosses = np.zeros(len(pairs), bool)
        crosses[~is_bent] = self._cross_straight(pairs[~is_bent])
        crosses[is_bent] = [lines_cross(*map(self._line, pair)) for pair in pairs[is_bent].tolist()]
        return crosses

    def _cross_straight(self, pairs: Pairs) -> Mask:
        """Mark the pairs of straight edges that cross, or where one passes over the other's end."""
        ones, others = pairs.T
        a, b = self.whole[self.edges[ones].T]
        c, d = self.whole[self.edges[others].T]
        crosses = (_area(a, b, c) * _area(a, b, d) < 0) & (_area(c, d, a) * _area(c, d, b) < 0)
        for edges, rivals in (ones, others), (others, ones):
            for ends in self.edges[rivals].T:
                crosses |= self.passes(edges, ends)
        return crosses


def _area(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """Return twice the signed area of each triangle."""
    a, b = (second - first).T
    c, d = (third - first).T
    return a * d - b * c


# The rest handles lines with bends.


@lru_cache(2**16)
def lines_cross(one: tuple[Point, ...], other: tuple[Point, ...]) -> bool:
    """Tell whether two lines cross or touch, or share corners and then change sides.

    They may meet at an end of both. A line that passes through an end of the other crosses it.
    """
    if any(
        _pieces_clash(*piece, *rival) for piece, rival in product(pairwise(one), pairwise(other))
    ):
        return True
    if {one[0], one[-1]} & set(other[1:-1]) or {other[0], other[-1]} & set(one[1:-1]):
        return True
    return any(_changes_sides(one, other, stretch) for stretch in _shared_stretches(one, other))


def _pieces_clash(a: Point, b: Point, c: Point, d: Point) -> bool:
    """Tell whether two pieces cross, or an end of one lies between the ends of the other."""
    for axis in (0, 1):
        span = sorted([a[axis], b[axis]])
        rival = sorted([c[axis], d[axis]])
        if span[1] < rival[0] or rival[1] < span[0]:
            return False
    triples = (a, b, c), (a, b, d), (c, d, a), (c, d, b)
    sides = [_side(*triple) for triple in triples]
    if sides[0] * sides[1] < 0 and sides[2] * sides[3] < 0:
        return True
    on_line = (triple for triple, side in zip(triples, sides, strict=True) if not side)
    return any(min(start, end) < point < max(start, end) for start, end, point in on_line)


def _shared_stretches(one: Sequence[Point], other: Sequence[Point]) -> list[list[int]]:
    """Group the places in `one` of the shared corners into runs that both lines follow."""
    places = {corner: place for place, corner in enumerate(other)}
    stretches: list[list[int]] = []
    for at, corner in enumerate(one):
        if corner not in places:
            continue
        if at and abs(places.get(one[at - 1], -9) - places[corner]) == 1:
            stretches[-1].append(at)
        else:
            stretches.append([at])
    return stretches


def _changes_sides(one: Sequence[Point], other: Sequence[Point], stretch: list[int]) -> bool:
    """Tell whether `other` joins `one` on one side of this stretch, and leaves on the other."""
    if stretch[0] == 0 or stretch[-1] == len(one) - 1:
        return False  # At a common end, they may lie either way round.
    first, last = (other.index(one[at]) for at in (stretch[0], stretch[-1]))
    step = 1 if first <= last else -1
    joining = _is_left(*one[stretch[0] - 1 : stretch[0] + 2], probe=other[first - step])
    leaving = _is_left(*one[stretch[-1] - 1 : stretch[-1] + 2], probe=other[last + step])
    return joining != leaving


def _is_left(before: Point, corner: Point, after: Point, *, probe: Point) -> bool:
    """Tell whether the probe comes before the way back, turning left from the way ahead."""
    directions = (after, probe), (probe, before), (before, after)
    return sum(_side(corner, *pair) for pair in directions) > 0


def _side(start: Point, end: Point, point: Point) -> int:
    """Return 1 if the point lies to the left of the line, −1 to its right, and 0 on it."""
    ax, ay, bx, by, cx, cy = map(Fraction, (*start, *end, *point))
    area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
    return (area > 0) - (area < 0)
