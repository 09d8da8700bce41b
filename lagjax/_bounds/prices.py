"""What a certification gives: a bound, and the costs and multipliers behind it."""

import math
from typing import NamedTuple

import numpy as np

from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax._util.rounding import sum_down
from subproblems.support.shapes import Indices, Multipliers, PerEdge, Vector


class Prices(NamedTuple):
    """Every solution costs at least the sum of `constants` and of its edges' `prices`."""

    constants: Vector
    prices: PerEdge

    def cheapest(self, problem: Problem, fixings: Fixings | None) -> tuple[float, Indices]:
        """The bound, and the tree that gives it."""
        order = self.prices if fixings is None else fixings.ordering(self.prices)
        chosen = problem._cheapest(order)
        if np.any(order[chosen] == np.inf):
            return math.inf, chosen
        return self.total(self.prices[chosen]), chosen

    def total(self, chosen: Vector) -> float:
        """The bound, from the prices of the cheapest solution's edges."""
        return math.inf if math.inf in chosen.tolist() else sum_down(self.constants, chosen)


class Proof(NamedTuple):
    """A certified bound with its multipliers, and perhaps a solution."""

    bound: float = -math.inf
    multipliers: Multipliers | None = None
    solution: Indices | None = None
    prices: Prices | None = None
