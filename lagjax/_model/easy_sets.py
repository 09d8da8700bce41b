"""Define the oracles for 1-trees, arborescences and assignments."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from lagjax._model.oracles import Oracle, Sizes, SpanningTrees, Subsets
from lagjax._util.needs import Needs
from subproblems.support import sparse
from subproblems.support.clock import compiling, now
from subproblems.support.ragged import capacity, padded
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, PerVariable

if TYPE_CHECKING:
    from subproblems.oracles import TracedOracle


@dataclass(frozen=True)
class EasySetSettings:
    """Hold the tuned numbers that keep the host's oracles within their time."""

    # An arborescence gives no margins beyond this many arcs times rounds of contraction.
    most_margin_work: float = 5e6
    # It always gets this many rounds.
    least_rounds: int = 16
    # A larger table gets fresh pages from the system, which is slow.
    kept_numbers: int = 2**25
    # An assignment up to this size is over in a moment, even at worst.
    largest_unsampled: int = 500
    # The time of a larger one is estimated from one worker and one job in this many.
    sampling: int = 4


_SETTINGS = EasySetSettings()
# A sum of costs may have this many binary digits, which leaves room for differences of sums.
_DIGITS = 48
_WIDE = 2.0**10  # A cost above this many times what is at stake counts as only that dear.
# The checker's reduced costs differ from ours by less than this share of the largest cost.
_SHAVING = 2.0**-30


class OneTrees(Oracle):
    """A 1-tree is a spanning tree of all the vertices but 0, with two edges at vertex 0."""

    count: int

    def __init__(self, vertices: int, edges: Edges) -> None:
        self.vertices = self.count = vertices
        self.edges = edges
        self.size = len(edges)
        is_at_zero = (edges[:, 0] == 0) | (edges[:, 1] == 0)
        self._star = np.flatnonzero(is_at_zero)
        self._rest = np.flatnonzero(~is_at_zero)
        self._pair = Subsets(len(self._star), 2)
        self._trees = SpanningTrees(vertices - 1, edges[self._rest] - 1)

    def admits(self, solution: Indices) -> bool:
        star, rest = self._parts(solution)
        return self._pair.admits(star) and self._trees.admits(rest)

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        """Return a plain reason why the graph has no 1-tree, if it has none."""
        if len(self._star) < 2:
            return "vertex 0 has fewer than two edges"
        reason = self._trees.obstacle(range(1, self.vertices))
        return reason and f"without vertex 0, {reason}"

    def restricted(self, kept: Mask) -> "OneTrees":
        return OneTrees(self.vertices, self.edges[kept])

    def needs(self, costs: PerVariable) -> Needs:
        return self._trees.needs(costs)

    @property
    def margin_needs(self) -> Needs:
        return self._trees.margin_needs

    def cheapest(self, costs: PerVariable) -> Indices:
        star = self._star[self._pair.cheapest(costs[self._star])]
        return np.append(star, self._rest[self._trees.cheapest(costs[self._rest])])

    def margins(self, costs: PerVariable, cheapest: Indices) -> PerVariable:
        return self._of_both("margins", costs, cheapest)

    def entry_costs(self, costs: PerVariable, cheapest: Indices) -> PerVariable:
        return self._of_both("entry_costs", costs, cheapest)

    def traced(self, sizes: Sizes, *, with_required: bool = False) -> "TracedOracle":
        from subproblems.oracles import TracedOneTrees, traced_graph

        return TracedOneTrees(traced_graph(self.vertices, self.edges, sizes, "auto"))

    def for_search(self, sizes: Sizes, *, has_many_lanes: bool) -> "TracedOracle":
        from subproblems.oracles import TracedOneTrees

        return TracedOneTrees(self._whole.for_search(sizes, has_many_lanes=has_many_lanes).graph)

    @property
    def lane_seconds(self) -> float:
        return self._whole.lane_seconds

    @cached_property
    def _whole(self) -> SpanningTrees:
        """Return the oracle for the spanning trees of the same graph, vertex 0 included."""
        return SpanningTrees(self.vertices, self.edges)

    def _parts(self, solution: Indices) -> tuple[Indices, Indices]:
        """Split a solution into its edges at vertex 0 and the rest, by each part's own numbers."""
        is_at_zero = (self.edges[solution] == 0).any(axis=1)
        star = np.searchsorted(self._star, solution[is_at_zero])
        return star, np.searchsorted(self._rest, solution[~is_at_zero])

    def _of_both(self, method: str, costs: PerVariable, cheapest: Indices) -> PerVariable:
        """Call a method of both parts' oracles, and join their values for each variable."""
        star, rest = self._parts(cheapest)
        values = np.empty(self.size)
        values[self._star] = getattr(self._pair, method)(costs[self._star], star)
        values[self._rest] = getattr(self._trees, method)(costs[self._rest], rest)
        return values


