"""The stages after each link of `bound`: make a solution from it, and keep the best of all."""

import math
from collections.abc import Sequence

import numpy as np

from lagjax._api.beyond_root import branching_method
from lagjax._api.case import Case, Together
from lagjax._bounds.needs import Needs
from lagjax._bounds.schedule import Link, Trial, resumed_link
from lagjax._bounds.so_far import Bounds, charge_all
from lagjax._presolve.reduction import Reduction
from lagjax._presolve.screening import narrow, screened
from lagjax._search.heuristics.improve import search_locally
from lagjax._search.heuristics.repair import LATEST_REPAIR, guides, repair_seconds
from lagjax._search.heuristics.stacked_repair import Order, repairs
from lagjax._search.state import Search
from lagjax._util.log import logger
from lagjax._util.status import Status
from subproblems.support.clock import Budget, Stopwatch

_PATIENCE = 2  # rounds with no better tree
_LONG_PATIENCE = 100  # with no tree at all


def describe(case: Case) -> None:
    """Make `case.latest` stand for all that the user asked of this link."""
    link = case.chain[0]
    latest = case.latest
    if latest.method and latest.multipliers is not None:
        case.multipliers_of.setdefault(latest.method, latest.multipliers)
    if link.is_prelude and not latest.is_final:
        return
    if case.method and case.has_run:
        case.latest = latest = _with_prelude(case.bounds, latest)
    if link.excuse and not latest.is_final:
        _explain(case, link, latest)
    if latest.lower_bound > -math.inf or not case.has_run:
        latest.raise_to_trivial()


@Together
def repair_all(cases: Sequence[Case]) -> None:
    watch = Stopwatch()
    wanting = [case for case in cases if _wants_repair(case)]
    relaxed = [case.latest for case in wanting]
    for latest, tree in zip(relaxed, repairs(list(map(_order, wanting))), strict=True):
        if latest.offer_solution(tree):
            latest.status = latest.verdict() or latest.status
    charge_all(relaxed, watch)


def search_briefly(case: Case) -> None:
    """Local search from the link's relaxation. After the first link, only for want of a tree."""
    latest = case.latest
    share = case.chain[0].searches
    is_wanted = share and case.request.heuristic is not False and latest.problem
    if not is_wanted or latest.is_final or case.bounds.solution is not None:
        return
    assert latest.problem
    watch = Stopwatch()
    seconds = min(share * case.request.seconds, case.request.seconds - latest.seconds)
    search = Search(
        problem=latest.problem,
        lower_bound=max(latest.lower_bound, case.bounds.lower_bound),
        budget=case.budget(seconds, None, Needs()),
        machine=case.machine,
        random=np.random.default_rng(len(case.trials or ())),
    )
    search.offer_solution(latest.solution)
    guide = latest if latest.primal is not None else case.bounds
    search_locally(
        search, guide, search.budget, _PATIENCE if search.solution is not None else _LONG_PATIENCE
    )
    if latest.offer_solution(search.solution):
        latest.status = latest.verdict() or latest.status
    latest.charge(watch)


def keep(case: Case) -> None:
    link = case.chain[0]
    case.replace_link()
    latest = case.latest
    case.has_run = True
    if link.is_prelude and not latest.is_final:
        return case.bounds.absorb(latest)
    started = case.bounds.seconds
    known = case.bounds.lower_bound
    case.bounds.absorb(latest)
    if case.trials is not None:
        case.trials.append(Trial.of(link.method, latest, latest.seconds - started, known))
    if case.trials and case.chain and case.reduction and not case.bounds.is_final:
        _screen(case, case.reduction)
    if case.trials and not case.chain:
        to_pass = case.bounds.lower_bound if branching_method(case) else -math.inf
        resumed = resumed_link(case.trials, case.seconds_left, to_pass)
        case.chain = (resumed,) if resumed else ()
        case.trials = None
    goes_on = case.chain or branching_method(case)
    case.over = case.bounds.is_final or not goes_on or case.seconds_left <= 0
    if case.over and case.method is None and case.bounds.status == "iteration_limit":
        case.bounds.status = "time_limit"  # the user set no limit on iterations


def _screen(case: Case, reduction: Reduction) -> None:
    """Straight after the linear link, before another has multipliers for all the edges."""
    watch = Stopwatch()
    if len(case.multipliers_of) == 1 and (found := screened(reduction, case.bounds)):
        logger.info("%s: %d edges are left by reduced cost", case.name, found.kept.sum())
        case.reduction = found.reduction
        narrow(case.bounds, found)
        case.multipliers_of = {str(case.bounds.method): np.asarray(case.bounds.multipliers)}
    case.bounds.charge(watch)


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


def _wants_repair(case: Case) -> bool:
    latest = case.latest
    if case.request.heuristic is False or latest.problem is None or latest.is_final:
        return False
    if case.chain[0].is_prelude or latest.lower_bound == -math.inf:
        return False
    return _budget(case).affords(repair_seconds(latest.problem))


def _order(case: Case) -> Order:
    latest = case.latest
    assert latest.problem
    return Order(latest.problem, guides(latest.problem, latest)[0], latest.prices, _budget(case))


def _budget(case: Case) -> Budget:
    seconds = case.request.seconds + LATEST_REPAIR - case.latest.seconds
    return Budget(seconds, stop=case.stop, full=case.full)
