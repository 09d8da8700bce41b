"""Guess the columns of a first table whose header, if it has one, does not say what they are."""

from itertools import pairwise

import numpy as np

from lagjax._formats.decimals import is_number, value
from lagjax._formats.network import numbered
from lagjax._formats.reading import Reading
from lagjax._formats.tables.roles import by_place, has_ends, hinted_roles
from lagjax._formats.tables.text_table import Roles, Table
from lagjax._util.errors import InputError
from subproblems.host_trees import component_labels

_UNKNOWN = (
    "not a known instance format, or cut short. For a table, name the columns in a header "
    "(from, to, weight; or x, y)"
)
_SAMPLE = 1000  # Guesses rest on this many rows.


def likeliest(table: Table, reading: Reading) -> tuple[Table, Roles]:
    """Take two or three columns, beside any index, for edges, unless they could well be points."""
    columns = _beside_index(table)
    if len(columns) not in (2, 3):
        raise _unknown(table)
    is_titled = not table.first[0] or has_header(table, columns) or _counts_columns(table)
    body = table.body() if is_titled else table
    if not len(body):
        raise table.error(0, "the table has a header and no rows")
    points = _point_roles(body, columns)
    if reading.layout == "points" and points:
        return body, points
    if reading.layout != "edges" and points and may_be_points(body.taking(columns)):
        raise body.error(0, edges_or_points(by_place(points), by_place(edge_roles(table))))
    if reading.layout == "points" or (
        len(columns) == 2 and not _is_a_graph(body.taking(columns), reading)
    ):
        raise _unknown(table)
    if is_titled and len(columns) == 2 and not reading.layout:
        _refuse_a_lone_end(table)
    return body, edge_roles(table)


def remedy(body: Table, roles: Roles) -> str:
    """Say how to get the other reading, if there is one."""
    points = _point_roles(body, sorted(at for (at,) in roles.values()))
    return f"for points, give {by_place(points)}" if points and has_ends(roles) else ""


def edges_or_points(*options: str) -> str:
    return f"these rows could be edges or points; give {' or '.join(options)}"


def edge_roles(table: Table) -> Roles:
    """Return the roles that take the table's first columns for the ends and the weight."""
    columns = ([at] for at in _beside_index(table))
    return dict(zip(("from", "to", "weight"), columns, strict=False))


def has_header(table: Table, columns: list[int]) -> bool:
    """Tell whether the first row is unlike the rest in these columns: two ends and any weight."""
    first = [table.first[at] for at in columns]
    later = (table.columns[at][1:] for at in columns[:2])
    if is_number(first[-1]) or any(cell in cells for cells in later for cell in first[:2]):
        return False
    is_numeric = any(
        table.is_numeric(at, 1) for at in range(table.width) if not is_number(table.first[at])
    )
    return len(columns) > 2 or is_numeric or has_ends(hinted_roles(first)) or len(table) > 2


def _counts_columns(table: Table) -> bool:
    """Tell whether the first row is 0, 1, 2, with which pandas heads nameless columns.

    It is no edge if it joins nothing, or recurs.
    """
    if table.first != [str(at) for at in range(table.width)] or len(table) < 2:
        return False
    ends = set(zip(*table.body().columns[:2], strict=True))
    return ("0", "1") in ends or {"0", "1"}.isdisjoint(cell for pair in ends for cell in pair)


def _beside_index(table: Table) -> list[int]:
    """List the columns, without a first one that has no heading."""
    return list(range(int(not table.first[0]), table.width))


def _point_roles(body: Table, columns: list[int]) -> Roles | None:
    """Return the roles for `x y`, `x y z`, `name x y`, or `x y` and something else, if any fit."""
    numeric = [at for at in columns if body.is_numeric(at)]
    names = body.columns[columns[0]]
    if len(numeric) == 3 and _has_fractions(set(names[:_SAMPLE])):
        return {axis: [at] for axis, at in zip("xyz", numeric, strict=True)}
    if len(columns) == 3 and numeric[-2:] == columns[1:] and _are_unique(names):
        return {"id": columns[:1], "x": columns[1:2], "y": columns[2:]}
    return {"x": numeric[:1], "y": numeric[1:2]} if len(numeric) > 1 else None


