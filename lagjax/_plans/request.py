"""The steps that `bound` and `solve` share."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from lagjax import _needs
from lagjax._errors import InputError
from lagjax._formats import instance_name, read_with
from lagjax._log import failed, logger
from lagjax._methods import BOUNDS, look_up
from lagjax._plans.bounding import bounding, task
from lagjax._plans.closing import at_least_start, checked, noted
from lagjax._plans.context import Context, Plan, charged
from lagjax._plans.solving import solving, with_solution
from lagjax._plans.starts import is_result_for, starting_solution, warm_start_for
from lagjax._problems import ConflictTree, ConnectedMatching, Problem
from lagjax._problems.matching import NegatedMatching
from lagjax._relaxations.custom import Custom
from lagjax._relaxations.protocol import Relaxation
from lagjax._requests import Request
from lagjax._result import Result
from lagjax._search.preprocessing import reduce
from lagjax._search.reduction import Reduction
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
            logger.info("%s: %r", draft.instance, source)
            draft = replace(draft, problem=source.kind, method=request.method, _source=source)
            if request.method:
                _check_method(source, request, context.memory_limit)
            result = yield from _minimised(replace(request, source=source), draft, context)
            bounds = result.lower_bound, result.upper_bound
            logger.info("%s: %s, with the bounds %s and %s", draft.instance, result.status, *bounds)
            return with_solution(result) if request.solve else result
        if not isinstance(source, Relaxation) or request.solve:
            raise InputError(f"expected a problem, a path or a relaxation, not {draft.instance}")
        draft = replace(draft, problem="custom", method="custom")
        if request.method is not None:
            raise InputError("a relaxation of your own takes no method")
        own = shared.get("own", lambda: Custom(source, request.dtype))
        own.needs.require("this relaxation", context.memory_limit)
        return (yield task(request, draft, own))
    except Exception as error:
        return replace(draft, message=failed(draft.instance, error))


def _check_method(problem: Problem, request: Request, memory: float) -> None:
    """Refuse at once a method that does not apply, or does not fit."""
    name = str(request.method)
    method, options = look_up(problem, name, SOLVERS if request.solve else BOUNDS)
    needs = [method.needs(problem)]
    if "bound" in options:
        needs.append(look_up(problem, options["bound"], BOUNDS)[0].needs(problem))
    max(needs, key=lambda each: each.memory).require(name, memory)


def _minimised(request: Request, draft: Result, context: Context) -> Plan:
    """A maximisation runs as the minimisation of its negated weights."""
    problem = request.source
    if not isinstance(problem, ConnectedMatching):
        return (yield from _preprocessed(request, draft, context))
    negated = NegatedMatching.of(problem)
    result = yield from _preprocessed(replace(request, source=negated), draft, context)
    lower = None if result.upper_bound is None else 0.0 - result.upper_bound
    upper = None if result.lower_bound is None else 0.0 - result.lower_bound
    return replace(result, lower_bound=lower, upper_bound=upper, _source=problem)


def _preprocessed(request: Request, draft: Result, context: Context) -> Plan:
    problem, watch = request.source, Stopwatch()
    if reason := problem._obstacle():
        return replace(
            draft, method=draft.method or "preprocess", status="infeasible", message=reason
        )
    read_start = starting_solution if request.solve else warm_start_for
    start: Any = read_start(problem, request.warm_start)
    earlier = start if is_result_for(problem, start) else None
    # A warm start's multipliers belong to the instance as it was preprocessed then.
    reduction = earlier._reduction if earlier else _reduction(request, context)
    draft = charged(draft, watch)
    if reduction and reduction.problem is None:
        ending: Any = {
            "status": "infeasible",
            "message": reduction._reason(),
            "_reduction": reduction,
        }
        return replace(draft, method=draft.method or "preprocess", **ending)
    smaller: Any = reduction.problem if reduction else problem
    request = replace(request, source=smaller, warm_start=start)
    if request.solve:
        result = solving(request, draft, context, reduction)
    else:
        result = yield from bounding(request, draft, context)
    result = reduction._lift(result) if reduction else result
    result = at_least_start(problem, result, earlier) if earlier else result
    if context.full.is_set() and result.status not in ("optimal", "infeasible"):
        note = "SCIP stopped at the memory limit; the bounds are valid, and more memory may help"
        logger.error("%s: %s", draft.instance, note)
        result = noted(replace(result, status="error"), note)
    return checked(problem, result, exact=smaller._integral)


def _reduction(request: Request, context: Context) -> Reduction | None:
    problem = request.source
    if not isinstance(problem, ConflictTree) or request.preprocess is False:
        return None
    budget = Budget(_PREPROCESSING_SHARE * request.seconds, stop=context.stop)
    needs = _needs.preprocessing(problem)
    if not needs.fits(context.memory_limit) or not budget.affords(needs.seconds):
        logger.info("%s: the limits leave no room for preprocessing", problem.name)
        return None
    with context.memory.holding(needs.memory):
        return context.shared.get("reduction", lambda: reduce(problem, budget))
