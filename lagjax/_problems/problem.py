"""What all problems share: a simple graph with labelled vertices, its costs and its constraints."""

import hashlib
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.constraints import Choice, Conflicts, Constraint, Spanning
from lagjax._problems.constraints.interface import LinearRows
from lagjax._problems.fixings import Fixings
from lagjax._problems.labels import Edge, Places, Vertices, vertex_labels
from lagjax._problems.validation import frozen, pair_keys, reject, repeats, whole_numbers
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.rounding import grain, sum_down, sum_up
from subproblems.support.ragged import spread
from subproblems.support.shapes import Edges, Indices, Mask, PerEdge, PerPair, PerVertex, Vector

Kind = TypeVar("Kind", bound=Constraint)
Statistics = dict[str, str | float | bool | None]

CHEAP_PER_PLACE = 3
_MOST_GRAINS = 2.0**36  # in a cost; a finer grain would drown in the rounding allowance


class Problem:
    """A solution is a sequence of indices into `weights`."""

    kind: ClassVar[str]
    _data: ClassVar[tuple[str, ...]]  # the fields that define an instance
    _items: ClassVar[str] = "edges"  # what a solution chooses
    _maximises: bool = False
    # With fractional costs, bounds this close, relatively, count as optimal: the rounding
    # allowance keeps them a few last digits apart.
    _tolerance: ClassVar[float] = 1e-13
    _places: Places | None = None  # if it was read with coordinates
    name: str
    labels: Sequence[Hashable]
    edges: Edges
    weights: PerEdge

    def __init__(self, edges: ArrayLike, vertices: Vertices, name: str) -> None:
        ends = whole_numbers("edges", edges, (None, 2))
        labels = vertex_labels(int(ends.max(initial=0)) + 1 if vertices is None else vertices)
        size = len(labels)
        reject("edges", ends >= size, lambda at: f"vertex {ends[at]} is not below {size}")
        self._assign(name=str(name), labels=labels, edges=ends)
        loops = ends[:, 0] == ends[:, 1]
        reject("edges", loops, lambda at: f"edge {self._edge(at[0])} is a loop; remove it")
        twice = repeats(pair_keys(ends, size))
        reject("edges", twice, lambda at: f"edge {self._edge(at[0])} is listed twice; keep one")

    @property
    def num_vertices(self) -> int:
        """The number of vertices, n."""
        return len(self.labels)

    @property
    def num_edges(self) -> int:
        """The number of edges, m."""
        return len(self.edges)

    def cost(self, solution: ArrayLike) -> float:
        """The objective value of a solution, feasible or not.

        Args:
            solution: indices into `weights`.

        Returns:
            The value. If float64 cannot hold it, it is rounded to the worse side.

        >>> lagjax.DegreeTree([(0, 1), (1, 2), (0, 2)], [1, 2, 4], 2).cost([0, 2])
        5.0
        """
        return sum_up(self._terms(solution))

    def is_feasible(self, solution: ArrayLike) -> bool:
        """Check a solution.

        Args:
            solution: indices into `weights`.

        Returns:
            Whether it meets all the constraints.

        >>> lagjax.DegreeTree([(0, 1), (1, 2), (0, 2)], [1, 2, 4], [1, 2, 2]).is_feasible([0, 2])
        False
        """
        indices = self._indices(solution)
        return all(constraint.admits(indices) for constraint in self._constraints)

    # The constraints.

    @cached_property
    def _constraints(self) -> tuple[Constraint, ...]:
        """The `_choice`, if there is one, and then the side constraints."""
        raise NotImplementedError

    def _find(self, kind: type[Kind]) -> Kind | None:
        for constraint in self._constraints:
            if kind in type(constraint).__mro__:  # `isinstance` is slow for an abstract class
                return cast(Kind, constraint)
        return None

    def _get(self, kind: type[Kind]) -> Kind:
        """For code that is only ever given a problem with such a constraint."""
        constraint = self._find(kind)
        assert constraint is not None, f"{self.kind} has no {kind.__name__}"
        return constraint

    def _has_only(self, *kinds: type[Constraint]) -> bool:
        """Whether its constraints are exactly these: the test for a fast path."""
        return tuple(map(type, self._constraints)) == kinds

    @cached_property
    def _choice(self) -> Choice:
        return self._get(Choice)  # type: ignore[type-abstract]

    @cached_property
    def _conflicts(self) -> Conflicts:
        """With no pairs, if it has none."""
        return self._find(Conflicts) or Conflicts(len(self.weights), np.empty((0, 2), int))

    @cached_property
    def _rows(self) -> tuple[LinearRows, ...]:
        """The side constraints."""
        return tuple(each for each in self._constraints if isinstance(each, LinearRows))

    @cached_property
    def _spans(self) -> bool:
        """Whether a solution is a spanning tree."""
        return self._find(Spanning) is not None

    @property
    def _count(self) -> int:
        """The size of every solution."""
        return self._choice.count

    def _cheapest(self, costs: PerEdge) -> Indices:
        """The best solution under `costs`, without the side constraints."""
        return self._choice.cheapest(costs)

    def _obstacle(self) -> str | None:
        """A simple reason why there is no solution, if there is one."""
        reasons = (constraint.obstacle(self.labels) for constraint in self._constraints)
        return next(filter(None, reasons), None)

    def _propagate(self, fixings: Fixings) -> Fixings | None:
        """Forbid what the forced edges exclude. None if that leaves no solution."""
        for constraint in self._constraints:
            if (tighter := constraint.propagate(fixings)) is None:
                return None
            fixings = tighter
        return fixings if self._choice.has_room(fixings) else None

    def _restricted(self, kept: Mask, merged: PerVertex | None = None) -> Self:
        """The same problem on the `kept` edges, with the vertices renamed to `merged`."""
        raise NotImplementedError

    # The costs.

    @property
    def _pair_costs(self) -> PerPair | None:
        return None

    def _terms(self, solution: ArrayLike) -> Vector:
        """The numbers whose exact sum is the cost."""
        return self.weights[self._indices(solution)]

    def _with_costs(self, weights: PerEdge, pair_costs: PerPair | None) -> Self:
        """The same graph and constraints, under costs that are checked already."""
        other = object.__new__(type(self))
        other._assign(**self.__getstate__())
        other._assign(weights=weights)
        if pair_costs is not None:
            other._assign(pair_costs=pair_costs)
        return other

    def _standard(self, method: str | None = None) -> "Standard":
        """What bounds and searches work on, if they are to use this method."""
        return Standard(self)

    @cached_property
    def _plain(self) -> Indices:
        """The best solution under the weights alone."""
        chosen = self._cheapest(self.weights)
        chosen.flags.writeable = False
        return chosen

    # `survey` works the next ones out for many problems at once.

    @cached_property
    def _plain_weights(self) -> Vector:
        """Cheapest first."""
        return self.weights[self._plain]

    @cached_property
    def _cheap_spread(self) -> float:
        """A typical difference between the weights that compete for a place in a solution."""
        size = CHEAP_PER_PLACE * self._count
        weights = self.weights
        return spread(np.partition(weights, size)[:size] if len(weights) > size else weights)

    @cached_property
    def _extent(self) -> float:
        return float(np.ptp(self.weights))

    @cached_property
    def _floor(self) -> float:
        """The trivial bound: no solution costs less."""
        return sum_down(self._plain_weights)

    @cached_property
    def _ceiling(self) -> float:
        """No solution costs more, so a bound above it proves that there is none."""
        if not self._count:
            return 0.0
        return sum_up(np.partition(self.weights, -self._count)[-self._count :])

    @cached_property
    def _integral(self) -> bool:
        return bool(np.all(self.weights == np.floor(self.weights)))

    @cached_property
    def _grain(self) -> float:
        """A power of two that divides every solution's cost; 0 if there is none of use."""
        finest = float(grain(self.weights))
        largest = float(np.abs(self.weights).max(initial=0))
        if (pairs := self._pair_costs) is not None and not (finest == 1 and self._integral):
            finest = min([finest, *(float(grain(row)) for row in pairs)])
            largest = max(largest, pairs.max(initial=0), -pairs.min(initial=0))
        return useful_grain(finest, largest)

    @cached_property
    def _digest(self) -> str:
        """SHA-256 of the data, without the names. Stored files hold it, so it must never change."""
        digest = hashlib.sha256(f"{self.kind} {self.num_vertices}".encode())
        for field, values in self._arrays().items():
            array = np.asarray(values + 0.0, "<f8")  # + 0.0 turns −0 into 0
            digest.update(f" {field} {array.size} ".encode() + array.tobytes())
        return digest.hexdigest()

    def _arrays(self) -> dict[str, np.ndarray]:
        return {field: np.asarray(getattr(self, field)) for field in self._data}

    # Showing and checking.

    @property
    def _description(self) -> str:
        """What is sought, in plain words."""
        raise NotImplementedError

    def _statistics(self) -> Statistics:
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

    def _indices(self, solution: ArrayLike) -> Indices:
        is_plain = type(solution) is np.ndarray and solution.dtype == int and solution.ndim == 1
        if is_plain and cast(Indices, solution).view(np.uint).max(initial=0) < len(self.weights):
            return cast(Indices, solution)
        indices = whole_numbers("solution", solution, (None,))
        outside = indices >= len(self.weights)
        reject("solution", outside, lambda at: f"there is no index {indices[at]}")
        return indices

    def _edge(self, index: int) -> Edge:
        tail, head = self.edges[index]
        return self.labels[tail], self.labels[head]

    def _budget_use(self, chosen: Indices) -> list[Record]:
        return []

    def _label(self, index: int) -> Hashable | list[Hashable]:
        """One item of a solution, as the user knows it."""
        return list(self._edge(index))

    # Immutability.

    def _assign(self, **fields: object) -> None:
        vars(self).update(fields)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, object]:
        """A copy or a pickle holds the data, and works out the rest again."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in state.items():
            vars(self)[name] = frozen(value.copy()) if isinstance(value, np.ndarray) else value

    def __repr__(self) -> str:
        size = f"{self.num_vertices} vertices, {self.num_edges} edges"
        return f"<{type(self).__name__} {self.name!r}: {size}>"


class Exponents(NamedTuple):
    """The powers of two by which the user's costs, and each budget, were multiplied."""

    costs: int = 0
    budgets: tuple[int, ...] = ()

    @property
    def header(self) -> Record:
        """For a file's. Most problems are not rescaled, and add nothing."""
        return {"exponents": [self.costs, *self.budgets]} if self.costs or any(self.budgets) else {}

    @classmethod
    def of(cls, header: Record) -> "Exponents":
        given = header.get("exponents", [0])
        if not (isinstance(given, list) and given and all(type(each) is int for each in given)):
            raise InputError("the file's exponents are damaged")
        return cls(given[0], tuple(given[1:]))


