"""From a user's numbers, of any type, to float64 with no value changed in silence."""

import warnings
from decimal import Decimal
from fractions import Fraction
from numbers import Rational

import numpy as np
from numpy.typing import ArrayLike

EXACT_INTEGERS = 2.0**53  # float64 holds every integer up to here


def masked_entries(values: ArrayLike) -> np.ndarray:
    """The mask that `np.asarray` would drop: of an array, or of a list of rows."""
    if isinstance(values, list | tuple) and np.ma.MaskedArray in set(map(type, values)):
        return np.array([np.ma.getmaskarray(row) for row in values])
    return np.asarray(np.ma.getmask(values) if np.ma.isMaskedArray(values) else False)


def as_floats(given: np.ndarray) -> np.ndarray:
    """A float64 copy. A missing time becomes NaN."""
    if given.dtype.kind == "c":
        raise TypeError("they are complex")
    if given.dtype.kind in "mM":
        return np.where(np.isnat(given), np.nan, given.astype(np.int64))
    with np.errstate(over="ignore", under="ignore"), warnings.catch_warnings():
        warnings.simplefilter("error", np.exceptions.ComplexWarning)
        try:
            return given.astype(np.float64)
        except np.exceptions.ComplexWarning:
            raise TypeError("they are complex") from None


def changed_entries(values: ArrayLike, given: np.ndarray, floats: np.ndarray) -> np.ndarray:
    """Where the finite `floats` differ from the integers or wider floats that they came from."""
    if given.dtype.kind == "f" and given.dtype.itemsize > 8:
        return np.asarray(floats != given)
    changed = np.zeros(floats.shape, bool)
    if isinstance(values, np.ndarray) and given.dtype.kind == "f":
        return changed
    if given.dtype.kind in "mM":
        values = given.astype(np.int64)
    suspects = np.abs(floats) >= EXACT_INTEGERS
    if suspects.any():
        # A list that mixes integers with floats has been rounded in `given` already.
        originals = np.asarray(values, object)[suspects]
        changed[suspects] = list(map(_is_changed, originals, floats[suspects].tolist()))
    return changed


def rounded_fraction(given: np.ndarray) -> object | None:
    """The first exact fraction or decimal that float64 cannot hold, if there is one."""
    if given.dtype.kind != "O":
        return None
    fractions = (each for each in given.flat if isinstance(each, Rational | Decimal | np.floating))
    return next((each for each in fractions if each != float(each)), None)


def changes_whole_number(text: str, number: float) -> bool:
    """Whether `text` spells out a whole number that `number`, its float, is not.

    With an exponent, as in 1e23, it stands for the nearest float.
    """
    return abs(number) >= EXACT_INTEGERS and "e" not in text.lower() and Decimal(text) != number


def too_large(value: object) -> str:
    return f"{value} is too large for exact float64 arithmetic; scale the costs down, or round it"


def _is_changed(original: object, number: float) -> bool:
    if isinstance(original, bytes):
        original = original.decode()
    if isinstance(original, str):
        return changes_whole_number(original, number)
    if isinstance(original, np.integer):
        original = int(original)  # NumPy would compare the two as floats
    return isinstance(original, int | Fraction | Decimal | np.floating) and original != number
