"""Hold an integer program as other solvers state it, and restate it in 0–1 variables."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems.given_rows import GivenRows, checked_rows
from lagjax._problems.validation import numbers
from lagjax._util.errors import InputError
from subproblems.support import sparse
from subproblems.support.ragged import ranges
from subproblems.support.shapes import Indices, Mask, PerRow, Vector


@dataclass(frozen=True)
class ProgramSettings:
    """Hold the numbers that decide how a program is taken."""

    # Modelling tools write twelve digits, so a row may be off by this share of its decimals.
    decimal_tolerance: float = 1e-11
    # A bound that lies this near to a whole number stands for that number.
    whole_tolerance: float = 1e-9
    # The rows tighten the bounds of general integers for at most this many rounds.
    most_rounds: int = 30
    # No bound of a variable may be larger than this.
    largest_bound: float = 2.0**31


_SETTINGS = ProgramSettings()
_EXACT_FRACTION = 2.0**-10  # A multiple of this was not rounded when it was written.
_OTHER_SOLVERS = "use SCIP or HiGHS"


class IntegerProgram(NamedTuple):
    """An integer program optimises costs · x + constant, within rows and the variables' bounds."""

    costs: Vector
    rows: GivenRows
    lowest: Vector
    highest: Vector
    is_integer: Mask
    constant: float = 0.0
    maximise: bool = False
    names: Sequence[str] | None = None
    row_names: Sequence[str] | None = None

    def name_of(self, variable: int) -> str:
        return f"variable {self.names[variable]!r}" if self.names else f"variable {variable}"


class Integers(NamedTuple):
    """A user's variable is its lowest value plus the weights of its digits at 1."""

    names: Sequence[Any]
    lowest: Vector
    digits: Indices  # Each has this many digits. The model's variables are all the digits in turn.

    @classmethod
    def binary(cls, names: Sequence[Any]) -> Integers:
        """Describe variables that each have one digit, and are 0 or 1."""
        return cls(names, np.zeros(len(names)), np.ones(len(names), int))

    @property
    def owners(self) -> Indices:
        """Return the user's variable to which each digit belongs."""
        return np.arange(len(self.digits)).repeat(self.digits)

    @property
    def weights(self) -> Indices:
        """Return the power of two that each digit stands for."""
        return 2 ** ranges(0 * self.digits, self.digits)

    @property
    def general(self) -> int:
        """Count the variables that have several digits."""
        return int(np.sum(self.digits > 1))

    def values(self, chosen: Indices) -> dict[Any, float]:
        """Return the values that are not 0, by name, where just these digits are 1."""
        totals = self.lowest + np.bincount(
            self.owners[chosen], self.weights[chosen], len(self.names)
        )
        each = zip(np.flatnonzero(totals).tolist(), totals[totals != 0].tolist(), strict=True)
        return {self.names[at]: value if value % 1 else int(value) for at, value in each}

    def chosen(self, values: Vector) -> Indices:
        """Return the digits that are 1 where the variables have these values."""
        steps = np.round(values - self.lowest)
        is_held = (
            (np.abs(values - self.lowest - steps) < 1e-6) & (steps >= 0) & (steps < 2**self.digits)
        )
        if not is_held.all():
            wrong = int(is_held.argmin())
            raise InputError(f"{self.names[wrong]} cannot have the value {values[wrong]:g}")
        return np.flatnonzero(steps.astype(int)[self.owners] & self.weights)


class DigitProgram(NamedTuple):
    """A digit program is on the variables' digits. Rows for their bounds follow its own rows."""

    costs: Vector
    rows: GivenRows
    constant: float
    names: Sequence[str] | None
    row_names: Sequence[str] | None
    integers: Integers | None  # It is None if the digits are the variables.
    bounded: Indices  # Each row for bounds limits this variable.


def binary_form(program: IntegerProgram) -> DigitProgram:
    """Write each variable in binary digits above its lowest value. A fixed real has none."""
    stated = _stated_bounds(program)
    lowest, highest = _implied_bounds(program.rows, *stated, program.is_integer)
    _refuse_unbounded(program, lowest, highest)
    is_binary = program.is_integer & (lowest >= 0) & (highest <= 1)
    lowest = np.where(is_binary, 0, lowest)
    digits = np.frexp(np.maximum(highest - lowest, 1))[1] * program.is_integer
    if not digits.any():
        raise InputError("the program has no integer variable")
    integers = Integers(program.names or range(len(digits)), lowest, digits)
    owners = integers.owners
    places = owners.astype(np.int32), np.arange(len(owners), dtype=np.int32)
    expansion = sparse.csr_array((1.0 * integers.weights, places), (len(digits), len(owners)))

    # The digits can pass a stated bound, unless the range happens to be a power of two.
    is_passed = program.is_integer & ((stated[0] > lowest) | (stated[1] < lowest + 2.0**digits - 1))
    bounded = np.flatnonzero(is_passed)
    rows = GivenRows.stacked(
        [
            _on_digits(program.rows, integers, expansion),
            _bound_rows(expansion[bounded], *(each[bounded] - lowest[bounded] for each in stated)),
        ]
    )
    row_names = program.row_names
    if row_names is not None:
        row_names = (*row_names, *(f"bounds of {integers.names[at]}" for at in bounded.tolist()))
    shifted = np.flatnonzero(lowest)
    terms = map(
        Fraction.__mul__, *(map(Fraction, each[shifted]) for each in (program.costs, lowest))
    )
    is_plain = np.all(digits == 1) and not len(shifted)
    return DigitProgram(
        costs=program.costs[owners] * integers.weights,
        rows=checked_rows(*rows, len(owners)),
        constant=float(sum(terms, Fraction(program.constant))),
        names=_digit_names(integers) if program.names else None,
        row_names=row_names,
        integers=None if is_plain else integers,
        bounded=bounded,
    )


