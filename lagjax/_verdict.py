"""What a pair of certified bounds proves."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from lagjax._problems import Problem
from lagjax._result import Result, Status
from subproblems._clock import Budget

INFEASIBLE = "the lower bound exceeds the most that any solution could cost"


class Finding(NamedTuple):
    """What a method that runs on the host returns."""

    lower_bound: float
    solution: np.ndarray | None = None  # it is checked before it counts
    finished: bool = True  # no limit stopped it
    steps: int = 1
    multipliers: np.ndarray | None = None
    primal: np.ndarray | None = None


def closes(lower_bound: float, upper_bound: float, problem: Problem) -> bool:
    """Whether no solution can be cheaper than `upper_bound`."""
    if not (math.isfinite(lower_bound) and math.isfinite(upper_bound)):
        return lower_bound == math.inf
    if problem._integral:
        return math.ceil(lower_bound) >= upper_bound
    return upper_bound - lower_bound <= problem._tolerance * abs(upper_bound)


def verdict(problem: Any, lower_bound: float, upper_bound: float) -> Status | None:
    if not isinstance(problem, Problem):
        return None
    if upper_bound < math.inf:
        return "optimal" if closes(lower_bound, upper_bound, problem) else None
    return "infeasible" if lower_bound > problem._ceiling else None


def conclude(draft: Result, problem: Problem, finding: Finding, budget: Budget) -> Result:
    lower, chosen = float(finding.lower_bound), finding.solution
    chosen = chosen if chosen is not None and problem.is_feasible(chosen) else None
    upper = math.inf if chosen is None else problem.cost(chosen)
    status = verdict(problem, lower, upper) or (
        "converged" if finding.finished else _limit(budget, finding.steps)
    )
    return dataclasses.replace(
        draft,
        status=status,
        message=INFEASIBLE if status == "infeasible" else None,
        lower_bound=lower if status != "infeasible" and math.isfinite(lower) else None,
        upper_bound=None if chosen is None else upper,
        iterations=finding.steps,
        multipliers=finding.multipliers,
        primal=finding.primal,
        _chosen=chosen,
    )


def _limit(budget: Budget, steps: int) -> Status:
    if budget.stop.is_set():
        return "interrupted"
    # A step that is left out for want of time leaves time over, too.
    return (
        "iteration_limit" if steps >= budget.steps or budget.seconds == math.inf else "time_limit"
    )
