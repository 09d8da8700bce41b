"""Decide which column of the first table holds what: refuse in doubt, and name each guess."""

import re
from dataclasses import replace

import numpy as np

from lagjax._formats.decimals import is_number
from lagjax._formats.reading import Reading, guessed, read_as, remark
from lagjax._formats.tables.headerless import (
    edge_roles,
    edges_or_points,
    has_header,
    likeliest,
    may_be_points,
    remedy,
)
from lagjax._formats.tables.roles import (
    NAMES,
    ROLES,
    by_name,
    by_place,
    has_coordinates,
    has_ends,
    header_roles,
    hinted_roles,
    key,
    names_edges,
    paired_ends,
    roles_beside,
    roles_of,
    words,
)
from lagjax._formats.tables.text_table import Roles, Table


def named_roles(table: Table, columns: str, lenient: tuple[str, ...] = ()) -> tuple[Roles, bool]:
    """Read the roles in `from=Start,to=2` or `from,to,-,weight`, and whether any goes by name.

    The `lenient` roles may be meant for another table.
    """
    first = table.first
    roles: Roles = {}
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
        if 0 <= place < table.width:
            roles[ROLES[key(role)]] = [place]
        elif ROLES[key(role)] not in lenient:
            raise table.error(0, f"there is no column for {item!r} in {first[:20]}")
    return roles, by_name


def given_roles(table: Table, columns: str, lenient: tuple[str, ...]) -> tuple[Table, Roles]:
    """Return the rows and the roles that the user gave.

    The header may add the ends or the place.
    """
    first = table.first
    roles, by_name = named_roles(table, columns, lenient)
    if not (has_ends(roles) or has_coordinates(roles)):
        named = header_roles(table)
        if not (has_ends(named) or has_coordinates(named)) and (ends := paired_ends(table)):
            named = roles_beside(first, {"from": ends[:1], "to": ends[1:]})
        roles = {role: at for role, at in named.items() if len(at) == 1} | roles
        by_name = True
    if not (has_ends(roles) or has_coordinates(roles)):
        raise table.error(0, "the columns must name from and to, or x and y, or lat and lon")
    body = table.body() if by_name or _is_header(table, roles) else table
    if not len(body) and not table.known:
        raise table.error(0, "the table has a header and no rows")
    return body, roles


def _named(header: list[str], name: str) -> int:
    """Find a column by its exact name or else by a loose match, or return −1."""
    if name in header:
        return header.index(name)
    keys = [key(cell) for cell in header]
    return keys.index(key(name)) if key(name) in keys else -1


def _is_header(table: Table, roles: Roles) -> bool:
    """Tell whether the first row names the columns, and is not data."""
    first = table.first
    if numeric := [roles[role][0] for role in ("weight", "x", "latitude") if role in roles]:
        return not first[0] or any(not is_number(first[at]) for at in numeric)
    return has_ends(roles_of(first)) or has_header(table, roles["from"] + roles["to"])


# These functions find the named columns of an edge list that hold its weights and its budgets'
# amounts.

MONEY = {"weight", "cost", "price"}
_WITH_UNIT = re.compile(r"[€$£] ?[\d.,]+|[\d.,]+ ?([€$£]|[a-z]{1,3})")
_SAMPLE = 20  # This many cells show whether a column has units.


def budget_columns(table: Table, reading: Reading) -> dict[str, int]:
    """Return the column of each budget that the header has."""
    header = table.first
    columns = {}
    for name in reading.amounts:
        exact = [at for at, cell in enumerate(header) if cell == name]
        near = exact or [at for at, cell in enumerate(header) if key(cell) == key(name)]
        if len(near) > 1:
            raise table.error(0, f"several columns could hold the budget {name!r}; rename one")
        if near:
            columns[name] = near[0]
    return columns


def weight_columns(table: Table, stated: Roles, reading: Reading) -> list[int]:
    """List the columns that could hold the weights."""
    header = table.first
    if table.known and "weight" in header:  # That is what networkx calls it.
        return [header.index("weight")]
    candidates = _candidates(table, stated, sorted(set(budget_columns(table, reading).values())))
    if len(candidates) == 1 and candidates[0] not in stated.get("weight", ()):
        without = by_name(header, {role: stated[role] for role in ("from", "to")})
        taken = f"took {header[candidates[0]]!r} for the weight"
        remark(table.place(0), f"{taken}; for none, give {without}")
    return candidates


