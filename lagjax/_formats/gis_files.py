"""Read a GIS's files through GDAL: GeoPackages, Shapefiles and KML, zipped or not."""

import re
import shutil
import sys
import tempfile
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from lagjax._formats.reading import note_input, remark
from lagjax._util.errors import InputError, require

GEOPACKAGE = "a GeoPackage"
SHAPEFILE = "a Shapefile"
KML = "KML"
ZIPPED = "a zipped map"
# GDAL opens far more, and some of those formats name other files or hosts.
_MARKS = {
    GEOPACKAGE: rb"SQLite format 3\0(?s:.{52})GP",
    SHAPEFILE: rb"\0\0\x27\x0a",
    KML: rb"(\xef\xbb\xbf)?\s*(<[?!][^>]*>\s*)*<(\w+:)?kml\b",
}
_ENDINGS = {GEOPACKAGE: ".gpkg", SHAPEFILE: ".shp", KML: ".kml"}
_UNREAD_ENDINGS = ".geojson", ".gml", ".dxf", ".dwg", ".tab", ".mif", ".fgb", ".gdbtable", ".kmz"
_HEAD_BYTES = 2**16

# These files belong to a Shapefile. GIS programs add the indexes.
SHAPEFILE_PARTS = ".shp", ".shx", ".dbf", ".prj", ".cpg"
SHAPEFILE_INDEXES = ".qix", ".sbn", ".sbx", ".fbn", ".fbx", ".ain", ".aih", ".idm", ".ind", ".qpj"
SQLITE_JOURNALS = "-wal", "-shm", "-journal"

# Each edge that lagjax saves has these fields.
SOLUTION_FIELDS = "from", "to", "weight", "cost", "root", "length"
_KML_STYLES = "tessellate", "extrude", "visibility", "altitudeMode", "drawOrder", "icon"
_HARMLESS_WARNINGS = re.compile(r"Measured \(M\)|non conformant file extension")


class MapFile(NamedTuple):
    """A map file is one that holds a map, of a known kind."""

    path: Path
    kind: str
    data: bytes | None = None  # This is its content, if the path is a pipe or a compressed file.


class Layer(NamedTuple):
    """A layer is one part of a map, which GDAL has not read yet."""

    name: str
    fields: list[str]
    file: MapFile  # GDAL opens this: the user's own file, or a member that was unzipped.
    name_in_file: str


def map_at(path: Path) -> MapFile | None:
    """Return the map at this path if its first bytes show one. A large file is not read."""
    with suppress(OSError, ValueError):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
            kind = _kind_of(head)
            if head.startswith(b"PK\x03\x04") and _has_maps(path):
                kind = ZIPPED
            return MapFile(path, kind) if kind else None
    return None


def map_in(path: Path, data: bytes) -> MapFile | None:
    """Return the map in these bytes, which came from a pipe or were compressed."""
    kind = _kind_of(data)
    return MapFile(path, kind, data) if kind else None


def _kind_of(data: bytes) -> str | None:
    """Recognise a format for maps by a file's first bytes, or return None."""
    return next((kind for kind, mark in _MARKS.items() if re.match(mark, data)), None)


def shapefile_files(path: Path, endings: Iterable[str]) -> list[Path]:
    """List the names that a Shapefile's files with these endings may have, in either case."""
    return [path.with_suffix(spelling) for each in endings for spelling in (each, each.upper())]


def companions(file: MapFile) -> list[Path]:
    """List the other files that hold a part of this map, if they exist."""
    if file.kind == SHAPEFILE:
        return shapefile_files(file.path, SHAPEFILE_PARTS + SHAPEFILE_INDEXES)
    if file.kind == GEOPACKAGE:
        return [Path(f"{file.path}{ending}") for ending in SQLITE_JOURNALS]
    return []


def saved_solution(layers: Iterable[Layer]) -> set[str]:
    """Name the layers in which lagjax has saved a solution."""
    fields = {layer.name: layer.fields for layer in layers}
    if not set(fields.get("edges", ())).issuperset(SOLUTION_FIELDS):
        return set()
    return {"edges", "points"} if fields.get("points", [])[:1] == ["name"] else {"edges"}


# These functions open a file.


