"""Plans for `solve`."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any

import numpy as np

from lagjax._certificates.solutions import indices_of, labelled, load_solution
from lagjax._errors import InputError, describe
from lagjax._incumbent import Search
from lagjax._methods import look_up
from lagjax._plans.context import Context, charged
from lagjax._problems import Problem
from lagjax._requests import Request
from lagjax._result import Result
from lagjax._search.reduction import Reduction
from lagjax._search.solvers import SOLVERS, default_solver
from lagjax._verdict import conclude
from subproblems._clock import Budget, Stopwatch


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


def solving(
    request: Request, draft: Result, context: Context, reduction: Reduction | None
) -> Result:
    problem, watch, start = request.source, Stopwatch(), request.warm_start
    name = request.method or default_solver(problem)
    method, options = look_up(problem, name, SOLVERS)
    search = Search(
        problem,
        Budget(request.seconds - draft.seconds, request.iterations or math.inf, context.stop),
        context.machine,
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
            method.build(search, **options)
        else:
            search.offer(np.empty(0, int))
            search.prove(0.0)
    except Exception as error:  # what the search has found still holds
        failure = describe(error)
    result = conclude(
        replace(draft, method=name, _basis=name), problem, search.finding(), search.budget
    )
    if result.status == "infeasible":
        result = replace(result, message="the search leaves no feasible solution")
    return charged(replace(result, status="error", message=failure) if failure else result, watch)


def _mirrored(show: Callable[[float, float], None], lower: float, upper: float) -> None:
    show(-upper, -lower)


def with_solution(result: Result) -> Result:
    if result._chosen is None:
        return result
    return replace(result, solution=labelled(result._source, result._chosen))
