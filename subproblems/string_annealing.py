"""Anneal strings of vertices that hang from roots, in one native kernel.

A move exchanges a stretch of one string for a stretch of another, either of which may be empty or
reversed (Taillard et al., 1997); or it reverses and rotates a stretch within a string. Overloads
and crossings are allowed on the way, at fines that drift. It steers, and never certifies.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from subproblems._xla.ahead_of_time import compiled
from subproblems._xla.scalar import INDEX, as_kernel, get, loop, put, take
from subproblems._xla.wrapping import Scalar


@dataclass(frozen=True)
class StringMoveSettings:
    """The moves have these tuned numbers. Odds are in 256ths."""

    # A move goes to the start of a random string, which may be empty, with these odds.
    new_string_odds: int = 12
    # The two stretches have the same length with these odds, so that full strings stay full.
    equal_odds: int = 110
    # A fine rises by this share in each proposal while it has something to punish.
    fine_rise: float = 2e-5
    # It falls by this share otherwise.
    fine_fall: float = 2e-5
    # A fine stays between these, in units of a typical edge's cost.
    fines: tuple[float, float] = (0.05, 30.0)


_SETTINGS = StringMoveSettings()
NEIGHBOURS = 16  # A move may join a vertex to this many of its neighbours.
# These are exponential quantiles.
_DRAWS = -np.log((np.arange(1024) + 0.5) / 1024).astype(np.float32)


class StringGraph(NamedTuple):
    """The network is padded. Its last edge stands for all that are missing, and carries nothing."""

    edge_between: Array  # It goes by the flat index of two vertices.
    weights: Array
    capacities: Array
    rivals: Array  # Each edge has the bits of those that it crosses.
    demands: Array
    prices: Array  # They go by load.
    neighbours: Array  # They go by the flat index of a vertex and a rank.
    movable: Array  # These vertices are no roots.
    roots: Array  # Each string has this root. The last string stays empty.
    counts: Array  # These count the movable vertices, and the strings that may be used.


class Strings(NamedTuple):
    """Strings hold the state of a chain between two runs."""

    order: np.ndarray  # Each string has a line, from its root outwards.
    lengths: np.ndarray
    fines: np.ndarray  # One fine is for a unit of overload, and one for a crossing.


def anneal(
    graph: StringGraph, strings: Strings, heat: float, proposals: int, seed: int
) -> tuple[Strings, np.ndarray | None]:
    """Make so many proposals at one heat. Return the new state, and the best edges with no fault.

    Those are listed by vertex, and are None if it met no layout without a fault.
    """
    packed = _anneal(graph, strings, np.float32(heat), np.array([proposals, seed], np.uint32))
    order, lengths, fines, is_found, best = np.split(
        np.asarray(packed), np.cumsum([strings.order.size, len(strings.lengths), 2, 1])
    )
    state = Strings(order.reshape(strings.order.shape), lengths, fines.view(np.float32))
    return state, best if is_found[0] else None


@compiled
def _anneal(graph: StringGraph, strings: Strings, heat: Array, counts: Array) -> Array:
    return as_kernel(_run, graph, strings, heat, counts, jnp.asarray(_DRAWS))


class _StringChain(NamedTuple):
    order: Array  # The strings' lines come one after another.
    lengths: Array
    places: Array  # Each vertex has this place in `order`.
    links: Array  # Each vertex has this edge towards its root.
    bits: Array  # These mark the edges in use.
    costs: Array  # Each string has this cost.
    overloads: Array  # Each string has this overload.
    crossings: Scalar
    fines: Array
    best: Array  # These are the links of the best layout with no fault.
    best_cost: Scalar
    time: Scalar


class _Splice(NamedTuple):
    """A splice is a string in which one stretch gives way to another."""

    string: Scalar
    start: Scalar  # The old stretch begins here.
    gone: Scalar  # The old stretch has this length.
    source: Scalar  # The new stretch begins at this flat place.
    added: Scalar  # The new stretch has this length.
    is_reversed: Scalar
    turn: Scalar  # The new stretch is rotated by this many places.

    def length(self, lengths: Array) -> Scalar:
        return get(lengths, self.string) - self.gone + self.added

    def origin(self, at: Array, width: int) -> Array:
        """Return the flat place from which the new string's vertex at this place comes."""
        step = at - self.start
        step = jnp.where(self.is_reversed, self.added - 1 - step, step) + self.turn
        inside = self.source + jnp.where(step < self.added, step, step - self.added)
        outside = self.string * width + jnp.where(at < self.start, at, at - self.added + self.gone)
        return jnp.where((at < self.start) | (at >= self.start + self.added), outside, inside)


