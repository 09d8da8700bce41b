"""Sets with too many neighbours to lie in a k-stab (thesis, chapter 4, §2.1 and §2.2)."""

from collections.abc import Sequence

import numpy as np

from subproblems.scip.rows import VIOLATION, Row
from subproblems.support.bitsets import members, union
from subproblems.support.clock import Budget
from subproblems.support.shapes import PerEdge, PerPair

_LEVELS = 2**20


def degree_test(adjacency: PerPair, k: int) -> np.ndarray:
    """The vertices that Proposition 3 excludes, applied until it excludes no more."""
    alive = np.ones(len(adjacency), bool)
    degrees = np.count_nonzero(adjacency, axis=1)
    while (crowded := alive & (degrees > alive.sum() - k)).any():
        alive &= ~crowded
        degrees -= np.count_nonzero(adjacency[crowded], axis=0)
    return ~alive


def greedy_unsuitable(neighbours: Sequence[int], k: int, point: PerEdge) -> list[Row]:
    """Violated inequalities of Theorem 4, grown by the most new neighbours per unit of 1 − x."""
    prices = np.maximum(1 - point, 1e-9).tolist()
    rows = []
    support = np.flatnonzero(point > VIOLATION).tolist()
    for first in sorted(support, key=prices.__getitem__)[:10]:
        chosen = [first]
        near = neighbours[first]
        spent = prices[first]
        while near.bit_count() <= len(neighbours) - k and len(chosen) < k - 1:
            rates = {
                vertex: (neighbours[vertex] & ~near).bit_count() / prices[vertex]
                for vertex in support
                if spent + prices[vertex] < 1 and not near >> vertex & 1 and vertex not in chosen
            }
            if not rates:
                break
            chosen.append(vertex := max(rates, key=rates.__getitem__))
            near = near | neighbours[vertex]
            spent = spent + prices[vertex]
        rows += _minimal_row(neighbours, k, chosen, point)
    return list(dict.fromkeys(rows))


def exact_unsuitable(
    neighbours: Sequence[int], k: int, point: PerEdge, budget: Budget
) -> list[Row]:
    """The same by the integer program (10)–(16): z marks the set, and w its neighbours."""
    from subproblems.scip.model import BinaryProgram

    size = len(neighbours)
    program = BinaryProgram(2 * size)
    everyone = tuple(range(size))
    rows = [Row(everyone, k - 1), Row(tuple(range(size, 2 * size)), k - size - 1, (-1,) * size)]
    for vertex in everyone:
        near = tuple(members(neighbours[vertex]))
        rows.append(Row((size + vertex, *near), 0, (1, *(-1,) * len(near))))
        rows += [Row((vertex, other), 1) for other in near if other < vertex]
    program.add_rows(rows)
    prices = np.floor(_LEVELS * (1 - point))
    program.add_rows([Row(everyone, _LEVELS - 1, tuple(prices.astype(int).tolist()))])
    idle = np.flatnonzero(point <= VIOLATION).tolist()
    found = program.solve(np.append(prices, np.zeros(size)), budget, forbidden=idle).solutions
    sets = (solution[solution < size].tolist() for solution in found)
    return list(dict.fromkeys(r for each in sets for r in _minimal_row(neighbours, k, each, point)))


def _minimal_row(neighbours: Sequence[int], k: int, chosen: list[int], point: PerEdge) -> list[Row]:
    """The row of a minimal part of `chosen` (Proposition 6), if it is valid and violated."""

    def unsuitable(vertices: list[int]) -> bool:
        return union(neighbours, vertices).bit_count() > len(neighbours) - k

    if not unsuitable(chosen):
        return []
    for vertex in sorted(chosen, key=point.__getitem__):
        if unsuitable(rest := [other for other in chosen if other != vertex]):
            chosen = rest
    row = Row(tuple(sorted(chosen)), len(chosen) - 1)
    return [row] if chosen and row.violation(point) > VIOLATION else []
