"""The Lagrangean decomposition of Samer and Haugland (2022), as both forms of `ld` share it.

z(λ) is the cheapest tree under w − λ plus the cheapest k-stab under λ. The loop takes the k-stab
from a pool of known ones, which can overestimate z. Only the exact oracle certifies.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from lagjax._bounds.decomposition.stable_side import oracle_for
from lagjax._bounds.layout import capacity, padded
from lagjax._bounds.linear import row_table
from lagjax._bounds.linear.dualised import linear_units
from lagjax._bounds.parts import HostOracle
from lagjax._bounds.so_far import Prices, Proof
from lagjax._core.relaxation import Evaluation
from lagjax._problems import ConflictTree
from lagjax._util.rounding import lowered
from subproblems.kernels import DualArray, EdgeArray, Scalar, leaf
from subproblems.kstab import Oracle, StableSets
from subproblems.spanning_tree import Graph, build_graph, minimum_spanning_tree
from subproblems.support.clock import Budget
from subproblems.support.shapes import Matrix, Multipliers

_NODES_WITHOUT_TIME_LIMIT = 100_000
_LAST_SECONDS = 0.3  # a short search past the limit beats having no bound


class _Pool(NamedTuple):
    """Both sides at the centre, from which the loop's multipliers count."""

    tree_costs: EdgeArray
    sets: Array  # a row for each known k-stab
    set_costs: Array
    radius: Scalar


class _Relaxation(NamedTuple):
    graph: Graph
    pool: _Pool | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        assert self.pool
        tree = minimum_spanning_tree(self.graph, self.pool.tree_costs - multipliers)
        totals = self.pool.set_costs + self.pool.sets @ multipliers
        difference = self.pool.sets[jnp.argmin(totals)] - tree.edges.astype(totals.dtype)
        return Evaluation(tree.cost + jnp.min(totals), difference, tree.edges)

    def project(self, multipliers: DualArray) -> Array:
        assert self.pool
        return jnp.clip(multipliers, -self.pool.radius, self.pool.radius)


class Decomposition(HostOracle):
    keeps_own_time = True
    problem: ConflictTree
    pool_size: int
    solved = False  # whether the exact oracle has been called

    def __init__(self, problem: ConflictTree, dtype: np.dtype | None, **oracle: str) -> None:
        self.problem = problem
        self.ceiling = problem._ceiling
        self.oracle_options = oracle
        self.units, _ = linear_units(problem, dtype)
        edges = capacity(problem.num_edges, 128)
        self.sizes = self.bucket = capacity(problem.num_vertices, edges // 4), edges
        self.shape = (problem.num_edges,)
        self.numbers_per_run = (8 + self.pool_size) * edges
        self.centre = problem.weights
        self.proof = Proof()
        self.sets = np.empty((0, problem.num_edges), bool)

    def relaxation(self) -> _Relaxation:
        problem = self.problem
        return _Relaxation(build_graph(problem.num_vertices, problem.edges, capacity=self.sizes))

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        return padded(self.units.scaled(multipliers - self.centre), self.sizes[1])

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        shifts = multipliers[: self.shape[0]].astype(np.float64)
        return self.centre + self.units.scale * np.nan_to_num(shifts, posinf=0, neginf=0)

    def certify(self, multipliers: Multipliers) -> Proof:
        """The best bound so far, once the exact oracle has seen these multipliers too."""
        self._solve(multipliers, Budget())
        return self.proof

    def warm_start(self, multipliers: ArrayLike) -> np.ndarray:
        """Those of `cuts` or `lp` fit too."""
        if np.ndim(multipliers) == 2:
            return row_table.checked(self.problem, multipliers)
        return super().warm_start(multipliers)

    def _converted(self, start: Multipliers) -> np.ndarray:
        """For rows with multipliers μ, z at λ = −Aᵀμ is at least their bound."""
        weights = self.problem.weights
        return weights - row_table.lagrangean_costs(weights, start) if start.ndim == 2 else start

    def _solve(self, multipliers: Multipliers, budget: Budget) -> StableSets:
        """Certify z at `multipliers`, and note any tree that either side finds."""
        if budget.seconds == math.inf:
            budget = replace(budget, steps=_NODES_WITHOUT_TIME_LIMIT)
        if not budget.left and not self.solved:
            budget = Budget(_LAST_SECONDS, memory=budget.memory)
        problem = self.problem
        known = self.sets[np.argsort(self.sets @ multipliers)[:1]]
        found = self._oracle.solve(
            multipliers, time_limit=budget, starts=map(np.flatnonzero, known)
        )
        tree = self._offer(multipliers, found.bound)
        self.solved = True
        held = [] if self.proof.solution is None else [self.proof.solution]
        trees = [*held, *filter(problem.is_feasible, [tree, *found.sets[:3]])]
        self.proof = self.proof._replace(solution=min(trees, key=problem.cost, default=None))
        self._remember([np.isin(np.arange(len(multipliers)), each) for each in found.sets])
        self.exhausted = not (found.finished and found.sets)
        return found

    def _offer(self, multipliers: Multipliers, stable_bound: float) -> np.ndarray:
        """Add the tree's side to a bound on the k-stab's. Returns the tree."""
        costs = self.problem.weights - multipliers
        costs = lowered(costs, np.abs(costs), multipliers != 0)
        tree = self.problem._cheapest(costs)
        bound = Prices(np.zeros(0), costs).total(np.append(costs[tree], stable_bound))
        if bound > self.proof.bound:
            self.proof = self.proof._replace(bound=bound, multipliers=multipliers)
        return tree

    def _remember(self, sets: list[np.ndarray]) -> None:
        known = {each.tobytes(): each for each in (*self.sets, *sets)}
        self.sets = np.array(list(known.values()), bool).reshape(-1, self.shape[0])

    def _lay_out(self, sets: Matrix, radius: float) -> None:
        """Put `sets` in the loop's pool, with both sides shifted to keep float32 accurate."""
        sets = sets if len(sets) else np.zeros((1, *self.shape), bool)
        sets = sets[np.arange(self.pool_size) % len(sets)]
        units = self.units
        costs = self.problem.weights - self.centre
        level = float(np.median(costs[self.problem._cheapest(costs)]))
        self.pool = _Pool(
            leaf(padded(units.scaled(costs - level), self.sizes[1])),
            leaf(padded(sets.astype(units.dtype), self.pool_size, self.sizes[1])),
            leaf(units.scaled(sets @ self.centre + level * self.problem._count - units.offset)),
            leaf(np.asarray(radius, units.dtype)),
        )

    @cached_property
    def _oracle(self) -> Oracle:
        return oracle_for(self.problem, **self.oracle_options)
