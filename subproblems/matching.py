"""Find weighted matchings in general graphs, on integer weights so that they are exact.

A matching cannot be stopped once it has started. So one that would pass its `time_limit` does not
start, and raises `TimeoutError`.
"""

import math
from collections.abc import Sequence

from subproblems.support import pace
from subproblems.support.clock import Deadline, OutOfTime, as_deadline
from subproblems.support.host_arguments import integers

__all__ = ["cheapest_matching", "heaviest_matching"]

_LARGEST_NATIVE = 2**120  # The library rustworkx adds in 128 bits.
_NETWORKX_SLOWNESS = 25

Edges = Sequence[Sequence[int]]


def heaviest_matching(
    edges: Edges, weights: Sequence[int], *, time_limit: float | Deadline = math.inf
) -> list[int]:
    """Find a matching of the greatest total weight.

    Args:
        edges: pairs of vertices.
        weights: a whole number for each.
        time_limit: seconds. Past it, `TimeoutError` is raised.

    Returns:
        The indices of its edges.

    >>> sorted(heaviest_matching([(0, 1), (1, 2), (2, 3)], [2, 3, 2]))
    [0, 2]
    """
    whole = integers("weights", weights)
    heaviest: dict[tuple[int, int], int] = {}  # This keeps the heaviest of parallel edges.
    for index, ((tail, head), weight) in enumerate(zip(edges, whole, strict=True)):
        ends = (tail, head) if tail < head else (head, tail)
        if weight > 0 and tail != head and weight >= whole[heaviest.get(ends, index)]:
            heaviest[ends] = index
    if not heaviest:
        return []
    vertices = sorted({end for ends in heaviest for end in ends})
    place = {vertex: index for index, vertex in enumerate(vertices)}
    useful = [(place[tail], place[head], whole[index]) for (tail, head), index in heaviest.items()]
    native = max(whole) < _LARGEST_NATIVE
    seconds = _seconds(len(vertices), len(useful)) * (1 if native else _NETWORKX_SLOWNESS)
    if time_limit != math.inf and not as_deadline(time_limit).affords(seconds):
        raise OutOfTime
    pairs = _by_rustworkx(useful) if native else _by_networkx(useful)
    return sorted(heaviest[vertices[min(pair)], vertices[max(pair)]] for pair in pairs)


def cheapest_matching(
    edges: Edges, costs: Sequence[int], size: int, *, time_limit: float | Deadline = math.inf
) -> list[int] | None:
    """Find the cheapest matching of a given size.

    Extra vertices absorb those that stay unmatched (Pereira et al., 2015, Algorithm 3).

    Args:
        edges: pairs of vertices.
        costs: a whole number for each.
        size: the number of edges to choose.
        time_limit: seconds. Past it, `TimeoutError` is raised.

    Returns:
        Their indices, or None if no matching has that size.

    >>> cheapest_matching([(0, 1), (1, 2), (2, 3)], [2, 1, 2], 1)
    [1]
    """
    whole = integers("costs", costs)
    vertices = sorted({int(end) for edge in edges for end in edge})
    if size == 0 or len(vertices) < 2 * size:
        return None if size else []
    unmatched = len(vertices) - 2 * size
    deadline = as_deadline(time_limit)
    if not deadline.affords(_seconds(len(vertices) + unmatched, unmatched * (2 * size + 1))):
        raise OutOfTime
    extra = range(vertices[-1] + 1, vertices[-1] + 1 + unmatched)
    # Extra vertex i needs only the vertices that can be the i-th unmatched one.
    links = [(v, new) for i, new in enumerate(extra) for v in vertices[i : i + 2 * size + 1]]
    reward = 1 + 2 * len(vertices) * max(map(abs, whole))
    weights = [reward - cost for cost in whole] + [reward] * len(links)
    chosen = heaviest_matching([*edges, *links], weights, time_limit=deadline)
    perfect = len(chosen) == len(vertices) - size
    return [index for index in chosen if index < len(edges)] if perfect else None


def _seconds(vertices: int, edges: int) -> float:
    """Estimate a matching's seconds: each of about n/2 stages scans the edges and the vertices."""
    return pace.here(vertices * (3e-8 * edges + 1e-7 * vertices))


def _by_rustworkx(edges: list[tuple[int, int, int]]) -> set[tuple[int, int]]:
    """Find a heaviest matching with rustworkx."""
    import rustworkx

    graph = rustworkx.PyGraph()
    graph.extend_from_weighted_edge_list(edges)
    return rustworkx.max_weight_matching(graph, weight_fn=int)


def _by_networkx(edges: list[tuple[int, int, int]]) -> set[tuple[int, int]]:
    """Find a heaviest matching with networkx, whose integers have no limit on size."""
    import networkx

    graph = networkx.Graph()
    graph.add_weighted_edges_from(edges)
    return networkx.max_weight_matching(graph)
