"""Networks with several kinds of constraint at once. The planted tree obeys them all."""

import numpy as np

from lagjax._generators.random_graphs import Draw, count_pairs
from lagjax._problems import SpanningTree, TreeProblem
from subproblems.host_trees import spanning_forest
from subproblems.support.shapes import PerEdge

_DEAREST = 1000
_CONFLICTS_PER_EDGE = 2


def mix(
    draw: Draw, *, limits: bool = False, conflicts: bool = False, budgets: int = 0
) -> TreeProblem:
    weights = draw.integers(1, _DEAREST)
    planted = np.bincount(draw.edges[draw.planted].ravel())
    ports = np.maximum(planted, draw.random.integers(2, 4, draw.num_vertices))
    pairs = count_pairs(len(weights)) - count_pairs(draw.num_vertices - 1)
    share = min(_CONFLICTS_PER_EDGE * len(weights) / max(pairs, 1), 0.2)
    return SpanningTree(
        draw.edges,
        weights,
        limits=ports if limits else None,
        conflicts=draw.conflicting_pairs(planted=True, share=share) if conflicts else None,
        budgets={name: _budget(draw, weights) for name in ("length", "delay")[:budgets]},
        vertices=range(1, draw.num_vertices + 1),
        name=draw.name,
    )


def _budget(draw: Draw, weights: PerEdge) -> tuple[PerEdge, float]:
    """Cheap edges tend to use more. The limit lies between the planted and the cheapest tree's."""
    amounts = (_DEAREST - weights) // 20 + draw.integers(1, 50)
    planted = amounts[draw.planted].sum()
    cheapest = amounts[spanning_forest(draw.num_vertices, draw.edges, weights)].sum()
    return amounts, max(planted, (planted + cheapest) // 2)
