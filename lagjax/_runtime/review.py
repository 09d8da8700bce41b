"""What becomes of runs that have paused: they are certified, and then end or go on."""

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
    """The tuned numbers by which a run ends."""

    slow_proof: float = 1.0  # seconds, for which Ctrl-C waits only if there is no bound yet
    same_cost: float = 1e-6  # a relative gap within which a solution counts as meeting its bound
    search_iterations: int = 500  # what a search takes for the dozen nodes that raise a bound
    # A doubling of the nodes gains about twice this share of the way from a random solution's cost.
    search_gain: float = 0.0035
    usable_time: float = 0.95  # the share of the time left to which a rule fits its schedule


_SETTINGS = ReviewSettings()
_DIVERGED = "the steps diverged; the bound is valid, and smaller steps would improve it"
_STALLED = "the rule has stopped gaining, but another may still give a better bound"


def review(runs: Runs, stop: threading.Event, *, interrupted: bool) -> None:
    """Certify the runs' progress. Then give each a status or a handover, or ready it to go on.

    It changes `runs`, so the caller keeps another copy if it may have to try again.
    """
    _Review(runs, stop, interrupted).run()


class _Review:
    """One pause of a stack of runs. It also serves as their `Snapshots`."""

    def __init__(self, runs: Runs, stop: threading.Event, interrupted: bool) -> None:
        assert runs.state
        self._runs = runs
        self._bounds = runs.bounds
        self._stop = stop
        self._interrupted = interrupted
        # On the host these are NumPy's arrays, which the review may write to.
        self._progress: Any = runs.state.tree.progress
        self._memory: Any = runs.state.tree.memory
        self._limits = self._limits_met()  # the status that each run gets if it proves no other
        self._proofs: list[Proof | None] = [None] * len(runs)
        self._snapshots: dict[int, Snapshot] = {}
        self._has_stalled = np.zeros(len(runs), bool)

    def run(self) -> None:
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

    # Snapshots.

    @property
    def best_multipliers(self) -> np.ndarray:
        return cast(np.ndarray, self._progress.best_multipliers)

    def __getitem__(self, place: int) -> Snapshot:
        if place not in self._snapshots:
            self._snapshots[place] = self._snapshot(place)
        proved = float(self._bounds.lower[place])
        return self._snapshots[place]._replace(proved=proved, proof=self._proofs[place])

    def _snapshot(self, place: int) -> Snapshot:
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
        """Those in which the loop has run, whatever a revision makes of them."""
        return self._runs.formulations.units

    # Certifying.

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
        runs = self._runs
        has_bound = np.maximum(self._bounds.lower, runs.limits.rival) > -np.inf
        if self._interrupted and np.all(has_bound & (runs.reserve > _SETTINGS.slow_proof)):
            return
        started = now()
        proofs, members = runs.formulations.prove(self)
        runs.go_on_with(members)
        self._proofs = list(proofs)
        if not (made := [each for each in proofs if each is not None]):
            return
        places = np.flatnonzero([each is not None for each in proofs])
        runs.last_was_best[places] = self._bounds.offer_proofs(places, made)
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

    # Reasons to end.

    def _should_yield(self, place: int) -> bool:
        """Judge a run by how much its bound gains with each doubling of its time."""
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
        if not self._runs.has_pools:
            return
        cut_short = "interrupted" if self._stop.is_set() else "time_limit"
        for place, member in enumerate(self._runs.members):
            if member.exhausted and not self._limits[place]:
                self._limits[place] = "converged" if self[place].deadline.left else cut_short

    def _end_near_dual(self) -> None:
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
        """Keep these runs' average primal points, and what those say of the best bound."""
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

    # Revising.

    def _revise(self, places: Indices) -> None:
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
        """Let these runs go on from their best, since the loop's values were an old pool's.

        That is the certified best, or the loop's own for a run that needed no proof at this pause.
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
        starts = [first if own.multipliers is None else own.multipliers for own, first in each]
        with np.errstate(over="ignore"):
            values = formulations.units.to_loop(self._bounds.lower[places])
            return formulations.encode(starts), values.astype(formulations.units.dtype)

    def _restart(self, places: Indices, multipliers: np.ndarray) -> None:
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
