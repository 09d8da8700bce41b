"""Take one turn of the search: each lane bounds its node, then closes it, keeps it or branches."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lagjax._core.search.costs import Goals
from lagjax._core.search.nodes import (
    Ascent,
    Experience,
    SearchProgram,
    SearchSettings,
    Verdict,
    appraise,
    ascend,
    choose,
    judge,
    likely_variables,
)
from lagjax._core.search.rows import FORBIDDEN, FORCED, FREE, propagated
from lagjax._core.search.state import (
    BOUND,
    CHOICE,
    CLOSED,
    DISTANCE,
    IDLE,
    INSTANCE,
    KEPT,
    Exploration,
    Finds,
    LaneState,
    LoopShape,
    Nodes,
    Standings,
    TurnLog,
    ranks,
    stack_places,
)
from lagjax._core.search.twins import orbits
from subproblems.kernels import least_of, most_of, put, take

_LARGEST_GAIN = 1e6  # Gains are capped so that the pseudo-costs fit in float32.
_LEAST_DISTANCE = 0.1  # A branch is taken to move its variable at least this far.


class LaneView(NamedTuple):
    """A lane's view is what the lane needs to know of its node's instance."""

    instances: Array
    costs: Array
    goals: Goals
    standings: Standings
    is_root: Array  # A root wants only a bound, and has no target.
    targets: Array

    @property
    def thresholds(self) -> Array:
        """Return the values above which a node's bound closes it."""
        return jnp.minimum(self.standings.cutoffs, self.targets)


class Bounded(NamedTuple):
    """A bounded node has its bound, and has fixed the variables that it can."""

    fixings: Array
    ascent: Ascent
    verdict: Verdict
    bound: Array
    left_out: Array  # This is the least bound of the solutions that the margins ruled out.
    is_single: Array  # The node has no free variable left, and so at most one solution.


class Fate(NamedTuple):
    """A fate says what becomes of the node of each lane."""

    ends: Array  # The node has had its last turn, and is now counted.
    closes: Array
    branches: Array
    is_dropped: Array  # The node's instance has used up its limit on nodes.


def take_turn(
    program: SearchProgram, goals: Goals, state: Exploration, shape: LoopShape
) -> Exploration:
    """Give the node of each lane one turn: bound it, keep any solution, and branch if need be."""
    lanes = state.lanes
    notes = lanes.nodes.notes
    view = _view(goals, state)
    node = _bounded(program, view, lanes, state.experience)
    standings, finds = _with_solutions(program, view, node, state)
    view = view._replace(
        standings=view.standings._replace(cutoffs=take(standings.cutoffs, view.instances))
    )
    fate = _fate(program.settings, view, node, lanes, state.tops - state.bottoms < shape.depth)

    # A node that ends with no children is a leaf. A single solution was recorded above.
    is_leaf = (fate.ends & ~fate.branches & ~node.is_single) | fate.is_dropped
    leaves = jnp.minimum(node.left_out, jnp.where(is_leaf, node.bound, jnp.inf))
    greed = program.settings.greed
    leaves = jnp.where(greed > 0, -jnp.inf, leaves)  # A dive proves nothing.
    standings = standings._replace(
        leaves=_least(standings.leaves, view.instances, leaves, lanes.is_busy),
        nodes=standings.nodes.at[view.instances].add(fate.ends.astype(jnp.int64)),
    )

    inherited = jnp.where(lanes.turns == 0, notes[BOUND], lanes.inherited)
    experience = _learnt(
        program.settings, state.experience, view, node, fate.ends, notes, inherited
    )
    is_free = node.fixings == FREE
    variable, share = choose(program, experience, is_free, node.ascent.average, node.verdict)
    parent = Nodes(node.fixings, node.ascent.best_multipliers, notes.at[BOUND].set(node.bound))
    forces = (share > 0.5) | (greed > 0)
    orbit = (
        None if program.twins is None else orbits(program.twins, view.costs, node.fixings, variable)
    )
    first = _child(parent, fate.branches, variable, share, forces, orbit)
    second = _child(parent, fate.branches, variable, share, ~forces, orbit)
    is_drawn = likely_variables(
        greed, is_free & fate.branches[None], node.ascent.average, state.turn
    )
    first = first._replace(fixings=jnp.where(is_drawn, jnp.int8(FORCED), first.fixings))

    # A root that has its bound goes back to its job, where the next pass finds its multipliers.
    stacked = stack_places(state.store, shape, jnp.arange(shape.lanes, dtype=jnp.int32), state.tops)
    job = -1 - notes[CHOICE].astype(jnp.int32)
    places = jnp.where(fate.ends & view.is_root, job, len(state.store.notes))
    places = jnp.where(fate.branches, stacked, places)
    store = jax.tree.map(
        lambda stored, pushed: stored.at[places].set(pushed.T, mode="drop"), state.store, second
    )

    return state._replace(
        store=store,
        tops=state.tops + fate.branches.astype(jnp.int32),
        lanes=LaneState(
            nodes=first,
            is_busy=lanes.is_busy & ~fate.is_dropped & (fate.branches | ~fate.ends),
            turns=jnp.where(fate.branches, 0, lanes.turns + 1),
            reach=node.ascent.reach.astype(jnp.float64),
            average=node.ascent.average,
            inherited=inherited,
        ),
        standings=standings,
        finds=finds,
        experience=experience,
        log=_logged(state, view, node, fate, variable),
        turn=state.turn + 1,
    )


