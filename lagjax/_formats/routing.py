"""Find each link's shortest route that stays in a site's area and clear of other points.

A shortest route among polygons bends only at their corners, and is tangent to the polygon at each
(Lozano-Pérez and Wesley, 1979). So the routes are shortest paths in a graph of such tangents. The
circle of clearance around a point is taken as a regular polygon, whose corners are called posts.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagjax._formats.areas import Area, Corners
from lagjax._formats.ground import Ground
from lagjax._formats.places import distances
from lagjax._util.errors import require
from subproblems.support import sparse
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, Pairs, Vector


@dataclass(frozen=True)
class RoutingSettings:
    """The graph of tangents has these tuned numbers."""

    # A circle of clearance is taken as a polygon with this many sides.
    sides: int = 12
    # Those sides keep this share more than the clearance, so that rounding never breaks it.
    spare: float = 1e-3
    # A piece counts as a tangent while it cuts into a corner by less than this angle.
    least_angle: float = 1e-3
    # The longest piece counts as longer by this share, and the others in proportion.
    tie_break: float = 1e-10
    # Pairs of nodes are tested this many at a time.
    block: int = 2**18
    # Shortest paths are found from this many vertices at a time.
    sources: int = 128


_SETTINGS = RoutingSettings()
NO_VERTEX = -1


class Routes(NamedTuple):
    """Routes hold the shortest way for each edge."""

    exists: Mask  # This tells which edges have a route.
    owners: Indices  # Each bend belongs to this edge. They are in rising order.
    bends: Matrix  # They run from each edge's first end to its second.
    anchors: Indices  # Each bend goes around this vertex, if any.


class _Waypoints(NamedTuple):
    """Waypoints are the graph's nodes: first the vertices, and then the posts and the corners."""

    corners: Corners
    anchors: Indices  # Each post stands around this vertex.
    # A node lies within this vertex's clearance, so only that vertex's links come here.
    hosts: Indices
    is_outside: Mask  # A node outside the lease serves only the links of a root outside it.


def shortest_routes(ground: Ground, area: Area | None, clearance: float, edges: Edges) -> Routes:
    """Route each edge within the `area`, at the `clearance` from all vertices but its own two."""
    nodes = _waypoints(ground, area, clearance)
    pieces = _tangents(nodes, _near_posts(ground, nodes, clearance))
    pieces = pieces[_keep_clear(ground, nodes, pieces, clearance)]
    arcs = _arcs(area, nodes, pieces, len(ground.points))
    lengths = distances(ground.located(nodes.corners.points), *arcs.T)
    # Of two equal paths it then takes the one that names each corner that it touches, so that
    # routes meet only at nodes.
    lengths *= 1 + _SETTINGS.tie_break * lengths / lengths.max(initial=1e-300)
    # A route is searched from its end outside the lease, if it has one.
    is_turned = nodes.is_outside[edges[:, 1]]
    directed = np.where(is_turned[:, None], edges[:, ::-1], edges)
    totals, owners, steps, visited = _shortest_paths(nodes, arcs, lengths, directed)
    order = np.lexsort((np.where(is_turned[owners], steps, -steps), owners))
    visited = visited[order]
    return Routes(
        totals < np.inf, owners[order], nodes.corners.points[visited], nodes.anchors[visited]
    )


# These functions place the nodes.


