"""Prepare the rows that the compiled search works with, and lay them out as arrays.

They are the model's own rows with large coefficients tightened, and cliques that cover its
conflicts. A solution of the oracle is feasible just if it obeys them all. For pricing, a pool of
cuts may take the place of those cliques.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from lagjax._bounds import row_table
from lagjax._core.search.costs import ROUNDING
from lagjax._core.search.rows import Literals, RowSlice, RowSystem
from lagjax._model import SparseRows, StandardModel
from lagjax._proofs.proof_log import ProofStep
from lagjax._util.rounding import sum_down, sum_up
from subproblems.kernels import GroupedMatrix, leaf
from subproblems.support.ragged import capacity
from subproblems.support.shapes import Indices, Mask, PerRow, Vector

_LEAST_ROWS = 8  # With this many rows at least, small models share their compiled programs.
_FEW_ROWS = 32  # Up to this many rows are padded to a power of two.
# A row's largest entry is at most this many times its smallest, as XLA flushes tiny numbers to 0.
_WIDEST_ROW = 2.0**600
_LITERAL_BITS = 30
_CUT = 0  # A cut has this in the place of a mark from `row_table`.


class SearchRows(NamedTuple):
    """The search's rows come with their origins, and with multipliers to start from."""

    rows: SparseRows
    # Each row has its kind's mark from `row_table`, or 0 if it is a clique or an odd cycle.
    marks: Indices
    sources: Indices  # Each row has this number among those of its kind.
    multipliers: PerRow

    @property
    def factors(self) -> PerRow:
        """Return the power of two by which the loop multiplies each row."""
        return np.ldexp(1.0, -np.frexp(self.rows.largest_entries * self.rows.lengths)[1])

    @property
    def scaled(self) -> tuple[Indices, Indices, Vector, PerRow, PerRow]:
        """Return the rows' entries and limits, as the loop scales them."""
        rows = self.rows
        factors = self.factors
        values = rows.coefficients * factors[rows.owners]
        # A limit beyond all loads leaves no solution, and so does any other limit beyond them.
        reach = 2 * np.bincount(rows.owners, np.abs(values), len(factors)) + 1
        with np.errstate(over="ignore"):
            lower = np.minimum(rows.lower_limits * factors, reach)
            upper = np.maximum(rows.limits * factors, -reach)
        return rows.owners, rows.variables, values, lower, upper


def rows_step(*blocks: SearchRows) -> ProofStep:
    """Return the step of a proof that states these rows in turn, for the batches that follow it."""
    rows = SparseRows.stacked(blocks[0].rows.size, [block.rows for block in blocks])
    arrays = {
        "marks": np.concatenate([block.marks for block in blocks]),
        "sources": np.concatenate([block.sources for block in blocks]),
        "lengths": np.bincount(rows.owners, minlength=len(rows.limits)),
        "variables": rows.variables,
    }
    arrays = {name: array.astype(np.int32) for name, array in arrays.items()}
    limits = {"lower": rows.lower_limits, "upper": rows.limits, "values": rows.coefficients}
    return ProofStep("rows", (), arrays | limits)


def search_rows(model: StandardModel, table: row_table.RowTable | None = None) -> SearchRows:
    """Return the model's side rows, and the cuts of a `table`, with its multipliers.

    With no table, the cuts are cliques that cover the conflicts, and so the rows say it all.
    """
    size = model.num_variables
    if table is None:
        table = row_table.empty()
        cuts = model.conflicts.cover
        prices = np.zeros(len(cuts.limits))
    else:
        cuts, prices = row_table.in_pool(row_table.pooled(table))
    sides = row_table.side_rows(model)
    rows = SparseRows.stacked(size, [SparseRows.of(size, cuts), *sides])
    counts = [len(prices), *(len(each.limits) for each in sides)]
    marks = np.repeat([_CUT, *map(row_table.mark_of, sides)], counts)
    sources = np.concatenate([np.arange(count) for count in counts])
    multipliers = np.append(prices, row_table.side_multipliers(model, table))

    rows, kept = _tightened(rows)
    multipliers = rows.admitted(multipliers[kept])
    return SearchRows(rows, marks[kept], sources[kept], multipliers)


