"""Describe a forest whose edges have capacities, by its edges' loads, cables and costs."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lagjax._model.conflicts import Conflicts
from lagjax._model.crossings import Crossings, best_ranks
from lagjax._model.rows import SparseRows
from subproblems.support.clock import Deadline
from subproblems.support.shapes import (
    Edges,
    Indices,
    Mask,
    Matrix,
    Pairs,
    PerEdge,
    PerVertex,
    Vector,
)

_NEIGHBOURS = 8
# There are at most this many levels of load. More are merged, but every vertex still counts.
_FINEST = 48


def allow_only_strings(limits: PerVertex | None, roots: Indices) -> bool:
    """Tell whether these degree limits allow no branch, except at the roots."""
    return limits is not None and bool(np.all(np.delete(limits, roots) <= 2))


@dataclass(frozen=True, eq=False)
class Network:
    """A network asks for a forest that carries each vertex's demand to a root.

    An edge costs its weight times the price of the first of the `steps` that holds its load.
    """

    edges: Edges
    weights: PerEdge  # Their total is to be minimised.
    is_root: Mask
    demands: PerVertex  # A root has a demand of 0.
    capacities: PerEdge  # A forbidden edge has a capacity of 0.
    steps: Indices  # These are the cables' capacities, in rising order.
    prices: Vector  # These are the cables' prices, which rise too.
    rows: SparseRows  # These are the degree limits, budgets and required edges.
    conflicts: Conflicts
    crossings: Crossings | None
    labels: Sequence[Hashable]
    scale: int = 1  # Demands and capacities are this many times the user's, which may be decimals.
    limits: PerVertex | None = None  # These are the degree limits, which `rows` holds too.
    padding: int = 64  # A compiled program has at least this many vertices.

    @cached_property
    def has_strings(self) -> bool:
        """Tell whether the degree limits allow no branch, except at the roots."""
        return allow_only_strings(self.limits, np.flatnonzero(self.is_root))

    def rows_beyond_strings(self) -> SparseRows:
        """Return the rows, with no entries in the degree limits of 2 that make the strings.

        The oracle keeps those limits itself, and their multipliers would only slow the bound down.
        The rows stay in their places, since stored multipliers count on that.
        """
        rows = self.rows
        if not self.has_strings or not len(rows.owners):
            return rows
        count = len(rows.limits)
        size = len(self.is_root)
        keys = rows.owners[:, None] * size + self.edges[rows.variables]
        keys, meetings = np.unique(keys[rows.coefficients == 1], return_counts=True)
        owners, vertices = np.divmod(keys, size)
        is_centre = (meetings == np.bincount(rows.owners)[owners]) & ~self.is_root[vertices]
        is_star = np.bincount(owners[is_centre], minlength=count) > 0
        kept = ~(is_star & (rows.limits >= 2) & (rows.lower_limits == -np.inf))[rows.owners]
        values = None if rows.values is None else rows.values[kept]
        entries = rows.owners[kept], rows.variables[kept], values
        return SparseRows(len(self.edges), *entries, rows.limits, rows.lower)

    def hung(
        self, tree: Indices, demands: PerVertex | None = None
    ) -> tuple[Indices, Indices] | None:
        """Hang a forest from the roots, and return each edge's lower end and its load.

        Return None if the edges are not a forest with one root in each tree.
        """
        if len(tree) != np.sum(~self.is_root):
            return None
        stars: list[list[tuple[int, int]]] = [[] for _ in self.is_root]
        for place, (one, other) in enumerate(self.edges[tree].tolist()):
            stars[one].append((other, place))
            stars[other].append((one, place))
        order = np.flatnonzero(self.is_root).tolist()
        links = dict.fromkeys(order, (-1, -1))
        for vertex in order:
            for other, place in stars[vertex]:
                if other not in links:
                    links[other] = vertex, place
                    order.append(other)
        if len(order) < len(stars):
            return None

        totals = (self.demands if demands is None else demands).tolist()
        tails = np.empty(len(tree), int)
        for vertex in reversed(order[len(order) - len(tree) :]):
            parent, place = links[vertex]
            totals[parent] += totals[vertex]
            tails[place] = vertex
        return tails, np.array(totals)[tails]

    def price_of(self, loads: np.ndarray) -> np.ndarray:
        """Return the price for each load. A load that no cable carries gets the dearest."""
        return self.prices[np.searchsorted(self.steps[:-1], loads)]

    def terms(self, tree: Indices) -> Vector:
        """Return the cost of each edge of a layout, at its load."""
        hung = self.hung(tree)
        return self.weights[tree] * (self.prices[0] if hung is None else self.price_of(hung[1]))

    def admits(self, tree: Indices) -> bool:
        """Tell whether these edges are a layout that keeps the capacities and other constraints."""
        if (hung := self.hung(tree)) is None or np.any(hung[1] > self.capacities[tree]):
            return False
        sides = self.rows, self.conflicts, self.crossings
        return all(side.admits(tree) for side in sides if side)

    def clashes(self, ones: Indices, others: Indices, deadline: Deadline | None = None) -> Pairs:
        """Return the places, in the two lists, of each two edges that cross or conflict.

        It raises `OutOfTime` at the deadline.
        """
        parts = [np.empty((0, 2), int)]
        if self.crossings:
            parts.append(self.crossings.between(ones, others, deadline))
        if len(pairs := self.conflicts.pairs):
            places = np.full((2, len(self.edges)), -1)
            places[0, ones] = np.arange(len(ones))
            places[1, others] = np.arange(len(others))
            for first, second in pairs.T, pairs.T[::-1]:
                both_places = np.column_stack([places[0, first], places[1, second]])
                parts.append(both_places[both_places.min(axis=1) >= 0])
        return np.concatenate(parts)

    @cached_property
    def costs(self) -> Matrix:
        """Return a matrix with the cost of each edge at each price."""
        return self.prices[:, None] * self.weights

    @cached_property
    def is_near(self) -> Mask:
        """Mark the edges that are among the cheapest usable ones at one of their ends."""
        weights = np.where(self.capacities > 0, self.weights, np.inf)
        return best_ranks(self.edges, weights) < _NEIGHBOURS

    def beside(self, fixed: Indices, vertices: Mask, usable: Mask) -> tuple["Network", Indices]:
        """Return the network on some vertices, once the `fixed` edges are built elsewhere.

        It has the `usable` edges that the fixed ones leave. Their old numbers are returned too.
        """
        kept = usable & vertices[self.edges].all(axis=1)
        names = np.flatnonzero(kept)
        kept[names[self.clashes(names, fixed)[:, 0]]] = False
        edges = (np.cumsum(vertices) - 1)[self.edges[kept]]
        spent = self.rows.loads(1.0 * np.bincount(fixed, minlength=len(kept)))
        kept_rows = self.rows.restricted(kept)
        used, owners = np.unique(kept_rows.owners, return_inverse=True)
        limits = (kept_rows.limits - spent)[used], (kept_rows.lower_limits - spent)[used]
        degrees = np.bincount(self.edges[fixed].ravel(), minlength=len(vertices))
        part = replace(
            self,
            edges=edges,
            weights=self.weights[kept],
            is_root=self.is_root[vertices],
            demands=self.demands[vertices],
            capacities=self.capacities[kept],
            limits=None if self.limits is None else (self.limits - degrees)[vertices],
            rows=SparseRows(len(edges), owners, kept_rows.variables, kept_rows.values, *limits),
            conflicts=self.conflicts.restricted(kept),
            crossings=self.crossings and self.crossings.on_vertices(vertices, kept),
        )
        return part, np.flatnonzero(kept)

    def exclude(self, pairs: Pairs) -> Mask:
        """Mark the pairs of edges that cross or are in conflict."""
        conflict = self.conflicts.holds(pairs)
        return conflict | self.crossings.holds(pairs) if self.crossings else conflict

    def obstacle(self) -> str | None:
        """Return a plain reason why there is no layout, if there is one."""
        roots = np.flatnonzero(self.is_root)
        most = np.zeros(len(self.is_root), int)
        np.maximum.at(most, self.edges.ravel(), self.rooms.ravel())
        if len(heavy := np.flatnonzero(self.demands > most)):
            needed, room = (self.as_given(int(each[heavy[0]])) for each in (self.demands, most))
            demand = f"vertex {self.labels[heavy[0]]!r} has a demand of {needed}"
            return f"{demand}, and none of its edges has room for more than {room}"
        carried = 0
        for root in roots.tolist():
            is_feeder = (self.edges == root).any(axis=1) & ~self.is_root[self.edges].all(axis=1)
            count = None if self.limits is None else self.limits[root]
            carried += sum(sorted(self.capacities[is_feeder].tolist(), reverse=True)[:count])
        if carried < (total := int(self.demands.sum())):
            supply, demand = (str(self.as_given(each)) for each in (carried, total))
            return f"the feeders can carry {supply}, and the demand is {demand}"
        return None

    def as_given(self, load: int) -> float:
        """Turn a load into the user's unit."""
        return load if self.scale == 1 else load / self.scale

    @cached_property
    def rooms(self) -> Matrix:
        """Return the most load that each edge can take from each end, as the other adds its own."""
        beyond = self.largest - self.demands[self.edges[:, ::-1]]
        return np.clip(beyond, 0, self.capacities[:, None])

    @cached_property
    def largest(self) -> int:
        """Return the greatest load that any edge can have."""
        return int(min(self.capacities.max(initial=1), max(self.demands.sum(), 1)))

    @cached_property
    def unit(self) -> int:
        """Return the load that one level stands for.

        It divides all the demands, unless that gives too many levels.
        """
        common = int(np.gcd.reduce(self.demands)) or 1
        return common if self.largest // common <= _FINEST else max(common, self.largest // _FINEST)

    @cached_property
    def units(self) -> PerVertex:
        """Return the demands in levels, rounded.

        Each is above 0, so that a path's levels rise.
        """
        return np.where(self.is_root, 0, np.maximum(self.demands // self.unit, 1))

    @cached_property
    def is_merged(self) -> bool:
        """Tell whether the unit of load is so coarse that some demands are rounded."""
        return bool(np.any(self.demands % self.unit))

    def levels_within(self, capacities: np.ndarray) -> np.ndarray:
        """Bound the `units` of any vertices that fit in each capacity, by the knapsack's LP."""
        demands = np.sort(self.demands[~self.is_root])
        small = np.cumsum(demands[demands < self.unit])
        count = np.searchsorted(small, capacities, side="right")
        left = capacities - np.append(0, small)[count]
        return np.minimum(count + left // self.unit, self.units.sum())

    def loads_at(self, levels: Indices) -> tuple[Indices, Indices]:
        """Return a lower and an upper bound on the load of any vertices with so many `units`."""
        demands = np.sort(self.demands[~self.is_root])
        small = np.append(0, np.cumsum(demands[demands < self.unit]))
        count = np.minimum(levels, len(small) - 1)
        spare = np.sort(np.maximum(self.demands - self.unit * self.units, 0))[::-1].cumsum()
        most = self.unit * levels + spare[np.minimum(levels, len(spare)) - 1]
        return small[count] + self.unit * (levels - count), most