def _waypoints(ground: Ground, area: Area | None, clearance: float) -> _Waypoints:
    """Gather the vertices with the posts and the corners that some link may use."""
    size = len(ground.points)
    parts = [Corners(ground.points, *np.zeros((2, size, 2))), _posts(ground, clearance)]
    has_approaches = area is not None and bool(area.is_outside.any())
    if area:
        parts.append(area.corners(has_approaches=has_approaches))
    corners = Corners(*map(np.vstack, zip(*parts, strict=True)))
    points = corners.points
    anchors = np.full(len(points), NO_VERTEX)
    anchors[size : size * (_SETTINGS.sides + 1)] = np.arange(size).repeat(_SETTINGS.sides)

    near, _ = ground.within(points, points, clearance)
    hosts = np.full(len(points), NO_VERTEX)
    hosts[near[:, 0]] = near[:, 1]
    hosts[:size] = np.arange(size)
    is_kept = np.bincount(near[:, 0], minlength=len(points)) < 2
    is_outside = np.zeros(len(points), bool)
    if area:
        shapes = require("shapely", "geo").points(points)
        is_outside = ~area.holds(shapes)
        is_kept &= ~is_outside | (has_approaches & area.is_open(shapes))
        is_outside[:size] = area.is_outside
    is_kept[:size] = True
    kept = Corners(*(each[is_kept] for each in corners))
    return _Waypoints(kept, anchors[is_kept], hosts[is_kept], is_outside[is_kept])


def _post_radius(clearance: float) -> float:
    """Return how far the posts stand from their vertex, on the ground."""
    return float(clearance * (1 + _SETTINGS.spare) / np.cos(np.pi / _SETTINGS.sides))


def _posts(ground: Ground, clearance: float) -> Corners:
    """Put a regular polygon around each vertex, whose sides just keep the clearance."""
    # They are turned by an odd angle, so that those of points on a grid do not line up.
    angles = 2 * np.pi * (np.arange(_SETTINGS.sides) + 0.37) / _SETTINGS.sides
    radius = _post_radius(clearance)
    on_ground = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    offsets = np.einsum("vij,kj->vki", np.linalg.inv(ground.frames), on_ground)
    backs, fronts = (np.roll(offsets, step, axis=1) - offsets for step in (1, -1))
    sides = (each / np.linalg.norm(each, axis=2, keepdims=True) for each in (backs, fronts))
    return Corners(*(each.reshape(-1, 2) for each in (ground.points[:, None] + offsets, *sides)))


# These functions join the nodes by pieces.


def _tangents(nodes: _Waypoints, extra: Pairs) -> Pairs:
    """List the pairs of nodes whose line leaves both sides of each corner on one side of it."""
    points, backs, fronts = nodes.corners
    points = points - points[0]
    count = len(points)
    lifted = np.column_stack([points, np.ones(count)])
    lines = _side_lines(points, backs), _side_lines(points, fronts)
    keys = [extra.min(axis=1) * count + extra.max(axis=1)]
    step = _SETTINGS.block // count + 1
    for first in range(0, count, step):
        rows = slice(first, first + step)
        later = slice(first, None)
        across, up = (axis[rows, None] - axis[later] for axis in points.T)
        squares = across**2 + up**2
        # Each product is that of the other node's distances from the lines of the two sides.
        products = (lines[0][rows] @ lifted[later].T) * (lines[1][rows] @ lifted[later].T)
        least = -_SETTINGS.least_angle * squares
        ones, others = np.nonzero((products >= least) & (squares > 0))
        least = least[ones, others]
        ones += first
        others += first
        at_other = [np.einsum("ki,ki->k", each[others], lifted[ones]) for each in lines]
        is_kept = (at_other[0] * at_other[1] >= least) & (ones < others)
        keys.append(ones[is_kept] * count + others[is_kept])
    return np.column_stack(np.divmod(np.unique(np.concatenate(keys)), count))


def _side_lines(points: Matrix, sides: Matrix) -> Matrix:
    """Return the coefficients of the line along each side, so that they give signed distances."""
    normals = sides[:, ::-1] * [1, -1]
    return np.column_stack([normals, -np.sum(normals * points, axis=1)])


def _near_posts(ground: Ground, nodes: _Waypoints, clearance: float) -> Pairs:
    """Pair each node between a circle and its polygon with the posts, since it has no tangent."""
    points = nodes.corners.points
    radius = _post_radius(clearance)
    near, gaps = ground.within(points, points, radius)
    near = near[(gaps >= clearance) & (nodes.anchors[near[:, 0]] != near[:, 1])]
    rows, posts = np.nonzero(near[:, 1:] == nodes.anchors)
    return np.column_stack([near[rows, 0], posts])


