"""Define the function that `dual` makes of several problems, whose data is an argument too."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from lagjax._api.jax_function import (
    Estimate,
    certified,
    check_traceable,
    finite_or_zero,
    first_order,
    flattened,
    real_array,
    shaped_like_stack,
)
from lagjax._bounds.blocks import Blocks, SparseBlock, scaled_rows
from lagjax._bounds.formulation import Costs
from lagjax._bounds.linear_loop import LinearRelaxation, Parts
from lagjax._bounds.presets import GENERAL_CUTS, LINEAR, whole
from lagjax._bounds.stacks import under_scenarios
from lagjax._bounds.units import Units, linear_scales, linear_units
from lagjax._core.loop import final_primal, run_whole
from lagjax._model import SpanningTrees, SparseRows, Stack, StandardModel
from lagjax._model.oracles import cheap_spreads
from lagjax._problems import Problem
from lagjax._problems.validation import numbers
from lagjax._util.errors import InputError
from lagjax._util.rounding import added_down
from lagjax._util.signals import insisting
from lagjax.rules import Rule
from lagjax.rules._notation import as_rule
from subproblems.kernels import DualArray, Scalar, VariableArray, leaf, take
from subproblems.oracles import TracedOracle
from subproblems.support.ragged import capacity, padded_lines
from subproblems.support.shapes import Matrix, Vector

_LINEAR = GENERAL_CUTS, LINEAR  # A batch takes the models that these methods take.


class _PaddedModel(NamedTuple):
    """A padded model is a problem's model as the loop holds it."""

    key: Array  # The host keeps the exact problem under this hash.
    oracle: TracedOracle
    block: SparseBlock
    factors: DualArray  # The block's rows are the user's divided by these.
    # Each of the model's variables stands for this one of the user's, or for none past the end.
    sources: VariableArray
    sign: Scalar
    size: Scalar
    cheap: Scalar  # This many variables compete for a place.
    places: Scalar  # Every solution has this many variables, or 0 if that varies.
    constant: Scalar  # The user's objective has this constant.

    def costs_from(self, weights: VariableArray) -> VariableArray:
        """Return the costs that the model minimises under the user's weights."""
        return self.sign.astype(weights.dtype) * take(jnp.pad(weights, (0, 1)), self.sources)

    def objective_from(self, value: Scalar, dtype: np.dtype) -> Scalar:
        """Return the user's objective for a value of the model's."""
        return self.sign.astype(dtype) * value + self.constant.astype(dtype)


class Data(NamedTuple):
    """The data is all of a problem but its weights, as a padded pytree with a batch axis."""

    variables: VariableArray  # This marks the weights that are not padding.
    rows: DualArray  # This marks the multipliers that are not padding.
    layout: _PaddedModel


class _BatchSizes(NamedTuple):
    weights: int
    vertices: int
    variables: int
    rows: int
    entries: int

    @classmethod
    def of(cls, problem: Problem, rows: SparseRows) -> "_BatchSizes":
        """Measure a problem and its rows."""
        model = problem._standard.model
        sizes = len(problem.weights), model.num_vertices, model.num_variables
        return cls(*sizes, len(rows.limits), len(rows.variables))


