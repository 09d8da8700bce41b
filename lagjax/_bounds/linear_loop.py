"""Evaluate every linear bound in the compiled loop: c·x + λ(Ax − b) over an easy set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lagjax._bounds.blocks import Blocks
from lagjax._bounds.formulation import LoopFixings
from lagjax._core.relaxation import Evaluation
from subproblems.kernels import DualArray, VariableArray, inner
from subproblems.oracles import Answers, TracedOracle, cost_of


class Parts(NamedTuple):
    """The parts are what the loop sees of a model. Each is either fixed or in the pool."""

    oracle: TracedOracle | None = None
    weights: VariableArray | None = None
    blocks: Blocks = Blocks()
    gains: DualArray | None = None  # Each row counts as multiplied by its gain; see `balance.py`.


class LinearRelaxation(NamedTuple):
    """The relaxation asks the oracle under c + Aᵀλ, and returns Ax − b as the subgradient."""

    fixed: Parts
    pool: Parts | None = None
    fixings: LoopFixings | None = None
    costs: VariableArray | None = None  # A scenario's costs replace the weights of the parts.
    answer: Answers | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        """Solve the easy problem at the penalised costs, and measure how it breaks the rows."""
        oracle, weights, blocks, gains = self._parts
        weights = weights if self.costs is None else self.costs
        assert oracle is not None and weights is not None
        multipliers = multipliers if gains is None else multipliers * gains
        costs = blocks.penalised(oracle, weights, multipliers)
        solution = (self.answer or oracle).argmin(costs, self.fixings)
        violation, excess = blocks.violation(oracle, solution, multipliers)
        cost = cost_of(solution, weights)
        is_feasible = inner(jnp.maximum(excess, 0), excess) == 0  # XLA runs this faster than `all`.
        value = cost + inner(multipliers, violation)
        slope = violation if gains is None else violation * gains
        return Evaluation(value, slope, solution[0], jnp.where(is_feasible, cost, jnp.inf))

    def project(self, multipliers: DualArray) -> Array:
        return self._parts.blocks.project(multipliers)

    @property
    def _parts(self) -> Parts:
        """Join the pool's parts and the fixed ones. The pool's multipliers come first."""
        if self.pool is None:
            return self.fixed
        source = self.fixed if self.pool.oracle is None else self.pool
        blocks = Blocks(self.pool.blocks.members + self.fixed.blocks.members)
        return source._replace(blocks=blocks, gains=self.pool.gains)
