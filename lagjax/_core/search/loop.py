"""The compiled loop of the search, in which each lane goes depth first through its own subtree.

In one turn, every lane propagates, steers, judges and fixes by margins. Then it closes its node,
keeps it for another turn, or branches: it goes on with one child, and puts the other on its stack.
A lane with no node takes the top of its stack; or else the next job; or else the bottom of another
lane's stack. So the lanes fill with many instances, and also with the nodes of a single one.

A node closes once its bound passes its instance's threshold, which is the lower of the cutoff and
the target. Whatever the thresholds are, no solution costs less than the least of the leaves'
bounds, the open nodes' bounds and the `floors`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lagjax._core.search.costs import Goals
from lagjax._core.search.nodes import Experience, SearchProgram, appraise, ascend, choose, judge
from lagjax._core.search.rows import FORBIDDEN, FORCED, FREE, propagated
from subproblems.kernels import Scalar, least_of, most_of, put, take
from subproblems.support.ragged import namespace

# What became of a node in one turn, where it did not branch on a variable.
CLOSED = -1
KEPT = -2
IDLE = -3

# The columns of a node's notes.
BOUND = 0
INSTANCE = 1
CHOICE = 2  # the branch that made it, as `Experience` numbers them; for a root, −1 − its job
DISTANCE = 3  # by which that branch moved its variable from the parent's average
NOTES = 4


class Nodes(NamedTuple):
    """Open nodes, with a line for each. In the lanes, the nodes are the last axis."""

    fixings: Any
    multipliers: Any
    notes: Any


class Ledger(NamedTuple):
    """What the search has found, with an entry for each instance, in the units of its `Goals`."""

    cutoffs: Any  # no solution above this is of interest
    targets: Any  # none above this is sought for now; −∞ asks only for the root's bound
    leaves: Any  # the least bound of a leaf, but for the solutions that were found
    floors: Any  # at most the cost of each solution that was found
    costs: Any  # of the best solution
    nodes: Any
    most_nodes: Any

    @classmethod
    def first(cls, goals: Goals, most_nodes: Any) -> "Ledger":
        """Return the ledger of instances of which nothing is known, which want a root's bound."""
        unknown = goals.scales * jnp.inf
        nodes = (0 * goals.scales).astype("int64")
        return cls(goals.ceilings, -unknown, unknown, unknown, unknown, nodes, nodes + most_nodes)

    def conclusions(self, goals: Goals) -> tuple[Any, Any]:
        """Return the bounds, and whether each search is finished, once no node is open."""
        above = goals.lattice.above
        least = namespace(self.leaves).minimum(self.leaves, self.floors)
        return above(least), above(self.leaves) > self.cutoffs


class Finds(NamedTuple):
    """Either the best solution of each instance, or a list of all that came below the cutoff."""

    solutions: Any
    count: Any  # of the list; None if there is a line for each instance
    lowers_cutoff: Any  # not while several solutions are wanted


class TurnLog(NamedTuple):
    """What each lane did in each turn, from which the host makes the steps of a proof."""

    changes: Any  # each variable's fixing before the turn, plus three times that after it
    multipliers: Any
    outcomes: Any  # the variable of a branch, or `CLOSED`, `KEPT` or `IDLE`
    instances: Any


class LaneState(NamedTuple):
    """The nodes that are being worked on."""

    nodes: Nodes
    is_busy: Array
    turns: Array  # that the node has had
    reach: Array
    inherited: Array  # the parent's bound


class Exploration(NamedTuple):
    """The whole state of the loop."""

    store: Nodes  # the jobs, and then a ring for each lane's stack
    next_job: Scalar
    bottoms: Array  # of the stacks, which only grow
    tops: Array
    lanes: LaneState
    ledger: Ledger
    finds: Finds
    experience: Experience
    log: TurnLog | None
    turn: Scalar


class LoopShape(NamedTuple):
    """The static sizes of the loop."""

    lanes: int
    depth: int  # of each stack
    logged_turns: int = 0


class Errand(NamedTuple):
    """What one call is to do."""

    jobs: Nodes
    count: Any  # of the jobs
    most_turns: Any  # None if no host looks in: what does not fit is then left as a leaf
    ledger: Ledger
    finds: Finds
    experience: Experience


