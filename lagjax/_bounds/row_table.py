"""Hold the rows of a pool and their multipliers as one array, which can be saved and checked.

Each line is a multiplier, a limit, and the members, padded with −1. A limit of 1 marks a clique.
A limit of L > 1 marks a cycle of 2L + 1 members, in order. In the place of a limit, −1 marks the
degree limit of a vertex, −2 a budget and −3 any other row, and the one member says which.

A row from a user's `separate` is Σ ax ≤ b, and takes several lines: (λ, −4, its number, −1), then
(a, −5, its number, the variable) for each entry, and (b, −5, its number, −1).
"""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds.lagrangean import Terms, dualised
from lagjax._bounds.so_far import Prices
from lagjax._model import Budgets, Conflicts, DegreeLimits, Rows, SparseRows, StandardModel
from lagjax._model.trusted import Separated
from lagjax._problems.validation import given_multipliers
from lagjax._util.errors import InputError
from subproblems.scip.rows import Row, RowArrays
from subproblems.support.ragged import ranges
from subproblems.support.shapes import Mask, PerRow, PerVariable

RowTable: TypeAlias = np.ndarray  # Its shape is (rows, 2 + the most members).

_MARKS: dict[type, int] = {DegreeLimits: -1, Budgets: -2, SparseRows: -3}
_FOUND = -4
_ENTRY = -5


def side_rows(model: StandardModel) -> list[Rows]:
    """List the blocks whose rows have lines of their own. Cuts stand for the conflicts."""
    return [rows for rows in model.rows if not isinstance(rows, Conflicts)]


def mark_of(rows: Rows) -> int:
    """Return the number that stands for this kind of side rows, in the place of a limit."""
    return _MARKS[type(rows)]


def pack(rows: RowArrays, multipliers: PerRow) -> RowTable:
    """Return the table of the rows that have positive multipliers."""
    are_plain = rows.are_plain
    places = np.flatnonzero((multipliers > 0) & are_plain)
    plain = rows.taken(places)
    members = np.full((len(places), plain.lengths.max(initial=2)), -1)
    members[np.arange(members.shape[1]) < plain.lengths[:, None]] = plain.indices
    table = np.column_stack([multipliers[places], plain.limits, members])
    if not len(places := np.flatnonzero((multipliers > 0) & ~are_plain)):
        return table
    lines: list[tuple[float, ...]] = []
    for number, row in enumerate(rows.taken(places).listed()):
        lines += [
            (multipliers[places[number]], _FOUND, number, -1),
            (row.limit, _ENTRY, number, -1),
        ]
        lines += [(value, _ENTRY, number, variable) for variable, value in row.terms()]
    return np.vstack([table, np.pad(lines, ((0, 0), (0, table.shape[1] - 4)), constant_values=-1)])


def empty() -> RowTable:
    """Return a table with no rows."""
    return np.empty((0, 4))


def unpack(table: RowTable) -> list[Row]:
    """List a table's cliques and cycles as rows."""
    return in_pool(pooled(table))[0].listed()


def in_pool(table: RowTable) -> tuple[RowArrays, PerRow]:
    """Return a table's pooled rows and their multipliers. This undoes `pack`."""
    lines = pooled(table)
    rows = RowArrays.of_members(lines[:, 2:], lines[:, 1])
    for block, multipliers in _separated(table):
        lengths = np.bincount(block.owners, minlength=len(multipliers))
        separated = RowArrays(lengths, block.limits, block.variables, block.coefficients)
        return RowArrays.joined([rows, separated]), np.append(lines[:, 0], multipliers)
    return rows, lines[:, 0]


def _separated(table: RowTable, size: int = 0) -> list[tuple[SparseRows, PerRow]]:
    """Return the rows from `separate` as one block with its multipliers, if there are any."""
    if not len(heads := table[table[:, 1] == _FOUND]):
        return []
    lines = table[table[:, 1] == _ENTRY]
    values, _, owners, variables = lines[lines[:, 3] >= 0, :4].T
    limits = lines[lines[:, 3] < 0, 0]
    return [
        (SparseRows(size, owners.astype(int), variables.astype(int), values, limits), heads[:, 0])
    ]


