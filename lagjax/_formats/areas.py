"""Describe the part of the plane where links may run: in the lease, and off the obstacles.

Surveyed points often lie on a border, and rounding puts them a little beyond it. A link that ends
at such a stray point may be as far beyond as the stray points are. A link to a root that lies well
outside the lease may start outside, and must stay inside once it has entered.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lagjax._formats.ground import Ground
from lagjax._formats.places import single_parts
from lagjax._problems.labels import SiteRules
from lagjax._util.errors import require
from subproblems.support.shapes import Mask, Matrix, Vector


@dataclass(frozen=True)
class AreaSettings:
    """A site has these tolerances, each a share of the extent of its points."""

    # A line may be this far beyond any border, since float64 cannot follow one exactly.
    noise: float = 1e-9
    # A route keeps this far from a corner, so that it stays clear in other reference systems.
    standoff: float = 1e-6
    # A point that is at most this far outside the lease counts as lying on its border.
    lease_miss: float = 1e-3
    # A point that is at most this deep in an obstacle counts as lying on its border.
    obstacle_miss: float = 1e-5
    # Routes stay within this distance of the box around the points.
    reach: float = 1.0


_SETTINGS = AreaSettings()
REACH = _SETTINGS.reach


class Corners(NamedTuple):
    """Corners are places where a route may bend, with the shape's two sides that meet there."""

    points: Matrix
    # This is the step along one side. Both are zero if a route may bend there in any way.
    backs: Matrix
    fronts: Matrix  # This is the step along the other side.


