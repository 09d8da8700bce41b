"""Read the shapes of `--avoid` and `--inside`, and find the links that obstacles forbid.

A link is forbidden if its inside meets the inside of a polygon or of a line. So it may run along
a polygon's border, and may end on a line. The test is made in the network's own reference system,
in which links are straight.
"""

import json
import re
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from lagjax._formats import geojson, gis_files
from lagjax._formats.gis_files import MapFile
from lagjax._formats.places import (
    PLANE,
    WGS_84,
    box_in_degrees,
    is_in_degrees,
    is_same_system,
    metres_per_unit,
    moved,
    single_parts,
    system_name,
    without_jumps,
)
from lagjax._formats.reading import counted, has_read, note_input, remark
from lagjax._formats.source import as_text, read_bytes, refuse_part, with_part
from lagjax._problems.labels import Places, SiteRules
from lagjax._util.errors import InputError, require
from lagjax._util.writing import identity, is_path
from subproblems.support.shapes import Edges, Mask

_LINKS_AT_ONCE = 200_000
# A straight side bends in another system. A piece of this length does so by about a centimetre.
_PIECE_METRES = 500.0
_MOST_PIECES = 100_000  # One shape is cut into at most this many pieces.
_NEAR_THE_MERIDIAN = 170.0  # The unit is degrees, east or west.


class _Shapes(NamedTuple):
    """A layer's shapes are kept as they were given."""

    geometries: np.ndarray
    crs: str | None
    holds_network: bool  # This tells whether the network was read from this very layer.
    name: Hashable = None  # A layer goes by its file and its name.


@dataclass(frozen=True)
class Obstacles:
    """Obstacles are polygons and lines, in the plane in which a network's links are straight."""

    origin: object
    shapes: np.ndarray
    count: int  # This many were given, near the network or not.
    assumed_system: str | None  # This system was taken for a layer that names none.

    @classmethod
    def read(
        cls, source: object, places: Places, *, reach: float = 0, besides: Hashable = None
    ) -> "Obstacles":
        """Read a file, a GeoDataFrame or shapely's shapes, for a network at these places.

        Links may `reach` this many times the network's extent beyond it. The layer named in
        `besides` holds the lease, and is left out.
        """
        origin = source if is_path(source) else "the obstacles"
        layers = [layer for layer in _layers(source) if besides is None or layer.name != besides]
        layers = [_usable(origin, layer, places) for layer in layers]
        layers = [layer for layer in layers if len(layer.geometries)]
        if not layers:
            cause = "it holds no polygons and no lines; give a point a buffer first"
            raise InputError(f"{origin}: {cause}")
        shapes = np.concatenate([_placed(origin, layer, places, reach) for layer in layers])
        is_assumed = places.is_on_earth and any(layer.crs is None for layer in layers)
        assumed = (places.crs or WGS_84) if is_assumed else None
        count = sum(len(layer.geometries) for layer in layers)
        obstacles = cls(origin, np.append(shapes, _joints(shapes)), count, assumed)
        if len(layers) > 1 and any(_is_lost(layer, places) for layer in layers):
            remark(origin, f"a layer lies far from the network: {obstacles._assumption}")
        return obstacles

    @classmethod
    def of_site(cls, origin: object, site: SiteRules) -> "Obstacles":
        """Return the obstacles that a site holds."""
        shapes = _shapely().from_wkb(np.array(site.obstacles, object))
        return cls(origin, np.append(shapes, _joints(shapes)), len(shapes), None)

    def stored(self, places: Places, reach: float) -> tuple[str, ...]:
        """Return the polygons and the lines near the network, as a `SiteRules` holds them."""
        shapely = _shapely()
        is_kept = _are_near(self.shapes, places, reach) & (shapely.get_dimensions(self.shapes) > 0)
        return tuple(shapely.to_wkb(self.shapes[is_kept], hex=True, output_dimension=2).tolist())

    def blocking(self, places: Places, edges: Edges) -> Mask:
        """Tell for each edge whether an obstacle forbids it."""
        tree = _shapely().STRtree(self.shapes)
        is_blocked = np.zeros(len(edges), bool)
        for start in range(0, len(edges), _LINKS_AT_ONCE):
            block = slice(start, start + _LINKS_AT_ONCE)
            is_blocked[block] = _are_blocked(_links(places, edges, block), tree)
        if not is_blocked.any():
            remark(
                self.origin,
                f"no edge crosses its {counted(self.count, 'obstacle')}{self._likely_cause}",
            )
        return is_blocked

    def remark_if_far(self, places: Places) -> None:
        """Say if no obstacle lies among the vertices, as when a reference system is wrong."""
        if not _meets_the_network(self.shapes, places):
            remark(self.origin, f"none of its obstacles lies near the points{self._likely_cause}")

    def remark_on_enclosed(self, places: Places, names: list[str]) -> None:
        """Name a vertex that lies inside a polygon, since no link can reach it."""
        shapely = _shapely()
        polygons = self.shapes[shapely.get_dimensions(self.shapes) == 2]
        inside, _ = shapely.STRtree(polygons).query(shapely.points(places.flat), "within")
        if len(inside):
            remark(self.origin, f"vertex {names[inside[0]]!r} lies inside an obstacle")

    @property
    def _likely_cause(self) -> str:
        """Return the end of a remark that the obstacles do nothing, if a system was assumed."""
        return f": {self._assumption}" if self.assumed_system else ""

    @property
    def _assumption(self) -> str:
        """Say which reference system was assumed for a file that names none."""
        system = str(self.assumed_system)[:40]
        return f"it names no reference system (CRS), so it was taken to be in {system}"


