"""Hold columns of texts, whatever they came from, with the place of each row for messages."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import compress, islice
from typing import Any

import numpy as np

from lagjax._formats.decimals import ambiguity, decimal_mark, is_number, value, with_point
from lagjax._formats.reading import remark
from lagjax._formats.source import MARKS
from lagjax._problems.validation import EXACT_INTEGERS, changes_whole_number, too_large
from lagjax._util.errors import InputError, RowError
from subproblems.support.shapes import Mask

Roles = dict[str, list[int]]  # These columns could hold each role.

_SAMPLE = 200  # This many cells show whether a column is numeric.
_PLAIN = re.compile(r"[-+0-9.eE]*")


@dataclass(frozen=True)
class Table:
    """A table holds columns of texts. Its first row may be a header."""

    origin: object  # This is a path, or what else to call the table.
    columns: list[list[str]]
    lines: Sequence[object]  # These are the rows' lines in the file, or their labels.
    delimiter: str = ""  # With none, its numbers were never typed, so they have decimal points.
    known: Mapping[str, list[int]] = field(default_factory=dict)  # Its format states these roles.
    # These are the words of a comment just above the first row.
    comment: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def first(self) -> list[str]:
        """Return the cells of the first row."""
        return [column[0] for column in self.columns]

    def named(self, name: object) -> int | None:
        """Find the column with this name in the first row, or else with it in any case."""
        if not isinstance(name, str):
            return None
        folded = [_folded(cell) for cell in self.first]
        if name in self.first:
            return self.first.index(name)
        return folded.index(_folded(name)) if _folded(name) in folded else None

    def body(self) -> "Table":
        """Return the table without its first row."""
        return replace(self, columns=[column[1:] for column in self.columns], lines=self.lines[1:])

    def under(self, whole: "Table") -> "Table":
        """Put these rows below the header of the `whole` table they came from, or a blank one."""
        header = whole.first if len(whole) > len(self) else [""] * self.width
        columns = [[name, *cells] for name, cells in zip(header, self.columns, strict=True)]
        return replace(self, columns=columns, lines=[*whole.lines[:1], *self.lines])

    def taking(self, columns: Sequence[int]) -> "Table":
        """Return the table with only these columns."""
        return replace(self, columns=[self.columns[column] for column in columns])

    def where(self, kept: Mask) -> "Table":
        """Return the table with only the marked rows."""
        flags = kept.tolist()
        columns = [list(compress(column, flags)) for column in self.columns]
        return replace(self, columns=columns, lines=list(compress(self.lines, flags)))

    def texts(self, column: int, what: str) -> list[str]:
        """Return a column's cells, or raise at the first empty one."""
        cells = self.columns[column]
        if "" in cells:
            raise self.error(cells.index(""), f"the {what} in column {column + 1} is missing")
        return cells

    def refuse_summary(self, names: list[str], what: str) -> None:
        """Refuse a last row that is a total or an average, as a spreadsheet's often is."""
        if names[-1].casefold().rstrip(":") in ("total", "sum", "average", "mean"):
            cause = f"{names[-1]!r} looks like a summary, not a {what}; remove the row"
            raise self.error(len(self), cause)

    def is_numeric(self, column: int, start: int = 0) -> bool:
        """Tell whether most of a column's first filled cells, from row `start` on, are numbers."""
        cells = list(islice(filter(None, islice(self.columns[column], start, None)), _SAMPLE))
        return bool(cells) and 2 * sum(map(is_number, cells)) > len(cells)

    def numbers(self, columns: list[int], what: str, decimal: str | None) -> np.ndarray:
        """Read these columns as numbers, with one decimal mark for all of them."""
        cells = [cell for column in columns for cell in self.texts(column, what)]
        mark = self._mark(cells, decimal)
        array = _quickly(cells, mark)
        if array is None:
            array = self._slowly(cells, mark, what)
        for at in np.flatnonzero(np.abs(array) >= EXACT_INTEGERS).tolist():
            digits = str(with_point(cells[at], mark))
            if changes_whole_number(digits, float(array[at])):
                raise self.error(at % len(self), too_large(cells[at][:40]))
        return array.reshape(len(columns), len(self)).T

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Give any `RowError` within the block the file's name and the row's line."""
        try:
            yield
        except RowError as error:
            raise self.error(error.row, error.cause) from None

    def place(self, row: int) -> str:
        """Name the file and the line of this row, for a message."""
        line = self.lines[min(row, len(self) - 1)] if len(self) else 1
        return f"{self.origin}:{line}" if line != "" else str(self.origin)

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {cause}")

    def _mark(self, cells: list[str], decimal: str | None) -> str:
        """Decide whether these cells' decimal mark is a point or a comma, or raise if in doubt."""
        if decimal and (self.delimiter or "," in "".join(cells)):
            return MARKS[decimal]
        if self.delimiter != ";" and "," not in "".join(cells):
            return "."
        mark, doubtful = decimal_mark(cells, self.delimiter == ";")
        if doubtful:
            raise self.error(cells.index(doubtful) % len(self), ambiguity(doubtful))
        return mark

    def _slowly(self, cells: list[str], mark: str, what: str) -> np.ndarray:
        """Parse the cells one at a time, so that an error can name the one at fault."""
        values = [value(cell, mark) for cell in cells]
        if None in values:
            cell = cells[at := values.index(None)]
            mixed = f", with the decimal mark {mark!r}" * is_number(cell)
            raise self.error(at % len(self), f"expected a finite {what}{mixed}, not {cell[:40]!r}")
        return np.array(values, float)


