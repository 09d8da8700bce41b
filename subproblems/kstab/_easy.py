"""Solve k-stab on graph classes with polynomial algorithms (Samer's thesis, chapter 4, §4).

Each recogniser returns a solver, or None. A solver takes exact costs, with None for a forbidden
vertex, and k. It returns the cheapest k-stab as bits, or None. Both may raise `OutOfTime`.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest

import numpy as np

from subproblems.matching import cheapest_matching
from subproblems.support import pace
from subproblems.support.bitsets import components, members
from subproblems.support.clock import Deadline, OutOfTime
from subproblems.support.shapes import PerPair

Table = list[tuple[int, int]]  # Entry j holds the least cost of j vertices, and their set as bits.
EMPTY: Table = [(0, 0)]


def single(vertex: int, cost: int | None) -> Table:
    """Return the table of one vertex. A vertex with no cost is forbidden."""
    return EMPTY if cost is None else [(0, 0), (cost, 1 << vertex)]


def either(tables: Iterable[Table]) -> Table:
    """Return the table of parts that exclude each other: the best of each size."""
    return [min(filter(None, entries)) for entries in zip_longest(*tables)]


def together(tables: Iterable[Table], k: int, deadline: Deadline) -> Table:
    """Return the table of parts with no edge between them: their (min, +) convolution up to k."""
    total = EMPTY
    for table in deadline.timely(tables):
        short, long = sorted((total, table), key=len)
        total = list(long) if len(short) > 1 else long
        for count, (cost, bits) in deadline.timely(enumerate(short[1:], 1)):
            for at, (other, more) in zip(range(count, k + 1), long, strict=False):
                if at == len(total):
                    total.append((cost + other, bits | more))
                elif cost + other < total[at][0]:
                    total[at] = cost + other, bits | more
    return total


Costs = Sequence[int | None]
Solver = Callable[[Costs, int, Deadline], int | None]


def recognise(
    adjacency: PerPair, neighbours: Sequence[int], deadline: Deadline
) -> tuple[str, Solver] | None:
    """Return the name and the solver of the first easy class that the graph is in, if any."""
    for name, recogniser in (("cograph", cograph), ("chordal", chordal), ("line", line_graph)):
        if solver := recogniser(adjacency, neighbours, deadline):
            return name, solver
    return None


def cograph(adjacency: PerPair, neighbours: Sequence[int], deadline: Deadline) -> Solver | None:
    """Return a solver if the graph is a cograph.

    One dynamic program over the cotree covers cluster, complete multipartite and threshold graphs.
    """
    strangers = [~each for each in neighbours]
    cotree: list[tuple[int, list[int], bool]] = []
    everyone = (1 << len(neighbours)) - 1
    parts = [everyone]
    for part in deadline.timely(parts):  # The list grows during the loop.
        if part.bit_count() > 1:
            pieces = list(components(neighbours, part))
            if joined := len(pieces) == 1:
                pieces = list(components(strangers, part))
            if len(pieces) == 1:
                return None
            cotree.append((part, pieces, joined))
            parts += pieces

    def solve(costs: Costs, k: int, deadline: Deadline) -> int | None:
        tables = {1 << vertex: single(vertex, cost) for vertex, cost in enumerate(costs)}
        for part, pieces, joined in deadline.timely(reversed(cotree)):
            below = [tables.pop(piece) for piece in pieces]
            tables[part] = either(below) if joined else together(below, k, deadline)
        return _entry(tables[everyone], k)

    return solve


def chordal(adjacency: PerPair, neighbours: Sequence[int], deadline: Deadline) -> Solver | None:
    """Return a solver if the graph is chordal, as split graphs and interval graphs are.

    It is a dynamic program over the elimination tree.

    A vertex's later neighbours are a clique, so a stable set holds at most one. Each subtree has
    a table for each such choice, and one (under −1) for none.
    """
    counts = np.zeros(len(adjacency))
    seen = 0
    rank: dict[int, int] = {}
    later: dict[int, int] = {}
    children: dict[int, list[int]] = {vertex: [] for vertex in range(-1, len(adjacency))}
    # This is maximum cardinality search (Tarjan and Yannakakis, 1984).
    for _ in deadline.timely(neighbours):
        vertex = int(counts.argmax())
        counts += adjacency[vertex]
        counts[vertex] = -np.inf
        rank[vertex] = len(rank)
        later[vertex] = neighbours[vertex] & seen
        parent = max(members(later[vertex]), key=rank.__getitem__, default=-1)
        if parent >= 0 and later[vertex] & ~later[parent] != 1 << parent:
            return None
        children[parent].append(vertex)
        seen |= 1 << vertex

    def solve(costs: Costs, k: int, deadline: Deadline) -> int | None:
        """Find the cheapest stable set of k vertices, by tables along the elimination tree."""
        tables: dict[int, dict[int, Table]] = {}
        for vertex in deadline.timely(reversed(rank)):
            below = [tables.pop(child) for child in children[vertex]]
            by_choice = {
                choice: together((each.get(choice, each[-1]) for each in below), k, deadline)
                for choice in deadline.timely((-1, vertex, *members(later[vertex])))
            }
            around = by_choice.pop(vertex)
            cost = costs[vertex]
            if cost is not None:
                taken = [(total + cost, bits | 1 << vertex) for total, bits in around[:k]]
                by_choice[-1] = either([by_choice[-1], [(0, 0), *taken]])
            tables[vertex] = by_choice
        return _entry(together((tables[root][-1] for root in children[-1]), k, deadline), k)

    return solve


def line_graph(adjacency: PerPair, neighbours: Sequence[int], deadline: Deadline) -> Solver | None:
    """Return a solver if the graph is a line graph, whose stable sets are its root's matchings."""
    ends: dict[int, list[int]] = {}
    for component in deadline.timely(components(neighbours, (1 << len(neighbours)) - 1)):
        if not (root := _root(neighbours, component, 2 * len(ends), deadline)):
            return None
        ends |= root

    def solve(costs: Costs, k: int, deadline: Deadline) -> int | None:
        usable = {vertex: cost for vertex, cost in enumerate(costs) if cost is not None}
        vertices = list(usable)
        edges = [ends[vertex] for vertex in vertices]
        chosen = cheapest_matching(edges, list(usable.values()), k, time_limit=deadline)
        return None if chosen is None else sum(1 << vertices[index] for index in chosen)

    return solve


def _root(
    neighbours: Sequence[int], component: int, first_label: int, deadline: Deadline
) -> dict[int, list[int]] | None:
    """Return each vertex's ends in the root graph, or None if the component is no line graph."""
    vertices = list(members(component))
    if len(vertices) == 1:
        return {vertices[0]: [first_label, first_label + 1]}
    if any(_has_claw(neighbours, vertex) for vertex in vertices):
        return None
    # networkx searches the whole graph again for each cell of its partition.
    arcs = sum(neighbours[vertex].bit_count() for vertex in vertices)
    if not deadline.affords(pace.here(2e-7 * len(vertices) ** 2 + 5e-6 * arcs)):
        raise OutOfTime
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
    """Tell whether one triple of neighbours forms a claw. A False answer proves nothing."""
    left = neighbours[centre]
    for _ in range(2):
        if left:
            left &= ~neighbours[last := left.bit_length() - 1] & ~(1 << last)
    return bool(left)


def _entry(table: Table, k: int) -> int | None:
    """Return the table's set of k vertices as bits, or None if it has none."""
    return table[k][1] if k < len(table) else None
