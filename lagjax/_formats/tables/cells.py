"""From text to rows of cells: the delimiter, the header, and what to skip."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from lagjax._formats import decimals
from lagjax._problems import floats
from lagjax._util.errors import InputError, RowError

_SAMPLE = 60  # rows
_LONGEST_TITLE = 20  # rows


@dataclass(frozen=True)
class Table:
    """Rows of equal width, each with its line in the file. The first may be a header."""

    path: Path
    rows: list[list[str]]
    lines: list[int]
    delimiter: str

    @property
    def width(self) -> int:
        return len(self.rows[0])

    def body(self) -> "Table":
        return Table(self.path, self.rows[1:], self.lines[1:], self.delimiter)

    def texts(self, column: int, what: str) -> list[str]:
        cells = [row[column] for row in self.rows]
        if "" in cells:
            raise self.error(cells.index(""), f"the {what} in column {column + 1} is missing")
        return cells

    def numbers(self, columns: list[int], what: str, decimal: str | None) -> np.ndarray:
        """One decimal mark holds for all these columns."""
        cells = [cell for column in columns for cell in self.texts(column, what)]
        mark, doubtful = decimals.decimal_mark(cells, self.delimiter == ";")
        if decimal is None and doubtful:
            raise self.error(cells.index(doubtful) % len(self.rows), decimals.ambiguity(doubtful))
        mark = decimals.MARKS[decimal] if decimal else mark
        values = [decimals.value(cell, mark) for cell in cells]
        if None in values:
            cell = cells[at := values.index(None)]
            mixed = f", with the decimal mark {mark!r}" * decimals.is_number(cell)
            raise self.error(
                at % len(self.rows), f"expected a finite {what}{mixed}, not {cell[:40]!r}"
            )
        array = np.array(values, float)
        for at in np.flatnonzero(np.abs(array) >= floats.EXACT_INTEGERS).tolist():
            digits = str(decimals.with_point(cells[at], mark))
            if floats.changes_whole_number(digits, float(array[at])):
                raise self.error(at % len(self.rows), floats.too_large(cells[at][:40]))
        return array.reshape(len(columns), len(self.rows)).T

    @contextmanager
    def locating(self) -> Iterator[None]:
        try:
            yield
        except RowError as error:
            raise self.error(error.row, error.cause) from None

    def error(self, row: int, cause: str) -> InputError:
        line = self.lines[min(row, len(self.lines) - 1)] if self.lines else 1
        return InputError(f"{self.path}:{line}: {cause}")


def parse(path: Path, text: str) -> Table:
    if declared := re.match(r'\s*"?sep=(.)"?[ ,;\t]*\n', text, re.I):
        delimiter = declared[1]
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    else:
        delimiter = _delimiter(path, text)
    found = list(_rows(path, text, delimiter))
    if not found:
        raise InputError(f"{path}: the file is empty")
    filled = [sum(map(bool, cells)) for _, cells in found]
    usual = max(Counter(filled[:_SAMPLE]).items(), key=lambda item: (item[1], item[0]))[0]
    # Titles and notes above the table have fewer cells than its rows, and name no vertex of it.
    skipped = next(at for at, count in enumerate(filled) if count >= min(usual, 3))
    known = {cell for _, cells in found[skipped:] for cell in cells[:3]} - {""}
    for line, cells in found[:skipped]:
        if skipped > _LONGEST_TITLE or (sum(map(bool, cells)) > 1 and known.intersection(cells)):
            raise InputError(
                f"{path}:{line}: expected {usual} cells, found {sum(map(bool, cells))}"
            )
    lines = [line for line, _ in found[skipped:]]
    rows = [cells for _, cells in found[skipped:]]
    width = max(at + 1 for at, cell in enumerate(rows[0]) if cell)
    for line, cells in zip(lines, rows, strict=True):
        if any(cells[width:]):
            remedy = "; quote cells that hold a comma" if delimiter == "," else ""
            raise InputError(f"{path}:{line}: more cells than the {width} of the first row{remedy}")
    rows = [cells[:width] + [""] * (width - len(cells)) for cells in rows]
    used = [column for column in range(width) if any(row[column] for row in rows)]
    return Table(path, [[row[column] for column in used] for row in rows], lines, delimiter)


def _rows(
    path: Path, text: str, delimiter: str, strict: bool = True
) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    end = 0
    try:
        for row in reader:
            line = end + 1
            end = reader.line_num
            cells = [_tidy(cell) for cell in row]
            if strict and end > line and not any(cells[1:]) and end >= text.count("\n"):
                raise csv.Error("a quote is never closed")
            if any(cells) and not _is_remark(cells):
                yield line, cells
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}:{end + 1}: not a readable table: {error}") from None


def _is_remark(cells: list[str]) -> bool:
    """A name such as #1 may begin a row, too."""
    return cells[0].startswith("#") and (cells[0][1:2] in ("", " ") or not any(cells[1:]))


def _tidy(cell: str) -> str:
    return (
        cell.strip()
        if cell.isascii()
        else unicodedata.normalize("NFC", cell).strip().strip("\u200b\ufeff")
    )


def _delimiter(path: Path, text: str) -> str:
    """The one that splits the most rows alike. Commas and spaces occur inside cells, so they
    lose ties."""

    def agreement(delimiter: str) -> int:
        rows = islice(_rows(path, text[:200_000], delimiter, strict=False), _SAMPLE)
        counts = [sum(map(bool, cells)) for _, cells in rows]
        return sum(count > 1 for count in counts)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|, "}
    top = max(scores.values())
    best = next(
        each
        for each, score in scores.items()
        if score >= (top + 1) // 2 + (top > 3 and each == ",")
    )
    return " " if best == "," and _has_spaced_decimals(text) else best


def _has_spaced_decimals(text: str) -> bool:
    """Rows such as `a b 2,5`, whose only comma is a decimal mark."""
    lines = [line for line in text[:20_000].split("\n")[:_SAMPLE] if "," in line]
    return all(re.fullmatch(r"[^,]*\S +\S+ +-?\d+,\d+\s*", line) for line in lines)
