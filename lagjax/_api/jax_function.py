"""Define the functions that `dual` makes, of a built-in bound and of a user's relaxation."""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from lagjax._bounds.custom import Custom
from lagjax._bounds.formulation import Costs, Traceable
from lagjax._bounds.stacks import Formulations, under_scenarios
from lagjax._core.loop import final_primal, run_whole
from lagjax._core.relaxation import Evaluation, Relaxation
from lagjax._model import Budgets, Stack
from lagjax._model.standard import Standard, cost_exponent
from lagjax._problems import Problem
from lagjax._problems.validation import LARGEST_MULTIPLIER, numbers
from lagjax._util.errors import InputError
from lagjax._util.rounding import added_down
from lagjax._util.signals import insisting
from lagjax.rules import Rule
from lagjax.rules._momentum import ProbingMomentum
from lagjax.rules._notation import as_rule
from lagjax.rules._protocol import Stay
from subproblems.kernels import DualArray, Scalar, VariableArray, in_blocks
from subproblems.support.ragged import Arrays
from subproblems.support.shapes import Matrix, Vector

Shape = tuple[int, ...]


def finite_or_zero(multipliers: ArrayLike) -> np.ndarray:
    """Replace the multipliers that are not moderate by 0, since any multipliers give a bound."""
    try:
        values = np.asarray(multipliers, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"multipliers must be an array of real numbers: {error}") from None
    return np.where(np.abs(values) < LARGEST_MULTIPLIER, values, 0)


def flattened(
    stacks: Mapping[str, tuple[np.ndarray, Shape]],
) -> tuple[Shape, dict[str, np.ndarray]]:
    """Broadcast some stacks against each other, and flatten their leading axes to one.

    Each entry is an array and one member's shape. The common leading shape is returned too.
    """
    leading = {name: _leading(name, *stack) for name, stack in stacks.items()}
    try:
        common = np.broadcast_shapes(*leading.values())
    except ValueError:
        listed = ", ".join(f"{shape} of {name}" for name, shape in leading.items() if shape)
        raise InputError(f"the stacks do not match: {listed}") from None
    flat = {
        name: np.broadcast_to(array, common + member_shape).reshape(
            math.prod(common), *member_shape
        )
        for name, (array, member_shape) in stacks.items()
    }
    return common, flat


def certified(formulations: Formulations, multipliers: Arrays) -> Vector:
    """Return each member's bound under any finite multipliers, or its trivial one if higher."""
    bounds = formulations.bounds(formulations.admitted(multipliers))
    return np.maximum(bounds, formulations.stack.floor)


def shaped_like_stack(values: Vector, leading: Shape) -> np.ndarray:
    """Give the values the stack's leading shape. With no such axes, return a NumPy scalar."""
    return values.reshape(leading)[()]


def _leading(name: str, array: np.ndarray, member_shape: Shape) -> Shape:
    """Return the axes of an array that come before a member's shape, which it must end in."""
    split = array.ndim - len(member_shape)
    if split < 0 or array.shape[split:] != member_shape:
        raise InputError(f"the shape of {name} must end in {member_shape}, not be {array.shape}")
    return array.shape[:split]


# The next part is the function that `dual` makes of a built-in bound.

# This many bits of the exponent are kept for sums of costs, and for small differences.
_HEADROOM = 40


def check_traceable(problem: Problem) -> None:
    """Raise `InputError` if a problem cannot be bounded inside JAX, or has nothing to bound."""
    oracle = problem._standard.model.oracle
    if not oracle.is_traced:
        raise InputError("an oracle in plain Python cannot run inside JAX; use bound")
    if reason := problem._obstacle():
        raise InputError(f"{problem.name} has no solution under any costs: {reason}")
    if not oracle.most:
        raise InputError(
            f"{problem.name} has only the empty solution, so there is nothing to bound"
        )


class Estimate(NamedTuple):
    """An estimate is what the loop found. It is a pytree."""

    value: Scalar  # The value is in the units of the costs, and is not certified.
    multipliers: DualArray  # These multipliers give the value.
    primal: VariableArray  # This is the average of the subproblem's solutions.


