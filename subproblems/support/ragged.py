"""Pad arrays, and join many short ones into one, so that each NumPy call serves them all.

A function that asks for its array's `namespace` also runs under `jit`.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from subproblems.support.shapes import Indices, Matrix, Vector

Arrays: TypeAlias = Sequence[np.ndarray] | np.ndarray  # There is one for each member of a stack.


def namespace(array: Any) -> Any:
    """Return the module that suits the array: NumPy, or JAX's version of it."""
    return array.__array_namespace__() if hasattr(array, "at") else np


def like(constants: np.ndarray, other: Any) -> np.ndarray:
    """Return constants in the dtype of `other` if that is JAX's, which may refuse to mix two."""
    return constants if namespace(other) is np else constants.astype(other.dtype)


def widened(array: Any) -> Any:
    """Return a host array in float64. One of JAX's keeps its caller's dtype."""
    return array.astype(np.float64) if namespace(array) is np else array


def padded(array: Any, *shape: int) -> Any:
    """Return `array` in the corner of zeros of this shape."""
    if (xp := namespace(array)) is not np:
        return xp.pad(array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)])
    result = np.zeros(shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def extended(array: Any, length: int) -> Any:
    """Return the array with zeros added along its last axis, up to this length."""
    return padded(array, *array.shape[:-1], length)


def capacity(size: int, least: int, steps: int = 1) -> int:
    """Return the next size on a ladder with `steps` rungs (a power of two) to each doubling."""
    size = max(size, least)
    rung = max((1 << (size - 1).bit_length()) // (2 * steps), 1)
    return -(-size // rung) * rung


def first_positive(*values: Callable[[], Any]) -> Any:
    """Return, entry by entry, the first value that is above 0, or else 1.

    The host works out no more of the values than it must.
    """
    if not values:
        return 1.0
    first = values[0]()
    xp = namespace(first)
    if xp is np and not np.ndim(first):
        return float(first) if first > 0 else first_positive(*values[1:])
    if xp is np and np.all(first > 0):
        return first
    return xp.where(first > 0, first, first_positive(*values[1:]))


def padded_lines(
    arrays: Arrays, fill: float, length: int = 0, dtype: DTypeLike | None = None
) -> np.ndarray:
    """Return a line for each array, filled up to the longest of them and at least to `length`."""
    if isinstance(arrays, np.ndarray) and arrays.dtype != object and arrays.shape[1] >= length:
        return np.asarray(arrays, dtype)
    lengths = set(map(len, arrays))
    if len(lengths) == 1 and max(lengths) >= length:
        return np.array(arrays if isinstance(arrays, list) else list(arrays), dtype)
    length = max(length, *lengths)
    shape = len(arrays), length, *arrays[0].shape[1:]
    lines = np.full(shape, fill, dtype or arrays[0].dtype)
    for index, array in enumerate(arrays):
        lines[index, : len(array)] = array
    return lines


def unpadded(lines: np.ndarray, lengths: Indices) -> Arrays:
    """Undo `padded_lines`. The arrays are views of `lines`."""
    if np.all(lengths == lines.shape[1]):
        return lines
    return [line[:length] for line, length in zip(lines, lengths.tolist(), strict=True)]


def objects(items: Sequence[object]) -> np.ndarray:
    """Return the items as a vector of objects, so that masks and indices can pick among them."""
    return np.fromiter(items, object, len(items))


def shifted(arrays: Sequence[Indices], offsets: Indices) -> Indices:
    """Return the arrays one after another, each with its own offset added."""
    lengths = list(map(len, arrays))
    trailing = (1,) * (arrays[0].ndim - 1)
    return np.concatenate(arrays) + offsets.repeat(lengths).reshape(-1, *trailing)


def ranges(starts: Indices, counts: Indices) -> Indices:
    """Return runs of consecutive numbers, `counts` from each of `starts`, one after another."""
    return np.arange(counts.sum()) + (starts + counts - np.cumsum(counts)).repeat(counts)


def ranks_within(groups: Indices) -> Indices:
    """Count, for each entry, the earlier entries that are in the same group."""
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)
    ranks = np.empty(len(groups), int)
    ranks[order] = ranges(0 * sizes, sizes)
    return ranks


def spread(costs: Any) -> Any:
    """Return a typical difference between costs, which ties and a few outliers do not distort."""
    if not len(costs):
        return 0.0
    xp = namespace(costs)
    typical = spreads(xp.sort(costs)[None], np.array([len(costs)]))[0]
    return float(typical) if xp is np else typical


def spreads(ordered: Matrix, lengths: Indices) -> Vector:
    """Return each sorted line's median nonzero distance from its median, within its length."""
    xp = namespace(ordered)
    real = np.arange(ordered.shape[1], dtype=lengths.dtype)[None] < lengths[:, None]
    centres = _medians(ordered, 0, lengths)
    deviations = xp.sort(xp.where(real, xp.abs(ordered - centres[:, None]), np.inf), axis=1)
    ties = xp.count_nonzero(deviations == 0, axis=1).astype(xp.asarray(lengths).dtype)
    return _medians(deviations, xp.minimum(ties, lengths - 1), lengths)


def _medians(ordered: Matrix, starts: Indices | int, ends: Indices) -> Vector:
    """Return the median of one stretch of each sorted line."""
    lines = np.arange(len(ordered))
    return (ordered[lines, (starts + ends - 1) // 2] + ordered[lines, (starts + ends) // 2]) / 2
