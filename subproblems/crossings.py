"""Whether straight links meet anywhere but at an end that they share. The answer is exact."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from subproblems.support.shapes import Edges, Indices, Mask, Matrix, Pairs

# Shewchuk (1997) bounds the error of an orientation by a little over 3 · 2⁻⁵³ of its two products.
_ERROR = 2.0**-50
_UNDERFLOW = 1e-290
_BLOCK = 2**22  # pairs


def crossing_pairs(points: Matrix, ones: Edges, others: Edges) -> Pairs:
    """The indices of each of the `ones` and each of the `others` that it crosses."""
    found = [
        pairs[cross(points, ones[pairs[:, 0]], others[pairs[:, 1]])]
        for pairs in _near(points, ones, others)
    ]
    return np.concatenate([np.empty((0, 2), int), *found])


def _near(points: Matrix, ones: Edges, others: Edges) -> Iterator[Pairs]:
    """The pairs whose bounding boxes meet."""
    low, high = np.sort(points[others], axis=1).transpose(1, 2, 0)
    step = _BLOCK // (len(others) + 1) + 1
    for start in range(0, len(ones), step):
        least, most = np.sort(points[ones[start : start + step]], axis=1).transpose(1, 2, 0)[
            ..., None
        ]
        meets = (
            (least[0] <= high[0])
            & (most[0] >= low[0])
            & (least[1] <= high[1])
            & (most[1] >= low[1])
        )
        yield np.argwhere(meets) + np.array([start, 0])


def cross(points: Matrix, ones: Edges, others: Edges) -> Mask:
    """For each row of both. A link does not cross itself, and no two points are in one place."""
    a, b = ones.T
    c, d = others.T
    corners = (a, b, c), (a, b, d), (c, d, a), (c, d, b)
    turns = [_turns(points, *each) for each in corners]
    found = (turns[0] * turns[1] < 0) & (turns[2] * turns[3] < 0)
    for (start, end, vertex), turn in zip(corners, turns, strict=True):
        on_line = np.flatnonzero((turn == 0) & (vertex != start) & (vertex != end))
        if len(on_line):
            found[on_line] |= _is_between(points, start[on_line], end[on_line], vertex[on_line])
    return found


def passing(points: Matrix, edges: Edges, is_used: Mask) -> Pairs:
    """Edges that pass over a neighbour of one of their ends which `is_used`, each with that one."""
    arcs = np.vstack([edges, edges[:, ::-1]])
    across, up = (points[arcs[:, 1]] - points[arcs[:, 0]]).T
    length = np.abs(across) + np.abs(up)
    # It orders the directions as their angles do, with the same digits on every machine.
    direction = np.where(up < 0, 3 + across / length, 1 - across / length)
    order = np.lexsort((length, direction, arcs[:, 0]))
    tails, heads = arcs[order].T
    follows = (np.diff(tails) == 0) & (np.diff(direction[order]) == 0) & is_used[heads[:-1]]
    before = np.flatnonzero(follows)
    before = before[_lies_on(points, tails[before], heads[before + 1], heads[before])]
    found = np.column_stack([order[before + 1] % len(edges), heads[before]])
    return found[np.unique(found[:, 0], return_index=True)[1]]


def _lies_on(points: Matrix, start: Indices, end: Indices, vertex: Indices) -> Mask:
    return (_turns(points, start, end, vertex) == 0) & _is_between(points, start, end, vertex)


def _is_between(points: Matrix, start: Indices, end: Indices, vertex: Indices) -> Mask:
    """In the box of the two ends."""
    low, high = np.sort([points[start], points[end]], axis=0)
    return np.all((low <= points[vertex]) & (points[vertex] <= high), axis=1)


def _turns(points: Matrix, start: Indices, end: Indices, vertex: Indices) -> np.ndarray:
    """1 if the vertex lies to the left of the line, −1 to the right, and 0 on it."""
    along = points[end] - points[start]
    aside = points[vertex] - points[start]
    left = along[:, 0] * aside[:, 1]
    right = along[:, 1] * aside[:, 0]
    turns = np.sign(left - right)
    is_close = np.abs(left - right) <= _ERROR * (np.abs(left) + np.abs(right)) + _UNDERFLOW
    doubtful = np.flatnonzero(is_close & (vertex != start) & (vertex != end))
    if len(doubtful) and not (np.all(points % 1 == 0) and np.ptp(points, axis=0).max() < 2**26):
        for at in doubtful.tolist():
            (ax, ay), (bx, by), (cx, cy) = (
                map(Fraction, points[each[at]]) for each in (start, end, vertex)
            )
            area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
            turns[at] = (area > 0) - (area < 0)
    return turns