def on_grid(costs: PerVariable, digits: int) -> PerVariable:
    """Round the costs down to so many binary digits, counted from the top of the largest."""
    largest = np.abs(costs).max(initial=0, where=np.isfinite(costs))
    unit = math.ldexp(1, max(math.frexp(largest)[1] - digits, -1074))
    floors = np.floor(costs / unit) * unit
    return np.where(floors > costs, floors - unit, floors)  # The quotient may underflow.


class Adding(Oracle):
    """An adding oracle sums costs, and so can make rounding errors.

    It first rounds the costs down to a grid so coarse that float64 adds them with no error.
    """

    noun = "variables"
    narrows = False

    def loosened(self) -> Subsets:
        return Subsets(self.size, self.count)

    def resolved(self, costs: PerVariable) -> PerVariable:
        """Round the costs down to the grid.

        A prohibitive cost is lowered first, to keep that fine.
        """
        free = np.isfinite(costs)
        largest = costs.max(initial=0, where=free)
        gains = -costs.sum(where=free & (costs < 0))
        coarse = on_grid(costs, self.exact_digits)
        if largest <= _WIDE * max(gains, costs.min(initial=np.inf, where=free)):
            return coarse
        chosen = self.cheapest(coarse)
        stake = gains + max(costs[chosen[free[chosen]]].sum(), 0)
        if not 0 < 2 * _WIDE * stake < largest:
            return coarse
        return self.resolved(np.where(free, np.minimum(costs, _WIDE * stake), costs))

    @property
    def exact_digits(self) -> int:
        return _DIGITS - self._terms.bit_length()

    @property
    def _terms(self) -> int:
        """Return the most terms that one sum has."""
        return self.most

    def _solved(self, costs: PerVariable) -> tuple[Mask, bool]:
        """Return the mask of the cheapest solution, and whether any respects the infinite costs."""
        (chosen, cost), _ = self._from_kernel("argmin", costs)
        return chosen[: self.size], bool(cost < np.inf)

    def _margins(self, costs: PerVariable) -> PerVariable:
        """Return the margins, for an oracle whose traced form has them as a method."""
        margins, exponent = self._from_kernel("margins", costs)
        return np.ldexp(margins[: self.size], exponent)

    def _from_kernel(self, method: str, costs: PerVariable) -> tuple[Any, int]:
        """Ask the loop's own kernel in float64, and return the exponent of its unit too.

        The costs are scaled to about 1, since XLA would take very small numbers for 0.
        """
        from subproblems.oracles import on_host

        size = self._host_sizes[1]
        finite = np.where(np.isfinite(costs), costs, 0)
        exponent = math.frexp(np.abs(finite).max())[1]
        masks = padded(costs == -np.inf, size), padded(~(costs < np.inf), size)
        scaled = padded(np.ldexp(finite, -exponent), size)
        return on_host(self._kernel, scaled, masks, method=method), exponent

    @property
    def _host_sizes(self) -> Sizes:
        """Return the padded sizes for calls from the host, so that few programs are compiled."""
        return capacity(self.vertices, 16, 2), capacity(self.size, 128)

    @cached_property
    def _kernel(self) -> "TracedOracle":
        """Return the compiled oracle that answers calls from the host."""
        return self.traced(self._host_sizes)


