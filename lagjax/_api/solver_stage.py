"""The middle stages of `solve`."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from lagjax._api.case import Case
from lagjax._bounds.entry import entries_for, look_up
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.needs import Needs
from lagjax._problems import Problem
from lagjax._proofs.transcript import Transcript
from lagjax._search.checkpoints import Checkpoint
from lagjax._search.exploration import go_on
from lagjax._search.solvers import BRANCH_AND_BOUND, SOLVERS, default_solver
from lagjax._search.state import Search
from lagjax._util.errors import InputError
from lagjax._util.log import failed, logger
from lagjax.rules._notation import split
from subproblems.support.clock import OutOfTime, Stopwatch

_WHAT = "a certificate, a checkpoint or a cluster"


def prepare(case: Case) -> None:
    """Refuse a method that cannot do what is asked, and read the checkpoint."""
    request = case.request
    problem = case.bounds.problem
    if not request.must_branch:
        return
    assert problem and case.given
    if not problem._spans:
        raise InputError(f"{_WHAT} applies to the tree problems, not to {problem.kind}")
    name, options = split(request.method or BRANCH_AND_BOUND)
    if name != BRANCH_AND_BOUND:
        raise InputError(f"{_WHAT} needs the method {BRANCH_AND_BOUND}, not {name}")
    bound = options.get("bound")
    if request.certificate and bound and not entries_for(problem, BOUNDS)[bound].checker:
        raise InputError(f"the bound {bound} has no certificates")
    if request.checkpoint:
        watch = Stopwatch()
        method = request.method or BRANCH_AND_BOUND
        settings = {"method": method, "gap": request.gap or 0, "solutions": request.solutions or 1}
        case.checkpoint = Checkpoint(
            request.checkpoint, case.given, settings, bool(request.certificate)
        )
        case.bounds.charge(watch)


def search(case: Case) -> None:
    request = case.request
    problem = case.bounds.problem
    assert problem, "`read` has refused anything else"
    name = case.method or (
        BRANCH_AND_BOUND if request.must_branch else default_solver(problem, request.solutions or 1)
    )
    solver, options = look_up(problem, name, SOLVERS)
    needs = solver.needs(problem)
    needs.require(name, case.memory_limit)
    case.method = name
    with case.memory.holding(case.held(needs)):
        logger.info("%s: solving by %s", case.name, name)
        watch = Stopwatch()
        state = new_search(case, problem, needs)
        state.transcript = Transcript() if request.certificate else None
        _offer_start(case, state)
        run_search(case, state, partial(_solve, case, partial(solver.run, **options)))
        state.charge(watch)
    case.bounds = state
    case.over = True


def new_search(case: Case, problem: Problem, needs: Needs) -> Search:
    request = case.request
    return Search(
        problem=problem,
        method=case.method,
        seconds=case.bounds.seconds,
        compile_seconds=case.bounds.compile_seconds,
        budget=case.budget(case.seconds_left, request.iterations, needs),
        machine=replace(case.machine, memory=case.held(needs)),
        random=np.random.default_rng(request.seed or 0),
        wanted=request.solutions or 1,
        gap=request.gap or 0.0,
        offset=case.reduction.offset if case.reduction else 0.0,
        show=partial(_show, case),
        cluster=request.cluster,
    )


def run_search(case: Case, state: Search, run: Callable[[Search], None]) -> None:
    try:
        run(state)
    except OutOfTime:
        state.cut_short = True
    except Exception as error:  # what the search has found still holds
        state.conclude()
        state.end("error", failed(case.name, error))
        return
    state.conclude()


def _offer_start(case: Case, state: Search) -> None:
    start = case.first_solution
    if start is not None and case.reduction:
        start = np.flatnonzero(np.isin(case.reduction.kept, start))
    state.offer_solution(start)


def _solve(case: Case, run: Callable[[Search], None], state: Search) -> None:
    if not state.problem._count:
        state.offer_solution(np.empty(0, int))
        return state.prove(math.inf)  # there is no other solution
    state.prove(state.problem._floor)
    checkpoint = case.checkpoint
    if checkpoint and case.standard:
        checkpoint.exponents = case.standard.exponents
    if checkpoint and case.reduction:
        checkpoint.presolve = case.reduction._record
    with checkpoint.keeping(state) if checkpoint else nullcontext():
        if state.frontier:
            go_on(state, state.frontier)
        else:
            run(state)


def _show(case: Case, lower: float, upper: float) -> None:
    if case.show is None:
        return
    if case.standard:
        lower, upper = np.ldexp([lower, upper], -case.standard.exponents.costs).tolist()
    if case.given and case.given._maximises:
        case.show(case.name, -upper, -lower)
    else:
        case.show(case.name, lower, upper)
