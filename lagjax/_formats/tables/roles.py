"""What the usual names of columns mean."""

import re
from collections.abc import Mapping

from lagjax._formats.tables.text_table import Roles, Table

NAMES = {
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
ROLES = {name: role for role, names in NAMES.items() for name in names.split()}


def key(cell: str) -> str:
    """A header without its case, spaces, punctuation or unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"[(\[].*", "", cell).casefold())


def words(cell: str) -> list[str]:
    """Of a header such as cost_eur or FromNode."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).casefold())


def roles_of(header: list[str]) -> Roles:
    found: Roles = {}
    for column, cell in enumerate(header):
        if role := ROLES.get(key(cell)):
            found.setdefault(role, []).append(column)
    return found


def header_roles(table: Table) -> Roles:
    return roles_beside(table.first, table.known) if table.known else roles_of(table.first)


def roles_beside(header: list[str], known: Mapping[str, list[int]]) -> Roles:
    """With the ends or the place known, only the other roles are left to the names."""
    roles = roles_of(header)
    taken = {column for columns in known.values() for column in columns}
    others = {
        role: [at for at in roles.get(role, ()) if at not in taken]
        for role in ("weight", "id", "limit")
    }
    return {role: columns for role, columns in others.items() if columns} | dict(known)


def hinted_roles(header: list[str]) -> Roles:
    """From the single words of each name, as in POINT_X. Letters count only as coordinates."""
    found: Roles = {}
    for column, cell in enumerate(header):
        meant = {
            ROLES[word] for word in words(cell) if word in ROLES and (len(word) > 1 or word in "xy")
        }
        for role in sorted(meant):
            found.setdefault(role, []).append(column)
    return found


def has_ends(roles: Roles) -> bool:
    return roles.keys() >= {"from", "to"}


def has_coordinates(roles: Roles) -> bool:
    return roles.keys() >= {"x", "y"} or roles.keys() >= {"latitude", "longitude"}


def names_edges(header: list[str]) -> bool:
    return has_ends(roles_of(header))


def names_coordinates(header: list[str]) -> bool:
    return has_coordinates(found := roles_of(header)) and not has_ends(found)