def explore(program: SearchProgram, goals: Goals, errand: Errand, shape: LoopShape) -> Exploration:
    """Search below the jobs, until they are done, the turns are up, or an array is full."""

    def goes_on(state: Exploration) -> Scalar:
        heights = state.tops - state.bottoms
        has_work = jnp.any(state.lanes.is_busy | (heights > 0)) | (state.next_job < errand.count)
        if errand.most_turns is None:
            return has_work
        has_room = jnp.all(heights < shape.depth)
        if state.finds.count is not None:
            has_room &= state.finds.count + shape.lanes <= len(state.finds.solutions)
        is_allowed = jnp.any(state.ledger.nodes < state.ledger.most_nodes)
        return has_work & has_room & is_allowed & (state.turn < errand.most_turns)

    def turn(state: Exploration) -> Exploration:
        return _worked(program, goals, _refilled(state, errand.count, shape), shape)

    return lax.while_loop(goes_on, turn, _begun(errand, shape))


def _begun(errand: Errand, shape: LoopShape) -> Exploration:
    lanes = shape.lanes
    store = Nodes(*(jnp.pad(each, ((0, lanes * shape.depth), (0, 0))) for each in errand.jobs))
    nodes = Nodes(*(jnp.zeros((each.shape[1], lanes), each.dtype) for each in errand.jobs))
    counts = jnp.zeros(lanes, jnp.int32)
    values = jnp.zeros(lanes, jnp.float64)
    log = None
    if shape.logged_turns:
        lines = nodes.fixings, nodes.multipliers, counts, counts
        log = TurnLog(*(jnp.zeros((shape.logged_turns, *own.shape), own.dtype) for own in lines))
    return Exploration(
        store=store,
        next_job=jnp.int32(0),
        bottoms=counts,
        tops=counts,
        lanes=LaneState(nodes, counts > 0, counts, values, values),
        ledger=errand.ledger,
        finds=errand.finds,
        experience=errand.experience,
        log=log,
        turn=jnp.int32(0),
    )


def stack_places(store: Nodes, shape: LoopShape, lanes: Any, heights: Any) -> Any:
    """Return the lines of the store that hold these heights of these lanes' stacks."""
    return len(store.notes) - (shape.lanes - lanes) * shape.depth + heights % shape.depth


def _refilled(state: Exploration, jobs: Scalar, shape: LoopShape) -> Exploration:
    """Give each idle lane a node, as far as there are any."""
    lanes = jnp.arange(shape.lanes, dtype=jnp.int32)
    is_idle = ~state.lanes.is_busy
    pops = is_idle & (state.tops > state.bottoms)
    tops = state.tops - pops.astype(jnp.int32)
    is_hungry = is_idle & ~pops
    job = state.next_job + _ranks(is_hungry)
    starts = is_hungry & (job < jobs)

    # The k-th lane that is left takes the oldest node of the k-th lane that has a spare one.
    has_spare = tops > state.bottoms
    donors = _ranks(has_spare)
    order = (
        jnp.zeros_like(lanes).at[jnp.where(has_spare, donors, shape.lanes)].set(lanes, mode="drop")
    )
    steals = is_hungry & ~starts & (job - jobs < jnp.sum(has_spare, dtype=jnp.int32))
    donor = order.at[job - jobs].get(mode="clip")
    is_robbed = has_spare & (donors < jnp.sum(steals, dtype=jnp.int32))

    stolen = stack_places(state.store, shape, donor, take(state.bottoms, donor))
    places = jnp.where(pops, stack_places(state.store, shape, lanes, tops), stolen)
    places = jnp.where(starts, job, places)
    is_new = pops | starts | steals
    nodes = jax.tree.map(
        lambda stored, held: jnp.where(is_new[None], take(stored, places).T, held),
        state.store,
        state.lanes.nodes,
    )
    return state._replace(
        next_job=state.next_job + jnp.sum(starts, dtype=jnp.int32),
        bottoms=state.bottoms + is_robbed.astype(jnp.int32),
        tops=tops,
        lanes=state.lanes._replace(
            nodes=nodes,
            is_busy=~is_idle | is_new,
            turns=jnp.where(is_new, 0, state.lanes.turns),
        ),
    )


def _ranks(marks: Array, groups: Array | None = None) -> Array:
    """Return how many earlier lanes are marked, of each lane's own group."""
    lanes = jnp.arange(len(marks), dtype=jnp.int32)
    counts = marks[None] & (lanes[None] < lanes[:, None])
    if groups is not None:
        counts &= groups[None] == groups[:, None]
    return jnp.sum(counts, axis=1, dtype=jnp.int32)


