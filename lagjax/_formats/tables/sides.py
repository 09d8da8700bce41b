"""The other tables: conflicts, pair costs, degree limits or edges, by name."""

from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np

from lagjax._formats.reading import Reading
from lagjax._formats.tables import columns
from lagjax._formats.tables.cells import Table, parse
from lagjax._formats.tables.network import Network, whole_column
from lagjax._formats.text import read_text
from lagjax._problems import (
    CLASSES,
    ConflictTree,
    ConnectedMatching,
    DegreeTree,
    Problem,
    QuadraticTree,
    SpanningTree,
)
from lagjax._problems.pair_costs import check_matrix_size
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.writing import FilePath


def assemble(path: Path, name: str, network: Network, reading: Reading) -> Problem:
    """The problem that the options make of a network."""
    graph = network.edges, network.weights
    own = {key: value for key, value in network.own.items() if key not in ("vertices", "name")}
    common: Record = {"vertices": network.own.get("vertices") or network.labels, "name": name}
    kind = reading.kind or ("dcmst" if network.limits is not None else None)
    if kind and own.keys() - set(CLASSES[kind]._data):
        kind = "tree" if reading.problem in (None, "tree") else kind
    if kind == "tree":
        return SpanningTree(
            network.edges, network.weights, **own | _mixed(path, network, reading) | common
        )
    if kind and "required" in own:
        raise InputError(f"{path}: the file fixes edges, which {kind} cannot; use --problem tree")
    if kind == "mstcc":
        return ConflictTree(*graph, _conflicts(network, reading), **common)
    if kind == "qmstp":
        return QuadraticTree(*graph, _pair_costs(path, network, reading), **common)
    if kind == "dcmst":
        return DegreeTree(*graph, _limits(path, network, reading), **common)
    if kind == "wcm":
        return ConnectedMatching(*graph, **common)
    options = "--max-degree, --limits, --conflicts, --pair-costs, or --problem tree or wcm"
    raise InputError(f"{path}: this is only a graph; say what to solve with {options}")


def _mixed(path: Path, network: Network, reading: Reading) -> Record:
    """The keywords of `SpanningTree` that the options give."""
    found: Record = {}
    if reading.conflicts is not None:
        found["conflicts"] = _conflicts(network, reading)
    if reading.pair_costs is not None:
        found["pair_costs"] = _pair_costs(path, network, reading)
    if any(each is not None for each in (reading.limits, reading.max_degree, network.limits)):
        found["limits"] = _limits(path, network, reading)
    for key, table in (("required", reading.required), ("forbidden", reading.forbidden)):
        if table is not None:
            found[key] = _edges(table, network, reading)
    if reading.budgets:
        given = {name: (_amounts(network, name), limit) for name, limit in reading.budgets}
        found["budgets"] = network.own.get("budgets", {}) | given
    if reading.roots:
        found["roots"] = [_root(network, name) for name in reading.roots]
    if reading.maximise:
        found["maximise"] = True
    return found


def _amounts(network: Network, name: str) -> np.ndarray:
    if name in network.amounts:
        return network.amounts[name]
    if name.casefold() in ("weight", "cost"):
        return network.weights
    raise InputError(f"the budget {name!r} names no column of the edges' table")


def _root(network: Network, name: str) -> int:
    if name not in network.names:
        raise InputError(f"the root {name!r} is not in the graph; check its spelling")
    return network.names.index(name)


def _edges(path: FilePath, network: Network, reading: Reading) -> np.ndarray:
    """From a table with the columns `from, to` or `id`. A header may name them among others."""
    table = parse(Path(path), read_text(Path(path), reading.encoding, named=True))
    roles = columns.roles(table.rows[0])
    known = {*network.names, *(network.edge_names or ())}
    if columns.names_edges(table.rows[0]) and not known.issuperset(table.rows[0][:2]):
        if len(roles["from"]) + len(roles["to"]) > 2:
            raise table.error(0, "a row names several edges; list one edge in each")
        return _by_ends(table.body(), network, roles["from"][0], roles["to"][0])
    if table.width > 2:
        raise table.error(
            0, "expected the columns `from, to`, or an edge's id; name them in a header"
        )
    table = table.body() if columns.has_header(table, known) else table
    if not table.rows:
        return np.empty(0, int)
    return _by_id(table, network, 0) if table.width == 1 else _by_ends(table, network, 0, 1)


