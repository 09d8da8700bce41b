"""QMSTP files that hold the whole cost matrix, with the edges' own costs on its diagonal."""

import numpy as np

from lagjax._formats.source import Source
from lagjax._problems import QuadraticTree
from subproblems.support.shapes import Edges, Matrix

_ABSENT = 100_000


def read_edge_list(source: Source) -> QuadraticTree:
    """`n m`; m rows `u v`; the m×m matrix. Vertices count from 1, or from 0 if 0 occurs."""
    num_vertices = source.count(0, "the number of vertices")
    num_edges = source.count(1, "the number of edges")
    source.require_rows(2, (num_edges, 2, "u v"))
    ends = source.table(2, num_edges, 2, "edges")
    first = int(ends.all())
    labels = range(first, first + num_vertices)
    start = 2 + ends.size
    matrix = source.table(start, num_edges, num_edges, "matrix rows")
    source.require_end(start + matrix.size)
    edges = source.vertices(2, 2, ends, labels)
    with source.locating(edges=(2, 2), weights=(start, num_edges), pair_costs=(start, num_edges)):
        return _problem(source, labels, edges, matrix)


def complete_order(source: Source) -> int | None:
    """The header number n, if a matrix over the edges of the complete graph on n follows."""
    for word in source.words[:2]:
        order = int(word) if word.isascii() and word.isdigit() and len(word) < 9 else 0
        if order > 1 and (order * (order - 1) // 2) ** 2 == len(source.words) - 2:
            return order
    return None


def read_complete(source: Source) -> QuadraticTree:
    """Öncan and Punnen: n and m in either order, then the matrix over the edges 12, 13, …"""
    header = [source.count(word, "the numbers of vertices and edges") for word in (0, 1)]
    order = complete_order(source) or max(min(header), 2)
    pairs = order * (order - 1) // 2
    matrix = source.table(2, pairs, pairs, "matrix rows")
    source.require_end(2 + matrix.size)
    present = np.flatnonzero((matrix != _ABSENT).any(axis=1))
    announced = sum(header) - order
    if announced not in (pairs, len(present)):
        raise source.error(0, f"the header announces {announced} edges, not {len(present)}")
    edges = np.column_stack(np.triu_indices(order, 1))[present]
    with source.locating():
        return _problem(source, range(1, order + 1), edges, matrix[np.ix_(present, present)])


def _problem(source: Source, labels: range, edges: Edges, matrix: Matrix) -> QuadraticTree:
    weights = np.diagonal(matrix)
    pair_costs = matrix - np.diag(weights)
    return QuadraticTree(edges, weights, pair_costs, vertices=labels, name=source.name)
