"""The last link of the default `bound`: branch, once the relaxations can give no more."""

import math
from functools import partial

import numpy as np

from lagjax._api.case import Case
from lagjax._api.solver_stage import new_search, run_search
from lagjax._bounds.entry import Method, entries_for
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.so_far import Bounds
from lagjax._proofs.transcript import Transcript
from lagjax._runtime.devices import blas_threads
from lagjax._search.state import Search
from lagjax._search.strategies import below_root
from lagjax._util.log import logger
from subproblems.support.clock import Stopwatch

_LEAST_STEPS = 30  # times a node's set-up; a shorter search would raise no bound


def branching_method(case: Case) -> Method | None:
    """The strongest method so far that a search can use, if the limits leave room for one."""
    problem = case.bounds.problem
    if not (case.may_branch and problem and problem._spans and case.seconds_left < math.inf):
        return None
    methods = entries_for(problem, BOUNDS)
    names = [case.bounds.method or "", *reversed(case.multipliers_of)]
    usable = (methods[name] for name in names if name in case.multipliers_of)
    if (method := next((each for each in usable if each.searches), None)) is None:
        return None
    needs = method.node_needs(problem)
    has_room = needs.fits(case.memory_limit / 2)
    return method if has_room and case.seconds_left > _LEAST_STEPS * needs.seconds else None


def branch(case: Case) -> None:
    if case.chain:
        return
    bounds = case.bounds
    method = branching_method(case)
    case.over = True
    if not (method and bounds.problem):
        return
    logger.info("%s: branching by %s", case.name, method.name)
    needs = method.needs(bounds.problem)
    root = bounds
    if method.name != bounds.method:
        root = Bounds(multipliers=case.multipliers_of[method.name])
    with case.memory.holding(case.held(needs)), blas_threads(1):
        watch = Stopwatch()
        search = new_search(case, bounds.problem, needs)
        search.method = method.name
        is_wanted = case.request.certificate is not False and not case.request.brief
        search.transcript = Transcript() if is_wanted else None
        search.repairs = case.request.heuristic is not False
        search.offer_solution(bounds.solution)
        search.prove_for_all(bounds.lower_bound)
        run_search(case, search, partial(below_root, method=method.name, root=root))
        bounds.charge(watch)
    _take(bounds, search)


def _take(bounds: Bounds, search: Search) -> None:
    """The multipliers stay the root's, so that a later run can go on from them."""
    bounds.offer_solution(search.solution)
    bounds.status = search.status
    if search.lower_bound > bounds.lower_bound:
        bounds.lower_bound = search.lower_bound
        bounds.transcript = search.transcript
        bounds.history = np.append(bounds.history[:-1], search.lower_bound)
        nodes = "1 node" if search.iterations == 1 else f"{search.iterations:,} nodes"
        bounds.message = f"the bound comes from a search of {nodes}"
    if search.status in ("error", "infeasible"):
        bounds.message = search.message