def _worked(
    program: SearchProgram, goals: Goals, state: Exploration, shape: LoopShape
) -> Exploration:
    """Give the node of each lane one turn."""
    tuning = program.tuning
    lanes = state.lanes
    is_busy = lanes.is_busy
    before, start, notes = lanes.nodes
    instances = notes[INSTANCE].astype(jnp.int32)
    own: Goals = jax.tree.map(lambda array: take(array, instances), goals)
    books: Ledger = jax.tree.map(lambda array: take(array, instances), state.ledger)
    costs = goals.costs.T if len(goals.costs) == 1 else own.costs.T
    costs = lax.optimization_barrier(jnp.broadcast_to(costs, before.shape))
    is_root = books.targets == -jnp.inf
    targets = jnp.where(is_root, jnp.inf, books.targets)
    is_fresh = lanes.turns == 0
    inherited = jnp.where(is_fresh, notes[BOUND], lanes.inherited)

    # Bound the node. With all its variables forbidden, an idle lane costs some oracles less.
    before = jnp.where(is_busy[None], before, jnp.int8(FORBIDDEN))
    fixings, is_broken = propagated(program.rows.literals, before, tuning.propagation_rounds)
    distance = jnp.minimum(books.cutoffs, targets) - notes[BOUND]
    usual = jnp.maximum(
        state.experience.usual.astype(jnp.float64), tuning.unit_reach * own.lattice.unit
    )
    reach = tuning.first_reach * jnp.abs(distance) + tuning.least_reach * usual
    reach = jnp.where(is_root, tuning.root_reach, jnp.minimum(reach, tuning.most_reach * usual))
    reach = jnp.where(is_fresh, reach, lanes.reach)
    steps = jnp.where(jnp.any(is_root & is_busy), tuning.root_iterations, tuning.iterations)
    ascent = ascend(program, costs - own.shifts[None], fixings, start, reach, steps)
    thresholds = jnp.minimum(books.cutoffs, targets)
    fixing_above = jnp.where(is_root | is_broken, -jnp.inf, thresholds)
    verdict = judge(program, costs, fixings, ascent, own.underflows, fixing_above)
    value = jnp.where(is_broken, jnp.inf, verdict.bound)
    bound = jnp.maximum(notes[BOUND], value)

    # Fix each variable whose other value would pass the threshold.
    through = verdict.bound[None] + verdict.margins
    is_open = is_busy & (bound <= thresholds)
    is_decided = (fixings == FREE) & (through > thresholds[None]) & (is_open & ~is_root)[None]
    left_out = least_of(lambda own: own, jnp.where(is_decided, through, jnp.inf))
    sides = jnp.where(verdict.chosen, jnp.int8(FORCED), jnp.int8(FORBIDDEN))
    fixings = jnp.where(is_decided, sides, fixings)
    is_free = fixings == FREE
    is_single = is_open & (most_of(lambda own: own.astype(jnp.int32), is_free) == 0)

    # Note a solution.
    solutions = jnp.where(is_single[None], fixings == FORCED, ascent.solution)
    cost, error = appraise(program, costs, solutions, own.underflows)
    has_solution = (
        is_busy & (verdict.bound < jnp.inf) & (is_single | (ascent.solution_cost < jnp.inf))
    )
    cost = jnp.where(has_solution, cost, jnp.inf)
    is_find = cost - error <= books.cutoffs
    ledger, finds = _with_finds(state, own, instances, solutions, cost, error, is_find)
    left_out = jnp.minimum(left_out, jnp.where(is_single & ~is_find, cost - error, jnp.inf))

    # Close the node, keep it, or branch.
    thresholds = jnp.minimum(take(ledger.cutoffs, instances), targets)
    gain = bound - notes[BOUND]
    is_climbing = jnp.where(
        is_root,
        (lanes.turns + 1 < tuning.root_turns) & (is_fresh | (gain > tuning.least_root_gain)),
        (lanes.turns + 1 < tuning.most_turns)
        & (gain > tuning.least_progress * (thresholds - bound)),
    )
    closes = is_single | (bound > thresholds)
    room = books.most_nodes - books.nodes
    ends = is_busy & (closes | ~is_climbing)
    ends &= _ranks(ends, instances).astype(jnp.int64) < room
    is_dropped = is_busy & (room <= 0)
    branches = ends & ~closes & ~is_root & (state.tops - state.bottoms < shape.depth)
    is_leaf = (ends & ~branches & ~is_single) | is_dropped
    left_out = jnp.minimum(left_out, jnp.where(is_leaf, bound, jnp.inf))
    ledger = ledger._replace(
        leaves=ledger.leaves.at[instances].min(left_out, mode="promise_in_bounds"),
        nodes=ledger.nodes.at[instances].add(ends.astype(jnp.int64), mode="promise_in_bounds"),
    )

    gained = jnp.where(
        bound > thresholds, tuning.closing_gain * (thresholds - inherited), bound - inherited
    )
    is_lesson = ends & (notes[CHOICE] >= 0) & (gained >= 0) & (gained < jnp.inf)
    lessons = jnp.where(is_lesson, notes[CHOICE].astype(jnp.int32), 2 * len(fixings))
    rates = jnp.minimum(gained, 1e6) / jnp.maximum(notes[DISTANCE], 0.1)
    experience = state.experience.learning(lessons, rates)

    variable, share = choose(tuning, experience, is_free, ascent.average, verdict)
    node = Nodes(fixings, ascent.best_multipliers, notes.at[BOUND].set(bound))
    first = _child(node, branches, variable, share, share > 0.5)
    second = _child(node, branches, variable, share, share <= 0.5)

    # A root that has its bound leaves its multipliers with its job.
    stacked = stack_places(state.store, shape, jnp.arange(shape.lanes, dtype=jnp.int32), state.tops)
    places = jnp.where(ends & is_root, -1 - notes[CHOICE].astype(jnp.int32), len(state.store.notes))
    places = jnp.where(branches, stacked, places)
    store = jax.tree.map(
        lambda stored, held: stored.at[places].set(held.T, mode="drop"), state.store, second
    )

    log = state.log
    if log is not None:
        outcomes = jnp.where(branches, variable, jnp.where(ends & closes, CLOSED, KEPT))
        outcomes = jnp.where(is_busy, outcomes, IDLE)
        entry = TurnLog(before + 3 * fixings, ascent.best_multipliers, outcomes, instances)
        log = jax.tree.map(lambda whole, part: put(whole, state.turn, part), log, entry)

    return state._replace(
        store=store,
        tops=state.tops + branches.astype(jnp.int32),
        lanes=LaneState(
            first,
            is_busy & ~is_dropped & (branches | ~ends),
            jnp.where(branches, 0, lanes.turns + 1),
            ascent.reach.astype(jnp.float64),
            inherited,
        ),
        ledger=ledger,
        finds=finds,
        experience=experience,
        log=log,
        turn=state.turn + 1,
    )


