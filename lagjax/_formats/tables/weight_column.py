"""Which named columns of an edge list hold its weights and its budgets' amounts."""

import re

from lagjax._formats.account import remark
from lagjax._formats.reading import Reading
from lagjax._formats.tables.column_option import by_name
from lagjax._formats.tables.roles import hinted_roles, key, words
from lagjax._formats.tables.text_table import Roles, Table

_MONEY = {"weight", "cost", "price"}
_WITH_UNIT = re.compile(r"[€$£] ?[\d.,]+|[\d.,]+ ?([€$£]|[a-z]{1,3})")
_SAMPLE = 20  # cells


def budget_columns(table: Table, reading: Reading) -> dict[str, int]:
    """Those that the header has."""
    header = table.first
    found = {}
    for name, _ in reading.budgets:
        exact = [at for at, cell in enumerate(header) if cell == name]
        near = exact or [at for at, cell in enumerate(header) if key(cell) == key(name)]
        if len(near) > 1:
            raise table.error(0, f"several columns could hold the budget {name!r}; rename one")
        if near:
            found[name] = near[0]
    return found


def weight_columns(table: Table, stated: Roles, reading: Reading) -> list[int]:
    """Those that could hold the weights."""
    header = table.first
    if table.known and "weight" in header:  # as networkx has it
        return [header.index("weight")]
    found = _candidates(table, stated, sorted(set(budget_columns(table, reading).values())))
    if len(found) == 1 and found[0] not in stated.get("weight", ()):
        without = by_name(header, {role: stated[role] for role in ("from", "to")})
        taken = f"took {header[found[0]]!r} for the weight"
        remark(table.place(0), f"{taken}; for none, give {without}")
    return found


def _candidates(table: Table, stated: Roles, budgeted: list[int]) -> list[int]:
    """A column with a budget is the weight only if no other can be."""
    header = table.first
    named = {column for columns in stated.values() for column in columns}
    free = [at for at, name in enumerate(header) if name and at not in {*named, *budgeted}]
    numeric = [at for at in free if table.is_numeric(at, 1)]
    amounts = numeric + [at for at in free if _has_units(table.columns[at][1:])]
    likely = [at for at in hinted_roles(header).get("weight", ()) if at in amounts]
    weights = stated.get("weight", [])
    if exact := [at for at in weights if at not in budgeted]:
        return exact + _rivals(header, exact, likely)
    if likely:
        return likely
    if numeric:
        return numeric + weights
    return weights or [at for at in budgeted if at not in named]


def _has_units(cells: list[str]) -> bool:
    """Such weights are refused, which is better than weights of 1."""
    return bool(cells) and all(map(_WITH_UNIT.fullmatch, cells[:_SAMPLE]))


def _rivals(header: list[str], exact: list[int], likely: list[int]) -> list[int]:
    """A `length` does not outrank a `cost_eur`."""
    if any(key(header[at]) in _MONEY for at in exact):
        return []
    return [at for at in likely if _MONEY.intersection(words(header[at]))]
