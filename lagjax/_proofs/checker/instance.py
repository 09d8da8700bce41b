"""Build an instance as the checker sees it, from the user's data alone."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import cast

import numpy as np

from lagjax._problems import KStableSet, Model, Problem, SpanningTree
from lagjax._problems.own_model import separated_rows
from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.arithmetic import Exact, common_power, down, indices, total
from lagjax._proofs.checker.easy_sets import easy_set
from lagjax._proofs.checker.geometry import CheckedDrawing
from lagjax._proofs.checker.networks import CheckedLoadedTrees, CheckedNetwork
from lagjax._proofs.checker.oracles import CheckedSet, CheckedSubsets, CheckedTrees, forest
from lagjax._proofs.checker.rows import CheckedRows
from subproblems.support.shapes import Edges, Indices, Mask, PerPair, PerVariable


@dataclass(frozen=True)
class Instance:
    """An instance minimises its costs over the oracle's set, within the side constraints."""

    weights: np.ndarray
    oracle: CheckedSet
    conflicts: np.ndarray  # They are pairs of items, in increasing order.
    pair_costs: np.ndarray | None = None
    limits: np.ndarray | None = None
    required: np.ndarray | None = None  # It is a mask.
    budgets: tuple[tuple[PerVariable, float], ...] = ()
    forbidden: np.ndarray | None = None  # It is a mask, at a node of a search.
    rows: CheckedRows | None = None
    separate: Callable[[PerVariable], CheckedRows] | None = None  # A user's function is trusted.
    drawing: CheckedDrawing | None = None  # It holds the edges that may not cross.

    @property
    def loaded(self) -> CheckedLoadedTrees | None:
        """Return the oracle if it is that of trees with loads, and else None."""
        return self.oracle if isinstance(self.oracle, CheckedLoadedTrees) else None

    @property
    def trees(self) -> CheckedTrees:
        """Return the oracle, for a step that holds only for spanning trees."""
        if not isinstance(self.oracle, CheckedTrees):
            raise Refuted("it takes a step that needs a spanning tree")
        return self.oracle

    @property
    def count(self) -> int:
        """Return a solution's size, for a step that holds only if all solutions have one size."""
        if self.oracle.count is None:
            raise Refuted("it takes a step that needs all solutions to have one size")
        return self.oracle.count

    @property
    def forced(self) -> Mask:
        return np.zeros(len(self.weights), bool) if self.required is None else self.required

    @property
    def alive(self) -> Mask:
        """Mark the variables that are not forbidden."""
        return np.ones(len(self.weights), bool) if self.forbidden is None else ~self.forbidden

    @property
    def free(self) -> Mask:
        return self.alive & ~self.forced

    def fixing(self, forced: Indices, forbidden: Indices) -> "Instance":
        """Return the instance with these free items decided."""
        required = self.forced.copy()
        required[forced] = True
        barred = ~self.alive
        barred[forbidden] = True
        return replace(self, required=required, forbidden=barred)

    def ordering(self, costs: PerVariable) -> PerVariable:
        """Return the costs with −∞ for each forced variable, and +∞ for each forbidden one."""
        return np.where(self.forced, -np.inf, np.where(self.alive, costs, np.inf))

    def cheapest(self, costs: PerVariable, through: int | None = None) -> Exact:
        """Return the least total of `costs` over the oracle's set, within the fixings.

        With `through`, only the solutions with that item count.
        """
        order = self.ordering(costs)
        if self.loaded and through is None:
            return self.loaded.program(np.where(self.alive, costs, np.inf)).value()
        if through is not None:
            order[through] = -np.inf
        order = self.oracle.resolved(order)
        chosen = self.oracle.cheapest(order)
        if np.sum(order[chosen] == -np.inf) < np.sum(order == -np.inf):
            return math.inf
        terms = np.where(np.isfinite(order), order, costs)[chosen]
        return total(terms) if self.alive[chosen].all() else math.inf

    def grain(self) -> Fraction:
        """Return a number of which every solution's cost is a multiple."""
        rows = [self.weights, *(() if self.pair_costs is None else self.pair_costs)]
        rows = list(self.loaded.true_costs()) if self.loaded else rows
        return min((common_power(row) for row in rows if row.any()), default=Fraction(1))

    def rounded_up(self, bound: Exact) -> Exact:
        """Round a bound up to the next multiple of the costs' grain, as every cost is one."""
        if not isinstance(bound, Fraction):
            return bound
        grain = self.grain()
        return math.ceil(bound / grain) * grain

    def rescaled(self, exponents: object) -> "Instance":
        """Return the instance with its costs, and then each budget, times these powers of two."""
        if not isinstance(exponents, list) or len(exponents) != 1 + len(self.budgets):
            raise Refuted("it needs an exponent for the costs, and one for each budget")
        costs, *others = exponents
        budgets = tuple(
            (_times(amounts, power), float(_times(np.array(limit), power)))
            for (amounts, limit), power in zip(self.budgets, others, strict=True)
        )
        pair_costs = None if self.pair_costs is None else _times(self.pair_costs, costs)
        weights = _times(self.weights, costs)
        return replace(self, weights=weights, pair_costs=pair_costs, budgets=budgets)

    def floor(self) -> Exact:
        """Return the trivial bound, where an item pays its weight and its cheapest pair costs."""
        if self.loaded:
            return self.loaded.floor(self.weights)
        if self.pair_costs is None:
            return self.cheapest(self.weights)
        return self.cheapest(_least_prices(self.weights, self.pair_costs, self.oracle.count))

    def ceiling(self) -> Exact:
        """Return a cost that no solution exceeds."""
        if self.loaded:
            return self.loaded.ceiling()
        prices = self.weights
        if self.pair_costs is not None:
            prices = -_least_prices(-self.weights, -self.pair_costs, self.oracle.count)
        return total(prices[CheckedSubsets(self.oracle.count).cheapest(-prices)])

    def tightened_budgets(self) -> list[tuple[PerVariable, float]]:
        """Return the budgets with each limit rounded down to a multiple of its amounts' divisor."""
        units = (common_power(amounts) for amounts, _ in self.budgets)
        return [
            (amounts, -down(-(Fraction(limit) // unit) * unit))
            for (amounts, limit), unit in zip(self.budgets, units, strict=True)
        ]

    def on_edges(self, kept: Mask) -> "Instance":
        """Return the instance on the kept edges, which are numbered anew."""
        if self.separate:
            raise Refuted("a model with separate cannot be narrowed")
        places = np.cumsum(kept) - 1
        return replace(
            self,
            weights=self.weights[kept],
            oracle=self.oracle.on_items(kept),
            conflicts=places[self.conflicts[kept[self.conflicts].all(axis=1)]],
            pair_costs=None if self.pair_costs is None else self.pair_costs[np.ix_(kept, kept)],
            required=self.forced[kept],
            forbidden=~self.alive[kept],
            budgets=tuple((amounts[kept], limit) for amounts, limit in self.budgets),
            rows=self.rows and self.rows.on_items(kept),
            drawing=self.drawing and self.drawing._replace(edges=self.drawing.edges[kept]),
        )

    @property
    def conflict_keys(self) -> set[int]:
        """Return each conflict of items e < f as the number e·m + f."""
        pairs = np.sort(self.conflicts)
        return set((pairs[:, 0] * len(self.weights) + pairs[:, 1]).tolist())

    def conflict_matrix(self) -> np.ndarray:
        """Return a symmetric matrix that marks each pair in conflict."""
        matrix = np.zeros((len(self.weights),) * 2, bool)
        matrix[tuple(self.conflicts.T)] = True
        return matrix | matrix.T

    def has_choice(self) -> bool:
        """Tell whether the oracle has a solution, the fixings and the side constraints aside."""
        if self.loaded:
            return len(self.weights) > 0
        return self.oracle.holds(self.oracle.cheapest(self.weights))

    def is_obviously_infeasible(self) -> bool:
        """Tell whether the oracle has no solution, or the degree limits plainly allow no tree."""
        if not self.has_choice():
            return True
        if self.limits is None or not self.count:
            return False
        size = self.trees.size
        edges = self.trees.edges
        usable = np.minimum(self.limits, np.bincount(edges.ravel(), minlength=size))
        if not usable.all() or usable.sum() < 2 * self.count:
            return True
        # The vertices that may have two edges must be joined, and must reach the others.
        inner = self.limits > 1
        among = edges[inner[edges].all(axis=1)]
        joined = len(forest(size, among, np.zeros(len(among)))) == inner.sum() - 1
        reached = np.unique(edges[inner[edges].any(axis=1)])
        return size > 2 and not (joined and len(reached) == size)


def whole(problem: Problem) -> Instance:
    """Return a problem as a minimisation, still with its forbidden edges and without capacities."""
    size = problem.num_vertices
    if isinstance(problem, KStableSet):
        return Instance(problem.weights, CheckedSubsets(problem.k), problem.edges)
    if isinstance(problem, Model):
        return _of_model(problem)
    if not problem._spans:
        raise Refuted(f"{problem.kind} has no certificates")
    pair_costs = getattr(problem, "pair_costs", None)
    sign = -1 if getattr(problem, "maximise", False) else 1
    instance = Instance(
        sign * problem.weights,
        CheckedTrees(size, problem.edges),
        conflicts=getattr(problem, "conflicts", np.empty((0, 2), int)),
        pair_costs=None if pair_costs is None else sign * pair_costs,
        limits=getattr(problem, "limits", None),
        required=np.isin(np.arange(problem.num_edges), getattr(problem, "required", ())),
        budgets=getattr(problem, "budgets", ()),
    )
    roots = np.asarray(getattr(problem, "roots", ()))
    instance = _joined(instance, roots) if len(roots) > 1 else instance
    if (drawing := CheckedDrawing.of(problem)) is None:
        return instance
    # The solver lists some crossings as conflicts. Each is checked.
    listed = cast(SpanningTree, problem)._listed_conflicts
    is_own = np.isin(listed @ [problem.num_edges, 1], instance.conflicts @ [problem.num_edges, 1])
    if is_own.sum() < len(instance.conflicts) or not drawing.all_cross(listed[~is_own]):
        raise Refuted("it takes two edges to cross that do not")
    return replace(instance, conflicts=listed, drawing=drawing._replace(edges=instance.trees.edges))


def network_of(problem: Problem) -> CheckedNetwork | None:
    """Return a problem's network, if it has capacities that can matter."""
    if not isinstance(problem, SpanningTree) or problem.demands is None:
        return None
    return network if (network := CheckedNetwork(problem)).has_loads else None


def with_loads(network: CheckedNetwork, allowed: Mask) -> Instance | None:
    """Return the instance with a variable for each arc and level, or None if it has no layout."""
    oracle = network.variables(allowed[: len(network.edges)])
    is_stranded = len(np.unique(oracle.arcs[:, 0])) < np.sum(~network.is_root)
    if is_stranded or network.lacks_feeders(allowed[: len(network.edges)]):
        return None
    return Instance(oracle.weights(), oracle, np.empty((0, 2), int), rows=oracle.rows())


def _of_model(model: Model) -> Instance:
    """Copy a user's `Model` into the checker's own terms, as a minimisation."""

    def separate(point: PerVariable) -> CheckedRows:
        assert model.separate
        return CheckedRows.of(*separated_rows(model.separate, point))

    sign = -1 if model.maximise else 1
    return Instance(
        sign * model.costs,
        easy_set(model.oracle, len(model.costs)),
        model.conflicts,
        None if model.pair_costs is None else sign * model.pair_costs,
        rows=CheckedRows.of(model.rows, model.lower, model.upper) if len(model.lower) else None,
        separate=separate if model.separate else None,
    )


def allowed_edges(problem: Problem, instance: Instance) -> Mask:
    """Mark the edges that are neither forbidden nor pass over a vertex."""
    barred = getattr(problem, "forbidden", ())
    if instance.drawing and isinstance(problem, SpanningTree):
        # The solver names edges that pass over a vertex, which has an edge unless it is a root.
        edges, vertices = problem._passing.T
        is_idle = len(problem.roots) > 1 and np.isin(vertices, problem.roots).any()
        if is_idle or not instance.drawing.passes(edges, vertices).all():
            raise Refuted("it takes an edge to pass over a vertex, and it does not")
        barred = np.append(problem.forbidden, edges)
    return ~np.isin(np.arange(len(instance.weights)), barred)


def allowed(problem: Problem) -> Instance:
    """Return the problem's instance, on the edges that a solution may use."""
    instance = whole(problem)
    return instance.on_edges(allowed_edges(problem, instance))


def _joined(instance: Instance, roots: Indices) -> Instance:
    """Join the roots to a new vertex, to turn a forest with one root in each tree into a tree."""
    size = instance.trees.size
    added = len(roots)
    limits = instance.limits
    if limits is not None:
        limits = np.append(limits + np.isin(np.arange(size), roots), added)
    return Instance(
        np.pad(instance.weights, (0, added)),
        CheckedTrees(size + 1, np.vstack([instance.trees.edges, [(root, size) for root in roots]])),
        instance.conflicts,
        None if instance.pair_costs is None else np.pad(instance.pair_costs, (0, added)),
        limits,
        np.append(instance.forced, np.ones(added, bool)),
        tuple((np.pad(amounts, (0, added)), limit) for amounts, limit in instance.budgets),
    )


def merged_vertices(instance: Instance, forced: Mask) -> np.ndarray:
    """Contract the `forced` edges, and return the first vertex of each vertex's component."""
    label = np.arange(instance.trees.size)
    for ends in instance.trees.edges[forced]:
        label[label == label[ends].max()] = label[ends].min()
    return label


def contracted(instance: Instance, forced: Mask, kept: Mask, conflict: PerPair) -> Instance:
    """Return the instance with the `forced` edges contracted, on the `kept` edges.

    Merged vertices are numbered in the order of their first members.
    """
    names, merged = np.unique(merged_vertices(instance, forced), return_inverse=True)
    pairs = np.argwhere(np.triu(conflict[np.ix_(kept, kept)]))
    return Instance(
        instance.weights[kept], CheckedTrees(len(names), merged[instance.trees.edges[kept]]), pairs
    )


def _least_prices(weights: PerVariable, pair_costs: PerPair, count: int | None) -> PerVariable:
    """Price each item at its weight plus the least pair costs that it can have."""
    prices = []
    for edge, row in enumerate(pair_costs):
        others = np.delete(row, edge)
        partners = others[others < 0] if count is None else np.sort(others)[: count - 1]
        prices.append(down(total(np.append(partners, [weights[edge], row[edge]]))))
    return np.array(prices)


def _times(values: np.ndarray, exponent: object) -> np.ndarray:
    """Multiply by a power of two, and refute an exponent that would lose a digit."""
    if type(exponent) is int and abs(exponent) < 3000:
        with np.errstate(over="ignore", under="ignore"):
            scaled = np.ldexp(values, exponent)
            is_exact = np.array_equal(np.ldexp(scaled, -exponent), values)
        if is_exact and np.all(np.abs(scaled) < 1e120):
            return scaled
    raise Refuted(f"the exponent {exponent!r} would change the instance's digits")


def value(problem: Problem, chosen: Indices) -> float:
    """Return a feasible solution's objective, rounded so that it bounds the optimum."""
    indices("solution", chosen, len(problem.weights))
    if problem.kind == "wcm":
        if not _is_connected_matching(problem.num_vertices, problem.edges, chosen):
            raise Refuted("the solution is not feasible")
        return down(total(problem.weights[chosen]))
    if (cost := true_cost(problem, chosen)) == math.inf:
        raise Refuted("the solution is not feasible")
    cost += minimised_constant(problem)
    return 0.0 + down(-cost) if problem._maximises else 0.0 - down(-cost)


def minimised_constant(problem: Problem) -> Fraction:
    """Return the constant of the objective, as for a minimisation. An `Instance` has none."""
    return Fraction(-problem._constant if problem._maximises else problem._constant)


def true_cost(problem: Problem, chosen: Indices) -> Exact:
    """Return the cost of the user's edges as for a minimisation, or infinity if infeasible."""
    instance = whole(problem)
    to_roots = np.arange(len(problem.weights), len(instance.weights))
    cost = cost_if_feasible(instance, np.append(chosen, to_roots))
    if cost == math.inf or np.isin(chosen, getattr(problem, "forbidden", ())).any():
        return math.inf
    return network.cost(chosen) if (network := network_of(problem)) else cost


def cost_if_feasible(instance: Instance, chosen: Indices) -> Exact:
    """Return the solution's exact cost, or infinity if it breaks a constraint."""
    if not _is_feasible(instance, chosen):
        return math.inf
    cost = total(instance.weights[chosen])
    if instance.pair_costs is not None:
        cost += total(instance.pair_costs[np.ix_(chosen, chosen)])
    return cost


def _is_feasible(instance: Instance, chosen: Indices) -> bool:
    """Tell whether the chosen items obey the oracle and every constraint."""
    is_chosen = np.zeros(len(instance.weights), bool)
    is_chosen[chosen] = True
    if len(chosen) != is_chosen.sum() or not instance.oracle.holds(chosen):
        return False
    if is_chosen[instance.conflicts].all(axis=1).any():
        return False
    if np.any(instance.forced & ~is_chosen):
        return False
    if any(total(amounts[chosen]) > limit for amounts, limit in instance.budgets):
        return False
    if instance.rows and not instance.rows.hold(is_chosen):
        return False
    if instance.separate and not instance.separate(1.0 * is_chosen).hold(is_chosen):
        return False
    if instance.drawing and instance.drawing.any_cross(chosen):
        return False
    if instance.limits is None:
        return True
    degrees = np.bincount(instance.trees.edges[chosen].ravel(), minlength=instance.trees.size)
    return bool(np.all(degrees <= instance.limits))


def _is_connected_matching(size: int, edges: Edges, chosen: Indices) -> bool:
    """Tell whether the chosen edges are a matching whose vertices induce a connected graph."""
    covered = np.bincount(edges[chosen].ravel(), minlength=size)
    inside = edges[(covered[edges] > 0).all(axis=1)]
    joins = len(forest(size, inside, np.zeros(len(inside))))
    return covered.max() <= 1 and joins >= covered.sum() - 1
