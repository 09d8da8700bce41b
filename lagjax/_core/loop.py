"""Run the iterations of any step rule on any relaxation, as one compiled loop.

An iteration evaluates the dual function, keeps the best value, and lets the rule step. Many runs go
side by side, each in a lane. The loop returns to the host after a chunk of iterations, so that the
host can keep the limits and certify the bounds.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lagjax._core.relaxation import Evaluation, Evaluator
from lagjax._util.errors import InputError
from lagjax.rules import Iterate, Rule, Step
from lagjax.rules._protocol import squared_norm
from subproblems.kernels import DualArray, PyTree, Scalar, lanes_last

CHUNK = 1024  # At most this many iterations pass between two looks by the host.
RUNNING = 0
CONVERGED = 1
DIVERGED = 2


class Progress(NamedTuple):
    """Progress is the part of a run's state that the host reads and sets."""

    multipliers: DualArray
    best_multipliers: DualArray
    best_value: Scalar
    incumbent_cost: Scalar
    upper_bound: Scalar  # This is the best cost known outside the loop, which the rule may aim at.
    cutoff: Scalar  # The run stops once its best value reaches this.
    iteration: Scalar
    iteration_limit: Scalar
    stalled: Scalar
    stop: Scalar
    restart: Scalar  # If this is set, the rule's state is made anew.


class Memory(NamedTuple):
    """Memory is the part of a run's state whose shapes the relaxation and the rule decide."""

    rule: PyTree
    primal: Array  # This is the running average of the oracle's solutions.
    incumbent: Array  # This is the solution that costs `incumbent_cost`.


class State(NamedTuple):
    progress: Progress
    memory: Memory


class Inputs(NamedTuple):
    """The inputs are what a chunk reads.

    All have a first axis of lanes, except a `relaxation` that the lanes share.
    """

    relaxation: PyTree
    pool: PyTree
    rule: Rule
    fixings: PyTree = None
    costs: PyTree = None  # Each lane's costs replace those of a shared relaxation.
    answer: PyTree = None  # An oracle on the host gave this, for the one iteration that follows.


def run_blocks(
    inputs: Inputs,
    state: State,
    counts: Array,
    *,
    shared: bool,
    blocks: int,
    are_lanes_last: bool = False,
    depth: int = CHUNK,
) -> tuple[State, Array]:
    """Run a chunk on each of several equal blocks of lanes, one block after another.

    A block runs as many iterations as the least of its lanes' `counts`.
    """
    chunk = partial(run_chunk, shared=shared, are_lanes_last=are_lanes_last, depth=depth)
    if blocks == 1:
        return chunk(inputs, state, counts.min())

    def run_block(block: tuple[Inputs, State, Array]) -> tuple[State, Array]:
        block_inputs = block[0]._replace(relaxation=inputs.relaxation) if shared else block[0]
        return chunk(block_inputs, block[1], block[2].min())

    lanes = inputs._replace(relaxation=None) if shared else inputs, state, counts
    width = len(counts) // blocks
    split = jax.tree.map(lambda leaf: leaf.reshape(blocks, width, *leaf.shape[1:]), lanes)
    outputs = lax.map(run_block, split)
    return jax.tree.map(lambda leaf: leaf.reshape(len(counts), *leaf.shape[2:]), outputs)


def run_chunk(
    inputs: Inputs, state: State, count: Scalar, *, shared: bool, are_lanes_last: bool, depth: int
) -> tuple[State, Array]:
    """Run up to `count` iterations, which is at most `depth`.

    Returns the new state, and each lane's best value after each iteration.
    """
    width = len(state.progress.stop)
    axes = Inputs(None if shared else 0, 0, 0, 0, 0, 0)  # type: ignore[arg-type]
    iterate: Callable[[Inputs, State], State]
    if width == 1:
        # Under `vmap` even one lane would turn slices into gathers.
        inputs = Inputs(inputs.relaxation if shared else _first(inputs[0]), *_first(inputs[1:]))
        prepare = begin
        iterate = partial(iterate_once, waits=False)
        state = _first(state)
    elif are_lanes_last:
        lane_inputs, state = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, 0, -1), (inputs[1:], state)
        )
        inputs = Inputs(inputs.relaxation, *lane_inputs)
        prepare = partial(_with_lanes_last, begin)
        iterate = partial(_with_lanes_last, partial(iterate_once, waits=inputs.pool is not None))
    else:
        prepare = jax.vmap(begin, (axes, 0))
        iterate = jax.vmap(partial(iterate_once, waits=inputs.pool is not None), (axes, 0))

    def unfinished(carry: tuple[Array, State, Array]) -> Array:
        return (carry[0] < count) & jnp.any(carry[1].progress.stop == RUNNING)

    def advance(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        index, state, history = carry
        state = iterate(inputs, state)
        values = state.progress.best_value.reshape(1, width)
        return index + 1, state, lax.dynamic_update_slice_in_dim(history, values, index, 0)

    history = jnp.zeros((depth, width), state.progress.best_value.dtype)
    start = jnp.uint32(0), prepare(inputs, state), history
    _, state, history = lax.while_loop(unfinished, advance, start)
    if width == 1:
        state = jax.tree.map(lambda leaf: leaf[None], state)
    elif are_lanes_last:
        state = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), state)
    return state, history.T


