"""Define and separate the cuts of a network with capacities.

A cut is named by its vertices or its edges, so that it holds for any set of variables.

The levels that leave a set S of vertices, less those that enter it, add up to its demand D. Each
cut is Gomory's mixed-integer cut of that equation times a fraction p/q. It implies the rounded
capacity cut of that fraction in Uchoa et al. (2008), and has no large terms that cancel.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain, combinations
from typing import Any, NamedTuple

import numpy as np

from lagjax._model import Rows, SparseRows
from lagjax._model.loads import LoadedTrees
from lagjax._model.network import Network
from lagjax._model.rows import Penalties
from lagjax._util.errors import InputError
from lagjax._util.rounding import LEAST_NORMAL
from subproblems.kstab.cliques import greedy_cliques
from subproblems.support import sparse
from subproblems.support.ragged import ranges, ranks_within
from subproblems.support.shapes import Indices, Mask, Matrix, PerEdge, PerRow, PerVertex, Vector


@dataclass(frozen=True)
class LoadCutSettings:
    """Hold the tuned numbers that separate cuts on loads."""

    # Cuts are priced in blocks of this many arcs times cuts, to bound the memory.
    block_entries: int = 2**24
    # Separation sees only the variables above this value.
    least_use: float = 0.01
    # A cut must be violated by this much to be taken.
    least_violation: float = 0.02
    # Rounding tries the denominators up to this one, and the greatest load.
    largest_denominator: int = 16
    # Cliques of crossing edges are sought among this many of the most used edges.
    most_suspects: int = 3000
    # A violation is divided by its set's size to this power, as small cuts are cheaper.
    size_power: float = 0.5
    # One first vertex gives at most this many cuts.
    cuts_per_start: int = 3
    # Sets are grown from at most this many first vertices.
    most_starts: int = 400
    # Random pulls of this size make the sets differ.
    noise: float = 0.2


_SETTINGS = LoadCutSettings()

# These codes stand in the place of a cut's denominator.
COUNTING = 0  # At least ⌈D / capacity⌉ arcs leave S, by the true demands.
CLIQUE = -1  # A layout has at most one of these edges.


class LoadCut(NamedTuple):
    """A cut is a fraction p/q with a set of vertices, or `CLIQUE` with a set of edges."""

    numerator: int
    denominator: int
    members: tuple[int, ...]


EMPTY = LoadCut(0, 1, ())


def gomory(numerator: Any, denominator: Any, demand: Any, levels: Any) -> Any:
    """Return a cut's coefficient for an arc that leaves with `levels`, or enters with −`levels`.

    The coefficient of the `demand` itself is the cut's limit: the least that the others add up to.
    """
    remainder = numerator * levels % denominator
    rest = numerator * demand % denominator
    return np.minimum(remainder * (denominator - rest), (denominator - remainder) * rest)


def packed(pool: dict[LoadCut, float]) -> Vector:
    """Pack the cuts that have a multiplier into one vector.

    Each takes its multiplier, its fraction, its number of members, and those members.
    """
    lines = (
        (multiplier, *cut[:2], len(cut.members), *cut.members)
        for cut, multiplier in pool.items()
        if multiplier > 0
    )
    return np.fromiter(chain.from_iterable(lines), float)


def unpacked(numbers: Vector) -> dict[LoadCut, float]:
    """Return the cuts and their multipliers from a `packed` vector."""
    whole = np.clip(numbers, -2, 2**40).astype(int).tolist()
    pool = {}
    at = 0
    while at + 4 <= len(whole) and whole[at + 3] >= 0:
        end = at + 4 + whole[at + 3]
        pool[LoadCut(whole[at + 1], whole[at + 2], tuple(whole[at + 4 : end]))] = float(numbers[at])
        at = end
    return pool


def checked(network: Network, numbers: Vector) -> Vector:
    """Return a user's packed cuts, without any that cannot be shown to hold for this network."""
    pool = unpacked(numbers)
    if not np.array_equal(packed(pool), numbers):
        raise InputError("the numbers after the rows' multipliers are no list of cuts")
    return packed({cut: multiplier for cut, multiplier in pool.items() if _is_valid(network, cut)})