def _quickly(cells: list[str], mark: str) -> np.ndarray | None:
    """Read cells as numbers in bulk, or return None unless all are finite and have no groups."""
    if mark == ",":
        if "." in "".join(cells):
            return None
        cells = [cell.replace(",", ".") for cell in cells]
    if not _PLAIN.fullmatch("".join(cells)):
        return None
    try:
        array = np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None
    return array if np.isfinite(array).all() else None


def attribute_table(
    origin: object,
    known: Mapping[str, list[str]],
    others: Mapping[Any, Sequence[object]],
    lines: Iterable[object],
) -> Table:
    """Make a table of attributes, whose `known` columns come first, each under its role's name."""
    columns = [[role, *cells] for role, cells in known.items()]
    columns += [[str(name), *map(cell_text, values)] for name, values in others.items()]
    roles = {role: [at] for at, role in enumerate(known)}
    return Table(origin, columns, ["", *lines], known=roles)


def cell_text(value: object) -> str:
    """Return the text of a value from a workbook, DataFrame or graph. A missing one is blank."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return "" if value != value else repr(value).removesuffix(".0")
    return "" if value is None else str(value)


# The rest decides which names of vertices are the same, and which only look it.

_NOT_AVAILABLE = {"NA", "N/A", "n/a", "nan", "NaN", "<NA>", "null", "NULL", "None", "#N/A"}
MISSING = _NOT_AVAILABLE | {"", "-", "–", "—"}
_NO_NAMES = _NOT_AVAILABLE | {"#REF!", "#VALUE!", "#NAME?"}

# These are whole numbers as pandas writes them from a column that held a blank, as R writes 100000,
# and as NumPy writes any.
_WHOLE = re.compile(r"-?(0|[1-9]\d{0,14})[.,]0+|\d(\.\d{1,18})?e\+(0\d|1[0-4])", re.A)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")


def is_integer(name: str) -> bool:
    return _INTEGER.fullmatch(name) is not None


def plain_name(name: str) -> str:
    """Return 2 for 2.0, and any other name as it is."""
    if not _WHOLE.fullmatch(name) or (value := float(name.replace(",", "."))) % 1:
        return name
    return str(int(value))


def respelt(table: Table, names: Collection[str]) -> dict[str, str]:
    """Map whole numbers to their plain spelling, if they are not all written in one way."""
    changed = {
        name: plain for name in names if not name.isdigit() and (plain := plain_name(name)) != name
    }
    if not changed:
        return {}
    has_twins = len({changed.get(name, name) for name in names}) < len(names)
    is_mixed = len(changed) < len(names) and all(
        is_integer(changed.get(name, name)) for name in names
    )
    if not (has_twins or is_mixed):
        return {}
    name = next(iter(changed))
    remark(
        table.place(_row_of(table, name)),
        f"took {name} for the vertex {changed[name]}, and likewise for the others",
    )
    return changed


def check_for_gaps(table: Table, names: Collection[str]) -> None:
    """Refuse NA among numbers as a missing value, and warn of it among words: it may be Namibia."""
    if not (gaps := [name for name in sorted(_NO_NAMES) if name in names]):
        return
    row = _row_of(table, gaps[0])
    if all(is_integer(plain_name(name)) for name in names if name not in gaps):
        raise table.error(row, f"{gaps[0]!r} stands for a missing vertex; fill it in")
    remark(table.place(row), f"took {gaps[0]!r} for the name of a vertex")


def remark_on_twins(table: Table, names: Collection[str]) -> None:
    """Tell the user of two names that differ so little that one may be a misspelling."""
    seen: dict[str, str] = {}
    for name in names:
        plain = name.lstrip("0") if name.isdigit() else _folded(name)
        if seen.setdefault(plain, name) != name:
            cause = f"{seen[plain]!r} and {name!r} count as two vertices; is one misspelt?"
            return remark(table.place(_row_of(table, name)), cause)


def _folded(name: str) -> str:
    """Reduce a name to a form that ignores case, spacing and a final full stop."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".").split())


def _row_of(table: Table, name: str) -> int:
    """Return the first row in which this name stands."""
    return min((column.index(name) for column in table.columns if name in column), default=0)


ORIGIN = "the DataFrame"
