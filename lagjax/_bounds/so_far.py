"""Hold proofs and the bounds so far. Every number in a result passes through these types."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple, Self, cast

import numpy as np

from lagjax._model import Fixings, Rows, Stack, StandardModel
from lagjax._model.stack import StackedRows
from lagjax._proofs.proof_log import ProofLog
from lagjax._util.display import Status
from lagjax._util.rounding import LEAST_NORMAL, are_sound, lowered, sum_down
from subproblems.support.clock import Deadline, Stopwatch
from subproblems.support.ragged import unpadded
from subproblems.support.shapes import Indices, Multipliers, PerRow, PerVariable, Vector

_OBEYED = 1e-6  # A smaller violation is only the rounding of an average in float32.
EXCEEDS_CEILING = "the lower bound exceeds the most that any solution could cost"


class Prices(NamedTuple):
    """Prices say that every solution costs at least `constants` plus its variables' `prices`."""

    constants: Vector
    prices: PerVariable
    # These are the multipliers of each block of rows.
    by_rows: Mapping[type, PerRow] = MappingProxyType({})
    # A checker needs this, if the multipliers will not do.
    evidence: Mapping[str, np.ndarray] | None = None

    def dualising(self, rows: Rows | StackedRows, multipliers: PerRow) -> "Prices":
        """Return these prices plus λ(Ax − b), rounded down, for one instance or for a stack."""
        penalties, sizes, roundings = rows.penalties(multipliers)
        magnitude = np.where(self.prices == np.inf, 0, np.abs(self.prices) + sizes)
        prices = lowered(self.prices + penalties, magnitude, roundings * (sizes > 0))
        limits = rows.priced_limits(multipliers)
        credit = multipliers * limits
        # The product may underflow.
        size = np.abs(credit) + LEAST_NORMAL * np.logical_and(multipliers, limits)
        constants = np.concatenate([self.constants, lowered(-credit, size, 1)], axis=-1)
        if isinstance(rows, StackedRows):
            by_member = cast(PerRow, unpadded(multipliers, rows.heights))
            return Prices(constants, prices, {**self.by_rows, rows.kind: by_member})
        return Prices(constants, prices, {**self.by_rows, type(rows): multipliers})

    def split(self, stack: Stack) -> list["Prices"]:
        """Return each member's own prices, from those of a stack."""
        kinds = list(self.by_rows)
        lines = zip(*self.by_rows.values(), strict=True) if kinds else [()] * len(stack)
        by_rows = [dict(zip(kinds, multipliers, strict=True)) for multipliers in lines]
        return list(map(Prices, self.constants, unpadded(self.prices, stack.sizes), by_rows))

    def cheapest(self, model: StandardModel, fixings: Fixings | None) -> tuple[float, Indices]:
        """Return the bound that these prices prove, and the oracle's solution that gives it."""
        terms, chosen = model.oracle.least(self.prices, fixings)
        return self.total(terms), chosen

    def total(self, chosen: Vector) -> float:
        """Return the bound, rounded down, from the prices of the cheapest solution's variables."""
        return sum_down(self.constants, chosen) if self.are_sound else -math.inf

    @property
    def are_sound(self) -> bool:
        """Tell whether the prices are free of NaNs and overflows, which would prove nothing."""
        return bool(are_sound(self.prices)) and self.constants.max(initial=0) < math.inf

    def through(
        self, model: StandardModel, fixings: Fixings | None, best: tuple[float, Indices]
    ) -> PerVariable:
        """Bound, for each variable, the solutions that differ in it from the `cheapest`."""
        bound, chosen = best
        if not math.isfinite(bound):
            return np.full(len(self.prices), bound)
        order = self.prices if fixings is None else fixings.ordering(self.prices)
        rises = model.oracle.margins(model.oracle.resolved(order), chosen)
        size = abs(bound) + np.where(rises == np.inf, 0, np.abs(self.prices) + np.abs(rises))
        return lowered(bound + rises, size, 3)


class Proof(NamedTuple):
    """A proof is a certified bound with its multipliers, and perhaps a solution."""

    bound: float = -math.inf
    multipliers: Multipliers | None = None
    solution: Indices | None = None
    prices: Prices | None = None
    cost: float = math.inf  # A user's own relaxation says that a solution costs this much.


class DualEstimate(NamedTuple):
    """A dual estimate guesses the best possible bound from the average of the oracle's solutions.

    It is not certified. An average that obeys the rows is feasible for the LP over the easy set's
    hull, so no multipliers can give more than its cost. Otherwise its violations are priced by the
    multipliers.
    """

    value: float
    violation: float  # This is the largest, in units of its row's largest entry that is no "big M".

    @property
    def is_limit(self) -> bool:
        """Tell whether the average solution obeys the rows, so that its cost limits the dual."""
        return self.violation <= _OBEYED

    def gap(self, bound: float) -> float:
        """Return the relative distance from this bound up to the estimate."""
        return max(self.value - bound, 0) / (max(abs(self.value), abs(bound)) or 1)

    def doubt(self, bound: float) -> float:
        """Return how much more a bound could gain, relatively, allowing for the estimate's error.

        That error is the violations times the multipliers' errors, and the two are of like size.
        """
        return max(self.gap(bound), self.violation**2)


