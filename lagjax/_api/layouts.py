"""Measure a layout's geometry for its result: its lines, its clearance and its gradient."""

from typing import NamedTuple

import numpy as np

from lagjax._formats.ground import Ground
from lagjax._formats.places import EARTH_KILOMETRES, on_sphere
from lagjax._problems import Problem
from lagjax._proofs.solution_maps import routes
from lagjax._util.display import Record
from subproblems.support.shapes import Indices, Matrix

# A clearance is tiny below this share of the layout's median link: 20 m among links of 1 km.
_TINY_SHARE = 0.02
# A central difference in a projection has this step, as a share of the points' extent.
_STEP_SHARE = 1e-4


class _ClosestPass(NamedTuple):
    """The closest pass is where a link comes nearest to a vertex that is not one of its ends."""

    gap: float
    edge: int
    vertex: int


def geometry_of(problem: Problem, chosen: Indices) -> Record:
    """Return a result's `clearance` and `routes`, where the problem is a layout that has them."""
    places = problem._places
    if places is None or not (problem._spans and (problem._is_network or places.site)):
        return {}
    closest = _closest_pass(problem, Ground.of(places), chosen)
    geometry: Record = {"clearance": closest and closest.gap}
    if problem._has_bends:
        geometry["routes"] = [line.tolist() for line in routes(problem, chosen, in_degrees=False)]
    return geometry


def too_close(problem: Problem, chosen: Indices, clearance: float) -> str | None:
    """Name the link and the vertex if the `clearance` is tiny, and the user has asked for none."""
    places = problem._places
    assert places
    if places.site and places.site.clearance:
        return None
    if places.routes is not None and not (places.is_routed or problem._is_network):
        return None  # These are the input's own lines, such as roads.
    ground = Ground.of(places)
    if clearance >= _TINY_SHARE * np.median(_spans(ground, problem, chosen)):
        return None
    closest = _closest_pass(problem, ground, chosen)
    assert closest
    tail, head = problem._edge(closest.edge)
    vertex = problem.labels[closest.vertex]
    gap = ground.in_words(clearance)
    cause = f"the link from {tail!r} to {head!r} passes only {gap} from {vertex!r}"
    return f"{cause}; to keep links clear of it, give --clearance and --route"


def _spans(ground: Ground, problem: Problem, chosen: Indices) -> np.ndarray:
    """Return the distance between the ends of each link, in the unit of a clearance."""
    tails, heads = problem.edges[chosen].T
    steps = np.einsum(
        "kij,kj->ki", ground.frames[tails], ground.points[heads] - ground.points[tails]
    )
    return np.hypot(*steps.T)


def _closest_pass(problem: Problem, ground: Ground, chosen: Indices) -> _ClosestPass | None:
    """Look ever further from the links until a vertex turns up. With three vertices, one must."""
    if problem.num_vertices < 3 or not len(chosen):
        return None
    pieces = ground.pieces(problem.edges, chosen)
    spans = _spans(ground, problem, chosen)
    reach = 1.01 * float(spans[spans > 0].min() if spans.any() else 1)
    while True:
        pairs, gaps = ground.within(pieces.starts, pieces.ends, reach)
        edges = chosen[pieces.links[pairs[:, 0]]]
        is_foreign = (problem.edges[edges] != pairs[:, 1:]).all(axis=1)
        if is_foreign.any():
            at = np.where(is_foreign, gaps, np.inf).argmin()
            return _ClosestPass(float(gaps[at]), int(edges[at]), int(pairs[at, 1]))
        reach *= 4


def position_gradient(problem: Problem, chosen: Indices) -> Matrix | None:
    """Differentiate a layout's cost in the vertices' coordinates, or return None if there are none.

    Each link pulls on its corners along its pieces. The pull on a bend that goes around a vertex
    passes to that vertex, and the bend at an obstacle's corner stays where it is.
    """
    places = problem._places
    if places is None or problem._items != "edges":
        return None
    ground = Ground.of(places)
    has_heights = places.points.shape[1] > 2 and places.routes is None
    gradient = np.zeros((problem.num_vertices, 2 + has_heights))
    if not len(chosen := np.sort(chosen)):
        return gradient
    if has_heights:
        starts, ends = places.points[problem.edges[chosen].T]
        links = np.arange(len(chosen))
    else:
        starts, ends, links = ground.pieces(problem.edges, chosen)
    lengths, pulls = _lengths_and_pulls(ground, starts, ends)
    costs = np.array([record["cost"] for record in problem._feeding(chosen)])
    totals = np.bincount(links, lengths)
    rates = (costs / np.where(totals > 0, totals, np.inf))[links, None]
    for corners, pull in zip((starts, ends), pulls, strict=True):
        movers = _movers(ground, corners, problem.edges[chosen][links])
        np.add.at(gradient, movers[movers >= 0], (rates * pull)[movers >= 0])
    return gradient


def _lengths_and_pulls(
    ground: Ground, starts: Matrix, ends: Matrix
) -> tuple[np.ndarray, list[Matrix]]:
    """Return each piece's length, and its gradients in the piece's start and in its end."""
    is_on_earth = ground.places.is_on_earth
    chords = _in_space(ground, ends) - _in_space(ground, starts)
    lengths = np.linalg.norm(chords, axis=1)
    directions = chords / np.where(lengths > 0, lengths, 1)[:, None]
    if not is_on_earth:
        return lengths, [-directions, directions]
    half_angles = np.arcsin(np.minimum(lengths / (2 * EARTH_KILOMETRES), 1))
    directions /= np.cos(half_angles)[:, None]
    pulls = [
        sign * np.einsum("kij,kj->ki", _tangents(ground, corners), directions)
        for sign, corners in ((-1, starts), (1, ends))
    ]
    return 2 * EARTH_KILOMETRES * half_angles, pulls


def _in_space(ground: Ground, points: Matrix) -> Matrix:
    """Place a globe's points in three dimensions, and leave a plane's as they are."""
    if not ground.places.is_on_earth:
        return points
    return EARTH_KILOMETRES * on_sphere(ground.located(points).points)


def _tangents(ground: Ground, points: Matrix) -> np.ndarray:
    """Return how each point moves in space with each of its two coordinates."""
    step = _STEP_SHARE * ground.extent
    changes = (
        _in_space(ground, points + shift) - _in_space(ground, points - shift)
        for shift in step * np.eye(2)
    )
    return np.stack(list(changes), axis=1) / (2 * step)


def _movers(ground: Ground, corners: Matrix, ends: np.ndarray) -> Indices:
    """Return the vertex that each corner moves with, or −1. `ends` are those of its link."""
    site = ground.places.site
    movers = np.full(len(corners), -1)
    tolerance = 1e-7 * ground.extent
    for vertices in ends.T:
        is_there = np.abs(ground.points[vertices] - corners[:, :2]).max(axis=1) <= tolerance
        movers[is_there] = vertices[is_there]
    if site and site.posts is not None and len(site.posts):
        posts = ground.in_plane(site.posts[:, 1:])
        for at in np.flatnonzero(movers < 0).tolist():
            gaps = np.abs(posts - corners[at]).max(axis=1)
            movers[at] = site.posts[gaps.argmin(), 0] if gaps.min() <= tolerance else -1
    return movers
