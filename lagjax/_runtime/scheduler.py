"""The runtime's one entry: group tasks by compiled program, and keep every worker's lanes full."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import jax
import numpy as np

from lagjax._bounds.parts import HostOracle
from lagjax._runtime.devices import Machine
from lagjax._runtime.executables import Layout, Program, program_for
from lagjax._runtime.lanes import Lanes
from lagjax._runtime.run import Run
from lagjax._runtime.task import Task
from lagjax._runtime.workers import in_threads
from lagjax._util.log import failed
from subproblems.support.clock import Stopwatch


def run_tasks(
    tasks: Mapping[int, Task],
    machine: Machine,
    stop: threading.Event,
    ended: Callable[[int], None] = lambda key: None,
    advanced: Callable[[int, Run], None] = lambda key, run: None,
) -> None:
    """Run each task until its `bounds` have a status. Setting `stop` ends all as interrupted.

    The workers call `advanced` after each chunk, and `ended` once for each task.
    """
    while tasks:
        shift = _Shift(_groups(tasks, machine), machine.memory, stop, ended, advanced)
        in_threads(shift.work, max(1, min(machine.workers, len(tasks))), stop)
        shift.dismiss_waiting()
        tasks = dict(sorted(shift.successors.items()))


@dataclass
class _Group:
    """Tasks that one compiled program runs."""

    program: Program
    waiting: deque[tuple[int, Task]]
    size: float  # in bytes, of one worker's lanes and its work on the host
    wide: bool  # whether it runs in float64
    workers: int = 0


@dataclass
class _Shift:
    """What the workers share while they empty these groups."""

    groups: list[_Group]
    memory: float
    stop: threading.Event
    ended: Callable[[int], None]
    advanced: Callable[[int, Run], None]
    successors: dict[int, Task] = field(default_factory=dict)  # for the next shift
    changed: threading.Condition = field(default_factory=threading.Condition)

    def work(self) -> None:
        while group := self._claim():
            try:
                _Worker(group, self).drain()
            finally:
                with self.changed:
                    group.workers -= 1
                    self.changed.notify_all()

    def dismiss_waiting(self) -> None:
        for group in self.groups:
            for key, task in group.waiting:
                task.bounds.end("interrupted")
                self.ended(key)

    def _claim(self) -> _Group | None:
        """A group with work that fits in the memory, one that nobody is compiling if possible."""
        with self.changed:
            while not self.stop.is_set():
                with_work = (group for group in self.groups if group.waiting)
                group = min(with_work, key=lambda group: group.workers, default=None)
                if group is None:
                    break
                used = sum(group.size * group.workers for group in self.groups)
                if not used or used + group.size <= self.memory:
                    group.workers += 1
                    return group
                self.changed.wait(0.1)
        return None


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
        instance = task.formulation if shared else None
        members.setdefault((signature, instance), []).append((key, task))
    return [
        _group(waiting, machine, shared=instance is not None)
        for (_, instance), waiting in members.items()
    ]


def _group(waiting: list[tuple[int, Task]], machine: Machine, shared: bool) -> _Group:
    _, task = waiting[0]
    dtype = task.formulation.units.dtype
    run_bytes = task.formulation.numbers_per_run * dtype.itemsize
    layout = machine.layout(len(waiting), run_bytes, shared)
    if task.formulation.switches:
        layout = Layout(len(layout.devices), layout.devices, shared)
    # Lanes that wait for a host oracle gain nothing from running together.
    if isinstance(task.formulation, HostOracle):
        layout = Layout(1, machine.devices[:1], shared)
    layout = machine.layouts.setdefault((task.signature, shared), layout)
    size = max(layout.width * run_bytes, task.needs.memory)
    return _Group(program_for(task.signature, layout), deque(waiting), size, dtype == np.float64)


class _Worker:
    """One thread's lanes on one group. A run that fails ends with an error, and the rest go on."""

    def __init__(self, group: _Group, shift: _Shift) -> None:
        self.group = group
        self.shift = shift
        self.lanes = Lanes(group.program)
        self.keys: dict[Run, int] = {}

    def drain(self) -> None:
        # Both settings are local to the thread. A GPU would otherwise multiply in fewer bits.
        with jax.enable_x64(self.group.wide), jax.default_matmul_precision("highest"):
            while self._fill():
                self._advance()

    def _fill(self) -> bool:
        while self.lanes.free and not self.shift.stop.is_set():
            try:
                key, task = self.group.waiting.popleft()
            except IndexError:
                break
            watch = Stopwatch()
            try:
                run = Run(task, self.shift.stop)
                self.lanes.add(run)
            except Exception as error:
                task.bounds.end("error", failed(task.name, error))
                self.shift.ended(key)
                continue
            task.bounds.charge(watch)
            self.keys[run] = key
        return bool(self.lanes.runs)

    def _advance(self) -> None:
        with _failing(list(self.lanes.runs)):
            self.lanes.advance()
        interrupted = self.shift.stop.is_set()
        for run in list(self.lanes.runs):
            if not run.bounds.status:
                self.shift.advanced(self.keys[run], run)
            if not run.bounds.status and (run.paused or interrupted):
                self._review(run, interrupted)
            if run.bounds.status:
                self.shift.ended(self._remove(run))

    def _review(self, run: Run, interrupted: bool) -> None:
        watch = Stopwatch()
        with _failing([run]):
            self.lanes.unload()
            if successor := run.review(interrupted):
                self.shift.successors[self._remove(run)] = successor
        run.bounds.charge(watch)

    def _remove(self, run: Run) -> int:
        self.lanes.remove(run)
        return self.keys.pop(run)


@contextmanager
def _failing(runs: list[Run]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        for run in runs:
            run.end("error", None, failed(run.task.name, error))
