"""Check a layout's lines against the lease, the obstacles and the clearance.

It shares no code with the router. It cuts each line with the site's shapes, and measures on the
earth in a plane that touches the ellipsoid at each vertex.
"""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from lagjax._formats.places import WGS_84, is_in_degrees, moved
from lagjax._problems import Problem
from lagjax._problems.labels import Places, SiteRules
from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.arithmetic import indices
from lagjax._proofs.checker.geometry import lines_cross
from lagjax._util.errors import require
from subproblems.support.shapes import Indices, Matrix

# These tolerances are shares of the extent of the points, as docs/cables.md states.
_NOISE = 1e-7  # A line may be off by this much after a change of reference system.
_LEASE_MISS = 1e-3  # A point on the lease's border may lie this far outside.
_OBSTACLE_MISS = 1e-5  # A point on an obstacle's border may lie this far inside.
_SAME_LINE = 1e-5  # A drawn line may differ from the instance's by this much.
# A clearance on the earth may be short by this share, for the curvature within it.
_CURVATURE = 1e-4


def check_layout(
    problem: Problem, chosen: Indices, saved: tuple[list[Any], str | None] | None
) -> None:
    """Refute a layout that breaks its site's rules, as the instance has it or as it is `saved`.

    `saved` holds the lines of a file, in the order of the `chosen` edges, and their system.
    """
    places = problem._places
    if places is None or not (places.site or problem._has_bends) or not len(chosen):
        return
    indices("solution", chosen, problem.num_edges)
    layout = _CheckedLayout(problem, places, chosen)
    stated = layout.own_lines()
    drawn = stated if saved is None else layout.drawn_lines(stated, *saved)
    changed = [at for at, line in enumerate(drawn) if line is not stated[at]]
    layout.check_rules(drawn)
    if changed and getattr(problem, "no_crossings", None) is not None:
        layout.check_crossings(drawn, changed)
    for at in changed:
        cause = "is not the line that the instance has for it, so the cost does not hold"
        cause += "; if it was routed, give --route" * (not problem._has_bends)
        raise Refuted(f"{layout.name(at)} obeys the site's rules, but {cause}")


