"""Run the stages of `bound`: each method of a schedule, its repair, and any final search."""

import math
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from lagjax._api.job import Job, Order, Steps, ending
from lagjax._api.repairing import first_costs, repair_alone
from lagjax._api.request import Request
from lagjax._api.searching import branch, branching_method, has_cheap_nodes, search_briefly
from lagjax._bounds.custom import Custom
from lagjax._bounds.entry import Method, look_up
from lagjax._bounds.formulation import Following, Formulation
from lagjax._bounds.methods import (
    BOUNDS,
    Stage,
    StageProgress,
    default_schedule,
    fits,
    resumed_stage,
    single_method,
)
from lagjax._bounds.so_far import Bounds
from lagjax._bounds.stacks import Formulations
from lagjax._core.relaxation import Relaxation
from lagjax._model import Stack, StandardModel
from lagjax._presolve.presolved import screened
from lagjax._problems import Problem
from lagjax._runtime.scheduler import compile_ahead
from lagjax._runtime.task import Task
from lagjax._search.heuristics.repair import LATEST_REPAIR, repair_needs
from lagjax._util.errors import InputError, logger
from lagjax._util.needs import Needs
from lagjax.rules import Bundle
from subproblems.support.clock import Deadline, OutOfTime, Stopwatch, now
from subproblems.support.shapes import Multipliers


@dataclass(frozen=True)
class StageSettings:
    """Hold the tuned numbers that divide a run's time among its stages."""

    # A cheaper method that warms a stage up gets this share of the time.
    warm_up_share: float = 0.15
    # It also gets at most this many iterations.
    warm_up_iterations: int = 3100
    # Time is set aside for the last repair only if that needs less than this share.
    repair_share: float = 0.3
    # A solution counts as far from its bound beyond this relative gap.
    wide_gap: float = 0.1


_SETTINGS = StageSettings()
_NO_DUAL_GAP = (
    "{} has no dual gap here; that needs rows that are all listed, "
    "as for degree, conflicts, and linear with no conflicts or separate"
)


class _Relaxed(NamedTuple):
    """The bounds are those of one stage's method, or of a cheaper one that ran in its place."""

    bounds: Bounds
    excuse: str | None = None  # It says why the method itself did not run.
    is_repaired: bool = False  # The stack that it ran in was repaired already.


def bounded(job: Job, best: Bounds) -> Steps[Job]:
    """Raise the bounds in `best`, by the default schedule or by the job's one method.

    A rule, a number of iterations or a warm start belongs to one method.
    """
    request = job.request
    if best.model is None:
        yield from _own_relaxation(job, best)
        return job
    if not (job.method or request.rule or request.iterations or request.dual_gap or job.start):
        return (yield from _by_default(job, best))
    earlier = job.start.method if job.start else None
    name = job.method or earlier or single_method(best.model, job.memory_limit)
    if request.dual_gap and not look_up(best.model, name, BOUNDS)[0].build:
        raise InputError(_NO_DUAL_GAP.format(name))
    job = job._replace(method=name)
    stage = Stage(name, iterations=request.iterations, rule=request.rule)
    with ending(best, job.name):
        start = job.start.multipliers if job.start else None
        best.absorb((yield from _run(job, stage, best, start, is_first=True)))
    return job


