"""Describe the plane in which a map's links are straight, and measure it on the ground.

A clearance is measured near one point, so each point gets its own linear map from that plane to
metres on the WGS 84 ellipsoid. In a plane that is not on the earth, that map is the identity.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lagjax._formats.places import (
    WGS_84,
    distances,
    is_in_degrees,
    metres_per_unit,
    moved,
    unwrapped,
    without_jumps,
)
from lagjax._problems.labels import Places
from subproblems.crossings import meeting_pairs
from subproblems.support.shapes import Edges, Indices, Matrix, Pairs, Vector

_EQUATOR_METRES = 6378137.0
_ECCENTRICITY_SQUARED = 0.00669437999014
_BLOCK = 2**20  # A block has this many pieces times points.
_MANY_POINTS = 2000  # With more points, links are mostly short beside the network.


class Pieces(NamedTuple):
    """Pieces are the straight stretches of some links."""

    starts: Matrix
    ends: Matrix
    links: Indices  # Each piece's link has this place among those that were asked for.


class Ground(NamedTuple):
    """The ground holds the vertices in the input's system, with no jump at the 180th meridian."""

    places: Places
    points: Matrix
    frames: np.ndarray  # Each vertex has a matrix that turns a small step into metres.
    is_round: bool  # This tells whether the coordinates are degrees.

    @classmethod
    def of(cls, places: Places) -> "Ground":
        """Work out the plane of these places."""
        points = places.flat
        if not places.is_on_earth:
            return cls(places, points, np.broadcast_to(np.eye(2), (len(points), 2, 2)), False)
        crs = places.crs or WGS_84
        is_round = is_in_degrees(crs)
        points = unwrapped(points, points[0, 0]) if is_round else points
        return cls(places, points, _frames(points, crs), is_round)

    @property
    def extent(self) -> float:
        """Return the longer side of the box around the vertices, in the plane's unit."""
        return float(np.ptp(self.points, axis=0).max()) or 1.0

    def in_words(self, distance: float) -> str:
        """Write a distance on the ground with its unit, if it has one."""
        return f"{distance:,.4g}" + " m" * self.places.is_on_earth

    def located(self, points: Matrix) -> Places:
        """Return other points of this plane as places, between which `distances` measures."""
        if not self.places.is_on_earth:
            return Places(points, is_on_earth=False)
        return Places(moved(points, self.places.crs or WGS_84), is_on_earth=True)

    def in_plane(self, corners: Matrix) -> Matrix:
        """Bring points in the input's system to the side of the 180th meridian that it uses."""
        return unwrapped(corners, self.points[0, 0]) if self.is_round else corners

    def lengths(self, pieces: Pieces) -> Vector:
        """Measure each piece as weights are measured: on the earth, in kilometres."""
        count = len(pieces.links)
        located = self.located(np.vstack([pieces.starts, pieces.ends]))
        return distances(located, slice(count), slice(count, None))

    def pieces(self, edges: Edges, chosen: Indices) -> Pieces:
        """Cut the `chosen` edges into their straight pieces."""
        if self.places.routes is None or not len(chosen):
            starts, ends = self.points[edges[chosen].T]
            return Pieces(starts, ends, np.arange(len(chosen)))
        lines = self.places.routes[chosen].tolist()
        corners = np.vstack(lines)
        links = np.arange(len(lines)).repeat(list(map(len, lines)))
        if self.is_round:
            corners = without_jumps(self.in_plane(corners), links)
        is_piece = links[1:] == links[:-1]
        return Pieces(corners[:-1][is_piece], corners[1:][is_piece], links[1:][is_piece])

    def within(self, starts: Matrix, ends: Matrix, reach: float) -> tuple[Pairs, Vector]:
        """List each piece with each vertex that is nearer to it than `reach`, and their gaps."""
        radius = reach / self._least_scale
        # Far from the origin, a product of coordinates would lose the digits that matter.
        points, starts, ends = (each - self.points[0] for each in (self.points, starts, ends))
        search = _in_boxes if len(points) > _MANY_POINTS else _in_strips
        pairs = np.concatenate([np.empty((0, 2), int), *search(starts, ends, points, radius)])
        pieces, vertices = pairs.T
        frames = self.frames[vertices]
        tips = (
            np.einsum("kij,kj->ki", frames, each[pieces] - points[vertices])
            for each in (starts, ends)
        )
        gaps = _from_origin(*tips)
        return pairs[gaps < reach], gaps[gaps < reach]

    @property
    def _least_scale(self) -> float:
        """Return the fewest metres that a unit of the plane makes, in any place or direction."""
        if not self.places.is_on_earth:
            return 1.0
        return float(np.linalg.svd(self.frames, compute_uv=False).min()) or 1e-9