def _candidates(table: Table, stated: Roles, budgeted: list[int]) -> list[int]:
    """List the likeliest columns for the weight. One with a budget counts only if no other can."""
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
    """Tell whether cells have units. Such weights are refused, which beats weights of 1."""
    return bool(cells) and all(map(_WITH_UNIT.fullmatch, cells[:_SAMPLE]))


def _rivals(header: list[str], exact: list[int], likely: list[int]) -> list[int]:
    """List columns of money that rival the exact names: `length` does not outrank `cost_eur`."""
    if any(key(header[at]) in MONEY for at in exact):
        return []
    return [at for at in likely if MONEY.intersection(words(header[at]))]


# These functions give all the columns their roles.

_OF_POINTS = "id", "x", "y", "z", "latitude", "longitude", "limit"
_USED = {
    "edges": ("from", "to", "weight", "id"),
    "flat": ("id", "x", "y", "z", "limit"),
    "round": ("id", "latitude", "longitude", "limit"),
}


def assigned(table: Table, reading: Reading) -> tuple[Table, Roles, dict[str, int]]:
    """Return the rows below any header, one column for each role, and one for each budget."""
    if reading.columns:
        body, roles = given_roles(
            table, reading.columns, _OF_POINTS if reading.points is not None else ()
        )
        read_as(_description(table, body, roles))
    else:
        table = _with_one_header(_with_commented_header(table, reading))
        body, roles = _inferred(table, reading)
    return body, roles, budget_columns(table, reading) if len(body) < len(table) else {}


def _inferred(table: Table, reading: Reading) -> tuple[Table, Roles]:
    """Decide what each column holds, tell the user, and return the data with those roles."""
    stated = _stated(table, reading)
    implied = stated or _implied(table, reading)
    if implied is None:
        body, roles = likeliest(table, reading)
        guessed(table.place(0), _description(table, body, roles), remedy(body, roles))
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
    """Take a comment for the header, as NumPy writes it, where the rows alone would mislead."""
    roles = roles_of(table.comment)
    if len(table.comment) != table.width or not any(map(is_number, table.first)):
        return table
    if has_ends(roles):
        is_needed = table.width > 3 or {*roles["from"], *roles["to"]} != {0, 1}
    else:
        is_doubtful = table.width != 3 or may_be_points(table)
        is_needed = has_coordinates(roles) and is_doubtful and reading.layout != "edges"
    if not is_needed:
        return table
    remark(table.place(0), "took the comment above for the header")
    columns = [[name, *cells] for name, cells in zip(table.comment, table.columns, strict=True)]
    return replace(table, columns=columns, lines=[table.lines[0], *table.lines])


def _with_one_header(table: Table) -> Table:
    """Drop the repeats of the header, which files that were joined have."""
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
    """Return the roles that a header names, or None if the first row is no header."""
    first = table.first
    roles = header_roles(table)
    if table.known:
        return roles
    if any(map(is_number, first)):
        return None
    if has_ends(roles) and reading.layout != "points":
        # Vertices may be called a and b, too.
        later = (column[1:] for column in table.columns[:2])
        is_header = "weight" in roles or not any(
            cell in cells for cells in later for cell in first[:2]
        )
        return roles if is_header else None
    if not has_coordinates(roles):
        return None
    if roles.keys() == {"x", "y", "weight"} and reading.layout != "points":
        edges = {"from": roles["x"], "to": roles["y"], "weight": roles["weight"]}
        if reading.layout == "edges":
            return edges
        if not may_be_points(table.body().taking([roles["x"][0], roles["y"][0]])):
            remark(table.place(0), f"read as points; for edges, give {by_name(first, edges)}")
    return {role: columns for role, columns in roles.items() if role not in ("from", "to")}


def _implied(table: Table, reading: Reading) -> Roles | None:
    """Return the roles if parts of a header's names show the ends, and else None."""
    first = table.first
    if reading.layout != "points" and (ends := paired_ends(table)):
        return roles_beside(first, {"from": ends[:1], "to": ends[1:]})
    hinted = hinted_roles(first)
    if has_coordinates(hinted) and not reading.layout and not any(map(is_number, first)):
        pair = ("x", "y") if hinted.keys() >= {"x", "y"} else ("latitude", "longitude")
        points = by_name(first, {role: hinted[role] for role in pair})
        edges = by_place(edge_roles(table))
        raise table.error(0, edges_or_points(points, edges))
    return None


def _kind(roles: Roles) -> str:
    """Tell whether the columns give edges, points on a plane, or points on the globe."""
    if has_ends(roles):
        return "edges"
    return "flat" if roles.keys() >= {"x", "y"} else "round"


