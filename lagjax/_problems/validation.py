"""Turn a user's arrays into read-only ones of a known shape, or say what is wrong."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems import floats
from lagjax._util.errors import InputError, RowError
from subproblems.support.shapes import Pairs, Vector

# Beyond this, sums and squares of costs could overflow.
_LARGEST_COST = 1e100
LARGEST_MULTIPLIER = 1e140  # so that no square, and no product with an amount, overflows


def numbers(
    name: str, values: ArrayLike, shape: tuple[int | None, ...], largest: float = _LARGEST_COST
) -> np.ndarray:
    """A finite float64 copy of `values`. None in `shape` stands for any length."""
    try:
        masked = floats.masked_entries(values)
        given = np.asarray(values)
        array = floats.as_floats(given)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if array.size == 0 and not all(shape):
        array = array.reshape([length or 0 for length in shape])
    _check_shape(name, array, shape)
    if array.size:
        reject(name, masked, lambda _: "it is masked; leave it out, or fill it in")
        cause = f"is not a finite number below {largest:g} in size"
        reject(name, ~(np.abs(array) < largest), lambda at: f"{array[at]} {cause}")
        _check_unchanged(name, values, given, array)
    return frozen(array)


def given_multipliers(values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    return numbers("the multipliers", values, shape, LARGEST_MULTIPLIER)


def _check_shape(name: str, array: np.ndarray, shape: tuple[int | None, ...]) -> None:
    if array.ndim != len(shape) or any(
        wanted not in (None, length) for wanted, length in zip(shape, array.shape, strict=True)
    ):
        wanted = "×".join("k" if length is None else str(length) for length in shape)
        raise InputError(f"{name} must have shape {wanted}, not {array.shape}")


def _check_unchanged(name: str, values: ArrayLike, given: np.ndarray, array: np.ndarray) -> None:
    def cause(at: tuple[int, ...]) -> str:
        if given.dtype.kind == "f" and given.dtype.itemsize > 8:
            return f"{given[at]!s} has more digits than float64; round it with astype(float)"
        return floats.too_large(np.asarray(values, object)[at])

    reject(name, floats.changed_entries(values, given, array), cause)
    if (rounded := floats.rounded_fraction(given)) is not None:
        remedy = "for exact results, scale them to integers"
        warnings.warn(f"{name} such as {rounded} are rounded to float64; {remedy}", stacklevel=2)


def whole_numbers(name: str, values: ArrayLike, shape: tuple[int | None, ...]) -> np.ndarray:
    """An int64 copy of `values`, none of them negative."""
    array = numbers(name, values, shape)
    wrong = (array != np.floor(array)) | (array < 0) | (array >= 2.0**53)
    reject(name, wrong, lambda at: f"{array[at]:g} is not a whole number of 0 or more")
    return frozen(array.astype(np.int64))


def reject(table: str, wrong: np.ndarray, cause: Callable[[tuple[int, ...]], str]) -> None:
    """Raise for the first true entry of `wrong`, with `cause` called on its index."""
    if wrong.any():
        at = np.unravel_index(wrong.argmax(), wrong.shape)
        raise RowError(table, int(at[0]), cause(tuple(map(int, at))))


def repeats(keys: Vector) -> np.ndarray:
    """Which entries equal an earlier one."""
    order = np.argsort(keys, kind="stable")
    repeated = np.zeros(len(keys), bool)
    repeated[order[1:]] = np.diff(keys[order]) == 0
    return repeated


def pair_keys(pairs: Pairs, size: int) -> np.ndarray:
    """One integer for each unordered pair of integers below `size`."""
    return np.minimum(pairs[:, 0], pairs[:, 1]) * size + np.maximum(pairs[:, 0], pairs[:, 1])


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view of `array`, which is made read-only too, so that the flag stays off."""
    owner = array if array.flags.owndata else array.copy()
    owner.flags.writeable = False
    return owner.view()
