"""How the loop holds an instance: its costs shifted and scaled to order 1, its arrays padded.

Instances with the same padded sizes share a compiled program.
"""

from dataclasses import dataclass

import numpy as np

from subproblems.support.shapes import Vector

# Float32 resolves a ten-thousandth of a typical cost difference beside a cost this many times it.
_FLOAT32_RANGE = 2.0**11
_FLOAT32_LIMIT = 1e15
_FLOAT32 = np.dtype(np.float32)


@dataclass(frozen=True)
class Units:
    """An objective value is `offset + scale * value`, for a `value` in the loop."""

    scale: float
    offset: float
    dtype: np.dtype

    def to_loop(self, objective: float) -> float:
        return (objective - self.offset) / self.scale

    def from_loop(self, values: Vector) -> np.ndarray:
        return self.offset + self.scale * np.asarray(values, np.float64)

    def scaled(self, costs: np.ndarray) -> np.ndarray:
        """Differences of costs, or multipliers, as the loop holds them."""
        return held(costs / self.scale, self.dtype)


def held(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Clipped, so that the loop's squares stay finite."""
    limit = _FLOAT32_LIMIT if dtype == _FLOAT32 else _FLOAT32_LIMIT**9
    return np.minimum(np.maximum(values, -limit), limit).astype(dtype)


def choose_dtype(requested: np.dtype | None, extent: float, scale: float) -> np.dtype:
    """Float32, unless costs that reach `extent` would drown differences of `scale`."""
    if requested is not None:
        return requested
    return _FLOAT32 if extent <= _FLOAT32_RANGE * scale else np.dtype(np.float64)


def capacity(size: int, least: int, steps: int = 1) -> int:
    """The next size on a ladder with `steps` rungs (a power of two) to each doubling."""
    size = max(size, least)
    rung = max((1 << (size - 1).bit_length()) // (2 * steps), 1)
    return -(-size // rung) * rung


def padded(array: np.ndarray, *shape: int) -> np.ndarray:
    """`array` in the corner of zeros of this shape."""
    result = np.zeros(shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result
