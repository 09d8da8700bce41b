"""What a run starts from, checked before it is believed."""

import os
from typing import Any

import numpy as np

from lagjax._certificates.archive import load_certificate
from lagjax._certificates.solutions import indices_of, labelled, load_solution
from lagjax._errors import InputError
from lagjax._methods import BOUNDS
from lagjax._problems import Problem
from lagjax._relaxations import rows
from lagjax._result import Result
from lagjax._rounding import sum_down
from lagjax._search.preprocessing import checked_steps
from lagjax._search.reduction import reduction_by


def starting_solution(problem: Problem, start: Any) -> np.ndarray | None:
    if isinstance(start, Result):
        start = None if start._chosen is None else labelled(start._source, start._chosen)
    if start is None:
        return None
    from_file = isinstance(start, str | os.PathLike)
    chosen = (
        load_solution(start, problem)[0]
        if from_file
        else indices_of(problem, getattr(start, "edges", start))
    )
    if not problem.is_feasible(chosen):
        raise InputError("the starting solution is not feasible")
    return chosen


def warm_start_for(problem: Problem, start: Any) -> Any:
    """A result, bare multipliers, or None. The result of a search has no multipliers to offer."""
    if isinstance(start, str | os.PathLike):
        return _as_result(problem, start)
    if not isinstance(start, Result) or start._basis is None:
        return start
    if start.problem != problem.kind:
        raise InputError(f"the warm start is for {start.problem}, and this is {problem.kind}")
    return start if start._basis in BOUNDS[problem.kind] else None


def is_result_for(problem: Problem, start: Any) -> bool:
    if not isinstance(start, Result) or start._source is None:
        return False
    return start._source is problem or start._source._digest == problem._digest


def _as_result(problem: Any, path: str | os.PathLike[str]) -> Result:
    """A certificate as a warm start. Its claim is not believed, and its steps are replayed."""
    certificate = load_certificate(path, problem)
    method = certificate.header.get("method")
    if method not in (None, *BOUNDS[problem.kind]):
        raise InputError(f"{path}: the warm start names no method of {problem.kind}")
    reduction = None
    if certificate.steps is not None:
        reduction = reduction_by(problem, checked_steps(problem, certificate.steps))
    smaller = reduction.problem if reduction else problem
    proved = None
    # Rows also start the methods that could not evaluate them.
    if smaller and method in ("cuts", "lp") and certificate.multipliers is not None:
        bound = rows.certify(smaller, rows.checked(smaller, certificate.multipliers))
        proved = sum_down(np.array([bound, reduction.offset if reduction else 0]))
    return Result(
        instance="",
        status="converged",
        multipliers=certificate.multipliers,
        _source=problem,
        _reduction=reduction,
        _basis=method,
        _proved=proved,
    )
