"""Proofs, and the bounds so far. Every number in a result passes through these types."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple, Self

import numpy as np

from lagjax._model import Fixings, Model, Rows
from lagjax._model.rows import Penalties
from lagjax._proofs.proof_log import ProofLog
from lagjax._util.display import Status
from lagjax._util.rounding import LEAST_NORMAL, are_sound, lowered, multiple_above, sum_down
from subproblems.support.clock import Deadline, Stopwatch
from subproblems.support.ragged import padded_rows
from subproblems.support.shapes import Indices, Matrix, Multipliers, PerEdge, PerRow, Vector

_OBEYED = 1e-6  # the rounding of an average in float32
_EXCEEDS_CEILING = "the lower bound exceeds the most that any solution could cost"


class Prices(NamedTuple):
    """Every solution costs at least the sum of `constants` and of its edges' `prices`."""

    constants: Vector
    prices: PerEdge
    by_rows: Mapping[type, PerRow] = MappingProxyType({})  # the multipliers of side constraints
    evidence: Mapping[str, np.ndarray] | None = None  # for a checker, if not the multipliers

    def dualising(self, rows: "Rows | StackedRows", multipliers: PerRow) -> "Prices":
        """These prices plus λ(Ax − b), rounded down. All the arrays may be stacks."""
        penalties, sizes, roundings = rows.penalties(multipliers)
        magnitude = np.where(self.prices == np.inf, 0, np.abs(self.prices) + sizes)
        prices = lowered(self.prices + penalties, magnitude, roundings * (sizes > 0))
        limits = rows.priced_limits(multipliers)
        credit = multipliers * limits
        size = np.abs(credit) + LEAST_NORMAL * np.logical_and(multipliers, limits)  # for underflow
        constants = np.concatenate([self.constants, lowered(-credit, size, 1)], axis=-1)
        return Prices(constants, prices, {**self.by_rows, type(rows): multipliers})

    def cheapest(self, model: Model, fixings: Fixings | None) -> tuple[float, Indices]:
        """The bound, and the tree that gives it."""
        terms, chosen = model.oracle.least(self.prices, fixings)
        return self.total(terms), chosen

    def total(self, chosen: Vector) -> float:
        """The bound, from the prices of the cheapest solution's edges."""
        return sum_down(self.constants, chosen) if self.are_sound else -math.inf

    @property
    def are_sound(self) -> bool:
        """A NaN or an overflow proves nothing. Every bound, fixing and screen asks this."""
        return are_sound(self.prices) and self.constants.max(initial=0) < math.inf

    def through(
        self, model: Model, fixings: Fixings | None, best: tuple[float, Indices]
    ) -> PerEdge:
        """For each edge, a bound on the solutions that differ in it from the `cheapest`."""
        bound, chosen = best
        if not math.isfinite(bound):
            return np.full(len(self.prices), bound)
        order = self.prices if fixings is None else fixings.ordering(self.prices)
        rises = model.oracle.margins(model.oracle.resolved(order), chosen)
        size = abs(bound) + np.where(rises == np.inf, 0, np.abs(self.prices) + np.abs(rises))
        return lowered(bound + rises, size, 3)


class StackedRows(NamedTuple):
    """A block of each of several models, for `Prices.dualising`. Each has a row of an array."""

    members: Sequence[Rows]

    def penalties(self, multipliers: Matrix) -> Penalties:
        found = [
            rows.penalties(own[: len(rows.limits)])
            for rows, own in zip(self.members, multipliers, strict=True)
        ]
        values = padded_rows([each.values for each in found], 0, dtype=float)
        is_same = all(each.sizes is each.values for each in found)
        sizes = values if is_same else padded_rows([each.sizes for each in found], 0, dtype=float)
        roundings = np.zeros(values.shape, np.int32)
        for row, each in zip(roundings, found, strict=True):
            row[: len(each.values)] = each.roundings
        return Penalties(values, sizes, roundings)

    def priced_limits(self, multipliers: Matrix) -> Matrix:
        pairs = zip(self.members, multipliers, strict=True)
        return padded_rows([rows.priced_limits(own[: len(rows.limits)]) for rows, own in pairs], 0)


class Proof(NamedTuple):
    """A certified bound with its multipliers, and perhaps a solution."""

    bound: float = -math.inf
    multipliers: Multipliers | None = None
    solution: Indices | None = None
    prices: Prices | None = None
    cost: float = math.inf  # of a solution, on the word of a user's own relaxation


class DualEstimate(NamedTuple):
    """From an average of the subproblem's solutions. It is not certified.

    One that obeys the rows solves the LP over the easy set's hull, so no multipliers can give more
    than its cost. Otherwise its violations are priced by the multipliers.
    """

    value: float
    violation: float  # the largest, in units of its row's largest entry but for any large M

    @property
    def is_limit(self) -> bool:
        return self.violation <= _OBEYED

    def gap(self, bound: float) -> float:
        return max(self.value - bound, 0) / (max(abs(self.value), abs(bound)) or 1)

    def doubt(self, bound: float) -> float:
        """The estimate errs by the violations times the multipliers' errors, which are alike."""
        return max(self.gap(bound), self.violation**2)


