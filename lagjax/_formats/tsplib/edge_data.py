"""The lists of edges: those of a graph that is not complete, and the fixed ones."""

from collections.abc import Callable

import numpy as np

from lagjax._formats.network import remark_on_loops
from lagjax._formats.source import Source
from lagjax._formats.tsplib.sections import FIXED, Sections
from lagjax._problems.validation import pair_keys, repeats
from subproblems.support.shapes import Edges, Indices, Vector

_END = -1

Words = tuple[int, int]  # the places of an edge's two ends among the section's words
Split = Callable[[Source, int, list[float]], list[Words]]


def listed_edges(sections: Sections, numbers: Vector) -> np.ndarray:
    """Each edge once, as indices into the vertices' `numbers`."""
    source = sections.source
    layout = sections.word("EDGE_DATA_FORMAT")
    if layout not in ("EDGE_LIST", "ADJ_LIST"):
        raise source.error(sections.start("EDGE_DATA_FORMAT"), "expected EDGE_LIST or ADJ_LIST")
    split = _edge_list if layout == "EDGE_LIST" else _adjacency_list
    return _section(sections, "EDGE_DATA_SECTION", numbers, split)


def fixed_edges(sections: Sections, numbers: Vector, edges: Edges) -> Indices:
    """The indices of those that a solution must have."""
    found = []
    keys = pair_keys(edges, len(numbers))
    for keyword in (each for each in FIXED if sections.spans.get(each)):
        fixed = pair_keys(_section(sections, keyword, numbers, _edge_list), len(numbers))
        if not np.isin(fixed, keys).all():
            raise sections.source.error(sections.start(keyword), "a fixed edge is not in the graph")
        found += np.flatnonzero(np.isin(keys, fixed)).tolist()
    return np.array(found, int)


def _section(sections: Sections, keyword: str, numbers: Vector, split: Split) -> Edges:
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
    """Pairs of vertices, then −1."""
    if len(values) % 2 == 0 or values[-1] != _END:
        raise _cut_short(source, start + len(values))
    return [(place, place + 1) for place in range(0, len(values) - 1, 2)]


def _adjacency_list(source: Source, start: int, values: list[float]) -> list[Words]:
    """For each vertex: itself, its neighbours and −1. One more −1 ends the section."""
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
