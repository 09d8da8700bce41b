"""Define the Volume algorithm (Barahona and Anbil, 2000), with COIN-OR Vol's controls."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lagjax.rules._protocol import Iterate, Rule, Step, ratio, setting, squared_norm
from subproblems.kernels import DualArray, Scalar, inner

_LARGEST_FACTOR = 2.0
_SMALLEST_FACTOR = 0.0005


class _VolumeState(NamedTuple):
    direction: Array  # The average subgradient is also the average primal point's violation.
    primal_cost: Array
    centre: Array  # The last step started here.
    centre_value: Array
    target: Array
    factor: Array
    alpha: Array
    yellows: Array
    reds: Array
    age: Array
    checked_value: Array  # This was the best value when `alpha` was last reviewed.


class Volume(Rule):
    """Step from the best point along an average of the subgradients.

    The same weights average the primal points, which approach a solution of the relaxed LP. The
    weight of the newest is normally at most `alpha`, which halves, down to `least_alpha`, whenever
    `alpha_interval` iterations gain 1% or less. The step's `factor` doubles on a better bound
    whose subgradient agrees with the step (green), grows after `yellows` better bounds that
    disagree, and shrinks after `reds` that are no better. The rule stops when the average
    violates no constraint by `violation` and its cost is within `gap` of the bound, or after
    `patience` iterations without a better bound.

    >>> print(lagjax.rules.Volume(alpha=0.1))
    volume:alpha=0.1
    """

    name = "volume"
    _aims = False
    factor: float = setting(0.1)
    alpha: float = setting(0.01, high=1)
    least_alpha: float = setting(0.001, high=1, zero=True)
    alpha_interval: float = setting(80)
    yellows: float = setting(2)
    reds: float = setting(10)
    violation: float = setting(0.02, zero=True)
    gap: float = setting(0.001, zero=True)
    patience: float = setting(1000)

    def init(self, multipliers: DualArray) -> _VolumeState:
        """Start at these multipliers, with no direction and no target yet."""
        zero = jnp.zeros((), multipliers.dtype)
        lowest = zero - jnp.inf
        return _VolumeState(
            direction=jnp.zeros_like(multipliers),
            primal_cost=zero,
            centre=multipliers,
            centre_value=lowest,
            target=lowest,
            factor=zero + self.factor,
            alpha=zero + self.alpha,
            yellows=zero,
            reds=zero,
            age=zero,
            checked_value=lowest,
        )

    def step(self, state: _VolumeState, iterate: Iterate) -> Step:
        """Average the subgradient into the direction, and step from the best point so far."""
        subgradient = iterate.subgradient
        best = iterate.best_value
        weight = jnp.where(state.age == 0, 1, _weight(state, iterate))
        cost = iterate.value - inner(iterate.multipliers, subgradient)
        state = self._review_alpha(self._review_factor(state, iterate), best)._replace(
            direction=weight * subgradient + (1 - weight) * state.direction,
            primal_cost=weight * cost + (1 - weight) * state.primal_cost,
            centre=iterate.best_multipliers,
            centre_value=best,
            target=_raised(state.target, best),
            age=state.age + 1,
        )
        direction = iterate.unblocked(state.direction, state.centre)
        size = state.factor * ratio(state.target - best, squared_norm(direction))
        feasible = jnp.max(jnp.abs(direction)) <= self.violation
        close = jnp.abs(state.primal_cost - best) <= self.gap * jnp.maximum(jnp.abs(best), 1)
        converged = (feasible & close) | (iterate._stall >= self.patience)
        return Step(state.centre + size * direction, state, converged, weight)

    def _review_factor(self, state: _VolumeState, iterate: Iterate) -> _VolumeState:
        """Grow or shrink the step's factor, by whether the last step was green, yellow or red."""
        better = iterate.value > state.centre_value
        agrees = inner(iterate.subgradient, iterate.multipliers - state.centre) > 0
        yellows = jnp.where(better & ~agrees, state.yellows + 1, 0)
        reds = jnp.where(better, 0, state.reds + 1)
        room = state.factor < _LARGEST_FACTOR
        change = jnp.where(better & agrees & room, 2.0, 1.0)
        change = jnp.where((yellows >= self.yellows) & room, 1.1, change)
        change = jnp.where((reds >= self.reds) & (state.factor > _SMALLEST_FACTOR), 0.67, change)
        return state._replace(
            factor=state.factor * change,
            yellows=jnp.where(yellows >= self.yellows, 0, yellows),
            reds=jnp.where(reds >= self.reds, 0, reds),
        )

    def _review_alpha(self, state: _VolumeState, best: Scalar) -> _VolumeState:
        """Halve `alpha` if the bound has gained little since the last review."""
        due = state.age % jnp.ceil(self.alpha_interval) == 0
        slow = best - state.checked_value <= 0.01 * jnp.abs(best)
        halve = due & slow & (state.alpha > self.least_alpha)
        return state._replace(
            alpha=jnp.where(halve, state.alpha / 2, state.alpha),
            checked_value=jnp.where(due, best, state.checked_value),
        )


def _weight(state: _VolumeState, iterate: Iterate) -> Array:
    """Return the new subgradient's weight that makes the average shortest, capped at alpha.

    As in Vol, the cap yields where the average would otherwise point against the subgradient.
    """
    alpha = state.alpha
    free = iterate.unblocked(alpha * iterate.subgradient + (1 - alpha) * state.direction) != 0
    new = jnp.where(free, iterate.subgradient, 0)
    old = jnp.where(free, state.direction, 0)
    square = squared_norm(new)
    product = inner(new, old)
    shortest = ratio(squared_norm(old) - product, squared_norm(old - new))
    ascending = ratio(alpha * square - product, square - product)
    weight = jnp.maximum(jnp.minimum(shortest, alpha), ascending)
    return jnp.where(weight <= 0, alpha / 10, weight)


def _raised(target: Scalar, best: Scalar) -> Array:
    """Raise the target whenever the best value comes within 5% of it."""
    target = jnp.maximum(target, best)
    raised = jnp.maximum(target + 0.025 * abs(target), best + 0.05 * jnp.maximum(abs(best), 1))
    return jnp.where(best >= target - 0.05 * abs(target), raised, target)
