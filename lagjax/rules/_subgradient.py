"""Define the classic subgradient rules."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lagjax.rules._protocol import Iterate, Rule, Step, ratio, setting, squared_norm
from subproblems.kernels import DualArray, Scalar, inner


class Subgradient(Rule):
    """Step by factor · (target − value) · g / ‖g‖², as Held, Wolfe and Crowder (1974) do.

    The factor halves after every `patience` iterations without a better bound, and the rule
    stops when it is below `tolerance`. The target is the upper bound, and at most `gap` times
    the best value's size above the best value.

    >>> print(lagjax.rules.Subgradient(factor=1))
    subgradient:factor=1
    """

    name = "subgradient"
    factor: float = setting(2.0)
    patience: float = setting(30)
    gap: float = setting(0.25)
    tolerance: float = setting(1e-5, zero=True)

    def init(self, multipliers: DualArray) -> Array:
        return jnp.asarray(self.factor)

    def step(self, state: Scalar, iterate: Iterate) -> Step:
        """Take Polyak's step along the subgradient, with a factor that halves after a stall."""
        factor = _halved(state, iterate, self.patience)
        direction = iterate.unblocked(iterate.subgradient)
        square = squared_norm(direction)
        size = factor * ratio(_shortfall(iterate, self.gap), square)
        converged = (factor < self.tolerance) | (square == 0)
        return Step(iterate.multipliers + size * direction, factor, converged)


class _DeflectedState(NamedTuple):
    factor: Array
    direction: Array


class Deflected(Rule):
    """Step as `Subgradient` does, along a direction that does not zigzag.

    The rule is that of Camerini, Fratta and Maffioli (1975).

    Where g opposes the last direction d, the new one is g − deflection · (g·d / ‖d‖²) · d,
    unless that would oppose g too.

    `factor`, `patience`, `gap` and `tolerance` are those of `Subgradient`.

    >>> print(lagjax.rules.Deflected(deflection=1))
    deflected:deflection=1
    """

    name = "deflected"
    deflection: float = setting(1.5, high=2, zero=True)
    factor: float = setting(1.0)
    patience: float = setting(30)
    gap: float = setting(0.25)
    tolerance: float = setting(1e-5, zero=True)

    def init(self, multipliers: DualArray) -> _DeflectedState:
        return _DeflectedState(jnp.asarray(self.factor), jnp.zeros_like(multipliers))

    def step(self, state: _DeflectedState, iterate: Iterate) -> Step:
        """Take Polyak's step, deflected by the last direction where the two oppose each other."""
        factor = _halved(state.factor, iterate, self.patience)
        subgradient = iterate.unblocked(iterate.subgradient)
        last = state.direction
        opposition = jnp.maximum(-inner(subgradient, last), 0)
        square = squared_norm(subgradient)
        weight = self.deflection * ratio(opposition, squared_norm(last))
        # After an overshoot, a direction against g would keep leading away from the optimum.
        weight = jnp.where(weight * opposition < square, weight, 0)
        direction = iterate.unblocked(subgradient + weight * last)
        size = factor * ratio(_shortfall(iterate, self.gap), squared_norm(direction))
        multipliers = iterate.multipliers + size * direction
        converged = (factor < self.tolerance) | (square == 0)
        return Step(multipliers, _DeflectedState(factor, direction), converged)


class Diminishing(Rule):
    """Take step k with the length size / k^power, along g / ‖g‖.

    It converges for any `power` up to 1 (Polyak, 1967), and stops after `patience` iterations
    without a better bound.

    >>> print(lagjax.rules.Diminishing(power=0.5))
    diminishing:power=0.5
    """

    name = "diminishing"
    _aims = False
    size: float = setting(3.0)
    power: float = setting(0.6, high=1, zero=True)
    patience: float = setting(1000)

    def step(self, state: None, iterate: Iterate) -> Step:
        """Step along the subgradient, by a length that shrinks with the iteration's number."""
        direction = iterate.unblocked(iterate.subgradient)
        norm = jnp.sqrt(squared_norm(direction))
        length = self.size / (iterate.iteration + 1).astype(norm.dtype) ** self.power
        converged = (iterate._stall >= self.patience) | (norm == 0)
        return Step(iterate.multipliers + ratio(length, norm) * direction, None, converged)


def _halved(factor: Scalar, iterate: Iterate, patience: float) -> Array:
    """Halve the factor after every `patience` iterations without a better bound."""
    stalled = iterate._stall
    due = (stalled > 0) & (stalled % jnp.ceil(patience) == 0)
    return jnp.where(due, factor / 2, factor)


def _shortfall(iterate: Iterate, gap: float) -> Array:
    """Return target − value, which is the numerator of Polyak's step."""
    guess = iterate.best_value + gap * jnp.maximum(jnp.abs(iterate.best_value), 1)
    # A user's upper bound that the dual has passed was wrong, and would turn the step round.
    upper_bound = jnp.where(iterate.upper_bound > iterate.best_value, iterate.upper_bound, jnp.inf)
    target = jnp.minimum(upper_bound, guess)
    # Measured from a value far below the best, the steps would feed on their own overshoot.
    return jnp.minimum(target - iterate.value, 2 * (target - iterate.best_value))
