"""The steps that `bound` and `solve` share."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._certificates.archive import load_certificate
from lagjax._errors import InputError, describe
from lagjax._formats import instance_name, read_with
from lagjax._methods import BOUNDS, look_up
from lagjax._plans.bounding import bounding, task
from lagjax._plans.context import Context, Plan, charged
from lagjax._plans.solving import solving, starting_solution, with_solution
from lagjax._problems import ConflictTree, ConnectedMatching, Problem
from lagjax._problems.matching import NegatedMatching
from lagjax._relaxations.custom import Custom
from lagjax._relaxations.protocol import Relaxation
from lagjax._requests import Request
from lagjax._result import Result
from lagjax._search.preprocessing import checked_steps, reduce
from lagjax._search.reduction import reduction_by
from lagjax._search.solvers import SOLVERS
from subproblems._clock import Budget, Stopwatch

_PREPROCESSING_SHARE = 0.2


def source_name(source: Any) -> str:
    if isinstance(source, Path):
        return instance_name(source)
    return source.name if isinstance(source, Problem) else type(source).__name__


def plan(request: Request, context: Context) -> Plan:
    """It never raises: a failure becomes a result."""
    draft, shared = Result(instance=source_name(request.source), status="error"), context.shared
    try:
        source = request.source
        if isinstance(source, Path):
            source = shared.get("file", lambda: read_with(request.source, request.reading))
        if isinstance(source, Problem):
            draft = replace(draft, problem=source.kind, method=request.method, _source=source)
            if request.method:
                look_up(source, request.method, SOLVERS if request.solve else BOUNDS)
            result = yield from _preprocessed(replace(request, source=source), draft, context)
            return with_solution(result) if request.solve else result
        if not isinstance(source, Relaxation) or request.solve:
            raise InputError(f"expected a problem, a path or a relaxation, not {draft.instance}")
        draft = replace(draft, problem="custom", method="custom")
        if request.method is not None:
            raise InputError("a relaxation of your own takes no method")
        return (
            yield task(request, draft, shared.get("own", lambda: Custom(source, request.dtype)))
        )
    except Exception as error:
        return replace(draft, message=describe(error))


def _preprocessed(request: Request, draft: Result, context: Context) -> Plan:
    problem, watch, reduction = request.source, Stopwatch(), None
    if reason := problem._obstacle():
        return replace(
            draft, method=draft.method or "preprocess", status="infeasible", message=reason
        )
    if request.solve:
        request = replace(request, warm_start=starting_solution(problem, request.warm_start))
    elif isinstance(request.warm_start, str | os.PathLike):
        request = replace(request, warm_start=_as_result(problem, request.warm_start))
    if isinstance(problem, ConflictTree):
        earlier = request.warm_start
        # A warm start's multipliers belong to the instance as it was preprocessed then.
        if (
            isinstance(earlier, Result)
            and earlier._source
            and earlier._source._digest == problem._digest
        ):
            reduction = earlier._reduction
        elif request.preprocess is not False:
            budget = Budget(_PREPROCESSING_SHARE * request.seconds, stop=context.stop)
            reduction = context.shared.get("reduction", lambda: reduce(problem, budget))
    draft = charged(draft, watch)
    if reduction and reduction.problem is None:
        failed = {"status": "infeasible", "message": reduction._reason(), "_reduction": reduction}
        return replace(draft, method=draft.method or "preprocess", **failed)
    if reduction:
        request = replace(request, source=reduction.problem)
    if isinstance(problem, ConnectedMatching):
        request = replace(request, source=NegatedMatching.of(problem))
    if request.solve:
        result = solving(request, draft, context, reduction)
    else:
        result = yield from bounding(request, draft, context)
    if isinstance(problem, ConnectedMatching):
        upper, lower = (
            None if b is None else 0.0 - b for b in (result.lower_bound, result.upper_bound)
        )
        return replace(result, lower_bound=lower, upper_bound=upper, _source=problem)
    return reduction._lift(result) if reduction else result


def _as_result(problem: Any, path: str | os.PathLike[str]) -> Result:
    """A certificate as a warm start. Its preprocessing is checked before it is believed."""
    certificate, reduction = load_certificate(path, problem), None
    if certificate.steps is not None:
        reduction = reduction_by(problem, checked_steps(problem, np.asarray(certificate.steps)))
    earlier = {"_basis": certificate.header["method"], "_reduction": reduction, "_source": problem}
    return Result(instance="", status="converged", multipliers=certificate.multipliers, **earlier)