def _is_valid(network: Network, cut: LoadCut) -> bool:
    """Tell whether a cut holds: a clique's edges exclude each other, and a set has no root."""
    members = np.array(cut.members, object)
    size = len(network.edges if cut.denominator == CLIQUE else network.is_root)
    if len(set(cut.members)) < len(members) or np.any((members < 0) | (members >= size)):
        return False
    if cut.denominator == CLIQUE:
        pairs = np.array(list(combinations(cut.members, 2)), int).reshape(-1, 2)
        return bool(network.exclude(pairs).all())
    return (
        0 <= cut.numerator <= cut.denominator < 2**12
        and not network.is_root[list(cut.members)].any()
    )


class LoadCuts(Rows):
    """Load cuts are the rows −Σ leaving · x − Σ entering · x ≤ −least on an oracle's variables."""

    def __init__(self, oracle: LoadedTrees, cuts: Sequence[LoadCut]) -> None:
        network = oracle.network
        self._oracle = oracle
        fractions = np.array([cut[:2] for cut in cuts], int).reshape(-1, 2)
        above, below = fractions.T[:, :, None]
        owners = np.arange(len(cuts)).repeat([len(cut.members) for cut in cuts])
        members = np.fromiter(chain.from_iterable(cut.members for cut in cuts), int, len(owners))
        is_clique = below[owners, 0] == CLIQUE
        self._cliques = owners[is_clique], members[is_clique]
        self._inside = np.zeros((oracle.vertices, len(cuts)), bool)
        vertices = members[~is_clique]
        sets = owners[~is_clique]
        self._inside[vertices, sets] = True

        def totals(amounts: PerVertex) -> Indices:
            sums = np.zeros(len(cuts), int)
            np.add.at(sums, sets, amounts[vertices])
            return sums

        levels = np.arange(1, oracle.shape.levels + 1)
        divisor = np.maximum(below, 1)
        units = totals(network.units)
        self._leaving = np.where(below > 0, gomory(above, divisor, units[:, None], levels), 1.0)
        self._entering = np.where(below > 0, gomory(above, divisor, units[:, None], -levels), 0.0)
        by_levels = -gomory(above[:, 0], divisor[:, 0], units, units)
        by_count = -totals(network.demands) // network.largest
        kinds = [below[:, 0] > 0, below[:, 0] == COUNTING]
        self._limits = np.select(kinds, [by_levels, by_count], 1.0)

    @property
    def limits(self) -> PerRow:
        return self._limits

    def admits(self, solution: Indices) -> bool:
        return self.general().admits(solution)

    def loads(self, point: PerEdge) -> PerRow:
        return self.general().loads(point)

    def penalties(self, multipliers: PerRow) -> Penalties:
        """Return Aᵀλ without listing the entries.

        Each arc gains as if it left all the sets at its tail and entered all those at its head. It
        pays that back for each set that holds both its ends.
        """
        oracle = self._oracle
        tails, heads = oracle.arcs.T
        leaving = multipliers[:, None] * self._leaving
        entering = multipliers[:, None] * self._entering
        gained = (self._inside @ leaving)[tails] + (self._inside @ entering)[heads]
        paid = np.zeros_like(gained)
        returned = leaving + entering
        step = _SETTINGS.block_entries // (len(multipliers) + 1) + 1
        for start in range(0, len(tails), step):
            both = (
                self._inside[tails[start : start + step]]
                & self._inside[heads[start : start + step]]
            )
            rows = np.flatnonzero(both.any(axis=1))
            paid[start + rows] += both[rows] @ returned
        owners, edges = self._cliques
        paid += np.bincount(edges, multipliers[owners], len(oracle.network.edges))[
            oracle.edges, None
        ]
        places = oracle.which * oracle.shape.levels + oracle.levels - 1
        sizes = (paid + gained).take(places) + LEAST_NORMAL * multipliers.any()
        return Penalties((paid - gained).take(places), sizes, 2 * len(multipliers) + 6)

    def general(self) -> SparseRows:
        return self._general

    @cached_property
    def _general(self) -> SparseRows:
        """Write the cuts out as sparse rows over the variables for each arc and load."""
        oracle = self._oracle
        tails, heads = oracle.arcs.T
        arcs, owners = _parted(self._inside, tails, heads)
        sides = self._inside[tails[arcs], owners].astype(int)
        cliques, edges = self._cliques
        first, end = np.searchsorted(oracle.edges, [edges, edges + 1])
        arcs = np.append(arcs, ranges(first, end - first))
        owners = np.append(owners, cliques.repeat(end - first))
        sides = np.append(sides, np.full(len(arcs) - len(sides), 2))

        counts = np.diff(oracle.starts)[arcs]
        variables = ranges(oracle.starts[arcs], counts)
        table = np.array([-self._entering, -self._leaving, np.ones_like(self._leaving)])
        lines = (sides * len(self._limits) + owners) * oracle.shape.levels - 1
        values = table.take(lines.repeat(counts) + oracle.levels[variables])
        kept = np.flatnonzero(values)
        return SparseRows(
            oracle.size, owners.repeat(counts)[kept], variables[kept], values[kept], self._limits
        )