def read_lease(source: object, places: Places, reach: float) -> tuple[str, Hashable]:
    """Read the polygons of `--inside`, and return their union as WKB, and the name of its layer.

    A border that is drawn as closed lines counts as the area within it.
    """
    shapely = _shapely()
    origin = source if is_path(source) else "the lease"
    layers = (_as_areas(origin, layer) for layer in _layers(source))
    with_areas = [layer for layer in layers if len(layer.geometries)]
    if not with_areas:
        raise InputError(f"{origin}: it holds no polygons, and no lines that close")
    if len(with_areas) > 1:
        choices = " or ".join(f"#{cast(tuple[Any, str], layer.name)[1]}" for layer in with_areas)
        raise InputError(f"{origin}: several layers hold polygons; add the lease's, as {choices}")
    shapes = _placed(origin, with_areas[0], places, reach)
    shapes = shapes[_are_near(shapes, places, reach) & (shapely.get_dimensions(shapes) == 2)]
    if not len(shapes):
        raise InputError(
            f"{origin}: the lease lies far from all the points; check its system (CRS)"
        )
    return shapely.to_wkb(shapely.union_all(shapes), hex=True, output_dimension=2), with_areas[
        0
    ].name


def _as_areas(origin: object, layer: _Shapes) -> _Shapes:
    """Keep a layer's polygons or, if it has none, the areas that its lines enclose."""
    shapely = _shapely()
    parts = _parts(origin, layer, "inside")
    dimensions = shapely.get_dimensions(parts)
    if np.any(dimensions == 2) or layer.holds_network:
        return layer._replace(geometries=parts[dimensions == 2])
    enclosed = shapely.build_area(shapely.union_all(parts[dimensions == 1]))
    return layer._replace(geometries=single_parts(np.array([enclosed]))[0])


def _shapely() -> Any:
    return require("shapely", "geo")


# These functions tell which links are blocked.


def _links(places: Places, edges: Edges, block: slice) -> np.ndarray:
    """Draw these edges as lines. In degrees, each takes the short way across the 180th meridian."""
    if places.routes is None:
        corners = places.flat[edges[block].ravel()]
        owners = np.arange(len(corners)) // 2
    else:
        routes = places.routes[block]
        corners = np.vstack(list(routes))
        owners = np.arange(len(routes)).repeat(list(map(len, routes)))
    if places.is_on_earth and is_in_degrees(places.crs or WGS_84):
        corners = without_jumps(corners, owners)
    return _shapely().linestrings(corners, indices=owners)


