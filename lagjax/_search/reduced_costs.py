"""Edges that cost too much to change."""

import numpy as np

from lagjax._bounds.so_far import Prices
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from subproblems.support.shapes import Indices


def by_reduced_cost(
    problem: Problem, fixings: Fixings, prices: Prices, cutoff: float
) -> Fixings | None:
    """`priced`, and what follows from that. None if no solution is left."""
    bound, chosen = prices.cheapest(problem, fixings)
    if bound > cutoff or bound == np.inf:
        return None
    return problem._propagate(priced(problem, fixings, prices, chosen, cutoff))


def priced(
    problem: Problem, fixings: Fixings, prices: Prices, chosen: Indices, cutoff: float
) -> Fixings:
    """Fix each edge whose change from the cheapest solution, `chosen`, would pass `cutoff`."""
    decided = prices.through(problem, fixings, chosen) > min(cutoff, np.finfo(float).max)
    inside = np.zeros(len(decided), bool)
    inside[chosen] = True
    forced = fixings.forced | (decided & inside)
    forbidden = fixings.forbidden | (decided & ~inside)
    return Fixings(forced, forbidden)
