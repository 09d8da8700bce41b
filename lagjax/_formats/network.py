"""Hold a graph with named vertices, before the options make a problem of it."""

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lagjax._formats.reading import Reading, counted, remark
from lagjax._formats.source import number_text
from lagjax._formats.tables.text_table import Table, attribute_table, is_integer
from lagjax._problems import KStableSet, Problem, SpanningTree
from lagjax._problems.labels import Columns, Places, as_columns
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from subproblems.support.bitsets import pair_keys
from subproblems.support.shapes import Edges, Indices, Mask, Matrix

NO_LIMIT = -1
_PADDED = re.compile(r"[-+]?0\d|\+")


@dataclass(frozen=True)
class ParsedNetwork:
    """A parsed network is a graph as a reader found it, with all that the file says beside it."""

    names: list[str]
    edges: np.ndarray
    weights: np.ndarray
    edge_names: list[str] | None = None
    limits: np.ndarray | None = None  # It may hold `NO_LIMIT`.
    # Budgets use these columns, by name.
    amounts: Mapping[str, np.ndarray] = field(default_factory=dict)
    # These are the file's constraints, as `SpanningTree` takes them.
    keywords: Record = field(default_factory=dict)
    places: Places | None = None
    vertices: Table | None = None  # It has a header, and a row of properties for each vertex.
    rows: np.ndarray | None = None  # Each edge came from this row of its table.
    vertex_data: Columns = field(default_factory=dict)
    edge_data: Columns = field(default_factory=dict)
    graph_data: Record = field(default_factory=dict)
    unit: str | None = None  # The weights have this unit, if they were measured.
    has_weights: bool = True  # Without any, all are 1.
    was_numbered: bool = False  # Earlier releases numbered these vertices by their position.
    weight_title: str = ""  # The title of the weights' column may name their unit.
    # This marks the edges that a site's rules forbid, once those have been applied.
    is_blocked: Mask | None = None
    # This tells whether the file itself has rules that are still to be applied.
    has_new_site: bool = False

    @classmethod
    def of(cls, problem: Problem) -> "ParsedNetwork":
        """Return a problem's network, so that the options can make another problem of it."""
        names = list(map(str, problem.labels))
        if isinstance(problem, KStableSet):
            return cls(
                names,
                problem.edges,
                np.ones(problem.num_edges),
                keywords={"vertices": problem.labels},
            )
        constraints = problem._keywords() if isinstance(problem, SpanningTree) else {}
        constraints |= {key: getattr(problem, key) for key in problem._data[2:]}
        constraints["vertices"] = problem.labels
        amounts = {name: each for name, (each, _) in constraints.get("budgets", {}).items()}
        graph, vertices, edges, unit = problem._attributes
        return cls(
            names,
            problem.edges,
            problem.weights,
            amounts=amounts,
            keywords=constraints,
            places=problem._places,
            vertices=attribute_table(problem.name, {}, dict(vertices), names) if vertices else None,
            vertex_data=dict(vertices),
            edge_data=dict(edges),
            graph_data=dict(graph),
            unit=unit,
        )

    @property
    def labels(self) -> list[Hashable]:
        """Return the names as integers if all are written as such, and else as texts."""
        return list(map(int, self.names)) if all(map(is_integer, self.names)) else list(self.names)

    def on(self, kept: Indices) -> "ParsedNetwork":
        """Return the network with only these edges."""
        ids = self.edge_names and [self.edge_names[at] for at in kept.tolist()]
        amounts = {name: each[kept] for name, each in self.amounts.items()}
        return replace(
            self,
            edges=self.edges[kept],
            weights=self.weights[kept],
            edge_names=ids,
            amounts=amounts,
            rows=None if self.rows is None else self.rows[kept],
            is_blocked=None if self.is_blocked is None else self.is_blocked[kept],
        )


def by_column(origin: object, rows: Sequence[Mapping[Any, object]]) -> Columns:
    """Turn records into columns, and name their origin in any error."""
    try:
        return as_columns(rows)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None


def typed_columns(table: Table, decimal: str | None) -> Columns:
    """Return the columns below a table's header, as numbers where all their cells are such.

    A column stays text if any cell has a leading zero.
    """
    body = table.body()
    columns: Columns = {}
    for at, name in enumerate(table.first):
        cells = body.columns[at]
        columns[name := name or f"column {at + 1}"] = [cell or None for cell in cells]
        filled = body.taking([at]).where(np.array(list(map(bool, cells)), bool))
        if not any(map(_PADDED.match, cells)):
            with suppress(InputError):
                values = filled.numbers([0], name, decimal)[:, 0]
                is_whole = np.all((values % 1 == 0) & (np.abs(values) < 2**53))
                listed = iter((values.astype(int) if is_whole else values).tolist())
                columns[name] = [next(listed) if cell else None for cell in cells]
    return columns


def numbered(size: int, first: int = 1) -> list[str]:
    """Return names that count up from `first`."""
    return list(map(str, range(first, first + size)))


