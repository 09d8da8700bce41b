"""Define `lagjax.read`: load a file or an object, and apply the options to make a problem."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Unpack, overload

import numpy as np

from lagjax._formats import cables, gis_files, maps, programs
from lagjax._formats.classics import READERS, tour
from lagjax._formats.graphs import from_graph
from lagjax._formats.ground import Ground
from lagjax._formats.network import NO_LIMIT, ParsedNetwork, numbered, simplified
from lagjax._formats.places import plane
from lagjax._formats.reading import (
    MODEL_KINDS,
    Account,
    Reading,
    as_keywords,
    blaming_the_guess,
    counted,
    keeping_account,
    read_as,
    remark,
)
from lagjax._formats.recognition import from_table, parse
from lagjax._formats.site_rules import with_rules
from lagjax._formats.source import instance_name
from lagjax._formats.tables import second_tables
from lagjax._formats.tables.first_table import joined
from lagjax._formats.tables.matrices import from_matrix
from lagjax._formats.tables.roles import names_edges
from lagjax._formats.tables.second_tables import frame_table
from lagjax._formats.tables.text_table import ORIGIN, plain_name
from lagjax._problems import (
    CLASSES,
    ConflictTree,
    ConnectedMatching,
    DegreeTree,
    KStableSet,
    Model,
    Problem,
    QuadraticTree,
    SpanningTree,
    TreeProblem,
)
from lagjax._problems.labels import Attributes, check_vertex_count, is_frame, is_graph
from lagjax._problems.validation import as_floats, numbers, sparse_entries
from lagjax._util.display import Record
from lagjax._util.errors import InputError, RowError
from lagjax._util.keywords import (
    ConstraintKeywords,
    Readable,
    ReadingKeywords,
    TableSource,
    TextKeywords,
)
from lagjax._util.signals import insisting
from lagjax._util.writing import FilePath, is_path
from subproblems.support import sparse
from subproblems.support.shapes import Indices, PerEdge, PerVertex

# Python's own objects can be networks too: a DataFrame, a dense or sparse matrix, or a networkx
# graph.

ACCEPTED = (
    "a path, a pandas DataFrame, a square array, a SciPy sparse matrix, a pyscipopt.Model "
    "or a networkx graph"
)


def origin_of(source: Any) -> str:
    """Return what error messages call an object, and refuse one that cannot be read."""
    if is_frame(source) or _is_map(source):
        return ORIGIN
    if is_graph(source):
        return "the graph"
    if programs.is_scip_model(source):
        return "the model"
    is_nested = isinstance(source, list | tuple) and all(
        isinstance(row, list | tuple) for row in source
    )
    if (
        sparse.issparse(source)
        or is_nested
        or (hasattr(source, "__array__") and np.ndim(source) == 2)
    ):
        return "the matrix"
    raise InputError(f"expected {ACCEPTED}, not {type(source).__name__}")


def _is_map(source: Any) -> bool:
    """Tell whether this is a GeoDataFrame with a geometry, or a GeoSeries."""
    return type(source).__module__.startswith("geopandas") and hasattr(source, "geometry")


def _has_undrawn_edges(frame: Any) -> bool:
    """Tell whether a map's table names edges' ends, but has no line for each of them."""
    has_edges = frame.ndim == 2 and names_edges(list(map(str, frame.columns)))
    return has_edges and not frame.geom_type.isin(["LineString", "MultiLineString"]).all()


def name_of(source: Any) -> str:
    """Name an instance in memory after its graph, or else after its type."""
    graph_name = source.name if is_graph(source) else None
    return str(graph_name or origin_of(source).removeprefix("the ").lower())


def network_of(source: Any, reading: Reading) -> ParsedNetwork:
    """Read a network from a map, a DataFrame, a graph or a matrix in memory."""
    origin = origin_of(source)
    read_as(origin)
    if _is_map(source) and not _has_undrawn_edges(source):
        return maps.from_frame(origin, source, reading)
    if is_frame(source):
        return from_table(frame_table(source), reading)
    if is_graph(source):
        return replace(from_graph(origin, source, reading), keywords={"vertices": list(source)})
    return (
        _from_sparse(origin, source, reading)
        if sparse.issparse(source)
        else _from_dense(origin, source, reading)
    )


def _size(origin: str, shape: tuple[int, ...]) -> int:
    """Return a square matrix's number of vertices, or raise if it is not square."""
    if len(shape) != 2 or shape[0] != shape[1]:
        remedy = "put edges or points in a DataFrame, with the columns from, to, weight or x, y"
        raise InputError(f"{origin}: it must be square, not of shape {shape}; {remedy}")
    check_vertex_count(shape[0])
    return shape[0]


