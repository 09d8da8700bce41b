"""Run a function in 64 bits inside any program, even if the caller has not allowed that.

JAX applies its rules for `vmap` and for lowering long after a function has returned, and under the
caller's settings. Outside 64-bit mode they would narrow a float64 in silence. So the function hides
behind a primitive, and is traced only as that is lowered, all of it in 64-bit mode.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

# Such a function takes a line for each member of a stack, and gives arrays with the members as
# their first axis.
StackFunction = Callable[[Array], Sequence[Array]]
Outputs = tuple[jax.ShapeDtypeStruct, ...]

_primitive = Primitive("in_64_bits")
_primitive.multiple_results = True


def in_64_bits(function: StackFunction, outputs: Outputs, line: Array) -> list[Array]:
    """Apply a function of a stack to one member, whose results have the shapes of `outputs`.

    All the axes of any `vmap` become one stack. No gradient goes through it.
    """
    results = _primitive.bind(lax.stop_gradient(line)[None], function=function, outputs=outputs)
    return [each[0] for each in results]


@_primitive.def_abstract_eval
def _shapes(lines: Any, *, function: StackFunction, outputs: Outputs) -> list[Any]:
    """Return the shapes of the outputs for a stack of this many lines."""
    return [
        jax.core.ShapedArray((lines.shape[0], *output.shape), output.dtype) for output in outputs
    ]


@_primitive.def_impl
def _at_once(lines: Array, **parameters: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(lambda lines: _primitive.bind(lines, **parameters))(lines)


def _lowered(context: Any, lines: Any, *, function: StackFunction, outputs: Outputs) -> Any:
    """Lower the primitive by tracing its function now, in 64-bit mode."""

    def guarded(lines: Array) -> Sequence[Array]:
        if not len(lines):
            return [jnp.zeros((0, *output.shape), output.dtype) for output in outputs]
        return jax.jit(function)(lines)

    # A GPU would multiply in fewer bits.
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        return mlir.lower_fun(guarded, multiple_results=True)(context, lines)


def _batched(arguments: Sequence[Array], axes: Sequence[int], **parameters: Any) -> Any:
    """Fold a `vmap`'s axis into the stack, and unfold it from the results."""
    lines = jnp.moveaxis(arguments[0], axes[0], 0)
    results = _primitive.bind(lax.collapse(lines, 0, 2), **parameters)
    return [each.reshape(*lines.shape[:2], *each.shape[1:]) for each in results], [0] * len(results)


mlir.register_lowering(_primitive, _lowered)
batching.primitive_batchers[_primitive] = _batched