def _decided(table: Table, stated: Roles, reading: Reading) -> Roles:
    """Settle on one column for each role, or refuse if several could hold it."""
    if len(table) == 1 and not table.known:
        raise table.error(0, "the table has a header and no rows")
    kind = _kind(stated)
    roles = {role: stated[role] for role in _USED[kind] if role in stated}
    if kind == "edges":
        roles |= (
            {"weight": candidates} if (candidates := weight_columns(table, stated, reading)) else {}
        )
    else:
        roles = _with_names(table, roles, stated, reading)
    for role, candidates in roles.items():
        if len(candidates) > 1 and role != "id":
            names = " and ".join(repr(table.first[column]) for column in candidates[:4])
            offers = (by_name(table.first, roles | {role: [column]}) for column in candidates[:4])
            raise table.error(0, f"{names} could both be the {role}; give {' or '.join(offers)}")
    return {role: candidates[:1] for role, candidates in roles.items()}


def _with_names(table: Table, roles: Roles, stated: Roles, reading: Reading) -> Roles:
    """Add the column that names the points: the first likely one that tells them all apart."""
    taken = {at for role, columns in stated.items() if role != "id" for at in columns}
    taken.add(table.named(reading.demand))  # type: ignore[arg-type]
    likely = roles.pop("id", [0] * (not table.known and 0 not in taken))
    others = [at for at in range(table.width) if at not in taken and at not in likely]
    unique = [
        at for at in likely + others if len(set(table.columns[at][1:]) - {""}) == len(table) - 1
    ]
    usable = [at for at in unique if at in likely or _may_name(table, at)]
    if usable and usable[:1] != likely[:1] and not (usable[0] in likely and table.known):
        remark(table.place(0), f"the points go by {table.first[usable[0]]!r}, in which all differ")
    if usable or (likely and not table.known):
        return roles | {"id": (usable or likely)[:1]}
    if table.known or others or reading.roots:
        cause = "some names repeat or are missing" if likely else "they have no names"
        remedy = f"; or give {by_name(table.first, {'name': unique[:1]})}" if unique else ""
        remark(table.place(0), f"{cause}, so the points are numbered by their position{remedy}")
    return roles


def _may_name(table: Table, column: int) -> bool:
    """Tell whether a column could hold the points' names, by its cells or by its heading."""
    is_short = all(len(cell) < 60 and "(" not in cell for cell in table.columns[column][1:])
    is_text = is_short and not table.is_numeric(column, 1)
    return is_text or bool(_NAMING.intersection(words(table.first[column])))


_NAMING = {"ref", "id", "fid", "objectid", "code", "number", "no", "nr", "name"}


def _remark_on_the_rest(table: Table, roles: Roles, reading: Reading) -> None:
    """Warn of unused columns of numbers, which may be part of the problem as texts seldom are."""
    used = {columns[0] for columns in roles.values()} | set(budget_columns(table, reading).values())
    if (demand := table.named(reading.demand)) is not None:
        used.add(demand)
    if table.delimiter and not table.first[0] and 0 not in used:
        remark(table.place(0), "left out column 1, an index with no name")
    unused = [at for at, name in enumerate(table.first) if name not in ("", "#") and at not in used]
    if table.known and not has_ends(roles):  # A map's properties are kept for its solution.
        return
    if has_ends(roles) and "weight" not in roles and unused and reading.points is None:
        remark(table.place(0), f"found no weights in {_listed(table, unused)}, so all are 1")
    elif ignored := [at for at in unused if table.is_numeric(at, 1)]:
        remark(table.place(0), f"ignored {_listed(table, ignored)}")


def _listed(table: Table, columns: list[int]) -> str:
    """Name the first few of these columns, for a message."""
    names = ", ".join(repr(table.first[at][:30]) for at in columns[:5])
    return f"the column{'s' * (len(columns) > 1)} {names}{', …' * (len(columns) > 5)}"


def _description(table: Table, body: Table, roles: Roles) -> str:
    """Say in words which column was taken for which role."""
    kind = _kind(roles)
    has_header = len(body) < len(table)

    def source(column: int) -> str:
        name = table.first[column][:30] if has_header else ""
        return repr(name) if name else f"column {column + 1}"

    parts = [f"{role} = {source(roles[role][0])}" for role in _USED[kind] if role in roles]
    parts += ["all weights 1"] * (kind == "edges" and "weight" not in roles)
    return f"{'edges' if kind == 'edges' else 'points'} ({', '.join(parts)})"
