"""The columns that the user names with --columns."""

from lagjax._formats import decimals
from lagjax._formats.tables import headerless
from lagjax._formats.tables.paired_names import paired_ends
from lagjax._formats.tables.roles import (
    NAMES,
    ROLES,
    has_coordinates,
    has_ends,
    header_roles,
    key,
    roles_beside,
    roles_of,
)
from lagjax._formats.tables.text_table import Roles, Table


def given_roles(table: Table, columns: str) -> tuple[Table, Roles]:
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
                0, f"the columns have no role {role!r}; choose from {', '.join(NAMES)}"
            )
        if source.isdecimal() and len(source) < 9:
            place = int(source) - 1
        elif source:
            place = _named(first, source)
            by_name = True
        if not 0 <= place < table.width:
            raise table.error(0, f"there is no column for {item!r} in {first[:20]}")
        found[ROLES[key(role)]] = [place]
    if not (has_ends(found) or has_coordinates(found)):
        named = header_roles(table)
        if not (has_ends(named) or has_coordinates(named)) and (ends := paired_ends(table)):
            named = roles_beside(first, {"from": ends[:1], "to": ends[1:]})
        found = {role: at for role, at in named.items() if len(at) == 1} | found
        by_name = True
    if not (has_ends(found) or has_coordinates(found)):
        raise table.error(0, "the columns must name from and to, or x and y, or lat and lon")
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
