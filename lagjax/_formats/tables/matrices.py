"""A table of distances: square or triangular, with or without names."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lagjax._formats import geometry
from lagjax._formats.account import counted, guessed, read_as, remark
from lagjax._formats.network import Network, numbered, simplified
from lagjax._formats.reading import Reading
from lagjax._formats.tables.matrix_frames import ABSENT, MOST_ROWS, Frame, frame_of, name_key
from lagjax._formats.tables.names import plain_name
from lagjax._formats.tables.text_table import Table
from lagjax._problems.validation import numbers
from lagjax._util.errors import InputError, RowError
from subproblems.support.shapes import Matrix


def read(table: Table, reading: Reading) -> Network | None:
    """None if it is no matrix."""
    asked = reading.layout in ("matrix", "adjacency")
    if reading.layout in ("edges", "points", "counted"):
        return None
    fits = abs(len(table) - table.width) <= 1
    rows = list(zip(*table.columns, strict=True)) if fits or len(table) <= MOST_ROWS else []
    if (frame := frame_of(rows, asked)) is None:
        if asked:
            raise table.error(0, "this is no square table of numbers")
        return None
    matrix = _values(table, frame, reading)
    names = frame.names or numbered(len(matrix))
    if len(set(names)) < len(names):
        raise table.error(0, "two vertices have the same name")
    layout = f"a matrix of distances between {len(names):,} vertices"
    if frame.is_labelled or asked:
        read_as(layout)
    else:
        guessed(table.place(0), layout)
    if not frame.names and table.first[1:] == table.columns[0][1:] == numbered(len(matrix) - 1):
        remark(table.place(0), "if the first row and column are names, leave their corner blank")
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
    if set(matrix[given & (matrix < 0)]) == {-1}:
        remark(place(0), "took −1 for a cost; for no edge, leave it blank")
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


def _values(table: Table, frame: Frame, reading: Reading) -> Matrix:
    """With NaN for a blank, and the columns in the order of the rows."""
    size = len(table) - frame.top + frame.shift + frame.extra
    if cause := geometry.too_many(size):
        raise table.error(len(table), cause)
    columns = table.columns[frame.left :]
    if frame.names and frame.is_labelled:
        columns = _in_order(table, frame.names)
    if any(map(any, columns[size - frame.indent :])):
        raise table.error(0, "this matrix has more columns than rows")
    columns = columns[: size - frame.indent]
    cells = [cell for column in columns for cell in column[frame.top :]]
    lines = list(table.lines[frame.top :]) * len(columns)
    given = np.array([cell not in ABSENT for cell in cells], bool)
    flat = replace(table, columns=[cells], lines=lines).where(given)
    values = np.full(len(cells), np.nan)
    values[given] = flat.numbers([0], "distance", reading.decimal)[:, 0]
    matrix = np.full((size, size), np.nan)
    block = matrix[frame.shift : size - frame.extra, frame.indent :]
    block[:, : len(columns)] = values.reshape(len(columns), -1).T
    _check_triangle(table, matrix)
    return matrix


def _in_order(table: Table, names: list[str]) -> list[list[str]]:
    """The columns of a matrix with names on both sides, in the order of its rows."""
    columns = [column for column in table.columns[1:] if any(column)]
    heads = [plain_name(column[0]) for column in columns]
    wanted = list(map(plain_name, names))
    if sorted(heads) != sorted(wanted):
        heads = list(map(name_key, heads))
        wanted = list(map(name_key, wanted))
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
