"""One instance under one rule: its limits, its certified best so far, and its result."""

import copy
import math
import threading
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from lagjax._engine.loop import CONVERGED, DIVERGED, RUNNING, Inputs, Progress, State
from lagjax._engine.record import Record
from lagjax._relaxations.fixings import Fixings
from lagjax._relaxations.formulation import Anchor, Formulation, Snapshot
from lagjax._relaxations.padding import padded
from lagjax._result import Result, Status
from lagjax.rules import Iterate, Rule, Step
from subproblems._clock import Budget

_MOST_ITERATIONS = 2**31 - 1


class _Stay(Rule):
    """For a method that evaluates once."""

    def step(self, state: None, iterate: Iterate) -> Step:
        return Step(iterate.multipliers, converged=True)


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
        self.record = Record(self.formulation, task.draft)
        self.iteration, self.stop = 0, RUNNING
        self.reserve = 0.0  # seconds kept back for the last certification
        self.start = self.formulation.begin(task.start, self._budget())
        self.revision_due, self.rule_is_stale = self.formulation.next_revision(0), False
        if task.start is not None and task.fixings is None and not self.formulation.host_bound:
            # So that a warm start never ends below where it began.
            self.record.offer_proof(self.formulation.certify(self.formulation.admitted(self.start)))
        self.state = State(self._first_progress(), None)  # type: ignore[arg-type]

    def inputs(self, relaxation: Any) -> Inputs:
        dtype = self.formulation.units.dtype
        rule = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), self.task.rule or _Stay())
        return Inputs(relaxation, self.formulation.pool, rule, self.formulation.loop_fixings())

    @property
    def iterations_to_pause(self) -> int:
        return int(min(self.task.iterations, self.revision_due, _MOST_ITERATIONS) - self.iteration)

    @property
    def seconds_left(self) -> float:
        return self.task.time_limit - self.record.seconds - self.reserve

    @property
    def paused(self) -> bool:
        """Whether the host must `review` it before the next chunk."""
        return self.stop != RUNNING or self.iterations_to_pause <= 0 or self.seconds_left <= 0

    def review(self, interrupted: bool = False) -> Result | None:
        """Certify the progress. Returns the result if the run is over, or else readies `state`."""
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
            converged=self.stop == CONVERGED,
            last=bool(limit) or self.stop == DIVERGED,
            budget=self._budget(),
        )
        record.offer_proof(formulation.prove(snapshot))
        self.reserve = 0.0 if formulation.host_bound else snapshot.budget.spent
        if np.isfinite(progress.incumbent_cost):
            record.offer_solution(formulation.solution(memory.incumbent))
        if record.lower_bound > self.task.cutoff:
            limit = "converged"
        elif formulation.exhausted:
            limit = limit or ("converged" if snapshot.budget.left else self._cut_short())
        elif not record.verdict() and not snapshot.last and self._revise(snapshot):
            return None
        if (
            not record.verdict()
            and self.task.fixings is None
            and self._overestimated(float(progress.best_value))
        ):
            start = formulation.encode(self.start)
            record.offer_proof(formulation.prove(snapshot._replace(best_multipliers=start)))
        status = record.verdict() or limit
        if status is None and self.stop == DIVERGED:
            message = "the steps diverged; the bound is valid, and smaller steps would improve it"
            return record.result("error", self.iteration, primal, message)
        return record.result(status or "converged", self.iteration, primal)

    def _cut_short(self) -> Status:
        return "interrupted" if self.interruption.is_set() else "time_limit"

    def _budget(self) -> Budget:
        return Budget(self.seconds_left, stop=self.interruption)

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
        primal = padded(self.formulation.select_primal(snapshot.primal), *memory.primal.shape)
        primal = primal.astype(memory.primal.dtype)
        self.state, self.stop = State(progress, memory._replace(primal=primal)), RUNNING
        return True

    def _horizon(self) -> np.ndarray:
        """The iteration at which a limit is expected, so that a rule can fit its schedule to it."""
        pace = (self.record.seconds - self.task.draft.seconds) / self.iteration
        affordable = self.iteration + np.floor(0.95 * self.seconds_left / pace) + 1
        return self._cast(min(self.task.iterations, affordable))

    def _overestimated(self, estimate: float) -> bool:
        certified = self.formulation.units.to_loop(self.record.lower_bound)
        return not self.formulation.host_bound and not certified >= estimate - 1e-3 * max(
            abs(estimate), 1
        )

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