def _with_lanes_last(
    function: Callable[[Inputs, State], State], inputs: Inputs, state: State
) -> State:
    """Apply a function of one lane to all the lanes, which are the last axis of each array."""

    def lane(lane_inputs: tuple[PyTree, State]) -> State:
        return function(Inputs(inputs.relaxation, *lane_inputs[0]), lane_inputs[1])

    return lanes_last(lane, len(state.progress.stop), (inputs[1:], state))


def memory_shapes(inputs: Inputs, multipliers: DualArray) -> Memory:
    """Return the shapes of one run's `Memory`, from inputs that have no axis of lanes."""

    def first(inputs: Inputs, multipliers: DualArray) -> Memory:
        primal = jnp.asarray(_relaxation(inputs).evaluate(multipliers).primal)
        return Memory(
            inputs.rule._first_state(multipliers, primal), primal.astype(multipliers.dtype), primal
        )

    return jax.eval_shape(first, inputs, multipliers)


def begin(inputs: Inputs, state: State) -> State:
    """Give the rule a fresh state if the run asks for a restart."""
    progress, memory = state
    fresh = inputs.rule._first_state(progress.multipliers, memory.primal)
    rule = jax.tree.map(partial(_select, progress.restart), fresh, memory.rule)
    progress = progress._replace(restart=jnp.zeros_like(progress.restart))
    return State(progress, memory._replace(rule=rule))


def iterate_once(inputs: Inputs, state: State, *, waits: bool) -> State:
    """Evaluate the dual function once, record any improvement, and take one step.

    With `waits`, a lane that has stopped keeps its multipliers while the other lanes go on.
    """
    old, memory = state
    relaxation = _relaxation(inputs)
    dtype = old.best_value.dtype
    evaluation = relaxation.evaluate(old.multipliers)
    value = jnp.asarray(evaluation.value, dtype)
    cost = jnp.asarray(evaluation.cost, dtype)
    live = old.stop == RUNNING
    sound = live & jnp.isfinite(value)
    better = sound & (value > old.best_value)
    cheaper = sound & (cost < old.incumbent_cost)
    new = old._replace(
        best_multipliers=jnp.where(better, old.multipliers, old.best_multipliers),
        best_value=jnp.where(better, value, old.best_value),
        incumbent_cost=jnp.where(cheaper, cost, old.incumbent_cost),
        iteration=old.iteration + live.astype(old.iteration.dtype),
        stalled=jnp.where(better, 0, old.stalled + live.astype(old.stalled.dtype)),
    )
    iterate = Iterate(
        multipliers=old.multipliers,
        value=value,
        subgradient=evaluation.subgradient.astype(dtype),
        best_multipliers=new.best_multipliers,
        best_value=new.best_value,
        upper_bound=jnp.minimum(old.upper_bound, new.incumbent_cost),
        iteration=old.iteration,
        remaining=old.iteration_limit - old.iteration.astype(dtype),
        stalled=new.stalled,
        project=relaxation.project,
        proposal=evaluation.proposal,
        primal=evaluation.primal,
    )
    step = inputs.rule.step(memory.rule, iterate)
    closed = new.best_value >= jnp.minimum(old.cutoff, new.incumbent_cost)
    stop = jnp.where(sound, jnp.where(step.converged | closed, CONVERGED, RUNNING), DIVERGED)
    following = relaxation.project(step.multipliers).astype(dtype)
    new = new._replace(
        # The host revises a pool from these multipliers. They must not depend on how long a stopped
        # lane has waited, which varies with the clock.
        multipliers=jnp.where(live, following, old.multipliers) if waits else following,
        stop=jnp.where(live, stop, old.stop).astype(old.stop.dtype),
    )
    weight = jnp.where(sound, jnp.where(old.iteration == 0, 1, step.weight), 0)
    weight = jnp.clip(weight.astype(dtype), 0, 1)
    primal = memory.primal + weight * (evaluation.primal.astype(dtype) - memory.primal)
    if (rule_primal := inputs.rule._primal(step.state)) is not None:
        primal = jnp.where(sound, rule_primal.reshape(primal.shape), memory.primal)
    memory = Memory(
        rule=jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), step.state, memory.rule),
        primal=primal,
        incumbent=jnp.where(cheaper, evaluation.primal, memory.incumbent),
    )
    return State(new, memory)


