"""A whole run of the loop as one JAX function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from lagjax._core.loop import RUNNING, Inputs, Progress, State, begin, iterate_once, memory_shapes
from lagjax._core.relaxation import Evaluation, Evaluator
from lagjax.rules import Iterate, Rule, Step
from lagjax.rules._protocol import squared_norm
from subproblems.kernels import DualArray, PyTree


class _Linearised(NamedTuple):
    """An oracle's answer stays the same nearby, so only the value changes with the multipliers."""

    relaxation: Evaluator

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        fixed = lax.stop_gradient(multipliers)
        found = self.relaxation.evaluate(fixed)
        change = jnp.sum(found.subgradient.astype(fixed.dtype) * (multipliers - fixed))
        return found._replace(value=found.value + change)

    def project(self, multipliers: DualArray) -> DualArray:
        return self.relaxation.project(multipliers)


class _Averaging(Rule):
    """The same steps. Their average primal point is a gradient here, so it must be accurate."""

    rule: Rule

    def init(self, multipliers: DualArray) -> PyTree:
        return self.rule.init(multipliers)

    def step(self, state: PyTree, iterate: Iterate) -> Step:
        step = self.rule.step(state, iterate)
        own = self.rule._final_weight(state, iterate)
        weight = step.weight if own is None else own
        # With no direction left, the latest point solves the relaxation by itself.
        solves = squared_norm(iterate.unblocked(iterate.subgradient)) == 0
        return step._replace(weight=jnp.where(solves, 1, weight))


def run_whole(
    relaxation: Evaluator, rule: Rule, start: DualArray, iterations: int, *, unroll: bool
) -> State:
    """No gradient reaches the relaxation. With `unroll`, one reaches the rule and the start.

    Without it nothing is kept of the iterations, so a gradient's memory does not grow with them.
    """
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
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
