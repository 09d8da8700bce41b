"""From networkx graphs to a constructor's arguments."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lagjax._problems.labels import Edge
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


def edge_pair_indices(graph: "networkx.Graph", pairs: Iterable[tuple[Edge, Edge]]) -> Pairs:
    """The positions in `graph.edges` of each pair of edges, whichever way round they are given."""
    position: dict[tuple[Hashable, ...], int] = {}
    for index, (tail, head) in enumerate(graph.edges):
        position[tail, head] = position[head, tail] = index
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
