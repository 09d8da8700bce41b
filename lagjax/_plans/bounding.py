"""Plans for `bound`: one method, or the chain of them that suits the instance."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lagjax._engine.run import Task
from lagjax._heuristics.repair import best_repair, guides
from lagjax._methods import BOUNDS, look_up
from lagjax._plans.context import Context, Plan, charged
from lagjax._portfolio import legs, single_method
from lagjax._relaxations.formulation import Formulation
from lagjax._requests import Request
from lagjax._result import Result
from lagjax._verdict import Finding, conclude, verdict
from lagjax.rules._text import split
from subproblems._clock import Budget, Stopwatch

_PRELUDE_SHARE, _PRELUDE_ITERATIONS = 0.15, 3100


def bounding(request: Request, draft: Result, context: Context) -> Plan:
    problem, start = request.source, request.warm_start
    if request.method or request.rule or request.iterations or start is not None:
        earlier = start._basis if isinstance(start, Result) else None
        method = request.method or earlier or single_method(problem)
        return (yield from _repaired(replace(request, method=method), draft, context))
    first = best = None
    for leg in legs(problem, request.seconds - draft.seconds):
        until = draft.seconds + leg.share * (request.seconds - draft.seconds)
        limits: dict[str, Any] = {"iterations": leg.iterations, "time_limit": max(until, 1e-6)}
        part = replace(request, method=leg.method, warm_start=first if leg.warm else None, **limits)
        result = yield from _repaired(part, draft, context)
        first, best = first or result, _stronger(best, result) if best else result
        draft = _after(draft, result)
        if _is_final(best) or draft.seconds >= request.seconds:
            break
    assert best
    status = "time_limit" if best.status == "iteration_limit" else best.status
    return replace(best, method=best._basis, status=status)


def _repaired(request: Request, draft: Result, context: Context) -> Plan:
    """One method, and a solution made from what it found."""
    problem = request.source
    result = yield from _method(request, replace(draft, method=request.method), context)
    if _is_final(result) or request.heuristic is False or result.lower_bound is None:
        return result
    watch = Stopwatch()
    found = best_repair(problem, guides(problem, result._prices, result.primal)[:1])
    if found is not None and (cost := problem.cost(found)) < _bounds(result)[1]:
        status = verdict(problem, result.lower_bound, cost) or result.status
        result = replace(result, status=status, upper_bound=cost, _chosen=found)
    return charged(result, watch)


def _method(request: Request, draft: Result, context: Context) -> Plan:
    """`draft` holds the seconds already spent."""
    problem, name, watch = request.source, str(request.method), Stopwatch()
    method, options = look_up(problem, name, BOUNDS)
    draft = replace(draft, _source=problem, _basis=split(name)[0])
    budget = Budget(request.seconds - draft.seconds, request.iterations or math.inf, context.stop)
    if not problem._count:
        return conclude(draft, problem, Finding(0.0, np.empty(0, int), steps=0), budget)
    if method.on_host:
        finding = method.build(problem, budget, **options)
        return charged(conclude(draft, problem, finding, budget), watch)
    key = id(problem), name, str(request.dtype)
    formulation = context.shared.get(key, lambda: method.build(problem, request.dtype, **options))
    rule = formulation.rule_for(request.rule)
    if rule and rule._aims and request.upper_bound is None and request.heuristic is not False:
        found = context.shared.get(id(problem), lambda: best_repair(problem, [problem.weights]))
        request = replace(request, upper_bound=None if found is None else problem.cost(found))
    draft = charged(draft, watch)
    if not formulation.prelude or request.warm_start is not None:
        return (yield task(request, draft, formulation))
    opening = replace(
        request,
        method=formulation.prelude,
        rule=None,
        iterations=min(request.iterations or _PRELUDE_ITERATIONS, _PRELUDE_ITERATIONS),
        time_limit=max(draft.seconds + _PRELUDE_SHARE * budget.left, 1e-6),
    )
    if _is_final(first := (yield from _method(opening, draft, context))):
        return first
    second = yield task(replace(request, warm_start=first), _after(draft, first), formulation)
    return replace(
        _stronger(first, second),
        rule=second.rule,
        iterations=second.iterations,
        history=np.maximum(second.history, _bounds(first)[0]),
    )


def task(request: Request, draft: Result, formulation: Formulation) -> Task:
    rule, start = formulation.rule_for(request.rule), request.warm_start
    start = start.multipliers if isinstance(start, Result) else start
    return Task(
        replace(draft, rule=str(rule) if rule else None),
        formulation,
        rule,
        iterations=request.iterations or math.inf,
        time_limit=request.seconds,
        start=None if start is None else formulation.warm_start(start),
        upper_bound=math.inf if request.upper_bound is None else request.upper_bound,
    )


def _is_final(result: Result) -> bool:
    return result.status in ("optimal", "infeasible", "interrupted", "error")


def _after(draft: Result, earlier: Result) -> Result:
    return replace(draft, seconds=earlier.seconds, compile_seconds=earlier.compile_seconds)


def _stronger(earlier: Result, later: Result) -> Result:
    """The result with the better lower bound, given the better solution and the later's ending."""
    if later.status == "infeasible":
        return later
    lower = max(later, earlier, key=lambda result: _bounds(result)[0])
    upper = min(later, earlier, key=lambda result: _bounds(result)[1])
    status = verdict(later._source, _bounds(lower)[0], _bounds(upper)[1]) or later.status
    ending: Any = {"status": status, "message": later.message}
    return replace(
        _after(lower, later), upper_bound=upper.upper_bound, _chosen=upper._chosen, **ending
    )


def _bounds(result: Result) -> tuple[float, float]:
    lower, upper = result.lower_bound, result.upper_bound
    return -math.inf if lower is None else lower, math.inf if upper is None else upper
