"""Edge exchanges under quadratic costs, on the host: the descent of Pereira et al. (2015), §4.1."""

import numpy as np

from lagjax._problems import Problem
from subproblems.support.shapes import Edges, Indices, PerEdge, PerPair


def cutsets(size: int, edges: Edges, tree: Indices) -> np.ndarray:
    """Row i marks the edges that could replace `tree[i]`, itself included."""
    incident: list[list[tuple[int, int]]] = [[] for _ in range(size)]
    for place, (tail, head) in enumerate(edges[tree].tolist()):
        incident[tail].append((head, place))
        incident[head].append((tail, place))
    paths = np.zeros((size, len(tree)), bool)
    queue = [(0, -1)]
    for vertex, came_by in queue:
        for other, place in incident[vertex]:
            if place != came_by:
                paths[other] = paths[vertex]
                paths[other, place] = True
                queue.append((other, place))
    return np.ascontiguousarray((paths[edges[:, 0]] ^ paths[edges[:, 1]]).T)


def descend(problem: Problem, own: PerEdge, pairs: PerPair, tree: Indices) -> np.ndarray:
    """Make the best exchange while one gains. A pair of edges e, f costs `pairs[e, f]`, once."""
    tree, cuts = tree.copy(), cutsets(problem.num_vertices, problem.edges, tree)
    for _ in range(3 * len(tree)):
        rows = pairs[tree]
        marginal = own + rows.sum(axis=0)
        changes = np.where(cuts, marginal - rows - marginal[tree, None], 0)
        place, edge = np.unravel_index(changes.argmin(), changes.shape)
        if changes[place, edge] >= -1e-12 * abs(marginal[edge]):
            break
        tree[place] = edge
        pivot = cuts[place].copy()
        cuts[cuts[:, edge]] ^= pivot
        cuts[place] = pivot
    return tree
