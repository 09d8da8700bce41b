"""Review the runs that have paused: certify their bounds, and then end them or let them go on."""

import math
import threading
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from lagjax._bounds.formulation import Anchor, Growing, Revision, Snapshot
from lagjax._bounds.so_far import DualEstimate, Proof
from lagjax._bounds.stack_bounds import STATUS
from lagjax._bounds.stacks import taken
from lagjax._core.loop import CONVERGED, DIVERGED, RUNNING
from lagjax._runtime.runs import MOST_ITERATIONS, Runs, set_primal
from lagjax._util.errors import logger
from subproblems.support.clock import now
from subproblems.support.ragged import objects, padded_lines
from subproblems.support.shapes import Indices, Mask


@dataclass(frozen=True)
class ReviewSettings:
    """The tuned numbers here decide when a run ends."""

    # Ctrl-C waits for a certification of more than this many seconds only if there is no bound yet.
    slow_proof: float = 1.0
    same_cost: float = 1e-6  # A solution counts as meeting its bound within this relative gap.
    # A search takes this many iterations for the dozen nodes that raise a bound.
    search_iterations: int = 500
    # A doubling of the nodes gains about twice this share of the way from a random solution's cost.
    search_gain: float = 0.0035
    usable_time: float = 0.95  # A rule fits its schedule to this share of the time that is left.


_SETTINGS = ReviewSettings()
_DIVERGED = "the steps diverged; the bound is valid, and smaller steps would improve it"
_STALLED = "the rule has stopped gaining, but another may still give a better bound"


def review(runs: Runs, stop: threading.Event, *, interrupted: bool) -> None:
    """Certify the runs' progress. Then end each run, hand it over, or ready it to go on.

    It changes `runs`, so the caller keeps another copy if it may have to try again.
    """
    _Review(runs, stop, interrupted).run()


