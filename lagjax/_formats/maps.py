"""Points, lines and obstacles from a GIS: its files through geopandas, and GeoJSON with none."""

import io
import json
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._formats.features import Features, network_of
from lagjax._formats.network import Network, by_column, typed_columns
from lagjax._formats.places import (
    PLANE,
    WGS_84,
    is_in_degrees,
    moved,
    plane,
    system_name,
    unwrapped,
)
from lagjax._formats.reading import Reading, counted, read_as, remark
from lagjax._formats.source import as_text, read_bytes
from lagjax._formats.tables.columns import named_roles, weight_columns
from lagjax._formats.tables.roles import (
    NAMES,
    has_coordinates,
    has_ends,
    paired_ends,
    roles_beside,
    roles_of,
)
from lagjax._formats.tables.text_table import Roles, Table
from lagjax._util.errors import InputError, is_installed, require
from lagjax._util.writing import is_path
from subproblems.support.shapes import Indices

SIDECARS = ".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qmd"  # of a Shapefile
# GDAL opens far more, and some of those formats name other files or hosts.
_FORMATS = {
    "a GeoPackage": rb"SQLite format 3\0(?s:.{52})GP",
    "a Shapefile": rb"\0\0\x27\x0a",
    "KML": rb"(\xef\xbb\xbf)?\s*(<[?!][^>]*>\s*)*<(\w+:)?kml\b",
    "a zipped map": rb"PK\x03\x04(?s:.*)\.(?i:shp|kml)",
}
_WKT = re.compile(
    r"(?i)(?:SRID=(\d+);)?(?:MULTI)?(?:POINT|LINESTRING|POLYGON)\s*(?:Z?M?\s*\(|EMPTY)"
)
_BLOCK = 200_000  # links


def format_of(data: bytes) -> str | None:
    return next((name for name, mark in _FORMATS.items() if re.match(mark, data)), None)


def layers(path: Path, data: bytes, wanted: str | None = None) -> dict[str, Any]:
    """A GeoDataFrame for each that has features, or for each of the `wanted`."""
    geopandas = require("geopandas", "geo")
    pyogrio = require("pyogrio", "geo")
    kind = format_of(data)
    if kind == "KML" and b"<!ENTITY" in data:
        raise InputError(f"{path}: its XML defines entities, which lagjax does not load")

    def source() -> object:
        return path.resolve() if kind in ("a Shapefile", "a zipped map") else io.BytesIO(data)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of its own defaults
            names = [name for name, shape in pyogrio.list_layers(source()) if shape]
            asked = names
            if wanted is not None:
                asked = [wanted] if wanted in names else wanted.split(",")
            found = {
                name: geopandas.read_file(source(), layer=name) for name in asked if name in names
            }
    except Exception as error:  # GDAL's have no common class
        cause = re.sub(r"\S*/vsi\S*", "it", str(error).partition(";")[0])[:120]
        raise InputError(f"{path}: not valid as {kind}: {cause}") from None
    if missing := [name for name in asked if name not in names]:
        raise InputError(f"{path}: it has no layer {missing[0]!r}; choose from {', '.join(names)}")
    if kind != "a GeoPackage":  # KML gives each feature the same dozen fields
        found = {name: _without_styles(frame) for name, frame in found.items()}
    return {name: frame for name, frame in found.items() if len(frame)}


def _without_styles(frame: Any) -> Any:
    if "tessellate" not in frame:
        return frame
    styles = ["tessellate", "extrude", "visibility", "altitudeMode", "drawOrder", "icon"]
    if "id" in frame and frame["id"].astype(str).str.fullmatch(r".*\.\d+").all():
        styles.append("id")  # as GDAL makes them up
    return frame.drop(columns=styles, errors="ignore").dropna(axis=1, how="all")


def read_map(path: Path, data: bytes, reading: Reading) -> Network:
    found = layers(path, data, reading.layer)
    usable = {
        name: own for name, own in found.items() if own.geom_type.str.contains("Point|Line").any()
    }
    if not usable:
        raise InputError(f"{path}: it holds no points and no lines")
    if len(usable) > 1 and reading.layer is None:
        choices = " or ".join(f"--layer {name!r}" for name in usable)
        raise InputError(f"{path}: it has several layers; give {choices}, or several with commas")
    read_as(f"{format_of(data)}, with the layer {' and '.join(map(repr, usable))}")
    first, *others = usable.values()
    others = [own.to_crs(first.crs) if own.crs and first.crs else own for own in others]
    whole = require("pandas", "geo").concat([first, *others], ignore_index=True)
    return from_frame(path, whole, reading)


