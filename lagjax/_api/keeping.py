"""The stage after each link of `bound`: make a solution from it, and keep the best of all."""

import math

import numpy as np

from lagjax._api.case import Case
from lagjax._bounds.schedule import Link
from lagjax._bounds.so_far import Bounds
from lagjax._search.heuristics.repair import LATEST_REPAIR, guides, repair, repair_seconds
from lagjax._util.status import Status
from subproblems.support.clock import Budget, Stopwatch


def repair_and_keep(case: Case) -> None:
    link = case.chain.popleft()
    latest = case.latest
    if latest.method and latest.multipliers is not None:
        case.multipliers_of.setdefault(latest.method, latest.multipliers)
    if link.is_prelude and not latest.is_final:
        return case.bounds.absorb(latest)
    if case.method and case.bounds.status:
        latest = _with_prelude(case.bounds, latest)
    if link.excuse and not latest.is_final:
        _explain(case, link, latest)
    left_out = latest.lower_bound == -math.inf and case.bounds.status is not None
    if not left_out:
        watch = Stopwatch()
        latest.raise_to_trivial()
        _repair(case, latest)
        latest.charge(watch)
    case.bounds.absorb(latest)
    case.over = case.bounds.is_final or not case.chain or case.seconds_left <= 0
    if case.over and case.method is None and case.bounds.status == "iteration_limit":
        case.bounds.status = "time_limit"  # the user set no limit on iterations


def _with_prelude(prelude: Bounds, main: Bounds) -> Bounds:
    """The better of the two, described as a run of the main method."""
    history = np.maximum(main.history, prelude.lower_bound)
    both = Bounds(main.problem)
    both.absorb(prelude)
    both.absorb(main)
    if main.rule:
        both.rule = main.rule
        both.iterations = main.iterations
        both.history = history
    return both


def _explain(case: Case, link: Link, latest: Bounds) -> None:
    found = latest.lower_bound > -math.inf
    source = f"the bound of {latest.method}" if found else "the trivial bound"
    status: Status = "interrupted" if case.stop.is_set() else "time_limit"
    latest.end(status, f"{link.excuse}; this is {source}")


def _repair(case: Case, latest: Bounds) -> None:
    problem = latest.problem
    if problem is None or latest.is_final or case.request.heuristic is False:
        return
    if not Budget(case.until + LATEST_REPAIR - latest.seconds).affords(repair_seconds(problem)):
        return
    if latest.offer_solution(repair(problem, guides(problem, latest)[0])):
        latest.status = latest.verdict() or latest.status
