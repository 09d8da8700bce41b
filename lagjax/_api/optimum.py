"""Provide `lagjax.optimum`, an exact solver as a JAX function of the costs."""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from lagjax._api.jax_function import first_order, real_array
from lagjax._api.request import Instance
from lagjax._bounds.formulation import Costs
from lagjax._bounds.units import float_type, widths_of
from lagjax._core.search.costs import goals_of
from lagjax._core.search.whole import search_whole
from lagjax._formats import read
from lagjax._model import Stack
from lagjax._problems import Problem
from lagjax._search.compiled.engine import Engine, why_not_compilable
from lagjax._util.errors import InputError, check_count, check_number
from lagjax._util.rounding import added_down
from lagjax._util.signals import insisting
from lagjax._util.writing import is_path
from subproblems.kernels import Scalar, VariableArray, in_64_bits
from subproblems.support.ragged import extended

_MOST_NODES = 2**31 - 1  # An int32 must hold the count.
_LARGEST_COST = 1e150
_FEW = 16  # Fewer instances than this cannot fill many lanes at their roots.


class Optimal(NamedTuple):
    """The pytree `Optimal` holds what the search found."""

    value: Scalar  # This is the best solution's cost, or infinite if there is none.
    solution: VariableArray  # The solution is zeros and ones.
    bound: Scalar  # No solution is better than this.
    proved: Scalar  # It is False where the limit on nodes ended the search.
    nodes: Scalar


def optimum(problem: Instance, *, nodes: int = 100_000, gap: float = 0.0) -> Optimum:
    """Make the search into a function of the costs, for `jit`, `vmap`, `scan` and `grad`.

    The whole search runs on the device, with no callback. It prunes in float64 with an allowance
    for rounding, also outside JAX's 64-bit mode, so its `.bound` needs no second check.

    Args:
        problem: it fixes the oracle and the constraints. Its costs must be linear.
        nodes: the most nodes for one instance.
        gap: a search is finished once its bound is within this share of its value; 0.01 is 1%.

    Returns:
        The function. Its result has `value`, `solution`, `bound`, `proved` and `nodes`.

    >>> knapsack = lagjax.Model(
    ...     [3, 4, 6], lagjax.oracles.subset(), rows=[[2, 3, 4]], upper=5, maximise=True
    ... )
    >>> function = lagjax.optimum(knapsack)
    >>> found = jax.jit(jax.vmap(function))(np.array([[3.0, 4, 6], [1, 1.5, 6]]))
    >>> found.value.tolist(), found.solution.tolist(), found.proved.tolist()
    ([7.0, 6.0], [[1.0, 1.0, 0.0], [0.0, 0.0, 1.0]], [True, True])
    """
    check_count("nodes", 0 if nodes is None else nodes)
    check_number("gap", gap)
    if gap is None or not 0 <= gap < np.inf:
        raise InputError(f"gap must be a number of 0 or more, not {gap!r}")
    source = read(problem) if is_path(problem) else problem
    if not isinstance(source, Problem):
        raise InputError(f"expected a problem or a path, not {type(source).__name__}")
    if reason := why_not_compilable(source._standard.model):
        raise InputError(f"{source.name} cannot be solved inside JAX: {reason}; use solve")
    with insisting():
        return Optimum(source, min(nodes, _MOST_NODES), float(gap))


