"""Read symmetric TSPLIB files (Reinelt, 1991), with that library's rounding of distances."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from lagjax._formats.network import (
    ParsedNetwork,
    complete_graph,
    euclidean,
    numbered,
    remark_on_loops,
    too_many,
)
from lagjax._formats.reading import remark
from lagjax._formats.source import Source
from lagjax._problems.labels import Places, check_vertex_count
from lagjax._problems.validation import repeats
from lagjax._util.display import Record
from subproblems.support.bitsets import pair_keys
from subproblems.support.shapes import Edges, Indices, Matrix, Vector

FIXED = "FIXED_EDGES_SECTION", "FIXED_EDGES"
_READ = "NODE_COORD_SECTION", "EDGE_WEIGHT_SECTION", "EDGE_DATA_SECTION", *FIXED
_HARMLESS = "DISPLAY_DATA_SECTION", "TOUR_SECTION"
_HEADER_KEYWORDS = "DIMENSION", "EDGE_WEIGHT_TYPE", "EDGE_WEIGHT_FORMAT", "EDGE_DATA_FORMAT"
# These change the problem too, although their names do not end in _SECTION.
_CHANGING = "CAPACITY", "SCALE"


class Sections:
    """Sections find a file's keywords, and refuse a part that cannot safely be skipped."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.spans: dict[str, range] = {}
        starts = [
            start
            for start, line in source.lines()
            if line[0].isalpha() and source.words[start].upper() not in ("NAN", "INF")
        ]
        for start, end in pairwise([*starts, len(source.words)]):
            self._add(source.words[start].upper(), range(start + 1, end))

    def __contains__(self, keyword: str) -> bool:
        return keyword in self.spans

    def start(self, keyword: str) -> int:
        """Return the index of the first word after `keyword`."""
        end = len(self.source.words)
        if keyword not in self.spans or self.spans[keyword].start >= end:
            raise self.source.error(end, f"{keyword} is missing; is the file cut short?")
        return self.spans[keyword].start

    def word(self, keyword: str) -> str:
        """Return the word after this keyword, in capitals."""
        return self.source.words[self.start(keyword)].upper()

    def up_to_end_of(self, keyword: str) -> Source:
        """Return the file, cut off where this section ends."""
        self.start(keyword)
        return self.source.first(self.spans[keyword].stop)

    def _add(self, keyword: str, span: range) -> None:
        """Record a keyword's words. Refuse a repeat, or a section that changes the problem."""
        if keyword in self.spans and keyword in (*_READ, *_HEADER_KEYWORDS):
            raise self.source.error(span.start - 1, f"{keyword} is given twice; keep one")
        unknown = keyword.endswith("_SECTION") and keyword not in (*_READ, *_HARMLESS)
        empty = not span or (len(span) == 1 and self.source.words[span.start] == "-1")
        if (unknown or keyword in _CHANGING) and not empty:
            cause = f"{keyword[:40]} changes the problem, and lagjax cannot honour it"
            raise self.source.error(span.start - 1, f"{cause}; remove it to solve the rest")
        self.spans[keyword] = span


METRICS = "EUC_2D", "EUC_3D", "CEIL_2D", "MAN_2D", "MAN_3D", "MAX_2D", "MAX_3D", "ATT", "GEO"
# Each layout is a triangle in row order, at this distance from the diagonal.
_TRIANGLES = {
    **dict.fromkeys(("UPPER_ROW", "LOWER_COL"), (np.triu_indices, 1)),
    **dict.fromkeys(("LOWER_ROW", "UPPER_COL"), (np.tril_indices, -1)),
    **dict.fromkeys(("UPPER_DIAG_ROW", "LOWER_DIAG_COL"), (np.triu_indices, 0)),
    **dict.fromkeys(("LOWER_DIAG_ROW", "UPPER_DIAG_COL"), (np.tril_indices, 0)),
}


def listed(source: Source, start: int, size: int, layout: str) -> np.ndarray:
    """Return the symmetric matrix of the distances that the file lists in this layout."""
    if layout not in ("FULL_MATRIX", *_TRIANGLES):
        raise source.error(start - 1, f"unknown EDGE_WEIGHT_FORMAT {layout[:30]!r}")
    triangle, offset = _TRIANGLES.get(layout, (None, 0))
    count = size * (size + 1 - 2 * abs(offset)) // 2 if triangle else size**2
    values = source.table(start, count, 1, "distances")[:, 0]
    source.require_end(start + count)
    matrix = np.zeros((size, size)) if triangle else values.reshape(size, size)
    if triangle:
        matrix[triangle(size, offset)] = matrix.T[triangle(size, offset)] = values
    elif (uneven := matrix != matrix.T).any():
        raise source.error(start + int(uneven.argmax()), "the distances are not symmetric")
    return matrix


