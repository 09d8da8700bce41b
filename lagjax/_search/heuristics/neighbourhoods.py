"""Search variable neighbourhoods of a tree with degree limits (Andrade and Freitas, 2012, §3).

Neighbourhood N has chains of N edge exchanges. After each exchange the overfull vertices are found
anew, and the next must relieve one. That is what makes them work when every limit is 2.
"""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from lagjax._bounds.so_far import Bounds
from lagjax._model import DegreeLimits, StandardModel
from lagjax._search.heuristics.exchanges import cutsets
from lagjax._search.heuristics.greedy import degree_tree
from lagjax._search.state import Search
from lagjax._util.needs import Needs
from subproblems.support.bitsets import from_lines, members, union
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, PerEdge, PerVertex


@dataclass(frozen=True)
class NeighbourhoodSettings:
    """Hold the tuned numbers of the variable neighbourhood search."""

    # This many entering edges are tried at each depth of a chain.
    breadth: tuple[int, ...] = (5, 3, 3, 2, 2)
    # Chains have these lengths: the paper's three, and one more.
    depths: tuple[int, ...] = (1, 2, 3, 5)
    # A shake exchanges at most this many edges.
    largest_shake: int = 4
    # The first list of candidates has this many edges for each vertex.
    candidates_per_vertex: int = 8
    # The list grows after this many rounds without a gain.
    idle_rounds: int = 4
    # A list this long does not grow.
    most_candidates: int = 20_000


_SETTINGS = NeighbourhoodSettings()
# An exchange is the edge that leaves, the one that enters, and their cut.
Exchange = tuple[int, int, int]


class Neighbourhoods:
    """The search works on the `candidates` and the tree's edges, with cuts as sets of bits.

    Edges are ranked, and chains pruned, by their costs under the vertices' multipliers `prices`.
    Those show much better than the weights which edges belong in a good tree.
    """

    def __init__(
        self, model: StandardModel, tree: Indices, candidates: Indices, prices: PerVertex
    ) -> None:
        usable = np.union1d(tree, candidates)
        costs = model.weights[usable] + prices[model.edges[usable]].sum(axis=1)
        self.names = usable[np.argsort(costs, kind="stable")]
        edges = model.edges[self.names]
        in_tree = np.flatnonzero(np.isin(self.names, tree))
        self.ends = edges.tolist()
        self.costs = np.sort(costs).tolist()
        self.weights = model.weights[self.names].tolist()
        rows = from_lines(cutsets(model.num_vertices, edges, in_tree))
        self.cuts = dict(zip(in_tree.tolist(), rows, strict=True))
        self.room = model.get(DegreeLimits).room(tree).tolist()
        self.incident: list[list[int]] = [[] for _ in self.room]
        for edge, ends in enumerate(self.ends):
            for end in ends:
                self.incident[end].append(edge)
        self.stars = [sum(1 << edge for edge in star) for star in self.incident]
        self._note_room()
        self.tolerance = 1e-12 * max(map(abs, self.costs))

    @property
    def tree(self) -> np.ndarray:
        return self.names[list(self.cuts)]

    def descend(self, edges: list[int], deadline: Deadline) -> float:
        """Apply the shortest gaining chains that start at these edges, and return the gain."""
        waiting = dict.fromkeys(edges)
        gain = 0.0
        while waiting and deadline.left:
            if (edge := waiting.popitem()[0]) in self.cuts:
                chains = (c for depth in _SETTINGS.depths for c in self._chains(edge, [], 0, depth))
                if chain := next((c for c in chains if self._gain(c) > self.tolerance), None):
                    gain += self._apply(chain)
                    waiting.update(dict.fromkeys(self._around(chain)))
        return gain

    def shake_and_descend(
        self, rounds: int, random: np.random.Generator, deadline: Deadline
    ) -> None:
        """Shake the tree and descend again, and undo a loss.

        Each failure makes the next shake larger.
        """
        size = 1
        for _ in range(rounds):
            if not deadline.left:
                return
            saved = (dict(self.cuts), list(self.room))
            gain = 0.0
            near = [list(self.cuts)[random.integers(len(self.cuts))]]
            for _ in range(size):
                edge = near[random.integers(len(near))]
                if chains := edge in self.cuts and [*islice(self._chains(edge, [], np.inf, 3), 6)]:
                    gain += self._apply(chain := chains[random.integers(len(chains))])
                    near += self._around(chain)
            if (gain := gain + self.descend(near, deadline)) < 0:
                self.cuts, self.room = saved
                self._note_room()
            size = 1 if gain > self.tolerance else size % _SETTINGS.largest_shake + 1

    def _chains(
        self, leaving: int, chain: list[Exchange], gain: float, depth: int
    ) -> Iterator[list[Exchange]]:
        """Yield feasible ways to go on from `chain` by removing `leaving`, gaining at each step."""
        cut = self.cuts[leaving]
        gain = gain + self.costs[leaving]
        for _, entered, pivot in chain:
            cut ^= pivot if cut >> entered & 1 else 0
        left = [exchange[0] for exchange in chain] + [leaving]
        freed = (end for edge in left for end in self.ends[edge])
        handy = self.open_edges | union(self.stars, freed)
        usable = cut & ((1 << bisect_left(self.costs, gain - self.tolerance)) - 1)
        usable &= ~sum(1 << edge for edge in left)
        # We try mostly edges with a free end, the paper's E0 and E1, and to open a chain some of
        # E2.
        tried = [*islice(members(usable & handy), _SETTINGS.breadth[len(chain)])]
        tried += islice(members(usable & ~handy), 0 if chain or depth < 3 else 2)
        for entering in tried:
            longer = [*chain, (leaving, entering, cut)]
            if not (overfull := self._overfull(longer)):
                yield longer
            elif len(longer) + (len(overfull) + 1) // 2 <= depth:
                for edge in self.incident[overfull[0]]:
                    if edge in self.cuts and edge not in left:
                        yield from self._chains(edge, longer, gain - self.costs[entering], depth)

    def _overfull(self, chain: list[Exchange]) -> list[int]:
        """List the vertices that a chain would take over their limits."""
        gained = [end for _, entering, _ in chain for end in self.ends[entering]]
        lost = [end for leaving, _, _ in chain for end in self.ends[leaving]]
        return [v for v in dict.fromkeys(gained) if gained.count(v) - lost.count(v) > self.room[v]]

    def _apply(self, chain: list[Exchange]) -> float:
        """Make a chain's exchanges, pivot the cuts on them, and return the gain."""
        for leaving, entering, pivot in chain:
            bit = 1 << entering
            del self.cuts[leaving]
            self.cuts.update({edge: cut ^ pivot for edge, cut in self.cuts.items() if cut & bit})
            self.cuts[entering] = pivot
            for old, new in zip(self.ends[leaving], self.ends[entering], strict=True):
                self.room[old] += 1
                self.room[new] -= 1
        self._note_room()
        return self._gain(chain)

    def _gain(self, chain: list[Exchange]) -> float:
        """Return what a chain of exchanges saves."""
        return sum(self.weights[leaving] - self.weights[entering] for leaving, entering, _ in chain)

    def _note_room(self) -> None:
        """Collect the edges at those vertices that have room for another."""
        self.open_edges = union(self.stars, np.flatnonzero(self.room).tolist())

    def _around(self, chain: list[Exchange]) -> list[int]:
        """List the tree's edges that touch a chain."""
        ends = [end for exchange in chain for edge in exchange[:2] for end in self.ends[edge]]
        return [edge for end in ends for edge in self.incident[end] if edge in self.cuts]


