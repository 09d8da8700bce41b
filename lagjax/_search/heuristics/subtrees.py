"""Build a network's layout in plain Python, and mend and improve it by moving subtrees."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagjax._model.network import Network
from subproblems.host_trees import Partition
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, Pairs, PerEdge


@dataclass(frozen=True)
class SubtreeSettings:
    """The tuned numbers here steer the moves.

    Costs and fines are in units of a typical edge's cost.
    """

    most_tries: int = 5000  # Descents try this many moves to mend a layout.
    fine_growth: float = 1.6  # The fines grow by this factor after each of those descents.
    sweep: int = 200  # Shaking makes this many random moves between two changes of the fines.
    least_fine: float = 2.0  # No fine is below this while a layout is shaken.
    fine_rise: float = 1.5  # The fine of what is broken after a sweep rises by this.
    fading: float = 0.015  # A fine loses this share of its rise in each sweep.


_SETTINGS = SubtreeSettings()
SUPPORT = 0.02  # An edge that a relaxation uses more than this is a likely one.
_NONE = -1


class Candidates:
    """The candidates are some of a network's edges, numbered anew and held in plain lists."""

    def __init__(self, network: Network, names: Indices, deadline: Deadline) -> None:
        """List the edges `names`, or raise `OutOfTime` if their crossings outlast the deadline."""
        self.partners = _Partners(len(names), network.clashes(names, names, deadline))
        self.network = network
        self.names = names
        self.ends: list[list[int]] = network.edges[names].tolist()
        self.weights: list[float] = network.weights[names].tolist()
        self.capacities: list[int] = network.capacities[names].tolist()
        self.price = _LoadPrices(network)
        self.stars: list[list[int]] = [[] for _ in network.is_root]
        for edge, ends in enumerate(self.ends):
            for end in ends:
                self.stars[end].append(edge)

        rows = network.rows.restricted(np.isin(np.arange(len(network.edges)), names))
        rows = rows.divided(rows.largest_entries)
        self.entries: list[list[tuple[int, float]]] = [[] for _ in names]
        for row, edge, value in zip(
            rows.owners.tolist(), rows.variables.tolist(), rows.coefficients.tolist(), strict=True
        ):
            self.entries[edge].append((row, value))
        self.ranges = list(zip(rows.lower_limits.tolist(), rows.limits.tolist(), strict=True))
        self.unit = float(np.median(np.abs(network.weights[names])) * network.prices[-1]) or 1.0


