"""From text to a table: the delimiter, the quotes and the remarks."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from itertools import dropwhile, islice
from pathlib import Path
from typing import TYPE_CHECKING, cast

from lagjax._formats.account import remark
from lagjax._formats.decimals import is_number
from lagjax._formats.tables.framing import SAMPLE, Line, framed
from lagjax._formats.tables.roles import names_coordinates, names_edges
from lagjax._formats.tables.text_table import Table
from lagjax._util.errors import InputError

if TYPE_CHECKING:
    from _csv import Reader

_HEAD_CHARACTERS = 200_000
_WIDEST = 50  # columns; a wider table may be a matrix, which its head does not show
_LONGEST_NAME = 40  # of a column
_ROWS_AT_ONCE = 250  # too few to wake the collector
_WIDE_GAP = re.compile(r"[ \t]{2,}|\t")
_PERCENT_NOTES = re.compile(r"(%(\s[^,;\t\n]*)?\n)+")  # as KONECT and MATLAB write comments


_LONGEST_CELL = 2**31 - 1  # the csv module's own limit is shorter than a road's geometry


def parse(path: Path, text: str, *, is_network: bool = False) -> Table:
    # That limit is the whole process's, so it is only ever raised.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), _LONGEST_CELL)))
    if notes := _PERCENT_NOTES.match(text):
        text = re.sub(r"(?m)^%", "# ", notes[0]) + text[notes.end() :]
    if declared := re.match(r'\s*"?sep=(.)"?[ ,;\t]*\n', text, re.I):
        delimiter = declared[1]
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    else:
        delimiter = _delimiter(path, text, is_network)
        if delimiter == " " and _has_wide_gaps(text):
            text = "\n".join(_WIDE_GAP.sub("\t", line.strip()) for line in text.split("\n"))
            delimiter = "\t"
    table = _long_table(path, text, delimiter) or _table(path, text, delimiter)
    return replace(table, comment=_comment_above(text, cast(int, table.lines[0])))


def _comment_above(text: str, line: int) -> list[str]:
    above = text[:_HEAD_CHARACTERS].split("\n", line)[line - 2 : line - 1] if line > 1 else []
    is_comment = above and above[0].lstrip().startswith("#")
    return re.findall(r"[^\s,;|#]+", above[0]) if is_comment else []


def _has_wide_gaps(text: str) -> bool:
    """Whether names hold single spaces, and only wider gaps line the rows up."""
    lines = (line.strip() for line in text[:_HEAD_CHARACTERS].split("\n", SAMPLE)[:SAMPLE])
    rows = [_WIDE_GAP.split(line) for line in lines if line and not line.startswith("#")]
    widths = set(map(len, rows))
    if len(widths) != 1 or widths == {1} or '"' in text[:_HEAD_CHARACTERS]:
        return False
    if len({len(" ".join(row).split()) for row in rows}) == 1:
        return False
    spaced = [cell.split() for row in rows for cell in row if " " in cell]
    return not any(is_number(words[0]) or is_number(words[-1]) for words in spaced)


def _table(path: Path, text: str, delimiter: str) -> Table:
    return framed(path, list(_rows(path, text, delimiter)), delimiter)


def _long_table(path: Path, text: str, delimiter: str) -> Table | None:
    """If each line below the head is one full row, they are turned into columns in bulk."""
    if (cut := text.find("\n", _HEAD_CHARACTERS)) < 0 or text.count('"', 0, cut) % 2:
        return None
    tail = text[cut + 1 :].rstrip("\n")
    if not tail or "#" in tail:
        return None
    try:
        head = _table(path, text[:cut], delimiter)
        more = _columns(tail, delimiter, head.width) if head.width <= _WIDEST else None
    except (InputError, csv.Error):
        return None  # the whole table may be right, and otherwise says what is wrong
    if not more or "" in more[0] or len(more[0]) != tail.count("\n") + 1:
        return None
    if head.first[1:2] == [str(len(head) + len(more[0]) - 1)]:  # it may count the rows
        return None
    first = text.count("\n", 0, cut) + 2
    columns = [own + rest for own, rest in zip(head.columns, more, strict=True)]
    return replace(head, columns=columns, lines=[*head.lines, *range(first, first + len(more[0]))])


def _columns(text: str, delimiter: str, width: int) -> list[list[str]] | None:
    """None if any row has another width."""
    reader = _reader(text, delimiter, strict=True)
    clean = str.strip if text.isascii() else tidy
    columns: list[list[str]] = [[] for _ in range(width)]
    while rows := list(islice(reader, _ROWS_AT_ONCE)):
        if set(map(len, rows)) != {width}:
            return None
        for column, cells in zip(columns, zip(*rows, strict=True), strict=True):
            column.extend(map(clean, cells))
    return columns


def _reader(text: str, delimiter: str, *, strict: bool = False) -> "Reader":
    lines = io.StringIO(text.replace("\t", " ") if delimiter == " " else text)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(path: Path, text: str, delimiter: str, strict: bool = True) -> Iterator[Line]:
    """They are tuples, which Python's collector soon stops looking at."""
    clean = str.strip if text.isascii() else tidy
    end = 0
    try:
        reader = _reader(text, delimiter)
        last = text.count("\n")
        lines = text.split("\n") if "#" in text else []
        for row in reader:
            line = end + 1
            end = reader.line_num
            cells = tuple(map(clean, row))
            if strict and end > line and not any(cells[1:]) and end >= last:
                raise csv.Error("a quote is never closed")
            is_marked = any(cells) and cells[0].startswith("#")
            if any(cells) and not (is_marked and _is_remark(cells, lines[line - 1], delimiter)):
                yield line, cells
            elif strict and is_marked and _may_be_row(cells, lines[line - 2 : line + 1], delimiter):
                remark(
                    f"{path}:{line}", "skipped this line as a comment; to keep it, quote its name"
                )
    except (csv.Error, ValueError) as error:
        if strict:
            raise InputError(f"{path}:{end + 1}: not a readable table: {error}") from None


