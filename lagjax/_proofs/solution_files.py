"""Name a solution by the user's own labels, and save and load it in each format."""

import csv
import io
import json
import os
import re
import warnings
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from copy import copy
from pathlib import Path
from typing import TypeAlias, cast

import numpy as np

from lagjax._formats import gis_files
from lagjax._formats.source import as_text, read_bytes
from lagjax._formats.tables import workbook
from lagjax._problems import Model, Problem
from lagjax._proofs import map_saving, solution_maps
from lagjax._proofs.solution_graphs import drawn_properties, graphml_items, graphml_text
from lagjax._proofs.solution_maps import SavedLines
from lagjax._util.display import Record, plain, spreadsheet_safe
from lagjax._util.errors import InputError, require
from lagjax._util.versions import unknown_version
from lagjax._util.writing import FilePath, check_unread, write_atomically
from subproblems.support.shapes import Indices

FORMAT = "lagjax-solution"
FORMAT_VERSION = 1

Solution: TypeAlias = list[Hashable | list[Hashable]]  # It lists vertices, or edges as [u, v].


def labelled(problem: Problem, chosen: Indices) -> Solution:
    """Return the chosen edges, vertices or variables by the user's labels."""
    return [problem._label(index) for index in sorted(chosen.tolist())]


def indices_of(problem: Problem, solution: object, *, as_text: bool = False) -> Indices:
    """Return the indices of a labelled solution, which undoes `labelled`.

    A label may be given as its text. With `as_text`, all labels are, as in a table.
    """
    if problem._items == "variables":
        listed = list(solution) if isinstance(solution, Iterable) else solution
        return problem._indices(cast(list[int], listed))
    exact = {label: index for index, label in enumerate(problem.labels)}
    by_text = _by_text(problem)

    def vertex(label: object) -> int:
        """Find the vertex with this label, exactly or else by its text."""
        if not as_text and (position := exact.get(_hashable(label))) is not None:
            return position
        matches = by_text.get(_key(label), [])
        if not matches:
            raise InputError(f"the solution's vertex {label!r} is not in the graph")
        if len(matches) > 1:
            raise InputError(_look_alike(problem, matches))
        return matches[0]

    def edge(ends: Iterable[object]) -> int:
        tail, head = map(vertex, ends)
        if (at := places.get(min(tail, head) * len(exact) + max(tail, head))) is None:
            raise InputError(f"the solution's edge {tuple(ends)} is not in the graph")
        return at

    keys = problem.edges.min(axis=1) * len(exact) + problem.edges.max(axis=1)
    places = {key: index for index, key in enumerate(keys.tolist())}
    try:
        items = cast(Iterable[Iterable[object]], solution)
        return np.array(list(map(vertex if problem._items == "vertices" else edge, items)), int)
    except (TypeError, ValueError) as error:
        cause = error if isinstance(error, InputError) else "a solution is a list of edges [u, v]"
        raise InputError(str(cause)) from None


def _ending(path: FilePath) -> str:
    """Return a file's ending in lower case, beneath any `.gz`."""
    return Path(os.fspath(path).lower().removesuffix(".gz")).suffix


def check_ending(path: FilePath) -> None:
    """Say what will go wrong with this name, before there is a solution to lose."""
    suffix = _ending(path)
    if suffix in map_saving.DRIVERS:
        require("geopandas", "geo")
        if Path(path).suffix.lower() == ".gz":
            raise InputError(f"{path}: a GIS would not open it; leave out .gz")
    elif suffix == ".xlsx":
        require("openpyxl", "excel")
    elif suffix not in ("", ".json", ".sol", *_WRITERS):
        endings = ", ".join([*_WRITERS, *map_saving.DRIVERS])
        warnings.warn(
            f"{path}: lagjax writes no {suffix}, so it will hold JSON; it does write {endings}",
            stacklevel=2,
        )


def files_of(path: FilePath) -> list[Path]:
    """List every file that saving a solution under this name writes or removes."""
    return map_saving.files_of(Path(path))


