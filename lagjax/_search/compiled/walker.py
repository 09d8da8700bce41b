"""Hold the open nodes of one instance as arrays, and call the compiled loop to work them off.

The walker is a `Frontier`, so checkpoints and clusters take its nodes like those of any search.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from lagjax._bounds import row_table
from lagjax._bounds.entry import look_up
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.units import float_type, widths_of
from lagjax._core.search.costs import Goals
from lagjax._core.search.nodes import Experience, SearchSettings
from lagjax._core.search.rows import FORBIDDEN, FORCED, FREE
from lagjax._core.search.state import BOUND, Errand, Finds, Nodes, Standings
from lagjax._model import Fixings, Stack, StandardModel
from lagjax._runtime.workers import in_threads
from lagjax._search.compiled.engine import CallReport, Engine, joined, selected
from lagjax._search.state import Frontier, Node, Plan, Search
from lagjax._util.needs import Needs
from lagjax._util.rounding import scaled_down
from subproblems.compilation import accelerating
from subproblems.support.shapes import Matrix, PerVariable


@dataclass(frozen=True)
class WalkerSettings:
    """Hold the tuned numbers that size the calls of the loop for one instance."""

    # One call is sized to take about this long, so that limits and Ctrl-C are noticed.
    call_seconds: float = 0.15
    # A call takes this many jobs for each lane.
    jobs_per_lane: int = 6
    # It returns once it has found this many solutions for each lane.
    finds_per_lane: int = 4
    # The next pool is chosen by this many nodes, from this many of the latest calls.
    most_points: int = 400
    remembered_calls: int = 40
    # A hunt starts again from other neighbourhoods after this many turns.
    hunting_turns: int = 40
    # The first neighbourhoods leave this share of a solution's variables free.
    first_freed: float = 0.3
    # Every other hunt is a dive, which starts with this share free.
    diving_freed: float = 0.75
    # That share grows or shrinks by this factor.
    adaptation: float = 1.2
    # The variables that the root uses least are freed first, with this much noise in that use.
    noise: float = 1.5


_SETTINGS = WalkerSettings()
# A dive has no threshold within reach, so it takes short steps, and more of them.
_DIVING = SearchSettings(greed=0.3, iterations=30, most_turns=1, first_reach=0.0, least_reach=0.4)
_NO_LIMIT = 2**60  # This many nodes stand for no limit.


def table_of(model: StandardModel, plan: Plan) -> row_table.RowTable:
    """Return the root's multipliers as a table, whichever linear bound gave them."""
    if plan.root is None:
        return row_table.empty()
    if look_up(model, plan.method, BOUNDS)[0].has_table:
        return plan.root
    return row_table.with_sides(model, row_table.empty(), plan.root)


def _deepest_first(nodes: Nodes) -> Nodes:
    """Sort nodes by their number of free variables, so that the next call goes on depth first."""
    return selected(nodes, np.argsort(np.sum(nodes.fixings == FREE, axis=1), kind="stable"))


