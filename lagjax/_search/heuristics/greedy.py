"""Kruskal's algorithm, made to respect the side constraints."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import numpy as np

from lagjax._problems import Problem
from lagjax._problems.constraints import DegreeLimits
from subproblems.support.shapes import Indices, PerEdge


def greedy(problem: Problem, costs: PerEdge) -> Indices:
    """A solution of the right size, which breaks a side constraint only where it must."""
    if len(problem._constraints) == 1:
        return problem._cheapest(costs)
    tallies = [constraint.tally() for constraint in problem._constraints]
    order = np.argsort(costs, kind="stable").tolist()
    count = problem._count
    chosen: list[int] = []
    for asked in (tallies, tallies[:1]):
        candidates: Iterable[int] = order
        for tally in reversed(asked):  # the side constraints answer faster
            candidates = filter(tally.allows, candidates)
        for edge in islice(candidates, count - len(chosen)):
            chosen.append(edge)
            for tally in asked:
                tally.take(edge)
    return np.array(chosen, int)


def degree_tree(problem: Problem, costs: PerEdge) -> Indices | None:
    """No edge may use up a component's last free degree, except the final one (Andrade, Lucena
    and Maculan, 2006). So it always succeeds on a complete graph whose limits allow a tree."""
    size = problem.num_vertices
    room = problem._get(DegreeLimits).limits
    labels = np.arange(size)
    spare = room.copy()
    chosen: list[int] = []

    def useful(edges: Indices) -> np.ndarray:
        ends = problem.edges[edges]
        return (labels[ends[:, 0]] != labels[ends[:, 1]]) & (room[ends] > 0).all(axis=1)

    for _ in range(3):  # an edge that was refused may fit later
        for edge in _by_cost(costs, 4 * size, useful):
            tail, head = problem.edges[edge].tolist()
            one = labels[tail]
            other = labels[head]
            left = spare[one] + spare[other] - 2
            if one != other and room[tail] and room[head] and (left or len(chosen) == size - 2):
                room[tail] = room[tail] - 1
                room[head] = room[head] - 1
                spare[other] = left
                labels[labels == one] = other
                chosen.append(edge)
                if len(chosen) == size - 1:
                    return np.array(chosen)
    return None


def _by_cost(
    costs: PerEdge, block: int, useful: Callable[[np.ndarray], np.ndarray]
) -> Iterator[int]:
    """Edges from the cheapest, sorted a block at a time, less those no longer useful."""
    waiting = np.flatnonzero(costs < np.inf)
    while len(waiting := waiting[useful(waiting)]):
        split = np.argpartition(costs[waiting], min(block, len(waiting) - 1))
        first = waiting[split[:block]]
        waiting = waiting[split[block:]]
        yield from first[np.argsort(costs[first], kind="stable")].tolist()
