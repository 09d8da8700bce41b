"""A solution as a map's features: GeoJSON, a workbook, or a GIS's file through geopandas."""

import io
import json
import math
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._formats import maps
from lagjax._formats.places import WGS_84, distances, moved, unwrapped
from lagjax._formats.reading import Reading
from lagjax._formats.tables.second_tables import load_table
from lagjax._problems import Problem
from lagjax._problems.labels import Places
from lagjax._util.display import Record, plain
from lagjax._util.errors import InputError, require
from subproblems.support.shapes import Indices, Matrix

DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".kml": "LIBKML"}
_NAMES = "from", "to", "name", "root", "feeder", "cable"  # text, whatever they look like
_LONGEST_CELL = 32_767  # characters, in Excel


def edge_records(problem: Problem, chosen: Indices) -> list[Record]:
    """In the solution's order. The input's own properties follow, unless their names are taken."""
    chosen = np.sort(chosen)
    places = problem._places
    lengths = None if places is None else _lengths(problem, places, chosen).tolist()
    records = []
    found = zip(problem._properties(chosen), problem._feeding(chosen), strict=True)
    for at, (index, (own, feeding)) in enumerate(zip(chosen.tolist(), found, strict=True)):
        tail, head = problem._edge(index)
        record = {"from": tail, "to": head, **own, **feeding}
        if places and lengths:
            record["length"] = lengths[at]
            if places.is_on_earth:
                record["unit"] = "km"
        records.append(_beside(record, problem._attributes.of_edge(index)))
    return records


def point_records(problem: Problem) -> list[Record]:
    each = enumerate(problem.labels)
    return [_beside({"name": label}, problem._attributes.of_vertex(at)) for at, label in each]


def _beside(own: Record, given: Record) -> Record:
    """Files take names in either case for one. A property that would be lost gets another."""
    taken = {name.casefold(): value for name, value in own.items()}
    record = dict(own)
    for name, value in given.items():
        folded = str(name).casefold()
        if folded not in taken and folded not in ("geometry", "fid", "geom"):
            record[str(name)] = value
        elif (
            folded != "geometry"
            and str(value) != str(taken.get(folded))
            and value != taken.get(folded)
        ):
            record[f"in_{name}"] = value
    return record


def _lengths(problem: Problem, places: Places, chosen: Indices) -> np.ndarray:
    if places.lengths is not None:
        return places.lengths[chosen]
    return distances(places, *problem.edges[chosen].T)


def routes(problem: Problem, chosen: Indices, *, in_degrees: bool) -> list[Matrix]:
    """The corners of each edge: in the input's system, or `in_degrees` if it is on the earth."""
    places = _places(problem, "a map")
    chosen = np.sort(chosen)
    if places.routes is None:
        return list(_points(places, in_degrees)[problem.edges[chosen]])
    own = list(places.routes[chosen])
    if not (in_degrees and places.crs and own):
        return own
    corners = moved(np.vstack(own), places.crs)
    return np.split(corners, np.cumsum(list(map(len, own)))[:-1])


def _points(places: Places, in_degrees: bool) -> Matrix:
    return places.points if in_degrees or places.given is None else places.given


def _places(problem: Problem, what: str) -> Places:
    if problem._items == "variables":
        raise InputError("a model's solution is a list of variables; save it as .json or .csv")
    if problem._places is None:
        raise InputError(f"{what} needs coordinates, and the instance was read with none")
    return problem._places


# GeoJSON.


def geojson_text(problem: Problem, chosen: Indices) -> str:
    """A line for each edge, and then a point for each vertex."""
    places = _places(problem, "GeoJSON")
    if not places.is_on_earth:
        remedy = "name their system with --crs"
        warnings.warn(
            f"the coordinates are x and y, but maps take GeoJSON for degrees; {remedy}",
            stacklevel=2,
        )
    features = []
    drawn = routes(problem, chosen, in_degrees=True)
    for corners, record in zip(drawn, edge_records(problem, chosen), strict=True):
        parts = _cut_at_180(corners) if places.is_on_earth else [corners.tolist()]
        if len(parts) == 1:
            features.append(_feature("LineString", parts[0], record))
        else:
            features.append(_feature("MultiLineString", parts, record))
    # A table may count the longitude from 0 to 360.
    points = unwrapped(places.points, 0) if places.is_on_earth else places.points
    for point, record in zip(points.tolist(), point_records(problem), strict=True):
        features.append(_feature("Point", point, record))
    return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"


def _cut_at_180(corners: Matrix) -> list[list[list[float]]]:
    """Or else a map would draw the line the long way round (RFC 7946, §3.1.9)."""
    first, *others = unwrapped(corners, 0).tolist()
    parts = [[first]]
    for other in others:
        one = parts[-1][-1]
        if abs(one[0] - other[0]) > 180:
            edge = math.copysign(180, one[0])
            share = (edge - one[0]) / (other[0] + 2 * edge - one[0] or 1)
            latitude = one[1] + share * (other[1] - one[1])
            parts[-1].append([edge, latitude])
            parts.append([[-edge, latitude]])
        parts[-1].append(other)
    return parts


