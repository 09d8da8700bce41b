"""Turn a user's arrays into read-only ones of a known shape, or say what is wrong."""

import warnings
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from numbers import Rational
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lagjax._util.errors import InputError, RowError
from subproblems.support import sparse
from subproblems.support.bitsets import pair_keys
from subproblems.support.shapes import Indices, Pairs, Vector

# The first part converts a user's numbers to float64, and changes no value in silence.

EXACT_INTEGERS = 2.0**53  # Float64 holds every integer up to this.


def masked_entries(values: ArrayLike) -> np.ndarray:
    """Return the mask that `np.asarray` would drop from an array, or from a list of rows."""
    if isinstance(values, list | tuple) and np.ma.MaskedArray in set(map(type, values)):
        return np.array([np.ma.getmaskarray(row) for row in values])
    return np.asarray(np.ma.getmask(values) if np.ma.isMaskedArray(values) else False)


def as_floats(original: np.ndarray) -> np.ndarray:
    """Return a float64 copy, in which a missing time becomes NaN."""
    if original.dtype.kind == "c":
        raise TypeError("they are complex")
    if original.dtype.kind in "mM":
        return np.where(np.isnat(original), np.nan, original.astype(np.int64))
    with np.errstate(over="ignore", under="ignore"), warnings.catch_warnings():
        warnings.simplefilter("error", np.exceptions.ComplexWarning)
        try:
            return original.astype(np.float64)
        except np.exceptions.ComplexWarning:
            raise TypeError("they are complex") from None


def changed_entries(values: ArrayLike, original: np.ndarray, floats: np.ndarray) -> np.ndarray:
    """Mark where the finite `floats` differ from the integers or wider floats behind them."""
    if original.dtype.kind == "f" and original.dtype.itemsize > 8:
        return np.asarray(floats != original)
    changed = np.zeros(floats.shape, bool)
    if isinstance(values, np.ndarray) and original.dtype.kind == "f":
        return changed
    if original.dtype.kind in "mM":
        values = original.astype(np.int64)
    suspects = np.abs(floats) >= EXACT_INTEGERS
    if suspects.any():
        # A list that mixes integers with floats was rounded when it became an array.
        originals = np.asarray(values, object)[suspects]
        changed[suspects] = list(map(_is_changed, originals, floats[suspects].tolist()))
    return changed


def rounded_fraction(original: np.ndarray) -> object | None:
    """Return the first exact fraction or decimal that float64 cannot hold, if there is one."""
    if original.dtype.kind != "O":
        return None
    fractions = (
        each for each in original.flat if isinstance(each, Rational | Decimal | np.floating)
    )
    return next((each for each in fractions if each != float(each)), None)


def changes_whole_number(text: str, number: float) -> bool:
    """Tell whether `text` spells out a whole number that `number`, its float, is not.

    With an exponent, as in 1e23, it stands for the nearest float.
    """
    return abs(number) >= EXACT_INTEGERS and "e" not in text.lower() and Decimal(text) != number


def too_large(value: object) -> str:
    """Say that a value is too large, and what to do about it."""
    return f"{value} is too large for exact float64 arithmetic; scale the costs down, or round it"


def _is_changed(original: object, number: float) -> bool:
    """Tell whether converting a value to this float has changed it."""
    if isinstance(original, bytes):
        original = original.decode()
    if isinstance(original, str):
        return changes_whole_number(original, number)
    if isinstance(original, np.integer):
        original = int(original)  # NumPy would compare the two as floats.
    return isinstance(original, int | Fraction | Decimal | np.floating) and original != number


# The second part checks shapes and ranges.

# Beyond this, sums and squares of costs could overflow.
_LARGEST_COST = 1e100
LARGEST_MULTIPLIER = 1e140  # Below this, no square and no product with an amount overflows.


def numbers(
    name: str, values: ArrayLike, shape: tuple[int | None, ...], largest: float = _LARGEST_COST
) -> np.ndarray:
    """Return a finite, read-only float64 copy of `values`. None in `shape` means any length."""
    if sparse.issparse(values):
        values = _dense(name, values, shape)
    try:
        masked = masked_entries(values)
        original = np.asarray(values)
        array = as_floats(original)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if array.size == 0 and not all(shape):
        array = array.reshape([length or 0 for length in shape])
    _check_shape(name, array, shape)
    if array.size:
        reject(name, masked, lambda _: "it is masked; leave it out, or fill it in")
        cause = f"is not a finite number below {largest:g} in size"
        reject(name, ~(np.abs(array) < largest), lambda at: f"{array[at]} {cause}")
        _check_unchanged(name, values, original, array)
    return frozen(array)


