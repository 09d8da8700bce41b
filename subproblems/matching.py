"""Weighted matchings in general graphs, on integer weights so that they are exact."""

from collections.abc import Sequence

__all__ = ["cheapest_matching", "heaviest_matching"]

_LARGEST_NATIVE = 2**120  # rustworkx adds in 128 bits


def heaviest_matching(edges: Sequence[Sequence[int]], weights: Sequence[int]) -> list[int]:
    """The indices of a matching of the greatest total weight. The graph is simple."""
    useful = [(*edge, weight) for edge, weight in zip(edges, weights, strict=True) if weight > 0]
    if not useful:
        return []
    if max(weights) < _LARGEST_NATIVE:
        import rustworkx

        graph = rustworkx.PyGraph()
        graph.extend_from_weighted_edge_list(useful)  # type: ignore[arg-type]
        pairs = rustworkx.max_weight_matching(graph, weight_fn=int)
    else:
        import networkx

        pairs = networkx.max_weight_matching(
            networkx.Graph((tail, head, {"weight": weight}) for tail, head, weight in useful)
        )
    return [at for at, (u, v) in enumerate(edges) if (u, v) in pairs or (v, u) in pairs]


def cheapest_matching(
    edges: Sequence[Sequence[int]], costs: Sequence[int], size: int
) -> list[int] | None:
    """The indices of the cheapest matching with exactly `size` edges, if there is one.

    Extra vertices absorb those that stay unmatched (Pereira et al., 2015, Algorithm 3).
    """
    vertices = sorted({end for edge in edges for end in edge})
    if size == 0 or len(vertices) < 2 * size:
        return None if size else []
    extra = range(vertices[-1] + 1, vertices[-1] + 1 + len(vertices) - 2 * size)
    # Extra vertex i needs only the vertices that can be the i-th unmatched one.
    links = [(v, new) for i, new in enumerate(extra) for v in vertices[i : i + 2 * size + 1]]
    reward = 1 + 2 * len(vertices) * max(map(abs, costs))
    weights = [reward - cost for cost in costs] + [reward] * len(links)
    chosen = heaviest_matching([*edges, *links], weights)
    perfect = len(chosen) == len(vertices) - size
    return [index for index in chosen if index < len(edges)] if perfect else None
