"""The runtime's one entry: group tasks by compiled program, and keep every worker's lanes full."""

import threading
from collections import Counter, deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from typing import cast

import jax
import numpy as np

from lagjax._bounds.formulation import Formulation, HostOracle, Priced, are_moderate
from lagjax._bounds.so_far import Proof, charge_all
from lagjax._model.model import LEAST_STACK
from lagjax._runtime.devices import Machine
from lagjax._runtime.lanes import Lanes, Layout, Program, program_for
from lagjax._runtime.run import Run, Task
from lagjax._runtime.workers import in_background, in_threads, take, together
from lagjax._util.errors import failed
from subproblems.support.clock import OutOfTime, Stopwatch

_QUICK_PROOF = 0.02  # seconds


def run_tasks(
    tasks: Mapping[int, Task],
    machine: Machine,
    stop: threading.Event,
    ended: Callable[[list[int]], None] = lambda keys: None,
    advanced: Callable[[int, Run], None] | None = None,
) -> None:
    """Run each task until its `bounds` have a status. Setting `stop` ends all as interrupted.

    The workers call `advanced` after each chunk, and `ended` with the tasks that it ended.
    """
    while tasks:
        has_spare_core = machine.threads > len(tasks)
        crew = _Crew(_groups(tasks, machine), machine, stop, ended, advanced, has_spare_core)
        in_threads(crew.work, max(1, min(machine.workers, len(tasks))), stop)
        crew.dismiss_waiting()
        tasks = dict(sorted(crew.successors.items()))


def compile_ahead(task: Task, machine: Machine, stop: threading.Event) -> None:
    """On a spare core, for a task that will run later. That run meets and reports any error."""
    (group,) = _groups({0: task}, machine)

    def load() -> None:
        with jax.enable_x64(group.wide):
            Lanes(group.program).add([Run(task, stop)])

    if group.program.executable is None and 2 * group.size <= machine.memory:
        in_background(load)


@dataclass
class _Group:
    """Tasks that one compiled program runs."""

    program: Program
    waiting: deque[tuple[int, Task]]
    size: float  # in bytes, of one worker's lanes and its work on the host
    wide: bool  # whether it runs in float64
    workers: int = 0


@dataclass
class _Crew:
    """What the workers share while they empty these groups."""

    groups: list[_Group]
    machine: Machine
    stop: threading.Event
    ended: Callable[[list[int]], None]
    advanced: Callable[[int, Run], None] | None
    has_spare_core: bool
    successors: dict[int, Task] = field(default_factory=dict)  # to run once these have ended
    turn: threading.Lock = field(default_factory=threading.Lock)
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
            for _, task in group.waiting:
                task.bounds.end("interrupted")
            self.ended([key for key, _ in group.waiting])

    def _claim(self) -> _Group | None:
        """A group with work that fits in the memory, one that nobody is compiling if possible."""
        with self.changed:
            while not self.stop.is_set():
                with_work = (group for group in self.groups if group.waiting)
                group = min(with_work, key=lambda group: group.workers, default=None)
                if group is None:
                    break
                used = sum(group.size * group.workers for group in self.groups)
                if not used or used + group.size <= self.machine.memory:
                    group.workers += 1
                    return group
                self.changed.wait(0.1)
        return None


def _groups(tasks: Mapping[int, Task], machine: Machine) -> list[_Group]:
    """Tasks that differ only in their rule's settings share the instance's arrays too."""
    alike: dict[Hashable, list[tuple[int, Task]]] = {}
    for key, task in tasks.items():
        alike.setdefault(task.signature, []).append((key, task))
    groups = []
    for signature, waiting in alike.items():
        always = (signature, True) in machine.layouts or machine.least_runs > 1
        copies = Counter(task.formulation for _, task in waiting)
        by_instance: dict[Formulation | None, list[tuple[int, Task]]] = {}
        for key, task in waiting:
            shared = (always or copies[task.formulation] > 1) and not task.formulation.is_all_pool
            by_instance.setdefault(task.formulation if shared else None, []).append((key, task))
        groups += [_group(own, machine, bool(instance)) for instance, own in by_instance.items()]
    return groups


