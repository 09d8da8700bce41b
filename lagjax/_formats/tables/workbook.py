"""Read a sheet of an Excel workbook, through openpyxl."""

import io
import re
import shlex
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from lagjax._formats.reading import read_as, remark
from lagjax._formats.tables.cells import Line, framed, tidy
from lagjax._formats.tables.roles import names_coordinates, names_edges
from lagjax._formats.tables.text_table import Table, cell_text
from lagjax._util.errors import InputError, require

_HEAD = 25  # A header is sought in this many rows.
_MOST_ROWS = 2**20  # Excel has this limit.
_NUMBER = re.compile(r"[-+.\de]*", re.A)
_STALE = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)|calcCompleted\s*=\s*["'](0|false)""")
# Each cell uses this much of the limit, so that a few cells far apart cannot fill the memory.
_BYTES_PER_CELL = 2


def recognises(data: bytes) -> bool:
    """Tell whether the bytes are a zipped workbook, of Excel or of OpenDocument."""
    return data.startswith(b"PK\x03\x04") and (b"xl/" in data or b"opendocument" in data[:100])


class Sheet(NamedTuple):
    origin: str
    lines: list[Line]

    def table(self) -> Table:
        return framed(self.origin, self.lines, "")

    def numbers_as_text(self) -> str | None:
        """Return the sheet as CSV, with a line for each row, if it holds nothing but numbers."""
        if not all(_NUMBER.fullmatch(cell) for _, cells in self.lines for cell in cells):
            return None
        rows = {line: ",".join(cells).rstrip(",") for line, cells in self.lines}
        return "\n".join(rows.get(line, "") for line in range(1, max(rows) + 1))


def read(path: Path, data: bytes, limit: int, sheet_name: str | None, *, is_network: bool) -> Sheet:
    """Read the named sheet, or else the likeliest. The parts may unpack to `limit` bytes in all."""
    if b"opendocument" in data[:100]:
        raise InputError(f"{path}: this is an OpenDocument file; save it as .xlsx or CSV")
    openpyxl = require("openpyxl", "excel")
    require("defusedxml", "excel")  # With it, openpyxl refuses XML's entities.
    with _reading(path):
        has_formulas, is_stale = _checked(path, data, limit)
        book = openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True, keep_links=False
        )
        sheet = _named(path, book, sheet_name) if sheet_name else _likeliest(path, book, is_network)
        origin = f"{path}#{sheet.title}"
        lines = _lines(origin, sheet, limit)
        if has_formulas:
            written = openpyxl.load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
            _check_formulas(origin, sheet, written[sheet.title], is_stale)
    if is_network:
        read_as(f"the sheet {sheet.title!r}")
    if not lines:
        raise InputError(f"{origin}: the sheet is empty")
    return Sheet(origin, _without_margin(lines))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Turn openpyxl's errors into one of ours, and silence its warnings of unknown styles."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except InputError:
        raise
    except Exception:
        raise InputError(f"{path}: not an .xlsx workbook, or a damaged one") from None


def _checked(path: Path, data: bytes, limit: int) -> tuple[bool, bool]:
    """Tell whether any cell has a formula, and whether the workbook asks to be calculated.

    It refuses a workbook that is too large, or defines entities.

    A part cannot unpack to more than it declares.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > limit:
            raise InputError(f"{path}: expands past {limit >> 20} MB; save the sheet as CSV")
        has_formulas = is_stale = False
        for name in archive.namelist():
            content = archive.read(name)
            if b"<!ENTITY" in content:
                raise InputError(f"{path}: its XML defines entities, which lagjax does not load")
            has_formulas |= re.search(rb"<(\w+:)?f[ >]", content) is not None
            is_stale |= name.endswith("workbook.xml") and _STALE.search(content) is not None
    return has_formulas, is_stale


def _named(path: Path, book: Any, name: str) -> Any:
    """Find a workbook's sheet by its title or its number."""
    sheets = book.worksheets
    numbers = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    known = numbers | {sheet.title.casefold(): sheet for sheet in sheets}
    if (sheet := known.get(name.casefold())) is None:
        names = ", ".join(repr(sheet.title) for sheet in sheets)
        raise InputError(f"{path}: there is no sheet {name!r}; it has {names}")
    return sheet