class BatchDual:
    """Compute a linear bound from the weights and the `Data`, with one program for all problems.

    Attributes:
        weights, data: those of the problems that it was made from, as `pad` gives them.
        shape: that of one problem's multipliers: its degree limits, conflicts and budgets, or a
            model's rows and conflicts, and then padding.
    """

    def __init__(
        self, problems: Sequence[Problem], rule: Rule, iterations: int, unroll: bool
    ) -> None:
        self._rule = rule
        self._iterations = iterations
        self._unroll = unroll
        self._problems: dict[bytes, Problem] = {}
        self._oracles = [_checked(each).oracle for each in problems]
        sizes = [_BatchSizes.of(each, scaled_rows(each._standard.model)[0]) for each in problems]
        self._room = _BatchSizes(*(capacity(most, 4, 4) for most in np.max(sizes, axis=0).tolist()))
        self._form: object = None  # All the problems' oracles must have this form.
        self._compiled_run = jax.jit(self._run)
        self._compiled_value = jax.jit(self._evaluate)
        self.shape = (self._room.rows,)
        self.weights, self.data = self.pad(problems)

    def pad(self, problems: Sequence[Problem]) -> tuple[Matrix, Data]:
        """Lay problems out for this function, which keeps them for `certify`.

        Args:
            problems: with oracles of the same kind as those that it was made from, and no larger.

        Returns:
            Their weights and their data, each with a first axis for the problems.
        """
        if not len(problems := list(problems)):
            raise InputError("expected at least one problem")
        members = list(map(self._data, problems, self._traced(problems)))
        for problem, data in zip(problems, members, strict=True):
            form = problem._standard.model.oracle.form(data.layout.oracle)
            if form != (self._form or form):
                raise InputError(_unlike(problem))
            self._form = form
        weights = padded_lines([each.weights for each in problems], 0, self._room.weights)
        return weights, jax.tree.map(lambda *leaves: np.array(leaves), *members)

    def __call__(
        self,
        weights: ArrayLike,
        data: Data,
        *,
        rule: Rule | str | None = None,
        start: ArrayLike | None = None,
    ) -> Estimate:
        """Run the iterations for one problem. For a batch, use `jax.vmap`.

        Args:
            weights, data: one member of what `pad` gives. The weights may be any others.
            rule: its settings may be traced.
            start: the first multipliers, in the units of the costs.

        Returns:
            The best `value`, its `multipliers`, and the average `primal` point, all padded.
        """
        _check_member(data)
        costs = real_array("weights", weights, (self._room.weights,))
        first = np.zeros(self.shape) if start is None else start
        chosen = self._rule if rule is None else as_rule(rule)
        with insisting():
            return self._compiled_run(
                costs, data.layout, chosen, real_array("start", first, self.shape, costs)
            )

    def evaluate(self, weights: ArrayLike, data: Data, multipliers: ArrayLike) -> Scalar:
        """Evaluate one problem's dual function, differentiably in the weights and the multipliers.

        Args:
            weights, data: as for a call.
            multipliers: any, padded; one with a sign that prices no limit counts as 0.

        Returns:
            The value, which is not certified.
        """
        _check_member(data)
        costs = real_array("weights", weights, (self._room.weights,))
        point = real_array("multipliers", multipliers, self.shape, costs)
        with insisting():
            return self._compiled_value(costs, data.layout, point)

    def certify(self, weights: ArrayLike, data: Data, multipliers: ArrayLike) -> np.ndarray:
        """Compute bounds on the host, in float64, with the same guarantee as `bound`.

        Args:
            weights, data, multipliers: those of one problem, or stacks whose leading axes
                broadcast.

        Returns:
            A bound for each, no worse than the trivial one; an upper bound if the problem
            maximises.
        """
        if not isinstance(data, Data):
            raise InputError("certify takes the weights, the data, and then the multipliers")
        if any(isinstance(each, jax.core.Tracer) for each in (weights, data.rows, multipliers)):
            raise InputError("certify runs on the host; call it outside jit, vmap and grad")
        stacks = {
            "weights": (numbers("weights", weights, np.shape(weights)), (self._room.weights,)),
            "data": (np.asarray(data.layout.key), (8,)),
            "multipliers": (finite_or_zero(multipliers), self.shape),
        }
        leading, flat = flattened(stacks)
        with insisting():
            return shaped_like_stack(self._certified(**flat), leading)

    def _traced(self, problems: Sequence[Problem]) -> Sequence[TracedOracle]:
        """Return the problems' traced oracles, or raise if one does not fit this function."""
        sizes = self._room.vertices, self._room.variables
        oracles = [_checked(each).oracle for each in problems]
        for problem, oracle in zip(problems, oracles, strict=True):
            needed = _BatchSizes.of(problem, scaled_rows(problem._standard.model)[0])
            for name, size, most in zip(needed._fields, needed, self._room, strict=True):
                if size > most:
                    raise InputError(
                        f"{problem.name} has {size} {name}, and there is room for {most}"
                    )
            if type(oracle) is not type(self._oracles[0]):
                raise InputError(f"the oracle of {problem.name} is of another kind than the first")
        if isinstance(oracles[0], SpanningTrees):
            return [each.traced(sizes, with_required=True) for each in oracles]
        # Some oracles are padded to the largest of those that they come with.
        first = self._oracles if oracles[0].bucket else []
        return oracles[0].padded_alike([*first, *oracles], sizes)[len(first) :]

    def _data(self, problem: Problem, oracle: TracedOracle) -> Data:
        """Lay one problem out as padded `Data`, and remember it for `certify`."""
        room = self._room
        standard = problem._standard
        model = standard.model
        rows, factors = scaled_rows(model)
        kept = np.arange(model.num_variables) if standard.kept is None else standard.kept
        identity = f"{problem._digest} {problem._split} {model.oracle.serial_number}"
        key = np.frombuffer(hashlib.sha256(identity.encode()).digest(), np.uint32)
        self._problems.setdefault(key.tobytes(), problem)
        counts = standard.sign, model.num_variables, model.oracle.competing, model.oracle.count or 0
        sign, size, cheap, places = map(leaf, np.array(counts, np.int32))
        layout = _PaddedModel(
            leaf(key),
            oracle,
            SparseBlock.of(rows, (room.rows, room.variables, room.entries), np.dtype(np.float64)),
            leaf(padded_lines([factors], 1, room.rows)[0]),
            leaf(padded_lines([kept], room.weights, room.variables, np.uint32)[0]),
            sign,
            size,
            cheap,
            places,
            leaf(np.array(problem._constant)),
        )
        variables = np.arange(room.weights) < len(problem.weights)
        return Data(leaf(variables), leaf(np.arange(room.rows) < len(factors)), layout)

    def _run(
        self, weights: VariableArray, layout: _PaddedModel, rule: Rule, start: DualArray
    ) -> Estimate:
        """Run the iterations for one problem, and attach the gradient in its weights."""
        costs = layout.costs_from(weights)
        fixed = lax.optimization_barrier(lax.stop_gradient(costs))
        units = _units(fixed, layout)
        blocks = Blocks((layout.block,))
        relaxation = LinearRelaxation(
            Parts(layout.oracle, units.scaled(fixed - units.shift), blocks)
        )
        factors = layout.factors.astype(weights.dtype)
        first = blocks.project(units.scaled(start * factors))
        state = run_whole(relaxation, rule, first, self._iterations, unroll=self._unroll)

        slopes = final_primal(lax.stop_gradient(state))
        value = units.offset + units.scale * state.progress.best_value
        value += first_order(Costs(slopes), Costs(costs))
        primal = jnp.zeros_like(weights).at[layout.sources].set(slopes, mode="drop")
        value = layout.objective_from(value, weights.dtype)
        return Estimate(value, state.progress.best_multipliers * units.scale / factors, primal)

    def _evaluate(
        self, weights: VariableArray, layout: _PaddedModel, multipliers: DualArray
    ) -> Scalar:
        """Return the dual function, which is linear nearby because the oracle's solution stays."""
        costs = layout.costs_from(weights)
        blocks = Blocks((layout.block,))
        scaled = multipliers * layout.factors.astype(weights.dtype)
        # Unlike the projection itself, this keeps the whole slope at a multiplier of 0.
        scaled = jnp.where(blocks.project(scaled) == scaled, scaled, 0)
        relaxation = LinearRelaxation(Parts(layout.oracle, lax.stop_gradient(costs), blocks))
        evaluation = relaxation.evaluate(lax.stop_gradient(scaled))
        value = jnp.sum(evaluation.primal.astype(costs.dtype) * costs) + jnp.sum(
            evaluation.subgradient * scaled
        )
        return layout.objective_from(value, weights.dtype)

    def _certified(self, weights: Matrix, data: Matrix, multipliers: Matrix) -> Vector:
        """Certify the members of each problem as one stack. The `data` are the problems' keys."""
        keys, owners = np.unique(data.astype(np.uint32), axis=0, return_inverse=True)
        if any(key.tobytes() not in self._problems for key in keys):
            raise InputError("this data was not made by this function's pad")
        bounds = np.empty(len(weights))
        for number, key in enumerate(keys):
            problem = self._problems[key.tobytes()]
            standard = problem._standard
            places = np.flatnonzero(owners.ravel() == number)
            costs = standard.costs_from(weights[places, : len(problem.weights)])
            formulation = whole(self._rule, standard.model)
            stack = under_scenarios(formulation, Stack.under(standard.model, costs))
            unpadded_multipliers = multipliers[places, : formulation.shape[0]]
            bounds[places] = 0.0 + standard.sign * added_down(
                certified(stack, unpadded_multipliers), standard.constant
            )
        return bounds