class Arborescences(Adding):
    """An arborescence has one arc into each vertex, and a path to each from the root."""

    count: int
    narrows = True

    def __init__(self, vertices: int, arcs: Edges, root: int) -> None:
        self.vertices = vertices
        self.arcs = arcs
        self.root = root
        self.size = len(arcs)
        self.count = vertices - 1
        self.table_size = 3 * capacity(vertices, 32, 2) ** 2

    def needs(self, costs: PerVariable) -> Needs:
        """Estimate the needs of three tables of all pairs, in the loop and again on the host."""
        fresh = max(self.table_size - _SETTINGS.kept_numbers, 0)
        closing = 8e-9 * self.table_size + 2.5e-8 * fresh + 1e-7 * self.size
        return Needs.measured(1.5 * closing, closing, 14 * self.table_size + 100 * self.size)

    @property
    def margin_needs(self) -> Needs:
        seconds = 3e-8 * self.size * self._most_rounds + 3e-4 * self._most_rounds
        return Needs.measured(seconds, 0, 80 * self.size)

    @property
    def _most_rounds(self) -> int:
        """Return how many rounds of contraction the margins get. Each looks at all the arcs.

        Cycles may nest as deep as there are vertices.
        """
        affordable = _SETTINGS.most_margin_work / (self.size + 1e4)
        return int(min(max(affordable, _SETTINGS.least_rounds), self.vertices))

    def admits(self, solution: Indices) -> bool:
        return len(solution) == self.count and bool(self._reached(self.arcs[solution]).all())

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        if (reached := self._reached(self.arcs)).all():
            return None
        return f"no path leads from the root, {self.root}, to vertex {reached.argmin()}"

    def restricted(self, kept: Mask) -> "Arborescences":
        return Arborescences(self.vertices, self.arcs[kept], self.root)

    def cheapest(self, costs: PerVariable) -> Indices:
        """Return the arcs of a cheapest arborescence."""
        chosen = np.flatnonzero(self._solved(costs)[0])
        if len(chosen) < self.count:  # Any solution will do, although it has an infinite cost.
            return np.flatnonzero(self._solved(np.zeros(self.size))[0])
        return chosen

    def margins(self, costs: PerVariable, cheapest: Indices) -> PerVariable:
        """Return the reduced costs under Edmonds' dual solution, or zeros if that is too slow."""
        tails, heads = self.arcs.T
        is_forced = costs == -np.inf
        is_barred = np.isin(heads, [self.root, *heads[is_forced]]) | (tails == heads)
        reduced = np.where(is_forced, 0, np.where(is_barred, np.inf, costs))
        sets = np.arange(self.vertices)
        for _ in range(self._most_rounds):
            entering = np.flatnonzero((sets[tails] != sets[heads]) & (reduced < np.inf))
            least = np.full(self.vertices, np.inf)
            np.minimum.at(least, sets[heads[entering]], reduced[entering])
            reduced[entering] -= least[sets[heads[entering]]]
            tight = self._graph(self.arcs[reduced == 0])
            count, merged = sparse.csgraph.connected_components(tight, connection="strong")
            if count == sets.max() + 1:
                largest = np.abs(costs).max(initial=0, where=np.isfinite(costs))
                return np.maximum(reduced - _SHAVING * largest, 0)
            sets = merged
        return np.zeros(self.size)

    def traced(self, sizes: Sizes, *, with_required: bool = False) -> "TracedOracle":
        """Return the oracle for compiled loops, padded to these sizes."""
        from subproblems.kernels import leaf
        from subproblems.oracles import TracedArborescences, traced_graph

        graph = traced_graph(self.vertices, self.arcs, sizes, "sparse")
        return TracedArborescences(graph, leaf(np.array(self.root, np.uint32)))

    def _graph(self, arcs: Edges) -> "sparse.csr_array":
        return sparse.csr_array((np.ones(len(arcs)), arcs.T.astype(np.int32)), (self.vertices,) * 2)

    def _reached(self, arcs: Edges) -> Mask:
        """Mark the vertices that these arcs reach from the root."""
        order, _ = sparse.csgraph.breadth_first_order(self._graph(arcs), self.root)
        return np.bincount(order, minlength=self.vertices) > 0