def _likeliest(path: Path, book: Any, is_network: bool) -> Any:
    """Return the only sheet with data, or the only one whose header names edges or points."""
    visible = (sheet for sheet in book.worksheets if sheet.sheet_state == "visible")
    heads = {sheet: list(islice(filter(any, _rows(sheet)), _HEAD)) for sheet in visible}
    filled = [sheet for sheet, rows in heads.items() if rows]
    if len(filled) < 2:
        return (filled or book.worksheets)[0]
    likely = [sheet for sheet in filled if any(_is_header(list(row)) for row in heads[sheet])]
    if is_network and len(likely) == 1:
        remark(path, f"read the sheet {likely[0].title!r}; for another, give --sheet")
        return likely[0]
    titles = [sheet.title for sheet in likely + [each for each in filled if each not in likely]]
    if is_network:
        options = (f"--sheet {shlex.quote(title)}" for title in titles)
    else:
        options = (shlex.quote(f"{path}#{title}") for title in titles)
    raise InputError(f"{path}: several sheets hold data; give {' or '.join(options)}")


def _is_header(row: list[str]) -> bool:
    return names_edges(row) or names_coordinates(row)


def _values(sheet: Any) -> Iterator[tuple[object, ...]]:
    """Yield the values of each of a sheet's rows, up to a limit on rows."""
    sheet.reset_dimensions()  # The stated ones may be wrong, or huge.
    return islice(sheet.iter_rows(values_only=True), _MOST_ROWS)


def _rows(sheet: Any) -> Iterator[tuple[str, ...]]:
    """Yield each of a sheet's rows as tidy texts."""
    return (tuple(tidy(cell_text(value)) for value in row) for row in _values(sheet))


def _lines(origin: str, sheet: Any, limit: int) -> list[Line]:
    """Read a sheet's rows that are not empty, with their numbers, up to a limit on size."""
    lines = []
    for line, cells in enumerate(_rows(sheet), 1):
        if (limit := limit - _BYTES_PER_CELL * len(cells)) < 0:
            raise InputError(f"{origin}:{line}: the sheet spreads over too many cells")
        if any(cells):
            lines.append((line, cells))
    return lines


def _without_margin(lines: list[Line]) -> list[Line]:
    """Drop the empty columns to the left of a sheet's data."""
    margin = min(next(at for at, cell in enumerate(cells) if cell) for _, cells in lines)
    return [(line, cells[margin:]) for line, cells in lines]


def _check_formulas(origin: str, sheet: Any, written: Any, is_stale: bool) -> None:
    """Refuse formulas that were never calculated. A program stores no value for them, or 0.

    Only a workbook that `is_stale` has such zeros, and there all the formulas of a column are 0.
    """
    sheet.reset_dimensions()
    remedy = "open the workbook in a spreadsheet, recalculate it, and save it again"
    zeros: dict[int, int] = {}  # This has the first such line of each column.
    calculated = set()
    rows = zip(sheet.iter_rows(), _values(written), strict=False)
    for line, (cells, formulas) in enumerate(rows, 1):
        for column, (cell, formula) in enumerate(zip(cells, formulas, strict=False)):
            if formula == cell.value:
                continue
            if cell.value is None and cell.data_type == "n":
                raise InputError(f"{origin}:{line}: a formula has no stored value; {remedy}")
            if cell.value in (0, "0"):
                zeros.setdefault(column, line)
            else:
                calculated.add(column)
    if lines := [line for column, line in zeros.items() if column not in calculated]:
        if is_stale:
            cause = "a formula was never calculated, and only has 0 stored for its value"
            raise InputError(f"{origin}:{min(lines)}: {cause}; {remedy}")
        # LibreOffice saves such zeros again without calculating them.
        remark(f"{origin}:{min(lines)}", "all the formulas of a column are 0; recalculate if wrong")
    elif zeros and is_stale:
        cause = "this formula's stored 0 may never have been calculated"
        remark(f"{origin}:{min(zeros.values())}", cause)
