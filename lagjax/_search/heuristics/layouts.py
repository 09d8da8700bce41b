"""Layouts of a network: savings, a repair from the relaxation, and moves of whole subtrees."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from lagjax._model.loads import LoadedTrees
from lagjax._model.network import Network
from subproblems.host_trees import Partition, spanning_forest
from subproblems.support.bitsets import neighbour_lists
from subproblems.support.clock import Deadline
from subproblems.support.ragged import ranks_within
from subproblems.support.shapes import Indices, PerEdge

_SUPPORT = 0.02
_MENDING_ROUNDS = 15
_MOST_TRIES = 5000  # moves, to mend it; where that fails, a dive does better
_RAISE = 1.6
_ALL = 12  # edges a vertex; with no more, all are candidates
_NONE = -1


def laid_out(oracle: LoadedTrees, point: PerEdge | None, deadline: Deadline) -> Indices | None:
    """A solution of the model: near the `point`, or else from savings or from sectors."""
    use = _use(oracle, point)
    layouts = [] if point is None else [_built(_candidates(oracle, use), use, deadline)]
    if not any(layouts) and not oracle.is_narrowed:
        if (sectors := swept(oracle.network)).any():
            layouts.append(_built(_candidates(oracle, sectors), sectors, deadline))
        layouts.append(_built(_candidates(oracle, 0 * use), use, deadline, by_savings=True))
    best = min(filter(None, layouts), key=Layout.cost, default=None)
    return None if best is None else oracle.variables_of(best.tree)


def _built(
    graph: "Candidates", use: PerEdge, deadline: Deadline, *, by_savings: bool = False
) -> "Layout | None":
    layout = Layout(graph, use)
    if not (layout.build(by_savings=by_savings) and layout.mend(deadline, _MENDING_ROUNDS)):
        return None
    layout.descend(layout.every, deadline)
    return layout


def swept(network: Network) -> PerEdge:
    """Marks a short tree in each of the sectors that fill a feeder. No two of those cross."""
    use = np.zeros(len(network.edges))
    if network.crossings is None:
        return use
    roots = np.flatnonzero(network.is_root)
    offsets = network.crossings.points[:, None] - network.crossings.points[roots]
    nearest = np.linalg.norm(offsets, axis=2).argmin(axis=1)
    across, up = offsets[np.arange(len(nearest)), nearest].T
    angles = np.arctan2(up, across)
    sectors = np.full(len(nearest), -1)
    for place in range(len(roots)):
        own = np.flatnonzero((nearest == place) & ~network.is_root)
        own = own[np.argsort(angles[own], kind="stable")]
        gaps = np.diff(angles[own], prepend=angles[own[-1:]] - 2 * np.pi)
        room = 0
        for vertex in np.roll(own, -gaps.argmax() if len(own) else 0).tolist():
            if network.demands[vertex] > room:
                sector = vertex
                room = network.largest
            sectors[vertex] = sector
            room -= network.demands[vertex]

    ends = sectors[network.edges]
    usable = network.capacities > 0
    inner = np.flatnonzero(usable & (ends[:, 0] == ends[:, 1]) & (ends[:, 0] >= 0))
    use[inner[spanning_forest(len(sectors), network.edges[inner], network.weights[inner])]] = 1
    feeders = np.flatnonzero(usable & (ends.min(axis=1) < 0) & (ends.max(axis=1) >= 0))
    feeders = feeders[np.argsort(network.weights[feeders], kind="stable")]
    use[feeders[ranks_within(ends[feeders].max(axis=1)) == 0]] = 1
    return use


def layout_rounds(
    oracle: LoadedTrees,
    point: PerEdge | None,
    random: np.random.Generator,
    deadline: Deadline,
) -> Iterator[list[Indices]]:
    """Repairs of ever other points near this one."""
    use = _use(oracle, point)
    graph = _candidates(oracle, use)
    while True:
        noise = random.lognormal(0, random.uniform(0.1, 0.6), len(use))
        layout = _built(graph, 0.01 * noise if point is None else use * noise, deadline)
        found = None if layout is None else oracle.variables_of(layout.tree)
        yield [] if found is None else [found]


def _use(oracle: LoadedTrees, point: PerEdge | None) -> PerEdge:
    size = len(oracle.network.edges)
    return np.zeros(size) if point is None else np.bincount(oracle.edge_of, point, size)


def _candidates(oracle: LoadedTrees, use: PerEdge) -> "Candidates":
    """Each vertex's cheapest edges, the feeders, those in `use`, and enough for a forest."""
    network = oracle.network
    edges = np.unique(oracle.edges)
    if len(edges) <= _ALL * oracle.vertices:
        if oracle not in _known:
            _known[oracle] = Candidates(network, edges)
        return _known[oracle]
    ends = network.edges[edges]
    is_kept = network.is_near[edges]
    is_kept |= network.is_root[ends].any(axis=1) | (use[edges] > _SUPPORT)
    is_kept |= np.isin(
        edges, network.rows.edges[network.rows.lower_limits[network.rows.owners] > 0]
    )
    is_kept[spanning_forest(oracle.vertices, ends, network.weights[edges])] = True
    return Candidates(network, edges[is_kept])