class Standard(NamedTuple):
    """A minimisation with no roots and no forbidden edges, that stands for the user's problem."""

    problem: Problem
    kept: Indices | None = None  # the user's edges that it has, if it differs; any others follow
    exponents: Exponents = Exponents()

    def solution_from(self, chosen: Indices) -> Indices:
        """From the user's edges, none of them forbidden."""
        if self.kept is None:
            return chosen
        added = np.arange(len(self.kept), self.problem.num_edges)
        return np.append(np.searchsorted(self.kept, chosen), added)

    def solution_for(self, chosen: Indices) -> Indices:
        """The inverse of `solution_from`."""
        return chosen if self.kept is None else self.kept[chosen[chosen < len(self.kept)]]

    def point_for(self, point: PerEdge, size: int) -> PerEdge:
        if self.kept is None:
            return point
        whole = np.zeros(size)
        whole[self.kept] = point[: len(self.kept)]
        return whole


def useful_grain(finest: float, largest: float) -> float:
    """Of costs up to `largest`, all multiples of `finest`. Whole costs always have one."""
    if largest and largest <= _MOST_GRAINS * finest:
        return finest
    return float(finest >= 1)


def value_range(name: str, values: np.ndarray) -> Statistics:
    """The least and greatest of `values`, as statistics."""
    if not values.size:
        return {f"min_{name}": None, f"max_{name}": None}
    return {f"min_{name}": values.min().item(), f"max_{name}": values.max().item()}
