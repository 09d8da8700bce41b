"""Kruskal's algorithm, made to respect the side constraints."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from lagjax._problems import Problem
from lagjax._problems.constraints import DegreeLimits
from subproblems.host_trees import Partition, component_labels
from subproblems.support.shapes import Indices, Mask, PerEdge


def greedy(problem: Problem, costs: PerEdge) -> Indices:
    """A solution of the right size, which breaks a side constraint only where it must."""
    if len(problem._constraints) == 1:
        return problem._cheapest(costs)
    return completed(problem, greedy_forest(problem, costs), costs)


def greedy_forest(problem: Problem, costs: PerEdge) -> list[int]:
    """The cheapest edges that break no constraint, as far as they go."""
    tallies = [constraint.tally() for constraint in problem._constraints]
    order = np.argsort(problem._choice.preferring(costs), kind="stable").tolist()
    count = problem._count
    chosen: list[int] = []
    candidates: Iterable[int] = order
    for tally in reversed(tallies):  # the side constraints answer faster
        candidates = filter(tally.allows, candidates)
    for edge in islice(candidates, count):
        chosen.append(edge)
        for tally in tallies:
            tally.take(edge)
    return chosen


def completed(problem: Problem, chosen: Sequence[int], costs: PerEdge) -> Indices:
    """These edges, and then the cheapest that make a solution of them, side constraints aside."""
    if len(chosen) == problem._count:
        return np.array(chosen, int)
    ranks = np.empty(len(costs))
    ranks[np.argsort(costs, kind="stable")] = np.arange(len(costs))
    ranks[list(chosen)] = np.arange(-len(chosen), 0)
    return problem._cheapest(ranks)


def degree_tree(problem: Problem, costs: PerEdge) -> Indices | None:
    chosen = degree_forest(problem, costs)
    return np.array(chosen, int) if len(chosen) == problem._count else None


def degree_forest(problem: Problem, costs: PerEdge) -> list[int]:
    """No edge may use up a component's last free degree, except the final one (Andrade, Lucena
    and Maculan, 2006). So it always succeeds on a complete graph whose limits allow a tree."""
    size = problem.num_vertices
    room = problem._get(DegreeLimits).limits.tolist()
    spare = list(room)  # of each component, at its root
    forest = Partition(size)
    chosen: list[int] = []

    def useful(edges: Indices) -> Mask:
        ends = problem.edges[edges]
        labels = component_labels(size, problem.edges[chosen])
        return (labels[ends[:, 0]] != labels[ends[:, 1]]) & np.array(room)[ends].all(axis=1)

    for block in _by_cost(costs, 4 * size, useful):
        for edge, (tail, head) in zip(block.tolist(), problem.edges[block].tolist(), strict=True):
            if not (room[tail] and room[head]):
                continue
            one = forest.root(tail)
            other = forest.root(head)
            left = spare[one] + spare[other] - 2
            if one != other and left:
                room[tail] -= 1
                room[head] -= 1
                spare[forest.join(one, other)] = left
                chosen.append(edge)
            if len(chosen) == size - 1:
                return chosen
    last = np.flatnonzero(costs < np.inf)
    if len(chosen) != size - 2 or not len(last := last[useful(last)]):
        return chosen
    return [*chosen, int(last[costs[last].argmin()])]


def _by_cost(costs: PerEdge, size: int, useful: Callable[[Indices], Mask]) -> Iterator[Indices]:
    """Edges from the cheapest, sorted a block at a time, less those no longer useful."""
    waiting = np.flatnonzero(costs < np.inf)
    while len(waiting) > size:
        cheap = costs[waiting] <= np.partition(costs[waiting], size)[size]
        block = waiting[cheap]
        yield block[np.argsort(costs[block], kind="stable")]
        waiting = waiting[~cheap]
        waiting = waiting[useful(waiting)]
    yield waiting[np.argsort(costs[waiting], kind="stable")]
