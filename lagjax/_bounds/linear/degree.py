"""`degree`: the degree limits, dualised (Andrade, Lucena and Maculan, 2006).

On a dense graph the loop sees only a shortlist of promising edges. The host prices the others and
certifies on the whole graph. A shortlist that keeps failing grows, until it is the whole graph.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._bounds.entry import Method
from lagjax._bounds.formulation import Snapshot
from lagjax._bounds.layout import capacity
from lagjax._bounds.linear.dualised import (
    LinearFormulation,
    WeightedGraph,
    evaluation,
    weighted_graphs,
)
from lagjax._bounds.linear.traced_rows import TracedRows
from lagjax._bounds.needs import Needs
from lagjax._bounds.parts import Growing, LoopFixings, Searchable
from lagjax._core.relaxation import Evaluation
from lagjax._problems import Problem
from lagjax._problems.constraints import DegreeLimits
from lagjax.rules import Momentum
from subproblems.host_trees import entry_costs, spanning_forest
from subproblems.kernels import DualArray, EdgeArray, VertexArray, take
from subproblems.spanning_tree import Graph, add_degrees, minimum_spanning_tree
from subproblems.support.clock import Budget
from subproblems.support.ragged import padded_rows
from subproblems.support.shapes import Indices, Multipliers, PerEdge

_SHORTLIST_EDGES_PER_VERTEX = 4
# With fewer edges than this many shortlists, pricing costs more than it saves.
_LEAST_SHORTLIST_SAVING = 8
_FIRST_PRICING = 25
_MOST_EXCESS = 0.1  # of the certified gain over the plain tree
_MOST_FAILURES = 2
_GROWTH = 4


class _Relaxation(NamedTuple):
    limits: VertexArray
    whole: WeightedGraph | None
    pool: WeightedGraph | None = None
    fixings: LoopFixings | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        graph, weights = self.pool or self.whole  # type: ignore[misc]
        penalties = take(multipliers, graph.tails) + take(multipliers, graph.heads)
        tree = minimum_spanning_tree(graph, weights + penalties[:-1], *(self.fixings or ()))
        return evaluation(tree, weights, multipliers, add_degrees(-self.limits, graph, tree))

    def project(self, multipliers: DualArray) -> Array:
        return jnp.maximum(multipliers, 0)


class Degree(LinearFormulation, Searchable, Growing):
    default_rule = Momentum(size=3, momentum=0.9, reach=7)
    pool: WeightedGraph | None = None
    shortlist: np.ndarray | slice = slice(None)
    settled = True  # whether the last pricing found nothing
    failures = 0  # pricings at which the shortlist's value was far from the whole graph's

    def __init__(
        self, problem: Problem, dtype: np.dtype | None, density: float = _SHORTLIST_EDGES_PER_VERTEX
    ) -> None:
        """The shortlist has `density` edges a vertex. If that saves little, there is none."""
        super().__init__(problem, problem._get(DegreeLimits), dtype)
        self.density = density
        vertices = self.row_capacity = capacity(problem.num_vertices, 32)
        self.sizes = vertices, capacity(problem.num_edges, 4 * vertices)
        if problem.num_edges > _LEAST_SHORTLIST_SAVING * density * vertices:
            self.sizes = vertices, int(density) * vertices
            self.promise = np.full(1, np.inf, np.float32)
            self._price(problem.weights, problem._plain)
        self.bucket = self.sizes, self.pool is None
        self.numbers_per_run = 8 * sum(self.sizes)

    def relaxation(self) -> _Relaxation:
        return self.relaxations([self])[0]

    @classmethod
    def relaxations(cls, members: Sequence[Self]) -> list[_Relaxation]:
        first = members[0]
        given = [member.rows.limits for member in members]
        limits = padded_rows(given, 0, first.row_capacity, first.units.dtype)
        if first.pool is not None:
            return [_Relaxation(own, None) for own in limits]
        return list(map(_Relaxation, limits, weighted_graphs(members)))

    def decode_primal(self, primal: PerEdge) -> np.ndarray:
        if self.pool is None:
            return super().decode_primal(primal)
        values = np.zeros(self.problem.num_edges)
        values[self.shortlist] = primal[: len(values[self.shortlist])]
        return values

    def select_primal(self, primal: PerEdge) -> np.ndarray:
        return primal[self.shortlist]

    def next_revision(self, iteration: int) -> float:
        if self.pool is None:
            return math.inf
        return _FIRST_PRICING + (2 * iteration if self.settled else 5 * iteration // 4)

    def revise(self, snapshot: Snapshot) -> bool:
        if self.pool is None:
            return False
        size = self.problem.num_vertices
        edges = self.problem.edges
        costs = self._lagrangean_costs(self.decode(snapshot.best_multipliers))
        tree = spanning_forest(size, edges, costs)
        shortlist_tree = spanning_forest(size, edges[self.shortlist], costs[self.shortlist])
        excesses = costs[self.shortlist][shortlist_tree] - costs[tree]
        self.settled = bool(np.all(excesses <= 1e-6 * self.units.scale))
        if self.settled:
            return False
        # A shortlist that holds no tree within the limits has no finite optimum, so the iterations
        # gain on paper what the whole graph does not confirm.
        self.failures += excesses.sum() > _MOST_EXCESS * (snapshot.proved - self.problem._floor)
        if self.failures > _MOST_FAILURES:
            self.successor = Degree(self.problem, self.units.dtype, _GROWTH * self.density)
        else:
            self._price(costs, tree)
        return True

    def begin(self, warm_start: Multipliers | None, budget: Budget) -> np.ndarray:
        if self.pool is not None and warm_start is not None:
            costs = self._lagrangean_costs(np.maximum(warm_start, 0))
            self._price(costs, self.problem._cheapest(costs))
        return super().begin(warm_start, budget)

    def _price(self, costs: PerEdge, tree: Indices) -> None:
        """Make a shortlist of `tree` and the edges that have come closest to entering one."""
        entry = entry_costs(self.problem.num_vertices, self.problem.edges, costs, tree)
        promise = np.minimum(self.promise, self.units.scaled(entry).astype(np.float32))
        # Edges of earlier trees outrank ties, so that the shortlist cannot cycle.
        promise[tree] = np.minimum(promise, 0).min() - 1
        self.promise = promise
        self.shortlist = np.sort(np.argpartition(promise, self.sizes[1])[: self.sizes[1]])
        (self.pool,) = weighted_graphs([self], self.shortlist)


def _traced(problem: Problem) -> TracedRows:
    """It has no shortlist, which would need the host."""
    rows = problem._get(DegreeLimits)

    def relaxation(graph: Graph, weights: EdgeArray) -> _Relaxation:
        return _Relaxation(jnp.asarray(rows.limits, weights.dtype), WeightedGraph(graph, weights))

    return TracedRows(problem, rows.matrix_rows(), rows.limits, Degree.default_rule, relaxation)


def _needs(problem: Problem) -> Needs:
    size = problem.num_edges + 30 * problem.num_vertices
    return Needs.measured(2e-7 * size, 1.3e-7 * size, 130 * size)


DEGREE = Method(
    name="degree",
    build=Degree,
    needs=_needs,
    checker="degree",
    traced=_traced,
    searches=True,
    for_root=partial(Degree, dtype=None, density=math.inf),
    root_iterations=6300,
    splitting=6,
)
