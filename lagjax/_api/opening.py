"""The first stages of `bound` and `solve`: read, and presolve."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from lagjax._api.case import Case, Together
from lagjax._api.request import Request
from lagjax._api.starts import replayed, starting_solution, warm_start_for
from lagjax._bounds.entry import Entry, Table, look_up
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.so_far import charge_all
from lagjax._core.relaxation import Relaxation
from lagjax._formats import read_with
from lagjax._presolve.phases import is_reducible, presolve_needs, reduce
from lagjax._presolve.propagation import propagate, propagation_needs
from lagjax._presolve.reduction import Reduction
from lagjax._problems import Problem
from lagjax._problems.mixed import MixedTree
from lagjax._problems.problem import Exponents, Standard
from lagjax._problems.standard_form import exponents_for_bounds, rescaled
from lagjax._problems.survey import survey
from lagjax._proofs.archive import load_certificate
from lagjax._search.solvers import SOLVERS
from lagjax._util.errors import InputError
from lagjax._util.log import logger
from lagjax._util.writing import is_path
from subproblems.support.clock import Budget, Stopwatch

_PRESOLVE_SHARE = 0.2


def read(case: Case) -> None:
    """Find the problem, and refuse at once a method that does not apply or does not fit."""
    request = case.request
    source = request.source
    if isinstance(path := source, Path):
        source = case.shared.get("file", lambda: read_with(path, request.reading))
    watch = Stopwatch()
    if isinstance(source, Problem):
        logger.info("%s: %r", case.name, source)
        case.given = source
        case.kind = source.kind
        case.method = request.method
        form = partial(source._standard, request.method)
        case.standard = case.shared.get(("standard", request.method), form)
        _check_method(case.standard.problem, request, case.memory_limit)
        case.bounds.problem = case.standard.problem
        case.bounds.charge(watch)
    elif isinstance(source, Relaxation) and not request.solve:
        case.kind = "custom"
        case.method = "custom"
        if request.method is not None:
            raise InputError("a relaxation of your own takes no method")
    else:
        raise InputError(f"expected a problem, a path or a relaxation, not {case.name}")


@Together
def survey_all(cases: Sequence[Case]) -> None:
    watch = Stopwatch()
    survey(case.bounds.problem for case in cases if case.bounds.problem)
    charge_all([case.bounds for case in cases], watch)


def presolve(case: Case) -> None:
    """Notice a plain infeasibility, check the start, and shrink the problem."""
    if case.given is None or case.standard is None:
        return
    watch = Stopwatch()
    if reason := obstacle(case.given, case.standard):
        case.bounds.charge(watch)
        return _end_infeasible(case, reason)
    case.standard = rescaled(case.standard, _exponents(case, case.given, case.standard.problem))
    case.bounds.problem = problem = case.standard.problem
    if case.request.solve:
        case.first_solution = starting_solution(case.given, case.standard, case.request.warm_start)
    elif case.request.warm_start is not None:
        case.start = warm_start_for(case.given, case.standard, case.request.warm_start)
    reduction = _reduction(case, case.given, problem)
    case.bounds.charge(watch)
    case.reduction = reduction
    if reduction and reduction.problem is None:
        _end_infeasible(case, reduction._reason())
    elif reduction:
        case.bounds.problem = reduction.problem


def obstacle(given: Problem, standard: Standard) -> str | None:
    """A simple reason why there is no solution, in the user's terms."""
    if standard.kept is None:
        return standard.problem._obstacle()
    if reason := given._obstacle():
        return reason
    if (reason := standard.problem._obstacle()) and len(standard.kept) < given.num_edges:
        return f"without the forbidden edges, {reason}"
    return reason


def _check_method(problem: Problem, request: Request, memory: float) -> None:
    if request.solutions and not problem._spans:
        raise InputError(f"solutions applies to the tree problems, not to {problem.kind}")
    if request.method is None:
        return
    table: Table[Entry] = SOLVERS if request.solve else BOUNDS
    entry, options = look_up(problem, request.method, table)
    needs = [entry.needs(problem)]
    if "bound" in options:
        inner, _ = look_up(problem, options["bound"], BOUNDS)
        needs.append(inner.needs(problem))
    max(needs, key=lambda each: each.memory).require(request.method, memory)


def _exponents(case: Case, given: Problem, problem: Problem) -> Exponents:
    """Multipliers and open nodes belong to the instance as it was rescaled then."""
    own = exponents_for_bounds(problem)
    start = None if case.request.solve else case.request.warm_start
    if own.header and case.checkpoint and case.checkpoint.saved:
        return own if Exponents.of(case.checkpoint.saved.header).header else Exponents()
    if own.header and is_path(start):
        return own if Exponents.of(load_certificate(start, given).header).header else Exponents()
    return own


def _reduction(case: Case, given: Problem, problem: Problem) -> Reduction | None:
    """Multipliers and open nodes belong to the instance as it was preprocessed then."""
    if case.start and case.start.same:
        return case.start.reduction
    if case.checkpoint and case.checkpoint.saved:
        arrays = case.checkpoint.saved.arrays
        return replayed(
            given, problem, arrays.get("steps"), arrays.get("fixed"), case.checkpoint.path
        )
    return _reduce(case, problem)


def _reduce(case: Case, problem: Problem) -> Reduction | None:
    if case.request.preprocess is False:
        return None
    if isinstance(problem, MixedTree):
        shrink = partial(propagate, problem)
        needs = propagation_needs(problem)
    elif is_reducible(problem):
        shrink = partial(reduce, problem)
        needs = presolve_needs(problem)
    else:
        return None
    budget = Budget(_PRESOLVE_SHARE * case.request.seconds, stop=case.stop)
    if not needs.fits(case.memory_limit) or not budget.affords(needs.seconds):
        logger.info("%s: the limits leave no room for preprocessing", case.name)
        return None
    with case.memory.holding(needs.memory):
        return case.shared.get(("reduction", id(problem)), partial(shrink, budget))


def _end_infeasible(case: Case, reason: str) -> None:
    case.method = case.method or "preprocess"
    case.end("infeasible", reason)
