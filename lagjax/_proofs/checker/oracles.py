"""Define the checker's own easy sets, and solve subsets and spanning trees."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.arithmetic import add_down
from lagjax._proofs.checker.rows import CheckedRows
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, PerVariable

_MOST_IN_TABLES = 200  # Trees with more vertices than this are quicker one at a time.
_TABLE_NUMBERS = 2**19  # The tables of the nodes that are checked together hold this many numbers.


class CheckedSet(ABC):
    """A checked set is an easy set as the checker solves it, apart from the solver's code."""

    count: int | None  # Every solution has this many items, if that is fixed.

    @abstractmethod
    def cheapest(self, order: PerVariable) -> Indices:
        """Return the cheapest solution under `resolved` costs.

        It takes −∞ and avoids +∞ if it can.
        """

    @abstractmethod
    def holds(self, chosen: Indices) -> bool:
        """Tell whether these distinct items are a solution."""

    def resolved(self, order: PerVariable) -> PerVariable:
        """Round the costs down to numbers on which `cheapest` makes no error."""
        return order

    def margins(self, order: PerVariable, cheapest: Indices) -> PerVariable:
        """Bound from below what it adds to the `cheapest` solution to take each item in, or out."""
        return np.zeros(len(order))

    def answers(self, orders: Matrix, wants_margins: Mask) -> tuple[Matrix, Mask, Matrix]:
        """Return the resolved costs, the cheapest solution and the margins, for each column.

        A margin may be a rounding error too high. Those of a column that wants none may be 0.
        """
        resolved = orders.T.copy()
        chosen = np.zeros(resolved.shape, bool)
        margins = np.zeros(resolved.shape)
        for node, order in enumerate(resolved):
            order[:] = self.resolved(order)
            chosen[node, cheapest := self.cheapest(order)] = True
            is_whole = np.array_equal(chosen[node] & np.isinf(order), order == -np.inf)
            if wants_margins[node] and is_whole and self.count in (None, len(cheapest)):
                margins[node] = self.margins(order, cheapest)
        return resolved.T, chosen.T, margins.T

    def as_rows(self, size: int) -> CheckedRows | None:
        """Return rows on so many items that just its solutions obey, if it has such rows."""
        return None

    def on_items(self, kept: Mask) -> "CheckedSet":
        """Return the same kind of set on the kept variables, if this kind allows that."""
        raise Refuted("its oracle cannot be narrowed")

    def barred(self, forced: Mask) -> Mask | None:
        """Mark the other items that cannot join these, or give None if no solution has them all."""
        if self.count is not None and forced.sum() > self.count:
            return None
        return np.full(len(forced), forced.sum() == self.count)

    def needed(self, alive: Mask) -> Mask | None:
        """Mark the items in every solution among the `alive` ones, or None if there is none."""
        if self.count is not None and alive.sum() < self.count:
            return None
        return alive & (alive.sum() == self.count)

    def saving(self, amounts: PerVariable) -> float:
        """Bound what the lightest solution's free items, of these amounts, can save for another."""
        if self.count is None:
            return 0.0
        return float(amounts.max()) if len(amounts) else np.inf


@dataclass(frozen=True)
class CheckedSubsets(CheckedSet):
    """A solution is any set of the items, or any with `count` members."""

    count: int | None = None

    def cheapest(self, order: PerVariable) -> Indices:
        return np.flatnonzero(order < 0) if self.count is None else np.argsort(order)[: self.count]

    def holds(self, chosen: Indices) -> bool:
        return self.count in (None, len(chosen))

    def margins(self, order: PerVariable, cheapest: Indices) -> PerVariable:
        """Return what it adds at least to flip each variable, rounded down."""
        if self.count is None:
            return np.abs(order)
        margins = add_down(order, -order[cheapest].max(initial=-np.inf))
        margins[cheapest] = add_down(
            np.delete(order, cheapest).min(initial=np.inf), -order[cheapest]
        )
        return margins

    def answers(self, orders: Matrix, wants_margins: Mask) -> tuple[Matrix, Mask, Matrix]:
        """Return the cheapest subset and the margins for each column of costs."""
        if self.count is None:
            return orders, orders < 0, np.abs(orders)
        chosen = np.zeros(orders.shape, bool)
        np.put_along_axis(chosen, np.argsort(orders, axis=0)[: self.count], True, axis=0)
        dearest = orders.max(axis=0, where=chosen, initial=-np.inf)
        rival = orders.min(axis=0, where=~chosen, initial=np.inf)
        return orders, chosen, np.where(chosen, rival - orders, orders - dearest)

    def as_rows(self, size: int) -> CheckedRows:
        limits = np.array([0.0, size] if self.count is None else [1.0 * self.count] * 2)
        items = np.arange(0 if self.count is None else size)
        return CheckedRows(0 * items, items, np.ones(len(items)), limits[:1], limits[1:])

    def on_items(self, kept: Mask) -> "CheckedSubsets":
        """Return this set, since its rule does not depend on which variables there are."""
        return self


