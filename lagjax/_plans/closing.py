"""The last word on a result: it is never silly, and never contradicts itself."""

import math
from dataclasses import replace

import numpy as np

from lagjax._log import logger
from lagjax._problems import Problem
from lagjax._referee.claims import METHODS
from lagjax._result import Result
from lagjax._verdict import closes, verdict


def bounds_of(result: Result) -> tuple[float, float]:
    lower = -math.inf if result.lower_bound is None else result.lower_bound
    upper = math.inf if result.upper_bound is None else result.upper_bound
    return lower, upper


def noted(result: Result, note: str) -> Result:
    return replace(result, message=f"{result.message}; {note}" if result.message else note)


def at_least_trivial(problem: Problem, result: Result) -> Result:
    """The multipliers stay the method's own, so that a later run can go on from them."""
    own = bounds_of(result)[0]
    if result.status == "infeasible" or own >= problem._floor:
        return result
    if own > -math.inf and not math.isclose(own, problem._floor):
        result = noted(result, f"this is the trivial bound: {result._basis} gave only {own!r}")
    return _raised(problem, result, problem._floor)


def at_least_start(problem: Problem, result: Result, start: Result) -> Result:
    """`start` is an earlier result for the same problem."""
    same = start._basis == result._basis
    if start._proved is None or not (same or start._basis in METHODS.get(problem.kind, ())):
        return result
    if result.status == "infeasible" or bounds_of(result)[0] >= start._proved:
        return result
    result = replace(result, multipliers=start.multipliers, _basis=start._basis, _prices=None)
    return _raised(problem, result, start._proved)


def checked(problem: Problem, result: Result, *, exact: bool) -> Result:
    """`problem` minimises. `exact` says that `optimal` was proved on integer costs."""
    lower, upper = bounds_of(result)
    if result.status == "infeasible":
        lower = math.inf
    if lower > upper:
        cause = f"a solution contradicts the bound that was proved ({lower!r} and {upper!r})"
        message = f"{cause}; this is a fault in lagjax or SCIP, so please report it"
        logger.error("%s: %s", result.instance, message, stack_info=True)
        return replace(
            result, status="error", message=message, lower_bound=None, history=np.empty(0)
        )
    # Adding the forced edges back rounds both bounds, and may cancel most of their size.
    shown = closes(lower, upper, problem) or (exact and not problem._integral)
    status = "converged" if result.status == "optimal" and not shown else result.status
    return replace(result, status=status, _proved=result.lower_bound)


def _raised(problem: Problem, result: Result, bound: float) -> Result:
    status = result.status
    if status != "error":
        status = verdict(problem, bound, bounds_of(result)[1]) or status
    history = np.maximum(result.history, bound)
    return replace(result, status=status, lower_bound=bound, history=history)
