"""Solve independent blocks of 0–1 variables under `jit` and `vmap`, as shortest paths.

A block's decision diagram has a layer for each variable. A pass from the end gives the cheapest
solution. With a pass from the start, it also gives the cost of deciding each variable the other
way. The diagram of one inequality needs no listed arcs, since its states are the loads of a
knapsack. That makes its passes many times faster, so such blocks go to `knapsacks.py`.

The costs here are an `order`: −∞ forces a variable, and +∞ forbids it. An order is a table of
blocks × layers × lanes. All the lanes share the arcs, so each step is on whole vectors of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from subproblems._xla.scalar import INDEX, cpu_or_default, get, loop, one_kernel, put, take
from subproblems._xla.wrapping import PyTree, Scalar
from subproblems.host_diagrams import DEAD, ROOT
from subproblems.knapsacks import Knapsacks, cheapest_packing, flipping_costs

Kernel = Callable[[Array, "ListedDiagrams"], Array]


class ListedDiagrams(NamedTuple):
    """Listed diagrams hold blocks of about one size. Equal blocks share their arcs."""

    variables: Array  # Its shape is blocks × layers. An index past the end stands for none.
    kinds: Array  # Each block uses this diagram.
    arcs: Array  # Its shape is layers × diagrams × 2 × states.
    widths: Array  # Each layer of each diagram has this many states that are not padding.

    def cheapest(self, order: Array) -> tuple[Array, Array]:
        """Return the table of the cheapest solutions, and whether each lane has one."""
        paths = self._run(order, cpu=_paths_by_state, default=_paths_by_layer) > 0
        return paths[:, :-1], jnp.all(paths[:, -1], axis=0)

    def margins(self, order: Array) -> Array:
        """Return the table of what it adds to decide each variable the other way."""
        rises = self._run(order, cpu=_rises_by_state, default=_rises_by_layer)
        # NaN means that a block has no solution.
        return jnp.where(jnp.isnan(rises), jnp.inf, rises)

    def _run(self, order: Array, *, cpu: Kernel, default: Kernel) -> Array:
        """Run the kernel that suits the device, with no gradient through it."""
        arguments = lax.stop_gradient((order, self))
        return cast(Array, cpu_or_default(*arguments, cpu=one_kernel(cpu), default=default))


def _arc_costs(order: Array) -> tuple[Array, Array]:
    """Return the costs of the values 0 and 1. In `order`, −∞ marks a variable forced to 1."""
    is_forced = order == -jnp.inf
    return jnp.where(is_forced, jnp.inf, jnp.zeros_like(order)), jnp.where(is_forced, 0, order)


# On a CPU, the blocks take turns, and each state is one step on the vector of the lanes.
# A block's table has the states of each layer in turn, and then those of the end.


def _blank_table(order: Array, diagrams: ListedDiagrams) -> Array:
    """Return a table of distances to the end, in which only the end itself is reached."""
    _, layers, lanes = order.shape
    width = diagrams.arcs.shape[-1]
    is_end = jnp.arange((layers + 1) * width) == layers * width + ROOT
    values = jnp.where(is_end, 0, jnp.inf).astype(order.dtype)
    return jnp.broadcast_to(values[:, None], (len(values), lanes))


def _heads(
    diagrams: ListedDiagrams, kind: Scalar, layer: Scalar, state: Array
) -> tuple[Array, Array]:
    """Return the places in the table to which a state's arcs lead."""
    _, kinds, _, width = diagrams.arcs.shape
    first = (layer * kinds + kind) * (2 * width) + state
    read = get if state.ndim == 0 else take
    arcs = diagrams.arcs.ravel()
    return (layer + 1) * width + read(arcs, first), (layer + 1) * width + read(arcs, first + width)


