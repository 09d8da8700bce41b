"""The one way to batch: take every request through the pipeline, and pool what they wait for."""

import gc
import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Self

from lagjax._api.job import Cache, Interrupted, Job, Stacked, Steps
from lagjax._api.pipeline import pipeline
from lagjax._api.request import Request, numbered
from lagjax._api.result import Result
from lagjax._bounds.so_far import charge_all
from lagjax._runtime.devices import Machine, blas_threads
from lagjax._runtime.run import Run, Task
from lagjax._runtime.scheduler import run_tasks
from lagjax._runtime.workers import SharedMemory, share_out, together
from lagjax._util.display import printable
from subproblems.support.clock import Stopwatch

if TYPE_CHECKING:
    from rich.progress import TaskID

# Progress bars on standard error.

_MOST_BARS = 8


class Bars:
    """One bar for the batch, and one for each of a few running instances."""

    def __init__(self, total: int) -> None:
        from rich import progress
        from rich.console import Console

        self._display = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TextColumn("{task.fields[note]}", markup=False),
            progress.TimeElapsedColumn(),
            console=Console(file=sys.stderr),
            transient=sys.stderr.isatty(),
            redirect_stdout=sys.stdout.isatty(),
        )
        self._rows: dict[int, TaskID] = {}
        self._total = total
        self._done = 0
        self._batch = self._display.add_task("runs", total=total, note=f"0 of {total}")

    def __enter__(self) -> Self:
        self._display.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._display.stop()

    def advance(self, key: int, run: Run) -> None:
        used = max(run.iteration / run.task.iterations, run.bounds.seconds / run.task.time_limit)
        note = f"≈ {run.history.latest:.7g} after {run.iteration:,}"
        self._update(key, run.task.name, used, note)

    def show(self, key: int, name: str, lower: float, upper: float) -> None:
        """A search's bounds. Its bar fills as the gap closes."""
        gap = (upper - lower) / (max(abs(lower), abs(upper)) or 1)
        note = f"{lower:.7g} ≤ optimum ≤ {upper:.7g}"
        self._update(
            key, name, 1 - gap if gap < 1 else 0, f"{note}, gap {gap:.2%}" if gap < 2 else note
        )

    def _update(self, key: int, name: str, completed: float, note: str) -> None:
        if key not in self._rows and len(self._rows) >= _MOST_BARS:
            return
        if key not in self._rows:
            self._rows[key] = self._display.add_task(printable(name), total=1, note="")
        self._display.update(self._rows[key], completed=completed, note=note)

    def finish(self, key: int) -> None:
        if key in self._rows:
            self._display.remove_task(self._rows.pop(key))
        self._done += 1
        self._display.update(self._batch, advance=1, note=f"{self._done} of {self._total}")


# The batch.

_STACK = 128  # instances that a thread takes at once, for work that gains by it
_RARELY = 300  # lesser collections for each full one


def run_batch(
    requests: Sequence[Request],
    machine: Machine,
    stop: threading.Event,
    *,
    progress: bool = False,
    finished: Callable[[int, Result], None] = lambda index, result: None,
) -> list[Result]:
    """The results, in the requests' order. `finished` gets each as it comes, one call at a time."""
    bars = Bars(len(requests)) if progress else None
    # The cores go to different instances first, and any that are left to each one's search.
    threads = max(1, min(machine.threads, len(requests)))
    jobs = _jobs(numbered(requests), machine, threads, stop, bars)
    batch = _Batch(list(map(pipeline, jobs)), machine, threads, stop, bars, finished)
    del jobs  # each one's cache goes when its last request has ended
    # A search keeps its cores busy with nodes, and has none to spare for BLAS.
    spare = 1 if any(request.solve for request in requests) else machine.threads // threads
    with bars or nullcontext(), blas_threads(spare), _sparing_collections(len(requests)):
        return batch.run()


@contextmanager
def _sparing_collections(runs: int) -> Iterator[None]:
    """Many runs in flight set off full collections of garbage, which walk all and free nothing."""
    young, middle, old = gc.get_threshold()
    if runs <= _STACK or old >= _RARELY:
        yield
        return
    gc.set_threshold(young, middle, _RARELY)
    try:
        yield
    finally:
        gc.set_threshold(young, middle, old)


def _jobs(
    requests: Sequence[Request],
    machine: Machine,
    threads: int,
    stop: threading.Event,
    bars: Bars | None,
) -> list[Job]:
    share = replace(
        machine,
        threads=machine.threads // threads,
        memory=machine.memory / threads,
        device_memory=machine.device_memory / threads,
    )
    memory = SharedMemory(machine.memory)
    counts = Counter(id(request.source) for request in requests)
    least = 2 if len(requests) > _STACK else 1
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
        self._answers: dict[int, object] = {}
        self._results: dict[int, Result] = {}

    def run(self) -> list[Result]:
        while self._open and not self._stop.is_set():
            self._round()
        while self._open:
            self._answers = {index: Interrupted() for index in self._open}
            self._advance(list(self._open))
        return [result for _, result in sorted(self._results.items())]

    def _round(self) -> None:
        """Each instance goes on until it waits. Then all their tasks run together."""
        waiting = [index for index, need in self._waits_for.items() if not isinstance(need, Task)]
        if stacked := [index for index in waiting if self._waits_for[index]]:
            share_out(self._work, stacked, _STACK, self._threads, self._stop)
        share_out(self._advance, waiting, 1, self._threads, self._stop)
        tasks = {
            index: need for index, need in sorted(self._waits_for.items()) if isinstance(need, Task)
        }
        run_tasks(
            tasks,
            self._machine,
            self._stop,
            self._advance,
            self._bars.advance if self._bars else None,
        )

    def _advance(self, indices: list[int]) -> None:
        while indices:
            indices = [index for index in indices if self._resume(index)]
            self._work(indices)

    def _resume(self, index: int) -> bool:
        """Returns whether it has stacked work that cannot wait."""
        steps = self._open[index]
        answer = self._answers.pop(index, None)
        try:
            need = steps.throw(answer) if isinstance(answer, Exception) else steps.send(answer)
        except StopIteration as end:
            self._deliver(index, end.value)
            return False
        self._waits_for[index] = need
        return isinstance(need, Stacked) and not need.can_wait

    def _work(self, indices: list[int]) -> None:
        alike: dict[object, dict[int, Stacked]] = {}
        for index in indices:
            if isinstance(need := self._waits_for[index], Stacked):
                alike.setdefault(need.work, {})[index] = need
        for needs in alike.values():
            together(partial(self._answer, needs), list(needs), self._answers.__setitem__)

    def _answer(self, needs: Mapping[int, Stacked], indices: Sequence[int]) -> None:
        watch = Stopwatch()
        answers = needs[indices[0]].work([needs[index].item for index in indices])
        self._answers.update(zip(indices, answers, strict=True))
        charge_all([needs[index].bounds for index in indices], watch)

    def _deliver(self, index: int, result: Result) -> None:
        with self._lock:
            del self._open[index], self._waits_for[index]
            self._results[index] = result
            if self._bars:
                self._bars.finish(index)
            self._finished(index, result)