def without_found(table: object) -> object:
    """Drop a table's rows from `separate`, which may be false for another problem."""
    if isinstance(table, np.ndarray) and table.ndim == 2 and table.shape[1] >= 4:
        return table[~np.isin(table[:, 1], (_FOUND, _ENTRY))]
    return table


def pooled(table: RowTable) -> RowTable:
    """Return the lines of the cliques and the cycles."""
    return table[table[:, 1] > 0]


def with_sides(model: StandardModel, table: RowTable, multipliers: PerRow) -> RowTable:
    """Add lines to the table for the nonzero multipliers of the `side_rows`."""
    parts = [table]
    for rows in side_rows(model):
        values, multipliers = np.split(multipliers, [len(rows.limits)])
        active = np.flatnonzero(values)
        lines = np.full((len(active), table.shape[1]), -1.0)
        lines[:, :3] = np.column_stack(
            [values[active], np.full(len(active), _MARKS[type(rows)]), active]
        )
        parts.append(lines)
    return np.vstack(parts)


def side_multipliers(model: StandardModel, table: RowTable) -> PerRow:
    """Return the multipliers of the `side_rows` from a table. This undoes `with_sides`."""
    return np.concatenate([np.empty(0), *(values for _, values in _sides(model, table))])


def restricted(table: RowTable, kept: Mask) -> RowTable:
    """Return the table on the `kept` variables. A clique shrinks, but a cycle that is cut goes."""
    names = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    lines = pooled(table).copy()
    members = names[lines[:, 2:].astype(int)]
    is_whole = np.all((members >= 0) == (lines[:, 2:] >= 0), axis=1)
    lines[:, 2:] = np.take_along_axis(members, np.argsort(members < 0, axis=1, kind="stable"), 1)
    useful = is_whole | (lines[:, 1] == 1) & (lines[:, 3] >= 0)
    return np.vstack([lines[useful], table[table[:, 1] < 0]])


def checked(model: StandardModel, multipliers: ArrayLike) -> RowTable:
    """Return a user's table, or raise `InputError` unless each row is shown to be valid."""
    table = given_multipliers(multipliers, np.shape(multipliers))
    if table.shape == (0,):  # A model with no rows has such multipliers.
        return empty()
    if table.ndim != 2 or table.shape[1] < 4 or np.any(np.abs(table[:, 1:]) > 2**40):
        raise InputError("expected lines of a multiplier, a limit and the members")
    if np.any(table[:, 1:] != np.floor(table[:, 1:])) or np.any(table[:, 2:] < -1):
        raise InputError("the limits and the members must be whole numbers, padded with −1")
    is_found = np.isin(table[:, 1], (_FOUND, _ENTRY)) & (model.find(Separated) is not None)
    separated = _checked_found(model, table[is_found])
    table = table[~is_found]
    kinds = side_rows(model)
    counts = {_MARKS[type(rows)]: len(rows.limits) for rows in kinds}
    seen = set()
    for number, (limit, *line) in enumerate(table[:, 1:].astype(int).tolist()):
        if limit not in counts:
            if not is_valid(model, [each for each in line if each >= 0], limit):
                raise InputError(
                    f"line {number} is neither a clique nor an odd cycle of the conflicts"
                )
        elif not 0 <= line[0] < counts[limit] or (limit, line[0]) in seen:
            raise InputError(f"line {number} names no row of the problem, or names one again")
        seen.add((limit, line[0]))
    is_signed = table[:, 1] == _MARKS[SparseRows]
    if is_signed.any():
        admitted = [rows.admitted(values) for rows, values in _sides(model, table)]
        table = with_sides(model, pooled(table), np.concatenate(admitted))
    return np.vstack([table[(table[:, 0] > 0) | (table[:, 1] == _MARKS[SparseRows])], separated])


