"""Graph classes with polynomial algorithms (thesis, chapter 4, §4).

Each recogniser returns a solver, or None. A solver takes exact costs, with None for a forbidden
vertex, and k. It returns the cheapest k-stab as bits, or None.
"""

from collections.abc import Callable, Sequence

import numpy as np

from subproblems._bitsets import components, members
from subproblems.kstab._tables import Table, either, single, together
from subproblems.matching import cheapest_matching

Costs = Sequence[int | None]
Solver = Callable[[Costs, int], int | None]


def recognise(adjacency: np.ndarray, neighbours: Sequence[int]) -> tuple[str, Solver] | None:
    for name, recogniser in (("cograph", cograph), ("chordal", chordal), ("line", line_graph)):
        if solver := recogniser(adjacency, neighbours):
            return name, solver
    return None


def cograph(adjacency: np.ndarray, neighbours: Sequence[int]) -> Solver | None:
    """One program over the cotree covers cluster, complete multipartite and threshold graphs."""
    strangers = [~each for each in neighbours]
    cotree: list[tuple[int, list[int], bool]] = []
    waiting = [everyone := (1 << len(neighbours)) - 1]
    while waiting:
        if (part := waiting.pop()).bit_count() > 1:
            pieces = list(components(neighbours, part))
            if joined := len(pieces) == 1:
                pieces = list(components(strangers, part))
            if len(pieces) == 1:
                return None
            cotree.append((part, pieces, joined))
            waiting += pieces

    def solve(costs: Costs, k: int) -> int | None:
        tables = {1 << vertex: single(vertex, cost) for vertex, cost in enumerate(costs)}
        for part, pieces, joined in reversed(cotree):
            below = [tables.pop(piece) for piece in pieces]
            tables[part] = either(below) if joined else together(below, k)
        return _entry(tables[everyone], k)

    return solve


def chordal(adjacency: np.ndarray, neighbours: Sequence[int]) -> Solver | None:
    """One program over the elimination tree covers split graphs and interval graphs.

    A vertex's later neighbours are a clique, so a stable set holds at most one. Each subtree has
    a table for each such choice, and one (under −1) for none.
    """
    counts, seen = np.zeros(len(adjacency)), 0
    rank: dict[int, int] = {}
    later: dict[int, int] = {}
    children: dict[int, list[int]] = {vertex: [] for vertex in range(-1, len(adjacency))}
    for _ in neighbours:  # maximum cardinality search (Tarjan and Yannakakis, 1984)
        vertex = int(counts.argmax())
        counts += adjacency[vertex]
        counts[vertex], rank[vertex], later[vertex] = -np.inf, len(rank), neighbours[vertex] & seen
        parent = max(members(later[vertex]), key=rank.__getitem__, default=-1)
        if parent >= 0 and later[vertex] & ~later[parent] != 1 << parent:
            return None
        children[parent].append(vertex)
        seen |= 1 << vertex

    def solve(costs: Costs, k: int) -> int | None:
        tables: dict[int, dict[int, Table]] = {}
        for vertex in reversed(rank):
            below = [tables.pop(child) for child in children[vertex]]
            own = {
                choice: together((each.get(choice, each[-1]) for each in below), k)
                for choice in (-1, vertex, *members(later[vertex]))
            }
            around, cost = own.pop(vertex), costs[vertex]
            if cost is not None:
                taken = [(total + cost, bits | 1 << vertex) for total, bits in around[:k]]
                own[-1] = either([own[-1], [(0, 0), *taken]])
            tables[vertex] = own
        return _entry(together((tables[root][-1] for root in children[-1]), k), k)

    return solve


def line_graph(adjacency: np.ndarray, neighbours: Sequence[int]) -> Solver | None:
    """Its stable sets are the matchings of its root graph."""
    ends: dict[int, tuple[int, int]] = {}
    for component in components(neighbours, (1 << len(neighbours)) - 1):
        if not (root := _root(neighbours, component, first_label=2 * len(ends))):
            return None
        ends |= root

    def solve(costs: Costs, k: int) -> int | None:
        usable = {vertex: cost for vertex, cost in enumerate(costs) if cost is not None}
        vertices = list(usable)
        chosen = cheapest_matching([ends[v] for v in vertices], list(usable.values()), k)
        return None if chosen is None else sum(1 << vertices[index] for index in chosen)

    return solve


def _root(neighbours: Sequence[int], component: int, first_label: int) -> dict | None:
    """For each vertex of a connected line graph, its ends in the root graph."""
    vertices = list(members(component))
    if len(vertices) == 1:
        return {vertices[0]: (first_label, first_label + 1)}
    if any(_has_claw(neighbours, vertex) for vertex in vertices):
        return None
    import networkx as nx

    try:
        graph = nx.Graph({vertex: list(members(neighbours[vertex])) for vertex in vertices})
        cells = list(nx.inverse_line_graph(graph))
    except nx.NetworkXError:
        return None
    ends: dict[int, list[int]] = {vertex: [] for vertex in vertices}
    met = dict.fromkeys(vertices, 0)
    for label, cell in enumerate(cells, first_label):
        for vertex in cell:
            ends[vertex].append(label)
            met[vertex] |= sum(1 << other for other in cell if other != vertex)
    # A bound rests on this answer, so it is checked.
    distinct = len({tuple(pair) for pair in ends.values()}) == len(vertices)
    right = all(len(ends[v]) == 2 and met[v] == neighbours[v] for v in vertices)
    return ends if distinct and right else None


def _has_claw(neighbours: Sequence[int], centre: int) -> bool:
    """A quick, one-sided test: it tries one triple of neighbours."""
    left = neighbours[centre]
    for _ in range(2):
        if left:
            left &= ~neighbours[last := left.bit_length() - 1] & ~(1 << last)
    return bool(left)


def _entry(table: Table, k: int) -> int | None:
    return table[k][1] if k < len(table) else None
