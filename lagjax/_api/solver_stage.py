"""The middle stage of `solve`."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from lagjax._api.case import Case
from lagjax._bounds.entry import look_up
from lagjax._search.solvers import SOLVERS, Solver, default_solver
from lagjax._search.state import Search
from lagjax._util.log import failed, logger
from subproblems.support.clock import OutOfTime, Stopwatch


def search(case: Case) -> None:
    problem = case.bounds.problem
    assert problem, "`read` has refused anything else"
    name = case.method or default_solver(problem)
    solver, options = look_up(problem, name, SOLVERS)
    needs = solver.needs(problem)
    needs.require(name, case.memory_limit)
    case.method = name
    with case.memory.holding(case.held(needs)):
        logger.info("%s: solving by %s", case.name, name)
        watch = Stopwatch()
        state = Search(
            problem=problem,
            method=name,
            seconds=case.bounds.seconds,
            compile_seconds=case.bounds.compile_seconds,
            budget=case.budget(case.seconds_left, case.request.iterations, needs),
            machine=replace(case.machine, memory=case.held(needs)),
            random=np.random.default_rng(case.request.seed or 0),
            wanted=case.request.solutions or 1,
            gap=case.request.gap or 0.0,
            offset=case.reduction.offset if case.reduction else 0.0,
            show=partial(_show, case),
        )
        _offer_start(case, state)
        _run(case, state, solver, options)
        state.charge(watch)
    case.bounds = state
    case.over = True


def _offer_start(case: Case, state: Search) -> None:
    start = case.first_solution
    if start is not None and case.reduction:
        start = np.flatnonzero(np.isin(case.reduction.kept, start))
    state.offer_solution(start)


def _run(case: Case, state: Search, solver: Solver, options: dict[str, str]) -> None:
    try:
        if state.problem._count:
            state.prove(state.problem._floor)
            solver.run(state, **options)
        else:
            state.offer_solution(np.empty(0, int))
            state.prove(math.inf)  # there is no other solution
    except OutOfTime:
        state.cut_short = True
    except Exception as error:  # what the search has found still holds
        state.conclude()
        state.end("error", failed(case.name, error))
        return
    state.conclude()


def _show(case: Case, lower: float, upper: float) -> None:
    if case.show is None:
        return
    if case.given and case.given._maximises:
        case.show(case.name, -upper, -lower)
    else:
        case.show(case.name, lower, upper)