def _stated_bounds(program: IntegerProgram) -> tuple[Vector, Vector]:
    """Return whole bounds for the integers. A real variable must be fixed, perhaps by a row."""
    lowest = np.where(
        program.is_integer, np.ceil(program.lowest - _SETTINGS.whole_tolerance), program.lowest
    )
    highest = np.where(
        program.is_integer, np.floor(program.highest + _SETTINGS.whole_tolerance), program.highest
    )
    matrix, lower, upper = program.rows
    rows = np.flatnonzero((np.diff(matrix.indptr) == 1) & (lower == upper))
    variables = matrix.indices[matrix.indptr[rows]]
    values = lower[rows] / matrix.data[matrix.indptr[rows]]
    fixes = (
        ~program.is_integer[variables]
        & (lowest[variables] <= values)
        & (values <= highest[variables])
    )
    lowest[variables[fixes]] = highest[variables[fixes]] = values[fixes]
    if len(
        real := np.flatnonzero(~program.is_integer & ~((lowest == highest) & np.isfinite(lowest)))
    ):
        others = f", as are {len(real) - 1:,} more" if len(real) > 1 else ""
        cause = f"{program.name_of(real[0])} is continuous{others}, and lagjax takes only integers"
        raise InputError(f"{cause}; declare it an integer if it is one, or else {_OTHER_SOLVERS}")
    return lowest, highest


def _implied_bounds(
    rows: GivenRows, lowest: Vector, highest: Vector, is_integer: Mask
) -> tuple[Vector, Vector]:
    """Tighten the bounds of the general integers by each row in turn, leaving out no solution."""
    is_general = is_integer & ((lowest < 0) | (highest > 1))
    matrix = rows.matrix
    count = len(rows.lower)
    owners = np.arange(count).repeat(np.diff(matrix.indptr))
    # Each row counts twice: as ax ≤ upper, and as −ax ≤ −lower.
    owners = np.append(owners, owners + count)
    variables = np.tile(matrix.indices, 2)
    values = np.append(matrix.data, -matrix.data)
    limits = np.append(rows.upper, -rows.lower)
    for _ in range(_SETTINGS.most_rounds if is_general.any() else 0):
        least = values * np.where(values > 0, lowest[variables], highest[variables])
        is_open = np.isinf(least)
        least[is_open] = 0
        sizes = np.bincount(owners, np.abs(least), 2 * count) + np.abs(limits)
        spare = limits - np.bincount(owners, least, 2 * count) + _SETTINGS.whole_tolerance * sizes
        reach = (spare[owners] + least) / values
        reach += np.sign(values) * _SETTINGS.whole_tolerance * np.abs(reach)
        is_bound = (np.bincount(owners, is_open, 2 * count)[owners] == is_open) & is_general[
            variables
        ]
        higher = lowest.copy()
        lower = highest.copy()
        np.minimum.at(
            lower, variables[is_bound & (values > 0)], np.floor(reach[is_bound & (values > 0)])
        )
        np.maximum.at(
            higher, variables[is_bound & (values < 0)], np.ceil(reach[is_bound & (values < 0)])
        )
        if np.any(higher > lower):  # There is no solution, so any finite bounds will do.
            anywhere = np.clip(0, lowest, highest)
            return anywhere, anywhere
        if np.array_equal(higher, lowest) and np.array_equal(lower, highest):
            break
        lowest = higher
        highest = lower
    return lowest, highest


def _refuse_unbounded(program: IntegerProgram, lowest: Vector, highest: Vector) -> None:
    """Raise if an integer variable has no bound small enough to write it in binary digits."""
    is_low = lowest <= -_SETTINGS.largest_bound
    if len(
        loose := np.flatnonzero(
            program.is_integer & (is_low | (highest >= _SETTINGS.largest_bound))
        )
    ):
        side = "lower" if is_low[loose[0]] else "upper"
        cause = f"{program.name_of(loose[0])} is unbounded: neither it nor any row gives it"
        limit = f"a usable {side} bound, of at most {_SETTINGS.largest_bound:.0e} in size"
        raise InputError(f"{cause} {limit}; give it one, or {_OTHER_SOLVERS}")


