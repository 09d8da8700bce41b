"""`lagjax.read` and the files that a path stands for."""

from collections.abc import Iterable
from pathlib import Path
from typing import Literal, Unpack, overload

from lagjax._formats import objects
from lagjax._formats.account import Account, as_keywords, blaming_the_guess, keeping_account, remark
from lagjax._formats.constraining import assemble
from lagjax._formats.network import Network
from lagjax._formats.reading import Reading
from lagjax._formats.recognition import parse
from lagjax._formats.source import instance_name
from lagjax._problems import (
    ConflictTree,
    ConnectedMatching,
    DegreeTree,
    KStableSet,
    Problem,
    QuadraticTree,
    SpanningTree,
    TreeProblem,
)
from lagjax._util.errors import InputError
from lagjax._util.keywords import (
    ConstraintKeywords,
    Readable,
    ReadingKeywords,
    TableSource,
    TextKeywords,
)
from lagjax._util.signals import insisting
from lagjax._util.writing import FilePath, is_path


@overload
def read(
    path: Readable, *, conflicts: TableSource, **options: Unpack[TextKeywords]
) -> ConflictTree: ...
@overload
def read(
    path: Readable, *, pair_costs: TableSource, **options: Unpack[TextKeywords]
) -> QuadraticTree: ...
@overload
def read(
    path: Readable,
    *,
    limits: TableSource,
    max_degree: int | None = None,
    **options: Unpack[TextKeywords],
) -> DegreeTree: ...
@overload
def read(path: Readable, *, max_degree: int, **options: Unpack[TextKeywords]) -> DegreeTree: ...
@overload
def read(
    path: Readable, *, problem: Literal["mstcc"], **options: Unpack[TextKeywords]
) -> ConflictTree: ...
@overload
def read(
    path: Readable, *, problem: Literal["qmstp"], **options: Unpack[TextKeywords]
) -> QuadraticTree: ...
@overload
def read(
    path: Readable, *, problem: Literal["dcmst"], **options: Unpack[TextKeywords]
) -> DegreeTree: ...
@overload
def read(
    path: Readable, *, problem: Literal["kstab"], **options: Unpack[TextKeywords]
) -> KStableSet: ...
@overload
def read(
    path: Readable, *, problem: Literal["wcm"], **options: Unpack[TextKeywords]
) -> ConnectedMatching: ...
@overload
def read(
    path: Readable, *, problem: Literal["tree"], **options: Unpack[ConstraintKeywords]
) -> SpanningTree: ...
@overload
def read(path: Readable, **options: Unpack[ReadingKeywords]) -> Problem: ...


def read(path: Readable, **options: Unpack[ReadingKeywords]) -> Problem:
    """Read an instance from a file, whose format it recognises, or from a Python object.

    It warns of each guess that it makes, and refuses what could be read in two ways.

    Args:
        path: of the file; or a DataFrame, a square array, a sparse matrix or a networkx graph.
        options: any of those below.
        conflicts, pair_costs, limits: a second table, as a path or a DataFrame. The limits may also
            be a Series or a dict, by vertex.
        max_degree: the degree limit of every vertex that has no other.
        required, forbidden: a table of edges.
        budgets: a limit for each of some columns of the edges' table, as in {"length": 120}.
        roots: the vertices of which each tree of a forest has one.
        maximise: find the dearest tree.
        k: the size of the stable set, for a DIMACS graph.
        problem: its kind, such as "wcm", where no other option implies one.
        columns: what a table's columns hold, as in "from=Start,to=End,weight=3".
        layout: of bare numbers: "edges", "points", "matrix", "adjacency", "lower", "upper" or
            "counted".
        repeats: "min" or "max": which weight an edge keeps, if it is listed with several.
        sheet: of a workbook, by its name or its number from 1.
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
    with insisting():
        return read_with(path, Reading.of(options))


def read_with(source: object, reading: Reading) -> Problem:
    return accounted(source, reading)[0]


def accounted(source: object, reading: Reading) -> tuple[Problem, Account]:
    """The problem, and how it was read."""
    origin = Path(source) if is_path(source) else objects.origin_of(source)
    try:
        with keeping_account(in_python=not is_path(source)) as account:
            with blaming_the_guess(account):
                name, found = _loaded(source, reading)
            return _adapted(origin, name, found, reading), account
    except InputError as error:
        origins = (str(each).partition("#")[0] for each in (origin, *reading.tables))
        named = str(error).startswith(tuple(f"{each}{mark}" for each in origins for mark in ":#"))
        text = str(error) if named else f"{origin}: {error}"
        raise InputError(text if isinstance(origin, Path) else as_keywords(text)) from None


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


def _loaded(source: object, reading: Reading) -> tuple[str, Problem | Network]:
    if is_path(source):
        return instance_name(Path(source)), parse(Path(source), reading)
    return objects.name_of(source), objects.network_of(source, reading)


def _adapted(origin: object, name: str, found: Problem | Network, reading: Reading) -> Problem:
    """An option replaces a whole instance's own constraint of its kind, and the others stay."""
    if isinstance(found, Network):
        return assemble(origin, name, found, reading)
    if reading.kind not in (None, found.kind) or reading.adds_constraints:
        if not isinstance(found, TreeProblem) and reading.kind != "kstab":
            remark(origin, f"took only the graph of this {found.kind} instance")
        elif reading.problem not in (None, "tree", found.kind):
            cause = f"the file holds {found.kind}, and the options ask for {reading.kind}"
            raise InputError(f"{origin}: {cause}")
        return assemble(origin, name, Network.of(found), reading)
    if isinstance(found, KStableSet) and reading.k not in (None, found.k):
        k = int(reading.k or 0)
        return KStableSet(found.edges, found.weights, k, vertices=found.labels, name=found.name)
    return found
