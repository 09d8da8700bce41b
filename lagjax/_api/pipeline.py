"""Take one request of `bound` or `solve` through reading, presolve, its run and its `Result`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lagjax._api.job import Job, Steps, ending
from lagjax._api.reporting import result_of
from lagjax._api.request import Request
from lagjax._api.result import Result
from lagjax._api.searching import checkpoint_for, solved, solver_for
from lagjax._api.stages import bounded
from lagjax._api.starts import replayed, starting_solution, warm_start_for
from lagjax._bounds.entry import (
    Entry,
    check_offered,
    check_searches,
    look_up,
)
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.so_far import Bounds
from lagjax._core.relaxation import Relaxation
from lagjax._formats import read_with
from lagjax._model import StandardModel
from lagjax._model.standard import Exponents, exponents_for_bounds
from lagjax._presolve.presolved import Presolved
from lagjax._presolve.presolvers import presolver_for
from lagjax._problems import Problem
from lagjax._proofs.archive import CERTIFICATE, load_certificate, split_as_stored
from lagjax._search.checkpoints import CHECKPOINT, Checkpoint
from lagjax._search.solvers import QUICK, SOLVERS, takes_as_mix
from lagjax._util.errors import InputError, failed, logger
from lagjax._util.writing import is_path
from subproblems.support.clock import Deadline, Stopwatch


@dataclass(frozen=True)
class PipelineSettings:
    """Hold the shares of a run's time that presolving may take."""

    # Presolving normally stops after this share of the time limit.
    presolve_share: float = 0.2
    # Probing that keeps paying may take this further share.
    overtime_share: float = 0.5


_SETTINGS = PipelineSettings()


def pipeline(job: Job) -> Steps[Result]:
    """Take one job from its source to its result, yielding each task that it has to wait for."""
    bounds = Bounds()  # They are bounds on the model as it is after presolve.
    with ending(bounds, job.name):
        yield None
        job = _read(job)
        if job.problem:
            bounds.model = _checked_model(job, job.problem, bounds)
            job = _presolve(job, job.problem, bounds)
        if bounds.status:
            job = job._replace(method=job.method or "preprocess")
        elif job.request.solve:
            job = job._replace(method=solver_for(job, bounds))
            bounds = solved(job, bounds)
        else:
            job = yield from bounded(job, bounds)
    try:
        return result_of(job.case, bounds)
    except Exception as error:  # The bounds may be half way back from the presolve.
        return result_of(job.case, Bounds().end("error", failed(job.name, error)))


def _read(job: Job) -> Job:
    """Return the job with its problem read, or marked as a user's relaxation."""
    request = job.request
    source = request.source
    if request.reading_error:
        raise request.reading_error
    if isinstance(source, Path):
        source = job.once("file", partial(read_with, source, request.reading))
    if isinstance(source, Problem):
        logger.info("%s: %r", job.name, source)
        return job._replace(problem=_split_as_before(source, request), method=request.method)
    if not isinstance(source, Relaxation):
        expected = "a problem or a path" if request.solve else "a problem, a path or a relaxation"
        raise InputError(f"expected {expected}, not {job.name}")
    if request.solve:
        raise InputError("solve cannot branch on a relaxation of your own; use bound")
    return job._replace(method="custom")


def _split_as_before(problem: Problem, request: Request) -> Problem:
    """Split a problem into the blocks that its checkpoint or warm start was made with."""
    if request.checkpoint and request.checkpoint.exists():
        return split_as_stored(problem, request.checkpoint, CHECKPOINT)
    if is_path(request.warm_start) and not request.solve:
        return split_as_stored(problem, request.warm_start, CERTIFICATE)
    return problem


def _checked_model(job: Job, problem: Problem, bounds: Bounds) -> StandardModel:
    """Return the problem's model, and refuse at once a method that does not apply or fit."""
    watch = Stopwatch()
    request = job.request
    model = job.once("standard", lambda: problem._standard).model
    if request.solutions and not problem._branches:
        raise InputError(
            f"solutions applies to the tree problems and to models, not to {problem.kind}"
        )
    if request.method is not None:
        table: Sequence[Entry] = SOLVERS if request.solve else BOUNDS
        check_offered(problem, request.method, table)
        entry, options = look_up(model, request.method, table)
        needs = [entry.needs(model)]
        if "bound" in options:
            check_searches(problem, request.method, BOUNDS)
            needs.append(look_up(model, options["bound"], BOUNDS)[0].needs(model))
        max(needs, key=lambda each: each.memory).require(request.method, job.memory_limit)
    bounds.charge(watch)
    return model


# The remaining steps presolve.


def _presolve(job: Job, problem: Problem, bounds: Bounds) -> Job:
    """Notice a plain infeasibility, check the start, and shrink the model."""
    watch = Stopwatch()
    request = job.request
    checkpoint = checkpoint_for(request, problem) if request.must_branch else None
    if reason := problem._obstacle():
        bounds.end("infeasible", reason).charge(watch)
        return job
    exponents = exponents_for_bounds(problem._standard.model)
    if exponents.header and not _was_rescaled(job, problem, checkpoint):
        exponents = Exponents()
    standard = problem._standard.rescaled(exponents)
    start = first = None
    if request.solve:
        first = starting_solution(
            problem, standard, request.warm_start, mends=request.method == QUICK
        )
    elif request.warm_start is not None:
        start = warm_start_for(problem, standard, request.warm_start, request.method)

    # Multipliers and open nodes belong to the instance as it was preprocessed then.
    if start and start.same:
        presolved = start.presolved
    elif checkpoint and checkpoint.saved:
        presolved = replayed(
            problem, standard.model, request.method, checkpoint.saved.arrays, checkpoint.path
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


def _was_rescaled(job: Job, problem: Problem, checkpoint: Checkpoint | None) -> bool:
    """Tell whether to rescale: not if the run goes on from a file that was made unscaled."""
    start = None if job.request.solve else job.request.warm_start
    if checkpoint and checkpoint.saved:
        return bool(Exponents.of(checkpoint.saved.header).header)
    return not is_path(start) or bool(Exponents.of(load_certificate(start, problem).header).header)


def _shrunk(job: Job, model: StandardModel) -> Presolved | None:
    """Presolve the model within its share of the limits, or return None if nothing can."""
    if (presolver := presolver_for(model, takes_as_mix(model, job.method))) is None:
        return None
    deadline = Deadline(_SETTINGS.presolve_share * job.request.seconds, stop=job.stop)
    shrink = partial(presolver.run, model, deadline, _SETTINGS.overtime_share * job.request.seconds)
    needs = presolver.needs(model)
    if not needs.fits(job.memory_limit) or not deadline.affords(needs.seconds):
        logger.info("%s: the limits leave no room for preprocessing", job.name)
        return None
    with job.memory.holding(needs.memory):
        return job.once((presolver.name, id(model)), shrink)
