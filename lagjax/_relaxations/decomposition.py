"""The Lagrangean decomposition of Samer and Haugland (2022), as both forms of `ld` share it.

z(λ) is the cheapest tree under w − λ plus the cheapest k-stab under λ. The loop takes the k-stab
from a pool of known ones, which can overestimate z. Only the exact oracle certifies.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._problems import ConflictTree
from lagjax._relaxations import rows
from lagjax._relaxations.formulation import Formulation, Proof
from lagjax._relaxations.linear import linear_units
from lagjax._relaxations.padding import capacity, padded
from lagjax._relaxations.protocol import Evaluation
from lagjax._rounding import lowered, sum_down
from subproblems._clock import Budget
from subproblems.kstab import Oracle, StableSets
from subproblems.spanning_tree import Graph, build_graph, minimum_spanning_tree

_NODES_WITHOUT_TIME_LIMIT = 100_000
_LAST_SECONDS = 0.3  # a short search past the limit beats having no bound


class _Pool(NamedTuple):
    """Both sides at the centre, from which the loop's multipliers count."""

    tree_costs: Any
    sets: Any  # a row for each known k-stab
    set_costs: Any
    radius: Any


class _Relaxation(NamedTuple):
    graph: Graph
    pool: Any = None

    def evaluate(self, multipliers: Array) -> Evaluation:
        tree = minimum_spanning_tree(self.graph, self.pool.tree_costs - multipliers)
        totals = self.pool.set_costs + self.pool.sets @ multipliers
        difference = self.pool.sets[jnp.argmin(totals)] - tree.edges.astype(totals.dtype)
        return Evaluation(tree.cost + jnp.min(totals), difference, tree.edges)

    def project(self, multipliers: Array) -> Array:
        return jnp.clip(multipliers, -self.pool.radius, self.pool.radius)


class Decomposition(Formulation):
    method = "ld"
    host_bound = True
    certifies_starts = False
    problem: ConflictTree
    pool_size: int
    solved = False  # whether the exact oracle has been called

    def __init__(self, problem: ConflictTree, dtype: np.dtype | None, **oracle: Any) -> None:
        self.problem, self.ceiling, self.oracle_options = problem, problem._ceiling, oracle
        self.units, _ = linear_units(problem, problem._plain, dtype)
        edges = capacity(problem.num_edges, 128)
        self.sizes = self.bucket = capacity(problem.num_vertices, edges // 4), edges
        self.shape, self.numbers_per_run = (problem.num_edges,), (8 + self.pool_size) * edges
        self.centre, self.proof = problem.weights, Proof()
        self.sets = np.empty((0, problem.num_edges), bool)

    def relaxation(self) -> _Relaxation:
        problem = self.problem
        return _Relaxation(build_graph(problem.num_vertices, problem.edges, capacity=self.sizes))

    def encode(self, multipliers: np.ndarray) -> np.ndarray:
        return padded(self.units.scaled(multipliers - self.centre), self.sizes[1])

    def decode(self, multipliers: np.ndarray) -> np.ndarray:
        shifts = multipliers[: self.shape[0]].astype(np.float64)
        return self.centre + self.units.scale * np.nan_to_num(shifts, posinf=0, neginf=0)

    def warm_start(self, multipliers: Any) -> np.ndarray:
        """Those of `cuts` or `lp` fit too."""
        if np.ndim(multipliers) == 2:
            return rows.checked(self.problem, multipliers)
        return super().warm_start(multipliers)

    def _converted(self, start: np.ndarray) -> np.ndarray:
        """For rows with multipliers μ, z at λ = −Aᵀμ is at least their bound."""
        weights = self.problem.weights
        return weights - rows.lagrangean_costs(weights, start) if start.ndim == 2 else start

    def _solve(self, multipliers: np.ndarray, budget: Budget) -> StableSets:
        """Certify z at `multipliers`, and note any tree that either side finds."""
        if budget.seconds == math.inf:
            budget = replace(budget, steps=_NODES_WITHOUT_TIME_LIMIT)
        if not budget.left and not self.solved:
            budget = Budget(_LAST_SECONDS, memory=budget.memory)
        problem, known = self.problem, self.sets[np.argsort(self.sets @ multipliers)[:1]]
        found = self._oracle.solve(
            multipliers, time_limit=budget, starts=map(np.flatnonzero, known)
        )
        tree, self.solved = self._offer(multipliers, found.bound), True
        held = [] if self.proof.solution is None else [self.proof.solution]
        trees = [*held, *filter(problem.is_feasible, [tree, *found.sets[:3]])]
        self.proof = self.proof._replace(solution=min(trees, key=problem.cost, default=None))
        self._remember([np.isin(np.arange(len(multipliers)), each) for each in found.sets])
        self.exhausted = not (found.finished and found.sets)
        return found

    def _offer(self, multipliers: np.ndarray, stable_bound: float) -> np.ndarray:
        """Add the tree's side to a bound on the k-stab's. Returns the tree."""
        costs = self.problem.weights - multipliers
        costs = lowered(costs, np.abs(costs), multipliers != 0)
        tree, bound = self.problem._cheapest(costs), stable_bound
        bound = bound if math.isinf(bound) else sum_down(costs[tree], np.array(bound))
        if bound > self.proof.bound:
            self.proof = self.proof._replace(bound=bound, multipliers=multipliers)
        return tree

    def _remember(self, sets: list[np.ndarray]) -> None:
        known = {each.tobytes(): each for each in (*self.sets, *sets)}
        self.sets = np.array(list(known.values()), bool).reshape(-1, self.shape[0])

    def _lay_out(self, sets: np.ndarray, radius: float) -> None:
        """Put `sets` in the loop's pool, with both sides shifted to keep float32 accurate."""
        sets = sets if len(sets) else np.zeros((1, *self.shape), bool)
        sets, units = sets[np.arange(self.pool_size) % len(sets)], self.units
        costs = self.problem.weights - self.centre
        level = float(np.median(costs[self.problem._cheapest(costs)]))
        self.pool = _Pool(
            padded(units.scaled(costs - level), self.sizes[1]),
            padded(sets.astype(units.dtype), self.pool_size, self.sizes[1]),
            units.scaled(sets @ self.centre + level * self.problem._count - units.offset),
            np.asarray(radius, units.dtype),
        )

    @cached_property
    def _oracle(self) -> Oracle:
        problem = self.problem
        return Oracle(problem.num_edges, problem.conflicts, problem._count, **self.oracle_options)
