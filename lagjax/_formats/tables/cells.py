"""Turn text into a table, by finding its delimiter, its quotes and its remarks."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import dropwhile, islice
from pathlib import Path
from typing import TYPE_CHECKING, cast

from lagjax._formats.decimals import is_number
from lagjax._formats.reading import counted, remark
from lagjax._formats.tables.matrices import looks_like_one, with_corner
from lagjax._formats.tables.roles import names_coordinates, names_edges, roles_of
from lagjax._formats.tables.text_table import Table
from lagjax._util.errors import InputError

if TYPE_CHECKING:
    from _csv import Reader

# The first functions frame ragged rows: they find what stands above a table, and its width.

Line = tuple[int, tuple[str, ...]]  # A line has its number, and its cells.

SAMPLE = 60  # Guesses rest on this many rows.
_MOST_CELLS = 2 * 10**7  # At most this many cells may be filled in with blanks.
_LONGEST_TITLE = 20  # A title has at most this many rows.
# These are what pandas and R call an index that they read back.
_NO_NAME = re.compile(r"Unnamed: \d+|\.\.\.1")
_OLD_INDEX = re.compile(r"Unnamed: 0(\.\d+)?")
_RULE = re.compile(r":?[-=+]{3,}:?")


def framed(origin: object, parsed: list[Line], delimiter: str) -> Table:
    """Make a table of ragged rows, without any title. An index column's header comes out blank."""
    parsed[:SAMPLE] = [(line, cells) for line, cells in parsed[:SAMPLE] if not _is_rule(cells)]
    if not parsed:
        raise InputError(f"{origin}: the file is empty")
    if matrix := _matrix(origin, parsed, delimiter):
        return matrix
    parsed = _below_title(origin, parsed)
    line, first = parsed[0]
    first = ("", *first[1:]) if _NO_NAME.fullmatch(first[0]) else first
    if _lacks_index_cell(first, [cells for _, cells in parsed[1:SAMPLE]], delimiter):
        remark(f"{origin}:{line}", "the header is one cell short, as above an index")
        first = "", *first
    parsed[0] = line, tuple("" if _OLD_INDEX.fullmatch(cell) else cell for cell in first)
    return _table(origin, parsed, _length(first), delimiter)


def _is_rule(cells: tuple[str, ...]) -> bool:
    """Tell whether this is the line that Markdown and database shells draw below a header."""
    return all(map(_RULE.fullmatch, filter(None, cells)))


def _matrix(origin: object, parsed: list[Line], delimiter: str) -> Table | None:
    """Return the rows as a table if they look like a matrix or a triangle, and else None.

    A line of one cell may stand above it.
    """
    if len(parsed) > 3 + max(len(cells) for _, cells in parsed):
        return None
    for skipped in range(1 + (_filled(parsed[0][1]) == 1 and len(parsed) > 3)):
        rows = [cells for _, cells in parsed[skipped:]]
        rows[0] = tuple(with_corner(rows))
        if looks_like_one(rows):
            if skipped:
                remark(f"{origin}:{parsed[0][0]}", "skipped 1 line above the table")
            lines = list(zip((line for line, _ in parsed[skipped:]), rows, strict=True))
            return _table(origin, lines, max(map(len, rows)), delimiter, whole=True)
    return None


def _below_title(origin: object, parsed: list[Line]) -> list[Line]:
    """Drop the lines above a table's header or first row, such as a title or counts."""
    if _counts_the_rest(parsed):
        remark(f"{origin}:{parsed[0][0]}", "skipped this line, which counts the vertices and rows")
        return parsed[1:]
    counts = Counter(_filled(cells) for _, cells in parsed[:SAMPLE])
    usual = max(counts, key=lambda count: (counts[count], count))
    skipped = next(at for at, (_, cells) in enumerate(parsed) if _begins(cells, usual))
    skipped = max(skipped, _plain_header(parsed))
    _check_title(origin, parsed, skipped, usual)
    return parsed[skipped:]


def _counts_the_rest(parsed: list[Line]) -> bool:
    """Tell if the first row is `n m`, and would make a poor edge: a loop, or one to nowhere."""
    first = parsed[0][1]
    rows = len(parsed) - 1
    if first[1:2] != (str(rows),) or not 2 <= len(first) <= 3:
        return False
    names = {cell for _, cells in parsed[1:] for cell in cells[:2]}
    is_stray = first[1] not in names and (rows > len(names) + 1 or first[0] not in names)
    return first[0] == str(len(names)) and (rows == len(names) or is_stray)


def _filled(cells: tuple[str, ...]) -> int:
    """Count the cells that are not empty."""
    return sum(map(bool, cells))


def _length(cells: tuple[str, ...]) -> int:
    """Count the cells up to the last that is not empty."""
    return max((at + 1 for at, cell in enumerate(cells) if cell), default=0)


def _begins(cells: tuple[str, ...], usual: int) -> bool:
    """Tell whether the table begins at this row.

    Titles and notes have fewer cells than the rows. So has the header above an index.
    """
    count = _filled(cells)
    is_header = count == usual - 1 and (
        _names_columns(cells) or (not cells[0] and _length(cells) == usual)
    )
    return count >= min(usual, 3) or is_header


