"""Group rows that share variables into blocks, and make each block small enough to solve.

A block is a knapsack's table if it is one inequality, and else a decision diagram. One that would
be too wide loses rows until it fits. Stored proofs rest on what fits, so no limit here may shrink.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lagjax._model.rows import SparseRows
from lagjax._util.rounding import grain
from subproblems.host_diagrams import Diagram, WholeColumns, build_diagram
from subproblems.support import sparse
from subproblems.support.ragged import ranges
from subproblems.support.shapes import Indices, Mask, Vector


@dataclass(frozen=True)
class FittingSettings:
    """Hold the limits on the size of one block."""

    # A diagram has at most this many states in a layer, and in all its layers.
    most_width: int = 2**11
    most_states: int = 2**22
    # A knapsack's table has at most this many loads, and loads times items.
    most_loads: int = 2**16
    most_table: int = 2**24
    # One state of a diagram takes as long as this many loads of a table.
    loads_per_state: int = 32
    # A table with no more loads than this is not compared with a diagram.
    few_loads: int = 1024
    # No other order of the variables is tried for a diagram that is this narrow.
    narrow_width: int = 16
    # A row with more entries says little of which variables should be neighbours.
    short_row: int = 12
    # A row is tried as decimals with up to this many places.
    most_decimals: int = 6


_SETTINGS = FittingSettings()
_LARGEST_SUM = 2**61


class KnapsackBlock(NamedTuple):
    """A knapsack block is one inequality. A negative entry is the size of the item 1 − x."""

    variables: Indices
    entries: Indices
    capacity: int
    row: int


class DiagramBlock(NamedTuple):
    """A diagram block is a set of rows that a decision diagram keeps."""

    variables: Indices  # Each layer decides one of these.
    diagram: Diagram  # Equal blocks share this object.


class Fitted(NamedTuple):
    """A fitting holds the blocks that were built, and marks the rows that they keep."""

    knapsacks: list[KnapsackBlock]
    diagrams: list[DiagramBlock]
    is_kept: Mask


class WholeRows(NamedTuple):
    """Whole rows are a model's rows in int64, with the same 0–1 points and finite limits."""

    matrix: "sparse.csr_array"
    lower: Indices
    upper: Indices
    is_usable: Mask  # It is False for a row that is empty, or that int64 cannot hold.


