"""Compute the bounds `sec` and `forests`, from the small forests that a tree splits into.

Each forest is priced by the cheapest tree through it, under its own pair costs. A tree costs at
least the prices of its parts (Pereira, Gendreau and da Cunha, 2015, §3.1).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._bounds.entry import Method
from lagjax._bounds.formulation import (
    Anchor,
    Formulation,
    HostOracle,
    LoopFixings,
    Revision,
    Snapshot,
)
from lagjax._bounds.quadratic.rlt import Rlt, asymmetry, has_only_pair_costs, reformulation_needs
from lagjax._bounds.so_far import Bounds, Proof
from lagjax._bounds.stacks import Formulations
from lagjax._core.relaxation import Evaluation
from lagjax._model import Fixings, Stack, StandardModel
from lagjax._util.errors import InputError
from lagjax._util.needs import Needs
from lagjax._util.rounding import are_sound, line_sums_down, lowered
from lagjax.rules import Momentum
from subproblems.compilation import compiled
from subproblems.forests import cheapest_pairs, cheapest_partition, forests
from subproblems.kernels import DualArray, PairArray, leaf
from subproblems.oracles import TracedTrees
from subproblems.support.clock import Deadline
from subproblems.support.ragged import capacity, padded
from subproblems.support.shapes import Multipliers, Pairs, Vector


@dataclass(frozen=True)
class ForestSettings:
    """Hold the tuned numbers of the bound that prices pairs of edges."""

    # This many pairs are priced at once.
    block_pairs: int = 4096
    # All pairs are priced exactly once in this many iterations.
    proof_interval: int = 100
    # The method refuses a problem with more forests to price.
    most_work: int = 10**6


_SETTINGS = ForestSettings()

# The method `sec` uses forests of two edges. A tree splits into pairs of adjacent edges (the
# paper's Proposition 3), and a matching picks the cheapest disjoint pairs. With n − 1 odd, an
# artificial edge hangs on one vertex: it has index m here, costs nothing, and must be matched.


def _lines(costs: PairArray, pairs: Array) -> Array:
    """Return, for each pair of edges, the sum of their two lines of costs."""
    return costs.at[pairs].get(mode="fill", fill_value=0).sum(axis=1)


@compiled
def _pair_prices(
    oracle: TracedTrees,
    costs: PairArray,
    multipliers: DualArray,
    pairs: Array,
    fixings: LoopFixings | None,
) -> Array:
    """Price each pair of adjacent edges by the cheapest tree through both."""
    costs = costs + multipliers

    def block(pairs: Array) -> Array:
        return oracle.forest_prices(_lines(costs, pairs).T, pairs, fixings)

    return jax.lax.map(block, pairs).ravel()


class _ForestRelaxation(NamedTuple):
    """The forest relaxation evaluates the pairs that the host has matched, and their trees."""

    oracle: TracedTrees
    costs: PairArray
    pool: Array | None = None  # These pairs are matched at the multipliers that are evaluated next.
    fixings: LoopFixings | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        """Sum the cheapest trees through each pooled pair of edges, and return the subgradient."""
        assert self.pool is not None
        costs = self.costs + multipliers
        pairs = self.pool
        edges = jnp.arange(len(costs), dtype=pairs.dtype)
        marks = (edges[None, None] == pairs[:, :, None]).any(axis=1)
        forced = marks if self.fixings is None else marks | self.fixings.forced[None]
        forbidden = None if self.fixings is None else self.fixings.forbidden
        trees = jax.vmap(self.oracle.argmin, (0, (0, None)))(
            _lines(costs, pairs), (forced, forbidden)
        )
        slope = asymmetry(costs, pairs.ravel(), trees.indices.repeat(2, axis=0))
        value = jnp.sum(jnp.where(marks.any(axis=1) & (trees.cost < jnp.inf), trees.cost, 0))
        return Evaluation(value, slope, marks.any(axis=0))

    def project(self, multipliers: DualArray) -> Array:
        return multipliers


class Sec(Rlt, HostOracle):
    """The bound `sec` is `rlt` on pairs of edges. The host matches pairs at every iteration."""

    default_rule = Momentum(size=1, momentum=0.98, cycle=300, tolerance=1e-4)
    node_iterations = 30
    pool: np.ndarray

    def __init__(self, model: StandardModel, dtype: np.dtype | None) -> None:
        super().__init__(model, dtype)
        stars = [np.flatnonzero((model.edges == v).any(axis=1)) for v in range(model.num_vertices)]
        pairs = [pair for star in stars for pair in combinations(star.tolist(), 2)]
        if model.count % 2:
            pairs += [(edge, model.num_variables) for edge in min(stars, key=len).tolist()]
        self.pairs = np.array(pairs)
        self.threshold: float | None = None

    @staticmethod
    def stacked(members: Sequence[Formulation], stack: Stack) -> Formulations:  # type: ignore[override]
        """Stack the members plainly, since a matching certifies this bound, and not prices."""
        return Formulations(members, stack)

    def relaxation(self) -> _ForestRelaxation:
        return _ForestRelaxation(self._oracle(), leaf(self._symmetric_costs()))

    def begin(self, warm_start: Multipliers | None, deadline: Deadline) -> tuple[Multipliers, Self]:
        start = self.start() if warm_start is None else warm_start
        return start, self._matched(self.encode(start))

    def next_revision(self, iteration: int) -> float:
        return iteration + 1

    def prove(self, snapshot: Snapshot) -> tuple[Proof | None, Self]:
        """Certify at fixed intervals and at the end, since a proof visits every pair of edges."""
        ending = snapshot.last or snapshot.converged or self.exhausted
        if not ending and snapshot.iteration % _SETTINGS.proof_interval:
            return None, self
        return super().prove(snapshot)

    def revise(self, snapshot: Snapshot) -> Revision:
        """Choose the pooled pairs again for these multipliers, unless the run has converged."""
        if snapshot.converged:
            return Revision(self)
        anchor = Anchor(snapshot.best_multipliers, snapshot.best_value)
        return Revision(self._matched(snapshot.multipliers), True, anchor)

    def certify(self, multipliers: Multipliers) -> Proof:
        """Price every pair of edges by its cheapest tree, rounding down, and prove the bound."""
        model = self.model
        costs = np.pad(self._lowered_costs(multipliers), ((0, 1), (0, 0)))
        prices = []
        for pairs in np.array_split(self.pairs, -(-len(self.pairs) // _SETTINGS.block_pairs)):
            one, other = costs[pairs.T]
            lines = lowered(one + other, np.abs(one) + np.abs(other), 1)
            real_edges = np.where(pairs < model.num_variables, pairs, pairs[:, :1])
            weights = model.trees.cheapest_through([model.trees], lines, real_edges, self.fixings)
            prices.append(line_sums_down(weights))
        if not are_sound(every := np.concatenate(prices)):
            return Proof()
        return Proof(self._cheapest(every, None)[0], multipliers)

    def _matched(self, multipliers: Multipliers) -> Self:
        """Return the bound with the cheapest pairs under these multipliers as its pool."""
        oracle, costs, pairs, fixings = self._on_device
        prices = _pair_prices(oracle, costs, multipliers, pairs, fixings)[: len(self.pairs)]
        _, chosen, threshold = self._cheapest(prices.astype(float), self.threshold)
        pool = np.full((self.sizes[0] // 2 + 1, 2), self.sizes[1], np.uint32)
        pool[: len(chosen)] = self._outside(self.pairs[chosen])
        return self.changed(pool=pool, threshold=threshold, exhausted=not len(chosen))

    def _cheapest(
        self, prices: Vector, threshold: float | None
    ) -> tuple[float, np.ndarray, float | None]:
        """Return the bound of the cheapest matching of pairs, its pairs, and the next threshold."""
        count = self.model.count
        forced = (self.fixings or Fixings.none(self.model.num_variables)).forced
        needed = np.append(forced, count % 2 == 1)
        return cheapest_pairs(self.pairs, prices, math.ceil(count / 2), needed, threshold)

    def _outside(self, pairs: Pairs) -> np.ndarray:
        """Renumber the artificial edge, so that it lies outside the padded matrix."""
        return np.where(pairs < self.model.num_variables, pairs, self.sizes[1])

    @cached_property
    def _on_device(self) -> tuple[TracedTrees, Array, Array, LoopFixings | None]:
        """Put the oracle, the costs, the pairs in blocks and the fixings on the device."""
        block = min(capacity(len(self.pairs), 128, 2), _SETTINGS.block_pairs // 4)
        pairs = padded(
            self._outside(self.pairs).astype(np.uint32), -(-len(self.pairs) // block) * block, 2
        )
        arrays = self._oracle(), self._symmetric_costs(), pairs.reshape(-1, block, 2)
        with jax.enable_x64(True):
            return jax.device_put((*arrays, self.loop_fixings()))


def _needs(model: StandardModel) -> Needs:
    """Estimate the needs of a line of costs, and a tree, for each pair of adjacent edges."""
    degrees = np.bincount(model.edges.ravel())
    pairs = float((degrees * (degrees - 1) // 2).sum())
    closing = pairs * (7e-8 * model.num_variables + 1.5e-8 * model.num_vertices**2)
    block = min(pairs, _SETTINGS.block_pairs) * (
        60 * model.num_variables + 100 * model.num_vertices
    )
    for_pairs = Needs.measured(closing / 8, closing, block + 300 * pairs)
    return reformulation_needs(model).plus(for_pairs)


SEC = Method(
    name="sec",
    applies=has_only_pair_costs,
    build=Sec,
    needs=_needs,
    most=1300,
    fallbacks=("rlt",),
    searches=True,
)


def forest_bound(model: StandardModel, deadline: Deadline, size: str = "2") -> Bounds:
    """Bound a model by listing all its forests of `size` edges (the paper's Algorithm 2).

    With forests of one edge the bound is `gl`, and with n − 1 edges it is the optimum.
    """
    count = model.count
    edges = model.edges
    part = min(int(size), count)
    work = max(math.comb(len(edges), total) * math.comb(total, part) for total in range(count + 1))
    if work > _SETTINGS.most_work:
        raise InputError("this instance has too many forests to list; use sec or sdp")
    assert model.pair_costs is not None
    costs = model.pair_costs + np.diag(model.weights)
    prices: dict[tuple[int, ...], float] = {}
    magnitude = np.abs(model.pair_costs) + np.diag(np.abs(model.weights))
    for length in {part, count % part} - {0}:
        listed = forests(edges, length, time_limit=deadline)
        for start in deadline.timely(range(0, len(listed), _SETTINGS.block_pairs)):
            block = listed[start : start + _SETTINGS.block_pairs]
            members = np.array(block)
            lines = lowered(costs[members].sum(axis=1), magnitude[members].sum(axis=1), length)
            weights = model.trees.cheapest_through([model.trees], lines, members)
            prices |= dict(zip(block, line_sums_down(weights).tolist(), strict=True))
    bound, tree = cheapest_partition(edges, count, part, prices, time_limit=deadline)
    bounds = Bounds(model, float(bound), iterations=1)
    bounds.offer_solution(np.array(tree))
    return bounds.end_within(deadline)


def _enumeration_needs(model: StandardModel) -> Needs:
    """Estimate the memory for listing up to all the sets of n − 1 edges."""
    most = math.comb(model.num_variables, min(model.count, model.num_variables // 2))
    return Needs(memory=500 * min(most, _SETTINGS.most_work))


FORESTS = Method(
    name="forests",
    applies=has_only_pair_costs,
    host=forest_bound,
    needs=_enumeration_needs,
    options={"size": tuple(map(str, range(1, 21)))},
    most=40,
)
