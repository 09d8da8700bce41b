"""Save a solution in a GIS's files: a GeoPackage, a Shapefile or KML.

GDAL writes into a temporary folder, and what it wrote is read back there. Only then do the user's
files change. GDAL never opens those for writing, since pyogrio deletes a file that it cannot open.
"""

import re
import sqlite3
import tempfile
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._formats import gis_files
from lagjax._formats.gis_files import SHAPEFILE_INDEXES, SHAPEFILE_PARTS, shapefile_files
from lagjax._problems import Problem
from lagjax._proofs.solution_maps import TEXT_FIELDS, frame, places_of
from lagjax._util.display import Record, plain
from lagjax._util.errors import InputError, describe, require
from lagjax._util.writing import check_layers_unread, check_unread, check_writable, write_atomically
from subproblems.support.shapes import Indices

DRIVERS = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".kml": "LIBKML"}
_LAYERS = "edges", "points"
_LONGEST_DBF_NAME = 10  # The unit is bytes.
_LONGEST_DBF_TEXT = 254  # The unit is bytes.
_LOCK_SECONDS = 5.0  # A save waits this long for another program's lock on a GeoPackage.
_TRIES = 3  # A save tries this often if another program keeps changing the GeoPackage.
# GDAL would turn a field of such a name into a style, a time or a camera, and lose its value.
_KML_ELEMENTS = re.compile(
    r"id|timestamp|begin|end|altitudemode|tessellate|extrude|visibility|draworder|icon|snippet"
    r"|heading|tilt|roll|model|scale_[xyz]|networklink\w*|photooverlay|ogr_style"
)
_NOT_IN_TEXT = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


# These functions decide what a save may replace.


def files_of(path: Path) -> list[Path]:
    """List every file that saving a map under this name writes or removes."""
    if path.suffix.lower() != ".shp":
        return [path]
    endings = SHAPEFILE_PARTS + SHAPEFILE_INDEXES
    return [file for shp in (path, _points_file(path)) for file in shapefile_files(shp, endings)]


def _points_file(path: Path) -> Path:
    """Name the second Shapefile: one holds only one kind of shape."""
    return path.with_stem(f"{path.stem}_points")


def check_map(problem: Problem, path: Path) -> None:
    """Refuse a map that cannot be made, or that would replace any of the user's data."""
    suffix = path.suffix.lower()
    if suffix == ".kml" and not places_of(problem, "a map").is_on_earth:
        raise InputError(f"{path}: KML holds degrees; name the coordinates' system with --crs")
    if suffix == ".gpkg" and _is_database(path):
        check_layers_unread(path, _LAYERS, problem._inputs)
        _check_layers(path)
        return
    check_unread(files_of(path), problem._inputs)
    for file in files_of(path):
        check_writable(file)
    if suffix == ".shp":
        _check_points_file(path)


def _is_database(path: Path) -> bool:
    """Tell whether the file is an SQLite database, as a GeoPackage is."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"


def _check_layers(path: Path) -> None:
    """Refuse a GeoPackage in which a table of the user's has the name of one of our layers."""
    file = gis_files.map_at(path)
    if file is None:
        raise InputError(f"{path}: it is a database, but no GeoPackage; save under another name")
    with _speaking_for_sqlite(path), closing(sqlite3.connect(path, _LOCK_SECONDS)) as database:
        names = [name for (name,) in database.execute("SELECT name FROM sqlite_master")]
    if taken := {name for name in names if name.lower() in _LAYERS}:
        with gis_files.opened(file) as layers:
            taken -= gis_files.saved_solution(layers)
    if taken:
        cause = f"that would overwrite its layer {min(taken)!r}, which holds no solution"
        raise InputError(f"{path}: {cause}; rename the layer, or save in another file")


def _check_points_file(path: Path) -> None:
    """Refuse to replace a Shapefile that the user did not name, unless an earlier save made it."""
    points = _points_file(path)
    if not any(file.exists() for file in shapefile_files(points, SHAPEFILE_PARTS[:3])):
        return
    old_layers = []
    for name, each in zip(_LAYERS, (path, points), strict=True):
        if file := gis_files.map_at(each):
            with gis_files.opened(file) as layers:
                old_layers += [layer._replace(name=name) for layer in layers]
    if "points" not in gis_files.saved_solution(old_layers):
        cause = f"its points would overwrite {points.name}, which belongs to no solution"
        raise InputError(f"{path}: {cause}; move that, or save under another name")


