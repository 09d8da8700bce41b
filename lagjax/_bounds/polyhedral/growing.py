"""A first connected matching."""

import heapq

import numpy as np

from lagjax._problems import ConnectedMatching
from subproblems.support.clock import Budget
from subproblems.support.shapes import PerEdge

_STARTS = 8
_ALWAYS = 100  # edges are chosen even when the time is up


def greedy_matching(
    problem: ConnectedMatching, budget: Budget, guide: PerEdge | None = None
) -> np.ndarray:
    """Grow from a good edge by the best edge beside the matching, and keep the best stage."""
    ranks = problem.weights if guide is None else guide
    stars: list[list[tuple[int, int]]] = [[] for _ in range(problem.num_vertices)]
    for edge, (tail, head) in enumerate(problem.edges.tolist()):
        stars[tail].append((edge, head))
        stars[head].append((edge, tail))
    starts = np.argsort(-ranks, kind="stable")[: _STARTS if guide is None else 1].tolist()
    keys = (-ranks).tolist()
    timely = (start for start in starts if start == starts[0] or budget.left)
    grown = (_grown(problem, stars, keys, start, budget) for start in timely)
    return max(grown, key=lambda chosen: problem.weights[chosen].sum(), default=np.empty(0, int))


def _grown(
    problem: ConnectedMatching,
    stars: list[list[tuple[int, int]]],
    keys: list[float],
    start: int,
    budget: Budget,
) -> np.ndarray:
    heap = [(keys[start], start)]
    chosen: list[int] = []
    covered: set[int] = set()
    beside: set[int] = set()
    while heap and (len(chosen) < _ALWAYS or budget.left):
        edge = heapq.heappop(heap)[1]
        if covered.isdisjoint(pair := problem.edges[edge].tolist()):
            chosen.append(edge)
            covered.update(pair)
            for near in {other for end in pair for _, other in stars[end]} - covered - beside:
                beside.add(near)
                for later, _ in stars[near]:
                    heapq.heappush(heap, (keys[later], later))
    totals = np.cumsum(np.append(0, problem.weights[chosen]))
    return np.array(chosen[: totals.argmax()], int)
