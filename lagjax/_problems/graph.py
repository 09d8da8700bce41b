"""What all problems share: a simple graph with labelled vertices, and weights."""

import hashlib
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from lagjax._errors import InputError
from lagjax._problems.validation import frozen, pair_keys, reject, repeats, whole_numbers
from lagjax._rounding import sum_down, sum_up

Edge = tuple[Hashable, Hashable]
Vertices = int | Sequence[Hashable] | None

_MOST_VERTICES = 10**7


class Problem:
    """A solution is a sequence of indices into `weights`."""

    kind: ClassVar[str]
    _data: ClassVar[tuple[str, ...]]  # the fields that define an instance
    # With fractional costs, bounds this close, relatively, count as optimal: the rounding
    # allowance keeps them a few last digits apart.
    _tolerance: ClassVar[float] = 1e-13
    name: str
    labels: Sequence[Hashable]
    edges: np.ndarray
    weights: np.ndarray

    def __init__(self, edges: ArrayLike, vertices: Vertices, name: str) -> None:
        ends = whole_numbers("edges", edges, (None, 2))
        labels = _labels(int(ends.max(initial=0)) + 1 if vertices is None else vertices)
        size = len(labels)
        reject("edges", ends >= size, lambda at: f"vertex {ends[at]} is not below {size}")
        self._assign(name=str(name), labels=labels, edges=ends)
        loops = ends[:, 0] == ends[:, 1]
        reject("edges", loops, lambda at: f"edge {self._edge(at[0])} is a loop; remove it")
        twice = repeats(pair_keys(ends, size))
        reject("edges", twice, lambda at: f"edge {self._edge(at[0])} is listed twice; keep one")

    @property
    def num_vertices(self) -> int:
        return len(self.labels)

    @property
    def num_edges(self) -> int:
        return len(self.edges)

    def cost(self, solution: ArrayLike) -> float:
        """The objective value, rounded up if float64 cannot hold it."""
        return sum_up(self._terms(solution))

    def is_feasible(self, solution: ArrayLike) -> bool:
        """Whether `solution` meets all the constraints."""
        raise NotImplementedError

    def _terms(self, solution: ArrayLike) -> np.ndarray:
        """The numbers whose exact sum is the cost."""
        return self.weights[self._indices(solution)]

    @property
    def _count(self) -> int:
        """The size of every solution."""
        raise NotImplementedError

    def _cheapest(self, costs: np.ndarray) -> np.ndarray:
        """The best solution under `costs`, without the constraints that make the problem hard."""
        raise NotImplementedError

    def _obstacle(self) -> str | None:
        """A simple reason why there is no solution, if there is one."""
        return None

    @cached_property
    def _ceiling(self) -> float:
        """No solution costs more, so a bound above it proves that there is none."""
        return (
            sum_up(np.partition(self.weights, -self._count)[-self._count :]) if self._count else 0
        )

    @cached_property
    def _plain(self) -> np.ndarray:
        """The best solution under the weights alone."""
        return frozen(self._cheapest(self.weights))

    @cached_property
    def _floor(self) -> float:
        """The trivial bound: no solution costs less."""
        return sum_down(self.weights[self._plain])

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
            "integer_costs": self._integral,
            **value_range("weight", self.weights),
        }

    def _indices(self, solution: ArrayLike) -> np.ndarray:
        indices = whole_numbers("solution", solution, (None,))
        outside = indices >= len(self.weights)
        reject("solution", outside, lambda at: f"there is no index {indices[at]}")
        return indices

    def _edge(self, index: int) -> Edge:
        tail, head = self.edges[index]
        return self.labels[tail], self.labels[head]

    def _assign(self, **fields: Any) -> None:
        vars(self).update(fields)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle holds the data, and works out the rest again."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            vars(self)[name] = frozen(value.copy()) if isinstance(value, np.ndarray) else value

    def __repr__(self) -> str:
        size = f"{self.num_vertices} vertices, {self.num_edges} edges"
        return f"<{type(self).__name__} {self.name!r}: {size}>"


def value_range(name: str, values: np.ndarray) -> dict[str, Any]:
    """The least and greatest of `values`, as statistics."""
    low, high = (values.min().item(), values.max().item()) if values.size else (None, None)
    return {f"min_{name}": low, f"max_{name}": high}


def check_vertex_count(count: int) -> None:
    if not 1 <= count <= _MOST_VERTICES:
        raise InputError(f"a graph needs 1 to {_MOST_VERTICES:,} vertices, not {count:,}")


def _labels(vertices: int | Sequence[Hashable]) -> Sequence[Hashable]:
    if isinstance(vertices, int | np.integer):
        check_vertex_count(int(vertices))
        vertices = range(vertices)
    check_vertex_count(len(vertices))
    if isinstance(vertices, range):
        return vertices
    labels = tuple(vertices.tolist() if isinstance(vertices, np.ndarray) else vertices)
    if len(set(labels)) < len(labels):
        raise InputError("two vertices have the same label")
    return labels