@contextmanager
def opened(file: MapFile) -> Iterator[list[Layer]]:
    """Give the layers that have a geometry. They can be read until the block ends."""
    pyogrio = require("pyogrio", "geo")
    for path in file.path, *companions(file):
        note_input(path)
    with tempfile.TemporaryDirectory() as folder:
        layers = []
        for member, place in _members(file, Path(folder)):
            if member.kind == KML and b"<!ENTITY" in member.path.read_bytes():
                cause = "its XML defines entities, which lagjax does not load"
                raise InputError(f"{file.path}: {cause}")
            with _speaking_for_gdal(file, member):
                names = [name for name, shape in pyogrio.list_layers(member.path) if shape]
                for name in names:
                    fields = pyogrio.read_info(member.path, layer=name)["fields"].tolist()
                    layers.append((place, Layer(name, fields, member, name)))
        # Two members of an archive may each have a layer of one name.
        counts = Counter(layer.name for _, layer in layers)
        yield [
            layer._replace(name=f"{place}/{layer.name}") if counts[layer.name] > 1 else layer
            for place, layer in layers
        ]


def _members(file: MapFile, folder: Path) -> list[tuple[MapFile, str]]:
    """List the files that GDAL must open, each with its name in the archive if there is one."""
    if file.kind == ZIPPED:
        return _unzipped(file.path, folder)
    name = folder / f"{file.path.stem.translate(_PLAIN_NAME)}{_ENDINGS[file.kind]}"
    if file.data is not None:
        name.write_bytes(file.data)
    elif str(file.path.absolute()) != str(file.path.absolute()).translate(_PLAIN_NAME):
        _link(file, name)
    else:
        name = file.path.absolute()
    return [(MapFile(name, file.kind), "")]


# The library pyogrio takes these marks for the syntax of a URI.
_PLAIN_NAME = str.maketrans("!;", "__")


def _link(file: MapFile, name: Path) -> None:
    """Give the map a plain name. SQLite follows a link, and finds the journal beside its end."""
    pairs = [(file.path, name)]
    if file.kind == SHAPEFILE:
        parts = shapefile_files(file.path, SHAPEFILE_PARTS[1:])
        pairs += [(part, name.with_suffix(part.suffix.lower())) for part in parts]
    for source, target in pairs:
        if source.exists() and not target.exists():
            if sys.platform == "win32":  # There, only an administrator may make links.
                shutil.copyfile(source, target)
            else:
                target.symlink_to(source.absolute())


@contextmanager
def _speaking_for_gdal(file: MapFile, member: MapFile) -> Iterator[None]:
    """Turn GDAL's errors into ours, and its warnings into remarks."""

    def worded(message: object) -> str:
        text = str(message).partition("\n")[0].partition("; It might help")[0]
        return text.replace(f"{member.path.parent}/", "")[:160]

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    except UnicodeDecodeError:
        raise InputError(f"{file.path}: its texts do not decode; give --encoding") from None
    except Exception as error:  # GDAL's errors have no common class.
        raise InputError(f"{file.path}: not valid as {file.kind}: {worded(error)}") from None
    for warning in caught:
        is_of_data = warning.category in (RuntimeWarning, UserWarning)
        if is_of_data and not _HARMLESS_WARNINGS.search(str(warning.message)):
            remark(file.path, f"GDAL says: {worded(warning.message)}")


# These functions handle archives.


def _has_maps(path: Path) -> bool:
    """Tell whether a zip archive holds a file in one of the formats for maps."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return any(name.suffix.lower() in _ENDINGS.values() for name in _names_in(archive))
    return False


def _names_in(archive: zipfile.ZipFile) -> dict[PurePosixPath, zipfile.ZipInfo]:
    """List an archive's files, without the hidden ones that macOS adds."""
    entries = (entry for entry in archive.infolist() if not entry.is_dir())
    named = {PurePosixPath(entry.filename.replace("\\", "/")): entry for entry in entries}
    return {name: entry for name, entry in named.items() if not name.name.startswith(".")}


