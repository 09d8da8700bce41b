"""Check the arguments of the oracles that run on the host."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike


def indices(name: str, values: ArrayLike, size: float) -> np.ndarray:
    """Return the values as int64, and refuse any but whole numbers from 0 to below `size`."""
    if isinstance(values, set | frozenset):
        values = list(values)
    array = _unmasked(name, values)
    if array.size and array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be indices, not {array.dtype}")
    whole = array.dtype.kind != "f" or np.all(array == np.floor(array))
    if array.size and not (whole and array.min() >= 0 and array.max() < size):
        raise ValueError(f"{name} must be whole numbers, and lie between 0 and {size - 1}")
    return array.astype(np.int64, copy=False)


def exact_floats(name: str, values: ArrayLike, size: int) -> np.ndarray:
    """Return `size` numbers as float64, and refuse any that it does not hold exactly."""
    array = _unmasked(name, values)
    if array.shape != (size,):
        raise ValueError(f"expected {size} {name}, got shape {array.shape}")
    if array.dtype.kind in "cmMSU":
        raise TypeError(f"{name} must be integers or floats, not {array.dtype}")
    floats = array.astype(np.float64)
    if np.isnan(floats).any():
        raise ValueError(f"{name} must not be NaN")
    if not (isinstance(values, np.ndarray) and array.dtype == np.float64):
        # Python compares an integer with a float exactly, and NumPy does not.
        objects = np.asarray(values, object)
        originals = [int(each) if isinstance(each, np.integer) else each for each in objects]
        if originals != floats.tolist():
            raise ValueError(f"{name} must be numbers that float64 holds exactly")
    return floats


def integers(name: str, values: Iterable[int]) -> list[int]:
    """Return whole numbers as Python's integers, which do not overflow."""
    listed = values.tolist() if isinstance(values, np.ndarray) else list(values)
    try:
        whole = list(map(int, listed))
    except (TypeError, ValueError, OverflowError):
        whole = []
    if whole != listed:
        raise ValueError(f"{name} must be whole numbers; scale them first")
    return whole


def _unmasked(name: str, values: ArrayLike) -> np.ndarray:
    """Return the values as an array, or raise if some are masked."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them in")
    return np.asarray(values)
