"""Find the cheapest subset, of any size or of a given one, under `jit` and `vmap`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from subproblems._xla.wrapping import as_floats, oracle, unless_rounded
from subproblems.spanning_tree._graph import ordering_keys

__all__ = ["Choice", "cheapest_subset"]


class Choice(NamedTuple):
    """A choice is an oracle's solution: the mask `chosen`, shaped as the costs, and its `cost`.

    >>> cheapest_subset(jnp.array([2.0, -1, -3])).chosen.tolist()
    [False, True, True]
    """

    chosen: Array
    cost: Array  # It is infinite if no solution respects the fixed variables.


@oracle("costs")
def cheapest_subset(
    costs: Array,
    size: ArrayLike | None = None,
    forced: Array | None = None,
    forbidden: Array | None = None,
) -> Choice:
    """Find the cheapest set of variables.

    Args:
        costs: one for each variable.
        size: of the set; by default, any.
        forced, forbidden: masks of the variables that it must and must not have.

    Returns:
        The set. Its cost is infinite if there is none.

    >>> float(cheapest_subset(jnp.array([2.0, -1, 3]), 2).cost)
    1.0
    """
    forced, forbidden = fixed_masks(costs, costs.shape[:1], forced, forbidden)
    if size is None:
        return choice(((costs < 0) | forced) & ~forbidden, costs, forced, forbidden)
    count = jnp.asarray(size, jnp.int32)
    order = jnp.argsort(ordering_keys(costs, forced, forbidden)[:-1])
    chosen = jnp.zeros_like(forced).at[order].set(jnp.arange(len(costs), dtype=jnp.int32) < count)
    return choice(chosen, costs, forced, forbidden, (count >= 0) & (count <= len(costs)))


def fixed_masks(
    costs: Array, shape: tuple[int, ...], forced: Array | None, forbidden: Array | None
) -> tuple[Array, Array]:
    """Return both masks in full, and refuse any of the three arrays that lacks this `shape`."""
    if costs.shape != shape:
        raise ValueError(f"expected costs of shape {shape}, got {costs.shape}")
    masks = [jnp.asarray(False) if mask is None else mask for mask in (forced, forbidden)]
    for mask in masks:
        if mask.shape not in (shape, ()):
            raise ValueError(f"expected masks of shape {shape}, got {mask.shape}")
    return jnp.broadcast_to(masks[0], shape), jnp.broadcast_to(masks[1], shape)


def choice(
    chosen: Array, costs: Array, forced: Array, forbidden: Array, exists: ArrayLike = True
) -> Choice:
    """Price a solution that respects the fixed variables if any does, or else give infinity."""
    is_possible = jnp.all(jnp.where(chosen, ~forbidden, ~forced)) & exists
    cost = unless_rounded(jnp.sum(jnp.where(chosen, as_floats(costs), 0)), costs, costs.size)
    return Choice(chosen, jnp.where(is_possible, cost, jnp.inf))


def in_order(costs: Array, forced: Array, forbidden: Array) -> Array:
    """Return the costs with −∞ for each forced variable, and +∞ for each forbidden one."""
    return jnp.where(forced, -jnp.inf, jnp.where(forbidden, jnp.inf, costs))


def exchange_margins(order: Array, chosen: Array) -> Array:
    """Return what it adds to flip each free variable, where a set must keep its size."""
    dearest = jnp.max(jnp.where(chosen, order, -jnp.inf))
    rival = jnp.min(jnp.where(chosen, jnp.inf, order))
    return jnp.where(chosen, rival - order, order - dearest)
