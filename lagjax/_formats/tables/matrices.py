"""Read a table of distances, which is square or triangular, with or without names."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagjax._formats.decimals import is_number, value
from lagjax._formats.network import MOST_POINTS, ParsedNetwork, numbered, simplified, too_many
from lagjax._formats.reading import Reading, counted, guessed, read_as, remark
from lagjax._formats.tables.roles import names_coordinates, names_edges
from lagjax._formats.tables.text_table import MISSING, Table, is_integer, plain_name
from lagjax._problems.validation import numbers
from lagjax._util.errors import InputError, RowError
from subproblems.support.shapes import Matrix

# The first functions tell whether rows of cells are a table of distances, and where its names and
# its numbers are.

MOST_ROWS = MOST_POINTS + 3
ABSENT = MISSING | {"inf", "Inf", "INF", "∞", "x", "X"}
_SAMPLE = 40  # Guesses rest on this many rows.
# These are as likely to be vertices as the ends of edges.
_ALPHABET = ["A", "B"], ["a", "b"], ["V1", "V2"]
_MADE_UP = re.compile(r"[VX]?\d+")  # This is what pandas and R call a column with no name.

Rows = Sequence[Sequence[str]]


class Frame(NamedTuple):
    """A frame says where the distances lie among a table's cells."""

    names: list[str] | None
    top: int  # This many rows stand above the distances.
    left: int  # This many columns stand before them.
    shift: int = 0  # This is 1 if a lower triangle lacks its first row.
    extra: int = 0  # This is 1 if an upper triangle lacks its last row.
    indent: int = 0  # This is 1 if it lacks its first column too.
    is_labelled: bool = False  # This tells whether the same names head its rows and its columns.


def looks_like_one(rows: Rows) -> bool:
    """Tell whether rows look like a matrix.

    Then none is a title, and short ones form a triangle.
    """
    return frame_of(rows, is_asked=False) is not None


def with_corner(rows: Rows) -> Sequence[str]:
    """Return the first row, with a blank above the rows' names if a matrix's header lacks one."""
    first = list(rows[0])
    if len(first) < 2 or len(rows) != len(first) + 1 or max(map(len, rows)) != len(rows):
        return first
    down = [row[0] for row in rows[1:]]
    is_full = all(len(row) == len(rows) for row in rows[1:])
    return ["", *first] if is_full or down == first or _is_staggered(first, down) else first


def frame_of(rows: Rows, is_asked: bool) -> Frame | None:
    """Find where the distances lie in these rows, or return None if they are no matrix."""
    if len(rows) < 2:
        return None
    first = _trimmed(rows[0])
    if len(first) in (len(rows), len(rows) + 1) and (frame := _bare_upper_triangle(rows)):
        return frame
    down = [row[0] if row else "" for row in rows]
    width = max(len(_trimmed(row)) for row in rows)
    if not len(rows) - 2 <= width <= len(rows) + 1:
        return None
    if frame := _labelled(rows, first, down, is_asked):
        return frame
    for frame in _frames(first, down, width):
        cells = _sample(rows, frame)
        if _holds_numbers(cells) and (is_asked or _has_matrix_pattern(cells)):
            return frame
    return None


def name_key(name: str) -> str:
    """Return the form of a name under which its spellings compare as equal."""
    return plain_name(name).casefold()


def _bare_upper_triangle(rows: Rows) -> Frame | None:
    """Frame an upper triangle with a blank diagonal or none, whose blank last row is lost."""
    blanks = len(_trimmed(rows[0])) - len(rows)
    for at, row in enumerate(rows):
        if any(row[: at + blanks]) or not any(row[at + blanks : at + blanks + 1]):
            return None
    if not _holds_numbers(rows[:_SAMPLE]):
        return None
    if blanks:
        return Frame(None, 0, 0, extra=1)
    has_diagonal = not any(_entry(rows, at, at) for at in range(len(rows)))
    return None if has_diagonal or len(rows) < 3 else Frame(None, 0, 0, extra=1, indent=1)