class Optimum:
    """Compute the optimum of one problem as a function of its costs."""

    def __init__(self, problem: Problem, most_nodes: int, gap: float) -> None:
        self._as_stated = problem
        self._standard = problem._standard
        self._most_nodes = most_nodes
        self._gap = gap
        model = self._standard.model
        self._is_trivial = bool(problem._obstacle()) or not model.oracle.most
        # A user's oracle gives its first answers here, where an error is easy to read.
        self._width = 8 if self._is_trivial else int(widths_of(Stack([model]))[0])
        self._has_solution = not problem._obstacle() and model.is_feasible(model.plain)
        self._engine = cache(partial(Engine, model, on_cpu=jax.default_backend() == "cpu"))
        self._searches = cache(lambda dtype: partial(self._search_stack, dtype=dtype))
        self._compiled = jax.jit(self._run)

    def __call__(self, costs: ArrayLike) -> Optimal:
        """Solve one instance. For many, use `jax.vmap`: they then share the lanes of one search.

        Args:
            costs: one for each variable. NaN or an infinity among them makes the value NaN.

        Returns:
            The best `solution` as zeros and ones, its `value`, a `bound` on all solutions, whether
            the search has `proved` it, and its `nodes`. The gradient of the value is the solution.
        """
        shape = self._as_stated.weights.shape
        with insisting():
            if _needs_64_bits(costs):
                with jax.enable_x64(True), jax.core.eval_context():
                    outcome = self._compiled(real_array("costs", costs, shape))
                    return jax.tree.map(np.asarray, outcome)
            real = real_array("costs", costs, shape)
            is_whole = isinstance(costs, Array) and jnp.issubdtype(costs.dtype, jnp.integer)
            return self._compiled(real, costs if is_whole else None)

    def _run(self, costs: Array, whole_costs: Array | None = None) -> Optimal:
        """Search under the `whole_costs` if there are any, since float32 might round them."""
        dtype = costs.dtype
        shapes = ((), dtype), (costs.shape, dtype), ((), dtype), ((), bool), ((), jnp.int32)
        outputs = tuple(jax.ShapeDtypeStruct(*each) for each in shapes)
        exact = costs if whole_costs is None else whole_costs
        outcome = Optimal(*in_64_bits(self._searches(dtype), outputs, exact))
        slope = first_order(Costs(outcome.solution), Costs(costs))
        return outcome._replace(value=outcome.value + slope)

    def _search_stack(self, costs: Array, *, dtype: np.dtype) -> Optimal:
        """Search a line of costs for each instance. This is traced in 64-bit mode."""
        standard = self._standard
        size = costs.shape[1]
        is_exact = jnp.issubdtype(costs.dtype, jnp.integer)
        precision = float(jnp.finfo(jnp.float64 if is_exact else costs.dtype).eps)
        # With constant costs, XLA would sort them while it compiles, which is very slow.
        costs = lax.optimization_barrier(costs.astype(jnp.float64))
        is_valid = jnp.all(jnp.abs(costs) < _LARGEST_COST, axis=1)
        weights = standard.costs_from(jnp.where(is_valid[:, None], costs, 0))
        if self._is_trivial:
            outcome = self._without_search(weights)
        else:
            outcome = self._searched(weights, is_valid, max(self._width, dtype.itemsize), precision)

        solution = outcome.solution.astype(dtype)
        if (kept := standard.kept) is not None:
            blank = jnp.zeros((len(costs), size), dtype)
            solution = blank.at[:, kept].set(solution[:, : len(kept)])
        bound = _rounded_down(
            _plus(jnp.minimum(outcome.bound, outcome.value), standard.constant), dtype
        )
        value = (outcome.value + standard.constant).astype(dtype)
        return Optimal(
            jnp.where(is_valid, 0.0 + standard.sign * value, jnp.nan),
            jnp.where(is_valid[:, None], solution, 0),
            jnp.where(is_valid, 0.0 + standard.sign * bound, jnp.nan),
            outcome.proved & is_valid,
            outcome.nodes.astype(jnp.int32),
        )

    def _searched(self, weights: Array, is_valid: Array, width: int, precision: float) -> Optimal:
        """Return what the search finds, for the model as it is minimised."""
        model = self._standard.model
        count, size = weights.shape
        engine = self._engine(float_type(width), is_brief=count < _FEW)
        goals = goals_of(
            weights,
            model.oracle.count,
            gap=self._gap,
            tolerance=model.tolerance,
            precision=precision,
        )
        offsets = (self._standard.constant if self._gap else 0.0) / goals.scales
        goals = goals._replace(costs=extended(goals.costs, engine.size), offsets=offsets)
        program, root = lax.optimization_barrier((engine.program, engine.roots(1)))
        most_nodes = jnp.where(is_valid, self._most_nodes, 1).astype(jnp.int64)
        course = search_whole(program, goals, root, most_nodes, engine.unattended_shape)
        value = course.standings.costs * goals.scales
        is_empty = course.is_finished & (value == jnp.inf)
        bound = jnp.where(is_empty, jnp.inf, course.bounds * goals.scales)
        solution = course.finds.solutions[:, :size]
        return Optimal(value, solution, bound, course.is_finished, course.standings.nodes)

    def _without_search(self, weights: Array) -> Optimal:
        """Return the result of a model whose only solution, if it has one, is the empty one."""
        value = jnp.full(len(weights), 0 if self._has_solution else jnp.inf, weights.dtype)
        nodes = jnp.zeros(len(weights), jnp.int32)
        return Optimal(value, jnp.zeros_like(weights), value, nodes == 0, nodes)


def _needs_64_bits(costs: ArrayLike) -> bool:
    """Tell whether these are costs on the host that JAX's floats would change."""
    if isinstance(costs, Array) or jnp.result_type(float) == np.float64:
        return False
    values = np.asarray(costs)
    with np.errstate(over="ignore", under="ignore"):
        is_real = values.dtype.kind in "iuf"
        return is_real and not np.array_equal(values.astype(np.float32), values, equal_nan=True)


def _plus(bounds: Array, constant: float) -> Array:
    """Add the constant, rounding down. The barrier keeps a compiler from cancelling it."""
    return (
        added_down(bounds, lax.optimization_barrier(jnp.float64(constant))) if constant else bounds
    )


def _rounded_down(values: Array, dtype: np.dtype) -> Array:
    """Convert to a narrower float, rounding down."""
    narrow = values.astype(dtype)
    lower = jnp.nextafter(narrow, jnp.array(-jnp.inf, dtype))
    # The barrier keeps a compiler from taking the two conversions for none.
    return jnp.where(lax.optimization_barrier(narrow).astype(values.dtype) > values, lower, narrow)
