"""Solve linear assignment under `jit` and `vmap`, by shortest augmenting paths."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from subproblems._xla.scalar import INDEX, as_kernel, first_least, get, loop, take
from subproblems._xla.wrapping import Scalar, as_floats, oracle
from subproblems.spanning_tree._graph import ordered_bits
from subproblems.subset import Choice, choice, fixed_masks

__all__ = ["cheapest_assignment"]

# A path holds its last column, the distances, the predecessors and the reached columns.
_Path = tuple[Scalar, Array, Array, Array]


@oracle("costs")
def cheapest_assignment(
    costs: Array,
    forced: Array | None = None,
    forbidden: Array | None = None,
    *,
    size: ArrayLike | None = None,
) -> Choice:
    """Give each row a column of its own, at the least cost.

    Args:
        costs: n×n.
        forced, forbidden: masks of the entries that it must and must not have.
        size: the number of rows and columns that are not padding.

    Returns:
        The assignment, as an n×n mask. Its cost is infinite if there is none.

    >>> cheapest_assignment(jnp.array([[1.0, 2], [2, 9]])).chosen.tolist()
    [[False, True], [True, False]]
    """
    forced, forbidden = fixed_masks(costs, costs.shape[:1] * 2, forced, forbidden)
    barred = forbidden | (forced.any(axis=1, keepdims=True) & ~forced)
    count = jnp.asarray(len(costs) if size is None else size, INDEX)
    owners = as_kernel(_owners, jnp.where(barred, jnp.inf, as_floats(costs)), count)
    return choice(
        owners[None] == jnp.arange(len(costs), dtype=INDEX)[:, None], costs, forced, forbidden
    )


def _owners(costs: Array, count: Scalar) -> Array:
    """Return each column's row (Jonker and Volgenant, 1987), a permutation whatever the costs."""
    none = len(costs)
    columns = jnp.arange(none, dtype=INDEX)

    def assign(row: Scalar, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Assign one more row along a shortest augmenting path, and update the columns' prices."""
        owners, prices = state

        def nearest(distances: Array, before: Array, reached: Array) -> _Path:
            keys = ordered_bits(distances)
            column = first_least(jnp.where(reached, jnp.iinfo(keys.dtype).max, keys))
            return column, distances, before, reached | (columns == column)

        def extend(path: _Path) -> _Path:
            """Relax the paths through the newest column's row, and reach the nearest column."""
            column, distances, before, reached = path
            reduced = get(costs, get(owners, column)) - prices
            offers = reduced + (get(distances, column) - get(reduced, column))
            shorter = (offers < distances) & ~reached
            distances = jnp.where(shorter, offers, distances)
            return nearest(distances, jnp.where(shorter, column, before), reached)

        def mark(step: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
            column, on_path = step
            is_own = columns == column
            return jnp.max(jnp.where(is_own, before, 0)), on_path | is_own

        first = nearest(get(costs, row) - prices, jnp.full(none, none, INDEX), columns >= count)
        end, distances, before, reached = lax.while_loop(
            lambda path: get(owners, path[0]) != none, extend, first
        )
        prices += jnp.where(reached & (columns < count), distances - get(distances, end), 0)
        _, on_path = lax.while_loop(
            lambda step: step[0] != none, mark, (end, jnp.zeros(none, bool))
        )
        return jnp.where(on_path, take(jnp.append(owners, row), before), owners), prices

    return loop(count, assign, (jnp.full(none, none, INDEX), jnp.zeros(none, costs.dtype)))[0]


def assignment_margins(costs: Array, forced: Array, forbidden: Array, chosen: Array) -> Array:
    """Return what it adds to the cheapest assignment, `chosen`, to flip each free entry.

    Row i takes the column of row k, and the cheapest chain of such moves leads back. Floyd and
    Warshall's algorithm finds those chains. A row of padding has no column, and no move.
    """
    rows = jnp.arange(len(costs), dtype=INDEX)
    barred = forbidden | (forced.any(axis=1, keepdims=True) & ~forced)
    columns = jnp.max(jnp.where(chosen, rows[None], 0), axis=1)
    owners = jnp.max(jnp.where(chosen, rows[:, None], 0), axis=0)
    is_real = chosen.any(axis=1)
    table = jnp.where(barred, jnp.inf, costs)[:, columns]
    is_move = is_real[:, None] & is_real[None] & (rows[:, None] != rows[None])
    moves = jnp.where(is_move, table - costs[rows, columns][None], jnp.inf)

    def shorten(middle: Scalar, chains: Array) -> Array:
        through = get(chains.T, middle)[:, None] + get(chains, middle)[None]
        return jnp.minimum(chains, through)

    cycles = moves + loop(len(costs), shorten, moves).T
    return jnp.where(chosen, cycles.min(axis=1, keepdims=True), cycles[:, owners])
