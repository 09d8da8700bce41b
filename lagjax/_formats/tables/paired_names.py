"""Two names of columns that differ only as the two ends of an edge do: from_id and to_id."""

import re
from collections.abc import Iterator

from lagjax._formats.decimals import is_number
from lagjax._formats.tables.roles import ROLES, key
from lagjax._formats.tables.text_table import Table

_WORDS = (
    "from to, source target, source destination, source dest, src dst, src dest, "
    "origin destination, origin dest, orig dest, start end, tail head, input target, in near"
)
_SIGNS = "u v, i j, 1 2, 0 1, a b"  # which also tell two measurements apart
_MEASURE = re.compile(r".*(coord|date|time|year|pos).*|dim|pc")


def paired_ends(table: Table) -> list[int] | None:
    """The first such columns, if the first row can be a header."""
    if any(is_number(cell) and cell != "0" for cell in table.first):
        return None
    keys = [key(cell) for cell in table.first]
    sure = _pairs(keys, _WORDS)
    likely = (pair for pair in _pairs(keys, _SIGNS) if _share_names(table, pair))
    has_others = sum(map(bool, keys)) > 2  # or else they may be coordinates
    pair = next(sure, None) or (next(likely, None) if has_others else None)
    return pair if pair and not _recur(table, pair) else None


def _pairs(keys: list[str], marks: str) -> Iterator[list[int]]:
    for one, other in map(str.split, marks.split(",")):
        for at, name in enumerate(keys):
            for stem, pattern in _stems(name, one):
                is_series = one.isdigit() and pattern.format(int(other) + 1) in keys
                if pattern.format(other) in keys and not is_series and not _is_measure(stem):
                    yield sorted([at, keys.index(pattern.format(other))])


def _stems(name: str, mark: str) -> Iterator[tuple[str, str]]:
    """What is left without the mark, and the name with a place for another."""
    if name.startswith(mark):
        yield name.removeprefix(mark), "{}" + name.removeprefix(mark)
    if name.endswith(mark):
        yield name.removesuffix(mark), name.removesuffix(mark) + "{}"


def _is_measure(stem: str) -> bool:
    return ROLES.get(stem, "id") not in ("id", "to") or _MEASURE.fullmatch(stem) is not None


def _share_names(table: Table, pair: list[int]) -> bool:
    """The two ends of a graph's edges run over much the same names."""
    one, other = (set(table.columns[at][1:]) for at in pair)
    return 2 * len(one & other) >= min(len(one), len(other)) > 0


def _recur(table: Table, pair: list[int]) -> bool:
    return any(table.first[at] in table.columns[other][1:] for at in pair for other in pair)
