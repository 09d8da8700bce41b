"""`momentum` for a user's own rows, whose multipliers may differ in size by many powers of ten."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from lagjax.rules._momentum import _DECAY_POWER, _FRESH_SHARE, Momentum, _Cycle, _fitted, _is_lost
from lagjax.rules._protocol import Iterate, Step, ratio, root
from subproblems.kernels import DualArray, Scalar, inner, only_if

_LEAST_FRESH_SHARE = 0.02
_MEMORY_POWER = 0.7  # the average's memory grows as the cycle's length does, to this power
_MOST_REACH = 6.0  # times the setting `reach`
_LAG = 2.0  # a row's steps grow once its own estimate of their size is this many times larger
_MOST_GROWTH = 30.0  # of a row's steps, after one cycle
_FAINT = 1e3  # a lagging row's Σg² is raised to the mean of all rows, divided by this
_MOST_CATCHING_UP = 1e6
_SIZE_SHARE = 0.03  # of a multiplier's size, which counts as a distance that it has come
_NEWEST_POINT = 0.02  # its largest weight in the average primal point


class _State(NamedTuple):
    velocity: Array
    start: Array  # the best multipliers when the cycle began
    cycle: _Cycle
    scales: Array  # of each row's steps
    squares: Array  # Σg² of each row, in this cycle


class RowwiseMomentum(Momentum):
    """`Momentum` in which each row also finds a step size of its own.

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

    def init(self, multipliers: DualArray) -> _State:  # type: ignore[override]
        plain = Momentum.init(self, multipliers)
        return _State(*plain, jnp.ones_like(multipliers), jnp.zeros_like(multipliers))

    def step(self, state: _State, iterate: Iterate) -> Step:  # type: ignore[override]
        cycle = _fitted(state.cycle, iterate)
        maturity = jnp.maximum(state.cycle.length / self.cycle, 1)
        newest = (1 - self.momentum) / maturity**_MEMORY_POWER
        fresh_share = jnp.maximum(_FRESH_SHARE / maturity, _LEAST_FRESH_SHARE)

        subgradient = iterate.unblocked(iterate.subgradient)
        velocity = iterate.unblocked(state.velocity + newest * (subgradient - state.velocity))
        direction = state.scales * (velocity + fresh_share * (subgradient - velocity))
        size = cycle.peak * (1 - cycle.age / cycle.length) ** _DECAY_POWER
        squares = state.squares + subgradient**2
        square = inner(subgradient, subgradient)
        cycle = cycle._replace(age=cycle.age + 1)
        going = _State(velocity, state.start, cycle, state.scales, squares)

        over = cycle.age >= cycle.length
        usual = going, iterate.multipliers + size * direction, jnp.zeros_like(over)
        after, multipliers, converged = only_if(over, lambda: self._restart(going, iterate), usual)
        weight = jnp.minimum(self._final_weight(cast(Any, state), iterate), _NEWEST_POINT)
        return Step(multipliers, after, converged | (square == 0), weight)

    def _reach(self, cycle: _Cycle) -> Array:
        return self.reach * jnp.clip(root(2 * cycle.length / self.cycle), 1, _MOST_REACH)

    def _restart(self, state: _State, iterate: Iterate) -> tuple[_State, Array, Array]:
        """Begin the next cycle at the best multipliers, and tell whether none is needed."""
        best = iterate.best_multipliers
        moves = jnp.abs(best - state.start)
        growth = _growth(state, moves + _SIZE_SHARE * jnp.abs(best))
        scales = state.scales * jnp.where(_is_lost(iterate), 1, growth)
        cycle = state.cycle._replace(squares=jnp.sum(state.squares * scales))
        following, converged = self._following(cycle, jnp.sum(moves**2 / scales), iterate)
        zeros = jnp.zeros_like(best)
        return _State(zeros, best, following, scales, zeros), best, converged


def _growth(state: _State, distances: Array) -> Array:
    """Return the factor by which each row's steps grow, from how far its multiplier has come."""
    common = _step_size(jnp.sum(distances**2 / state.scales), jnp.sum(state.squares * state.scales))
    wanted = _step_size(distances**2, state.squares)
    lag = ratio(wanted, _LAG * common * state.scales)
    # A row with one large M has tiny subgradients. Cycle by cycle, it would take long to catch up.
    shares = state.squares * state.scales
    faintness = ratio(jnp.sum(shares) / jnp.sum(shares > 0).astype(shares.dtype), _FAINT * shares)
    catching_up = jnp.where(lag > 1, jnp.minimum(faintness, _MOST_CATCHING_UP), 1)
    return jnp.maximum(jnp.clip(lag, 1, _MOST_GROWTH), catching_up)


def _step_size(squared_distance: Scalar, squares: Scalar) -> Array:
    return root(ratio(squared_distance, squares))