def _on_digits(rows: GivenRows, integers: Integers, expansion: sparse.csr_array) -> GivenRows:
    """Return the rows on the digits, with room for the rounding of any decimals.

    Without that room, 0.1 + 0.2 ≤ 0.3 would be false, and a bound could pass the optimum.
    """
    matrix = rows.matrix
    sizes = abs(matrix)
    shifts = matrix @ integers.lowest
    reach = np.abs(integers.lowest) + 2.0**integers.digits - 1
    owners = np.arange(len(shifts)).repeat(np.diff(matrix.indptr))
    is_rounded = (matrix.data % _EXACT_FRACTION != 0) | (integers.lowest % 1 != 0)[matrix.indices]
    is_rounded |= (sizes @ np.abs(integers.lowest) > 2.0**42)[owners]
    doubt = np.bincount(owners, is_rounded * sizes.data * reach[matrix.indices], len(shifts))

    def room(limits: PerRow) -> PerRow:
        finite = np.where(np.isinf(limits), 0, limits)
        return _SETTINGS.decimal_tolerance * (
            doubt + np.abs(finite) * (finite % _EXACT_FRACTION != 0)
        )

    lower = rows.lower - shifts - room(rows.lower)
    return GivenRows(matrix @ expansion, lower, rows.upper - shifts + room(rows.upper))


def _bound_rows(sums: sparse.csr_array, least: Vector, most: Vector) -> GivenRows:
    """Return rows that keep these sums of digits within bounds, or at −1 if those cross."""
    lower = np.where((least > 0) & (least <= most), least, -np.inf)
    return GivenRows(sums, lower, np.where(least <= most, most, -1))


def _digit_names(integers: Integers) -> list[str]:
    """Name each digit of a general integer by its weight, as in "x digit 4"."""
    is_itself = ((integers.digits == 1) & (integers.lowest == 0)).tolist()
    each = zip(integers.owners.tolist(), integers.weights.tolist(), strict=True)
    names = integers.names
    return [names[at] if is_itself[at] else f"{names[at]} digit {weight}" for at, weight in each]


def program_of_milp(
    costs: ArrayLike, constraints: Any, integrality: Any, bounds: Any
) -> IntegerProgram:
    """Check the arguments of `scipy.optimize.milp`."""
    weights = numbers("c", costs, (None,))
    size = len(weights)
    limits = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    try:
        kinds = np.broadcast_to(np.asarray(0 if integrality is None else integrality, float), size)
        lowest, highest = (
            np.broadcast_to(np.asarray(each, float), size)
            for each in ((0, math.inf) if limits is None else limits)
        )
    except (TypeError, ValueError):
        cause = "integrality, and the lower and the upper bounds, must each be"
        raise InputError(f"{cause} one number, or one for each of the {size} variables") from None
    if np.any(is_wrong := ~((lowest < math.inf) & (highest > -math.inf))):
        raise InputError(
            f"a bound of variable {is_wrong.argmax()} is NaN, or infinite on the wrong side"
        )
    if np.any(is_wrong := (kinds != 0) & (kinds != 1)):
        cause = f"the integrality of variable {is_wrong.argmax()} must be 1"
        raise InputError(f"{cause}; for semi-continuous variables, {_OTHER_SOLVERS}")
    parts = [checked_rows(*each, size) for each in _constraints(constraints)]
    rows = GivenRows.stacked([checked_rows(None, -math.inf, math.inf, size), *parts])
    return IntegerProgram(weights, rows, lowest, highest, kinds == 1)


def _constraints(constraints: Any) -> list[tuple[Any, Any, Any]]:
    """Return the matrix and the limits of each constraint. SciPy's own class checks a tuple."""
    from scipy.optimize import LinearConstraint

    def one(each: Any) -> tuple[Any, Any, Any]:
        constraint = each if isinstance(each, LinearConstraint) else LinearConstraint(*each)
        return constraint.A, constraint.lb, constraint.ub

    if constraints is None or isinstance(constraints, LinearConstraint):
        return [] if constraints is None else [one(constraints)]
    # As in SciPy, three things that make one constraint are taken as one.
    for reading in (
        ([constraints], constraints)
        if isinstance(constraints, Sequence) and len(constraints) == 3
        else (constraints,)
    ):
        try:
            return list(map(one, reading))
        except (TypeError, ValueError):
            continue
    expected = (
        "a LinearConstraint, a tuple (A, lower, upper) of matching shapes, or a list of those"
    )
    raise InputError(f"constraints must be {expected}; for nonlinear ones, use SCIP")
