"""Model a network with capacities by a variable for each arc and each level of its load."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from lagjax._model.network import Network
from lagjax._model.oracles import Oracle, Sizes, SpanningTrees, are_distinct
from lagjax._model.rows import Constraint, Fixings, SparseRows
from lagjax._util.errors import InputError
from lagjax._util.needs import Needs
from lagjax._util.rounding import LEAST_NORMAL, sum_down, sum_up
from subproblems.support.load_tables import LoadProgram, Shape, Slots
from subproblems.support.ragged import capacity, like, namespace, ranges
from subproblems.support.shapes import Edges, Indices, Mask, PerEdge, PerVertex, Vector

if TYPE_CHECKING:
    from subproblems.oracles import TracedOracle


@dataclass(frozen=True)
class LoadSettings:
    """Hold the tuned numbers for the table of arcs and loads."""

    # With more levels of load, padding costs more time than a compilation would.
    few_levels: int = 16
    # The table holds at most this many entries; a pricing then takes about 3 GB.
    most_entries: int = 2**25


_SETTINGS = LoadSettings()


class LoadedTrees(Oracle):
    """The oracle relaxes a network's layouts to the trees of `subproblems.loaded_trees`.

    A vertex may appear in several places of such a tree, so a solution may list a variable several
    times. The dualised rows give each vertex exactly one arc, which makes the tree a layout.
    """

    noun = "variables"
    is_narrowed = False
    has_traced_margins = False
    rescales = False

    def __init__(
        self, network: Network, arcs: Edges, edges: Indices, which: Indices, levels: Indices
    ) -> None:
        """Make the oracle whose variable j is arc `which[j]` at the load `levels[j]`.

        Arc a lies on edge `edges[a]`. The variables are in the order of their arcs.
        """
        self.network = network
        self.arcs = arcs
        self.edges = edges
        self.which = which
        self.levels = levels
        self.size = len(which)
        self.vertices = len(network.is_root)
        self._latest: tuple[PerEdge, LoadProgram] | None = None

    @classmethod
    def of(cls, network: Network) -> "LoadedTrees":
        """Return the oracle with every arc and level of load that the network allows."""
        arcs = np.stack([network.edges, network.edges[:, ::-1]], axis=1).reshape(-1, 2)
        edges = np.arange(len(arcs)) // 2
        tails, heads = arcs.T
        most = network.rooms.ravel()
        counts = network.levels_within(most) - network.units[tails] + 1
        kept = ~network.is_root[tails] & (network.demands[tails] <= most)
        counts = counts[kept]
        depth = np.bincount(heads[kept & ~network.is_root[heads]]).max(initial=1)
        levels = network.levels_within(np.array(network.largest))
        if levels * depth * len(network.is_root) > _SETTINGS.most_entries:
            cause = f"{levels} levels of load, with up to {depth} edges at a vertex, are too many"
            raise InputError(f"{cause} for {len(network.is_root):,} vertices; list fewer edges")
        which = np.arange(len(counts)).repeat(counts)
        return cls(
            network, arcs[kept], edges[kept], which, ranges(network.units[tails[kept]], counts)
        )

    # These methods describe the variables.

    @cached_property
    def starts(self) -> Indices:
        """Return where each arc's variables begin. Those of arc a end at `starts[a + 1]`."""
        return np.searchsorted(self.which, np.arange(len(self.arcs) + 1))

    @cached_property
    def tails(self) -> Indices:
        """Return the tail of each variable's arc."""
        return self.arcs[:, 0][self.which]

    @cached_property
    def edge_of(self) -> Indices:
        """Return the edge that each variable stands for, at one of its loads and directions."""
        return self.edges[self.which]

    @cached_property
    def is_feeder(self) -> Mask:
        """Mark the variables whose arc ends at a root."""
        return self.network.is_root[self.arcs[:, 1]][self.which]

    @cached_property
    def price_range(self) -> tuple[PerEdge, PerEdge]:
        """Return the least and the most that each variable pays for a unit of weight.

        They differ if levels are merged.
        """
        network = self.network
        loads = network.loads_at(np.arange(1, self.shape.levels + 1))
        least, most = (network.price_of(extreme)[self.levels - 1] for extreme in loads)
        return least, most

    def least_costs(self) -> PerEdge:
        """Return the variables' weights under the network's own costs."""
        return self.weights_from(self.network.weights[self.edge_of])

    def weights_from(self, costs: Any) -> Any:
        least, most = (like(prices, costs) for prices in self.price_range)
        return costs * namespace(costs).where(costs < 0, most, least)

    def distances(self, lengths: PerEdge) -> PerVertex:
        """Return each vertex's distance to the nearest root, along paths that the levels allow."""
        tails, heads = self.arcs.T
        arc_lengths = np.minimum.reduceat(lengths, self.starts[:-1])
        distances = np.where(self.network.is_root, 0, np.inf)
        for _ in range(self.shape.levels):
            np.minimum.at(distances, tails, arc_lengths + distances[heads])
        return distances

    def variables_of(self, tree: Indices) -> Indices | None:
        """Return the variables of a forest of edges, or None if the oracle lacks one of them."""
        network = self.network
        if (hung := network.hung(tree, network.units)) is None or not self.size:
            return None
        tails, levels = hung
        keys = 2 * self.edges + (self.arcs[:, 0] != network.edges[self.edges, 0])
        tree_keys = 2 * tree + (tails != network.edges[tree, 0])
        arcs = np.searchsorted(keys, tree_keys) % len(keys)
        spans = self.starts[arcs + 1] - self.starts[arcs]
        options = ranges(self.starts[arcs], spans)
        variables = options[self.levels[options] == levels.repeat(spans)]
        return (
            variables
            if len(variables) == len(tree) and np.array_equal(keys[arcs], tree_keys)
            else None
        )

    def rows(self) -> SparseRows:
        """Return rows to dualise: one arc out of each vertex but the roots, and the network's."""
        network = self.network
        ones = np.ones(np.sum(~network.is_root))
        owners = (np.cumsum(~network.is_root) - 1)[self.tails]
        leaving = SparseRows(self.size, owners, np.arange(self.size), None, ones, ones)
        edge_rows = network.rows_beyond_strings()
        first, end = np.searchsorted(self.edge_of, [edge_rows.variables, edge_rows.variables + 1])
        values = None if edge_rows.values is None else edge_rows.values.repeat(end - first)
        entries = edge_rows.owners.repeat(end - first), ranges(first, end - first), values
        return SparseRows.stacked(
            self.size, [leaving, SparseRows(self.size, *entries, edge_rows.limits, edge_rows.lower)]
        )

    def restricted(self, kept: Mask) -> "LoadedTrees":
        """Return the oracle on the kept variables, and on the arcs that those still use."""
        used, which = np.unique(self.which[kept], return_inverse=True)
        other = LoadedTrees(
            self.network, self.arcs[used], self.edges[used], which, self.levels[kept]
        )
        other.is_narrowed = True
        return other

    # These methods run the dynamic program.

    @cached_property
    def shape(self) -> Shape:
        """Measure the tables: the levels of load, and the most arcs and feeders at a vertex."""
        tails, heads = self.arcs.T
        is_feeder = self.network.is_root[heads]
        depth, feeders = (
            int(np.bincount(ends).max(initial=1)) for ends in (heads[~is_feeder], tails[is_feeder])
        )
        levels = int(self.network.levels_within(np.array(self.network.largest)))
        return Shape(max(levels, 2), depth, feeders, self.vertices)

    def padded_shape(self, depth: int) -> Shape:
        """Return the shape of the table for a core, which is the same for any variables."""
        network = self.network
        feeders = network.edges[network.is_root[network.edges].sum(axis=1) == 1]
        most = np.bincount(feeders[~network.is_root[feeders]]).max(initial=1)
        levels = capacity(self.shape.levels, 4, 4)
        least = network.padding if levels <= _SETTINGS.few_levels else 8
        size = capacity(self.vertices, least, 4)
        return Shape(levels, min(depth, size), int(most), size)

    def slots(self, shape: Shape) -> Slots:
        """Lay the variables out in tables of this shape."""
        network = self.network
        graph = self.arcs, network.is_root, network.units
        return Slots.of(shape, *graph, (self.which, self.levels), has_strings=network.has_strings)

    def needs(self, costs: PerEdge) -> Needs:
        steps = self.size * (10 + self.shape.levels)
        return Needs.measured(2e-8 * steps, 6e-9 * steps, 320 * self.size)

    @property
    def margin_needs(self) -> Needs:
        """Return no needs, since each pricing makes the margins' tables for `least` anyway."""
        return Needs()

    def least(self, costs: PerEdge, fixings: Fixings | None = None) -> tuple[Vector, Indices]:
        program = self._within(costs, fixings)
        return program.feeders.ravel(), program.solution

    def least_alone(self, costs: PerEdge, fixings: Fixings | None = None) -> Vector:
        return self._within(costs, fixings).feeders.ravel()

    def cheapest(self, costs: PerEdge) -> Indices:
        return self._program(costs).solution

    def margins(self, costs: PerEdge, cheapest: Indices) -> PerEdge:
        """Bound from below what it adds to the cheapest solution to use each other variable."""
        rises = self._program(costs).rises(self._allowance)
        # The program knows only what it adds to use a variable, and not to avoid one.
        rises[cheapest] = 0
        return rises

    def cheapest_leaving(self, costs: PerEdge) -> Indices:
        """Return the cheapest variable that leaves each vertex."""
        order = np.lexsort((costs, self.tails))
        return order[np.diff(self.tails[order], prepend=-1) > 0]

    def only_solution(self, fixings: Fixings, costs: PerEdge) -> Indices:
        return self.cheapest_leaving(fixings.ordering(costs))

    def _within(self, costs: PerEdge, fixings: Fixings | None) -> LoadProgram:
        """Solve the program within the fixings.

        A search only forbids, and the rows force the rest.
        """
        return self._program(
            costs if fixings is None else np.where(fixings.forbidden, np.inf, costs)
        )

    def _program(self, costs: PerEdge) -> LoadProgram:
        """Solve the dynamic program, with each cost lowered by more than the sums can lose.

        The latest answer is kept, because the caller asks for its margins next.
        """
        if (latest := self._latest) is None or not np.array_equal(latest[0], costs):
            sizes = np.where(np.isfinite(costs), np.abs(costs), 0)
            with np.errstate(invalid="ignore"):
                latest = (
                    costs,
                    LoadProgram(
                        self._slots, costs - self._allowance * sizes - LEAST_NORMAL * (sizes > 0)
                    ),
                )
            self._latest = latest
        return latest[1]

    @cached_property
    def _slots(self) -> Slots:
        return self.slots(self.shape)

    @property
    def _allowance(self) -> float:
        """Return a bound on the relative rounding error in the dynamic program's sums."""
        return 2.0**-50 * LoadProgram.additions(self.shape.levels)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": None}

    def traced(self, sizes: Sizes, *, with_required: bool = False) -> "TracedOracle":
        from subproblems.loaded_trees import TracedLoads

        return TracedLoads.of(self._slots, sizes[1])

    # These methods concern the solutions that also obey the rows.

    @cached_property
    def most(self) -> int:
        return int(np.sum(~self.network.is_root))

    def admits(self, solution: Indices) -> bool:
        """Tell whether the variables are exactly those of a layout, each with its true load."""
        rebuilt = self.variables_of(self.edge_of[solution]) if len(solution) else solution
        return (
            rebuilt is not None and len(rebuilt) == self.most and np.array_equal(rebuilt, solution)
        )

    def terms(self, solution: Indices, weights: PerEdge) -> Vector:
        """Return the true cost of each edge. With merged levels, a weight is only a lower bound."""
        if len(solution) != self.most or not are_distinct(self.tails[solution]):
            return weights[solution]  # It is no layout, and so has no true loads.
        return self.network.terms(self.edge_of[solution])

    def every_term(self, weights: PerEdge) -> Vector:
        return self.network.costs.ravel()

    def solution_of(self, items: Indices, kept: Indices) -> Indices:
        return cast(Indices, self.variables_of(np.sort(items)))

    def ceiling(self, costs: PerEdge) -> float:
        """Return a cost that no layout exceeds, even at its true loads."""
        dearest = self.network.costs.max(axis=0, initial=0)
        return sum_up(np.sort(dearest)[::-1][: self.most])

    def has_room(self, fixings: Fixings) -> bool:
        return np.count_nonzero(np.bincount(self.tails, ~fixings.forbidden)) == self.most

    def spread(self, costs: Any) -> Any:
        """Return what a typical vertex pays for its cheapest arc and for its share of a feeder."""
        return (
            abs(costs[self._cheapest]).mean() + abs(costs[self._feeders]).mean() / self.shape.levels
        )

    @cached_property
    def _cheapest(self) -> Indices:
        return self.cheapest_leaving(self.least_costs())

    @cached_property
    def _feeders(self) -> Indices:
        """Return the variables of the cheapest feeders, about as many as a layout needs."""
        starts = self.starts[:-1][self.network.is_root[self.arcs[:, 1]]]
        starts = starts[np.argsort(np.abs(self.least_costs()[starts]), kind="stable")]
        starts = starts[: self.most // self.shape.levels + 1]
        return starts if len(starts) else self._cheapest

    def leaves_one(self, fixings: Fixings) -> bool:
        return bool(np.sum(~fixings.forbidden) <= self.most)

    def taking(self, fixings: Fixings, arcs: Indices) -> Fixings:
        """Fix each of these arcs, at any load, if it fits beside those before it.

        Dives use this.
        """
        edges = self.edges[arcs]
        free = np.unique(self.edges[self.which[fixings.free]])
        clashes = self.network.clashes(edges, free)
        others = free[clashes[:, 1]]
        barred = np.zeros(len(self.network.edges), bool)
        taken, child = np.full((2, self.vertices), -1)
        is_single = ~self.network.is_root & self.network.has_strings
        for place, (arc, edge) in enumerate(zip(arcs.tolist(), edges.tolist(), strict=True)):
            tail, head = self.arcs[arc]
            if taken[tail] < 0 and not barred[edge] and (child[head] < 0 or not is_single[head]):
                taken[tail] = child[head] = arc
                barred[edge] = barred[others[clashes[:, 0] == place]] = True
        barred_arcs = (is_single & (child >= 0))[self.arcs[:, 1]] | barred[self.edges]
        tail_arc = taken[self.tails]
        return fixings.forbidding(
            (tail_arc != self.which) & ((tail_arc >= 0) | barred_arcs[self.which])
        )

    def shares(self, fixings: Fixings, point: PerEdge) -> Vector:
        """Return each arc's share of a point: the sum over its free variables."""
        return np.clip(np.bincount(self.which, point * fixings.free, len(self.arcs)), 0, 1)

    def rivalled(self, fixings: Fixings) -> Mask:
        """Mark the arcs whose tails may still take either them or another arc."""
        counts = np.bincount(self.which, fixings.free, len(self.arcs))
        totals = np.bincount(self.arcs[:, 0], counts)[self.arcs[:, 0]]
        return (counts > 0) & (counts < totals)

    def parts(self, fixings: Fixings, merits: Vector) -> tuple[int, Indices, Indices]:
        """Choose a branch: the arc of most merit, its variables, and the others out of its tail.

        Once each vertex has only one arc left, the lower levels of an arc stand against its higher
        ones.
        """
        counts = np.bincount(self.which, fixings.free, len(self.arcs))
        has_rivals = self.rivalled(fixings)
        arc = int(
            np.where(has_rivals if has_rivals.any() else counts > 1, merits, -np.inf).argmax()
        )
        leaving = np.flatnonzero(fixings.free & (self.tails == self.arcs[arc, 0]))
        is_first = self.which[leaving] == arc if has_rivals.any() else leaving < np.median(leaving)
        return arc, leaving[is_first], leaving[~is_first]


class Loads(Constraint):
    """The constraint checks what only the edges can tell: true loads, conflicts and crossings."""

    def __init__(self, network: Network, edge_of: Indices) -> None:
        self.network = network
        self.edge_of = edge_of

    def admits(self, solution: Indices) -> bool:
        return self.network.admits(self.edge_of[solution])

    def floor(self, weights: PerEdge) -> float:
        """Return the cost of the minimum spanning forest, with each edge at its cheapest."""
        network = self.network
        least = np.full(len(network.edges), np.inf)
        np.minimum.at(least, self.edge_of, weights)
        usable = np.flatnonzero(least < np.inf)
        names = np.where(network.is_root, 0, np.cumsum(~network.is_root))
        trees = SpanningTrees(int(names.max()) + 1, names[network.edges[usable]])
        return sum_down(trees.least(least[usable])[0]) if trees.is_connected else np.inf

    def restricted(self, kept: Mask) -> "Loads":
        return Loads(self.network, self.edge_of[kept])