class Dual:
    """Compute a bound as a function of the costs, in their dtype: float32 or float64."""

    def __init__(
        self,
        problem: Problem,
        standard: Standard,
        formulation: Traceable,
        rule: Rule | None,
        iterations: int,
        unroll: bool,
    ) -> None:
        self._as_stated = problem
        self._standard = standard
        self._kept = standard.kept
        self._sign = standard.sign
        self._formulation = formulation
        self._rule = rule
        self._iterations = iterations if formulation.default_rule else 1
        self._unroll = unroll
        budgets = standard.model.find(Budgets)
        self._budget_reach = max(map(abs, map(cost_exponent, budgets.amounts))) if budgets else 0
        alone = Formulations.of([formulation], Stack([standard.model]))
        self._suits_lanes_last = alone.suits_lanes_last
        self._compiled_run = jax.jit(self._run)
        self._compiled_value = jax.jit(self._evaluate)

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the multipliers."""
        return self._formulation.shape

    def __call__(
        self,
        weights: ArrayLike,
        *,
        pair_costs: ArrayLike | None = None,
        rule: Rule | str | None = None,
        start: ArrayLike | None = None,
    ) -> Estimate:
        """Run the iterations for one instance. For many, use `jax.vmap`.

        Args:
            weights: one for each variable.
            pair_costs: m×m, if the problem has any. By default, the problem's.
            rule: its settings may be traced.
            start: the first multipliers, in the units of the costs.

        Returns:
            The best `value`, its `multipliers`, and the average `primal` point. That point is the
            gradient of the value in the weights.
        """
        costs, power = self._costs(weights, pair_costs)
        first = None if start is None else self._multipliers("start", start, costs, power)
        with insisting():
            value, multipliers, primal = self._compiled_run(costs, self._rule_for(rule), first)
        value = _times(value, -power) + self._as_stated._constant
        return Estimate(value, _times(multipliers, -power), primal)

    def evaluate(
        self, weights: ArrayLike, multipliers: ArrayLike, *, pair_costs: ArrayLike | None = None
    ) -> Scalar:
        """Evaluate the dual function once. It is differentiable in all its arguments.

        Args:
            weights, pair_costs: as for a call.
            multipliers: any; those that must not be negative count as 0 if they are.

        Returns:
            The value, which is not certified.
        """
        costs, power = self._costs(weights, pair_costs)
        point = self._multipliers("multipliers", multipliers, costs, power)
        return _times(self._compiled_value(costs, point), -power) + self._as_stated._constant

    def certify(
        self, weights: ArrayLike, multipliers: ArrayLike, *, pair_costs: ArrayLike | None = None
    ) -> np.ndarray:
        """Compute lower bounds on the host, in float64, with the same guarantee as `bound`.

        Args:
            weights, pair_costs: those of one instance, or a stack with any leading axes.
            multipliers: likewise, and any at all: one that is NaN or infinite counts as 0. The
                leading axes of all three are broadcast.

        Returns:
            A bound for each instance, no worse than the trivial one; an upper bound if the problem
            maximises.
        """
        if any(isinstance(each, jax.core.Tracer) for each in (weights, multipliers, pair_costs)):
            raise InputError("certify runs on the host; call it outside jit, vmap and grad")
        size = len(self._as_stated.weights)
        stacks = {
            "weights": (numbers("weights", weights, np.shape(weights)), (size,)),
            "multipliers": (finite_or_zero(multipliers), self.shape),
        }
        if (pairs := self._pair_costs(pair_costs)) is not None:
            stacks["pair_costs"] = numbers("pair_costs", pairs, np.shape(pairs)), (size, size)
        leading, flat = flattened(stacks)
        bounds = np.empty(0)
        if len(flat["weights"]):
            with insisting():
                bounds = self._certified(**flat)
        return shaped_like_stack(
            0.0 + self._sign * added_down(bounds, self._standard.constant), leading
        )

    def _certified(
        self, weights: Matrix, multipliers: np.ndarray, pair_costs: np.ndarray | None = None
    ) -> Vector:
        """Certify a flat stack of the user's costs and multipliers, for the minimisation."""
        standard = self._standard
        stack = Stack.under(standard.model, standard.costs_from(weights))
        if pair_costs is not None:
            each = enumerate(standard.costs_from(pair_costs, 2))
            stack = Stack([replace(stack[at], pair_costs=pairs) for at, pairs in each])
        return certified(under_scenarios(self._formulation, stack), multipliers)

    def _run(self, costs: Costs, rule: Rule, start: DualArray | None) -> Estimate:
        """Run the iterations on the user's costs, and attach the gradient in those costs."""
        size = len(costs.weights)
        costs = self._standard_costs(costs)
        # With constant costs, XLA would sort them while it compiles, which is very slow.
        fixed = lax.optimization_barrier(lax.stop_gradient(costs))
        if self._unroll:
            value, multipliers, slopes = self._iterate(fixed, rule, start)
        else:
            are_lanes_last = self._suits_lanes_last and not rule._cuts(size)
            arguments = lax.stop_gradient((fixed, rule, start))
            value, multipliers, slopes = in_blocks(self._iterate, are_lanes_last=are_lanes_last)(
                *arguments
            )
        primal = slopes.weights
        if self._kept is not None:
            primal = jnp.zeros(size, primal.dtype).at[self._kept].add(primal[: len(self._kept)])
        return Estimate(self._sign * (value + first_order(slopes, costs)), multipliers, primal)

    def _evaluate(self, costs: Costs, multipliers: DualArray) -> Scalar:
        """Compute the dual's value at these multipliers, in the user's costs and sign."""
        return self._sign * self._value(self._standard_costs(costs), multipliers)

    def _standard_costs(self, costs: Costs) -> Costs:
        """Convert the user's costs to those of the standard form."""
        return jax.tree.map(lambda each: self._standard.costs_from(each, each.ndim), costs)

    def _iterate(
        self, costs: Costs, rule: Rule, start: DualArray | None
    ) -> tuple[Scalar, DualArray, Costs]:
        """Run the loop on the model's costs, and return the value, multipliers and slopes."""
        # A GPU would otherwise multiply in fewer bits.
        with jax.default_matmul_precision("highest"):
            # The formulation's methods take traced arrays as they take the host's.
            formulation: Any = self._formulation.under(costs)
            relaxation = jax.tree.map(jnp.asarray, formulation.relaxation())
            first = jnp.asarray(formulation.encode(formulation.start() if start is None else start))
            state = run_whole(relaxation, rule, first, self._iterations, unroll=self._unroll)
            slopes = formulation.slopes(lax.stop_gradient(state))
        multipliers = formulation.decode(state.progress.best_multipliers)
        if formulation.caps_costs:
            return self._value(costs, multipliers), multipliers, slopes
        units = formulation.units
        return units.offset + units.scale * state.progress.best_value, multipliers, slopes

    def _value(self, costs: Costs, multipliers: DualArray) -> Scalar:
        """Compute the dual's value for standard costs, with products at full precision."""
        with jax.default_matmul_precision("highest"):
            return self._formulation.value(costs, multipliers)

    def _costs(self, weights: ArrayLike, pair_costs: ArrayLike | None) -> tuple[Costs, int]:
        """Return the checked costs, and the power of two by which they were multiplied."""
        size = len(self._as_stated.weights)
        pairs = self._pair_costs(pair_costs)
        power = self._power(weights, pairs)
        linear = real_array("weights", _times(weights, power), (size,))
        if pairs is None:
            return Costs(linear), power
        return Costs(
            linear, real_array("pair_costs", _times(pairs, power), (size, size), linear)
        ), power

    def _power(self, *costs: ArrayLike | None) -> int:
        """Return a power of two that brings costs on the host, and multipliers, into range."""
        if any(isinstance(each, Array) for each in costs):
            return 0
        arrays = [np.asarray(each) for each in costs if each is not None]
        if any(each.dtype != np.float64 for each in arrays):
            return 0
        size = cost_exponent(*arrays)
        room = jnp.finfo(jnp.result_type(float)).maxexp - _HEADROOM
        return -size if abs(size) + self._budget_reach > room else 0

    def _multipliers(self, name: str, values: ArrayLike, costs: Costs, power: int) -> DualArray:
        """Check a user's multipliers, and scale them as the costs were scaled."""
        return real_array(name, _times(values, power), self.shape, costs.weights)

    def _pair_costs(self, pair_costs: ArrayLike | None) -> ArrayLike | None:
        """Return the pair costs of a call, which by default are the problem's."""
        default = self._as_stated._pair_costs
        if default is None and pair_costs is not None:
            raise InputError(f"{self._as_stated.kind} has no pair costs")
        return default if pair_costs is None else pair_costs

    def _rule_for(self, rule: Rule | str | None) -> Rule:
        """Choose the call's rule or else the default. A method with no rule stands still."""
        return self._formulation.rule_for(self._rule if rule is None else as_rule(rule)) or Stay()


