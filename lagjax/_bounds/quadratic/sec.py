"""`sec`: the bound from forests of two edges (Pereira, Gendreau and da Cunha, 2015, §3.1).

A tree splits into pairs of adjacent edges (their Proposition 3). Each pair is priced by its
cheapest interaction tree, and a matching picks disjoint pairs. With n − 1 odd, an artificial edge
hangs on one vertex: it has index m here, costs nothing, and must be matched.
"""

import math
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._bounds.entry import Method
from lagjax._bounds.formulation import Snapshot
from lagjax._bounds.layout import capacity, padded
from lagjax._bounds.needs import Needs
from lagjax._bounds.parts import Anchor, HostOracle, LoopFixings
from lagjax._bounds.quadratic.rlt import Rlt, asymmetry
from lagjax._bounds.quadratic.transfers import reformulation_needs
from lagjax._bounds.so_far import Proof
from lagjax._core.relaxation import Evaluation
from lagjax._problems import QuadraticTree
from lagjax._problems.fixings import Fixings
from lagjax._util.rounding import are_sound, lowered, row_sums_down
from lagjax.rules import Momentum
from subproblems.compilation import compiled
from subproblems.forests import cheapest_pairs
from subproblems.gilmore_lawler import forest_prices
from subproblems.kernels import DualArray, PairArray, leaf
from subproblems.spanning_tree import Graph, minimum_spanning_tree
from subproblems.stacked_trees import forced_tree_weights
from subproblems.support.clock import Budget
from subproblems.support.shapes import Multipliers, Pairs, Vector

_BLOCK = 4096  # pairs priced at once
_PROOF_INTERVAL = 100


def _rows(costs: PairArray, pairs: Array) -> Array:
    return costs.at[pairs].get(mode="fill", fill_value=0).sum(axis=1)


@compiled
def _pair_prices(
    graph: Graph,
    costs: PairArray,
    multipliers: DualArray,
    pairs: Array,
    fixings: LoopFixings | None,
) -> Array:
    costs = costs + multipliers

    def block(pairs: Array) -> Array:
        return forest_prices(graph, _rows(costs, pairs).T, pairs, *(fixings or ()))

    return jax.lax.map(block, pairs).ravel()


class _Relaxation(NamedTuple):
    graph: Graph
    costs: PairArray
    pool: Array | None = None  # the matched pairs at the multipliers that are evaluated next
    fixings: LoopFixings | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        assert self.pool is not None
        costs = self.costs + multipliers
        pairs = self.pool
        edges = jnp.arange(len(costs), dtype=pairs.dtype)
        marks = (edges[None, None] == pairs[:, :, None]).any(axis=1)
        forced = marks if self.fixings is None else marks | self.fixings.forced[None]
        forbidden = None if self.fixings is None else self.fixings.forbidden
        trees = jax.vmap(minimum_spanning_tree, (None, 0, 0, None))(
            self.graph, _rows(costs, pairs), forced, forbidden
        )
        slope = asymmetry(costs, pairs.ravel(), trees.indices.repeat(2, axis=0))
        value = jnp.sum(jnp.where(marks.any(axis=1) & (trees.cost < jnp.inf), trees.cost, 0))
        return Evaluation(value, slope, marks.any(axis=0))

    def project(self, multipliers: DualArray) -> Array:
        return multipliers