def _frames(points: Matrix, crs: str) -> np.ndarray:
    """Measure, at each point, a step of about a metre along each axis."""
    step = 1 / metres_per_unit(crs)
    shifts = step * np.array([[0, 0], [1, 0], [0, 1]])
    degrees = moved((points[:, None] + shifts).reshape(-1, 2), crs).reshape(-1, 3, 2)
    changes = unwrapped((degrees[:, 1:] - degrees[:, :1]).reshape(-1, 2), 0).reshape(-1, 2, 2)
    latitude = np.radians(degrees[:, 0, 1])
    flattening = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    parallel = np.cos(latitude) / np.sqrt(flattening)
    meridian = (1 - _ECCENTRICITY_SQUARED) / flattening**1.5
    radii = _EQUATOR_METRES * np.column_stack([parallel, meridian])
    return np.radians(changes).transpose(0, 2, 1) * radii[:, :, None] / step


def _in_boxes(starts: Matrix, ends: Matrix, points: Matrix, radius: float) -> Iterator[Pairs]:
    """Yield each piece with the points within `radius` of its box. It suits short pieces."""
    boxes = np.vstack([np.minimum(starts, ends).T, np.maximum(starts, ends).T])
    return meeting_pairs(boxes, np.vstack([points.T - radius, points.T + radius]))


def _in_strips(starts: Matrix, ends: Matrix, points: Matrix, radius: float) -> Iterator[Pairs]:
    """Yield each piece with the points beside it, by trying all. It suits few points."""
    lifted = np.vstack([points.T, np.ones(len(points))])
    step = _BLOCK // len(points) + 1
    for first in range(0, len(starts), step):
        block = slice(first, first + step)
        yield _beside(starts[block], ends[block], lifted, radius) + np.array([first, 0])


def _beside(starts: Matrix, ends: Matrix, lifted: Matrix, radius: float) -> Pairs:
    """List each piece with the points in a rectangle that holds all within `radius` of it."""
    lengths = np.hypot(*(ends - starts).T)
    along = np.where(lengths[:, None] > 0, ends - starts, [1, 0])
    along = along / np.hypot(*along.T)[:, None]
    normals = along[:, ::-1] * [1, -1]
    lines = np.column_stack([normals, -np.sum(normals * starts, axis=1)])
    offsets = lines @ lifted
    pieces, vertices = np.divmod(
        np.flatnonzero(np.abs(offsets, out=offsets) < radius), len(lifted.T)
    )
    progress = np.einsum("ki,ki->k", lifted[:2].T[vertices] - starts[pieces], along[pieces])
    is_near = (progress > -radius) & (progress < lengths[pieces] + radius)
    return np.column_stack([pieces[is_near], vertices[is_near]])


def _from_origin(starts: Matrix, ends: Matrix) -> Vector:
    """Return the distance from the origin to each piece."""
    steps = ends - starts
    squares = np.einsum("ki,ki->k", steps, steps)
    shares = -np.einsum("ki,ki->k", starts, steps) / np.where(squares > 0, squares, 1)
    return np.hypot(*(starts + np.clip(shares, 0, 1)[:, None] * steps).T)
