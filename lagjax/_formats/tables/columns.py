"""Which column holds what."""

import re
import warnings
from dataclasses import replace

from lagjax._formats import decimals
from lagjax._formats.tables.cells import Table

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
    """Whether the first row of a second table is no row of `known` items and a `numeric` column."""
    first = table.rows[0]
    if any(map(decimals.is_number, first)) or known.issuperset(first[:numeric]):
        return False
    if numeric is not None or all(_is_heading(cell) for cell in first):
        return True
    if known.isdisjoint(first):
        warnings.warn(f"{table.path}:{table.lines[0]}: took this row for a header", stacklevel=2)
    return known.isdisjoint(first)


def _is_heading(cell: str) -> bool:
    words = re.findall(r"[a-z]+", cell.casefold())
    return key(cell) in _ROLES or any(word in _ROLES or len(word) == 1 for word in words)


def arranged(table: Table, widths: tuple[int, ...], valued: bool) -> Table:
    """A second table with the columns that its header names, in the usual order, and no others."""
    header = [key(cell) for cell in table.rows[0]]
    found = roles([re.sub(r"^(from|to|edge|id|source|target)[12ab]$", r"\1", c) for c in header])
    # from1 goes with to1, wherever they stand.
    tails, heads = (sorted(found.get(end, []), key=header.__getitem__) for end in ("from", "to"))
    wanted = sorted(found.get("id", []), key=header.__getitem__)
    if len(tails) == len(heads) == 2 and header[tails[0]].startswith(("from", "source")):
        wanted = [tails[0], heads[0], tails[1], heads[1]]
    values = (found.get("limit") or found.get("weight", [])) if valued else []
    if len(values) != valued or len(wanted + values) not in widths:
        return table
    return replace(table, rows=[[row[column] for column in wanted + values] for row in table.rows])


def with_roles(table: Table, columns: str) -> tuple[Table, dict[str, list[int]]]:
    """The body and the roles that `--columns` gives: `from=Start,to=2`, or `from,to,-,weight`."""
    header = [key(cell) for cell in table.rows[0]]
    found = {}
    by_name = False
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
            place = header.index(key(source)) if key(source) in header else -1
            by_name = True
        if not 0 <= place < table.width:
            raise table.error(0, f"--columns: there is no column for {item!r} in {table.rows[0]}")
        found[_ROLES[key(role)]] = [place]
    numeric = [found[role][0] for role in ("weight", "x", "latitude") if role in found]
    titled = any(not decimals.is_number(table.rows[0][at]) for at in numeric)
    titled = titled if numeric else names_edges(table.rows[0])
    return table.body() if by_name or titled else table, found
