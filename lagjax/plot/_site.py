"""Draw the lease and the obstacles under a layout."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lagjax._formats.ground import Ground
from lagjax._formats.places import single_parts, unwrapped
from lagjax._problems.labels import Places
from lagjax._util.display import Record
from lagjax._util.errors import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path

_LEASE: Record = {"facecolor": "#eef5fa", "edgecolor": "#7fa6c4", "zorder": 0.2}
_OBSTACLES: Record = {"facecolor": "#f3d9d2", "edgecolor": "#b5533c", "zorder": 0.4}
# The map takes in what lies within this share of the points' extent around them.
_MARGIN = 0.25


def draw_site(ax: "Axes", places: Places) -> Record:
    """Draw the lease and the obstacles near the points, and return their marks for the legend."""
    from matplotlib.patches import PathPatch

    site = places.site
    assert site
    layers = {
        "lease": (list(filter(None, [site.lease])), _LEASE),
        "obstacle": (site.obstacles, _OBSTACLES),
    }
    marks: Record = {}
    for label, (stored, style) in layers.items():
        if not stored:
            continue
        shapely = require("shapely", "geo")
        ground = Ground.of(places)
        parts = single_parts(shapely.from_wkb(np.array(stored, object)))[0]
        for part in shapely.normalize(parts[shapely.intersects(parts, _window(ground))]):
            is_area = shapely.get_dimensions(part) == 2
            patch = PathPatch(_outline(ground, part), fill=is_area, linewidth=0.8, **style)
            marks.setdefault(label, ax.add_artist(patch))  # Such a patch does not widen the view.
        near = shapely.get_coordinates(shapely.intersection(parts, _window(ground)))
        ax.update_datalim(_on_the_map(ground, near))
    return marks


def _window(ground: Ground) -> Any:
    """Return the box around the vertices, with a margin."""
    margin = _MARGIN * ground.extent
    corners = *ground.points.min(axis=0) - margin, *ground.points.max(axis=0) + margin
    return require("shapely", "geo").box(*corners)


def _outline(ground: Ground, part: Any) -> "Path":
    """Trace a line, or a polygon with its holes."""
    from matplotlib.path import Path

    shapely = require("shapely", "geo")
    # A side that is straight in a projection is a curve in degrees.
    part = shapely.segmentize(part, max(ground.extent / 20, part.length / 1000))
    rings = shapely.get_rings(part) if shapely.get_dimensions(part) == 2 else [part]
    paths = (Path(_on_the_map(ground, shapely.get_coordinates(ring))) for ring in rings)
    return Path.make_compound_path(*paths)


def _on_the_map(ground: Ground, points: np.ndarray) -> np.ndarray:
    """Convert points from the working plane to the coordinates in which the map is drawn."""
    places = ground.places
    if not (places.is_on_earth and len(points)):
        return points
    return unwrapped(ground.located(points).points, places.points[0, 0])
