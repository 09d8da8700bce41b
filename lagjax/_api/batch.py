"""Run a batch: take every request through the pipeline, and stack the tasks that they give."""

import gc
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

from lagjax._api.job import Cache, Interrupted, Job, Order, Steps
from lagjax._api.pipeline import pipeline
from lagjax._api.progress import Bars
from lagjax._api.repairing import repair_stack
from lagjax._api.request import Request, numbered
from lagjax._api.result import Result
from lagjax._bounds.so_far import Bounds
from lagjax._runtime.devices import Machine, blas_threads
from lagjax._runtime.scheduler import Ended, run_tasks
from lagjax._runtime.workers import SharedMemory, share_out


@dataclass(frozen=True)
class BatchSettings:
    """Hold the tuned numbers for a call with many runs."""

    # From this many runs on, Python's own bookkeeping counts.
    many_runs: int = 128
    # The garbage collector makes this many lesser passes for each full one.
    young_collections: int = 300


_SETTINGS = BatchSettings()


def run_batch(
    requests: Sequence[Request],
    machine: Machine,
    stop: threading.Event,
    *,
    progress: bool | Bars = False,
    finished: Callable[[int, Result], None] = lambda index, result: None,
) -> list[Result]:
    """Run the requests together, and return their results in the same order.

    `finished` gets each result as it comes, one call at a time. `progress` may be bars that are on
    show already.
    """
    own_bars = Bars(len(requests)) if progress and not isinstance(progress, Bars) else None
    bars = progress if isinstance(progress, Bars) else own_bars
    # The cores go to different instances first, and any that are left to each one's search.
    threads = max(1, min(machine.threads, len(requests)))
    jobs = jobs_for(numbered(requests), machine, threads, stop, bars)
    batch = _Batch(list(map(pipeline, jobs)), machine, threads, stop, bars, finished)
    del jobs  # Then each job's cache is freed when its last request has ended.
    # A search keeps its cores busy with nodes, and has none to spare for BLAS.
    spare = 1 if any(request.solve for request in requests) else machine.threads // threads
    with own_bars or nullcontext(), blas_threads(spare), sparing_collections(len(requests)):
        return batch.run()


@contextmanager
def sparing_collections(runs: int) -> Iterator[None]:
    """Make full collections of garbage rarer inside the block, if there are many runs.

    Many runs in flight set such collections off, and they walk all objects but free nothing.
    """
    young, middle, old = gc.get_threshold()
    if runs <= _SETTINGS.many_runs or old >= _SETTINGS.young_collections:
        yield
        return
    gc.set_threshold(young, middle, _SETTINGS.young_collections)
    try:
        yield
    finally:
        gc.set_threshold(young, middle, old)


def jobs_for(
    requests: Sequence[Request],
    machine: Machine,
    threads: int,
    stop: threading.Event,
    bars: Bars | None,
) -> list[Job]:
    """Give each request its share of the machine, which so many threads divide among them."""
    share = replace(
        machine,
        threads=machine.threads // threads,
        memory=machine.memory / threads,
        device_memory=machine.device_memory / threads,
    )
    memory = SharedMemory(machine.memory)
    counts = Counter(id(request.source) for request in requests)
    least = 2 if len(requests) > _SETTINGS.many_runs else 1
    caches = {source: Cache() for source, count in counts.items() if count >= least}
    never = threading.Event()
    return [
        Job(
            request,
            share,
            memory,
            machine.memory_limit,
            stop,
            threading.Event() if machine.strict else never,
            caches.get(id(request.source)),
            partial(bars.show, index) if bars else None,
        )
        for index, request in enumerate(requests)
    ]


class _Batch:
    """A batch advances the requests' pipelines, and runs their tasks together in rounds."""

    def __init__(
        self,
        pipelines: Sequence[Steps[Result]],
        machine: Machine,
        threads: int,
        stop: threading.Event,
        bars: Bars | None,
        finished: Callable[[int, Result], None],
    ) -> None:
        self._machine = machine
        self._threads = threads
        self._stop = stop
        self._bars = bars
        self._finished = finished
        self._lock = threading.Lock()
        self._open = dict(enumerate(pipelines))
        self._waits_for = {index: next(steps) for index, steps in self._open.items()}
        self._results: dict[int, Result] = {}

    def run(self) -> list[Result]:
        """Run rounds until all the pipelines end or the call is stopped, and return the results."""
        while self._open and not self._stop.is_set():
            self._round()
        while self._open:
            for index in list(self._open):
                self._resume(index, Interrupted())
        return [result for _, result in sorted(self._results.items())]

    def _round(self) -> None:
        """Advance each pipeline until it waits for a task, then run all those tasks together."""
        waiting = [index for index, order in self._waits_for.items() if order is None]
        share_out(self._advance, waiting, 1, self._threads, self._stop)
        tasks = {index: order.task for index, order in sorted(self._waits_for.items()) if order}
        advanced = self._bars.advance if self._bars else None
        run_tasks(tasks, self._machine, self._stop, self._hand_back, advanced)

    def _hand_back(self, ended: Ended) -> None:
        """Repair the stack that has ended, and give each instance its own bounds."""
        indices = ended.keys.tolist()
        repair_stack(ended.bounds, [cast(Order, self._waits_for[index]) for index in indices])
        ended.bounds.stack.find_facts()
        for place, index in enumerate(indices):
            self._resume(index, ended.bounds[place])

    def _advance(self, indices: list[int]) -> None:
        """Resume each of these members at its next stage."""
        for index in indices:
            self._resume(index, None)

    def _resume(self, index: int, answer: Bounds | Interrupted | None) -> None:
        """Send a pipeline what it waited for, and note its next order or its result."""
        steps = self._open[index]
        try:
            is_thrown = isinstance(answer, Interrupted)
            self._waits_for[index] = steps.throw(Interrupted()) if is_thrown else steps.send(answer)
        except StopIteration as end:
            self._deliver(index, end.value)

    def _deliver(self, index: int, result: Result) -> None:
        """Keep a finished member's result, and hand it to the callback."""
        with self._lock:
            del self._open[index], self._waits_for[index]
            self._results[index] = result
            if self._bars:
                self._bars.finish(index)
            self._finished(index, result)
