"""Hold a stack of runs as arrays: their limits, their bounds, and the loop's inputs and state.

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
    """Hold how far the loop goes past a target, so that the certified value is past it too."""

    # The loop passes a ceiling by this share.
    past_ceiling: float = 1e-3
    # It passes a cutoff by this share.
    past_cutoff: float = 1e-5


_SETTINGS = RunSettings()
MOST_ITERATIONS = 2**31 - 1  # The loop counts its iterations in 32 bits.

Tree = TypeVar("Tree")


@dataclass(frozen=True)
class Lines(Generic[Tree]):
    """Lines make a pytree into a table's column. Each array has a first axis for the members."""

    tree: Tree

    def take(self, places: Indices) -> "Lines[Tree]":
        return Lines(jax.tree.map(lambda array: np.asarray(array)[places], self.tree))

    def joined(self, later: Self) -> "Lines[Tree]":
        return Lines(jax.tree.map(lambda *both: np.concatenate(both), self.tree, later.tree))


@dataclass(eq=False)
class Runs(Columns):
    """A table has runs that one compiled program serves, with an entry for each in each column."""

    keys: Indices  # The caller knows their tasks by these keys.
    scenarios: Indices  # These are their places among their tasks' runs.
    tasks: np.ndarray
    members: np.ndarray  # These are their formulations, each with its latest pool.
    limits: Limits
    bounds: StackBounds

    stop: Indices  # The loop's own verdict is `RUNNING`, `CONVERGED` or `DIVERGED`.
    latest: Vector  # This is the loop's best value, in the units of the costs.
    pace: Vector  # An iteration takes this many seconds.
    reserve: Vector  # This many seconds are kept back for the last certification.
    revision_due: Vector  # The pool is next revised at this iteration.
    check_due: Vector  # The dual gap is next checked at this iteration.
    milestones: np.ndarray  # Each is the seconds and the bound of the last certification, or None.
    # This was the loop's best value, in its own units, at the last change of the pool.
    revised_value: Vector
    last_was_best: Mask  # The last certification gave the best bound so far.
    rule_is_stale: Mask  # The rule remembers the values of an older pool.
    handovers: np.ndarray  # A run with a handover leaves, to go on with a larger formulation.
    coming: np.ndarray  # A formulation that is sure to follow waits here until it is compiled.

    # The remaining columns are None until the runs have begun.
    starts: np.ndarray | None = None  # These are their first multipliers, in the user's units.
    scales: Vector | None = None  # The scales and the offsets are the units of the loop's values.
    offsets: Vector | None = None
    inputs: Lines[Inputs] | None = None  # The inputs leave the pools out.
    state: Lines[State] | None = None  # The state is out of date while `Lanes` has the runs loaded.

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

    # These methods concern the runs' formulations.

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
        """Tell whether the loop sees a pool for each run, which is revised between chunks."""
        return isinstance(first := self.members[0], Growing) and first.pool is not None

    @property
    def certifies(self) -> bool:
        """Tell whether the runtime has to see to certifications, and to the time that they take."""
        return not (isinstance(first := self.members[0], HostOracle) and first.keeps_own_time)

    def pools(self) -> PyTree:
        """Return their pools as one pytree, or None."""
        return stacked([each.pool for each in self.members]) if self.has_pools else None

    # These methods concern the runs' limits.

    @property
    def iterations_to_pause(self) -> Vector:
        """Return how many iterations each run may take before the host must look at it."""
        due = np.minimum(self.limits.iterations, np.minimum(self.revision_due, self.check_due))
        return np.minimum(due, MOST_ITERATIONS) - self.bounds.iterations

    @property
    def seconds_left(self) -> Vector:
        """Return the time that is left for iterations.

        It is 0 once most of the next would be too late.
        """
        return self.limits.time_limit - self.bounds.seconds - self.reserve - self.pace / 2

    @property
    def are_paused(self) -> Mask:
        """Mark the runs that the host must review before the next chunk."""
        return (self.stop != RUNNING) | (self.iterations_to_pause <= 0) | (self.seconds_left <= 0)

    @cached_property
    def ceilings(self) -> Vector:
        """Return, for each run, the bound above which it has done all that is wanted."""
        return np.minimum(self.formulations.ceilings(), self.limits.cutoff)

    def deadline(self, place: int, stop: threading.Event) -> Deadline:
        """Return what one run may still spend on the host, from now."""
        seconds = float(self.seconds_left[place])
        if (allowance := self.tasks[place].allowance) is None:
            return Deadline(seconds, stop=stop)
        return replace(allowance, seconds=seconds, stop=stop, started=now())

    def schedule_checks(self, places: Mask) -> None:
        """Set the iteration at which each of these runs next checks its dual gap, if it has one."""
        watching = places & (self.limits.dual_gap > 0)
        done = self.bounds.iterations[watching]
        self.check_due[watching] = done + 10 + done // 10

    def fail(self, error: Exception) -> None:
        """End all the runs with this error. What they have proved stays."""
        self.bounds.end(slice(None), "error", failed(self.tasks[0].name, error))
        self.handovers[:] = None

    # These methods start the runs.

    def begin(self, stop: threading.Event) -> Progress:
        """Fill the pools, certify any warm starts, and return the loop's first progress."""
        tasks = self.tasks.tolist()
        is_confined = [task.fixings is not None for task in tasks]
        if any(is_confined):
            self.go_on_with(list(map(_confined, tasks)))
        warm_starts = [task.start for task in tasks]
        starts, members = self.formulations.begin(warm_starts, lambda at: self.deadline(at, stop))
        self.go_on_with(members)
        self.starts = objects(list(starts))
        self.bounds.trails[:] = objects([[] for _ in tasks])
        self.schedule_checks(np.ones(len(self), bool))
        is_warm = np.array([each is not None for each in warm_starts])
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
        """Return what the loop reads of each run, except its pool."""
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
    """Return a task's formulation, confined to the task's fixings if it has any."""
    if task.fixings is None or not isinstance(task.formulation, Searchable):
        return task.formulation
    return task.formulation.confined(task.fixings, task.cutoff)


def _repeated(value: Any, count: int) -> np.ndarray:
    """Stack so many copies of a value, without using more memory."""
    return np.broadcast_to(np.asarray(value), (count, *np.shape(value)))
