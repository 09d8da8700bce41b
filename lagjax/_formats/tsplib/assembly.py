"""From a TSPLIB file to its vertices, edges and distances."""

import re
from dataclasses import replace

import numpy as np

from lagjax._formats import geometry
from lagjax._formats.account import remark
from lagjax._formats.network import Network, numbered
from lagjax._formats.source import Source
from lagjax._formats.tsplib import distances
from lagjax._formats.tsplib.edge_data import fixed_edges, listed_edges
from lagjax._formats.tsplib.sections import Sections
from lagjax._problems.labels import Places, check_vertex_count
from lagjax._problems.validation import repeats
from lagjax._util.display import Record
from subproblems.support.shapes import Edges, Vector

_SECTION = re.compile(r"^[ \t]*(NODE_COORD|EDGE_WEIGHT|EDGE_DATA)_SECTION", re.I | re.M)
_WEIGHTS = "NODE_COORD_SECTION", "EDGE_WEIGHT_SECTION"


def recognises(text: str) -> bool:
    return _SECTION.search(text[:100_000]) is not None


def read(source: Source) -> Network:
    source = replace(source, text=source.text.replace(":", " "))
    sections = Sections(source)
    size = source.count(sections.start("DIMENSION"), "the dimension")
    if "EDGE_DATA_SECTION" in sections and not any(each in sections for each in _WEIGHTS):
        return _unweighted(sections, size)
    metric = sections.word("EDGE_WEIGHT_TYPE")
    if cause := geometry.too_many(size) or (not size and "the dimension is 0"):
        raise source.error(sections.start("DIMENSION"), cause)
    if metric == "EXPLICIT":
        return _from_matrix(sections, size)
    if metric not in distances.METRICS:
        cause = f"expected EXPLICIT or one of {', '.join(distances.METRICS)}"
        raise source.error(sections.start("EDGE_WEIGHT_TYPE"), cause)
    if sections.spans.get("EDGE_WEIGHT_SECTION"):
        cause = f"these weights contradict {metric}; make the type EXPLICIT, or remove them"
        raise source.error(sections.start("EDGE_WEIGHT_SECTION") - 1, cause)
    return _from_points(sections, size, metric)


def _unweighted(sections: Sections, size: int) -> Network:
    """As the files of Hamiltonian cycle problems are."""
    with sections.source.locating():
        check_vertex_count(size)
    numbers = np.arange(1, size + 1)
    edges = listed_edges(sections, numbers)
    remark(sections.source.path, "its edges have no weights, so all are 1")
    return Network(numbered(size), edges, np.ones(len(edges)), own=_own(sections, numbers, edges))


def _from_matrix(sections: Sections, size: int) -> Network:
    data = sections.up_to_end_of("EDGE_WEIGHT_SECTION")
    layout = sections.word("EDGE_WEIGHT_FORMAT")
    matrix = distances.listed(data, sections.start("EDGE_WEIGHT_SECTION"), size, layout)
    numbers = np.arange(1, size + 1)
    edges = _edges(sections, numbers)
    weights = matrix[edges[:, 0], edges[:, 1]]
    return Network(list(map(str, numbers)), edges, weights, own=_own(sections, numbers, edges))


def _from_points(sections: Sections, size: int, metric: str) -> Network:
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
    weights = distances.measured(metric, rows[:, 1:], edges)
    own = _own(sections, rows[:, 0], edges)
    places = Places(rows[:, 1:], is_on_earth=False)
    if metric == "GEO":
        places = Places(distances.degrees(rows[:, :0:-1]), is_on_earth=True)
    return Network(data.words[start::width], edges, weights, own=own, places=places)


def _own(sections: Sections, numbers: Vector, edges: Edges) -> Record:
    required = fixed_edges(sections, numbers, edges)
    return {"required": required} if len(required) else {}


def _edges(sections: Sections, numbers: Vector) -> np.ndarray:
    if "EDGE_DATA_SECTION" in sections or "EDGE_DATA_FORMAT" in sections:
        return listed_edges(sections, numbers)
    return geometry.complete_graph(len(numbers))
