"""Read the tables beside the network's: conflicts, pair costs, limits or edges, by name."""

import re
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._formats.decimals import is_number
from lagjax._formats.network import NO_LIMIT, ParsedNetwork
from lagjax._formats.reading import Reading, remark
from lagjax._formats.source import as_text, read_bytes, refuse_part, warn_of_guess, with_part
from lagjax._formats.tables import workbook
from lagjax._formats.tables.cells import parse_table
from lagjax._formats.tables.first_table import limit_column
from lagjax._formats.tables.roles import ROLES, key, names_coordinates, names_edges, roles_of, words
from lagjax._formats.tables.text_table import ORIGIN, Table, cell_text, plain_name
from lagjax._problems.labels import is_frame, is_series
from lagjax._problems.validation import (
    check_matrix_size,
)
from lagjax._util.errors import InputError
from lagjax._util.writing import is_path
from subproblems.support.bitsets import pair_keys
from subproblems.support.shapes import Indices, Pairs, PerPair, PerVertex


def load_table(source: object, reading: Reading) -> Table:
    """Load a second table from a workbook, a text file, or an object in memory."""
    if not is_path(source):
        return second_table(source)
    path, sheet = with_part(Path(source))
    data, limit = read_bytes(path)
    if workbook.recognises(data):
        return workbook.read(path, data, limit, sheet, is_network=False).table()
    refuse_part(path, sheet)
    text = as_text(path, data, reading.encoding)
    warn_of_guess(path, text)
    return parse_table(path, text)


_AMOUNTS = {"limit", "max", "maximum", "degree", "capacity", "cost", "penalty", "demand"}


def edges(source: object, network: ParsedNetwork, reading: Reading) -> Indices:
    """Return the edges that a table lists by the columns `from, to` or `id`, among any others."""
    table, is_indexed = _unindexed(load_table(source, reading))
    roles = roles_of(table.first)
    known = {*network.names, *(network.edge_names or ())}
    if names_edges(table.first) and not known.issuperset(table.first[:2]):
        if len(roles["from"]) + len(roles["to"]) > 2:
            raise table.error(0, "a row names several edges; list one edge in each")
        return _by_ends(table.body(), network, roles["from"][0], roles["to"][0])
    if table.width > 2:
        cause = "expected the columns `from, to`, or an edge's id; name them in a header"
        raise table.error(0, cause)
    table = table.body() if is_indexed or _has_header(table, known) else table
    if not len(table):
        return np.empty(0, int)
    return _by_id(table, network, 0) if table.width == 1 else _by_ends(table, network, 0, 1)


def conflicts(network: ParsedNetwork, reading: Reading) -> Pairs:
    """Read the pairs of edges in conflict, from the table that the options name."""
    if reading.conflicts is None:
        return np.empty((0, 2), int)
    layout = "`from, to, from, to` or two edges' ids"
    table, is_indexed = _table(reading.conflicts, reading, (2, 4), layout)
    known = set(network.names if table.width == 4 else network.edge_names or ())
    table = table.body() if is_indexed or _has_header(table, known) else table
    if not len(table):
        return np.empty((0, 2), int)
    pairs = _edge_pairs(table, network, table.width)
    if (same := pairs[:, 0] == pairs[:, 1]).any():
        raise table.error(int(same.argmax()), "this edge is in conflict with itself")
    return pairs


def pair_costs(network: ParsedNetwork, reading: Reading) -> PerPair:
    """Read the matrix of costs for pairs of edges, from the table that the options name."""
    check_matrix_size(size := len(network.edges))
    matrix = np.zeros((size, size))
    if reading.pair_costs is None:
        return matrix
    layout = "`from, to, from, to, cost` or `id, id, cost`"
    table, is_indexed = _table(reading.pair_costs, reading, (3, 5), layout)
    last = table.width - 1
    known = {*network.names, *(network.edge_names or ())}
    table = table.body() if is_indexed or _has_header(table, known, last) else table
    at = tuple(_edge_pairs(table, network, last).T)
    matrix[at] = costs = table.numbers([last], "cost", reading.decimal)[:, 0]
    if (wrong := (matrix[at] != costs) | (np.abs(costs) >= 1e100)).any():
        cause = "this pair is given again with another cost, or is too dear"
        raise table.error(int(wrong.argmax()), cause)
    return matrix


