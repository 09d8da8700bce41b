"""Define the default rule: momentum, in cycles that find their own step size."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lagjax.rules._protocol import Iterate, Rule, Step, ratio, root, setting, squared_norm
from subproblems.kernels import DualArray, Scalar, inner, only_if


@dataclass(frozen=True)
class _MomentumSettings:
    """The momentum rules have these tuned numbers, which a user does not set."""

    # The newest subgradient has this share in the direction (Ma and Yarats, 2019).
    fresh_share: float = 0.2
    # Steps fall as the rest of the cycle does, to this power.
    decay_power: int = 3
    # One probe's step differs from the last by this factor.
    probe_factor: int = 4
    # The search for a first step size ends after this many probes.
    most_probes: int = 24
    # A first probe aims to gain this share of the value.
    first_gain: float = 0.05


MOMENTUM_SETTINGS = _MomentumSettings()


class _Cycle(NamedTuple):
    """A cycle is a run of steps whose size falls from a peak to zero."""

    peak: Array  # This is the cycle's first step size.
    length: Array
    age: Array
    start_value: Array
    squares: Array  # This is Σ‖g‖² so far.


class _MomentumState(NamedTuple):
    velocity: Array
    start: Array  # These were the best multipliers when the cycle began.
    cycle: _Cycle


class Momentum(Rule):
    """Step along an average of the subgradients, with warm restarts.

    Within a cycle the step size falls to zero. The first cycle has `cycle` iterations and starts
    at `size`. Each later one is twice as long (Loshchilov and Hutter, 2017), and starts at
    `reach` · D / √Σ‖g‖², where D is how far the last one moved the best point (Ivgi, Hinder and
    Carmon, 2023). So the costs' scale does not matter. The last cycle is fitted to an iteration
    limit. The rule stops when a cycle gains less than `tolerance`, relative to the bound.

    `momentum` is the weight of the older subgradients in the average.

    >>> print(lagjax.rules.Momentum(size=2))
    momentum:size=2
    """

    name = "momentum"
    _aims = False
    size: float = setting(1.0)
    momentum: float = setting(0.95, high=0.9999, zero=True)
    cycle: float = setting(100)
    reach: float = setting(15.0)
    tolerance: float = setting(1e-5, zero=True)

    def init(self, multipliers: DualArray) -> _MomentumState:
        zero = jnp.zeros((), multipliers.dtype)
        cycle = _Cycle(zero + self.size, zero + self.cycle, zero, zero - jnp.inf, zero)
        return _MomentumState(jnp.zeros_like(multipliers), multipliers, cycle)

    def step(self, state: _MomentumState, iterate: Iterate) -> Step:
        """Step along the averaged subgradient, and restart from the best point after a cycle."""
        subgradient = iterate.unblocked(iterate.subgradient)
        velocity = self.momentum * state.velocity + (1 - self.momentum) * subgradient
        velocity = iterate.unblocked(velocity)
        square = squared_norm(subgradient)
        cycle = _fitted(state.cycle, iterate)
        size = cycle.peak * (1 - cycle.age / cycle.length) ** MOMENTUM_SETTINGS.decay_power
        direction = (
            1 - MOMENTUM_SETTINGS.fresh_share
        ) * velocity + MOMENTUM_SETTINGS.fresh_share * subgradient
        cycle = cycle._replace(age=cycle.age + 1, squares=cycle.squares + square)

        over = cycle.age >= cycle.length
        distance = only_if(
            over, lambda: jnp.sum((iterate.best_multipliers - state.start) ** 2), square
        )
        following, converged = self._following(cycle, distance, iterate)
        cycle = _Cycle(*(jnp.where(over, *both) for both in zip(following, cycle, strict=True)))
        start = jnp.where(over, iterate.best_multipliers, state.start)
        multipliers = jnp.where(over, start, iterate.multipliers + size * direction)
        state = _MomentumState(jnp.where(over, 0, velocity), start, cycle)
        return Step(multipliers, state, (over & converged) | (square == 0))

    def _final_weight(self, state: _MomentumState, iterate: Iterate) -> Scalar:
        """Return the newest primal point's weight in the cycle's own average.

        A point at the share u of the cycle's length has the weight u³(1 − u)³.

        The second factor is the step size, which makes the average feasible in the limit (Larsson,
        Patriksson and Strömberg, 1999). The first forgets the cycle's rough beginning.
        """
        cycle = _fitted(state.cycle, iterate)
        share = (cycle.age + 0.5) / cycle.length
        # This is the total weight so far, divided by u⁴.
        integral = 1 / 4 - 3 / 5 * share + share**2 / 2 - share**3 / 7
        return jnp.clip((1 - share) ** 3 / ((cycle.age + 0.5) * integral), 0, 1)

    def _reach(self, cycle: _Cycle) -> ArrayLike:
        """Return the factor of the step size for the cycle after this one."""
        return self.reach

    def _following(self, cycle: _Cycle, distance: Scalar, iterate: Iterate) -> tuple[_Cycle, Array]:
        """Return the cycle after this one, and whether the rule has converged."""
        best = iterate.best_value
        size = jnp.abs(iterate.best_value)
        reach = self._reach(cycle)
        peak = reach * root(ratio(distance, cycle.squares))
        # A cycle that ran straight or never came back had the wrong scale, not too little time.
        straight = peak > 0.1 * reach * jnp.sqrt(cycle.length) * cycle.peak
        lost = _is_lost(iterate)
        peak = jnp.where(lost, cycle.peak / 100, jnp.maximum(peak, cycle.peak / 10))
        length = jnp.where(straight | lost, cycle.length, 2 * cycle.length)
        settled = iterate.value >= best - 10 * self.tolerance * size
        converged = (best - cycle.start_value <= self.tolerance * size) & settled & ~straight
        zero = jnp.zeros_like(best)
        return _Cycle(peak, length, zero, best, zero), converged


def _is_lost(iterate: Iterate) -> Array:
    """Tell whether a cycle has ended far below the best value."""
    return iterate.value < iterate.best_value - 0.1 * jnp.abs(iterate.best_value)


def _fitted(cycle: _Cycle, iterate: Iterate) -> _Cycle:
    """Let a new cycle take all the iterations left, if the next would not fit after it.

    A run may outlast the iterations that were expected within its time limit.
    """
    last = (cycle.age == 0) & (iterate.remaining > 0) & (iterate.remaining < 3 * cycle.length)
    return cycle._replace(length=jnp.where(last, iterate.remaining, cycle.length))


class Rounds(Momentum):
    """Run `Momentum` on a pool of cuts that changes after each cycle, as `capacity`'s does.

    The cycles keep their length, and each has its own average primal point. The first step of one
    is at most twice that of the last, and at least a third. The rule never stops by itself, so
    it ignores `tolerance`. `size`, `cycle`, `momentum` and `reach` are as in `Momentum`.

    >>> print(lagjax.rules.Rounds(cycle=300))
    rounds:cycle=300
    """

    name = "rounds"

    def step(self, state: _MomentumState, iterate: Iterate) -> Step:
        step = Momentum.step(self, state, iterate)
        return step._replace(weight=self._final_weight(state, iterate))

    def _following(self, cycle: _Cycle, distance: Scalar, iterate: Iterate) -> tuple[_Cycle, Array]:
        """Size the next round's steps from how far this one moved. It never reports convergence."""
        peak = self.reach * root(ratio(distance, cycle.squares))
        peak = jnp.clip(peak, cycle.peak / 3, cycle.peak * 2)
        zero = jnp.zeros_like(peak)
        return _Cycle(peak, cycle.length, zero, iterate.value, zero), zero > 0


