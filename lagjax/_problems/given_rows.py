"""Check the rows lower ≤ Ax ≤ upper that a user gives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from lagjax._model import SparseRows
from lagjax._problems.validation import frozen, numbers, reject, sparse_entries
from lagjax._util.errors import InputError, RowError
from subproblems.support import sparse
from subproblems.support.shapes import Mask, PerRow

# A row's largest entry must reach this, since its multiplier is about a cost divided by that.
_LEAST_ENTRY = 1e-100


class GivenRows(NamedTuple):
    """Given rows are in the user's units, with both limits of each."""

    matrix: sparse.csr_array
    lower: PerRow
    upper: PerRow

    def taken(self, rows: Mask | slice) -> GivenRows:
        """Return only these rows."""
        return GivenRows(self.matrix[rows], self.lower[rows], self.upper[rows])

    def moved(self, first: int, size: int) -> GivenRows:
        """Return the rows among `size` variables, of which their own begin with number `first`."""
        matrix = self.matrix
        shape = len(self.lower), size
        return self._replace(
            matrix=sparse.csr_array((matrix.data, matrix.indices + first, matrix.indptr), shape)
        )

    @classmethod
    def stacked(cls, parts: Sequence[GivenRows]) -> GivenRows:
        """Return the rows of all the parts in turn."""
        matrices, lower, upper = zip(*parts, strict=True)
        matrix = sparse.csr_array(sparse.vstack(matrices, format="csr"))
        return cls(matrix, frozen(np.concatenate(lower)), frozen(np.concatenate(upper)))


def checked_rows(rows: object, lower: ArrayLike, upper: ArrayLike, size: int | None) -> GivenRows:
    """Check rows on `size` variables, or on any number. Their entries come sorted, with no 0."""
    matrix = _matrix(np.empty((0, size or 0)) if rows is None else rows, size)
    least = _limits("lower", lower, matrix.shape[0], -math.inf)
    most = _limits("upper", upper, matrix.shape[0], math.inf)
    if rows is None and (np.any(np.isfinite(lower)) or np.any(np.isfinite(upper))):
        raise InputError("lower and upper are limits on rows, and there are no rows")
    crossed = "its lower limit, {:g}, is above its upper limit, {:g}"
    reject("rows", least > most, lambda at: crossed.format(least[at], most[at]))
    return GivenRows(matrix, least, most)


def _matrix(rows: Any, size: int | None) -> sparse.csr_array:
    """Check the user's rows, dense or sparse, and return them as a sparse matrix."""
    if not sparse.issparse(rows):
        is_one = isinstance(rows, np.ndarray | list | tuple) and len(rows) and np.isscalar(rows[0])
        dense = numbers("rows", [rows] if is_one else rows, (None, size))
        return _moderate(sparse.csr_array(dense))
    shape = (1, *rows.shape) if rows.ndim == 1 else rows.shape
    if len(shape) != 2 or size not in (None, shape[1]):
        raise InputError(f"rows must have shape k×{size or 'n'}, not {shape}")
    owners, columns, stored = sparse_entries(rows)
    try:
        values = numbers("rows", stored, (None,))
    except RowError as error:
        raise RowError("rows", int(owners[error.row]), error.cause) from None
    matrix = sparse.csr_array((values, (owners, columns)), shape)
    matrix.eliminate_zeros()
    return _moderate(matrix)


def _moderate(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix, or refuse a row whose entries are all too tiny to price."""
    if np.abs(matrix.data).min(initial=1) < _LEAST_ENTRY:
        largest = abs(matrix).max(axis=1).toarray().ravel()
        cause = f"all its entries are below {_LEAST_ENTRY:g} in size; scale the row up"
        reject("rows", (largest > 0) & (largest < _LEAST_ENTRY), lambda _: cause)
    return matrix


def _limits(name: str, limits: ArrayLike, count: int, none: float) -> PerRow:
    """Check one limit or a list of them, and return one for each row. `none` means no limit."""
    if sparse.issparse(limits):
        limits = cast(Any, limits).toarray().ravel()
    try:
        listed = np.asanyarray(limits)
    except ValueError as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    each = np.repeat(listed, count) if listed.ndim == 0 else listed
    is_open = np.asarray(each == none) if each.dtype.kind in "fO" else np.zeros(each.shape, bool)
    finite = numbers(name, np.where(is_open, 0, each) if is_open.any() else each, (count,))
    return frozen(np.where(is_open.reshape(count), none, finite))


def sparse_rows(matrix: sparse.csr_array, lower: PerRow, upper: PerRow) -> SparseRows:
    """Return checked rows as the model holds them."""
    owners = np.arange(len(lower), dtype=matrix.indices.dtype).repeat(np.diff(matrix.indptr))
    values = None if np.all(matrix.data == 1) else matrix.data
    return SparseRows(matrix.shape[1], owners, matrix.indices, values, upper, lower)