def _from_dense(origin: str, source: Any, reading: Reading) -> ParsedNetwork:
    """Return the network of a square array, in which a masked entry is no edge."""
    try:
        array = np.ma.asarray(source)
        size = _size(origin, array.shape)
        absent = (
            np.ma.getmaskarray(array)
            | np.isnan(plain := as_floats(np.asarray(array)))
            | (plain == np.inf)
        )
        matrix = numbers("distances", np.where(absent, 0, np.asarray(array)), (size, size))
    except RowError as error:
        raise InputError(f"{origin}:row {error.row}: {error.cause}") from None
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{origin}: it must hold real numbers, in rows of one length") from None
    matrix = np.where(absent, np.nan, matrix)
    return from_matrix(matrix, numbered(size, 0), lambda row: f"{origin}:row {row}", reading)


def _from_sparse(origin: str, source: Any, reading: Reading) -> ParsedNetwork:
    """Return the network of a sparse matrix. As in SciPy, a stored zero is an edge too."""
    size = _size(origin, source.shape)
    tails, heads, values = sparse_entries(source)
    if len(values) < source.tocoo().nnz:
        remark(origin, "added up the entries that are stored twice, as SciPy does")
    edges = np.column_stack([tails, heads]).astype(np.int64)

    def place(at: int) -> str:
        return f"{origin}:entry {tuple(edges[at].tolist())}"

    try:
        weights = numbers("weights", values, (None,))
    except RowError as error:
        raise InputError(f"{place(error.row)}: {error.cause}") from None
    if np.any(weights[tails == heads]):
        remark(origin, "ignored the numbers on the diagonal")
    if zeros := int(np.sum((weights == 0) & (tails != heads))):
        remark(origin, f"took {counted(zeros, 'stored zero')} for edges that cost nothing")
    return simplified(
        ParsedNetwork(numbered(size, 0), edges, weights), place, reading.repeats, quietly=True
    )


# These functions make the problem that the options ask for.


def assemble(origin: object, name: str, network: ParsedNetwork, reading: Reading) -> Problem:
    """Return the problem that the options make of a network, with its places and attributes."""
    if reading.points is not None:
        network = joined(
            network, _sites(reading), reading.points if is_path(reading.points) else "the points"
        )
    if reading.site_options or (network.has_new_site and reading.problem in (None, "tree")):
        network = with_rules(origin, network, _all_roots(network, reading), reading)
    problem = _problem(origin, name, network, reading)
    if network.limits is not None and getattr(problem, "limits", None) is None:
        remark(origin, "ignored the degree limits; to keep them too, give --problem tree")
    if network.places:
        problem._assign(_places=network.places)
    kept = Attributes(network.graph_data, network.vertex_data, network.edge_data, network.unit)
    if any(kept) and problem._items == "edges":
        problem._assign(_attributes=kept, _was_numbered=network.was_numbered)
    return problem


def _sites(reading: Reading) -> ParsedNetwork:
    """Read the separate file of points that the options name."""
    _, loaded = _loaded(reading.points, reading.for_points())
    if not isinstance(loaded, ParsedNetwork) or loaded.places is None:
        raise InputError("the file of points must hold names and coordinates")
    return loaded


