"""What a solve knows so far. Every method adds to it, so that a stop loses nothing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lagjax._bounds.needs import Needs
from lagjax._bounds.so_far import Bounds
from lagjax._problems import Problem
from lagjax._runtime.devices import Machine
from lagjax._util.rounding import sum_down
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices


@dataclass(eq=False, kw_only=True)
class Search(Bounds):
    """The bounds so far, with a search's means. Its `iterations` are nodes."""

    problem: Problem
    budget: Budget
    machine: Machine
    random: np.random.Generator
    gap: float = 0.0
    offset: float = 0.0  # what preprocessing took off the costs
    show: Callable[[float, float], None] = lambda lower, upper: None
    cut_short: bool = False  # a step was left out, because it would not have ended in time
    _least_cost: float = math.inf  # of the solution, rounded down as `upper_bound` is rounded up

    def offer_solution(self, solution: Indices | None) -> bool:
        if solution is None or not super().offer_solution(solution):
            return False
        self._least_cost = sum_down(self.problem._terms(solution))
        self._show()
        return True

    def prove(self, bound: float) -> None:
        """`bound` holds for every solution that is not above `cutoff`."""
        self.prove_for_all(min(float(bound), self._settled))

    def prove_for_all(self, bound: float) -> None:
        """It is taken as it is, so that the last check notices one that is too high."""
        self.lower_bound = max(self.lower_bound, float(bound))
        self._show()

    @property
    def cutoff(self) -> float:
        """Solutions with a bound above it are of no interest. It never rises."""
        if self.solution is None:
            return self.problem._ceiling
        if self.problem._integral and abs(self._settled) < 2**52:
            return self._settled - 1
        # Past 2⁵³ a cheaper solution may round down to the same float, but not above it.
        return self._settled

    @property
    def closed(self) -> bool:
        return self.lower_bound > self.cutoff or self.lower_bound >= self._settled

    @property
    def running(self) -> bool:
        return not self.closed and self.budget.left > 0 and self.nodes_left > 0

    @property
    def nodes_left(self) -> float:
        return self.budget.steps - self.iterations

    @property
    def budget_left(self) -> Budget:
        """For a part of the search that counts its own nodes."""
        return replace(self.budget, steps=self.nodes_left)

    def affords(self, needs: Needs) -> bool:
        """Whether a step fits in what is left of the limits."""
        timely = self.budget.affords(needs.seconds)
        self.cut_short |= not timely
        return timely and needs.fits(self.machine.memory_limit)

    def conclude(self) -> None:
        finished = self.closed or (self.running and not self.cut_short)
        self.end_within(self.budget, finished=finished)
        if self.status == "infeasible":
            self.message = "the search leaves no feasible solution"
        if self.cut_short and self.status == "time_limit":
            self.message = f"there was no time for all the steps of {self.method}"

    def _show(self) -> None:
        self.show(self.lower_bound + self.offset, self.upper_bound + self.offset)

    @property
    def _settled(self) -> float:
        """The lower bound that a complete search proves."""
        if self.solution is None:
            return math.inf
        cost = self._least_cost
        slack = self.gap * abs(cost + self.offset) / (1 + self.gap)
        if self.problem._integral:
            return sum_down(np.array([cost, -float(math.floor(slack))]))
        # The tolerance must hold both here and with the offset, which may cancel most of the cost.
        size = min(abs(cost), abs(cost + self.offset))
        return cost - max(slack, 0.5 * self.problem._tolerance * size)
