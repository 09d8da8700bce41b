"""Run the pipeline's searches: all of `solve`, and the local search and branching of `bound`."""

import math
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from lagjax._api.job import Job
from lagjax._api.request import Request
from lagjax._bounds.entry import Method, entries_for, look_up, method_name
from lagjax._bounds.methods import BOUNDS, Stage, suits_cheap_nodes
from lagjax._bounds.so_far import Bounds
from lagjax._model import StandardModel
from lagjax._problems import Problem
from lagjax._proofs.proof_log import ProofLog
from lagjax._runtime.devices import blas_threads
from lagjax._search.checkpoints import Checkpoint
from lagjax._search.compiled.engine import has_quick_oracle
from lagjax._search.heuristics.improve import search_locally
from lagjax._search.solvers import BRANCH_AND_BOUND, SOLVERS, default_solver
from lagjax._search.state import Search
from lagjax._search.strategies import below_root, compiles, go_on
from lagjax._util.errors import InputError, failed, logger
from lagjax._util.needs import Needs
from subproblems.support.clock import OutOfTime, Stopwatch
from subproblems.support.shapes import Multipliers


@dataclass(frozen=True)
class SearchingSettings:
    """Hold the tuned numbers for the searches that follow a bound."""

    # A search needs this many times a node's set-up; a shorter one would raise no bound.
    least_steps: int = 30
    # Local search ends after this many rounds with no better solution.
    patience: int = 2
    # It goes on for this many rounds while it has no solution at all.
    long_patience: int = 100
    # The search of `bound` ends once a proof that nobody has asked for fills this many bytes.
    unasked_bytes: float = 2e9


_SETTINGS = SearchingSettings()
_WHAT = "a certificate, a checkpoint or a cluster"


def checkpoint_for(request: Request, problem: Problem) -> Checkpoint | None:
    """Return the request's checkpoint, if any, and refuse a method that cannot keep its proof."""
    if not problem._branches:
        raise InputError(
            f"{_WHAT} applies to the tree problems and to models, not to {problem.kind}"
        )
    method = request.method or BRANCH_AND_BOUND
    name, options = method_name(method)
    if name != BRANCH_AND_BOUND:
        raise InputError(f"{_WHAT} needs the method {BRANCH_AND_BOUND}, not {name}")
    bound = options.get("bound")
    if (
        request.certificate
        and bound
        and not entries_for(problem._standard.model, BOUNDS)[bound].checker
    ):
        raise InputError(f"the bound {bound} has no certificates")
    if not request.checkpoint:
        return None
    settings = {"method": method, "gap": request.gap or 0, "solutions": request.solutions or 1}
    return Checkpoint(request.checkpoint, problem, settings, bool(request.certificate))


def solver_for(job: Job, bounds: Bounds) -> str:
    """Name the method of `solve` that the job asks for, or else the default for its model."""
    if job.method or job.request.must_branch:
        return job.method or BRANCH_AND_BOUND
    return default_solver(cast(StandardModel, bounds.model), job.request.solutions or 1)


def solved(job: Job, before: Bounds) -> Search:
    """Run the job's method of `solve`, and return the search with its final bounds."""
    model = cast(StandardModel, before.model)
    name = str(job.method)
    solver, options = look_up(model, name, SOLVERS)
    needs = solver.needs(model)
    needs.require(name, job.memory_limit)
    with job.memory.holding(job.held(needs)):
        logger.info("%s: solving by %s", job.name, name)
        watch = Stopwatch()
        search = _new_search(job, before, name, needs, bool(job.request.certificate))
        start = job.first_solution
        if start is not None and job.presolved:
            start = np.flatnonzero(np.isin(job.presolved.kept, start))
        search.offer_solution(start)
        _run(job, search, partial(_solve, job, partial(solver.run, **options)))
        search.charge(watch)
    return search


def _solve(job: Job, run: Callable[[Search], None], search: Search) -> None:
    """Run a solver from the start, or go on from the job's checkpoint."""
    if not search.model.oracle.most:
        search.offer_solution(np.empty(0, int))
        return search.prove(math.inf)  # There is no other solution.
    search.prove(search.model.floor_within(search.deadline))
    checkpoint = job.checkpoint
    if checkpoint and job.standard:
        checkpoint.exponents = job.standard.exponents
        checkpoint.presolve = job.presolved.record if job.presolved else {}
    with checkpoint.keeping(search) if checkpoint else nullcontext():
        if search.frontier and search.wanted == 1 and search.verdict():
            return  # The saved bounds prove it already.
        if search.frontier:
            go_on(search, search.frontier)
        else:
            run(search)


