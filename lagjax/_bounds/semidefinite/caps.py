"""The costs that the splitting sees: centred, and capped so that outliers do not swamp the rest.

A cap only steers, since bounds are certified on the true costs. But one that the solution meets
weakens the bound, so it is raised.
"""

import math
from typing import NamedTuple

import numpy as np

from lagjax._problems import Problem
from subproblems.support.ragged import spread
from subproblems.support.shapes import Vector

_OUTLIER = 30  # typical differences
_WIDELY_SPREAD = 8  # the factor by which the cheap edges' cap must be lower, to be worth having
_SAMPLE = 10_000


class Capped(NamedTuple):
    weights: np.ndarray
    pair_costs: np.ndarray | None  # symmetric, with a diagonal of zeros
    offset: float  # what centring takes off a solution's cost
    lowered: np.ndarray  # the edges whose weights met the cap
    lowered_pairs: np.ndarray | None

    @property
    def norm(self) -> float:
        """The squares are taken at order 1, where they cannot underflow."""
        parts = [each for each in (self.weights, self.pair_costs) if each is not None]
        _, exponent = math.frexp(max(np.abs(each).max(initial=0) for each in parts))
        scaled = (np.ldexp(each, -exponent) for each in parts)
        return math.ldexp(math.sqrt(sum(np.vdot(each, each) for each in scaled)), exponent)

    @property
    def binds(self) -> bool:
        pairs = self.lowered_pairs is not None and self.lowered_pairs.any()
        return bool(pairs or self.lowered.any())


def capped(problem: Problem, headroom: float | None) -> Capped:
    """The caps suit the cheap edges, times `headroom`; with None, they suit all the edges."""
    count = problem._count
    given = problem._pair_costs
    if given is None:
        cheap = np.sort(problem.weights)[: 3 * count]
        weights, mean, lowered = _centred(problem.weights, cheap, headroom)
        return Capped(weights, None, count * mean, lowered, None)

    own = problem.weights + given.diagonal()
    symmetric = (given + given.T) / 2
    distinct = ~np.eye(len(own), dtype=bool)
    typical = np.median(symmetric[:, :: max(len(own) // 100, 1)], axis=1)
    likely = np.argsort(own + (count - 1) * typical, kind="stable")[: 3 * count]
    among = np.ix_(likely, likely)
    weights, mean, lowered = _centred(own, own[likely], headroom)
    pairs, pair_mean, met = _centred(
        symmetric[distinct], symmetric[among][distinct[among]], headroom
    )
    pair_costs = np.zeros_like(symmetric)
    pair_costs[distinct] = pairs
    lowered_pairs = np.zeros_like(distinct)
    lowered_pairs[distinct] = met
    offset = count * mean + count * (count - 1) * pair_mean
    return Capped(weights, pair_costs, offset, lowered, lowered_pairs)


def _centred(
    costs: Vector, likely: Vector, headroom: float | None
) -> tuple[np.ndarray, float, np.ndarray]:
    """Capped costs less their mean, that mean, and which costs were lowered."""
    if not costs.size:
        return costs, 0.0, np.zeros(0, bool)
    middle, reach = _middle_and_reach(costs)
    low = middle - reach
    high = middle + reach
    if headroom is not None and likely.size:
        cheap_middle, cheap_reach = _middle_and_reach(likely)
        if _WIDELY_SPREAD * cheap_reach < min(high, costs.max()) - cheap_middle:
            middle = cheap_middle
            reach = cheap_reach
        high = middle + headroom * reach
        low = min(low, middle - headroom * reach)
    clipped = np.clip(costs, low, high)
    mean = float(clipped.mean())
    return clipped - mean, mean, costs > high


def _middle_and_reach(costs: Vector) -> tuple[float, float]:
    sample = costs[:: max(len(costs) // _SAMPLE, 1)]
    return float(np.median(sample)), _OUTLIER * (spread(sample) or math.inf)
