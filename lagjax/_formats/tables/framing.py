"""From ragged rows to a table: what stands above it, and how wide it is."""

import re
from collections import Counter

from lagjax._formats.account import counted, remark
from lagjax._formats.decimals import is_number
from lagjax._formats.tables import matrix_frames
from lagjax._formats.tables.roles import names_coordinates, names_edges, roles_of
from lagjax._formats.tables.text_table import Table
from lagjax._util.errors import InputError

Line = tuple[int, tuple[str, ...]]  # its number, and its cells

SAMPLE = 60  # rows
_MOST_CELLS = 2 * 10**7  # that may be filled in with blanks
_LONGEST_TITLE = 20  # rows
# What pandas and R call an index that they read back.
_NO_NAME = re.compile(r"Unnamed: \d+|\.\.\.1")
_OLD_INDEX = re.compile(r"Unnamed: 0(\.\d+)?")
_RULE = re.compile(r":?[-=+]{3,}:?")


def framed(origin: object, found: list[Line], delimiter: str) -> Table:
    """The header of an index column comes out blank."""
    found[:SAMPLE] = [(line, cells) for line, cells in found[:SAMPLE] if not _is_rule(cells)]
    if not found:
        raise InputError(f"{origin}: the file is empty")
    if matrix := _matrix(origin, found, delimiter):
        return matrix
    found = _below_title(origin, found)
    line, first = found[0]
    first = ("", *first[1:]) if _NO_NAME.fullmatch(first[0]) else first
    if _lacks_index_cell(first, [cells for _, cells in found[1:SAMPLE]], delimiter):
        remark(f"{origin}:{line}", "the header is one cell short, as above an index")
        first = "", *first
    found[0] = line, tuple("" if _OLD_INDEX.fullmatch(cell) else cell for cell in first)
    return _table(origin, found, _length(first), delimiter)


def _is_rule(cells: tuple[str, ...]) -> bool:
    """The line that Markdown and database shells draw below a header."""
    return all(map(_RULE.fullmatch, filter(None, cells)))


def _matrix(origin: object, found: list[Line], delimiter: str) -> Table | None:
    """A line of one cell may stand above it. Below that, short rows belong to a triangle."""
    if len(found) > 3 + max(len(cells) for _, cells in found):
        return None
    for skipped in range(1 + (_filled(found[0][1]) == 1 and len(found) > 3)):
        rows = [cells for _, cells in found[skipped:]]
        rows[0] = tuple(matrix_frames.with_corner(rows))
        if matrix_frames.looks_like_one(rows):
            if skipped:
                remark(f"{origin}:{found[0][0]}", "skipped 1 line above the table")
            lines = list(zip((line for line, _ in found[skipped:]), rows, strict=True))
            return _table(origin, lines, max(map(len, rows)), delimiter, whole=True)
    return None


def _below_title(origin: object, found: list[Line]) -> list[Line]:
    if _counts_the_rest(found):
        remark(f"{origin}:{found[0][0]}", "skipped this line, which counts the vertices and rows")
        return found[1:]
    counts = Counter(_filled(cells) for _, cells in found[:SAMPLE])
    usual = max(counts, key=lambda count: (counts[count], count))
    skipped = next(at for at, (_, cells) in enumerate(found) if _begins(cells, usual))
    skipped = max(skipped, _plain_header(found))
    _check_title(origin, found, skipped, usual)
    return found[skipped:]


def _counts_the_rest(found: list[Line]) -> bool:
    """Whether the first row is `n m`, and would make a poor edge: a loop, or one to nowhere."""
    first = found[0][1]
    rows = len(found) - 1
    if first[1:2] != (str(rows),) or not 2 <= len(first) <= 3:
        return False
    names = {cell for _, cells in found[1:] for cell in cells[:2]}
    is_stray = first[1] not in names and (rows > len(names) + 1 or first[0] not in names)
    return first[0] == str(len(names)) and (rows == len(names) or is_stray)