def _are_blocked(links: np.ndarray, tree: Any) -> Mask:
    """Mark the links that pass through an obstacle. To touch one's border is allowed."""
    shapely = _shapely()
    at, met = tree.query(links, "intersects")
    shapes = tree.geometries[met]
    is_blocked = np.zeros(len(links), bool)
    is_blocked[at[~shapely.touches(links[at], shapes)]] = True

    # A link along the seam of two polygons only touches each, and yet lies inside their union.
    on_border = np.flatnonzero(~is_blocked[at] & (shapely.get_dimensions(shapes) == 2))
    touching, firsts = np.unique(at[on_border], return_index=True)
    for link, group in zip(touching, np.split(on_border, firsts[1:]), strict=False):
        if len(group) > 1:
            union = shapely.union_all(shapes[group])
            is_blocked[link] = shapely.relate_pattern(links[link], union, "T********")
    return is_blocked


def _joints(shapes: np.ndarray) -> np.ndarray:
    """Return the points where two lines end. A link through one only touches each of them."""
    shapely = _shapely()
    lines = shapes[shapely.get_dimensions(shapes) == 1]
    ends = shapely.get_coordinates(shapely.boundary(lines))
    distinct, counts = np.unique(ends, axis=0, return_counts=True)
    return shapely.points(distinct[counts > 1])


# These functions read what the user gave.

_WKT = re.compile(
    r"(?i)\b(?:MULTI)?(?:POINT|LINESTRING|POLYGON)[ ZM]*\([\s(]*[-+.\d][-+\d\s.,()e]*"
)
_CURVED_WKT = re.compile(
    r"(?i)\b(CIRCULARSTRING|COMPOUNDCURVE|CURVEPOLYGON|MULTICURVE|(?:MULTI|POLYHEDRAL)SURFACE"
    r"|(?:TIN|TRIANGLE)(?=[ ZM]*\(\())[ ZM]*\("
)


def _layers(source: object) -> list[_Shapes]:
    """Read the layers of shapes in a map's file, in GeoJSON, in WKT or in memory."""
    if not is_path(source):
        geometries = np.array(getattr(source, "geometry", source), object).ravel()
        return [_Shapes(geometries, system_name(getattr(source, "crs", None)), has_read(source))]
    path, layer_names = with_part(Path(source))
    if file := gis_files.map_at(path):
        return _layers_of_map(file, layer_names)
    holds_network = has_read(path)
    data, _ = read_bytes(path)
    if file := gis_files.map_in(path, data):
        return _layers_of_map(file, layer_names)
    refuse_part(path, layer_names)
    text = as_text(path, data, None)
    if not geojson.recognises(text):
        return [_Shapes(*_from_wkt(path, text), holds_network)]
    with geojson.parsing(path):
        whole = json.loads(text)
        listed = [feature["geometry"] for feature in geojson.features_in(whole)]
        shapes = [_from_geojson(path, geometry) for geometry in listed]
        return [_Shapes(np.array(shapes, object), geojson.system_of(whole), holds_network)]


def _layers_of_map(file: MapFile, layer_names: str | None) -> list[_Shapes]:
    """Read a map's named layers, or else all but those of a solution saved in it."""
    with gis_files.opened(file) as layers:
        solution = gis_files.saved_solution(layers)
        if layer_names:
            layers = gis_files.named_layers(file, layers, layer_names)
        elif solution and len(solution) < len(layers):
            remark(file.path, f"left out the solution in it; to avoid that, give {file.path}#edges")
            layers = [layer for layer in layers if layer.name not in solution]
        shapes = []
        for layer in layers:
            frame = gis_files.read_shapes(file, layer)
            holds_network = has_read(file.path, layer.name)
            note_input(file.path, layer.name)
            name = identity(file.path), layer.name
            shapes.append(
                _Shapes(np.asarray(frame.geometry), system_name(frame.crs), holds_network, name)
            )
    return shapes


def _from_geojson(path: Path, geometry: Any) -> Any:
    """Build a Shapely geometry from GeoJSON, or return None for an empty one."""
    shapely = _shapely()
    try:
        return shapely.geometry.shape(geometry) if geometry else None
    except (ValueError, shapely.errors.ShapelyError) as error:
        raise InputError(f"{path}: a shape is not valid: {str(error)[:80]}") from None


