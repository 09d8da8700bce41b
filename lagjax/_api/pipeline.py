"""The one path of `bound` and `solve`: read, presolve, bound or search, and make the `Result`."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from lagjax._api.job import Job, Stacked, Steps, ending
from lagjax._api.result import Result
from lagjax._api.searching import checkpoint_for, solved, solver_for
from lagjax._api.stages import bounded
from lagjax._api.starts import Start, replayed, starting_solution, warm_start_for
from lagjax._bounds.entry import (
    Entry,
    check_offered,
    check_searches,
    entry_for,
    look_up,
    takes_as_mix,
)
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.so_far import Bounds, closes
from lagjax._core.relaxation import Relaxation
from lagjax._formats import read_with
from lagjax._model import Conflicts, Model
from lagjax._model.model import fill_caches
from lagjax._model.standard import Exponents, Standard, exponents_for_bounds
from lagjax._model.trusted import OwnOracle
from lagjax._presolve.presolved import Presolved, propagated, propagation_needs
from lagjax._presolve.probing import probed, probing_needs
from lagjax._problems import Problem
from lagjax._proofs.archive import load_certificate
from lagjax._proofs.solution_files import labelled
from lagjax._search.checkpoints import Checkpoint
from lagjax._search.solvers import SOLVERS
from lagjax._util.display import Record
from lagjax._util.errors import InputError, failed, logger
from lagjax._util.rounding import multiple_above
from lagjax._util.writing import is_path
from subproblems.support.clock import Deadline, Stopwatch
from subproblems.support.shapes import Indices

_PRESOLVE_SHARE = 0.2
_OVERTIME_SHARE = 0.5  # more, for probing that pays
_MEMORY_FULL = "SCIP stopped at the memory limit; the bounds are valid, and more memory may help"


def pipeline(job: Job) -> Steps[Result]:
    bounds = Bounds()  # on the model as it is after presolve
    with ending(bounds, job.name):
        yield None
        job = _read(job)
        if job.given:
            bounds.model = _checked_model(job, job.given, bounds)
            if not job.request.solve:
                yield Stacked(fill_caches, bounds.model, bounds, can_wait=True)
            job = _presolve(job, job.given, bounds)
        if bounds.status:
            job = job._replace(method=job.method or "preprocess")
        elif job.request.solve:
            job = job._replace(method=solver_for(job, bounds))
            bounds = solved(job, bounds)
        else:
            job = yield from bounded(job, bounds)
    try:
        return _result(job, bounds)
    except Exception as error:  # the bounds may be half way back from the presolve
        return _result(job, Bounds().end("error", failed(job.name, error)))


def _read(job: Job) -> Job:
    request = job.request
    source = request.source
    if request.reading_error:
        raise request.reading_error
    if isinstance(source, Path):
        source = job.once("file", partial(read_with, source, request.reading))
    if isinstance(source, Problem):
        logger.info("%s: %r", job.name, source)
        return job._replace(given=source, method=request.method)
    if not isinstance(source, Relaxation):
        wanted = "a problem or a path" if request.solve else "a problem, a path or a relaxation"
        raise InputError(f"expected {wanted}, not {job.name}")
    if request.solve:
        raise InputError("solve cannot branch on a relaxation of your own; use bound")
    return job._replace(method="custom")


def _checked_model(job: Job, given: Problem, bounds: Bounds) -> Model:
    """Refuse at once a method that does not apply or does not fit."""
    watch = Stopwatch()
    request = job.request
    model = job.once("standard", lambda: given._standard).model
    if request.solutions and not given._branches:
        raise InputError(
            f"solutions applies to the tree problems and to models, not to {given.kind}"
        )
    if request.method is not None:
        table: Sequence[Entry] = SOLVERS if request.solve else BOUNDS
        check_offered(given, request.method, table)
        entry, options = look_up(model, request.method, table)
        needs = [entry.needs(model)]
        if "bound" in options:
            check_searches(given, request.method, BOUNDS)
            needs.append(look_up(model, options["bound"], BOUNDS)[0].needs(model))
        max(needs, key=lambda each: each.memory).require(request.method, job.memory_limit)
    bounds.charge(watch)
    return model


# Presolve.


def _presolve(job: Job, given: Problem, bounds: Bounds) -> Job:
    """Notice a plain infeasibility, check the start, and shrink the model."""
    watch = Stopwatch()
    request = job.request
    checkpoint = checkpoint_for(request, given) if request.must_branch else None
    if reason := given._obstacle():
        bounds.end("infeasible", reason).charge(watch)
        return job
    exponents = exponents_for_bounds(given._standard.model)
    if exponents.header and not _was_rescaled(job, given, checkpoint):
        exponents = Exponents()
    standard = given._standard.rescaled(exponents)
    start = first = None
    if request.solve:
        first = starting_solution(given, standard, request.warm_start)
    elif request.warm_start is not None:
        start = warm_start_for(given, standard, request.warm_start, request.method)

    # Multipliers and open nodes belong to the instance as it was preprocessed then.
    if start and start.same:
        presolved = start.presolved
    elif checkpoint and checkpoint.saved:
        presolved = replayed(
            given, standard.model, request.method, checkpoint.saved.arrays, checkpoint.path
        )
    else:
        presolved = _shrunk(job, standard.model) if request.preprocess is not False else None
    bounds.model = (presolved and presolved.model) or standard.model
    if presolved and presolved.model is None:
        bounds.end("infeasible", presolved.cause)
    else:
        # Some oracles time themselves for this, and that counts too.
        logger.debug("%s: its oracle has %s", job.name, bounds.model.oracle_needs)
    bounds.charge(watch)
    return job._replace(
        standard=standard,
        presolved=presolved,
        start=start,
        first_solution=first,
        checkpoint=checkpoint,
    )


def _was_rescaled(job: Job, given: Problem, checkpoint: Checkpoint | None) -> bool:
    """Any file that it goes on from. One from an older release was not."""
    start = None if job.request.solve else job.request.warm_start
    if checkpoint and checkpoint.saved:
        return bool(Exponents.of(checkpoint.saved.header).header)
    return not is_path(start) or bool(Exponents.of(load_certificate(start, given).header).header)


def _shrunk(job: Job, model: Model) -> Presolved | None:
    if not model.spans:
        return None
    deadline = Deadline(_PRESOLVE_SHARE * job.request.seconds, stop=job.stop)
    if takes_as_mix(model, job.method):
        shrink = partial(propagated, model, deadline)
        needs = propagation_needs(model)
    elif model.has_only(Conflicts):
        shrink = partial(probed, model, deadline, _OVERTIME_SHARE * job.request.seconds)
        needs = probing_needs(model)
    else:
        return None
    if not needs.fits(job.memory_limit) or not deadline.affords(needs.seconds):
        logger.info("%s: the limits leave no room for preprocessing", job.name)
        return None
    with job.memory.holding(needs.memory):
        return job.once((shrink.func, id(model)), shrink)


# The result: bounds that are never silly and never cross.


def _result(job: Job, bounds: Bounds) -> Result:
    """The one place that builds a run's `Result`."""
    watch = Stopwatch()
    request = job.request
    given = job.given
    is_rounded = bounds.model is not None and bounds.model.grain not in (0, 1)
    if bounds.model:
        _close(job, bounds, bounds.model)
    standard = job.standard or (given._standard if given and bounds.model else None)
    lower = proved = bounds.lower_bound
    upper = bounds.upper_bound
    history = bounds.history
    primal = bounds.primal
    chosen = None
    ranked = []
    if given and standard:
        proved = standard.bound_for(lower)
        lower, upper = standard.bounds_for(lower, upper)
        history = standard.values_for(history)
        primal = None if primal is None else standard.point_for(primal, len(given.weights))
        chosen = None if bounds.solution is None else standard.solution_for(bounds.solution)
        ranked = list(map(standard.solution_for, bounds.ranked))
    solution = budgets = None
    cables = {}
    if given and chosen is not None:
        solution = labelled(given, chosen) if request.solve else None
        budgets = given._budget_use(chosen)
        cables = given._cable_use(chosen) if request.solve else {}
    solutions = _listed(given, ranked) if request.solutions else None
    status = bounds.status or "error"
    if given and given._trusted and status != "error":
        bounds.note(f"it trusts your {' and your '.join(given._trusted)}")
    logger.info(
        "%s: %s, with the bounds %s and %s", job.name, status, _finite(lower), _finite(upper)
    )
    bounds.charge(watch)
    return Result(
        instance=job.name,
        problem=given.kind if given else job.method,
        method=job.method or bounds.method,
        rule=bounds.rule,
        status=status,
        message=bounds.message,
        lower_bound=_finite(lower),
        upper_bound=_finite(upper),
        solution=solution,
        solutions=solutions,
        budgets=budgets or None,
        **cables,
        unit=given._attributes.unit if given else None,
        **_dual(job, bounds, standard),
        trusted=list(given._trusted) or None if given else None,
        iterations=bounds.iterations,
        seconds=bounds.seconds,
        compile_seconds=bounds.compile_seconds,
        multipliers=None if request.brief else bounds.multipliers,
        primal=None if request.brief else primal,
        history=history,
        _source=given,
        _presolved=None if request.brief else job.presolved,
        _basis=bounds.method,
        _checker=None if request.solve else _checker(bounds.model, bounds.method),
        _proved=_finite(proved),
        _proof_log=bounds.proof_log,
        _chosen=chosen,
        _exponents=standard.exponents if standard else Exponents(),
        _rounded=is_rounded,
    )