def _run(graph: StringGraph, strings: Strings, heat: Scalar, counts: Array, draws: Array) -> Array:
    """Run the chain, and pack what `anneal` returns into one array."""
    proposals, seed = counts
    width = strings.order.shape[1]

    def proposal(chain: _StringChain, time: Scalar) -> tuple[tuple[_Splice, _Splice], Scalar]:
        """Return the move at this time, and by how much the fined cost may rise."""
        first = _hashed(time + seed)
        second = _hashed(first ^ seed)
        return _move(graph, chain, width, first, second), heat * get(draws, second >> 22)

    def step(chain: _StringChain) -> _StringChain:
        """Skip the hopeless moves, try the next one in full, and adjust the fines."""
        # Most moves fail even if they undo some crossings, so those are counted only for the rest.
        relief = chain.fines[1] * jnp.minimum(chain.crossings, 1).astype(jnp.float32)

        def is_hopeless(time: Scalar) -> Scalar:
            move, allowed = proposal(chain, time)
            rise = sum(_rise(graph, chain, splice, width) for splice in move)
            return ((rise > allowed + relief) | (rise == 0)) & (time < proposals)

        time = lax.while_loop(is_hopeless, lambda time: time + 1, chain.time + 1)
        move, allowed = proposal(chain, time)
        moved = _applied(graph, chain, move, width)
        rise = sum(_rise(graph, chain, splice, width) for splice in move)
        rise += chain.fines[1] * (moved.crossings - chain.crossings).astype(jnp.float32)
        is_taken = (rise <= allowed) & (time < proposals)
        waited = (time - chain.time).astype(jnp.float32)
        fines = _drifted(chain, waited)
        chain = _StringChain(
            *(jnp.where(is_taken, *pair) for pair in zip(moved, chain, strict=True))
        )
        return _noting_best(chain._replace(fines=fines, time=time))

    start = _noting_best(_first_chain(graph, strings))
    chain = lax.while_loop(lambda chain: chain.time < proposals, step, start)
    fines = lax.bitcast_convert_type(chain.fines, jnp.int32)
    is_found = (chain.best_cost < jnp.inf).astype(jnp.int32)
    return jnp.concatenate([chain.order, chain.lengths, fines, is_found[None], chain.best])


def _first_chain(graph: StringGraph, strings: Strings) -> _StringChain:
    """Work out all that follows from the order, by putting each string into an empty layout."""
    count, width = strings.order.shape
    zero = jnp.int32(0)
    by_string = jnp.zeros(count, jnp.float32)
    by_vertex = jnp.zeros(len(graph.demands), jnp.int32)
    empty = _StringChain(
        jnp.ravel(strings.order),
        jnp.zeros(count, jnp.int32),
        by_vertex,
        by_vertex,
        jnp.zeros(graph.rivals.shape[1], INDEX),
        by_string,
        by_string,
        zero,
        jnp.asarray(strings.fines),
        by_vertex,
        jnp.float32(jnp.inf),
        INDEX(0),
    )

    def put_in(string: Scalar, chain: _StringChain) -> _StringChain:
        string = string.astype(jnp.int32)
        length = get(jnp.asarray(strings.lengths), string)
        whole = _Splice(string, zero, zero, string * width, length, zero > 0, zero)
        return _applied(graph, chain, (whole,), width)

    return loop(count, put_in, empty)


# These functions choose a move.


def _hashed(number: Scalar) -> Scalar:
    """Mix the bits of a number, as the last step of MurmurHash3 does."""
    number = (number ^ (number >> 16)) * INDEX(0x85EBCA6B)
    number = (number ^ (number >> 13)) * INDEX(0xC2B2AE35)
    return number ^ (number >> 16)