def _is_remark(cells: tuple[str, ...], line: str, delimiter: str) -> bool:
    """A name such as #1 may begin a row too, and so may any that is quoted.

    A header may begin with the column #, which numbers the rows.
    """
    if not any(cells[1:]):
        return True
    is_header = names_edges(list(cells[1:])) or names_coordinates(list(cells[1:]))
    if line.lstrip().startswith('"'):
        return False
    if cells[0] == "#" and delimiter not in " \t" and is_header:
        return False
    return cells[0][1:2] in ("", " ")


def _may_be_row(cells: tuple[str, ...], around: list[str], delimiter: str) -> bool:
    """Whether a comment has as many cells as a row next to it, and ends in a number as well."""
    rows = (line for line in around if line.strip() and not line.lstrip().startswith("#"))
    is_alike = any(line.count(delimiter) == len(cells) - 1 for line in rows)
    return delimiter != " " and len(cells) > 1 and is_alike and any(map(is_number, cells[1:]))


def tidy(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell).strip().strip("\u200b\ufeff")


def _delimiter(path: Path, text: str, is_network: bool) -> str:
    """The one that splits the most rows alike. Commas and spaces occur inside cells, so they
    lose ties."""
    samples = {
        delimiter: [
            cells for _, cells in islice(_rows(path, text[:200_000], delimiter, False), SAMPLE)
        ]
        for delimiter in "\t;|, "
    }
    if (named := _by_header(samples)) and not named.isspace():
        return named
    scores = {
        each: sum(sum(map(bool, cells)) > 1 for cells in rows) for each, rows in samples.items()
    }
    scores |= {each: 0 for each in ";|" if _is_inside_cells(samples[each], samples[","])}
    top = max(scores.values())
    best = next(
        each
        for each, score in scores.items()
        if score >= (top + 1) // 2 + (top > 3 and each == ",")
    )
    if best == "\t" and _has_runs_of_blanks(samples["\t"], samples[" "], is_network):
        return " "
    return " " if best == "," and _has_spaced_decimals(text) else best


def _is_inside_cells(own: list[tuple[str, ...]], by_commas: list[tuple[str, ...]]) -> bool:
    """Whether commas part all the rows alike, and this one does not even part the first."""
    widths = set(map(len, by_commas))
    return len(widths) == 1 and min(widths) > 2 and bool(own) and len(own[0]) == 1


def _by_header(samples: dict[str, list[tuple[str, ...]]]) -> str | None:
    """The first that parts the first row into the names of columns, whatever the cells hold."""
    for delimiter, rows in samples.items():
        header = [cell for cell in rows[0] if len(cell) < _LONGEST_NAME] if rows else []
        if names_edges(header) or names_coordinates(header):
            return delimiter
    return None


def _has_runs_of_blanks(
    by_tabs: list[tuple[str, ...]], by_blanks: list[tuple[str, ...]], is_network: bool
) -> bool:
    """Whether the rows line up when split at all blanks, and do not at single tabs."""
    if len({sum(map(bool, cells)) for cells in by_blanks}) != 1 or max(map(len, by_tabs)) < 2:
        return False
    by_tabs = list(
        dropwhile(lambda cells: len(cells) == 1 and not is_number(cells[0].split()[-1]), by_tabs)
    )
    if len({tuple(at for at, cell in enumerate(cells) if cell) for cells in by_tabs}) > 1:
        return True
    # A tab before the weight alone, or before both a vertex and its weight.
    words = [cell.split() for cells in by_tabs[1:] for cell in cells]
    holds_numbers = any(len(each) > 1 and all(map(is_number, each)) for each in words)
    is_narrow = sum(map(bool, by_tabs[-1])) == 2 < sum(map(bool, by_blanks[0]))
    return is_network and is_narrow and (holds_numbers or is_number(by_blanks[-1][-1]))


def _has_spaced_decimals(text: str) -> bool:
    """Rows such as `a b 2,5`, whose only comma is a decimal mark."""
    lines = [line for line in text[:20_000].split("\n")[:SAMPLE] if "," in line]
    return all(re.fullmatch(r"[^,]*\S +\S+ +-?\d+,\d+\s*", line) for line in lines)