def _keep_clear(ground: Ground, nodes: _Waypoints, pieces: Pairs, clearance: float) -> Mask:
    """Tell which pieces come too near to no vertex but the hosts of their own ends."""
    starts, ends = nodes.corners.points[pieces.T]
    near, _ = ground.within(starts, ends, clearance)
    is_foreign = (nodes.hosts[pieces[near[:, 0]]] != near[:, 1:]).all(axis=1)
    return np.bincount(near[is_foreign, 0], minlength=len(pieces)) == 0


def _arcs(area: Area | None, nodes: _Waypoints, pieces: Pairs, vertices: int) -> Pairs:
    """Direct the pieces that lie in the area both ways, and those from outside it inwards."""
    if area is None:
        return np.vstack([pieces, pieces[:, ::-1]])
    shapely = require("shapely", "geo")
    points = nodes.corners.points
    is_approach = nodes.is_outside[pieces].any(axis=1)
    inner = pieces[~is_approach]
    lines = shapely.linestrings(points[inner])
    is_free = area.holds(lines)
    is_stray = np.pad(area.is_stray, (0, len(points) - vertices))
    doubtful = np.flatnonzero(~is_free & is_stray[inner].any(axis=1))
    is_free[doubtful] = area.nearly_holds(lines[doubtful])

    outer = np.vstack([pieces[is_approach], pieces[is_approach, ::-1]])
    outer = outer[nodes.is_outside[outer[:, 0]]]
    lines = shapely.linestrings(points[outer])
    outer = outer[area.admits_approach(lines, points[outer[:, 1]])]
    return np.vstack([inner[is_free], inner[is_free, ::-1], outer])


# These functions find the paths.


def _shortest_paths(
    nodes: _Waypoints, arcs: Pairs, lengths: Vector, edges: Edges
) -> tuple[Vector, Indices, Indices, Indices]:
    """Return each edge's length, and for each bend its edge, its steps to the end, and its node."""
    from scipy.sparse.csgraph import dijkstra

    count = len(nodes.hosts)
    graph = _graph(nodes, arcs, lengths)
    totals = np.full(len(edges), np.inf)
    bends = [np.empty((3, 0), int)]
    sources = np.unique(edges[:, 0])
    for first in range(0, len(sources), _SETTINGS.sources):
        block = sources[first : first + _SETTINGS.sources]
        reach, previous = dijkstra(graph, indices=block, return_predecessors=True)
        owners = np.flatnonzero(np.isin(edges[:, 0], block))
        rows = np.searchsorted(block, edges[owners, 0])
        at = edges[owners, 1] + count
        totals[owners] = reach[rows, at]
        for step in range(count):
            at = previous[rows, at]
            is_bend = (at >= 0) & (at != edges[owners, 0])
            owners, rows, at = (each[is_bend] for each in (owners, rows, at))
            if not len(at):
                break
            bends.append(np.array([owners, np.full(len(at), step), at % count]))
    owners, steps, visited = np.hstack(bends)
    return totals, owners, steps, visited


def _graph(nodes: _Waypoints, arcs: Pairs, lengths: Vector) -> object:
    """Build the graph, in which a node with a host has one copy to leave it and one to arrive.

    A path cannot get from a copy for arriving to one for leaving. So it comes near to no vertex
    but its own two ends.
    """
    count = len(nodes.hosts)
    tails, heads = arcs.T
    size = np.count_nonzero(nodes.hosts == np.arange(count))
    has_host = nodes.hosts[heads] != NO_VERTEX
    is_local = has_host & (nodes.hosts[tails] == nodes.hosts[heads])
    leaves = ~is_local | (heads >= size)
    arrives = is_local & (tails >= size)
    rows = np.append(tails[leaves], tails[arrives] + count)
    columns = np.append((heads + count * (has_host & ~is_local))[leaves], heads[arrives] + count)
    weights = np.append(lengths[leaves], lengths[arrives])
    return sparse.csr_array((weights, (rows, columns)), shape=(2 * count, 2 * count))