def _by_default(job: Job, best: Bounds) -> Steps[Job]:
    """Give each planned method a turn, resume the one that will lead, and then search."""
    assert best.model
    stages = default_schedule(best.model, job.seconds_left(best), job.memory_limit)
    progress: list[StageProgress] = []
    multipliers_of: dict[str, Multipliers] = {}
    has_resumed = False
    # Many cheap nodes may take the place of a dear bound, which is one that yields to its rivals.
    branches_soon = stages[-1].yields and has_cheap_nodes(job, best, stages[0].method)
    with ending(best, job.name):
        while stages:
            stage, *stages = stages
            # A rival counts with half of the time left, since a stage must run a while before it
            # yields.
            forecasts = [each.forecast(job.seconds_left(best) / 2) for each in progress]
            stage = stage._replace(
                rival=max(forecasts, default=-math.inf), is_last=not stages, seed=len(progress)
            )
            start = multipliers_of.get(stage.after or "")
            later = [] if branches_soon else stages
            latest = yield from _run(job, stage, best, start, is_first=not progress, later=later)
            if latest.method and latest.multipliers is not None:
                multipliers_of.setdefault(latest.method, latest.multipliers)
            progress.append(StageProgress.of(latest.method or stage.method, latest, best))
            best.absorb(latest)
            if best.is_final or job.seconds_left(best) <= 0:
                break
            # We screen straight after the linear stage, before another has multipliers for all the
            # variables.
            if stages and len(multipliers_of) == 1 and (smaller := _screen(job, best)):
                job = smaller
                multipliers_of = {str(best.method): np.asarray(best.multipliers)}
            if branches_soon and branching_method(job, best, multipliers_of):
                break
            if not (stages or has_resumed):
                has_resumed = True
                to_pass = (
                    best.lower_bound if branching_method(job, best, multipliers_of) else -math.inf
                )
                stages = resumed_stage(progress, job.seconds_left(best), to_pass)
            if stages:
                yield None
        if not best.is_final and (method := branching_method(job, best, multipliers_of)):
            branch(job, best, method, multipliers_of[method.name])
        elif best.status == "iteration_limit":
            best.status = "time_limit"  # The user set no limit on iterations.
    return job


def _screen(job: Job, best: Bounds) -> Job | None:
    """Drop the edges that the bound's reduced costs rule out, and return the new job, if any."""
    watch = Stopwatch()
    smaller = job.presolved and screened(job.presolved, best)
    best.charge(watch)
    if not smaller:
        return None
    logger.info("%s: %d edges are left by reduced cost", job.name, len(smaller.kept))
    return job._replace(presolved=smaller)


def _run(
    job: Job,
    stage: Stage,
    best: Bounds,
    start: object,
    *,
    is_first: bool,
    later: Sequence[Stage] = (),
) -> Steps[Bounds]:
    """Run one stage, and return its bounds with a solution made from them."""
    repairs = job.request.heuristic is not False
    latest, excuse, is_repaired = yield from _relax(job, stage, best, start, is_first, repairs)
    if excuse and not latest.is_final:
        has_bound = latest.lower_bound > -math.inf
        source = f"the bound of {latest.method}" if has_bound else "the trivial bound"
        latest.end(
            "interrupted" if job.stop.is_set() else "time_limit", f"{excuse}; this is {source}"
        )
    if latest.lower_bound > -math.inf or is_first:
        watch = Stopwatch()
        latest.raise_to_trivial(Deadline(job.seconds_left(latest), stop=job.stop))
        latest.charge(watch)
    if not repairs:
        return latest
    try:
        if not is_repaired:
            repair_alone(job, latest)
        # After the first stage, local search runs only if there is no solution yet.
        if stage.searches and not latest.is_final and best.solution is None:
            _compile_ahead(job, later, latest)
            search_briefly(job, stage, latest, best)
    except Exception:
        best.absorb(latest)  # A heuristic's failure does not undo the bound.
        raise
    return latest


def _compile_ahead(job: Job, stages: Sequence[Stage], latest: Bounds) -> None:
    """Compile the later stages on a spare core, if the gap is so wide that they will run."""
    model = cast(StandardModel, latest.model)
    is_far = latest.upper_bound - latest.lower_bound > _SETTINGS.wide_gap * abs(latest.lower_bound)
    for stage in stages if is_far and job.machine.threads > 1 else ():
        method, options = look_up(model, stage.method, BOUNDS)
        if method.build and not stage.after:
            formulation = method.formulation(model, job.request.dtype, None, **options)
            task = Task(job.name, Bounds(model), formulation, formulation.default_rule)
            compile_ahead(task, job.machine, job.stop)


