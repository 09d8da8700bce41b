"""One instance under one rule: its limits, its certified best so far, and its result."""

import copy
import math
import threading
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from lagjax._engine.loop import CONVERGED, DIVERGED, RUNNING, Inputs, Memory, Progress, State
from lagjax._engine.record import Record
from lagjax._log import logger
from lagjax._needs import Needs
from lagjax._relaxations.fixings import Fixings
from lagjax._relaxations.formulation import Anchor, Formulation, Snapshot
from lagjax._relaxations.padding import padded
from lagjax._result import Result, Status
from lagjax.rules import Iterate, Rule, Step
from subproblems._clock import Budget, now

_MOST_ITERATIONS = 2**31 - 1
_NO_NEEDS = Needs(0, 0, 0)


class _Stay(Rule):
    """For a method that evaluates once."""

    def step(self, state: None, iterate: Iterate) -> Step:
        return Step(iterate.multipliers, converged=True)


class Earlier(NamedTuple):
    """What a run brings along when it goes on with a larger formulation."""

    record: Record
    iteration: int
    primal: np.ndarray


@dataclass(frozen=True)
class Task:
    """A run that has not started. `draft` names it, and holds the seconds spent on it so far."""

    draft: Result
    formulation: Formulation
    rule: Rule | None
    iterations: float = math.inf
    time_limit: float = math.inf
    start: np.ndarray | None = None
    upper_bound: float = math.inf
    fixings: Fixings | None = None
    cutoff: float = math.inf  # a bound this high is all that is wanted
    needs: Needs = _NO_NEEDS
    allowance: Budget = field(default_factory=Budget)  # only its memory counts
    earlier: Earlier | None = None

    def ended(self, status: Status, message: str | None = None) -> Result:
        """Its result if it gets no lane, with all that an earlier part of the run has proved."""
        if self.earlier is None:
            return replace(self.draft, status=status, message=message)
        record, iteration, primal = self.earlier
        return record.result(status, iteration, primal, message)

    @property
    def signature(self) -> Hashable:
        """Equal for two tasks that one compiled program can run."""
        formulation = self.formulation
        code = type(formulation), jax.tree.structure(self.rule)
        return code, formulation.bucket, formulation.units.dtype, self.fixings is None