def _relaxation(inputs: Inputs) -> Evaluator:
    """Return the relaxation with the lane's pool, fixings, costs and answer put in."""
    overrides = {name: getattr(inputs, name) for name in ("pool", "fixings", "costs", "answer")}
    overrides = {name: value for name, value in overrides.items() if value is not None}
    return inputs.relaxation._replace(**overrides) if overrides else inputs.relaxation


def _select(condition: Array, new: Array, old: Array) -> Array:
    """Take the new value where the condition holds, and keep the old one's type."""
    return jnp.where(condition, new, old).astype(old.dtype)


def _first(lanes: PyTree) -> PyTree:
    """Return the first lane of every array."""
    return jax.tree.map(lambda leaf: leaf[0], lanes)


# The rest of this module makes a whole run of the loop into one JAX function.

_SAME_COST = 1e-6  # Costs count as equal within this relative difference, in the loop's units.


class _Linearised(NamedTuple):
    """A linearised relaxation passes gradients through its value, and not through its oracle.

    That is right because an oracle's answer stays the same for nearby multipliers.
    """

    relaxation: Evaluator

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        """Evaluate the relaxation so that its value's derivative is the subgradient."""
        fixed = lax.stop_gradient(multipliers)
        evaluation = self.relaxation.evaluate(fixed)
        change = jnp.sum(evaluation.subgradient.astype(fixed.dtype) * (multipliers - fixed))
        return evaluation._replace(value=evaluation.value + change)

    def project(self, multipliers: DualArray) -> DualArray:
        return self.relaxation.project(multipliers)


class _Averaging(Rule):
    """An averaging rule takes another rule's steps, but averages the primal points more exactly.

    The average is the bound's gradient with respect to the costs, so it must be accurate.
    """

    rule: Rule

    def _first_state(self, multipliers: DualArray, primal: Array) -> PyTree:
        return self.rule._first_state(multipliers, primal)

    def _primal(self, state: PyTree) -> Array | None:
        return self.rule._primal(state)

    def step(self, state: PyTree, iterate: Iterate) -> Step:
        """Take the rule's step, with the weight that this solution has in the final average."""
        step = self.rule.step(state, iterate)
        final_weight = self.rule._final_weight(state, iterate)
        weight = step.weight if final_weight is None else final_weight
        # With no direction left, the latest point solves the relaxation by itself.
        solves = squared_norm(iterate.unblocked(iterate.subgradient)) == 0
        return step._replace(weight=jnp.where(solves, 1, weight))


def run_whole(
    relaxation: Evaluator, rule: Rule, start: DualArray, iterations: int, *, unroll: bool
) -> State:
    """Run a fixed number of iterations as one traceable function, and return the last state.

    No gradient reaches the relaxation. With `unroll`, gradients reach the rule and the start.
    Without it nothing is kept of the iterations, so a gradient's memory does not grow with them.
    """
    if unroll and rule._cuts(start.size):
        raise InputError(f"no gradient flows through the steps of {rule.name}; leave out unroll")
    rule = jax.tree.map(lambda leaf: jnp.asarray(leaf, start.dtype), rule)
    relaxation = lax.stop_gradient(relaxation)
    if unroll:
        relaxation = _Linearised(relaxation)
    else:
        rule, start = lax.stop_gradient((rule, start))
    inputs = Inputs(relaxation, None, _Averaging(rule))

    def advance(state: State, _: None) -> tuple[State, None]:
        # A stopped run must stand still, lest it drift to a NaN that spoils the gradient.
        return iterate_once(inputs, state, waits=unroll), None

    first = State(_first_progress(start, iterations), _zeros(memory_shapes(inputs, start)))
    return lax.scan(advance, begin(inputs, first), length=iterations)[0]


def _first_progress(start: DualArray, iterations: int) -> Progress:
    """Return the state of a run that has not yet made an iteration."""
    infinity = jnp.asarray(jnp.inf, start.dtype)
    return Progress(
        multipliers=start,
        best_multipliers=start,
        best_value=-infinity,
        incumbent_cost=infinity,
        upper_bound=infinity,
        cutoff=infinity,
        iteration=jnp.int32(0),
        iteration_limit=jnp.asarray(iterations, start.dtype),
        stalled=jnp.int32(0),
        stop=jnp.int32(RUNNING),
        restart=jnp.bool_(True),
    )


def _zeros(shapes: PyTree) -> PyTree:
    """Return arrays of zeros in these shapes."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def is_closed(state: State) -> Scalar:
    """Tell whether the run met a solution that its bound proves optimal."""
    best = state.progress.best_value
    return best >= state.progress.incumbent_cost - _SAME_COST * jnp.maximum(jnp.abs(best), 1)


def final_primal(state: State) -> jax.Array:
    """Return the average primal point, or the solution itself if the run proved one optimal.

    The average lags behind such a solution.
    """
    average = state.memory.primal
    return jnp.where(is_closed(state), state.memory.incumbent.astype(average.dtype), average)
