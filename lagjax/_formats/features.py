"""Turn a map's features into a network: points as a complete graph, or lines as its edges."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lagjax._formats.network import ParsedNetwork, numbered
from lagjax._formats.obstacles import Obstacles
from lagjax._formats.places import (
    PLANE,
    distances,
    is_in_degrees,
    on_sphere,
    placed,
    remark_on_heights,
)
from lagjax._formats.reading import Reading, counted, read_as, remark
from lagjax._formats.tables import columns
from lagjax._formats.tables.first_table import edge_list, joined, read_network
from lagjax._formats.tables.roles import has_ends, key, paired_ends, roles_of
from lagjax._formats.tables.text_table import Roles, Table, attribute_table, cell_text
from lagjax._problems.labels import Columns, Places, SiteRules
from lagjax._util.errors import InputError
from subproblems.host_trees import component_labels
from subproblems.support.shapes import Edges, Indices, Matrix, Vector

_NEAR = 1e-7  # In degrees this is about a centimetre. In a plane it is a share of the extent.


class Features(NamedTuple):
    """Features are a map's points and lines. Each has an owner, whose properties it takes."""

    origin: object
    crs: str | None
    size: int
    columns: Columns
    points: Sequence[Sequence[Any]]  # They are not yet checked.
    point_owners: Indices
    corners: Matrix  # These are the corners of all the lines in turn.
    counts: Indices  # Each line has this many corners.
    line_owners: Indices
    heights: Vector  # These are the heights of the points and the corners that have one.

    def of(self, owners: Indices) -> Columns:
        """Return the properties that any of these owners has."""
        listed = owners.tolist()
        picked = {name: [values[at] for at in listed] for name, values in self.columns.items()}
        return {
            name: values
            for name, values in picked.items()
            if any(each is not None for each in values)
        }


def network_of(features: Features, reading: Reading) -> ParsedNetwork:
    """Return the network of a map's points or, if it has none or the user asks, of its lines."""
    origin = features.origin
    if reading.crs and features.crs not in (None, reading.crs) and reading.crs != PLANE:
        remark(origin, f"took its coordinates to be in {reading.crs[:40]}, as told")
    reading = replace(reading, crs=reading.crs or features.crs)
    has_points = len(features.points) > 0
    wants_lines = reading.layout == "edges" or (reading.layer and reading.layout != "points")
    takes_lines = (
        len(features.counts) > 0 and (wants_lines or not has_points) and reading.joins_points
    )
    if not (has_points or takes_lines):
        raise InputError(f"{origin}: it holds no points" + " and no lines" * reading.joins_points)
    used = np.union1d(features.point_owners, features.line_owners if takes_lines else [])
    if others := features.size - len(used):
        remedy = "; for its lines, give --layout edges" * (
            len(features.counts) > 0 and not takes_lines
        )
        remark(
            origin,
            f"skipped {counted(others, 'feature')} with no point"
            + " or line" * bool(takes_lines)
            + remedy,
        )
    if not takes_lines:
        remark_on_heights(origin, features.heights)
        return _points(features, reading)
    sites = _points(features, reading.for_points()) if has_points else None
    return _lines(features, sites, reading)


def _points(features: Features, reading: Reading) -> ParsedNetwork:
    """Read a map's points as a table of vertices, with their properties as columns."""
    is_round = reading.crs not in (None, PLANE) and is_in_degrees(str(reading.crs))
    names = ("longitude", "latitude") if is_round else ("x", "y")
    axes = {
        name: [cell_text(properties[at]) for properties in features.points]
        for at, name in enumerate(names)
    }
    properties = features.of(features.point_owners)
    lines = (f"point {number}" for number in range(1, len(features.points) + 1))
    network = read_network(attribute_table(features.origin, axes, properties, lines), reading)
    return replace(network, vertex_data=properties)


