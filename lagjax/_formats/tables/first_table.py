"""The first table: a matrix, edges with named ends, or points."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, count

import numpy as np

from lagjax._formats.network import (
    NO_LIMIT,
    Network,
    complete_graph,
    euclidean,
    great_circle,
    numbered,
    remark_on_loops,
    simplified,
    too_many,
)
from lagjax._formats.reading import Reading
from lagjax._formats.tables import columns
from lagjax._formats.tables.matrices import read_matrices
from lagjax._formats.tables.roles import has_ends
from lagjax._formats.tables.text_table import (
    MISSING,
    Roles,
    Table,
    check_for_gaps,
    remark_on_twins,
    respelt,
)
from lagjax._problems.labels import Places
from lagjax._problems.validation import numbers, repeats, whole_numbers


def read_network(table: Table, reading: Reading, vertices: Sequence[str] | None = None) -> Network:
    """A graph's format may list its `vertices` apart from its edges."""
    if not (table.known or reading.columns) and (matrix := read_matrices(table, reading)):
        return matrix
    body, roles, budgeted = columns.assigned(table, reading)
    if not has_ends(roles):
        return replace(_points(body, roles, reading), vertices=body.under(table))
    return _edge_list(body, roles, budgeted, reading, vertices)


def limit_column(table: Table, column: int, reading: Reading) -> np.ndarray:
    """A blank is `NO_LIMIT`."""
    given = np.array([cell not in MISSING for cell in table.columns[column]], bool)
    filled = table.where(given)
    limits = np.full(len(table), NO_LIMIT)
    with filled.locating():
        values = filled.numbers([column], "limit", reading.decimal)[:, 0]
        limits[given] = whole_numbers("limits", values, (None,))
    return limits


def _edge_list(
    table: Table,
    roles: Roles,
    budgeted: dict[str, int],
    reading: Reading,
    vertices: Sequence[str] | None,
) -> Network:
    vertices, edges = _ends(table, roles, vertices)
    # A loop may well have no weight.
    if (loops := edges[:, 0] == edges[:, 1]).any():
        remark_on_loops(table.place(int(loops.argmax())), int(loops.sum()))
        table = table.where(~loops)
        edges = edges[~loops]

    def column(at: int, what: str) -> np.ndarray:
        with table.locating():
            return numbers(what, table.numbers([at], what, reading.decimal)[:, 0], (None,))

    weights = column(roles["weight"][0], "weight") if "weight" in roles else np.ones(len(table))
    ids = table.columns[roles["id"][0]] if "id" in roles else None
    amounts = {name: column(at, name) for name, at in budgeted.items()}
    return simplified(
        Network(vertices, edges, weights, ids, amounts=amounts), table.place, reading.repeats
    )


def _ends(
    table: Table, roles: Roles, vertices: Sequence[str] | None
) -> tuple[list[str], np.ndarray]:
    """The names, in the order in which they first occur, and the edges as indices of those."""
    tails, heads = (table.texts(roles[end][0], "vertex") for end in ("from", "to"))
    index = defaultdict(count(len(vertices or ())).__next__, zip(vertices or (), count()))
    cells = chain.from_iterable(zip(tails, heads, strict=True))
    ends = np.fromiter(map(index.__getitem__, cells), np.int64, 2 * len(table)).reshape(-1, 2)
    if vertices is not None:
        return list(index), ends
    check_for_gaps(table, index)
    changed = respelt(table, index)
    merged: dict[str, int] = {}
    places = np.array(
        [merged.setdefault(changed.get(name, name), len(merged)) for name in index], int
    )
    remark_on_twins(table, merged)
    return list(merged), places[ends]


def _points(table: Table, roles: Roles, reading: Reading) -> Network:
    size = len(table)
    flat = "x" in roles and "y" in roles
    if cause := too_many(size):
        raise table.error(size, cause)
    axes = [
        roles[a][0] for a in (("x", "y", "z") if flat else ("latitude", "longitude")) if a in roles
    ]
    points = table.numbers(axes, "coordinate", reading.decimal)
    if (wrong := (np.abs(points) > (1e50 if flat else [90, 360])).any(axis=1)).any():
        raise table.error(int(wrong.argmax()), "this coordinate is out of range")
    edges = complete_graph(size)
    return Network(
        _point_names(table, roles["id"][0]) if "id" in roles else numbered(size),
        edges,
        euclidean(points, edges) if flat else great_circle(points, edges),
        limits=limit_column(table, roles["limit"][0], reading) if "limit" in roles else None,
        places=Places(points if flat else points[:, ::-1], is_on_earth=not flat),
    )


def _point_names(table: Table, column: int) -> list[str]:
    found = table.texts(column, "name")
    changed = respelt(table, dict.fromkeys(found))
    found = [changed.get(name, name) for name in found]
    if found[-1].casefold().rstrip(":") in ("total", "sum", "average", "mean"):
        cause = f"{found[-1]!r} looks like a summary, not a point; remove the row"
        raise table.error(len(table), cause)
    if (twice := repeats(np.unique(found, return_inverse=True)[1])).any():
        row = int(twice.argmax())
        raise table.error(row, f"{found[row]!r} is listed twice; keep one")
    return found