def _labelled(rows: Rows, first: list[str], down: list[str], is_asked: bool) -> Frame | None:
    """Frame a matrix in which most of the same names head the rows and the columns."""
    across, below = ([name_key(cell) for cell in cells[1:]] for cells in (first, down))
    if len(across) < 2 or not all(across) or is_number(first[0]):
        return None
    if any(map(is_number, across)) and not _are_numbers_names(rows, across):
        return None
    frame = Frame(down[1:], 1, 1, is_labelled=True)
    if across == numbered(len(across), 0) and len(across) <= 3 and not is_asked:
        # The library pandas numbers the rows and the columns of edges and points, too.
        cells = _sample(rows, frame)
        is_square = across == below and _holds_numbers(cells)
        is_distances = _is_hollow(cells) or (len(cells) > 2 and _is_symmetric(cells))
        return frame if is_square and is_distances else None
    is_numeric = _holds_numbers(_sample(rows, frame))
    if is_numeric and _is_staggered(across, below):  # R prints a `dist` like this.
        return Frame([first[1], *down[1:]], 1, 1, shift=1)
    if is_numeric and _is_staggered(below, across):
        return Frame([down[1], *first[1:]], 1, 1, extra=1, indent=1)
    shared = len(set(across) & set(below))
    return frame if shared > 1 and 2 * shared > len(below) else None


def _is_staggered(early: list[str], late: list[str]) -> bool:
    """Tell whether two lists agree, except that one lacks the last name and the other the first."""
    return early[1:] == late[:-1] and early[0] not in late


def _are_numbers_names(rows: Rows, across: list[str]) -> bool:
    """Tell whether the numbers in the first row and column are names.

    Those of a symmetric matrix agree too, and its corner may be blank.
    """
    if _counts(across):
        return True
    is_diagonal = rows[0][0] in ABSENT and rows[1][1:2] in ((), [], rows[0][:1])
    are_whole = all(is_integer(name) for name in across if is_number(name))
    return are_whole and not is_diagonal and len(set(across)) == len(across)


def _frames(first: list[str], down: list[str], width: int) -> Iterator[Frame]:
    """Yield the possible frames with names on one side, on none, or with other names on each."""
    is_alphabet = first[:2] in _ALPHABET or first[1:3] in _ALPHABET
    if names_coordinates(first) or (names_edges(first) and not is_alphabet):
        return
    if _may_be_names(first) and len(down) == len(first) + 1 and width <= len(first):
        yield Frame(first, 1, 0)
    if _is_wordy(down) and width >= len(down):
        yield Frame(down, 0, 1)
    has_both = _may_be_names(first[1:]) and _may_be_names(down[1:])
    if has_both and len(first) == len(down) == width > 3 and not is_number(first[0]):
        is_named_across = _counts(down[1:]) and not all(map(_MADE_UP.fullmatch, first[1:]))
        yield Frame(first[1:] if is_named_across else down[1:], 1, 1)
    if len(down) - 1 <= width <= len(down):
        yield Frame(None, 0, 0)


def _may_be_names(cells: list[str]) -> bool:
    """Tell whether these cells could label a matrix: they are words, or they count up."""
    return _is_wordy(cells) or _counts(cells)


def _is_wordy(cells: list[str]) -> bool:
    """Tell whether every cell is filled, and none could be an entry of a matrix."""
    return all(cells) and not any(map(_is_entry, cells))


def _counts(cells: list[str]) -> bool:
    """Tell whether the cells count up from 0 or from 1."""
    return cells in (numbered(len(cells), 0), numbered(len(cells)))


def _trimmed(cells: Sequence[str]) -> list[str]:
    """Drop the empty cells at the end of a row."""
    cells = list(cells)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _sample(rows: Rows, frame: Frame) -> Rows:
    """Return the matrix's first rows, without its labels."""
    return [row[frame.left :] for row in rows[frame.top : frame.top + _SAMPLE]]


def _is_entry(cell: str) -> bool:
    """Tell whether a cell is a number, infinity, or a mark for a missing value."""
    return cell in MISSING or cell.lower() == "inf" or is_number(cell)