def check_saving(problem: Problem, path: FilePath) -> None:
    """Refuse a file that cannot hold this problem's solutions, or would destroy other data."""
    suffix = _ending(path)
    has_types = suffix not in {*_WRITERS, *map_saving.DRIVERS} - {".geojson"}
    _check_labels(problem, path, as_text=not has_types)
    try:
        if suffix in (".geojson", *map_saving.DRIVERS):
            solution_maps.places_of(problem, "GeoJSON" if suffix == ".geojson" else "a map")
        elif _is_scip_file(problem, suffix):
            _scip_names(problem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if suffix == ".sol" and not _is_scip_file(problem, suffix):
        warnings.warn(f"{path}: .sol is for a model, so it will hold JSON", stacklevel=2)
    if suffix in map_saving.DRIVERS:
        map_saving.check_map(problem, Path(path))
    else:
        check_unread([path], problem._inputs)


def save_solution(problem: Problem, chosen: Indices, record: Record, path: FilePath) -> None:
    """Save in the format that the name ends in, or else as JSON with the result's `record`."""
    suffix = _ending(path)
    check_ending(path)
    check_saving(problem, path)
    if suffix in map_saving.DRIVERS:
        return map_saving.save_map(problem, chosen, Path(path))
    if _is_scip_file(problem, suffix):
        return write_atomically(path, _scip_text(problem, chosen))
    if suffix in _WRITERS:
        try:
            content = _WRITERS[suffix](problem, chosen)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        return write_atomically(path, content)
    solution_record = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "instance_hash": problem._digest,
        "solution": plain(labelled(problem, chosen)),
    }
    write_atomically(path, json.dumps(record | solution_record) + "\n")


_HEADERS = {
    "edges": ["from", "to", "weight"],
    "vertices": ["vertex", "weight"],
    "variables": ["variable", "cost"],
}


def _table(problem: Problem, chosen: Indices) -> str:
    """Return the solution as CSV text, with a row for each item."""
    of_vertices = problem._items != "edges"
    text = io.StringIO()
    text.write("\ufeff")  # The mark makes spreadsheets read UTF-8.
    writer = csv.writer(text)
    properties = drawn_properties(problem, chosen)
    writer.writerow(_HEADERS[problem._items] + list(properties[0] if properties else ())[1:])
    for index, item_properties in zip(sorted(chosen.tolist()), properties, strict=True):
        labels = [problem.labels[index]] if of_vertices else problem._edge(index)
        cells = [*labels, *item_properties.values()]
        writer.writerow([spreadsheet_safe(plain(cell)) for cell in cells])
    return text.getvalue()


def _is_scip_file(problem: Problem, suffix: str) -> bool:
    """Say whether a solution's file is in SCIP's format, which lists variables by name.

    Only a model has such names, so a graph's solution is JSON even in a `.sol` file.
    """
    return suffix == ".sol" and isinstance(problem, Model)


def _scip_names(problem: Problem) -> dict[Hashable, str]:
    """Return the name that a `.sol` file has for each variable of a model."""
    names = cast(Model, problem)._variables.names
    if wrong := next(
        (each for each in names if isinstance(each, str) and len(each.split()) != 1), None
    ):
        raise InputError(f"a .sol file cannot hold the name {wrong!r}; save it as .json")
    return {each: each if isinstance(each, str) else f"x{each}" for each in names}


def _scip_text(problem: Problem, chosen: Indices) -> str:
    """Write the values that are not 0, as SCIP does."""
    names = _scip_names(problem)
    values = problem._values(chosen) or {}
    lines = [f"{names[key]} {value!r}" for key, value in values.items()]
    return "\n".join([f"objective value: {problem.cost(chosen)!r}", *lines, ""])


def _scip_solution(problem: Problem, text: str) -> Indices:
    """Read the lines of a name and a value, after SCIP's own first lines."""
    places = {name: place for place, name in enumerate(_scip_names(problem).values())}
    values = np.zeros(len(places))
    for line in text.split("\n"):
        if not line.strip() or _SCIP_HEAD.match(line):
            continue
        name, value, *_ = line.split()
        if name not in places:
            raise InputError(f"the model has no variable {name!r}")
        values[places[name]] = float(value)
    return cast(Model, problem)._variables.chosen(values)


_SCIP_HEAD = re.compile(r"\s*(solution status:|objective value:|=obj=|# )", re.I)
_WRITERS: dict[str, Callable[[Problem, Indices], str | bytes]] = {
    ".csv": _table,
    ".xlsx": solution_maps.workbook_bytes,
    ".graphml": graphml_text,
    ".geojson": solution_maps.geojson_text,
}