# These functions write the files.


def save_map(problem: Problem, chosen: Indices, path: Path) -> None:
    """Save the solution's edges and points. `check_map` has accepted the path."""
    suffix = path.suffix.lower()
    in_degrees = suffix == ".kml"
    layers = {name: frame(problem, chosen, name, in_degrees=in_degrees) for name in _LAYERS}
    if suffix == ".kml":
        layers = {"network": require("pandas", "geo").concat(layers.values(), ignore_index=True)}
    layers = {name: _fitted(layer, path) for name, layer in layers.items()}
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, f"draft{suffix}")
        if suffix == ".shp":
            _save_shapefiles(layers, draft, path)
        elif suffix == ".gpkg" and _is_database(path):
            _save_into_geopackage(layers, draft, path)
        else:
            _write(layers, draft, path)
            if suffix == ".gpkg":  # SQLite would apply the journal of an earlier file to this one.
                _remove(Path(f"{path}{ending}") for ending in gis_files.SQLITE_JOURNALS)
            write_atomically(path, draft.read_bytes())


def _write(layers: dict[str, Any], draft: Path, path: Path) -> None:
    """Have GDAL write these layers and read them back. Its warnings go on to the user."""
    pyogrio = require("pyogrio", "geo")
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for name, layer in layers.items():
                options: Record = (
                    {"encoding": "utf-8"} if draft.suffix == ".shp" else {"layer": name}
                )
                if draft.suffix == ".gpkg":  # A GIS wants one kind of shape in a layer.
                    options["promote_to_multi"] = bool((layer.geom_type == "MultiLineString").any())
                pyogrio.write_dataframe(layer, draft, driver=DRIVERS[draft.suffix], **options)
                if len(layer):
                    pyogrio.read_dataframe(draft, layer=options.get("layer"))
    except Exception as error:  # GDAL's errors have no common class.
        raise InputError(f"{path}: GDAL cannot write it: {describe(error)[:200]}") from None
    texts = (str(warning.message) for warning in caught if warning.category is RuntimeWarning)
    if first := next(texts, None):
        warnings.warn(f"{path}: GDAL says: {first[:200]}", stacklevel=2)


def _remove(paths: Iterable[Path]) -> None:
    """Delete these files if they exist, and name one that cannot be deleted."""
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise InputError(f"{path}: cannot be removed: {str(error.strerror).lower()}") from None


def _save_shapefiles(layers: dict[str, Any], draft: Path, path: Path) -> None:
    """Write the links and the points as two shapefiles, and remove their stale side files."""
    targets = dict(zip(_LAYERS, (path, _points_file(path)), strict=True))
    for name in _LAYERS:
        _write({name: layers[name]}, draft.with_stem(name), path)
    for name, target in targets.items():
        written = {
            target if part.suffix == ".shp" else target.with_suffix(part.suffix): part.read_bytes()
            for part in draft.parent.glob(f"{name}.*")
        }
        for file, data in written.items():
            write_atomically(file, data)
        # An old index would hide the new shapes, and an old .prj would misplace them.
        others = shapefile_files(target, SHAPEFILE_PARTS[1:] + SHAPEFILE_INDEXES)
        stale = (file for file in others if file.exists())
        _remove([file for file in stale if not any(map(file.samefile, written))])


def _save_into_geopackage(layers: dict[str, Any], draft: Path, path: Path) -> None:
    """Add the layers to a copy, and have SQLite copy that back in one transaction.

    So the file is whole whenever the save stops, and a GIS that has it open sees the change.
    """
    with _speaking_for_sqlite(path), closing(sqlite3.connect(path, _LOCK_SECONDS)) as target:
        for attempt in range(_TRIES):
            version = target.execute("PRAGMA data_version").fetchone()
            copy = draft.with_stem(f"attempt{attempt}")
            with closing(sqlite3.connect(copy)) as database:
                _copy(target, database)
                tables = _tables(database)
            _write(layers, copy, path)
            with closing(sqlite3.connect(copy)) as database:
                if lost := tables - _tables(database):
                    raise InputError(f"{path}: GDAL would drop its table {min(lost)!r}")
                if target.execute("PRAGMA data_version").fetchone() == version:
                    return _copy(database, target)
    raise InputError(f"{path}: cannot be written: another program keeps changing it")


