"""Decide exactly whether straight links meet anywhere but at an end that they share."""

from collections.abc import Iterator

import numpy as np

from subproblems.support.clock import Deadline
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, Pairs

# Shewchuk (1997) bounds the error of an orientation by a little over 3 · 2⁻⁵³ of its two products.
_ERROR = 2.0**-50
_UNDERFLOW = 1e-290
_BLOCK = 2**18  # This many pairs of boxes are compared at once.


def crossing_pairs(
    points: Matrix,
    ones: Edges,
    others: Edges,
    deadline: Deadline | None = None,
    most: float = np.inf,
) -> Pairs:
    """List each of the `ones` with each of the `others` that it crosses, by index and in order.

    It raises `OutOfTime` if that takes past the `deadline`. Past the `most` pairs, it may stop.
    """
    blocks = meeting_pairs(boxes_of(points, ones), boxes_of(points, others))
    crossings = [np.empty((0, 2), int)]
    for pairs in (deadline or Deadline()).timely(blocks):
        links = ones.take(pairs[:, 0], axis=0), others.take(pairs[:, 1], axis=0)
        crossings.append(pairs[cross(points, *links)])
        if (most := most - len(crossings[-1])) < 0:
            break
    pairs = np.concatenate(crossings)
    return pairs[np.argsort(pairs[:, 0], kind="stable")]


def boxes_of(points: Matrix, links: Edges) -> Matrix:
    """Return a column for each link: its least x and y, and its greatest."""
    ends = points[links[:, 0]], points[links[:, 1]]
    return np.vstack([np.minimum(*ends).T, np.maximum(*ends).T])


def meeting(ones: Matrix, others: Matrix) -> Mask:
    """Return a table that tells which of the first boxes meet which of the second."""
    left, bottom, right, top = ones[:, :, None]
    return (left <= others[2]) & (bottom <= others[3]) & (right >= others[0]) & (top >= others[1])


def meeting_pairs(ones: Matrix, others: Matrix) -> Iterator[Pairs]:
    """Yield the places of each two boxes that meet, a block at a time."""
    return _near(ones, others, np.arange(ones.shape[1]), np.arange(others.shape[1]))


def _near(ones: Matrix, others: Matrix, rows: Indices, columns: Indices) -> Iterator[Pairs]:
    """Yield the pairs of these `rows` and `columns` whose boxes meet, a block at a time.

    Many boxes are halved as in a k-d tree, and each half keeps the others that come near it.
    """
    row_boxes = ones[:, rows]
    if len(rows) * len(columns) <= _BLOCK or len(rows) == 1:
        places = np.nonzero(meeting(row_boxes, others[:, columns]))
        yield np.column_stack([rows[places[0]], columns[places[1]]])
        return
    order = np.argsort(row_boxes[np.ptp(row_boxes, axis=1).argmax()], kind="stable")
    for half in np.array_split(order, 2):
        hull = np.append(row_boxes[:2, half].min(axis=1), row_boxes[2:, half].max(axis=1))
        is_near = meeting(hull[:, None], others[:, columns])[0]
        yield from _near(ones, others, rows[half], columns[is_near])


def cross(points: Matrix, ones: Edges, others: Edges) -> Mask:
    """Tell for each row whether the link in `ones` crosses the link in `others`.

    A link does not cross itself, and no two points may be in one place.
    """
    a, b = ones.T
    c, d = others.T
    corners = (a, b, c), (a, b, d), (c, d, a), (c, d, b)
    sides = [turns(points, *each) for each in corners]
    crosses = (sides[0] * sides[1] < 0) & (sides[2] * sides[3] < 0)
    for (start, end, vertex), turn in zip(corners, sides, strict=True):
        on_line = np.flatnonzero((turn == 0) & (vertex != start) & (vertex != end))
        if len(on_line):
            crosses[on_line] |= _is_between(points, start[on_line], end[on_line], vertex[on_line])
    return crosses


def passing(points: Matrix, edges: Edges, is_used: Mask) -> Pairs:
    """List the edges that pass over a neighbour of one of their ends, each with that vertex.

    Only a vertex that `is_used` counts.
    """
    arcs = np.vstack([edges, edges[:, ::-1]])
    across, up = (points[arcs[:, 1]] - points[arcs[:, 0]]).T
    length = np.abs(across) + np.abs(up)
    # This key orders the directions as their angles do, with the same digits on every machine.
    direction = np.where(up < 0, 3 + across / length, 1 - across / length)
    order = np.lexsort((length, direction, arcs[:, 0]))
    tails, heads = arcs[order].T
    follows = (np.diff(tails) == 0) & (np.diff(direction[order]) == 0) & is_used[heads[:-1]]
    before = np.flatnonzero(follows)
    before = before[_lies_on(points, tails[before], heads[before + 1], heads[before])]
    passes = np.column_stack([order[before + 1] % len(edges), heads[before]])
    return passes[np.unique(passes[:, 0], return_index=True)[1]]


def _lies_on(points: Matrix, start: Indices, end: Indices, vertex: Indices) -> Mask:
    """Mark the vertices that lie on the segments from `start` to `end`."""
    return (turns(points, start, end, vertex) == 0) & _is_between(points, start, end, vertex)


def _is_between(points: Matrix, start: Indices, end: Indices, vertex: Indices) -> Mask:
    """Tell whether each vertex lies in the box of its two ends."""
    low, high = np.sort([points[start], points[end]], axis=0)
    return np.all((low <= points[vertex]) & (points[vertex] <= high), axis=1)


def turns(points: Matrix, start: Indices, end: Indices, vertex: Indices) -> np.ndarray:
    """Return 1 if the vertex lies to the left of the line, −1 to the right, and 0 on it."""
    origins = points.take(start, axis=0)
    along = points.take(end, axis=0) - origins
    aside = points.take(vertex, axis=0) - origins
    left = along[:, 0] * aside[:, 1]
    right = along[:, 1] * aside[:, 0]
    signs = np.sign(left - right)
    is_close = np.abs(left - right) <= _ERROR * (np.abs(left) + np.abs(right)) + _UNDERFLOW
    doubtful = np.flatnonzero(is_close & (vertex != start) & (vertex != end))
    if len(doubtful) and not (np.all(points % 1 == 0) and np.ptp(points, axis=0).max() < 2**26):
        triples = np.array([start[doubtful], end[doubtful], vertex[doubtful]])
        signs[doubtful] = _exact_turns(points, triples)
    return signs


def _exact_turns(points: Matrix, triples: np.ndarray) -> np.ndarray:
    """Work out the turn of each column of three vertices in integers. On a grid, many repeat."""
    used, triples = np.unique(triples, return_inverse=True)
    triples = triples.reshape(3, -1)
    sides = np.unique(triples[0] * len(used) + triples[1], return_inverse=True)[1]
    _, firsts, places = np.unique(
        sides * len(used) + triples[2], return_index=True, return_inverse=True
    )
    fractions, powers = np.frexp(points[used])
    digits = np.ldexp(fractions, 53).astype(np.int64).astype(object)
    origins, ends, probes = (digits << (powers - powers.min()).astype(object))[triples[:, firsts]]
    along = ends - origins
    aside = probes - origins
    return np.sign(along[:, 0] * aside[:, 1] - along[:, 1] * aside[:, 0]).astype(float)[places]
