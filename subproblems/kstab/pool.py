"""Keep clique and odd-cycle rows in a pool of fixed arrays, which compiled code renews.

Every step works on whole arrays, so it runs on any device and for a stack of pools. The separation
is heuristic: it starts from a sample of the most loaded conflicts. Nothing here is certified, so
whoever rests a bound on a row checks that row first.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from subproblems._xla.scalar import INDEX, by_platform, get, loop, put, take
from subproblems._xla.sums import Lists
from subproblems._xla.wrapping import Scalar, VariableArray


@dataclass(frozen=True)
class SeparationSettings:
    """The separation has these tuned numbers."""

    # Cliques grow, and cycles are sought, among at most this many variables.
    most_ranked: int = 2048
    seeds_per_slot: int = 4  # The separation starts from this many conflicts for each slot.
    least_seeds: int = 1024
    most_seeds: int = 8192  # More seeds take longer and find no better rows.
    noise: float = 0.3  # A conflict's load is shaken by this share, so that the seeds vary.
    longest_clique: int = 128
    longest_cycle: int = 41
    cycle_sources: int = 96  # The shortest odd walks of this many variables grow together.
    fractional: float = 1e-5  # A variable this near to 0 or 1 is on no violated cycle.
    # The table that finds repeats has this many buckets a row. A collision only delays a row.
    buckets_per_row: int = 16


_SETTINGS = SeparationSettings()
_WORD = 32  # A word has this many bits.
_RANK_BITS = 12  # The last bits of a distance name the variable before it on the walk.
_RANK_MASK = (1 << _RANK_BITS) - 1
_UNIT = 2**18  # This stands for a length of 1.


class Pool(NamedTuple):
    """A pool holds rows Σ x ≤ limit in a fixed number of slots, listed by row and by variable."""

    limits: Array
    by_row: Lists
    by_variable: Lists


class Wish(NamedTuple):
    """A wish says what one pool is to be renewed for."""

    # Its shape is 2 × a padded number. The order is random, and the padding pairs 0 with itself.
    conflicts: Array
    point: VariableArray  # The new rows should cut this point off.
    # This is a solution that the pool takes for feasible, or else all zeros.
    incumbent: VariableArray
    is_idle: Array  # This tells which slots may take a new row.
    most_cliques: Scalar  # At most a quarter of the slots get new cliques.
    least_violation: Scalar
    wants_cycles: Scalar
    seed: Scalar


class Renewal(NamedTuple):
    """A renewal holds a pool with new rows in some of its idle slots."""

    pool: Pool
    new_rows: Scalar  # This many rows were new.
    admitted: Scalar  # This many of them found room.


class _FoundRows(NamedTuple):
    """Candidate rows may enter a pool. Each has a line in the arrays."""

    members: Array
    lengths: Array  # A line that holds no row has 0.
    limits: Array


class _Ranking(NamedTuple):
    """A ranking lists the weightiest variables first. The rank past the last stands for none."""

    names: Array  # Each rank belongs to this variable.
    ranks: VariableArray
    values: Array  # Each rank has this value in the point.


def renewed(pool: Pool, wish: Wish) -> Renewal:
    """Find rows that cut the point off, and put them in the idle slots with the most slack."""
    slots = len(pool.limits)
    seed_count = max(_SETTINGS.seeds_per_slot * slots, _SETTINGS.least_seeds)
    ranking = _ranked(wish)
    seeds, is_urgent = _seeds(wish, min(seed_count, _SETTINGS.most_seeds))
    cliques = _cliques(wish, ranking, seeds, is_urgent, max(slots // 4, 1))
    cycles = _cycles(wish, ranking, take(ranking.ranks, seeds))
    candidates = _FoundRows(*(jnp.concatenate(both) for both in zip(cliques, cycles, strict=True)))
    return _admitting(pool, candidates, wish)


def _mixed(numbers: Array, seed: Scalar | int = 0) -> Array:
    """Return a hash of each number, by the finaliser of MurmurHash3."""
    bits = numbers.astype(INDEX) + jnp.asarray(seed, INDEX) * INDEX(0x9E3779B9) + 1
    bits = (bits ^ (bits >> 16)) * INDEX(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * INDEX(0xC2B2AE35)
    return bits ^ (bits >> 16)


def _uniform(count: int, seed: Scalar) -> Array:
    """Return numbers from 0 up to 1 that are hashed from their places and the seed."""
    return (_mixed(jnp.arange(count, dtype=INDEX), seed) >> 8).astype(jnp.float32) / 2**24


def _best(scores: Array, count: int) -> tuple[Array, Array]:
    """Return so many of the highest scores, in order, and their places."""
    values, places = lax.top_k(scores, count)
    return values, places.astype(INDEX)


def _ranked(wish: Wish) -> _Ranking:
    """Rank the variables. Of very many, only those with the most weight on their conflicts."""
    point = wish.point
    count = min(len(point), _SETTINGS.most_ranked)
    if count < len(point):
        shared = jnp.minimum(*take(point, wish.conflicts))
        pressures = (1e-3 * point).at[wish.conflicts].add(shared[None], mode="promise_in_bounds")
        _, suspects = _best(pressures, count)
        point = jnp.full_like(point, -1).at[suspects].set(take(point, suspects))
    values, names = _best(point, count)
    ranks = jnp.full(len(point), count, INDEX).at[names].set(jnp.arange(count, dtype=INDEX))
    return _Ranking(jnp.append(names, INDEX(0)), ranks, jnp.append(values, jnp.float32(0)))


def _seeds(wish: Wish, most: int) -> tuple[Array, Array]:
    """Return about so many conflicts, each the most loaded of a random group, as two lines.

    Also tell which of them the incumbent breaks. Those come before all others.
    """
    total = wish.conflicts.shape[1]
    seeds = wish.conflicts
    if total > (count := 1 << (most - 1).bit_length()):
        first, second = take(wish.point + 2 * wish.incumbent.astype(jnp.float32), seeds)
        loads = jnp.where(first + second > 4, 8, first % 2 + second % 2)
        loads = jnp.where(seeds[0] == seeds[1], 0, loads * jnp.where(first * second > 0, 1, 0.1))
        scores = loads * (1 + _SETTINGS.noise * _uniform(total, wish.seed))
        winners = jnp.argmax(scores.reshape(-1, count), axis=0).astype(INDEX)
        seeds = seeds[:, winners * count + jnp.arange(count, dtype=INDEX)]
    return seeds, jnp.all(take(wish.incumbent, seeds), axis=0)


def _are_first(keys: Array, counts: Array, seed: Scalar) -> Array:
    """Tell which of the keys that count have no equal one before them."""
    size = 1 << (_SETTINGS.buckets_per_row * len(keys)).bit_length()
    places = jnp.arange(len(keys), dtype=INDEX)
    buckets = _mixed(keys, seed) & INDEX(size - 1)
    entered = jnp.where(counts, places, len(keys))
    firsts = jnp.full(size, len(keys), INDEX).at[buckets].min(entered, mode="promise_in_bounds")
    return take(firsts, buckets) == places


# These functions find cliques.


class _Growth(NamedTuple):
    step: Scalar
    common: Array  # For each seed, these ranks conflict with all its members, as bits.
    added: Array  # Each step adds a line of ranks.
    loads: Array
    keys: Array


def _cliques(
    wish: Wish, ranking: _Ranking, seeds: Array, is_urgent: Array, most: int
) -> _FoundRows:
    """Grow each seed by its heaviest common neighbours, and keep the most violated cliques."""
    none = len(ranking.names) - 1
    words = _neighbours(take(ranking.ranks, wish.conflicts), none)
    width = words.shape[1]
    hashes = _mixed(ranking.names).at[none].set(0)

    def grow(state: _Growth) -> _Growth:
        """Add to each clique the best-ranked vertex that is joined to all its members."""
        places = jnp.arange(width, dtype=INDEX)[None]
        word = jnp.min(jnp.where(state.common != 0, places, width - 1), axis=1)
        bits = jnp.take_along_axis(state.common, word[:, None], 1, mode="promise_in_bounds")[:, 0]
        lowest = lax.population_count((bits - 1) & ~bits)
        rank = jnp.where(bits != 0, _WORD * word + lowest, none)
        return _Growth(
            state.step + 1,
            state.common & take(words, rank),
            put(state.added, state.step, rank.astype(jnp.uint16)),
            state.loads + take(ranking.values, rank),
            state.keys + take(hashes, rank),
        )

    def can_grow(state: _Growth) -> Array:
        return (state.step < len(state.added)) & (jnp.max(state.common) > 0)

    first, second = take(ranking.ranks, seeds)
    start = _Growth(
        INDEX(0),
        take(words, first) & take(words, second),
        jnp.full((_SETTINGS.longest_clique - 2, len(first)), none, jnp.uint16),
        jnp.sum(take(wish.point, seeds), axis=0),
        jnp.sum(_mixed(seeds), axis=0, dtype=INDEX),
    )
    grown = lax.while_loop(can_grow, grow, start)

    loads = jnp.where(is_urgent, grown.loads + 1e3, grown.loads)
    is_useful = (seeds[0] != seeds[1]) & (loads > 1 + wish.least_violation)
    scores = jnp.where(_are_first(grown.keys, is_useful, wish.seed), loads, 0)
    scores, best = _best(scores, min(most, len(scores)))
    is_taken = (scores > 0) & (jnp.arange(len(best), dtype=INDEX) < wish.most_cliques)
    added = grown.added[:, best].T.astype(INDEX)
    members = jnp.hstack([seeds[:, best].T, take(ranking.names, added)])
    lengths = jnp.where(is_taken, 2 + jnp.sum(added < none, axis=1, dtype=INDEX), 0)
    return _FoundRows(members, lengths, jnp.ones(len(best), INDEX))


def _neighbours(pairs: Array, none: int) -> Array:
    """Return each rank's neighbours as bits, and then an empty line."""
    width = -(-none // _WORD)
    is_inside = (pairs[0] != pairs[1]) & jnp.all(pairs < none, axis=0)
    others = jnp.where(is_inside[None], pairs[::-1], 0)
    bits = is_inside.astype(INDEX)[None] << (others % _WORD)
    words = jnp.zeros((none + 1) * width, INDEX)
    # No conflict is listed twice, so adding sets each bit once.
    words = words.at[pairs * width + others // _WORD].add(bits, mode="promise_in_bounds")
    return words.reshape(none + 1, width)


# These functions find odd cycles (Gerards and Schrijver, 1986). With lengths 1 − x_u − x_v a cycle
# is violated if it is shorter than 1, and the shortest odd walk from v joins v's copies in the
# bipartite double cover.


def _cycles(wish: Wish, ranking: _Ranking, pairs: Array) -> _FoundRows:
    """Return a short odd cycle of these conflicts near each of a sample of the variables."""
    values = ranking.values
    count = min(_SETTINGS.cycle_sources, len(values))
    is_fractional = (values > _SETTINGS.fractional) & (values < 1 - _SETTINGS.fractional)
    is_usable = jnp.all(take(is_fractional, pairs), axis=0) & (pairs[0] != pairs[1])
    is_usable &= wish.wants_cycles
    slack = jnp.maximum(1 - jnp.sum(take(values, pairs), axis=0), 0)
    lengths = ((_UNIT * slack).astype(INDEX) + 1) << _RANK_BITS
    places = jnp.where(is_usable, jnp.cumsum(is_usable, dtype=INDEX) - 1, len(is_usable))
    arcs = jnp.zeros((len(places), 3), INDEX)
    arcs = arcs.at[places].set(jnp.vstack([pairs, lengths]).T, mode="drop")
    tails = arcs[:, :2].ravel()
    heads = arcs[:, 1::-1].ravel()
    steps = arcs[:, 2].repeat(2) + tails - _RANK_MASK

    shaken = values * (1 + _uniform(len(values), wish.seed + 1))
    _, sources = _best(jnp.where(is_fractional, shaken, 0), count)
    is_source = jnp.arange(2 * len(values), dtype=INDEX)[:, None] == 2 * sources[None]
    table = jnp.where(is_source, 0, INDEX(_UNIT << _RANK_BITS))
    table = by_platform(_shortest_walks, table, tails, heads, steps, 2 * is_usable.sum(dtype=INDEX))

    ranks, lengths = _walked_back(table, sources)
    is_member = jnp.arange(ranks.shape[1], dtype=INDEX)[None] < lengths[:, None]
    loads = jnp.sum(jnp.where(is_member, take(values, ranks), 0), axis=1)
    is_violated = loads > (lengths // 2).astype(loads.dtype) + wish.least_violation
    padding = (0, 0), (0, _SETTINGS.longest_clique - ranks.shape[1])
    members = jnp.pad(take(ranking.names, ranks), padding)
    return _FoundRows(members, jnp.where(is_violated, lengths, 0), lengths // 2)


def _shortest_walks(
    table: Array, tails: Array, heads: Array, steps: Array, count: Scalar, *, serial: bool
) -> Array:
    """Run Bellman–Ford on the first `count` arcs, with a column of the table for each source.

    Once a distance's last bits are all set, adding an arc's step leaves the arc's tail in them.
    """

    def relax(place: Scalar, table: Array) -> Array:
        arc = place >> 1
        side = place & 1
        head = 2 * get(heads, arc) + side
        offers = (get(table, 2 * get(tails, arc) + 1 - side) | INDEX(_RANK_MASK)) + get(steps, arc)
        return put(table, head, jnp.minimum(get(table, head), offers))

    def relax_all(table: Array) -> Array:
        sides = jnp.arange(2, dtype=INDEX)[:, None]
        is_real = jnp.arange(len(tails), dtype=INDEX) < count
        ends = jnp.where(is_real[None], 2 * heads[None] + sides, len(table))
        offers = take(table, 2 * tails[None] + 1 - sides) | INDEX(_RANK_MASK)
        return table.at[ends].min(offers + steps[None, :, None], mode="drop")

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table = loop(2 * count, relax, state[0]) if serial else relax_all(state[0])
        return table, table.sum(dtype=INDEX), state[1]

    return lax.while_loop(lambda state: state[1] != state[2], sweep, (table, INDEX(0), INDEX(1)))[0]


def _walked_back(table: Array, sources: Array) -> tuple[Array, Array]:
    """Return the cycle at which each source's odd walk first meets itself, and its length.

    A shortest walk meets itself only after an odd number of steps. The length is 0 for no cycle.
    """
    lanes = jnp.arange(len(sources), dtype=INDEX)
    flat = table.ravel()

    def before(rank: Array, step: Array) -> tuple[Array, Array]:
        entry = take(flat, (2 * rank + 1 - step % 2) * len(sources) + lanes)
        return entry & INDEX(_RANK_MASK), rank

    steps = jnp.arange(_SETTINGS.longest_cycle + 1, dtype=INDEX)
    _, walks = lax.scan(before, sources, steps)
    is_repeat = (walks[:, None] == walks[None]) & (steps[:, None] < steps[None])[..., None]
    firsts = jnp.min(jnp.where(is_repeat, steps[:, None, None], len(steps)), axis=0)
    ends = jnp.argmax(firsts < len(steps), axis=0).astype(INDEX)
    starts = jnp.minimum(firsts[ends, lanes], ends)
    is_reached = take(flat, (2 * sources + 1) * len(sources) + lanes) < INDEX(_UNIT << _RANK_BITS)
    lengths = ends - starts
    is_cycle = is_reached & (lengths % 2 == 1) & (lengths > 2)
    places = jnp.minimum(starts[:, None] + steps[None, :-1], len(steps) - 1)
    return walks[places, lanes[:, None]], jnp.where(is_cycle, lengths, 0)


# These functions admit new rows. An old row keeps its slot, where the rule remembers it.


def _owners(starts: Array, entries: int) -> Array:
    """Return the line of each entry, or the number of lines for an entry past the last."""
    return jnp.cumsum(jnp.zeros(entries, INDEX).at[starts[1:]].add(1, mode="drop"))


def _admitting(pool: Pool, candidates: _FoundRows, wish: Wish) -> Renewal:
    """Put the rows that are new into the idle slots, in order, as far as the entries allow."""
    starts, targets, _ = pool.by_row
    slots = len(pool.limits)
    owners = _owners(starts, len(targets))
    old_lengths = starts[1:] - starts[:-1]
    keys = jnp.zeros(slots, INDEX).at[owners].add(_mixed(targets), mode="drop")
    loads = jnp.zeros(slots, jnp.float32).at[owners].add(take(wish.point, targets), mode="drop")

    offsets = jnp.arange(candidates.members.shape[1], dtype=INDEX)[None]
    hashes = jnp.where(offsets < candidates.lengths[:, None], _mixed(candidates.members), 0)
    every = jnp.append(keys + pool.limits.astype(INDEX), hashes.sum(1, INDEX) + candidates.limits)
    is_new = _are_first(every, jnp.append(old_lengths, candidates.lengths) > 0, wish.seed)[slots:]

    count = min(len(is_new), slots)
    is_wanted, entering = _best(is_new.astype(jnp.float32), count)
    slack = pool.limits.astype(jnp.float32) - loads
    slack, leaving = _best(jnp.where(wish.is_idle, slack, -jnp.inf), count)
    is_paired = (is_wanted > 0) & (slack > -jnp.inf)
    growth = take(candidates.lengths, entering).astype(jnp.int32) - take(
        old_lengths, leaving
    ).astype(jnp.int32)
    room = len(targets) - starts[-1].astype(jnp.int32)
    fits = is_paired & (lax.cummax(jnp.cumsum(jnp.where(is_paired, growth, 0))) <= room)

    leaving = jnp.where(fits, leaving, slots)
    firsts = starts[:-1].at[leaving].set(len(targets) + entering * offsets.size, mode="drop")
    lengths = old_lengths.at[leaving].set(take(candidates.lengths, entering), mode="drop")
    limits = take(candidates.limits, entering).astype(pool.limits.dtype)
    entries = jnp.append(targets, candidates.members)
    by_row, owners = _gathered(entries, firsts, lengths, len(targets))
    by_variable = _transposed(by_row, owners, len(wish.point))
    new = Pool(pool.limits.at[leaving].set(limits, mode="drop"), by_row, by_variable)
    return Renewal(new, jnp.sum(is_new, dtype=INDEX), jnp.sum(fits, dtype=INDEX))


def _gathered(entries: Array, firsts: Array, lengths: Array, size: int) -> tuple[Lists, Array]:
    """Return lists of so many entries from each of these places, and each entry's list."""
    starts = jnp.append(INDEX(0), jnp.cumsum(lengths))
    owners = _owners(starts, size)
    places = jnp.arange(size, dtype=INDEX)
    shifts = jnp.append(firsts - starts[:-1], INDEX(0))
    targets = jnp.where(places < starts[-1], take(entries, places + take(shifts, owners)), 0)
    return Lists(starts, targets, None), owners


def _transposed(lists: Lists, owners: Array, size: int) -> Lists:
    """Return the same entries, listed by their targets."""
    is_real = jnp.arange(len(owners), dtype=INDEX) < lists.starts[-1]
    targets = jnp.where(is_real, lists.targets, size)
    starts = jnp.cumsum(jnp.zeros(size + 1, INDEX).at[targets + 1].add(1, mode="drop"))
    ordered = by_platform(_sorted_by, owners, targets, starts)
    return Lists(starts, jnp.where(is_real, ordered, 0), None)


def _sorted_by(values: Array, keys: Array, starts: Array, *, serial: bool) -> Array:
    """Sort the values by their keys, stably. `starts` has the first place of each key."""
    if not serial:
        return lax.sort((keys, values), num_keys=1)[1]

    def place(entry: Scalar, both: Array) -> Array:
        """Give one entry its place.

        The array holds each key's next place, and then each entry's.
        """
        key = get(keys, entry)
        both = put(both, key, get(both, key) + 1)
        return put(both, len(starts) + entry, get(both, key) - 1)

    def move(entry: Scalar, ordered: Array) -> Array:
        return put(ordered, get(places, len(starts) + entry), get(values, entry))

    places = loop(len(keys), place, jnp.append(starts, jnp.zeros_like(keys)))
    return loop(len(keys), move, jnp.zeros_like(values))
