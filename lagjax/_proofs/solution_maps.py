"""Turn a solution into a map's features: in GeoJSON, a workbook or a GeoDataFrame."""

import io
import json
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lagjax._formats import geojson, gis_files
from lagjax._formats.gis_files import MapFile
from lagjax._formats.places import WGS_84, distances, is_in_degrees, moved, system_name, unwrapped
from lagjax._formats.reading import Reading
from lagjax._formats.tables.second_tables import load_table
from lagjax._problems import Problem
from lagjax._problems.labels import Places
from lagjax._util.display import Record, plain
from lagjax._util.errors import InputError, require
from subproblems.support.shapes import Indices, Matrix

# These stay text, whatever they look like.
TEXT_FIELDS = "from", "to", "name", "root", "feeder", "cable"
_LONGEST_CELL = 32_767  # Excel holds at most this many characters in a cell.


class SavedLines(NamedTuple):
    """Saved lines are those that a solution's file draws, in the order of its edges."""

    # Each is a shapely shape, a GeoJSON geometry or WKT, or None if it is missing.
    shapes: list[Any]
    crs: str | None = None  # None stands for the instance's own system.


def edge_records(problem: Problem, chosen: Indices) -> list[Record]:
    """Return the fields of each chosen edge, in the solution's order.

    The input's own properties follow ours, unless their names are taken.
    """
    chosen = np.sort(chosen)
    places = problem._places
    lengths = None if places is None else _lengths(problem, places, chosen).tolist()
    records = []
    details = zip(problem._properties(chosen), problem._feeding(chosen), strict=True)
    for at, (index, (properties, feeding)) in enumerate(zip(chosen.tolist(), details, strict=True)):
        tail, head = problem._edge(index)
        record = {"from": tail, "to": head, **properties, **feeding}
        if places and lengths:
            record["length"] = lengths[at]
            if places.is_on_earth:
                record["unit"] = "km"
        records.append(record)
    return _beside(records, list(map(problem._attributes.of_edge, chosen.tolist())))


def point_records(problem: Problem) -> list[Record]:
    """Return the fields of each vertex: its name, and the input's properties."""
    properties = list(map(problem._attributes.of_vertex, range(problem.num_vertices)))
    return _beside([{"name": label} for label in problem.labels], properties)


def _beside(records: list[Record], properties: list[Record]) -> list[Record]:
    """Add the input's properties to each record.

    Files take names in either case for one. So a property with the name of one of our fields gets
    `in_` before it, or is left out if it only repeats that field.
    """
    field_names = {name.casefold(): name for record in records for name in record}
    input_names = dict.fromkeys(name for each in properties for name in each)
    taken = {*field_names, "fid", "geom", *(str(name).casefold() for name in input_names)}
    names = {}
    for name in input_names:
        folded = str(name).casefold()
        pairs = zip(properties, records, strict=True)
        values = (
            (each[name], record.get(field_names.get(folded, "")))
            for each, record in pairs
            if name in each
        )
        if folded not in (*field_names, "fid", "geom", "geometry"):
            names[name] = str(name)
        elif folded != "geometry" and not all(_are_alike(*pair) for pair in values):
            names[name] = f"in_{name}"
            while names[name].casefold() in taken:
                names[name] = f"in_{names[name]}"
            taken.add(names[name].casefold())
    return [
        record | {names[name]: value for name, value in each.items() if name in names}
        for record, each in zip(records, properties, strict=True)
    ]


def _are_alike(one: object, other: object) -> bool:
    return str(one) == str(other) or plain(one) == plain(other)


def _lengths(problem: Problem, places: Places, chosen: Indices) -> np.ndarray:
    """Return the chosen edges' lengths: those of their drawn lines, or else straight ones."""
    if places.lengths is not None:
        return places.lengths[chosen]
    return distances(places, *problem.edges[chosen].T)


def routes(problem: Problem, chosen: Indices, *, in_degrees: bool) -> list[Matrix]:
    """Return the corners of each edge, in the input's system or `in_degrees` on the earth."""
    places = places_of(problem, "a map")
    chosen = np.sort(chosen)
    if places.routes is None:
        return list(_points(places, in_degrees)[problem.edges[chosen]])
    lines = list(places.routes[chosen])
    if not (in_degrees and places.crs and lines):
        return lines
    corners = moved(np.vstack(lines), places.crs)
    return np.split(corners, np.cumsum(list(map(len, lines)))[:-1])