def _child(node: Nodes, branches: Array, variable: Array, share: Array, forces: Array) -> Nodes:
    """Return the child that decides the variable, or the node itself where it does not branch."""
    variables = jnp.arange(len(node.fixings), dtype=jnp.int32)[:, None]
    side = jnp.where(forces, jnp.int8(FORCED), jnp.int8(FORBIDDEN))
    fixings = jnp.where(
        variables == jnp.where(branches, variable, -1)[None], side[None], node.fixings
    )
    choice = (2 * variable + forces.astype(jnp.int32)).astype(jnp.float64)
    distance = jnp.where(forces, 1 - share, share).astype(jnp.float64)
    notes = jnp.stack([node.notes[BOUND], node.notes[INSTANCE], choice, distance])
    return Nodes(fixings, node.multipliers, jnp.where(branches[None], notes, node.notes))


def _with_finds(
    state: Exploration,
    goals: Goals,
    instances: Array,
    solutions: Array,
    cost: Array,
    error: Array,
    is_find: Array,
) -> tuple[Ledger, Finds]:
    """Keep the lanes' solutions that are of interest, and lower the cutoffs by them."""
    ledger = state.ledger
    finds = state.finds

    def least(held: Array, values: Array, where: Array) -> Array:
        return held.at[instances].min(jnp.where(where, values, jnp.inf), mode="promise_in_bounds")

    is_better = cost < take(ledger.costs, instances)
    cutoffs = goals.cutoffs(jnp.where(is_find, cost + error, 0))
    ledger = ledger._replace(
        cutoffs=least(ledger.cutoffs, cutoffs, is_find & finds.lowers_cutoff),
        floors=least(ledger.floors, cost - error, is_find),
        costs=least(ledger.costs, cost, is_better),
    )
    if finds.count is None:
        is_kept = is_better & (cost == take(ledger.costs, instances))
        is_kept &= _ranks(is_kept, instances) == 0
        places = instances
    else:
        is_kept = is_find
        places = finds.count + _ranks(is_kept)
        finds = finds._replace(count=finds.count + jnp.sum(is_kept, dtype=jnp.int32))
    places = jnp.where(is_kept, places, len(finds.solutions))
    return ledger, finds._replace(
        solutions=finds.solutions.at[places].set(solutions.T, mode="drop")
    )
