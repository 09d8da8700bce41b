"""The runtime's one entry: stack tasks by compiled program, and keep every worker's lanes full."""

import threading
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import NamedTuple, cast

import jax
import numpy as np

from lagjax._bounds.formulation import Handover, HostOracle
from lagjax._bounds.so_far import Bounds
from lagjax._bounds.stack_bounds import StackBounds
from lagjax._bounds.stacks import PricedStack
from lagjax._bounds.units import FLOAT32, FLOAT64
from lagjax._runtime.devices import Machine
from lagjax._runtime.lanes import Lanes
from lagjax._runtime.programs import LaneLayout, Program, program_for
from lagjax._runtime.review import review
from lagjax._runtime.runs import Runs
from lagjax._runtime.task import Task
from lagjax._runtime.workers import in_background, in_threads
from subproblems.compilation import accelerating
from subproblems.support.clock import OutOfTime, Stopwatch
from subproblems.support.shapes import Indices

_QUICK_PROOF = 0.02  # seconds; a slower certification must keep to its own run's clock


class Ended(NamedTuple):
    """Runs that have ended together."""

    keys: Indices  # of their tasks
    scenarios: Indices  # their places among their tasks' runs
    bounds: StackBounds


def run_tasks(
    tasks: Mapping[int, Task],
    machine: Machine,
    stop: threading.Event,
    ended: Callable[[Ended], None],
    advanced: Callable[[Runs], None] | None = None,
) -> None:
    """Run the tasks until each run has a status. Setting `stop` ends all as interrupted.

    The workers call `advanced` after each chunk, and `ended` with the runs that it ended.
    """
    while tasks:
        size = sum(task.size for task in tasks.values())
        crew = _Crew(
            _groups(tasks, machine), machine, stop, ended, advanced, machine.threads > size
        )
        in_threads(crew.work, max(1, min(machine.workers, size)), stop)
        crew.dismiss_waiting()
        tasks = dict(sorted(crew.successors.items()))


def compile_ahead(task: Task, machine: Machine, stop: threading.Event) -> None:
    """Compile on a spare core, for a task that will run later. That run meets any error."""
    (group,) = _groups({0: task}, machine)

    def load() -> None:
        with jax.enable_x64(group.is_wide):
            Lanes(group.program).add(group.runs, stop)

    if group.program.executable is None and 2 * group.size <= machine.memory:
        in_background(load)


@dataclass
class _Group:
    """Runs that one compiled program serves."""

    program: Program
    runs: Runs
    size: float  # in bytes, of one worker's lanes and its work on the host
    is_wide: bool  # whether it runs in float64
    workers: int = 0
    _begun: int = 0
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def waiting(self) -> int:
        """How many of its runs no worker has taken."""
        return len(self.runs) - self._begun

    def take(self, most: int) -> Indices:
        """Return the places of the next runs, which no other worker then gets."""
        with self._lock:
            first = self._begun
            self._begun += min(most, self.waiting)
            return np.arange(first, self._begun)


@dataclass
class _Crew:
    """What the workers share while they empty these groups."""

    groups: list[_Group]
    machine: Machine
    stop: threading.Event
    ended: Callable[[Ended], None]
    advanced: Callable[[Runs], None] | None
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

    def deliver(self, runs: Runs) -> None:
        self.ended(Ended(runs.keys, runs.scenarios, runs.bounds))

    def dismiss_waiting(self) -> None:
        for group in self.groups:
            if group.waiting:
                unstarted = group.runs.take(group.take(group.waiting))
                unstarted.bounds.end(slice(None), "interrupted")
                self.deliver(unstarted)

    def _claim(self) -> _Group | None:
        """Return a group with work that fits in the memory; if possible, one with no worker."""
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
    """Stack the tasks. Those that differ only in their rule's settings share the instance too."""
    alike: dict[Hashable, dict[int, Task]] = {}
    for key, task in tasks.items():
        alike.setdefault(task.signature, {})[key] = task
    return [
        group
        for signature, waiting in alike.items()
        for shared, own in _by_instance(signature, waiting, machine)
        for group in _by_float(Runs.of(own), machine, shared)
    ]


