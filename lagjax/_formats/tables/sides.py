"""The second table: conflicts, pair costs or degree limits, by name."""

from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np

from lagjax._formats.reading import Reading
from lagjax._formats.tables import columns
from lagjax._formats.tables.cells import Table, parse
from lagjax._formats.tables.network import Network, whole_column
from lagjax._formats.text import read_text
from lagjax._problems import ConflictTree, ConnectedMatching, DegreeTree, Problem, QuadraticTree
from lagjax._problems.quadratic_tree import check_matrix_size
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.writing import FilePath


def assemble(path: Path, name: str, network: Network, reading: Reading) -> Problem:
    """The problem that the options make of a network."""
    graph = network.edges, network.weights
    common: Record = {"vertices": network.labels, "name": name}
    kind = reading.kind or ("dcmst" if network.limits is not None else None)
    if kind == "mstcc":
        return ConflictTree(*graph, _conflicts(network, reading), **common)
    if kind == "qmstp":
        return QuadraticTree(*graph, _pair_costs(path, network, reading), **common)
    if kind == "dcmst":
        return DegreeTree(*graph, _limits(path, network, reading), **common)
    if kind == "wcm":
        return ConnectedMatching(*graph, **common)
    options = "--max-degree, --limits, --conflicts, --pair-costs, or --problem wcm"
    raise InputError(f"{path}: this is only a graph; say what to solve with {options}")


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
        ids = network.edge_names
        if ids is None or len(set(ids)) < len(ids):
            raise table.error(
                0, "to name edges by id, the edge list needs an `id` column with no repeats"
            )
        return np.column_stack(
            [_looked_up(table, table.texts(c, "edge"), ids, "edge") for c in (0, 1)]
        )
    known = [(network.names[tail], network.names[head]) for tail, head in network.edges.tolist()]
    both = known + [ends[::-1] for ends in known]
    ends = [
        list(zip(table.texts(c, "vertex"), table.texts(c + 1, "vertex"), strict=True))
        for c in (0, 2)
    ]
    return np.column_stack([_looked_up(table, each, both, "edge") for each in ends]) % len(known)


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