def has_moderate_rows(model: StandardModel) -> bool:
    """Tell whether the loop's floats can hold each row's entries, once it is scaled."""
    for block in row_table.side_rows(model):
        rows = block.general()
        largest = rows.largest_entries
        sizes = np.abs(np.concatenate([rows.coefficients, rows.lower_limits, rows.limits]))
        floors = np.concatenate([largest[rows.owners], largest, largest]) / _WIDEST_ROW
        if np.any((sizes > 0) & (sizes < floors)) or largest.min(initial=1) < 1 / _WIDEST_ROW:
            return False
    return True


# The next part tightens the rows.


def _tightened(rows: SparseRows) -> tuple[SparseRows, Mask]:
    """Return the same 0–1 points by tighter rows, and which rows are left.

    A limit that cannot be passed is dropped. Where the most that a row can reach exceeds its one
    limit by e, no entry needs to be larger than e (Savelsbergh, 1994, §1.2).
    """
    order = np.argsort(rows.owners, kind="stable")
    order = order[rows.coefficients[order] != 0]
    owners = rows.owners[order]
    values = 1.0 * rows.coefficients[order]
    count = len(rows.limits)
    lengths = np.bincount(owners, minlength=count)
    most = np.bincount(owners, np.maximum(values, 0), count)
    least = np.bincount(owners, np.minimum(values, 0), count)
    is_whole = (np.bincount(owners, values % 1 != 0, count) == 0) & (most - least < 2.0**52)
    error = np.where(is_whole, 0, 2 * (lengths + 2) * ROUNDING * (most - least))
    upper = np.where(most + error <= rows.limits, np.inf, rows.limits)
    lower = np.where(least - error >= rows.lower_limits, -np.inf, rows.lower_limits)

    excess = np.where(lower == -np.inf, most - upper, lower - least)
    has_one_limit = (lower == -np.inf) != (upper == np.inf)
    ends = np.cumsum(lengths)
    for row in np.flatnonzero(has_one_limit & (excess > 0) & (excess < rows.largest_entries)):
        span = slice(ends[row] - lengths[row], ends[row])
        if lower[row] == -np.inf:
            values[span], upper[row] = _tightened_row(values[span], upper[row])
        else:
            entries, limit = _tightened_row(-values[span], -lower[row])
            values[span] = -entries
            lower[row] = -limit

    kept = (lower > -np.inf) | (upper < np.inf)
    is_left = kept[owners]
    numbers = (np.cumsum(kept) - 1)[owners[is_left]]
    variables = rows.variables[order][is_left]
    tighter = SparseRows(rows.size, numbers, variables, values[is_left], upper[kept], lower[kept])
    return tighter, kept


def _tightened_row(values: Vector, limit: float) -> tuple[Vector, float]:
    """Tighten values · x ≤ limit. A positive entry moves the limit, which must stay a float."""
    excess = sum_up(np.maximum(values, 0), np.array([-limit]))
    if excess <= 0:
        return values, limit
    entries = np.clip(values, -excess, excess)
    terms = np.maximum(entries, 0), -np.maximum(values, 0), np.array([limit])
    if (moved := sum_up(*terms)) == sum_down(*terms):
        return entries, moved
    return np.maximum(values, -excess), limit


# The last part makes the arrays.