class _CheckedLayout:
    """A layout holds the chosen edges in the input's own system, with no jump in longitude."""

    def __init__(self, problem: Problem, places: Places, chosen: Indices) -> None:
        self._places = places
        self._site = places.site or SiteRules()
        self._labels: Sequence[Hashable] = problem.labels
        self._roots = set(np.asarray(getattr(problem, "roots", ())).tolist())
        self._chosen = chosen
        self._ends: list[list[int]] = problem.edges[chosen].tolist()
        self._crs = (places.crs or WGS_84) if places.is_on_earth else None
        input_points = places.points[:, :2] if places.given is None else places.given
        self._middle = input_points[0, 0] if self._crs and is_in_degrees(self._crs) else None
        self._points = self._near(input_points)
        self._extent = float(np.ptp(self._points, axis=0).max()) or 1.0

    def name(self, at: int) -> str:
        """Name the link at this place of the layout."""
        tail, head = (self._labels[end] for end in self._ends[at])
        return f"the link from {tail!r} to {head!r}"

    # These methods read the lines.

    def own_lines(self) -> list[Matrix]:
        """Return the corners of each link, as the instance has them."""
        if self._places.routes is None:
            return list(self._points[self._ends])
        return [self._near(line) for line in self._places.routes[self._chosen]]

    def drawn_lines(self, stated: list[Matrix], shapes: list[Any], crs: str | None) -> list[Matrix]:
        """Return the file's lines, each replaced by the `stated` line if it matches that."""
        if not any(shapes):
            return stated
        if len(shapes) != len(stated):
            raise Refuted("it needs one line for each edge")
        shapely = require("shapely", "geo")
        lines = []
        for at, shape in enumerate(shapes):
            corners = self._corners(at, shape, crs) if shape else stated[at]
            gap = shapely.hausdorff_distance(*map(shapely.linestrings, (corners, stated[at])))
            lines.append(
                stated[at]
                if gap <= _SAME_LINE * self._extent
                else self._snapped(at, corners, stated)
            )
        return lines

    def _corners(self, at: int, shape: Any, crs: str | None) -> Matrix:
        """Read a line from any of the forms that files hold, and join the parts of a cut one."""
        shapely = require("shapely", "geo")
        try:
            if isinstance(shape, str | dict):
                is_text = isinstance(shape, str)
                shape = shapely.from_wkt(shape) if is_text else shapely.geometry.shape(shape)
            parts = [shapely.get_coordinates(part) for part in shapely.get_parts(shape)]
            corners = np.vstack(parts)
        except (ValueError, TypeError, shapely.errors.ShapelyError):
            raise Refuted(f"the line of {self.name(at)} is damaged") from None
        if self._crs and crs and self._is_torn(parts, crs):
            corners = np.vstack([parts[0][:1], *(part[1:-1] for part in parts), parts[-1][-1:]])
        corners = moved(corners, crs, self._crs) if self._crs and crs else corners
        if len(corners) < 2 or not np.isfinite(corners).all():
            raise Refuted(f"the line of {self.name(at)} is damaged")
        return self._near(corners)

    @staticmethod
    def _is_torn(parts: list[Matrix], crs: str) -> bool:
        """Tell whether a line has several parts only because a map ends at the 180th meridian."""
        seams = np.array([part[-1] for part in parts[:-1]]).reshape(-1, 2)
        return len(parts) > 1 and bool(np.allclose(np.abs(moved(seams, crs)[:, 0]), 180))

    def _snapped(self, at: int, corners: Matrix, stated: list[Matrix]) -> Matrix:
        """Undo the rounding in the corners that a changed line shares with the instance's lines."""
        known = np.vstack(stated)
        gaps = np.abs(corners[:, None] - known).max(axis=2)
        is_known = gaps.min(axis=1, keepdims=True) <= _NOISE * self._extent
        corners = np.where(is_known, known[gaps.argmin(axis=1)], corners)
        if sorted(corners[[0, -1]].tolist()) != sorted(stated[at][[0, -1]].tolist()):
            raise Refuted(f"the line of {self.name(at)} does not end at those two points")
        return corners[np.append(True, np.diff(corners, axis=0).any(axis=1))]

    def _near(self, corners: Matrix) -> Matrix:
        """Shift longitudes by whole turns, so that they lie near the site's first point."""
        if self._middle is None:
            return corners
        return corners - np.outer(360 * np.round((corners[:, 0] - self._middle) / 360), [1, 0])

    # These methods check the rules.

    def check_rules(self, lines: list[Matrix]) -> None:
        """Refute the first line that breaks a rule of the site."""
        if self._site.lease:
            self._check_lease(lines)
        if self._site.obstacles:
            self._check_obstacles(lines)
        if self._site.clearance:
            self._check_clearance(lines)

    def check_crossings(self, lines: list[Matrix], changed: list[int]) -> None:
        """Refute a changed line that crosses another. The others are the instance's own."""
        paths = [tuple(map(tuple, line.tolist())) for line in lines]
        for one, other in combinations(range(len(lines)), 2):
            if (one in changed or other in changed) and lines_cross(paths[one], paths[other]):
                raise Refuted(f"{self.name(one)} crosses {self.name(other)}")

    def _check_lease(self, lines: list[Matrix]) -> None:
        """Refute the layout if a line leaves the lease, beyond what its ends make necessary."""
        shapely = require("shapely", "geo")
        lease = shapely.from_wkb(self._site.lease)
        misses = shapely.distance(shapely.points(self._points), lease)
        is_far = misses > _LEASE_MISS * self._extent
        noise = _NOISE * self._extent
        tight = lease.buffer(noise)
        wide = lease.buffer(1.02 * misses[~is_far].max(initial=0) + noise)
        for at, ends in enumerate(self._ends):
            allowed = wide if misses[ends].any() else tight
            beyond = shapely.line_merge(shapely.linestrings(lines[at]).difference(allowed))
            # A root far outside is reached by one stretch outside, which must begin at it.
            roots = [end for end in ends if is_far[end] and end in self._roots]
            stretches = shapely.get_parts(beyond)
            if len(roots) == 1 == is_far[ends].sum():
                root = shapely.points(self._points[roots[0]])
                stretches = stretches[shapely.distance(stretches, root) > noise]
            for stretch in stretches[~shapely.is_empty(stretches)]:
                raise Refuted(f"{self.name(at)} leaves the lease near {self._place_of(stretch)}")

    def _check_obstacles(self, lines: list[Matrix]) -> None:
        """Refute the layout if a line passes through an obstacle, or crosses one that is a line."""
        shapely = require("shapely", "geo")
        shapes = shapely.from_wkb(np.array(self._site.obstacles, object))
        is_area = shapely.get_dimensions(shapes) == 2
        solid = shapely.union_all(shapes[is_area])
        walls = shapely.line_merge(shapely.union_all(shapes[~is_area]))
        points = shapely.points(self._points)
        depths = np.zeros(len(points))
        is_within = shapely.within(points, solid)
        depths[is_within] = shapely.distance(points[is_within], solid.boundary)
        noise = _NOISE * self._extent
        slack = min(depths.max(), _OBSTACLE_MISS * self._extent)
        cores = [solid.buffer(-noise), solid.buffer(-1.02 * slack - noise)]
        tips = shapely.boundary(walls)  # A link may touch the end of a line.
        for at, ends in enumerate(self._ends):
            line = shapely.linestrings(lines[at])
            inside = line.intersection(cores[int(depths[ends].any())])
            if inside.is_empty and not walls.is_empty:
                spared = shapely.union_all([*points[ends], tips]).buffer(30 * noise)
                inside = line.intersection(walls).difference(spared)
            if not inside.is_empty:
                raise Refuted(
                    f"{self.name(at)} passes through an obstacle near {self._place_of(inside)}"
                )

    def _check_clearance(self, lines: list[Matrix]) -> None:
        """Refute the layout if a line comes too near a vertex that is not one of its ends."""
        owners = np.arange(len(lines)).repeat([len(line) - 1 for line in lines])
        starts = np.vstack([line[:-1] for line in lines])
        steps = np.vstack([np.diff(line, axis=0) for line in lines])
        ends = np.array(self._ends)[owners]
        least = self._site.clearance * (1 - (_CURVATURE if self._crs else 1e-12))
        for vertex, scale in enumerate(self._scales()):
            offsets = (self._points[vertex] - starts) @ scale
            along = steps @ scale
            shares = np.sum(offsets * along, axis=1) / np.maximum(np.sum(along**2, axis=1), 1e-300)
            gaps = np.linalg.norm(offsets - np.clip(shares, 0, 1)[:, None] * along, axis=1)
            gaps[(ends == vertex).any(axis=1)] = np.inf
            if gaps.min() < least:
                cause = f"passes {gaps.min():.4g} from {self._labels[vertex]!r}"
                rule = f"the clearance is {self._site.clearance:g}"
                raise Refuted(f"{self.name(owners[gaps.argmin()])} {cause}, and {rule}")

    def _scales(self) -> np.ndarray:
        """Return for each vertex how far, in metres in space, a unit of each coordinate leads."""
        if self._crs is None:
            return np.tile(np.eye(2), (len(self._points), 1, 1))
        step = 1e-5 * self._extent
        here, *beside = (
            _on_ellipsoid(moved(self._points + shift, self._crs))
            for shift in step * np.array([[0, 0], [1, 0], [0, 1]])
        )
        return np.stack([each - here for each in beside], axis=1) / step

    @staticmethod
    def _place_of(shape: Any) -> str:
        """Give the coordinates of a point on the shape, for a message."""
        point = shape.representative_point()
        return f"({point.x:.10g}, {point.y:.10g})"


def _on_ellipsoid(degrees: Matrix) -> Matrix:
    """Turn longitudes and latitudes into metres from the centre of the WGS 84 ellipsoid."""
    longitude, latitude = np.radians(degrees).T
    major = 6378137.0
    minor = 6356752.314245
    reduced = np.arctan2(minor * np.sin(latitude), major * np.cos(latitude))
    across = major * np.cos(reduced)
    return np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), minor * np.sin(reduced)]
    )