def _group(waiting: list[tuple[int, Task]], machine: Machine, shared: bool) -> _Group:
    _, task = waiting[0]
    dtype = task.formulation.units.dtype
    run_bytes = task.formulation.numbers_per_run * dtype.itemsize * (1 + task.cuts // 8)
    layout = machine.layout(len(waiting), run_bytes, shared)
    if _stacks(task.formulation) and task.fixings is None:
        layout = machine.widened(layout, len(waiting), run_bytes)
    if task.formulation.switches:
        layout = Layout(len(layout.devices), layout.devices, shared)
    # Lanes that wait for a host oracle gain nothing from running together.
    if isinstance(task.formulation, HostOracle) or task.formulation.asks_host:
        layout = Layout(1, machine.devices[:1], shared)
    rows = shared and task.fixings is None and machine.rows(len(waiting), run_bytes)
    if rows and task.formulation.suits_rows and not task.cuts:
        layout = rows
    else:
        layout = machine.layouts.setdefault((task.signature, shared), layout)
    size = max(layout.width * run_bytes, task.needs.memory)
    model = getattr(task.formulation, "model", None)
    program = program_for(task.signature, layout, model.oracle.programs if model else None)
    return _Group(program, deque(waiting), size, dtype == np.float64)


class _Worker:
    """One thread's lanes on one group. A run that fails ends with an error, and the rest go on."""

    def __init__(self, group: _Group, crew: _Crew) -> None:
        self.group = group
        self.crew = crew
        self.lanes = Lanes(group.program)
        self.keys: dict[Run, int] = {}
        # Two threads that both work on stacks only fight over the interpreter's lock. Taking turns
        # puts them out of step, so that one is on the host while the others iterate.
        self.turn = crew.turn if group.program.layout.blocks > 1 else nullcontext()

    def drain(self) -> None:
        with jax.enable_x64(self.group.wide):  # for this thread only
            while True:
                with self.turn:
                    self._settle()
                    if not self._fill():
                        return
                self._advance()

    def _fill(self) -> bool:
        while (wanted := self._fair_share()) and not self.crew.stop.is_set():
            watch = Stopwatch()
            tasks = take(self.group.waiting, wanted)
            together(self._start, tasks, self._refuse)
            charge_all([task.bounds for _, task in tasks], watch)
            if self.lanes.runs:
                break
        return bool(self.lanes.runs)

    def _fair_share(self) -> int:
        """How many more runs to take, so that the workers finish at about the same time."""
        waiting = len(self.group.waiting)
        layout = self.group.program.layout
        block = layout.block_width
        if layout.blocks > 1 and 2 * self.lanes.free < layout.width:
            return 0  # the host is faster with many at once
        blocks = -(-waiting // (block * self.crew.machine.workers))
        return min(self.lanes.free, waiting, blocks * block)

    def _start(self, tasks: Sequence[tuple[int, Task]]) -> None:
        if self.crew.stop.is_set():
            raise OutOfTime
        keys = {Run(task, self.crew.stop): key for key, task in tasks}
        self.lanes.add(list(keys))
        self.keys.update(keys)

    def _refuse(self, entry: tuple[int, Task], error: Exception) -> None:
        key, task = entry
        if isinstance(error, OutOfTime) and self.crew.stop.is_set():
            task.bounds.end("interrupted")
        else:
            task.bounds.end("error", failed(task.name, error))
        self.crew.ended([key])

    def _advance(self) -> None:
        try:
            self.lanes.advance()
        except Exception as error:
            for run in self.lanes.runs:
                run.fail(error)

    def _settle(self) -> None:
        """Review the runs that have paused, and let go of those that have ended."""
        runs = self.lanes.runs
        interrupted = self.crew.stop.is_set()
        going = [run for run in runs if not run.bounds.status]
        if self.crew.advanced:
            for run in going:
                self.crew.advanced(self.keys[run], run)
        if paused := [run for run in going if run.paused or interrupted]:
            self._review(paused, interrupted)
        if ended := [self._remove(run) for run in runs if run.bounds.status]:
            self.crew.ended(ended)

    def _review(self, runs: list[Run], interrupted: bool) -> None:
        watch = Stopwatch()
        proofs: Sequence[Proof | None] = [None] * len(runs)
        with suppress(Exception):  # each is then proved alone, so that only the guilty fail
            self.lanes.unload()
            proofs = _proofs_together(runs) or proofs
            if not interrupted:
                Run.foresee(runs)
        charge_all([run.bounds for run in runs], watch)
        for run, proof in zip(runs, proofs, strict=True):
            watch = Stopwatch()
            try:
                self.lanes.unload()
                if successor := run.review(interrupted, proof):
                    self.crew.successors[self._remove(run)] = successor
                elif self.crew.has_spare_core and (coming := run.coming()):
                    compile_ahead(coming, self.crew.machine, self.crew.stop)
            except Exception as error:
                run.fail(error)
            run.bounds.charge(watch)

    def _remove(self, run: Run) -> int:
        self.lanes.remove(run)
        return self.keys.pop(run)


def _proofs_together(runs: list[Run]) -> Sequence[Proof | None]:
    """A slow certification must keep to its own run's clock."""
    first = runs[0]
    is_quick = first.task.needs.closing <= _QUICK_PROOF
    if len(runs) < LEAST_STACK or not (is_quick and _stacks(first.formulation)):
        return []
    members = [cast(Priced, run.formulation) for run in runs]
    best = [run.formulation.decode(np.asarray(run.state.progress.best_multipliers)) for run in runs]
    if not are_moderate(np.concatenate(best, axis=None)):
        return []
    return members[0].certify_together(members, best)


def _stacks(formulation: Formulation) -> bool:
    return (
        isinstance(formulation, Priced) and formulation.stacks and formulation.model.oracle.is_exact
    )
