"""Edges that follow from others, or that cost too much to change."""

from typing import Any

import numpy as np

from lagjax._problems import DegreeTree, QuadraticTree, TreeProblem
from lagjax._relaxations.fixings import Fixings, Prices
from lagjax._rounding import lowered
from subproblems._host_trees import component_labels, entry_costs, exit_costs


def propagate(problem: Any, fixings: Fixings) -> Fixings | None:
    """Forbid what the forced edges exclude. None if that leaves no solution."""
    forced, forbidden = fixings.forced, fixings.forbidden.copy()
    if isinstance(problem, TreeProblem):
        labels = component_labels(problem.num_vertices, problem.edges[forced])
        if problem.num_vertices - labels.max() - 1 < forced.sum():
            return None
        forbidden |= ~forced & (labels[problem.edges[:, 0]] == labels[problem.edges[:, 1]])
    if isinstance(problem, DegreeTree):
        room = problem.limits - problem._degrees(forced)
        if room.min() < 0:
            return None
        forbidden |= ~forced & (room[problem.edges] == 0).any(axis=1)  # saturated vertices
    elif not isinstance(problem, QuadraticTree):
        forbidden[problem._pairs[forced[problem._pairs[:, ::-1]]]] = True
    if (forced & forbidden).any() or not forced.sum() <= problem._count <= np.sum(~forbidden):
        return None
    if (
        isinstance(problem, TreeProblem)
        and component_labels(problem.num_vertices, problem.edges[~forbidden]).any()
    ):
        return None
    return Fixings(forced, forbidden)


def by_reduced_cost(
    problem: Any, fixings: Fixings, prices: Prices, cutoff: float
) -> Fixings | None:
    """Fix each edge whose change would lift the bound above `cutoff`, and propagate."""
    bound, chosen = prices.cheapest(problem, fixings)
    if bound > cutoff or bound == np.inf:
        return None
    rises = margins(problem, fixings, prices.prices, chosen)
    finite = np.isfinite(rises)
    size = abs(bound) + np.where(finite, np.abs(prices.prices) + np.abs(rises), 0)
    decided = ~finite | (lowered(bound + rises, size, 3) > cutoff)
    inside = np.zeros(len(rises), bool)
    inside[chosen] = True
    return propagate(
        problem, Fixings(fixings.forced | decided & inside, fixings.forbidden | decided & ~inside)
    )


def margins(problem: Any, fixings: Fixings, prices: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """What it adds to the cheapest solution, `chosen`, to change each edge. Infinite if fixed."""
    order, rises = fixings.ordering(prices), np.full(len(prices), np.inf)
    outside = order < np.inf
    outside[chosen] = False
    if isinstance(problem, TreeProblem):
        graph = problem.num_vertices, problem.edges
        with np.errstate(invalid="ignore"):
            rises[outside] = entry_costs(*graph, order, chosen)[outside]
        rises[chosen] = exit_costs(*graph, order, chosen)
    else:
        rises[outside] = order[outside] - order[chosen].max()
        rises[chosen] = order[outside].min(initial=np.inf) - order[chosen]
    return rises
