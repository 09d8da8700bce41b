"""Float64 arithmetic that errs on a known side."""

import math

import numpy as np

from subproblems.support.shapes import Matrix

# Twice the unit roundoff. A sum of k terms is off by at most (k − 1) unit roundoffs of the sum
# of their magnitudes, to first order (Higham, Accuracy and Stability of Numerical Algorithms,
# §4.2). The factor of two covers the higher orders and the rounding of the allowance itself.
_EPSILON = float(np.finfo(np.float64).eps)
# Below this, a rounding error no longer shrinks with the numbers.
_LEAST_NORMAL = float(np.finfo(np.float64).smallest_normal)
_SHORT = 200  # entries; it pays to leave the zeros out of a longer array


def sum_down(*arrays: np.ndarray) -> float:
    """The largest float64 that is at most the exact sum of all entries."""
    values: list[float] = []
    for array in arrays:
        values += (array[array != 0] if array.size > _SHORT else array.ravel()).tolist()
    nearest = math.fsum(values) + 0.0
    values.append(-nearest)
    return nearest if math.fsum(values) >= 0 else math.nextafter(nearest, -math.inf)


def sum_up(*arrays: np.ndarray) -> float:
    """The smallest float64 that is at least the exact sum of all entries."""
    return 0.0 - sum_down(*(-array for array in arrays))


def lowered(computed: np.ndarray, magnitude: np.ndarray, roundings: np.ndarray | int) -> np.ndarray:
    """At most the exact values, if `roundings` operations on terms of total `magnitude` gave
    `computed`."""
    if np.asarray(magnitude).min(initial=np.inf) < _LEAST_NORMAL:
        magnitude = np.where(magnitude > 0, np.maximum(magnitude, _LEAST_NORMAL), 0)
    return computed - 2 * _EPSILON * roundings * magnitude


def row_sums_down(matrix: Matrix) -> np.ndarray:
    """At most the exact sum of each row, and equal to it for moderate integers."""
    sums = matrix.sum(axis=1)
    magnitude = np.abs(matrix).sum(axis=1)
    exact = (magnitude < 2.0**53) & np.all(matrix == np.floor(matrix), axis=1) | np.isinf(sums)
    return lowered(sums, np.where(exact, 0, magnitude), matrix.shape[1])