def _filled(cells: tuple[str, ...]) -> int:
    return sum(map(bool, cells))


def _length(cells: tuple[str, ...]) -> int:
    return max((at + 1 for at, cell in enumerate(cells) if cell), default=0)


def _begins(cells: tuple[str, ...], usual: int) -> bool:
    """Titles and notes have fewer cells than the rows. So has the header above an index."""
    count = _filled(cells)
    is_header = count == usual - 1 and (
        _names_columns(cells) or (not cells[0] and _length(cells) == usual)
    )
    return count >= min(usual, 3) or is_header


def _plain_header(found: list[Line]) -> int:
    """Where a row such as `from to` stands below lines of words; or else 0."""
    for at, (_, cells) in enumerate(found[:_LONGEST_TITLE]):
        if any(map(is_number, cells)):
            break
        long = [cell for cell in cells if len(cell) > 2 or cell.lower() == "to"]
        if names_edges(long) or (
            names_coordinates(list(cells)) and _is_numeric(found[at + 1 : at + 2])
        ):
            return at
    return 0


def _is_numeric(lines: list[Line]) -> bool:
    return any(is_number(cell) for _, cells in lines for cell in cells)


def _names_columns(cells: tuple[str, ...]) -> bool:
    return sum(map(len, roles_of(list(cells)).values())) >= 2 and not any(map(is_number, cells))


def _lacks_index_cell(first: tuple[str, ...], rows: list[tuple[str, ...]], delimiter: str) -> bool:
    """As R's write.table and pandas' to_string have it. Or the extra cell may be decimals."""
    if not rows or not first[0] or not _names_columns(first):
        return False
    if any(_length(cells) != _length(first) + 1 for cells in rows):
        return False
    names = [cells[0] for cells in rows]
    is_unique = len(set(names)) == len(names)
    is_count = names in ([str(at + start) for at in range(len(names))] for start in (0, 1))
    may_be_split = delimiter == "," and all(cells[_length(first)].isdigit() for cells in rows)
    return is_unique and (is_count or "from" not in roles_of(list(first))) and not may_be_split


def _check_title(origin: object, found: list[Line], skipped: int, usual: int) -> None:
    """A title names no vertex of the table, and is not made of numbers."""
    if not skipped:
        return
    if skipped == 1 and found[0][1][1:2] == (str(len(found) - 1),):
        return remark(f"{origin}:{found[0][0]}", "skipped this line, which counts the rows")
    known = {cell for _, cells in found[skipped:] for cell in cells[:3]} - {""}
    for line, cells in found[:skipped]:
        count = _filled(cells)
        is_data = known.intersection(cells) or all(map(is_number, filter(None, cells)))
        if skipped > _LONGEST_TITLE or (count > 1 and is_data):
            raise InputError(f"{origin}:{line}: expected {usual} cells, found {count}")
    remark(f"{origin}:{found[0][0]}", f"skipped {counted(skipped, 'line')} above the table")


def _table(
    origin: object, found: list[Line], width: int, delimiter: str, *, whole: bool = False
) -> Table:
    """Columns that are blank throughout are left out, unless it is to stay `whole`."""
    rows = [cells for _, cells in found]
    if set(map(len, rows)) == {width}:
        columns = [[cells[at] for cells in rows] for at in range(width)]
    else:
        for line, cells in found:
            if len(cells) > width and any(cells[width:]):
                remedy = "; quote cells that hold a comma" if delimiter == "," else ""
                cause = f"more cells than the {width} of the first row{remedy}"
                raise InputError(f"{origin}:{line}: {cause}")
        if width * len(rows) > _MOST_CELLS + 4 * sum(map(len, rows)):
            raise InputError(f"{origin}:{found[0][0]}: the rows are far shorter than the first")
        columns = [[cells[at] if at < len(cells) else "" for cells in rows] for at in range(width)]
    used = [column for column in columns if whole or any(column)]
    return Table(origin, used, [line for line, _ in found], delimiter)
