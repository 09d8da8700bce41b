"""Run the compiled search on many costs of one model. A lane that ends one takes the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagjax._core.search.costs import Goals
from lagjax._core.search.state import BOUND, INSTANCE, Errand, Finds, Nodes, Standings
from lagjax._core.search.targets import Climb
from lagjax._proofs.proof_log import ProofStep
from lagjax._search.compiled.engine import (
    CallReport,
    Engine,
    joined,
    lattice_step,
    selected,
)
from subproblems.support.shapes import Indices, Mask, Vector


@dataclass(frozen=True)
class StackedSettings:
    """Hold the tuned numbers of a search on many instances."""

    # One call is sized to take about this long, so that limits and Ctrl-C are noticed.
    call_seconds: float = 0.1


_SETTINGS = StackedSettings()


class StackedOutcome(NamedTuple):
    """An outcome says what was found for each instance, with bounds in the units of its goals."""

    bounds: Vector
    is_finished: Mask
    has_solution: Mask
    solutions: Mask
    nodes: Indices
    proofs: list[bytes] | None


class StackedSearch:
    """A stacked search runs all its instances' passes in step, so that the lanes stay full."""

    def __init__(self, engine: Engine, goals: Goals, most_nodes: int, *, records: bool) -> None:
        self._engine = engine
        self._count = count = len(goals.scales)
        # Copies of the last instance fill the arrays, so that all stacks share one program.
        room = engine.most_jobs
        self._goals: Goals = selected(goals, np.minimum(np.arange(room), count - 1))
        self._standings = Standings.first(self._goals, most_nodes * (np.arange(room) < count))
        self._finds = Finds(np.zeros((room, engine.size), bool), None, np.True_)
        self._experience = engine.no_experience()
        self._roots = engine.roots(room)
        self._bounds = np.full(room, -np.inf)
        self._is_finished = np.zeros(room, bool)
        self._steps: list[list[bytes]] | None = None
        if records:
            self._steps = [[lattice_step(goals, place).to_bytes()] for place in range(count)]

    def run(self, goes_on: Callable[[], bool]) -> StackedOutcome:
        """Search until each instance is finished or out of nodes, or until told to stop."""
        self._run_pass(goes_on)
        climb = Climb.first(self._bounds)
        while goes_on() and self._is_open.any():
            targets = climb.targets(self._bounds, self._standings.cutoffs, self._goals.lattice)
            self._standings = self._standings._replace(targets=targets)
            before = self._standings.nodes
            self._run_pass(goes_on)
            climb = climb.after(1.0 * (self._standings.nodes - before))
        real = slice(self._count)
        return StackedOutcome(
            bounds=self._bounds[real],
            is_finished=self._is_finished[real],
            has_solution=self._standings.costs[real] < np.inf,
            solutions=self._finds.solutions[real, : self._engine.model.num_variables],
            nodes=self._standings.nodes[real],
            proofs=None if self._steps is None else list(map(b"".join, self._steps)),
        )

    @property
    def _is_open(self) -> Mask:
        """Mark the instances that are not finished, and still have nodes to spend."""
        return ~self._is_finished & (self._standings.nodes < self._standings.most_nodes)

    def _run_pass(self, goes_on: Callable[[], bool]) -> None:
        """Search each open instance below its target, and take the bound that this proves."""
        is_open = self._is_open
        self._standings = self._standings._replace(leaves=np.full(len(is_open), np.inf))
        if self._steps is not None:
            opening = ProofStep("restart").to_bytes() + self._engine.rows_step.to_bytes()
            for place in np.flatnonzero(is_open).tolist():
                self._steps[place].append(opening)

        jobs: Nodes = selected(self._roots, is_open)
        while len(jobs.notes) and self._is_open.any() and goes_on():
            report = self._call(jobs)
            jobs = joined(report.left, selected(jobs, slice(report.begun, None)))

        leaves = self._standings.leaves.copy()
        np.minimum.at(leaves, jobs.notes[:, INSTANCE].astype(int), jobs.notes[:, BOUND])
        bounds, is_finished = self._standings._replace(leaves=leaves).conclusions(self._goals)
        self._bounds = np.where(is_open, np.maximum(self._bounds, bounds), self._bounds)
        self._is_finished |= is_open & is_finished

    def _call(self, jobs: Nodes) -> CallReport:
        """Call the loop on these jobs, and keep the roots' multipliers and the proofs' steps."""
        engine = self._engine
        turns = int(_SETTINGS.call_seconds / engine.turn_seconds) + engine.settings.root_turns
        errand = Errand(
            jobs, len(jobs.notes), turns, self._standings, self._finds, self._experience
        )
        report = engine.run(self._goals, errand, records=self._steps is not None)
        self._standings = report.standings
        self._finds = report.finds
        self._experience = report.experience
        instances = report.roots.notes[:, INSTANCE].astype(int)
        is_root = self._standings.targets[instances] == -np.inf
        self._roots.multipliers[instances[is_root]] = report.roots.multipliers[is_root]
        self._roots.notes[instances[is_root], BOUND] = report.roots.notes[is_root, BOUND]
        if self._steps is not None and report.log:
            order = np.argsort(report.log.instances, kind="stable")
            places, starts = np.unique(report.log.instances[order], return_index=True)
            for place, turns_of_one in zip(
                places.tolist(), np.split(order, starts[1:]), strict=True
            ):
                step = engine.batch(selected(report.log, turns_of_one), self._goals.scales[place])
                self._steps[place].append(step.to_bytes())
        return report
