"""Run the compiled search on one hard instance, whose open nodes fill the lanes.

It runs in passes below a rising target. Between two calls of the loop, the host takes in the
solutions and the steps of the proof, and looks at the limits. Between two passes it may leave out
variables that are too dear for the target, and it hunts for better solutions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lagjax._bounds import row_table
from lagjax._core.search.targets import Climb, fitted_rise
from lagjax._proofs.proof_log import ProofStep
from lagjax._search.cluster import run_on_workers
from lagjax._search.compiled.engine import host_goals, lattice_step
from lagjax._search.compiled.pool import renewed_table
from lagjax._search.compiled.walker import Walker, table_of
from lagjax._search.state import Frontier, Plan, Search
from lagjax._util.rounding import scaled_down
from subproblems.support.ragged import capacity
from subproblems.support.shapes import Indices, Multipliers, PerVariable


@dataclass(frozen=True)
class PassSettings:
    """Hold the tuned numbers that plan the passes of a search."""

    # The search has about this long by itself, before the heuristics get their turn.
    unaided_seconds: float = 0.3
    # They come first if the limits allow less than this many times that.
    unaided_factor: float = 10.0
    # They also come first if the search would have fewer turns than this by then.
    least_unaided_turns: int = 20
    # They come again once the work has grown by this factor, with a gain and with none.
    aid_waits: tuple[float, float] = (2.0, 8.0)
    # The pool of cuts is first renewed after about this long, and then at each doubling.
    first_pool_seconds: float = 0.1
    # A model is narrowed to at least this many variables, and to at most half of its own.
    least_kept: int = 128
    # It keeps this many times the variables that the target needs, so that later passes fit too.
    spare_factor: float = 1.5
    # Until the search has run for as long as a compilation takes, it keeps twice as many.
    compile_seconds: float = 3.0
    # Until then, it also keeps at least this many for each variable of the root's solution.
    kept_per_member: int = 4
    # A hunt for solutions gets this many turns for each turn of a pass.
    hunting_share: float = 0.25
    # A hunt that finds none halves the next one's share, down to this.
    least_hunting_share: float = 0.06
    # While there is no solution, each hunt looks this many times as far above the bound.
    leap_growth: float = 4.0
    # The last pass under a time limit is planned to take this share of the time left.
    last_share: float = 0.8
    # In this last share of its time, a pass lowers its target, so that it proves something.
    retreat_share: float = 0.2
    # One that would finish the search holds on until this last share.
    final_retreat_share: float = 0.1


_SETTINGS = PassSettings()


class CompiledSearch:
    """A compiled search plans the passes on one instance, and runs them."""

    def __init__(
        self,
        search: Search,
        plan: Plan,
        point: PerVariable | None = None,
        aid: Callable[[int], None] | None = None,
    ) -> None:
        """Prepare the search. `point` is the root's average point.

        `aid` runs the host's heuristics, and is told how often it has been called before.
        """
        self._point = point
        self._search = search
        self._plan = plan._replace(kept=None, target=math.inf)
        self._aid = aid
        # These are the bound and the nodes of each pass.
        self._passes: list[tuple[float, int]] = []
        self._aids = 0  # `aid` has been called this many times.
        # `aid` is next due when the estimate of the work reaches this.
        self._aid_due = _SETTINGS.unaided_seconds
        model = search.model
        self._goals = host_goals(model, model.weights[None], search.gap, search.offset)
        self._scale = float(self._goals.scales[0])
        self._climb = Climb.first(np.zeros(1))
        self._prices = row_table.prices(model, table_of(model, plan))
        self._walker: Walker | None = None
        self._through: PerVariable | None = None
        self._work = 0.0  # This estimates the seconds so far, without reading a clock.
        self._hunting_share = _SETTINGS.hunting_share
        # The pool is next due when that estimate reaches this.
        self._pool_due = _SETTINGS.first_pool_seconds
        self._nodes = 0  # This counts the passes' nodes, without those of the hunts.
        # The hunts have this many turns in hand, which a hunt may overdraw.
        self._hunting_turns = 0.0
        self._leap = _SETTINGS.leap_growth**2  # A hunt looks this many rises of the target ahead.
        # The lattice rounds the cutoff, until that has failed to close the search.
        self._rounds_cutoff = True
        # The next target lies above this. A stronger bound from elsewhere would make it leap.
        own_bound = max(self._prices.cheapest(model, None)[0], model.floor)
        self._reached = self._rounded_up(min(search.lower_bound, own_bound))

    def run(self, frontier: Frontier | None = None) -> None:
        """Search to the end or to a limit. A saved `frontier` is finished first."""
        search = self._search
        if search.proof_log:
            search.proof_log.has_batches = True
        search.record([lattice_step(self._goals, 0)])
        if frontier is not None:
            self._walker = Walker(search, frontier.plan, self._goals)
            self._walker.resume(frontier)
            self._reached = self._rounded_up(search.lower_bound)
            self._finish_pass(self._walker)
        seconds = 0.0
        while search.running and not search.cut_short:
            started = search.deadline.spent
            nodes = self._nodes
            reached = self._reached
            if (walker := self._begin_pass(seconds)) is None:
                return
            self._finish_pass(walker)
            seconds = search.deadline.spent - started
            self._note_pass(self._reached - reached, self._nodes - nodes)

    def _note_pass(self, rise: float, nodes: int) -> None:
        """Plan the next rise. On a lattice, the last may have been larger than was asked."""
        if 0 < rise < math.inf:
            self._climb = self._climb._replace(rises=np.array([rise / self._scale]))
            self._passes.append((self._reached, nodes))
        self._climb = self._climb.after(np.array([1.0 * nodes]))

    # These methods start a pass.

    def _begin_pass(self, last_seconds: float) -> Walker | None:
        """Open a new root for the next target. Return None if the limits leave no room."""
        search = self._search
        target = self._next_target(last_seconds)
        kept = self._kept(min(target, search.cutoff))
        walker = self._walker
        root = self._pooled(walker)
        if walker is None or kept is not walker.plan.kept or root is not walker.plan.root:
            earlier = walker
            plan = self._plan._replace(kept=kept, root=root)
            walker = self._walker = Walker(search, plan, self._goals)
            if earlier:
                walker.learn_from(earlier)
        if not (self._aids or self._can_go_unaided(walker)):
            self._call_aid()
        if not (search.running and search.affords(walker.needs)):
            search.cut_short = search.running
            return None
        if search.frontier is not None:
            search.record([ProofStep("restart")])
        walker.rounds_cutoff = self._rounds_cutoff
        walker.open_root(target, self._narrow(kept))
        return walker

    def _next_target(self, last_seconds: float) -> float:
        """Return the next target, fitted to the time that is left if that is short."""
        search = self._search
        climb = self._climb
        cutoff = search.cutoff
        if self._passes and last_seconds:
            room = _SETTINGS.last_share * search.deadline.left / last_seconds
            if rise := fitted_rise(self._passes, room):
                climb = climb._replace(rises=np.array([rise / self._scale]))
                if self._reached + rise < cutoff:
                    cutoff = math.inf  # There is no time for a leap to the cutoff.
        bounds, cutoffs = np.array([[self._reached], [cutoff]]) / self._scale
        return float(climb.targets(bounds, cutoffs, self._goals.lattice)[0]) * self._scale

    def _pooled(self, walker: Walker | None) -> Multipliers | None:
        """Return the root's multipliers, with a new pool of cuts if one is due."""
        model = self._search.model
        if not len(model.conflicts.pairs):
            return self._plan.root
        table = table_of(model, self._plan if walker is None else walker.plan)
        if walker is None:
            point = np.zeros(model.num_variables) if self._point is None else self._point
            return renewed_table(model, table, np.clip(point, 0, 1)[None], keeps_priced=True)
        if self._work < self._pool_due or not len(points := walker.sampled_points()):
            return walker.plan.root
        self._pool_due = 2 * self._work
        return renewed_table(model, table, points)

    def _kept(self, threshold: float) -> Indices | None:
        """Return variables that hold every solution up to the threshold, or None for all."""
        model = self._search.model
        if not (model.oracle.narrows and model.num_variables > 2 * _SETTINGS.least_kept):
            return None
        through = self._bounds_through()
        needed = int(np.sum(through <= threshold))
        # Other variables mean another program, which only a long search repays.
        is_long = self._work > _SETTINGS.compile_seconds
        with_spare = _SETTINGS.spare_factor * needed
        if not is_long:
            with_spare = max(2 * with_spare, _SETTINGS.kept_per_member * np.sum(through == -np.inf))
        count = capacity(int(with_spare), _SETTINGS.least_kept)
        if self._walker:
            kept = self._walker.plan.kept
            size = model.num_variables if kept is None else len(kept)
            if needed <= size and not (is_long and 2 * count <= size):
                return kept
        if 2 * count > model.num_variables:
            return None
        return np.sort(np.argsort(through, kind="stable")[:count])

    def _bounds_through(self) -> PerVariable:
        """Return the root's bound on the solutions with each variable, or −∞ if the root has it."""
        if self._through is None:
            model = self._search.model
            prices = self._prices
            best = prices.cheapest(model, None)
            self._through = prices.through(model, None, best)
            self._through[best[1]] = -np.inf
        return self._through

    def _narrow(self, kept: Indices | None) -> float:
        """Record why the other variables are left out, and return the bound on their solutions."""
        if kept is None:
            return math.inf
        model = self._search.model
        others = np.setdiff1d(np.arange(model.num_variables), kept)
        arrays = {
            "forced": others[:0],
            "forbidden": others,
            "multipliers": table_of(model, self._plan),
        }
        self._search.record([ProofStep("bound", (), arrays, "linear"), ProofStep("narrow")])
        return float(self._bounds_through()[others].min())

    # These methods finish a pass.

    def _finish_pass(self, walker: Walker) -> None:
        """Work the open nodes off, with hunts and heuristics between calls, and prove the bound."""
        search = self._search
        planned = walker.target
        is_final = planned >= walker.cutoff
        share = _SETTINGS.final_retreat_share if is_final else _SETTINGS.retreat_share
        retreat_seconds = share * search.deadline.left
        has_called = False
        while search.goes_on(walker, -math.inf) and search.affords(walker.needs):
            if search.cluster and has_called:
                frontier = search.frontier = walker.handed_over()
                nodes = search.iterations
                run_on_workers(search, frontier, -math.inf)
                self._nodes += search.iterations - nodes
                walker.resume(frontier)
                break
            if search.deadline.left < retreat_seconds < math.inf:
                self._retreat(walker, planned, search.deadline.left / retreat_seconds)
            before = walker.turns
            nodes = search.iterations
            walker.advance()
            self._nodes += search.iterations - nodes
            has_called = not walker.is_at_root
            self._work += (walker.turns - before) * walker.engine.turn_seconds
            if self._work > self._aid_due:
                self._call_aid()
            if has_called and walker.is_open:
                self._hunt(walker, walker.turns - before)
        bound = self._rounded_up(walker.bound)
        search.prove(bound)
        if not walker.waiting:
            self._reached = max(self._reached, bound)
            # The lattice lets a pass stop short of the exact cutoff. If that was too bold, go on.
            self._rounds_cutoff &= walker.target < walker.cutoff

    def _rounded_up(self, bound: float) -> float:
        """Return the least cost on the lattice that a solution above the bound could have."""
        scaled = scaled_down(bound, -int(math.log2(self._scale)))
        rounded = float(self._goals.lattice.above(np.array([scaled]))[0])
        return max(bound, scaled_down(rounded, int(math.log2(self._scale))))

    def _retreat(self, walker: Walker, planned: float, share: float) -> None:
        """Lower the target towards the bound so far. The nodes that are closed stay valid."""
        lower = self._reached
        highest = min(planned, self._search.cutoff)
        if math.isfinite(highest - lower):
            target = np.array([lower + share * (highest - lower)]) / self._scale
            target = float(self._goals.lattice.below(target)[0]) * self._scale
            walker.aim_at(min(max(target, lower), walker.target))

    # These methods look for solutions.

    def _can_go_unaided(self, walker: Walker) -> bool:
        """Tell whether the search may try by itself first, since many searches end very soon."""
        search = self._search
        turns = _SETTINGS.unaided_seconds / walker.engine.turn_seconds
        nodes = turns * walker.engine.shape.lanes
        has_time = search.deadline.left > _SETTINGS.unaided_factor * _SETTINGS.unaided_seconds
        return turns >= _SETTINGS.least_unaided_turns and has_time and search.nodes_left > 2 * nodes

    def _call_aid(self) -> None:
        """Give the host's heuristics their turn. The next comes later if this one gains nothing."""
        search = self._search
        before = search.upper_bound
        if not search.repairs:
            return
        if self._aid and search.running:
            self._aid(self._aids)
        self._aids += 1
        patience = _SETTINGS.aid_waits[search.upper_bound == before]
        self._aid_due = patience * max(self._work, _SETTINGS.unaided_seconds)

    def _hunt(self, walker: Walker, pass_turns: int) -> None:
        """Look for solutions above the target, for a share of the turns that the pass just had."""
        search = self._search
        if search.running and search.repairs and self._work > _SETTINGS.unaided_seconds:
            before = search.upper_bound
            # With no solution, a target still guides the steps and fixes variables.
            reach = self._reached + self._leap * self._climb.rises[0] * self._scale
            target = reach if search.solution is None else math.inf
            self._hunting_turns += self._hunting_share * pass_turns
            begun = walker.turns
            walker.hunt(math.ceil(self._hunting_turns), self._point, target)
            self._hunting_turns -= walker.turns - begun
            if walker.turns == begun:
                return
            self._leap *= _SETTINGS.leap_growth
            lower = max(self._hunting_share / 2, _SETTINGS.least_hunting_share)
            self._hunting_share = _SETTINGS.hunting_share if search.upper_bound < before else lower
