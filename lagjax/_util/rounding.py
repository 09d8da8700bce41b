"""Do float64 arithmetic that errs on a known side, so that a bound stays a bound.

A NaN or an overflow proves nothing, so whatever is rounded down becomes −∞ where it meets one.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from subproblems.support.exact import float_down
from subproblems.support.ragged import namespace
from subproblems.support.shapes import Matrix, Vector

# This is twice the unit roundoff. A sum of k terms is off by at most (k − 1) unit roundoffs of the
# sum of their magnitudes, to first order (Higham, Accuracy and Stability of Numerical Algorithms,
# §4.2). The factor of two covers the higher orders and the rounding of the allowance itself.
_EPSILON = float(np.finfo(np.float64).eps)
# Below this, a rounding error no longer shrinks with the numbers.
LEAST_NORMAL = float(np.finfo(np.float64).smallest_normal)
_LARGEST = 1e280  # No sum of numbers below this overflows.
_SMALLEST = 1e-250  # The parts of numbers above this do not underflow.
_FEW_SUMS = 8  # Fewer sums than this are quicker one by one.
_SHORT = 200  # It pays to leave the zeros out of an array with more entries than this.


def sum_down(*arrays: np.ndarray) -> float:
    """Return the largest float64 that is at most the exact sum of all entries."""
    values: list[float] = []
    for array in arrays:
        values += (array[array != 0] if array.size > _SHORT else array.ravel()).tolist()
    try:
        nearest = math.fsum(values) + 0.0
    except (OverflowError, ValueError):
        return -math.inf
    if not math.isfinite(nearest):
        return nearest if nearest > 0 else -math.inf
    values.append(-nearest)
    return nearest if math.fsum(values) >= 0 else math.nextafter(nearest, -math.inf)


def sum_up(*arrays: np.ndarray) -> float:
    """Return the smallest float64 that is at least the exact sum of all entries."""
    return 0.0 - sum_down(*(-array for array in arrays))


def sums_down(terms: Matrix) -> Vector:
    """Return `sum_down` of each line of a matrix.

    Each term is split into two parts, on grids so coarse that the parts add up with no error
    (Rump, Ogita and Oishi, 2008, §3). A line whose terms have digits left goes to `sum_down`.
    """
    if len(terms) < _FEW_SUMS:
        return np.array([sum_down(line) for line in terms], float)
    largest = np.abs(terms).max(axis=1, initial=0)
    is_moderate = (largest < _LARGEST) & ((largest > _SMALLEST) | (largest == 0))
    rest = np.where(is_moderate[:, None], terms, 0)
    headroom = (terms.shape[1] + 1).bit_length()
    pivots = np.ldexp(1.0, np.frexp(np.where(is_moderate, largest, 0))[1] + headroom)[:, None]
    parts = []
    for pivot in (pivots, np.ldexp(pivots, headroom - 53)):
        leading = (pivot + rest) - pivot
        rest -= leading
        parts.append(leading.sum(axis=1))
    high, low = parts
    nearest = high + low
    absorbed = nearest - high
    # Knuth's TwoSum gives the error exactly.
    error = (high - (nearest - absorbed)) + (low - absorbed)
    sums = np.where(error < 0, np.nextafter(nearest, -np.inf), nearest)
    for line in np.flatnonzero(~is_moderate | rest.any(axis=1)).tolist():
        sums[line] = sum_down(terms[line])
    return sums


def sums_up(terms: Matrix) -> Vector:
    """Return `sum_up` of each line of a matrix."""
    return 0.0 - sums_down(-terms)


def added_down(values: Any, constant: Any) -> Any:
    """Return each value plus the constant, rounded down. It also runs under `jit`."""
    if isinstance(constant, float) and not constant:
        return values
    xp = namespace(values)
    nearest = values + constant
    finite = xp.where(xp.isfinite(nearest), values, 0)
    # Taking the larger term off the sum is exact (Dekker, 1971).
    is_larger = abs(finite) > abs(constant)
    larger = xp.where(is_larger, finite, constant)
    is_high = (finite + constant) - larger > xp.where(is_larger, constant, finite)
    return xp.where(is_high, xp.nextafter(nearest, -xp.inf), nearest)


def lowered(computed: np.ndarray, magnitude: np.ndarray, roundings: np.ndarray | int) -> np.ndarray:
    """Lower computed values by more than their rounding error, to at most the exact values.

    The values came from `roundings` operations on terms whose sizes add up to `magnitude`. An entry
    that is truly infinite must come with a finite magnitude.
    """
    magnitude = np.asarray(magnitude)
    if not magnitude.min(initial=np.inf) >= LEAST_NORMAL:
        magnitude = np.where(magnitude == 0, 0, np.maximum(magnitude, LEAST_NORMAL))
    if not magnitude.max(initial=0) < _LARGEST:
        is_known = magnitude < _LARGEST
        computed = np.where(is_known, computed, -np.inf)
        magnitude = np.where(is_known, magnitude, 0)
    return np.fmax(computed - 2 * _EPSILON * roundings * magnitude, -np.inf)


def line_sums_down(matrix: Matrix) -> np.ndarray:
    """Return a lower bound on the sum of each line, which is exact for moderate integers."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums = matrix.sum(axis=1)
        magnitude = np.abs(matrix).sum(axis=1)
    exact = (magnitude < 2.0**53) & np.all(matrix == np.floor(matrix), axis=1)
    if np.isinf(sums).any():
        exact |= np.isinf(matrix).any(axis=1)
    return lowered(sums, np.where(exact, 0, magnitude), matrix.shape[1])


def are_sound(prices: np.ndarray) -> np.ndarray:
    """Tell, along the last axis, whether the prices can be compared and added up.

    +∞ is sound: it stands for a variable that no solution has.
    """
    is_moderate = np.abs(prices).max(axis=-1, initial=0) < _LARGEST
    if is_moderate.all():
        return is_moderate
    return np.all((np.abs(prices) < _LARGEST) | (prices == np.inf), axis=-1)


def grain(values: np.ndarray) -> np.ndarray:
    """Return the largest power of two that divides all the values along the last axis.

    It is infinite where all the values are 0.
    """
    mantissas, exponents = np.frexp(values)
    digits = (mantissas * 2.0**53).astype(np.int64)
    lowest = np.ldexp((digits & -digits).astype(float), exponents - 53)
    return lowest.min(axis=-1, where=digits != 0, initial=np.inf)


def multiple_below(value: float, unit: float) -> float:
    """Return the largest multiple of `unit`, a power of two, that is at most `value`."""
    if not abs(value) < 2**53 * unit:
        return value
    floor = math.floor(value / unit) * float(unit)
    return floor - unit if floor > value else floor  # The quotient may underflow.


def multiple_above(value: float, unit: float) -> float:
    """Return the smallest multiple of `unit`, a power of two, that is at least `value`."""
    return 0.0 - multiple_below(-value, unit)


def scaled_down(value: float, exponent: int) -> float:
    """Return `value` times 2^`exponent`, rounded down."""
    if not (exponent and math.isfinite(value)):
        return value
    return float_down(Fraction(value) * Fraction(2) ** exponent)