def load_solution(path: FilePath, problem: Problem) -> tuple[Indices, Record]:
    """Return the solution's indices, and what else the file states, with its `lines` among that."""
    if not problem._was_numbered:
        return _load_solution(path, problem)
    with suppress(InputError):
        if problem.is_feasible((loaded := _load_solution(path, problem))[0]):
            return loaded
    # An earlier release may have saved it, with the vertices numbered by their position.
    earlier = copy(problem)
    earlier._assign(labels=range(1, problem.num_vertices + 1))
    with suppress(InputError):
        return _load_solution(path, earlier)
    return _load_solution(path, problem)


def _load_solution(path: FilePath, problem: Problem) -> tuple[Indices, Record]:
    """Load a solution from a file of any format, which is told by its content."""
    file = gis_files.map_at(Path(path))
    data = b"" if file else read_bytes(Path(path))[0]
    record: Record = {}

    def drawn(
        ends: list[object], lines: SavedLines, *, as_text: bool = True
    ) -> tuple[Indices, Record]:
        return indices_of(problem, ends, as_text=as_text), {"lines": lines}

    try:
        if workbook.recognises(data):
            return drawn(*solution_maps.workbook_items(Path(path)))
        if file := file or gis_files.map_in(Path(path), data):
            return drawn(*solution_maps.map_items(file))
        text = as_text(Path(path), data, None)
        if text.lstrip().startswith("<"):
            return drawn(*graphml_items(problem, Path(path), text))
        if text.lstrip().startswith("{"):
            record = json.loads(text)
            if record.get("type") == "FeatureCollection":
                return drawn(*solution_maps.geojson_items(record), as_text=False)
            if cause := unknown_version(record.get("format_version"), FORMAT_VERSION):
                raise InputError(cause)
            shapes = [
                {"type": "LineString", "coordinates": each} for each in record.get("routes", ())
            ]
            return indices_of(problem, record["solution"]), record | {"lines": SavedLines(shapes)}
        if _is_scip_file(problem, ".sol" if _SCIP_HEAD.match(text) else _ending(path)):
            return _scip_solution(problem, text), record
        header, *rows = (row for row in csv.reader(io.StringIO(text)) if row)
        if header[0] not in ("vertex", "from", "variable"):
            raise ValueError
        listed = [row[:2] if header[0] == "from" else row[0] for row in rows]
        texts = [row[header.index("geometry")] for row in rows] if "geometry" in header else []
        return drawn(list(listed), SavedLines(texts))
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}:').lstrip()}") from None
    except (ValueError, LookupError, TypeError, csv.Error, RecursionError):
        raise InputError(f"{path}: not a solution file of lagjax, or a damaged one") from None


def _check_labels(problem: Problem, path: FilePath, as_text: bool) -> None:
    """Refuse a file that would not read back: a table has no types, and JSON has only some."""
    for matches in _by_text(problem).values() if problem._items != "variables" else ():
        labels = [problem.labels[index] for index in matches]
        if len(labels) > 1 and as_text:
            raise InputError(f"{path}: {_look_alike(problem, matches)}; save it as .json")
        if len(labels) > 1 and any(_hashable(plain(label)) != label for label in labels):
            raise InputError(f"{path}: {_look_alike(problem, matches)}; rename one")


def _by_text(problem: Problem) -> dict[str, list[int]]:
    """Group the vertices by how their labels read as text."""
    groups: dict[str, list[int]] = {}
    for index, label in enumerate(problem.labels):
        groups.setdefault(_key(label), []).append(index)
    return groups


def _look_alike(problem: Problem, matches: list[int]) -> str:
    """Say that two vertices cannot be told apart in a file."""
    one, other = (problem.labels[index] for index in matches[:2])
    return f"the vertices {one!r} and {other!r} are the same as text"


def _hashable(label: object) -> Hashable:
    """Turn lists back into tuples, since JSON holds a tuple as a list."""
    return tuple(map(_hashable, label)) if isinstance(label, list) else label


def _key(label: object) -> str:
    """Return the text by which a label appears in a saved solution."""
    return str(spreadsheet_safe(plain(label)))
