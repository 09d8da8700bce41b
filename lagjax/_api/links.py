"""The middle stages of `bound`: choose a chain of methods, and run each link."""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from lagjax._api.case import Case
from lagjax._api.request import Request
from lagjax._bounds.custom import Custom
from lagjax._bounds.entry import Method, look_up
from lagjax._bounds.formulation import Formulation
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.needs import Needs
from lagjax._bounds.schedule import Link, default_chain, fits, single_method
from lagjax._bounds.so_far import Bounds
from lagjax._core.relaxation import Relaxation
from lagjax._problems import Problem
from lagjax._runtime.task import Task
from lagjax._search.heuristics.repair import LATEST_REPAIR, repair, repair_seconds
from lagjax._util.errors import InputError
from lagjax._util.log import logger
from subproblems.support.clock import Budget, OutOfTime, Stopwatch, now

_PRELUDE_SHARE = 0.15
_REPAIR_SHARE = 0.3
_PRELUDE_ITERATIONS = 3100


def choose_chain(case: Case) -> None:
    """A rule, a number of iterations or a warm start belongs to one method."""
    request = case.request
    problem = case.bounds.problem
    if problem and not (case.method or request.rule or request.iterations or case.start):
        case.chain = tuple(default_chain(problem, case.seconds_left, case.memory_limit))
        case.trials = []
        case.may_branch = True
        return
    if problem and not case.method:
        earlier = case.start.method if case.start else None
        case.method = earlier or single_method(problem, case.memory_limit)
    case.chain = (Link(str(case.method), iterations=request.iterations, rule=request.rule),)


def run_link(case: Case) -> None:
    """Fill `case.latest` on the host, or leave a task that will."""
    problem = case.bounds.problem
    link = case.chain[0]
    case.latest = Bounds(
        problem, seconds=case.bounds.seconds, compile_seconds=case.bounds.compile_seconds
    )
    if problem is None:
        return _leave_own_task(case, link)
    method, options = look_up(problem, link.method, BOUNDS)
    needs = method.needs(problem)
    needs.require(link.method, case.memory_limit)
    seconds = min(max(link.share * case.seconds_left, 2 * needs.seconds), case.seconds_left)
    if case.request.heuristic is not False:
        seconds -= _kept_for_repair(problem, seconds)
        if len(case.chain) == 1 and case.bounds.solution is None:
            seconds *= 1 - link.searches
    case.until = case.bounds.seconds + seconds
    case.latest.method = method.name
    budget = case.budget(seconds, link.iterations, needs)
    start = _start(case, link)
    least = needs.seconds + (0 if start is None else needs.closing)  # a start is certified too
    if not problem._count:
        case.latest.offer_solution(np.empty(0, int))
        case.latest.lower_bound = 0.0
        case.latest.end_within(budget)
    elif not budget.affords(least):
        _give_way(case, problem, method, least)
    elif method.host:
        _run_on_host(case, method, options, budget, needs)
    else:
        _leave_task(case, problem, method, options, budget, needs)


def _kept_for_repair(problem: Problem, seconds: float) -> float:
    """On a large graph a tree takes more than the moment that it may run past the limit."""
    needed = repair_seconds(problem) if seconds < math.inf else 0.0
    return needed if LATEST_REPAIR < needed < _REPAIR_SHARE * seconds else 0.0


def bucket_of(request: Request) -> Hashable:
    """Equal for two requests on problems that one compiled program runs.

    Preprocessing may still shrink them. None where there is no such program.
    """
    problem = request.source
    if request.solve or not isinstance(problem, Problem):
        return None
    problem = problem._standard(request.method).problem
    with suppress(InputError):
        method, options = look_up(problem, request.method or single_method(problem), BOUNDS)
        if method.build and problem._count and not problem._obstacle():
            formulation = method.formulation(problem, request.dtype, **options)
            return Task("", Bounds(), formulation, formulation.rule_for(request.rule)).signature
    return None


def _start(case: Case, link: Link) -> object:
    """The link's first multipliers, unchecked; or None."""
    if link.after:
        return case.multipliers_of.get(link.after)
    return case.start.multipliers if case.start and not link.excuse else None


def _give_way(case: Case, problem: Problem, method: Method, seconds: float) -> None:
    """The method takes `seconds`, which the limit does not leave: run a cheaper one, or none."""
    link = case.chain[0]
    cause = f"there was no time for {method.name}, which needs about {seconds:.1f} s here"
    logger.info("%s: %s", case.name, cause)
    is_first = not case.has_run
    if is_first and method.fallback and fits(problem, method.fallback, case.memory_limit):
        case.replace_link(Link(method.fallback, 1, link.iterations, excuse=link.excuse or cause))
        return run_link(case)
    if is_first or case.method:
        case.replace_link(link._replace(excuse=link.excuse or cause, is_prelude=False))
    case.latest.end("time_limit")


