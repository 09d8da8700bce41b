"""Follow a relaxation that brings its own iteration, and decide when to stop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lagjax._util.errors import InputError
from lagjax.rules._protocol import Iterate, Rule, Step, setting
from subproblems.kernels import DualArray


class _FixedPointState(NamedTuple):
    value: Array
    iteration: Array


class FixedPoint(Rule):
    """Go where the relaxation proposes: the splitting of `sdp`, or the levelling of `ax92`.

    It stops when `window` iterations, or a quarter of all so far, gain less than `tolerance`.

    >>> print(lagjax.rules.FixedPoint(window=20))
    fixed-point:window=20
    """

    name = "fixed-point"
    _aims = False
    tolerance: float = setting(1e-5, zero=True)
    window: float = setting(50)

    def init(self, multipliers: DualArray) -> _FixedPointState:
        return _FixedPointState(jnp.asarray(-jnp.inf, multipliers.dtype), jnp.int32(0))

    def step(self, state: _FixedPointState, iterate: Iterate) -> Step:
        """Accept the relaxation's own proposal, and stop once the bound has ceased to rise."""
        if iterate.proposal is None:
            raise InputError("the rule fixed-point applies only to sdp and ax92")
        dtype = iterate.value.dtype
        due = iterate.iteration.astype(dtype) >= 1.25 * state.iteration.astype(dtype) + self.window
        best = iterate.best_value
        slack = self.tolerance * jnp.maximum(abs(iterate.best_value), 1)
        converged = due & (best - state.value <= slack) & (iterate.value >= best - 10 * slack)
        state = _FixedPointState(
            jnp.where(due, best, state.value), jnp.where(due, iterate.iteration, state.iteration)
        )
        return Step(iterate.proposal, state, converged, weight=1.0)
