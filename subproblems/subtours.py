"""Separate subtour constraints x(E(S)) ≤ |S| − 1 exactly (Padberg and Wolsey, 1983)."""

import numpy as np

from subproblems.host_trees import component_labels
from subproblems.scip.rows import VIOLATION, Row
from subproblems.support import sparse
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Edges, PerEdge


def violated_subtours(
    num_vertices: int, edges: Edges, point: PerEdge, *, exact: Deadline | None
) -> list[Row]:
    """Return the rows that a point breaks, which must sum to n − 1.

    It looks for minimum cuts while the deadline `exact` lasts.

    At an integer point, components alone are exact.
    """
    rows = _rows(edges, point, _merged_sets(num_vertices, edges, point))
    if rows or not exact or np.all(np.minimum(point, 1 - point) < VIOLATION / len(point)):
        return rows
    return _rows(edges, point, _minimum_cuts(num_vertices, edges, point, exact))


def _rows(edges: Edges, point: PerEdge, sets: list[np.ndarray]) -> list[Row]:
    """Return the subtour rows of these sets of vertices that the point breaks, once each."""
    candidates = (
        Row(tuple(np.flatnonzero(inside[edges].all(axis=1)).tolist()), int(inside.sum()) - 1)
        for inside in sets
    )
    return [row for row in dict.fromkeys(candidates) if row.violation(point) > VIOLATION]


def _merged_sets(num_vertices: int, edges: Edges, point: PerEdge) -> list[np.ndarray]:
    """Return the components that are too full, at a few thresholds on the values."""
    sets = []
    for threshold in (0.999, 0.6, 0.35, VIOLATION):
        labels = component_labels(num_vertices, edges[point > threshold])
        tails, heads = labels[edges].T
        sizes = np.bincount(labels)
        loads = np.bincount(tails, point * (tails == heads), len(sizes))
        sets += [labels == label for label in np.flatnonzero(loads > sizes - 1 + VIOLATION)]
    return sets


def _minimum_cuts(
    num_vertices: int, edges: Edges, point: PerEdge, deadline: Deadline
) -> list[np.ndarray]:
    """Find, for each vertex, the set with it and no earlier one that minimises |S| − x(E(S)).

    That is Σ_{v∈S} (1 − x(δ(v))/2) + x(δ(S))/2, a cut. A violated set stays so when it grows along
    an edge at 1, so those edges are contracted first.
    """
    labels = component_labels(num_vertices, edges[point > 1 - 1e-9])
    size = int(labels.max()) + 1
    ends = labels[edges]
    source = size
    sink = size + 1
    unit = 2**29 // num_vertices
    prices = np.bincount(labels) - np.bincount(ends.ravel(), point.repeat(2), size) / 2
    capacities = np.zeros((size + 2, size + 2))
    np.add.at(capacities, tuple(ends.T), point / 2)
    capacities += capacities.T
    np.fill_diagonal(capacities, 0)
    capacities[source, :size], capacities[:size, sink] = np.maximum([-prices, prices], 0)
    whole = np.rint(capacities * unit).astype(np.int32)
    harmless = int(whole[source].sum() + unit * (1 - VIOLATION))
    sets = []
    for vertex in np.argsort(prices)[: np.sum(prices < 1)].tolist():
        if not deadline.left:
            break
        whole[source, vertex] += 2**30
        flow = sparse.csgraph.maximum_flow(network := sparse.csr_array(whole), source, sink)
        if flow.flow_value < harmless:
            reached = sparse.csgraph.breadth_first_order(
                network - flow.flow > 0, source, True, False
            )
            sets.append(np.isin(labels, reached))
        whole[source, vertex] -= 2**30
        whole[vertex, sink] = 2**30
    return sets
