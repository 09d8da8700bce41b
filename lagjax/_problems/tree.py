"""What the three spanning tree problems share: a simple weighted graph with labelled vertices."""

import hashlib
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from lagjax._errors import InputError
from lagjax._problems.validation import numbers, pair_keys, reject, repeats, whole_numbers
from lagjax._rounding import sum_up
from subproblems.spanning_tree._host import component_labels

Edge = tuple[Hashable, Hashable]
Vertices = int | Sequence[Hashable] | None

_MOST_VERTICES = 10**7


class TreeProblem:
    """A spanning tree problem. Solutions are sequences of indices into `edges`."""

    kind: ClassVar[str]
    _data: ClassVar[tuple[str, ...]]  # the fields that define an instance
    name: str
    labels: Sequence[Hashable]
    edges: np.ndarray
    weights: np.ndarray

    def __init__(self, edges: ArrayLike, weights: ArrayLike, vertices: Vertices, name: str) -> None:
        ends = whole_numbers("edges", edges, (None, 2))
        labels = _labels(int(ends.max(initial=0)) + 1 if vertices is None else vertices)
        size = len(labels)
        reject("edges", ends >= size, lambda at: f"vertex {ends[at]} is not below {size}")
        self._assign(name=str(name), labels=labels, edges=ends)
        loops = ends[:, 0] == ends[:, 1]
        reject("edges", loops, lambda at: f"edge {self._edge(at[0])} is a loop; remove it")
        twice = repeats(pair_keys(ends, size))
        reject("edges", twice, lambda at: f"edge {self._edge(at[0])} is listed twice; keep one")
        self._assign(weights=numbers("weights", weights, (len(ends),)))

    @property
    def num_vertices(self) -> int:
        return len(self.labels)

    @property
    def num_edges(self) -> int:
        return len(self.edges)

    def cost(self, tree: ArrayLike) -> float:
        """The objective value of these edges, rounded up if float64 cannot hold it."""
        return sum_up(self.weights[self._indices(tree)])

    def is_feasible(self, tree: ArrayLike) -> bool:
        """Whether these edges form a spanning tree that meets the side constraints."""
        indices = self._indices(tree)
        spans = not component_labels(self.num_vertices, self.edges[indices]).any()
        return len(indices) == self.num_vertices - 1 and spans and self._admits(indices)

    def _admits(self, tree: np.ndarray) -> bool:
        return True

    def _obstacle(self) -> str | None:
        """A simple reason why there is no feasible tree, if there is one."""
        components = component_labels(self.num_vertices, self.edges)
        if not components.any():
            return None
        one, other = self.labels[0], self.labels[int((components != components[0]).argmax())]
        return f"the graph is disconnected: no path joins {one!r} and {other!r}"

    @cached_property
    def _integral(self) -> bool:
        return bool(np.all(self.weights == np.floor(self.weights)))

    @cached_property
    def _digest(self) -> str:
        """SHA-256 of the data, without the names. Stored files hold it, so it must never change."""
        digest = hashlib.sha256(f"{self.kind} {self.num_vertices}".encode())
        for field in self._data:
            array = np.asarray(getattr(self, field) + 0.0, "<f8")  # + 0.0 turns −0 into 0
            digest.update(f" {field} {array.size} ".encode() + array.tobytes())
        return digest.hexdigest()

    def _statistics(self) -> dict[str, Any]:
        pairs = self.num_vertices * (self.num_vertices - 1) // 2
        return {
            "instance": self.name,
            "problem": self.kind,
            "vertices": self.num_vertices,
            "edges": self.num_edges,
            "density": self.num_edges / max(pairs, 1),
            "connected": TreeProblem._obstacle(self) is None,
            "integer_costs": self._integral,
            **value_range("weight", self.weights),
        }

    def _indices(self, tree: ArrayLike) -> np.ndarray:
        indices = whole_numbers("tree", tree, (None,))
        reject("tree", indices >= self.num_edges, lambda at: f"there is no edge {indices[at]}")
        return indices

    def _edge(self, index: int) -> Edge:
        tail, head = self.edges[index]
        return self.labels[tail], self.labels[head]

    def _assign(self, **fields: Any) -> None:
        vars(self).update(fields)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __repr__(self) -> str:
        size = f"{self.num_vertices} vertices, {self.num_edges} edges"
        return f"<{type(self).__name__} {self.name!r}: {size}>"


def value_range(name: str, values: np.ndarray) -> dict[str, Any]:
    """The least and greatest of `values`, as statistics."""
    low, high = (values.min().item(), values.max().item()) if values.size else (None, None)
    return {f"min_{name}": low, f"max_{name}": high}


def _labels(vertices: int | Sequence[Hashable]) -> Sequence[Hashable]:
    if isinstance(vertices, int | np.integer):
        vertices = range(vertices)
    if not 1 <= len(vertices) <= _MOST_VERTICES:
        raise InputError(f"a graph needs 1 to {_MOST_VERTICES:,} vertices, not {len(vertices):,}")
    if isinstance(vertices, range):
        return vertices
    labels = tuple(vertices.tolist() if isinstance(vertices, np.ndarray) else vertices)
    if len(set(labels)) < len(labels):
        raise InputError("two vertices have the same label")
    return labels


def graph_arguments(graph: Any, weight: str, name: str | None) -> dict[str, Any]:
    """The constructor arguments that describe a networkx graph."""
    if graph.is_directed() or graph.is_multigraph():
        raise InputError("the graph must be undirected, with no parallel edges: a networkx.Graph")
    position = {label: index for index, label in enumerate(graph)}
    rows = list(graph.edges(data=weight))
    # An unweighted graph has unit weights, as in networkx; a partly weighted one is a mistake.
    missing = [(tail, head) for tail, head, value in rows if value is None]
    if missing and (len(missing) < len(rows) or weight != "weight"):
        raise InputError(f"edge {missing[0]} has no {weight!r} attribute; set it, or pass weight=")
    return {
        "edges": [(position[tail], position[head]) for tail, head, _ in rows],
        "weights": [1 if value is None else value for *_, value in rows],
        "vertices": list(graph),
        "name": (graph.name or "graph") if name is None else name,
    }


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
