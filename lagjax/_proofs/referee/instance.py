"""An instance as the referee sees it."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from lagjax._problems import KStableSet, Problem
from lagjax._proofs.referee.arithmetic import Exact, down, total
from lagjax._proofs.referee.textbook import forest
from subproblems.support.shapes import Mask, PerEdge, PerPair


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

    def cheapest(self, costs: PerEdge, through: int | None = None) -> Exact:
        """The least total of `costs` over all choices, the side constraints aside."""
        if self.edges is None:
            return total(np.sort(costs)[: self.count])
        order = costs.copy()
        if through is not None:
            order[through] = -np.inf
        return total(costs[forest(self.size, self.edges, order)])

    def floor(self) -> Exact:
        """The trivial bound. An edge pays its weight, and at least its cheapest pair costs."""
        if self.pair_costs is None:
            return self.cheapest(self.weights)
        prices = []
        for edge, row in enumerate(self.pair_costs):
            partners = np.sort(np.delete(row, edge))[: self.count - 1]
            prices.append(down(total(np.append(partners, [self.weights[edge], row[edge]]))))
        return self.cheapest(np.array(prices))

    def ceiling(self) -> Exact:
        """No solution costs more."""
        if self.pair_costs is not None:
            return math.inf
        return total(np.sort(self.weights)[-self.count :]) if self.count else Fraction(0)

    def conflict_matrix(self) -> np.ndarray:
        matrix = np.zeros((len(self.weights),) * 2, bool)
        matrix[tuple(self.conflicts.T)] = True
        return matrix | matrix.T

    def is_obviously_infeasible(self) -> bool:
        if self.edges is None:
            return self.count > self.size
        if len(forest(self.size, self.edges, self.weights)) < self.count:
            return True
        if self.limits is None or not self.count:
            return False
        usable = np.minimum(self.limits, np.bincount(self.edges.ravel()))
        return not usable.all() or usable.sum() < 2 * self.count


def whole(problem: Problem) -> Instance:
    size = problem.num_vertices
    if isinstance(problem, KStableSet):
        return Instance(problem.weights, problem.k, size, None, problem.edges)
    return Instance(
        problem.weights,
        size - 1,
        size,
        problem.edges,
        conflicts=getattr(problem, "conflicts", np.empty((0, 2), int)),
        pair_costs=getattr(problem, "pair_costs", None),
        limits=getattr(problem, "limits", None),
    )


def contracted(problem: Problem, forced: Mask, kept: Mask, conflict: PerPair) -> Instance:
    """Merged vertices are numbered in the order of their first members."""
    label = np.arange(problem.num_vertices)
    for ends in problem.edges[forced]:
        label[label == label[ends].max()] = label[ends].min()
    names, merged = np.unique(label, return_inverse=True)
    pairs = np.argwhere(np.triu(conflict[np.ix_(kept, kept)]))
    size = len(names)
    return Instance(problem.weights[kept], size - 1, size, merged[problem.edges[kept]], pairs)
