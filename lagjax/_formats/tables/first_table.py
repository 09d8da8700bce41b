"""Read the first table, which holds the network: a matrix, edges with named ends, or points."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, count
from typing import Any

import numpy as np

from lagjax._formats.network import (
    NO_LIMIT,
    ParsedNetwork,
    best_of_parallels,
    complete_graph,
    numbered,
    remark_on_loops,
    simplified,
    too_many,
    typed_columns,
)
from lagjax._formats.places import PLANE, angle, distances, is_in_degrees, placed
from lagjax._formats.reading import Reading, counted, read_as, remark
from lagjax._formats.tables import columns
from lagjax._formats.tables.matrices import read_matrices
from lagjax._formats.tables.roles import has_ends, roles_of
from lagjax._formats.tables.text_table import (
    MISSING,
    Roles,
    Table,
    attribute_table,
    check_for_gaps,
    plain_name,
    remark_on_twins,
    respelt,
)
from lagjax._problems.labels import Places
from lagjax._problems.validation import numbers, repeats, whole_numbers
from lagjax._util.errors import InputError
from subproblems.support.shapes import Mask


def read_network(
    table: Table,
    reading: Reading,
    vertices: Sequence[str] | None = None,
    is_blocked: Mask | None = None,
) -> ParsedNetwork:
    """Read a table of any layout. The last two arguments are as for `edge_list`."""
    if not (table.known or reading.columns) and (matrix := read_matrices(table, reading)):
        return matrix
    body, roles, budgeted = columns.assigned(table, reading)
    if not has_ends(roles):
        whole = body.under(table)
        network = _points(body, roles, reading)
        axes = {at for role, (at, *_) in roles.items() if role not in ("id", "limit")}
        data = typed_columns(
            whole.taking([at for at in range(table.width) if at not in axes]), reading.decimal
        )
        is_new = (
            "id" in roles
            and not reading.columns
            and roles_of(whole.first).get("id", [0]) != roles["id"]
        )
        return replace(network, vertices=whole, vertex_data=data, was_numbered=is_new)
    network = edge_list(body, roles, budgeted, reading, vertices, is_blocked)
    if "weight" in roles and len(body) < len(table):
        network = replace(network, weight_title=table.first[roles["weight"][0]])
    used = {at for role in ("from", "to", "weight") for at in roles.get(role, ())}
    others = [at for at, name in enumerate(table.first) if at not in used and name]
    if table.known or len(body) == len(table) or not others or network.rows is None:
        return network
    data = typed_columns(table.taking(others), reading.decimal)
    rows = network.rows.tolist()
    return replace(
        network, edge_data={name: [values[at] for at in rows] for name, values in data.items()}
    )


def joined(
    network: ParsedNetwork, sites: ParsedNetwork, origin: object, *, keeps_places: bool = False
) -> ParsedNetwork:
    """Give a network's vertices the places and the properties of the `sites` with their names.

    Edges that have no weights get their lengths.
    """
    assert sites.places
    index = {plain_name(name): at for at, name in enumerate(sites.names)}
    rows = [index.get(plain_name(name)) for name in network.names]
    if None in rows and not keeps_places:
        raise InputError(f"{origin}: it lacks the vertex {network.names[rows.index(None)]!r}")
    if unused := sorted(set(index.values()).difference(rows)):
        count = counted(len(unused), "point")
        remark(origin, f"left out {count} with no edge, such as {sites.names[unused[0]]!r}")

    def ordered(values: Sequence[Any], missing: object = None) -> list[Any]:
        return [missing if row is None else values[row] for row in rows]

    data = {name: ordered(column) for name, column in sites.vertex_data.items()}
    lines = (f"vertex {name!r}" for name in network.names)
    network = replace(network, vertex_data=data, vertices=attribute_table(origin, {}, data, lines))
    if sites.limits is not None:
        network = replace(network, limits=np.array(ordered(sites.limits.tolist(), NO_LIMIT)))
    if keeps_places:
        return network
    places = sites.places.of(np.array(rows))
    network = replace(network, is_blocked=None)  # Its links are now straight.
    if network.has_weights:
        return replace(network, places=places)
    read_as(f"with their lengths{' in km' * places.is_on_earth}")
    lengths = distances(places, *network.edges.T)
    return replace(
        network, places=places, weights=lengths, unit="km" if places.is_on_earth else None
    )


def limit_column(table: Table, column: int, reading: Reading) -> np.ndarray:
    """Read a column of degree limits, with `NO_LIMIT` for a blank."""
    is_filled = np.array([cell not in MISSING for cell in table.columns[column]], bool)
    filled = table.where(is_filled)
    limits = np.full(len(table), NO_LIMIT)
    with filled.locating():
        values = filled.numbers([column], "limit", reading.decimal)[:, 0]
        limits[is_filled] = whole_numbers("limits", values, (None,))
    return limits


def edge_list(
    table: Table,
    roles: Roles,
    budgeted: dict[str, int],
    reading: Reading,
    vertices: Sequence[str] | None,
    is_blocked: Mask | None = None,
) -> ParsedNetwork:
    """Read a row for each edge.

    A graph's format may list its `vertices` apart from its edges. `is_blocked` tells which rows
    an obstacle forbids, if each has a route of its own.
    """
    vertices, edges = _ends(table, roles, vertices)
    rows = np.flatnonzero(edges[:, 0] != edges[:, 1])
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
    has_weights = "weight" in roles
    network = ParsedNetwork(
        vertices,
        edges,
        weights,
        ids,
        amounts=amounts,
        rows=rows,
        has_weights=has_weights,
        is_blocked=None if is_blocked is None else is_blocked[rows],
    )
    if reading.merges_unasked:
        return best_of_parallels(network, table.place, reading)
    return simplified(network, table.place, reading.repeats)


def _ends(
    table: Table, roles: Roles, vertices: Sequence[str] | None
) -> tuple[list[str], np.ndarray]:
    """Return the names in order of first use, and the edges as indices of those."""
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


def _points(table: Table, roles: Roles, reading: Reading) -> ParsedNetwork:
    """Read a table of points, and join every two of them unless the options say not to."""
    size = len(table)
    if reading.joins_points and (cause := too_many(size)):
        raise table.error(size, cause)
    places = _places(table, roles, reading)
    edges = complete_graph(size if reading.joins_points else 0)
    if places.is_on_earth and reading.joins_points:
        read_as("lengths in km")
    return ParsedNetwork(
        _point_names(table, roles["id"][0]) if "id" in roles else numbered(size),
        edges,
        distances(places, *edges.T),
        limits=limit_column(table, roles["limit"][0], reading) if "limit" in roles else None,
        places=places,
        unit="km" if places.is_on_earth else None,
    )


def _places(table: Table, roles: Roles, reading: Reading) -> Places:
    """Read the points' coordinates, and decide whether they are degrees or on a plane."""
    crs = reading.crs
    names = ("x", "y", "z") if "x" in roles and "y" in roles else ("longitude", "latitude")
    axes = [roles[name][0] for name in names if name in roles]
    has_marks = any(map(_MARKED.search, table.columns[axes[0]][:20]))
    is_round = names[0] != "x" or has_marks
    if is_round and crs and (crs == PLANE or not is_in_degrees(crs)):
        raise table.error(
            0, f"these are degrees, which {crs[:40]} does not have; name x and y with --columns"
        )
    if has_marks or (
        is_round and any(_MARKED.search(cell) for at in axes for cell in table.columns[at])
    ):
        points = np.column_stack([_angles(table, axes[0], "EW"), _angles(table, axes[1], "NS")])
    else:
        points = table.numbers(axes, "coordinate", reading.decimal)
    if (wrong := (np.abs(points) > ([360, 90] if is_round else 1e50)).any(axis=1)).any():
        remedy = "; if it is no degree, name its system with --crs" * is_round
        raise table.error(int(wrong.argmax()), f"this coordinate is out of range{remedy}")
    if is_round and not crs:
        return Places(points, is_on_earth=True)
    is_told = reading.columns and not table.known and re.search(r"(?i)(^|,)\s*x\b", reading.columns)
    return placed(points, crs or (PLANE if is_told else None), table.origin)


_MARKED = re.compile(r"[°º˚′']|\d ?[NSEW]$|^[NSEW] ?\d|^-?\d+:\d")


def _angles(table: Table, column: int, hemispheres: str) -> np.ndarray:
    """Read a column of degrees, which may have minutes, seconds and a hemisphere's letter."""
    cells = table.texts(column, "coordinate")
    degrees = [angle(cell, hemispheres) for cell in cells]
    if None in degrees:
        example = f"8°30'15\"{hemispheres[0]}"
        cell = cells[row := degrees.index(None)]
        raise table.error(row, f"expected degrees such as {example}, not {cell[:40]!r}")
    return np.array(degrees)


def _point_names(table: Table, column: int) -> list[str]:
    """Read the points' names, and refuse one that is repeated."""
    names = table.texts(column, "name")
    changed = respelt(table, dict.fromkeys(names))
    names = [changed.get(name, name) for name in names]
    table.refuse_summary(names, "point")
    if (twice := repeats(np.unique(names, return_inverse=True)[1])).any():
        row = int(twice.argmax())
        raise table.error(row, f"{names[row]!r} is listed twice; keep one")
    return names
