"""GeoJSON points (RFC 7946), as a complete graph with great-circle distances."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lagjax._formats.account import counted, read_as, remark
from lagjax._formats.graphs.attributes import Attributes, attribute_table
from lagjax._formats.network import Network
from lagjax._formats.reading import Reading
from lagjax._formats.tables.first_table import read_network
from lagjax._formats.tables.roles import roles_of
from lagjax._formats.tables.text_table import Table, cell_text
from lagjax._util.errors import InputError

_TYPE = re.compile(
    r'"type"\s*:\s*"(FeatureCollection|Feature|GeometryCollection|MultiPoint|Point)"'
)
# WGS 84, ETRS89, NAD83, GDA94, GDA2020, RGF93, SIRGAS 2000, NZGD2000, JGD2011 and CGCS2000.
_IN_DEGREES = re.compile(
    r"CRS:?8[34]|\b(4326|4979|4258|4937|4269|6318|4617|4283|7844|4171|4674|4167|6668|4490)\b"
)
_OTHER_SHAPES = "LineString", "MultiLineString", "Polygon", "MultiPolygon", "GeometryCollection"


def recognises(text: str) -> bool:
    return text.lstrip().startswith("{") and _TYPE.search(text) is not None


def read(path: Path, text: str, reading: Reading) -> Network:
    read_as("GeoJSON")
    try:
        given = json.loads(text)
        _check_system(path, given)
        features = list(_features(given))
        points = [(place, data) for geometry, data in features for place in _positions(geometry)]
        axes = {
            name: [cell_text(place[at]) for place, _ in points]
            for at, name in enumerate(("longitude", "latitude"))
        }
        others = sum(not _positions(geometry) for geometry, _ in features)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}") from None
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        raise InputError(f"{path}: not valid GeoJSON") from None
    if not points:
        raise InputError(f"{path}: it holds no points; for lines, list their ends in a table")
    if others:
        remark(path, f"skipped {counted(others, 'feature')} with no point")
    lines = (f"point {number}" for number in range(1, len(points) + 1))
    table = attribute_table(path, axes, [data for _, data in points], lines)
    return read_network(table if reading.columns else _with_usable_names(table), reading)


def _check_system(path: Path, given: Any) -> None:
    """Older files may name another one, and hold metres."""
    system = json.dumps(given.get("crs") or "CRS84")
    if not _IN_DEGREES.search(system):
        cause = "its coordinates are not degrees of a system that lagjax knows"
        raise InputError(f"{path}: {cause}; export it in WGS 84 (EPSG:4326)")


def _features(given: Any) -> Iterator[tuple[Any, Attributes]]:
    if given["type"] == "GeometryCollection":
        yield from ((geometry, {}) for geometry in given["geometries"])
    elif given["type"] == "FeatureCollection":
        for feature in given["features"]:
            yield from _features(feature)
    elif given["type"] == "Feature":
        identity: Attributes = {"id": given["id"]} if "id" in given else {}
        yield given["geometry"], {**(given.get("properties") or {}), **identity}
    else:
        yield given, {}


def _positions(geometry: Any) -> list[list[object]]:
    kind = geometry and geometry["type"]
    if not kind or kind in _OTHER_SHAPES:
        return []
    if kind not in ("Point", "MultiPoint"):
        raise InputError(f"GeoJSON has no geometry {str(kind)[:30]!r}; check its spelling")
    places = [geometry["coordinates"]] if kind == "Point" else geometry["coordinates"]
    if not all(isinstance(place, list) for place in places):
        raise TypeError
    return [place for place in places if place]  # an empty one stands for none (RFC 7946, §3.1)


def _with_usable_names(table: Table) -> Table:
    """Only a property that tells all the points apart can name them."""
    ids = roles_of(table.first).get("id", [])
    unusable = [at for at in ids if len(set(table.columns[at][1:]) - {""}) < len(table) - 1]
    if ids and unusable == ids:
        remark(table.origin, "some names repeat or are missing, so the points are numbered")
    return table.taking([at for at in range(table.width) if at not in unusable])