def _problem(origin: object, name: str, network: ParsedNetwork, reading: Reading) -> Problem:
    """Build the class of problem that the options, or else the file's constraints, call for."""
    graph = network.edges, network.weights
    constraints = {
        key: value for key, value in network.keywords.items() if key not in ("vertices", "name")
    }
    common: Record = {"vertices": network.keywords.get("vertices") or network.labels, "name": name}
    kind = reading.kind or (
        "dcmst" if network.limits is not None or "limits" in constraints else None
    )
    kind = kind or ("tree" if "cables" in constraints else None)
    if kind == "tsp":
        if extra := constraints.keys() - {"required", "limits"}:
            raise InputError(f"{origin}: a tour cannot keep the instance's {min(extra)}")
        return tour(network, name, reading.maximise)
    if kind == "model" or kind in READERS:
        raise InputError(f"{origin}: this is a graph, and not an instance of {kind}")
    if kind and (constraints.keys() - set(CLASSES[kind]._data) or network.is_blocked is not None):
        kind = "tree" if reading.problem in (None, "tree") else kind
    if kind == "tree":
        constraints |= _mixed(origin, network, reading)
        return SpanningTree(*graph, **constraints | _loads(constraints, network, reading) | common)
    if kind and "required" in constraints:
        raise InputError(f"{origin}: the file fixes edges, which {kind} cannot; use --problem tree")
    if kind == "mstcc":
        return ConflictTree(*graph, second_tables.conflicts(network, reading), **common)
    if kind == "qmstp":
        return QuadraticTree(*graph, second_tables.pair_costs(network, reading), **common)
    if kind == "dcmst":
        return DegreeTree(*graph, _limits(origin, network, reading), **common)
    if kind == "wcm":
        return ConnectedMatching(*graph, **common)
    options = "--max-degree, --limits, --conflicts, --pair-costs, --capacity, --cables"
    options += ", or --problem tree, wcm or tsp"
    raise InputError(f"{origin}: this is only a graph; say what to solve with {options}")


def _mixed(origin: object, network: ParsedNetwork, reading: Reading) -> Record:
    """Return the keywords of `SpanningTree` that the options give."""
    keywords: Record = {}
    if reading.conflicts is not None:
        keywords["conflicts"] = second_tables.conflicts(network, reading)
    if reading.pair_costs is not None:
        keywords["pair_costs"] = second_tables.pair_costs(network, reading)
    if any(each is not None for each in (reading.limits, reading.max_degree, network.limits)):
        keywords["limits"] = _limits(origin, network, reading)
    for key, table in (("required", reading.required), ("forbidden", reading.forbidden)):
        if table is not None:
            keywords[key] = second_tables.edges(table, network, reading)
    if reading.budgets:
        budgets = {name: (_amounts(network, name), limit) for name, limit in reading.budgets}
        keywords["budgets"] = network.keywords.get("budgets", {}) | budgets
    if reading.roots:
        keywords["roots"] = _all_roots(network, reading)
    if reading.maximise:
        keywords["maximise"] = True
    return keywords


def _loads(known: Record, network: ParsedNetwork, reading: Reading) -> Record:
    """Return the keywords for capacities, feeders, strings, a site's rules and crossings."""
    keywords: Record = {}
    roots = np.asarray(known.get("roots", ()), int)
    if not len(roots) and (reading.has_capacities or reading.max_feeders is not None):
        raise InputError("capacities and feeders need roots; name them with --roots")
    if reading.has_capacities:
        named = reading.capacity
        keywords["capacity"] = (
            _amounts(network, named, "capacity") if isinstance(named, str) else named
        )
        keywords["cables"] = cables.cables(reading.cables, network, reading)
    if reading.demand is not None:
        keywords["demands"] = cables.demands(network, roots, reading)
    if reading.max_feeders is not None or reading.strings:
        keywords["limits"] = _network_limits(
            known.get("limits"), roots, len(network.names), reading
        )
    if network.is_blocked is not None:
        blocked = np.flatnonzero(network.is_blocked)
        keywords["forbidden"] = np.union1d(known.get("forbidden", ()), blocked)
    if reading.no_crossings or "no_crossings" in known:
        keywords |= _drawing(known, network)
    return keywords