def _by_instance(
    signature: Hashable, tasks: dict[int, Task], machine: Machine
) -> list[tuple[bool, dict[int, Task]]]:
    """Split off the tasks whose runs hold one instance between them, and say which those are."""
    was_shared = any(key[0] == signature and key[2] for key in list(machine.layouts))
    always = was_shared or machine.least_runs > 1
    copies = Counter(task.formulation for task in tasks.values())
    parts: dict[Hashable, dict[int, Task]] = {}
    for key, task in tasks.items():
        formulation = task.formulation
        is_shared = (always or copies[formulation] > 1) and not formulation.footprint.is_all_pool
        owner = formulation if is_shared else None
        parts.setdefault(owner if task.scenarios is None else (key,), {})[key] = task
    return [(owner is not None, own) for owner, own in parts.items()]


def _by_float(runs: Runs, machine: Machine, shared: bool) -> Iterator[_Group]:
    widths = runs.formulations.widths()
    for width in sorted(set(widths.tolist())):
        places = np.flatnonzero(widths == width)
        own = runs if len(places) == len(runs) else runs.take(places)
        task = own.tasks[0]
        run_bytes = task.formulation.footprint.numbers * width * (1 + task.cuts // 8)
        layout = _layout(own, machine, shared, width, run_bytes)
        programs = own.bounds.stack.oracles[0].programs
        program = program_for((task.signature, width), layout, programs)
        size = max(layout.width * run_bytes, task.needs.memory)
        yield _Group(program, own, size, width == FLOAT64.itemsize)


def _layout(runs: Runs, machine: Machine, shared: bool, width: int, run_bytes: int) -> LaneLayout:
    """Choose the lanes for these runs, whose floats have so many bytes."""
    task = runs.tasks[0]
    footprint = task.formulation.footprint
    is_free = task.fixings is None
    may_turn = shared and is_free and width == FLOAT32.itemsize and not task.cuts
    count = max(len(runs), machine.least_runs)
    turned = machine.lanes_last(count, run_bytes) if may_turn else None
    if turned and runs.formulations.suits_lanes_last:
        return turned
    layout = machine.layout(len(runs), run_bytes, shared)
    if is_free and _certifies_at_once(runs):
        layout = machine.widened(layout, count, run_bytes)
    if footprint.switches:
        layout = LaneLayout(len(layout.devices), layout.devices, shared)
    # Lanes that wait for a host oracle gain nothing from running together.
    if isinstance(task.formulation, HostOracle) or footprint.asks_host:
        layout = LaneLayout(1, machine.devices[:1], shared)
    return machine.layouts.setdefault((task.signature, width, shared), layout)


def _certifies_at_once(runs: Runs) -> bool:
    return isinstance(runs.formulations, PricedStack) and runs.bounds.stack.oracles[0].is_exact


class _Worker:
    """One thread's lanes on one group. A run that fails ends with an error, and the rest go on."""

    def __init__(self, group: _Group, crew: _Crew) -> None:
        self.group = group
        self.crew = crew
        self.lanes = Lanes(group.program)
        # Two threads that both work on stacks only fight over the interpreter's lock. Taking turns
        # puts them out of step, so that one is on the host while the others iterate.
        self.turn = crew.turn if group.program.layout.blocks > 1 else nullcontext()

    def drain(self) -> None:
        device = self.group.program.layout.devices[0]
        with jax.enable_x64(self.group.is_wide), accelerating(device):  # for this thread only
            while True:
                with self.turn:
                    self._settle()
                    if not self._fill():
                        return
                self._advance()

    def _fill(self) -> bool:
        while (wanted := self._fair_share()) and not self.crew.stop.is_set():
            self._start(self.group.take(wanted))
            if self.lanes.runs:
                break
        return bool(self.lanes.runs)

    def _fair_share(self) -> int:
        """Return how many more runs to take, so that the workers finish at about the same time."""
        if not (waiting := self.group.waiting):
            return 0
        layout = self.group.program.layout
        block = layout.block_width
        if layout.blocks > 1 and 2 * self.lanes.free < layout.width:
            return 0  # the host is faster with many at once
        blocks = -(-waiting // (block * self.crew.machine.workers))
        return min(self.lanes.free, waiting, blocks * block)

    def _start(self, places: Indices) -> None:
        """Begin these runs together; if that fails, one by one, to find the guilty."""
        if not len(places):
            return
        watch = Stopwatch()
        runs = self.group.runs.take(places)
        try:
            if self.crew.stop.is_set():
                raise OutOfTime
            self.lanes.add(runs, self.crew.stop)
        except Exception as error:
            if isinstance(error, OutOfTime) and self.crew.stop.is_set():
                runs.bounds.end(slice(None), "interrupted")
            elif len(places) > 1:
                for place in places:
                    self._start(place[None])
                return
            else:
                runs.fail(error)
            runs.bounds.charge(watch)
            return self.crew.deliver(runs)
        assert self.lanes.runs
        self.lanes.runs.bounds.charge(watch, np.arange(-len(runs), 0))

    def _advance(self) -> None:
        try:
            self.lanes.advance()
        except Exception as error:
            runs = cast(Runs, self.lanes.runs)
            self.lanes.keep()
            runs.fail(error)
            self.crew.deliver(runs)

    def _settle(self) -> None:
        """Review the runs that have paused, and let go of those that have ended."""
        if not (runs := self.lanes.runs):
            return
        interrupted = self.crew.stop.is_set()
        if self.crew.advanced:
            self.crew.advanced(runs)
        is_paused = runs.are_paused | interrupted
        if not is_paused.any():
            return
        self.lanes.unload()
        paused = is_paused.nonzero()[0]
        is_quick = _certifies_at_once(runs) and runs.tasks[0].needs.closing <= _QUICK_PROOF
        parts = [paused] if is_quick else list(paused[:, None])
        reviewed = [own for places in parts for own in self._review(runs, places, interrupted)]
        others = None if is_paused.all() else runs.take(np.flatnonzero(~is_paused))
        self.lanes.keep(others, *map(self._let_go, reviewed))

    def _review(self, runs: Runs, places: Indices, interrupted: bool) -> list[Runs]:
        """Review these runs together; if that fails, one by one, to find the guilty."""
        watch = Stopwatch()
        # One that is alone is not tried again, and so needs no copy.
        paused = runs.take(places) if len(runs) > 1 else runs
        try:
            review(paused, self.crew.stop, interrupted=interrupted)
        except Exception as error:
            if len(places) > 1:
                return [self._review(runs, one, interrupted)[0] for one in places[:, None]]
            paused.fail(error)
        paused.bounds.charge(watch)
        return [paused]

    def _let_go(self, runs: Runs) -> Runs | None:
        """Hand on the runs that have ended or outgrown their program, and return the rest."""
        leaves = has_ended = runs.bounds.status != ""
        for place in range(len(runs)) if runs.has_pools else ():
            if handover := runs.handovers[place]:
                self.crew.successors[int(runs.keys[place])] = _successor(runs, place, handover)
                leaves = leaves | (np.arange(len(runs)) == place)
            elif runs.coming[place] and self.crew.has_spare_core:
                coming, runs.coming[place] = runs.coming[place], None
                task = runs.tasks[place]
                ahead = Task(task.name, Bounds(coming.model), coming, task.rule)
                compile_ahead(ahead, self.crew.machine, self.crew.stop)
        if has_ended.any():
            self.crew.deliver(runs if has_ended.all() else runs.take(np.flatnonzero(has_ended)))
        if leaves.all():
            return None
        return runs.take(np.flatnonzero(~leaves)) if leaves.any() else runs


def _successor(runs: Runs, place: int, handover: Handover) -> Task:
    """Return the task that goes on from one run, with a larger formulation."""
    bounds = runs.bounds[place]
    start = bounds.multipliers if handover.start is None else handover.start
    return replace(runs.tasks[place], bounds=bounds, formulation=handover.formulation, start=start)