@dataclass(eq=False)
class Bounds:
    """The bounds hold all that is known of one minimisation so far, and only ever improve.

    A user's own relaxation has no `model`.
    """

    model: StandardModel | None = None

    lower_bound: float = -math.inf  # It is certified, and infinite if there is no solution.
    multipliers: Multipliers | None = None
    prices: Prices | None = None
    method: str | None = None  # The multipliers belong to this method.
    rule: str | None = None
    iterations: int = 0
    proof_log: ProofLog | None = None  # This logs a search that is part of the proof.
    primal: PerVariable | None = None
    dual: DualEstimate | None = None
    history: Vector = field(default_factory=lambda: np.empty(0))

    upper_bound: float = math.inf
    solution: Indices | None = None
    # These are the best few solutions, if they were asked for.
    ranked: list[Indices] = field(default_factory=list)

    status: Status | None = None  # It says why the latest step ended.
    message: str | None = None
    seconds: float = 0.0
    compile_seconds: float = 0.0

    def offer_proof(self, proof: Proof) -> bool:
        """Keep a proof and its solution where they are better, and tell whether its bound was."""
        self.offer_solution(proof.solution)
        self.upper_bound = min(self.upper_bound, proof.cost)
        better = proof.bound > self.lower_bound
        if better:
            self.lower_bound = proof.bound
            self.multipliers = proof.multipliers
            self.prices = proof.prices
        return better

    def offer_solution(self, solution: Indices | None) -> bool:
        """Keep a solution if it is feasible and the best yet, and tell whether it was."""
        model = self.model
        if solution is None or model is None:
            return False
        cost = model.cost(solution)
        better = cost < self.upper_bound
        if cost == self.upper_bound and self.solution is not None:
            better = is_cheaper(model, solution, self.solution)
        if not (better and model.is_feasible(solution)):
            return False
        self.upper_bound = cost
        self.solution = solution
        return True

    def absorb(self, later: "Bounds") -> None:
        """Keep the better of each bound, and end as `later` did. A tie goes to `later`."""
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
        """Copy the other's lower bound, with all that describes the run behind it."""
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
        """Take a bound from elsewhere, but keep the multipliers for a later run to go on from."""
        self.lower_bound = bound
        self.history = np.maximum(self.history, bound)
        if self.status != "error":
            self.status = self.verdict() or self.status

    def raise_to_trivial(self, deadline: Deadline) -> None:
        """Raise the lower bound to the model's trivial bound, if that is higher."""
        reached = self.lower_bound
        if self.model is None or reached >= (floor := self.model.floor_within(deadline)):
            return
        if reached > -math.inf and not math.isclose(reached, floor):
            self.note(f"this is the trivial bound: {self.method} gave only {reached!r}")
        self.raise_to(floor)

    def verdict(self) -> Status | None:
        """Return "optimal" or "infeasible" if the bounds prove it, and otherwise None."""
        if self.model is None:
            return None
        if self.upper_bound < math.inf:
            return "optimal" if closes(self.lower_bound, self.upper_bound, self.model) else None
        return "infeasible" if self.lower_bound > self.model.ceiling else None

    @property
    def is_final(self) -> bool:
        """Tell whether no further method should run."""
        return self.status in ("optimal", "infeasible", "interrupted", "error")

    def end(self, status: Status, message: str | None = None) -> Self:
        """Record how the run ended. An infeasible model gets an infinite bound."""
        self.status = status
        self.message = message
        if status == "infeasible":
            self.lower_bound = math.inf
            self.message = message or EXCEEDS_CEILING
        return self

    def end_within(self, deadline: Deadline, *, finished: bool = True) -> Self:
        """End a method that ran on the host. It has `finished` if no limit stopped it."""
        status = "converged" if finished else limit_met(deadline, self.iterations)
        return self.end(self.verdict() or status)

    def note(self, text: str) -> None:
        """Append a remark to the message."""
        self.message = f"{self.message}; {text}" if self.message else text

    def charge(self, watch: Stopwatch) -> None:
        """Add the watch's seconds and its time for compiling to the totals."""
        seconds, compiling = watch.read()
        self.seconds += seconds
        self.compile_seconds += compiling


def is_cheaper(model: StandardModel, solution: Indices, other: Indices) -> bool:
    """Compare two solutions exactly. Their rounded costs may be equal where they are not."""
    return sum_down(model.terms(solution), -model.terms(other)) < 0


def closes(lower_bound: float, upper_bound: float, model: StandardModel) -> bool:
    """Tell whether no solution of the model can be cheaper than `upper_bound`."""
    return bool(meet(float(lower_bound), float(upper_bound), model.grain, model.tolerance))


def meet(lower: Any, upper: Any, grain: Any, tolerance: Any) -> Any:
    """Tell whether bounds prove a solution of cost `upper` optimal. They may be a stack's.

    Every cost is a multiple of the grain, so the next cheaper solution lies a whole grain below.
    Where float64 cannot hold that difference, it holds no number between the two either.
    """
    is_near = (grain == 0) & (upper - lower <= tolerance * abs(upper)) & (upper < math.inf)
    return (lower >= upper) | (lower > upper - grain) | is_near


def limit_met(deadline: Deadline, steps: int) -> Status:
    """Return the status that says which limit ended a method after so many steps."""
    if deadline.stop.is_set():
        return "interrupted"
    # A step that is left out for want of time leaves time over, too.
    if steps >= deadline.steps or deadline.seconds == math.inf:
        return "iteration_limit"
    return "time_limit"
