"""`conflicts`: the rows x_e + x_f ≤ 1 of the conflicting pairs, dualised.

Where most conflicts involve a dear edge, the loop sees only a shortlist of them. The host swaps in
those that turn out to be violated, and makes the shortlist larger when they find no room.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._bounds.entry import Method
from lagjax._bounds.formulation import Snapshot
from lagjax._bounds.layout import capacity, padded
from lagjax._bounds.linear.dualised import LinearFormulation, evaluation, weighted_graphs
from lagjax._bounds.linear.side_rows import PairRows
from lagjax._bounds.linear.traced_rows import TracedRows
from lagjax._bounds.needs import Needs
from lagjax._bounds.parts import Growing
from lagjax._core.relaxation import Evaluation
from lagjax._problems import ConflictTree
from subproblems.kernels import DualArray, EdgeArray, leaf
from subproblems.spanning_tree import Graph, minimum_spanning_tree
from subproblems.support.clock import Budget
from subproblems.support.shapes import Multipliers, PerRow, Vector

# The shortlist starts with the conflicts among that many cheap edges.
_SHORTLIST_EDGES_PER_VERTEX = 3.5
_LEAST_SHORTLIST = 4096
_FIRST_REVISION = 40
_FULL = 0.25  # of the shortlist's pairs have multipliers
_GROWTH = 4


class _Relaxation(NamedTuple):
    graph: Graph
    weights: EdgeArray
    whole: PairRows | None
    pool: PairRows | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        pairs = self.pool or self.whole
        assert pairs
        costs = pairs.penalised(self.graph, self.weights, multipliers)
        tree = minimum_spanning_tree(self.graph, costs)
        violation = pairs.violation(self.graph, tree, costs.dtype)
        return evaluation(tree, self.weights, multipliers, violation)

    def project(self, multipliers: DualArray) -> Array:
        return jnp.maximum(multipliers, 0)


class DualisedConflicts(LinearFormulation, Growing):
    problem: ConflictTree
    pool: PairRows | None = None
    shortlist: np.ndarray | slice = slice(None)

    def __init__(self, problem: ConflictTree, dtype: np.dtype | None, least: int = 0) -> None:
        """A shortlist has room for at `least` so many pairs."""
        super().__init__(problem, problem._conflicts, dtype)
        self.row_capacity = capacity(len(problem.conflicts), 256)
        if self.row_capacity > _LEAST_SHORTLIST:
            self._choose_shortlist(max(least, _LEAST_SHORTLIST))
        # Beside many conflicts, a larger graph costs little, and makes for fewer buckets.
        edges = capacity(problem.num_edges, max(128, min(self.row_capacity // 4, 2048)))
        self.sizes = capacity(problem.num_vertices, min(edges // 4, 512)), edges
        self.bucket = self.sizes, self.row_capacity, self.pool is None
        self.numbers_per_run = 8 * (self.row_capacity + edges)

    def relaxation(self) -> _Relaxation:
        return self.relaxations([self])[0]

    @classmethod
    def relaxations(cls, members: Sequence[Self]) -> list[_Relaxation]:
        return [
            _Relaxation(graph, weights, member._layout() if member.pool is None else None)
            for member, (graph, weights) in zip(members, weighted_graphs(members), strict=True)
        ]

    def begin(self, warm_start: Multipliers | None, budget: Budget) -> np.ndarray:
        if self.pool is not None and warm_start is not None:
            self._swap_in(warm_start > 0, warm_start, -warm_start[self.shortlist])
        return super().begin(warm_start, budget)

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        return super().encode(multipliers[self.shortlist])

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        if self.pool is None:
            return super().decode(multipliers)
        whole = np.zeros(self.shape)
        whole[self.shortlist] = super().decode(multipliers)
        return whole

    def next_revision(self, iteration: int) -> float:
        return math.inf if self.pool is None else max(_FIRST_REVISION, 2 * iteration)

    def revise(self, snapshot: Snapshot) -> bool:
        if self.pool is None:
            return False
        problem = self.problem
        multipliers = self.decode(snapshot.best_multipliers)
        costs = self._lagrangean_costs(multipliers)
        # A tree counts for half, so that an edge seen in any of the three makes a pair a suspect.
        use = np.maximum(snapshot.primal, 0.51 * snapshot.incumbent)
        tree = problem._cheapest(costs)
        use[tree] = np.maximum(use[tree], 0.51)
        load = self.rows.loads(use)
        held = multipliers[self.shortlist]
        needed = np.count_nonzero((load > 1) | (multipliers > 0))
        crowded = np.count_nonzero(held) > _FULL * self.row_capacity
        if crowded and needed > self.row_capacity:
            self.successor = DualisedConflicts(
                problem, self.units.dtype, _GROWTH * self.row_capacity
            )
            return True
        return self._swap_in(load > 1, load, np.where(held > 0, -2 - held, -load[self.shortlist]))

    def _choose_shortlist(self, least: int) -> None:
        problem = self.problem
        rank = np.argsort(np.argsort(problem.weights, kind="stable"))
        dearer = np.maximum(rank[problem.conflicts[:, 0]], rank[problem.conflicts[:, 1]])
        cheap = int(np.sum(dearer < _SHORTLIST_EDGES_PER_VERTEX * problem.num_vertices))
        if (size := capacity(cheap, least)) < self.row_capacity:
            self.row_capacity = size
            self.shortlist = np.argpartition(dearer, size)[:size]
            self.pool = self._layout()

    def _swap_in(self, wanted: PerRow, merit: PerRow, idleness: Vector) -> bool:
        """Put wanted pairs in the idlest places. The others stay, as the rule remembers them."""
        wanted[self.shortlist] = False
        entering = np.flatnonzero(wanted)
        if not len(entering):
            return False
        room = max(int(np.sum(idleness > -1)), self.row_capacity // 16)
        entering = entering[np.argsort(-merit[entering])[:room]]
        self.shortlist = np.array(self.shortlist)
        self.shortlist[np.argsort(-idleness)[: len(entering)]] = entering
        self.pool = self._layout()
        return True

    def _layout(self) -> PairRows:
        pairs = self.problem.conflicts[self.shortlist].T.astype(np.uint32)
        first, second = padded(pairs, 2, self.row_capacity)
        return PairRows(first, second, leaf(np.uint32(pairs.shape[1])))


def _traced(problem: ConflictTree) -> TracedRows:
    """It has no shortlist, which would need the host."""
    first, second = problem.conflicts.T.astype(np.uint32)
    pairs = PairRows(first, second, leaf(np.uint32(len(first))))

    def relaxation(graph: Graph, weights: EdgeArray) -> _Relaxation:
        return _Relaxation(graph, weights, jax.tree.map(jnp.asarray, pairs))

    return TracedRows(
        problem,
        problem._conflicts.matrix_rows(),
        problem._conflicts.limits,
        DualisedConflicts.default_rule,
        relaxation,
    )


def _needs(problem: ConflictTree) -> Needs:
    size = problem.num_edges + 30 * problem.num_vertices + len(problem.conflicts) / 2
    return Needs.measured(2e-7 * size, 2e-7 * size, 180 * size)


CONFLICTS = Method(
    name="conflicts", build=DualisedConflicts, needs=_needs, checker="conflicts", traced=_traced
)
