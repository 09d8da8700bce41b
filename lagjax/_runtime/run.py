"""The host's side of one task while it runs: its limits, its certifications and its revisions."""

import math
import threading
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds.formulation import (
    Anchor,
    Formulation,
    Growing,
    HostOracle,
    Searchable,
    Snapshot,
    Units,
)
from lagjax._bounds.so_far import Bounds, DualEstimate, Proof
from lagjax._core.loop import CONVERGED, DIVERGED, RUNNING, Inputs, Memory, Progress, State
from lagjax._core.relaxation import Evaluator
from lagjax._model import Fixings
from lagjax._util.display import Status
from lagjax._util.errors import failed, logger
from lagjax._util.needs import Needs
from lagjax.rules import Rule
from lagjax.rules._protocol import Stay
from subproblems.kernels import leaf
from subproblems.support.clock import Deadline, now
from subproblems.support.ragged import padded
from subproblems.support.shapes import Multipliers, PerEdge, Vector


@dataclass(frozen=True)
class Task:
    """One formulation under one rule. The run adds to `bounds`, and goes on from their counts."""

    name: str  # of the instance
    bounds: Bounds
    formulation: Formulation
    rule: Rule | None
    iterations: float = math.inf
    time_limit: float = math.inf  # on `bounds.seconds`
    start: Multipliers | None = None
    upper_bound: float = math.inf  # a target for the rule
    fixings: Fixings | None = None
    cutoff: float = math.inf  # a bound this high is all that is wanted
    rival: float = -math.inf  # it ends once its progress cannot reach this in time
    dual_gap: float | None = None  # it ends once no rule could gain more than this share
    offset: float = 0.0  # that preprocessing took off the costs
    precedes_search: bool = False  # it ends once branching would gain more
    needs: Needs = field(default_factory=Needs)
    allowance: Deadline = field(default_factory=Deadline)  # only its memory counts
    spent: float = 0.0  # of `bounds.seconds`, before the first iteration

    @property
    def cuts(self) -> int:
        """How many evaluations its rule keeps. Each takes about an eighth of a run's numbers."""
        return self.rule._cuts(self.formulation.numbers_per_run // 8) if self.rule else 0

    @property
    def signature(self) -> Hashable:
        """Equal for two tasks that one compiled program can run."""
        formulation = self.formulation
        code = type(formulation), self.rule and self.rule._structure
        is_free = self.fixings is None or formulation.is_all_pool
        return code, formulation.bucket, formulation.units.dtype, is_free


# The loop's state as the host sets it, and its history as the host reads it.

_ZERO = leaf(np.int32(0))
_RUNNING = leaf(np.int32(RUNNING))


def first_progress(
    task: Task, formulation: Formulation, start: Multipliers, iteration: int
) -> Progress:
    units = formulation.units
    multipliers = formulation.encode(start)
    # Go past the ceiling, so that the certified value is above it too.
    ceiling = units.to_loop(formulation.ceiling)
    margin = 1e-5 if task.cutoff < math.inf else 1e-3
    lowest, highest, upper_bound, cutoff, iteration_limit = _cast(
        [
            -math.inf,
            math.inf,
            units.to_loop(min(task.upper_bound, task.bounds.upper_bound)),
            ceiling + margin * max(abs(ceiling), 1),
            task.iterations,
        ],
        units,
    )
    return Progress(
        multipliers=leaf(multipliers),
        best_multipliers=leaf(multipliers),
        best_value=lowest,
        incumbent_cost=highest,
        upper_bound=upper_bound,
        cutoff=cutoff,
        iteration=leaf(np.int32(iteration)),
        iteration_limit=iteration_limit,
        stalled=_ZERO,
        stop=_RUNNING,
        restart=leaf(np.True_),
    )


def anchored(progress: Progress, anchor: Anchor, horizon: float, units: Units) -> Progress:
    return progress._replace(
        best_multipliers=leaf(anchor.multipliers),
        best_value=leaf(in_loop_units(anchor.value, units)),
        iteration_limit=leaf(_cast(horizon, units)),
        stop=_RUNNING,
    )


def with_primal(memory: Memory, primal: Vector) -> Memory:
    held = padded(primal, *memory.primal.shape)
    return memory._replace(primal=leaf(held.astype(memory.primal.dtype)))


def in_loop_units(objective: float, units: Units) -> np.ndarray:
    return _cast(units.to_loop(objective), units)


def _cast(value: ArrayLike, units: Units) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.asarray(value, units.dtype)


class History:
    """The loop's values are estimates, so each is capped at the next bound that is certified."""

    def __init__(self, earlier: Vector) -> None:
        self.latest = -math.inf
        self._capped = [earlier]
        self._waiting: list[Vector] = []

    def extend(self, values: Vector) -> None:
        self._waiting.append(values)
        if len(values):
            self.latest = float(values[-1])

    def cap(self, bound: float) -> None:
        self._capped += [np.minimum(values, bound) for values in self._waiting]
        self._waiting = []

    def up_to(self, bound: float) -> Vector:
        """All that is capped, ending at `bound`."""
        values = np.maximum.accumulate(np.concatenate(self._capped))
        values[-1:] = bound
        return values


# The run.

_MOST_ITERATIONS = 2**31 - 1
_SAME_COST = 1e-6
_SLOW_PROOF = 1.0  # seconds, for which Ctrl-C waits only if there is no bound yet
_SEARCH_ITERATIONS = 500  # for the dozen nodes that raise a bound at all
# A doubling of the nodes gains about twice this, of the distance from a random solution's cost.
_SEARCH_GAIN = 0.0035
_DIVERGED = "the steps diverged; the bound is valid, and smaller steps would improve it"
_STALLED = "the rule has stopped gaining, but another may still give a better bound"


class Run:
    """`state` is current only while the run is outside a batch."""

    state: State

    def __init__(self, task: Task, interruption: threading.Event) -> None:
        self.task = task
        self.bounds = task.bounds
        self.interruption = interruption
        self.formulation = formulation = task.formulation.copy()
        self.growing = formulation if isinstance(formulation, Growing) else None
        self.searchable = formulation if isinstance(formulation, Searchable) else None
        self.certifies = not (isinstance(formulation, HostOracle) and formulation.keeps_own_time)
        if self.searchable and task.fixings is not None:
            self.searchable.fix(task.fixings)
        formulation.ceiling = min(formulation.ceiling, task.cutoff)
        formulation.rival = task.rival

        self.history = History(self.bounds.history)
        self.iteration = self.bounds.iterations
        self.stop = RUNNING
        self.reserve = task.needs.closing  # seconds kept back for the last certification
        self.pace = 0.0  # seconds for an iteration
        self.milestone: tuple[float, float] | None = (
            None  # the seconds and bound of a certification
        )
        self.last_was_best = False  # of the certifications
        self.rule_is_stale = False  # it remembers an older pool's values
        self._has_announced = False
        self.start = formulation.begin(task.start, self._deadline())
        self.revision_due = self._next_revision()
        self.check_due = self._next_check()

        warm = task.start is not None or formulation.starts_well
        if warm and task.fixings is None and not self.iteration and self.certifies:
            # So that a warm start never ends below where it began.
            self._offer(formulation.certify(formulation.admitted(self.start)))
        self.first_progress = self._restarted(self.start)

    def adopt(self, blank: Memory) -> None:
        """Take the loop's first memory, whose shapes are known once its program is compiled."""
        if self.growing and self.bounds.primal is not None:
            blank = with_primal(blank, self.growing.select_primal(self.bounds.primal))
        self.state = State(self.first_progress, blank)

    def inputs(self, relaxation: Evaluator | None) -> Inputs:
        rule = self.task.rule or Stay()
        fixings = self.searchable.loop_fixings() if self.searchable else None
        return Inputs(relaxation, self.growing.pool if self.growing else None, rule, fixings)

    @property
    def iterations_to_pause(self) -> int:
        due = min(self.task.iterations, self.revision_due, self.check_due, _MOST_ITERATIONS)
        return int(due - self.iteration)

    @property
    def seconds_left(self) -> float:
        """For iterations. It is 0 once more than half of the next would be too late."""
        return self.task.time_limit - self.bounds.seconds - self.reserve - self.pace / 2

    @property
    def paused(self) -> bool:
        """Whether the host must `review` it before the next chunk."""
        return self.stop != RUNNING or self.iterations_to_pause <= 0 or self.seconds_left <= 0

    @staticmethod
    def foresee(runs: Sequence["Run"]) -> None:
        """For those of these paused runs that are about to revise their pools."""
        going = [run for run in runs if run.stop == RUNNING and not run._limit(False)]
        due = [run for run in going if run.iteration >= run.revision_due]
        if len(members := [run.growing for run in due if run.growing]) > 1:
            members[0].foresee(members, [run._snapshot(last=False) for run in due])

    def review(self, interrupted: bool = False, proof: Proof | None = None) -> Task | None:
        """Certify the progress. Then either end `bounds`, or ready `state` for the next chunk.

        A `proof` is that of its best multipliers, made with those of other runs.
        Returns a task if the run goes on with a larger formulation.
        """
        limit = self._limit(interrupted)
        snapshot = self._snapshot(last=bool(limit) or self.stop == DIVERGED)
        has_bound = max(self.bounds.lower_bound, self.task.rival) > -math.inf
        if not (proof or (interrupted and has_bound and self.reserve > _SLOW_PROOF)):
            proof = self.formulation.prove(snapshot)
        if proof is not None:
            self._offer(proof)
        if proof is not None and self.certifies:
            self.reserve = snapshot.deadline.spent
            # Going on would mean one more certification.
            if not limit and self.seconds_left < self.reserve:
                limit = "time_limit"
            if not limit and self._should_yield(proof.bound):
                limit = "converged"
        if math.isfinite(self.state.progress.incumbent_cost):
            self.bounds.offer_solution(
                self.formulation.solution(np.asarray(self.state.memory.incumbent))
            )
        last = snapshot.last or bool(limit)

        if self.bounds.lower_bound > self.task.cutoff:
            limit = "converged"
        elif self.growing and self.growing.exhausted:
            limit = limit or ("converged" if snapshot.deadline.left else self._cut_short())
        elif self._is_near_dual(snapshot.primal):
            limit = limit or "converged"
        elif not (last or self.bounds.verdict()):
            self.check_due = self._next_check()
            if self.stop == RUNNING and self.iteration < self.revision_due:
                return None
            snapshot = snapshot._replace(proved=self.bounds.lower_bound)
            if self._revise(snapshot):
                return self._continuation(snapshot)
        status = self.bounds.verdict() or limit
        if status is None and self.stop == DIVERGED:
            logger.error("%s: %s", self.task.name, _DIVERGED)
            self.end("error", snapshot.primal, _DIVERGED)
        elif status is None and self.growing and self.growing.has_stalled:
            self.end("iteration_limit", snapshot.primal, _STALLED)
        else:
            self.end(status or "converged", snapshot.primal)
        return None

    def coming(self) -> Task | None:
        """One like the task that will go on from this run, once that is known."""
        if self.bounds.status or self._has_announced or not (self.growing and self.growing.coming):
            return None
        self._has_announced = True
        return Task(self.task.name, Bounds(), self.growing.coming, self.task.rule)

    def end(self, status: Status, primal: PerEdge | None, message: str | None = None) -> None:
        self._record(primal)
        self.bounds.end(status, message)

    def fail(self, error: Exception) -> None:
        self.end("error", None, failed(self.task.name, error))

    def _record(self, primal: PerEdge | None) -> None:
        self.bounds.iterations = self.iteration
        self.bounds.primal = primal
        self.bounds.dual = self._estimate(primal)
        self.bounds.history = self.history.up_to(self.bounds.lower_bound)

    def _estimate(self, primal: PerEdge | None) -> DualEstimate | None:
        bounds = self.bounds
        if not self.formulation.estimates or self.task.fixings is not None:
            return None
        if primal is None or bounds.multipliers is None or not np.isfinite(primal).all():
            return None
        # A run stops at a solution that meets its bound, and the average lags behind that.
        units = self.formulation.units
        size = max(abs(bounds.lower_bound - units.offset), units.scale)
        if bounds.upper_bound - bounds.lower_bound <= _SAME_COST * size:
            return DualEstimate(bounds.upper_bound, 0.0)
        found = self.formulation.estimate(primal, bounds.multipliers)
        return found._replace(value=max(found.value, bounds.lower_bound))

    def _is_near_dual(self, primal: PerEdge) -> bool:
        if not self.task.dual_gap or (found := self._estimate(primal)) is None:
            return False
        # The gap is relative to the user's costs, which hold those of the contracted edges too.
        whole = found._replace(value=found.value + self.task.offset)
        return whole.doubt(self.bounds.lower_bound + self.task.offset) <= self.task.dual_gap

    def _next_check(self) -> float:
        return self.iteration + 10 + self.iteration // 10 if self.task.dual_gap else math.inf

    def _offer(self, proof: Proof) -> None:
        self.last_was_best = self.bounds.offer_proof(proof)
        self.history.cap(self.bounds.lower_bound)

    def _snapshot(self, last: bool) -> Snapshot:
        progress, memory = self.state
        units = self.formulation.units
        return Snapshot(
            multipliers=np.asarray(progress.multipliers),
            best_multipliers=np.asarray(progress.best_multipliers),
            best_value=units.offset + units.scale * float(progress.best_value),
            primal=self.formulation.decode_primal(np.asarray(memory.primal)),
            incumbent=self.formulation.decode_primal(np.asarray(memory.incumbent)),
            incumbent_cost=units.offset + units.scale * float(progress.incumbent_cost),
            iteration=self.iteration,
            iterations_left=self.task.iterations - self.iteration,
            proved=self.bounds.lower_bound,
            converged=self.stop == CONVERGED,
            last=last,
            deadline=self._deadline(),
        )

    def _continuation(self, snapshot: Snapshot) -> Task | None:
        if not (self.growing and self.growing.successor):
            return None
        name = self.task.name
        logger.info("%s: a shortcut grows or gives way at iteration %d", name, self.iteration)
        self._record(snapshot.primal)
        start = self.growing.handover(snapshot, self.bounds.multipliers)
        return replace(self.task, formulation=self.growing.successor, start=start)

    def _should_yield(self, bound: float) -> bool:
        """By how much its bound gains with each doubling of its time."""
        seconds = self.bounds.seconds - self.task.spent
        earlier, self.milestone = self.milestone, (seconds, bound)
        if earlier is None or not 0 < earlier[0] < seconds:
            return False
        gain = abs(bound - earlier[1]) / math.log2(seconds / earlier[0])
        forecast = bound + gain * math.log2(1 + self.seconds_left / seconds)
        misses_rival = max(forecast, self.bounds.lower_bound) < self.task.rival
        return misses_rival or self._branching_gains_more(bound, gain)

    def _branching_gains_more(self, bound: float, gain: float) -> bool:
        has_time = _SEARCH_ITERATIONS * self.pace < self.seconds_left < math.inf
        is_slow = gain < _SEARCH_GAIN * abs(bound - self.formulation.units.offset)
        return self.task.precedes_search and has_time and is_slow

    def _cut_short(self) -> Status:
        return "interrupted" if self.interruption.is_set() else "time_limit"

    def _deadline(self) -> Deadline:
        limits = self.task.allowance
        seconds = self.seconds_left
        return Deadline(seconds, limits.steps, self.interruption, now(), limits.memory, limits.full)

    def _limit(self, interrupted: bool) -> Status | None:
        if self.stop == CONVERGED and (self.growing is None or self.growing.pool is None):
            return "converged"
        if self.iteration >= min(self.task.iterations, _MOST_ITERATIONS):
            return "iteration_limit"
        if self.seconds_left <= 0:
            return "time_limit"
        return "interrupted" if interrupted else None

    def _next_revision(self) -> float:
        return self.growing.next_revision(self.iteration) if self.growing else math.inf

    def _revise(self, snapshot: Snapshot) -> bool:
        """Let the formulation change its pool. Returns whether the run goes on."""
        if self.growing is None:
            return self.stop == RUNNING
        changed = self.growing.revise(snapshot)
        if self.growing.successor:
            return True
        self.revision_due = self._next_revision()
        if isinstance(changed, Anchor):
            self._go_on_from(changed)
        elif changed or (self.stop != RUNNING and self.rule_is_stale):
            # A stale rule may stop too soon, so it gets another go.
            self._go_on_from_certified(self.growing.select_primal(snapshot.primal))
        return self.stop == RUNNING

    def _go_on_from(self, anchor: Anchor) -> None:
        progress, memory = self.state
        if anchor.restart:
            progress = self._restarted(self.formulation.decode(anchor.multipliers))
        if anchor.moves:
            highest = leaf(in_loop_units(math.inf, self.formulation.units))
            progress = progress._replace(
                multipliers=leaf(anchor.multipliers), incumbent_cost=highest
            )
        if self.task.cuts:
            progress = progress._replace(restart=leaf(np.True_))
        if self.growing and anchor.primal is not None:
            memory = with_primal(memory, self.growing.select_primal(anchor.primal))
        progress = anchored(progress, anchor, self._horizon(), self.formulation.units)
        self.state = State(progress, memory)
        self.stop = RUNNING

    def _go_on_from_certified(self, primal: PerEdge) -> None:
        """The loop's values were those of the old pool."""
        progress, memory = self.state
        best = self.bounds.multipliers
        fresh = self._restarted(self.start if best is None else best)
        restart = self.stop != RUNNING or not self.last_was_best or self.task.cuts > 0
        self.rule_is_stale = not restart
        progress = fresh._replace(
            multipliers=fresh.multipliers if restart else progress.multipliers,
            best_value=leaf(in_loop_units(self.bounds.lower_bound, self.formulation.units)),
            restart=leaf(np.bool_(restart)),
        )
        self.state = State(progress, with_primal(memory, primal))
        self.stop = RUNNING

    def _restarted(self, start: Multipliers) -> Progress:
        return first_progress(self.task, self.formulation, start, self.iteration)

    def _horizon(self) -> float:
        """The iteration at which a limit is expected, so that a rule can fit its schedule to it."""
        pace = (self.bounds.seconds - self.task.spent) / self.iteration
        affordable = self.iteration + np.floor(0.95 * self.seconds_left / pace) + 1
        return min(self.task.iterations, affordable)