def _checked_found(model: StandardModel, lines: RowTable) -> RowTable:
    """Return the lines of the rows from `separate`, or raise unless `pack` could have made them."""
    heads = lines[lines[:, 1] == _FOUND]
    entries = lines[lines[:, 1] == _ENTRY]
    numbers = np.arange(len(heads))
    is_numbered = all(
        np.array_equal(part[:, 2], numbers) for part in (heads, entries[entries[:, 3] < 0])
    )
    is_sorted = np.all(np.diff(np.r_[0, entries[:, 2], len(heads) - 1]) >= 0) or not len(lines)
    is_within = np.all(entries[:, 3] < model.num_variables) and np.all(heads[:, 0] >= 0)
    if not (is_numbered and is_sorted and is_within):
        raise InputError("the lines of the rows from separate are damaged")
    return lines


def is_valid(model: StandardModel, members: Sequence[int], limit: int) -> bool:
    """Tell whether the members are a clique (limit 1) or an odd cycle of the model's conflicts."""
    if len(set(members)) < len(members) or max(members, default=0) >= len(model.weights):
        return False
    if limit == 1:
        pairs = list(combinations(members, 2))
    elif limit > 1 and len(members) == 2 * limit + 1:
        pairs = list(pairwise([*members, members[0]]))
    else:
        return False
    return bool(model.conflicts.holds(np.array(pairs, int).reshape(-1, 2)).all())


def without_false(model: StandardModel, table: RowTable) -> RowTable:
    """Return the table without any line that claims to be a clique or a cycle, and is none."""
    lines = np.flatnonzero(table[:, 1] > 0)
    limits = table[lines, 1]
    members = table[lines, 2:].astype(int)
    lengths = np.count_nonzero(members >= 0, axis=1)
    ordered = np.sort(members, axis=1)
    is_false = np.any((np.diff(ordered) == 0) & (ordered[:, 1:] >= 0), axis=1)
    is_false |= (limits > 1) & (lengths != 2 * limits + 1)
    is_false |= ordered.max(axis=1, initial=0) >= model.num_variables
    # Each member of a clique is in conflict with all later ones, and each of a cycle with the next.
    owners, firsts = np.nonzero((members >= 0) & ~is_false[:, None])
    counts = np.where(limits[owners] == 1, lengths[owners] - firsts - 1, 1)
    seconds = ranges(firsts + 1, counts)
    owners, firsts = owners.repeat(counts), firsts.repeat(counts)
    pairs = np.column_stack([members[owners, firsts], members[owners, seconds % lengths[owners]]])
    is_false[owners[~model.conflicts.holds(pairs)]] = True
    return np.delete(table, lines[is_false], axis=0) if is_false.any() else table


def terms(model: StandardModel, table: RowTable) -> Terms:
    """Return a table's blocks with their multipliers: cuts, separated rows and `side_rows`."""
    size = model.num_variables
    return [_cuts(size, table), *_separated(table, size), *_sides(model, table)]


def _sides(model: StandardModel, table: RowTable) -> Terms:
    """Return each block of `side_rows` with its multipliers from the table."""
    blocks = []
    for rows in side_rows(model):
        lines = table[table[:, 1] == _MARKS[type(rows)]]
        multipliers = np.zeros(len(rows.limits))
        multipliers[lines[:, 2].astype(int)] = lines[:, 0]
        blocks.append((rows, multipliers))
    return blocks


def _cuts(size: int, table: RowTable) -> tuple[Rows, PerRow]:
    """Return the cliques and the cycles as one block, with their multipliers."""
    table = pooled(table)
    lines, places = np.nonzero(table[:, 2:] >= 0)
    members = table[lines, places + 2].astype(int)
    return SparseRows(size, lines, members, None, table[:, 1]), table[:, 0]


def lagrangean_costs(weights: PerVariable, table: RowTable) -> PerVariable:
    """Return w + Aᵀλ over the cliques and the cycles, rounded down."""
    return Prices(np.empty(0), weights).dualising(*_cuts(len(weights), table)).prices


def prices(model: StandardModel, table: RowTable) -> Prices:
    """Return the variables' prices, and the constant terms, for a table of multipliers."""
    return dualised(Prices(np.empty(0), model.weights), terms(model, table))


def certify(model: StandardModel, table: RowTable) -> float:
    """Return the bound that a table's multipliers prove, rounded down."""
    return prices(model, table).cheapest(model, None)[0]
