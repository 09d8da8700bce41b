"""List or separate clique inequalities, which allow at most one vertex of each clique."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from subproblems.scip.rows import VIOLATION, Row, RowArrays
from subproblems.support.bitsets import from_lines, members
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, Matrix, Pairs, PerEdge, PerPair, Vector


@dataclass(frozen=True)
class CliqueSettings:
    """The search for cliques has these limits."""

    # Cliques grow from at most this many of the heaviest conflicts.
    most_seeds: int = 30_000
    # This many are grown for each that is wanted, as many seeds grow to the same one.
    candidates: int = 6
    # At most this many maximal cliques are listed.
    most_listed: int = 30_000


_SETTINGS = CliqueSettings()


def covering_cliques(neighbours: Sequence[int], deadline: Deadline) -> list[Row]:
    """Return rows that imply every edge's: the maximal cliques or, if too many, a greedy cover."""
    edges = sum(each.bit_count() for each in neighbours) // 2
    most = min(2 * edges, _SETTINGS.most_listed)
    listing = deadline.timely(islice(maximal_cliques(neighbours), most + 1))
    maximal = list(listing) if edges <= most else []
    cliques = maximal if 0 < len(maximal) <= most else deadline.timely(greedy_cover(neighbours))
    return [Row(clique, 1) for clique in cliques]


def maximal_cliques(neighbours: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Yield the maximal cliques that have an edge (Tomita, Tanaka and Takahashi, 2006)."""
    stack: list[tuple[tuple[int, ...], int, int]] = [((), (1 << len(neighbours)) - 1, 0)]
    while stack:
        clique, candidates, excluded = stack.pop()
        if not candidates:
            if not excluded and len(clique) > 1:
                yield clique
            continue
        degrees = {
            v: (neighbours[v] & candidates).bit_count() for v in members(candidates | excluded)
        }
        for vertex in members(candidates & ~neighbours[max(degrees, key=degrees.__getitem__)]):
            near = neighbours[vertex]
            stack.append(((*clique, vertex), candidates & near, excluded & near))
            candidates ^= 1 << vertex
            excluded |= 1 << vertex


def greedy_cover(neighbours: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Yield maximal cliques that hold every edge, each grown along edges not yet held."""
    uncovered = list(neighbours)
    for first in range(len(neighbours)):
        while uncovered[first]:
            clique = [first]
            bits = 1 << first
            candidates = neighbours[first]
            fresh = uncovered[first]
            while candidates:
                choice = candidates & fresh or candidates & uncovered[first] or candidates
                clique.append(vertex := choice.bit_length() - 1)
                bits |= 1 << vertex
                candidates &= neighbours[vertex]
                fresh &= uncovered[vertex]
            for vertex in clique:
                uncovered[vertex] &= ~bits
            yield tuple(clique)


def greedy_cliques(adjacency: PerPair, point: PerEdge, most: int, least: float = 1) -> list[Row]:
    """Return maximal cliques with a load above `least`, the heaviest first.

    Each edge of the point's support grows greedily.
    """
    order, values, words, seeds = _ranked(adjacency, point)
    cliques, loads = _grown(words, values, seeds)
    heavy = np.flatnonzero(loads > least + VIOLATION)
    heavy = heavy[np.argsort(-loads[heavy], kind="stable")][: _SETTINGS.candidates * most]
    names = np.append(order, -1)
    rows = RowArrays.of_members(np.sort(names[cliques[heavy]], axis=1), np.ones(len(heavy)))
    return rows.taken(rows.distinct()[:most]).listed()


class _RankedGraph(NamedTuple):
    """A ranked graph has its heaviest vertices first."""

    order: Indices
    values: Vector
    words: Matrix  # These are each vertex's neighbours, as bits.
    seeds: Pairs  # These are the edges of the support.


def _ranked(adjacency: PerPair, point: PerEdge) -> _RankedGraph:
    """Sort the vertices by falling value, pack their neighbours as bits, and list seed edges."""
    order = np.argsort(-point, kind="stable")
    values = point[order]
    ranked = np.zeros((len(point), 64 * -(-len(point) // 64)), bool)
    ranked[:, : len(point)] = adjacency[order].take(order, axis=1)
    support = int(np.sum(point > VIOLATION))
    first, second = np.divmod(np.flatnonzero(ranked[:support, :support]), support or 1)
    seeds = np.column_stack([first, second])[first < second]
    if len(seeds) > (most := _SETTINGS.most_seeds):
        seeds = seeds[np.argpartition(-values[seeds].sum(axis=1), most)[:most]]
    return _RankedGraph(order, values, np.packbits(ranked, 1, "little").view("<u8"), seeds)


def _grown(words: Matrix, values: Vector, seeds: Pairs) -> tuple[Matrix, Vector]:
    """Return each seed's clique, padded with −1, and its load."""
    first, second = seeds.T
    columns = [first, second]
    loads = values[first] + values[second]
    growing = np.arange(len(seeds))
    common = words[first] & words[second]
    while (alive := (nonzero := common != 0).any(axis=1)).any():
        growing = growing[alive]
        common = common[alive]
        word = nonzero[alive].argmax(axis=1)
        bits = common[np.arange(len(growing)), word]
        vertex = 64 * word + np.bitwise_count((bits - np.uint64(1)) & ~bits)
        columns.append(np.full(len(seeds), -1))
        columns[-1][growing] = vertex
        loads[growing] += values[vertex]
        common &= words[vertex]
    return np.column_stack(columns), loads


def violated_cliques(
    adjacency: PerPair, point: PerEdge, most: int, deadline: Deadline
) -> list[Row]:
    """Separate cliques exactly: greedily at first, and then by a search of the whole support."""
    if rows := greedy_cliques(adjacency, point, most):
        return rows
    order = np.argsort(-point, kind="stable")[: int(np.sum(point > VIOLATION / 100))]
    neighbours = from_lines(adjacency[order][:, order])
    values = point[order].tolist()
    stack: list[tuple[tuple[int, ...], float, int]] = [((), 0.0, (1 << len(order)) - 1)]
    while stack and len(rows) < most and deadline.left:
        clique, load, candidates = stack.pop()
        if not candidates and load > 1 + VIOLATION:
            rows.append(Row(tuple(sorted(order[list(clique)].tolist())), 1))
        for vertex in members(candidates):
            if load + values[vertex] * candidates.bit_count() <= 1 + VIOLATION:
                break
            candidates ^= 1 << vertex
            stack.append(
                ((*clique, vertex), load + values[vertex], candidates & neighbours[vertex])
            )
    return rows