class Sec(Rlt, HostOracle):
    default_rule = Momentum(size=1, momentum=0.98, cycle=300, tolerance=1e-4)
    node_iterations = 30
    pool: np.ndarray

    def __init__(self, problem: QuadraticTree, dtype: np.dtype | None) -> None:
        super().__init__(problem, dtype)
        stars = [
            np.flatnonzero((problem.edges == v).any(axis=1)) for v in range(problem.num_vertices)
        ]
        pairs = [pair for star in stars for pair in combinations(star.tolist(), 2)]
        if problem._count % 2:
            pairs += [(edge, problem.num_edges) for edge in min(stars, key=len).tolist()]
        self.pairs = np.array(pairs)
        self.threshold: float | None = None

    def relaxation(self) -> _Relaxation:
        return _Relaxation(self._graph(), leaf(self._symmetric_costs()))

    def begin(self, warm_start: Multipliers | None, budget: Budget) -> np.ndarray:
        start = super().begin(warm_start, budget)
        self._match(self.encode(start))
        return start

    def next_revision(self, iteration: int) -> float:
        return iteration + 1

    def prove(self, snapshot: Snapshot) -> Proof | None:
        ending = snapshot.last or snapshot.converged or self.exhausted
        if not ending and snapshot.iteration % _PROOF_INTERVAL:
            return None
        return super().prove(snapshot)

    def revise(self, snapshot: Snapshot) -> bool | Anchor:
        if snapshot.converged:
            return False
        self._match(snapshot.multipliers)
        return Anchor(snapshot.best_multipliers, snapshot.best_value)

    def certify(self, multipliers: Multipliers) -> Proof:
        problem = self.problem
        costs = np.pad(self._lowered_costs(multipliers), ((0, 1), (0, 0)))
        prices = []
        for pairs in np.array_split(self.pairs, -(-len(self.pairs) // _BLOCK)):
            one, other = costs[pairs.T]
            rows = lowered(one + other, np.abs(one) + np.abs(other), 1)
            own = np.where(pairs < problem.num_edges, pairs, pairs[:, :1])
            weights = forced_tree_weights(
                problem.num_vertices, problem.edges, rows, own, self.fixings
            )
            prices.append(row_sums_down(weights))
        if not are_sound(every := np.concatenate(prices)):
            return Proof()
        return Proof(self._cheapest(every, None)[0], multipliers)

    def _match(self, multipliers: Multipliers) -> None:
        graph, costs, pairs, fixings = self._on_device
        prices = _pair_prices(graph, costs, multipliers, pairs, fixings)[: len(self.pairs)]
        _, chosen, self.threshold = self._cheapest(prices.astype(float), self.threshold)
        self.exhausted = not len(chosen)
        self.pool = np.full((self.sizes[0] // 2 + 1, 2), self.sizes[1], np.uint32)
        self.pool[: len(chosen)] = self._outside(self.pairs[chosen])

    def _cheapest(
        self, prices: Vector, threshold: float | None
    ) -> tuple[float, np.ndarray, float | None]:
        count = self.problem._count
        forced = (self.fixings or Fixings.none(self.problem.num_edges)).forced
        needed = np.append(forced, count % 2 == 1)
        return cheapest_pairs(self.pairs, prices, math.ceil(count / 2), needed, threshold)

    def _outside(self, pairs: Pairs) -> np.ndarray:
        """With the artificial edge outside the padded matrix."""
        return np.where(pairs < self.problem.num_edges, pairs, self.sizes[1])

    @cached_property
    def _on_device(self) -> tuple[Graph, Array, Array, LoopFixings | None]:
        block = min(capacity(len(self.pairs), 128, 2), _BLOCK // 4)
        pairs = padded(
            self._outside(self.pairs).astype(np.uint32), -(-len(self.pairs) // block) * block, 2
        )
        arrays = self._graph(), self._symmetric_costs(), pairs.reshape(-1, block, 2)
        with jax.enable_x64(True):
            return jax.device_put((*arrays, self.loop_fixings()))


def _needs(problem: QuadraticTree) -> Needs:
    """Each pair of adjacent edges has a row of costs, and a tree under them."""
    degrees = np.bincount(problem.edges.ravel())
    pairs = float((degrees * (degrees - 1) // 2).sum())
    closing = pairs * (7e-8 * problem.num_edges + 1.5e-8 * problem.num_vertices**2)
    block = min(pairs, _BLOCK) * (60 * problem.num_edges + 100 * problem.num_vertices)
    own = Needs.measured(closing / 8, closing, block + 300 * pairs)
    return reformulation_needs(problem).plus(own)


SEC = Method(name="sec", build=Sec, needs=_needs, most=1300, fallback="rlt", searches=True)
