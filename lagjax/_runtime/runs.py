"""A stack of runs, as arrays: their limits, their bounds so far, and the loop's inputs and state.

`review.py` decides what becomes of them when they pause.
"""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar, cast

import jax
import numpy as np

from lagjax._bounds.formulation import Formulation, Growing, HostOracle, Searchable
from lagjax._bounds.stack_bounds import StackBounds
from lagjax._bounds.stacks import Formulations, taken
from lagjax._core.loop import RUNNING, Inputs, Memory, Progress, State
from lagjax._runtime.task import Limits, Task, stack_of
from lagjax._util.columns import Columns
from lagjax._util.errors import failed
from lagjax.rules._protocol import Stay
from subproblems.kernels import PyTree, stacked
from subproblems.support.clock import Deadline, now
from subproblems.support.ragged import Arrays, objects, padded
from subproblems.support.shapes import Indices, Mask, Vector


@dataclass(frozen=True)
class RunSettings:
    """Holds how far the loop goes past a target, so that the certified value is past it too."""

    # The loop passes a ceiling by this share.
    past_ceiling: float = 1e-3
    # It passes a cutoff by this share.
    past_cutoff: float = 1e-5


_SETTINGS = RunSettings()
MOST_ITERATIONS = 2**31 - 1  # the loop counts them in 32 bits

Tree = TypeVar("Tree")


@dataclass(frozen=True)
class Lines(Generic[Tree]):
    """A pytree as a column of a table: each of its arrays has a first axis for the members."""

    tree: Tree

    def take(self, places: Indices) -> "Lines[Tree]":
        return Lines(jax.tree.map(lambda array: np.asarray(array)[places], self.tree))

    def joined(self, later: Self) -> "Lines[Tree]":
        return Lines(jax.tree.map(lambda *both: np.concatenate(both), self.tree, later.tree))