def _drawn(problem: Problem, chosen: Indices, *, in_degrees: bool) -> list[list[Matrix]]:
    """List the parts of each edge's line: several if it crosses the map's edge at 180°."""
    places = places_of(problem, "a map")
    lines = routes(problem, chosen, in_degrees=in_degrees)
    if not places.is_on_earth:
        return [[line] for line in lines]
    if in_degrees:
        return list(map(_cut_at_180, lines))
    crs = places.crs or WGS_84
    if is_in_degrees(crs):  # Longitudes from 0 to 360 need no cut there.
        return [_cut_at_180(line) if np.ptp(line[:, 0]) > 180 else [line] for line in lines]
    drawn = []
    for line, degrees in zip(lines, routes(problem, chosen, in_degrees=True), strict=True):
        parts = _cut_at_180(degrees)
        images = [moved(part, WGS_84, crs) for part in parts] if len(parts) > 1 else [line]
        # Most projections of a region go on across that meridian, but Mercator's ends there.
        is_torn = len(images) > 1 and math.dist(images[0][-1], images[1][0]) > 1
        drawn.append(images if is_torn else [line])
    return drawn


def _cut_at_180(corners: Matrix) -> list[Matrix]:
    """Cut a line in degrees, which a map would draw the long way round (RFC 7946, §3.1.9)."""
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
    return list(map(np.array, parts))


def _points(places: Places, in_degrees: bool) -> Matrix:
    """Return the coordinates in degrees, or else as the user gave them."""
    return places.points if in_degrees or places.given is None else places.given


def places_of(problem: Problem, what: str) -> Places:
    """Return where the vertices are, or say that `what` needs to know."""
    if problem._items == "variables":
        raise InputError("a model's solution is a list of variables; save it as .json or .csv")
    if problem._places is None:
        raise InputError(f"{what} needs coordinates, and the instance was read with none")
    return problem._places


# These functions write and read GeoJSON.


def geojson_text(problem: Problem, chosen: Indices) -> str:
    """Return GeoJSON with a line for each edge, and then a point for each vertex."""
    places = places_of(problem, "GeoJSON")
    if not places.is_on_earth:
        remedy = "name their system with --crs"
        warnings.warn(
            f"the coordinates are x and y, but maps take GeoJSON for degrees; {remedy}",
            stacklevel=2,
        )
    features = []
    drawn = _drawn(problem, chosen, in_degrees=True)
    for parts, record in zip(drawn, edge_records(problem, chosen), strict=True):
        if len(parts) == 1:
            features.append(_feature("LineString", parts[0].tolist(), record))
        else:
            features.append(_feature("MultiLineString", [each.tolist() for each in parts], record))
    # A table may count the longitude from 0 to 360.
    points = unwrapped(places.points, 0) if places.is_on_earth else places.points
    for point, record in zip(points.tolist(), point_records(problem), strict=True):
        features.append(_feature("Point", point, record))
    return json.dumps({"type": "FeatureCollection", "features": features}) + "\n"


def _feature(kind: str, coordinates: object, record: Record) -> Record:
    """Build one GeoJSON feature."""
    properties = {name: plain(value) for name, value in record.items()}
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def geojson_items(collection: Record) -> tuple[list[object], SavedLines]:
    """Read the ends and the lines of a saved solution's edges."""
    lines = [each for each in collection["features"] if "LineString" in each["geometry"]["type"]]
    ends: list[object] = [(line["properties"]["from"], line["properties"]["to"]) for line in lines]
    return ends, SavedLines([line["geometry"] for line in lines], geojson.system_of(collection))


# These functions make and read GeoDataFrames.


