"""Padded sizes. Instances with the same ones share a compiled program."""

import numpy as np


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