def _parted(inside: Mask, tails: Indices, heads: Indices) -> tuple[Indices, Indices]:
    """List each arc with each set that holds just one of its ends.

    Such pairs are few, so the sets are compared eight at a time, as the bits of a byte.
    """
    members = np.packbits(inside, axis=1)
    differences = members[tails] ^ members[heads]
    arcs, places = np.nonzero(differences)
    which, bits = np.nonzero(np.unpackbits(differences[arcs, places, None], axis=1))
    return arcs[which], 8 * places[which] + bits


# The rest of the module separates cuts.


def of_all(oracle: LoadedTrees) -> list[LoadCut]:
    """Return the cut on all the vertices, which counts the feeders. No grown set gets this far."""
    network = oracle.network
    members = tuple(np.flatnonzero(~network.is_root).tolist())
    return [
        LoadCut(0, COUNTING, members)
        if network.is_merged
        else LoadCut(1, oracle.shape.levels, members)
    ]


def violated_cliques(oracle: LoadedTrees, point: PerEdge, most: int) -> list[LoadCut]:
    """Return up to `most` cliques of crossing or conflicting edges that the point overfills."""
    network = oracle.network
    if not (network.crossings or len(network.conflicts.pairs)):
        return []
    use = np.bincount(oracle.edge_of, point, len(network.edges))
    suspects = np.flatnonzero(use > _SETTINGS.least_use)
    suspects = suspects[np.argsort(-use[suspects], kind="stable")[: _SETTINGS.most_suspects]]
    matrix = np.zeros((len(suspects),) * 2, bool)
    matrix[tuple(network.clashes(suspects, suspects).T)] = True
    if not matrix.any():
        return []
    rows = greedy_cliques(matrix, use[suspects], most)
    cliques = (suspects[list(row.indices)] for row in rows)
    return [
        LoadCut(0, CLIQUE, tuple(sorted(edges.tolist())))
        for edges in cliques
        if use[edges].sum() > 1 + _SETTINGS.least_violation
    ]


def violated_sets(
    oracle: LoadedTrees, point: PerEdge, largest: int, most: int, seed: int
) -> list[LoadCut]:
    """Return up to `most` cuts that the point breaks.

    A set grows from each vertex up to the size `largest`, and every fraction is tried at each size.
    """
    fractions = [(0, COUNTING), *_fractions(oracle.shape.levels)]
    added, violations = map(np.array, zip(*_grown(oracle, point, largest, seed), strict=True))
    best = violations.max(axis=2)
    scores = best / np.arange(1, len(best) + 1)[:, None] ** _SETTINGS.size_power
    ranked = np.argsort(-scores, axis=None, kind="stable")
    sizes, starts = np.unravel_index(
        ranked[best.take(ranked) > _SETTINGS.least_violation], best.shape
    )
    cuts: dict[LoadCut, None] = {}
    kept = ranks_within(starts) < _SETTINGS.cuts_per_start
    for last, start in zip(sizes[kept].tolist(), starts[kept].tolist(), strict=True):
        members = tuple(sorted(added[: last + 1, start].tolist()))
        above, below = fractions[int(violations[last, start].argmax())]
        cuts[LoadCut(above, below, members)] = None
        if len(cuts) >= most:
            break
    return list(cuts)