def _relax(
    job: Job, stage: Stage, best: Bounds, start: object, is_first: bool, repairs: bool = False
) -> Steps[_Relaxed]:
    """Run the stage's method, or a cheaper one if there is no time for it."""
    model = cast(StandardModel, best.model)
    method, options = look_up(model, stage.method, BOUNDS)
    needs = method.needs(model)
    needs.require(stage.method, job.memory_limit)
    deadline = job.deadline(_seconds(job, stage, best, needs), stage.iterations, needs)
    latest = Bounds(
        model, method=method.name, seconds=best.seconds, compile_seconds=best.compile_seconds
    )
    least = needs.seconds + (0 if start is None else needs.closing)  # A start is certified too.
    if not model.oracle.most:
        latest.offer_solution(np.empty(0, int))
        latest.lower_bound = latest.upper_bound
        return _Relaxed(latest.end_within(deadline))
    if not deadline.affords(least):
        excuse = f"there was no time for {method.name}, which needs about {least:.1f} s here"
        logger.info("%s: %s", job.name, excuse)
        usable = (name for name in method.fallbacks if fits(model, name, job.memory_limit))
        if is_first and (fallback := next(usable, None)):
            cheaper = Stage(fallback, iterations=stage.iterations)
            relaxed = yield from _relax(job, cheaper, best, None, is_first, repairs)
            return relaxed._replace(excuse=excuse)
        return _Relaxed(latest.end("time_limit"), excuse if is_first or job.method else None)
    if method.host:
        return _Relaxed(_on_host(job, method, options, start, latest, deadline, needs))

    with job.memory.holding(needs.memory):
        watch = Stopwatch()
        dtype = job.request.dtype
        key = id(model), stage.method, dtype and dtype.itemsize
        formulation = job.once(
            key, partial(method.formulation, model, dtype, job.request.room, **options)
        )
    if isinstance(formulation, Following):
        if formulation.warm_up and not (job.start or stage.after):
            best.charge(watch)
            return (yield from _after_warm_up(job, stage, formulation.warm_up, best, is_first))
        formulation = formulation.after(best) if start is None else formulation.resuming()
    logger.info("%s: bounding by %s", job.name, stage.method)
    task = _task(job, stage, formulation, start, latest, deadline, needs, watch)
    ended: Bounds = yield Order(job, task, repairs, is_all=stage.method == job.method)
    return _Relaxed(ended, is_repaired=repairs and ended.lower_bound > -math.inf)


def _seconds(job: Job, stage: Stage, best: Bounds, needs: Needs) -> float:
    """Return a stage's seconds, less what its repair and its local search will need."""
    left = job.seconds_left(best)
    seconds = min(max(stage.share * left, 2 * needs.seconds), left)
    if job.request.heuristic is False or seconds == math.inf:
        return seconds
    # On a large graph a repair takes more than the moment that it may run past the limit.
    needed = repair_needs(cast(StandardModel, best.model)).seconds
    if LATEST_REPAIR < needed < _SETTINGS.repair_share * seconds:
        seconds -= needed
    return seconds * (1 - stage.searches) if stage.is_last and best.solution is None else seconds


def _after_warm_up(
    job: Job, stage: Stage, name: str, best: Bounds, is_first: bool
) -> Steps[_Relaxed]:
    """Run a cheaper method and start the stage from it. The better bound counts as the stage's."""
    iterations = min(stage.iterations or _SETTINGS.warm_up_iterations, _SETTINGS.warm_up_iterations)
    first, excuse, _ = yield from _relax(
        job, Stage(name, _SETTINGS.warm_up_share, iterations), best, None, is_first
    )
    if first.is_final or excuse:
        return _Relaxed(first, excuse)
    best.absorb(first)
    yield None
    main, excuse, _ = yield from _relax(
        job, stage._replace(after=name), best, first.multipliers, False
    )
    both = Bounds(main.model)
    both.absorb(best)
    both.absorb(main)
    if main.rule:
        both.rule = main.rule
        both.iterations = main.iterations
        both.history = np.maximum(main.history, best.lower_bound)
    return _Relaxed(both, excuse)