def _holds_numbers(cells: Rows) -> bool:
    sample = [cell for row in cells for cell in row[:_SAMPLE]]
    return all(cell in ABSENT or is_number(cell) for cell in sample) and any(sample)


def _has_matrix_pattern(cells: Rows) -> bool:
    """Tell whether cells have an empty diagonal, or are symmetric. Three rows must have both."""
    if len(cells) > 3:
        return _is_hollow(cells) or _is_symmetric(cells)
    pairs = _mirrored(cells)
    is_triangle = not all(map(any, zip(*pairs, strict=True)))
    return _is_hollow(cells) and (_is_symmetric(cells) or is_triangle) and any(map(any, pairs))


def _is_hollow(cells: Rows) -> bool:
    """Tell whether the diagonal is all zeros, or all one number far dearer than the others."""
    diagonal = {_entry(cells, at, at) or 0 for at in range(len(cells))}
    dearest = max((entry or 0 for pair in _mirrored(cells) for entry in pair), default=0)
    return diagonal == {0} or (len(diagonal) == 1 and max(diagonal) > 10 * dearest > 0)


def _is_symmetric(cells: Rows) -> bool:
    return all(below == above for below, above in _mirrored(cells))


def _mirrored(cells: Rows) -> list[tuple[float | None, float | None]]:
    """Pair each entry below the diagonal with its mirror image above."""
    return [
        (_entry(cells, row, column), _entry(cells, column, row))
        for row in range(len(cells))
        for column in range(row)
    ]


def _entry(cells: Rows, row: int, column: int) -> float | None:
    """Read one entry of a matrix, with either decimal mark."""
    cell = cells[row][column] if column < len(cells[row]) else ""
    return value(cell, ".") or value(cell, ",")


def read_matrices(table: Table, reading: Reading) -> ParsedNetwork | None:
    """Read the table as a matrix of distances, or return None if it is none."""
    is_asked = reading.layout in ("matrix", "adjacency")
    if reading.layout in ("edges", "points", "counted"):
        return None
    fits = abs(len(table) - table.width) <= 1
    rows = list(zip(*table.columns, strict=True)) if fits or len(table) <= MOST_ROWS else []
    if (frame := frame_of(rows, is_asked)) is None:
        if is_asked:
            raise table.error(0, "this is no square table of numbers")
        return None
    matrix = _values(table, frame, reading)
    names = frame.names or numbered(len(matrix))
    if len(set(names)) < len(names):
        raise table.error(0, "two vertices have the same name")
    layout = f"a matrix of distances between {len(names):,} vertices"
    if frame.is_labelled or is_asked:
        read_as(layout)
    else:
        guessed(table.place(0), layout)
    if not frame.names and table.first[1:] == table.columns[0][1:] == numbered(len(matrix) - 1):
        remark(table.place(0), "if the first row and column are names, leave their corner blank")
    return from_matrix(matrix, names, lambda row: table.place(frame.top + row), reading)


def from_matrix(
    matrix: Matrix, names: list[str], place: Callable[[int], str], reading: Reading
) -> ParsedNetwork:
    """Return the network of a matrix, in which NaN or ∞ is no edge. `place` locates a row."""
    if cause := too_many(len(matrix)):
        raise InputError(f"{place(0)}: {cause}")
    is_present = (matrix < np.inf) & ~np.eye(len(matrix), dtype=bool)
    if np.any(np.isfinite(diagonal := matrix.diagonal()) & (diagonal != 0)):
        remark(place(0), "ignored the numbers on the diagonal")
    if _zeros_are_blanks(matrix, is_present):
        is_present &= (
            np.triu(is_present)
            if not np.tril(np.where(is_present, matrix, 0)).any()
            else np.tril(is_present)
        )
    if (is_present & (matrix == 0)).any() and not _zeros_are_edges(
        matrix[is_present], place(0), reading
    ):
        is_present &= matrix != 0
    if set(matrix[is_present & (matrix < 0)]) == {-1}:
        remark(place(0), "took −1 for a cost; for no edge, leave it blank")
    tails, heads = np.nonzero(np.triu(is_present | is_present.T))
    if missing := len(matrix) * (len(matrix) - 1) // 2 - len(tails):
        remark(place(0), f"no edge joins {counted(missing, 'pair')} of vertices")
    # Both directions of each edge are listed, so that they are compared as in a list.
    both = np.stack([tails, heads, heads, tails], axis=1).reshape(-1, 2)
    both = both[is_present[both[:, 0], both[:, 1]]]
    try:
        weights = numbers("distances", matrix[both[:, 0], both[:, 1]], (None,))
    except RowError as error:
        raise InputError(f"{place(both[error.row, 0])}: {error.cause}") from None
    network = ParsedNetwork(names, np.sort(both), weights)
    return simplified(network, lambda at: place(both[at, 0]), reading.repeats, quietly=True)


