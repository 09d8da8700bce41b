"""Read a network from a GIS's points and lines: its files, a GeoDataFrame, or WKT in a table."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._formats import geojson, gis_files
from lagjax._formats.features import Features, network_of
from lagjax._formats.gis_files import Layer, MapFile
from lagjax._formats.network import ParsedNetwork, by_column, typed_columns
from lagjax._formats.places import single_parts, system_name
from lagjax._formats.reading import Reading, note_input, read_as, remark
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

_WKT = re.compile(
    r"(?i)(?:SRID=(\d+);)?(?:MULTI)?(?:POINT|LINESTRING|POLYGON)\s*(?:Z?M?\s*\(|EMPTY)"
)


def read_map(file: MapFile, reading: Reading) -> ParsedNetwork:
    """Read the layers that the user names, or else the only one with points or lines."""
    with gis_files.opened(file) as layers:
        if reading.layer is not None:
            frames = _usable(file, gis_files.named_layers(file, layers, reading.layer), reading)
        else:
            # A solution that was saved beside its instance must not make the next run ambiguous.
            solution = gis_files.saved_solution(layers)
            others = [layer for layer in layers if layer.name not in solution]
            frames = _usable(file, others, reading) or _usable(file, layers, reading)
    if not frames:
        raise InputError(f"{file.path}: it holds no points and no lines")
    if len(frames) > 1 and reading.layer is None:
        option = "--layer " if reading.joins_points else f"{file.path}#"
        choices = " or ".join(f"{option}{name!r}" for name in frames)
        cause = f"it has several layers; give {choices}, or several with commas"
        raise InputError(f"{file.path}: {cause}")
    read_as(f"{file.kind}, with the layer {' and '.join(map(repr, frames))}")
    for name in frames:
        note_input(file.path, name)
    return from_frame(file.path, _in_one_frame(file, frames), reading)


def _usable(file: MapFile, layers: list[Layer], reading: Reading) -> dict[str, Any]:
    """Read the layers, and keep those that have points or lines."""
    frames = {layer.name: gis_files.read_layer(file, layer, reading.encoding) for layer in layers}
    return {name: frame for name, frame in frames.items() if _has_points_or_lines(frame)}


def _has_points_or_lines(frame: Any) -> bool:
    parts, _ = single_parts(np.asarray(frame.geometry))
    return bool(np.any(require("shapely", "geo").get_dimensions(parts) < 2))


def _in_one_frame(file: MapFile, frames: dict[str, Any]) -> Any:
    """Join the layers, in the reference system of the first one that has any."""
    crs = next((frame.crs for frame in frames.values() if frame.crs), None)
    parts = []
    for name, frame in frames.items():
        if crs and not frame.crs:
            assumed = f"so it was taken to be in {str(system_name(crs))[:40]}"
            remark(file.path, f"the layer {name!r} names no reference system, {assumed}")
            frame = frame.set_crs(crs)
        parts.append(frame.to_crs(crs) if crs else frame)
    return require("pandas", "geo").concat(parts, ignore_index=True)


def read_geojson(path: Path, text: str, reading: Reading) -> ParsedNetwork:
    """Read the points or the lines of a GeoJSON file."""
    read_as("GeoJSON")
    with geojson.parsing(path):
        document = json.loads(text)
        listed = list(geojson.features_in(document))
        points = geojson.all_parts(listed, "Point")
        lines = geojson.all_parts(listed, "LineString")
        corners = [corner for _, line in lines for corner in line]
        positions = [*corners, *(point for _, point in points)]
        features = Features(
            path,
            geojson.system_of(document),
            len(listed),
            by_column(path, geojson.properties_of(listed)),
            [(point[0], point[1]) for _, point in points],
            np.array([owner for owner, _ in points], int),
            np.array([(east, north) for east, north, *_ in corners], float),
            np.array([len(line) for _, line in lines], int),
            np.array([owner for owner, _ in lines], int),
            np.array([position[2] for position in positions if len(position) > 2], float),
        )
    return network_of(features, reading)


def from_frame(origin: object, frame: Any, reading: Reading) -> ParsedNetwork:
    """Read a GeoDataFrame or a GeoSeries. An index with a name, or of texts, is a property."""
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
    """Collect the points, the lines and the heights of Shapely geometries."""
    shapely = require("shapely", "geo")
    parts, owners = single_parts(shapes)
    kinds = shapely.get_dimensions(parts)
    points = shapely.get_coordinates(parts[kinds == 0]).tolist()
    corners = shapely.get_coordinates(parts[kinds == 1])
    counts = shapely.get_num_coordinates(parts[kinds == 1])
    lines = corners, counts, owners[kinds == 1]
    raised = parts[(kinds < 2) & shapely.has_z(parts)]
    heights = shapely.get_coordinates(raised, include_z=True)[:, 2]
    return Features(origin, crs, len(shapes), columns, points, owners[kinds == 0], *lines, heights)


def named_ends(table: Table, reading: Reading) -> Roles:
    """Find the columns that name each edge's two ends, if the table has them."""
    roles = roles_of(table.first) | named_roles(table, reading.columns or "", tuple(NAMES))[0]
    if has_ends(roles):
        return {end: roles[end][:1] for end in ("from", "to")}
    return {"from": pair[:1], "to": pair[1:]} if (pair := paired_ends(table)) else {}


def from_wkt(table: Table, reading: Reading) -> ParsedNetwork | None:
    """Read a table with a column of WKT. Return None if it has none, or cannot use it."""
    firsts = [next(filter(None, map(_WKT.match, column[1:50])), None) for column in table.columns]
    if not any(firsts) or has_coordinates(roles_of(table.first)):
        return None
    at, first = next((at, match) for at, match in enumerate(firsts) if match)
    if ends := named_ends(table, reading):  # It is a table of edges, whatever its shapes.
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
