"""What a run has proved. Every number in a result passes through here."""

import dataclasses
import math

import numpy as np

from lagjax._relaxations.formulation import Formulation
from lagjax._result import Result, Status

# With fractional costs, the rounding allowance keeps the two bounds a few last digits apart.
_OPTIMALITY_TOLERANCE = 1e-13


def proves_optimality(lower_bound: float, upper_bound: float, integral: bool) -> bool:
    if not (math.isfinite(lower_bound) and math.isfinite(upper_bound)):
        return False
    if integral:
        return math.ceil(lower_bound) >= upper_bound
    return upper_bound - lower_bound <= _OPTIMALITY_TOLERANCE * abs(upper_bound)


class Record:
    """The best certified bound and tree of a run, its history and its time."""

    def __init__(self, formulation: Formulation, draft: Result) -> None:
        self.formulation, self.draft = formulation, draft
        self.lower_bound, self.upper_bound = -math.inf, math.inf
        self.multipliers: np.ndarray | None = None
        self.tree: np.ndarray | None = None
        self.last_was_best = False
        self.seconds, self.compile_seconds = draft.seconds, draft.compile_seconds
        self._history: list[np.ndarray] = []
        self._estimates: list[np.ndarray] = []

    @property
    def estimate(self) -> float:
        """The loop's latest best value, which is not certified."""
        return float(self._estimates[-1][-1]) if self._estimates else self.lower_bound

    def offer_estimates(self, values: np.ndarray) -> None:
        """The loop's best value after each iteration of a chunk."""
        self._estimates.append(self.formulation.units.from_loop(values))

    def offer_multipliers(self, multipliers: np.ndarray) -> None:
        finite = np.all(np.abs(multipliers) < 1e250)  # so that no sum overflows
        bound = self.formulation.certify(multipliers) if finite else -math.inf
        self.last_was_best = bound > self.lower_bound
        if self.last_was_best:
            self.lower_bound, self.multipliers = bound, multipliers
        self._history += [np.minimum(values, self.lower_bound) for values in self._estimates]
        self._estimates = []

    def offer_solution(self, tree: np.ndarray | None) -> None:
        if tree is not None and (cost := self.formulation.problem.cost(tree)) < self.upper_bound:
            self.upper_bound, self.tree = cost, tree

    def verdict(self) -> Status | None:
        """What the bounds prove, if anything."""
        if self.lower_bound > self.formulation.ceiling:
            return "infeasible"
        if self.tree is None:
            return None
        integral = self.formulation.problem._integral
        return (
            "optimal" if proves_optimality(self.lower_bound, self.upper_bound, integral) else None
        )

    def result(
        self,
        status: Status,
        iterations: int,
        primal: np.ndarray | None = None,
        message: str | None = None,
    ) -> Result:
        history = np.maximum.accumulate(np.concatenate([np.empty(0), *self._history]))
        history[-1:] = self.lower_bound
        if status == "infeasible":
            message = "the bound exceeds the cost of every spanning tree"
        bounded = status != "infeasible" and math.isfinite(self.lower_bound)
        return dataclasses.replace(
            self.draft,
            status=status,
            message=message,
            lower_bound=self.lower_bound if bounded else None,
            upper_bound=None if self.tree is None else self.upper_bound,
            iterations=iterations,
            seconds=self.seconds,
            compile_seconds=self.compile_seconds,
            multipliers=self.multipliers,
            primal=primal,
            history=history,
            _tree=self.tree,
        )