def _feature(kind: str, coordinates: object, record: Record) -> Record:
    properties = {name: plain(value) for name, value in record.items()}
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def geojson_items(collection: Record) -> list[object]:
    lines = (each for each in collection["features"] if "LineString" in each["geometry"]["type"])
    return [(line["properties"]["from"], line["properties"]["to"]) for line in lines]


# GeoDataFrames, and the files that they write.


def frame(problem: Problem, chosen: Indices, layer: str) -> Any:
    if layer not in ("edges", "points"):
        raise InputError(f"layer must be edges or points, not {layer!r}")
    places = _places(problem, "a map")
    geopandas = require("geopandas", "geo")
    shapely = require("shapely", "geo")
    crs = (places.crs or WGS_84) if places.is_on_earth else None
    if layer == "points":
        shapes = shapely.points(_points(places, False))
        return geopandas.GeoDataFrame(point_records(problem), geometry=shapes, crs=crs)
    shapes = list(map(shapely.LineString, routes(problem, chosen, in_degrees=False)))
    records: object = edge_records(problem, chosen) or {"from": [], "to": []}
    return geopandas.GeoDataFrame(records, geometry=shapes, crs=crs)


def map_files(problem: Problem, chosen: Indices, name: Path) -> dict[str, bytes]:
    """By their names. A Shapefile holds one kind of shape, so its points go in a second."""
    suffix = name.suffix.lower()
    layers = {layer: _for_gdal(frame(problem, chosen, layer)) for layer in ("edges", "points")}
    if suffix == ".kml":
        if layers["points"].crs is None:
            raise InputError("KML holds degrees; name the coordinates' system with --crs")
        whole = require("pandas", "geo").concat(layers.values(), ignore_index=True)
        layers = {"network": whole.to_crs(WGS_84)}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a plane, and of the names that a Shapefile cuts short
        for layer, own in layers.items():
            ending = "_points" * (suffix == ".shp" and layer == "points") + suffix
            options = {"encoding": "utf-8"} if suffix == ".shp" else {"layer": layer}
            own.to_file(Path(folder, f"map{ending}"), DRIVERS[suffix], index=False, **options)
        written = sorted(Path(folder).iterdir())
        found = {name.stem + each.name.removeprefix("map"): each.read_bytes() for each in written}
    return {name.name if key == name.stem + suffix else key: data for key, data in found.items()}


def _for_gdal(own: Any) -> Any:
    """It takes a column of one plain type."""
    for column in own.columns.drop("geometry"):
        if column in _NAMES or own[column].dtype == object:
            texts = [
                None if each is None or each != each else str(plain(each)) for each in own[column]
            ]
            own[column] = np.array(texts, object)
    return own


def map_items(path: Path, data: bytes) -> list[object]:
    found = [own for own in maps.layers(path, data).values() if {"from", "to"} <= set(own)]
    if not found:
        raise InputError("it has no layer of edges, with the fields from and to")
    lines = found[0][found[0].geom_type.str.contains("Line")]
    return list(zip(lines["from"], lines["to"], strict=True))


# Workbooks.


def workbook_bytes(problem: Problem, chosen: Indices) -> bytes:
    """A sheet of edges and one of points, with any geometry as WKT in the input's system."""
    if problem._items != "edges":
        raise InputError(f"this solution is a list of {problem._items}; save it as .json or .csv")
    openpyxl = require("openpyxl", "excel")
    sheets = {"edges": edge_records(problem, chosen), "points": point_records(problem)}
    if places := problem._places:
        shapes = routes(problem, chosen, in_degrees=False), list(_points(places, False)[:, None])
        for kind, records, own in zip(
            ("LINESTRING", "POINT"), sheets.values(), shapes, strict=True
        ):
            for record, corners in zip(records, own, strict=True):
                text = ", ".join(f"{east!r} {north!r}" for east, north in corners[:, :2].tolist())
                record["geometry"] = f"{kind} ({text})" if len(text) < _LONGEST_CELL - 20 else None
                record |= {"crs": places.crs or WGS_84} if places.is_on_earth else {}
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, records in sheets.items():
        sheet = book.create_sheet(title)
        header = list(dict.fromkeys(name for record in records for name in record)) or [
            "from",
            "to",
        ]
        for row, record in enumerate([dict(zip(header, header, strict=True)), *records], 1):
            for column, name in enumerate(header, 1):
                _put(sheet.cell(row, column), name, plain(record.get(name)))
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def _put(cell: Any, name: str, value: object) -> None:
    """A text is never a formula."""
    is_text = value is not None and (name in _NAMES or not isinstance(value, int | float))
    try:
        cell.value = str(value) if is_text else value
    except require("openpyxl", "excel").utils.exceptions.IllegalCharacterError:
        raise InputError(f"a workbook cannot hold the text {value!r}; save it as .json") from None
    if is_text:
        cell.data_type = "s"
        cell.number_format = "@"


def workbook_items(path: Path) -> list[object]:
    table = load_table(f"{path}#edges", Reading())
    if table.first[:2] != ["from", "to"]:
        raise InputError("its sheet of edges must begin with the columns from and to")
    return list(zip(*table.body().columns[:2], strict=True))