def _on_host(
    job: Job,
    method: Method,
    options: Mapping[str, str],
    start: object,
    before: Bounds,
    deadline: Deadline,
    needs: Needs,
) -> Bounds:
    """Run a method that needs no compiled loop, and return its bounds."""
    assert method.host
    logger.info("%s: bounding by %s", job.name, method.name)
    run = partial(method.host, before.model, **options)
    is_bare = job.start is not None and job.start.method is None
    if method.takes_start and is_bare and np.asarray(start).ndim == 2:
        run = partial(run, start=start)
    with job.memory.holding(job.held(needs)):
        watch = Stopwatch()
        try:
            bounds = run(replace(deadline, started=now()))
        except OutOfTime:
            bounds = Bounds(before.model).end_within(deadline, finished=False)
            bounds.note(f"there was no time for {method.name}; this is the trivial bound")
    bounds.method = method.name
    bounds.seconds = before.seconds
    bounds.compile_seconds = before.compile_seconds
    bounds.charge(watch)
    return bounds


def _own_relaxation(job: Job, best: Bounds) -> Steps[None]:
    """Bound a user's own relaxation, and absorb the outcome in `best`."""
    request = job.request
    if request.method is not None:
        raise InputError("a relaxation of your own takes no method")
    custom = job.once(
        "own", lambda: Custom(cast(Relaxation, request.source), request.dtype).noticing_callbacks()
    )
    custom.needs.require("this relaxation", job.memory_limit)
    start = getattr(request.warm_start, "multipliers", request.warm_start)
    stage = Stage("custom", iterations=request.iterations, rule=request.rule)
    task = _task(job, stage, custom, start, best, Deadline(request.seconds), Needs(), Stopwatch())
    best.absorb((yield Order(job, task, repairs=False)))
    if best.lower_bound > custom.ceiling and best.upper_bound == math.inf:
        best.end("infeasible", f"the dual is unbounded: its bound has passed {custom.ceiling:g}")


def _task(
    job: Job,
    stage: Stage,
    formulation: Formulation,
    start: object,
    latest: Bounds,
    deadline: Deadline,
    needs: Needs,
    watch: Stopwatch,
) -> Task:
    """Build a stage's task, and charge it the set-up that the `watch` has timed."""
    model = latest.model
    dual_gap = job.request.dual_gap
    if dual_gap and not (model and Formulations.of([formulation], Stack([model])).has_estimates):
        raise InputError(_NO_DUAL_GAP.format(job.method))
    rule = formulation.rule_for(stage.rule or (Bundle() if dual_gap else None))
    target = job.request.upper_bound
    if target is not None and job.standard:
        target = job.standard.bound_from(target)
    if target is None and model and rule and rule._aims and job.request.heuristic is not False:
        target = job.once(id(model), lambda: first_costs(job, Stack([model]), deadline).item())
    try:
        checked = None if start is None else formulation.warm_start(cast(np.ndarray, start))
    except InputError as error:
        raise InputError(
            f"the warm start does not fit {latest.method or job.method}: {error}"
        ) from None
    until = latest.seconds + deadline.seconds
    latest.rule = str(rule) if rule else None
    latest.charge(watch)
    return Task(
        job.name,
        latest,
        formulation,
        rule,
        iterations=stage.iterations or math.inf,
        time_limit=until,
        start=checked,
        upper_bound=math.inf if target is None else target,
        rival=stage.rival if stage.yields else -math.inf,
        precedes_search=stage.yields and job.problem is not None and job.problem._spans,
        dual_gap=dual_gap,
        offset=(job.presolved.offset if job.presolved else 0.0) + job.constant,
        needs=needs,
        allowance=deadline,
        spent=latest.seconds,
    )


def bucket_of(request: Request) -> Hashable:
    """Return a value that is equal for two requests that one compiled program can run.

    Preprocessing may still shrink their problems. The value is None if there is no such program.
    """
    if request.solve or not isinstance(request.source, Problem):
        return None
    model = request.source._standard.model
    with suppress(InputError):
        method, options = look_up(model, request.method or single_method(model), BOUNDS)
        if method.build and model.oracle.most and not model.obstacle():
            formulation = method.formulation(model, request.dtype, request.room, **options)
            return Task("", Bounds(), formulation, formulation.rule_for(request.rule)).signature
    return None