def from_frame(origin: object, frame: Any, reading: Reading) -> Network:
    """A GeoDataFrame or a GeoSeries. An index with a name, or of texts, is a property."""
    frame = frame.to_frame("geometry") if frame.ndim == 1 else frame
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        names = [name or "index" for name in frame.index.names]
        frame = frame.rename_axis(names).reset_index(drop=bool(set(names) & set(frame)))
    plain = frame.drop(columns=frame.geometry.name).astype(object)
    columns = plain.where(plain.notna(), None).rename(columns=str).to_dict("list")
    shapes = np.asarray(frame.geometry)
    return network_of(_of_shapes(origin, shapes, columns, system_name(frame.crs)), reading)


def _of_shapes(
    origin: object, shapes: np.ndarray, columns: dict[str, Any], crs: str | None
) -> Features:
    shapely = require("shapely", "geo")
    parts, owners = shapely.get_parts(shapes, return_index=True)
    kinds = np.where(shapely.is_empty(parts), -1, shapely.get_type_id(parts))
    points = shapely.get_coordinates(parts[kinds == 0]).tolist()
    corners = shapely.get_coordinates(parts[kinds == 1])
    counts = shapely.get_num_coordinates(parts[kinds == 1])
    lines = corners, counts, owners[kinds == 1]
    return Features(origin, crs, len(shapes), columns, points, owners[kinds == 0], *lines)


def named_ends(table: Table, reading: Reading) -> Roles:
    roles = roles_of(table.first) | named_roles(table, reading.columns or "", tuple(NAMES))[0]
    if has_ends(roles):
        return {end: roles[end][:1] for end in ("from", "to")}
    return {"from": pair[:1], "to": pair[1:]} if (pair := paired_ends(table)) else {}


def from_wkt(table: Table, reading: Reading) -> Network | None:
    """None unless the table has a column of WKT, and needs it or can keep it."""
    firsts = [next(filter(None, map(_WKT.match, column[1:50])), None) for column in table.columns]
    if not any(firsts) or has_coordinates(roles_of(table.first)):
        return None
    at, first = next((at, found) for at, found in enumerate(firsts) if found)
    if ends := named_ends(table, reading):  # it is a table of edges, whatever its shapes
        is_drawn = all(
            _WKT.match(cell) and "LINE" in cell[:40].upper() for cell in table.columns[at][1:]
        )
        if not (is_drawn and is_installed("shapely")):
            cause = "they need lagjax's geo extra" if is_drawn else "not all are lines"
            remark(table.place(0), f"left out the shapes in column {at + 1}: {cause}")
            return None
        weights = (
            []
            if reading.columns
            else weight_columns(table, roles_beside(table.first, ends), reading)
        )
        if len(weights) == 1:
            reading = replace(reading, columns=f"weight={weights[0] + (weights[0] < at)}")
    body = table if _WKT.match(table.first[at]) else table.body()
    cells = [cell.rpartition(";")[2].replace("\xa0", " ") or None for cell in body.columns[at]]
    shapes = require("shapely", "geo").from_wkt(np.array(cells, object), on_invalid="ignore")
    for row, (cell, shape) in enumerate(zip(cells, shapes, strict=True)):
        if cell and shape is None:
            raise body.error(row, f"not valid WKT: {cell[:40]!r}")
    read_as("a table with WKT")
    others = [each for each in range(table.width) if each != at]
    columns = typed_columns(body.under(table).taking(others), reading.decimal)
    return network_of(_of_shapes(table.origin, shapes, columns, system_name(first[1])), reading)


# GeoJSON (RFC 7946).

_TYPE = re.compile(
    r'"type"\s*:\s*"(Feature(Collection)?|GeometryCollection|(Multi)?(Point|LineString|Polygon))"'
)
_SHAPES = {"Point": 0, "MultiPoint": 1, "LineString": 0, "MultiLineString": 1}  # lists around one


def recognises_geojson(text: str) -> bool:
    return text.lstrip().startswith("{") and _TYPE.search(text) is not None


def read_geojson(path: Path, text: str, reading: Reading) -> Network:
    read_as("GeoJSON")
    try:
        given = json.loads(text)
        features = list(_features(given))
        points = [
            (at, own) for at, (shape, _) in enumerate(features) for own in _parts(shape, "Point")
        ]
        lines = [
            (at, own) for at, (shape, _) in enumerate(features) for own in _parts(shape, "Line")
        ]
        found = Features(
            path,
            _system_of(given),
            len(features),
            by_column(path, [data for _, data in features]),
            [(own[0], own[1]) for _, own in points],
            np.array([at for at, _ in points], int),
            np.array([(east, north) for _, own in lines for east, north, *_ in own], float),
            np.array([len(own) for _, own in lines], int),
            np.array([at for at, _ in lines], int),
        )
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}") from None
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError):
        raise InputError(f"{path}: not valid GeoJSON") from None
    return network_of(found, reading)


def _system_of(given: Any) -> str:
    """Older files may name one."""
    if not (crs := given.get("crs")):
        return WGS_84
    stated = crs.get("properties", {}) if isinstance(crs, dict) else {"name": crs}
    return str(system_name(stated.get("name") or stated.get("code") or json.dumps(crs)))


