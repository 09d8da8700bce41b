"""Build a run's `Result` from its bounds, and make sure that those never cross."""

import math
from typing import NamedTuple

import numpy as np

from lagjax._api.layouts import geometry_of
from lagjax._api.request import Request
from lagjax._api.result import Result
from lagjax._api.starts import Start
from lagjax._bounds.entry import entry_for
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.so_far import Bounds, closes
from lagjax._bounds.stack_bounds import StackBounds
from lagjax._model import StandardModel
from lagjax._model.standard import Exponents, Standard
from lagjax._presolve.presolved import Presolved
from lagjax._problems import Problem
from lagjax._proofs.solution_files import labelled
from lagjax._util.display import Record
from lagjax._util.errors import logger
from lagjax._util.rounding import multiple_above
from subproblems.support.clock import Stopwatch
from subproblems.support.shapes import Indices, Mask

_MEMORY_FULL = "SCIP stopped at the memory limit; the bounds are valid, and more memory may help"


class Case(NamedTuple):
    """A case is what a result says beside the bounds: the request, and the instance's history."""

    name: str
    request: Request
    problem: Problem | None = None
    standard: Standard | None = None
    presolved: Presolved | None = None
    method: str | None = None
    start: Start | None = None
    is_full: bool = False  # SCIP has met its memory limit.


def unstarted(name: str) -> Result:
    """Return the result of an instance that Ctrl-C came before."""
    return result_of(Case(name, Request(None)), Bounds().end("interrupted"), is_timed=False)


def result_of(case: Case, bounds: Bounds, *, is_timed: bool = True) -> Result:
    """Build a run's `Result`. If it `is_timed`, the time that this takes counts as the run's."""
    watch = Stopwatch()
    request = case.request
    problem = case.problem
    is_rounded = bounds.model is not None and bounds.model.grain not in (0, 1)
    if bounds.model:
        _close(case, bounds, bounds.model)
    standard = case.standard or (problem._standard if problem and bounds.model else None)
    lower = proved = bounds.lower_bound
    upper = bounds.upper_bound
    history = bounds.history
    primal = bounds.primal
    chosen = None
    ranked = []
    if problem and standard:
        proved = standard.bound_for(lower)
        lower, upper = standard.bounds_for(lower, upper)
        history = standard.values_for(history)
        primal = None if primal is None else standard.point_for(primal, len(problem.weights))
        chosen = None if bounds.solution is None else standard.solution_for(bounds.solution)
        ranked = list(map(standard.solution_for, bounds.ranked))
    solution = budgets = None
    cables = {}
    if problem and chosen is not None:
        solution = labelled(problem, chosen) if request.solve else None
        budgets = problem._budget_use(chosen)
        cables = problem._cable_use(chosen) | geometry_of(problem, chosen) if request.solve else {}
    solutions = _listed(problem, ranked) if request.solutions else None
    status = bounds.status or "error"
    if problem and problem._trusted and status != "error":
        bounds.note(f"it trusts your {' and your '.join(problem._trusted)}")
    if problem and problem._remark and status != "error":
        bounds.note(problem._remark)
    logger.info(
        "%s: %s, with the bounds %s and %s", case.name, status, _finite(lower), _finite(upper)
    )
    if is_timed:
        bounds.charge(watch)
    return Result(
        instance=case.name,
        problem=problem.kind if problem else case.method,
        method=case.method or bounds.method,
        rule=bounds.rule,
        status=status,
        message=bounds.message,
        lower_bound=_finite(lower),
        upper_bound=_finite(upper),
        solution=solution,
        solutions=solutions,
        budgets=budgets or None,
        **cables,
        unit=problem._attributes.unit if problem else None,
        **_dual(case, bounds, standard),
        trusted=list(problem._trusted) or None if problem else None,
        iterations=bounds.iterations,
        seconds=bounds.seconds,
        compile_seconds=bounds.compile_seconds,
        multipliers=None if request.brief else bounds.multipliers,
        primal=None if request.brief else primal,
        history=history,
        _source=problem,
        _presolved=None if request.brief else case.presolved,
        _basis=bounds.method,
        _checker=None if request.solve else _checker(bounds.model, bounds.method),
        _proved=_finite(proved),
        _proof_log=bounds.proof_log,
        _chosen=chosen,
        _exponents=standard.exponents if standard else Exponents(),
        _rounded=is_rounded,
    )


def _dual(case: Case, bounds: Bounds, standard: Standard | None) -> Record:
    """Return the result's fields on the dual, for a single method's run only.

    The default's bound may come from a search, which they would not describe.
    """
    estimate = bounds.dual if case.method and not case.request.solve else None
    if not (estimate and standard and math.isfinite(estimate.value + bounds.lower_bound)):
        return {}
    value = float(standard.values_for(np.array(estimate.value)))
    return {
        "dual_limit": value if estimate.is_limit else None,
        "dual_estimate": value,
        "dual_violation": estimate.violation,
        "dual_gap": estimate.gap(bounds.lower_bound),
    }


