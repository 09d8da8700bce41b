"""Adapt `momentum` to a user's own rows, whose multipliers may differ vastly in size."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from lagjax.rules._momentum import MOMENTUM_SETTINGS, Momentum, _Cycle, _fitted, _is_lost
from lagjax.rules._protocol import Iterate, Step, ratio, root
from subproblems.kernels import DualArray, Scalar, inner, only_if


@dataclass(frozen=True)
class _RowwiseSettings:
    """The row-wise rule has these tuned numbers, which a user does not set."""

    # The newest subgradient keeps at least this share in the direction.
    least_fresh_share: float = 0.02
    # The average's memory grows as the cycle's length does, to this power.
    memory_power: float = 0.7
    # Long cycles reach at most this many times the setting `reach`.
    most_reach: float = 6.0
    # A row's steps grow once its own estimate of their size is this many times larger.
    lag: float = 2.0
    # They grow at most by this factor after one cycle.
    most_growth: float = 30.0
    # A lagging row's Σg² is raised to the mean of all rows, divided by this.
    faintness: float = 1e3
    # That lets its steps grow at most by this factor.
    most_catching_up: float = 1e6
    # This share of a multiplier's size counts as a distance that it has come.
    size_share: float = 0.03
    # The newest solution has at most this weight in the average primal point.
    newest_point: float = 0.02


_SETTINGS = _RowwiseSettings()


class _RowwiseState(NamedTuple):
    velocity: Array
    start: Array  # These were the best multipliers when the cycle began.
    cycle: _Cycle
    scales: Array  # Each row's steps are multiplied by its scale.
    squares: Array  # This is each row's Σg² in this cycle.


class RowwiseMomentum(Momentum):
    """Run `Momentum` so that each row also finds a step size of its own.

    The estimate D / √Σg² of a good step size is made for each row too, and a row for which it is
    far larger gets longer steps. Longer cycles also average over more subgradients, and reach
    further: a degenerate LP has long, narrow valleys, across which the subgradients zigzag.
    """

    name = "momentum"

    @classmethod
    def of(cls, rule: Momentum) -> "RowwiseMomentum":
        """Return the rule with the same settings. Those may be traced."""
        return cls._unflatten(None, rule._flatten()[0])

    def plain(self) -> Momentum:
        """Return the rule with the same settings, and one step size for all rows."""
        return Momentum._unflatten(None, self._flatten()[0])

    def init(self, multipliers: DualArray) -> _RowwiseState:  # type: ignore[override]
        plain = Momentum.init(self, multipliers)
        return _RowwiseState(*plain, jnp.ones_like(multipliers), jnp.zeros_like(multipliers))

    def step(self, state: _RowwiseState, iterate: Iterate) -> Step:  # type: ignore[override]
        """Take a step with momentum, in which each row has a scale of its own."""
        cycle = _fitted(state.cycle, iterate)
        maturity = jnp.maximum(state.cycle.length / self.cycle, 1)
        newest = (1 - self.momentum) / maturity**_SETTINGS.memory_power
        fresh_share = jnp.maximum(
            MOMENTUM_SETTINGS.fresh_share / maturity, _SETTINGS.least_fresh_share
        )

        subgradient = iterate.unblocked(iterate.subgradient)
        velocity = iterate.unblocked(state.velocity + newest * (subgradient - state.velocity))
        direction = state.scales * (velocity + fresh_share * (subgradient - velocity))
        size = cycle.peak * (1 - cycle.age / cycle.length) ** MOMENTUM_SETTINGS.decay_power
        squares = state.squares + subgradient**2
        square = inner(subgradient, subgradient)
        cycle = cycle._replace(age=cycle.age + 1)
        going = _RowwiseState(velocity, state.start, cycle, state.scales, squares)

        over = cycle.age >= cycle.length
        usual = going, iterate.multipliers + size * direction, jnp.zeros_like(over)
        after, multipliers, converged = only_if(over, lambda: self._restart(going, iterate), usual)
        weight = jnp.minimum(self._final_weight(cast(Any, state), iterate), _SETTINGS.newest_point)
        return Step(multipliers, after, converged | (square == 0), weight)

    def _reach(self, cycle: _Cycle) -> Array:
        return self.reach * jnp.clip(root(2 * cycle.length / self.cycle), 1, _SETTINGS.most_reach)

    def _restart(
        self, state: _RowwiseState, iterate: Iterate
    ) -> tuple[_RowwiseState, Array, Array]:
        """Begin the next cycle at the best multipliers, and tell whether none is needed."""
        best = iterate.best_multipliers
        moves = jnp.abs(best - state.start)
        growth = _growth(state, moves + _SETTINGS.size_share * jnp.abs(best))
        scales = state.scales * jnp.where(_is_lost(iterate), 1, growth)
        cycle = state.cycle._replace(squares=jnp.sum(state.squares * scales))
        following, converged = self._following(cycle, jnp.sum(moves**2 / scales), iterate)
        zeros = jnp.zeros_like(best)
        return _RowwiseState(zeros, best, following, scales, zeros), best, converged


def _growth(state: _RowwiseState, distances: Array) -> Array:
    """Return the factor by which each row's steps grow, from how far its multiplier has come."""
    common = _step_size(jnp.sum(distances**2 / state.scales), jnp.sum(state.squares * state.scales))
    row_sizes = _step_size(distances**2, state.squares)
    lag = ratio(row_sizes, _SETTINGS.lag * common * state.scales)
    # A row with one large M has tiny subgradients. Cycle by cycle, it would take long to catch up.
    shares = state.squares * state.scales
    faintness = ratio(
        jnp.sum(shares) / jnp.sum(shares > 0).astype(shares.dtype), _SETTINGS.faintness * shares
    )
    catching_up = jnp.where(lag > 1, jnp.minimum(faintness, _SETTINGS.most_catching_up), 1)
    return jnp.maximum(jnp.clip(lag, 1, _SETTINGS.most_growth), catching_up)


def _step_size(squared_distance: Scalar, squares: Scalar) -> Array:
    """Return the distance moved, divided by the root of the subgradients' summed squares."""
    return root(ratio(squared_distance, squares))