class Run:
    """The host's view of a lane. `state` is current only while the run is outside a batch."""

    def __init__(self, task: Task, interruption: threading.Event) -> None:
        self.task, self.interruption = task, interruption
        self.formulation = copy.copy(task.formulation)
        if task.fixings is not None:
            self.formulation.fix(task.fixings)
        self.formulation.ceiling = min(self.formulation.ceiling, task.cutoff)
        self.record = task.earlier.record if task.earlier else Record(self.formulation, task.draft)
        self.record.formulation = self.formulation
        self.iteration = task.earlier.iteration if task.earlier else 0
        self.stop = RUNNING
        self.reserve = task.needs.closing  # seconds kept back for the last certification
        self.pace = 0.0  # seconds for an iteration
        self.start = self.formulation.begin(task.start, self._budget())
        self.revision_due = self.formulation.next_revision(self.iteration)
        self.rule_is_stale = False
        warm = task.start is not None and task.fixings is None and not task.earlier
        if warm and self.formulation.certifies_starts:
            # So that a warm start never ends below where it began.
            self.record.offer_proof(self.formulation.certify(self.formulation.admitted(self.start)))
        progress = self._first_progress()._replace(iteration=np.int32(self.iteration))
        self.state = State(progress, None)  # type: ignore[arg-type]

    def adopt(self, blank: Memory) -> None:
        """Take the loop's first memory, whose shapes are known once its program is compiled."""
        if self.task.earlier:
            blank = self._with_primal(blank, self.task.earlier.primal)
        self.state = self.state._replace(memory=blank)

    def inputs(self, relaxation: Any) -> Inputs:
        dtype = self.formulation.units.dtype
        rule = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), self.task.rule or _Stay())
        return Inputs(relaxation, self.formulation.pool, rule, self.formulation.loop_fixings())

    @property
    def iterations_to_pause(self) -> int:
        return int(min(self.task.iterations, self.revision_due, _MOST_ITERATIONS) - self.iteration)

    @property
    def seconds_left(self) -> float:
        """For iterations. It is 0 once more than half of the next would be too late."""
        return self.task.time_limit - self.record.seconds - self.reserve - self.pace / 2

    @property
    def paused(self) -> bool:
        """Whether the host must `review` it before the next chunk."""
        return self.stop != RUNNING or self.iterations_to_pause <= 0 or self.seconds_left <= 0

    def review(self, interrupted: bool = False) -> Result | Task | None:
        """Certify the progress, and ready `state` for the next chunk.

        Returns the result if the run is over, or a task if it goes on with another formulation.
        """
        progress, memory = self.state
        formulation, record, limit = self.formulation, self.record, self._limit(interrupted)
        primal, incumbent = map(formulation.decode_primal, (memory.primal, memory.incumbent))
        snapshot = Snapshot(
            progress.multipliers,
            progress.best_multipliers,
            float(formulation.units.from_loop(progress.best_value)),
            primal,
            incumbent,
            self.iteration,
            record.lower_bound,
            converged=self.stop == CONVERGED,
            last=bool(limit) or self.stop == DIVERGED,
            budget=self._budget(),
        )
        proof = formulation.prove(snapshot)
        record.offer_proof(proof)
        if proof is not None and formulation.certifies_starts:
            self.reserve = snapshot.budget.spent
            # Going on would mean one more certification.
            if not limit and self.seconds_left < self.reserve:
                limit = "time_limit"
        snapshot = snapshot._replace(proved=record.lower_bound, last=snapshot.last or bool(limit))
        if np.isfinite(progress.incumbent_cost):
            record.offer_solution(formulation.solution(memory.incumbent))
        if record.lower_bound > self.task.cutoff:
            limit = "converged"
        elif formulation.exhausted:
            limit = limit or ("converged" if snapshot.budget.left else self._cut_short())
        elif not record.verdict() and not snapshot.last and self._revise(snapshot):
            return self._continuation(snapshot) if formulation.successor else None
        status = record.verdict() or limit
        if status is None and self.stop == DIVERGED:
            message = "the steps diverged; the bound is valid, and smaller steps would improve it"
            logger.error("%s: %s", self.task.draft.instance, message)
            return record.result("error", self.iteration, primal, message)
        return record.result(status or "converged", self.iteration, primal)

    def _continuation(self, snapshot: Snapshot) -> Task:
        assert self.formulation.successor
        name = self.task.draft.instance
        logger.info("%s: a shortcut grows or gives way at iteration %d", name, self.iteration)
        return replace(
            self.task,
            formulation=self.formulation.successor,
            start=self.formulation.handover(snapshot, self.record.multipliers),
            earlier=Earlier(self.record, self.iteration, snapshot.primal),
        )

    def _cut_short(self) -> Status:
        return "interrupted" if self.interruption.is_set() else "time_limit"

    def _budget(self) -> Budget:
        limits = self.task.allowance
        return replace(limits, seconds=self.seconds_left, stop=self.interruption, started=now())

    def _limit(self, interrupted: bool) -> Status | None:
        if self.stop == CONVERGED and self.formulation.pool is None:
            return "converged"
        if self.iteration >= min(self.task.iterations, _MOST_ITERATIONS):
            return "iteration_limit"
        if self.seconds_left <= 0:
            return "time_limit"
        return "interrupted" if interrupted else None

    def _revise(self, snapshot: Snapshot) -> bool:
        """Let the formulation change its pool. Returns whether the run goes on."""
        progress, memory = self.state
        changed = self.formulation.revise(snapshot)
        if self.formulation.successor:
            return True
        self.revision_due = self.formulation.next_revision(self.iteration)
        if isinstance(changed, Anchor):
            if changed.restart:
                fresh = self._first_progress(self.formulation.decode(changed.multipliers))
                progress = fresh._replace(iteration=progress.iteration)
            progress = progress._replace(
                best_multipliers=changed.multipliers,
                best_value=self._value(changed.value),
                iteration_limit=self._horizon(),
                stop=np.int32(RUNNING),
            )
            self.state, self.stop = State(progress, memory), RUNNING
            return True
        # A rule that remembers an older pool's values may stop too soon, so it gets another go.
        if not changed and (self.stop == RUNNING or not self.rule_is_stale):
            return self.stop == RUNNING
        # The loop's values were those of the old pool: carry on from what is certified.
        fresh = self._first_progress(self.record.multipliers)
        restart = self.stop != RUNNING or not self.record.last_was_best
        self.rule_is_stale = not restart
        progress = fresh._replace(
            multipliers=fresh.multipliers if restart else progress.multipliers,
            best_value=self._value(self.record.lower_bound),
            iteration=progress.iteration,
            restart=np.bool_(restart),
        )
        self.state, self.stop = State(progress, self._with_primal(memory, snapshot.primal)), RUNNING
        return True

    def _horizon(self) -> np.ndarray:
        """The iteration at which a limit is expected, so that a rule can fit its schedule to it."""
        pace = (self.record.seconds - self.task.draft.seconds) / self.iteration
        affordable = self.iteration + np.floor(0.95 * self.seconds_left / pace) + 1
        return self._cast(min(self.task.iterations, affordable))

    def _with_primal(self, memory: Memory, primal: np.ndarray) -> Memory:
        held = padded(self.formulation.select_primal(primal), *memory.primal.shape)
        return memory._replace(primal=held.astype(memory.primal.dtype))

    def _first_progress(self, start: np.ndarray | None = None) -> Progress:
        multipliers = self.formulation.encode(self.start if start is None else start)
        known = min(self.task.upper_bound, self.record.upper_bound)
        # Go past the ceiling, so that the certified value is above it too.
        ceiling = self.formulation.units.to_loop(self.formulation.ceiling)
        margin = 1e-5 if self.task.cutoff < math.inf else 1e-3
        return Progress(
            multipliers=multipliers,
            best_multipliers=multipliers,
            best_value=self._value(-math.inf),
            incumbent_cost=self._value(math.inf),
            upper_bound=self._value(known),
            cutoff=self._cast(ceiling + margin * max(abs(ceiling), 1)),
            iteration=np.int32(0),
            iteration_limit=self._cast(self.task.iterations),
            stalled=np.int32(0),
            stop=np.int32(RUNNING),
            restart=np.bool_(True),
        )

    def _value(self, objective: float) -> np.ndarray:
        return self._cast(self.formulation.units.to_loop(objective))

    def _cast(self, value: float) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.asarray(value, self.formulation.units.dtype)