def _from_wkt(path: Path, text: str) -> tuple[np.ndarray, str | None]:
    """Return every shape that a text spells out as WKT, and the system that their SRID names."""
    shapely = _shapely()

    def error(position: int, cause: str) -> InputError:
        return InputError(f"{path}:{text.count(chr(10), 0, position) + 1}: {cause}")

    if curved := _CURVED_WKT.search(text):
        raise error(curved.start(), f"lagjax reads no {curved[1]}; save it with straight sides")
    systems = set(re.findall(r"(?i)\bSRID=(\d+);", text))
    if len(systems) > 1:
        raise InputError(f"{path}: its shapes are in several reference systems; use one")
    shapes = []
    for match in _WKT.finditer(text.replace("\xa0", " ")):
        shapes.append(shapely.from_wkt(_up_to_its_bracket(match[0]), on_invalid="ignore"))
        if shapes[-1] is None:
            raise error(match.start(), f"not valid WKT: {match[0][:40]!r}")
    return np.array(shapes, object), system_name(next(iter(systems), None))


def _up_to_its_bracket(text: str) -> str:
    """Cut a text where its first bracket closes."""
    depth = 0
    for bracket in re.finditer(r"[()]", text):
        depth += 1 if bracket[0] == "(" else -1
        if not depth:
            return text[: bracket.end()]
    return text


def _parts(origin: object, layer: _Shapes, option: str) -> np.ndarray:
    """Take a layer's shapes apart, and refuse what is no shape or has no place."""
    shapely = _shapely()
    if not shapely.is_valid_input(layer.geometries).all():
        raise InputError(f"{option} takes a file, a GeoDataFrame or shapely's shapes")
    parts, _ = single_parts(layer.geometries)
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise InputError(f"{origin}: a shape has a coordinate that is not finite")
    return parts


def _usable(origin: object, layer: _Shapes, places: Places) -> _Shapes:
    """Keep a layer's polygons and lines, one part each, and say what else it held."""
    shapely = _shapely()
    parts = _parts(origin, layer, "avoid")
    blanks = shapely.is_missing(layer.geometries) | shapely.is_empty(layer.geometries)
    dimensions = shapely.get_dimensions(parts)
    if layer.holds_network:  # Its points are the vertices, and any routes are its lines.
        return layer._replace(geometries=parts[dimensions > (places.routes is not None)])
    if blanks.any():
        remark(origin, f"skipped {counted(int(blanks.sum()), 'feature')} with no shape")
    if count := int(np.sum(dimensions == 0)):
        remark(origin, f"skipped {counted(count, 'point')}; to avoid a point, give it a buffer")
    return layer._replace(geometries=parts[dimensions > 0])


def _valid(shapes: np.ndarray) -> np.ndarray:
    """Repair each part by itself: as one shape, two parts would cancel where they overlap."""
    return single_parts(_shapely().make_valid(shapes))[0]


# These functions move obstacles into the network's reference system.


def _placed(origin: object, layer: _Shapes, places: Places, reach: float) -> np.ndarray:
    """Return the layer's shapes in the plane of the network's links."""
    shapes = layer.geometries
    if not places.is_on_earth:
        if layer.crs not in (None, PLANE) and not _meets_the_network(shapes, places):
            cause = f"it is in {str(layer.crs)[:40]}, and the points in none; give --crs"
            raise InputError(f"{origin}: {cause}")
        return _valid(shapes)
    target = places.crs or WGS_84
    source = layer.crs or target
    if is_in_degrees(source):
        if layer.crs and np.any(np.abs(_shapely().get_coordinates(shapes)) > [361, 91]):
            raise _not_on_earth(origin, source)
        shapes = _across_the_meridian(origin, shapes)
    if not is_same_system(source, target):
        shapes = _moved(origin, shapes, source, WGS_84)
        if not is_in_degrees(target):
            # A projection tears what lies far from its middle, so only the near parts go on.
            near = _shapely().box(*box_in_degrees(_bounds(places, reach), target))
            shapes = _valid(_shapely().intersection(_valid(_every_turn(shapes)), near))
        shapes = _moved(origin, shapes, WGS_84, target)
    return _valid(_every_turn(shapes) if is_in_degrees(target) else shapes)


