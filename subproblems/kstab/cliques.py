"""Clique inequalities: listed up front, or separated."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from subproblems.scip.rows import VIOLATION, Row, RowArrays
from subproblems.support.bitsets import from_rows, members
from subproblems.support.clock import Deadline
from subproblems.support.shapes import PerEdge, PerPair

_MOST_SEEDS = 30_000
_MOST_LISTED = 30_000


def covering_cliques(neighbours: Sequence[int], deadline: Deadline) -> list[Row]:
    """Rows that imply every edge's: the maximal cliques or, if too many, a greedy cover."""
    edges = sum(each.bit_count() for each in neighbours) // 2
    most = min(2 * edges, _MOST_LISTED)
    listing = deadline.timely(islice(maximal_cliques(neighbours), most + 1))
    found = list(listing) if edges <= most else []
    cliques = found if 0 < len(found) <= most else deadline.timely(greedy_cover(neighbours))
    return [Row(clique, 1) for clique in cliques]


def maximal_cliques(neighbours: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Those with an edge, by the pivoting of Tomita, Tanaka and Takahashi (2006)."""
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
    """Maximal cliques that hold every edge, each grown along edges not yet held."""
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
    """Maximal cliques with a load above `least`, the heaviest first."""
    return clique_arrays(adjacency, point, most, least).listed()


def clique_arrays(adjacency: PerPair, point: PerEdge, most: int, least: float = 1) -> RowArrays:
    """The same, as arrays. Each edge of the support grows greedily."""
    order = np.argsort(-point, kind="stable")
    ranked = adjacency[order].take(order, axis=1)
    values = np.append(point[order], 0)
    support = int(np.sum(point > VIOLATION))
    first, second = np.nonzero(np.triu(ranked[:support, :support]))
    if len(first) > _MOST_SEEDS:
        kept = np.argpartition(-values[first] - values[second], _MOST_SEEDS)[:_MOST_SEEDS]
        first = first[kept]
        second = second[kept]
    packed = np.packbits(np.pad(ranked, ((0, 0), (0, -len(point) % 64))), 1, "little")
    words = np.ascontiguousarray(packed).view("<u8")
    columns = [first, second]
    rows = np.arange(len(first))
    common = words[first] & words[second]
    while (alive := (nonzero := common != 0).any(axis=1)).any():
        rows = rows[alive]
        common = common[alive]
        word = nonzero[alive].argmax(axis=1)
        bits = common[np.arange(len(rows)), word]
        vertex = 64 * word + np.bitwise_count((bits - np.uint64(1)) & ~bits)
        columns.append(np.full(len(first), len(point)))
        columns[-1][rows] = vertex
        common &= words[vertex]
    cliques = np.column_stack(columns)
    loads = values[cliques].sum(axis=1)
    worst = np.argsort(-loads, kind="stable")[
        : min(int(np.sum(loads > least + VIOLATION)), 6 * most)
    ]
    named = np.sort(np.append(order, -1)[cliques[worst]], axis=1)
    found = RowArrays.of_members(named, np.ones(len(named)))
    return found.taken(found.distinct()[:most])


def violated_cliques(
    adjacency: PerPair, point: PerEdge, most: int, deadline: Deadline
) -> list[Row]:
    """Exact separation: the greedy cliques or, with none, a search of the whole support."""
    if rows := greedy_cliques(adjacency, point, most):
        return rows
    order = np.argsort(-point, kind="stable")[: int(np.sum(point > VIOLATION / 100))]
    neighbours = from_rows(adjacency[order][:, order])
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
