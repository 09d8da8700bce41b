"""Define what the public problems share: checked data in the user's labels, and its model."""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from lagjax._model import StandardModel
from lagjax._model.standard import Standard
from lagjax._problems.labels import Attributes, Edge, Places, Vertices, located, vertex_labels
from lagjax._problems.validation import frozen, numbers, reject, repeats, whole_numbers
from lagjax._util.display import Record
from lagjax._util.rounding import sum_down, sum_up
from lagjax._util.writing import Input
from subproblems.support.bitsets import pair_keys
from subproblems.support.shapes import Edges, Indices, PerPair, PerVariable

if TYPE_CHECKING:
    import networkx

Statistics = dict[str, str | float | bool | None]


class Problem:
    """A problem is an immutable instance. A solution is a sequence of indices into `weights`."""

    kind: ClassVar[str]
    _data: ClassVar[tuple[str, ...]]  # These fields define an instance.
    _items: ClassVar[str] = "edges"  # A solution chooses among these.
    _maximises: bool = False
    _constant: float = 0.0  # The objective has this constant.
    _spans: ClassVar[bool] = False  # A solution is a tree.
    _branches: ClassVar[bool] = False  # Branch-and-bound can prove it.
    _mixes: ClassVar[bool] = False  # It offers the methods for any mix of constraints.
    _places: Places | None = None  # They are set if it was read with coordinates.
    _inputs: tuple[Input, ...] = ()  # It was read from these files, which no output may replace.
    _attributes = Attributes()
    # Earlier releases numbered its vertices, since they did not find the names.
    _was_numbered = False
    name: str
    labels: Sequence[Hashable]
    edges: Edges
    weights: PerVariable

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
        """Return the number of vertices, n."""
        return len(self.labels)

    @property
    def num_edges(self) -> int:
        """Return the number of edges, m."""
        return len(self.edges)

    def cost(self, solution: ArrayLike) -> float:
        """Compute the objective value of a solution, feasible or not.

        Args:
            solution: indices into `weights`.

        Returns:
            The value. If float64 cannot hold it, it is rounded to the worse side.

        >>> lagjax.DegreeTree([(0, 1), (1, 2), (0, 2)], [1, 2, 4], 2).cost([0, 2])
        5.0
        """
        indices = self._indices(solution)
        terms = [self.weights[indices], np.array([self._constant])]
        if self._pair_costs is not None:
            terms.append(self._pair_costs[np.ix_(indices, indices)])
        return sum_down(*terms) if self._maximises else sum_up(*terms)

    def is_feasible(self, solution: ArrayLike) -> bool:
        """Check a solution.

        Args:
            solution: indices into `weights`.

        Returns:
            Whether it meets all the constraints.

        >>> lagjax.DegreeTree([(0, 1), (1, 2), (0, 2)], [1, 2, 4], [1, 2, 2]).is_feasible([0, 2])
        False
        """
        return self._standard.model.is_feasible(self._indices(solution))

    @cached_property
    def _standard(self) -> Standard:
        """Return the problem in the standard form, on which all bounds and searches work."""
        raise NotImplementedError

    def _obstacle(self) -> str | None:
        """Return a simple reason why there is no solution, if there is one."""
        return self._reason_in(self._standard.model)

    def _reason_in(self, model: StandardModel) -> str | None:
        """Return the model's simple reason for having no solution, with the vertices' places."""
        reason = model.obstacle()
        if reason is None or self._places is None:
            return reason
        added = model.labels[self.num_vertices :]
        return replace(model, labels=[*located(self.labels, self._places), *added]).obstacle()

    @property
    def _trusted(self) -> dict[str, object]:
        """Return those functions of the user's on which a bound rests, by their role."""
        return {}

    @property
    def _pair_costs(self) -> PerPair | None:
        return getattr(self, "pair_costs", None)

    @cached_property
    def _integral(self) -> bool:
        """Tell whether every solution has a whole cost."""
        costs = [each for each in (self.weights, self._pair_costs) if each is not None]
        return self._constant % 1 == 0 and all(np.all(each == np.floor(each)) for each in costs)

    @cached_property
    def _digest(self) -> str:
        """Return the SHA-256 of the data, without names.

        Files hold it, so it must never change.
        """
        digest = hashlib.sha256(f"{self.kind} {self.num_vertices}".encode())
        for field, values in self._arrays().items():
            array = np.asarray(values + 0.0, "<f8")  # Adding 0.0 turns −0 into 0.
            digest.update(f" {field} {array.size} ".encode() + array.tobytes())
        return digest.hexdigest()

    def _arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that define the problem, from which its digest is made."""
        return {field: np.asarray(getattr(self, field)) for field in self._data}

    # The split says which rows the oracle keeps. It changes no solution, so the digest omits it.

    @property
    def _split(self) -> str | None:
        """Say which rows of the oracle's blocks are dualised, if it has such rows."""
        return None

    def _split_as(self, split: object) -> Problem:
        """Return the problem with the `_split` that a stored file names."""
        return self

    @property
    def _remark(self) -> str | None:
        """Return what each result should say about how the problem was taken, if anything."""
        return None

    # These methods serve other costs on the same problem.

    @property
    def _shares_model(self) -> bool:
        """Tell whether the model's oracle and constraints would be the same under other costs."""
        return True

    @property
    def _cost_table(self) -> tuple[int, ...] | None:
        """Return the shape in which the costs may be given as a table, if there is one."""
        return None

    def _scenario_name(self, number: int) -> str:
        return f"{self.name}[{number}]"

    def _under(self, costs: ArrayLike, name: str) -> Self:
        """Return the problem with other costs. It shares all its other data with this one."""
        weights = numbers("costs", costs, self.weights.shape)
        other = self._copy(weights=weights, name=name)
        if self._attributes.unit:
            other._assign(_attributes=self._attributes._replace(unit=None))
        if self._shares_model:
            standard = self._standard
            model = replace(standard.model, weights=standard.costs_from(weights), name=name)
            other._assign(_standard=standard._replace(model=model))
        return other

    def _reading_also(self, file: Input) -> Self:
        """Return the problem with one more file that no output may replace."""
        return self._copy(_inputs=(*self._inputs, file))

    def _copy(self, **fields: object) -> Self:
        """Copy the problem with some fields replaced, and without checking it again."""
        other = object.__new__(type(self))
        other._assign(**self._given_fields() | fields)
        return other

    def _given_fields(self) -> dict[str, object]:
        """Return its data, without what it has worked out from that."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    # These methods show and check.

    @property
    def _description(self) -> str:
        """Say in plain words what is sought."""
        raise NotImplementedError

    def _statistics(self) -> Statistics:
        """Return the facts that `lagjax info` prints."""
        pairs = self.num_vertices * (self.num_vertices - 1) // 2
        return {
            "instance": self.name,
            "problem": self.kind,
            "vertices": self.num_vertices,
            "edges": self.num_edges,
            "density": self.num_edges / max(pairs, 1),
            "integer_costs": self._integral,
            **({"unit": unit} if (unit := self._attributes.unit) else {}),
            **value_range("weight", self.weights),
        }

    def _indices(self, solution: ArrayLike) -> Indices:
        """Check a user's solution, and return it as an array of indices."""
        is_plain = type(solution) is np.ndarray and solution.dtype == int and solution.ndim == 1
        if is_plain and cast(Indices, solution).view(np.uint).max(initial=0) < len(self.weights):
            return cast(Indices, solution)
        indices = whole_numbers("solution", solution, (None,))
        outside = indices >= len(self.weights)
        reject("solution", outside, lambda at: f"there is no index {indices[at]}")
        return indices

    def _edge(self, index: int) -> Edge:
        """Return the labels of an edge's two ends."""
        tail, head = self.edges[index]
        return self.labels[tail], self.labels[head]

    def _values(self, chosen: Indices) -> dict[Any, float] | None:
        """Return a solution as the values that are not 0, if the problem has variables."""
        return None

    def _budget_use(self, chosen: Indices) -> list[Record]:
        """List how much of each budget a solution uses. By default there are none."""
        return []

    def _cable_use(self, chosen: Indices) -> Record:
        """Describe a layout's loads and cables. By default there are none."""
        return {}

    def _properties(self, chosen: Indices) -> list[Record]:
        """Return a record for each item of a solution, with its weight and any load and cable."""
        use = self._cable_use(chosen)
        columns = {"weight": self.weights[np.sort(chosen)].tolist()}
        columns |= {key[:-1]: use[key] for key in ("loads", "cables") if key in use}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _feeding(self, chosen: Indices) -> list[Record]:
        """Return a record for each edge of a solution, with its `cost`, `root` and any `feeder`."""
        return [{"cost": cost, "root": None} for cost in self.weights[np.sort(chosen)].tolist()]

    def _keeping(self, graph: networkx.Graph) -> Self:
        """Keep the graph's attributes for the solution's files, and return the problem."""
        self._assign(_attributes=Attributes.of(graph))
        return self

    @property
    def _is_network(self) -> bool:
        """Tell whether the problem has capacities or points, which only later formats hold."""
        return False

    @property
    def _has_bends(self) -> bool:
        """Tell whether the edges were routed or given bends, so that solutions have lines."""
        is_routed = self._places is not None and self._places.is_routed
        return is_routed or getattr(self, "bends", None) is not None

    @property
    def _is_recent(self) -> bool:
        """Tell whether the problem has features that only the latest formats can hold."""
        return False

    def _label(self, index: int) -> Hashable | list[Hashable]:
        """Return one item of a solution as the user knows it."""
        return list(self._edge(index))

    # These methods keep the problem immutable.

    def _assign(self, **fields: object) -> None:
        """Set fields directly, which a problem otherwise does not allow."""
        vars(self).update(fields)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __getstate__(self) -> dict[str, object]:
        """Return only the data, so that a copy or a pickle works out the rest again."""
        state = self._given_fields()
        try:
            pickle.dumps(self._attributes)
        except Exception:  # A graph may hold anything, and the problem needs none of it.
            del state["_attributes"]
        return state

    def __setstate__(self, state: dict[str, object]) -> None:
        for name, value in state.items():
            vars(self)[name] = frozen(value.copy()) if isinstance(value, np.ndarray) else value

    def __repr__(self) -> str:
        size = f"{self.num_vertices} vertices, {self.num_edges} edges"
        return f"<{type(self).__name__} {self.name!r}: {size}>"


def value_range(name: str, values: np.ndarray) -> Statistics:
    """Return the least and the greatest of `values`, as statistics."""
    if not values.size:
        return {f"min_{name}": None, f"max_{name}": None}
    return {f"min_{name}": values.min().item(), f"max_{name}": values.max().item()}
