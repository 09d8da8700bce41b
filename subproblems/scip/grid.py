"""Turn costs into moderate integers, so that a solver's tolerances cannot change who wins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

import numpy as np

from subproblems.support.exact import as_integers, float_down
from subproblems.support.shapes import Vector

_BITS = 22
_MARGIN = 0.01  # This share of a level comes on top of the allowance for the solver's tolerances.


@dataclass(frozen=True)
class Grid:
    """A solution costs at least `offset` + `unit` · its total of `levels`."""

    levels: np.ndarray
    unit: Fraction
    offset: Fraction

    @classmethod
    def fit(cls, costs: Vector, count: int, *, exactly: bool = True, bits: int = _BITS) -> Self:
        """Fit a grid for solutions that have `exactly`, or else at most, `count` of the costs."""
        numerators, denominator = as_integers(costs)
        base = min(numerators, default=0) if exactly else 0
        steps = [numerator - base for numerator in numerators]
        unit = _unit(steps, denominator, bits)
        above, below = unit.as_integer_ratio()
        levels = [(2 * step * below + above) // (2 * above) for step in steps]
        errors = sorted(s * below - level * above for s, level in zip(steps, levels, strict=True))
        least = sum(error for error in errors[:count] if exactly or error < 0)
        offset = (count * base + Fraction(least, below)) / denominator
        return cls(np.array(levels, float), unit / denominator, offset)

    @classmethod
    def beside(cls, costs: Vector, count: int, forced: Sequence[int]) -> Self:
        """Fit a grid for solutions that hold the `forced` costs, which then take no bits."""
        level = np.delete(costs, forced).min(initial=costs.max())
        evened = costs.copy()
        evened[list(forced)] = level
        grid = cls.fit(evened, count)
        rest = sum(Fraction(costs[index]) - Fraction(level) for index in forced)
        return replace(grid, offset=grid.offset + rest)

    def bound(self, dual_bound: float) -> float:
        """Turn a bound on the levels into a bound on the costs."""
        if math.isinf(dual_bound):
            return dual_bound
        level = math.ceil(dual_bound - _MARGIN)
        return float_down(self.offset + self.unit * level)

    def level_above(self, cost: float) -> float:
        """Return the least total of levels that only solutions dearer than `cost` reach."""
        return (
            cost if math.isinf(cost) else math.floor((Fraction(cost) - self.offset) / self.unit) + 1
        )


def _unit(steps: list[int], denominator: int, bits: int) -> Fraction:
    """Return a unit that divides the steps, as integers or short decimals, or else a fine one."""
    extent = max(map(abs, steps), default=0)
    divisor = math.gcd(*steps) or 1
    if extent <= divisor << bits:
        return Fraction(divisor)
    values = np.array([step / denominator for step in steps])
    for digits in range(1, 16):
        if (scaled := values * 10**digits).max() - min(scaled.min(), 0) > 2**bits:
            break
        if np.all(np.abs(scaled - np.rint(scaled)) <= 1e-9 * np.abs(scaled)):
            return Fraction(denominator, 10**digits)
    return Fraction(1 << (extent.bit_length() - bits))