def search_briefly(job: Job, stage: Stage, latest: Bounds, best: Bounds) -> None:
    """Search locally for a short while, starting from a stage's relaxation."""
    watch = Stopwatch()
    seconds = min(stage.searches * job.request.seconds, job.seconds_left(latest))
    search = Search(
        model=cast(StandardModel, latest.model),
        lower_bound=max(latest.lower_bound, best.lower_bound),
        deadline=job.deadline(seconds, None, Needs()),
        machine=job.machine,
        random=np.random.default_rng(stage.seed),
    )
    search.offer_solution(latest.solution)
    patience = _SETTINGS.long_patience if search.solution is None else _SETTINGS.patience
    search_locally(search, best if latest.primal is None else latest, search.deadline, patience)
    if latest.offer_solution(search.solution):
        latest.status = latest.verdict() or latest.status
    latest.charge(watch)


def branching_method(
    job: Job, best: Bounds, multipliers_of: Mapping[str, Multipliers]
) -> Method | None:
    """Return the strongest method so far that a search can use, if the limits allow a search."""
    if not best.model:
        return None
    methods = entries_for(best.model, BOUNDS)
    names = [best.method or "", *reversed(list(multipliers_of))]
    usable = (methods[name] for name in names if name in multipliers_of)
    method = next((each for each in usable if each.searches), None)
    return method if method and _has_room_to_branch(job, best, method) else None


def has_cheap_nodes(job: Job, best: Bounds, name: str) -> bool:
    """Tell whether the compiled search on this bound is likely to pass any dearer bound."""
    model = cast(StandardModel, best.model)
    method = entries_for(model, BOUNDS)[name]
    is_suited = compiles(model, method) and has_quick_oracle(model) and suits_cheap_nodes(model)
    return is_suited and _has_room_to_branch(job, best, method)


def _has_room_to_branch(job: Job, best: Bounds, method: Method) -> bool:
    """Tell whether the problem can branch, with memory and time enough for this method."""
    seconds = job.seconds_left(best)
    if not (job.problem and job.problem._branches and seconds < math.inf):
        return False
    needs = method.node_needs(cast(StandardModel, best.model))
    return needs.fits(job.memory_limit / 2) and seconds > _SETTINGS.least_steps * needs.seconds


def branch(job: Job, best: Bounds, method: Method, multipliers: Multipliers) -> None:
    """Search for the time left, and raise the bounds of `best` by what it finds.

    The multipliers of `best` stay the root's, so that a later run can go on from them.
    """
    logger.info("%s: branching by %s", job.name, method.name)
    request = job.request
    needs = method.needs(best.model)
    root = best if method.name == best.method else Bounds(multipliers=multipliers)
    with job.memory.holding(job.held(needs)), blas_threads(1):
        watch = Stopwatch()
        records = request.certificate is not False and not request.brief
        search = _new_search(job, best, method.name, needs, records)
        search.most_proof_bytes = math.inf if request.certificate else _SETTINGS.unasked_bytes
        search.offer_solution(best.solution)
        search.prove_for_all(best.lower_bound)
        _run(job, search, partial(below_root, method=method.name, root=root))
        best.charge(watch)
    best.offer_solution(search.solution)
    best.status = search.status
    if search.lower_bound > best.lower_bound:
        best.lower_bound = search.lower_bound
        best.proof_log = search.proof_log
        best.history = np.append(best.history[:-1], search.lower_bound)
        nodes = "1 node" if search.iterations == 1 else f"{search.iterations:,} nodes"
        best.message = f"the bound comes from a search of {nodes}"
    if search.status == "time_limit" and search.proof_is_too_large:
        best.note("it ended early, since its proof grew large; `solve` has no such limit")
    if search.status in ("error", "infeasible"):
        best.message = search.message


def _new_search(job: Job, before: Bounds, method: str, needs: Needs, records: bool) -> Search:
    """Return an empty search with the job's limits and options."""
    request = job.request
    return Search(
        model=cast(StandardModel, before.model),
        method=method,
        seconds=before.seconds,
        compile_seconds=before.compile_seconds,
        proof_log=ProofLog() if records else None,
        deadline=job.deadline(job.seconds_left(before), request.iterations, needs),
        machine=replace(job.machine, memory=job.held(needs)),
        random=np.random.default_rng(request.seed or 0),
        wanted=request.solutions or 1,
        gap=request.gap or 0.0,
        offset=(job.presolved.offset if job.presolved else 0.0) + _gap_constant(job),
        show=partial(_show, job),
        repairs=request.heuristic is not False,
        cluster=request.cluster,
    )


def _run(job: Job, search: Search, run: Callable[[Search], None]) -> None:
    """Run a search and settle its status, keeping what it found if it fails."""
    try:
        run(search)
    except OutOfTime:
        search.cut_short = True
    except Exception as error:  # What the search has found still holds.
        search.conclude()
        search.end("error", failed(job.name, error))
        return
    search.conclude()


def _show(job: Job, lower: float, upper: float) -> None:
    """Report the bounds to the progress display, in the user's own units."""
    if job.show and job.standard:
        constant = _gap_constant(job)
        job.show(job.name, *job.standard.bounds_for(lower - constant, upper - constant))


def _gap_constant(job: Job) -> float:
    """Return the objective's constant if a gap is asked for, since that is relative to it too."""
    return job.constant if job.request.gap else 0.0