@jax.custom_jvp
def first_order(slopes: Costs, costs: Costs) -> Scalar:
    """Return zero, with the gradient `slopes` in `costs`, as Danskin's theorem gives it.

    A program that reads neither a gradient nor the primal point then never averages that point.
    """
    return jnp.zeros((), costs.weights.dtype)


@first_order.defjvp
def _slope(primals: tuple[Costs, Costs], changes: tuple[Costs, Costs]) -> tuple[Scalar, Scalar]:
    """Return `first_order`'s value and its derivative, which is slopes · changes."""
    slopes, costs = primals
    terms = jax.tree.leaves(jax.tree.map(jnp.vdot, slopes, changes[1]))
    return first_order(slopes, costs), jnp.stack(terms).sum()


def _times(values: Any, power: int) -> Any:
    """Multiply by a power of two. Whatever is not being traced becomes float64 on the host."""
    if not power:
        return values
    if isinstance(values, jax.core.Tracer):
        return jnp.ldexp(values, power)
    return np.ldexp(np.asarray(values, np.float64), power)


def real_array(
    name: str, values: ArrayLike, shape: tuple[int, ...], like: Array | None = None
) -> Array:
    """Return an argument as an array of this shape, or raise `InputError`.

    Its floats are those of `like`, or else have at least 32 bits.
    """
    try:
        array = jnp.asarray(values if isinstance(values, Array) else np.asarray(values) * 1.0)
    except TypeError as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} must be an array of real numbers, not {array.dtype}")
    if array.shape != shape:
        remedy = "; for a stack, use jax.vmap" if array.ndim > len(shape) else ""
        raise InputError(f"{name} must have shape {shape}, not {array.shape}{remedy}")
    if like is not None:
        return array.astype(like.dtype)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(float)
    return array.astype(array.dtype if array.dtype.itemsize >= 4 else jnp.float32)