def _dual(job: Job, bounds: Bounds, standard: Standard | None) -> Record:
    """Only of a single method: the default's bound may come from a search."""
    found = bounds.dual if job.method and not job.request.solve else None
    if not (found and standard and math.isfinite(found.value + bounds.lower_bound)):
        return {}
    value = float(standard.values_for(np.array(found.value)))
    return {
        "dual_limit": value if found.is_limit else None,
        "dual_estimate": value,
        "dual_violation": found.violation,
        "dual_gap": found.gap(bounds.lower_bound),
    }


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


def _close(job: Job, bounds: Bounds, smaller: Model) -> None:
    if bounds.status == "optimal" and smaller.grain not in (0, 1):
        # A reader knows to round a bound up to a whole number, but not to this grain.
        bounds.lower_bound = multiple_above(bounds.lower_bound, smaller.grain)
        bounds.history = np.append(bounds.history[:-1], bounds.lower_bound)[: len(bounds.history)]
    if job.presolved and job.presolved.model:
        job.presolved.lift(bounds)
    if job.start and job.start.same and bounds.lower_bound > -math.inf:
        _raise_to_start(bounds, job.start)
    if job.full.is_set() and bounds.status not in ("optimal", "infeasible"):
        logger.error("%s: %s", job.name, _MEMORY_FULL)
        bounds.status = "error"
        bounds.note(_MEMORY_FULL)
    if isinstance(smaller.oracle, OwnOracle) and smaller.oracle.fault:
        _withdraw(job.name, bounds, smaller.oracle.fault)
    elif bounds.lower_bound > bounds.upper_bound:
        _withdraw(job.name, bounds, _contradiction(job, bounds))
    elif bounds.status == "optimal" and not _shows_optimality(bounds, smaller):
        bounds.status = "converged"


