"""Edge exchanges under quadratic costs, on the host: the descent of Pereira et al. (2015), §4.1."""

from collections.abc import Sequence

import numpy as np

from lagjax._problems import Problem
from subproblems.support.shapes import Edges, Indices, Matrix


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


def descend(problems: Sequence[Problem], own: Matrix, pairs: np.ndarray, trees: Matrix) -> Matrix:
    """For each problem, make the best exchange while one gains.

    The arrays are stacks, padded with edges that no tree can take. A pair of edges e, f costs
    `pairs[·, e, f]`, once.
    """
    size = own.shape[1]
    cuts = np.zeros((*trees.shape, size), bool)
    for own_cuts, problem, tree in zip(cuts, problems, trees, strict=True):
        own_cuts[:, : problem.num_edges] = cutsets(problem.num_vertices, problem.edges, tree)
    trees = trees.copy()
    going = np.arange(len(trees))
    for _ in range(3 * trees.shape[1]):
        members = np.arange(len(going))
        rows = pairs[going[:, None], trees[going]]
        marginal = own[going] + rows.sum(axis=1)
        changes = marginal[:, None] - rows
        changes -= marginal[members[:, None], trees[going], None]
        changes *= cuts
        place, edge = np.divmod(changes.reshape(len(going), -1).argmin(axis=1), size)
        gains = changes[members, place, edge] < -1e-12 * np.abs(marginal[members, edge])
        if not gains.all():
            going, cuts, place, edge = going[gains], cuts[gains], place[gains], edge[gains]
            members = np.arange(len(going))
        if not len(going):
            break
        trees[going, place] = edge
        pivots = cuts[members, place]
        cuts ^= cuts[members, :, edge][:, :, None] & pivots[:, None]
        cuts[members, place] = pivots
    return trees
