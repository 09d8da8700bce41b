"""The user's names for the vertices."""

from collections.abc import Hashable, Sequence

import numpy as np

from lagjax._util.errors import InputError

Edge = tuple[Hashable, Hashable]
Vertices = int | Sequence[Hashable] | None

_MOST_VERTICES = 10**7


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
