"""Plans for `solve`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import call

import numpy as np

from lagjax._certificates.solutions import labelled
from lagjax._incumbent import Search
from lagjax._log import failed, logger
from lagjax._methods import look_up
from lagjax._plans.context import Context, charged
from lagjax._requests import Request
from lagjax._result import Result
from lagjax._search.reduction import Reduction
from lagjax._search.solvers import SOLVERS, default_solver
from lagjax._verdict import conclude
from subproblems._clock import OutOfTime, Stopwatch


def solving(
    request: Request, draft: Result, context: Context, reduction: Reduction | None
) -> Result:
    problem = request.source
    name = request.method or default_solver(problem)
    needs = look_up(problem, name, SOLVERS)[0].needs(problem)
    needs.require(name, context.memory_limit)
    with context.memory.holding(context.held(needs)):
        logger.info("%s: solving by %s", draft.instance, name)
        return _searched(replace(request, method=name), draft, context, reduction)


def _searched(
    request: Request, draft: Result, context: Context, reduction: Reduction | None
) -> Result:
    problem, watch, start = request.source, Stopwatch(), request.warm_start
    name = str(request.method)
    method, options = look_up(problem, name, SOLVERS)
    needs = method.needs(problem)
    search = Search(
        problem,
        context.budget(request.seconds - draft.seconds, request.iterations, needs),
        replace(context.machine, memory=context.held(needs)),
        np.random.default_rng(request.seed or 0),
        gap=request.gap or 0.0,
        offset=reduction.offset if reduction else 0.0,
        show=partial(
            _mirrored if problem.kind == "wcm" else call, partial(context.show, draft.instance)
        ),
    )
    if start is not None:
        search.offer(np.flatnonzero(np.isin(reduction.kept, start)) if reduction else start)
    failure = None
    try:
        if problem._count:
            search.prove(problem._floor)
            method.build(search, **options)
        else:
            search.offer(np.empty(0, int))
            search.prove(0.0)
    except OutOfTime:
        search.cut_short = True
    except Exception as error:  # what the search has found still holds
        failure = failed(draft.instance, error)
    result = conclude(
        replace(draft, method=name, _basis=name), problem, search.finding(), search.budget
    )
    if search.cut_short and result.status == "time_limit":
        result = replace(result, message=f"there was no time for all the steps of {name}")
    if result.status == "infeasible":
        result = replace(result, message="the search leaves no feasible solution")
    return charged(replace(result, status="error", message=failure) if failure else result, watch)


def _mirrored(show: Callable[[float, float], None], lower: float, upper: float) -> None:
    show(-upper, -lower)


def with_solution(result: Result) -> Result:
    if result._chosen is None:
        return result
    return replace(result, solution=labelled(result._source, result._chosen))
