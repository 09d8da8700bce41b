"""From requests to results: advance all their plans, and batch what they ask of the engine."""

import dataclasses
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial

from lagjax._engine.devices import Machine
from lagjax._engine.memory import SharedMemory
from lagjax._engine.pools import blas_threads
from lagjax._engine.run import Task
from lagjax._engine.scheduler import Observer, run_tasks
from lagjax._engine.workers import in_threads
from lagjax._errors import InputError
from lagjax._methods import BOUNDS, look_up
from lagjax._plans import Context, Shared, plan, source_name
from lagjax._portfolio import single_method
from lagjax._progress import Bars
from lagjax._requests import Request
from lagjax._result import Result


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
    shared: dict[int, Shared] = defaultdict(Shared)
    bars = Bars(len(requests), progress)
    # The cores go to different instances first, and any that are left to each one's search.
    running = max(1, min(machine.threads, len(requests)))
    share = dataclasses.replace(
        machine, threads=machine.threads // running, memory=machine.memory / running
    )
    memory = SharedMemory(machine.memory)

    def context(index: int) -> Context:
        own = shared[id(requests[index].source)]
        show = partial(bars.show, index)
        return Context(own, stop, share, show, memory, machine.memory_limit, threading.Event())

    plans = [plan(request, context(index)) for index, request in enumerate(requests)]
    unstarted = deque(range(len(plans)))
    shared.clear()  # so that each is freed with its last plan

    def finish(index: int, result: Result) -> None:
        if requests[index].brief:
            result = dataclasses.replace(
                result, multipliers=None, primal=None, _reduction=None, _prices=None
            )
        with lock:
            results[index] = result
            bars.finish(index)
            if finished:
                finished(index, result)

    def resume(index: int, result: Result | None) -> None:
        try:
            tasks[index] = plans[index].send(result)  # type: ignore[arg-type]
        except StopIteration as end:
            finish(index, end.value)

    def start() -> None:
        while not stop.is_set():
            try:
                index = unstarted.popleft()
            except IndexError:
                return
            resume(index, None)

    # A search keeps its cores busy with nodes, and has none to spare for BLAS.
    searching = any(request.solve for request in requests)
    with bars, blas_threads(1 if searching else share.threads):
        in_threads(start, running, stop)
        while tasks:
            waiting = {index: tasks.pop(index) for index in sorted(tasks)}
            run_tasks(waiting, machine, Observer(resume, bars.advance), stop)
        for index in unstarted:
            name = source_name(requests[index].source)
            finish(index, Result(instance=name, status="interrupted"))
    return [results[index] for index in range(len(requests))]


def bucket_of(request: Request) -> Hashable:
    """Equal for two requests on problems that one compiled program runs, unless preprocessing
    shrinks them. None where there is no such program."""
    problem = request.source
    with suppress(InputError):
        name = request.method or single_method(problem)
        method, options = look_up(problem, name, BOUNDS)
        if not (request.solve or method.on_host) and problem._count and not problem._obstacle():
            formulation = method.build(problem, request.dtype, **options)
            rule = formulation.rule_for(request.rule)
            return Task(Result(instance="", status="error"), formulation, rule).signature
    return None
