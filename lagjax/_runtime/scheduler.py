"""Run tasks on worker threads: stack them by compiled program, and keep the lanes full."""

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

# A certification of more than this many seconds must keep to its own run's clock.
_QUICK_PROOF = 0.02


class Ended(NamedTuple):
    """The record reports runs that have ended together."""

    keys: Indices  # These are the keys of their tasks.
    scenarios: Indices  # These are their places among their tasks' runs.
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
    """Compile a task's program on a spare core, before it runs. Any error shows when it runs."""
    (group,) = _groups({0: task}, machine)

    def load() -> None:
        with jax.enable_x64(group.is_wide):
            Lanes(group.program).add(group.runs, stop)

    if group.program.executable is None and 2 * group.size <= machine.memory:
        in_background(load)


@dataclass
class _Group:
    """A group holds the runs that one compiled program serves, until workers take them."""

    program: Program
    runs: Runs
    size: float  # One worker's lanes and its work on the host take this many bytes.
    is_wide: bool  # A wide group runs in float64.
    workers: int = 0
    _begun: int = 0
    _lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def waiting(self) -> int:
        """Count the group's runs that no worker has taken."""
        return len(self.runs) - self._begun

    def take(self, most: int) -> Indices:
        """Return the places of the next runs, which no other worker then gets."""
        with self._lock:
            first = self._begun
            self._begun += min(most, self.waiting)
            return np.arange(first, self._begun)


@dataclass
class _Crew:
    """The crew holds what the workers share while they empty the groups."""

    groups: list[_Group]
    machine: Machine
    stop: threading.Event
    ended: Callable[[Ended], None]
    advanced: Callable[[Runs], None] | None
    has_spare_core: bool
    # These run once the groups have ended.
    successors: dict[int, Task] = field(default_factory=dict)
    turn: threading.Lock = field(default_factory=threading.Lock)
    changed: threading.Condition = field(default_factory=threading.Condition)

    def work(self) -> None:
        """Claim one group after another, and run each until it is empty."""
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
        """End the runs that no worker has begun, as interrupted."""
        for group in self.groups:
            if group.waiting:
                unstarted = group.runs.take(group.take(group.waiting))
                unstarted.bounds.end(slice(None), "interrupted")
                self.deliver(unstarted)

    def _claim(self) -> _Group | None:
        """Return a group that has work and fits in the memory, preferably one with no worker."""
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
    """Sort the tasks into groups. Those that differ only in their rule's settings share arrays."""
    alike: dict[Hashable, dict[int, Task]] = {}
    for key, task in tasks.items():
        alike.setdefault(task.signature, {})[key] = task
    return [
        group
        for signature, waiting in alike.items()
        for shared, part in _by_instance(signature, waiting, machine)
        for group in _by_float(Runs.of(part), machine, shared)
    ]


def _by_instance(
    signature: Hashable, tasks: dict[int, Task], machine: Machine
) -> list[tuple[bool, dict[int, Task]]]:
    """Split the tasks into parts, and say of each whether all its runs share one instance."""
    was_shared = any(key[0] == signature and key[2] for key in list(machine.layouts))
    always = was_shared or machine.least_runs > 1
    copies = Counter(task.formulation for task in tasks.values())
    parts: dict[Hashable, dict[int, Task]] = {}
    for key, task in tasks.items():
        formulation = task.formulation
        is_shared = (always or copies[formulation] > 1) and not formulation.footprint.is_all_pool
        owner = formulation if is_shared else None
        parts.setdefault(owner if task.scenarios is None else (key,), {})[key] = task
    return [(owner is not None, part) for owner, part in parts.items()]


def _by_float(runs: Runs, machine: Machine, shared: bool) -> Iterator[_Group]:
    """Yield a group for the runs in float32, and one for those in float64."""
    widths = runs.formulations.widths()
    for width in sorted(set(widths.tolist())):
        places = np.flatnonzero(widths == width)
        alike = runs if len(places) == len(runs) else runs.take(places)
        task = alike.tasks[0]
        run_bytes = task.formulation.footprint.numbers * width * (1 + task.cuts // 8)
        layout = _layout(alike, machine, shared, width, run_bytes)
        programs = alike.bounds.stack.oracles[0].programs
        program = program_for((task.signature, width), layout, programs)
        size = max(layout.width * run_bytes, task.needs.memory)
        yield _Group(program, alike, size, width == FLOAT64.itemsize)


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
    """Tell whether these runs' bounds can be certified for the whole stack in one step."""
    return isinstance(runs.formulations, PricedStack) and runs.bounds.stack.oracles[0].is_exact


class _Worker:
    """A worker runs one group in one thread's lanes. A run that fails does not stop the rest."""

    def __init__(self, group: _Group, crew: _Crew) -> None:
        self.group = group
        self.crew = crew
        self.lanes = Lanes(group.program)
        # Two threads that both work on stacks only fight over the interpreter's lock. Taking turns
        # puts them out of step, so that one is on the host while the others iterate.
        self.turn = crew.turn if group.program.layout.blocks > 1 else nullcontext()

    def drain(self) -> None:
        """Review, fill and advance the lanes in turn, until the group has no runs left."""
        device = self.group.program.layout.devices[0]
        # These settings hold for this thread only.
        with jax.enable_x64(self.group.is_wide), accelerating(device):
            while True:
                with self.turn:
                    self._settle()
                    if not self._fill():
                        return
                self._advance()

    def _fill(self) -> bool:
        """Start new runs in the idle lanes, and tell whether any lane is busy."""
        while (share := self._fair_share()) and not self.crew.stop.is_set():
            self._start(self.group.take(share))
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
            return 0  # The host is faster when it starts many at once.
        blocks = -(-waiting // (block * self.crew.machine.workers))
        return min(self.lanes.free, waiting, blocks * block)

    def _start(self, places: Indices) -> None:
        """Begin these runs together. If that fails, begin them one by one, to find the cause."""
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
        """Run one chunk. If it fails, end all the runs in the lanes with its error."""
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
        reviewed = [part for places in parts for part in self._review(runs, places, interrupted)]
        others = None if is_paused.all() else runs.take(np.flatnonzero(~is_paused))
        self.lanes.keep(others, *map(self._let_go, reviewed))

    def _review(self, runs: Runs, places: Indices, interrupted: bool) -> list[Runs]:
        """Review these runs together. If that fails, review them one by one, to find the cause."""
        watch = Stopwatch()
        # A run that is alone is not tried again, and so needs no copy.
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