@dataclass(eq=False)
class Runs(Columns):
    """Runs that one compiled program serves. Each column has an entry for each of them."""

    keys: Indices  # by which the caller knows their tasks
    scenarios: Indices  # their places among their tasks' runs
    tasks: np.ndarray
    members: np.ndarray  # their formulations, each with its latest pool
    limits: Limits
    bounds: StackBounds

    stop: Indices  # the loop's own verdict
    latest: Vector  # the loop's best value, in the costs' units
    pace: Vector  # seconds for an iteration
    reserve: Vector  # seconds kept back for the last certification
    revision_due: Vector  # an iteration
    check_due: Vector  # likewise, of the dual gap
    milestones: np.ndarray  # the seconds and the bound of the last certification, or None
    revised_value: Vector  # the loop's best value at the last change of the pool, in its own units
    last_was_best: Mask  # of the certifications
    rule_is_stale: Mask  # it remembers an older pool's values
    handovers: np.ndarray  # for a run that leaves to go on with a larger formulation
    coming: np.ndarray  # a formulation that is sure to follow, until it is compiled

    # Once they have begun.
    starts: np.ndarray | None = None  # their first multipliers, in the users' units
    scales: Vector | None = None  # with `offsets`, the units of the loop's values
    offsets: Vector | None = None
    inputs: Lines[Inputs] | None = None  # without the pools
    state: Lines[State] | None = None  # out of date while `Lanes` has them loaded

    @classmethod
    def of(cls, tasks: dict[int, Task]) -> Self:
        """Return the runs of these tasks, none of which has begun."""
        listed = list(tasks.values())
        counts = np.array([task.size for task in listed])
        size = int(counts.sum())
        return cls(
            keys=np.array(list(tasks)).repeat(counts),
            scenarios=np.arange(size) - (np.cumsum(counts) - counts).repeat(counts),
            tasks=objects(listed).repeat(counts),
            members=objects([task.formulation for task in listed]).repeat(counts),
            limits=Limits.of(listed, counts),
            bounds=StackBounds.after(stack_of(listed), [task.bounds for task in listed], counts),
            stop=np.full(size, RUNNING),
            latest=np.full(size, -np.inf),
            pace=np.zeros(size),
            reserve=np.array([task.needs.closing for task in listed], float).repeat(counts),
            revision_due=np.full(size, np.inf),
            check_due=np.full(size, np.inf),
            milestones=np.empty(size, object),
            revised_value=np.full(size, -np.inf),
            last_was_best=np.zeros(size, bool),
            rule_is_stale=np.zeros(size, bool),
            handovers=np.empty(size, object),
            coming=np.empty(size, object),
        )

    def __len__(self) -> int:
        return len(self.keys)

    # Their formulations.

    @cached_property
    def formulations(self) -> Formulations:
        return Formulations.of(self.members.tolist(), self.bounds.stack)

    def go_on_with(self, members: Sequence[Formulation], places: Indices | None = None) -> None:
        """Replace the formulations of these runs, by default of all."""
        if members is not self.formulations.members:
            self.members[slice(None) if places is None else places] = objects(members)
            del self.formulations

    @property
    def has_pools(self) -> bool:
        """Whether the loop sees a pool for each run, which is revised between chunks."""
        return isinstance(first := self.members[0], Growing) and first.pool is not None

    @property
    def certifies(self) -> bool:
        """Whether the runtime has to see to certifications, and to the time that they take."""
        return not (isinstance(first := self.members[0], HostOracle) and first.keeps_own_time)

    def pools(self) -> PyTree:
        """Return their pools as one pytree, or None."""
        return stacked([each.pool for each in self.members]) if self.has_pools else None

    # Their limits.

    @property
    def iterations_to_pause(self) -> Vector:
        due = np.minimum(self.limits.iterations, np.minimum(self.revision_due, self.check_due))
        return np.minimum(due, MOST_ITERATIONS) - self.bounds.iterations

    @property
    def seconds_left(self) -> Vector:
        """The time for iterations. It is 0 once more than half of the next would be too late."""
        return self.limits.time_limit - self.bounds.seconds - self.reserve - self.pace / 2

    @property
    def are_paused(self) -> Mask:
        """Which runs the host must review before the next chunk."""
        return (self.stop != RUNNING) | (self.iterations_to_pause <= 0) | (self.seconds_left <= 0)

    @cached_property
    def ceilings(self) -> Vector:
        """The bound above which each run has done all that is wanted of it."""
        return np.minimum(self.formulations.ceilings(), self.limits.cutoff)

    def deadline(self, place: int, stop: threading.Event) -> Deadline:
        """Return what one run may still spend on the host, from now."""
        seconds = float(self.seconds_left[place])
        if (allowance := self.tasks[place].allowance) is None:
            return Deadline(seconds, stop=stop)
        return replace(allowance, seconds=seconds, stop=stop, started=now())

    def schedule_checks(self, places: Mask) -> None:
        """Set when those of these runs that watch their dual gap next look at it."""
        watching = places & (self.limits.dual_gap > 0)
        done = self.bounds.iterations[watching]
        self.check_due[watching] = done + 10 + done // 10

    def fail(self, error: Exception) -> None:
        """End all the runs with this error. What they have proved stays."""
        self.bounds.end(slice(None), "error", failed(self.tasks[0].name, error))
        self.handovers[:] = None

    # Their start.

    def begin(self, stop: threading.Event) -> Progress:
        """Fill the pools, certify any warm starts, and return the loop's first progress."""
        tasks = self.tasks.tolist()
        is_confined = [task.fixings is not None for task in tasks]
        if any(is_confined):
            self.go_on_with(list(map(_confined, tasks)))
        given = [task.start for task in tasks]
        starts, members = self.formulations.begin(given, lambda at: self.deadline(at, stop))
        self.go_on_with(members)
        self.starts = objects(list(starts))
        self.bounds.trails[:] = objects([[] for _ in tasks])
        self.schedule_checks(np.ones(len(self), bool))
        is_warm = np.array([each is not None for each in given])
        if self.has_pools:
            growing = cast(Sequence[Growing], members)
            each = zip(growing, self.bounds.iterations.tolist(), strict=True)
            self.revision_due[:] = [member.next_revision(done) for member, done in each]
            is_warm |= [member.starts_well for member in growing]
        if self.certifies:
            self._certify_starts(starts, is_warm & ~np.array(is_confined))
        self.scales = np.array(self.formulations.units.scale)
        self.offsets = np.array(self.formulations.units.offset)
        return self.first_progress(np.arange(len(self)), self.formulations.encode(starts))

    def _certify_starts(self, starts: Arrays, is_warm: Mask) -> None:
        """Certify these runs' first multipliers, so that none ends below where it began."""
        if len(places := np.flatnonzero(is_warm & (self.bounds.iterations == 0))):
            warm = self.formulations.take(places)
            proofs = warm.certify(warm.admitted(taken(starts, places)))
            self.last_was_best[places] = self.bounds.offer_proofs(places, proofs)

    def first_progress(self, places: Indices, multipliers: np.ndarray) -> Progress:
        """Return the loop's progress for these runs, if their rules start at these multipliers."""
        units = self.formulations.units.at(places)
        ceilings = units.to_loop(self.ceilings[places])
        margins = np.where(
            self.limits.cutoff[places] < np.inf, _SETTINGS.past_cutoff, _SETTINGS.past_ceiling
        )
        targets = np.minimum(self.limits.upper_bound, self.bounds.upper)[places]
        count = len(places)
        with np.errstate(over="ignore", invalid="ignore"):
            columns: dict[str, Any] = {
                "multipliers": multipliers,
                "best_multipliers": multipliers.copy(),
                "best_value": np.full(count, -math.inf, units.dtype),
                "incumbent_cost": np.full(count, math.inf, units.dtype),
                "upper_bound": units.to_loop(targets).astype(units.dtype),
                "cutoff": (ceilings + margins * np.maximum(np.abs(ceilings), 1)).astype(
                    units.dtype
                ),
                "iteration": self.bounds.iterations[places].astype(np.int32),
                "iteration_limit": self.limits.iterations[places].astype(units.dtype),
                "stalled": np.zeros(count, np.int32),
                "stop": np.full(count, RUNNING, np.int32),
                "restart": np.ones(count, bool),
            }
        return Progress(**columns)

    def own_inputs(self, *, with_relaxations: bool) -> Inputs:
        """Return what the loop reads of each run, but for its pool."""
        formulations = self.formulations
        rules = [task.rule or _STAY for task in self.tasks]
        if all(rule is rules[0] for rule in rules):
            rule = jax.tree.map(lambda setting: _repeated(setting, len(self)), rules[0])
        else:
            rule = stacked(rules)
        fixings = None
        if isinstance(first := self.members[0], Searchable) and first.loop_fixings():
            fixings = stacked([each.loop_fixings() for each in self.members])
        return Inputs(
            relaxation=formulations.relaxations() if with_relaxations else None,
            pool=None,
            rule=jax.tree.map(lambda settings: settings.astype(formulations.units.dtype), rule),
            fixings=fixings,
            costs=formulations.scenarios(),
        )

    def first_memory(self, blank: Memory) -> Memory:
        """Return the loop's first memory, from that of one run that has not started."""
        memory: Memory = jax.tree.map(
            lambda one: np.zeros((len(self), *one.shape), one.dtype), blank
        )
        if isinstance(self.members[0], Growing):
            for place in np.flatnonzero([each is not None for each in self.bounds.points]).tolist():
                set_primal(memory, place, self.members[place], self.bounds.points[place])
        return memory


_STAY = Stay()


def set_primal(memory: Memory, place: int, member: Growing, primal: Vector) -> None:
    """Make a decoded point the average of one run, on the variables that its loop now holds."""
    averages = cast(np.ndarray, memory.primal)
    averages[place] = padded(member.select_primal(primal), *averages.shape[1:])


def _confined(task: Task) -> Formulation:
    if task.fixings is None or not isinstance(task.formulation, Searchable):
        return task.formulation
    return task.formulation.confined(task.fixings, task.cutoff)


def _repeated(value: Any, count: int) -> np.ndarray:
    return np.broadcast_to(np.asarray(value), (count, *np.shape(value)))
