"""Say where things are: reference systems, degrees with minutes, and lengths on the ground."""

import re
from functools import lru_cache
from typing import Any

import numpy as np

from lagjax._formats.reading import remark
from lagjax._problems.labels import Places
from lagjax._util.errors import InputError, require
from subproblems.support.shapes import Indices, Matrix, Vector

PLANE = "plane"  # This stands in the place of a reference system.
WGS_84 = "EPSG:4326"
EARTH_KILOMETRES = 6371.0088
# These lie within a few metres of WGS 84, and so need no library: itself, ETRS89, NAD83, GDA94,
# GDA2020, RGF93, SIRGAS 2000, NZGD2000, JGD2011 and CGCS2000.
_LIKE_WGS_84 = re.compile(
    r"(?i)[^\[+]*(CRS:?8[34]|\b(4326|4979|4258|4937|4269|6318|4617|4283|7844|4171|4674|4167|6668|4490))"
)
_NUMBER = r"(\d{1,3}(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW]?)\s*([-+−]?){_NUMBER}\s*(?:[°º˚d:\s-]|deg)?\s*"
    rf"(?:(?<![\d.,]){_NUMBER}\s*['′’´m:\s-]?\s*(?:(?<![\d.,]){_NUMBER}\s*(?:[\"″”s]|['′’´]{{2}})?)?)?"
    r"\s*([NSEW]?)"
)


def system_name(crs: Any) -> str | None:
    """Return the name of a reference system that is a text, an EPSG number or pyproj's object."""
    if crs is None or str(crs).isdigit():
        return crs and f"EPSG:{crs}"
    return crs.to_string() if hasattr(crs, "to_string") else str(crs)


def is_in_degrees(crs: str) -> bool:
    return bool(_LIKE_WGS_84.fullmatch(crs) or _system(crs).is_geographic)


@lru_cache(32)
def _system(crs: str) -> Any:
    """Look up a reference system with pyproj."""
    pyproj = require("pyproj", "geo")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        remedy = f"give one such as EPSG:25832, or {PLANE}"
        raise InputError(f"unknown reference system {crs[:60]!r}; {remedy}") from None


@lru_cache(32)
def _transformer(source: str, target: str) -> Any:
    transformer = require("pyproj", "geo").Transformer
    return transformer.from_crs(_system(source), _system(target), always_xy=True)


def is_same_system(one: str, other: str) -> bool:
    """Tell whether coordinates need no change between two systems."""
    if one == other or all(map(_LIKE_WGS_84.fullmatch, (one, other))):
        return True
    return bool(_system(one).equals(_system(other)))


def metres_per_unit(crs: str) -> float:
    """Return the length of a system's unit. That of a degree is taken along a meridian."""
    if is_in_degrees(crs):
        return float(np.radians(1000 * EARTH_KILOMETRES))
    return float(_system(crs).axis_info[0].unit_conversion_factor)


def box_in_degrees(bounds: tuple[float, ...], crs: str) -> tuple[float, float, float, float]:
    """Return the west, south, east and north ends of an area a little larger than `bounds`."""
    west, south, east, north = _transformer(crs, WGS_84).transform_bounds(*bounds)
    if not np.isfinite([west, south, east, north]).all():  # A corner is off a map of the world.
        return -180, -90, 180, 90
    is_across = west > east  # It spans the 180th meridian.
    east += 360 * is_across
    margin = 0.01 + 0.05 * max(east - west, north - south)
    return (
        max(west - margin, -180),
        max(south - margin, (south - 90) / 2),
        min(east + margin, 180 + 360 * is_across),
        min(north + margin, (north + 90) / 2),
    )


def moved(points: Matrix, source: str, target: str = WGS_84) -> Matrix:
    """Move points to another system, with east first. A point with no image becomes infinite."""
    if is_same_system(source, target):
        return points[:, :2]
    return np.column_stack(_transformer(source, target).transform(points[:, 0], points[:, 1]))


def placed(points: Matrix, crs: str | None, place: object) -> Places:
    """Return the places of points in a system. With none they lie in a plane.

    If they then look like degrees, the user gets a warning.
    """
    if crs is None and _look_like_degrees(points):
        readings = f"for degrees, give --crs {WGS_84}; for a plane, --crs {PLANE}"
        remark(place, f"x and y look like degrees, and were taken for a plane; {readings}")
    if crs is None or crs == PLANE or not (is_in_degrees(crs) or _system(crs).is_projected):
        return Places(points, is_on_earth=False)
    if not is_in_degrees(crs) and _look_like_degrees(points):
        remark(place, f"x and y look like degrees, which {crs[:40]} does not have")
    degrees = moved(points, crs)
    if np.any(wrong := ~np.all(np.abs(degrees) <= [360, 90], axis=1)):
        east, north = points[wrong.argmax(), :2].tolist()
        raise InputError(
            f"{place}: ({east}, {north}) is not on the earth in {crs[:40]}; check --crs"
        )
    remark_on_heights(place, points[:, 2:])
    return Places(degrees, True, crs, points[:, :2])


