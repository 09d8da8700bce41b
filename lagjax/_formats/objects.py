"""Python's own objects as networks: a DataFrame, a matrix, dense or sparse, or a networkx graph."""

from dataclasses import replace
from typing import Any

import numpy as np

from lagjax._formats.account import counted, read_as, remark
from lagjax._formats.graphs.attributes import from_graph
from lagjax._formats.network import Network, numbered, simplified
from lagjax._formats.reading import Reading
from lagjax._formats.tables import frames
from lagjax._formats.tables.first_table import read_network
from lagjax._formats.tables.matrices import from_matrix
from lagjax._problems import floats
from lagjax._problems.labels import check_vertex_count, is_frame, is_graph
from lagjax._problems.validation import numbers
from lagjax._util.errors import InputError, RowError
from subproblems.support import sparse

ACCEPTED = "a path, a pandas DataFrame, a square array, a SciPy sparse matrix or a networkx graph"


def origin_of(given: Any) -> str:
    if is_frame(given):
        return frames.ORIGIN
    if is_graph(given):
        return "the graph"
    is_nested = isinstance(given, list | tuple) and all(
        isinstance(row, list | tuple) for row in given
    )
    if sparse.issparse(given) or is_nested or (hasattr(given, "__array__") and np.ndim(given) == 2):
        return "the matrix"
    raise InputError(f"expected {ACCEPTED}, not {type(given).__name__}")


def name_of(given: Any) -> str:
    own = given.name if is_graph(given) else None
    return str(own or origin_of(given).removeprefix("the ").lower())


def network_of(given: Any, reading: Reading) -> Network:
    origin = origin_of(given)
    read_as(origin)
    if is_frame(given):
        return read_network(frames.frame_table(given), reading)
    if is_graph(given):
        return replace(from_graph(origin, given, reading), own={"vertices": list(given)})
    return (
        _from_sparse(origin, given, reading)
        if sparse.issparse(given)
        else _from_dense(origin, given, reading)
    )


def _size(origin: str, shape: tuple[int, ...]) -> int:
    if len(shape) != 2 or shape[0] != shape[1]:
        remedy = "put edges or points in a DataFrame, with the columns from, to, weight or x, y"
        raise InputError(f"{origin}: it must be square, not of shape {shape}; {remedy}")
    check_vertex_count(shape[0])
    return shape[0]


def _from_dense(origin: str, given: Any, reading: Reading) -> Network:
    """A masked entry is no edge."""
    try:
        array = np.ma.asarray(given)
        size = _size(origin, array.shape)
        absent = (
            np.ma.getmaskarray(array)
            | np.isnan(plain := floats.as_floats(np.asarray(array)))
            | (plain == np.inf)
        )
        matrix = numbers("distances", np.where(absent, 0, np.asarray(array)), (size, size))
    except RowError as error:
        raise InputError(f"{origin}:row {error.row}: {error.cause}") from None
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{origin}: it must hold real numbers, in rows of one length") from None
    matrix = np.where(absent, np.nan, matrix)
    return from_matrix(matrix, numbered(size, 0), lambda row: f"{origin}:row {row}", reading)


def _from_sparse(origin: str, given: Any, reading: Reading) -> Network:
    """As in SciPy's own graph routines, each stored entry is an edge, even a zero."""
    size = _size(origin, given.shape)
    entries = sparse.coo_array(given, copy=True)
    entries.sum_duplicates()
    if entries.nnz < given.nnz:
        remark(origin, "added up the entries that are stored twice, as SciPy does")
    edges = np.column_stack([entries.row, entries.col]).astype(np.int64)

    def place(at: int) -> str:
        return f"{origin}:entry {tuple(edges[at].tolist())}"

    try:
        weights = numbers("weights", entries.data, (None,))
    except RowError as error:
        raise InputError(f"{place(error.row)}: {error.cause}") from None
    if np.any(weights[entries.row == entries.col]):
        remark(origin, "ignored the numbers on the diagonal")
    if zeros := int(np.sum((weights == 0) & (entries.row != entries.col))):
        remark(origin, f"took {counted(zeros, 'stored zero')} for edges that cost nothing")
    return simplified(
        Network(numbered(size, 0), edges, weights), place, reading.repeats, quietly=True
    )