class Area:
    """An area tests lines against a site's lease and obstacles."""

    def __init__(self, ground: Ground, site: SiteRules) -> None:
        self._shapely = shapely = require("shapely", "geo")
        self._ground = ground
        self._extent = ground.extent
        self._points = shapely.points(ground.points)
        self._standoff = _SETTINGS.standoff * self._extent
        margin = REACH * self._extent
        low = ground.points.min(axis=0) - margin
        self._box = shapely.box(*low, *ground.points.max(axis=0) + margin)
        self._lease = self._box if site.lease is None else shapely.from_wkb(site.lease)
        self._obstacles = self._joined(shapely.from_wkb(np.array(site.obstacles, object)))

        # These say how far each vertex is outside the lease, and how deep it is in an obstacle.
        self.misses: Vector = shapely.distance(self._lease, self._points)
        self.depths: Vector = np.where(
            shapely.contains(self._obstacles, self._points),
            shapely.distance(shapely.boundary(self._obstacles), self._points),
            0,
        )
        self.is_outside: Mask = self.misses > _SETTINGS.lease_miss * self._extent
        self.is_enclosed: Mask = self.depths > _SETTINGS.obstacle_miss * self._extent
        self.is_stray: Mask = (self.misses > 0) | (self.depths > 0)

    def metres_outside(self, vertex: int) -> float:
        """Measure on the ground how far a vertex lies outside the lease."""
        line = self._shapely.shortest_line(self._points[vertex], self._lease)
        start, end = self._shapely.get_coordinates(line)
        return float(np.linalg.norm(self._ground.frames[vertex] @ (end - start)))

    def holds(self, shapes: np.ndarray) -> Mask:
        """Tell which points or lines lie in the area."""
        return self._shapely.contains_properly(self._strict, shapes)

    def nearly_holds(self, lines: np.ndarray) -> Mask:
        """Tell which lines lie in the area, once it is widened to take in the stray points."""
        return self._shapely.contains_properly(self._loose, lines)

    def is_open(self, shapes: np.ndarray) -> Mask:
        """Tell which points or lines keep out of the obstacles, whatever the lease."""
        return self._shapely.contains_properly(self._open, shapes)

    def admits_approach(self, lines: np.ndarray, tips: Matrix) -> Mask:
        """Tell which lines, once they have entered the lease, stay in it up to their `tips`."""
        shapely = self._shapely
        inner = shapely.line_merge(shapely.intersection(lines, self._wide_lease))
        reaches_tip = shapely.contains_xy(self._wide_lease, *tips.T)
        pieces = shapely.get_num_geometries(inner)
        return self.is_open(lines) & (pieces == reaches_tip)

    def corners(self, *, has_approaches: bool) -> Corners:
        """List the corners at which a shortest route may bend, each moved a little off its shape.

        Inside the lease those are the corners that point into the area. A route that comes from
        outside may also bend at any corner of the lease, and at obstacles outside it.
        """
        shapely = self._shapely
        if not has_approaches:
            free = shapely.difference(shapely.intersection(self._lease, self._box), self._obstacles)
            return self._corners_of(free, only_reflex=True)
        of_obstacles = self._corners_of(self._box.difference(self._obstacles), only_reflex=True)
        of_lease = self._corners_of(self._lease.intersection(self._box), only_reflex=False)
        return Corners(*map(np.vstack, zip(of_obstacles, of_lease, strict=True)))

    def _corners_of(self, region: Any, *, only_reflex: bool) -> Corners:
        """Find a region's corners, moved a little inward, and the sides of the reflex ones."""
        shapely = self._shapely
        parts = single_parts(np.array([shapely.normalize(shapely.remove_repeated_points(region))]))[
            0
        ]
        of_rings = [Corners(*np.empty((3, 0, 2)))]
        # After `normalize`, the region lies to the right of each of its rings.
        for ring in shapely.get_rings(parts):
            points = shapely.get_coordinates(ring)[:-1]
            backs, fronts = (_unit(np.roll(points, step, axis=0) - points) for step in (1, -1))
            is_reflex = fronts[:, 0] * backs[:, 1] > fronts[:, 1] * backs[:, 0]
            inward = _unit((fronts - backs)[:, ::-1] * [1, -1])
            is_tangent = is_reflex[:, None]
            of_ring = points + self._standoff * inward, backs * is_tangent, fronts * is_tangent
            of_rings.append(Corners(*(each[is_reflex | (not only_reflex)] for each in of_ring)))
        return Corners(*map(np.vstack, zip(*of_rings, strict=True)))

    def _joined(self, shapes: np.ndarray) -> Any:
        """Unite the obstacles near the points. A line becomes a thin wall, with gaps at points."""
        shapely = self._shapely
        shapes = shapes[shapely.intersects(shapes, self._box)] if len(shapes) else shapes
        is_area = shapely.get_dimensions(shapes) == 2
        polygons = list(shapes[is_area])
        if not is_area.all():
            thickness = self._standoff / 4
            lines = shapely.union_all(shapes[~is_area])
            wall = shapely.buffer(lines, thickness, cap_style="square", join_style="bevel")
            gaps = shapely.buffer(shapely.multipoints(self._points), 8 * thickness, quad_segs=2)
            polygons.append(shapely.difference(wall, gaps))
        return shapely.union_all(polygons) if polygons else shapely.Polygon()

    def _widened(self, shape: Any, distance: float) -> Any:
        """Move a shape's border outwards by this distance and by the noise, for quick tests."""
        wider = self._shapely.buffer(shape, 1.01 * distance + _SETTINGS.noise * self._extent)
        self._shapely.prepare(wider)
        return wider

    @cached_property
    def _strict(self) -> Any:
        """Return the lease less the obstacles, with no allowance for stray vertices."""
        return self._widened(self._lease.difference(self._obstacles), 0)

    @cached_property
    def _wide_lease(self) -> Any:
        """Return the lease, widened to reach the vertices that narrowly miss it."""
        return self._widened(self._lease, self.misses[~self.is_outside].max(initial=0))

    @cached_property
    def _open(self) -> Any:
        """Return the ground that no obstacle covers, widened to reach the stray vertices."""
        everywhere = self._box.union(self._lease).envelope
        depth = self.depths[~self.is_enclosed].max(initial=0)
        return self._widened(everywhere.difference(self._obstacles), depth)

    @cached_property
    def _loose(self) -> Any:
        """Return the open ground within the widened lease, prepared for many queries."""
        loose = self._wide_lease.intersection(self._open)
        self._shapely.prepare(loose)
        return loose


def _unit(steps: Matrix) -> Matrix:
    """Scale each step to length 1, and leave those of length 0."""
    lengths = np.hypot(*steps.T)[:, None]
    return steps / np.where(lengths > 0, lengths, 1)
