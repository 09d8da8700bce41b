"""Which column of the first table holds what. It refuses in doubt, and says what it has guessed."""

import re

from lagjax._formats import decimals
from lagjax._formats.account import guessed, read_as, remark
from lagjax._formats.reading import Reading
from lagjax._formats.tables import headerless
from lagjax._formats.tables.roles import (
    NAMES,
    ROLES,
    has_coordinates,
    has_ends,
    hinted_roles,
    key,
    roles_of,
    words,
)
from lagjax._formats.tables.text_table import Roles, Table

_USED = {
    "edges": ("from", "to", "weight", "id"),
    "flat": ("id", "x", "y", "z", "limit"),
    "round": ("id", "latitude", "longitude", "limit"),
}
_MONEY = {"weight", "cost", "price"}


def assigned(table: Table, reading: Reading) -> tuple[Table, Roles]:
    """The rows below any header, and one column for each role."""
    if reading.columns:
        body, roles = _given(table, reading.columns)
        read_as(_description(table, body, roles))
        return body, roles
    if (stated := _stated(table, reading)) is None:
        body, roles = headerless.likeliest(table, reading)
        guessed(table.place(0), _description(table, body, roles), headerless.remedy(body, roles))
        return body, roles
    roles = _decided(table, stated, reading)
    body = table.body()
    read_as(_description(table, body, roles))
    _remark_on_the_rest(table, roles, reading)
    return body, roles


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


def _header_roles(table: Table) -> Roles:
    """A format that states the ends or the place leaves only the other roles to the names."""
    roles = roles_of(table.first)
    if not table.known:
        return roles
    taken = {column for columns in table.known.values() for column in columns}
    others = {
        role: [at for at in roles.get(role, ()) if at not in taken]
        for role in ("weight", "id", "limit")
    }
    return {role: columns for role, columns in others.items() if columns} | dict(table.known)


def _stated(table: Table, reading: Reading) -> Roles | None:
    """The roles that a header names, if the first row is one."""
    first = table.first
    roles = _header_roles(table)
    if table.known:
        return roles
    if any(map(decimals.is_number, first)):
        return None
    if has_ends(roles) and reading.layout != "points":
        # Vertices may be called a and b, too.
        later = (column[1:] for column in table.columns[:2])
        is_header = "weight" in roles or not any(cell in own for own in later for cell in first[:2])
        return roles if is_header else None
    if has_coordinates(roles):
        return {role: columns for role, columns in roles.items() if role not in ("from", "to")}
    hinted = hinted_roles(first)
    if has_coordinates(hinted) and not reading.layout:
        pair = ("x", "y") if hinted.keys() >= {"x", "y"} else ("latitude", "longitude")
        points = option(table, {role: hinted[role] for role in pair})
        edges = headerless.as_edges_option(table)
        raise table.error(0, f"these rows could be edges or points; give {points} or {edges}")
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
        roles |= {"weight": found} if (found := _weights(table, stated, reading)) else {}
    elif not (table.known or "id" in roles or any(0 in found for found in stated.values())):
        roles["id"] = [0]
    for role, found in roles.items():
        if len(found) > 1 and role != "id":
            names = " and ".join(repr(table.first[column]) for column in found[:4])
            options = " or ".join(option(table, roles | {role: [column]}) for column in found[:4])
            raise table.error(0, f"{names} could both be the {role}; give {options}")
    return {role: found[:1] for role, found in roles.items()}


def _weights(table: Table, stated: Roles, reading: Reading) -> list[int]:
    """The columns that could hold them. One with a budget is the weight only if no other can be."""
    header = table.first
    budgeted = set(budget_columns(table, reading).values())
    named = {column for columns in stated.values() for column in columns}
    others = [at for at in range(table.width) if at not in named | budgeted and header[at]]
    others = [at for at in others if table.is_numeric(at, 1)]
    likely = [at for at in hinted_roles(header).get("weight", ()) if at in others]
    exact = [at for at in stated.get("weight", ()) if at not in budgeted]
    if table.known and "weight" in header:  # as networkx has it
        return [header.index("weight")]
    if exact:
        is_money = any(key(header[at]) in _MONEY for at in exact)
        return exact + [
            at for at in likely if not is_money and _MONEY.intersection(words(header[at]))
        ]
    spare = [at for at in sorted(budgeted) if at in stated.get("weight", ()) or at not in named]
    found = (
        likely
        or (others and others + [at for at in spare if at in named])
        or stated.get("weight")
        or spare
    )
    if len(found) == 1 and found[0] not in stated.get("weight", ()):
        without = option(table, {role: stated[role] for role in ("from", "to")})
        remark(
            table.place(0), f"took {header[found[0]]!r} for the weight; for none, give {without}"
        )
    return found


def _remark_on_the_rest(table: Table, roles: Roles, reading: Reading) -> None:
    """Texts are seldom part of the problem, but numbers may well be."""
    used = {columns[0] for columns in roles.values()} | set(budget_columns(table, reading).values())
    unused = [at for at, name in enumerate(table.first) if name and at not in used]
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


def option(table: Table, roles: Roles) -> str:
    """The option that gives these roles in a table with a header. No shell changes it."""
    keys = [key(cell) for cell in table.first]

    def source(column: int) -> str:
        name = table.first[column]
        is_safe = re.fullmatch(r"[A-Za-z]\w*", name, re.A) and keys.count(keys[column]) == 1
        return name if is_safe else str(column + 1)

    return "--columns " + ",".join(f"{role}={source(found[0])}" for role, found in roles.items())


def _given(table: Table, columns: str) -> tuple[Table, Roles]:
    """From `from=Start,to=2`, or `from,to,-,weight`. The header may name the ends or the place."""
    first = table.first
    found: Roles = {}
    by_name = bool(table.known)
    for place, item in enumerate(columns.split(",")):
        role, _, source = (part.strip() for part in item.partition("="))
        if role in ("", "-"):
            continue
        if key(role) not in ROLES:
            raise table.error(
                0, f"--columns: unknown role {role!r}; choose from {', '.join(NAMES)}"
            )
        if source.isdecimal() and len(source) < 9:
            place = int(source) - 1
        elif source:
            place = _named(first, source)
            by_name = True
        if not 0 <= place < table.width:
            raise table.error(0, f"--columns: there is no column for {item!r} in {first[:20]}")
        found[ROLES[key(role)]] = [place]
    if not (has_ends(found) or has_coordinates(found)):
        found = {role: at for role, at in _header_roles(table).items() if len(at) == 1} | found
        by_name = True
    if not (has_ends(found) or has_coordinates(found)):
        raise table.error(0, "--columns must name from and to, or x and y, or lat and lon")
    body = table.body() if by_name or _is_header(table, found) else table
    if not len(body) and not table.known:
        raise table.error(0, "the table has a header and no rows")
    return body, found


def _named(header: list[str], name: str) -> int:
    if name in header:
        return header.index(name)
    keys = [key(cell) for cell in header]
    return keys.index(key(name)) if key(name) in keys else -1


def _is_header(table: Table, roles: Roles) -> bool:
    first = table.first
    if numeric := [roles[role][0] for role in ("weight", "x", "latitude") if role in roles]:
        return not first[0] or any(not decimals.is_number(first[at]) for at in numeric)
    return has_ends(roles_of(first)) or headerless.has_header(table, roles["from"] + roles["to"])
