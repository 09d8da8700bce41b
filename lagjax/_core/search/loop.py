"""Run the search's compiled loop, in which each lane goes depth first through a subtree.

A lane that branches goes on with one child, and puts the other on its stack.
A lane with no node takes the top of its stack; or else the next job; or else the bottom of another
lane's stack. So the lanes fill with many instances, and also with the nodes of a single one.

A node closes once its bound passes its instance's threshold, which is the lower of the cutoff and
the target. Whatever the thresholds are, no solution costs less than the least of the leaves'
bounds, the open nodes' bounds and the `floors`.
"""

import jax
import jax.numpy as jnp
from jax import lax

from lagjax._core.search.costs import Goals
from lagjax._core.search.nodes import SearchProgram
from lagjax._core.search.state import (
    Errand,
    Exploration,
    LaneState,
    LoopShape,
    Nodes,
    TurnLog,
    ranks,
    stack_places,
)
from lagjax._core.search.turn import take_turn
from subproblems.kernels import Scalar, take


def explore(program: SearchProgram, goals: Goals, errand: Errand, shape: LoopShape) -> Exploration:
    """Search below the jobs, until they are done, the turns are up, or an array is full."""

    def goes_on(state: Exploration) -> Scalar:
        """Tell whether there is work left, and room, nodes and turns enough for it."""
        heights = state.tops - state.bottoms
        has_work = jnp.any(state.lanes.is_busy | (heights > 0)) | (
            state.next_job < errand.job_count
        )
        if errand.most_turns is None:
            return has_work
        has_room = jnp.all(heights < shape.depth)
        if state.finds.listed is not None:
            has_room &= state.finds.listed + shape.lanes <= len(state.finds.solutions)
        is_allowed = jnp.any(state.standings.nodes < state.standings.most_nodes)
        return has_work & has_room & is_allowed & (state.turn < errand.most_turns)

    def turn(state: Exploration) -> Exploration:
        return take_turn(program, goals, _refilled(state, errand.job_count, shape), shape)

    return lax.while_loop(goes_on, turn, _begun(errand, shape))


def _begun(errand: Errand, shape: LoopShape) -> Exploration:
    """Return the loop's first state, in which all lanes are idle and the jobs are in the store."""
    lanes = shape.lanes
    store = Nodes(*(jnp.pad(each, ((0, lanes * shape.depth), (0, 0))) for each in errand.jobs))
    nodes = Nodes(*(jnp.zeros((each.shape[1], lanes), each.dtype) for each in errand.jobs))
    counts = jnp.zeros(lanes, jnp.int32)
    values = jnp.zeros(lanes, jnp.float64)
    average = jnp.zeros(nodes.fixings.shape, nodes.multipliers.dtype)
    log = None
    if shape.logged_turns:
        lines = nodes.fixings, nodes.multipliers, counts, counts
        log = TurnLog(*(jnp.zeros((shape.logged_turns, *line.shape), line.dtype) for line in lines))
    return Exploration(
        store=store,
        next_job=jnp.int32(0),
        bottoms=counts,
        tops=counts,
        lanes=LaneState(nodes, counts > 0, counts, values, average, values),
        standings=errand.standings,
        finds=errand.finds,
        experience=errand.experience,
        log=log,
        turn=jnp.int32(0),
    )


def _refilled(state: Exploration, jobs: Scalar, shape: LoopShape) -> Exploration:
    """Give each idle lane a node, as far as there are any."""
    lanes = jnp.arange(shape.lanes, dtype=jnp.int32)
    is_idle = ~state.lanes.is_busy
    pops = is_idle & (state.tops > state.bottoms)
    tops = state.tops - pops.astype(jnp.int32)
    is_hungry = is_idle & ~pops
    job = state.next_job + ranks(is_hungry)
    starts = is_hungry & (job < jobs)

    # The k-th lane that is still idle takes the oldest node of the k-th lane that has a spare one.
    has_spare = tops > state.bottoms
    donors = ranks(has_spare)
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
        lambda stored, current: jnp.where(is_new[None], take(stored, places).T, current),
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