class _Probe(NamedTuple):
    """A probe is the state of the line search that finds the first step size."""

    origin: Array
    direction: Array
    size: Array
    guess: Array  # This is the first size that was tried.
    trend: Array  # This is 1 while the size grows, and −1 while it shrinks.
    age: Array
    is_over: Array
    later: _MomentumState


class ProbingMomentum(Momentum):
    """Run `Momentum` after a line search that finds the unit of `size`.

    It suits a user's own dual function, whose costs are in unknown units.
    """

    name = "momentum"

    def init(self, multipliers: DualArray) -> _Probe:  # type: ignore[override]
        zero = jnp.zeros((), multipliers.dtype)
        later = Momentum.init(self, multipliers)
        return _Probe(multipliers, multipliers, zero, zero, zero, zero, zero > 0, later)

    def step(self, state: _Probe, iterate: Iterate) -> Step:  # type: ignore[override]
        """Try step sizes along one direction at first, and then go on as `Momentum` does."""
        usual = Momentum.step(self, state.later, iterate)
        probe = self._probed(state, iterate)
        trial = jnp.where(
            probe.is_over, iterate.best_multipliers, probe.origin + probe.size * probe.direction
        )
        probing = Step(trial, probe, squared_norm(iterate.unblocked(iterate.subgradient)) == 0)
        usual = usual._replace(state=state._replace(later=usual.state))
        return jax.tree.map(partial(jnp.where, state.is_over), usual, probing)

    def _probed(self, state: _Probe, iterate: Iterate) -> _Probe:
        """Grow or shrink the probe's step, until the dual's slope along it changes its sign."""
        is_first = state.age == 0
        direction = jnp.where(is_first, iterate.unblocked(iterate.subgradient), state.direction)
        aimed = MOMENTUM_SETTINGS.first_gain * ratio(
            jnp.abs(iterate.value), squared_norm(direction)
        )
        guess = jnp.where(is_first, jnp.where(aimed > 0, aimed, 1), state.guess)
        rises = inner(iterate.subgradient, iterate.multipliers - state.origin) > 0
        trend = jnp.where(is_first, 0, jnp.where(rises, 1, -1)).astype(guess.dtype)
        turns = trend * state.trend < 0
        size = jnp.where(
            is_first,
            guess,
            state.size * MOMENTUM_SETTINGS.probe_factor ** jnp.where(turns, trend / 2, trend),
        )
        is_over = turns | (state.age >= MOMENTUM_SETTINGS.most_probes)
        # At a kink, no step along a subgradient need rise.
        peak = self.size * jnp.where(turns | rises, size, guess / MOMENTUM_SETTINGS.probe_factor**2)
        later = Momentum.init(self, iterate.best_multipliers)
        later = later._replace(cycle=later.cycle._replace(peak=peak))
        return _Probe(state.origin, direction, size, guess, trend, state.age + 1, is_over, later)

    def _final_weight(self, state: _Probe, iterate: Iterate) -> Scalar:  # type: ignore[override]
        return Momentum._final_weight(self, state.later, iterate)
