"""Define `SpanningTree`, the spanning tree problem with any mix of constraints."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lagjax._model import Budgets, Conflicts, Constraint, DegreeLimits, SpanningTrees, StandardModel
from lagjax._model.crossings import Crossings
from lagjax._model.loads import LoadedTrees, Loads
from lagjax._model.network import Network, allow_only_strings
from lagjax._model.rows import Added
from lagjax._model.standard import Standard
from lagjax._problems.capacities import (
    Cables,
    cable_use,
    checked_bends,
    checked_loads,
    checked_points,
    drawn,
    in_units,
    load_scale,
    network_of,
)
from lagjax._problems.labels import (
    Edge,
    Places,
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
from subproblems.crossings import passing
from subproblems.host_trees import component_labels
from subproblems.support.shapes import Indices, Matrix, Pairs, PerEdge, PerPair, PerVertex

if TYPE_CHECKING:
    import networkx

Budget: TypeAlias = tuple[ArrayLike, float]
OF_NETWORKS = "capacity", "demands", "cables", "no_crossings", "bends"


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
        capacity: the most load on an edge: one number, or one for each edge. An edge's load
            is the demand of all the vertices that reach their root through it.
        demands: a number above 0 for each vertex; by default 1. A root's is ignored. Demands and
            capacities count as the decimals that they print as, so 0.1 + 0.2 fits in 0.3.
        cables: in the place of `capacity`, pairs (capacity, price), or a mapping from names to
            such. An edge costs its weight times the lowest price that carries its load.
        no_crossings: the x and y of each vertex. Two edges, as straight lines, may then meet only
            at an end that they share.
        bends: with `no_crossings`, rows of an edge's index, an x and a y. An edge runs through its
            bends in their order. Edges may share bends, as long as they do not change sides.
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
    _data = "edges", "weights"  # Any of its `_keywords` count too.
    conflicts: Pairs
    limits: PerVertex | None
    pair_costs: PerPair | None
    required: Indices
    forbidden: Indices
    budgets: tuple[tuple[PerEdge, float], ...]
    budget_names: tuple[str, ...]
    roots: Indices
    maximise: bool
    capacity: float | PerEdge | None = None
    demands: PerVertex | None = None  # A root has a demand of 0.
    cables: Matrix | None = None
    cable_names: tuple[str, ...] | None = None
    no_crossings: Matrix | None = None
    bends: Matrix | None = None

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
        capacity: ArrayLike | None = None,
        demands: ArrayLike | None = None,
        cables: Cables | None = None,
        no_crossings: ArrayLike | None = None,
        bends: ArrayLike | None = None,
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
        self._assign(**checked_loads(self, capacity, demands, cables))
        if no_crossings is not None:
            points = checked_points(no_crossings, self.labels)
            self._assign(no_crossings=points, _places=Places(points, is_on_earth=False))
        if bends is not None:
            self._assign(bends=checked_bends(bends, self.no_crossings, self.num_edges))
            self._assign(_places=drawn(self))

    @classmethod
    def from_networkx(
        cls,
        graph: networkx.Graph,
        *,
        conflicts: Iterable[tuple[Edge, Edge]] = (),
        limits: int | str | Mapping[Hashable, int] | None = None,
        pair_costs: Mapping[tuple[Edge, Edge], float] | ArrayLike | None = None,
        required: Iterable[Edge] = (),
        forbidden: Iterable[Edge] = (),
        budgets: Mapping[str, float] | Iterable[tuple[str, float]] = (),
        roots: Iterable[Hashable] = (),
        capacity: float | str | None = None,
        demands: str | Mapping[Hashable, float] | None = None,
        cables: Cables | None = None,
        no_crossings: str | Mapping[Hashable, ArrayLike] | None = None,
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
            capacity: a number, or the edge attribute that holds one.
            demands, no_crossings: a mapping by vertex, or the vertex attribute that holds each.
            cables: as for the class.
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

        def by_vertex(values: Any) -> Any:
            if not isinstance(values, str):
                return values
            return {
                vertex: value for vertex, value in graph.nodes(data=values) if value is not None
            }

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
            capacity=edge_amounts(graph, capacity) if isinstance(capacity, str) else capacity,
            demands=by_vertex(demands),
            cables=cables,
            no_crossings=by_vertex(no_crossings),
            maximise=maximise,
            vertices=labels,
            name=name,
        )._keeping(graph)

    def cost(self, solution: ArrayLike) -> float:
        """Return a solution's cost. With cables, each link costs what its load requires."""
        if self.cables is None:
            return super().cost(solution)
        cost = sum_up(self._network.terms(self._indices(solution)))
        return 0.0 - cost if self.maximise else cost

    def is_feasible(self, solution: ArrayLike) -> bool:
        """Tell whether these edges form a solution that obeys every constraint."""
        indices = self._indices(solution)
        if self._has_loads:
            return self._network.admits(indices)
        if np.isin(indices, self._unusable).any() or not np.isin(self.required, indices).all():
            return False
        return self._standard.model.is_feasible(self._standard.solution_from(indices))

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self._assign(
            budgets=tuple((frozen(amounts.copy()), limit) for amounts, limit in self.budgets)
        )

    def _keywords(self) -> Record:
        """Return the keywords that build the problem again, beside `edges` and `weights`."""
        names = "conflicts", "limits", "pair_costs", "required", "forbidden", "roots", "maximise"
        budgets = dict(zip(self.budget_names, self.budgets, strict=True))
        keywords = {key: getattr(self, key) for key in names}
        keywords |= {key: names for key in OF_NETWORKS if (names := getattr(self, key)) is not None}
        if self.cable_names:
            keywords["cables"] = dict(
                zip(self.cable_names, keywords["cables"].tolist(), strict=True)
            )
        return keywords | {"budgets": budgets, "vertices": self.labels, "name": self.name}

    def _on_edges(self, kept: Indices, required: Indices) -> Self:
        """Return the problem with only the `kept` edges, none of them forbidden."""
        mask = np.isin(np.arange(self.num_edges), kept)
        keywords = self._keywords()
        keywords["conflicts"] = Conflicts(self.num_edges, self.conflicts).restricted(mask).pairs
        keywords["required"] = np.searchsorted(kept, required)
        keywords["forbidden"] = None
        keywords["budgets"] = {
            name: (amounts[kept], limit) for name, (amounts, limit) in keywords["budgets"].items()
        }
        if isinstance(self.capacity, np.ndarray):
            keywords["capacity"] = self.capacity[kept]
        if self.bends is not None:
            bends = self.bends[mask[self.bends[:, 0].astype(int)]]
            keywords["bends"] = np.column_stack([np.searchsorted(kept, bends[:, 0]), bends[:, 1:]])
        if self.pair_costs is not None:
            keywords["pair_costs"] = self.pair_costs[np.ix_(kept, kept)]
        return type(self)(self.edges[kept], self.weights[kept], **keywords)

    @cached_property
    def _has_loads(self) -> bool:
        """Tell whether a capacity or a cable's price can depend on the loads."""
        if self.demands is None or not self.demands.any():
            return False
        if self.capacity is None:
            return True
        scale = load_scale(self.demands)
        return bool(np.any(in_units(self.capacity, scale) < in_units(self.demands, scale).sum()))

    @cached_property
    def _network(self) -> Network:
        return network_of(self, self._unusable)

    @cached_property
    def _passing(self) -> Pairs:
        """List each edge with a vertex that it passes over, which is a crossing."""
        if self.no_crossings is None:
            return np.empty((0, 2), int)
        is_used = np.ones(self.num_vertices, bool)
        is_used[self.roots] = len(self.roots) == 1
        passes = passing(self.no_crossings, self.edges, is_used)
        return passes if self.bends is None else passes[~np.isin(passes[:, 0], self.bends[:, 0])]

    @cached_property
    def _unusable(self) -> Indices:
        """List the edges that are forbidden, or that pass over a vertex."""
        return np.union1d(self.forbidden, self._passing[:, 0])

    @cached_property
    def _listed_conflicts(self) -> Pairs:
        """Return the problem's conflicts, and the crossings that are likely to matter."""
        if self.no_crossings is None or self._has_loads:
            return self.conflicts
        usable = np.delete(np.arange(self.num_edges), self._unusable)
        weights = self.weights[usable] * (-1 if self.maximise else 1)
        crossings = Crossings.of(self.no_crossings, self.edges, self.bends).restricted(usable)
        likely = usable[crossings.likely(weights)]
        return np.unique(np.vstack([self.conflicts, likely]), axis=0)

    @cached_property
    def _standard(self) -> Standard:
        """Build the standard form. With capacities, it has a variable for each arc and load."""
        if not self._has_loads:
            return self._without_loads
        oracle = LoadedTrees.of(self._network)
        sides = oracle.rows(), Loads(self._network, oracle.edge_of)
        model = StandardModel(oracle.least_costs(), oracle, sides, None, self.name, self.labels)
        return Standard(model, oracle.edge_of, -1 if self.maximise else 1)

    @cached_property
    def _without_loads(self) -> Standard:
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
        model = StandardModel(
            weights, trees, self._sides(trees, roots), pair_costs, self.name, labels
        )
        kept = np.delete(np.arange(self.num_edges), self._unusable)
        if len(self._unusable):
            model = model.restricted(~np.isin(np.arange(len(edges)), self._unusable))
        if not len(model.conflicts.pairs):
            sides = (each for each in model.sides if not isinstance(each, Conflicts))
            model = replace(model, sides=tuple(sides))
        return Standard.of(model, maximise=self.maximise, kept=kept)

    def _sides(self, trees: SpanningTrees, roots: Indices) -> tuple[Constraint, ...]:
        """Return the side constraints, in the order of their multipliers."""
        sides: list[Constraint] = []
        if (limits := self.limits) is not None:
            if len(roots):
                limits = np.append(limits + np.bincount(roots, minlength=len(limits)), len(roots))
            sides.append(DegreeLimits(trees.edges, limits))
        sides.append(Conflicts(trees.size, self._listed_conflicts))
        if self.budgets:
            amounts, most = self._budget_arrays()
            amounts = np.pad(amounts, ((0, 0), (0, len(roots))))
            sides.append(Budgets(trees, amounts, most, self.budget_names))
        if self.no_crossings is not None:
            sides.append(Crossings.of(self.no_crossings, trees.edges, self.bends))
        return tuple(sides)

    def _obstacle(self) -> str | None:
        """Return a plain reason why there is no solution, if a quick check finds one."""
        if len(both := np.intersect1d(self.required, self.forbidden)):
            return f"the edge {self._edge(both[0])} is required and forbidden"
        for edge, vertex in self._passing[np.isin(self._passing[:, 0], self.required)].tolist():
            return f"the required edge {self._edge(edge)} passes over {self.labels[vertex]!r}"
        reason = self._reason_in(self._without_loads.model)
        if not reason and self._has_loads:
            reason = self._network.obstacle()
        return (
            f"without the forbidden edges, {reason}" if reason and len(self.forbidden) else reason
        )

    def _budget_use(self, chosen: Indices) -> list[Record]:
        """List how much of each budget the chosen edges use."""
        return [
            {"name": name, "used": sum_up(amounts[chosen]), "limit": limit}
            for name, (amounts, limit) in zip(self.budget_names, self.budgets, strict=True)
        ]

    def _cable_use(self, chosen: Indices) -> Record:
        """Describe the loads and cables of a layout, if the problem has demands."""
        return {} if self.demands is None else cable_use(self, self._network, np.sort(chosen))

    def _feeding(self, chosen: Indices) -> list[Record]:
        """Add each edge's cost, root and feeder.

        A feeder is named by its end away from the root.
        """
        records = super()._feeding(chosen := np.sort(chosen))
        if not len(self.roots):
            return records
        ends = self.edges[chosen]
        is_root = np.isin(ends, self.roots)
        parts = component_labels(self.num_vertices, ends[~is_root.any(axis=1)])
        feeders = np.where(is_root[:, :1], ends[:, ::-1], ends)[is_root.any(axis=1)].tolist()
        by_part = {parts[first]: (first, root) for first, root in feeders}
        costs = self.weights[chosen]
        if self.cables is not None:
            costs = self._network.terms(chosen) * (-1 if self.maximise else 1)
        inner = np.where(is_root[:, 0], ends[:, 1], ends[:, 0])
        for record, vertex, cost in zip(records, inner, costs.tolist(), strict=True):
            first, root = by_part[parts[vertex]]
            record.update(cost=cost, root=self.labels[root], feeder=self.labels[first])
        return records

    @cached_property
    def _integral(self) -> bool:
        """Tell whether every solution has a whole cost."""
        if self.cables is None:
            return super()._integral
        return bool(np.all(self._network.costs % 1 == 0))

    @property
    def _is_network(self) -> bool:
        return self.demands is not None or self.no_crossings is not None

    @property
    def _is_recent(self) -> bool:
        """Tell whether the problem has bends, decimals in its loads, or the bound for strings."""
        if self.demands is None:
            return self.bends is not None
        capacities = self.capacity if self.cables is None else self.cables[:, 0]
        has_decimals = np.any(self.demands % 1) or np.any(np.asarray(capacities) % 1)
        return bool(
            self.bends is not None or has_decimals or allow_only_strings(self.limits, self.roots)
        )

    @property
    def _remark(self) -> str | None:
        """Return a note on which routes the bounds cover, if the edges were routed."""
        if not (self._places and self._places.is_routed):
            return None
        usable = self.num_edges - len(self.forbidden)
        links = f"{usable:,} links" + f" that are left of {self.num_edges:,}" * (
            usable < self.num_edges
        )
        return f"the bounds hold among layouts of the {links}, each on its one shortest route"

    @property
    def _shares_model(self) -> bool:
        """Tell whether scenarios can share the model. A network's model depends on its costs."""
        return not self._is_network

    def _budget_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the budgets as a matrix of amounts and a vector of limits."""
        amounts = np.array([amounts for amounts, _ in self.budgets])
        limits = np.array([limit for _, limit in self.budgets])
        return amounts.reshape(len(limits), self.num_edges), limits

    def _arrays(self) -> dict[str, np.ndarray]:
        """Return the arrays that define the problem, from which its digest is made."""
        amounts, limits = self._budget_arrays()
        fields = {"edges": self.edges, "weights": self.weights, **self._keywords()}
        fields |= {"amounts": amounts, "budget_limits": limits, "cables": self.cables}
        unnamed = sorted(fields.keys() - {"budgets", "vertices", "name"})
        return {key: np.asarray(fields[key]) for key in unnamed if fields[key] is not None}

    def _statistics(self) -> Statistics:
        """Return the facts that `lagjax info` prints."""
        return {
            **super()._statistics(),
            "required": len(self.required),
            "forbidden": len(self.forbidden),
            "budgets": len(self.budgets),
            "roots": len(self.roots),
            "maximise": self.maximise,
            **self._load_statistics(),
        }

    def _load_statistics(self) -> Statistics:
        """Return the total demand and the largest capacity, if the problem has loads."""
        if self.demands is None:
            return {}
        network = self._network
        loads = {"demand": int(network.demands.sum()), "capacity": network.largest}
        return {name: network.as_given(load) for name, load in loads.items()}


def limits_by_name(
    budgets: Mapping[str, float] | Iterable[tuple[str, float]],
) -> Sequence[tuple[str, float]]:
    """Return the limits of budgets that are named by an attribute. Of two, the lower counts."""
    limits: dict[str, float] = {}
    try:
        for name, limit in budgets.items() if hasattr(budgets, "items") else budgets:
            value = float(numbers(f"the budget {name!r}", [limit], (1,))[0])
            limits[name] = min(value, limits.get(name, value))
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError("budgets must give a limit for each name, as in {'length': 120}") from None
    return tuple(limits.items())


def _named_budgets(
    budgets: Iterable[Budget] | Mapping[str, Budget], size: int
) -> dict[str, tuple[PerEdge, float]]:
    """Check the budgets, and return them by name. Those in a list are numbered."""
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


def _distinct(name: str, values: ArrayLike | None, what: str, size: int) -> Indices:
    """Check a list of indices below `size`, and return them sorted, with no repeats."""
    listed = sorted(values) if isinstance(values, set | frozenset) else values
    if listed is not None and np.asarray(listed, object).size and _is_mask(listed):
        raise InputError(f"{name} must hold indices, and not a mask; use np.flatnonzero")
    indices = whole_numbers(name, () if listed is None else listed, (None,))
    reject(name, indices >= size, lambda at: f"there is no {what} {indices[at]}")
    return frozen(np.unique(indices))


def _is_mask(values: ArrayLike) -> bool:
    return isinstance(np.asarray(values, object).flat[0], bool | np.bool_)
