"""Which column of the first table holds what. It refuses in doubt, and says what it has guessed."""

from dataclasses import replace

import numpy as np

from lagjax._formats import decimals
from lagjax._formats.account import guessed, read_as, remark
from lagjax._formats.reading import Reading
from lagjax._formats.tables import headerless
from lagjax._formats.tables.column_option import by_name, by_place
from lagjax._formats.tables.given_columns import given_roles
from lagjax._formats.tables.paired_names import paired_ends
from lagjax._formats.tables.roles import (
    has_coordinates,
    has_ends,
    header_roles,
    hinted_roles,
    names_edges,
    roles_beside,
    roles_of,
)
from lagjax._formats.tables.text_table import Roles, Table
from lagjax._formats.tables.weight_column import budget_columns, weight_columns

_USED = {
    "edges": ("from", "to", "weight", "id"),
    "flat": ("id", "x", "y", "z", "limit"),
    "round": ("id", "latitude", "longitude", "limit"),
}


def assigned(table: Table, reading: Reading) -> tuple[Table, Roles, dict[str, int]]:
    """The rows below any header, one column for each role, and one for each budget."""
    if reading.columns:
        body, roles = given_roles(table, reading.columns)
        read_as(_description(table, body, roles))
    else:
        table = _with_one_header(_with_commented_header(table, reading))
        body, roles = _inferred(table, reading)
    return body, roles, budget_columns(table, reading) if len(body) < len(table) else {}


def _inferred(table: Table, reading: Reading) -> tuple[Table, Roles]:
    stated = _stated(table, reading)
    implied = stated or _implied(table, reading)
    if implied is None:
        body, roles = headerless.likeliest(table, reading)
        guessed(table.place(0), _description(table, body, roles), headerless.remedy(body, roles))
        return body, roles
    roles = _decided(table, implied, reading)
    body = table.body()
    if stated:
        read_as(_description(table, body, roles))
    else:
        guessed(table.place(0), _description(table, body, roles))
    _remark_on_the_rest(table, roles, reading)
    return body, roles


def _with_commented_header(table: Table, reading: Reading) -> Table:
    """NumPy writes its header as a comment. It counts where the rows alone would mislead."""
    roles = roles_of(table.comment)
    if len(table.comment) != table.width or not any(map(decimals.is_number, table.first)):
        return table
    if has_ends(roles):
        is_needed = table.width > 3 or {*roles["from"], *roles["to"]} != {0, 1}
    else:
        is_doubtful = table.width != 3 or headerless.may_be_points(table)
        is_needed = has_coordinates(roles) and is_doubtful and reading.layout != "edges"
    if not is_needed:
        return table
    remark(table.place(0), "took the comment above for the header")
    columns = [[name, *own] for name, own in zip(table.comment, table.columns, strict=True)]
    return replace(table, columns=columns, lines=[table.lines[0], *table.lines])


def _with_one_header(table: Table) -> Table:
    """Files that were joined repeat it."""
    first = table.first
    is_plain = names_edges([cell for cell in first if len(cell) > 1 and cell.isalpha()])
    if table.known or not is_plain or table.columns[-1].count(first[-1]) == 1:
        return table
    is_repeat = np.array([list(row) == first for row in zip(*table.columns, strict=True)])
    is_repeat[0] = False
    if is_repeat.any():
        remark(table.place(int(is_repeat.argmax())), "skipped the header where it comes again")
    return table.where(~is_repeat)