def _zeros_are_blanks(matrix: Matrix, is_present: np.ndarray) -> bool:
    """Tell whether just one triangle holds anything but zeros."""
    entries = np.where(is_present, matrix, 0)
    return bool(np.tril(entries).any() != np.triu(entries).any())


def _zeros_are_edges(values: np.ndarray, place: str, reading: Reading) -> bool:
    """Decide whether a 0 in a matrix is an edge that costs nothing, or raise if in doubt."""
    if reading.layout in ("matrix", "adjacency"):
        return reading.layout == "matrix"
    if np.isin(values, (0, 1)).all():
        remark(place, "it holds only 0 and 1, so took 0 for no edge")
        return False
    cause = "a 0 could be an edge that costs nothing, or no edge"
    raise InputError(f"{place}: {cause}; give --layout matrix or --layout adjacency")


def _values(table: Table, frame: Frame, reading: Reading) -> Matrix:
    """Return the distances, with NaN for a blank and the columns in the order of the rows."""
    size = len(table) - frame.top + frame.shift + frame.extra
    if cause := too_many(size):
        raise table.error(len(table), cause)
    columns = table.columns[frame.left :]
    if frame.names and frame.is_labelled:
        columns = _in_order(table, frame.names)
    if any(map(any, columns[size - frame.indent :])):
        raise table.error(0, "this matrix has more columns than rows")
    columns = columns[: size - frame.indent]
    cells = [cell for column in columns for cell in column[frame.top :]]
    lines = list(table.lines[frame.top :]) * len(columns)
    is_present = np.array([cell not in ABSENT for cell in cells], bool)
    flat = replace(table, columns=[cells], lines=lines).where(is_present)
    values = np.full(len(cells), np.nan)
    values[is_present] = flat.numbers([0], "distance", reading.decimal)[:, 0]
    matrix = np.full((size, size), np.nan)
    block = matrix[frame.shift : size - frame.extra, frame.indent :]
    block[:, : len(columns)] = values.reshape(len(columns), -1).T
    _check_triangle(table, matrix)
    return matrix


def _in_order(table: Table, names: list[str]) -> list[list[str]]:
    """Return the columns of a matrix with names on both sides, in the order of its rows."""
    columns = [column for column in table.columns[1:] if any(column)]
    heads = [plain_name(column[0]) for column in columns]
    row_names = list(map(plain_name, names))
    if sorted(heads) != sorted(row_names):
        heads = list(map(name_key, heads))
        row_names = list(map(name_key, row_names))
    by_name = dict(zip(heads, columns, strict=True))
    for row, name in enumerate(row_names):
        if name not in by_name:
            raise table.error(row + 1, f"this matrix has a row {names[row]!r}, and no such column")
    if len(columns) != len(set(row_names)) or len(set(row_names)) < len(names):
        raise table.error(0, "each name of this matrix needs one row and one column")
    return [by_name[name] for name in row_names]


def _check_triangle(table: Table, matrix: Matrix) -> None:
    """Refuse an upper triangle whose rows all start at the left, as it would be misread."""
    is_present = ~np.isnan(matrix)
    lengths = is_present.sum(axis=1)
    if len(matrix) > 2 and is_present[:-1, 0].all() and np.all(np.diff(lengths) == -1):
        raise table.error(0, "put each distance under its column, with blanks below the diagonal")