def _field(bits: Scalar, first: int, count: int) -> Scalar:
    """Read `count` bits of a random word, from bit `first` on."""
    return ((bits >> first) & (2**count - 1)).astype(jnp.int32)


def _move(
    graph: StringGraph, chain: _StringChain, width: int, first: Scalar, second: Scalar
) -> tuple[_Splice, _Splice]:
    """Turn random bits into a move that puts a vertex beside one of its neighbours."""
    vertex = get(graph.movable, (_field(first, 0, 16) * graph.counts[0]) >> 16)
    # The lesser of two ranks favours the nearer neighbours.
    rank = jnp.minimum(_field(first, 16, 4), _field(first, 20, 4))
    neighbour = get(graph.neighbours, vertex * NEIGHBOURS + rank)
    home, at = _string_and_place(get(chain.places, vertex), width)
    other, beside = _string_and_place(get(chain.places, neighbour), width)
    is_fresh = _field(first, 24, 8) < _SETTINGS.new_string_odds
    other = jnp.where(is_fresh, (_field(first, 16, 8) * graph.counts[1]) >> 8, other)
    beside = jnp.where(is_fresh, -1, beside)

    # The vertex's stretch runs outwards or inwards from it, and so does the one that it replaces.
    goes_out = _field(second, 0, 1) > 0
    comes_after = (_field(second, 1, 1) > 0) | is_fresh
    own_room = jnp.where(goes_out, get(chain.lengths, home) - at, at + 1)
    other_room = jnp.where(comes_after, get(chain.lengths, other) - beside - 1, beside)
    handed = jnp.minimum(_span(_field(second, 2, 3), 1), own_room)
    is_equal = _field(second, 8, 8) < _SETTINGS.equal_odds
    gotten = jnp.minimum(jnp.where(is_equal, handed, _span(_field(second, 5, 3), 0)), other_room)
    own_start = jnp.where(goes_out, at, at + 1 - handed)
    other_start = jnp.where(comes_after, beside + 1, beside - gotten)
    zero = jnp.int32(0)
    flips = _field(second, 16, 1) > 0
    exchange = (
        _Splice(home, own_start, handed, other * width + other_start, gotten, flips, zero),
        _Splice(
            other,
            other_start,
            gotten,
            home * width + own_start,
            handed,
            goes_out != comes_after,
            zero,
        ),
    )

    span = 1 + ((_field(second, 2, 6) * own_room) >> 6)
    start = jnp.where(goes_out, at, at + 1 - span)
    turn = jnp.where(comes_after, 0, (_field(second, 8, 8) * span) >> 8)
    spare = jnp.int32(len(chain.lengths) - 1)
    within = (
        _Splice(home, start, span, home * width + start, span, flips | comes_after, turn),
        _Splice(spare, zero, zero, zero, zero, flips, zero),
    )
    one, two = (
        _Splice(*(jnp.where(home == other, *pair) for pair in zip(*splices, strict=True)))
        for splices in zip(within, exchange, strict=True)
    )
    return one, two


def _string_and_place(flat: Scalar, width: int) -> tuple[Scalar, Scalar]:
    """Split a place in the flat array into a string, and a place within that string."""
    return lax.div(flat, jnp.int32(width)), lax.rem(flat, jnp.int32(width))


def _span(code: Scalar, least: int) -> Scalar:
    """Turn three bits into a length: mostly a short one, or else all that there is room for."""
    return jnp.where(code < 5, jnp.maximum(code - 1, 0) + least, 2**10)


# These functions judge a move, and make it.


def _priced(
    graph: StringGraph, chain: _StringChain, splice: _Splice, width: int
) -> tuple[Scalar, Scalar]:
    """Return the cost and the overload of a spliced string, walking from its tip to its root."""
    length = splice.length(chain.lengths)
    size = len(graph.demands)
    root = get(graph.roots, splice.string)

    def vertex_at(at: Scalar) -> Scalar:
        return jnp.where(at < 0, root, get(chain.order, splice.origin(at, width)))

    def inwards(step: Scalar, state: tuple[Scalar, ...]) -> tuple[Scalar, ...]:
        """Follow a string one link towards its root, and add that link's cost and overload."""
        vertex, load, cost, overload = state
        parent = vertex_at(length - 2 - step.astype(jnp.int32))
        edge = get(graph.edge_between, vertex * size + parent)
        load += get(graph.demands, vertex)
        cost += get(graph.weights, edge) * get(graph.prices, load)
        return parent, load, cost, overload + jnp.maximum(load - get(graph.capacities, edge), 0)

    zero = jnp.int32(0)
    first: tuple[Scalar, ...] = vertex_at(length - 1), zero, jnp.float32(0), zero
    _, _, cost, overload = loop(jnp.where(length > width, 0, length), inwards, first)
    return jnp.where(length > width, jnp.inf, cost), overload.astype(jnp.float32)