def remark_on_heights(place: object, heights: np.ndarray) -> None:
    """Say that lengths leave the heights out, unless those are all the same."""
    if len(np.unique(heights[np.isfinite(heights)])) > 1:
        remark(place, "lengths are measured on level ground, so the heights, z, are left out")


def _look_like_degrees(points: Matrix) -> bool:
    """Tell whether points seem to be degrees.

    Points of a plane in that range are mostly whole, or fill a box from the origin.
    """
    flat = points[:, :2]
    sizes = np.sort(np.abs(flat).max(axis=0))
    is_apart = np.ptp(flat, axis=0).max() < np.abs(flat.mean(axis=0)).max() > 1
    return bool(np.all(sizes <= [90, 360]) and is_apart and np.mean(flat % 1 != 0) > 0.3)


def angle(cell: str, hemispheres: str) -> float | None:
    """Read degrees, minutes and seconds. The second of the two `hemispheres` is negative."""
    if not (match := _ANGLE.fullmatch(cell.strip())):
        return None
    before, sign, *texts, after = match.groups()
    parts = [float(text.replace(",", ".")) for text in texts if text]
    letter = before + after
    is_sound = max(parts[1:], default=0) < 60 and not any(part % 1 for part in parts[:-1])
    if not is_sound or letter not in ("", *hemispheres) or (letter and sign):
        return None
    size = sum(part / 60**at for at, part in enumerate(parts))
    return -size if sign in ("-", "−") or letter == hemispheres[1] else size


def distances(places: Places, ones: Any, others: Any) -> Vector:
    """Return the distances between points by index: on the earth, in km along a great circle."""
    points = on_sphere(places.points) if places.is_on_earth else places.points
    straight = np.sqrt(sum((axis[ones] - axis[others]) ** 2 for axis in points.T))
    if not places.is_on_earth:
        return straight
    return 2 * EARTH_KILOMETRES * np.arcsin(np.minimum(straight / 2, 1))


def on_sphere(degrees: Matrix) -> Matrix:
    """Turn longitudes and latitudes into points in space, on a sphere of radius 1."""
    longitude, latitude = np.radians(degrees).T
    across = np.cos(latitude)
    return np.array([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]).T


def plane(places: Places | None, option: str) -> Matrix:
    """Return the points in the plane where links are straight, which is the input's own system.

    The date line is no border there.
    """
    if places is None:
        raise InputError(f"{option} needs coordinates, and the instance has none")
    if places.crs and places.given is not None and not is_in_degrees(places.crs):
        return places.given
    return (
        unwrapped(places.points, places.points[0, 0])
        if places.is_on_earth
        else places.points[:, :2]
    )


def unwrapped(degrees: Matrix, near: float) -> Matrix:
    """Return the points with each longitude shifted to within 180° of `near`."""
    return degrees - np.outer(360 * np.round((degrees[:, 0] - near) / 360), [1, 0])


def without_jumps(degrees: Matrix, owners: Indices) -> Matrix:
    """Shift longitudes by whole turns, so that each owner's corners follow the short way round.

    The `owners` are sorted, and each one's first corner stays where it is.
    """
    turns = np.cumsum(np.round(np.diff(degrees[:, 0], prepend=0) / 360))
    turns -= turns[np.searchsorted(owners, owners)]
    return degrees - np.outer(360 * turns, [1, 0])


def single_parts(shapes: np.ndarray) -> tuple[np.ndarray, Indices]:
    """Take shapely's collections apart, and give each part with the index of its owner.

    Collections may be nested. Empty and missing shapes have no parts.
    """
    shapely = require("shapely", "geo")
    parts, owners = shapely.get_parts(shapes, return_index=True)
    while np.any(shapely.get_type_id(parts) > shapely.GeometryType.POLYGON):
        parts, places = shapely.get_parts(parts, return_index=True)
        owners = owners[places]
    is_kept = ~shapely.is_empty(parts)
    return parts[is_kept], owners[is_kept]
