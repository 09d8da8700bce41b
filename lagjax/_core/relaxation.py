"""Define the public protocol that a user's own relaxation follows."""

import math
from typing import NamedTuple, Protocol, runtime_checkable

from jax import Array
from jax.typing import ArrayLike

from subproblems.kernels import DualArray, Scalar
from subproblems.support.shapes import Multipliers


class Evaluation(NamedTuple):
    """An evaluation holds the dual function's value and subgradient at one point.

    Attributes:
        value: the value of the dual function.
        subgradient: a subgradient, in the shape of the multipliers.
        primal: the subproblem's solution.
        cost: the cost of `primal`, if it is feasible for the original problem.
        proposal: the next multipliers, for the rule `FixedPoint`.

    >>> lagjax.Evaluation(jnp.array(2.0), jnp.zeros(3), jnp.ones(4)).cost
    inf
    """

    value: Scalar
    subgradient: DualArray
    primal: Array
    cost: ArrayLike = math.inf
    proposal: DualArray | None = None


class Evaluator(Protocol):
    """An evaluator is the part of a relaxation that the compiled loop uses."""

    def evaluate(self, multipliers: DualArray) -> Evaluation: ...

    def project(self, multipliers: DualArray) -> DualArray: ...


@runtime_checkable
class Relaxation(Protocol):
    """A relaxation describes the Lagrangean dual of a minimisation problem.

    Any pytree with these four methods is one, such as a NamedTuple. This example minimises `cost` ·
    x over 0 ≤ x ≤ 1, with the constraint x ≥ ½ dualised:

    >>> import typing
    >>> class Half(typing.NamedTuple):
    ...     cost: float
    ...     def start(self):
    ...         return 0.0
    ...     def evaluate(self, price):
    ...         x = jnp.where(price > self.cost, 1.0, 0.0)
    ...         return lagjax.Evaluation(self.cost * x + price * (0.5 - x), 0.5 - x, x)
    ...     def project(self, price):
    ...         return jnp.maximum(price, 0)
    ...     def certify(self, price):
    ...         return min(self.cost - price, 0) + price / 2
    >>> round(lagjax.bound(Half(4.0)).lower_bound, 2)
    2.0
    """

    def start(self) -> ArrayLike:
        """Return the first multipliers."""

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        """Solve the subproblem at these multipliers. This method runs under `jit` and `vmap`."""

    def project(self, multipliers: DualArray) -> DualArray:
        """Return the nearest multipliers that give a valid bound.

        It runs under `jit` and `vmap`.
        """

    def certify(self, multipliers: Multipliers) -> float:
        """Return the bound to report: the dual function in float64, computed on the host."""