class Walker(Frontier):
    """A walker runs one pass at a time on the variables that its plan keeps, deepest first."""

    def __init__(self, search: Search, plan: Plan, goals: Goals) -> None:
        """Lay out the plan's part of the model. The `goals` are those of the whole model."""
        super().__init__(plan)
        self.search = search
        model = search.model
        table = table_of(model, plan)
        self._kept = np.arange(model.num_variables) if plan.kept is None else plan.kept
        if plan.kept is not None:
            table = row_table.restricted(table, np.isin(np.arange(model.num_variables), plan.kept))
        narrowed = plan.narrowed(model)
        self.engine = Engine(
            narrowed,
            float_type(widths_of(Stack([narrowed]))[0]),
            table,
            on_cpu=search.machine.devices[0].platform == "cpu",
            memory=search.machine.memory / search.machine.workers,
            jobs_per_lane=_SETTINGS.jobs_per_lane,
            skips_twins=search.wanted == 1,
        )
        self._goals = goals._replace(costs=goals.costs[:, self._kept])
        self._scale = float(goals.scales[0])
        self._root = self.engine.roots(1)
        self._root.multipliers[0] = self.engine.encode(self.engine.rows.multipliers, self._scale)
        self._open: Nodes = selected(self._root, slice(0))
        self._experience = self.engine.no_experience()
        # After a first call, this comes from the clock.
        self._turn_seconds = self.engine.turn_seconds
        self._has_bounded_root = False
        self.is_at_root = False  # The open node still waits for a root's many iterations.
        self.rounds_cutoff = True
        self.turns = 0
        self._freed = _SETTINGS.first_freed
        self._hunts = 0
        self._points: list[np.ndarray] = []  # These average solutions come from the latest calls.

    @property
    def needs(self) -> Needs:
        """Return what one turn needs, which cannot be stopped."""
        return Needs(self._turn_seconds, 0, self.engine.bytes)

    def learn_from(self, earlier: "Walker") -> None:
        """Take over what another has measured, and the pseudo-costs of the variables of both."""
        self._freed = earlier._freed
        self._hunts = earlier._hunts
        self._turn_seconds *= earlier._turn_seconds / earlier.engine.turn_seconds
        self.turns = earlier.turns
        _, places, others = np.intersect1d(self._kept, earlier._kept, return_indices=True)
        for new, old in zip(self._experience, earlier._experience, strict=True):
            new.reshape(-1, 2)[places] = old.reshape(-1, 2)[others]

    def sampled_points(self) -> Matrix:
        """Return the average solutions of some nodes, on all the search's variables."""
        sample = np.concatenate([np.empty((0, len(self._kept))), *self._points])
        sample = self.search.random.permutation(sample)[: _SETTINGS.most_points]
        points = np.zeros((len(sample), self.search.model.num_variables))
        points[:, self._kept] = sample
        return points

    # These methods make the walker a frontier.

    @property
    def target(self) -> float:
        assert self.plan.target is not None
        return self.plan.target

    def aim_at(self, target: float) -> None:
        self.plan = self.plan._replace(target=target)

    @property
    def waiting(self) -> int:
        """Count the open nodes."""
        return len(self._open.notes)

    @property
    def bound(self) -> float:
        """Return the least bound among the open nodes and the leaves."""
        return min(self.leaves, self._unscaled(self._open.notes[:, BOUND].min(initial=np.inf)))

    def nodes(self) -> list[Node]:
        """Return the open nodes in the form that checkpoints and other frontiers use."""
        fixings = self._open.fixings[:, : len(self._kept)]
        bounds = map(self._unscaled, self._open.notes[:, BOUND].tolist())
        each = zip(
            bounds, fixings == FORCED, fixings == FORBIDDEN, self._open.multipliers, strict=True
        )
        return [Node(bound, (), Fixings(*masks), start) for bound, *masks, start in each]

    def handed_over(self) -> Frontier:
        """Return the open nodes as a plain frontier, which a cluster can share out."""
        return Frontier(self.plan, self.nodes(), self.leaves)

    def resume(self, frontier: Frontier) -> None:
        """Take the nodes of a plain frontier as its own, and become the search's frontier."""
        nodes = frontier.nodes()
        arrays: Nodes = selected(self._root, np.zeros(len(nodes), int))
        for place, node in enumerate(nodes):
            forced, forbidden = node.fixings
            arrays.fixings[place, : len(forced)] = FORCED * forced + FORBIDDEN * forbidden
            arrays.notes[place, BOUND] = scaled_down(node.bound, -int(math.log2(self._scale)))
            if node.start is not None and node.start.shape == arrays.multipliers.shape[1:]:
                arrays.multipliers[place] = node.start
        self.search.record([self.engine.rows_step])
        self.plan = frontier.plan
        self._take(arrays, frontier.leaves)

    def open_root(self, target: float, leaves: float) -> None:
        """Begin a pass. `leaves` bounds the solutions that have a variable that is not kept."""
        self.search.record([self.engine.rows_step])
        self.aim_at(target)
        self.is_at_root = not self._has_bounded_root
        root = selected(self._root, [0])
        # The proof's new root has only the bound of all the variables, and not just of those kept.
        root.notes[:, BOUND] = min(root.notes[0, BOUND], leaves / self._scale)
        self._take(root, leaves)

    def _take(self, nodes: Nodes, leaves: float) -> None:
        """Make these the open nodes, and this walker the search's frontier."""
        self._open = nodes
        self.leaves = leaves
        self.search.frontier = self

    def _unscaled(self, bound: float) -> float:
        """Convert a bound from the loop's units to the model's, rounding down."""
        return scaled_down(float(bound), int(math.log2(self._scale)))

    # These methods call the loop.

    @property
    def cutoff(self) -> float:
        """Return the search's cutoff, or a whole unit of the lattice below the solution to beat."""
        search = self.search
        if not (self.rounds_cutoff and len(search.ranked) == search.wanted):
            return search.cutoff
        cost = np.array([search.model.cost(search.ranked[-1]) / self._scale])
        return min(search.cutoff, float(self._goals.cutoffs(cost)[0]) * self._scale)

    def advance(self) -> None:
        """Work on the open nodes for one call, on each of the machine's threads."""
        if self.is_at_root:
            return self._bound_root()
        most = self.engine.most_jobs
        count = int(min(self.search.machine.workers, self.waiting, self.search.nodes_left))
        taken, waiting = (
            selected(self._open, part) for part in (slice(count * most), slice(count * most, None))
        )
        shares = [selected(taken, slice(first, None, count)) for first in range(count)]
        reports = self._call_all(shares, self.target, self._turns())
        left = [
            joined(report.left, selected(share, slice(report.begun, None)))
            for share, report in zip(shares, reports, strict=True)
        ]
        nodes = _deepest_first(joined(*left))
        self._record(reports)
        self._open = joined(nodes, waiting)
        self._points = [*self._points[-_SETTINGS.remembered_calls :], reports[0].points]
        self.leaves = min(
            self.leaves, *(self._unscaled(each.standings.leaves[0]) for each in reports)
        )
        learnt = zip(self._experience, *(each.experience for each in reports), strict=True)
        self._experience = Experience(
            *(old + sum(new - old for new in part) for old, *part in learnt)
        )

    def _bound_root(self) -> None:
        """Give the root its many iterations. The rows were tightened since the host bounded it."""
        (report,) = self._call_all([self._open], -math.inf, self._turns())
        self._record([report])
        is_over = not len(report.left.notes)
        root = report.roots if is_over else report.left
        self._root.multipliers[:] = root.multipliers
        self._open = root
        if not is_over:
            return
        self.is_at_root = False
        self._has_bounded_root = True
        self._root.notes[0, BOUND] = root.notes[0, BOUND]
        # It is a leaf if it has passed the cutoff, or has no free variable.
        if root.notes[0, BOUND] > report.standings.cutoffs[0] or np.all(root.fixings != FREE):
            self._open = report.left
            self.leaves = min(self.leaves, self._unscaled(report.standings.leaves[0]))

    def hunt(self, turns: int, point: PerVariable | None, target: float) -> None:
        """Search neighbourhoods of the best solution and of the root's `point`, up to a target.

        It only offers solutions, and proves nothing.
        """
        search = self.search
        end = self.turns + turns
        while self.turns < end and search.running and search.affords(self.needs):
            self._hunts += 1
            dives = self._hunts % 2 == 1 or search.solution is None
            jobs = self._neighbourhoods(point, _SETTINGS.diving_freed if dives else self._freed)
            settings = _DIVING if dives else None
            best = search.upper_bound
            last = self.turns + _SETTINGS.hunting_turns
            while self.turns < last and search.running and len(jobs.notes):
                turns = min(self._turns(), last - self.turns)
                (report,) = self._call_all([jobs], target, turns, settings)
                jobs = joined(
                    _deepest_first(report.left), selected(jobs, slice(report.begun, None))
                )
            # The neighbourhoods grow while they are soon exhausted, and else they shrink.
            if not dives and search.upper_bound == best:
                change = 1 / _SETTINGS.adaptation if len(jobs.notes) else _SETTINGS.adaptation
                self._freed = min(self._freed * change, 1)

    def _neighbourhoods(self, point: PerVariable | None, share: float) -> Nodes:
        """Return nodes that force the likeliest variables, but for about this share of them."""
        search = self.search
        count = 2 * self.engine.shape.lanes
        jobs: Nodes = selected(self._root, np.zeros(count, int))
        likelihoods = np.zeros(search.model.num_variables) if point is None else point
        is_member = likelihoods > 0.5
        if search.solution is not None:
            is_member = np.bincount(search.solution, minlength=len(is_member)) > 0
        members = np.flatnonzero(is_member[self._kept])
        noise = _SETTINGS.noise * search.random.random((count, len(members)))
        ranks = np.argsort(np.argsort(likelihoods[self._kept[members]] + noise))
        freed = share * len(members) * search.random.uniform(0.5, 1.5, (count, 1))
        jobs.fixings[:, members] = np.where(ranks >= freed, FORCED, jobs.fixings[:, members])
        return jobs

    def _turns(self) -> int:
        """Return the turns of one call. With no time limit, the clock has no say."""
        deadline = self.search.deadline
        if deadline.seconds == math.inf:
            return int(_SETTINGS.call_seconds / self.engine.turn_seconds) + 1
        seconds = min(_SETTINGS.call_seconds, deadline.left / 2)
        return min(int(seconds / self._turn_seconds), 4 * self.turns) + 1

    def _call_all(
        self, shares: list[Nodes], target: float, turns: int, settings: SearchSettings | None = None
    ) -> list[CallReport]:
        """Call the loop on each share of the nodes, and take in the solutions that it finds."""
        search = self.search
        engine = self.engine
        most_nodes = int(min(search.nodes_left, _NO_LIMIT)) // len(shares)
        standings = Standings.first(self._goals, most_nodes)._replace(
            cutoffs=np.array([self.cutoff / self._scale]), targets=np.array([target / self._scale])
        )
        room = _SETTINGS.finds_per_lane * engine.shape.lanes
        lowers = np.bool_(search.wanted == 1 and self.rounds_cutoff)
        finds = Finds(np.zeros((room, engine.size), bool), np.int32(0), lowers)
        waiting = list(enumerate(shares))
        reports: dict[int, CallReport] = {}

        def call() -> None:
            """Run one waiting share of the nodes on its device, and keep its report."""
            place, jobs = waiting.pop()
            errand = Errand(jobs, len(jobs.notes), turns, standings, finds, self._experience)
            devices = search.machine.devices
            with accelerating(devices[place % len(devices)]):
                reports[place] = engine.run(
                    self._goals, errand, records=bool(search.proof_log), settings=settings
                )

        started = search.deadline.spent
        together = partial(in_threads, call, len(shares), search.deadline.stop)
        (call if len(shares) == 1 else together)()
        ordered = [reports[place] for place in range(len(shares))]
        done = max(report.turns for report in ordered)
        self.turns += done
        self._turn_seconds = (search.deadline.spent - started) / max(done, 1)
        for report in ordered:
            search.iterations += int(report.standings.nodes[0])
            self._offer(report.finds)
        return ordered

    def _offer(self, finds: Finds) -> None:
        """Offer the solutions, the cheapest first. The search checks each on the original data."""
        solutions = finds.solutions[: finds.listed, : len(self._kept)]
        solutions = solutions[np.unique(np.packbits(solutions, axis=1), True, axis=0)[1]]
        for place in np.argsort(solutions @ self._goals.costs[0], kind="stable"):
            self.search.offer_solution(self._kept[solutions[place]])

    def _record(self, reports: list[CallReport]) -> None:
        """Add the nodes that these calls have logged to the proof."""
        logs = (report.log for report in reports if report.log)
        self.search.record(self.engine.batch(log, self._scale) for log in logs)