class Candidates:
    """Some of a network's edges, numbered anew, in plain lists for a search in Python."""

    def __init__(self, network: Network, names: Indices) -> None:
        self.network = network
        self.names = names
        self.ends: list[list[int]] = network.edges[names].tolist()
        self.weights: list[float] = network.weights[names].tolist()
        self.capacities: list[int] = network.capacities[names].tolist()
        self.price = _Prices(network)
        self.stars: list[list[int]] = [[] for _ in network.is_root]
        for edge, ends in enumerate(self.ends):
            for end in ends:
                self.stars[end].append(edge)
        self.partners = neighbour_lists(len(names), network.clashes(names, names))
        self.partners = [np.unique(own).tolist() for own in self.partners]

        rows = network.rows.restricted(np.isin(np.arange(len(network.edges)), names))
        rows = rows.divided(rows.largest_entries)
        self.entries: list[list[tuple[int, float]]] = [[] for _ in names]
        for row, edge, value in zip(
            rows.owners.tolist(), rows.edges.tolist(), rows.coefficients.tolist(), strict=True
        ):
            self.entries[edge].append((row, value))
        self.ranges = list(zip(rows.lower_limits.tolist(), rows.limits.tolist(), strict=True))
        self.unit = float(np.median(np.abs(network.weights[names])) * network.prices[-1]) or 1.0


_known: WeakKeyDictionary[LoadedTrees, Candidates] = WeakKeyDictionary()


