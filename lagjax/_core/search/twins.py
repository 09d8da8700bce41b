"""Branch on orbits: a child that forbids a variable forbids it in all the equal blocks too.

Blocks are equal at a node if they can change places, and have the same costs and fixings.
A solution with that variable in any of them then has a copy in the other child (Ostrowski et al.,
2011).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from subproblems.kernels import take


class Twins(NamedTuple):
    """Twins are blocks that can change places under equal costs. The last block is padding."""

    variables: Array  # This is blocks × places. An index past the end stands for none.
    classes: Array  # This is each block's class, or −1.
    blocks: Array  # This is each variable's block.
    places: Array  # This is each variable's place in its block.


def orbits(twins: Twins, costs: Array, fixings: Array, variable: Array) -> Array:
    """Return, for each lane, the variables that play the part of this one in equal blocks."""
    block = take(twins.blocks, variable)
    kind = take(twins.classes, block)
    is_equal = (twins.classes[:, None] == kind[None]) & (kind >= 0)[None]
    for values in fixings, costs:
        table = take(jnp.pad(values, ((0, 1), (0, 0))), twins.variables)
        branch_block = jnp.take_along_axis(table, block[None, None], axis=0)
        is_equal &= jnp.all(table == branch_block, axis=1)
    is_at_place = twins.places[:, None] == take(twins.places, variable)[None]
    return take(is_equal, twins.blocks) & is_at_place