def limits(network: ParsedNetwork, reading: Reading) -> PerVertex:
    """Return each vertex's limit, or `NO_LIMIT` where the table leaves it out or blank."""
    vertex_limits = np.full(len(network.names), NO_LIMIT)
    if reading.limits is None:
        return vertex_limits
    table, vertices = of_vertices(reading.limits, network, reading, "limit")
    vertex_limits[vertices] = values = limit_column(table, 1, reading)
    if (twice := vertex_limits[vertices] != values).any():
        raise table.error(int(twice.argmax()), "this vertex has two limits; keep one")
    return vertex_limits


def of_vertices(
    source: object, network: ParsedNetwork, reading: Reading, what: str
) -> tuple[Table, Indices]:
    """Return the rows of a table with `what` each vertex has in column 2, and those vertices."""
    table, is_indexed = _table(by_vertex(source), reading, (2,), f"`vertex, {what}`")
    table = table.body() if is_indexed or _has_header(table, set(network.names), 1) else table
    return table, _looked_up(table, table.texts(0, "vertex"), network.names, "vertex")


def _table(
    source: object, reading: Reading, widths: tuple[int, ...], layout: str
) -> tuple[Table, bool]:
    """Load a table with its columns in the usual order, and tell whether it surely has a header."""
    table = load_table(source, reading)
    is_indexed = not table.first[0]
    if (widths, table.width) != ((2,), 2):  # The index of a Series of limits holds the vertices.
        table, is_indexed = _unindexed(table)
    table = _arranged(table, widths, valued=widths != (2, 4))
    if table.width not in widths:
        raise table.error(0, f"expected the columns {layout}, found {table.width} columns")
    return table, is_indexed


def _unindexed(table: Table) -> tuple[Table, bool]:
    """Drop a first column that has no heading, as pandas' index has none, and say if it did."""
    if table.first[0] or table.width == 1:
        return table, False
    return table.taking(range(1, table.width)), True


def _has_header(table: Table, known: set[str], numeric: int | None = None) -> bool:
    """Tell whether the first row is something other than `known` items and a `numeric` column."""
    first = table.first
    if any(map(is_number, first)) or known.issuperset(first[:numeric]):
        return False
    if numeric is not None or all(_is_heading(cell) for cell in first):
        return True
    if known.isdisjoint(first):
        remark(table.place(0), "took this row for a header")
    return known.isdisjoint(first)


def _is_heading(cell: str) -> bool:
    """Tell whether a cell looks like a heading. A letter with a number may be a misspelt id."""
    named = any(word in ROLES and len(word) > 1 for word in words(cell))
    return named or key(cell) in ROLES or len(cell) == 1


def _arranged(table: Table, widths: tuple[int, ...], valued: bool) -> Table:
    """Keep only the columns that the header names, in the usual order."""
    header = [key(cell) for cell in table.first]
    roles = roles_of([re.sub(r"^(from|to|edge|id|source|target)[12ab]$", r"\1", c) for c in header])
    # A column from1 goes with to1, wherever they stand.
    tails, heads = (sorted(roles.get(end, []), key=header.__getitem__) for end in ("from", "to"))
    items = sorted(roles.get("id", []), key=header.__getitem__)
    if len(tails) == len(heads) == 2 and header[tails[0]].startswith(("from", "source")):
        items = [tails[0], heads[0], tails[1], heads[1]]
    values = (roles.get("limit") or roles.get("weight", [])) if valued else []
    if valued and table.width in widths:
        items, values = _completed(table, items, values)
    if len(values) != valued or len(items + values) not in widths:
        return table
    return table.taking(items + values)


def _completed(table: Table, items: list[int], values: list[int]) -> tuple[list[int], list[int]]:
    """Give the unnamed columns to the items or the values, if the header names only the other."""
    if not all(cell and not is_number(cell) for cell in table.first):
        return items, values
    hinted = [at for at, name in enumerate(table.first) if _AMOUNTS.intersection(words(name))]
    values = values or hinted
    others = [at for at in range(table.width) if at not in (values or items)]
    if len(values) == 1:
        return (items if len(items) == len(others) else others), values
    if not values and len(others) == 1:
        return items, others
    if table.is_numeric(0, 1):
        remark(table.place(0), f"took the last column, {table.first[-1][:30]!r}, for the numbers")
    return items, values


def _edge_pairs(table: Table, network: ParsedNetwork, width: int) -> Pairs:
    """Look up each row's two edges, by two ids or by four ends."""
    if width == 2:
        return np.column_stack([_by_id(table, network, column) for column in (0, 1)])
    return np.column_stack([_by_ends(table, network, tail, tail + 1) for tail in (0, 2)])


