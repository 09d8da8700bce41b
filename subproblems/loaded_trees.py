"""Find the cheapest trees with loads, in which a vertex may appear in several places.

A variable is an arc towards a root, with the load that it carries. Each arc into a root is used
once at most. A vertex's children are distinct, none is its parent, and their loads and its own
demand add up to its load. This sharpens the q-arborescences of Uchoa et al. (2008).

The dynamic program goes up in the load. Each vertex has a knapsack over the arcs into it, filled
from both ends of their list, so that the two sides of the parent's own arc can be joined.

In a layout of strings, a vertex has one child at most. The solutions are then the q-paths of
Christofides, Mingozzi and Toth (1981), in which no path turns straight back.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from subproblems._xla.scalar import INDEX, cpu_or_default, get, loop, one_kernel, put, take
from subproblems._xla.wrapping import EdgeArray, Scalar, leaf
from subproblems.support.load_tables import Shape, Slots


class Uses(NamedTuple):
    """A solution of this oracle may use a variable several times."""

    chosen: EdgeArray  # It uses each variable this often.
    cost: Scalar
    indices: Array  # A CPU lists each use here, and then padding past the last variable.
    length: Scalar  # This many uses are listed.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedLoads:
    """The traced oracle holds the padded `Slots`, with the variable of each entry of its table."""

    sources: Array
    demands: Array
    variables: Array  # An index past the last stands for none.
    depth: int = field(metadata={"static": True})
    has_strings: bool = field(default=False, metadata={"static": True})

    @classmethod
    def of(cls, slots: Slots, size: int) -> "TracedLoads":
        """Return the oracle for these slots, with room for `size` variables."""
        variables = slots.table(np.arange(len(slots.places)), size)
        return cls(
            leaf(slots.sources.astype(np.uint32)),
            leaf(slots.demands.astype(np.uint32)),
            leaf(variables.astype(np.uint32)),
            slots.shape.depth,
            slots.has_strings,
        )

    def argmin(self, costs: EdgeArray, fixings: tuple[Array, Array | None] | None = None) -> Uses:
        """Return the cheapest solution without the forbidden variables.

        It forces nothing: rows do that, once a vertex's other variables are forbidden.
        """
        if fixings and fixings[1] is not None:
            costs = jnp.where(fixings[1], jnp.inf, costs)
        costs = lax.stop_gradient(costs)
        return cpu_or_default(self, costs, cpu=TracedLoads._listed, default=TracedLoads._derived)

    def _listed(self, costs: EdgeArray) -> Uses:
        """Solve in one CPU kernel, which lists the solution's uses."""
        arrays = self._table(costs), self.sources, self.demands
        entries = one_kernel(partial(_entries, depth=self.depth, has_strings=self.has_strings))(
            *arrays
        )
        is_real = jnp.arange(len(entries) - 1, dtype=INDEX) < entries[-1]
        listed = jnp.where(is_real, take(self.variables.ravel(), entries[:-1]), len(costs))
        cost = jnp.sum(costs.at[listed].get(mode="fill", fill_value=0))
        return Uses(jnp.zeros_like(costs).at[listed].add(1, mode="drop"), cost, listed, entries[-1])

    def _derived(self, costs: EdgeArray) -> Uses:
        """Find the uses as the optimum's gradient, which takes no scalar steps and suits a GPU.

        It averages ties, and lists nothing.
        """

        def optimum(costs: EdgeArray) -> Scalar:
            table = self._table(costs)
            return _optimum(table, self.sources, self.demands, self.depth, self.has_strings)

        cost, uses = jax.value_and_grad(optimum)(costs)
        room = self.variables[:, self.depth :].size + 1
        return Uses(uses, cost, jnp.full(room, len(costs), INDEX), INDEX(0))

    def _table(self, costs: EdgeArray) -> Array:
        """Lay the variables' costs out in the tables, with ∞ in the unused cells."""
        return take(jnp.pad(costs, (0, 1), constant_values=jnp.inf), self.variables)