class _Review:
    """A review handles one pause of a stack of runs. It also serves as their `Snapshots`."""

    def __init__(self, runs: Runs, stop: threading.Event, interrupted: bool) -> None:
        assert runs.state
        self._runs = runs
        self._bounds = runs.bounds
        self._stop = stop
        self._interrupted = interrupted
        # On the host these are NumPy's arrays, which the review may write to.
        self._progress: Any = runs.state.tree.progress
        self._memory: Any = runs.state.tree.memory
        self._limits = self._limits_met()  # Each run gets this status unless it proves another.
        self._proofs: list[Proof | None] = [None] * len(runs)
        self._snapshots: dict[int, Snapshot] = {}
        self._has_stalled = np.zeros(len(runs), bool)

    def run(self) -> None:
        """Certify, end the runs that are done, and revise the pools of the others."""
        runs = self._runs
        self._offer_incumbents()
        self._prove()
        self._limits[self._bounds.lower > runs.limits.cutoff] = "converged"
        self._end_exhausted()
        if watches_gap := runs.limits.dual_gap.any():
            self._end_near_dual()
        verdicts = self._bounds.verdicts()
        is_open = (self._limits == "") & (runs.stop != DIVERGED) & (verdicts == "")
        if watches_gap:
            runs.schedule_checks(is_open)
        is_due = (runs.stop != RUNNING) | (self._bounds.iterations >= runs.revision_due)
        if runs.has_pools and len(due := (is_open & is_due).nonzero()[0]):
            self._revise(due)
        goes_on = is_open & (runs.stop == RUNNING)
        is_handed_over = runs.handovers.astype(bool)
        if goes_on.all() and not is_handed_over.any():
            return
        ends = ~(goes_on | is_handed_over)
        self._record(np.flatnonzero(ends | is_handed_over))
        self._end(ends, np.where(verdicts == "", self._limits, verdicts))

    # These methods make the review a `Snapshots`.

    @property
    def best_multipliers(self) -> np.ndarray:
        return cast(np.ndarray, self._progress.best_multipliers)

    def __getitem__(self, place: int) -> Snapshot:
        if place not in self._snapshots:
            self._snapshots[place] = self._snapshot(place)
        proved = float(self._bounds.lower[place])
        return self._snapshots[place]._replace(proved=proved, proof=self._proofs[place])

    def _snapshot(self, place: int) -> Snapshot:
        """Copy one run's state out of the loop's arrays, in the units of the costs."""
        runs = self._runs
        member = runs.members[place]
        units = self._units.at(place)
        iteration = int(self._bounds.iterations[place])
        return Snapshot(
            multipliers=self._progress.multipliers[place].copy(),
            best_multipliers=self._progress.best_multipliers[place].copy(),
            best_value=float(units.offset + units.scale * float(self._progress.best_value[place])),
            primal=member.decode_primal(self._memory.primal[place]),
            incumbent=member.decode_primal(self._memory.incumbent[place]),
            incumbent_cost=float(
                units.offset + units.scale * float(self._progress.incumbent_cost[place])
            ),
            iteration=iteration,
            iterations_left=float(runs.limits.iterations[place]) - iteration,
            converged=bool(runs.stop[place] == CONVERGED),
            last=bool(self._limits[place] or runs.stop[place] == DIVERGED),
            deadline=runs.deadline(place, self._stop),
            ceiling=float(runs.ceilings[place]),
            rival=float(runs.limits.rival[place]),
            upper=float(self._bounds.upper[place]),
            proved=-math.inf,
        )

    @cached_property
    def _units(self) -> Any:
        """Return the units in which the loop has run, whatever a revision makes of them."""
        return self._runs.formulations.units

    # These methods certify.

    def _limits_met(self) -> np.ndarray:
        """Return the status that each run's limits give it. The later lines take precedence."""
        runs = self._runs
        limits = np.full(len(runs), "interrupted" if self._interrupted else "", STATUS)
        limits[runs.seconds_left <= 0] = "time_limit"
        most = np.minimum(runs.limits.iterations, MOST_ITERATIONS)
        limits[self._bounds.iterations >= most] = "iteration_limit"
        if not runs.has_pools:
            limits[runs.stop == CONVERGED] = "converged"
        return limits

    def _prove(self) -> None:
        """Certify the best multipliers, and end the runs that have no time or reason to go on."""
        runs = self._runs
        has_bound = np.maximum(self._bounds.lower, runs.limits.rival) > -np.inf
        if self._interrupted and np.all(has_bound & (runs.reserve > _SETTINGS.slow_proof)):
            return
        started = now()
        proofs, members = runs.formulations.prove(self)
        runs.go_on_with(members)
        self._proofs = list(proofs)
        if not (new_proofs := [each for each in proofs if each is not None]):
            return
        places = np.flatnonzero([each is not None for each in proofs])
        runs.last_was_best[places] = self._bounds.offer_proofs(places, new_proofs)
        if not runs.certifies:
            return
        runs.reserve[places] = (now() - started) / len(places)
        going = places[self._limits[places] == ""]
        # Going on would mean one more certification.
        self._limits[going[runs.seconds_left[going] < runs.reserve[going]]] = "time_limit"
        may_yield = (runs.limits.rival > -np.inf) | runs.limits.precedes_search
        for place in going[may_yield[going]].tolist():
            if not self._limits[place] and self._should_yield(place):
                self._limits[place] = "converged"

    def _offer_incumbents(self) -> None:
        """Offer the solutions that the loop has met. They are checked before they count."""
        places = np.isfinite(self._progress.incumbent_cost).nonzero()[0]
        if len(places) and self._bounds.stack.is_known:
            points = self._runs.formulations.take(places).points(self._memory.incumbent[places])
            self._bounds.offer_choices(places, padded_lines(points, 0) > 0.5)

    # These methods find reasons to end a run.

    def _should_yield(self, place: int) -> bool:
        """Tell whether a run should give its time to a rival method or to a search.

        We forecast its final bound from how much it gained with the last doubling of its time.
        """
        runs = self._runs
        bound = cast(Proof, self._proofs[place]).bound
        seconds = self._bounds.seconds[place] - runs.limits.spent[place]
        earlier, runs.milestones[place] = runs.milestones[place], (seconds, bound)
        if earlier is None or not 0 < earlier[0] < seconds:
            return False
        left = float(runs.seconds_left[place])
        gain = abs(bound - earlier[1]) / math.log2(seconds / earlier[0])
        forecast = bound + gain * math.log2(1 + left / seconds)
        if max(forecast, self._bounds.lower[place]) < runs.limits.rival[place]:
            return True
        has_time = _SETTINGS.search_iterations * runs.pace[place] < left < math.inf
        is_slow = gain < _SETTINGS.search_gain * abs(bound - self._units.offset[place])
        return bool(runs.limits.precedes_search[place] and has_time and is_slow)

    def _end_exhausted(self) -> None:
        """End the runs whose formulations have nothing more to try."""
        if not self._runs.has_pools:
            return
        cut_short = "interrupted" if self._stop.is_set() else "time_limit"
        for place, member in enumerate(self._runs.members):
            if member.exhausted and not self._limits[place]:
                self._limits[place] = "converged" if self[place].deadline.left else cut_short

    def _end_near_dual(self) -> None:
        """End the runs that are within their `dual_gap` of the best bound that is within reach."""
        limits = self._runs.limits
        bounds = self._bounds
        watching = np.flatnonzero((limits.dual_gap > 0) & (self._limits == ""))
        self._record(watching)
        for place in watching[~np.isnan(bounds.estimates[watching])].tolist():
            # The gap is relative to the user's costs, which hold those of contracted variables too.
            offset = limits.offset[place]
            whole = DualEstimate(bounds.estimates[place] + offset, bounds.violations[place])
            if whole.doubt(bounds.lower[place] + offset) <= limits.dual_gap[place]:
                self._limits[place] = "converged"

    def _record(self, places: Indices) -> None:
        """Store these runs' average primal points, and the estimates of the dual that follow."""
        if not len(places):
            return
        runs = self._runs
        bounds = self._bounds
        formulations = runs.formulations.take(places)
        points = formulations.points(self._memory.primal[places])
        bounds.points[places] = objects(list(points))
        bounds.estimates[places] = np.nan
        if not formulations.has_estimates or runs.tasks[places[0]].fixings is not None:
            return
        multipliers = [each.multipliers for each in bounds.proofs[places]]
        is_usable = np.isfinite(self._memory.primal[places]).all(axis=1)
        usable = np.flatnonzero(is_usable & [each is not None for each in multipliers])
        if not len(places := places[usable]):
            return
        values, violations = formulations.take(usable).estimates(
            taken(points, usable), taken(multipliers, usable)
        )
        lower = bounds.lower[places]
        upper = bounds.upper[places]
        # A run stops at a solution that meets its bound, and the average lags behind that.
        sizes = np.maximum(np.abs(lower - self._units.offset[places]), self._units.scale[places])
        with np.errstate(invalid="ignore"):
            is_met = upper - lower <= _SETTINGS.same_cost * sizes
        bounds.estimates[places] = np.where(is_met, upper, np.maximum(values, lower))
        bounds.violations[places] = np.where(is_met, 0, violations)

    def _end(self, ends: Mask, statuses: np.ndarray) -> None:
        """End these runs. One with no status yet was stopped by its own rule."""
        bounds = self._bounds
        is_stopped = ends & (statuses == "")
        bounds.end(ends, np.where(is_stopped, "converged", statuses)[ends])
        for place in np.flatnonzero(is_stopped & (self._runs.stop == DIVERGED)).tolist():
            logger.error("%s: %s", self._runs.tasks[place].name, _DIVERGED)
            bounds.end(np.array([place]), "error", _DIVERGED)
        if self._has_stalled.any():
            bounds.end(is_stopped & self._has_stalled, "iteration_limit", _STALLED)

    # These methods revise the pools.

    def _revise(self, places: Indices) -> None:
        """Revise the pools of these runs, and restart those whose pools changed."""
        runs = self._runs
        snapshots = [self[place] for place in places.tolist()]
        revisions = runs.formulations.take(places).revise(snapshots)
        runs.go_on_with([each.formulation for each in revisions], places)
        restarting = [
            place
            for place, snapshot, revision in zip(places.tolist(), snapshots, revisions, strict=True)
            if self._apply(place, snapshot, revision)
        ]
        if restarting:
            self._go_on_from_best(np.array(restarting))

    def _apply(self, place: int, snapshot: Snapshot, revision: Revision) -> bool:
        """Act on one run's revision. Return whether it is to go on from its best."""
        runs = self._runs
        member = revision.formulation
        if revision.handover:
            name = runs.tasks[place].name
            logger.info(
                "%s: a shortcut grows or gives way at iteration %d", name, snapshot.iteration
            )
            runs.handovers[place] = revision.handover
            return False
        assert runs.scales is not None and runs.offsets is not None
        runs.scales[place] = member.units.scale
        runs.offsets[place] = member.units.offset
        runs.coming[place] = revision.coming
        runs.revision_due[place] = member.next_revision(snapshot.iteration)
        self._has_stalled[place] = revision.has_stalled
        if revision.anchor:
            self._go_on_from(place, member, revision.anchor)
            return False
        # A stale rule may stop too soon, so it gets another go.
        return bool(revision.changed or (runs.stop[place] != RUNNING and runs.rule_is_stale[place]))

    def _go_on_from(self, place: int, member: Growing, anchor: Anchor) -> None:
        """Let one run go on from the multipliers and the value that its revision gave."""
        runs = self._runs
        progress = self._progress
        if anchor.restart:
            self._restart(np.array([place]), anchor.multipliers[None])
        if anchor.moves:
            progress.multipliers[place] = anchor.multipliers
            progress.incumbent_cost[place] = np.inf
        if runs.tasks[place].cuts:
            progress.restart[place] = True
        if anchor.primal is not None:
            set_primal(self._memory, place, member, anchor.primal)
        progress.best_multipliers[place] = anchor.multipliers
        with np.errstate(over="ignore"):
            progress.best_value[place] = member.units.to_loop(anchor.value)
            progress.iteration_limit[place] = self._horizon(place)
        progress.stop[place] = runs.stop[place] = RUNNING

    def _go_on_from_best(self, places: Indices) -> None:
        """Let these runs go on from their best multipliers, since their pools have changed.

        The best are the certified ones, or the loop's own for a run that needed no proof at this
        pause.
        """
        runs = self._runs
        progress = self._progress
        best = progress.best_multipliers[places]
        values = progress.best_value[places]
        has_gained = values > runs.revised_value[places]
        if len(proved := np.flatnonzero([self._proofs[at] is not None for at in places])):
            best[proved], values[proved] = self._certified_best(places[proved])
            has_gained[proved] = runs.last_was_best[places[proved]]
        has_cuts = [task.cuts > 0 for task in runs.tasks[places]]
        restarts = (runs.stop[places] != RUNNING) | ~has_gained | has_cuts
        latest = progress.multipliers[places[~restarts]]
        self._restart(places, best)
        progress.multipliers[places[~restarts]] = latest
        progress.restart[places] = restarts
        progress.best_value[places] = runs.revised_value[places] = values
        for place in places.tolist():
            set_primal(self._memory, place, runs.members[place], self._snapshots[place].primal)
        runs.rule_is_stale[places] = ~restarts
        runs.stop[places] = RUNNING

    def _certified_best(self, places: Indices) -> tuple[np.ndarray, np.ndarray]:
        """Return these runs' best certified multipliers and bounds, as the loop holds them."""
        assert self._runs.starts is not None
        formulations = self._runs.formulations.take(places)
        each = zip(self._bounds.proofs[places], self._runs.starts[places], strict=True)
        starts = [
            first if proof.multipliers is None else proof.multipliers for proof, first in each
        ]
        with np.errstate(over="ignore"):
            values = formulations.units.to_loop(self._bounds.lower[places])
            return formulations.encode(starts), values.astype(formulations.units.dtype)

    def _restart(self, places: Indices, multipliers: np.ndarray) -> None:
        """Reset these runs' progress, so that they start from these multipliers."""
        fresh = self._runs.first_progress(places, multipliers)
        for column, values in zip(self._progress, fresh, strict=True):
            column[places] = values

    def _horizon(self, place: int) -> float:
        """Return the iteration at which a limit is expected, for a rule to fit its schedule to."""
        runs = self._runs
        done = self._bounds.iterations[place]
        pace = (self._bounds.seconds[place] - runs.limits.spent[place]) / done
        affordable = done + np.floor(_SETTINGS.usable_time * runs.seconds_left[place] / pace) + 1
        return float(min(runs.limits.iterations[place], affordable))
