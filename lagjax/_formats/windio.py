"""Read a plant in the IEA's windIO format: turbines, substations, boundaries and exclusions."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._formats.network import ParsedNetwork
from lagjax._formats.places import PLANE, single_parts
from lagjax._formats.reading import Reading, note_input, read_as, remark
from lagjax._formats.tables.first_table import read_network
from lagjax._formats.tables.text_table import attribute_table
from lagjax._problems.labels import Columns, SiteRules
from lagjax._util.errors import InputError, require
from subproblems.support.shapes import Matrix

_CIRCLE_SIDES = 128
_WATTS = 1e6  # A megawatt has this many.


def recognises(text: str) -> bool:
    """Tell whether a text is the YAML of a wind energy system or of a wind farm."""
    return re.search(r"^\ufeff?(wind_farm|layouts)\s*:", text[:1_000_000], re.M) is not None


def read_plant(path: Path, reading: Reading) -> ParsedNetwork:
    """Read a plant with windIO's own loader, which also follows each `!include`."""
    loader = require("windIO", "windio")
    try:
        plant = loader.load_yaml(path)
    except Exception as error:  # Its YAML and netCDF libraries each raise their own errors.
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: windIO cannot load it: {cause}") from None
    read_as("a windIO plant")
    _note_included(path)
    try:
        network = _farm(path, plant.get("wind_farm", plant), reading)
        return _on_site(network, plant.get("site") or {})
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path}: the plant lacks the entry {error}") from None
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise InputError(f"{path}: it does not follow windIO's plant schema: {error}") from None


def _note_included(path: Path, seen: frozenset[Path] = frozenset()) -> None:
    """Note the files that this one includes, so that no output replaces them."""
    for name in re.findall(r"""!include\s+["']?([^\s"',\]}]+)""", path.read_text(errors="replace")):
        note_input(included := (path.parent / name).resolve())
        if (
            included.suffix.lower() in (".yaml", ".yml")
            and included.is_file()
            and included not in seen
        ):
            _note_included(included, seen | {included})


def _farm(path: Path, farm: Any, reading: Reading) -> ParsedNetwork:
    """Make the complete graph on the turbines and the substations, which are its roots."""
    layout = _layout(path, farm["layouts"], reading.layer)
    turbines = _points(layout["coordinates"])
    stations = [each["electrical_substation"] for each in farm.get("electrical_substations") or ()]
    roots = np.vstack([np.empty((0, 2)), *(_points(each["coordinates"]) for each in stations)])
    names = layout.get("turbine_identifiers") or [f"T{at + 1}" for at in range(len(turbines))]
    if len(names) != len(turbines):
        raise InputError(f"{path}: it has {len(turbines)} turbines, and {len(names)} identifiers")
    properties: Columns = {
        "name": [*map(str, names), *(f"S{at + 1}" for at in range(len(roots)))],
        "kind": ["turbine"] * len(turbines) + ["substation"] * len(roots),
        "power": [*_powers(farm, layout, len(turbines)), *[None] * len(roots)],
    }
    if any("capacity" in each for each in stations):
        remark(path, "ignored the substations' capacities")
    if "electrical_collection_array" in farm:
        remark(path, "ignored its own cables, since windIO gives their capacities no unit")

    points = np.vstack([turbines, roots])
    axes = dict(zip("xy", (list(map(repr, axis)) for axis in points.T.tolist()), strict=True))
    lines = (f"point {name!r}" for name in properties["name"])
    crs = reading.crs or layout["coordinates"].get("crs") or PLANE
    table = attribute_table(path, axes, properties, lines)
    network = read_network(table, replace(reading, crs=crs, decimal="point"))
    constraints = {"roots": np.arange(len(turbines), len(points))} if len(roots) else {}
    return replace(network, keywords=constraints, vertex_data=properties)


def _layout(path: Path, layouts: Any, choice: str | None) -> Any:
    """Pick the only layout, or the one whose number from 1 the user gives."""
    listed = layouts if isinstance(layouts, list) else [layouts]
    by_number = {str(number): each for number, each in enumerate(listed, 1)}
    if (choice := choice or "1" * (len(listed) == 1)) not in by_number:
        choices = ", ".join(by_number)
        raise InputError(f"{path}: choose one of its layouts with --layer, from {choices}")
    return by_number[choice]


def _points(coordinates: Any) -> Matrix:
    """Stack windIO's lists of x and y as a row for each point."""
    axes = [np.array(coordinates[axis], float).ravel() for axis in "xy"]
    points = np.column_stack(axes)
    if not np.isfinite(points).all():
        raise ValueError("a coordinate is not a finite number")
    return points


def _powers(farm: Any, layout: Any, count: int) -> list[float | None]:
    """Return each turbine's rated power in megawatts, or None where the file does not say."""
    kinds = {str(key): turbine for key, turbine in (farm.get("turbine_types") or {}).items()}
    listed = layout.get("turbine_types")
    turbines = [kinds[str(key)] for key in listed] if listed else [farm.get("turbines")] * count
    if len(turbines) != count:
        raise ValueError(f"it has {count} turbines, and {len(turbines)} turbine types")
    return [_rated_power((turbine or {}).get("performance") or {}) for turbine in turbines]


def _rated_power(performance: Any) -> float | None:
    """Return a turbine's rated power in MW, or else the peak of its power curve."""
    curve = (performance.get("power_curve") or {}).get("power_values")
    watts = performance.get("rated_power") or (curve and max(curve))
    return round(float(watts) / _WATTS, 6) if watts else None


def _on_site(network: ParsedNetwork, site: Any) -> ParsedNetwork:
    """Take the site's boundaries for the lease, and its exclusions for obstacles."""
    leases = _shapes(site.get("boundaries"))
    obstacles = _shapes(site.get("exclusions"))
    if not (leases or obstacles):
        return network
    shapely = require("shapely", "geo")
    lease = shapely.to_wkb(shapely.union_all(leases), hex=True) if leases else None
    rules = SiteRules(lease, tuple(shapely.to_wkb(shape, hex=True) for shape in obstacles))
    assert network.places
    read_as("with its site")
    return replace(network, places=network.places._replace(site=rules), has_new_site=True)


def _shapes(area: Any) -> list[Any]:
    """Return an area's polygons. A circle becomes a polygon whose sides touch it."""
    if not area:
        return []
    shapely = require("shapely", "geo")
    if circle := area.get("circle"):
        centre = shapely.points(_points(circle["center"])[0])
        radius = float(circle["radius"]) / np.cos(np.pi / _CIRCLE_SIDES)
        return [centre.buffer(radius, quad_segs=_CIRCLE_SIDES // 4)]
    polygons = [shapely.make_valid(shapely.Polygon(_points(each))) for each in area["polygons"]]
    parts, _ = single_parts(np.array(polygons, object))
    return list(parts[shapely.get_dimensions(parts) == 2])