def frame(problem: Problem, chosen: Indices, layer: str, *, in_degrees: bool = False) -> Any:
    """Make a GeoDataFrame of the edges or the points, in the input's system or in WGS 84."""
    if layer not in ("edges", "points"):
        raise InputError(f"layer must be edges or points, not {layer!r}")
    places = places_of(problem, "a map")
    geopandas = require("geopandas", "geo")
    shapely = require("shapely", "geo")
    system = WGS_84 if in_degrees else places.crs or WGS_84
    crs = system if places.is_on_earth else None
    if layer == "points":
        points = unwrapped(places.points, 0) if in_degrees else _points(places, False)
        return geopandas.GeoDataFrame(
            point_records(problem), geometry=shapely.points(points), crs=crs
        )
    shapes = [
        shapely.LineString(parts[0]) if len(parts) == 1 else shapely.MultiLineString(parts)
        for parts in _drawn(problem, chosen, in_degrees=in_degrees)
    ]
    no_edges: object = {field: [] for field in gis_files.SOLUTION_FIELDS}
    return geopandas.GeoDataFrame(
        edge_records(problem, chosen) or no_edges, geometry=shapes, crs=crs
    )


def map_items(file: MapFile) -> tuple[list[object], SavedLines]:
    """Read the ends and the lines of a saved solution. In a GeoPackage, its own layer is first."""
    with gis_files.opened(file) as layers:
        edge_layers = [layer for layer in layers if {"from", "to"} <= set(layer.fields)]
        if not edge_layers:
            raise InputError("it has no layer of edges, with the fields from and to")
        edges = gis_files.read_layer(
            file, min(edge_layers, key=lambda layer: layer.name != "edges")
        )
    lines = edges[edges.geom_type.str.contains("Line", na=False)]
    ends = zip(lines["from"], lines["to"], strict=True)
    return list(ends), SavedLines(list(lines.geometry), system_name(lines.crs))


# These functions write and read workbooks.


def workbook_bytes(problem: Problem, chosen: Indices) -> bytes:
    """Return a workbook with a sheet of edges and a sheet of points.

    Any geometry is written as WKT, in the input's system.
    """
    if problem._items != "edges":
        raise InputError(f"this solution is a list of {problem._items}; save it as .json or .csv")
    openpyxl = require("openpyxl", "excel")
    sheets = {"edges": edge_records(problem, chosen), "points": point_records(problem)}
    if places := problem._places:
        lines = list(map(_line_text, _drawn(problem, chosen, in_degrees=False)))
        points = [f"POINT {_corners_text(point[None])}" for point in _points(places, False)]
        for records, texts in zip(sheets.values(), (lines, points), strict=True):
            for record, text in zip(records, texts, strict=True):
                record["geometry"] = text if len(text) < _LONGEST_CELL else None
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


def bent_lines(problem: Problem, chosen: Indices) -> list[str] | None:
    """Return the WKT of each edge of a solution, if the problem's links may bend."""
    if not problem._has_bends:
        return None
    return list(map(_line_text, _drawn(problem, chosen, in_degrees=False)))


def _line_text(parts: list[Matrix]) -> str:
    """Write a line of one or more parts as WKT."""
    texts = ", ".join(map(_corners_text, parts))
    return f"LINESTRING {texts}" if len(parts) == 1 else f"MULTILINESTRING ({texts})"


def _corners_text(corners: Matrix) -> str:
    return f"({', '.join(f'{east!r} {north!r}' for east, north in corners[:, :2].tolist())})"


def _put(cell: Any, name: str, value: object) -> None:
    """Put a value in a cell, in such a way that a text is never taken for a formula."""
    is_text = value is not None and (name in TEXT_FIELDS or not isinstance(value, int | float))
    try:
        cell.value = str(value) if is_text else value
    except require("openpyxl", "excel").utils.exceptions.IllegalCharacterError:
        raise InputError(f"a workbook cannot hold the text {value!r}; save it as .json") from None
    if is_text:
        cell.data_type = "s"
        cell.number_format = "@"


def workbook_items(path: Path) -> tuple[list[object], SavedLines]:
    """Read the ends and any lines of a saved solution's edges."""
    table = load_table(f"{path}#edges", Reading())
    if table.first[:2] != ["from", "to"]:
        raise InputError("its sheet of edges must begin with the columns from and to")
    columns = table.body().columns
    texts = columns[table.first.index("geometry")] if "geometry" in table.first else ()
    return list(zip(*columns[:2], strict=True)), SavedLines(list(texts))