def _by_id(table: Table, network: ParsedNetwork, column: int) -> Indices:
    """Look up the edges whose ids are in this column."""
    ids = network.edge_names
    if ids is None or not len(set(ids)) == len(ids) == len(network.edges):
        cause = "to name edges by id, the edge list needs an `id` column with one id for each edge"
        raise table.error(0, cause)
    return _looked_up(table, table.texts(column, "edge"), ids, "edge")


def _by_ends(table: Table, network: ParsedNetwork, tails: int, heads: int) -> Indices:
    """Look up the edges whose ends are in these two columns."""
    columns = table.texts(tails, "vertex"), table.texts(heads, "vertex")
    size = len(network.names)
    ends = np.column_stack([_positions(column, network.names) for column in columns])
    keys = np.where((ends >= 0).all(axis=1), pair_keys(ends, size), -1)
    position = {key: index for index, key in enumerate(pair_keys(network.edges, size).tolist())}
    indices = np.array([position.get(key, -1) for key in keys.tolist()], int)
    return _all_found(table, indices, list(zip(*columns, strict=True)), "edge")


def _looked_up(table: Table, names: list[str], known: list[str], what: str) -> Indices:
    """Return each name's position among the known ones, or raise at an unknown name."""
    return _all_found(table, _positions(names, known), names, what)


def _positions(names: list[str], known: list[str]) -> Indices:
    """Return each name's place among the `known` ones, or −1. The name 2 also matches 2.0."""
    position = {name: index for index, name in enumerate(known)}
    if missing := set(names) - position.keys():
        plain = {plain_name(name): index for name, index in position.items()}
        position |= {name: plain.get(plain_name(name), -1) for name in missing}
    return np.array([position[name] for name in names], int)


def _all_found(table: Table, indices: Indices, names: Sequence[Hashable], what: str) -> Indices:
    """Return the indices, or raise at the first name that is not in the graph."""
    if (indices < 0).any():
        row = int((indices < 0).argmax())
        cause = f"the {what} {names[row]!r} is not in the graph; check its spelling"
        raise table.error(row, cause)
    return indices


def frame_table(frame: Any) -> Table:
    """Turn a DataFrame into a table as its CSV would be, but with exact numbers and its labels."""
    if frame.index.nlevels > 1 or frame.index.name is not None:
        is_square = list(frame.index) == list(frame.columns)
        frame = frame.rename_axis(None) if is_square else frame.reset_index(allow_duplicates=True)
    header = [
        "" if str(name).startswith("Unnamed: ") else cell_text(name) for name in frame.columns
    ]
    columns = [[name, *_texts(frame.iloc[:, at])] for at, name in enumerate(header)]
    index = list(map(cell_text, frame.index.tolist()))
    # The index names a matrix's rows, or points. A header of numbers needs it to be seen as one.
    names_points = names_coordinates(header) and "id" not in roles_of(header)
    is_labelled = sorted(index) == sorted(header) or frame.index.dtype.kind not in "iuf"
    if not columns or (header[0] and (names_points or is_labelled or header[0].isdigit())):
        columns.insert(0, ["", *index])
    return Table(ORIGIN, columns, ["", *(f"row {label}" for label in index)])


def by_vertex(source: Any) -> Any:
    """Turn a DataFrame of one column into a Series, whose index holds vertices, even tuples."""
    if is_frame(source) and source.shape[1] == 1:
        source = source.iloc[:, 0]
    return source.set_axis(source.index.to_flat_index()) if is_series(source) else source


def second_table(source: Any) -> Table:
    """Turn a DataFrame, a Series or a dict into a table of texts."""
    if is_frame(source):
        return frame_table(source)
    if not (is_series(source) or isinstance(source, Mapping)):
        accepted = "a path, a DataFrame, a Series or a dict"
        raise InputError(f"a second table must be {accepted}, not {type(source).__name__}")
    if is_series(source) and source.index.nlevels > 1:
        return frame_table(source.to_frame("cost"))
    names = [cell_text(label) for label, _ in source.items()]
    values = _texts(source) if is_series(source) else list(map(cell_text, source.values()))
    return Table(f"the {type(source).__name__}", [["", *names], ["limit", *values]], ["", *names])


def _texts(column: Any) -> list[str]:
    """Convert a pandas column to texts, in which a missing value is an empty cell."""
    return list(map(cell_text, column.astype(object).where(column.notna(), None).tolist()))
