"""What a solve knows so far. Every method adds to it, so that a stop loses nothing."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lagjax._engine.devices import Machine
from lagjax._verdict import Finding, closes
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
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def offer(self, solution: np.ndarray | None) -> bool:
        """Returns whether it is feasible and the best yet."""
        if solution is None or (cost := self.problem.cost(solution)) >= self.upper_bound:
            return False
        with self._lock:
            if better := cost < self.upper_bound and self.problem.is_feasible(solution):
                self.upper_bound, self.solution = cost, solution
        self.show(self.lower_bound + self.offset, self.upper_bound + self.offset)
        return better

    def prove(self, bound: float) -> None:
        """`bound` holds for every solution that is not above `cutoff`."""
        self.lower_bound = max(self.lower_bound, min(float(bound), self._settled))
        self.show(self.lower_bound + self.offset, self.upper_bound + self.offset)

    @property
    def cutoff(self) -> float:
        """Solutions with a bound above it are of no interest. It never rises."""
        if self.solution is None:
            return self.problem._ceiling
        return (
            self._settled - 1
            if self.problem._integral and abs(self._settled) < 2**52
            else self._settled
        )

    @property
    def closed(self) -> bool:
        done = closes(self.lower_bound, self.upper_bound, self.problem)
        return done or self.lower_bound > self.cutoff or self.lower_bound >= self._settled

    @property
    def running(self) -> bool:
        return not self.closed and self.budget.left > 0 and self.nodes < self.budget.steps

    def finding(self) -> Finding:
        finished = self.closed or (self.budget.left > 0 and self.nodes < self.budget.steps)
        return Finding(self.lower_bound, self.solution, finished, self.nodes)

    @property
    def _settled(self) -> float:
        """The lower bound that a complete search proves."""
        upper, integral = self.upper_bound, self.problem._integral
        if self.solution is None:
            return math.inf
        slack = self.gap * min(abs(upper + self.offset), abs(upper + self.offset) / (1 + self.gap))
        if integral:
            return upper - math.floor(slack)
        return upper - max(slack, 0.5 * self.problem._tolerance * abs(upper))
