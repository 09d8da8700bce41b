"""Choose how the loop holds an instance's costs: shifted, scaled to order 1, and in what float."""

from typing import Any, NamedTuple

import numpy as np

from lagjax._model import Stack
from lagjax._model.oracles import cheap_spreads
from subproblems.support.ragged import first_positive, namespace
from subproblems.support.shapes import Indices, Vector

FLOAT32 = np.dtype(np.float32)
FLOAT64 = np.dtype(np.float64)
# Float32 resolves a ten-thousandth of a typical cost difference beside a cost this many times it.
_FLOAT32_RANGE = 2.0**11
_FLOAT32_LIMIT = 1e15


class Units(NamedTuple):
    """The units turn a `value` in the loop into the objective value `offset + scale * value`.

    The numbers are floats for one instance, and vectors for a stack. For `dual` they are traced,
    and so is all that is made with them.
    """

    scale: Any
    offset: Any
    dtype: np.dtype
    shift: Any = 0.0  # This is taken off each weight, where all solutions have one size.

    def to_loop(self, objective: Any) -> Any:
        """Return objective values as the loop counts them."""
        with np.errstate(over="ignore"):  # A limit that far off is as good as none.
            return (objective - self.offset) / self.scale

    def scaled(self, costs: Any) -> Any:
        """Return differences of costs, or multipliers, as the loop holds them."""
        with np.errstate(over="ignore"):  # `held` clips an infinity too.
            return held(costs / self.scale, self.dtype)

    def at(self, place: Any) -> "Units":
        """Index a stack's units. With `np.s_[:, None]` they apply to a line for each member."""
        return Units(self.scale[place], self.offset[place], self.dtype, self.shift[place])


def held(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the values in this type, clipped so that the loop's squares stay finite."""
    limit = _FLOAT32_LIMIT if dtype == FLOAT32 else _FLOAT32_LIMIT**9
    return namespace(values).clip(values, -limit, limit).astype(dtype)


def needs_float64(extent: Any, scale: Any) -> Any:
    """Tell whether costs that reach `extent` would drown differences of `scale` in float32."""
    return np.logical_not(extent <= _FLOAT32_RANGE * scale)


def choose_dtype(requested: np.dtype | None, extent: float, scale: float) -> np.dtype:
    """Return the type that was requested, or else the narrowest that resolves the costs."""
    if requested is not None:
        return requested
    return FLOAT64 if needs_float64(extent, scale) else FLOAT32


# The rest is for linear costs. The first two functions also run under `jit`.


def linear_scales(costs: Any, sizes: Any, cheap_spread: Any) -> Any:
    """Return a scale for each line of costs, which has so many real entries and then +∞.

    The multipliers trade the cheap variables against each other, so their spread comes first.
    """
    return first_positive(
        lambda: cheap_spread, lambda: cheap_spreads(costs, sizes), lambda: abs(costs[:, 0])
    )


def linear_units(scales: Any, plain_costs: Any, counts: Any, dtype: np.dtype) -> Units:
    """Return the units for members whose solutions have so many variables; 0 if that varies.

    Where all solutions have one size, a shift changes no choice. This one starts the dual at that
    size, which gives a rule's relative tolerances a meaning.
    """
    xp = namespace(scales)
    shifts = xp.where(counts > 0, plain_costs / xp.maximum(counts, 1) - scales, 0)
    return Units(scales, counts * shifts, dtype, shifts)


def scales_of(stack: Stack) -> Vector:
    """Return a typical difference between the costs of each member."""
    if np.all(stack.cheap_spread > 0):
        return stack.cheap_spread
    return linear_scales(stack.padded_with(np.inf, stack.costs), stack.sizes, stack.cheap_spread)


def widths_of(stack: Stack) -> Indices:
    """Return the bytes in the narrowest float that resolves each member's linear costs."""
    # A user's oracle has its variables fixed by very large costs.
    if not stack.oracles[0].is_exact:
        return np.full(len(stack), FLOAT64.itemsize)
    # A row with a large M holds its other entries in the last digits of its load.
    ranges = stack.gathered(lambda model: max([1.0, *(rows.widest_range for rows in model.rows)]))
    is_wide = needs_float64(stack.extent, scales_of(stack)) | needs_float64(ranges, 1)
    return np.where(is_wide, FLOAT64.itemsize, FLOAT32.itemsize)


def float_type(width: int) -> np.dtype:
    """Return the float of so many bytes."""
    return FLOAT64 if width == FLOAT64.itemsize else FLOAT32


def units_of(stack: Stack, dtype: np.dtype | None) -> Units:
    """Return the units for each member's linear costs, by default in a type that suits them all."""
    counts = stack.gathered(lambda model: model.oracle.count or 0)
    dtype = float_type(widths_of(stack).max()) if dtype is None else dtype
    return linear_units(scales_of(stack), stack.plain_cost, counts, dtype)