@dataclass(frozen=True, eq=False)
class CheckedTrees(CheckedSet):
    """The set holds a graph's spanning trees."""

    size: int
    edges: Edges

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.size - 1

    def cheapest(self, order: PerVariable) -> Indices:
        return np.array(forest(self.size, self.edges, order), int)

    def holds(self, chosen: Indices) -> bool:
        joins = forest(self.size, self.edges[chosen], np.zeros(len(chosen)))
        return len(joins) == len(chosen) == self.count

    def barred(self, forced: Mask) -> Mask | None:
        """Mark the edges within a tree of forced ones, or return None if those hold a cycle."""
        label = components(self.size, self.edges[forced])
        if len(np.unique(label)) != self.size - forced.sum():
            return None
        return label[self.edges[:, 0]] == label[self.edges[:, 1]]

    def needed(self, alive: Mask) -> Mask | None:
        return bridges(self.size, self.edges, alive)

    def margins(self, order: PerVariable, cheapest: Indices) -> PerVariable:
        """Return what it adds at least to bring each edge in or leave it out, rounded down."""
        partners = exchanges(self.size, self.edges, order, cheapest)
        margins = add_down(order, -partners)
        margins[cheapest] = add_down(partners[cheapest], -order[cheapest])
        return margins

    def answers(self, orders: Matrix, wants_margins: Mask) -> tuple[Matrix, Mask, Matrix]:
        """Solve many columns of costs at once in dense tables, if the graph is small and simple."""
        ends = np.sort(self.edges)
        is_simple = len(np.unique(ends[ends[:, 0] < ends[:, 1]], axis=0)) == len(ends)
        if not (is_simple and 1 < self.size <= _MOST_IN_TABLES and orders.size):
            return super().answers(orders, wants_margins)
        parts = np.array_split(orders.T, -(-orders.shape[1] * self.size**2 // _TABLE_NUMBERS))
        by_part = [trees_with_margins(self.size, self.edges, part) for part in parts]
        chosen, margins = map(np.concatenate, zip(*by_part, strict=True))
        return orders, chosen.T, margins.T

    def on_items(self, kept: Mask) -> "CheckedTrees":
        """Return the spanning trees on the kept edges."""
        return CheckedTrees(self.size, self.edges[kept])


def trees_with_margins(size: int, edges: Edges, orders: Matrix) -> tuple[Mask, Matrix]:
    """Return the mask of a minimum tree for each line of costs, and the margins of its edges.

    This is Prim's algorithm on tables of all pairs. A line with no tree gets no edge.
    """
    lines = np.arange(len(orders))
    tails, heads = edges.T
    names = np.full((size, size), len(edges))
    names[tails, heads] = names[heads, tails] = np.arange(len(edges))
    table = np.pad(orders, ((0, 0), (0, 1)), constant_values=np.inf)[:, names]
    # This is the dearest cost on the tree's path between two vertices.
    dearest = np.full(table.shape, -np.inf)
    distances = table[:, 0].copy()
    nearest = np.zeros(distances.shape, int)
    is_joined = np.tile(np.arange(size) == 0, (len(lines), 1))
    exists = np.ones(len(lines), bool)
    links = []
    for _ in range(size - 1):
        distances[is_joined] = np.inf
        vertex = distances.argmin(axis=1)
        cost = distances[lines, vertex]
        parent = nearest[lines, vertex]
        exists &= cost < np.inf
        links.append((vertex, parent, cost))
        path = np.maximum(dearest[lines, parent], cost[:, None])
        path[lines, vertex] = -np.inf
        dearest[lines, vertex] = dearest[lines, :, vertex] = path
        is_joined[lines, vertex] = True
        table[lines, vertex, parent] = table[lines, parent, vertex] = np.inf
        offers = table[lines, vertex]
        nearest = np.where(offers < distances, vertex[:, None], nearest)
        distances = np.minimum(distances, offers)

    # From the leaves up, a vertex's line of the table comes to hold the edges of its subtree.
    margins = np.pad(orders - dearest[:, tails, heads], ((0, 0), (0, 1)))
    chosen = np.zeros(margins.shape, bool)
    is_below = np.tile(np.eye(size, dtype=bool), (len(lines), 1, 1))
    for vertex, parent, cost in reversed(links):
        offers = table[lines, vertex]
        inside = is_below[lines, vertex]
        chosen[lines, names[vertex, parent]] = exists
        margins[lines, names[vertex, parent]] = np.where(inside, np.inf, offers).min(axis=1) - cost
        table[lines, parent] = np.minimum(table[lines, parent], offers)
        is_below[lines, parent] |= inside
    return chosen[:, :-1], margins[:, :-1]


def forest(size: int, edges: Edges, costs: PerVariable) -> list[int]:
    """Return a minimum spanning forest by Kruskal's algorithm, sifting the edges block by block."""
    parent = list(range(size))
    chosen: list[int] = []
    order = np.argsort(costs)
    while len(order):
        block, order = np.split(order, [4 * size])
        for edge, (tail, head) in zip(block.tolist(), edges[block].tolist(), strict=True):
            if (one := _root(parent, tail)) != (other := _root(parent, head)):
                parent[one] = other
                chosen.append(edge)
            if len(chosen) == size - 1:
                return chosen
        label = np.array([_root(parent, vertex) for vertex in range(size)])
        order = order[label[edges[order, 0]] != label[edges[order, 1]]]
    return chosen


def bridges(size: int, edges: Edges, alive: Mask) -> np.ndarray | None:
    """Mark the bridges among the `alive` edges, or return None if those do not span."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(size)]
    for edge, (tail, head) in zip(
        np.flatnonzero(alive).tolist(), edges[alive].tolist(), strict=True
    ):
        neighbours[tail].append((head, edge))
        neighbours[head].append((tail, edge))
    # As in Tarjan (1974), `lowest` is the least depth to which a vertex's subtree has an edge.
    depth = {0: 0}
    lowest = {0: 0}
    path = [(0, -1, iter(neighbours[0]))]
    is_bridge = np.zeros(len(edges), bool)
    while path:
        vertex, came_by, waiting = path[-1]
        for other, edge in waiting:
            if other not in depth:
                depth[other] = lowest[other] = len(path)
                path.append((other, edge, iter(neighbours[other])))
                break
            if edge != came_by:
                lowest[vertex] = min(lowest[vertex], depth[other])
        else:
            path.pop()
            if path:
                parent = path[-1][0]
                lowest[parent] = min(lowest[parent], lowest[vertex])
                is_bridge[came_by] = lowest[vertex] == depth[vertex]
    return is_bridge if len(depth) == size else None


def components(size: int, edges: Edges) -> np.ndarray:
    """Label each vertex by one vertex of its component."""
    parent = list(range(size))
    for tail, head in edges.tolist():
        parent[_root(parent, tail)] = _root(parent, head)
    return np.array([_root(parent, vertex) for vertex in range(size)])


def _root(parent: list[int], vertex: int) -> int:
    """Find a vertex's root in a union–find forest, and halve the path on the way."""
    while parent[vertex] != vertex:
        parent[vertex] = parent[parent[vertex]]
        vertex = parent[vertex]
    return vertex


def exchanges(size: int, edges: Edges, costs: PerVariable, tree: Indices) -> PerVariable:
    """Return the cost of each edge's best partner in an exchange, by jumps of 2ᵏ steps.

    For an edge outside `tree`, that is the dearest tree edge on its cycle. For one inside, it is
    the cheapest edge whose cycle holds it.
    """
    parent, link, depth = _rooted(size, edges, tree)
    jumps = [parent]
    dearest = [np.append(costs, -np.inf)[link]]  # These are the dearest edges that a jump passes.
    while 2 ** len(jumps) <= depth.max():
        dearest.append(np.maximum(dearest[-1], dearest[-1][jumps[-1]]))
        jumps.append(jumps[-1][jumps[-1]])
    # These are the cheapest cycles that take a jump.
    cheapest = np.full((len(jumps), size), np.inf)
    outside = np.delete(np.arange(len(edges)), tree)
    partners = np.full(len(edges) + 1, -np.inf)

    def climb(ends: Indices, level: int, moving: np.ndarray) -> None:
        climbing = outside[moving]
        partners[climbing] = np.maximum(partners[climbing], dearest[level][ends[moving]])
        np.minimum.at(cheapest[level], ends[moving], costs[climbing])
        ends[moving] = jumps[level][ends[moving]]

    high, low = np.take_along_axis(edges[outside], np.argsort(depth[edges[outside]]), 1).T
    levels = range(len(jumps))[::-1]
    for level in levels:
        climb(low, level, depth[low] - depth[high] >= 2**level)
    for level in levels:
        apart = jumps[level][low] != jumps[level][high]
        climb(low, level, apart)
        climb(high, level, apart)
    apart = low != high
    climb(low, 0, apart)
    climb(high, 0, apart)

    for level in levels[:-1]:  # A jump is two shorter ones.
        np.minimum(cheapest[level - 1], cheapest[level], out=cheapest[level - 1])
        np.minimum.at(cheapest[level - 1], jumps[level - 1], cheapest[level])
    partners[link] = cheapest[0]
    return partners[:-1]


def _rooted(size: int, edges: Edges, tree: Indices) -> tuple[Indices, Indices, Indices]:
    """Return each vertex's parent, the edge to it, and its depth.

    The root's edge is past the last.
    """
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(size)]
    for edge, (tail, head) in zip(tree.tolist(), edges[tree].tolist(), strict=True):
        neighbours[tail].append((head, edge))
        neighbours[head].append((tail, edge))
    parent = [0] * size
    link = [len(edges)] * size
    depth = [0] * size
    order = [0]
    for vertex in order:
        for other, edge in neighbours[vertex]:
            if edge != link[vertex]:
                parent[other] = vertex
                link[other] = edge
                depth[other] = depth[vertex] + 1
                order.append(other)
    return np.array(parent), np.array(link), np.array(depth)