def _table(path: FilePath, reading: Reading, widths: tuple[int, ...], layout: str) -> Table:
    table = parse(Path(path), read_text(Path(path), reading.encoding, named=True))
    table = columns.arranged(table, widths, valued=widths != (2, 4))
    if table.width not in widths:
        raise table.error(0, f"expected the columns {layout}, found {table.width} columns")
    return table


def _conflicts(network: Network, reading: Reading) -> np.ndarray:
    if reading.conflicts is None:
        return np.empty((0, 2), int)
    table = _table(reading.conflicts, reading, (2, 4), "`from, to, from, to` or two edges' ids")
    known = set(network.names if table.width == 4 else network.edge_names or ())
    table = table.body() if columns.has_header(table, known) else table
    pairs = _edge_pairs(table, network, table.width if table.rows else 4)
    if (same := pairs[:, 0] == pairs[:, 1]).any():
        raise table.error(int(same.argmax()), "this edge is in conflict with itself")
    return pairs


def _pair_costs(path: Path, network: Network, reading: Reading) -> np.ndarray:
    try:
        check_matrix_size(size := len(network.edges))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    matrix = np.zeros((size, size))
    if reading.pair_costs is None:
        return matrix
    table = _table(
        reading.pair_costs, reading, (3, 5), "`from, to, from, to, cost` or `id, id, cost`"
    )
    last = table.width - 1
    known = {*network.names, *(network.edge_names or ())}
    table = table.body() if columns.has_header(table, known, last) else table
    at = tuple(_edge_pairs(table, network, last).T)
    matrix[at] = costs = table.numbers([last], "cost", reading.decimal)[:, 0]
    if (wrong := (matrix[at] != costs) | (np.abs(costs) >= 1e100)).any():
        raise table.error(
            int(wrong.argmax()), "this pair is given again with another cost, or is too dear"
        )
    return matrix


def _limits(path: Path, network: Network, reading: Reading) -> np.ndarray:
    """`max_degree` is for the vertices that the table leaves out."""
    limits = np.full(len(network.names), -1 if reading.max_degree is None else reading.max_degree)
    if reading.limits is not None:
        table = _table(reading.limits, reading, (2,), "`vertex, limit`")
        table = table.body() if columns.has_header(table, set(network.names), 1) else table
        vertices = _vertices(table, network, 0)
        limits[vertices] = values = whole_column(table, 1, reading)
        if (twice := limits[vertices] != values).any():
            raise table.error(int(twice.argmax()), "this vertex has two limits; keep one")
    elif network.limits is not None and reading.max_degree is None:
        return network.limits
    if limits.min() < 0:
        cause = f"vertex {network.names[limits.argmin()]!r} has no degree limit"
        raise InputError(f"{reading.limits or path}: {cause}; list it, or give --max-degree")
    return limits


def _vertices(table: Table, network: Network, column: int) -> np.ndarray:
    return _looked_up(table, table.texts(column, "vertex"), network.names, "vertex")


def _edge_pairs(table: Table, network: Network, width: int) -> np.ndarray:
    if width == 2:
        return np.column_stack([_by_id(table, network, column) for column in (0, 1)])
    return np.column_stack([_by_ends(table, network, tail, tail + 1) for tail in (0, 2)])


def _by_id(table: Table, network: Network, column: int) -> np.ndarray:
    ids = network.edge_names
    if ids is None or len(set(ids)) < len(ids):
        cause = "to name edges by id, the edge list needs an `id` column with no repeats"
        raise table.error(0, cause)
    return _looked_up(table, table.texts(column, "edge"), ids, "edge")


def _by_ends(table: Table, network: Network, tails: int, heads: int) -> np.ndarray:
    known = [(network.names[tail], network.names[head]) for tail, head in network.edges.tolist()]
    ends = list(zip(table.texts(tails, "vertex"), table.texts(heads, "vertex"), strict=True))
    return _looked_up(table, ends, known + [each[::-1] for each in known], "edge") % len(known)


def _looked_up(
    table: Table, wanted: Sequence[Hashable], known: Sequence[Hashable], what: str
) -> np.ndarray:
    position = {name: index for index, name in enumerate(known)}
    found = np.array([position.get(name, -1) for name in wanted], int)
    if (found < 0).any():
        row = int((found < 0).argmax())
        raise table.error(
            row, f"the {what} {wanted[row]!r} is not in the graph; check its spelling"
        )
    return found
