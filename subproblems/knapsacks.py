"""Solve independent 0–1 knapsacks under `jit` and `vmap`, by a dynamic program on the load.

Only the free items that gain enter the program, and under Lagrangean costs those are few.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from subproblems._xla.scalar import INDEX, as_kernel, get, loop, put
from subproblems._xla.wrapping import Scalar, as_floats, leaf, oracle
from subproblems.subset import Choice, choice, fixed_masks
from subproblems.support.ragged import padded

__all__ = ["Knapsacks", "build_knapsacks", "cheapest_packing", "flipping_costs"]

MOST_STATES = 2**27  # One knapsack may have this many states, which are its items times its loads.
_MOST_CACHED = 2**16  # A table of floats is used up to this many states.
_WORD = 32

# It gives an item's size and cost, by the item's place.
ItemAt = Callable[[Scalar], tuple[Scalar, Scalar]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Knapsacks:
    """A pytree from `build_knapsacks` holds the `sizes`, the `capacities` and the `loads`.

    >>> build_knapsacks([[2, 4, 6]], [7]).capacities.tolist()
    [3]
    """

    sizes: Array
    capacities: Array
    loads: int = field(metadata={"static": True})  # This number of loads lies above every capacity.


def build_knapsacks(
    sizes: ArrayLike, capacities: ArrayLike, *, capacity: tuple[int, int, int] | None = None
) -> Knapsacks:
    """Lay knapsacks out for the oracles, each in the largest unit that divides its sizes.

    Args:
        sizes: knapsacks × items, whole numbers of 0 or more.
        capacities: one for each knapsack, likewise.
        capacity: (knapsacks, items, loads) to pad to, so that instances share a compiled program.

    Returns:
        The knapsacks, as a pytree.

    >>> build_knapsacks([[2, 3, 4]], [5]).loads
    6
    """
    whole_sizes, room = in_units(sizes, capacities)
    count, items, loads = capacity or (*whole_sizes.shape, int(room.max(initial=0)) + 1)
    if count < len(whole_sizes) or items < whole_sizes.shape[1] or loads <= room.max(initial=0):
        raise ValueError(f"the knapsacks do not fit in {capacity}")
    whole_sizes = padded(whole_sizes.astype(np.int32), count, items)
    return Knapsacks(leaf(whole_sizes), leaf(padded(room.astype(np.int32), count)), loads)


def in_units(sizes: ArrayLike, capacities: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Divide each knapsack's sizes and capacity by the sizes' greatest common divisor."""
    whole_sizes = np.asarray(sizes)
    room = np.asarray(capacities)
    if whole_sizes.ndim != 2 or room.shape != whole_sizes.shape[:1]:
        raise ValueError(
            f"sizes of shape {whole_sizes.shape} do not fit capacities of shape {room.shape}"
        )
    if any(
        np.any((each < 0) | (each != np.floor(each)) | (each >= 2**53))
        for each in (whole_sizes, room)
    ):
        raise ValueError("sizes and capacities must be whole numbers of 0 or more")
    fits = whole_sizes <= room[:, None]
    whole_sizes = np.where(fits, whole_sizes, 0).astype(np.int64)
    units = np.maximum(np.gcd.reduce(whole_sizes, axis=1), 1)
    whole_sizes //= units[:, None]
    room = np.minimum(room.astype(np.int64) // units, whole_sizes.sum(axis=1, dtype=float))
    if (states := whole_sizes.shape[1] * room.max(initial=0)) > MOST_STATES:
        cause = f"items times capacity may be {MOST_STATES:,} at most, not {states:,.0f}"
        raise ValueError(f"{cause}; use a coarser unit, or make the capacities rows")
    return np.where(fits, whole_sizes, room[:, None] + 1).astype(np.int64), room.astype(np.int64)


@oracle("costs")
def cheapest_packing(
    knapsacks: Knapsacks,
    costs: Array,
    forced: Array | None = None,
    forbidden: Array | None = None,
) -> Choice:
    """Fill each knapsack with the items that cost least, so those of negative cost.

    Args:
        knapsacks: from `build_knapsacks`.
        costs: knapsacks × items, padding included.
        forced, forbidden: masks of the items that each knapsack must and must not hold.

    Returns:
        The packing. Its cost is infinite if there is none.

    >>> knapsacks = build_knapsacks([[2, 3, 4]], [5])
    >>> cheapest_packing(knapsacks, jnp.array([[-3.0, -4, -6]])).chosen.tolist()
    [[True, True, False]]
    """
    forced, forbidden = fixed_masks(costs, knapsacks.sizes.shape, forced, forbidden)
    free, room = _beside(knapsacks, costs, forced, forbidden)
    packed = as_kernel(
        partial(_packed, loads=knapsacks.loads), free, _gaining_bits(free), knapsacks.sizes, room
    )
    return choice((packed > 0) | forced, costs, forced, forbidden, jnp.all(room >= 0))


@oracle("costs")
def flipping_costs(
    knapsacks: Knapsacks,
    costs: Array,
    forced: Array | None = None,
    forbidden: Array | None = None,
) -> Array:
    """Find what it adds to the cheapest packing to decide each item the other way.

    Args:
        knapsacks, costs, forced, forbidden: as for `cheapest_packing`.

    Returns:
        The rises, in the shape of the costs; infinite for an item that is fixed, or does not fit.

    >>> flipping_costs(build_knapsacks([[2, 3, 4]], [5]), jnp.array([[-3.0, -4, -6]])).tolist()
    [[1.0, 1.0, 1.0]]
    """
    forced, forbidden = fixed_masks(costs, knapsacks.sizes.shape, forced, forbidden)
    free, room = _beside(knapsacks, costs, forced, forbidden)
    return as_kernel(
        partial(_rises, loads=knapsacks.loads), free, _gaining_bits(free), knapsacks.sizes, room
    )


def _beside(
    knapsacks: Knapsacks, costs: Array, forced: Array, forbidden: Array
) -> tuple[Array, Array]:
    """Return the costs and the room beside the forced items. What cannot join costs infinity."""
    sizes = knapsacks.sizes
    room = knapsacks.capacities - jnp.sum(jnp.where(forced, sizes, 0), axis=1, dtype=sizes.dtype)
    return jnp.where(forced | forbidden | (sizes > room[:, None]), jnp.inf, as_floats(costs)), room


def _gaining_bits(costs: Array) -> Array:
    """Mark the items of negative cost, in words of 32 bits. This is quicker than a scalar scan."""
    marks = jnp.pad(costs < 0, ((0, 0), (0, -costs.shape[1] % _WORD)))
    powers = INDEX(1) << jnp.arange(_WORD, dtype=INDEX)[None, None]
    return jnp.sum(jnp.where(marks.reshape(len(costs), -1, _WORD), powers, 0), 2, INDEX)


def _listed(words: Array, items: Array) -> tuple[Array, Scalar]:
    """Write the marked items to the front of an array, and count them.

    The counts are no part of a loop's state, where XLA's option for fewer copies would lose them.
    """
    counts = lax.population_count(words)

    def unpack(place: Scalar, items: Array) -> Array:
        """Append the items whose bits are set in one word to the list."""
        first = jnp.sum(
            jnp.where(jnp.arange(len(words), dtype=INDEX) < place, counts, 0), dtype=INDEX
        )

        def note(step: Scalar, state: tuple[Array, Scalar]) -> tuple[Array, Scalar]:
            items, left = state
            lowest = lax.population_count(~left & (left - 1))
            return put(items, first + step, place * _WORD + lowest), left & (left - 1)

        return loop(get(counts, place), note, (items, get(words, place)))[0]

    return loop(len(words), unpack, items), jnp.sum(counts, dtype=INDEX)


# `ahead[w]` is the least cost of the items so far, beside others of load w. It has twice as many
# entries as there are loads, so that every shift is a slice.


def _no_items(room: Scalar, loads: int, dtype: np.dtype) -> Array:
    """Return the costs with nothing to pack: 0 at each load that fits, and ∞ beyond."""
    return jnp.where(jnp.arange(2 * loads, dtype=room.dtype) <= room, 0, jnp.inf).astype(dtype)


def _shifted(ahead: Array, size: Scalar) -> Array:
    """Return the costs at each load plus `size`."""
    return lax.dynamic_slice_in_dim(ahead, size.astype(INDEX), len(ahead) // 2)


def _lowered(ahead: Array, taken: Array) -> Array:
    """Lower the cost at each load to that of taking the item, where that is less."""
    return lax.dynamic_update_slice_in_dim(ahead, jnp.minimum(ahead[: len(taken)], taken), 0, 0)


class _KeptLayers(NamedTuple):
    """A table of this kind holds `ahead` after each item. It is the faster one in the cache."""

    loads: int

    def blank(self, items: int, dtype: np.dtype) -> Array:
        return jnp.full((items + 1) * 2 * self.loads, jnp.inf, dtype)

    def filled(self, table: Array, first: Array, count: Scalar, item_at: ItemAt) -> Array:
        """Return the table for so many items, from the first `ahead`."""
        loads = self.loads

        def add(place: Scalar, table: Array) -> Array:
            """Compute the table's next line, for which one more item may be packed."""
            size, cost = item_at(place)
            start = place * (2 * loads)
            taken = lax.dynamic_slice_in_dim(table, start + size, loads) + cost
            least = jnp.minimum(lax.dynamic_slice_in_dim(table, start, loads), taken)
            return lax.dynamic_update_slice_in_dim(
                table, lax.optimization_barrier(least), start + 2 * loads, 0
            )

        return loop(count, add, lax.dynamic_update_slice_in_dim(table, first[:loads], 0, 0))

    def takes(self, table: Array, place: Scalar, load: Scalar) -> Scalar:
        """Tell whether it pays to take an item, beside later ones of this load."""
        start = place * (2 * self.loads) + load
        return (get(table, start + 2 * self.loads) < get(table, start)).astype(jnp.uint8)


class _KeptChoices(NamedTuple):
    """A table of this kind holds only a byte for each item and load, so it suits large ones."""

    loads: int

    def blank(self, items: int, dtype: np.dtype) -> Array:
        return jnp.zeros((items, self.loads), jnp.uint8)

    def filled(self, table: Array, first: Array, count: Scalar, item_at: ItemAt) -> Array:
        """Add the items one by one, and record at which loads each is worth taking."""

        def add(place: Scalar, state: tuple[Array, Array]) -> tuple[Array, Array]:
            ahead, table = state
            size, cost = item_at(place)
            taken = lax.optimization_barrier(_shifted(ahead, size) + cost)
            gains = (taken < ahead[: self.loads]).astype(table.dtype)
            return _lowered(ahead, taken), put(table, place, gains)

        return loop(count, add, (first, table))[1]

    def takes(self, table: Array, place: Scalar, load: Scalar) -> Scalar:
        """Tell whether the item at this place is packed when the knapsack has this load."""
        return get(get(table, place), load)


def _packed(costs: Array, bits: Array, sizes: Array, room: Array, *, loads: int) -> Array:
    """Return each knapsack's best packing: fill a table over the loads, and trace it back."""
    length = costs.shape[1]
    form = _KeptLayers(loads) if length * loads <= _MOST_CACHED else _KeptChoices(loads)

    def pack(knapsack: Scalar, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Fill one knapsack's table, and trace back through it to mark the packed items."""
        packed, table, items = carry
        items, count = _listed(get(bits, knapsack), items)

        def item_at(place: Scalar) -> tuple[Scalar, Scalar]:
            cell = knapsack * length + get(items, place)
            return get(sizes.ravel(), cell).astype(INDEX), get(costs.ravel(), cell)

        def trace(step: Scalar, state: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
            load, packed = state
            place = count - 1 - step
            is_taken = form.takes(table, place, load)
            packed = put(packed, knapsack * length + get(items, place), is_taken)
            return load + is_taken.astype(INDEX) * item_at(place)[0], packed

        first = _no_items(get(room, knapsack), loads, costs.dtype)
        table = form.filled(table, first, count, item_at)
        return loop(count, trace, (INDEX(0), packed))[1], table, items

    blank = (
        jnp.zeros(costs.size, jnp.uint8),
        form.blank(length, costs.dtype),
        jnp.zeros(length, INDEX),
    )
    return loop(len(costs), pack, blank)[0].reshape(costs.shape)


def _rises(costs: Array, bits: Array, sizes: Array, room: Array, *, loads: int) -> Array:
    """Return what it adds to flip each item.

    One pass goes each way, so that each item has the best of those before it and after it.
    """

    def weigh(knapsack: Scalar, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Compute what it costs to flip each item of one knapsack, by a pass in each direction."""
        rises, table = carry
        own_costs = get(costs, knapsack)
        own_sizes = get(sizes, knapsack)
        own_room = get(room, knapsack)
        items, count = _listed(get(bits, knapsack), jnp.zeros(costs.shape[1], INDEX))
        none = _no_items(own_room, loads, costs.dtype)

        def add(place: Scalar, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """Record the best costs of the items before this one, and then add it to them."""
            ahead, table = state
            item = get(items, place)
            taken = _shifted(ahead, get(own_sizes, item)) + get(own_costs, item)
            # The table goes by the room that these items get, which is a load beside the later
            # ones.
            backwards = jnp.pad(ahead[:loads][::-1], (0, loads))
            within = _shifted(backwards, loads - 1 - jnp.maximum(own_room, 0))
            return _lowered(ahead, taken), put(table, place, within)

        def flip(step: Scalar, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """Compare the best packings with this item and without it."""
            ahead, item_rises = state
            place = count - 1 - step
            item = get(items, place)
            taken = _shifted(ahead, get(own_sizes, item)) + get(own_costs, item)
            before = get(table, place)
            rise = jnp.abs(jnp.min(before + taken) - jnp.min(before + ahead[:loads]))
            return _lowered(ahead, taken), put(item_rises, item, rise)

        best, table = loop(count, add, (none, table))
        entering = own_costs + best.at[own_sizes].get(mode="clip") - best[0]
        return put(rises, knapsack, loop(count, flip, (none, entering))[1]), table

    blank = jnp.zeros_like(costs), jnp.zeros((costs.shape[1], loads), costs.dtype)
    return loop(len(costs), weigh, blank)[0]
