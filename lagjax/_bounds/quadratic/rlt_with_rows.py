"""`rlt` for a mixed problem: the side rows are dualised too, and a conflict is a pair never taken.

The multipliers are one vector: the transfers, row by row, and then those of the side rows.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lagjax._bounds.layout import padded
from lagjax._bounds.linear.side_rows import Side, SideRows, dualised
from lagjax._bounds.parts import LoopFixings
from lagjax._bounds.quadratic.rlt import RLT, Rlt
from lagjax._bounds.quadratic.traced_pairs import TracedPairs
from lagjax._bounds.quadratic.transfers import tree_cost
from lagjax._bounds.so_far import Prices
from lagjax._bounds.traceable import Costs, Scaled, nonnegative
from lagjax._core.relaxation import Evaluation
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax.rules import Momentum
from subproblems.gilmore_lawler import gilmore_lawler
from subproblems.kernels import DualArray, Held, PairArray, Scalar, leaf
from subproblems.spanning_tree import Graph
from subproblems.support.shapes import Multipliers, PerPair

_PROHIBITIVE = 1e4  # a conflict's cost, in typical differences


class _Relaxation(NamedTuple):
    graph: Graph
    costs: PairArray  # with the weights on the diagonal
    side: Side
    fixings: LoopFixings | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        found = self.lifted(multipliers)
        return found._replace(primal=found.primal.diagonal() > 0)

    def lifted(self, multipliers: DualArray) -> Evaluation:
        """Its primal point is all of y, with x on the diagonal."""
        graph, costs, side, fixings = self
        transfers, others = _parts(multipliers, len(costs))
        penalties = side.penalised(graph, jnp.zeros(len(costs), costs.dtype), others)
        moved = costs + transfers + jnp.diag(penalties)
        outer, trees = gilmore_lawler(graph, moved, *side.masks(fixings))
        marks = jnp.zeros_like(costs).at[outer.indices[:, None], trees].set(1, mode="drop")
        violation = side.violation(graph, outer, others)
        value = outer.cost - jnp.sum(jnp.where(outer.edges, penalties, 0)) + others @ violation
        cost = jnp.where(jnp.all(violation <= 0), tree_cost(costs, outer.indices), jnp.inf)
        return Evaluation(value, jnp.append(marks - marks.T, violation), marks, cost)

    def project(self, multipliers: DualArray) -> Array:
        return multipliers.at[self.costs.size :].max(0)


class _Lifted(NamedTuple):
    relaxation: _Relaxation

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        return self.relaxation.lifted(multipliers)

    def project(self, multipliers: DualArray) -> Array:
        transfers, others = _parts(multipliers, len(self.relaxation.costs))
        return jnp.append(transfers, nonnegative(others))


class RltWithRows(Rlt):
    default_rule = Momentum(size=1, momentum=0.97, reach=7, tolerance=1e-4)

    def __init__(self, problem: Problem, dtype: np.dtype | None) -> None:
        super().__init__(problem, dtype)
        self.rows = SideRows(problem, self.sizes, self.units.dtype, with_pairs=True)
        self.shape = (problem.num_edges**2 + len(self.rows.places),)
        self.bucket = self.sizes, self.rows.bucket

    def relaxation(self) -> _Relaxation:
        costs = self._symmetric_costs()
        costs[padded(self.problem._conflicts.matrix(), *costs.shape)] = _PROHIBITIVE
        return _Relaxation(self._graph(), leaf(costs), self.rows.side)

    def start(self) -> np.ndarray:
        return np.append(super().start(), np.zeros(len(self.rows.places)))

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        transfers, others = _parts(multipliers, self.problem.num_edges)
        return np.append(super().encode(transfers), self.rows.encode(others, self.units))

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        transfers, others = _parts(multipliers, self.sizes[1])
        return np.append(super().decode(transfers), self.rows.decode(others, self.units))

    def admitted(self, multipliers: Multipliers) -> np.ndarray:
        transfers, others = _parts(multipliers, self.problem.num_edges)
        return np.append(super().admitted(transfers), np.maximum(others, 0))

    def prices(self, multipliers: Multipliers) -> Prices:
        transfers, others = _parts(multipliers, self.problem.num_edges)
        return dualised(super().prices(transfers), self.rows.kinds, others)

    @property
    def _inner_fixings(self) -> Fixings:
        base = self.problem._choice.base_fixings(self.problem.num_edges)
        fixings = self.fixings or base
        return fixings._replace(forced=fixings.forced | base.forced)

    def _redistributed(self, costs: PerPair) -> np.ndarray:
        """The transfers share out the forced edges' rows by themselves."""
        return np.where(self.problem._conflicts.matrix(), np.inf, costs)


class _Traced(TracedPairs):
    def __init__(self, problem: Problem) -> None:
        super().__init__(RltWithRows, problem)
        sizes = problem.num_vertices, problem.num_edges
        self._rows = SideRows(problem, sizes, np.dtype(np.float64), with_pairs=True)
        self._conflicts = problem._conflicts.matrix()

    def scaled(self, costs: Costs) -> Scaled:
        matrix, scale, offset = self._scaled_costs(costs)
        barred = jnp.where(self._conflicts, _PROHIBITIVE, matrix)
        return Scaled(_Lifted(_Relaxation(self._steering, barred, self._side)), scale, offset)

    def start(self, costs: Costs, scale: Scalar) -> DualArray:
        others = jnp.zeros(len(self._rows.places), scale.dtype)
        return jnp.append(super().start(costs, scale), others)

    def encode(self, multipliers: DualArray, costs: Costs, scale: Scalar) -> DualArray:
        transfers, others = _parts(multipliers, len(costs.weights))
        return jnp.append(super().encode(transfers, costs, scale), self._held(others) / scale)

    def decode(self, multipliers: DualArray, costs: Costs, scale: Scalar) -> DualArray:
        transfers, others = _parts(multipliers, len(costs.weights))
        own = others[self._rows.places] * scale / jnp.asarray(self._rows.factors, scale.dtype)
        return jnp.append(super().decode(transfers, costs, scale), own)

    def evaluate(self, costs: Costs, multipliers: DualArray) -> Scalar:
        transfers, others = _parts(multipliers, len(costs.weights))
        total = self._moved(costs, transfers)
        held = self._held(others)
        fixed = lax.stop_gradient(total)
        dear = _PROHIBITIVE * (1 + jnp.abs(fixed).max())
        relaxation = _Relaxation(self._graph, jnp.where(self._conflicts, dear, fixed), self._side)
        found = relaxation.lifted(jnp.append(jnp.zeros_like(fixed), lax.stop_gradient(held)))
        return jnp.sum(found.primal * total) + held @ found.subgradient[total.size :]

    @property
    def _side(self) -> Side:
        return jax.tree.map(jnp.asarray, self._rows.side)

    def _held(self, others: DualArray) -> DualArray:
        scaled = nonnegative(others) * jnp.asarray(self._rows.factors, others.dtype)
        return jnp.zeros(self._rows.size, others.dtype).at[self._rows.places].set(scaled)


def _parts(multipliers: Held, size: int) -> tuple[Held, Held]:
    """The transfers among `size` edges, and the rest."""
    return multipliers[: size**2].reshape(size, size), multipliers[size**2 :]


MIXED_RLT = replace(RLT, build=RltWithRows, traced=_Traced, most=6000)