def _run_on_host(
    case: Case, method: Method, options: dict[str, str], budget: Budget, needs: Needs
) -> None:
    assert method.host
    logger.info("%s: bounding by %s", case.name, case.chain[0].method)
    run = partial(method.host, case.bounds.problem, **options)
    start = _start(case, case.chain[0])
    is_bare = case.start is not None and case.start.method is None
    if method.takes_start and is_bare and np.asarray(start).ndim == 2:
        run = partial(run, start=start)
    with case.memory.holding(case.held(needs)):
        watch = Stopwatch()
        try:
            found = run(replace(budget, started=now()))
        except OutOfTime:
            found = Bounds(case.bounds.problem).end_within(budget, finished=False)
            found.note(f"there was no time for {method.name}; this is the trivial bound")
    found.method = method.name
    found.seconds = case.latest.seconds
    found.compile_seconds = case.latest.compile_seconds
    found.charge(watch)
    case.latest = found


def _leave_task(
    case: Case,
    problem: Problem,
    method: Method,
    options: dict[str, str],
    budget: Budget,
    needs: Needs,
) -> None:
    request = case.request
    link = case.chain[0]
    with case.memory.holding(needs.memory):
        watch = Stopwatch()
        key = id(problem), link.method, request.dtype and request.dtype.itemsize
        build = partial(method.formulation, problem, request.dtype, **options)
        formulation = case.shared.get(key, build)
    if formulation.prelude and not (case.start or link.after):
        iterations = min(link.iterations or _PRELUDE_ITERATIONS, _PRELUDE_ITERATIONS)
        prelude = Link(formulation.prelude, _PRELUDE_SHARE, iterations, is_prelude=True)
        case.replace_link(prelude, link._replace(after=formulation.prelude))
        case.bounds.charge(watch)
        return run_link(case)
    logger.info("%s: bounding by %s", case.name, link.method)
    target = request.upper_bound
    if target is not None and case.standard:
        target = float(np.ldexp(target, case.standard.exponents.costs))
    rule = formulation.rule_for(link.rule)
    if target is None and rule and rule._aims and request.heuristic is not False:
        target = case.shared.get(id(problem), partial(_first_cost, problem, budget))
    start = _start(case, link)
    formulation = formulation.after(case.bounds) if start is None else formulation.resuming()
    case.latest.charge(watch)
    case.task = _task(case, formulation, start, target, needs, budget)


def _leave_own_task(case: Case, link: Link) -> None:
    """For a user's relaxation."""
    request = case.request
    own = case.shared.get("own", lambda: Custom(cast(Relaxation, request.source), request.dtype))
    own.needs.require("this relaxation", case.memory_limit)
    case.until = request.seconds
    start = getattr(request.warm_start, "multipliers", request.warm_start)
    case.task = _task(case, own, start, request.upper_bound, Needs(), Budget())


def _task(
    case: Case,
    formulation: Formulation,
    start: object,
    target: float | None,
    needs: Needs,
    budget: Budget,
) -> Task:
    link = case.chain[0]
    rule = formulation.rule_for(link.rule)
    try:
        checked = None if start is None else formulation.warm_start(cast(np.ndarray, start))
    except InputError as error:
        name = case.latest.method or case.method
        raise InputError(f"the warm start does not fit {name}: {error}") from None
    case.latest.rule = str(rule) if rule else None
    return Task(
        case.name,
        case.latest,
        formulation,
        rule,
        iterations=link.iterations or math.inf,
        time_limit=case.until,
        start=checked,
        upper_bound=math.inf if target is None else target,
        rival=_rival(case) if link.yields else -math.inf,
        precedes_search=link.yields
        and case.bounds.problem is not None
        and case.bounds.problem._spans,
        needs=needs,
        allowance=budget,
        spent=case.latest.seconds,
    )


def _rival(case: Case) -> float:
    """Half of the time left, since the link must have a go before it yields."""
    forecasts = (trial.forecast(case.seconds_left / 2) for trial in case.trials or ())
    return max(forecasts, default=-math.inf)


def _first_cost(problem: Problem, budget: Budget) -> float:
    """Of a quick solution, for a rule that aims at an upper bound."""
    quick = Bounds(problem)
    if budget.affords(4 * repair_seconds(problem)):
        quick.offer_solution(repair(problem, problem.weights))
    return quick.upper_bound