def _stated(table: Table, reading: Reading) -> Roles | None:
    """The roles that a header names, if the first row is one."""
    first = table.first
    roles = header_roles(table)
    if table.known:
        return roles
    if any(map(decimals.is_number, first)):
        return None
    if has_ends(roles) and reading.layout != "points":
        # Vertices may be called a and b, too.
        later = (column[1:] for column in table.columns[:2])
        is_header = "weight" in roles or not any(cell in own for own in later for cell in first[:2])
        return roles if is_header else None
    if not has_coordinates(roles):
        return None
    if roles.keys() == {"x", "y", "weight"} and reading.layout != "points":
        edges = {"from": roles["x"], "to": roles["y"], "weight": roles["weight"]}
        if reading.layout == "edges":
            return edges
        if not headerless.may_be_points(table.body().taking([roles["x"][0], roles["y"][0]])):
            remark(table.place(0), f"read as points; for edges, give {by_name(first, edges)}")
    return {role: columns for role, columns in roles.items() if role not in ("from", "to")}


def _implied(table: Table, reading: Reading) -> Roles | None:
    """The roles, if parts of a header's names show the ends."""
    first = table.first
    if reading.layout != "points" and (ends := paired_ends(table)):
        return roles_beside(first, {"from": ends[:1], "to": ends[1:]})
    hinted = hinted_roles(first)
    if has_coordinates(hinted) and not reading.layout and not any(map(decimals.is_number, first)):
        pair = ("x", "y") if hinted.keys() >= {"x", "y"} else ("latitude", "longitude")
        points = by_name(first, {role: hinted[role] for role in pair})
        edges = by_place(headerless.edge_roles(table))
        raise table.error(0, headerless.edges_or_points(points, edges))
    return None


def _kind(roles: Roles) -> str:
    if has_ends(roles):
        return "edges"
    return "flat" if roles.keys() >= {"x", "y"} else "round"


def _decided(table: Table, stated: Roles, reading: Reading) -> Roles:
    if len(table) == 1 and not table.known:
        raise table.error(0, "the table has a header and no rows")
    kind = _kind(stated)
    roles = {role: stated[role] for role in _USED[kind] if role in stated}
    if kind == "edges":
        roles |= {"weight": found} if (found := weight_columns(table, stated, reading)) else {}
    elif not (table.known or "id" in roles or any(0 in found for found in stated.values())):
        roles["id"] = [0]
    for role, found in roles.items():
        if len(found) > 1 and role != "id":
            names = " and ".join(repr(table.first[column]) for column in found[:4])
            offers = (by_name(table.first, roles | {role: [column]}) for column in found[:4])
            raise table.error(0, f"{names} could both be the {role}; give {' or '.join(offers)}")
    return {role: found[:1] for role, found in roles.items()}


def _remark_on_the_rest(table: Table, roles: Roles, reading: Reading) -> None:
    """Texts are seldom part of the problem, but numbers may well be."""
    used = {columns[0] for columns in roles.values()} | set(budget_columns(table, reading).values())
    if table.delimiter and not table.first[0] and 0 not in used:
        remark(table.place(0), "left out column 1, an index with no name")
    unused = [at for at, name in enumerate(table.first) if name not in ("", "#") and at not in used]
    if has_ends(roles) and "weight" not in roles and unused:
        remark(table.place(0), f"found no weights in {_listed(table, unused)}, so all are 1")
    elif ignored := [at for at in unused if table.is_numeric(at, 1)]:
        remark(table.place(0), f"ignored {_listed(table, ignored)}")


def _listed(table: Table, columns: list[int]) -> str:
    names = ", ".join(repr(table.first[at][:30]) for at in columns[:5])
    return f"the column{'s' * (len(columns) > 1)} {names}{', …' * (len(columns) > 5)}"


def _description(table: Table, body: Table, roles: Roles) -> str:
    kind = _kind(roles)
    has_header = len(body) < len(table)

    def source(column: int) -> str:
        name = table.first[column][:30] if has_header else ""
        return repr(name) if name else f"column {column + 1}"

    parts = [f"{role} = {source(roles[role][0])}" for role in _USED[kind] if role in roles]
    parts += ["all weights 1"] * (kind == "edges" and "weight" not in roles)
    return f"{'edges' if kind == 'edges' else 'points'} ({', '.join(parts)})"
