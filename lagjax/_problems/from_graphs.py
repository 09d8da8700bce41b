"""From networkx graphs to a constructor's arguments."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.labels import Edge
from lagjax._problems.pair_costs import check_matrix_size
from lagjax._problems.validation import numbers, repeats
from lagjax._util.errors import InputError
from subproblems.support.shapes import Pairs

if TYPE_CHECKING:
    import networkx


def structure(
    graph: "networkx.Graph", name: str | None
) -> tuple[list[tuple[int, int]], list[Hashable], str]:
    """The edges, the labels and the name."""
    if graph.is_directed() or graph.is_multigraph():
        raise InputError("the graph must be undirected, with no parallel edges: a networkx.Graph")
    position = {label: index for index, label in enumerate(graph)}
    edges = [(position[tail], position[head]) for tail, head in graph.edges]
    if name is None:
        name = graph.name or "graph"
    return edges, list(graph), name


def edge_weights(graph: "networkx.Graph", weight: str) -> list[float]:
    rows = [((tail, head), value) for tail, head, value in graph.edges(data=weight)]
    return _attribute_values("edge", rows, weight)


def vertex_weights(graph: "networkx.Graph", weight: str) -> list[float]:
    return _attribute_values("vertex", list(graph.nodes(data=weight)), weight)


def _attribute_values(
    what: str, rows: Sequence[tuple[Hashable, float | None]], weight: str
) -> list[float]:
    """An unweighted graph has unit weights, as in networkx; a partly weighted one is a mistake."""
    missing = [owner for owner, value in rows if value is None]
    if missing and (len(missing) < len(rows) or weight != "weight"):
        cause = f"{what} {missing[0]!r} has no {weight!r} attribute"
        raise InputError(f"{cause}; set it, or pass weight=")
    return [1 if value is None else value for _, value in rows]


def vertex_limits(graph: "networkx.Graph", limits: int | str | Mapping[Hashable, int]) -> ArrayLike:
    """From one for all vertices, one for each by label, or the name of a node attribute."""
    if isinstance(limits, str):
        limits = dict(graph.nodes(data=limits))
    if not isinstance(limits, Mapping):
        return limits
    for vertex in graph:
        if limits.get(vertex) is None:
            raise InputError(f"vertex {vertex!r} has no degree limit; give every vertex one")
    return [limits[vertex] for vertex in graph]


def pair_matrix(
    graph: "networkx.Graph", pair_costs: Mapping[tuple[Edge, Edge], float] | ArrayLike
) -> ArrayLike:
    if not isinstance(pair_costs, Mapping):
        return pair_costs
    size = graph.number_of_edges()
    check_matrix_size(size)
    rows, columns = edge_pair_indices(graph, pair_costs).T
    if (twice := repeats(rows * size + columns)).any():
        raise InputError(f"the pair {list(pair_costs)[twice.argmax()]} has two costs")
    matrix = np.zeros((size, size))
    matrix[rows, columns] = numbers("pair_costs", list(pair_costs.values()), (None,))
    return matrix


def edge_amounts(graph: "networkx.Graph", attribute: str) -> list[float]:
    rows = list(graph.edges(data=attribute))
    for tail, head, value in rows:
        if value is None:
            raise InputError(f"edge {(tail, head)!r} has no {attribute!r} attribute for its budget")
    return [value for *_, value in rows]


def edge_indices(graph: "networkx.Graph", edges: Iterable[Edge]) -> list[int]:
    """The positions in `graph.edges`, whichever way round an edge is given."""
    position = _positions(graph)
    found = []
    for edge in edges:
        try:
            found.append(position[tuple(edge)])
        except (KeyError, TypeError):
            raise InputError(f"edge {edge!r} is not in the graph") from None
    return found


def vertex_indices(graph: "networkx.Graph", vertices: Iterable[Hashable]) -> list[int]:
    position = {label: index for index, label in enumerate(graph)}
    try:
        return [position[vertex] for vertex in vertices]
    except KeyError as error:
        raise InputError(f"vertex {error} is not in the graph") from None


def edge_pair_indices(graph: "networkx.Graph", pairs: Iterable[tuple[Edge, Edge]]) -> Pairs:
    """Likewise, for pairs of edges."""
    position = _positions(graph)
    rows = []
    for pair in pairs:
        try:
            one, other = pair
            rows.append((position[tuple(one)], position[tuple(other)]))
        except KeyError as error:
            raise InputError(f"edge {error.args[0]} of {pair} is not in the graph") from None
        except (TypeError, ValueError):
            raise InputError(f"{pair!r} is not a pair of edges ((a, b), (c, d))") from None
    return np.array(rows, np.int64).reshape(-1, 2)


def _positions(graph: "networkx.Graph") -> dict[tuple[Hashable, ...], int]:
    position: dict[tuple[Hashable, ...], int] = {}
    for index, (tail, head) in enumerate(graph.edges):
        position[tail, head] = position[head, tail] = index
    return position
