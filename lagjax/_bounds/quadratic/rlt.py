"""`gl` and `rlt`: the Gilmore–Lawler bound, and its best reformulation.

Moving cost from the pair (e, f) to (f, e) changes no tree's cost. The multipliers are these
transfers, an antisymmetric matrix: they dualise y_ef = y_fe (Pereira, Gendreau and da Cunha,
2015, §2).
"""

from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._bounds.entry import Method
from lagjax._bounds.layout import padded
from lagjax._bounds.parts import LoopFixings, Searchable
from lagjax._bounds.quadratic.traced_pairs import TracedPairs
from lagjax._bounds.quadratic.transfers import (
    Reformulation,
    redistributed,
    reformulation_needs,
    tree_cost,
)
from lagjax._core.relaxation import Evaluation, Evaluator
from lagjax._problems import Problem
from lagjax.rules import Momentum, Rule
from subproblems.gilmore_lawler import gilmore_lawler
from subproblems.kernels import DualArray, PairArray, leaf
from subproblems.spanning_tree import Graph
from subproblems.support.shapes import Multipliers


def asymmetry(costs: PairArray, owners: Array, trees: Array) -> Array:
    """y − yᵀ, where row `owners[i]` of y marks `trees[i]`. Padding indices are dropped."""
    rows = jnp.broadcast_to(owners[:, None], trees.shape)
    entries = jnp.stack([rows, trees]), jnp.stack([trees, rows])
    signs = jnp.array([1, -1], costs.dtype)[:, None, None]
    return jnp.zeros_like(costs).at[entries].add(signs, mode="drop")


class _Relaxation(NamedTuple):
    graph: Graph
    costs: PairArray  # symmetric, with the weights on the diagonal
    fixings: LoopFixings | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        costs = self.costs + multipliers
        if self.fixings is None:
            outer, trees = gilmore_lawler(self.graph, costs, transposed=self.costs - multipliers)
            slope = asymmetry(costs, outer.indices, trees)
        else:
            forced = self.fixings.forced
            count = (self.graph.num_vertices - 1).astype(costs.dtype)
            outer, trees = gilmore_lawler(
                self.graph, redistributed(costs, forced, count), *self.fixings
            )
            marks = jnp.zeros_like(costs).at[outer.indices[:, None], trees].set(1, mode="drop")
            marks = jnp.where(forced[:, None], marks.sum(axis=0, keepdims=True) / count, marks)
            slope = marks - marks.T
        return Evaluation(outer.cost, slope, outer.edges, tree_cost(self.costs, outer.indices))

    def project(self, multipliers: DualArray) -> Array:
        return multipliers  # steps that treat all entries alike keep them antisymmetric


class Rlt(Reformulation, Searchable):
    branches_strongly = True
    # Its m² multipliers creep on long after the third digit of the bound has settled.
    default_rule: ClassVar[Rule | None] = Momentum(size=3, momentum=0.98, reach=7, tolerance=3e-4)

    def __init__(self, problem: Problem, dtype: np.dtype | None) -> None:
        super().__init__(problem, dtype)
        self.shape = self.pair_costs.shape

    def relaxation(self) -> Evaluator:
        return _Relaxation(self._graph(), leaf(self._symmetric_costs()))

    def _symmetric_costs(self) -> np.ndarray:
        pair_costs = self.pair_costs
        return self._scaled((pair_costs + pair_costs.T) / 2)

    def start(self) -> np.ndarray:
        return self._symmetrising()

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        transfers = (multipliers - multipliers.T) / 2 - self._symmetrising()
        return padded(self.units.scaled(transfers), self.sizes[1], self.sizes[1])

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        size = self.problem.num_edges
        real = multipliers[:size, :size].astype(np.float64)
        upper = np.triu(real * self.units.scale + self._symmetrising(), 1)
        return upper - upper.T

    def admitted(self, multipliers: Multipliers) -> np.ndarray:
        return (multipliers - multipliers.T) / 2

    def _transfers(self, multipliers: Multipliers) -> np.ndarray:
        return multipliers

    def _symmetrising(self) -> np.ndarray:
        return (self.pair_costs.T - self.pair_costs) / 2


class GilmoreLawler(Rlt):
    """The costs as they are given, with no transfers."""

    default_rule = None
    takes_rules = False

    def start(self) -> np.ndarray:
        return np.zeros(self.shape)

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        return self.start()


RLT = Method(
    name="rlt",
    build=Rlt,
    needs=reformulation_needs,
    checker="rlt",
    traced=partial(TracedPairs, Rlt),
    searches=True,
)
GL = Method(
    name="gl",
    build=GilmoreLawler,
    needs=reformulation_needs,
    checker="gl",
    traced=partial(TracedPairs, GilmoreLawler),
)