def remark_on_loops(place: str, count: int) -> None:
    remark(place, f"dropped {counted(count, 'loop')}")


def simplified(
    network: ParsedNetwork,
    place: Callable[[int], str],
    repeats: str | None,
    *,
    quietly: bool = False,
) -> ParsedNetwork:
    """Return the network with no loops, and each edge once.

    `place` locates an edge by its index.
    """
    loops = network.edges[:, 0] == network.edges[:, 1]
    rows = np.flatnonzero(~loops)
    if loops.any() and not quietly:
        remark_on_loops(place(int(loops.argmax())), int(loops.sum()))
    keys = pair_keys(network.edges[rows], len(network.names))
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    if len(firsts) == len(rows):
        return network.on(rows) if loops.any() else network
    leaders = rows[firsts][groups]
    if repeats:
        return network.on(_best_rows(network, rows, leaders, repeats))
    _check_repeats(network, rows, leaders, place)
    if not quietly:
        count = counted(len(rows) - len(firsts), "repeated edge")
        remark(place(int(rows[(leaders != rows).argmax()])), f"merged {count}")
    merged = network.on(_best_rows(network, rows, leaders, "min"))
    if (ids := network.edge_names) and np.any(np.array(ids)[rows] != np.array(ids)[leaders]):
        # With more ids than edges they cannot be used, since one's conflict would bind both.
        return replace(merged, edge_names=ids)
    return merged


def _best_rows(
    network: ParsedNetwork,
    rows: Indices,
    leaders: Indices,
    repeats: str,
    ties: Sequence[np.ndarray] = (),
) -> Indices:
    """Pick one of the `rows` for each leader: a clear route first, and then by weight.

    Of two with one weight, that with the lower values in `ties` is picked.
    """
    keys = [*ties, network.weights if repeats == "min" else -network.weights]
    if network.is_blocked is not None:
        keys.append(network.is_blocked)
    order = np.lexsort([*(key[rows] for key in keys), leaders])
    return rows[order][np.unique(leaders[order], return_index=True)[1]]


def best_of_parallels(
    network: ParsedNetwork, place: Callable[[int], str], reading: Reading
) -> ParsedNetwork:
    """Keep the best of the routes between each two vertices, where no optimum can need another.

    The network has no loops. A dearer route may still have more capacity, or use less of a
    budget. Then it is for the user to choose.
    """
    rows = np.arange(len(network.edges))
    keys = pair_keys(network.edges, len(network.names))
    _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
    if len(firsts) == len(rows):
        return network
    burdens = [
        (name, network.amounts[name]) for name, _ in reading.budgets if name in network.amounts
    ]
    if reading.capacity in network.amounts:
        burdens.append((str(reading.capacity), -network.amounts[str(reading.capacity)]))
    leaders = firsts[groups]
    ties = [values for _, values in burdens]
    kept = _best_rows(network, rows, leaders, str(reading.repeats), ties)
    winners = kept[np.searchsorted(leaders[kept], leaders)]
    is_usable = True if network.is_blocked is None else ~network.is_blocked
    for name, values in burdens:
        if len(rivals := np.flatnonzero((values < values[winners]) & is_usable)):
            cause = (
                f"another line between its ends has the better weight, and this the better {name}"
            )
            remedy = f"remove one, or to drop this one give --repeats {reading.repeats}"
            raise InputError(f"{place(int(rivals[0]))}: {cause}; {remedy}")
    return network.on(kept)


def _check_repeats(
    network: ParsedNetwork, rows: Indices, leaders: Indices, place: Callable[[int], str]
) -> None:
    """Raise if a repeated edge differs from its first listing in a weight or an amount."""
    for what, values in {"weight": network.weights, **network.amounts}.items():
        if (differs := values[rows] != values[leaders]).any():
            row = rows[differs][0]
            leader = leaders[differs][0]
            labels = network.keywords.get("vertices") or network.labels
            edge = tuple(labels[end] for end in network.edges[row].tolist())
            both = f"{what} {number_text(values[leader])} and then {number_text(values[row])}"
            remedy = "keep one, or give --repeats min or --repeats max"
            raise InputError(
                f"{place(int(row))}: edge {edge} is listed twice, with {both}; {remedy}"
            )


MOST_POINTS = 4000  # That makes 8 million edges.


def too_many(count: int) -> str | None:
    """Say why a complete graph on so many points is too large, or return None if it fits."""
    if count <= MOST_POINTS:
        return None
    return f"at most {MOST_POINTS:,} points fit, not {count:,}; list the useful edges instead"


def complete_graph(size: int) -> np.ndarray:
    """Return every pair of so many vertices, as edges."""
    return np.column_stack(np.triu_indices(size, 1))


def euclidean(points: Matrix, edges: Edges) -> np.ndarray:
    """Return the straight length of each edge."""
    return np.sqrt(sum((axis[edges[:, 0]] - axis[edges[:, 1]]) ** 2 for axis in points.T))