def _unzipped(path: Path, folder: Path) -> list[tuple[MapFile, str]]:
    """Unpack each map of an archive into a folder of its own, with its companions."""
    members = []
    with zipfile.ZipFile(path) as archive:
        entries = _names_in(archive)
        if sum(entry.file_size for entry in entries.values()) > shutil.disk_usage(folder).free / 2:
            raise InputError(f"{path}: it is too large for the temporary folder; unpack it")
        for number, name in enumerate(entries):
            if name.suffix.lower() in _UNREAD_ENDINGS:
                remark(path, f"left out {name}, which lagjax does not read inside an archive")
            if name.suffix.lower() not in _ENDINGS.values():
                continue
            target = folder / str(number) / name.name.translate(_PLAIN_NAME)
            target.parent.mkdir()
            for other, entry in entries.items():
                if other.with_suffix("") == name.with_suffix(""):
                    _unpack(path, archive, entry, target.with_suffix(other.suffix.lower()))
            member = map_at(target.with_suffix(name.suffix.lower()))
            if member is None or member.kind == ZIPPED:
                raise InputError(f"{path}: {name} is not what its ending says")
            members.append((member, str(name.with_suffix(""))))
    return members


def _unpack(path: Path, archive: zipfile.ZipFile, entry: zipfile.ZipInfo, target: Path) -> None:
    """Copy one entry of an archive to a file, or say why it cannot be unpacked."""
    try:
        with archive.open(entry) as source, target.open("wb") as copy:
            shutil.copyfileobj(source, copy)
    except Exception as error:  # Each way to compress or to encrypt has errors of its own.
        cause = f"{entry.filename} cannot be unpacked: {str(error)[:80]}"
        raise InputError(f"{path}: {cause}") from None


# These functions read layers.


def named_layers(file: MapFile, layers: list[Layer], choice: str) -> list[Layer]:
    """Return the layer of this name, or those of several names with commas between them."""
    by_name = {layer.name: layer for layer in layers}
    names = [choice] if choice in by_name else choice.split(",")
    if missing := [name for name in names if name not in by_name]:
        choices = ", ".join(by_name)
        raise InputError(f"{file.path}: it has no layer {missing[0]!r}; choose from {choices}")
    return [by_name[name] for name in dict.fromkeys(names)]


def read_layer(file: MapFile, layer: Layer, encoding: str | None = None) -> Any:
    """Read a layer as a GeoDataFrame. `encoding` holds for a Shapefile that is not Unicode."""
    is_shapefile = layer.file.kind == SHAPEFILE
    declared = _declared_encoding(layer.file.path) if is_shapefile else "UTF8"
    options = {"encoding": encoding} if encoding and declared not in ("UTF8", "65001") else {}
    frame = _read(file, layer, **options)
    if not (declared or encoding):
        _remark_on_guessed_encoding(file.path, frame)
    return _without_styles(frame) if layer.file.kind != GEOPACKAGE else frame


def read_shapes(file: MapFile, layer: Layer) -> Any:
    """Read a layer as a GeoDataFrame with no properties."""
    return _read(file, layer, columns=[])


def _read(file: MapFile, layer: Layer, **options: object) -> Any:
    """Read one layer with GDAL, as a GeoDataFrame."""
    require("geopandas", "geo")
    read_dataframe = require("pyogrio", "geo").read_dataframe
    with _speaking_for_gdal(file, layer.file):
        return read_dataframe(layer.file.path, layer=layer.name_in_file, **options)


def _declared_encoding(shapefile: Path) -> str:
    """Return the letters and digits of the Shapefile's .cpg file, or "" if it has none."""
    for path in shapefile_files(shapefile, [".cpg"]):
        with suppress(OSError):
            return re.sub(r"[^A-Z0-9]", "", path.read_text("latin-1").upper())
    return ""


def _remark_on_guessed_encoding(path: Path, frame: Any) -> None:
    """Warn if a guessed code page may have garbled names. It cannot change a number."""
    for name in frame.columns.drop(frame.geometry.name):
        texts = (cell for cell in frame[name].tolist() if isinstance(cell, str))
        if example := next((text for text in texts if not text.isascii()), None):
            cause = f"no .cpg file names its encoding, and GDAL read {example[:30]!r}"
            return remark(path, f"{cause}; if that is wrong, give --encoding, such as cp1250")


def _without_styles(frame: Any) -> Any:
    """Drop the dozen fields that GDAL gives each feature of a KML file."""
    if "tessellate" not in frame:
        return frame
    styles = list(_KML_STYLES)
    if "id" in frame and frame["id"].astype(str).str.fullmatch(r".*\.\d+").all():
        styles.append("id")  # GDAL has made these up.
    return frame.drop(columns=styles, errors="ignore").dropna(axis=1, how="all")
