"""Kruskal's algorithm, made to respect the side constraints."""

from collections.abc import Callable, Iterator

import numpy as np

from lagjax._problems import ConflictTree, DegreeTree, KStableSet
from subproblems._bitsets import neighbour_lists


def degree_tree(problem: DegreeTree, costs: np.ndarray) -> np.ndarray | None:
    """No edge may use up a component's last free degree, except the final one (Andrade, Lucena
    and Maculan, 2006). So it always succeeds on a complete graph whose limits allow a tree."""
    size = problem.num_vertices
    room = np.minimum(problem.limits, size)
    labels, spare = np.arange(size), room.copy()
    chosen: list[int] = []

    def useful(edges: np.ndarray) -> np.ndarray:
        ends = problem.edges[edges]
        return (labels[ends[:, 0]] != labels[ends[:, 1]]) & (room[ends] > 0).all(axis=1)

    for _ in range(3):  # an edge that was refused may fit later
        for edge in _by_cost(costs, 4 * size, useful):
            tail, head = problem.edges[edge].tolist()
            one, other = labels[tail], labels[head]
            left = spare[one] + spare[other] - 2
            if one != other and room[tail] and room[head] and (left or len(chosen) == size - 2):
                room[tail], room[head], spare[other] = room[tail] - 1, room[head] - 1, left
                labels[labels == one] = other
                chosen.append(edge)
                if len(chosen) == size - 1:
                    return np.array(chosen)
    return None


def conflict_tree(problem: ConflictTree, costs: np.ndarray) -> np.ndarray:
    """A spanning tree that takes an edge in conflict only where it must."""
    conflicts = neighbour_lists(problem.num_edges, problem.conflicts)
    labels, blocked = np.arange(problem.num_vertices), np.zeros(len(costs), bool)
    chosen: list[int] = []
    order = np.argsort(costs, kind="stable")
    for careful in (True, False):
        for edge, (tail, head) in zip(order.tolist(), problem.edges[order].tolist(), strict=True):
            if len(chosen) == problem._count:
                break
            if not (careful and blocked[edge]) and labels[tail] != labels[head]:
                labels[labels == labels[tail]] = labels[head]
                blocked[conflicts[edge]] = True
                chosen.append(edge)
    return np.array(chosen, int)


def stable_set(problem: KStableSet, costs: np.ndarray) -> np.ndarray:
    """It may fall short of k vertices."""
    neighbours = neighbour_lists(problem.num_vertices, problem.edges)
    blocked = np.zeros(len(costs), bool)
    chosen: list[int] = []
    for vertex in np.argsort(costs, kind="stable").tolist():
        if not blocked[vertex] and len(chosen) < problem.k:
            blocked[neighbours[vertex]] = True
            chosen.append(vertex)
    return np.array(chosen, int)


def _by_cost(
    costs: np.ndarray, block: int, useful: Callable[[np.ndarray], np.ndarray]
) -> Iterator[int]:
    """Edges from the cheapest, sorted a block at a time, less those no longer useful."""
    waiting = np.flatnonzero(costs < np.inf)
    while len(waiting := waiting[useful(waiting)]):
        split = np.argpartition(costs[waiting], min(block, len(waiting) - 1))
        first, waiting = waiting[split[:block]], waiting[split[block:]]
        yield from first[np.argsort(costs[first], kind="stable")].tolist()
