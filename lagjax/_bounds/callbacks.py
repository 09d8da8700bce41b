"""Run a JAX function that holds a `pure_callback`, making each callback on the calling thread.

XLA would make it on a thread of its own. That one lacks the caller's 64-bit mode, and on one core
it can wait for itself for good.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from subproblems.kernels import PyTree

_CALLBACKS = "pure_callback", "io_callback"


def without_callbacks(
    function: Callable[..., PyTree], *example: PyTree
) -> Callable[..., PyTree] | None:
    """Return a version of the function that runs step by step, or None if it has no callback.

    That version takes arguments with the shapes of `example`.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    if not _calls_back(closed.jaxpr):
        return None

    def call(*arguments: PyTree) -> PyTree:
        leaves = list(map(jnp.asarray, jax.tree.leaves(arguments)))
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(closed, leaves))

    return call


def _calls_back(jaxpr: core.Jaxpr) -> bool:
    """Tell whether a traced function calls back to Python anywhere."""
    return any(map(_is_or_holds_one, jaxpr.eqns))


def _is_or_holds_one(step: core.JaxprEqn) -> bool:
    """Tell whether a traced step is a callback, or has one nested in it."""
    inner = core.jaxprs_in_params(step.params)
    return step.primitive.name in _CALLBACKS or any(map(_calls_back, inner))


def _run(closed: core.ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
    """Interpret a traced function on these arguments, one primitive at a time."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(names: Sequence[Any]) -> list[Any]:
        return [each.val if isinstance(each, core.Literal) else values[each] for each in names]

    for step in jaxpr.eqns:
        values.update(zip(step.outvars, _take(step, read(step.invars)), strict=True))
    return read(jaxpr.outvars)


def _take(step: core.JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    """Run one step of a trace. A callback inside a loop or a branch is still left to XLA."""
    if step.primitive.name in _CALLBACKS:
        answers = zip(step.params["callback"](*operands), step.params["result_avals"], strict=True)
        return [jnp.asarray(answer, shape.dtype) for answer, shape in answers]
    if step.primitive.name == "jit" and _is_or_holds_one(step):
        return _run(step.params["jaxpr"], operands)
    if isinstance(inner := step.params.get("call_jaxpr"), core.ClosedJaxpr):
        return _run(inner, operands)
    outputs = step.primitive.bind(*operands, **step.params)
    return outputs if step.primitive.multiple_results else [outputs]
