"""From networkx graphs to a constructor's arguments."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from lagjax._errors import InputError
from lagjax._problems.graph import Edge


def graph_arguments(graph: Any, weight: str, name: str | None) -> dict[str, Any]:
    """The constructor arguments that describe a graph with weighted edges."""
    structure = graph_structure(graph, name)
    rows = [((tail, head), value) for tail, head, value in graph.edges(data=weight)]
    return {**structure, "weights": attribute_values("edge", rows, weight)}


def graph_structure(graph: Any, name: str | None) -> dict[str, Any]:
    if graph.is_directed() or graph.is_multigraph():
        raise InputError("the graph must be undirected, with no parallel edges: a networkx.Graph")
    position = {label: index for index, label in enumerate(graph)}
    return {
        "edges": [(position[tail], position[head]) for tail, head in graph.edges],
        "vertices": list(graph),
        "name": (graph.name or "graph") if name is None else name,
    }


def attribute_values(what: str, rows: list[tuple[Any, Any]], weight: str) -> list[Any]:
    """An unweighted graph has unit weights, as in networkx; a partly weighted one is a mistake."""
    missing = [owner for owner, value in rows if value is None]
    if missing and (len(missing) < len(rows) or weight != "weight"):
        cause = f"{what} {missing[0]!r} has no {weight!r} attribute"
        raise InputError(f"{cause}; set it, or pass weight=")
    return [1 if value is None else value for _, value in rows]


def edge_pair_indices(graph: Any, pairs: Iterable[tuple[Edge, Edge]]) -> np.ndarray:
    """The positions in `graph.edges` of each pair of edges, whichever way round they are given."""
    position: dict[tuple, int] = {}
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
