"""`conflicts`: the rows x_e + x_f ≤ 1 of the conflicting pairs, dualised.

Where most conflicts involve a dear edge, the loop sees only a core of them. The host swaps in
those that turn out to be violated, and makes the core larger when they find no room.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._problems import ConflictTree
from lagjax._relaxations.formulation import Snapshot
from lagjax._relaxations.linear import LinearFormulation, evaluation
from lagjax._relaxations.padding import capacity, padded
from lagjax._relaxations.protocol import Evaluation
from subproblems._clock import Budget
from subproblems._host_trees import spanning_forest
from subproblems._scalar import take
from subproblems._sums import add_at_ends
from subproblems.spanning_tree import Graph, build_graph, minimum_spanning_tree

_CORE_EDGES_PER_VERTEX = 3.5  # the core starts with the conflicts among that many cheap edges
_LEAST_CORE = 4096
_FIRST_REVISION = 40
_FULL = 0.25  # of the core's pairs have multipliers
_GROWTH = 4


class _Pairs(NamedTuple):
    first: Any
    second: Any
    size: Any


class _Relaxation(NamedTuple):
    graph: Graph
    weights: Any
    whole: _Pairs | None
    pool: _Pairs | None = None

    def evaluate(self, multipliers: Array) -> Evaluation:
        first, second, count = self.pool or self.whole  # type: ignore[misc]
        costs = add_at_ends(self.weights, first, second, multipliers, count)
        tree = minimum_spanning_tree(self.graph, costs)
        chosen = tree.edges.astype(costs.dtype)
        violation = take(chosen, first) + take(chosen, second) - 1
        real = jnp.arange(len(multipliers), dtype=count.dtype) < count
        return evaluation(tree, self.weights, multipliers, jnp.where(real, violation, 0))

    def project(self, multipliers: Array) -> Array:
        return jnp.maximum(multipliers, 0)


class Conflicts(LinearFormulation):
    method = "conflicts"
    problem: ConflictTree
    core: np.ndarray | slice = slice(None)

    def __init__(self, problem: ConflictTree, dtype: np.dtype | None, least: int = 0) -> None:
        """A core has room for at `least` so many pairs."""
        super().__init__(problem, dtype)
        self.shape = (len(problem.conflicts),)
        self.row_capacity = capacity(len(problem.conflicts), 256)
        if self.row_capacity > _LEAST_CORE:
            self._choose_core(max(least, _LEAST_CORE))
        # Beside many conflicts, a larger graph costs little, and makes for fewer buckets.
        edges = capacity(problem.num_edges, max(128, min(self.row_capacity // 4, 2048)))
        self.sizes = capacity(problem.num_vertices, min(edges // 4, 512)), edges
        self.bucket = self.sizes, self.row_capacity, self.pool is None
        self.numbers_per_run = 8 * (self.row_capacity + edges)

    def relaxation(self) -> _Relaxation:
        problem = self.problem
        graph = build_graph(problem.num_vertices, problem.edges, capacity=self.sizes)
        weights = self._weights(slice(None), self.sizes[1])
        return _Relaxation(graph, weights, self._layout() if self.pool is None else None)

    def begin(self, warm_start: np.ndarray | None, budget: Budget) -> np.ndarray:
        if self.pool is not None and warm_start is not None:
            self._swap_in(warm_start > 0, warm_start, -warm_start[self.core])
        return super().begin(warm_start, budget)

    def encode(self, multipliers: np.ndarray) -> np.ndarray:
        return super().encode(multipliers[self.core])

    def decode(self, multipliers: np.ndarray) -> np.ndarray:
        whole = np.zeros(self.shape)
        whole[self.core] = super().decode(multipliers)
        return whole

    def next_revision(self, iteration: int) -> float:
        return math.inf if self.pool is None else max(_FIRST_REVISION, 2 * iteration)

    def revise(self, snapshot: Snapshot) -> bool:
        if self.pool is None:
            return False
        problem, multipliers = self.problem, self.decode(snapshot.best_multipliers)
        costs = self._lagrangean_costs(multipliers)
        # A tree counts for half, so that an edge seen in any of the three makes a pair a suspect.
        use = np.maximum(snapshot.primal, 0.51 * snapshot.incumbent)
        tree = spanning_forest(problem.num_vertices, problem.edges, costs)
        use[tree] = np.maximum(use[tree], 0.51)
        load = use[problem.conflicts[:, 0]] + use[problem.conflicts[:, 1]]
        held = multipliers[self.core]
        needed = np.count_nonzero((load > 1) | (multipliers > 0))
        crowded = np.count_nonzero(held) > _FULL * self.row_capacity
        if crowded and needed > self.row_capacity:
            self.successor = Conflicts(problem, self.units.dtype, _GROWTH * self.row_capacity)
            return True
        return self._swap_in(load > 1, load, np.where(held > 0, -2 - held, -load[self.core]))

    def _choose_core(self, least: int) -> None:
        problem = self.problem
        rank = np.argsort(np.argsort(problem.weights, kind="stable"))
        dearer = np.maximum(rank[problem.conflicts[:, 0]], rank[problem.conflicts[:, 1]])
        cheap = int(np.sum(dearer < _CORE_EDGES_PER_VERTEX * problem.num_vertices))
        if (size := capacity(cheap, least)) < self.row_capacity:
            self.row_capacity, self.core = size, np.argpartition(dearer, size)[:size]
            self.pool = self._layout()

    def _swap_in(self, wanted: np.ndarray, merit: np.ndarray, idleness: np.ndarray) -> bool:
        """Put wanted pairs in the idlest places. The others stay, as the rule remembers them."""
        wanted[self.core] = False
        entering = np.flatnonzero(wanted)
        if not len(entering):
            return False
        room = max(int(np.sum(idleness > -1)), self.row_capacity // 16)
        entering = entering[np.argsort(-merit[entering])[:room]]
        self.core = np.array(self.core)
        self.core[np.argsort(-idleness)[: len(entering)]] = entering
        self.pool = self._layout()
        return True

    def _layout(self) -> _Pairs:
        pairs = self.problem.conflicts[self.core].T.astype(np.uint32)
        first, second = padded(pairs, 2, self.row_capacity)
        return _Pairs(first, second, np.uint32(pairs.shape[1]))

    def _penalties(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        active, size = np.flatnonzero(multipliers), self.problem.num_edges
        ends = self.problem.conflicts[active].ravel()
        penalties = np.bincount(ends, multipliers[active].repeat(2), size)
        return penalties, np.bincount(ends, minlength=size)

    def _limits(self) -> int:
        return 1
