"""Plans for `bound`: one method, or the chain of them that suits the instance."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lagjax._engine.run import Task
from lagjax._heuristics.repair import LATEST_REPAIR, best_repair, guides, repair_seconds
from lagjax._log import logger
from lagjax._methods import BOUNDS, Method, look_up
from lagjax._plans.closing import at_least_trivial, bounds_of, noted
from lagjax._plans.context import Context, Plan, charged
from lagjax._portfolio import legs, single_method
from lagjax._relaxations.formulation import Formulation
from lagjax._requests import Request
from lagjax._result import Result, Status
from lagjax._verdict import Finding, conclude, verdict
from lagjax.rules._text import split
from subproblems._clock import Budget, OutOfTime, Stopwatch, now

_PRELUDE_SHARE, _PRELUDE_ITERATIONS = 0.15, 3100


def bounding(request: Request, draft: Result, context: Context) -> Plan:
    problem, start = request.source, request.warm_start
    if request.method or request.rule or request.iterations or start is not None:
        earlier = start._basis if isinstance(start, Result) else None
        method = request.method or earlier or single_method(problem, context.memory_limit)
        return (yield from _repaired(replace(request, method=method), draft, context))
    first = best = None
    for leg in legs(problem, request.seconds - draft.seconds, context.memory_limit):
        needs = look_up(problem, leg.method, BOUNDS)[0].needs(problem)
        left = request.seconds - draft.seconds
        if best and needs.seconds > left:
            best = replace(best, status="time_limit")
            continue
        until = draft.seconds + min(max(leg.share * left, 2 * needs.seconds), left)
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
    watch = Stopwatch()
    result = at_least_trivial(problem, result)
    spare = request.seconds + LATEST_REPAIR - result.seconds
    late = not Budget(spare).affords(repair_seconds(problem))
    if _is_final(result) or request.heuristic is False or late:
        return charged(result, watch)
    found = best_repair(problem, guides(problem, result._prices, result.primal)[:1])
    if found is not None and (cost := problem.cost(found)) < bounds_of(result)[1]:
        status = verdict(problem, bounds_of(result)[0], cost) or result.status
        result = replace(result, status=status, upper_bound=cost, _chosen=found)
    return charged(result, watch)


def _method(request: Request, draft: Result, context: Context) -> Plan:
    """`draft` holds the seconds already spent."""
    problem, name = request.source, str(request.method)
    method, options = look_up(problem, name, BOUNDS)
    draft = replace(draft, _source=problem, _basis=split(name)[0])
    needs = method.needs(problem)
    needs.require(name, context.memory_limit)
    budget = context.budget(request.seconds - draft.seconds, request.iterations, needs)
    if not problem._count:
        return conclude(draft, problem, Finding(0.0, np.empty(0, int), steps=0), budget)
    # A warm start is certified too.
    seconds = needs.seconds + (0 if request.warm_start is None else needs.closing)
    if not budget.affords(seconds):
        return (yield from _cheaper(request, draft, context, method.fallback, seconds))
    logger.info("%s: bounding by %s", draft.instance, name)
    if method.takes_start and np.ndim(request.warm_start) == 2:
        options = {**options, "start": request.warm_start}
    if method.on_host:
        with context.memory.holding(context.held(needs)):
            return _on_host(method, options, draft, replace(budget, started=now()))
    with context.memory.holding(needs.memory):
        watch = Stopwatch()
        key = id(problem), name, str(request.dtype)
        build = partial(method.build, problem, request.dtype, **options)
        formulation = context.shared.get(key, build)
    rule = formulation.rule_for(request.rule)
    if rule and rule._aims and request.upper_bound is None and request.heuristic is not False:
        found = context.shared.get(id(problem), lambda: _first_solution(problem, budget))
        request = replace(request, upper_bound=None if found is None else problem.cost(found))
    draft = charged(draft, watch)
    limits: dict[str, Any] = {"needs": needs, "allowance": budget}
    if not formulation.prelude or request.warm_start is not None:
        return (yield task(request, draft, formulation, **limits))
    opening = replace(
        request,
        method=formulation.prelude,
        rule=None,
        iterations=min(request.iterations or _PRELUDE_ITERATIONS, _PRELUDE_ITERATIONS),
        time_limit=draft.seconds + max(_PRELUDE_SHARE * budget.left, 1e-6),
    )
    if _is_final(first := (yield from _method(opening, draft, context))):
        return first
    if not Budget(request.seconds - first.seconds).affords(needs.seconds + needs.closing):
        note = f"there was no time for {name}; this is the bound of {first._basis}"
        return replace(first, status="time_limit", message=note)
    start = first if first._basis == formulation.prelude else None
    second = yield task(
        replace(request, warm_start=start), _after(draft, first), formulation, **limits
    )
    return replace(
        _stronger(first, second),
        rule=second.rule,
        iterations=second.iterations,
        history=np.maximum(second.history, bounds_of(first)[0]),
    )


def _on_host(method: Method, options: dict[str, str], draft: Result, budget: Budget) -> Result:
    problem, watch = draft._source, Stopwatch()
    try:
        result = conclude(draft, problem, method.build(problem, budget, **options), budget)
    except OutOfTime:
        result = conclude(draft, problem, Finding(-math.inf, finished=False, steps=0), budget)
        result = noted(result, f"there was no time for {draft._basis}; this is the trivial bound")
    return charged(result, watch)


def _cheaper(
    request: Request, draft: Result, context: Context, fallback: str | None, seconds: float
) -> Plan:
    """In the place of a method that takes `seconds`, which the limit does not leave."""
    problem = request.source
    cause = f"there was no time for {draft._basis}, which needs about {seconds:.1f} s here"
    logger.info("%s: %s", draft.instance, cause)
    result = replace(draft, status="time_limit")
    if fallback and BOUNDS[problem.kind][fallback].needs(problem).fits(context.memory_limit):
        cheaper = replace(request, method=fallback, rule=None, warm_start=None)
        result = yield from _method(cheaper, draft, context)
    if _is_final(result):
        return result
    status: Status = "interrupted" if context.stop.is_set() else "time_limit"
    source = "the trivial bound" if result.lower_bound is None else f"the bound of {result._basis}"
    return replace(result, status=status, message=f"{cause}; this is {source}")


def _first_solution(problem: Any, budget: Budget) -> np.ndarray | None:
    timely = budget.affords(4 * repair_seconds(problem))
    return best_repair(problem, [problem.weights]) if timely else None


def task(request: Request, draft: Result, formulation: Formulation, **limits: Any) -> Task:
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
        **limits,
    )


def _is_final(result: Result) -> bool:
    return result.status in ("optimal", "infeasible", "interrupted", "error")


def _after(draft: Result, earlier: Result) -> Result:
    return replace(draft, seconds=earlier.seconds, compile_seconds=earlier.compile_seconds)


def _stronger(earlier: Result, later: Result) -> Result:
    """The result with the better lower bound, given the better solution and the later's ending."""
    if later.status == "infeasible":
        return later
    lower = max(later, earlier, key=lambda result: bounds_of(result)[0])
    upper = min(later, earlier, key=lambda result: bounds_of(result)[1])
    status = verdict(later._source, bounds_of(lower)[0], bounds_of(upper)[1]) or later.status
    ending: Any = {
        "status": status,
        "message": lower.message if status != "error" else later.message,
    }
    return replace(
        _after(lower, later), upper_bound=upper.upper_bound, _chosen=upper._chosen, **ending
    )
