"""A table of distances: square or triangular, with or without names."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagjax._formats import decimals, geometry
from lagjax._formats.account import counted, guessed, read_as, remark
from lagjax._formats.network import Network, numbered, simplified
from lagjax._formats.reading import Reading
from lagjax._formats.tables.names import is_integer, plain_name
from lagjax._formats.tables.roles import names_coordinates, names_edges
from lagjax._formats.tables.text_table import Table
from lagjax._problems.validation import numbers
from lagjax._util.errors import InputError, RowError
from subproblems.support.shapes import Matrix

MOST_ROWS = geometry.MOST_POINTS + 3
MISSING = {"", "-", "–", "—", "NA", "N/A", "n/a", "nan", "NaN"}
_ABSENT = MISSING | {"inf", "Inf", "INF", "∞", "x", "X"}
_SAMPLE = 40  # rows
_ALPHABET = ["A", "B"], ["a", "b"]  # more likely vertices than the ends of edges

Rows = Sequence[Sequence[str]]


class _Frame(NamedTuple):
    """Where the names are."""

    names: list[str] | None
    top: int  # rows above the distances
    left: int  # columns before them
    shift: int = 0  # 1 if a lower triangle lacks its first row
    extra: int = 0  # 1 if an upper triangle lacks its last


def looks_like_one(rows: Rows) -> bool:
    """Then no row is a title, and short rows are part of a triangle."""
    return _frame(rows, asked=False) is not None


def read(table: Table, reading: Reading) -> Network | None:
    """None if it is no matrix."""
    asked = reading.layout in ("matrix", "adjacency")
    if reading.layout and not asked:
        return None
    fits = abs(len(table) - table.width) <= 1
    rows = list(zip(*table.columns, strict=True)) if fits or len(table) <= MOST_ROWS else []
    if (frame := _frame(rows, asked)) is None:
        if asked:
            raise table.error(0, "this is no square table of numbers")
        return None
    matrix = _values(table, frame, reading)
    names = frame.names or numbered(len(matrix))
    if len(set(names)) < len(names):
        raise table.error(0, "two vertices have the same name")
    layout = f"a matrix of distances between {len(names):,} vertices"
    if (frame.top and frame.left) or asked:
        read_as(layout)
    else:
        guessed(table.place(0), layout)
    return from_matrix(matrix, names, lambda row: table.place(frame.top + row), reading)


def from_matrix(
    matrix: Matrix, names: list[str], place: Callable[[int], str], reading: Reading
) -> Network:
    """NaN or ∞ stands for no edge. `place` gives that of a row."""
    if cause := geometry.too_many(len(matrix)):
        raise InputError(f"{place(0)}: {cause}")
    given = (matrix < np.inf) & ~np.eye(len(matrix), dtype=bool)
    if np.any(np.isfinite(diagonal := matrix.diagonal()) & (diagonal != 0)):
        remark(place(0), "ignored the numbers on the diagonal")
    if _zeros_are_blanks(matrix, given):
        given &= np.triu(given) if not np.tril(np.where(given, matrix, 0)).any() else np.tril(given)
    if (given & (matrix == 0)).any() and not _zeros_are_edges(matrix[given], place(0), reading):
        given &= matrix != 0
    tails, heads = np.nonzero(np.triu(given | given.T))
    if missing := len(matrix) * (len(matrix) - 1) // 2 - len(tails):
        remark(place(0), f"no edge joins {counted(missing, 'pair')} of vertices")
    # Both directions of each edge, so that they are compared as in a list.
    both = np.stack([tails, heads, heads, tails], axis=1).reshape(-1, 2)
    both = both[given[both[:, 0], both[:, 1]]]
    try:
        weights = numbers("distances", matrix[both[:, 0], both[:, 1]], (None,))
    except RowError as error:
        raise InputError(f"{place(both[error.row, 0])}: {error.cause}") from None
    network = Network(names, np.sort(both), weights)
    return simplified(network, lambda at: place(both[at, 0]), reading.repeats, quietly=True)


def _zeros_are_blanks(matrix: Matrix, given: np.ndarray) -> bool:
    """Whether just one triangle holds anything but zeros."""
    entries = np.where(given, matrix, 0)
    return bool(np.tril(entries).any() != np.triu(entries).any())


def _zeros_are_edges(values: np.ndarray, place: str, reading: Reading) -> bool:
    if reading.layout in ("matrix", "adjacency"):
        return reading.layout == "matrix"
    if np.isin(values, (0, 1)).all():
        remark(place, "it holds only 0 and 1, so took 0 for no edge")
        return False
    cause = "a 0 could be an edge that costs nothing, or no edge"
    raise InputError(f"{place}: {cause}; give --layout matrix or --layout adjacency")


def _frame(rows: Rows, asked: bool) -> _Frame | None:
    if len(rows) < 2:
        return None
    if _lacks_last_row(rows):
        return _Frame(None, 0, 0, extra=1)
    first = _trimmed(rows[0])
    down = [row[0] if row else "" for row in rows]
    width = max(len(_trimmed(row)) for row in rows)
    if not len(rows) - 2 <= width <= len(rows) + 1:
        return None
    if frame := _labelled(rows, first, down):
        return frame
    for frame in _frames(first, down, width):
        cells = [row[frame.left :] for row in rows[frame.top : frame.top + _SAMPLE]]
        if _holds_numbers(cells) and (asked or _has_matrix_pattern(cells)):
            return frame
    return None


def _lacks_last_row(rows: Rows) -> bool:
    """An upper triangle with a blank diagonal ends in a blank row, which is lost."""
    if len(rows[0]) != len(rows) + 1:
        return False
    starts = (any(row[: at + 1]) or not any(row[at + 1 : at + 2]) for at, row in enumerate(rows))
    return not any(starts) and _holds_numbers(rows[:_SAMPLE])


def _labelled(rows: Rows, first: list[str], down: list[str]) -> _Frame | None:
    """If most of the same names head the rows and the columns."""
    across, below = ([_key(cell) for cell in cells[1:]] for cells in (first, down))
    if len(across) < 2 or not all(across) or decimals.is_number(first[0]):
        return None
    if any(map(decimals.is_number, across)) and not _are_numbers_names(rows, across):
        return None
    if across[1:] == below[:-1] and across[0] not in below:  # as R prints a `dist`
        return _Frame([first[1], *down[1:]], 1, 1, 1)
    shared = len(set(across) & set(below))
    return _Frame(down[1:], 1, 1) if shared > 1 and 2 * shared > len(below) else None


def _are_numbers_names(rows: Rows, across: list[str]) -> bool:
    """The first row and column of a symmetric matrix agree too, and its corner may be blank."""
    if across in (numbered(len(across), 0), numbered(len(across))):
        return True
    is_diagonal = rows[0][0] in _ABSENT and rows[1][1:2] in ((), [], rows[0][:1])
    are_whole = all(is_integer(name) for name in across if decimals.is_number(name))
    return are_whole and not is_diagonal and len(set(across)) == len(across)


def _key(name: str) -> str:
    return plain_name(name).casefold()


def _frames(first: list[str], down: list[str], width: int) -> Iterator[_Frame]:
    """The possible ones with names on one side, or on none."""
    if names_coordinates(first) or (names_edges(first) and first[:2] not in _ALPHABET):
        return
    is_wordy = all(first) and not any(map(_is_entry, first))
    counts = first == numbered(len(first), 0) or first == numbered(len(first))
    if (is_wordy or counts) and len(down) == len(first) + 1 and width <= len(first):
        yield _Frame(first, 1, 0)
    if all(down) and not any(map(_is_entry, down)) and width >= len(down):
        yield _Frame(down, 0, 1)
    if len(down) - 1 <= width <= len(down):
        yield _Frame(None, 0, 0)


def _trimmed(cells: Sequence[str]) -> list[str]:
    cells = list(cells)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_entry(cell: str) -> bool:
    return cell in MISSING or cell.lower() == "inf" or decimals.is_number(cell)


def _holds_numbers(cells: Rows) -> bool:
    sample = [cell for row in cells for cell in row[:_SAMPLE]]
    return all(cell in _ABSENT or decimals.is_number(cell) for cell in sample) and any(sample)


def _has_matrix_pattern(cells: Rows) -> bool:
    """A diagonal of zeros or blanks, or symmetry. Three rows of three must have both."""

    def entry(row: int, column: int) -> float | None:
        cell = cells[row][column] if column < len(cells[row]) else ""
        return decimals.value(cell, ".") or decimals.value(cell, ",")

    size = len(cells)
    is_hollow = not any(entry(at, at) for at in range(size))
    pairs = [
        (entry(row, column), entry(column, row)) for row in range(size) for column in range(row)
    ]
    is_symmetric = all(below == above for below, above in pairs)
    is_triangle = not all(map(any, zip(*pairs, strict=True)))
    if size <= 3:
        return is_hollow and (is_symmetric or is_triangle) and any(map(any, pairs))
    return is_hollow or is_symmetric


def _values(table: Table, frame: _Frame, reading: Reading) -> Matrix:
    """With NaN for a blank, and the columns in the order of the rows."""
    size = len(table) - frame.top + frame.shift + frame.extra
    if cause := geometry.too_many(size):
        raise table.error(len(table), cause)
    columns = table.columns[frame.left :]
    if frame.names and frame.top and frame.left and not frame.shift:
        columns = _in_order(table, frame.names)
    if any(map(any, columns[size:])):
        raise table.error(0, "this matrix has more columns than rows")
    columns = columns[:size]
    cells = [cell for column in columns for cell in column[frame.top :]]
    lines = list(table.lines[frame.top :]) * len(columns)
    given = np.array([cell not in _ABSENT for cell in cells], bool)
    flat = replace(table, columns=[cells], lines=lines).where(given)
    values = np.full(len(cells), np.nan)
    values[given] = flat.numbers([0], "distance", reading.decimal)[:, 0]
    matrix = np.full((size, size), np.nan)
    matrix[frame.shift : size - frame.extra, : len(columns)] = values.reshape(len(columns), -1).T
    _check_triangle(table, matrix)
    return matrix


def _in_order(table: Table, names: list[str]) -> list[list[str]]:
    """The columns of a matrix with names on both sides, in the order of its rows."""
    columns = [column for column in table.columns[1:] if any(column)]
    heads = [plain_name(column[0]) for column in columns]
    wanted = list(map(plain_name, names))
    if sorted(heads) != sorted(wanted):
        heads = list(map(_key, heads))
        wanted = list(map(_key, wanted))
    by_name = dict(zip(heads, columns, strict=True))
    for row, name in enumerate(wanted):
        if name not in by_name:
            raise table.error(row + 1, f"this matrix has a row {names[row]!r}, and no such column")
    if len(columns) != len(set(wanted)) or len(set(wanted)) < len(names):
        raise table.error(0, "each name of this matrix needs one row and one column")
    return [by_name[name] for name in wanted]


def _check_triangle(table: Table, matrix: Matrix) -> None:
    """An upper triangle whose rows all start at the left would be read out of place."""
    given = ~np.isnan(matrix)
    lengths = given.sum(axis=1)
    if len(matrix) > 2 and given[:-1, 0].all() and np.all(np.diff(lengths) == -1):
        raise table.error(0, "put each distance under its column, with blanks below the diagonal")