# The rest runs this search in rounds, on a list of candidate edges.

MOST_VERTICES = 5000  # The matrix of a tree's cuts limits the size.


def degree_rounds(
    search: Search,
    root: Bounds | None,
    costs: PerEdge,
    deadline: Deadline,
    density: int = _SETTINGS.candidates_per_vertex,
) -> Iterator[list[Indices]]:
    """Yield one tree in each round, and lengthen the list of candidates when it is stuck."""
    model = search.model
    random = search.random
    size = model.num_vertices
    prices = _vertex_prices(model, root)
    idle = 0  # This many rounds have passed since the tree or the list changed.
    candidates, reach = _candidates(model, costs, density)
    noise = 0.2 * reach + 1e-9 * np.ptp(costs)
    tree = search.solution
    while True:
        before = search.upper_bound
        if tree is None:
            yield []
        else:
            state = Neighbourhoods(model, tree, candidates, prices)
            state.descend(list(state.cuts), deadline)
            state.shake_and_descend(min(size // 4, 50), random, deadline)
            yield [state.tree]
        # The list is failing if it is stuck, and an edge outside it could be in a better tree.
        idle = idle + 1 if search.upper_bound == before else 0
        stuck = idle >= _SETTINGS.idle_rounds and len(candidates) < min(
            model.num_variables, _SETTINGS.most_candidates
        )
        if stuck and 2 * reach < search.upper_bound - search.lower_bound:
            density *= 2
            idle = 0
            candidates, reach = _candidates(model, costs, density)
        tree = search.solution
        if tree is None or random.random() < 0.5:
            shakes = noise * random.normal(size=len(candidates)) * random.lognormal(-1, 1)
            shaken = costs.copy()
            shaken[candidates] += shakes
            tree = degree_tree(model, shaken)


def degree_rounds_needs(model: StandardModel) -> Needs:
    entries = 8 * model.num_vertices**2
    return Needs.measured(2e-7 * model.num_variables + 1e-8 * entries, 0, 4 * entries)


def _vertex_prices(model: StandardModel, relaxed: Bounds | None) -> PerVertex:
    """Return the vertices' multipliers, or zeros for a bound that has none, such as `sdp`."""
    by_rows = relaxed.prices.by_rows if relaxed and relaxed.prices else {}
    return by_rows.get(DegreeLimits, np.zeros(model.num_vertices))


def _candidates(model: StandardModel, costs: PerEdge, density: int) -> tuple[Indices, float]:
    """Return the edges nearest to entering the cheapest tree, and their typical distance."""
    entry = model.oracle.entry_costs(costs, model.oracle.cheapest(costs))
    count = min(density * model.num_vertices, len(entry) - 1)
    candidates = np.argpartition(entry, count)[: count + 1]
    return candidates, float(np.median(np.abs(entry[candidates])))
