"""Apply a site's rules to its links: `--inside`, `--avoid`, `--clearance` and `--route`.

They come before the solver. A link that breaks a rule is forbidden, or else bent until it obeys.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from lagjax._formats.areas import REACH, Area
from lagjax._formats.ground import Ground, Pieces
from lagjax._formats.network import ParsedNetwork
from lagjax._formats.obstacles import Obstacles, read_lease
from lagjax._formats.places import distances, remark_on_heights, unwrapped
from lagjax._formats.reading import Reading, remark
from lagjax._formats.routing import NO_VERTEX, Routes, shortest_routes
from lagjax._problems.capacities import checked_points
from lagjax._problems.labels import SiteRules, located
from lagjax._util.errors import InputError, require
from subproblems.host_trees import component_labels
from subproblems.polylines import Polylines
from subproblems.support.shapes import Edges, Indices, Mask

# With no clearance, a route still goes around a point by this share of the points' extent.
_LEAST_CLEARANCE = 1e-5
_LINKS_AT_ONCE = 200_000


def with_rules(
    origin: object, network: ParsedNetwork, roots: Indices, reading: Reading
) -> ParsedNetwork:
    """Return the network with its site, and with its links bent or marked as blocked.

    It raises `InputError`, and names a point, if the rules leave no way to connect that point.
    """
    if network.places is None:
        raise InputError(f"{reading.site_options[0]} needs coordinates, and the instance has none")
    if reading.route and network.places.routes is not None:
        raise InputError("--route bends straight links, and these edges have their own lines")
    network, obstacles = _with_site(origin, network, reading)
    places = network.places
    assert places and places.site
    site = places.site
    is_routed = reading.route
    if obstacles and not is_routed:
        obstacles.remark_on_enclosed(places, network.names)
        network = _blocking(network, obstacles.blocking(places, network.edges))
    if not (is_routed or site.lease or site.clearance):
        return network

    ground = Ground.of(places)
    names = located(network.labels, places)
    area = Area(ground, site) if site.lease or (is_routed and site.obstacles) else None
    _check_points(ground, area, site, roots, names)
    if area:
        _remark_on_outside_roots(origin, ground, area, network.names)
    if is_routed:
        network = _routed(origin, network, ground, area)
    else:
        network = _blocking(network, _breaking_rules(ground, area, site, network.edges))
    _check_connected(network, roots, names, is_routed=is_routed)
    return network


def _with_site(
    origin: object, network: ParsedNetwork, reading: Reading
) -> tuple[ParsedNetwork, Obstacles | None]:
    """Add the options' rules to any from the file, and return the obstacles still to apply."""
    places = network.places
    assert places
    site = places.site or SiteRules()
    reach = REACH if reading.route else 0
    leased = None
    if reading.inside is not None:
        lease, leased = read_lease(reading.inside, places, REACH)
        site = site._replace(lease=lease)
    obstacles = None
    if network.has_new_site and site.obstacles:
        obstacles = Obstacles.of_site(origin, site)
    # Lines between the same two ends are merged as they are read, and have met their obstacles.
    if reading.avoid is not None and network.is_blocked is None:
        avoided = Obstacles.read(reading.avoid, places, reach=reach, besides=leased)
        if reading.route:
            avoided.remark_if_far(places)
        site = site._replace(obstacles=(*site.obstacles, *avoided.stored(places, REACH)))
        obstacles = avoided if obstacles is None else Obstacles.of_site(origin, site)
    if reading.clearance is not None:
        site = site._replace(clearance=float(reading.clearance))
    return replace(network, places=places._replace(site=site)), obstacles


def _blocking(network: ParsedNetwork, is_blocked: Mask) -> ParsedNetwork:
    """Return the network with these edges blocked too."""
    earlier = False if network.is_blocked is None else network.is_blocked
    return replace(network, is_blocked=is_blocked | earlier)


def _remark_on_outside_roots(origin: object, ground: Ground, area: Area, names: list[str]) -> None:
    """Tell the user of each root that lies outside the lease, and what its links may do."""
    for root in np.flatnonzero(area.is_outside).tolist():
        gap = ground.in_words(area.metres_outside(root))
        rule = "so its links may run outside until they first enter"
        remark(origin, f"the root {names[root]!r} lies {gap} outside the lease, {rule}")


# These functions refuse demands that no layout can meet.


def _check_points(
    ground: Ground, area: Area | None, site: SiteRules, roots: Indices, names: list[Hashable]
) -> None:
    """Refuse a point outside the lease, in an obstacle, or within the clearance of another."""
    if area:
        lost = np.setdiff1d(np.flatnonzero(area.is_outside), roots)
        if len(lost):
            gap = ground.in_words(area.metres_outside(int(lost[0])))
            others = f", as do {len(lost) - 1} more" if len(lost) > 1 else ""
            remedy = "only a root may; check the lease and its reference system"
            raise InputError(f"{names[lost[0]]!r} lies {gap} outside the lease{others}; {remedy}")
        if area.is_enclosed.any():
            enclosed = names[area.is_enclosed.argmax()]
            raise InputError(f"{enclosed!r} lies inside an obstacle, so no link can reach it")
    pairs, gaps = ground.within(ground.points, ground.points, site.clearance)
    is_pair = pairs[:, 0] < pairs[:, 1]
    if is_pair.any() and len(names) > 2:
        nearest = np.where(is_pair, gaps, np.inf).argmin()
        one, other = (names[vertex] for vertex in pairs[nearest].tolist())
        cause = f"{one!r} and {other!r} are only {ground.in_words(gaps[nearest])} apart"
        rule = f"a clearance of {ground.in_words(site.clearance)}"
        raise InputError(f"{cause}, so their links cannot keep {rule}; ask for less")


