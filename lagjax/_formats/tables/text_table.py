"""Columns of texts, whatever they came from, with the place of each row for messages."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import compress, islice

import numpy as np

from lagjax._formats import decimals
from lagjax._problems import floats
from lagjax._util.errors import InputError, RowError
from subproblems.support.shapes import Mask

Roles = dict[str, list[int]]  # the columns that could hold each

_SAMPLE = 200  # cells
_PLAIN = re.compile(r"[-+0-9.eE]*")


@dataclass(frozen=True)
class Table:
    """The first row may be a header."""

    origin: object  # a path, or what else to call it
    columns: list[list[str]]
    lines: Sequence[object]  # of the rows in the file, or their labels
    delimiter: str = ""  # none: its numbers were never typed, so they have decimal points
    known: Mapping[str, list[int]] = field(default_factory=dict)  # roles that its format states
    comment: list[str] = field(default_factory=list)  # the words of one just above the first row

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def first(self) -> list[str]:
        return [column[0] for column in self.columns]

    def body(self) -> "Table":
        return replace(self, columns=[column[1:] for column in self.columns], lines=self.lines[1:])

    def taking(self, columns: Sequence[int]) -> "Table":
        return replace(self, columns=[self.columns[column] for column in columns])

    def where(self, kept: Mask) -> "Table":
        flags = kept.tolist()
        columns = [list(compress(column, flags)) for column in self.columns]
        return replace(self, columns=columns, lines=list(compress(self.lines, flags)))

    def texts(self, column: int, what: str) -> list[str]:
        cells = self.columns[column]
        if "" in cells:
            raise self.error(cells.index(""), f"the {what} in column {column + 1} is missing")
        return cells

    def is_numeric(self, column: int, start: int = 0) -> bool:
        """By its first cells from that row on, blank ones aside."""
        cells = list(islice(filter(None, islice(self.columns[column], start, None)), _SAMPLE))
        return bool(cells) and 2 * sum(map(decimals.is_number, cells)) > len(cells)

    def numbers(self, columns: list[int], what: str, decimal: str | None) -> np.ndarray:
        """One decimal mark holds for all these columns."""
        cells = [cell for column in columns for cell in self.texts(column, what)]
        mark = self._mark(cells, decimal)
        array = _quickly(cells, mark)
        if array is None:
            array = self._slowly(cells, mark, what)
        for at in np.flatnonzero(np.abs(array) >= floats.EXACT_INTEGERS).tolist():
            digits = str(decimals.with_point(cells[at], mark))
            if floats.changes_whole_number(digits, float(array[at])):
                raise self.error(at % len(self), floats.too_large(cells[at][:40]))
        return array.reshape(len(columns), len(self)).T

    @contextmanager
    def locating(self) -> Iterator[None]:
        try:
            yield
        except RowError as error:
            raise self.error(error.row, error.cause) from None

    def place(self, row: int) -> str:
        line = self.lines[min(row, len(self) - 1)] if len(self) else 1
        return f"{self.origin}:{line}" if line != "" else str(self.origin)

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}: {cause}")

    def _mark(self, cells: list[str], decimal: str | None) -> str:
        if decimal and (self.delimiter or "," in "".join(cells)):
            return decimals.MARKS[decimal]
        if self.delimiter != ";" and "," not in "".join(cells):
            return "."
        mark, doubtful = decimals.decimal_mark(cells, self.delimiter == ";")
        if doubtful:
            raise self.error(cells.index(doubtful) % len(self), decimals.ambiguity(doubtful))
        return mark

    def _slowly(self, cells: list[str], mark: str, what: str) -> np.ndarray:
        values = [decimals.value(cell, mark) for cell in cells]
        if None in values:
            cell = cells[at := values.index(None)]
            mixed = f", with the decimal mark {mark!r}" * decimals.is_number(cell)
            raise self.error(at % len(self), f"expected a finite {what}{mixed}, not {cell[:40]!r}")
        return np.array(values, float)


def _quickly(cells: list[str], mark: str) -> np.ndarray | None:
    """None unless all are finite numbers with no groups of digits."""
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


def cell_text(value: object) -> str:
    """Of a value from a workbook, a DataFrame or a graph. A missing one is blank."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return "" if value != value else repr(value).removesuffix(".0")
    return "" if value is None else str(value)
