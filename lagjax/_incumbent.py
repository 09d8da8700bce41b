"""What a solve knows so far. Every method adds to it, so that a stop loses nothing."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lagjax._engine.devices import Machine
from lagjax._needs import Needs
from lagjax._rounding import sum_down
from lagjax._verdict import Finding
from subproblems._clock import Budget


@dataclass
class Search:
    """It minimises. `offset` is what preprocessing took off the costs."""

    problem: Any
    budget: Budget
    machine: Machine
    random: np.random.Generator
    gap: float = 0.0
    offset: float = 0.0
    show: Callable[[float, float], None] = lambda lower, upper: None
    lower_bound: float = -math.inf
    upper_bound: float = math.inf
    solution: np.ndarray | None = None
    nodes: int = 0
    cut_short: bool = False  # a step was left out, because it would not have ended in time
    _least_cost: float = math.inf  # of the solution, rounded down as `upper_bound` is rounded up
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def offer(self, solution: np.ndarray | None) -> bool:
        """Returns whether it is feasible and the best yet."""
        if solution is None or (cost := self.problem.cost(solution)) > self.upper_bound:
            return False
        with self._lock:
            better = self._improves(solution, cost) and self.problem.is_feasible(solution)
            if better:
                self._least_cost = sum_down(self.problem._terms(solution))
                self.upper_bound = cost
                self.solution = solution
        self.show(self.lower_bound + self.offset, self.upper_bound + self.offset)
        return better

    def _improves(self, solution: np.ndarray, cost: float) -> bool:
        """Costs are rounded up, so two that look equal are compared exactly."""
        if cost != self.upper_bound:
            return cost < self.upper_bound
        return sum_down(self.problem._terms(solution), -self.problem._terms(self.solution)) < 0

    def prove(self, bound: float) -> None:
        """`bound` holds for every solution that is not above `cutoff`."""
        self.prove_for_all(min(float(bound), self._settled))

    def prove_for_all(self, bound: float) -> None:
        """It is taken as it is, so that the last check notices one that is too high."""
        self.lower_bound = max(self.lower_bound, float(bound))
        self.show(self.lower_bound + self.offset, self.upper_bound + self.offset)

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
        return not self.closed and self.budget.left > 0 and self.nodes < self.budget.steps

    def affords(self, needs: Needs) -> bool:
        """Whether a step fits in what is left of the limits."""
        timely = self.budget.affords(needs.seconds)
        self.cut_short |= not timely
        return timely and needs.fits(self.machine.memory_limit)

    def finding(self) -> Finding:
        within = self.budget.left > 0 and self.nodes < self.budget.steps and not self.cut_short
        finished = self.closed or within
        return Finding(self.lower_bound, self.solution, finished, self.nodes)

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