# The last part is the function that `dual` makes of a user's own relaxation.


class OwnDual:
    """Compute the bound of a user's relaxation, for any pytree like the first.

    Nothing is scaled.
    """

    def __init__(
        self, example: Relaxation, rule: Rule | None, iterations: int, unroll: bool
    ) -> None:
        self.shape = Custom(example, None).shape  # The multipliers have this shape.
        leaves, self._structure = jax.tree.flatten(example)
        self._leaf_shapes = [np.shape(leaf) for leaf in leaves]
        self._rule = rule or ProbingMomentum()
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
        """Return the relaxation's own value, at the nearest valid `multipliers`."""
        relaxation = jax.tree.map(jnp.asarray, relaxation)
        point = real_array("multipliers", multipliers, self.shape).astype(_dtype(relaxation))
        return relaxation.evaluate(relaxation.project(point)).value

    def certify(self, relaxation: Relaxation, multipliers: ArrayLike) -> np.ndarray:
        """Call the relaxation's own `certify`, for one or a stack. NaN and infinity count as 0."""
        leaves = zip(self._leaves(relaxation), self._leaf_shapes, strict=True)
        stacks = {f"leaf {at}": (np.asarray(leaf), each) for at, (leaf, each) in enumerate(leaves)}
        stacks["multipliers"] = finite_or_zero(multipliers), self.shape
        leading, flat = flattened(stacks)
        *arrays, points = flat.values()
        if not len(points):
            return np.empty(leading)
        owns = (jax.tree.unflatten(self._structure, each) for each in zip(*arrays, strict=True))
        stack = Formulations.of(
            [Custom(each, None) for each in owns], Stack.of_unknown(len(points))
        )
        bounds = stack.bounds(stack.admitted(points))
        return shaped_like_stack(bounds, leading)

    def _run(self, relaxation: Relaxation, rule: Rule, start: DualArray | None) -> Estimate:
        """Run the rule's iterations, and return the best value with a gradient attached."""
        fixed = lax.stop_gradient(relaxation)
        first = jnp.asarray(fixed.start() if start is None else start, _dtype(relaxation))
        first = fixed.project(first)
        state = run_whole(fixed, rule, first, self._iterations, unroll=self._unroll)
        change = _own_first_order(self._iterations, relaxation, *lax.stop_gradient((rule, first)))
        progress = state.progress
        average = lax.stop_gradient(final_primal(state))
        return Estimate(progress.best_value + change, progress.best_multipliers, average)

    def _leaves(self, relaxation: Relaxation) -> list[Array]:
        """Return a relaxation's arrays, or raise if its structure is not the example's."""
        leaves, structure = jax.tree.flatten(relaxation)
        if cast(object, structure) != self._structure:
            raise InputError(f"expected a pytree like {self._structure}, not {structure}")
        return leaves


