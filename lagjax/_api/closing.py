"""The last stage: bounds that are never silly and never cross, as a `Result`."""

import math

import numpy as np

from lagjax._api.case import Case
from lagjax._api.result import Result
from lagjax._api.starts import Start
from lagjax._bounds.entry import entries_for
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.so_far import Bounds, closes
from lagjax._problems import Problem
from lagjax._problems.problem import Exponents
from lagjax._proofs.solution_files import labelled
from lagjax._util.display import Record
from lagjax._util.log import logger
from lagjax._util.rounding import multiple_above, scaled_down
from subproblems.support.clock import Stopwatch
from subproblems.support.shapes import Indices, PerEdge

_MEMORY_FULL = "SCIP stopped at the memory limit; the bounds are valid, and more memory may help"


def result_of(case: Case) -> Result:
    """The one place that builds a run's `Result`."""
    watch = Stopwatch()
    bounds = case.bounds
    is_rounded = bounds.problem is not None and bounds.problem._grain not in (0, 1)
    if bounds.problem:
        _close(case, bounds.problem)
    exponents = case.standard.exponents if case.standard else Exponents()
    lower = _finite(scaled_down(bounds.lower_bound, -exponents.costs))
    upper = _finite(0.0 - scaled_down(-bounds.upper_bound, -exponents.costs))
    proved = lower
    history = np.ldexp(bounds.history, -exponents.costs)
    if case.given and case.given._maximises:
        lower, upper = _negated(upper), _negated(lower)
        history = -history
    chosen, primal, ranked = _on_given_edges(case)
    solution = None
    if case.request.solve and case.given and chosen is not None:
        solution = labelled(case.given, chosen)
    status = bounds.status or "error"
    logger.info("%s: %s, with the bounds %s and %s", case.name, status, lower, upper)
    budgets = case.given._budget_use(chosen) if case.given and chosen is not None else None
    standard = case.standard.problem if case.standard else None
    brief = case.request.brief
    solutions = _listed(case.given, ranked) if case.request.solutions else None
    bounds.charge(watch)
    return Result(
        instance=case.name,
        problem=case.kind,
        method=case.method or bounds.method,
        rule=bounds.rule,
        status=status,
        message=bounds.message,
        lower_bound=lower,
        upper_bound=upper,
        solution=solution,
        solutions=solutions,
        budgets=budgets or None,
        iterations=bounds.iterations,
        seconds=bounds.seconds,
        compile_seconds=bounds.compile_seconds,
        multipliers=None if brief else bounds.multipliers,
        primal=None if brief else primal,
        history=history,
        _source=case.given,
        _reduction=None if brief else case.reduction,
        _basis=bounds.method,
        _checker=None if case.request.solve else _checker(standard, bounds.method),
        _proved=proved,
        _transcript=bounds.transcript,
        _chosen=chosen,
        _exponents=exponents,
        _rounded=is_rounded,
    )


def _on_given_edges(case: Case) -> tuple[Indices | None, PerEdge | None, list[Indices]]:
    """The best solution, the primal point and the best few."""
    bounds = case.bounds
    if case.given is None or case.standard is None:
        return None, bounds.primal, []
    standard = case.standard
    size = len(case.given.weights)
    return (
        None if bounds.solution is None else standard.solution_for(bounds.solution),
        None if bounds.primal is None else standard.point_for(bounds.primal, size),
        [standard.solution_for(each) for each in bounds.ranked],
    )


def _listed(given: Problem | None, ranked: list[Indices]) -> list[Record]:
    if given is None:
        return []
    # The trees have most of their edges in common, and so share those labels.
    labels = np.empty(len(given.weights), object)
    for index in np.flatnonzero(np.bincount(np.concatenate([np.empty(0, int), *ranked]))).tolist():
        labels[index] = given._label(index)
    return [
        {"cost": given.cost(each), "solution": labels[np.sort(each)].tolist()} for each in ranked
    ]


def _close(case: Case, smaller: Problem) -> None:
    bounds = case.bounds
    if bounds.status == "optimal" and smaller._grain not in (0, 1):
        # A reader knows to round a bound up to a whole number, but not to this grain.
        bounds.lower_bound = multiple_above(bounds.lower_bound, smaller._grain)
        bounds.history = np.append(bounds.history[:-1], bounds.lower_bound)[: len(bounds.history)]
    if case.reduction and case.reduction.problem:
        case.reduction._lift(bounds)
    if case.start and case.start.same and bounds.lower_bound > -math.inf:
        _raise_to_start(bounds, case.start)
    if case.full.is_set() and bounds.status not in ("optimal", "infeasible"):
        logger.error("%s: %s", case.name, _MEMORY_FULL)
        bounds.status = "error"
        bounds.note(_MEMORY_FULL)
    if bounds.lower_bound > bounds.upper_bound:
        _withdraw(case.name, bounds)
    elif bounds.status == "optimal" and not _shows_optimality(bounds, smaller):
        bounds.status = "converged"


def _raise_to_start(bounds: Bounds, start: Start) -> None:
    """Only where a certificate could still show the bound, or there was none to lose."""
    usable = start.method == bounds.method or _checker(bounds.problem, start.method)
    if (
        (usable or start.transcript)
        and start.proved is not None
        and start.proved > bounds.lower_bound
    ):
        bounds.multipliers = (
            np.asarray(start.multipliers) if start.multipliers is not None else None
        )
        bounds.method = start.method
        bounds.transcript = start.transcript
        bounds.raise_to(start.proved)


def _withdraw(name: str, bounds: Bounds) -> None:
    values = f"{bounds.lower_bound!r} and {bounds.upper_bound!r}"
    cause = f"a solution contradicts the bound that was proved ({values})"
    bounds.end("error", f"{cause}; this is a fault in lagjax or SCIP, so please report it")
    bounds.lower_bound = -math.inf
    bounds.history = np.empty(0)
    logger.error("%s: %s", name, bounds.message, stack_info=True)


def _shows_optimality(bounds: Bounds, smaller: Problem) -> bool:
    """Adding the forced edges back rounds both bounds, and may cancel most of their size."""
    assert bounds.problem
    proved_exactly = smaller._grain > bounds.problem._grain
    return proved_exactly or closes(bounds.lower_bound, bounds.upper_bound, bounds.problem)


def _checker(problem: Problem | None, name: str | None) -> str | None:
    method = entries_for(problem, BOUNDS).get(name or "") if problem else None
    return method.checker if method else None


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


def _negated(bound: float | None) -> float | None:
    return None if bound is None else 0.0 - bound
