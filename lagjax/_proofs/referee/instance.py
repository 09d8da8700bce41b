"""An instance as the referee sees it."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from lagjax._problems import KStableSet, Problem
from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.arithmetic import Exact, common_power, down, total
from lagjax._proofs.referee.textbook import forest
from subproblems.support.shapes import Indices, Mask, PerEdge, PerPair


@dataclass(frozen=True)
class Instance:
    """Choose `count` items: the edges of a spanning tree or, with no `edges`, any."""

    weights: np.ndarray
    count: int
    size: int
    edges: np.ndarray | None
    conflicts: np.ndarray  # pairs of items, in increasing order
    pair_costs: np.ndarray | None = None
    limits: np.ndarray | None = None
    required: np.ndarray | None = None  # a mask
    budgets: tuple[tuple[PerEdge, float], ...] = ()
    forbidden: np.ndarray | None = None  # a mask, at a node of a search

    @property
    def forced(self) -> Mask:
        return np.zeros(len(self.weights), bool) if self.required is None else self.required

    @property
    def alive(self) -> Mask:
        return np.ones(len(self.weights), bool) if self.forbidden is None else ~self.forbidden

    @property
    def free(self) -> Mask:
        return self.alive & ~self.forced

    def fixing(self, forced: Indices, forbidden: Indices) -> "Instance":
        """With these free edges decided."""
        required = self.forced.copy()
        required[forced] = True
        barred = ~self.alive
        barred[forbidden] = True
        return replace(self, required=required, forbidden=barred)

    def ordering(self, costs: PerEdge) -> PerEdge:
        return np.where(self.forced, -np.inf, np.where(self.alive, costs, np.inf))

    def cheapest(self, costs: PerEdge, through: int | None = None) -> Exact:
        """The least total of `costs` over all choices, the side constraints aside."""
        if self.edges is None:
            return total(np.sort(costs)[: self.count])
        order = self.ordering(costs)
        if through is not None:
            order[through] = -np.inf
        chosen = forest(self.size, self.edges, order)
        if np.sum(order[chosen] == -np.inf) < np.sum(order == -np.inf):
            return math.inf
        return total(costs[chosen]) if self.alive[chosen].all() else math.inf

    def grain(self) -> Fraction:
        """Every solution's cost is a multiple of it."""
        rows = [self.weights, *(() if self.pair_costs is None else self.pair_costs)]
        return min((common_power(row) for row in rows if row.any()), default=Fraction(1))

    def rounded_up(self, bound: Exact) -> Exact:
        if not isinstance(bound, Fraction):
            return bound
        grain = self.grain()
        return math.ceil(bound / grain) * grain

    def rescaled(self, exponents: object) -> "Instance":
        """With the costs, and then each budget, multiplied by these powers of two."""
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
        """The trivial bound. An edge pays its weight, and at least its cheapest pair costs."""
        if self.pair_costs is None:
            return self.cheapest(self.weights)
        return self.cheapest(_least_prices(self.weights, self.pair_costs, self.count))

    def ceiling(self) -> Exact:
        """No solution costs more."""
        prices = self.weights
        if self.pair_costs is not None:
            prices = -_least_prices(-self.weights, -self.pair_costs, self.count)
        return total(np.sort(prices)[-self.count :]) if self.count else Fraction(0)

    def tightened_budgets(self) -> list[tuple[PerEdge, float]]:
        """A sum of amounts is a multiple of what divides them all."""
        units = (common_power(amounts) for amounts, _ in self.budgets)
        return [
            (amounts, -down(-(Fraction(limit) // unit) * unit))
            for (amounts, limit), unit in zip(self.budgets, units, strict=True)
        ]

    def on_edges(self, kept: Mask) -> "Instance":
        assert self.edges is not None
        places = np.cumsum(kept) - 1
        return replace(
            self,
            weights=self.weights[kept],
            edges=self.edges[kept],
            conflicts=places[self.conflicts[kept[self.conflicts].all(axis=1)]],
            pair_costs=None if self.pair_costs is None else self.pair_costs[np.ix_(kept, kept)],
            required=self.forced[kept],
            forbidden=~self.alive[kept],
            budgets=tuple((amounts[kept], limit) for amounts, limit in self.budgets),
        )

    @property
    def conflict_keys(self) -> set[int]:
        """Each conflict of e < f, as e·m + f."""
        pairs = np.sort(self.conflicts)
        return set((pairs[:, 0] * len(self.weights) + pairs[:, 1]).tolist())

    def conflict_matrix(self) -> np.ndarray:
        matrix = np.zeros((len(self.weights),) * 2, bool)
        matrix[tuple(self.conflicts.T)] = True
        return matrix | matrix.T

    def is_connected(self) -> bool:
        assert self.edges is not None
        return len(forest(self.size, self.edges, self.weights)) == self.count

    def is_obviously_infeasible(self) -> bool:
        if self.edges is None:
            return self.count > self.size
        if not self.is_connected():
            return True
        if self.limits is None or not self.count:
            return False
        usable = np.minimum(self.limits, np.bincount(self.edges.ravel(), minlength=self.size))
        if not usable.all() or usable.sum() < 2 * self.count:
            return True
        # The vertices that may have two edges must be joined, and must reach the others.
        inner = self.limits > 1
        among = self.edges[inner[self.edges].all(axis=1)]
        joined = len(forest(self.size, among, np.zeros(len(among)))) == inner.sum() - 1
        reached = np.unique(self.edges[inner[self.edges].any(axis=1)])
        return self.size > 2 and not (joined and len(reached) == self.size)


def whole(problem: Problem) -> Instance:
    """As a minimisation over spanning trees, which still has any forbidden edges."""
    size = problem.num_vertices
    if isinstance(problem, KStableSet):
        return Instance(problem.weights, problem.k, size, None, problem.edges)
    pair_costs = getattr(problem, "pair_costs", None)
    sign = -1 if getattr(problem, "maximise", False) else 1
    instance = Instance(
        sign * problem.weights,
        size - 1,
        size,
        problem.edges,
        conflicts=getattr(problem, "conflicts", np.empty((0, 2), int)),
        pair_costs=None if pair_costs is None else sign * pair_costs,
        limits=getattr(problem, "limits", None),
        required=np.isin(np.arange(problem.num_edges), getattr(problem, "required", ())),
        budgets=getattr(problem, "budgets", ()),
    )
    roots = np.asarray(getattr(problem, "roots", ()))
    return _joined(instance, roots) if len(roots) > 1 else instance


def allowed_edges(problem: Problem, instance: Instance) -> Mask:
    return ~np.isin(np.arange(len(instance.weights)), getattr(problem, "forbidden", ()))


def _joined(instance: Instance, roots: Indices) -> Instance:
    """A forest with one root in each tree is a tree with a new vertex that is joined to each."""
    assert instance.edges is not None
    size = instance.size
    added = len(roots)
    limits = instance.limits
    if limits is not None:
        limits = np.append(limits + np.isin(np.arange(size), roots), added)
    return Instance(
        np.pad(instance.weights, (0, added)),
        size,
        size + 1,
        np.vstack([instance.edges, [(root, size) for root in roots]]),
        instance.conflicts,
        None if instance.pair_costs is None else np.pad(instance.pair_costs, (0, added)),
        limits,
        np.append(instance.forced, np.ones(added, bool)),
        tuple((np.pad(amounts, (0, added)), limit) for amounts, limit in instance.budgets),
    )


def merged_vertices(instance: Instance, forced: Mask) -> np.ndarray:
    """Once the `forced` edges are contracted, the first vertex of each vertex's component."""
    assert instance.edges is not None
    label = np.arange(instance.size)
    for ends in instance.edges[forced]:
        label[label == label[ends].max()] = label[ends].min()
    return label


def contracted(instance: Instance, forced: Mask, kept: Mask, conflict: PerPair) -> Instance:
    """Merged vertices are numbered in the order of their first members."""
    assert instance.edges is not None
    names, merged = np.unique(merged_vertices(instance, forced), return_inverse=True)
    pairs = np.argwhere(np.triu(conflict[np.ix_(kept, kept)]))
    size = len(names)
    return Instance(instance.weights[kept], size - 1, size, merged[instance.edges[kept]], pairs)


def _least_prices(weights: PerEdge, pair_costs: PerPair, count: int) -> PerEdge:
    prices = []
    for edge, row in enumerate(pair_costs):
        partners = np.sort(np.delete(row, edge))[: count - 1]
        prices.append(down(total(np.append(partners, [weights[edge], row[edge]]))))
    return np.array(prices)


def _times(values: np.ndarray, exponent: object) -> np.ndarray:
    if type(exponent) is int and abs(exponent) < 3000:
        with np.errstate(over="ignore", under="ignore"):
            scaled = np.ldexp(values, exponent)
            is_exact = np.array_equal(np.ldexp(scaled, -exponent), values)
        if is_exact and np.all(np.abs(scaled) < 1e120):
            return scaled
    raise Refuted(f"the exponent {exponent!r} would change the instance's digits")