def _plain_header(parsed: list[Line]) -> int:
    """Return where a row such as `from to` stands below lines of words, or else 0."""
    for at, (_, cells) in enumerate(parsed[:_LONGEST_TITLE]):
        if any(map(is_number, cells)):
            break
        long = [cell for cell in cells if len(cell) > 2 or cell.lower() == "to"]
        if names_edges(long) or (
            names_coordinates(list(cells)) and _is_numeric(parsed[at + 1 : at + 2])
        ):
            return at
    return 0


def _is_numeric(lines: list[Line]) -> bool:
    """Tell whether any cell of these lines is a number."""
    return any(is_number(cell) for _, cells in lines for cell in cells)


def _names_columns(cells: tuple[str, ...]) -> bool:
    """Tell whether a row has two known headings or more, and no number."""
    return sum(map(len, roles_of(list(cells)).values())) >= 2 and not any(map(is_number, cells))


def _lacks_index_cell(first: tuple[str, ...], rows: list[tuple[str, ...]], delimiter: str) -> bool:
    """Tell whether the header lacks a cell above an index, as from R or pandas' to_string.

    The rows' extra cell could also be the decimals after a comma.
    """
    if not rows or not first[0] or not _names_columns(first):
        return False
    if any(_length(cells) != _length(first) + 1 for cells in rows):
        return False
    names = [cells[0] for cells in rows]
    is_unique = len(set(names)) == len(names)
    is_count = names in ([str(at + start) for at in range(len(names))] for start in (0, 1))
    may_be_split = delimiter == "," and all(cells[_length(first)].isdigit() for cells in rows)
    return is_unique and (is_count or "from" not in roles_of(list(first))) and not may_be_split


def _check_title(origin: object, parsed: list[Line], skipped: int, usual: int) -> None:
    """Refuse to skip lines that look like data: a title names no vertex, and is not all numbers."""
    if not skipped:
        return
    if skipped == 1 and parsed[0][1][1:2] == (str(len(parsed) - 1),):
        return remark(f"{origin}:{parsed[0][0]}", "skipped this line, which counts the rows")
    known = {cell for _, cells in parsed[skipped:] for cell in cells[:3]} - {""}
    for line, cells in parsed[:skipped]:
        count = _filled(cells)
        is_data = known.intersection(cells) or all(map(is_number, filter(None, cells)))
        if skipped > _LONGEST_TITLE or (count > 1 and is_data):
            raise InputError(f"{origin}:{line}: expected {usual} cells, found {count}")
    remark(f"{origin}:{parsed[0][0]}", f"skipped {counted(skipped, 'line')} above the table")


def _table(
    origin: object, parsed: list[Line], width: int, delimiter: str, *, whole: bool = False
) -> Table:
    """Turn rows into columns. Blank columns are left out, unless the table is to stay `whole`."""
    rows = [cells for _, cells in parsed]
    if set(map(len, rows)) == {width}:
        columns = [[cells[at] for cells in rows] for at in range(width)]
    else:
        for line, cells in parsed:
            if len(cells) > width and any(cells[width:]):
                remedy = "; quote cells that hold a comma" if delimiter == "," else ""
                cause = f"more cells than the {width} of the first row{remedy}"
                raise InputError(f"{origin}:{line}: {cause}")
        if width * len(rows) > _MOST_CELLS + 4 * sum(map(len, rows)):
            raise InputError(f"{origin}:{parsed[0][0]}: the rows are far shorter than the first")
        columns = [[cells[at] if at < len(cells) else "" for cells in rows] for at in range(width)]
    used = [column for column in columns if whole or any(column)]
    return Table(origin, used, [line for line, _ in parsed], delimiter)


# The other functions split text into rows.

_HEAD_CHARACTERS = 200_000
_WIDEST = 50  # A table with more columns may be a matrix, which its head does not show.
_LONGEST_NAME = 40  # A column's name is shorter than this.
_ROWS_AT_ONCE = 250  # So few rows do not wake Python's collector.
_WIDE_GAP = re.compile(r"[ \t]{2,}|\t")
_PERCENT_NOTES = re.compile(r"(%(\s[^,;\t\n]*)?\n)+")  # KONECT and MATLAB write comments like this.


_LONGEST_CELL = 2**31 - 1  # The csv module's own limit is shorter than a road's geometry.


def parse_table(path: Path, text: str, *, is_network: bool = False) -> Table:
    """Find a text's delimiter, and split the text into a table's cells."""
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
    table = _long_table(path, text, delimiter) or _parsed_table(path, text, delimiter)
    return replace(table, comment=_comment_above(text, cast(int, table.lines[0])))


def _comment_above(text: str, line: int) -> list[str]:
    """Return the words of a comment just above this line, which may name the columns."""
    above = text[:_HEAD_CHARACTERS].split("\n", line)[line - 2 : line - 1] if line > 1 else []
    is_comment = above and above[0].lstrip().startswith("#")
    return re.findall(r"[^\s,;|#]+", above[0]) if is_comment else []


