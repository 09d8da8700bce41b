"""The cases of one call: its threads take them through their steps."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Self

from lagjax._api.bars import Bars
from lagjax._api.case import Case, Shared
from lagjax._api.closing import result_of
from lagjax._api.request import Request
from lagjax._api.result import Result
from lagjax._bounds.so_far import Bounds
from lagjax._runtime.devices import Machine
from lagjax._runtime.memory import SharedMemory
from lagjax._runtime.scheduler import run_tasks
from lagjax._runtime.thread_limits import blas_threads
from lagjax._runtime.workers import in_threads
from lagjax._util.log import failed

Stage = Callable[[Case], None]


class Batch:
    """A case gets its `Result` as soon as it is over. One that fails is over, and the rest go on.

    `finished` gets each result as it comes, one call at a time.
    """

    def __init__(
        self,
        requests: Sequence[Request],
        machine: Machine,
        *,
        progress: bool = False,
        finished: Callable[[int, Result], None] = lambda index, result: None,
        stop: threading.Event | None = None,
    ) -> None:
        self._machine = machine
        self._finished = finished
        self._stop = stop or threading.Event()
        self._bars = Bars(len(requests), progress)
        self._lock = threading.Lock()
        self._results: dict[int, Result] = {}
        # The cores go to different instances first, and any that are left to each one's search.
        self._threads = max(1, min(machine.threads, len(requests)))
        threads = machine.threads // self._threads
        share = replace(machine, threads=threads, memory=machine.memory / self._threads)
        # A search keeps its cores busy with nodes, and has none to spare for BLAS.
        self._blas_threads = 1 if any(request.solve for request in requests) else threads
        memory = SharedMemory(machine.memory)
        shared: dict[int, Shared] = defaultdict(Shared)
        self._open = {
            index: Case(
                request,
                shared[id(request.source)],
                share,
                memory,
                machine.memory_limit,
                self._stop,
                partial(self._bars.show, index),
            )
            for index, request in enumerate(requests)
        }

    def __enter__(self) -> Self:
        self._settings = ExitStack()
        self._settings.enter_context(self._bars)
        self._settings.enter_context(blas_threads(self._blas_threads))
        return self

    def __exit__(self, *_: object) -> None:
        self._settings.close()

    @property
    def unfinished(self) -> bool:
        return bool(self._open) and not self._stop.is_set()

    def each(self, *stages: Stage) -> None:
        """Take each open case through these stages.

        A stage may leave a task. Those of all cases then run together, and each case goes on with
        its next stage when its own has ended.
        """
        remaining = {index: deque(stages) for index in self._open}
        waiting = deque(self._open)

        def begin() -> None:
            while not self._stop.is_set():
                try:
                    index = waiting.popleft()
                except IndexError:
                    return
                self._apply(index, remaining[index])

        def go_on(index: int) -> None:
            self._open[index].task = None
            self._apply(index, remaining[index])

        in_threads(begin, self._threads, self._stop)
        tasks = {index: case.task for index, case in self._open.items() if case.task}
        run_tasks(tasks, self._machine, self._stop, go_on, self._bars.advance)

    def results(self) -> list[Result]:
        """In the requests' order. A case that is still open was interrupted."""
        for index in list(self._open):
            self._apply(index, deque([_interrupt]))
        return [result for _, result in sorted(self._results.items())]

    def _apply(self, index: int, stages: deque[Stage]) -> None:
        case = self._open[index]
        try:
            while stages and not (case.over or case.task):
                stages.popleft()(case)
        except Exception as error:
            case.end("error", failed(case.name, error))
        if case.over:
            self._deliver(index, _result_or_error(case))

    def _deliver(self, index: int, result: Result) -> None:
        with self._lock:
            del self._open[index]
            self._results[index] = result
            self._bars.finish(index)
            self._finished(index, result)


def _result_or_error(case: Case) -> Result:
    try:
        return result_of(case)
    except Exception as error:
        case.bounds = Bounds()  # they may be half way back from the presolve
        case.end("error", failed(case.name, error))
        return result_of(case)


def _interrupt(case: Case) -> None:
    case.end("interrupted")
    case.bounds.raise_to_trivial()