def _linear_sum_assignment() -> Callable[[Matrix], tuple[Indices, Indices]]:
    """Import SciPy's solver, in time that counts as compilation."""
    with compiling():
        from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment


class Assignments(Adding):
    """An assignment gives each row of a table one column. Variable i·n + j gives j to row i."""

    count: int
    bucket: int

    def __init__(self, order: int) -> None:
        self.count = order
        self.size = order**2
        self.bucket = capacity(order, 8, 4)
        self.table_size = 2 * self.bucket**2

    def needs(self, costs: PerVariable) -> Needs:
        """Estimate the time, which lies between n² and n³. A large table is timed on a sample."""
        memory = 40 * self.size
        if self.count <= _SETTINGS.largest_unsampled:
            closing = 1.3e-9 * self.count**3
            return Needs.measured(2 * closing, closing, memory)
        sample = costs.reshape(self.count, self.count)[:: _SETTINGS.sampling, :: _SETTINGS.sampling]
        _linear_sum_assignment()
        started = now()
        Assignments(len(sample)).cheapest(sample.ravel())
        # The sample fits in the cache, hence the factor of 2.
        closing = (now() - started) * 2 * _SETTINGS.sampling**3
        return Needs(2 * closing, closing, memory)

    @property
    def margin_needs(self) -> Needs:
        return Needs.measured(1.5e-9 * self.count**3, 0, 50 * self.size)

    def admits(self, solution: Indices) -> bool:
        every = list(range(self.count))
        return all(sorted(indices.tolist()) == every for indices in np.divmod(solution, self.count))

    def cheapest(self, costs: PerVariable) -> Indices:
        """Return the cells of a cheapest assignment, by SciPy's solver."""
        try:
            rows, columns = _linear_sum_assignment()(self._table(costs))
        except ValueError:  # Any solution will do, although it has an infinite cost.
            rows = columns = np.arange(self.count)
        return rows * self.count + columns

    def margins(self, costs: PerVariable, cheapest: Indices) -> PerVariable:
        """Return the cost of the cheapest cycle of exchanges through each variable.

        Row i takes the column of row k, and the cheapest chain of such moves leads back to i. Floyd
        and Warshall's algorithm finds those chains.
        """
        columns = cheapest % self.count
        table = self._table(costs)[:, columns]
        moves = table - table.diagonal()
        chains = moves.copy()
        for middle in range(self.count):
            np.minimum(chains, chains[:, middle, None] + chains[middle], out=chains)
        cycles = moves + chains.T
        np.fill_diagonal(cycles, np.inf)
        np.fill_diagonal(cycles, cycles.min(axis=1))
        return cycles[:, np.argsort(columns)].ravel()

    def traced(self, sizes: Sizes, *, with_required: bool = False) -> "TracedOracle":
        return self.padded_alike([self], sizes)[0]

    @classmethod
    def padded_alike(cls, members: Sequence[Self], sizes: Sizes) -> list["TracedOracle"]:
        """Return the members' compiled oracles, all padded to the largest one's shape."""
        from subproblems.kernels import leaf
        from subproblems.oracles import Cells, TracedAssignments

        shape = (max(member.bucket for member in members),) * 2
        orders = (np.array(member.count, np.uint32) for member in members)
        return [
            TracedAssignments(Cells.of((int(n),) * 2, shape, sizes[1]), leaf(n)) for n in orders
        ]

    def _table(self, costs: PerVariable) -> Matrix:
        """Return a table of costs, in which a forced entry is the only finite one of its row."""
        table = costs.reshape(self.count, self.count)
        is_forced = table == -np.inf
        return np.where(is_forced, 0, np.where(is_forced.any(axis=1)[:, None], np.inf, table))
