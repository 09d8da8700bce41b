"""Independent blocks of 0–1 variables under `jit` and `vmap`, each solved as a shortest path.

A block's decision diagram has a layer for each variable. A pass from the end gives the cheapest
solution. With a pass from the start, it also gives the cost of deciding each variable the other
way. The diagram of one inequality needs no listed arcs, since its states are the loads of a
knapsack. That makes its passes many times faster, so such blocks go to `knapsacks.py`.

The costs here are an `order`: −∞ forces a variable, and +∞ forbids it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from subproblems._xla.scalar import INDEX, as_kernel, take
from subproblems._xla.wrapping import Scalar
from subproblems.host_diagrams import DEAD, ROOT
from subproblems.knapsacks import Knapsacks, cheapest_packing, flipping_costs


class ListedDiagrams(NamedTuple):
    """Blocks of about one size. Equal blocks share their arcs."""

    variables: Array  # blocks × layers; an index past the end stands for none
    kinds: Array  # the diagram of each block
    arcs: Array  # layers × diagrams × 2 × states

    def cheapest(self, order: Array) -> tuple[Array, Scalar]:
        """Return the table of the cheapest solution, and whether each block has one."""
        path = as_kernel(_cheapest_paths, _arc_costs(order), self.kinds, self.arcs)
        return path[:-1].T > 0, jnp.all(path[-1] > 0)

    def margins(self, order: Array) -> Array:
        """Return the table of what it adds to decide each variable the other way."""
        costs = _arc_costs(order)
        blocks = len(self.kinds)
        width = self.arcs.shape[-1]

        def back(ahead: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
            return _ways(ahead, layer[0], self.kinds, layer[1]).min(axis=1), ahead

        def forth(behind: Array, layer: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            own_costs, arcs, ahead = layer
            targets = _targets(self.kinds, arcs)
            arrivals = behind[:, None] + own_costs[:, :, None]
            sides = jnp.min(arrivals + take(ahead.ravel(), targets), axis=2)
            blank = jnp.full(behind.size, jnp.inf, behind.dtype)
            reached = blank.at[targets].min(arrivals, mode="promise_in_bounds")
            return reached.reshape(behind.shape), jnp.abs(sides[:, 1] - sides[:, 0])

        end = _only(jnp.arange(width) != DEAD, blocks, costs)
        _, aheads = lax.scan(back, end, (costs, self.arcs), reverse=True)
        start = _only(jnp.arange(width) == ROOT, blocks, costs)
        rises = lax.scan(forth, start, (costs, self.arcs, aheads))[1].T
        return jnp.where(jnp.isnan(rises), jnp.inf, rises)  # a block with no solution


def _arc_costs(order: Array) -> Array:
    """Return the cost of the values 0 and 1, as layers × blocks × 2."""
    is_forced = -jnp.inf == order.T
    blank = jnp.zeros_like(order.T)
    return jnp.stack([jnp.where(is_forced, jnp.inf, blank), jnp.where(is_forced, 0, order.T)], 2)


def _only(states: Array, blocks: int, like: Array) -> Array:
    """Return 0 at these states of each block, and infinity at the others."""
    return jnp.broadcast_to(jnp.where(states, 0, jnp.inf).astype(like.dtype), (blocks, len(states)))


def _targets(kinds: Array, arcs: Array) -> Array:
    """Return where one layer's arcs lead, among the states of all the blocks in turn."""
    offsets = jnp.arange(len(kinds), dtype=INDEX) * arcs.shape[-1]
    return take(arcs, kinds) + offsets[:, None, None]


def _ways(ahead: Array, costs: Array, kinds: Array, arcs: Array) -> Array:
    """Return the least cost to the end by each arc of a layer."""
    return take(ahead.ravel(), _targets(kinds, arcs)) + costs[:, :, None]


def _cheapest_paths(costs: Array, kinds: Array, arcs: Array) -> Array:
    """Return each layer's values on the cheapest paths, and then whether those reach the end."""
    blocks = jnp.arange(len(kinds), dtype=INDEX)
    width = arcs.shape[-1]

    def back(ahead: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
        ways = lax.optimization_barrier(_ways(ahead, layer[0], kinds, layer[1]))
        return jnp.minimum(ways[:, 0], ways[:, 1]), (ways[:, 1] < ways[:, 0]).astype(jnp.uint8)

    def forth(states: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
        takes, own_arcs = layer
        values = take(takes.ravel(), blocks * width + states)
        return take(own_arcs.ravel(), (2 * kinds + values.astype(INDEX)) * width + states), values

    end = _only(jnp.arange(width) != DEAD, len(kinds), costs)
    least, takes = lax.scan(back, end, (costs, arcs), reverse=True)
    _, values = lax.scan(forth, jnp.full(len(kinds), ROOT, INDEX), (takes, arcs))
    return jnp.concatenate([values, (least[:, ROOT] < jnp.inf).astype(jnp.uint8)[None]])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LoadDiagrams:
    """Blocks of one inequality each. An item with a negative entry stands for 1 − x."""

    variables: Array  # blocks × items
    is_negated: Array
    knapsacks: Knapsacks
    has_repeats: bool = field(metadata={"static": True})  # whether two neighbours are equal

    def cheapest(self, order: Array) -> tuple[Array, Scalar]:
        """Return the table of the cheapest solution, and whether each block has one."""
        arguments, sources = self._distinct(order)
        packed, cost = cheapest_packing(self.knapsacks, *arguments)
        packed = packed if sources is None else take(packed, sources)
        return packed ^ self.is_negated, cost < jnp.inf

    def margins(self, order: Array) -> Array:
        """Return the table of what it adds to decide each variable the other way."""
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
