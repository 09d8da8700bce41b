"""DCMST files: those of Andrade, Lucena and Maculan, and of da Cunha and Lucena."""

import numpy as np

from lagjax._formats import edge_rows
from lagjax._formats.source import Source
from lagjax._problems import DegreeTree
from lagjax._problems.validation import repeats, whole_numbers


def read_andrade(source: Source) -> DegreeTree:
    """`n m`; m rows `u v cost`; n rows `vertex limit`. Vertices from 1."""
    labels, num_edges = _header(source, 0)
    source.require_rows(2, (num_edges, 3, "u v cost"), (len(labels), 2, "vertex limit"))
    edges, weights = edge_rows.read_weighted(source, 2, num_edges, labels)
    start = 2 + 3 * num_edges
    rows = source.table(start, len(labels), 2, "degree limits")
    source.require_end(start + rows.size)
    vertices = source.vertices(start, 2, rows[:, :1], labels)[:, 0]
    if (twice := repeats(vertices)).any():
        row = int(twice.argmax())
        raise source.error(start + 2 * row, f"vertex {vertices[row] + 1} has two limits; keep one")
    with source.locating(edges=(2, 3), weights=(2, 3), limits=(start, 2)):
        limits = whole_numbers("limits", rows[:, 1], (None,))[np.argsort(vertices)]
        return DegreeTree(edges, weights, limits, vertices=labels, name=source.name)


def read_da_cunha(source: Source) -> DegreeTree:
    """`1`; `n m`; n limits; m triples `u v cost`, wrapped anyhow; coordinates, ignored."""
    labels, num_edges = _header(source, 1)
    limits = source.table(3, len(labels), 1, "degree limits")[:, 0]
    start = 3 + len(labels)
    edges, weights = edge_rows.read_weighted(source, start, num_edges, labels)
    end = start + 3 * num_edges
    # One number, the generator's seed, may stand before the coordinates' heading.
    if len(source.words) > end + 1 and not any(w[0].isalpha() for w in source.words[end : end + 2]):
        source.require_end(end)
    with source.locating(edges=(start, 3), weights=(start, 3), limits=(3, 1)):
        return DegreeTree(edges, weights, limits, vertices=labels, name=source.name)


def write(problem: DegreeTree) -> str:
    header = f"{problem.num_vertices} {problem.num_edges}"
    limits = [f"{vertex} {limit}" for vertex, limit in enumerate(problem.limits, 1)]
    return "\n".join([header, *edge_rows.write_weighted(problem, 1), *limits, ""])


def _header(source: Source, start: int) -> tuple[range, int]:
    labels = range(1, source.count(start, "the number of vertices") + 1)
    return labels, source.count(start + 1, "the number of edges")