class Layout:
    """A forest on some candidate edges. It may break constraints, at a fine for each."""

    def __init__(self, graph: Candidates, use: PerEdge) -> None:
        self._network = network = graph.network
        self.names = graph.names
        self.every = list(range(len(graph.names)))
        self.likely = np.flatnonzero(use[graph.names] > _SUPPORT).tolist()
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
        self._mean_demand = float(network.demands.sum() / np.sum(~network.is_root))
        self._tolerance = 1e-9 * self._unit
        self._tries = _MOST_TRIES + 5 * len(self._is_root)
        self._clear()

    @property
    def tree(self) -> Indices:
        return self.names[sorted(edge for edge in self._links if edge != _NONE)]

    # Building.

    def build(self, *, by_savings: bool) -> bool:
        """Join what fits: as Esau and Williams (1966) do, or in the order of use."""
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
            if is_feeder:  # a root stays apart, so that each feeder has its own total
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
        while waiting:
            old, edge = heapq.heappop(waiting)
            if (new := key(edge)) > old:
                heapq.heappush(waiting, (new, edge))
            else:
                join(edge, strictly=True)
        for edge in sorted(
            self.every, key=lambda edge: (len(self._clashes[edge]), self._weights[edge])
        ):
            join(edge, strictly=False)
        return self.hang(chosen)

    def hang(self, chosen: Sequence[int] | Indices) -> bool:
        """Make these edges the forest. Returns whether they reach every vertex."""
        self._clear()
        if (hung := self._network.hung(self.names[chosen])) is None:
            return False
        for edge, tail, load in zip(map(int, chosen), *(own.tolist() for own in hung), strict=True):
            self._links[tail] = edge
            self._parents[tail] = sum(self._ends[edge]) - tail
            self._loads[tail] = load
            self._count(edge, 1)
        return True

    def _gate(self, vertex: int) -> float:
        """The weight of its cheapest feeder; 0 at a root."""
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
        return any(
            value > 0 and self._ranges[row][1] < self._totals[row] + value
            for row, value in self._entries[edge]
        )

    def _clear(self) -> None:
        size = len(self._is_root)
        self._parents = [_NONE] * size
        self._links = [_NONE] * size
        self._loads = [0] * size
        self._clashes: list[set[int]] = [set() for _ in self.names]  # among the forest's edges
        self._totals = [0.0] * len(self._ranges)
        self._reset_fines(self._unit)

    def _reset_fines(self, fine: float) -> None:
        self._overload_fines: dict[int, float] = defaultdict(
            lambda: fine / self._mean_demand
        )  # by vertex
        self._clash_fines: dict[int, float] = defaultdict(lambda: fine)  # by edge
        self._row_fines = [fine] * len(self._ranges)

    # Searching.

    def mend(self, deadline: Deadline, rounds: int) -> bool:
        """Move edges near what is broken, whose fines rise until it is not (Morris, 1993)."""
        self._reset_fines(0.5 * self._unit)
        for _ in range(rounds):
            if not (near := self._raise_fines()) or not deadline.left or self._tries <= 0:
                break
            self._improve(near, deadline, is_mending=True)
        return not self._raise_fines()

    def descend(self, edges: list[int], deadline: Deadline) -> float:
        """From a feasible layout. Returns the change in its cost."""
        self._reset_fines(np.inf)
        return self._improve(edges, deadline, is_mending=False)

    def cost(self) -> float:
        held = zip(self._links, self._loads, strict=True)
        return sum(self._weights[edge] * self._price[load] for edge, load in held if edge != _NONE)

    def _raise_fines(self) -> list[int]:
        """Returns the edges that may mend something."""
        troubled = set()
        for vertex, edge in enumerate(self._links):
            if edge != _NONE and self._loads[vertex] > self._capacities[edge]:
                self._overload_fines[vertex] *= _RAISE
                troubled.add(vertex)
            if edge != _NONE and self._clashes[edge]:
                self._clash_fines[edge] *= _RAISE
                troubled.add(vertex)
        broken = {row for row, total in enumerate(self._totals) if self._excess(row, total)}
        for row in broken:
            self._row_fines[row] *= _RAISE
        if broken:
            return self.every
        return self._around(
            vertex
            for vertex in range(len(self._links))
            if not troubled.isdisjoint(self._path(vertex))
        )

    def _around(self, vertices: Iterator[int]) -> list[int]:
        return list(
            {
                edge: None
                for vertex in vertices
                if not self._is_root[vertex]
                for edge in self._stars[vertex]
            }
        )

    def _improve(self, edges: list[int], deadline: Deadline, *, is_mending: bool) -> float:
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
        """From a vertex up to the last before its root."""
        path = []
        while self._links[vertex] != _NONE:
            path.append(vertex)
            vertex = self._parents[vertex]
        return path

    def _best_move(
        self, edge: int, limit: float, *, is_mending: bool
    ) -> tuple[float, int, int, int] | None:
        """Its change, the `edge`, its lower end, and the vertex whose own edge goes."""
        one, other = self._ends[edge]
        is_held = edge in (self._links[one], self._links[other])
        if is_held or len(self._clashes[edge]) > (2 if is_mending else 1):
            return None
        paths = self._path(one), self._path(other)
        while paths[0] and paths[1] and paths[0][-1] == paths[1][-1]:
            paths[0].pop()
            paths[1].pop()
        best = None
        for lower, own, beyond in (one, *paths), (other, *paths[::-1]):
            for place, top in enumerate(own):
                gone = self._links[top]
                if self._is_flat and not is_mending and self._weights[gone] <= self._weights[edge]:
                    continue
                delta = self._flow_change(edge, own, place, beyond)
                if (delta < limit or is_mending) and (
                    delta := delta + self._side_change(edge, gone)
                ) < limit:
                    limit = delta
                    best = delta, edge, lower, top
        return best

    def _flow_change(self, edge: int, own: list[int], place: int, beyond: list[int]) -> float:
        """The subtree at `own[place]` hangs from `own[0]`, and its load goes up the other path."""
        loads = self._loads
        links = self._links
        weights = self._weights
        capacities = self._capacities
        price = self._price
        fines = self._overload_fines
        moved = loads[own[place]]
        change = weights[edge] * price[moved]
        if moved > capacities[edge]:
            change += fines[own[0]] * (moved - capacities[edge])
        for at, vertex in enumerate(own + beyond):
            old = loads[vertex]
            new = abs(old - moved) if at < len(own) else old + moved
            link = links[vertex]
            change += weights[link] * (price[new] - price[old])
            if new > capacities[link]:
                change += fines[self._parents[vertex] if at < place else vertex] * (
                    new - capacities[link]
                )
            if old > capacities[link]:
                change -= fines[vertex] * (old - capacities[link])
        return change

    def _side_change(self, edge: int, gone: int) -> float:
        change = 0.0
        fines = self._clash_fines
        for own, sign in (edge, 1), (gone, -1):
            for each in self._clashes[own]:
                if each != gone:
                    change += sign * (fines[each] + fines[own])
        totals: dict[int, float] = {}
        for own, sign in (edge, 1), (gone, -1):
            for row, value in self._entries[own]:
                totals[row] = totals.get(row, self._totals[row]) + sign * value
        for row, total in totals.items():
            if more := self._excess(row, total) - self._excess(row, self._totals[row]):
                change += self._row_fines[row] * more
        return change

    def _excess(self, row: int, total: float) -> float:
        least, most = self._ranges[row]
        excess = max(least - total, total - most)
        return excess if excess > 1e-9 else 0.0

    def _apply(self, edge: int, lower: int, top: int) -> None:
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
        update = set.add if change > 0 else set.discard
        for partner in self._partners[edge]:
            update(self._clashes[partner], edge)
        for row, value in self._entries[edge]:
            self._totals[row] += change * value


class _Prices(dict[int, float]):
    """By load. An edge with none is gone, and costs nothing."""

    def __init__(self, network: Network) -> None:
        super().__init__({0: 0.0})
        self._network = network

    def __missing__(self, load: int) -> float:
        self[load] = price = float(self._network.price_of(np.array(load)))
        return price