def _bounds(places: Places, reach: float = 0) -> tuple[float, ...]:
    """Return the west, south, east and north ends of all the links, in their own system.

    They lie further out by `reach` times the longer side.
    """
    corners = np.vstack([places.flat, *(() if places.routes is None else places.routes)])
    margin = reach * np.ptp(corners, axis=0).max()
    return *corners.min(axis=0) - margin, *corners.max(axis=0) + margin


def _are_near(shapes: np.ndarray, places: Places, reach: float = 0) -> Mask:
    """Mark the shapes whose boxes meet the box around the vertices, widened by `reach`."""
    shapely = _shapely()
    return shapely.intersects(shapely.envelope(shapes), shapely.box(*_bounds(places, reach)))


def _meets_the_network(shapes: np.ndarray, places: Places) -> bool:
    """Tell whether any shape's box meets the box around the vertices."""
    return bool(_are_near(shapes, places).any())


def _is_lost(layer: _Shapes, places: Places) -> bool:
    """Tell whether a layer with no reference system lies outside a network that has one."""
    is_assumed = places.is_on_earth and layer.crs is None
    return is_assumed and not _meets_the_network(layer.geometries, places)


def _not_on_earth(origin: object, crs: str) -> InputError:
    cause = f"a shape is not on the earth in its reference system, {crs[:40]}"
    return InputError(f"{origin}: {cause}; save it with the right one")


def _moved(origin: object, shapes: np.ndarray, source: str, target: str) -> np.ndarray:
    """Move shapes to another reference system, with extra corners where their sides bend."""
    shapely = _shapely()
    if is_same_system(source, target) or not len(shapes):
        return shapes
    shapes = _valid(shapes)  # Or else GEOS would drop parts of a polygon as it adds corners.
    shortest = shapely.length(shapes) / _MOST_PIECES
    fine = shapely.segmentize(shapes, np.maximum(_PIECE_METRES / metres_per_unit(source), shortest))
    corners, owners = shapely.get_coordinates(fine, return_index=True)
    images = moved(corners, source, target)
    if not np.isfinite(images).all():
        raise _not_on_earth(origin, source)
    if is_in_degrees(target):
        images = without_jumps(images, owners)
    try:
        return shapely.set_coordinates(fine, images)
    except shapely.errors.GEOSException:  # Its border no longer closes.
        cause = "a polygon goes round a pole; save it in the network's reference system"
        raise InputError(f"{origin}: {cause}") from None


def _across_the_meridian(origin: object, shapes: np.ndarray) -> np.ndarray:
    """Join up each shape whose corners all lie close to the 180th meridian, on both its sides."""
    shapely = _shapely()
    corners, owners = shapely.get_coordinates(shapes, return_index=True)
    has_far_corner = np.bincount(owners, np.abs(corners[:, 0]) < _NEAR_THE_MERIDIAN) > 0
    west, _, east, _ = shapely.bounds(shapes).T
    # One that reaches from −180 to 180 is a belt around the earth.
    is_across = ~has_far_corner & (west < 0) & (east > 0) & (east - west < 360)
    if not is_across.any():
        return shapes
    count = counted(int(is_across.sum()), "shape")
    remark(origin, f"took {count} to cross the 180th meridian, and not to go around the earth")
    corners[is_across[owners] & (corners[:, 0] < 0), 0] += 360
    return shapely.set_coordinates(shapes.copy(), corners)


def _every_turn(shapes: np.ndarray) -> np.ndarray:
    """Add copies of shapes in degrees, so that they meet longitudes counted in any usual way."""
    shifts = (lambda corners, turn=turn: corners + np.array([turn, 0]) for turn in (-360, 360))
    return np.concatenate([shapes, *(_shapely().transform(shapes, shift) for shift in shifts)])