def _rise(graph: StringGraph, chain: _StringChain, splice: _Splice, width: int) -> Scalar:
    """Return what a splice adds to its string's cost and to the fine for its overload."""
    cost, overload = _priced(graph, chain, splice, width)
    more = overload - get(chain.overloads, splice.string)
    return cost - get(chain.costs, splice.string) + chain.fines[0] * more


def _applied(
    graph: StringGraph, chain: _StringChain, move: tuple[_Splice, ...], width: int
) -> _StringChain:
    """Return the chain after a move: the strings' old edges go out, and then the new ones come."""
    after = chain
    for splice in move:
        cost, overload = _priced(graph, chain, splice, width)
        origins = splice.origin(jnp.arange(width, dtype=jnp.int32), width)
        line = take(chain.order, jnp.clip(origins, 0, len(chain.order) - 1))
        after = _with_edges(graph, after, chain, splice.string, width, -1)._replace(
            order=lax.dynamic_update_slice(after.order, line, (splice.string * width,)),
            lengths=put(
                after.lengths, splice.string, jnp.minimum(splice.length(chain.lengths), width)
            ),
            costs=put(after.costs, splice.string, cost),
            overloads=put(after.overloads, splice.string, overload),
        )
    for splice in move:
        after = _with_edges(graph, after, after, splice.string, width, 1)
    return after


def _with_edges(
    graph: StringGraph,
    chain: _StringChain,
    source: _StringChain,
    string: Scalar,
    width: int,
    sign: int,
) -> _StringChain:
    """Count the edges of a string of the `source` in, or out."""

    def one_edge(step: Scalar, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Add or remove one of a string's edges, and update the count of crossings."""
        parent, places, links, bits, crossings = state
        place = string * width + step.astype(jnp.int32)
        vertex = get(source.order, place)
        edge = get(graph.edge_between, vertex * len(graph.demands) + parent)
        bits = put(bits, edge >> 5, get(bits, edge >> 5) ^ (INDEX(1) << (edge & 31).astype(INDEX)))
        crossed = lax.population_count(get(graph.rivals, edge) & bits).sum(dtype=jnp.int32)
        if sign > 0:
            places = put(places, vertex, place)
            links = put(links, vertex, edge)
        return vertex, places, links, bits, crossings + sign * crossed

    root = get(graph.roots, string)
    first: tuple[Array, ...] = root, chain.places, chain.links, chain.bits, chain.crossings
    _, places, links, bits, crossings = loop(get(source.lengths, string), one_edge, first)
    return chain._replace(places=places, links=links, bits=bits, crossings=crossings)


def _drifted(chain: _StringChain, waited: Scalar) -> Array:
    """Raise the fines of the faults that the layout has had for so long, and lower the others."""
    has_fault = jnp.stack([chain.overloads.sum() > 0, chain.crossings > 0])
    rates = jnp.where(has_fault, _SETTINGS.fine_rise, -_SETTINGS.fine_fall).astype(jnp.float32)
    return jnp.clip(chain.fines * jnp.exp(rates * waited), *_SETTINGS.fines)


def _noting_best(chain: _StringChain) -> _StringChain:
    """Keep the chain's layout as its best, if it has no fault and is the cheapest so far."""
    cost = chain.costs.sum()
    is_best = (chain.overloads.sum() == 0) & (chain.crossings == 0) & (cost < chain.best_cost)
    best = jnp.where(is_best, chain.links, chain.best)
    return chain._replace(best=best, best_cost=jnp.where(is_best, cost, chain.best_cost))