def may_be_points(table: Table) -> bool:
    """Tell whether a table of two or three columns could well hold points."""
    first, second = map(set, table.columns[:2])
    if table.width == 2:
        has_loops = any(tail == head for tail, head in zip(*table.columns, strict=True))
        return has_loops or _has_fractions(first | second) or not _is_connected(table)
    # Rows `name x y` never repeat a name, and their second column is not made of names.
    is_named = len(first) == len(table) and len(second - first) > max(len(second) // 2, 1)
    is_scattered = _has_fractions(second - first) and not _is_connected(table)
    return table.is_numeric(1) and (is_named or is_scattered)


def _are_unique(cells: list[str]) -> bool:
    """Tell whether no cell is repeated. A quick look at the first ones often settles it."""
    return all(len(set(part)) == len(part) for part in (cells[: 10 * _SAMPLE], cells))


def _has_fractions(cells: set[str]) -> bool:
    """Tell whether any cell is a number that is not whole."""
    values = (value(cell, ".") or 0 for cell in cells if not cell.isdigit())
    return any(value % 1 for value in values)


def _is_a_graph(table: Table, reading: Reading) -> bool:
    """Tell whether the rows hang together as edges, since any text has lines of two words."""
    names = {cell for column in table.columns for cell in column}
    return reading.layout == "edges" or (
        "" not in names and (len(names) < 2 * len(table) or len(table) == 1)
    )


def _refuse_a_lone_end(table: Table) -> None:
    """Raise if the last of two columns is a weight, so that each edge has only one end."""
    if "weight" in hinted_roles(table.first[-1:]) and table.is_numeric(-1, 1):
        cause = "an edge needs two ends beside its weight, and this table has one"
        raise table.error(0, f"{cause}; if both are ends, give --layout edges")


def _is_connected(table: Table) -> bool:
    """Tell whether the first two columns, read as edges, form a connected graph."""
    index: dict[str, int] = {}
    ends = [[index.setdefault(cell, len(index)) for cell in column] for column in table.columns[:2]]
    return not component_labels(len(index), np.array(ends).T).any()


def _unknown(table: Table) -> InputError:
    """Return the error for a table whose columns cannot be told apart."""
    return table.error(0, f"{_UNKNOWN}, or give {_example(table)}")


def _example(table: Table) -> str:
    """Suggest a `--columns` whose ends are the two neighbouring columns that share most names."""
    columns = [at for at in _beside_index(table) if not _numbers_the_rows(table.columns[at])]
    if len(columns) < 2:
        return "--columns"
    measured = [at for at in columns if _has_fractions(set(table.columns[at][1:_SAMPLE]))]
    for pair in pairwise(measured):
        east, north = sorted(pair, key=lambda at: "lat" in table.first[at].casefold())
        if "lat" in table.first[north].casefold() and "lon" in table.first[east].casefold():
            return by_place({"lon": [east], "lat": [north]})
    names = {at: set(table.columns[at][:_SAMPLE]) for at in columns}
    tails, heads = max(pairwise(columns), key=lambda pair: len(names[pair[0]] & names[pair[1]]))
    weights = [at for at in columns if at > heads and table.is_numeric(at)]
    edges = by_place({"from": [tails], "to": [heads]} | ({"weight": weights} if weights else {}))
    if len(measured) < 2 or names[tails] & names[heads]:
        return edges
    return by_place({"x": measured[-2:], "y": measured[-1:]})


def _numbers_the_rows(cells: list[str]) -> bool:
    """Tell whether a column only counts the rows below a header."""
    counts = (numbered(len(cells) - 1, first) for first in (0, 1))
    return len(cells) > 3 and not cells[0].isdigit() and cells[1:] in counts
