"""From requests to results: read the instances, formulate them, and hand them to the engine."""

import dataclasses
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._engine.devices import Machine
from lagjax._engine.run import Task
from lagjax._engine.scheduler import Observer, run_tasks
from lagjax._engine.workers import in_threads
from lagjax._errors import InputError, describe
from lagjax._formats import instance_name, read
from lagjax._problems import TreeProblem
from lagjax._progress import Bars
from lagjax._relaxations import METHODS, choose_method
from lagjax._relaxations.custom import Custom
from lagjax._relaxations.formulation import Formulation
from lagjax._relaxations.protocol import Relaxation
from lagjax._requests import Request
from lagjax._result import Result

# With no limit given, a run ends within a minute, compilation and certification included.
_DEFAULT_SECONDS = 50.0


def run_requests(
    requests: Sequence[Request],
    machine: Machine,
    *,
    progress: bool = False,
    finished: Callable[[int, Result], None] | None = None,
    stop: threading.Event | None = None,
) -> list[Result]:
    """A result for each request. `finished` gets each one as it comes, one call at a time."""
    results: dict[int, Result] = {}
    tasks: dict[int, Task] = {}
    stop, lock = stop or threading.Event(), threading.Lock()
    unread = deque(_by_formulation(requests))

    def finish(index: int, result: Result) -> None:
        if requests[index].brief:
            result = dataclasses.replace(result, multipliers=None, primal=None)
        with lock:
            results[index] = result
            bars.finish(index)
            if finished:
                finished(index, result)

    def prepare() -> None:
        while not stop.is_set() and (indices := _pop(unread)):
            draft, formulation = _formulate(requests[indices[0]])
            for index in indices:
                prepared = _task(requests[index], draft, formulation)
                if isinstance(prepared, Task):
                    tasks[index] = prepared
                else:
                    finish(index, prepared)
                draft = dataclasses.replace(draft, seconds=0.0)

    with Bars(len(requests), progress) as bars:
        in_threads(prepare, max(1, min(machine.threads, len(unread))), stop)
        run_tasks(dict(sorted(tasks.items())), machine, Observer(finish, bars.advance), stop)
        for index in (index for indices in unread for index in indices):
            finish(index, Result(instance=_name(requests[index].source), status="interrupted"))
    return [results[index] for index in range(len(requests))]


def bucket_of(request: Request) -> Hashable:
    """Equal for two requests that one compiled program runs."""
    task = _task(request, *_formulate(request))
    return task.signature if isinstance(task, Task) else None


def _by_formulation(requests: Sequence[Request]) -> Iterable[list[int]]:
    groups: dict[tuple, list[int]] = {}
    for index, request in enumerate(requests):
        key = id(request.source), request.method, str(request.dtype)
        groups.setdefault(key, []).append(index)
    return groups.values()


def _pop(queue: deque[list[int]]) -> list[int]:
    try:
        return queue.popleft()
    except IndexError:
        return []


def _name(source: Any) -> str:
    if isinstance(source, Path):
        return instance_name(source)
    return source.name if isinstance(source, TreeProblem) else type(source).__name__


def _formulate(request: Request) -> tuple[Result, Formulation | None]:
    """A draft of the result and the formulation, or the final result if there is nothing to run."""
    draft = Result(instance=_name(request.source), status="error")
    try:
        source = read(request.source) if isinstance(request.source, Path) else request.source
        started = time.perf_counter()
        if isinstance(source, TreeProblem):
            draft = dataclasses.replace(draft, problem=source.kind, _source=source)
            method = choose_method(source.kind, request.method)
            draft = dataclasses.replace(draft, method=method)
            if answer := _trivial_answer(source, draft):
                return answer, None
            formulation = METHODS[source.kind][method](source, request.dtype)
        elif isinstance(source, Relaxation):
            draft = dataclasses.replace(draft, problem="custom", method="custom")
            if request.method is not None:
                raise InputError("a relaxation of your own takes no method")
            formulation = Custom(source, request.dtype)
        else:
            raise InputError(f"expected a problem, a path or a relaxation, not {_name(source)}")
    except Exception as error:
        return dataclasses.replace(draft, message=describe(error)), None
    return dataclasses.replace(draft, seconds=time.perf_counter() - started), formulation


def _trivial_answer(problem: TreeProblem, draft: Result) -> Result | None:
    if reason := problem._obstacle():
        return dataclasses.replace(draft, status="infeasible", message=reason)
    if problem.num_vertices > 1:
        return None
    empty = np.empty(0, int)
    return dataclasses.replace(
        draft, status="optimal", lower_bound=0.0, upper_bound=0.0, _tree=empty
    )


def _task(request: Request, draft: Result, formulation: Formulation | None) -> Task | Result:
    if formulation is None:
        return dataclasses.replace(draft, rule=str(request.rule) if request.rule else None)
    rule = formulation.default_rule and (request.rule or formulation.default_rule)
    draft = dataclasses.replace(draft, rule=str(rule) if rule else None)
    start = request.warm_start
    start = start.multipliers if isinstance(start, Result) else start
    try:
        start = None if start is None else formulation.warm_start(start)
    except InputError as error:
        return dataclasses.replace(draft, message=describe(error))
    # A limit on time would make a run with a limit on iterations depend on the machine.
    time_limit = request.time_limit or (math.inf if request.iterations else _DEFAULT_SECONDS)
    upper_bound = math.inf if request.upper_bound is None else request.upper_bound
    iterations = request.iterations or math.inf
    return Task(draft, formulation, rule, iterations, time_limit, start, upper_bound)
