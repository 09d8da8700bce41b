"""Write scalar loops that XLA compiles to one native CPU kernel, as a C compiler would.

XLA's CPU runtime dispatches each operation of a loop body on its own, which costs far more than
a scalar step. Inside `one_kernel` a whole loop nest becomes one function. Two rules keep it fast:

- Use no scatter and no sort: XLA cannot emit them there.
- Let every read of an array that a body also writes either feed that write or follow it.
  Otherwise XLA copies the whole array on each pass.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.typing import ArrayLike

from subproblems._xla.wrapping import PyTree

Carry = TypeVar("Carry")

# Unsigned indices spare the test for a negative one on each access.
INDEX = jnp.uint32

# This is read once, since JAX keeps what it has traced.
_ALWAYS_DEFAULT = os.environ.get("LAGJAX_KERNELS") == "gpu"


def get(array: Array, index: ArrayLike) -> Array:
    """Return `array[index]` for a scalar index."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """Return `array` with `value` at a scalar index, written in place."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def take(array: Array, indices: Array) -> Array:
    """Return `array[indices]` for indices that are known to be in range."""
    return array.at[indices].get(mode="promise_in_bounds")


def first_least(keys: Array) -> Array:
    """Return the `argmin` of keys that are not NaN, in a form that a kernel can hold."""
    return jnp.min(jnp.where(keys == jnp.min(keys), jnp.arange(len(keys), dtype=INDEX), len(keys)))


def loop(count: ArrayLike, body: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    """Run `carry = body(index, carry)` for each index below `count`, and return the carry."""
    return lax.fori_loop(INDEX(0), jnp.asarray(count, INDEX), body, carry)


def cpu_or_default(
    *arguments: PyTree, cpu: Callable[..., PyTree], default: Callable[..., PyTree]
) -> PyTree:
    """Choose a kernel by the platform. `LAGJAX_KERNELS=gpu` gives a CPU the default one too."""
    if _ALWAYS_DEFAULT:
        return default(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=default)


def only_if(condition: Array, costly: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """Return `costly()` if the condition holds, and `otherwise` if not.

    A CPU skips the work if it can. A GPU would lose more by asking the host.
    """
    return cpu_or_default(
        cpu=lambda: lax.cond(condition, costly, lambda: otherwise),
        default=lambda: jax.tree.map(partial(jnp.where, condition), costly(), otherwise),
    )


def by_platform(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """Run `function(..., serial=True)` as one kernel on a CPU, and `serial=False` elsewhere."""
    return cpu_or_default(
        *arguments,
        cpu=one_kernel(partial(function, serial=True)),
        default=partial(function, serial=False),
    )


def as_kernel(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """Run a loop nest that has no parallel form. No gradient goes through it."""
    return cpu_or_default(*lax.stop_gradient(arguments), cpu=one_kernel(function), default=function)


def on_one_cpu() -> bool:
    """Tell whether JAX has just one device, and that is a CPU.

    With several, the members of a stack may lie apart, where no kernel can reach them.
    """
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def one_kernel(function: Callable[..., Array]) -> Callable[..., Array]:
    """Make `function` one CPU kernel. Under `vmap` it loops over the members, each in cache."""

    @custom_vmap
    def kernel(*arguments: PyTree) -> Array:
        # XLA would copy a large constant, such as a graph, into the kernel, and then abort.
        hidden = lax.optimization_barrier(arguments)
        result = jax.jit(partial(_compilable, function))(*hidden)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    @kernel.def_vmap
    def batched_kernel(size: int, batched: PyTree, *arguments: PyTree) -> tuple[Array, bool]:
        """Run the kernel under `vmap` as a loop over the members."""

        def each(function: Callable[..., Array], *stacked: PyTree) -> Array:
            """Apply the function to one member of the stack after another."""

            def member(index: Array) -> Array:
                def select(mapped: bool, leaf: Array) -> Array:
                    return get(leaf, index) if mapped else leaf

                return function(*jax.tree.map(select, tuple(batched), stacked))

            return lax.map(member, jnp.arange(size, dtype=INDEX))

        if jax.default_backend() == "cpu" and not on_one_cpu():
            return each(kernel, *arguments), True
        return one_kernel(partial(each, function))(*arguments), True

    return kernel


def _compilable(function: Callable[..., Array], *arguments: PyTree) -> Array:
    """Return `function(*arguments)`, in a form that avoids two faults of XLA in JAX 0.10.

    It aborts the process on a kernel with an unused argument, and it fails on one whose last
    operation it splits among threads. So the result ends in a write in place that changes
    nothing, at an index that XLA thinks depends on every argument.
    """
    flags = [jnp.any(jnp.ravel(leaf)[:1].astype(bool)) for leaf in jax.tree.leaves(arguments)]
    never = sum(flag.astype(INDEX) for flag in flags) > len(flags)
    result = function(*arguments)
    if result.size == 1:
        return jnp.where(never, 0, result)
    start = [jnp.asarray(never, INDEX)] * result.ndim
    one = (1,) * result.ndim
    return lax.dynamic_update_slice(result, lax.dynamic_slice(result, start, one), start)
