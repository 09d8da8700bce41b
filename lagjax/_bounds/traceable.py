"""What a method provides for `dual`: its layout as a function of the costs, in plain JAX."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._bounds.formulation import Formulation
from lagjax._core.loop import State
from lagjax._core.relaxation import Evaluator
from lagjax._problems import Problem
from lagjax.rules import Rule
from subproblems.kernels import DualArray, EdgeArray, PairArray, Scalar
from subproblems.support.shapes import Matrix, Vector

_SAME_COST = 1e-6  # relative, in the loop's units
_MOST_TO_COMPARE = 200  # up to so many, comparing all pairs beats XLA's sort
_STACKED_ENTRIES = 2**19  # of the multipliers that are certified at once


class Costs(NamedTuple):
    """Of one instance, or the slopes of a bound in them."""

    weights: EdgeArray
    pair_costs: PairArray | None = None


class Scaled(NamedTuple):
    """An objective value is `offset + scale * value`, for a `value` of the relaxation."""

    relaxation: Evaluator
    scale: Scalar
    offset: Scalar


class Traceable(ABC):
    """The graph and the constraints are fixed. All but `certify` runs under `jit` and `vmap`."""

    unrolls: ClassVar[bool] = True  # whether gradients can flow through its steps
    caps_costs: ClassVar[bool] = False  # then the loop's values are not those of the true costs

    problem: Problem
    shape: tuple[int, ...]  # of the user's multipliers
    default_rule: Rule | None  # None: one evaluation, and no steps
    takes_rules: bool = True

    @abstractmethod
    def scaled(self, costs: Costs) -> Scaled:
        """The relaxation for these costs, brought to order 1."""

    def start(self, costs: Costs, scale: Scalar) -> DualArray:
        """The first multipliers, in the user's units."""
        return jnp.zeros(self.shape, scale.dtype)

    @abstractmethod
    def encode(self, multipliers: DualArray, costs: Costs, scale: Scalar) -> DualArray:
        """The user's multipliers as the loop holds them, made valid."""

    @abstractmethod
    def decode(self, multipliers: DualArray, costs: Costs, scale: Scalar) -> DualArray:
        """The loop's multipliers in the user's units."""

    @abstractmethod
    def slopes(self, state: State) -> Costs:
        """The average primal point of a run that has ended."""

    @abstractmethod
    def evaluate(self, costs: Costs, multipliers: DualArray) -> Scalar:
        """The dual function in the user's units, differentiable in both arguments."""

    @abstractmethod
    def certify(self, weights: Matrix, pair_costs: np.ndarray | None, rows: np.ndarray) -> Vector:
        """A bound for each entry of the first axis, from any finite multipliers in `rows`."""


def is_closed(state: State) -> Scalar:
    """Whether the run met a solution that its bound proves optimal. The average then lags it."""
    best = state.progress.best_value
    return best >= state.progress.incumbent_cost - _SAME_COST * jnp.maximum(jnp.abs(best), 1)


def final_primal(state: State) -> Array:
    """The average primal point, or the solution itself if the run proved one optimal."""
    average = state.memory.primal
    return jnp.where(is_closed(state), state.memory.incumbent.astype(average.dtype), average)


def traced_spread(costs: Array) -> Scalar:
    """The host's `spread` of a vector: a typical difference, or 0 if all are equal."""
    return ordered_spread(jnp.sort(costs))


def ordered_spread(costs: Array) -> Scalar:
    """The same, of a sorted vector."""
    size = len(costs)
    deviations = jnp.abs(costs - (costs[(size - 1) // 2] + costs[size // 2]) / 2)
    place = jnp.minimum((jnp.sum(deviations == 0) + size) // 2, size - 1)
    if size > _MOST_TO_COMPARE:
        return jnp.sort(deviations)[place]
    smaller = jnp.sum(deviations[None] > deviations[:, None], axis=0)
    return jnp.max(jnp.where(smaller <= place, deviations, 0))


def nonnegative(multipliers: DualArray) -> DualArray:
    """Unlike `maximum`, it keeps the whole gradient at 0, and clears NaN."""
    return jnp.where(multipliers >= 0, multipliers, 0)


def first_positive(*values: Scalar) -> Scalar:
    """The first that is above 0, or else 1."""
    chosen = jnp.ones_like(values[0])
    for value in reversed(values):
        chosen = jnp.where(value > 0, value, chosen)
    return chosen


def certified_as_for_bound(
    build: Callable[..., Formulation],
    problem: Problem,
    weights: Matrix,
    pair_costs: np.ndarray | None,
    multipliers: np.ndarray,
) -> Vector:
    """A stack, by the very code that certifies a batch for `bound`."""
    bounds: list[float] = []
    step = max(_STACKED_ENTRIES // multipliers[0].size, 1)
    for first in range(0, len(weights), step):
        places = range(first, min(first + step, len(weights)))
        members = [
            build(
                problem._with_costs(weights[at], None if pair_costs is None else pair_costs[at]),
                None,
            )
            for at in places
        ]
        given = [
            member.admitted(multipliers[at]) for member, at in zip(members, places, strict=True)
        ]
        proofs = members[0].certify_together(members, given)
        bounds += [
            np.fmax(proof.bound, member.problem._floor)
            for proof, member in zip(proofs, members, strict=True)
        ]
    return np.array(bounds)