def _view(goals: Goals, state: Exploration) -> LaneView:
    """Gather for each lane the costs, goals and standings of its node's instance."""
    fixings, _, notes = state.lanes.nodes
    instances = notes[INSTANCE].astype(jnp.int32)
    lane_goals, standings = jax.tree.map(
        lambda array: take(array, instances), (goals, state.standings)
    )
    costs = goals.costs.T if len(goals.costs) == 1 else lane_goals.costs.T
    # Without the barrier, each reader of the costs would transpose them again.
    costs = lax.optimization_barrier(jnp.broadcast_to(costs, fixings.shape))
    is_root = standings.targets == -jnp.inf
    targets = jnp.where(is_root, jnp.inf, standings.targets)
    return LaneView(instances, costs, lane_goals, standings, is_root, targets)


def _bounded(
    program: SearchProgram, view: LaneView, lanes: LaneState, experience: Experience
) -> Bounded:
    """Propagate, steer and judge, and fix each variable whose other value passes the threshold."""
    settings = program.settings
    fixings, start, notes = lanes.nodes
    thresholds = view.thresholds
    # With all its variables forbidden, an idle lane costs some oracles less.
    fixings = jnp.where(lanes.is_busy[None], fixings, jnp.int8(FORBIDDEN))
    fixings, is_broken = propagated(program.rows.literals, fixings, settings.propagation_rounds)

    reach = jnp.where(
        lanes.turns == 0, _first_reach(settings, view, notes, experience), lanes.reach
    )
    has_root = jnp.any(view.is_root & lanes.is_busy)
    steps = jnp.where(has_root, settings.root_iterations, settings.iterations)
    ascent = ascend(program, view.costs - view.goals.shifts[None], fixings, start, reach, steps)
    fixes_above = jnp.where(view.is_root | is_broken, -jnp.inf, thresholds)
    verdict = judge(program, view.costs, fixings, ascent, view.goals.underflows, fixes_above)
    bound = jnp.maximum(notes[BOUND], jnp.where(is_broken, jnp.inf, verdict.bound))

    is_open = lanes.is_busy & (bound <= thresholds)
    through = verdict.bound[None] + verdict.margins
    is_decided = (fixings == FREE) & (through > thresholds[None]) & (is_open & ~view.is_root)[None]
    left_out = least_of(lambda value: value, jnp.where(is_decided, through, jnp.inf))
    sides = jnp.where(verdict.chosen, jnp.int8(FORCED), jnp.int8(FORBIDDEN))
    fixings = jnp.where(is_decided, sides, fixings)
    has_free = most_of(lambda fixing: (fixing == FREE).astype(jnp.int32), fixings) > 0
    return Bounded(fixings, ascent, verdict, bound, left_out, is_open & ~has_free)


def _first_reach(
    settings: SearchSettings, view: LaneView, notes: Array, experience: Experience
) -> Array:
    """Return how far above its bound a new node aims: past its threshold, if that is near."""
    usual = experience.usual.astype(jnp.float64)
    usual = jnp.maximum(usual, settings.unit_reach * view.goals.lattice.unit)
    reach = (
        settings.first_reach * jnp.abs(view.thresholds - notes[BOUND])
        + settings.least_reach * usual
    )
    return jnp.where(
        view.is_root, settings.root_reach, jnp.minimum(reach, settings.most_reach * usual)
    )