def _optimum(costs: Array, sources: Array, demands: Array, depth: int, has_strings: bool) -> Scalar:
    """Return the optimum that `_tables` finds, but in a few steps on whole tables, for a GPU.

    The tables of the earlier loads are kept in both orders, so that a sum pairs them up.
    """
    levels, _, size = costs.shape

    def none(*shape: int) -> Array:
        return jnp.full(shape, jnp.inf, costs.dtype)

    def pushed(latest: Array, earlier: Array) -> Array:
        return jnp.concatenate([latest[None], earlier[:-1]])

    def climb(
        tables: tuple[Array, ...], level: tuple[Scalar, Array]
    ) -> tuple[tuple[Array, ...], Array]:
        """Compute the tables' entries for the next level of load."""
        sided, rising, falling, without = tables
        step, subtrees = level
        subtrees += take(without.ravel(), (demands - 1) * without[0].size + sources)
        sided = put(sided, step, jnp.stack([subtrees[:depth], subtrees[:depth][::-1]], axis=1))
        offers = get(sided, step) if has_strings else (falling[:, :depth] + sided).min(axis=0)
        row = jnp.concatenate([none(1, 2, size), lax.associative_scan(jnp.minimum, offers)])
        rising = put(rising, step + 1, row[:depth, 0])
        falling = pushed(row, falling)
        joined = (
            _one_sided(row)
            if has_strings
            else (rising + falling[:, :depth, 1][:, ::-1]).min(axis=0)
        )
        without = pushed(jnp.concatenate([joined, row[depth:, 0]]), without)
        return (sided, rising, falling, without), subtrees[depth:]

    shapes = (depth, size), (depth + 1, 2, size), (depth + 1, size)
    empty = (none(levels + 1, *each).at[0].set(0) for each in shapes)
    first = none(levels + 1, depth, 2, size), *empty
    best = lax.scan(climb, first, (jnp.arange(levels, dtype=INDEX), costs))[1].min(axis=0)
    return jnp.sum(jnp.where(best < 0, best, 0))


def _one_sided(row: Array) -> Array:
    """Return, for each arc, the best single child on either side of it in its vertex's list."""
    return jnp.minimum(row[:-1, 0], row[:-1, 1][::-1])


def _entries(
    costs: Array, sources: Array, demands: Array, *, depth: int, has_strings: bool
) -> Array:
    """Return the flat table's entries that the solution uses, then padding, then their number."""
    levels, lines, size = costs.shape
    shape = Shape(levels, depth, lines - depth, size)
    subtrees, sided, knapsacks = _tables(costs, sources, demands, depth, has_strings)
    feeders = subtrees[:, depth:].reshape(levels, -1)
    best = feeders.min(axis=0)
    loads = lax.broadcasted_iota(INDEX, feeders.shape, 0)
    first = jnp.where(feeders == best[None], loads, levels).min(axis=0)
    hand_down = partial(
        _hand_down,
        shape,
        has_strings,
        sided.ravel(),
        knapsacks.ravel(),
        sources.ravel(),
        demands.ravel(),
    )

    def start(feeder: Scalar, queue: _Queue) -> _Queue:
        entry = (get(first, feeder) * lines + depth) * size + feeder
        return queue.adding(entry, get(best, feeder) < 0)

    def visit(state: tuple[Scalar, _Queue]) -> tuple[Scalar, _Queue]:
        at, queue = state
        return at + 1, hand_down(get(queue.entries, at), queue)

    # A feeder has no more arcs under it than its load.
    room = feeders.size + 1
    queue = loop(len(best), start, _Queue(jnp.zeros(room + 1, INDEX), INDEX(0)))
    _, queue = lax.while_loop(
        lambda state: state[0] < jnp.minimum(state[1].end, room), visit, (INDEX(0), queue)
    )
    return put(queue.entries, room, jnp.minimum(queue.end, room))


class _Queue(NamedTuple):
    entries: Array
    end: Scalar

    def adding(self, entry: Scalar, condition: Scalar) -> "_Queue":
        """Return the queue with this entry appended, if the condition holds."""
        entries = put(self.entries, self.end, jnp.where(condition, entry, 0))
        return _Queue(entries, self.end + condition.astype(INDEX))


