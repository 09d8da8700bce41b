"""The user's names for the vertices."""

import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lagjax._util.errors import InputError

Edge = tuple[Hashable, Hashable]
Vertices = int | Sequence[Hashable] | None

_MOST_VERTICES = 10**7


class Places(NamedTuple):
    """Where the vertices are."""

    points: np.ndarray  # x, y and perhaps z; or longitude and latitude
    is_on_earth: bool


def check_vertex_count(count: int) -> None:
    if not 1 <= count <= _MOST_VERTICES:
        raise InputError(f"a graph needs 1 to {_MOST_VERTICES:,} vertices, not {count:,}")


def vertex_labels(vertices: int | Sequence[Hashable]) -> Sequence[Hashable]:
    if isinstance(vertices, int | np.integer):
        check_vertex_count(int(vertices))
        vertices = range(vertices)
    check_vertex_count(len(vertices))
    if isinstance(vertices, range):
        return vertices
    labels = tuple(vertices.tolist() if isinstance(vertices, np.ndarray) else vertices)
    if len(set(labels)) < len(labels):
        raise InputError("two vertices have the same label")
    return labels


def is_frame(value: object) -> bool:
    return _is_instance(value, "pandas", "DataFrame")


def is_series(value: object) -> bool:
    return _is_instance(value, "pandas", "Series")


def is_graph(value: object) -> bool:
    return _is_instance(value, "networkx", "Graph")


def by_label(name: str, values: Any, labels: Sequence[Hashable]) -> Any:
    """One value for each vertex. A Series or a mapping is looked up, and the rest is as it was."""
    if is_series(values):
        index = values.index
        # Rows of a table keep their numbers, which say nothing of vertices with other labels.
        is_numbered = index.dtype.kind in "iu" and len(index) == len(labels)
        is_default = index.tolist() == list(range(len(labels)))
        if (
            is_numbered
            and set(labels) != set(index)
            and (is_default or set(labels).isdisjoint(index))
        ):
            return values
        if not index.is_unique:
            raise InputError(f"the Series of each {name} lists a vertex twice")
        values = values.dropna().to_dict()
    if not isinstance(values, Mapping):
        return values
    for vertex in labels:
        if values.get(vertex) is None:
            raise InputError(f"vertex {vertex!r} has no {name}; give every vertex one")
    return [values[vertex] for vertex in labels]


def _is_instance(value: object, module: str, name: str) -> bool:
    """With no import: a caller who has such a value has loaded its module."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name, ()))