def _has_wide_gaps(text: str) -> bool:
    """Tell whether names hold single spaces, and only wider gaps line the rows up."""
    lines = (line.strip() for line in text[:_HEAD_CHARACTERS].split("\n", SAMPLE)[:SAMPLE])
    rows = [_WIDE_GAP.split(line) for line in lines if line and not line.startswith("#")]
    widths = set(map(len, rows))
    if len(widths) != 1 or widths == {1} or '"' in text[:_HEAD_CHARACTERS]:
        return False
    if len({len(" ".join(row).split()) for row in rows}) == 1:
        return False
    spaced = [cell.split() for row in rows for cell in row if " " in cell]
    return not any(is_number(words[0]) or is_number(words[-1]) for words in spaced)


def _parsed_table(path: Path, text: str, delimiter: str) -> Table:
    return framed(path, list(_rows(path, text, delimiter)), delimiter)


def _long_table(path: Path, text: str, delimiter: str) -> Table | None:
    """Read a long table in bulk, or return None unless each line below its head is a full row."""
    if (cut := text.find("\n", _HEAD_CHARACTERS)) < 0 or text.count('"', 0, cut) % 2:
        return None
    tail = text[cut + 1 :].rstrip("\n")
    if not tail or "#" in tail:
        return None
    try:
        head = _parsed_table(path, text[:cut], delimiter)
        more = _columns(tail, delimiter, head.width) if head.width <= _WIDEST else None
    except (InputError, csv.Error):
        return None  # The whole table may be right, and otherwise says what is wrong.
    if not more or "" in more[0] or len(more[0]) != tail.count("\n") + 1:
        return None
    if head.first[1:2] == [str(len(head) + len(more[0]) - 1)]:  # The first line may count the rows.
        return None
    first = text.count("\n", 0, cut) + 2
    columns = [first_cells + rest for first_cells, rest in zip(head.columns, more, strict=True)]
    return replace(head, columns=columns, lines=[*head.lines, *range(first, first + len(more[0]))])


def _columns(text: str, delimiter: str, width: int) -> list[list[str]] | None:
    """Split text into columns, or return None if any row has another width."""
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
    """Yield the rows as tuples, which Python's collector soon stops looking at."""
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
    """Tell whether a line that begins with # is a remark.

    A name such as #1 may begin a row too, and so may any that is quoted.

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
    """Tell whether a comment has as many cells as a row next to it, and holds a number as well."""
    rows = (line for line in around if line.strip() and not line.lstrip().startswith("#"))
    is_alike = any(line.count(delimiter) == len(cells) - 1 for line in rows)
    return delimiter != " " and len(cells) > 1 and is_alike and any(map(is_number, cells[1:]))


def tidy(cell: str) -> str:
    """Strip a cell of spaces and invisible marks, and normalise its Unicode."""
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell).strip().strip("\u200b\ufeff")


def _delimiter(path: Path, text: str, is_network: bool) -> str:
    """Choose the delimiter that splits the most rows alike.

    Commas and spaces occur inside cells, so they lose ties.
    """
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


def _is_inside_cells(by_other: list[tuple[str, ...]], by_commas: list[tuple[str, ...]]) -> bool:
    """Tell whether commas part all the rows alike, and this delimiter not even the first."""
    widths = set(map(len, by_commas))
    return len(widths) == 1 and min(widths) > 2 and bool(by_other) and len(by_other[0]) == 1


def _by_header(samples: dict[str, list[tuple[str, ...]]]) -> str | None:
    """Return the first delimiter that parts the first row into the names of columns."""
    for delimiter, rows in samples.items():
        header = [cell for cell in rows[0] if len(cell) < _LONGEST_NAME] if rows else []
        if names_edges(header) or names_coordinates(header):
            return delimiter
    return None


def _has_runs_of_blanks(
    by_tabs: list[tuple[str, ...]], by_blanks: list[tuple[str, ...]], is_network: bool
) -> bool:
    """Tell whether the rows line up when split at all blanks, and do not at single tabs."""
    if len({sum(map(bool, cells)) for cells in by_blanks}) != 1 or max(map(len, by_tabs)) < 2:
        return False
    by_tabs = list(
        dropwhile(lambda cells: len(cells) == 1 and not is_number(cells[0].split()[-1]), by_tabs)
    )
    if len({tuple(at for at, cell in enumerate(cells) if cell) for cells in by_tabs}) > 1:
        return True
    # A tab may stand before the weight alone, or before both a vertex and its weight.
    words = [cell.split() for cells in by_tabs[1:] for cell in cells]
    holds_numbers = any(len(each) > 1 and all(map(is_number, each)) for each in words)
    is_narrow = sum(map(bool, by_tabs[-1])) == 2 < sum(map(bool, by_blanks[0]))
    return is_network and is_narrow and (holds_numbers or is_number(by_blanks[-1][-1]))


def _has_spaced_decimals(text: str) -> bool:
    """Tell whether the rows are like `a b 2,5`, whose only comma is a decimal mark."""
    lines = [line for line in text[:20_000].split("\n")[:SAMPLE] if "," in line]
    return all(re.fullmatch(r"[^,]*\S +\S+ +-?\d+,\d+\s*", line) for line in lines)
