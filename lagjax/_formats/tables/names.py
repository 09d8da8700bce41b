"""The names of vertices: which are the same, and which only look it."""

import re
import unicodedata
from collections.abc import Collection

from lagjax._formats.account import remark
from lagjax._formats.tables.text_table import Table

_NOT_AVAILABLE = {"NA", "N/A", "n/a", "nan", "NaN", "<NA>", "null", "NULL", "None", "#N/A"}
MISSING = _NOT_AVAILABLE | {"", "-", "–", "—"}
_NO_NAMES = _NOT_AVAILABLE | {"#REF!", "#VALUE!", "#NAME?"}

# As pandas writes a whole number from a column that held a blank, R 100000, and NumPy any.
_WHOLE = re.compile(r"-?(0|[1-9]\d{0,14})[.,]0+|\d(\.\d{1,18})?e\+(0\d|1[0-4])", re.A)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")


def is_integer(name: str) -> bool:
    return _INTEGER.fullmatch(name) is not None


def plain_name(name: str) -> str:
    """2 for 2.0, and any other name as it is."""
    if not _WHOLE.fullmatch(name) or (value := float(name.replace(",", "."))) % 1:
        return name
    return str(int(value))


def respelt(table: Table, names: Collection[str]) -> dict[str, str]:
    """The whole numbers to write plainly, if they are not all written in one way."""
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
    """NA among numbers is a missing value. Among words it may be Namibia."""
    if not (gaps := [name for name in sorted(_NO_NAMES) if name in names]):
        return
    row = _row_of(table, gaps[0])
    if all(is_integer(plain_name(name)) for name in names if name not in gaps):
        raise table.error(row, f"{gaps[0]!r} stands for a missing vertex; fill it in")
    remark(table.place(row), f"took {gaps[0]!r} for the name of a vertex")


def remark_on_twins(table: Table, names: Collection[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        plain = name.lstrip("0") if name.isdigit() else _folded(name)
        if seen.setdefault(plain, name) != name:
            cause = f"{seen[plain]!r} and {name!r} count as two vertices; is one misspelt?"
            return remark(table.place(_row_of(table, name)), cause)


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".").split())


def _row_of(table: Table, name: str) -> int:
    return min((column.index(name) for column in table.columns if name in column), default=0)