def _raise_to_start(bounds: Bounds, start: Start) -> None:
    """Only where a certificate could still show the bound, or there was none to lose."""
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


def _contradiction(job: Job, bounds: Bounds) -> str:
    values = f"{bounds.lower_bound!r} and {bounds.upper_bound!r}"
    cause = f"a solution contradicts the bound that was proved ({values})"
    if job.given and job.given._trusted:
        return f"{cause}; check your {' and your '.join(job.given._trusted)}"
    return f"{cause}; this is a fault in lagjax or SCIP, so please report it"


def _withdraw(name: str, bounds: Bounds, cause: str) -> None:
    bounds.end("error", cause)
    bounds.lower_bound = -math.inf
    bounds.history = np.empty(0)
    logger.error("%s: %s", name, bounds.message, stack_info=True)


def _shows_optimality(bounds: Bounds, smaller: Model) -> bool:
    """Adding the forced edges back rounds both bounds, and may cancel most of their size."""
    assert bounds.model
    proved_exactly = smaller.grain > bounds.model.grain
    return proved_exactly or closes(bounds.lower_bound, bounds.upper_bound, bounds.model)


def _checker(model: Model | None, name: str | None) -> str | None:
    method = entry_for(model, name, BOUNDS) if model else None
    return method.checker if method else None


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None
