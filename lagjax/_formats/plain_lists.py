"""Read numbers with little or no header: counted edges, triangles of distances, and points.

They include the set of Krishnamoorthy, Ernst and Sharaiha, whose numbers wrap over lines anywhere.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lagjax._formats.network import (
    ParsedNetwork,
    complete_graph,
    euclidean,
    numbered,
    simplified,
    too_many,
)
from lagjax._formats.reading import Reading, remark
from lagjax._formats.source import Source
from lagjax._formats.tables.matrices import from_matrix, looks_like_one
from lagjax._problems import Problem
from lagjax._problems.labels import Places, check_vertex_count
from lagjax._problems.validation import numbers
from subproblems.support.shapes import Indices

_WIDEST_TABLE = 9  # Equal rows of more numbers than this are taken to be wrapped.
_HEAD_CHARACTERS = 100_000


class ListLayout(NamedTuple):
    description: str
    read: Callable[[Source], Problem | ParsedNetwork]
    option: str = ""  # This value of --layout asks for it, if the file does not state it.


def shown(source: Source, widths: list[int], reading: Reading) -> Iterator[ListLayout]:
    """Yield the layouts that a header or the lengths of the rows show, the likeliest first."""
    yield from _headed(source, widths, reading)
    yield from _triangles(source, widths, 0)


def begins_as_a_table(source: Source) -> bool:
    """Tell whether the file starts with many equal rows that are too wide for a header.

    That spares counting the words of all its rows.
    """
    head = replace(source, text=source.text[:_HEAD_CHARACTERS]).widths[:-1]
    return len(head) > _WIDEST_TABLE + 1 and len(set(head)) == 1 and 2 < head[0] <= _WIDEST_TABLE


def may_be_a_table(source: Source, widths: list[int]) -> bool:
    """Tell whether the text has signs of a table, and so is no mere run of numbers."""
    if source.titled or source.has_cells:
        return True
    return _is_nearly_a_table(widths) or _is_square(source, widths)


def is_lower_triangle(widths: list[int]) -> bool:
    """Tell whether the lines hold 1, 2, 3, … numbers."""
    return widths == list(range(1, len(widths) + 1))


def counted_edges(width: int, reading: Reading, copies: int = 1) -> ListLayout:
    """Describe the layout that has a line of counts, and then a row for each edge."""
    layout = "`n m` and m rows " + ("`u v weight`" if width == 3 else "`u v`, with weights of 1")
    return ListLayout(
        layout, partial(_edges, width=width, copies=copies, reading=reading), "counted"
    )


def _headed(source: Source, widths: list[int], reading: Reading) -> Iterator[ListLayout]:
    """Yield the layouts whose first line counts vertices, and perhaps edges or a degree limit."""
    head = source.words[: widths[0]]
    if widths[0] > 2 or len(widths) < 2 or not all(map(is_count, head)):
        return
    size = int(head[0])
    rows = widths[1:]
    if len(head) == 2 and set(rows) in ({2}, {3}):
        count = int(head[1])
        is_doubled = len(rows) == 2 * count and _lists_both_directions(source, rows[0])
        if (len(rows) == count or is_doubled) and source.ends_within(rows[0], size):
            yield counted_edges(rows[0], reading, copies=1 + is_doubled)
    if size == len(rows) > 2 and set(rows) == {size}:
        yield ListLayout(
            f"n and a {size} × {size} matrix",
            partial(_matrix, size=size, start=len(head), reading=reading),
            "matrix",
        )
    if len(head) == 1 and size == len(rows) > 2 and set(rows) == {2}:
        yield ListLayout(
            f"n and {size:,} points", partial(_points, start=1, rounded=False), "points"
        )
    yield from _triangles(source, rows, len(head), size)


def _lists_both_directions(source: Source, width: int) -> bool:
    """Tell whether each edge is listed once in each direction, and none is a loop."""
    arcs = set(zip(source.words[2::width], source.words[3::width], strict=True))
    return all((head, tail) in arcs and tail != head for tail, head in arcs)


def _triangles(source: Source, rows: list[int], start: int, size: int = 0) -> Iterator[ListLayout]:
    """Yield the triangles that fit these rows, with one row for each vertex.

    The diagonal is there if `size` says so, or if it is all zeros.
    """
    for side, lengths in (("lower", rows), ("upper", rows[::-1])):
        if len(rows) < 2 or not is_lower_triangle(lengths):
            continue
        has_zeros = _are_zeros(source, start + _diagonals(np.array(lengths))[side])
        diagonal = len(rows) == size if size else has_zeros
        if not size or len(rows) in (size, size - 1):
            yield _triangle_layout(side, len(rows) + (not diagonal), start, diagonal)


def wrapped(source: Source, widths: list[int], reading: Reading) -> list[ListLayout]:
    """List the wrapped layouts that the numbers bear out, or else those that their count allows."""
    layouts = list(_borne_out(source, widths, reading))
    if reading.layout or not layouts:
        layouts += _allowed(len(source.words), widths, is_asked=bool(reading.layout))
    return layouts


def _borne_out(source: Source, widths: list[int], reading: Reading) -> Iterator[ListLayout]:
    """Yield the layouts that a first line with n bears out, or zeros where a diagonal falls."""
    count = len(source.words)
    is_headed = widths[0] == 1 < max(widths) and is_count(source.words[0])
    stated = int(source.words[0]) if is_headed else 0
    for start, size in (1, stated), (0, math.isqrt(count)), (0, math.isqrt(2 * count)):
        if not 3 <= size <= count:
            continue
        steps = np.arange(size)
        if count - start == size**2 and (start or _are_zeros(source, steps * (size + 1))):
            read = partial(_matrix, size=size, start=start, reading=reading)
            yield ListLayout(f"a {size} × {size} matrix", read, "matrix")
        for side, places in _diagonals(steps + 1).items():
            if 2 * (count - start) == size * (size + 1) and _are_zeros(source, start + places):
                yield _triangle_layout(side, size, start, True)
            if start and 2 * (count - start) == size * (size - 1):
                yield _triangle_layout(side, size, start, False)


def _diagonals(lengths: Indices) -> dict[str, Indices]:
    """Locate the diagonal among a triangle's numbers, from its rows' lengths in rising order."""
    falling = lengths[::-1]
    return {"lower": np.cumsum(lengths) - 1, "upper": np.cumsum(falling) - falling}


def _are_zeros(source: Source, places: Indices) -> bool:
    """Tell whether the words at these places are all zero."""
    return all(not source.words[at].strip("0.,") for at in places.tolist())


def _allowed(count: int, widths: list[int], *, is_asked: bool) -> Iterator[ListLayout]:
    """Yield the layouts without a header that this count of numbers would fit."""
    size = (1 + math.isqrt(1 + 8 * count)) // 2
    if size * (size - 1) == 2 * count and size > 2:
        yield _triangle_layout("lower", size, 0, False)
        if is_asked:
            yield _triangle_layout("upper", size, 0, False)
    in_pairs = all(width % 2 == 0 for width in widths) and len(set(widths[:-1])) <= 1
    if in_pairs and widths[0] > (3 if is_asked else _WIDEST_TABLE):
        layout = f"{count // 2:,} points, with distances rounded to whole numbers"
        yield ListLayout(layout, partial(_points, start=0, rounded=True), "points")


def _triangle_layout(side: str, size: int, start: int, diagonal: bool) -> ListLayout:
    """Describe the layout that lists one triangle of a matrix of distances."""
    read = partial(_triangle, side=side, size=size, start=start, diagonal=diagonal)
    return ListLayout(f"the {side} triangle of the distances between {size:,} vertices", read, side)


def is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 16


def _is_nearly_a_table(widths: list[int]) -> bool:
    """Tell whether most rows have one width. A few cells too many are a fault, and no wrapping."""
    usual = Counter(widths).most_common(1)[0][0]
    return 1 < usual <= _WIDEST_TABLE and 2 * widths.count(usual) > len(widths)


def _is_square(source: Source, widths: list[int]) -> bool:
    """Tell whether the lines look like a square matrix."""
    if abs(len(widths) - max(widths)) > 1:
        return False
    return looks_like_one([line.split() for _, line in source.lines()])


def _edges(source: Source, width: int, copies: int, reading: Reading) -> ParsedNetwork:
    """Read `n m` and the edges. Vertices count from 1, or from 0 if 0 occurs."""
    size = source.count(0, "the number of vertices")
    count = copies * source.count(1, "the number of edges")
    source.require_rows(2, (count, width, "u v weight" if width == 3 else "u v"))
    rows = source.table(2, count, width, "edges")
    source.require_end(2 + rows.size)
    first = int(rows[:, :2].all())
    edges = source.vertices(2, width, rows[:, :2], range(first, first + size))
    with source.locating(weights=(2, width)):
        check_vertex_count(size)
        weights = numbers("weights", rows[:, 2] if width == 3 else np.ones(count), (None,))
    network = ParsedNetwork(numbered(size, first), edges, weights)
    return simplified(network, lambda row: source.place(2 + width * row), reading.repeats)


def _triangle(source: Source, side: str, size: int, start: int, diagonal: bool) -> ParsedNetwork:
    """Read one triangle of a matrix of distances as a complete graph."""
    if cause := too_many(size):
        raise source.error(0, cause)
    places = (
        np.tril_indices(size, diagonal - 1)
        if side == "lower"
        else np.triu_indices(size, 1 - diagonal)
    )
    matrix = np.zeros((size, size))
    with source.locating(distances=(start, 1)):
        values = numbers(
            "distances", source.table(start, len(places[0]), 1, "distances")[:, 0], (None,)
        )
    matrix[places] = matrix.T[places] = values
    edges = complete_graph(size)
    return _with_limit(
        source, start, ParsedNetwork(numbered(size), edges, matrix[edges[:, 0], edges[:, 1]])
    )


def _matrix(source: Source, size: int, start: int, reading: Reading) -> ParsedNetwork:
    """Read a full matrix of distances, whose first number is the word at `start`."""
    matrix = source.table(start, size, size, "matrix rows")
    network = from_matrix(
        matrix, numbered(size), lambda row: source.place(start + size * row), reading
    )
    return _with_limit(source, start, network)


def _with_limit(source: Source, start: int, network: ParsedNetwork) -> ParsedNetwork:
    """Take a header's second number for a degree limit, unless it counts edges or columns."""
    if start < 2 or int(source.words[1]) in (len(network.edges), len(network.names)):
        return network
    remark(
        source.place(1), f"took {source.words[1]} for the degree limit, unless an option gives one"
    )
    return replace(network, keywords={"limits": np.full(len(network.names), int(source.words[1]))})


def _points(source: Source, start: int, rounded: bool) -> ParsedNetwork:
    """Read points as a complete graph, whose lengths may be `rounded` to whole numbers.

    Ernst's archive says that distances are truncated, but its optima need rounding.
    """
    size = (len(source.words) - start) // 2
    if cause := too_many(size):
        raise source.error(0, cause)
    points = source.table(start, size, 2, "points")
    if (wrong := np.abs(points) > 1e50).any():
        raise source.error(start + int(wrong.argmax()), "this coordinate is out of range")
    edges = complete_graph(size)
    lengths = euclidean(points, edges)
    weights = np.floor(lengths + 0.5) if rounded else lengths
    return ParsedNetwork(numbered(size), edges, weights, places=Places(points, is_on_earth=False))