class FinedForest:
    """A fined forest lies on the candidate edges. It may break constraints, at a fine for each."""

    def __init__(self, graph: Candidates, use: PerEdge) -> None:
        self._graph = graph
        self._network = network = graph.network
        self.names = graph.names
        self.every = list(range(len(graph.names)))
        self.likely = np.flatnonzero(use[graph.names] > SUPPORT).tolist()
        self._use = use[graph.names].tolist()
        self._ends = graph.ends
        self._weights = graph.weights
        self._capacities = graph.capacities
        self._price = graph.price
        self._stars = graph.stars
        self._entries = graph.entries
        self._ranges = graph.ranges
        self._partners = graph.partners
        self._unit = graph.unit
        self._is_root = network.is_root.tolist()
        self._demands = network.demands.tolist()
        self._is_flat = len(network.prices) == 1
        self._mean_demand = float(network.demands.sum() / np.sum(~network.is_root)) or 1.0
        self._tolerance = 1e-9 * self._unit
        self._tries = _SETTINGS.most_tries + 5 * len(self._is_root)
        self._clear()

    @property
    def tree(self) -> Indices:
        """Return the forest's edges, by their numbers in the model."""
        return self.names[sorted(edge for edge in self._links if edge != _NONE)]

    # These methods build a forest.

    def build(self, deadline: Deadline, *, by_savings: bool) -> bool:
        """Build a forest by savings (Esau and Williams, 1966), or else in the order of use.

        It first joins only what fits. It returns whether every vertex reaches a root.
        """
        parts = Partition(len(self._is_root))
        totals = list(self._demands)
        is_fed = list(self._is_root)
        gates = [self._gate(vertex) for vertex in range(len(totals))]
        chosen: list[int] = []

        def key(edge: int) -> float:
            one, other = map(parts.root, self._ends[edge])
            if not by_savings:
                return -self._use[edge] + 1e-3 * self._weights[edge] * self._price[1] / self._unit
            return self._weights[edge] - max(gates[one], gates[other])

        def join(edge: int, *, strictly: bool) -> None:
            """Add an edge if it joins two parts, not both fed. If strict, it must break no rule."""
            ends = self._ends[edge]
            one, other = map(parts.root, ends)
            if one == other or (is_fed[one] and is_fed[other]):
                return
            is_feeder = self._is_root[ends[0]] or self._is_root[ends[1]]
            total = totals[one] + totals[other]
            if strictly and (
                total > self._capacities[edge] or self._clashes[edge] or self._is_barred(edge)
            ):
                return
            if is_feeder:  # A root stays apart, so that each feeder has its own total.
                is_fed[one] = is_fed[other] = True
            else:
                parts.join(one, other)
                totals[other] = total
                is_fed[other] |= is_fed[one]
                gates[other] = min(gates[one], gates[other])
            chosen.append(edge)
            self._count(edge, 1)

        waiting = [(key(edge), edge) for edge in self.every]
        heapq.heapify(waiting)
        while waiting and not deadline.is_overdue:
            old, edge = heapq.heappop(waiting)
            if (new := key(edge)) > old:
                heapq.heappush(waiting, (new, edge))
            else:
                join(edge, strictly=True)
        if waiting:
            return False
        for edge in sorted(
            self.every, key=lambda edge: (len(self._clashes[edge]), self._weights[edge])
        ):
            join(edge, strictly=False)
        return self.hang(chosen)

    def hang(self, chosen: Sequence[int] | Indices) -> bool:
        """Make these edges the forest, and tell whether they reach every vertex."""
        self._clear()
        if (hung := self._network.hung(self.names[chosen])) is None:
            return False
        for edge, tail, load in zip(
            map(int, chosen), *(array.tolist() for array in hung), strict=True
        ):
            self._links[tail] = edge
            self._parents[tail] = sum(self._ends[edge]) - tail
            self._loads[tail] = load
            self._count(edge, 1)
        return True

    def _gate(self, vertex: int) -> float:
        """Return the weight of a vertex's cheapest feeder, or −∞ at a root."""
        if self._is_root[vertex]:
            return -np.inf
        feeders = (
            edge for edge in self._stars[vertex] if self._is_root[sum(self._ends[edge]) - vertex]
        )
        return min(
            (self._weights[edge] for edge in feeders),
            default=1e3 * self._unit / self._price[1] if self._price[1] else 1e3,
        )

    def _is_barred(self, edge: int) -> bool:
        """Tell whether this edge would take a row above its upper limit."""
        return any(
            value > 0 and self._ranges[row][1] < self._totals[row] + value
            for row, value in self._entries[edge]
        )

    def _clear(self) -> None:
        """Empty the forest, and reset the fines."""
        size = len(self._is_root)
        self._parents = [_NONE] * size
        self._links = [_NONE] * size
        self._loads = [0] * size
        # Each candidate clashes with these edges of the forest.
        self._clashes: list[set[int]] = [set() for _ in self.names]
        self._totals = [0.0] * len(self._ranges)
        self._reset_fines(self._unit)

    def _reset_fines(self, fine: float) -> None:
        """Set every fine to this value, which is also the one to which fines fade."""
        self._least_fine = fine
        self._overload_fines: dict[int, float] = defaultdict(lambda: fine)  # The keys are vertices.
        self._clash_fines: dict[int, float] = defaultdict(lambda: fine)  # The keys are edges.
        self._row_fines: dict[int, float] = defaultdict(lambda: fine)

    @property
    def _fines(self) -> tuple[dict[int, float], ...]:
        """Return the three tables of fines, in the order of `_Faults`."""
        return self._overload_fines, self._clash_fines, self._row_fines

    # These methods search.

    def mend(self, deadline: Deadline, rounds: int) -> bool:
        """Move edges near what is broken, under rising fines, and tell whether all is mended.

        This is the breakout method of Morris (1993).
        """
        self._reset_fines(0.5 * self._unit)
        for _ in range(rounds):
            if not (near := self._raise_fines()) or not deadline.left or self._tries <= 0:
                break
            self._improve(near, deadline, is_mending=True)
        return not self._raise_fines()

    def shake(
        self, sweeps: int, heat: float, random: np.random.Generator, deadline: Deadline
    ) -> bool:
        """Make random moves until nothing is broken, and return whether that came about.

        A move that costs more passes with Boltzmann's odds at this `heat`. After each sweep the
        fines of what is broken rise, and all fines fade, so it does not stay in one dead end.
        """
        least = _SETTINGS.least_fine * self._unit
        if self._least_fine != least:
            self._reset_fines(least)
        for _ in range(sweeps):
            edges = random.integers(len(self.names), size=_SETTINGS.sweep).tolist()
            limits = random.exponential(heat * self._unit, _SETTINGS.sweep).tolist()
            for edge, limit in zip(edges, limits, strict=True):
                if move := self._best_move(edge, limit, is_mending=True):
                    self._apply(*move[1:])
            if not any(faults := self._faults()):
                return True
            if not deadline.left:
                break
            self._shift_fines(faults)
        return False

    def copy(self) -> "FinedForest":
        """Return the same forest, with fines of its own."""
        other = FinedForest(self._graph, np.zeros(len(self._network.edges)))
        other.hang([edge for edge in self._links if edge != _NONE])
        return other

    def descend(self, edges: list[int], deadline: Deadline) -> float:
        """Improve a feasible layout by bringing these edges in, and return the change in cost."""
        self._reset_fines(np.inf)
        return self._improve(edges, deadline, is_mending=False)

    def cost(self) -> float:
        """Return the forest's cost, with each edge priced for its load."""
        links = zip(self._links, self._loads, strict=True)
        return sum(self._weights[edge] * self._price[load] for edge, load in links if edge != _NONE)

    def _faults(self) -> "_Faults":
        """List the overloaded vertices, the edges that clash, and the broken rows."""
        links = [(vertex, edge) for vertex, edge in enumerate(self._links) if edge != _NONE]
        return _Faults(
            [vertex for vertex, edge in links if self._loads[vertex] > self._capacities[edge]],
            [edge for _, edge in links if self._clashes[edge]],
            [row for row, total in enumerate(self._totals) if self._excess(row, total)],
        )

    def _shift_fines(self, faults: "_Faults") -> None:
        """Let all fines fade a little, and raise those of the present faults."""
        for fines, broken in zip(self._fines, faults, strict=True):
            for key, fine in fines.items():
                fines[key] = fine + _SETTINGS.fading * (self._least_fine - fine)
            for key in broken:
                fines[key] += _SETTINGS.fine_rise * self._unit

    def _raise_fines(self) -> list[int]:
        """Raise the fines of what is broken, and return the edges that may mend it."""
        faults = self._faults()
        for fines, broken in zip(self._fines, faults, strict=True):
            for key in broken:
                fines[key] *= _SETTINGS.fine_growth
        if faults.rows:
            return self.every
        crossed = set(faults.clashing)
        troubled = {vertex for vertex, edge in enumerate(self._links) if edge in crossed}
        troubled.update(faults.overloaded)
        return self._around(
            vertex
            for vertex in range(len(self._links))
            if not troubled.isdisjoint(self._path(vertex))
        )

    def _around(self, vertices: Iterator[int]) -> list[int]:
        """List the candidate edges at these vertices once each, apart from those at roots."""
        return list(
            {
                edge: None
                for vertex in vertices
                if not self._is_root[vertex]
                for edge in self._stars[vertex]
            }
        )

    def _improve(self, edges: list[int], deadline: Deadline, *, is_mending: bool) -> float:
        """Make gaining moves of these edges, and of those near a move, and return the change."""
        waiting = dict.fromkeys(edges)
        allowed = set(edges) if edges is self.likely else None
        change = 0.0
        while waiting and deadline.left and (self._tries > 0 or not is_mending):
            self._tries -= 1
            edge, _ = waiting.popitem()
            if move := self._best_move(edge, -self._tolerance, is_mending=is_mending):
                delta, *how = move
                touched = [*self._ends[edge], how[-1], self._parents[how[-1]]]
                self._apply(*how)
                change += delta
                near = self._around(iter(touched))
                waiting.update(
                    dict.fromkeys(near if allowed is None else allowed.intersection(near))
                )
        return change

    def _path(self, vertex: int) -> list[int]:
        """List the vertices from this one up to the last before its root."""
        path = []
        while self._links[vertex] != _NONE:
            path.append(vertex)
            vertex = self._parents[vertex]
        return path

    def _best_move(
        self, edge: int, limit: float, *, is_mending: bool
    ) -> tuple[float, int, int, int] | None:
        """Return the best move that brings an edge in, if it changes the cost by less than `limit`.

        A move is its change, the edge, its lower end, and the vertex whose own edge goes.
        """
        one, other = self._ends[edge]
        is_held = edge in (self._links[one], self._links[other])
        if is_held or len(self._clashes[edge]) > (2 if is_mending else 1):
            return None
        paths = self._path(one), self._path(other)
        while paths[0] and paths[1] and paths[0][-1] == paths[1][-1]:
            paths[0].pop()
            paths[1].pop()
        best = None
        for lower, path, beyond in (one, *paths), (other, *paths[::-1]):
            for place, top in enumerate(path):
                gone = self._links[top]
                if self._is_flat and not is_mending and self._weights[gone] <= self._weights[edge]:
                    continue
                delta = self._flow_change(edge, path, place, beyond)
                if (delta < limit or is_mending) and (
                    delta := delta + self._side_change(edge, gone)
                ) < limit:
                    limit = delta
                    best = delta, edge, lower, top
        return best

    def _flow_change(self, edge: int, path: list[int], place: int, beyond: list[int]) -> float:
        """Return the change in cost and fines if the subtree at `path[place]` hangs from `path[0]`.

        Its load then goes up the other path, `beyond`.
        """
        loads = self._loads
        links = self._links
        weights = self._weights
        capacities = self._capacities
        price = self._price
        fines = self._overload_fines
        moved = loads[path[place]]
        change = weights[edge] * price[moved]
        fined = fines[path[0]] * (moved - capacities[edge]) if moved > capacities[edge] else 0.0
        for at, vertex in enumerate(path + beyond):
            old = loads[vertex]
            new = abs(old - moved) if at < len(path) else old + moved
            link = links[vertex]
            change += weights[link] * (price[new] - price[old])
            if new > capacities[link]:
                payer = self._parents[vertex] if at < place else vertex
                fined += fines[payer] * (new - capacities[link])
            if old > capacities[link]:
                fined -= fines[vertex] * (old - capacities[link])
        return change + fined / self._mean_demand

    def _side_change(self, edge: int, gone: int) -> float:
        """Return the change in the fines for clashes and rows, if `edge` replaces `gone`."""
        change = 0.0
        fines = self._clash_fines
        for changed, sign in (edge, 1), (gone, -1):
            for each in self._clashes[changed]:
                if each != gone:
                    change += sign * (fines[each] + fines[changed])
        totals: dict[int, float] = {}
        for changed, sign in (edge, 1), (gone, -1):
            for row, value in self._entries[changed]:
                totals[row] = totals.get(row, self._totals[row]) + sign * value
        for row, total in totals.items():
            if more := self._excess(row, total) - self._excess(row, self._totals[row]):
                change += self._row_fines[row] * more
        return change

    def _excess(self, row: int, total: float) -> float:
        """Return how far a total lies outside the row's range, ignoring rounding noise."""
        least, most = self._ranges[row]
        excess = max(least - total, total - most)
        return excess if excess > 1e-9 else 0.0

    def _apply(self, edge: int, lower: int, top: int) -> None:
        """Hang the subtree at `top` from its vertex `lower`, by this edge."""
        moved = self._loads[top]
        self._count(self._links[top], -1)
        self._count(edge, 1)
        for vertex in self._path(self._parents[top]):
            self._loads[vertex] -= moved
        path = self._path(lower)
        parent = sum(self._ends[edge]) - lower
        for vertex in self._path(parent):
            self._loads[vertex] += moved
        load = moved
        for vertex in path[: path.index(top) + 1]:
            self._links[vertex], edge = edge, self._links[vertex]
            self._loads[vertex], load = load, moved - self._loads[vertex]
            self._parents[vertex] = parent
            parent = vertex

    def _count(self, edge: int, change: int) -> None:
        """Update the clashes and the rows' totals for an edge that enters or leaves."""
        update = set.add if change > 0 else set.discard
        for partner in self._partners[edge]:
            update(self._clashes[partner], edge)
        for row, value in self._entries[edge]:
            self._totals[row] += change * value


class _Faults(NamedTuple):
    """The faults list what a layout breaks."""

    overloaded: list[int]  # The edge that leaves each of these vertices is overloaded.
    clashing: list[int]  # These edges cross or conflict.
    rows: list[int]


class _Partners(dict[int, list[int]]):
    """The partners map an edge to those that it clashes with. Each list is made on first use."""

    def __init__(self, size: int, pairs: Pairs) -> None:
        """Index the `pairs`, each of which is listed both ways round."""
        super().__init__()
        self._others = pairs[np.argsort(pairs[:, 0], kind="stable"), 1].astype(np.int32)
        self._starts = np.append(0, np.cumsum(np.bincount(pairs[:, 0], minlength=size)))

    def __missing__(self, edge: int) -> list[int]:
        self[edge] = partners = self._others[self._starts[edge] : self._starts[edge + 1]].tolist()
        return partners


class _LoadPrices(dict[int, float]):
    """Prices go by load. An edge with no load is gone, and costs nothing."""

    def __init__(self, network: Network) -> None:
        super().__init__({0: 0.0})
        self._network = network

    def __missing__(self, load: int) -> float:
        self[load] = price = float(self._network.price_of(np.array(load)))
        return price
