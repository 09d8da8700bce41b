"""Translate between a user's problem and its standard model: sense, units and numbering."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lagjax._model.budgets import Budgets
from lagjax._model.model import StandardModel
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.rounding import added_down, scaled_down
from subproblems.support.ragged import namespace
from subproblems.support.shapes import Indices, PerVariable

_LEAST_EXPONENT = -800
_MOST_EXPONENT = 400
_FLOAT32_EXPONENT = 100
_LARGEST_LIMIT = 1e120


class Exponents(NamedTuple):
    """The exponents are the powers of two by which the costs, and each budget, were multiplied."""

    costs: int = 0
    budgets: tuple[int, ...] = ()

    @property
    def header(self) -> Record:
        """Return the keys for a stored file's header. A problem that is not rescaled has none."""
        return {"exponents": [self.costs, *self.budgets]} if self.costs or any(self.budgets) else {}

    @classmethod
    def of(cls, header: Record) -> "Exponents":
        """Read the exponents from a stored file's header."""
        stored = header.get("exponents", [0])
        if not (isinstance(stored, list) and stored and all(type(each) is int for each in stored)):
            raise InputError("the file's exponents are damaged")
        return cls(stored[0], tuple(stored[1:]))


class Standard(NamedTuple):
    """A standard form is the user's problem as a minimisation, with the way back to the user's.

    Its model has no roots and no forbidden variables.
    """

    model: StandardModel
    # This gives the user's variable for each of the model's, if they differ. Added ones come last.
    kept: Indices | None = None
    sign: int = 1  # It is −1 if the user maximises.
    exponents: Exponents = Exponents()
    # The minimisation has this constant, in the user's units. The model has none.
    constant: float = 0.0

    @classmethod
    def of(
        cls,
        model: StandardModel,
        *,
        maximise: bool,
        kept: Indices | None = None,
        constant: float = 0.0,
    ) -> "Standard":
        """Make the standard form of a model with the user's costs, negating them to maximise."""
        if not maximise:
            return cls(model, kept, constant=constant)
        pair_costs = None if model.pair_costs is None else -model.pair_costs
        negated = replace(model, weights=-model.weights, pair_costs=pair_costs)
        return cls(negated, kept, -1, constant=0.0 - constant)

    def rescaled(self, exponents: Exponents) -> "Standard":
        """Return the same problem in other units. Powers of two change no digit."""
        model = self.model
        if exponents.costs:
            pairs = (
                None if model.pair_costs is None else np.ldexp(model.pair_costs, exponents.costs)
            )
            model = replace(
                model, weights=np.ldexp(model.weights, exponents.costs), pair_costs=pairs
            )
        if any(exponents.budgets):
            old = model.get(Budgets)
            new = old.rescaled(np.array(exponents.budgets))
            model = replace(
                model, sides=tuple(new if each is old else each for each in model.sides)
            )
        return self._replace(model=model, exponents=exponents)

    def values_for(self, values: np.ndarray) -> np.ndarray:
        """Convert the model's objective values to the user's."""
        return 0.0 + self.sign * (np.ldexp(values, -self.exponents.costs) + self.constant)

    def bound_for(self, bound: float) -> float:
        """Convert a lower bound of the model to the user's units, rounding down.

        It keeps its sign.
        """
        return float(added_down(scaled_down(bound, -self.exponents.costs), self.constant))

    def bound_from(self, bound: float) -> float:
        """Convert a lower bound in the user's units to the model's, rounding down."""
        return scaled_down(float(added_down(bound, -self.constant)), self.exponents.costs)

    def bounds_for(self, lower: float, upper: float) -> tuple[float, float]:
        """Convert the model's two bounds to the user's lower and upper bound, rounding outwards."""
        lower = self.bound_for(lower)
        upper = 0.0 - self._replace(constant=-self.constant).bound_for(-upper)
        return (lower, upper) if self.sign > 0 else (0.0 - upper, 0.0 - lower)

    def costs_from(self, costs: Any, axes: int = 1) -> Any:
        """Return the model's costs from other costs of the user's, along the last so many axes.

        It also runs under `jit`.
        """
        xp = namespace(costs)
        costs = xp.ldexp(costs, self.exponents.costs) if self.exponents.costs else costs
        costs = costs if self.sign > 0 else -costs
        if self.kept is None:
            return costs
        for axis in range(-axes, 0):
            costs = xp.take(costs, self.kept, axis=axis)
        added = [(0, self.model.num_variables - len(self.kept))] * axes
        return self.model.oracle.weights_from(xp.pad(costs, [(0, 0)] * (costs.ndim - axes) + added))

    def solution_from(self, chosen: Indices) -> Indices:
        """Return the model's solution for a user's, which must have no forbidden variable.

        With capacities, it must also be feasible.
        """
        return chosen if self.kept is None else self.model.oracle.solution_of(chosen, self.kept)

    def solution_for(self, chosen: Indices) -> Indices:
        """Return the user's solution for one of the model. This undoes `solution_from`."""
        return chosen if self.kept is None else self.kept[chosen[chosen < len(self.kept)]]

    def point_for(self, point: PerVariable, size: int) -> PerVariable:
        """Return a fractional point on the user's `size` variables, from one on the model's."""
        if self.kept is None:
            return point
        return np.bincount(self.kept, point[: len(self.kept)], size).astype(float)


def exponents_for_bounds(model: StandardModel) -> Exponents:
    """Choose exponents that keep all the multipliers within the range of float64.

    A budget's multiplier is about a cost divided by an amount.
    """
    if not model.oracle.rescales:
        return Exponents()
    size = cost_exponent(model.weights, model.pair_costs)
    costs = -size if size < _LEAST_EXPONENT else 0
    size += costs

    def is_fine(exponent: int) -> bool:
        return (
            min(exponent, size - exponent) >= _LEAST_EXPONENT and size - exponent <= _MOST_EXPONENT
        )

    return Exponents(costs, _budget_exponents(model, is_fine, size))


def exponents_for_jax(model: StandardModel) -> Exponents:
    """Choose exponents with which each budget fits float32, whatever costs come later."""
    return Exponents(
        0, _budget_exponents(model, lambda exponent: abs(exponent) <= _FLOAT32_EXPONENT, 0)
    )


def cost_exponent(*costs: np.ndarray | None) -> int:
    """Return the binary exponent of the largest cost in size."""
    sizes = (max(each.max(initial=0), -each.min(initial=0)) for each in costs if each is not None)
    return math.frexp(max(sizes))[1]


def _budget_exponents(
    model: StandardModel, is_fine: Callable[[int], bool], wanted: int
) -> tuple[int, ...]:
    """Return for each budget the power of two that brings its exponent to `wanted`.

    It is 0 if the budget's exponent `is_fine` already, or if scaling would lose digits.
    """
    powers = []
    budgets = model.find(Budgets)
    for amounts, limit in zip(budgets.amounts, budgets.given, strict=True) if budgets else ():
        exponent = cost_exponent(amounts)
        power = 0 if is_fine(exponent) else wanted - exponent
        row = np.append(amounts, limit)
        with np.errstate(over="ignore", under="ignore"):
            scaled = np.ldexp(row, power)
            is_exact = np.array_equal(np.ldexp(scaled, -power), row)
        powers.append(power if is_exact and abs(scaled[-1]) < _LARGEST_LIMIT else 0)
    return tuple(powers)