def _with_solutions(
    program: SearchProgram, view: LaneView, node: Bounded, state: Exploration
) -> tuple[Standings, Finds]:
    """Keep the lanes' solutions that are of interest, and lower the cutoffs by them."""
    instances = view.instances
    solutions = jnp.where(node.is_single[None], node.fixings == FORCED, node.ascent.solution)
    cost, error = appraise(program, view.costs, solutions, view.goals.underflows)
    has_solution = node.is_single | (node.ascent.solution_cost < jnp.inf)
    cost = jnp.where(state.lanes.is_busy & node.verdict.exists & has_solution, cost, jnp.inf)
    is_find = cost - error <= view.standings.cutoffs
    is_better = cost < view.standings.costs

    before = state.standings
    finds = state.finds
    cutoffs = view.goals.cutoffs(jnp.where(is_find, cost + error, 0))
    standings = before._replace(
        cutoffs=_least(before.cutoffs, instances, cutoffs, is_find & finds.lowers_cutoff),
        leaves=_least(before.leaves, instances, cost - error, node.is_single & ~is_find),
        floors=_least(before.floors, instances, cost - error, is_find),
        costs=_least(before.costs, instances, cost, is_better),
    )
    if finds.listed is None:
        is_kept = is_better & (cost == take(standings.costs, instances))
        is_kept &= ranks(is_kept, instances) == 0
        places = instances
    else:
        is_kept = is_find
        places = finds.listed + ranks(is_kept)
        finds = finds._replace(listed=finds.listed + jnp.sum(is_kept, dtype=jnp.int32))
    places = jnp.where(is_kept, places, len(finds.solutions))
    return standings, finds._replace(
        solutions=finds.solutions.at[places].set(solutions.T, mode="drop")
    )


def _least(entries: Array, instances: Array, values: Array, counts: Array) -> Array:
    """Lower each instance's entry to the values of its lanes, where those count."""
    return entries.at[instances].min(jnp.where(counts, values, jnp.inf), mode="promise_in_bounds")


def _fate(
    settings: SearchSettings, view: LaneView, node: Bounded, lanes: LaneState, has_room: Array
) -> Fate:
    """Keep a node whose bound still climbs fast, and end the others within the limit on nodes."""
    gain = node.bound - lanes.nodes.notes[BOUND]
    needed_gain = settings.least_progress * (view.thresholds - node.bound)
    is_climbing = gain > jnp.where(view.is_root, settings.least_root_gain, needed_gain)
    is_climbing &= lanes.turns + 1 < jnp.where(
        view.is_root, settings.root_turns, settings.most_turns
    )
    closes = node.is_single | (node.bound > view.thresholds)
    ends = lanes.is_busy & (closes | ~is_climbing)
    nodes_left = view.standings.most_nodes - view.standings.nodes
    ends &= ranks(ends, view.instances).astype(jnp.int64) < nodes_left
    branches = ends & ~closes & ~view.is_root & has_room
    return Fate(ends, ends & closes, branches, lanes.is_busy & (nodes_left <= 0))


def _learnt(
    settings: SearchSettings,
    experience: Experience,
    view: LaneView,
    node: Bounded,
    ends: Array,
    notes: Array,
    inherited: Array,
) -> Experience:
    """Credit the branch that made each node with what the bound has gained, once the node ends."""
    closing = settings.closing_gain * (view.thresholds - inherited)
    gains = jnp.where(node.bound > view.thresholds, closing, node.bound - inherited)
    is_lesson = ends & (notes[CHOICE] >= 0) & (gains >= 0) & (gains < jnp.inf)
    choices = jnp.where(is_lesson, notes[CHOICE].astype(jnp.int32), len(experience.gains))
    rates = jnp.minimum(gains, _LARGEST_GAIN) / jnp.maximum(notes[DISTANCE], _LEAST_DISTANCE)
    return experience.learning(choices, rates)


def _child(
    node: Nodes, branches: Array, variable: Array, share: Array, forces: Array, orbit: Array | None
) -> Nodes:
    """Return the child that decides the variable, or the node itself where it does not branch.

    A child that forbids the variable forbids its whole `orbit`.
    """
    variables = jnp.arange(len(node.fixings), dtype=jnp.int32)[:, None]
    side = jnp.where(forces, jnp.int8(FORCED), jnp.int8(FORBIDDEN))
    fixings = jnp.where(
        variables == jnp.where(branches, variable, -1)[None], side[None], node.fixings
    )
    if orbit is not None:
        fixings = jnp.where(orbit & (branches & ~forces)[None], jnp.int8(FORBIDDEN), fixings)
    choice = (2 * variable + forces.astype(jnp.int32)).astype(jnp.float64)
    distance = jnp.where(forces, 1 - share, share).astype(jnp.float64)
    notes = jnp.stack([node.notes[BOUND], node.notes[INSTANCE], choice, distance])
    return Nodes(fixings, node.multipliers, jnp.where(branches[None], notes, node.notes))


def _logged(
    state: Exploration, view: LaneView, node: Bounded, fate: Fate, variable: Array
) -> TurnLog | None:
    """Return the log with this turn, if the search keeps one."""
    if state.log is None:
        return None
    outcomes = jnp.where(fate.closes, jnp.int32(CLOSED), jnp.int32(KEPT))
    outcomes = jnp.where(state.lanes.is_busy, jnp.where(fate.branches, variable, outcomes), IDLE)
    changes = state.lanes.nodes.fixings + 3 * node.fixings
    entry = TurnLog(changes, node.ascent.best_multipliers, outcomes, view.instances)
    return jax.tree.map(lambda whole, part: put(whole, state.turn, part), state.log, entry)