def _lines(features: Features, sites: ParsedNetwork | None, reading: Reading) -> ParsedNetwork:
    """Return the network whose edges are the map's lines, with any `sites` at their ends."""
    origin = features.origin
    if not np.isfinite(features.corners).all() or features.counts.min() < 2:
        raise InputError(f"{origin}: a line needs at least two corners, with finite coordinates")
    corners = placed(features.corners, reading.crs, origin)
    lasts = np.cumsum(features.counts) - 1
    firsts = lasts + 1 - features.counts
    steps = np.append(distances(corners, slice(None, -1), slice(1, None)), 0)
    steps[lasts] = 0
    tips = np.column_stack([firsts, lasts])
    nodes, standing = _nodes(corners, tips, sites)

    owners = features.line_owners
    roles = _roles(attribute_table(origin, {}, features.of(owners), owners), reading)
    # The parts of one feature are one edge, if it names its ends or they follow each other.
    follows = (np.diff(owners) == 0) & (has_ends(roles) | (nodes[1:, 0] == nodes[:-1, 1]))
    starts = np.flatnonzero(np.append(True, ~follows))
    if "weight" in roles and len(apart := owners[starts][1:][np.diff(owners[starts]) == 0]):
        raise InputError(
            f"{origin}:feature {apart[0] + 1}: it has one cost, and parts that do not join"
        )
    ends = np.append(starts[1:], len(owners)) - 1
    tips = np.column_stack([firsts[starts], lasts[ends]])
    nodes = np.column_stack([nodes[starts, 0], nodes[ends, 1]])
    lengths = np.add.reduceat(steps, firsts[starts])

    properties = features.of(owners[starts])
    names = None if has_ends(roles) else _node_names(origin, int(nodes.max()) + 1, sites, standing)
    table, roles = _table(
        features,
        properties,
        owners[starts],
        roles,
        lengths,
        None if names is None else np.array(names)[nodes],
    )
    routes = np.empty(len(tips), object)
    for at, (first, last) in enumerate(tips.tolist()):
        routes[at] = features.corners[first : last + 1]
    drawn = corners._replace(routes=routes)
    obstacles = None if reading.avoid is None else Obstacles.read(reading.avoid, drawn)
    network = edge_list(
        table.body(),
        roles,
        columns.budget_columns(table, reading),
        reading.keeping_the_best(),
        None,
        obstacles.blocking(drawn, tips) if obstacles else None,
    )
    rows = network.rows
    assert rows is not None
    if len(rows) < len(nodes) - np.sum(nodes[:, 0] == nodes[:, 1]) and not reading.repeats:
        remark(origin, "several lines join the same two ends, and the best of them counts")
    is_measured = roles["weight"] == [table.width - 1]
    unit = "km" if corners.is_on_earth else None
    weight = (
        f"length{' in km' * bool(unit)}" if is_measured else repr(table.first[roles["weight"][0]])
    )
    read_as(f"lines, joined by their {'end points' if names else 'named ends'} (weight = {weight})")

    at_vertices = _corners_of(network, tips[rows], nodes[rows])
    places = corners.of(at_vertices)._replace(routes=routes[rows], lengths=lengths[rows])
    if obstacles:
        obstacles.remark_on_enclosed(places, network.names)
        places = places._replace(site=SiteRules(obstacles=obstacles.stored(places, 0)))
    if is_measured:
        remark_on_heights(origin, features.heights)
    data = {name: [column[row] for row in rows.tolist()] for name, column in properties.items()}
    network = replace(network, places=places, edge_data=data, unit=unit if is_measured else None)
    network = replace(network, weight_title=table.first[roles["weight"][0]])
    return joined(network, sites, origin, keeps_places=True) if sites else network