def sparse_entries(matrix: Any) -> tuple[Indices, Indices, np.ndarray]:
    """Return the rows, columns and values of a sparse matrix, in order and each place once.

    An entry that is stored twice adds up as in `toarray`: in the order stored, and in the matrix's
    own type. So two of `True` stay `True`. A vector counts as one row.
    """
    entries = matrix.tocoo()
    width = matrix.shape[-1]
    rows = entries.row.astype(np.int64)
    keys = rows * width + entries.col
    if np.all(keys[1:] > keys[:-1]):
        return entries.row, entries.col, entries.data
    places, groups = np.unique(keys, return_inverse=True)
    values = np.zeros(len(places), entries.dtype)
    with np.errstate(over="ignore", invalid="ignore"):  # `numbers` refuses such a sum.
        np.add.at(values, groups, entries.data)
    rows, columns = np.divmod(places, width)
    return rows.astype(entries.row.dtype), columns.astype(entries.col.dtype), values


def given_multipliers(values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Check a user's multipliers for their shape and size, and return them as floats."""
    return numbers("the multipliers", values, shape, LARGEST_MULTIPLIER)


def _dense(name: str, matrix: Any, shape: tuple[int | None, ...]) -> np.ndarray:
    """Return a sparse matrix's `toarray`. Where a vector is wanted, a row or a column will do."""
    if len(shape) == 1 and 1 in matrix.shape:
        return matrix.toarray().ravel()
    _check_shape(name, matrix, shape)  # This must come before a large matrix fills the memory.
    return matrix.toarray()


def _check_shape(name: str, array: np.ndarray, shape: tuple[int | None, ...]) -> None:
    """Raise unless the array has this shape, in which None stands for any length."""
    if array.ndim != len(shape) or any(
        expected not in (None, length) for expected, length in zip(shape, array.shape, strict=True)
    ):
        expected = "×".join("k" if length is None else str(length) for length in shape)
        raise InputError(f"{name} must have shape {expected}, not {array.shape}")


def _check_unchanged(name: str, values: ArrayLike, original: np.ndarray, array: np.ndarray) -> None:
    """Refuse integers that float64 has changed, and warn of rounded fractions."""

    def cause(at: tuple[int, ...]) -> str:
        if original.dtype.kind == "f" and original.dtype.itemsize > 8:
            return f"{original[at]!s} has more digits than float64; round it with astype(float)"
        return too_large(np.asarray(values, object)[at])

    reject(name, changed_entries(values, original, array), cause)
    if (rounded := rounded_fraction(original)) is not None:
        remedy = "for exact results, scale them to integers"
        warnings.warn(f"{name} such as {rounded} are rounded to float64; {remedy}", stacklevel=2)


def whole_numbers(name: str, values: ArrayLike, shape: tuple[int | None, ...]) -> np.ndarray:
    """Return a read-only int64 copy of `values`, which must be whole and not negative."""
    array = numbers(name, values, shape)
    wrong = (array != np.floor(array)) | (array < 0) | (array >= 2.0**53)
    reject(name, wrong, lambda at: f"{array[at]:g} is not a whole number of 0 or more")
    return frozen(array.astype(np.int64))


def distinct_pairs(
    conflicts: ArrayLike, size: int, noun: str, named: Callable[[int], object]
) -> Pairs:
    """Check the conflicts among so many items, and return each once, in increasing order."""
    pairs = whole_numbers("conflicts", conflicts, (None, 2))
    reject("conflicts", pairs >= size, lambda at: f"there is no {noun} {pairs[at]}")
    reject(
        "conflicts",
        pairs[:, 0] == pairs[:, 1],
        lambda at: f"{noun} {named(pairs[at][0])} is in conflict with itself",
    )
    base = max(size, 1)
    return frozen(np.column_stack(np.divmod(np.unique(pair_keys(pairs, base)), base)))


def reject(table: str, wrong: np.ndarray, cause: Callable[[tuple[int, ...]], str]) -> None:
    """Raise for the first true entry of `wrong`, with `cause` called on its index."""
    if wrong.any():
        at = np.unravel_index(wrong.argmax(), wrong.shape)
        raise RowError(table, int(at[0]), cause(tuple(map(int, at))))


def repeats(keys: Vector) -> np.ndarray:
    """Mark the entries that equal an earlier one."""
    order = np.argsort(keys, kind="stable")
    repeated = np.zeros(len(keys), bool)
    repeated[order[1:]] = np.diff(keys[order]) == 0
    return repeated


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a read-only view of an array. Its owner is made read-only too, so the flag stays."""
    owner = array if array.flags.owndata else array.copy()
    owner.flags.writeable = False
    return owner.view()


_MOST_EDGES = 6000  # With this many edges, the methods for pair costs take about 4 GB.


def check_matrix_size(num_edges: int) -> None:
    """Refuse a pair cost matrix that would not fit in memory, before it is allocated."""
    if num_edges > _MOST_EDGES:
        raise InputError(f"a qmstp instance has at most {_MOST_EDGES:,} edges, not {num_edges:,}")
