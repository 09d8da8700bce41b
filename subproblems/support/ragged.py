"""Many short arrays as one, so that each NumPy call serves them all."""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike

from subproblems.support.shapes import Indices, Matrix, Vector

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def padded_rows(
    arrays: Sequence[np.ndarray], fill: float, length: int = 0, dtype: DTypeLike | None = None
) -> np.ndarray:
    """A row for each array, filled up to the longest of them and at least to `length`."""
    length = max(length, *map(len, arrays))
    shape = len(arrays), length, *arrays[0].shape[1:]
    rows = np.full(shape, fill, dtype or arrays[0].dtype)
    for index, array in enumerate(arrays):
        rows[index, : len(array)] = array
    return rows


def unpadded(rows: np.ndarray, lengths: Sequence[int]) -> list[np.ndarray]:
    """The inverse of `padded_rows`. Each is a copy, so that it does not keep the rest alive."""
    return [row[:length].copy() for row, length in zip(rows, lengths, strict=True)]


def by_group(
    work: Callable[[list[Item]], Sequence[Answer]],
    items: Sequence[Item],
    key: Callable[[Item], Hashable],
) -> list[Answer]:
    """Call `work` once for all the items that share a key. The answers keep the items' order."""
    groups: dict[Hashable, list[int]] = {}
    for index, item in enumerate(items):
        groups.setdefault(key(item), []).append(index)
    answers: dict[int, Answer] = {}
    for indices in groups.values():
        answers.update(zip(indices, work([items[index] for index in indices]), strict=True))
    return [answers[index] for index in range(len(items))]


def spread(costs: Vector) -> float:
    """A typical difference between costs, which ties and a minority of outliers do not distort."""
    return float(spreads(np.sort(costs)[None], np.array([len(costs)]))[0]) if len(costs) else 0.0


def spreads(ordered: Matrix, lengths: Indices) -> Vector:
    """The median nonzero distance from the median, over the first entries of each sorted row."""
    real = np.arange(ordered.shape[1]) < lengths[:, None]
    centres = _medians(ordered, 0, lengths)
    deviations = np.sort(np.where(real, np.abs(ordered - centres[:, None]), np.inf), axis=1)
    ties = np.count_nonzero(deviations == 0, axis=1)
    return _medians(deviations, np.minimum(ties, lengths - 1), lengths)


def _medians(ordered: Matrix, starts: Indices | int, ends: Indices) -> Vector:
    rows = np.arange(len(ordered))
    return (ordered[rows, (starts + ends - 1) // 2] + ordered[rows, (starts + ends) // 2]) / 2