def row_system(priced: SearchRows, whole: SearchRows, size: int, dtype: np.dtype) -> RowSystem:
    """Lay the rows out for so many variables, padding included, and for this dtype to steer in.

    The `whole` rows propagate and decide what is feasible.
    """
    owners, variables, values, lower, upper = priced.scaled
    count = len(lower)
    sums = np.bincount(owners, np.abs(values), count)
    lengths = np.bincount(owners, minlength=count)
    limits = np.maximum(*(np.where(np.isinf(each), 0, np.abs(each)) for each in (lower, upper)))
    longest_column = np.bincount(variables, minlength=1).max()
    squares = np.bincount(owners, values**2, count)
    # Where the pool changes from pass to pass, spare room keeps the compiled program the same.
    spare = 4 * _room(count) * bool(np.any(priced.marks == _CUT))
    slices = [
        RowSlice(
            GroupedMatrix.of(*whole.scaled[:2], part), _held(least, -np.inf), _held(most, np.inf)
        )
        for part, least, most in _sliced(whole.scaled[0], *whole.scaled[2:])
    ]
    return RowSystem(
        by_row=GroupedMatrix.of(owners, variables, values.astype(dtype), spare),
        by_variable=GroupedMatrix.of(variables, owners, values, spare),
        lower=_held(lower, -np.inf),
        upper=_held(upper, np.inf),
        tolerances=_held(np.finfo(dtype).eps * (lengths + 2) * (sums + limits)).astype(dtype),
        gains=_held(1 / np.where(squares > 0, squares, 1)).astype(dtype),
        allowances=_held(2 * ROUNDING * ((longest_column + 4) * sums + (count + 4) * limits)),
        slices=tuple(slices),
        literals=_literals(*whole.scaled, size),
    )


def _room(count: int) -> int:
    """Return the padded size for so many rows."""
    return capacity(count, _LEAST_ROWS, 2 if count > _FEW_ROWS else 1)


def _held(values: PerRow, fill: float = 0) -> Array:
    """Pad a value for each row to the loop's number of rows."""
    return leaf(np.append(values, np.full(_room(len(values)) - len(values), fill, values.dtype)))


def _sliced(
    owners: Indices, values: Vector, lower: PerRow, upper: PerRow
) -> list[tuple[Vector, PerRow, PerRow]]:
    """Split the entries and the limits into parts whose sums are exact, leading digits first.

    Each part lies on a grid of its row's own (Rump, Ogita and Oishi, 2008, §3).
    """
    count = len(lower)
    rows = np.concatenate([owners, np.arange(count), np.arange(count)])
    numbers = np.concatenate([values, lower, upper])
    is_infinite = np.isinf(numbers)
    rest = np.where(is_infinite, 0, numbers)
    parts: list[Vector] = []
    while rest.any() or not parts:
        exponents = np.frexp(np.bincount(rows, np.abs(rest), count))[1]
        units = np.ldexp(1.0, exponents - 51)[rows]
        leading = np.trunc(rest / units) * units
        rest = rest - leading
        parts.append(np.where(is_infinite, numbers, leading))
    return [tuple(np.split(part, [len(values), len(values) + count])) for part in parts]  # type: ignore[misc]


def _literals(
    owners: Indices, variables: Indices, values: Vector, lower: PerRow, upper: PerRow, size: int
) -> Literals:
    """Return each finite limit as a knapsack over literals, relaxed to the numbers of an int32."""
    count = len(lower)
    bounds = np.append(upper, -lower)
    is_real = bounds < np.inf
    sides = np.append(owners, owners + count)
    is_kept = is_real[sides]
    sides = (np.cumsum(is_real) - 1)[sides[is_kept]]
    entries = np.append(values, -values)[is_kept]
    literals = np.tile(variables, 2)[is_kept] + size * (entries < 0)
    bounds = bounds[is_real]

    sums = np.bincount(sides, np.abs(entries), len(bounds)) + np.abs(bounds)
    units = np.ldexp(1.0, np.frexp(sums)[1] - _LITERAL_BITS)
    exact = np.abs(entries) / units[sides]
    weights = np.floor(exact)
    capacities = np.floor(bounds / units) + np.bincount(
        sides, np.ceil(exact) * (entries < 0), len(bounds)
    )
    # Two more units keep each deduction so clear that the checker's floats confirm it.
    is_rounded = (np.bincount(sides, weights != exact, len(bounds)) > 0) | (bounds % units != 0)
    capacities += 2 * is_rounded
    weights = weights.astype(np.int32)
    return Literals(
        GroupedMatrix.of(sides, literals, weights),
        GroupedMatrix.of(literals, sides, weights),
        _held(capacities.astype(np.int32)),
    )
