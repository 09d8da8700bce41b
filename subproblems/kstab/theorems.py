"""Bound k-stab by matchings (Samer's thesis, chapter 4, §3), on exact integer weights."""

import math
from collections.abc import Sequence
from contextlib import suppress

from subproblems.matching import cheapest_matching, heaviest_matching
from subproblems.support.clock import Deadline, OutOfTime

Edges = Sequence[Sequence[int]]


def theorem_11(
    edges: Edges, weights: Sequence[int], k: int, deadline: Deadline
) -> tuple[float, float]:
    """Return the bounds b₁ and b₂, from the best matchings among the k lightest vertices.

    Remark 12 gives that choice of matchings.
    """
    order = sorted(range(len(weights)), key=weights.__getitem__)
    lightest = set(order[:k])
    naive = sum(weights[vertex] for vertex in order[:k])
    inner = [edge for edge in edges if lightest.issuperset(edge)]
    spare = [weights[vertex] for vertex in order[k:]]
    if len(weights) < k or (inner and not spare):
        return math.inf, math.inf
    gains = [spare[0] - max(weights[u], weights[v]) for u, v in inner]
    first = second = naive
    with suppress(OutOfTime):
        chosen = heaviest_matching(inner, gains, time_limit=deadline)
        first = second = naive + sum(gains[index] for index in chosen)
        losses = [-gain for gain in gains]
        for size in range(2, k // 2 + 1):
            matching = deadline.left and cheapest_matching(inner, losses, size, time_limit=deadline)
            if not matching:
                break
            if size > len(spare):
                return first, math.inf
            rise = sum(spare[:size]) - size * spare[0]
            second = max(second, naive + sum(gains[index] for index in matching) + rise)
    return first, second


def theorem_13(matching: Edges, weights: Sequence[int], k: int) -> float:
    """Add up the k lightest vertices, once each edge of `matching` has lost its heavier end."""
    left = _survivors(matching, weights)
    return sum(left[:k]) if len(left) >= k else math.inf


def best_theorem_13(edges: Edges, weights: Sequence[int], k: int, deadline: Deadline) -> float:
    """Return the bound of Theorem 13, with a matching that is chosen for it.

    With t the k-th lightest survivor, an edge gains t less its heavier end. So a heaviest matching
    under those gains and a new t take turns, and the bound never falls.
    """
    matching: Edges = []
    best = -math.inf
    while best < (bound := theorem_13(matching, weights, k)) < math.inf and k and deadline.left:
        best = bound
        threshold = _survivors(matching, weights)[k - 1]
        gains = [2 * (threshold - max(weights[u], weights[v])) * len(weights) + 1 for u, v in edges]
        try:
            matching = [edges[at] for at in heaviest_matching(edges, gains, time_limit=deadline)]
        except OutOfTime:
            matching = _greedy_matching(edges, gains)
    return max(best, bound)


def _greedy_matching(edges: Edges, gains: Sequence[int]) -> Edges:
    """Return a greedy matching, which will do because the theorem holds for any."""
    matching = []
    covered: set[int] = set()
    useful = (index for index, gain in enumerate(gains) if gain > 0)
    for index in sorted(useful, key=gains.__getitem__, reverse=True):
        if covered.isdisjoint(edges[index]):
            matching.append(edges[index])
            covered.update(edges[index])
    return matching


def _survivors(matching: Edges, weights: Sequence[int]) -> list[int]:
    """Drop the dearer end of each matched edge, and return the other weights in order."""
    lost = {max(edge, key=weights.__getitem__) for edge in matching}
    return sorted(weight for vertex, weight in enumerate(weights) if vertex not in lost)