class _Slopes(NamedTuple):
    """The primal point here is the value's gradient in its leaves, for the loop to average."""

    relaxation: Relaxation

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        """Evaluate the relaxation, with the value's gradient in the place of the solution.

        The loop averages solutions, so it then averages these gradients.
        """

        def value(relaxation: Relaxation) -> tuple[Scalar, Evaluation]:
            evaluation = relaxation.evaluate(multipliers)
            return evaluation.value, evaluation

        slopes, evaluation = jax.grad(value, has_aux=True, allow_int=True)(self.relaxation)
        return evaluation._replace(primal=_float_entries(slopes))

    def project(self, multipliers: DualArray) -> DualArray:
        return self.relaxation.project(multipliers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _own_first_order(
    iterations: int, relaxation: Relaxation, rule: Rule, start: DualArray
) -> Scalar:
    """Return zero, with the average gradient of `evaluate` as its gradient.

    Only a gradient runs the loop again, so otherwise `evaluate` need not be differentiable.
    """
    return jnp.zeros((), start.dtype)


@_own_first_order.defjvp
def _average_slope(
    iterations: int,
    primals: tuple[Relaxation, Rule, DualArray],
    changes: tuple[Relaxation, Rule, DualArray],
) -> tuple[Scalar, Scalar]:
    """Return zero and its derivative, which comes from the run's average gradient."""
    relaxation, rule, start = primals
    slopes = final_primal(run_whole(_Slopes(relaxation), rule, start, iterations, unroll=False))
    change = _float_entries(changes[0]).astype(start.dtype)
    return jnp.zeros((), start.dtype), jnp.sum(slopes * change)


def _floats(relaxation: Relaxation) -> list[Array]:
    """List the relaxation's arrays of floats."""
    leaves = jax.tree.leaves(relaxation)
    return [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]


def _float_entries(relaxation: Relaxation) -> Array:
    """Join all the relaxation's floats in one vector."""
    return ravel_pytree(_floats(relaxation))[0]


def _dtype(relaxation: Relaxation) -> np.dtype:
    """Return the widest float type among a relaxation's leaves, and at least float32."""
    dtypes = [leaf.dtype for leaf in _floats(relaxation)] or [jnp.result_type(float)]
    return max([np.dtype(np.float32), *dtypes], key=lambda dtype: dtype.itemsize)