def _tables(database: sqlite3.Connection) -> set[str]:
    """Name the layers and tables that a GeoPackage lists, other than ours."""
    listed = database.execute("SELECT table_name FROM gpkg_contents")
    return {name for (name,) in listed}.difference(_LAYERS)


def _copy(source: sqlite3.Connection, target: sqlite3.Connection) -> None:
    """Copy one database into another, and give up if it stays locked."""
    deadline = time.monotonic() + _LOCK_SECONDS

    def give_up_if_locked(status: int, *_: int) -> None:
        is_locked = status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED)
        if is_locked and time.monotonic() > deadline:
            raise sqlite3.OperationalError("database is locked")

    source.backup(target, progress=give_up_if_locked)


@contextmanager
def _speaking_for_sqlite(path: Path) -> Iterator[None]:
    """Turn SQLite's errors into an `InputError` that names the file."""
    try:
        yield
    except sqlite3.Error as error:
        raise InputError(f"{path}: cannot be written: {error}") from None


# These functions fit the fields to what each format can hold.


def _fitted(layer: Any, path: Path) -> Any:
    """Return the layer with fields that the format can hold, and warn of each that is changed."""
    suffix = path.suffix.lower()
    fields = list(layer.columns.drop("geometry"))
    names = _field_names(fields, suffix)
    if changed := [f"{old!r} as {new!r}" for old, new in names.items() if old != new]:
        listed = ", ".join(changed)
        warnings.warn(f"{path}: this format needs other names, so it has {listed}", stacklevel=2)
    layer = layer.copy()
    for field in fields:
        if field in TEXT_FIELDS or layer[field].dtype.kind not in "iufb" + "M" * (suffix != ".shp"):
            layer[field] = np.array(_texts(layer[field], field, path), object)
    return layer.rename(columns=names)


def _field_names(fields: list[str], suffix: str) -> dict[str, str]:
    """Give each field a name that is short enough, and that differs from the rest in any case."""
    longest = _LONGEST_DBF_NAME if suffix == ".shp" else 1000
    names = {}
    taken = {"geometry"}
    # A field whose name fits keeps it, wherever it stands.
    for field in sorted(fields, key=lambda field: field != _cut(field, longest)):
        stem = _NOT_IN_TEXT.sub("_", field).strip() or "field"
        if suffix == ".shp":
            stem = stem.replace(":", "_")
        if suffix == ".kml":
            # GDAL does not escape these characters in a name.
            stem = re.sub(r"""[<>&"]""", "_", stem)
        if suffix == ".kml" and _KML_ELEMENTS.fullmatch(stem.lower()):
            stem = f"in_{stem}"
        endings = (f"_{number}" if number > 1 else "" for number in count(1))
        offers = (_cut(stem, longest - len(ending)).rstrip() + ending for ending in endings)
        names[field] = next(offer for offer in offers if offer.casefold() not in taken)
        taken.add(names[field].casefold())
    return names


def _texts(column: Any, field: str, path: Path) -> list[str | None]:
    """Write a column's values as texts. The names of vertices must not change."""
    values = column.astype(object).where(column.notna(), None).tolist()
    texts = [None if value is None else str(plain(value)) for value in values]
    fitting = [text and _NOT_IN_TEXT.sub("\ufffd", text) for text in texts]
    if path.suffix.lower() == ".shp":
        fitting = [text and _cut(text, _LONGEST_DBF_TEXT) for text in fitting]
    if changed := [text for text, new in zip(texts, fitting, strict=True) if text and text != new]:
        cause = f"this format cannot hold all of the text {changed[0][:30]!r} in {field!r}"
        if field in ("from", "to"):
            raise InputError(f"{path}: {cause}; save it as .json")
        warnings.warn(f"{path}: {cause}, so it is cut or changed; .geojson keeps it", stacklevel=2)
    return fitting


def _cut(text: str, size: int) -> str:
    """Cut a text to so many bytes of UTF-8, between two letters."""
    return text.encode(errors="replace")[:size].decode(errors="ignore")