def _tables(
    costs: Array, sources: Array, demands: Array, depth: int, has_strings: bool
) -> tuple[Array, Array, Array]:
    """Return, by load, the best subtree under each arc, those in both orders, and the knapsacks.

    `knapsacks[w, k, side, v]` fills the load w from the first k arcs into v, in that side's order.
    """
    levels, _, size = costs.shape

    def level(load: Scalar, without: Array) -> Array:
        below = jnp.where(demands <= load, load - demands, 0)
        return get(costs, load - 1) + take(without.ravel(), below * (depth + 1) * size + sources)

    def least(count: Scalar, terms: Callable[[Scalar], Array], *shape: int) -> Array:
        none = jnp.full(shape, jnp.inf, costs.dtype)
        return loop(count, lambda at, best: jnp.minimum(best, terms(at)), none)

    def climb(step: Scalar, tables: tuple[Array, ...]) -> tuple[Array, ...]:
        """Compute and keep the tables' entries for the next level of load."""
        subtrees, sided, knapsacks, without = tables
        load = step + 1
        at_load = lax.optimization_barrier(level(load, without))
        sided = put(sided, step, jnp.stack([at_load[:depth], at_load[:depth][::-1]], axis=1))

        def with_arc(at: Scalar) -> Array:
            return get(knapsacks, step - at)[:depth] + get(sided, at)

        offers = get(sided, step) if has_strings else least(load, with_arc, depth, 2, size)
        none = jnp.full((depth + 1, 2, size), jnp.inf, costs.dtype)
        row = loop(
            depth, lambda k, row: put(row, k + 1, jnp.minimum(get(row, k), get(offers, k))), none
        )
        filled = put(knapsacks, load, row)

        def both_sides(at: Scalar) -> Array:
            return get(filled, at)[:depth, 0] + get(filled, load - at)[:depth, 1][::-1]

        joined = _one_sided(row) if has_strings else least(load + 1, both_sides, depth, size)
        without = put(without, load, jnp.concatenate([joined, row[depth:, 0]]))
        return put(subtrees, step, at_load), sided, filled, without

    shapes = (
        costs.shape,
        (levels, depth, 2, size),
        (levels, depth + 1, 2, size),
        (levels, depth + 1, size),
    )
    blank = tuple(jnp.zeros(each, costs.dtype) for each in shapes)
    subtrees, sided, knapsacks, without = loop(levels - 1, climb, blank)
    return put(subtrees, levels - 1, level(INDEX(levels), without)), sided, knapsacks


def _hand_down(
    shape: Shape,
    has_strings: bool,
    sided: Array,
    knapsacks: Array,
    sources: Array,
    demands: Array,
    entry: Scalar,
    queue: _Queue,
) -> _Queue:
    """Add the children of one entry. All the arrays are flat."""
    _, depth, _, size = shape
    slots = len(sources)
    slot = lax.rem(entry, INDEX(slots))
    parent = lax.div(get(sources, slot), INDEX(size))
    vertex = lax.rem(get(sources, slot), INDEX(size))
    whole = lax.div(entry, INDEX(slots)) + 1
    load = whole - jnp.minimum(get(demands, slot), whole)

    def filled(load: Scalar, arcs: Scalar, side: int) -> Scalar:
        return get(knapsacks, ((load * (depth + 1) + arcs) * 2 + side) * size + vertex)

    def best_of(count: Scalar, cost: Callable[[Scalar], Scalar]) -> Scalar:
        def better(at: Scalar, best: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            offer = cost(at)
            return jnp.where(offer < best[1], at, best[0]), jnp.minimum(offer, best[1])

        return loop(count, better, (INDEX(0), jnp.asarray(jnp.inf, sided.dtype)))[0]

    def unpack(side: int, arcs: Scalar, load: Scalar, queue: _Queue) -> _Queue:
        """Trace which arcs on one side carry this load, and queue their subtrees."""

        def step(at: Scalar, state: tuple[Scalar, _Queue]) -> tuple[Scalar, _Queue]:
            """Find whether one arc was used and with what load, and subtract that load."""
            left, queue = state
            arc = arcs - 1 - at
            is_used = filled(left, arc + 1, side) < filled(left, arc, side)

            def with_level(level: Scalar) -> Scalar:
                offer = get(sided, ((level * depth + arc) * 2 + side) * size + vertex)
                return filled(left - 1 - level, arc, side) + offer

            level = (
                jnp.maximum(left, 1) - 1
                if has_strings
                else best_of(jnp.where(is_used, left, 0), with_level)
            )
            child = level * slots + (depth - 1 - arc if side else arc) * size + vertex
            return left - jnp.where(is_used, level + 1, 0), queue.adding(child, is_used)

        return loop(jnp.where(load > 0, arcs, 0), step, (load, queue))[1]

    is_split = parent < depth
    after = jnp.where(is_split, depth - 1 - parent, 0)
    if has_strings:
        is_later = is_split & (filled(load, after, 1) < filled(load, parent, 0))
        later = jnp.where(is_later, load, 0)
    else:
        later = best_of(
            jnp.where(is_split, load + 1, 0),
            lambda at: filled(load - at, parent, 0) + filled(at, after, 1),
        )
    return unpack(1, after, later, unpack(0, parent, load - later, queue))