def _features(given: Any) -> Iterator[tuple[Any, Mapping[Any, object]]]:
    if given["type"] == "GeometryCollection":
        yield from ((geometry, {}) for geometry in given["geometries"])
    elif given["type"] == "FeatureCollection":
        for feature in given["features"]:
            yield from _features(feature)
    elif given["type"] == "Feature":
        identity = {"id": given["id"]} if "id" in given else {}
        yield given["geometry"], {**(given.get("properties") or {}), **identity}
    else:
        yield given, {}


def _parts(geometry: Any, wanted: str) -> list[Any]:
    kind = geometry and geometry["type"]
    if kind and kind not in (*_SHAPES, "Polygon", "MultiPolygon", "GeometryCollection"):
        raise InputError(f"GeoJSON has no geometry {str(kind)[:30]!r}; check its spelling")
    if not kind or wanted not in kind:
        return []
    parts = geometry["coordinates"] if _SHAPES[kind] else [geometry["coordinates"]]
    if not all(isinstance(part, list) for part in parts):
        raise TypeError
    return [part for part in parts if part]  # an empty one stands for none (§3.1)


# Obstacles.


def avoided(given: Any, network: Network) -> Indices:
    """The edges that pass through one of these polygons. They may run along its border."""
    points = plane(network.places, "--avoid")
    assert network.places
    shapely = require("shapely", "geo")
    origin = given if is_path(given) else "the obstacles"
    polygons = np.concatenate([_polygons(origin, *each, network) for each in _shapes(given)])
    if not len(polygons):
        raise InputError(f"{origin}: it holds no polygons; give a line or a point a buffer first")
    tree = shapely.STRtree(polygons)
    inside = tree.query(shapely.points(points), "within")[0]
    if len(inside):
        remark(origin, f"vertex {network.names[inside[0]]!r} lies inside an obstacle")
    found = []
    for start in range(0, len(network.edges), _BLOCK):
        lines = shapely.linestrings(points[network.edges[start : start + _BLOCK]])
        if (routes := network.places.routes) is not None:
            lines = np.array([shapely.LineString(own) for own in routes[start : start + _BLOCK]])
        links, met = tree.query(lines, "intersects")
        found.append(start + links[~shapely.touches(lines[links], polygons[met])])
    if not len(edges := np.unique(np.concatenate([np.empty(0, int), *found]))):
        remark(origin, f"no edge crosses its {counted(len(polygons), 'polygon')}")
    return edges


def _shapes(given: Any) -> list[tuple[Any, str | None]]:
    """Of each layer, with its system."""
    if not is_path(given):
        crs = system_name(getattr(given, "crs", None))
        return [(np.array(getattr(given, "geometry", given), object).ravel(), crs)]
    data, _ = read_bytes(path := Path(given))
    if format_of(data):
        return [own for frame in layers(path, data).values() for own in _shapes(frame)] or [
            ([], None)
        ]
    shapely = require("shapely", "geo")
    text = as_text(path, data, None)
    try:
        if recognises_geojson(text):
            whole = json.loads(text)
            shapes = [shapely.geometry.shape(shape) for shape, _ in _features(whole) if shape]
            return [(shapes, _system_of(whole))]
        return [
            (
                shapely.from_wkt(
                    re.findall(r"(?i)(?:MULTI)?POLYGON[ ZM]*\([-+\d\s.,()e]*\)", text)
                ),
                None,
            )
        ]
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        shapely.errors.ShapelyError,
    ) as error:
        raise InputError(f"{path}: its polygons are not valid: {str(error)[:80]}") from None


def _polygons(origin: object, shapes: Any, crs: str | None, network: Network) -> np.ndarray:
    """In the plane of the network's links."""
    shapely = require("shapely", "geo")
    places = network.places
    assert places
    try:
        parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(np.array(shapes, object))))
    except TypeError:
        raise InputError("avoid takes a file, a GeoDataFrame or shapely's polygons") from None
    polygons = parts[(shapely.get_type_id(parts) == 3) & ~shapely.is_empty(parts)]
    if not (places.is_on_earth and len(polygons)):
        box = shapely.box(*places.points[:, :2].min(axis=0), *places.points[:, :2].max(axis=0))
        if (
            crs not in (None, PLANE)
            and len(polygons)
            and not shapely.intersects(polygons, box).any()
        ):
            raise InputError(f"{origin}: it is in {crs[:40]}, and the points in none; give --crs")
        return polygons
    own = places.crs or WGS_84
    target = WGS_84 if is_in_degrees(own) else own

    def image(corners: np.ndarray) -> np.ndarray:
        found = moved(corners, crs or own, target)
        return unwrapped(found, places.points[0, 0]) if target == WGS_84 else found

    # A border that is straight in one system bends in another.
    fine = (
        shapely.segmentize(polygons, shapely.length(polygons) / 200)
        if (crs or own) != target
        else polygons
    )
    return shapely.transform(fine, image)