def _nodes(corners: Places, tips: Edges, sites: ParsedNetwork | None) -> tuple[Edges, Indices]:
    """Number the lines' ends and the sites, so that those in one place share a number."""
    from scipy.spatial import KDTree

    extra = sites.places.points[:, :2] if sites and sites.places else np.empty((0, 2))
    points = np.vstack([corners.points[tips.ravel()], extra])
    distinct, firsts, groups = np.unique(points @ [1, 1j], return_index=True, return_inverse=True)
    if corners.is_on_earth:  # In space, the longitudes 180 and −180 are one place.
        tree = KDTree(on_sphere(points[firsts]))
        reach = np.radians(_NEAR)
    else:
        tree = KDTree(points[firsts])
        reach = _NEAR * np.ptp(points, axis=0).max()
    pairs = tree.query_pairs(reach, output_type="ndarray")
    labels = component_labels(len(distinct), pairs)[groups]
    order = np.argsort(np.argsort(np.unique(labels, return_index=True)[1]))
    return order[labels[: tips.size]].reshape(-1, 2), order[labels[tips.size :]]


def _node_names(
    origin: object, size: int, sites: ParsedNetwork | None, standing: Indices
) -> list[str]:
    """Name each end of the lines after the point that stands on it, or else by a number."""
    if sites is None:
        remark(origin, "the lines' ends have no names, so they are numbered in the file's order")
        return numbered(size)
    names = [f"junction {number}" for number in numbered(size)]
    for name, node in zip(sites.names, standing.tolist(), strict=True):
        if node >= size or names[node] != f"junction {node + 1}":
            cause = (
                "is at no line's end" if node >= size else f"is in one place with {names[node]!r}"
            )
            raise InputError(
                f"{origin}: the point {name!r} {cause}; snap each to an end of its own"
            )
        names[node] = name
    return names


def _roles(table: Table, reading: Reading) -> Roles:
    """Decide which properties hold the ends and the weight.

    Beside unnamed ends, a property such as a length in unknown units is not the weight.
    """
    stated = roles_of(table.first)
    roles: Roles = {role: stated[role][:1] for role in ("from", "to", "id") if role in stated}
    if not has_ends(roles):
        pair = paired_ends(table) if table.width else None
        roles = {"from": pair[:1], "to": pair[1:]} if pair else {}
        roles |= {"id": stated["id"][:1]} if "id" in stated else {}
    weights = stated.get("weight", [])
    money = [at for at in weights if key(table.first[at]) in columns.MONEY]
    roles |= (
        {"weight": candidates[:1]} if (candidates := money or weights * has_ends(roles)) else {}
    )
    named, _ = columns.named_roles(table, reading.columns or "", lenient=("id",))
    return roles | named


def _table(
    features: Features,
    properties: Columns,
    owners: Indices,
    roles: Roles,
    lengths: Matrix,
    ends: Any,
) -> tuple[Table, Roles]:
    """Make a table of the properties, then any `ends` that were found, and last the lengths."""
    added = {} if ends is None else {" from": ends[:, 0].tolist(), " to": ends[:, 1].tolist()}
    is_taken = any(key(name) == "length" for name in properties)
    added["ground length" if is_taken else "length"] = lengths.tolist()
    lines = (f"feature {owner + 1}" for owner in owners.tolist())
    table = attribute_table(features.origin, {}, properties | added, lines)
    end_roles = {} if ends is None else {"from": [len(properties)], "to": [len(properties) + 1]}
    return table, {"weight": [table.width - 1]} | roles | end_roles


def _corners_of(network: ParsedNetwork, tips: Edges, nodes: Edges) -> Indices:
    """Return each vertex's corner. A line may be drawn against its names, so neighbours vote."""
    size = int(nodes.max()) + 1
    straight = network.edges * size + nodes
    crossed = network.edges * size + nodes[:, ::-1]
    _, groups, counts = np.unique([straight, crossed], return_inverse=True, return_counts=True)
    votes = counts[groups.reshape(2, -1, 2)].sum(axis=2)
    corners = np.zeros(len(network.names), int)
    corners[network.edges] = np.where((votes[1] > votes[0])[:, None], tips[:, ::-1], tips)
    return corners
