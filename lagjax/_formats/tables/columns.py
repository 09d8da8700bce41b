"""Which column holds what."""

import re

from lagjax._formats import decimals
from lagjax._formats.tables.grid import Table

_NAMES = {
    "from": "from source src u tail start origin a node1 vertex1 v1 nodea fromnode end1",
    "to": "to target dst dest destination v head end b node2 vertex2 v2 nodeb tonode end2",
    "weight": "weight cost w length distance dist price km value",
    "id": "id edge edgeid name label link node vertex site city town point no nr index",
    "x": "x xcoord easting",
    "y": "y ycoord northing",
    "z": "z zcoord",
    "latitude": "lat latitude",
    "longitude": "lon lng long longitude",
    "limit": "limit degree maxdegree degreelimit",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}


def key(cell: str) -> str:
    """A header without its case, spaces, punctuation or unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"[(\[].*", "", cell).casefold())


def roles(header: list[str]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for column, cell in enumerate(header):
        if role := _ROLES.get(key(cell)):
            found.setdefault(role, []).append(column)
    return found


def names_coordinates(header: list[str]) -> bool:
    found = roles(header).keys()
    return (found >= {"x", "y"} or found >= {"latitude", "longitude"}) and not found >= {
        "from",
        "to",
    }


def names_edges(header: list[str]) -> bool:
    return roles(header).keys() >= {"from", "to"}


def has_header(table: Table, known: set[str], numeric: int | None = None) -> bool:
    """Whether the first row names no `known` item, and has no number in the `numeric` column."""
    first = table.rows[0]
    if numeric is not None:
        return not decimals.is_number(first[numeric]) and not known.issuperset(first[:numeric])
    return not known.intersection(first) or (
        all(key(cell) in _ROLES for cell in first) and not known.issuperset(first)
    )


def with_roles(table: Table, columns: str) -> tuple[Table, dict[str, list[int]]]:
    """The body and the roles that `--columns` gives: `from=Start,to=2`, or `from,to,-,weight`."""
    header, found, by_name = [key(cell) for cell in table.rows[0]], {}, False
    for place, item in enumerate(columns.split(",")):
        role, _, source = (part.strip() for part in item.partition("="))
        if role in ("", "-"):
            continue
        if key(role) not in _ROLES:
            raise table.error(
                0, f"--columns: unknown role {role!r}; choose from {', '.join(_NAMES)}"
            )
        if source.isdecimal():
            place = int(source) - 1
        elif source:
            place, by_name = header.index(key(source)) if key(source) in header else -1, True
        if not 0 <= place < table.width:
            raise table.error(0, f"--columns: there is no column for {item!r} in {table.rows[0]}")
        found[_ROLES[key(role)]] = [place]
    numeric = [found[role][0] for role in ("weight", "x", "latitude") if role in found]
    titled = any(not decimals.is_number(table.rows[0][at]) for at in numeric)
    return table.body() if by_name or titled or (
        not numeric and names_edges(table.rows[0])
    ) else table, found
