"""The function that `dual` makes of a user's own relaxation."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from lagjax._api.jax_function import Estimate, real_array
from lagjax._api.stacks import finite_or_zero, flattened, shaped_like_stack
from lagjax._bounds.custom import Custom
from lagjax._bounds.traceable import final_primal
from lagjax._core.relaxation import Evaluation, Relaxation
from lagjax._core.whole_run import run_whole
from lagjax._util.errors import InputError
from lagjax.rules import Momentum, Rule
from lagjax.rules._notation import as_rule
from subproblems.kernels import DualArray, Scalar


class OwnDual:
    """It takes a pytree like the one that it was made from. Nothing is scaled."""

    def __init__(
        self, example: Relaxation, rule: Rule | None, iterations: int, unroll: bool
    ) -> None:
        self.shape = Custom(example, None).shape  # of the multipliers
        leaves, self._structure = jax.tree.flatten(example)
        self._leaf_shapes = [np.shape(leaf) for leaf in leaves]
        self._rule = rule or Momentum()
        self._iterations = iterations
        self._unroll = unroll
        self._compiled_run = jax.jit(self._run)

    def __call__(
        self,
        relaxation: Relaxation,
        *,
        rule: Rule | str | None = None,
        start: ArrayLike | None = None,
    ) -> Estimate:
        """Run the iterations for one relaxation. For many, use `jax.vmap`.

        Args:
            relaxation: the pytree.
            rule: its settings may be traced.
            start: the first multipliers; by default, the relaxation's own.

        Returns:
            The best `value`, its `multipliers`, and the average `primal` point. The value's
            gradient in the pytree is that of `evaluate`, averaged in the same way.
        """
        self._leaves(relaxation)
        chosen = self._rule if rule is None else as_rule(rule)
        first = None if start is None else real_array("start", start, self.shape)
        return self._compiled_run(relaxation, chosen, first)

    def evaluate(self, relaxation: Relaxation, multipliers: ArrayLike) -> Scalar:
        """The relaxation's own value, at the nearest valid `multipliers`."""
        relaxation = jax.tree.map(jnp.asarray, relaxation)
        given = real_array("multipliers", multipliers, self.shape).astype(_dtype(relaxation))
        return relaxation.evaluate(relaxation.project(given)).value

    def certify(self, relaxation: Relaxation, multipliers: ArrayLike) -> np.ndarray:
        """The relaxation's own `certify`, for one or a stack. NaN and infinity count as 0."""
        leaves = zip(self._leaves(relaxation), self._leaf_shapes, strict=True)
        stacks = {f"leaf {at}": (np.asarray(leaf), own) for at, (leaf, own) in enumerate(leaves)}
        stacks["multipliers"] = finite_or_zero(multipliers), self.shape
        leading, flat = flattened(stacks)
        bounds = []
        for *members, given in zip(*flat.values(), strict=True):
            member = Custom(jax.tree.unflatten(self._structure, members), None)
            bounds.append(member.certify(member.admitted(given)).bound)
        return shaped_like_stack(np.array(bounds, np.float64), leading)

    def _run(self, relaxation: Relaxation, rule: Rule, start: DualArray | None) -> Estimate:
        fixed = lax.stop_gradient(relaxation)
        first = jnp.asarray(fixed.start() if start is None else start, _dtype(relaxation))
        first = fixed.project(first)
        state = run_whole(fixed, rule, first, self._iterations, unroll=self._unroll)
        change = _first_order(self._iterations, relaxation, *lax.stop_gradient((rule, first)))
        progress = state.progress
        average = lax.stop_gradient(final_primal(state))
        return Estimate(progress.best_value + change, progress.best_multipliers, average)

    def _leaves(self, relaxation: Relaxation) -> list[Array]:
        leaves, structure = jax.tree.flatten(relaxation)
        if cast(object, structure) != self._structure:
            raise InputError(f"expected a pytree like {self._structure}, not {structure}")
        return leaves


class _Slopes(NamedTuple):
    """Its primal point is the value's gradient in the float leaves, for the loop to average."""

    relaxation: Relaxation

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        def value(relaxation: Relaxation) -> tuple[Scalar, Evaluation]:
            found = relaxation.evaluate(multipliers)
            return found.value, found

        slopes, found = jax.grad(value, has_aux=True, allow_int=True)(self.relaxation)
        return found._replace(primal=_float_entries(slopes))

    def project(self, multipliers: DualArray) -> DualArray:
        return self.relaxation.project(multipliers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _first_order(iterations: int, relaxation: Relaxation, rule: Rule, start: DualArray) -> Scalar:
    """Zero. Only a gradient runs the loop again, so `evaluate` need not be differentiable else."""
    return jnp.zeros((), start.dtype)


@_first_order.defjvp
def _average_slope(
    iterations: int,
    given: tuple[Relaxation, Rule, DualArray],
    changes: tuple[Relaxation, Rule, DualArray],
) -> tuple[Scalar, Scalar]:
    relaxation, rule, start = given
    slopes = final_primal(run_whole(_Slopes(relaxation), rule, start, iterations, unroll=False))
    change = _float_entries(changes[0]).astype(start.dtype)
    return jnp.zeros((), start.dtype), jnp.sum(slopes * change)


def _floats(relaxation: Relaxation) -> list[Array]:
    leaves = jax.tree.leaves(relaxation)
    return [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]


def _float_entries(relaxation: Relaxation) -> Array:
    return ravel_pytree(_floats(relaxation))[0]


def _dtype(relaxation: Relaxation) -> np.dtype:
    """The widest of its floats."""
    dtypes = [leaf.dtype for leaf in _floats(relaxation)] or [jnp.result_type(float)]
    return max([np.dtype(np.float32), *dtypes], key=lambda dtype: dtype.itemsize)
