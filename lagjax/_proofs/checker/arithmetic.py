"""Add numbers exactly or rounding down, and check a certificate's arrays before that."""

import math
from fractions import Fraction

import numpy as np

from lagjax._proofs.checker import Refuted
from lagjax._proofs.proof_log import ProofStep
from subproblems.support.shapes import Multipliers, Vector

Exact = Fraction | float  # It is a float only if it is infinite.


def total(values: np.ndarray) -> Exact:
    """Return the exact sum. `fsum` rounds correctly, so what it leaves over is summed again."""
    terms = np.ravel(values).tolist()
    result = Fraction(0)
    while part := math.fsum(terms):
        if math.isinf(part):
            return part
        result += Fraction(part)
        terms.append(-part)
    return result


def down(value: Exact) -> float:
    """Return the largest float64 that is at most `value`."""
    nearest = float(value)
    return nearest if nearest <= value else math.nextafter(nearest, -math.inf)


def sum_down(terms: list[float]) -> float:
    """Return the exact sum rounded down, without the cost of fractions."""
    nearest = math.fsum(terms)
    is_low = math.isinf(nearest) or math.fsum([*terms, -nearest]) >= 0
    return nearest if is_low else math.nextafter(nearest, -math.inf)


def add_down(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return each sum, rounded down. Knuth's two-sum gives the exact error of the nearest float."""
    nearest = one + other
    with np.errstate(invalid="ignore"):  # An infinite sum stays as it is.
        other_part = nearest - one
        error = (one - (nearest - other_part)) + (other - other_part)
    return np.where(error < 0, np.nextafter(nearest, -np.inf), nearest)


def add_at_down(base: np.ndarray, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return `base` with each of `values` added at its place, rounding each entry down once."""
    sums = base.copy()
    is_alone = np.bincount(places, minlength=1)[places] == 1
    sums[places[is_alone]] = add_down(base[places[is_alone]], values[is_alone])
    terms: dict[int, list[float]] = {}
    for place, value in zip(places[~is_alone].tolist(), values[~is_alone].tolist(), strict=True):
        terms.setdefault(place, [base[place]]).append(value)
    for place, addends in terms.items():
        sums[place] = sum_down(addends)
    return sums


def inner(values: np.ndarray, counts: Vector) -> Exact:
    """Return the exact inner product with whole numbers."""
    parts = (int(count) * total(values[counts == count]) for count in np.unique(counts))
    return sum(parts, Fraction(0))


def common_power(values: np.ndarray) -> Fraction:
    """Return the largest power of two of which all are multiples; 1 if all are 0."""
    parts, exponents = np.frexp(values[values != 0])
    if not len(parts):
        return Fraction(1)
    digits = np.ldexp(parts, 53).astype(np.int64)
    zeros = np.bitwise_count(digits ^ (digits - 1)).astype(int) - 1
    return Fraction(2) ** int((exponents - 53 + zeros).min())


_LARGEST = 1e250  # Below this, no sum overflows.


def shaped(multipliers: Multipliers, *shape: int) -> np.ndarray:
    """Return the multipliers if they have this shape and a moderate size, or else refute."""
    if multipliers.shape != shape:
        actual = f"shape {multipliers.shape}, not {shape}"
        raise Refuted(f"its multipliers do not fit the instance: they have {actual}")
    if not np.all(np.abs(multipliers) < _LARGEST):
        raise Refuted("a multiplier is not finite, or too large to add up")
    return multipliers


def nonnegative(multipliers: Multipliers) -> np.ndarray:
    """Return the multipliers, or refute the proof if one is negative."""
    if np.any(multipliers < 0):
        raise Refuted("the multipliers of inequalities must be nonnegative")
    return multipliers


def indices(name: str, array: np.ndarray, size: int, *trailing: int) -> np.ndarray:
    """Return an array of indices below `size`, in rows of the `trailing` shape, or else refute."""
    if array.ndim == 0 or array.shape[1:] != trailing:
        raise Refuted(f"its {name} cannot have the shape {array.shape}")
    if np.any((array < 0) | (array >= size)):
        raise Refuted(f"an index in its {name} is not between 0 and {size - 1}")
    return array


def whole_numbers(step: ProofStep, name: str) -> np.ndarray:
    """Return a step's array of integers with this name."""
    return _named(step, name, "i").astype(np.int64)


def floats(step: ProofStep, name: str) -> np.ndarray:
    """Return a step's array of floats with this name."""
    return _named(step, name, "f").astype(np.float64)


def _named(step: ProofStep, name: str, kind: str) -> np.ndarray:
    """Return a step's array of this name and type, or refute the proof if it has none."""
    if name not in step.arrays or step.arrays[name].dtype.kind != kind:
        raise Refuted(f"it lacks the array {name!r}, or has it with the wrong type")
    return step.arrays[name]