def whole_rows(rows: SparseRows) -> WholeRows:
    """Scale each row to the smallest whole numbers that leave it the same points."""
    matrix = rows.matrix
    count = matrix.shape[0]
    lengths = np.diff(matrix.indptr)
    owners = np.arange(count).repeat(lengths)
    sizes = np.bincount(owners, np.abs(matrix.data), count)
    is_whole = (np.bincount(owners, matrix.data % 1 != 0, count) == 0) & (sizes < 2.0**52)
    values = np.where(is_whole[owners], matrix.data, 0).astype(np.int64)
    limits = np.clip([np.ceil(rows.lower_limits), np.floor(rows.limits)], -(2.0**53), 2.0**53)
    lower, upper = limits.astype(np.int64)
    is_usable = lengths > 0
    for row in np.flatnonzero(~is_whole).tolist():
        span = slice(*matrix.indptr[row : row + 2])
        if scaled := _scaled_row(matrix.data[span], rows.lower_limits[row], rows.limits[row]):
            values[span], lower[row], upper[row] = scaled
        else:
            is_usable[row] = False

    units = np.zeros(count, np.int64)
    np.gcd.at(units, owners, values)
    units = np.maximum(units, 1)
    values //= units[owners]
    least, most = _reach(owners, values, count)
    lower = np.clip(-(-lower // units), least, most + 1)
    upper = np.clip(upper // units, least - 1, most)
    whole = sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
    return WholeRows(whole, lower, upper, is_usable)


def _reach(owners: Indices, values: Indices, count: int) -> tuple[Indices, Indices]:
    """Return the least and the most that each row can add up to."""
    reach = np.zeros((2, count), np.int64)
    np.add.at(reach[0], owners, np.minimum(values, 0))
    np.add.at(reach[1], owners, np.maximum(values, 0))
    return reach[0], reach[1]


def _scaled_row(values: Vector, lower: float, upper: float) -> tuple[Indices, int, int] | None:
    """Return a row in whole numbers, as decimals if that is safe, and else by a power of two.

    Floats hold decimals only nearly. That changes no point unless a limit lies within the total
    error of a whole number.
    """
    size = float(np.abs(values).sum())
    for scale in (10**places for places in range(1, _SETTINGS.most_decimals + 1)):
        entries = np.round(values * scale)
        if size * scale < 2.0**40 and np.array_equal(entries / scale, values):
            error = Fraction(size * scale * 2.0**-51)
            limits = _rounded_inwards(lower, upper, Fraction(scale), error)
            if limits == _rounded_inwards(lower, upper, Fraction(scale), -error):
                return entries.astype(np.int64), *limits
    unit = float(grain(values))
    if size >= _LARGEST_SUM * unit:
        return None
    return (values / unit).astype(np.int64), *_rounded_inwards(lower, upper, 1 / Fraction(unit), 0)


def _rounded_inwards(
    lower: float, upper: float, scale: Fraction, room: Fraction | int
) -> tuple[int, int]:
    """Return the whole numbers at the ends of the scaled range, once it has grown by `room`."""
    far = _LARGEST_SUM + _LARGEST_SUM // 2
    least = math.ceil(Fraction(lower) * scale - room) if lower > -math.inf else -far
    most = math.floor(Fraction(upper) * scale + room) if upper < math.inf else far
    return min(max(least, -far), far), min(max(most, -far), far)


def block_labels(matrix: "sparse.csr_array", rows: Indices) -> tuple[Indices, Indices]:
    """Return the block of each of these rows, and of each variable; −1 for one in none of them."""
    submatrix = matrix[rows]
    size = matrix.shape[1]
    starts = np.append(np.zeros(size, submatrix.indptr.dtype), submatrix.indptr)
    graph = sparse.csr_array(
        (np.ones(submatrix.nnz), submatrix.indices, starts), (size + len(rows),) * 2
    )
    labels = sparse.csgraph.connected_components(graph, directed=False)[1]
    used, of_rows = np.unique(labels[size:], return_inverse=True)
    names = np.full(len(labels), -1)
    names[used] = np.arange(len(used))
    return of_rows, names[labels[:size]]


def _components(matrix: "sparse.csr_array", rows: Indices) -> list[Indices]:
    """Split rows into those of each block."""
    if len(rows) < 2:
        return [rows] if len(rows) else []
    labels, _ = block_labels(matrix, rows)
    return np.split(rows[np.argsort(labels, kind="stable")], np.bincount(labels).cumsum()[:-1])


def fit_blocks(
    rows: WholeRows, wanted: Mask, ranks: Indices | None = None, *, gives_up: bool = False
) -> Fitted:
    """Build blocks of the `wanted` rows, and leave out the rows that do not fit.

    `ranks` gives the order of the variables, if a good one is known. With `gives_up`, a block that
    is too wide loses all its rows at once, which is quicker than finding the few to drop.
    """
    is_kept = wanted & rows.is_usable
    fitted = Fitted([], [], is_kept)
    known: dict[bytes, Diagram] = {}
    waiting = _components(rows.matrix, np.flatnonzero(is_kept))[::-1]
    while waiting:
        block_rows = waiting.pop()
        block = _block(rows, block_rows, ranks, known, gives_up)
        if isinstance(block, KnapsackBlock):
            fitted.knapsacks.append(block)
        elif block.diagram.layers:
            fitted.diagrams.append(block)
        elif gives_up:
            is_kept[block_rows] = False
        else:
            is_kept[block_rows[block.diagram.excess_rows]] = False
            waiting += _components(rows.matrix, block_rows[is_kept[block_rows]])[::-1]
    return fitted


class _BlockEntries(NamedTuple):
    """A block's entries have their rows and their variables numbered from 0."""

    variables: Indices  # They have the model's numbers.
    rows: Indices
    columns: Indices
    values: Indices
    lower: Indices
    upper: Indices

    @classmethod
    def of(cls, whole: WholeRows, rows: Indices) -> "_BlockEntries":
        """Gather these rows' entries, with their variables numbered within the block."""
        starts = whole.matrix.indptr
        lengths = starts[rows + 1] - starts[rows]
        entries = ranges(starts[rows], lengths)
        variables, columns = np.unique(whole.matrix.indices[entries], return_inverse=True)
        owners = np.arange(len(rows)).repeat(lengths)
        values = whole.matrix.data[entries]
        return cls(variables, owners, columns, values, whole.lower[rows], whole.upper[rows])

    def in_order(self, order: Indices) -> WholeColumns:
        """Return the entries column by column, with the variables in this order."""
        places = np.argsort(order)[self.columns]
        entries = np.argsort(places, kind="stable")
        starts = np.append(0, np.bincount(places).cumsum())
        return WholeColumns(
            starts, self.rows[entries], self.values[entries], self.lower, self.upper
        )


def _block(
    whole: WholeRows,
    rows: Indices,
    ranks: Indices | None,
    known: dict[bytes, Diagram],
    is_trial: bool,
) -> KnapsackBlock | DiagramBlock:
    """Return the faster form of a block. Its diagram has no layers if neither fits."""
    entries = _BlockEntries.of(whole, rows)
    size = len(entries.variables)
    width = max(min(_SETTINGS.most_width, _SETTINGS.most_states // size), _SETTINGS.narrow_width)
    knapsack = _as_knapsack(entries, rows)
    if knapsack and knapsack.capacity >= min(_SETTINGS.most_loads, _SETTINGS.most_table // size):
        knapsack = None
    if knapsack and knapsack.capacity <= _SETTINGS.few_loads:
        return knapsack

    def built(order: Indices, *, gives_up: bool) -> DiagramBlock:
        columns = entries.in_order(order)
        key = columns.key + bytes([gives_up])
        if key not in known:
            known[key] = build_diagram(columns, width, gives_up=gives_up)
        return DiagramBlock(entries.variables[order], known[key])

    first = _heaviest_first(entries) if ranks is None else np.argsort(ranks[entries.variables])
    tried = [built(first, gives_up=True)]
    is_narrow = tried[0].diagram.layers and tried[0].diagram.width <= _SETTINGS.narrow_width
    if len(rows) > 1 and ranks is None and not is_narrow:
        tried.append(built(_neighbours_together(entries), gives_up=True))
    if fitting := [each for each in tried if each.diagram.layers]:
        best = min(fitting, key=lambda each: each.diagram.width)
        is_slower = knapsack and knapsack.capacity < _SETTINGS.loads_per_state * best.diagram.width
        return knapsack if knapsack and is_slower else best
    if knapsack or is_trial or len(rows) == 1:
        return knapsack or tried[0]
    orders = (np.searchsorted(entries.variables, each.variables) for each in tried)
    failed = [built(order, gives_up=False) for order in orders]
    return min(failed, key=lambda each: len(each.diagram.excess_rows))


def _as_knapsack(entries: _BlockEntries, rows: Indices) -> KnapsackBlock | None:
    """Return the block as one inequality, if its longest row is one and implies all the others."""
    least, most = _reach(entries.rows, entries.values, len(rows))
    has_upper = entries.upper < most
    has_lower = entries.lower > least
    lengths = np.bincount(entries.rows)
    main = int(lengths.argmax())
    if np.any(has_upper & has_lower) or lengths[main] < len(entries.variables):
        return None
    # Each row is now a knapsack over the literals x and 1 − x.
    signed = np.where(has_lower[entries.rows], -entries.values, entries.values)
    capacities = np.where(has_lower, most - entries.lower, entries.upper - least)
    sizes = signed[entries.rows == main]
    capacity = int(capacities[main])
    is_other = entries.rows != main
    if capacities.min() < 0 or np.any(np.delete(lengths, main) != 2):
        return None
    # A row that only bars two literals together is implied if those two overfill the knapsack.
    pairs = signed[is_other].reshape(-1, 2)
    partners = sizes[entries.columns[is_other]].reshape(-1, 2)
    bars_only_both = np.abs(pairs).max(axis=1) <= np.delete(capacities, main)
    overfills = np.all((pairs > 0) == (partners > 0), axis=1) & (
        np.abs(partners).sum(axis=1) > capacity
    )
    if not np.all(bars_only_both & overfills):
        return None
    return KnapsackBlock(entries.variables, sizes, capacity, int(rows[main]))


def _heaviest_first(entries: _BlockEntries) -> Indices:
    """Order the variables by their number of rows, and then by the size of their entries."""
    weights = np.bincount(entries.columns, np.abs(entries.values))
    return np.lexsort((-weights, -np.bincount(entries.columns)))


def _neighbours_together(entries: _BlockEntries) -> Indices:
    """Order the variables so that each short row ends soon after it begins (Cuthill and McKee)."""
    is_short = np.bincount(entries.rows)[entries.rows] <= _SETTINGS.short_row
    places = entries.rows[is_short].astype(np.int32), entries.columns[is_short].astype(np.int32)
    shape = len(entries.lower), len(entries.variables)
    pattern = sparse.csr_array((np.ones(is_short.sum()), places), shape)
    neighbours = (pattern.T @ pattern).tocsr()
    neighbours.sort_indices()
    return np.asarray(sparse.csgraph.reverse_cuthill_mckee(neighbours, True)[::-1], int)
