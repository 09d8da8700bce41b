"""Each method's dual function, as docs/methods.md states it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagjax._referee import Refuted
from lagjax._referee.graphs import forest


@dataclass(frozen=True)
class Instance:
    """Choose `count` items: the edges of a spanning forest or, with no `edges`, any."""

    weights: np.ndarray
    count: int
    size: int
    edges: np.ndarray | None
    conflicts: np.ndarray  # pairs of items, in increasing order
    pair_costs: Any = None
    limits: Any = None

    def cheapest(self, costs: np.ndarray, through: int | None = None) -> float:
        order = np.where(np.arange(len(costs)) == through, -np.inf, costs)
        if self.edges is None:
            return math.fsum(np.sort(costs)[: self.count])
        return math.fsum(costs[forest(self.size, self.edges, order)])

    def stars(self) -> np.ndarray:
        """The matrix that marks each vertex's edges."""
        assert self.edges is not None
        return 1.0 * (self.edges == np.arange(self.size)[:, None, None]).any(axis=2)

    def conflict_matrix(self) -> np.ndarray:
        matrix = np.zeros((len(self.weights),) * 2, bool)
        matrix[tuple(self.conflicts.T)] = True
        return matrix | matrix.T


def degree(instance: Instance, multipliers: np.ndarray) -> float:
    prices, limits = (
        _nonnegative(multipliers, instance.size),
        np.minimum(instance.limits, instance.size),
    )
    costs = instance.weights + prices[instance.edges].sum(axis=1)
    return instance.cheapest(costs) - math.fsum(prices * limits)


def conflicts(instance: Instance, multipliers: np.ndarray) -> float:
    prices, costs = _nonnegative(multipliers, len(instance.conflicts)), instance.weights.copy()
    np.add.at(costs, instance.conflicts, prices[:, None])
    return instance.cheapest(costs) - math.fsum(prices)


def cuts(instance: Instance, multipliers: np.ndarray) -> float:
    """Each line is a multiplier, a limit and the members of a clique or an odd cycle."""
    conflict, costs = instance.conflict_matrix(), instance.weights.copy()
    for price, limit, *line in multipliers.tolist():
        members = [int(member) for member in line if member >= 0]
        clique = limit == 1 and conflict[np.ix_(members, members)].sum() == len(members) ** 2 - len(
            members
        )
        cycle = len(members) == 2 * limit + 1 and conflict[members, np.roll(members, 1)].all()
        if price < 0 or len(set(members)) < len(members) or not (clique or cycle):
            raise Refuted(f"the row on {members} is not valid")
        costs[members] += price
    return instance.cheapest(costs) - math.fsum(multipliers[:, 0] * multipliers[:, 1])


def rlt(instance: Instance, multipliers: np.ndarray) -> float:
    if not np.array_equal(multipliers, -multipliers.T):
        raise Refuted("the multipliers are not antisymmetric")
    return _gilmore_lawler(instance, multipliers)


def op10(instance: Instance, multipliers: np.ndarray) -> float:
    """With its first row alone, this is `ax92`."""
    moved = multipliers[0] - np.diag(instance.count * multipliers[0])
    if len(multipliers) > 1:
        prices = _nonnegative(multipliers[1:], instance.size)
        moved += np.diag(prices.sum(axis=0)) - instance.stars().T @ prices
    return _gilmore_lawler(instance, moved)


def sdp(instance: Instance, multipliers: np.ndarray, stars: np.ndarray | None) -> float:
    """Y stands for (2, x)(2, x)ᵀ, so that Y ⪰ 0 and Yt = 0."""
    size, count = len(instance.weights), instance.count
    dual = (multipliers[: size + 1] + multipliers[: size + 1].T) / 2
    normal = np.append(-count / 2, np.ones(size))
    across = np.eye(size + 1) - np.outer(normal, normal) / (normal @ normal)
    values, vectors = np.linalg.eigh(across @ dual @ across)
    matrix = dual - (vectors * np.maximum(values, 0)) @ vectors.T
    inner = matrix[1:, 1:] + np.diag(instance.weights)
    if instance.pair_costs is not None:
        inner += (instance.pair_costs + instance.pair_costs.T) / 2
    if stars is not None:  # Σ_{e∈δ(v)} Y_ef ≥ x_f
        prices = _nonnegative(multipliers[size + 1 :, 1:], len(stars))
        inner += np.diag(prices.sum(axis=0)) - (stars.T @ prices + prices.T @ stars) / 2
    # An edge of a solution has count − 1 partners, none of them in conflict with it.
    partners = np.where(instance.conflict_matrix() | np.eye(size, dtype=bool), np.inf, inner)
    costs = inner.diagonal() + 4 * matrix[0, 1:] + np.sort(partners)[:, : count - 1].sum(axis=1)
    return 4 * matrix[0, 0] + instance.cheapest(costs)


def ld(instance: Instance, multipliers: np.ndarray, claim: float, seconds: float) -> float:
    """One kstab is solved again, as far as `claim` needs."""
    from subproblems.kstab import Oracle

    tree = 0.0 if instance.edges is None else instance.cheapest(instance.weights - multipliers)
    oracle = Oracle(len(multipliers), instance.conflicts, instance.count)
    return tree + oracle.solve(multipliers, time_limit=seconds, enough=claim - tree).bound


def _gilmore_lawler(instance: Instance, moved: np.ndarray) -> float:
    costs = instance.pair_costs + np.diag(instance.weights) + moved
    return instance.cheapest(np.array([instance.cheapest(row, e) for e, row in enumerate(costs)]))


def _nonnegative(multipliers: np.ndarray, count: int) -> np.ndarray:
    if len(multipliers) != count or np.any(multipliers < 0):
        raise Refuted(f"expected {count} nonnegative multipliers")
    return multipliers
