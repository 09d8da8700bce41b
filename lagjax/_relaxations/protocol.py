"""The public protocol for a relaxation."""

import math
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from jax import Array
from jax.typing import ArrayLike


class Evaluation(NamedTuple):
    """The dual function at one point."""

    value: Array
    subgradient: Array  # in the shape of the multipliers
    primal: Array  # the subproblem's solution
    cost: ArrayLike = math.inf  # of `primal`, if it is feasible for the original problem
    proposal: Array | None = None  # the next multipliers, for the rule `FixedPoint`


@runtime_checkable
class Relaxation(Protocol):
    """The Lagrangean relaxation of a minimisation problem: a pytree, such as a NamedTuple."""

    def start(self) -> ArrayLike:
        """The first multipliers."""

    def evaluate(self, multipliers: Array) -> Evaluation:
        """Solve the subproblem. It runs under `jit` and `vmap`."""

    def project(self, multipliers: Array) -> Array:
        """The nearest multipliers that give a valid bound. It runs under `jit` and `vmap`."""

    def certify(self, multipliers: np.ndarray) -> float:
        """The bound that is reported: the dual function in float64, on the host."""