def degrees(points: Matrix) -> Matrix:
    """Turn degrees and minutes, written as DDD.MM, into degrees."""
    whole = np.trunc(points)
    return whole + 5 * (points - whole) / 3


def measured(metric: str, points: Matrix, edges: Edges) -> np.ndarray:
    """Compute the edges' lengths by one of TSPLIB's metrics, with its constants and rounding."""
    if metric == "GEO":
        north, east = (3.141592 * degrees(points) / 180).T[:, edges]
        across = np.cos(np.diff(east)[:, 0])
        apart = np.cos(np.diff(north)[:, 0])
        summed = np.cos(north.sum(axis=1))
        cosine = np.clip(((1 + across) * apart - (1 - across) * summed) / 2, -1, 1)
        return np.floor(6378.388 * np.arccos(cosine) + 1)
    if metric[:3] in ("MAN", "MAX"):
        sides = np.abs(points[edges[:, 0]] - points[edges[:, 1]])
        return np.floor((sides.sum(axis=1) if metric[:3] == "MAN" else sides.max(axis=1)) + 0.5)
    if metric == "ATT":
        return np.ceil(np.sqrt(((points[edges[:, 0]] - points[edges[:, 1]]) ** 2).sum(axis=1) / 10))
    lengths = euclidean(points, edges)
    return np.ceil(lengths) if metric == "CEIL_2D" else np.floor(lengths + 0.5)


# These functions read lists of edges: those of a graph that is not complete, and the fixed ones.

_END = -1

Words = tuple[int, int]  # These are the places of an edge's two ends among the section's words.
Split = Callable[[Source, int, list[float]], list[Words]]


def listed_edges(sections: Sections, numbers: Vector) -> np.ndarray:
    """Return each listed edge once, as indices into the vertices' `numbers`."""
    source = sections.source
    layout = sections.word("EDGE_DATA_FORMAT")
    if layout not in ("EDGE_LIST", "ADJ_LIST"):
        raise source.error(sections.start("EDGE_DATA_FORMAT"), "expected EDGE_LIST or ADJ_LIST")
    split = _edge_list if layout == "EDGE_LIST" else _adjacency_list
    return _section(sections, "EDGE_DATA_SECTION", numbers, split)


def fixed_edges(sections: Sections, numbers: Vector, edges: Edges) -> Indices:
    """Return the indices of the edges that a solution must have."""
    indices = []
    keys = pair_keys(edges, len(numbers))
    for keyword in (each for each in FIXED if sections.spans.get(each)):
        fixed = pair_keys(_section(sections, keyword, numbers, _edge_list), len(numbers))
        if not np.isin(fixed, keys).all():
            raise sections.source.error(sections.start(keyword), "a fixed edge is not in the graph")
        indices += np.flatnonzero(np.isin(keys, fixed)).tolist()
    return np.array(indices, int)


def _section(sections: Sections, keyword: str, numbers: Vector, split: Split) -> Edges:
    """Read a section's edges, without loops or repeats."""
    source = sections.source
    start = sections.start(keyword)
    values = source.table(start, len(sections.spans[keyword]), 1, "edges")[:, 0]
    places = np.array(split(source, start, values.tolist()), int).reshape(-1, 2)

    position = {number: index for index, number in enumerate(numbers.tolist())}
    edges = np.array([position.get(value, -1) for value in values.tolist()], int)[places]
    if (edges < 0).any():
        place = int(places[edges < 0][0])
        raise source.error(start + place, f"there is no vertex {values[place]:g}")
    if (loops := edges[:, 0] == edges[:, 1]).any():
        remark_on_loops(source.place(start + int(places[loops][0, 1])), int(loops.sum()))
        edges = edges[~loops]
    return edges[~repeats(pair_keys(edges, len(numbers)))]


def _edge_list(source: Source, start: int, values: list[float]) -> list[Words]:
    """Split a list of pairs of vertices, which ends with −1."""
    if len(values) % 2 == 0 or values[-1] != _END:
        raise _cut_short(source, start + len(values))
    return [(place, place + 1) for place in range(0, len(values) - 1, 2)]


def _adjacency_list(source: Source, start: int, values: list[float]) -> list[Words]:
    """Split lists of a vertex, its neighbours and −1. One more −1 ends the section."""
    if values != [_END] and values[-2:] != [_END, _END]:
        raise _cut_short(source, start + len(values))
    pairs = []
    owner = 0
    for place, value in enumerate(values):
        if value == _END:
            owner = place + 1
        elif place > owner:
            pairs.append((owner, place))
    return pairs


