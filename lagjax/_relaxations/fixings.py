"""Edges that a node of a search has decided."""

import math
from typing import Any, NamedTuple

import numpy as np

from lagjax._relaxations.padding import padded
from lagjax._rounding import sum_down


class Fixings(NamedTuple):
    """Two masks over the edges. The forced ones form a forest."""

    forced: Any
    forbidden: Any

    @classmethod
    def none(cls, size: int) -> "Fixings":
        return cls(np.zeros(size, bool), np.zeros(size, bool))

    @property
    def free(self) -> np.ndarray:
        return ~(self.forced | self.forbidden)

    def padded(self, size: int) -> "Fixings":
        return Fixings(padded(self.forced, size), padded(self.forbidden, size))

    def ordering(self, costs: np.ndarray) -> np.ndarray:
        """`costs` that put the forced edges first and the forbidden ones last."""
        return np.where(self.forced, -np.inf, np.where(self.forbidden, np.inf, costs))


class Prices(NamedTuple):
    """Every solution costs at least the sum of `constants` and of its edges' `prices`."""

    constants: np.ndarray
    prices: np.ndarray

    def cheapest(self, problem: Any, fixings: Fixings | None) -> tuple[float, np.ndarray]:
        """The bound, and the tree that gives it."""
        order = self.prices if fixings is None else fixings.ordering(self.prices)
        chosen = problem._cheapest(order)
        if np.any(order[chosen] == np.inf) or np.any(self.prices[chosen] == np.inf):
            return math.inf, chosen
        return sum_down(self.constants, self.prices[chosen]), chosen
