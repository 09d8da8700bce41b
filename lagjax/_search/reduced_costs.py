"""Edges that cost too much to change."""

import numpy as np

from lagjax._bounds.so_far import Prices
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax._util.rounding import lowered


def by_reduced_cost(
    problem: Problem, fixings: Fixings, prices: Prices, cutoff: float
) -> Fixings | None:
    """Fix each edge whose change would lift the bound above `cutoff`, and propagate."""
    bound, chosen = prices.cheapest(problem, fixings)
    if bound > cutoff or bound == np.inf:
        return None
    rises = problem._choice.margins(fixings.ordering(prices.prices), chosen)
    finite = np.isfinite(rises)
    size = abs(bound) + np.where(finite, np.abs(prices.prices) + np.abs(rises), 0)
    decided = ~finite | (lowered(bound + rises, size, 3) > cutoff)
    inside = np.zeros(len(rises), bool)
    inside[chosen] = True
    forced = fixings.forced | (decided & inside)
    forbidden = fixings.forbidden | (decided & ~inside)
    return problem._propagate(Fixings(forced, forbidden))
