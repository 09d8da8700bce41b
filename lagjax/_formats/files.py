"""`lagjax.read` and the files that a path stands for."""

from collections.abc import Iterable
from pathlib import Path
from typing import Literal, Unpack, overload

from lagjax._formats.reading import Reading
from lagjax._formats.recognition import parse
from lagjax._formats.text import read_text
from lagjax._problems import (
    ConflictTree,
    ConnectedMatching,
    DegreeTree,
    KStableSet,
    Problem,
    QuadraticTree,
    SpanningTree,
)
from lagjax._util.errors import InputError
from lagjax._util.keywords import ConstraintKeywords, ReadingKeywords, TextKeywords
from lagjax._util.writing import FilePath


@overload
def read(
    path: FilePath, *, conflicts: FilePath, **options: Unpack[TextKeywords]
) -> ConflictTree: ...
@overload
def read(
    path: FilePath, *, pair_costs: FilePath, **options: Unpack[TextKeywords]
) -> QuadraticTree: ...
@overload
def read(
    path: FilePath,
    *,
    limits: FilePath,
    max_degree: int | None = None,
    **options: Unpack[TextKeywords],
) -> DegreeTree: ...
@overload
def read(path: FilePath, *, max_degree: int, **options: Unpack[TextKeywords]) -> DegreeTree: ...
@overload
def read(
    path: FilePath, *, problem: Literal["mstcc"], **options: Unpack[TextKeywords]
) -> ConflictTree: ...
@overload
def read(
    path: FilePath, *, problem: Literal["qmstp"], **options: Unpack[TextKeywords]
) -> QuadraticTree: ...
@overload
def read(
    path: FilePath, *, problem: Literal["dcmst"], **options: Unpack[TextKeywords]
) -> DegreeTree: ...
@overload
def read(
    path: FilePath, *, problem: Literal["kstab"], **options: Unpack[TextKeywords]
) -> KStableSet: ...
@overload
def read(
    path: FilePath, *, problem: Literal["wcm"], **options: Unpack[TextKeywords]
) -> ConnectedMatching: ...
@overload
def read(
    path: FilePath, *, problem: Literal["tree"], **options: Unpack[ConstraintKeywords]
) -> SpanningTree: ...
@overload
def read(path: FilePath, **options: Unpack[ReadingKeywords]) -> Problem: ...


def read(path: FilePath, **options: Unpack[ReadingKeywords]) -> Problem:
    """Read an instance. The format is recognised from the content, and gzip is transparent.

    Args:
        path: of the file.
        options: any of those below.
        conflicts, pair_costs, limits: the path of a second table, for a graph's edges or vertices.
        max_degree: the degree limit of every vertex that `limits` leaves out.
        required, forbidden: the path of a table of edges.
        budgets: a limit for each of some columns of the edges' table, as in {"length": 120}.
        roots: the vertices of which each tree of a forest has one.
        maximise: find the dearest tree.
        k: the size of the stable set, for a DIMACS graph.
        problem: its kind, such as "wcm", where no other option implies one.
        columns: what a table's columns hold, as in "from=Start,to=End,weight=3".
        decimal: "point" or "comma", where a number such as 1,234 leaves it open.
        encoding: of a file that is not Unicode; by default cp1252.

    Returns:
        The problem: a `SpanningTree`, if the options mix several kinds of constraint. A type
        checker knows its class if one option implies it.

    Raises:
        InputError: with the file and the line, if it cannot be read.

    >>> _ = pathlib.Path("roads.csv").write_text("from,to,km\\nAlder,Birch,3\\nBirch,Cedar,4\\n")
    >>> lagjax.read("roads.csv", max_degree=2)
    <DegreeTree 'roads': 3 vertices, 2 edges>
    """
    return read_with(Path(path), Reading.of(options))


def read_with(path: Path, reading: Reading) -> Problem:
    try:
        problem = parse(path, read_text(path, reading.encoding), reading)
        return _adapted(path, problem, reading)
    except InputError as error:
        named = str(error).startswith(tuple(f"{each}:" for each in (path, *reading.tables)))
        raise error if named else InputError(f"{path}: {error}") from None


def instance_paths(paths: Iterable[FilePath]) -> list[Path]:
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


def _adapted(path: Path, problem: Problem, reading: Reading) -> Problem:
    """A file that is a whole instance, with its k replaced if one is given."""
    if isinstance(problem, KStableSet) and reading.k not in (None, problem.k):
        k = int(reading.k or 0)
        problem = KStableSet(
            problem.edges, problem.weights, k, vertices=problem.labels, name=problem.name
        )
    if reading.kind not in (None, problem.kind) and (reading.problem or problem.kind != "tree"):
        raise InputError(
            f"{path}: the file holds {problem.kind}, and the options ask for {reading.kind}"
        )
    return problem
