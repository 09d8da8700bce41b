"""A large `vmap` on a CPU, a block at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from subproblems._xla.scalar import on_one_cpu
from subproblems._xla.traced import PyTree

_MEMBERS = 96


def in_blocks(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The same function, but a stack's members go through all of it while they are in the cache.

    No gradient may reach its arguments.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def stacked(size: int, batched: PyTree, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(arguments)
        mapped = [at for at, flag in enumerate(jax.tree.leaves(batched)) if flag]

        def member(own: list[PyTree]) -> PyTree:
            given = dict(enumerate(leaves)) | dict(zip(mapped, own, strict=True))
            return function(*jax.tree.unflatten(structure, given.values()))

        stacks = [leaves[at] for at in mapped]
        if size < 2 * _MEMBERS or not on_one_cpu():
            found = jax.vmap(member)(stacks)
        else:
            # A last block of another size would be compiled apart.
            members = jnp.arange(-(-size // _MEMBERS) * _MEMBERS) % size
            filled = lax.map(member, [stack[members] for stack in stacks], batch_size=_MEMBERS)
            found = jax.tree.map(lambda leaf: leaf[:size], filled)
        return found, jax.tree.map(lambda _: True, found)

    return wrapped
