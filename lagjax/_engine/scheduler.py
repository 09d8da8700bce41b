"""Run many tasks: group them by compiled program, and keep every worker's lanes full."""

import dataclasses
import threading
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import jax
import numpy as np

from lagjax._engine.devices import Machine
from lagjax._engine.lanes import Lanes
from lagjax._engine.programs import Layout, Program, program_for
from lagjax._engine.run import Run, Task
from lagjax._engine.workers import in_threads
from lagjax._log import failed
from lagjax._result import Result
from subproblems._clock import Stopwatch


@dataclass(frozen=True)
class Observer:
    """Called from the workers, with a task's key."""

    finished: Callable[[int, Result], None]
    advanced: Callable[[int, Run], None]


@dataclass
class _Group:
    program: Program
    waiting: deque[tuple[int, Task]]
    size: float  # in bytes, of one worker's lanes and its work on the host
    workers: int = 0


def run_tasks(
    tasks: Mapping[int, Task], machine: Machine, observer: Observer, stop: threading.Event
) -> None:
    """Give `observer` one result for each task. Setting `stop` ends all as interrupted."""
    while tasks:
        tasks = _run_round(tasks, machine, observer, stop)


def _run_round(
    tasks: Mapping[int, Task], machine: Machine, observer: Observer, stop: threading.Event
) -> dict[int, Task]:
    """Returns the tasks of the runs that go on with another formulation."""
    groups, changed = _groups(tasks, machine), threading.Condition()
    later: dict[int, Task] = {}

    def claim() -> _Group | None:
        """A group with work that fits in the memory, one that nobody is compiling if possible."""
        with changed:
            while (
                open_groups := [group for group in groups if group.waiting]
            ) and not stop.is_set():
                used = sum(group.size * group.workers for group in groups)
                group = min(open_groups, key=lambda group: group.workers)
                if not used or used + group.size <= machine.memory:
                    group.workers += 1
                    return group
                changed.wait(0.1)
            return None

    def work() -> None:
        while group := claim():
            try:
                _Worker(group, observer, stop, later).drain()
            finally:
                with changed:
                    group.workers -= 1
                    changed.notify_all()

    in_threads(work, max(1, min(machine.workers, len(tasks))), stop)
    for group in groups:
        for key, task in group.waiting:
            observer.finished(key, task.ended("interrupted"))
    return dict(sorted(later.items()))


def _groups(tasks: Mapping[int, Task], machine: Machine) -> list[_Group]:
    """Tasks that differ only in their rule's settings share the instance's arrays too."""
    copies = Counter((task.signature, task.formulation) for task in tasks.values())
    members: dict[tuple[Hashable, Hashable], list[tuple[int, Task]]] = {}
    for key, task in tasks.items():
        signature = task.signature
        shared = (
            copies[signature, task.formulation] > 1
            or (signature, True) in machine.layouts
            or machine.least_runs > 1
        )
        members.setdefault((signature, shared and task.formulation), []).append((key, task))
    groups = []
    for (signature, instance), waiting in members.items():
        task, shared = waiting[0][1], instance is not False
        run_bytes = task.formulation.numbers_per_run * task.formulation.units.dtype.itemsize
        # Lanes that wait for a host oracle gain nothing from running together.
        layout = machine.layout(len(waiting), run_bytes, shared)
        if task.formulation.host_bound:
            layout = Layout(1, machine.devices[:1], shared)
        layout = machine.layouts.setdefault((signature, shared), layout)
        program = program_for(task.signature, layout)
        size = max(layout.width * run_bytes, task.needs.memory)
        groups.append(_Group(program, deque(waiting), size))
    return groups


class _Worker:
    """One thread's lanes on one group. A run that fails gets its own result and leaves."""

    def __init__(
        self, group: _Group, observer: Observer, stop: threading.Event, later: dict[int, Task]
    ) -> None:
        self.group, self.observer, self.stop = group, observer, stop
        self.later = later
        self.lanes = Lanes(group.program)
        self.keys: dict[Run, int] = {}

    def drain(self) -> None:
        # Both settings are local to the thread. A GPU would otherwise multiply in fewer bits.
        with jax.enable_x64(self._wide()), jax.default_matmul_precision("highest"):
            while self._fill():
                self._advance()

    def _wide(self) -> bool:
        try:
            return self.group.waiting[0][1].formulation.units.dtype == np.float64
        except IndexError:
            return False

    def _fill(self) -> bool:
        while self.lanes.free and not self.stop.is_set():
            try:
                key, task = self.group.waiting.popleft()
            except IndexError:
                break
            watch = Stopwatch()
            try:
                run = Run(task, self.stop)
                self.lanes.add(run)
            except Exception as error:
                self.observer.finished(key, task.ended("error", failed(task.draft.instance, error)))
                continue
            run.record.charge(watch)
            self.keys[run] = key
        return bool(self.lanes.runs)

    def _advance(self) -> None:
        runs = list(self.lanes.runs)
        with self._failing(runs):
            self.lanes.advance()
        interrupted = self.stop.is_set()
        for run in list(self.lanes.runs):
            self.observer.advanced(self.keys[run], run)
            if run.paused or interrupted:
                self._review(run, interrupted)

    def _review(self, run: Run, interrupted: bool) -> None:
        watch, result = Stopwatch(), None
        with self._failing([run]):
            self.lanes.unload()
            result = run.review(interrupted)
        run.record.charge(watch)
        if isinstance(result, Task):
            self.lanes.remove(run)
            self.later[self.keys.pop(run)] = result
        elif result:
            self._finish(run, dataclasses.replace(result, **run.record.times))

    @contextmanager
    def _failing(self, runs: list[Run]) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            for run in runs:
                message = failed(run.task.draft.instance, error)
                self._finish(run, run.record.result("error", run.iteration, None, message))

    def _finish(self, run: Run, result: Result) -> None:
        self.lanes.remove(run)
        self.observer.finished(self.keys.pop(run), result)