def _listed(problem: Problem | None, ranked: list[Indices]) -> list[Record]:
    """Return the ranked solutions as records of their cost and their labelled items."""
    if problem is None:
        return []
    # The trees have most of their variables in common, and so share those labels.
    labels = np.empty(len(problem.weights), object)
    for index in np.flatnonzero(np.bincount(np.concatenate([np.empty(0, int), *ranked]))).tolist():
        labels[index] = problem._label(index)
    return [
        {"cost": problem.cost(each), "solution": labels[np.sort(each)].tolist()} for each in ranked
    ]


def needs_closing(case: Case, bounds: StackBounds) -> Mask:
    """Tell which members of a stack may be reported with other bounds or another status.

    These are all that `_close` or the trivial bound could change.
    """
    stack = bounds.stack
    is_contracted = case.presolved is not None and len(case.presolved.forced) > 0
    is_optimal = bounds.status == "optimal"
    is_rounded = (stack.grain != 0) & (stack.grain != 1)
    # A model with more variables may have a finer grain.
    is_narrowed = case.presolved is not None and case.presolved.model is not case.presolved.original
    is_odd = (bounds.lower < stack.floor) | (bounds.lower > bounds.upper)
    return is_contracted | is_odd | (is_optimal & (is_rounded | is_narrowed))


def _close(case: Case, bounds: Bounds, smaller: StandardModel) -> None:
    """Settle the final bounds: undo the presolve, and withdraw a bound that is contradicted."""
    if bounds.status == "optimal" and smaller.grain not in (0, 1):
        # A reader knows to round a bound up to a whole number, but not to this grain.
        bounds.lower_bound = multiple_above(bounds.lower_bound, smaller.grain)
        bounds.history = np.append(bounds.history[:-1], bounds.lower_bound)[: len(bounds.history)]
    if case.presolved and case.presolved.model:
        case.presolved.lift(bounds)
    if case.start and case.start.same and bounds.lower_bound > -math.inf:
        _raise_to_start(bounds, case.start)
    if case.is_full and bounds.status not in ("optimal", "infeasible"):
        logger.error("%s: %s", case.name, _MEMORY_FULL)
        bounds.status = "error"
        bounds.note(_MEMORY_FULL)
    if smaller.oracle.fault:
        _withdraw(case.name, bounds, smaller.oracle.fault)
    elif bounds.lower_bound > bounds.upper_bound:
        _withdraw(case.name, bounds, _contradiction(case, bounds))
    elif bounds.status == "optimal" and not _shows_optimality(bounds, smaller):
        bounds.status = "converged"


def _raise_to_start(bounds: Bounds, start: Start) -> None:
    """Keep a warm start's bound if it is higher, unless that would lose the certificate."""
    usable = start.method == bounds.method or _checker(bounds.model, start.method)
    if (
        (usable or start.proof_log)
        and start.proved is not None
        and start.proved > bounds.lower_bound
    ):
        bounds.multipliers = (
            np.asarray(start.multipliers) if start.multipliers is not None else None
        )
        bounds.method = start.method
        bounds.proof_log = start.proof_log
        bounds.raise_to(start.proved)


def _contradiction(case: Case, bounds: Bounds) -> str:
    """Say that a solution beats the proved bound, and name what may be at fault."""
    values = f"{bounds.lower_bound!r} and {bounds.upper_bound!r}"
    cause = f"a solution contradicts the bound that was proved ({values})"
    if case.problem and case.problem._trusted:
        return f"{cause}; check your {' and your '.join(case.problem._trusted)}"
    return f"{cause}; this is a fault in lagjax or SCIP, so please report it"


def _withdraw(name: str, bounds: Bounds, cause: str) -> None:
    """Replace a bound that cannot be trusted by an error with this cause."""
    bounds.end("error", cause)
    bounds.lower_bound = -math.inf
    bounds.history = np.empty(0)
    logger.error("%s: %s", name, bounds.message, stack_info=True)


def _shows_optimality(bounds: Bounds, smaller: StandardModel) -> bool:
    """Tell whether the bounds still show optimality once the presolve is undone.

    Adding the forced variables back rounds both bounds, and may cancel most of their size.
    """
    assert bounds.model
    proved_exactly = smaller.grain > bounds.model.grain
    return proved_exactly or closes(bounds.lower_bound, bounds.upper_bound, bounds.model)


def _checker(model: StandardModel | None, name: str | None) -> str | None:
    """Return the checker's name for a method's multipliers, or None if it has none."""
    method = entry_for(model, name, BOUNDS) if model else None
    return method.checker if method else None


def _finite(bound: float) -> float | None:
    """Return the bound, or None if it is infinite."""
    return bound if math.isfinite(bound) else None
