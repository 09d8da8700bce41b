"""The spanning tree problem with any mix of constraints."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lagjax._model import Budgets, Conflicts, Constraint, DegreeLimits, Model, SpanningTrees
from lagjax._model.model import Added
from lagjax._model.standard import Standard
from lagjax._problems.labels import (
    Edge,
    Vertices,
    edge_amounts,
    edge_indices,
    edge_pair_indices,
    edge_weights,
    pair_matrix,
    structure,
    vertex_indices,
    vertex_limits,
)
from lagjax._problems.problem import Statistics
from lagjax._problems.trees import TreeProblem
from lagjax._problems.validation import frozen, numbers, reject, whole_numbers
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.rounding import sum_up
from subproblems.support.shapes import Indices, Pairs, PerEdge, PerPair, PerVertex

if TYPE_CHECKING:
    import networkx

Budget: TypeAlias = tuple[ArrayLike, float]


class SpanningTree(TreeProblem):
    """Find the best spanning tree under any mix of constraints. With none, it is a plain one.

    Args:
        edges: m×2, with vertices counted from 0.
        weights: a cost for each edge.
        conflicts, limits, pair_costs: as for `ConflictTree`, `DegreeTree` and `QuadraticTree`.
        required, forbidden: indices into `edges`.
        budgets: pairs (amounts, limit), with an amount of either sign for each edge; or a mapping
            from names to such pairs. A tree keeps a budget if the exact sum of its amounts, as
            float64 holds them, is at most the limit. So 0.1 + 0.2 exceeds 0.3: prefer whole units.
        roots: vertices. The solution is then a forest with one of them in each tree.
        maximise: find the dearest tree. A result's `lower_bound` is then its tree's value.
        vertices: their count, or a list of labels. By default, those that `edges` reach.
        name: for results and messages.

    >>> edges = [(0, 1), (1, 2), (0, 2), (2, 3), (0, 3)]
    >>> lengths = [9, 9, 1, 1, 1]
    >>> problem = lagjax.SpanningTree(edges, [1, 1, 3, 4, 6], limits=2, budgets=[(lengths, 12)])
    >>> lagjax.solve(problem).solution
    [[0, 1], [0, 2], [2, 3]]
    """

    kind = "tree"
    _mixes = True
    _data = "edges", "weights"  # and any of its `_keywords`
    conflicts: Pairs
    limits: PerVertex | None
    pair_costs: PerPair | None
    required: Indices
    forbidden: Indices
    budgets: tuple[tuple[PerEdge, float], ...]
    budget_names: tuple[str, ...]
    roots: Indices
    maximise: bool

    def __init__(
        self,
        edges: ArrayLike,
        weights: ArrayLike,
        *,
        conflicts: ArrayLike | None = None,
        limits: ArrayLike | None = None,
        pair_costs: ArrayLike | None = None,
        required: ArrayLike | None = None,
        forbidden: ArrayLike | None = None,
        budgets: Iterable[Budget] | Mapping[str, Budget] | None = None,
        roots: ArrayLike | None = None,
        maximise: bool = False,
        vertices: Vertices = None,
        name: str = "instance",
    ) -> None:
        if vertices is None and limits is not None and np.ndim(limits):
            vertices = np.shape(limits)[0]
        super().__init__(edges, weights, vertices, name)
        if not isinstance(maximise, bool | np.bool_):
            raise InputError(f"maximise must be True or False, not {maximise!r}")
        named = _named_budgets(() if budgets is None else budgets, self.num_edges)
        self._assign(
            conflicts=self._checked_conflicts(() if conflicts is None else conflicts),
            limits=None if limits is None else self._checked_limits(limits),
            pair_costs=None if pair_costs is None else self._checked_pair_costs(pair_costs),
            required=_distinct("required", required, "edge", self.num_edges),
            forbidden=_distinct("forbidden", forbidden, "edge", self.num_edges),
            budgets=tuple(named.values()),
            budget_names=tuple(named),
            roots=_distinct("roots", roots, "vertex", self.num_vertices),
            maximise=bool(maximise),
            _maximises=bool(maximise),
        )

    @classmethod
    def from_networkx(
        cls,
        graph: "networkx.Graph",
        *,
        conflicts: Iterable[tuple[Edge, Edge]] = (),
        limits: int | str | Mapping[Hashable, int] | None = None,
        pair_costs: Mapping[tuple[Edge, Edge], float] | ArrayLike | None = None,
        required: Iterable[Edge] = (),
        forbidden: Iterable[Edge] = (),
        budgets: Mapping[str, float] | Iterable[tuple[str, float]] = (),
        roots: Iterable[Hashable] = (),
        maximise: bool = False,
        weight: str = "weight",
        name: str | None = None,
    ) -> Self:
        """Build from a networkx graph.

        Args:
            graph: undirected, with no parallel edges.
            conflicts, limits, pair_costs: as for the `from_networkx` of the other classes.
            required, forbidden: edges of the graph.
            budgets: the limit for each of some edge attributes, as a mapping or as pairs.
            roots: vertices of the graph.
            maximise: find the dearest tree.
            weight: the attribute that holds the costs. With none on any edge, all are 1.
            name: by default, the graph's.

        Returns:
            The problem, with the graph's labels and its order of edges.

        >>> graph = networkx.cycle_graph("abc")
        >>> networkx.set_edge_attributes(graph, 5, "length")
        >>> lagjax.SpanningTree.from_networkx(graph, budgets={"length": 12}).budget_names
        ('length',)
        """
        edges, labels, name = structure(graph, name)
        return cls(
            edges,
            edge_weights(graph, weight),
            conflicts=edge_pair_indices(graph, conflicts),
            limits=None if limits is None else vertex_limits(graph, limits),
            pair_costs=None if pair_costs is None else pair_matrix(graph, pair_costs),
            required=edge_indices(graph, required),
            forbidden=edge_indices(graph, forbidden),
            budgets={
                attribute: (edge_amounts(graph, attribute), limit)
                for attribute, limit in limits_by_name(budgets)
            },
            roots=vertex_indices(graph, roots),
            maximise=maximise,
            vertices=labels,
            name=name,
        )

    def is_feasible(self, solution: ArrayLike) -> bool:
        indices = self._indices(solution)
        if np.isin(indices, self.forbidden).any() or not np.isin(self.required, indices).all():
            return False
        return self._standard.model.is_feasible(self._standard.solution_from(indices))

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self._assign(budgets=tuple((frozen(own.copy()), limit) for own, limit in self.budgets))

    def _keywords(self) -> Record:
        """Those that build it again, beside `edges` and `weights`."""
        own = "conflicts", "limits", "pair_costs", "required", "forbidden", "roots", "maximise"
        budgets = dict(zip(self.budget_names, self.budgets, strict=True))
        found = {key: getattr(self, key) for key in own}
        return found | {"budgets": budgets, "vertices": self.labels, "name": self.name}

    def _on_edges(self, kept: Indices, required: Indices) -> Self:
        """With only the `kept` edges, none of them forbidden."""
        mask = np.isin(np.arange(self.num_edges), kept)
        keywords = self._keywords()
        keywords["conflicts"] = Conflicts(self.num_edges, self.conflicts).restricted(mask).pairs
        keywords["required"] = np.searchsorted(kept, required)
        keywords["forbidden"] = None
        keywords["budgets"] = {
            name: (amounts[kept], limit) for name, (amounts, limit) in keywords["budgets"].items()
        }
        if self.pair_costs is not None:
            keywords["pair_costs"] = self.pair_costs[np.ix_(kept, kept)]
        return type(self)(self.edges[kept], self.weights[kept], **keywords)

    @cached_property
    def _standard(self) -> Standard:
        """Drop the forbidden edges, and join several roots to a new vertex by required edges."""
        roots = self.roots if len(self.roots) > 1 else self.roots[:0]
        added = len(roots)
        labels = (*self.labels, Added.ROOT) if added else self.labels
        edges = np.vstack([self.edges, np.column_stack([roots, np.full(added, self.num_vertices)])])
        required = np.arange(len(edges)) >= self.num_edges
        required[self.required] = True
        trees = SpanningTrees(len(labels), edges, required)
        pair_costs = None if self.pair_costs is None else np.pad(self.pair_costs, (0, added))
        weights = np.pad(self.weights, (0, added))
        model = Model(weights, trees, self._sides(trees, roots), pair_costs, self.name, labels)
        kept = np.delete(np.arange(self.num_edges), self.forbidden)
        if len(self.forbidden):
            model = model.restricted(~np.isin(np.arange(len(edges)), self.forbidden))
        if not len(model.conflicts.pairs):
            sides = (each for each in model.sides if not isinstance(each, Conflicts))
            model = replace(model, sides=tuple(sides))
        return Standard.of(model, maximise=self.maximise, kept=kept)

    def _sides(self, trees: SpanningTrees, roots: Indices) -> tuple[Constraint, ...]:
        """In the order of their multipliers."""
        sides: list[Constraint] = []
        if (limits := self.limits) is not None:
            if len(roots):
                limits = np.append(limits + np.bincount(roots, minlength=len(limits)), len(roots))
            sides.append(DegreeLimits(trees.edges, limits))
        sides.append(Conflicts(trees.size, self.conflicts))
        if self.budgets:
            amounts, most = self._budget_arrays()
            amounts = np.pad(amounts, ((0, 0), (0, len(roots))))
            sides.append(Budgets(trees, amounts, most, self.budget_names))
        return tuple(sides)

    def _obstacle(self) -> str | None:
        if len(both := np.intersect1d(self.required, self.forbidden)):
            return f"the edge {self._edge(both[0])} is required and forbidden"
        reason = super()._obstacle()
        return (
            f"without the forbidden edges, {reason}" if reason and len(self.forbidden) else reason
        )

    def _budget_use(self, chosen: Indices) -> list[Record]:
        return [
            {"name": name, "used": sum_up(amounts[chosen]), "limit": limit}
            for name, (amounts, limit) in zip(self.budget_names, self.budgets, strict=True)
        ]

    def _budget_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        amounts = np.array([amounts for amounts, _ in self.budgets])
        limits = np.array([limit for _, limit in self.budgets])
        return amounts.reshape(len(limits), self.num_edges), limits

    def _arrays(self) -> dict[str, np.ndarray]:
        amounts, limits = self._budget_arrays()
        given = {"edges": self.edges, "weights": self.weights, **self._keywords()}
        given |= {"amounts": amounts, "budget_limits": limits}
        unnamed = sorted(given.keys() - {"budgets", "vertices", "name"})
        return {key: np.asarray(given[key]) for key in unnamed if given[key] is not None}

    def _statistics(self) -> Statistics:
        return {
            **super()._statistics(),
            "required": len(self.required),
            "forbidden": len(self.forbidden),
            "budgets": len(self.budgets),
            "roots": len(self.roots),
            "maximise": self.maximise,
        }


def limits_by_name(
    budgets: Mapping[str, float] | Iterable[tuple[str, float]],
) -> Sequence[tuple[str, float]]:
    """Of budgets whose amounts are in an attribute or a column. Two of one name leave the lower."""
    found: dict[str, float] = {}
    try:
        for name, limit in budgets.items() if hasattr(budgets, "items") else budgets:
            value = float(numbers(f"the budget {name!r}", [limit], (1,))[0])
            found[name] = min(value, found.get(name, value))
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError("budgets must give a limit for each name, as in {'length': 120}") from None
    return tuple(found.items())


def _named_budgets(
    budgets: Iterable[Budget] | Mapping[str, Budget], size: int
) -> dict[str, tuple[PerEdge, float]]:
    if not isinstance(budgets, Iterable):
        raise InputError(f"budgets must be a list of pairs (amounts, limit), not {budgets!r}")
    if not isinstance(budgets, Mapping):
        budgets = {f"budget {number}": each for number, each in enumerate(budgets, 1)}
    named = {}
    for name, budget in budgets.items():
        try:
            amounts, limit = budget
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a pair (amounts, limit), in a list of such") from None
        checked = numbers(f"the amounts of {name}", amounts, (size,))
        named[str(name)] = checked, float(numbers(f"the limit of {name}", [limit], (1,))[0])
    return named


def _distinct(name: str, given: ArrayLike | None, what: str, size: int) -> Indices:
    listed = sorted(given) if isinstance(given, set | frozenset) else given
    if listed is not None and np.asarray(listed, object).size and _is_mask(listed):
        raise InputError(f"{name} must hold indices, and not a mask; use np.flatnonzero")
    indices = whole_numbers(name, () if listed is None else listed, (None,))
    reject(name, indices >= size, lambda at: f"there is no {what} {indices[at]}")
    return frozen(np.unique(indices))


def _is_mask(values: ArrayLike) -> bool:
    return isinstance(np.asarray(values, object).flat[0], bool | np.bool_)
