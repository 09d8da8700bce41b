"""Read numbers as people write them: with a decimal comma or point, and groups of three."""

import math
import re
from collections.abc import Iterable

_SPACES = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(\D|$))")
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?",
        re.A,
    )
    for mark, group in (".,", ",.")
}


def value(text: str, mark: str) -> float | None:
    """Return the text's value, or None unless it is a finite number with this decimal mark."""
    number = float(with_point(text, mark) or math.nan)
    return number if math.isfinite(number) else None


def with_point(text: str, mark: str) -> str | None:
    """Return the same digits with a decimal point and no groups, if they are such a number."""
    text = _SPACES.sub("", text.replace("−", "-"))
    if not _PATTERNS[mark].fullmatch(text):
        return None
    return text.replace("," if mark == "." else ".", "").replace(",", ".")


def is_number(text: str) -> bool:
    """Tell whether the text is a number, with either a decimal point or a comma."""
    return any(value(text, mark) is not None for mark in ".,")


def decimal_mark(cells: Iterable[str], semicolons: bool) -> tuple[str, str | None]:
    """Return the decimal mark that the cells show, and a doubtful cell if none settles it.

    1.234 is taken as it stands, except beside semicolons, which go with decimal commas.
    """
    doubtful = None
    for cell in cells:
        if "," in cell or "." in cell:
            point = value(cell, ".")
            comma = value(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else ".", None
            if point is not None and (semicolons or "," in cell):
                doubtful = doubtful or cell
    return ".", doubtful


def ambiguity(cell: str) -> str:
    """Say that a cell's comma or point could mean two things, and how to settle that."""
    return f"{cell} may have decimals or thousands; give --decimal point or --decimal comma"
