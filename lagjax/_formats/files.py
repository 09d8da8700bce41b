"""`lagjax.read` and `lagjax.write`."""

import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from lagjax._errors import InputError
from lagjax._files import write_atomically
from lagjax._formats import ampl, conflict_list, degree_list, dimacs, json_format, stp
from lagjax._formats.reading import Reading
from lagjax._formats.recognition import parse
from lagjax._formats.text import read_text
from lagjax._problems import KStableSet, Problem

# Each kind's usual format, the endings that ask for it, and its first vertex.
_USUAL: dict[str, tuple[Callable[[Any], str], tuple[str, ...], int]] = {
    "mstcc": (conflict_list.write, (".gcc", ".txt"), 0),
    "qmstp": (ampl.write, (".dat", ".txt"), 1),
    "dcmst": (degree_list.write, (".txt",), 1),
    "kstab": (dimacs.write, (".clq", ".col", ".dimacs", ".txt"), 1),
    "wcm": (stp.write, (".stp", ".txt"), 1),
}


def read(path: str | os.PathLike[str], **options: Any) -> Any:
    """Read an instance. The format is recognised from the content, and gzip is transparent.

    Raises `InputError`, with the file and the line, if it cannot be read.

    Args:
        conflicts, pair_costs, limits: the path of a second table, for a graph's edges or vertices.
        max_degree: the degree limit of every vertex that `limits` leaves out.
        k: the size of the stable set, for a DIMACS graph.
        problem: its kind, such as "wcm", where no other option implies one.
        columns: what a table's columns hold, as in "from=Start,to=End,weight=3".
        decimal: "point" or "comma", where a number such as 1,234 leaves it open.
        encoding: of a file that is not Unicode; by default cp1252.
    """
    return read_with(Path(path), Reading.of(options))


def read_with(path: Path, reading: Reading) -> Problem:
    try:
        problem = parse(path, read_text(path, reading.encoding), reading)
        return _adapted(path, problem, reading)
    except InputError as error:
        named = str(error).startswith(tuple(f"{each}:" for each in (path, *_tables(reading))))
        raise error if named else InputError(f"{path}: {error}") from None


def write(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Write `problem` as `.json`, which keeps everything, or in its kind's benchmark format."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a problem, then a path, not {type(problem).__name__}")
    suffix, (_, endings, first) = (
        Path(os.fspath(path).lower().removesuffix(".gz")).suffix,
        _USUAL[problem.kind],
    )
    if suffix not in (".json", *endings):
        raise InputError(
            f"{path}: for {problem.kind}, the name must end in .json or {' or '.join(endings)}"
        )
    if suffix != ".json" and list(problem.labels) != list(
        range(first, first + problem.num_vertices)
    ):
        warnings.warn(
            f"{path}: this format numbers the vertices; .json keeps their names", stacklevel=2
        )
    write_atomically(path, instance_text(problem, path))


def instance_text(problem: Problem, path: str | os.PathLike[str] = "") -> str:
    """In JSON if `path` ends so, and else in the usual format of its kind."""
    as_json = os.fspath(path).lower().removesuffix(".gz").endswith(".json")
    return json_format.write(problem) if as_json else _USUAL[problem.kind][0](problem)


def instance_paths(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """`paths`, with each folder replaced by the files below it, hidden ones aside."""
    files = []
    for path in map(Path, paths):
        if not path.is_dir():
            files.append(path)
            continue
        found = [
            file
            for file in sorted(path.rglob("*"))
            if file.is_file() and not any(p.startswith(".") for p in file.relative_to(path).parts)
        ]
        if not found:
            raise InputError(f"{path}: the folder holds no files")
        files += found
    return files


def _tables(reading: Reading) -> list[Path]:
    given = reading.conflicts, reading.pair_costs, reading.limits
    return [Path(each) for each in given if each is not None]


def _adapted(path: Path, problem: Problem, reading: Reading) -> Problem:
    """A file that is a whole instance, with its k replaced if one is given."""
    if isinstance(problem, KStableSet) and reading.k not in (None, problem.k):
        common: Any = {"vertices": problem.labels, "name": problem.name}
        problem = KStableSet(problem.edges, problem.weights, int(reading.k or 0), **common)
    if reading.kind not in (None, problem.kind):
        raise InputError(
            f"{path}: the file holds {problem.kind}, and the options ask for {reading.kind}"
        )
    return problem
