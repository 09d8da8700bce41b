"""Tell from the names of columns what they hold, which is called their role."""

import re
from collections.abc import Iterator, Mapping

from lagjax._formats.decimals import is_number
from lagjax._formats.tables.text_table import Roles, Table

# These are the usual names for each role.

NAMES = {
    "from": "from source src u tail start origin a node1 vertex1 v1 nodea fromnode end1",
    "to": "to target dst dest destination v head end b node2 vertex2 v2 nodeb tonode end2",
    "weight": "weight cost w length distance dist price km value",
    "id": "id edge edgeid name label link node vertex site city town point no nr index",
    "x": "x xcoord easting",
    "y": "y ycoord northing",
    "z": "z zcoord",
    "latitude": "lat latitude ylat latdd latdeg decimallatitude",
    "longitude": "lon lng long longitude xlong xlon londd longdd londeg decimallongitude",
    "limit": "limit degree maxdegree degreelimit",
}
ROLES = {name: role for role, names in NAMES.items() for name in names.split()}


def key(cell: str) -> str:
    """Return a header without its case, spaces, punctuation or unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"[(\[].*", "", cell).casefold())


def words(cell: str) -> list[str]:
    """Split a header such as cost_eur or FromNode into its words."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).casefold())


def roles_of(header: list[str]) -> Roles:
    """Return the columns whose whole name is a usual one for each role."""
    roles: Roles = {}
    for column, cell in enumerate(header):
        if role := ROLES.get(key(cell)):
            roles.setdefault(role, []).append(column)
    return roles


def header_roles(table: Table) -> Roles:
    """Find the columns' roles from the table's first row."""
    return roles_beside(table.first, table.known) if table.known else roles_of(table.first)


def roles_beside(header: list[str], known: Mapping[str, list[int]]) -> Roles:
    """Add the weight, id and limit that the names show to the `known` ends or place."""
    roles = roles_of(header)
    taken = {column for columns in known.values() for column in columns}
    others = {
        role: [at for at in roles.get(role, ()) if at not in taken]
        for role in ("weight", "id", "limit")
    }
    return {role: columns for role, columns in others.items() if columns} | dict(known)


def hinted_roles(header: list[str]) -> Roles:
    """Return the roles that single words of the names hint at, as in POINT_X.

    Single letters count only as coordinates.
    """
    roles: Roles = {}
    for column, cell in enumerate(header):
        meant = {
            ROLES[word] for word in words(cell) if word in ROLES and (len(word) > 1 or word in "xy")
        }
        for role in sorted(meant):
            roles.setdefault(role, []).append(column)
    return roles


def has_ends(roles: Roles) -> bool:
    return roles.keys() >= {"from", "to"}


def has_coordinates(roles: Roles) -> bool:
    return roles.keys() >= {"x", "y"} or roles.keys() >= {"latitude", "longitude"}


def names_edges(header: list[str]) -> bool:
    return has_ends(roles_of(header))


def names_coordinates(header: list[str]) -> bool:
    return has_coordinates(roles := roles_of(header)) and not has_ends(roles)


_WORDS = (
    "from to, source target, source destination, source dest, src dst, src dest, "
    "origin destination, origin dest, orig dest, start end, tail head, input target, in near"
)
_SIGNS = "u v, i j, 1 2, 0 1, a b"  # These marks also tell two measurements apart.
_MEASURE = re.compile(r".*(coord|date|time|year|pos).*|dim|pc")


def paired_ends(table: Table) -> list[int] | None:
    """Find two columns whose names make a pair of ends, if the first row can be a header."""
    if any(is_number(cell) and cell != "0" for cell in table.first):
        return None
    keys = [key(cell) for cell in table.first]
    sure = _pairs(keys, _WORDS)
    likely = (pair for pair in _pairs(keys, _SIGNS) if _share_names(table, pair))
    has_others = sum(map(bool, keys)) > 2  # Or else they may be coordinates.
    pair = next(sure, None) or (next(likely, None) if has_others else None)
    return pair if pair and not _recur(table, pair) else None


def _pairs(keys: list[str], marks: str) -> Iterator[list[int]]:
    """Yield the pairs of columns whose names differ only by two marks, such as 1 and 2."""
    for one, other in map(str.split, marks.split(",")):
        for at, name in enumerate(keys):
            for stem, pattern in _stems(name, one):
                is_series = one.isdigit() and pattern.format(int(other) + 1) in keys
                if pattern.format(other) in keys and not is_series and not _is_measure(stem):
                    yield sorted([at, keys.index(pattern.format(other))])


def _stems(name: str, mark: str) -> Iterator[tuple[str, str]]:
    """Yield what is left of a name without the mark, and the name with a place for another."""
    if name.startswith(mark):
        yield name.removeprefix(mark), "{}" + name.removeprefix(mark)
    if name.endswith(mark):
        yield name.removesuffix(mark), name.removesuffix(mark) + "{}"


def _is_measure(stem: str) -> bool:
    """Tell whether a heading's stem names a quantity, and so cannot name an edge's end."""
    return ROLES.get(stem, "id") not in ("id", "to") or _MEASURE.fullmatch(stem) is not None


def _share_names(table: Table, pair: list[int]) -> bool:
    """Tell whether two columns run over much the same names, as the ends of a graph's edges do."""
    one, other = (set(table.columns[at][1:]) for at in pair)
    return 2 * len(one & other) >= min(len(one), len(other)) > 0


def _recur(table: Table, pair: list[int]) -> bool:
    """Tell whether a first cell of these two columns appears again below, as data would."""
    return any(table.first[at] in table.columns[other][1:] for at in pair for other in pair)


def by_place(roles: Roles) -> str:
    return by_name([], roles)


def by_name(header: list[str], roles: Roles) -> str:
    """Write roles as a `--columns` option.

    A column goes by its number if a shell would change its name, or another has it too.
    """
    keys = [key(cell) for cell in header]

    def source(column: int) -> str:
        name = header[column] if header else ""
        is_safe = re.fullmatch(r"[A-Za-z]\w*", name, re.A) and keys.count(keys[column]) == 1
        return name if is_safe else str(column + 1)

    return "--columns " + ",".join(
        f"{role}={source(columns[0])}" for role, columns in roles.items()
    )