def _cut_short(source: Source, end: int) -> Exception:
    return source.error(end - 1, "a list of edges must end with its own -1; is it cut short?")


# These functions turn a whole file into its vertices, edges and distances.

_SECTION = re.compile(r"^[ \t]*(NODE_COORD|EDGE_WEIGHT|EDGE_DATA)_SECTION", re.I | re.M)
_WEIGHTS = "NODE_COORD_SECTION", "EDGE_WEIGHT_SECTION"


def recognises_tsplib(text: str) -> bool:
    return _SECTION.search(text[:100_000]) is not None


def read_tsplib(source: Source) -> ParsedNetwork:
    """Read a TSPLIB file as a graph, from its matrix, its points or its list of edges."""
    source = replace(source, text=source.text.replace(":", " "))
    sections = Sections(source)
    size = source.count(sections.start("DIMENSION"), "the dimension")
    if "EDGE_DATA_SECTION" in sections and not any(each in sections for each in _WEIGHTS):
        return _unweighted(sections, size)
    metric = sections.word("EDGE_WEIGHT_TYPE")
    if cause := too_many(size) or (not size and "the dimension is 0"):
        raise source.error(sections.start("DIMENSION"), cause)
    if metric == "EXPLICIT":
        return _from_matrix(sections, size)
    if metric not in METRICS:
        cause = f"expected EXPLICIT or one of {', '.join(METRICS)}"
        raise source.error(sections.start("EDGE_WEIGHT_TYPE"), cause)
    if sections.spans.get("EDGE_WEIGHT_SECTION"):
        cause = f"these weights contradict {metric}; make the type EXPLICIT, or remove them"
        raise source.error(sections.start("EDGE_WEIGHT_SECTION") - 1, cause)
    return _from_points(sections, size, metric)


def _unweighted(sections: Sections, size: int) -> ParsedNetwork:
    """Read a graph with no weights, as the files of Hamiltonian cycle problems are."""
    with sections.source.locating():
        check_vertex_count(size)
    numbers = np.arange(1, size + 1)
    edges = listed_edges(sections, numbers)
    remark(sections.source.path, "its edges have no weights, so all are 1")
    return ParsedNetwork(
        numbered(size),
        edges,
        np.ones(len(edges)),
        keywords=_required_edges(sections, numbers, edges),
    )


def _from_matrix(sections: Sections, size: int) -> ParsedNetwork:
    """Build the graph of a file whose weights are EXPLICIT."""
    data = sections.up_to_end_of("EDGE_WEIGHT_SECTION")
    layout = sections.word("EDGE_WEIGHT_FORMAT")
    matrix = listed(data, sections.start("EDGE_WEIGHT_SECTION"), size, layout)
    numbers = np.arange(1, size + 1)
    edges = _edges(sections, numbers)
    weights = matrix[edges[:, 0], edges[:, 1]]
    return ParsedNetwork(
        list(map(str, numbers)), edges, weights, keywords=_required_edges(sections, numbers, edges)
    )


def _from_points(sections: Sections, size: int, metric: str) -> ParsedNetwork:
    """Build the graph of a file of coordinates, with lengths by its metric."""
    data = sections.up_to_end_of("NODE_COORD_SECTION")
    start = sections.start("NODE_COORD_SECTION")
    width = 4 if metric.endswith("3D") else 3
    data.require_rows(start, (size, width, "vertex x y"))
    rows = data.table(start, size, width, "points")
    data.require_end(start + rows.size)
    if (wrong := repeats(rows[:, 0]) | (np.abs(rows) > 1e50).any(axis=1)).any():
        cause = "a repeated vertex, or a coordinate out of range"
        raise data.error(start + width * int(wrong.argmax()), cause)
    edges = _edges(sections, rows[:, 0])
    weights = measured(metric, rows[:, 1:], edges)
    constraints = _required_edges(sections, rows[:, 0], edges)
    places = Places(rows[:, 1:], is_on_earth=False)
    if metric == "GEO":
        places = Places(degrees(rows[:, :0:-1]), is_on_earth=True)
    return ParsedNetwork(
        data.words[start::width], edges, weights, keywords=constraints, places=places
    )


def _required_edges(sections: Sections, numbers: Vector, edges: Edges) -> Record:
    """Return the file's fixed edges as a keyword of the problem, if it has any."""
    required = fixed_edges(sections, numbers, edges)
    return {"required": required} if len(required) else {}


def _edges(sections: Sections, numbers: Vector) -> np.ndarray:
    """Return the edges that the file lists, or else those of the complete graph."""
    if "EDGE_DATA_SECTION" in sections or "EDGE_DATA_FORMAT" in sections:
        return listed_edges(sections, numbers)
    return complete_graph(len(numbers))