def _network_limits(known: Any, roots: Indices, size: int, reading: Reading) -> PerVertex:
    """Add the degree limits that `max_feeders` and `strings` stand for to any `known` ones."""
    limits = np.array(np.broadcast_to(size if known is None else known, size))
    if reading.strings:
        limits = np.where(np.isin(np.arange(size), roots), limits, np.minimum(limits, 2))
    if reading.max_feeders is not None:
        limits[roots] = min(reading.max_feeders, size)
    return limits


def _drawing(known: Record, network: ParsedNetwork) -> Record:
    """Return the points of `no_crossings`, and the bends if the edges were routed."""
    places = network.places
    if not (places and places.is_routed):
        return {} if "no_crossings" in known else {"no_crossings": plane(places, "--no-crossings")}
    ground = Ground.of(places)
    pieces = ground.pieces(network.edges, np.arange(len(network.edges)))
    is_bend = np.diff(pieces.links, prepend=-1) == 0
    bends = np.column_stack([pieces.links, pieces.starts])[is_bend]
    return {"no_crossings": ground.points, "bends": bends}


def _limits(origin: object, network: ParsedNetwork, reading: Reading) -> PerVertex:
    """Return each vertex's degree limit: from a table, else its own column, else `max_degree`."""
    limits = second_tables.limits(network, reading)
    is_replaced = reading.limits is not None or reading.max_degree is not None
    stored = None if is_replaced else network.keywords.get("limits")
    for fallback in network.limits, reading.max_degree, stored:
        if fallback is not None:
            limits = np.where(limits == NO_LIMIT, fallback, limits)
    if limits.min() < 0:
        cause = f"vertex {network.names[limits.argmin()]!r} has no degree limit"
        place = reading.limits if is_path(reading.limits) else origin
        raise InputError(f"{place}: {cause}; list it, or give --max-degree")
    return limits


def _amounts(network: ParsedNetwork, name: str, what: str = "budget") -> PerEdge:
    """Return the edges' amounts in the named column, which may be that of the weights."""
    if name in network.amounts:
        return network.amounts[name]
    if name.casefold() in ("weight", "cost"):
        return network.weights
    raise InputError(f"the {what} {name!r} names no column of the edges' table")


def _all_roots(network: ParsedNetwork, reading: Reading) -> Indices:
    """Return the roots that the options name, or else those of the file."""
    named = [at for name in reading.roots for at in _roots(network, name)]
    return np.array(named or network.keywords.get("roots", ()), int)


def _roots(network: ParsedNetwork, name: str) -> list[int]:
    """Return the vertex of this name, or else those with a property, as in kind=substation."""
    for spelling in name, plain_name(name):
        if spelling in network.names:
            return [network.names.index(spelling)]
    heading, mark, value = name.partition("=")
    if (
        not mark
        or not network.vertices
        or (column := network.vertices.named(heading.strip())) is None
    ):
        return [_with_property(network, name)]
    cells = [plain_name(cell).casefold() for cell in network.vertices.columns[column][1:]]
    if matches := [
        at for at, cell in enumerate(cells) if cell == plain_name(value.strip()).casefold()
    ]:
        return matches
    raise InputError(f"no vertex has {name}; they have {', '.join(sorted(set(cells))[:8])}")


