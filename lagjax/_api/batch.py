"""The cases of one call: its threads take them through their steps."""

import threading
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Self

from lagjax._api.bars import Bars
from lagjax._api.case import Case, Shared, Together, Unshared
from lagjax._api.closing import result_of
from lagjax._api.request import Request
from lagjax._api.result import Result
from lagjax._bounds.so_far import Bounds
from lagjax._runtime.devices import Machine, blas_threads
from lagjax._runtime.scheduler import run_tasks
from lagjax._runtime.workers import SharedMemory, share_out, together
from lagjax._util.log import failed

Stage = Callable[[Case], None] | Together
Stages = tuple[Stage, ...]

_COHORT = 128  # cases that a thread takes at once, for a stage that gains by it


class Batch:
    """A case gets its `Result` as soon as it is over. One that fails is over, and the rest go on.

    `finished` gets each result as it comes, one call at a time.
    """

    def __init__(
        self,
        requests: Sequence[Request],
        machine: Machine,
        stop: threading.Event,
        *,
        progress: bool = False,
        finished: Callable[[int, Result], None] = lambda index, result: None,
    ) -> None:
        self._machine = machine
        self._finished = finished
        self._stop = stop
        self._bars = Bars(len(requests)) if progress else None
        self._lock = threading.Lock()
        self._results: dict[int, Result] = {}
        # The cores go to different instances first, and any that are left to each one's search.
        self._threads = max(1, min(machine.threads, len(requests)))
        threads = machine.threads // self._threads
        share = replace(
            machine,
            threads=threads,
            memory=machine.memory / self._threads,
            device_memory=machine.device_memory / self._threads,
        )
        # A search keeps its cores busy with nodes, and has none to spare for BLAS.
        self._blas_threads = 1 if any(request.solve for request in requests) else threads
        memory = SharedMemory(machine.memory)
        counts = Counter(id(request.source) for request in requests)
        least = 2 if len(requests) > _COHORT else 1
        shared = {source: Shared() for source, count in counts.items() if count >= least}
        unshared = Unshared()
        never = threading.Event()
        self._open = {
            index: Case(
                request,
                shared.get(id(request.source), unshared),
                share,
                memory,
                machine.memory_limit,
                self._stop,
                partial(self._bars.show, index) if self._bars else None,
                threading.Event() if machine.strict else never,
            )
            for index, request in enumerate(requests)
        }

    def __enter__(self) -> Self:
        self._settings = ExitStack()
        if self._bars:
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
        remaining = dict.fromkeys(self._open, stages)
        cohort = _COHORT if isinstance(stages[0], Together) else 1

        def begin(indices: list[int]) -> None:
            remaining.update(self._apply(indices, stages))

        def go_on(indices: list[int]) -> None:
            for index in indices:
                self._open[index].task = None
            for later in {remaining[index] for index in indices}:
                self._apply([index for index in indices if remaining[index] == later], later)

        share_out(begin, self._open, cohort, self._threads, self._stop)
        tasks = {index: case.task for index, case in self._open.items() if case.task}
        run_tasks(
            tasks, self._machine, self._stop, go_on, self._bars.advance if self._bars else None
        )

    def results(self) -> list[Result]:
        """In the requests' order. A case that is still open was interrupted."""
        self._apply(list(self._open), (_interrupt,))
        return [result for _, result in sorted(self._results.items())]

    def _apply(self, indices: list[int], stages: Stages) -> dict[int, Stages]:
        """Returns the stages that are left for each case that waits for its task."""
        going = [(index, self._open[index]) for index in indices]
        remaining = {}
        for place, stage in enumerate(stages, 1):
            if not going:
                break
            _run(stage, going)
            before = going
            going = []
            for index, case in before:
                if case.over:
                    self._deliver(index, _result_or_error(case))
                elif case.task:
                    remaining[index] = stages[place:]
                else:
                    going.append((index, case))
        return remaining

    def _deliver(self, index: int, result: Result) -> None:
        with self._lock:
            del self._open[index]
            self._results[index] = result
            if self._bars:
                self._bars.finish(index)
            self._finished(index, result)


def _run(stage: Stage, cases: list[tuple[int, Case]]) -> None:
    if isinstance(stage, Together):
        return together(stage.work, [case for _, case in cases], _fail)
    for _, case in cases:
        try:
            stage(case)
        except Exception as error:
            _fail(case, error)


def _fail(case: Case, error: Exception) -> None:
    case.end("error", failed(case.name, error))


def _result_or_error(case: Case) -> Result:
    try:
        return result_of(case)
    except Exception as error:
        case.bounds = Bounds()  # they may be half way back from the presolve
        _fail(case, error)
        return result_of(case)


def _interrupt(case: Case) -> None:
    case.end("interrupted")
    case.bounds.raise_to_trivial()