def _grown(
    oracle: LoadedTrees, point: PerEdge, largest: int, seed: int
) -> Iterator[tuple[Indices, Matrix]]:
    """Grow sets along the point's arcs. Yield each step's new vertices and the cuts' violations."""
    network = oracle.network
    random = np.random.default_rng(seed)
    support = np.flatnonzero(point > _SETTINGS.least_use)
    tails, heads = oracle.arcs[oracle.which[support]].T
    flows = np.zeros((len(support), oracle.shape.levels), np.float32)
    flows[np.arange(len(support)), oracle.levels[support] - 1] = point[support]
    links = sparse.csr_array((point[support], (tails, heads)), shape=(oracle.vertices,) * 2)
    links = (links + links.T).tocsr()

    added = random.permutation(np.flatnonzero(~network.is_root))[: _SETTINGS.most_starts]
    rows = np.arange(len(added))
    inside = np.zeros((len(added), oracle.vertices), bool)
    pull = np.where(network.is_root, -np.inf, _SETTINGS.noise * random.random(inside.shape))
    units = np.zeros(len(added), int)
    demands = np.zeros(len(added), int)
    for _ in range(min(largest, oracle.most)):
        inside[rows, added] = True
        units += network.units[added]
        demands += network.demands[added]
        counts = np.diff(links.indptr)[added]
        entries = ranges(links.indptr[added], counts)
        pull[rows.repeat(counts), links.indices[entries]] += (
            links.data[entries] + _SETTINGS.noise / 2
        )
        pull[rows, added] = -np.inf
        at_tail = inside[:, tails]
        at_head = inside[:, heads]
        leaving = (at_tail > at_head).astype(np.float32) @ flows
        entering = (at_head > at_tail).astype(np.float32) @ flows
        # With exact levels, a fraction's cut implies the count.
        counted = (
            1 + leaving.sum(axis=1) / (-demands // network.largest)
            if network.is_merged
            else 0 * rows
        )
        yield (
            added,
            np.column_stack([counted, _violations(leaving, entering, units)]).astype(np.float32),
        )
        added = pull.argmax(axis=1)


def _violations(leaving: Matrix, entering: Matrix, units: Indices) -> Matrix:
    """Return each set's relative violation for each fraction, from its flows by level."""
    table = _table(leaving.shape[1])
    denominators = np.array(_fractions(leaving.shape[1]))[:, 1]
    totals = units[:1] if np.all(units == units[0]) else units
    coefficients = table[np.arange(len(table)), totals[:, None] % denominators]
    flows = np.hstack([leaving, entering])
    sums = (
        flows @ coefficients[0].T
        if len(totals) == 1
        else (coefficients @ flows[:, :, None])[:, :, 0]
    )
    return np.where(totals[:, None] % denominators, 1 - sums, 0)


@cache
def _fractions(levels: int) -> list[tuple[int, int]]:
    """List the fractions to try. Only those up to ½ are needed, as p/q and 1 − p/q give one cut."""
    below = {*range(2, min(levels, _SETTINGS.largest_denominator) + 1), levels}
    return [(p, q) for q in sorted(below) for p in range(1, q // 2 + 1) if math.gcd(p, q) == 1]


@cache
def _table(levels: int) -> np.ndarray:
    """Tabulate the coefficients of leaving and entering arcs, by fraction and by demand.

    Each cut is scaled so that its limit is 1.
    """
    above, below = np.array(_fractions(levels)).T[:, :, None, None]
    demands = np.arange(below.max())[:, None]
    both = np.append(np.arange(1, levels + 1), -np.arange(1, levels + 1))
    least = np.maximum(gomory(above, below, demands, demands), 1)
    return (gomory(above, below, demands, both) / least).astype(np.float32)
