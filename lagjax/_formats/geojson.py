"""Parse the parts of a GeoJSON file (RFC 7946), with no need for an optional library."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lagjax._formats.places import WGS_84, system_name
from lagjax._util.errors import InputError

_TYPE = re.compile(
    r'"type"\s*:\s*"(Feature(Collection)?|GeometryCollection|(Multi)?(Point|LineString|Polygon))"'
)
_KINDS = "Point", "LineString", "Polygon"


def recognises(text: str) -> bool:
    """Tell whether the text looks like GeoJSON."""
    return text.lstrip().startswith("{") and _TYPE.search(text) is not None


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a malformed file into one clear error."""
    try:
        yield
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}") from None
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError):
        raise InputError(f"{path}: not valid GeoJSON") from None


def system_of(document: Any) -> str:
    """Return WGS 84, or the reference system that an older file names."""
    if not (crs := document.get("crs")):
        return WGS_84
    stated = crs.get("properties", {}) if isinstance(crs, dict) else {"name": crs}
    return str(system_name(stated.get("name") or stated.get("code") or json.dumps(crs)))


def features_in(document: Any) -> Iterator[Mapping[str, Any]]:
    """Yield the features of any GeoJSON object. A bare geometry counts as one."""
    if document["type"] == "GeometryCollection":
        yield from ({"geometry": geometry} for geometry in document["geometries"])
    elif document["type"] == "FeatureCollection":
        for feature in document["features"]:
            yield from features_in(feature)
    else:
        yield document if document["type"] == "Feature" else {"geometry": document}


def properties_of(features: list[Mapping[str, Any]]) -> list[Mapping[Any, object]]:
    """List each feature's properties. As in GDAL, a property `id` outranks the feature's own."""
    listed = [feature.get("properties") or {} for feature in features]
    if any(properties.get("id") is not None for properties in listed):
        return listed
    return [
        {**properties, "id": feature["id"]} if "id" in feature else properties
        for feature, properties in zip(features, listed, strict=True)
    ]


def all_parts(features: list[Mapping[str, Any]], kind: str) -> list[tuple[int, Any]]:
    """List the coordinates of each shape of this kind, with the index of its feature."""
    numbered = enumerate(features)
    return [(at, part) for at, feature in numbered for part in _parts(feature["geometry"], kind)]


def _parts(geometry: Any, simple_kind: str) -> list[Any]:
    """List the coordinates of a geometry's parts of one simple kind, such as `Point`."""
    if not geometry:
        return []
    kind = geometry["type"]
    if kind == "GeometryCollection":
        return [part for member in geometry["geometries"] for part in _parts(member, simple_kind)]
    if str(kind).removeprefix("Multi") not in _KINDS:
        raise InputError(f"GeoJSON has no geometry {str(kind)[:30]!r}; check its spelling")
    if kind not in (simple_kind, f"Multi{simple_kind}"):
        return []
    parts = [geometry["coordinates"]] if kind == simple_kind else geometry["coordinates"]
    if not all(isinstance(part, list) for part in parts):
        raise TypeError
    return [part for part in parts if part]  # An empty part stands for none (§3.1).