@dataclass(eq=False)
class Bounds:
    """They are for a minimisation, and only ever improve. A user's relaxation has no `model`."""

    model: Model | None = None

    lower_bound: float = -math.inf  # certified; infinite if there is no solution
    multipliers: Multipliers | None = None
    prices: Prices | None = None
    method: str | None = None  # the one whose multipliers these are
    rule: str | None = None
    iterations: int = 0
    proof_log: ProofLog | None = None  # of a search that is part of the proof
    primal: PerEdge | None = None
    dual: DualEstimate | None = None
    history: Vector = field(default_factory=lambda: np.empty(0))

    upper_bound: float = math.inf
    solution: Indices | None = None
    ranked: list[Indices] = field(default_factory=list)  # the best few, if they were asked for

    status: Status | None = None  # why the latest step ended
    message: str | None = None
    seconds: float = 0.0
    compile_seconds: float = 0.0

    def offer_proof(self, proof: Proof) -> bool:
        """Returns whether its bound is the best yet."""
        self.offer_solution(proof.solution)
        self.upper_bound = min(self.upper_bound, proof.cost)
        better = proof.bound > self.lower_bound
        if better:
            self.lower_bound = proof.bound
            self.multipliers = proof.multipliers
            self.prices = proof.prices
        return better

    def offer_solution(self, solution: Indices | None) -> bool:
        """Returns whether it is feasible and the best yet."""
        model = self.model
        if solution is None or model is None:
            return False
        cost = model.cost(solution)
        better = cost < self.upper_bound
        if cost == self.upper_bound and self.solution is not None:
            # Costs are rounded up, so two that look equal are compared exactly.
            better = sum_down(model.terms(solution), -model.terms(self.solution)) < 0
        if not (better and model.is_feasible(solution)):
            return False
        self.upper_bound = cost
        self.solution = solution
        return True

    def absorb(self, later: "Bounds") -> None:
        """Keep the better of each bound, and end as `later` did. It wins a tie."""
        if later.lower_bound >= self.lower_bound:
            self.take_lower_bound(later)
            self.message = later.message
        if later.upper_bound <= self.upper_bound:
            self.upper_bound = later.upper_bound
            self.solution = later.solution
        self.status = self.verdict() or later.status
        if self.status == "error":
            self.message = later.message
        self.seconds = later.seconds
        self.compile_seconds = later.compile_seconds

    def take_lower_bound(self, other: "Bounds") -> None:
        """With all that describes the run behind it."""
        self.lower_bound = other.lower_bound
        self.multipliers = other.multipliers
        self.prices = other.prices
        self.method = other.method
        self.rule = other.rule
        self.iterations = other.iterations
        self.primal = other.primal
        self.dual = other.dual
        self.history = other.history

    def raise_to(self, bound: float) -> None:
        """A bound from elsewhere. The multipliers stay, so that a later run can go on from them."""
        self.lower_bound = bound
        self.history = np.maximum(self.history, bound)
        if self.status != "error":
            self.status = self.verdict() or self.status

    def raise_to_trivial(self, deadline: Deadline) -> None:
        own = self.lower_bound
        if self.model is None or own >= (floor := self.model.floor_within(deadline)):
            return
        if own > -math.inf and not math.isclose(own, floor):
            self.note(f"this is the trivial bound: {self.method} gave only {own!r}")
        self.raise_to(floor)

    def verdict(self) -> Status | None:
        """What the bounds prove, if anything."""
        if self.model is None:
            return None
        if self.upper_bound < math.inf:
            return "optimal" if closes(self.lower_bound, self.upper_bound, self.model) else None
        return "infeasible" if self.lower_bound > self.model.ceiling else None

    @property
    def is_final(self) -> bool:
        """Whether no further method should run."""
        return self.status in ("optimal", "infeasible", "interrupted", "error")

    def end(self, status: Status, message: str | None = None) -> Self:
        self.status = status
        self.message = message
        if status == "infeasible":
            self.lower_bound = math.inf
            self.message = message or _EXCEEDS_CEILING
        return self

    def end_within(self, deadline: Deadline, *, finished: bool = True) -> Self:
        """For a method on the host. It has `finished` if no limit stopped it."""
        own = "converged" if finished else limit_met(deadline, self.iterations)
        return self.end(self.verdict() or own)

    def note(self, text: str) -> None:
        self.message = f"{self.message}; {text}" if self.message else text

    def charge(self, watch: Stopwatch) -> None:
        seconds, compiling = watch.read()
        self.seconds += seconds
        self.compile_seconds += compiling


def charge_all(members: Sequence[Bounds], watch: Stopwatch) -> None:
    """They share the time that they took together. The first pays for any compilation."""
    seconds, compiling = watch.read()
    for bounds in members:
        bounds.seconds += seconds / len(members)
        bounds.compile_seconds += compiling
        compiling = 0.0


def closes(lower_bound: float, upper_bound: float, model: Model) -> bool:
    """Whether no solution can be cheaper than `upper_bound`."""
    if not (math.isfinite(lower_bound) and math.isfinite(upper_bound)):
        return lower_bound == math.inf
    if model.grain:
        return multiple_above(lower_bound, model.grain) >= upper_bound
    return upper_bound - lower_bound <= model.tolerance * abs(upper_bound)


def limit_met(deadline: Deadline, steps: int) -> Status:
    if deadline.stop.is_set():
        return "interrupted"
    # A step that is left out for want of time leaves time over, too.
    if steps >= deadline.steps or deadline.seconds == math.inf:
        return "iteration_limit"
    return "time_limit"