def _for_states(
    diagrams: ListedDiagrams,
    kind: Scalar,
    layer: Scalar,
    body: Callable[..., PyTree],
    carry: PyTree,
) -> PyTree:
    """Run the body for each state that this kind of block has in this layer."""
    return lax.fori_loop(INDEX(ROOT), get(get(diagrams.widths, layer), kind), body, carry)


def _to_the_end(block_order: Array, diagrams: ListedDiagrams, kind: Scalar, table: Array) -> Array:
    """Fill the table with the least cost from each state to the end, under one block's order."""

    def fill(step: Scalar, table: Array) -> Array:
        """Compute one layer's distances to the end from those of the layer after it."""
        layer = len(block_order) - 1 - step
        zero, one = lax.optimization_barrier(_arc_costs(get(block_order, layer)))

        def settle(state: Scalar, table: Array) -> Array:
            low, high = _heads(diagrams, kind, layer, state)
            least = jnp.minimum(get(table, low) + zero, get(table, high) + one)
            return put(
                table, layer * diagrams.arcs.shape[-1] + state, lax.optimization_barrier(least)
            )

        return cast(Array, _for_states(diagrams, kind, layer, settle, table))

    return loop(len(block_order), fill, table)


def _paths_by_state(order: Array, diagrams: ListedDiagrams) -> Array:
    """Return each block's values on its cheapest paths, and then whether those reach the end."""
    blocks, layers, lanes = order.shape
    width = diagrams.arcs.shape[-1]
    own_lanes = jnp.arange(lanes, dtype=INDEX)

    def solve(block: Scalar, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Find one block's shortest path, and note its values and whether it exists."""
        paths, table = carry
        block_order = get(order, block)
        kind = get(diagrams.kinds, block)
        table = _to_the_end(block_order, diagrams, kind, table)

        def follow(layer: Scalar, walk: tuple[Array, Array]) -> tuple[Array, Array]:
            """Take the cheaper arc out of each lane's state in this layer."""
            states, paths = walk
            heads = _heads(diagrams, kind, layer, states)
            zero, one = (
                take(table.ravel(), head * lanes + own_lanes) + cost
                for head, cost in zip(heads, _arc_costs(get(block_order, layer)), strict=True)
            )
            takes = lax.optimization_barrier(one < zero)
            paths = put(paths, block * (layers + 1) + layer, takes.astype(paths.dtype))
            return jnp.where(takes, heads[1], heads[0]) - (layer + 1) * width, paths

        _, paths = loop(layers, follow, (jnp.full(lanes, ROOT, INDEX), paths))
        exists = (table[ROOT] < jnp.inf).astype(paths.dtype)
        return put(paths, block * (layers + 1) + layers, exists), table

    blank = jnp.zeros((blocks * (layers + 1), lanes), jnp.uint8), _blank_table(order, diagrams)
    return loop(blocks, solve, blank)[0].reshape(blocks, layers + 1, lanes)


def _rises_by_state(order: Array, diagrams: ListedDiagrams) -> Array:
    """Return how far apart the cheapest paths through each layer's two values are."""
    blocks, layers, lanes = order.shape
    width = diagrams.arcs.shape[-1]
    nowhere = jnp.full((width, lanes), jnp.inf, order.dtype)

    def solve(block: Scalar, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Compute, for one block, what it costs to flip each of its variables."""
        rises, table = carry
        block_order = get(order, block)
        kind = get(diagrams.kinds, block)
        table = _to_the_end(block_order, diagrams, kind, table)

        def cross(layer: Scalar, walk: tuple[Array, Array]) -> tuple[Array, Array]:
            """Compare the best paths with and without this layer's variable, and move on."""
            behind, rises = walk
            costs = lax.optimization_barrier(_arc_costs(get(block_order, layer)))

            def leave(state: Scalar, sides: tuple[Array, ...]) -> tuple[Array, ...]:
                """Follow a state's two arcs, and update the distances and each value's best."""
                reached, *least = sides
                for value, head in enumerate(_heads(diagrams, kind, layer, state)):
                    arrival = get(behind, state) + costs[value]
                    least[value] = jnp.minimum(least[value], arrival + get(table, head))
                    place = head - (layer + 1) * width
                    best = lax.optimization_barrier(jnp.minimum(get(reached, place), arrival))
                    reached = put(reached, place, best)
                return reached, *least

            start = nowhere, nowhere[0], nowhere[0]
            reached, without, within = _for_states(diagrams, kind, layer, leave, start)
            return reached, put(rises, block * layers + layer, jnp.abs(within - without))

        start = put(nowhere, INDEX(ROOT), jnp.zeros(lanes, order.dtype))
        return loop(layers, cross, (start, rises))[1], table

    blank = jnp.zeros((blocks * layers, lanes), order.dtype), _blank_table(order, diagrams)
    return loop(blocks, solve, blank)[0].reshape(order.shape)


# Elsewhere, each layer is one step on all the states of all the blocks.


def _by_layer(order: Array) -> Array:
    """Return the costs of the arcs, as layers × 2 × blocks × lanes."""
    return jnp.stack(_arc_costs(order.swapaxes(0, 1)), axis=1)


def _only(states: Array, costs: Array) -> Array:
    """Return 0 at these states and infinity at the others, as blocks × states × lanes."""
    *_, blocks, lanes = costs.shape
    values = jnp.where(states, 0, jnp.inf).astype(costs.dtype)
    return jnp.broadcast_to(values[None, :, None], (blocks, len(states), lanes))


def _flat(values: Array) -> Array:
    """Return the states of all the blocks in turn, with their lanes."""
    return values.reshape(-1, values.shape[-1])


def _targets(kinds: Array, arcs: Array) -> Array:
    """Return where one layer's arcs lead among the `_flat` states, as 2 × blocks × states."""
    offsets = jnp.arange(len(kinds), dtype=INDEX) * arcs.shape[-1]
    return take(arcs, kinds).swapaxes(0, 1) + offsets[None, :, None]


def _ways(ahead: Array, costs: Array, kinds: Array, arcs: Array) -> tuple[Array, Array]:
    """Return the least cost to the end from each state of a layer, by its 0 and by its 1."""
    zero, one = _targets(kinds, arcs)
    flat = _flat(ahead)
    return take(flat, zero) + costs[0, :, None], take(flat, one) + costs[1, :, None]


def _paths_by_layer(order: Array, diagrams: ListedDiagrams) -> Array:
    """Return what `_paths_by_state` does."""
    _, kinds, arcs, _ = diagrams
    costs = _by_layer(order)
    *_, count, lanes = costs.shape
    width = arcs.shape[-1]
    firsts = jnp.arange(count, dtype=INDEX)[:, None] * width
    own_lanes = jnp.arange(lanes, dtype=INDEX)[None]

    def back(ahead: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
        zero, one = _ways(ahead, layer[0], kinds, layer[1])
        return jnp.minimum(zero, one), (one < zero).astype(jnp.uint8)

    def forth(states: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
        takes, own_arcs = layer
        values = take(takes.ravel(), (firsts + states) * lanes + own_lanes)
        places = (2 * kinds[:, None] + values.astype(INDEX)) * width + states
        return take(own_arcs.ravel(), places), values

    end = _only(jnp.arange(width) != DEAD, costs)
    least, takes = lax.scan(back, end, (costs, arcs), reverse=True)
    _, values = lax.scan(forth, jnp.full((count, lanes), ROOT, INDEX), (takes, arcs))
    exists = (least[:, ROOT] < jnp.inf).astype(jnp.uint8)
    return jnp.concatenate([values, exists[None]]).swapaxes(0, 1)


def _rises_by_layer(order: Array, diagrams: ListedDiagrams) -> Array:
    """Return what `_rises_by_state` does."""
    _, kinds, arcs, _ = diagrams
    costs = _by_layer(order)
    states = jnp.arange(arcs.shape[-1])

    def back(ahead: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.minimum(*_ways(ahead, layer[0], kinds, layer[1])), ahead

    def forth(behind: Array, layer: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """Compare the best paths with and without this layer's variable, and move on a layer."""
        own_costs, own_arcs, ahead = layer
        ways = _ways(ahead, own_costs, kinds, own_arcs)
        without, within = (jnp.min(behind + way, axis=1) for way in ways)
        blank = _flat(jnp.full_like(behind, jnp.inf))
        arrivals = behind[None] + own_costs[:, :, None]
        reached = blank.at[_targets(kinds, own_arcs)].min(arrivals, mode="promise_in_bounds")
        return reached.reshape(behind.shape), jnp.abs(within - without)

    _, aheads = lax.scan(back, _only(states != DEAD, costs), (costs, arcs), reverse=True)
    return lax.scan(forth, _only(states == ROOT, costs), (costs, arcs, aheads))[1].swapaxes(0, 1)


# A block of one inequality is solved as a knapsack.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LoadDiagrams:
    """Load diagrams hold blocks of one inequality. An item with a negative entry is 1 − x."""

    variables: Array  # Its shape is blocks × items.
    is_negated: Array
    knapsacks: Knapsacks
    # This tells whether two neighbouring blocks are equal.
    has_repeats: bool = field(metadata={"static": True})

    def cheapest(self, order: Array) -> tuple[Array, Array]:
        """Return the table of the cheapest solutions, and whether each lane has one."""
        packed, exists = _lane_by_lane(self._packed, order)
        return packed, exists

    def margins(self, order: Array) -> Array:
        """Return the table of what it adds to decide each variable the other way."""
        return cast(Array, _lane_by_lane(self._rises, order))

    def _packed(self, order: Array) -> tuple[Array, Scalar]:
        """Solve the knapsacks, and return their variables' values and whether a packing exists."""
        arguments, sources = self._distinct(order)
        packed, cost = cheapest_packing(self.knapsacks, *arguments)
        packed = packed if sources is None else take(packed, sources)
        return packed ^ self.is_negated, cost < jnp.inf

    def _rises(self, order: Array) -> Array:
        """Return what it costs to flip each variable. Equal knapsacks are solved only once."""
        arguments, sources = self._distinct(order)
        rises = flipping_costs(self.knapsacks, *arguments)
        return rises if sources is None else take(rises, sources)

    def _distinct(self, order: Array) -> tuple[tuple[Array, Array, Array], Array | None]:
        """Return the knapsacks' costs and fixings, and the block that answers for each.

        A block that equals the one before, in its costs too, is emptied so that it takes no time.
        """
        order = jnp.where(self.is_negated, -order, order)
        sources = None
        if self.has_repeats:
            sizes = self.knapsacks.sizes
            capacities = self.knapsacks.capacities
            differs = jnp.any((order[1:] != order[:-1]) | (sizes[1:] != sizes[:-1]), axis=1)
            is_new = jnp.pad(
                differs | (capacities[1:] != capacities[:-1]), (1, 0), constant_values=True
            )
            sources = lax.cummax(jnp.where(is_new, jnp.arange(len(order), dtype=INDEX), 0))
            order = jnp.where(is_new[:, None], order, jnp.inf)
        return (jnp.where(jnp.isinf(order), 0, order), order == -jnp.inf, order == jnp.inf), sources


def _lane_by_lane(function: Callable[[Array], PyTree], order: Array) -> PyTree:
    """Map a function over the lanes. The barriers make XLA turn each array only once."""
    if order.shape[-1] == 1:
        return jax.tree.map(lambda result: result[..., None], function(order[..., 0]))
    results = jax.vmap(function)(lax.optimization_barrier(jnp.moveaxis(order, -1, 0)))
    return lax.optimization_barrier(
        jax.tree.map(lambda result: jnp.moveaxis(result, 0, -1), results)
    )