def _with_property(network: ParsedNetwork, name: str) -> int:
    """Find the one vertex that has this name in a property, in which others may repeat."""
    table = network.vertices
    matches = {
        table.first[at]: [row for row, cell in enumerate(column[1:]) if cell == name]
        for at, column in enumerate(table.columns if table else ())
        if table and name in column[1:] and not table.is_numeric(at, 1)
    }
    if not (table and matches):
        raise InputError(f"the root {name!r} is not in the graph; check its spelling")
    heading, rows = next(iter(matches.items()))
    if len({row for each in matches.values() for row in each}) > 1:
        cause = f"no vertex goes by {name!r}, and several have it in a property"
        raise InputError(f"{cause}; for all of a property's, give --roots {heading}={name}")
    remark(
        table.origin, f"the root is vertex {network.names[rows[0]]!r}, whose {heading} is {name}"
    )
    return rows[0]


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
def read(
    path: Readable,
    *,
    problem: Literal["model", "tsp", "scp", "gap", "qap"],
    maximise: bool | None = None,
    **options: Unpack[TextKeywords],
) -> Model: ...
@overload
def read(path: Readable, **options: Unpack[ReadingKeywords]) -> Problem: ...


def read(path: Readable, **options: Unpack[ReadingKeywords]) -> Problem:
    """Read an instance from a file, whose format it recognises, or from a Python object.

    It warns of each guess that it makes, and refuses what could be read in two ways.

    Args:
        path: of the file; or a DataFrame or GeoDataFrame, a square array, a sparse matrix, a
            networkx graph or a `pyscipopt.Model`. That, or an MPS or LP file, gives a `Model`.
        options: any of those below.
        conflicts, pair_costs, limits: a second table, as a path or a DataFrame. The limits may also
            be a Series or a dict, by vertex.
        max_degree: the degree limit of every vertex that has no other.
        required, forbidden: a table of edges.
        budgets: a limit for each of some columns of the edges' table, as in {"length": 120}.
        roots: the vertices of which each tree of a forest has one; or, as in "kind=substation",
            their property.
        capacity: the most load on an edge: a number, or a column of the edges' table.
        cables: in its place, a table with the columns capacity, cost and perhaps name; or pairs.
        demand: a column of the points' table, or a table of each vertex's own. By default 1.
        max_feeders: the degree limit of each root.
        no_crossings: no two edges may cross, as lines between the vertices' points.
        avoid: polygons that no edge may pass through, and lines that none may cross: a file, a
            GeoDataFrame or shapely's shapes. "site.gpkg#wrecks" names one layer of a file.
        inside: the lease, given in the same ways: polygons within which the edges must stay.
        clearance: how far an edge keeps from each vertex that is not one of its ends; on the earth
            in metres.
        route: give each edge the shortest route that obeys those three rules. Otherwise an edge
            that breaks one is forbidden.
        strings: allow no branches, except at the roots.
        maximise: find the dearest tree, or the dearest solution of a benchmark's model.
        blocks: of an integer program: "auto", the default, keeps rows in the oracle where that
            pays; "none" dualises them all; and a `.dec` file names those to keep.
        k: the size of the stable set, for a DIMACS graph.
        problem: its kind, such as "wcm", where no other option implies one. "tsp", "scp",
            "gap" and "qap" give a `Model`.
        columns: what a table's columns hold, as in "from=Start,to=End,weight=3".
        layout: of bare numbers: "edges", "points", "matrix", "adjacency", "lower", "upper" or
            "counted".
        repeats: "min" or "max": which weight an edge keeps, if it is listed with several.
        crs: the coordinates' reference system, such as "EPSG:25832"; or "plane".
        layer: of a map; or several, with commas between them.
        points: a file or a table that says where the vertices of a table of edges are.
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
    """Read a problem with options that have been checked already."""
    return accounted(source, reading)[0]


def accounted(source: object, reading: Reading) -> tuple[Problem, Account]:
    """Return the problem, and an account of how it was read."""
    origin = Path(source) if is_path(source) else origin_of(source)
    try:
        with keeping_account(source) as account:
            with blaming_the_guess(account):
                name, loaded = _loaded(source, reading)
            problem = _adapted(origin, name, loaded, reading)
            problem._assign(_inputs=tuple(dict.fromkeys(account.inputs)))
            return problem, account
    except InputError as error:
        origins = (str(each).partition("#")[0] for each in (origin, *reading.tables))
        named = str(error).startswith(tuple(f"{each}{mark}" for each in origins for mark in ":#"))
        text = str(error) if named else f"{origin}: {error}"
        raise InputError(text if isinstance(origin, Path) else as_keywords(text)) from None


_SIDECARS = *gis_files.SHAPEFILE_PARTS[1:], *gis_files.SHAPEFILE_INDEXES, ".qmd", ".shp.xml"


def instance_paths(paths: Iterable[FilePath]) -> list[Path]:
    """Return `paths`, with each folder replaced by the instance files below it."""
    files = []
    for path in map(Path, paths):
        if not path.is_dir():
            files.append(path)
            continue
        below = [
            file
            for file in sorted(path.rglob("*"))
            if file.is_file() and not any(p.startswith(".") for p in file.relative_to(path).parts)
        ]
        farms = {file.with_suffix(".cbl") for file in below if file.suffix == ".turb"}
        shapes = (file for file in below if file.suffix.lower() == ".shp")
        packages = (file for file in below if file.suffix.lower() == ".gpkg")
        parts = {part for file in shapes for part in gis_files.shapefile_files(file, _SIDECARS)}
        parts |= {Path(f"{file}{end}") for file in packages for end in gis_files.SQLITE_JOURNALS}
        parts |= {file for file in below if file.suffix.lower() == ".dec"}
        below = [file for file in below if file not in farms and file not in parts]
        if not below:
            raise InputError(f"{path}: the folder holds no files")
        files += below
    return files


def _loaded(source: object, reading: Reading) -> tuple[str, Problem | ParsedNetwork]:
    """Load a path, a SCIP model or a network in memory, and return its name and content."""
    if is_path(source):
        return instance_name(Path(source)), parse(Path(source), reading)
    if programs.is_scip_model(source):
        return "model", programs.from_scip(source, reading)
    return name_of(source), network_of(source, reading)


def _adapted(
    origin: object, name: str, loaded: Problem | ParsedNetwork, reading: Reading
) -> Problem:
    """Make a problem of what was loaded. An option replaces only the constraint of its kind."""
    is_program = isinstance(loaded, Model) and loaded._choice is not None
    if reading.blocks not in (None, "auto") and not is_program:
        raise InputError(
            f"{origin}: --blocks applies only to MPS and LP files and to SCIP's models"
        )
    if isinstance(loaded, ParsedNetwork):
        return assemble(origin, name, loaded, reading)
    if isinstance(loaded, Model):
        if replace(reading, maximise=False).kind not in (None, *MODEL_KINDS):
            raise InputError(
                f"{origin}: the file holds a model, and the options ask for {reading.kind}"
            )
        if reading.maximise and not loaded.maximise:
            cause = 'the file holds a model to minimise; to maximise it, set "maximise" there'
            raise InputError(f"{origin}: {cause}")
        return loaded
    if reading.points is not None and reading.kind is None:
        reading = replace(reading, problem=loaded.kind)
    if (
        reading.kind not in (None, loaded.kind)
        or reading.adds_constraints
        or reading.points is not None
    ):
        if not isinstance(loaded, TreeProblem) and reading.kind != "kstab":
            remark(origin, f"took only the graph of this {loaded.kind} instance")
        elif reading.problem not in (None, "tree", loaded.kind):
            cause = f"the file holds {loaded.kind}, and the options ask for {reading.kind}"
            raise InputError(f"{origin}: {cause}")
        return assemble(origin, name, ParsedNetwork.of(loaded), reading)
    if isinstance(loaded, KStableSet) and reading.k not in (None, loaded.k):
        k = int(reading.k or 0)
        return KStableSet(loaded.edges, loaded.weights, k, vertices=loaded.labels, name=loaded.name)
    return loaded