def _check_member(data: object) -> None:
    if not isinstance(data, Data) or np.ndim(data.variables) != 1:
        raise InputError("data must be one member of what pad gives; for all, use jax.vmap")


def _unlike(problem: Problem) -> str:
    """Say why a problem's oracle, which is of the right kind, cannot join the others."""
    if "oracle" not in problem._trusted:
        return f"the oracle of {problem.name} is too large, or has other parts than the first"
    cause = f"the oracle of {problem.name} cannot share a program with the first"
    demand = "they must share one function, with as many variables and data of the same shapes"
    return f"{cause}: {demand}; pass what differs as own(function, data=…)"


def _checked(problem: object) -> StandardModel:
    """Return a problem's model, or raise `InputError` if a batch cannot take it."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected problems, not {type(problem).__name__}")
    model = problem._standard.model
    is_linear = any(each.applies(model) and each.takes_costs(model) for each in _LINEAR)
    if not (is_linear and problem._branches):
        cause = "a batch takes trees and models with no pair costs or capacities"
        raise InputError(f"{problem.name}: {cause}; make a function of each problem")
    check_traceable(problem)
    return model


def _units(costs: VariableArray, layout: _PaddedModel) -> Units:
    """Find the units of one problem, whose padding and sizes are traced."""
    is_real = jnp.arange(len(costs), dtype=layout.size.dtype) < layout.size
    line = jnp.where(is_real, costs, jnp.inf)[None]
    size, cheap, places = (each[None] for each in (layout.size, layout.cheap, layout.places))
    scales = linear_scales(line, size, cheap_spreads(line, cheap))
    plain = layout.oracle.argmin(costs).cost[None]
    return linear_units(scales, plain, places.astype(costs.dtype), costs.dtype).at(0)