def _check_connected(
    network: ParsedNetwork, roots: Indices, names: list[Hashable], *, is_routed: bool
) -> None:
    """Refuse rules that cut a vertex off from the roots, or with no roots from most vertices."""
    assert network.is_blocked is not None
    size = len(names)
    parts = component_labels(size, network.edges[~network.is_blocked])
    fed = roots if len(roots) else np.flatnonzero(parts == np.bincount(parts).argmax())
    whole = component_labels(size, network.edges)
    cut_off = np.flatnonzero(~np.isin(parts, parts[fed]) & np.isin(whole, whole[fed]))
    if len(cut_off):
        others = f" and {len(cut_off) - 1} more" if len(cut_off) > 1 else ""
        goal = "a root" if len(roots) else "the other points"
        remedy = (
            "check the lease for gaps, or ask for less clearance"
            if is_routed
            else "give --route to let links bend"
        )
        cause = f"no links that obey the site's rules join {names[cut_off[0]]!r}{others} to {goal}"
        raise InputError(f"{cause}; {remedy}")


# These functions test links that stay as they are.


def _breaking_rules(ground: Ground, area: Area | None, site: SiteRules, edges: Edges) -> Mask:
    """Tell which links leave the lease, or come too near to a vertex."""
    is_blocked = np.zeros(len(edges), bool)
    for first in range(0, len(edges), _LINKS_AT_ONCE):
        chosen = np.arange(first, min(first + _LINKS_AT_ONCE, len(edges)))
        pieces = ground.pieces(edges, chosen)
        near, _ = ground.within(pieces.starts, pieces.ends, site.clearance)
        links = chosen[pieces.links[near[:, 0]]]
        is_blocked[links[(edges[links] != near[:, 1:]).all(axis=1)]] = True
        if area:
            is_blocked[chosen] |= ~_stay_inside(ground, area, pieces, edges[chosen])
    return is_blocked


def _stay_inside(ground: Ground, area: Area, pieces: Pieces, ends: Edges) -> Mask:
    """Mark the links that keep within the area, or enter it properly from a root outside."""
    corners = np.stack([pieces.starts, pieces.ends], axis=1).reshape(-1, 2)
    lines = require("shapely", "geo").linestrings(corners, indices=pieces.links.repeat(2))
    is_inside = area.holds(lines)
    doubtful = np.flatnonzero(~is_inside & area.is_stray[ends].any(axis=1))
    is_inside[doubtful] = area.nearly_holds(lines[doubtful])
    approaches = np.flatnonzero(area.is_outside[ends].sum(axis=1) == 1)
    tips = ends[approaches][~area.is_outside[ends[approaches]]]
    is_inside[approaches] = area.admits_approach(lines[approaches], ground.points[tips])
    return is_inside


# These functions bend the links.


def _routed(
    origin: object, network: ParsedNetwork, ground: Ground, area: Area | None
) -> ParsedNetwork:
    """Give each edge its shortest route. A weight that is no length grows as the length does."""
    places = ground.places
    site = places.site
    assert site
    edges = network.edges
    checked_points(ground.points, network.labels)
    least = _LEAST_CLEARANCE * ground.extent * float(np.abs(ground.frames).max())
    routes = shortest_routes(ground, area, max(site.clearance, least), edges)

    remark_on_heights(origin, places.points[:, 2:])
    is_measured = network.weights == distances(places, *edges.T)
    places = places._replace(points=places.points[:, :2])
    places = places._replace(routes=_lines(ground, edges, routes))
    pieces = ground._replace(places=places).pieces(edges, np.arange(len(edges)))
    straight = distances(places, *edges.T)
    is_bent = np.bincount(routes.owners, minlength=len(edges)) > 0
    lengths = np.where(is_bent, np.bincount(pieces.links, ground.lengths(pieces)), straight)

    is_post = routes.anchors != NO_VERTEX
    posts = np.column_stack([routes.anchors, _as_given(ground, routes.bends)])[is_post]
    site = site._replace(is_routed=True, posts=np.unique(posts, axis=0))
    network = replace(
        network,
        weights=np.where(is_measured, lengths, network.weights * (lengths / straight)),
        places=places._replace(lengths=lengths, site=site),
    )
    return _blocking(network, ~routes.exists)


def _lines(ground: Ground, edges: Edges, routes: Routes) -> np.ndarray:
    """Return each edge's corners from one end to the other, in the input's own coordinates."""
    bends = np.column_stack([routes.owners, _as_given(ground, routes.bends)])
    return Polylines.of(ground.places.flat, edges, bends).corners()


def _as_given(ground: Ground, points: np.ndarray) -> np.ndarray:
    """Count longitudes as the input does: from −180 to 180, or from 0 to 360."""
    if not ground.is_round:
        return points
    return unwrapped(points, 180 if ground.places.flat[:, 0].max() > 180 else 0)
