"""Define what an oracle is, and the two most common ones: subsets and spanning trees.

An oracle minimises any costs over an easy set of solutions. Bounds, presolve and the search ask the
oracle, and know nothing of trees.
"""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from typing import TYPE_CHECKING, Any, Literal, Self, cast

import numpy as np

from lagjax._model.rows import Constraint, Fixings, Names, SparseRows
from lagjax._util.needs import Needs
from lagjax._util.rounding import sums_up
from subproblems import host_trees, stacked_trees
from subproblems.scip.rows import Row
from subproblems.subtours import violated_subtours
from subproblems.support.clock import Deadline
from subproblems.support.ragged import namespace, padded, padded_lines, spreads
from subproblems.support.shapes import (
    Edges,
    Indices,
    Mask,
    Matrix,
    PerPair,
    PerVariable,
    PerVertex,
    Vector,
)

if TYPE_CHECKING:
    from subproblems.oracles import TracedOracle, TracedTrees


@dataclass(frozen=True)
class OracleSettings:
    """Hold the tuned numbers that choose among the algorithms for an easy set."""

    # This many variables compete for each place in a solution.
    cheap_per_place: int = 3
    # A vertex costs a spanning tree as much time and memory as this many variables.
    edges_a_vertex_costs: int = 30
    # Subsets of at most this many variables are solved for a whole stack at once.
    most_stacked: int = 2**13
    # Trees of at most this many vertices may run with the lanes last.
    most_vertices_lanes_last: int = 64
    # Elimination beats the other algorithms up to this many vertices.
    most_vertices_to_eliminate: int = 48
    # In the compiled search, whose lanes are always last, it does so up to this many.
    most_vertices_in_search: int = 128


_SETTINGS = OracleSettings()
Sizes = tuple[int, int]  # These are the padded numbers of vertices and variables.


class Oracle(Constraint):
    """An oracle finds the cheapest solution in an easy set, on the host and under `jit`.

    Its answers on the host are exact for costs that it has `resolved`, so they certify a bound.
    """

    noun = "edges"  # Messages call its variables this.
    size: int  # There are this many variables.
    count: int | None = None  # Every solution has this many variables, if that is fixed.
    vertices = 0  # A solution must span this many vertices.
    required: Mask | None = None  # Every solution has these variables.
    narrows = True  # It can be `restricted` to some of its variables.
    suits_core = True  # Once restricted, its traced form has the same shapes for any variables.
    is_traced = True  # If it is not traced, the host answers each evaluation of the loop.
    is_exact = True  # A user's oracle is not known to be exact, and each proof checks it.
    # Its traced form has `with_margins`, which the compiled search needs.
    has_traced_margins = True
    rescales = True  # Its model's weights may be multiplied by a power of two.
    bucket: Hashable = None  # This decides the shapes of its traced form, beside the padded sizes.
    table_size = 0  # Its traced form holds this many numbers, beyond a few for each variable.
    # These give each variable's independent block, or −1 if it is free.
    block_labels: Indices | None = None
    switches: Mask | None = None  # One value of such a variable decides all the rest of its block.
    fault: str | None = None  # If set, this says why nothing that rests on its answers holds.

    @abstractmethod
    def cheapest(self, costs: PerVariable) -> Indices:
        """Return the cheapest solution. It takes costs of −∞ and avoids +∞, as far as it can."""

    @abstractmethod
    def traced(self, sizes: Sizes, *, with_required: bool = False) -> "TracedOracle":
        """Return the oracle's form for the compiled loop, padded to these sizes.

        With `with_required`, that form has a mask of required variables even if there are none.
        """

    @abstractmethod
    def needs(self, costs: PerVariable) -> Needs:
        """Estimate the time and memory of its answers, none of which can be stopped halfway.

        The opening is a first answer on the host and one in the loop. The closing is a call of
        `least`.
        """

    @property
    @abstractmethod
    def margin_needs(self) -> Needs:
        """Return what one call of `margins` needs. A search asks for them at each node."""

    def least(self, costs: PerVariable, fixings: Fixings | None = None) -> tuple[Vector, Indices]:
        """Return numbers whose exact sum no solution undercuts, and the solution behind them."""
        order = self.resolved(costs if fixings is None else fixings.ordering(costs))
        chosen = self.cheapest(order)
        if fixings is None:
            return order[chosen], chosen
        is_forced = fixings.forced[chosen]
        if is_forced.sum() < fixings.forced.sum():
            return np.array([np.inf]), chosen
        return np.where(is_forced, costs[chosen], order[chosen]), chosen

    def ceiling(self, costs: PerVariable) -> float:
        """Return a cost that no solution exceeds."""
        return float(ceilings([self], costs[None])[0])

    # A subclass need not override the remaining methods.

    def least_alone(self, costs: PerVariable, fixings: Fixings | None = None) -> Vector:
        """Return the numbers of `least`, for a caller that does not need the solution."""
        return self.least(costs, fixings)[0]

    def terms(self, solution: Indices, weights: PerVariable) -> Vector:
        """Return the numbers whose exact sum is a solution's linear cost."""
        return weights[solution]

    def every_term(self, weights: PerVariable) -> Vector:
        """Return all the numbers that the `terms` of any solution can hold."""
        return weights

    def solution_of(self, items: Indices, kept: Indices) -> Indices:
        """Return the solution with these items of the user's; `kept` has each variable's item.

        Any variables past those were added to the model, and are in every solution.
        """
        return np.append(np.searchsorted(kept, items), np.arange(len(kept), self.size))

    def loosened(self) -> "Oracle":
        """Return a set that holds this one, for a trivial bound when its own answer takes long."""
        return self

    def weights_from(self, costs: Any) -> Any:
        """Return its variables' weights, from the cost of the user's item behind each."""
        return costs

    def resolved(self, costs: PerVariable) -> PerVariable:
        """Round the costs down to digits that the oracle cannot lose. Comparing loses none."""
        return costs

    def witness(self, costs: PerVariable, point: PerVariable, fixings: Fixings | None) -> None:
        """Check an average of the loop's solutions, if the oracle's answers are only trusted."""

    @classmethod
    def padded_alike(cls, members: Sequence[Self], sizes: Sizes) -> list["TracedOracle"]:
        """Return the members' traced forms, with any tables padded to the largest among them."""
        return [member.traced(sizes) for member in members]

    @classmethod
    def all_traced(cls, members: Sequence[Self], sizes: Sizes) -> "TracedOracle":
        """Return the members' traced forms as one, with a first axis for the members."""
        from subproblems.kernels import stacked

        return cast("TracedOracle", stacked(cls.padded_alike(members, sizes)))

    def form(self, traced: "TracedOracle") -> object:
        """Return a value that is equal for two traced oracles that may stand in one stack."""
        import jax

        return jax.tree.structure(traced), [np.shape(each) for each in jax.tree.leaves(traced)]

    @property
    def programs(self) -> dict[Hashable, Any] | None:
        """Return a table for compiled loops that must not outlive the oracle, or else None."""
        return None

    @property
    def serial_number(self) -> int:
        """Number oracles with the same data. Give 0 if the data says all."""
        return 0

    @property
    def suits_lanes_last(self) -> bool:
        """Tell whether the oracle is fast where many runs of one instance keep their lanes last."""
        return False

    def steering(self) -> "TracedOracle":
        """Return an unpadded traced form, which may see only the costs' leading digits."""
        return self.traced((self.vertices, self.size))

    def for_search(self, sizes: Sizes, *, has_many_lanes: bool) -> "TracedOracle":
        """Return its traced form for the compiled search, which fixes any required variables."""
        return self.traced(sizes)

    @property
    def exact_digits(self) -> int | None:
        """Return the bits of whole costs that it adds exactly, or None if it only compares."""
        return None

    @property
    def lane_seconds(self) -> float:
        """Estimate how long one answer takes in the compiled search. No clock is read for it."""
        return 3e-8 * self.size

    @property
    def most(self) -> int:
        """Return the most variables that a solution can have."""
        return self.size if self.count is None else self.count

    @property
    def competing(self) -> int:
        """Return how many of the cheapest variables compete for the places in a solution."""
        return min(_SETTINGS.cheap_per_place * self.most, self.size)

    @property
    def stacks(self) -> bool:
        """Tell whether the oracle is so small and plain that a stack is best solved at once."""
        return False

    @classmethod
    def least_terms(cls, members: Sequence[Self], costs: Matrix) -> Matrix:
        """Return the numbers of `least` for each line of costs, padded with zeros.

        There is one member for all the lines, or one for each. The lines' own padding is +∞.
        """
        each = zip(cycle(members), costs, strict=False)
        return padded_lines([member.least_alone(line[: member.size]) for member, line in each], 0)

    def through_each(self, costs: PerPair, fixings: Fixings | None) -> tuple[Matrix, PerPair]:
        """Return `least` for each line of costs with its variable forced, and each solution."""
        forced, forbidden = fixings or self.base_fixings()
        terms = np.zeros((self.size, self.most))
        terms[forbidden, 0] = np.inf
        marks = np.zeros(costs.shape, bool)
        for variable in np.flatnonzero(~forbidden).tolist():
            marks[variable, variable] = True
            line_terms, chosen = self.least(
                costs[variable], Fixings(forced | marks[variable], forbidden)
            )
            terms[variable, : len(line_terms)] = line_terms
            marks[variable, chosen] = True
        return terms, marks

    def margins(self, costs: PerVariable, cheapest: Indices) -> PerVariable:
        """Return a lower bound on what flipping each variable adds to the `cheapest` solution."""
        return np.zeros(self.size)

    def entry_costs(self, costs: PerVariable, cheapest: Indices) -> PerVariable:
        """Return the `margins`, for a caller that reads only those outside the solution."""
        return self.margins(costs, cheapest)

    def spread(self, costs: Any) -> Any:
        """Return a typical difference between the costs that compete. It also runs under `jit`."""
        return cheap_spreads(costs[None], np.array([self.competing]))[0] if self.competing else 0.0

    def saving(self, costs: PerVariable, free: Indices) -> float:
        """Bound what the cheapest solution's `free` variables save if one more is forced."""
        return np.inf

    def base_fixings(self) -> Fixings:
        """Return the fixings that force the required variables and nothing else."""
        none = Fixings.none(self.size)
        return none if self.required is None else none._replace(forced=self.required)

    def preferring(self, costs: PerVariable) -> PerVariable:
        """Return the costs with the required variables at −∞, so that they come first."""
        return costs if self.required is None else np.where(self.required, -np.inf, costs)

    def has_room(self, fixings: Fixings) -> bool:
        """Tell whether a solution may lie between the forced variables and those not forbidden."""
        forced, forbidden = fixings
        if (forced & forbidden).any():
            return False
        return self.count is None or bool(forced.sum() <= self.count <= np.sum(~forbidden))

    def leaves_one(self, fixings: Fixings) -> bool:
        """Tell whether at most one solution lies within these fixings."""
        sizes = fixings.forced.sum(), np.sum(~fixings.forbidden)
        return bool(sizes[0] == sizes[1]) or self.count in sizes

    def only_solution(self, fixings: Fixings, costs: PerVariable) -> Indices:
        """Return the one candidate for a solution, within fixings of which it `leaves_one`."""
        return self.cheapest(fixings.ordering(costs))

    def needed(self, alive: Mask) -> Mask:
        """Mark the variables that every solution among the `alive` ones has."""
        return np.zeros(self.size, bool)

    def violated_rows(self, point: PerVariable, *, exact: Deadline | None) -> list[Row]:
        """Return rows of the easy set's polytope that cut off a `point` whose sum is `count`."""
        return []

    def as_rows(self) -> SparseRows | None:
        """Return rows that describe the easy set exactly, if single flips search them well."""
        return None

    def contracted(self, forced: Mask) -> Edges:
        """Return each edge's ends once the `forced` edges are contracted. Only a graph has any."""
        return np.empty((0, 2), int)


def ceilings(oracles: Sequence[Oracle], costs: Matrix) -> Vector:
    """Return what no solution exceeds, for each line of costs. The padding is −∞.

    There is one oracle for all the lines, or one for each.
    """
    if oracles[0].count is None:
        return sums_up(np.maximum(costs, 0))
    counts = np.array([each.count for each in oracles])
    if not (most := min(counts.max(), costs.shape[1])):
        return np.zeros(len(costs))
    dearest = np.partition(costs, -most, axis=1)[:, -most:]
    if counts.min() < most:
        dearest = np.where(np.arange(most)[::-1] < counts[:, None], np.sort(dearest), 0)
    return sums_up(dearest)


def cheap_spreads(costs: Any, lengths: Any) -> Any:
    """Return a typical difference among so many of each line's cheapest costs. The padding is +∞.

    There is one length for all the lines, or one for each. It also runs under `jit`.
    """
    xp = namespace(costs)
    most = int(lengths.max()) if namespace(lengths) is np else costs.shape[1]
    if xp is np and most < costs.shape[1]:
        costs = np.partition(costs, most, axis=1)[:, :most]
    ordered = xp.sort(costs, axis=1)[:, :most]
    return spreads(ordered, namespace(lengths).broadcast_to(lengths, (len(costs),)))


class Subsets(Oracle):
    """The oracle chooses any set of the variables, or any with `count` members."""

    def __init__(self, size: int, count: int | None = None, noun: str = "edges") -> None:
        self.noun = noun
        self.size = size
        self.count = count

    def admits(self, solution: Indices) -> bool:
        return are_distinct(solution) and self.count in (None, len(solution))

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        """Say so if more items must be chosen than there are."""
        if self.most > self.size:
            whole = "graph" if self.noun == "vertices" else "model"
            return f"k is {self.count}, and the {whole} has only {self.size} {self.noun}"
        return None

    def restricted(self, kept: Mask) -> "Subsets":
        return Subsets(int(kept.sum()), self.count, self.noun)

    def needs(self, costs: PerVariable) -> Needs:
        """Estimate the time and the memory of one call."""
        if self.count is None:
            return Needs.measured(1e-8 * self.size, 5e-9 * self.size, 20 * self.size)
        # It sorts the costs.
        return Needs.measured(4e-7 * self.size, 1.5e-7 * self.size, 60 * self.size)

    @property
    def margin_needs(self) -> Needs:
        return Needs.measured(1e-8 * self.size, 0, 20 * self.size)

    @property
    def lane_seconds(self) -> float:
        return (1e-10 if self.count is None else 1e-7) * self.size

    def cheapest(self, costs: PerVariable) -> Indices:
        if self.count is None:
            return np.flatnonzero(costs < 0)
        return np.argsort(costs, kind="stable")[: self.count]

    @property
    def stacks(self) -> bool:
        return 0 < self.most <= self.size <= _SETTINGS.most_stacked

    @classmethod
    def least_terms(cls, members: Sequence[Self], costs: Matrix) -> Matrix:
        """Return a line for each member, whose sum is the cost of its cheapest subset."""
        if members[0].count is None:
            return np.minimum(costs, 0)
        counts = np.array([each.count for each in members])
        cheapest = np.sort(costs)[:, : counts.max()]
        return np.where(np.arange(cheapest.shape[1]) < counts[:, None], cheapest, 0)

    def traced(self, sizes: Sizes, *, with_required: bool = False) -> "TracedOracle":
        """Return the oracle for compiled loops, padded to these sizes."""
        from subproblems.kernels import leaf
        from subproblems.oracles import TracedSubsets

        count = None if self.count is None else leaf(np.array(self.count, np.int32))
        return TracedSubsets(leaf(np.arange(sizes[1]) < self.size), count)

    def margins(self, costs: PerVariable, cheapest: Indices) -> PerVariable:
        """Return what it adds to the cheapest subset to flip each variable."""
        if self.count is None:
            return np.abs(costs)
        outside = costs < np.inf
        outside[cheapest] = False
        rises = np.full(len(costs), np.inf)
        rises[outside] = costs[outside] - costs[cheapest].max(initial=-np.inf)
        rises[cheapest] = costs[outside].min(initial=np.inf) - costs[cheapest]
        return rises

    def saving(self, costs: PerVariable, free: Indices) -> float:
        return 0.0 if self.count is None else _dearest(costs, free)

    def as_rows(self) -> SparseRows:
        """Write the set as rows: one equation on the count, or none if any subset will do."""
        if self.count is None:
            return SparseRows.of(self.size, [])
        limit = np.array([float(self.count)])
        return SparseRows(
            self.size, np.zeros(self.size, int), np.arange(self.size), None, limit, limit
        )


class SpanningTrees(Oracle):
    """The oracle chooses a spanning tree of a graph that holds the `required` edges."""

    count: int

    def __init__(self, vertices: int, edges: Edges, required: Mask | None = None) -> None:
        self.vertices = vertices
        self.edges = edges
        self.size = len(edges)
        self.count = vertices - 1
        self.required = required if required is not None and required.any() else None

    def admits(self, solution: Indices) -> bool:
        if self.required is not None and self.required[solution].sum() < self.required.sum():
            return False
        return host_trees.is_spanning_tree(self.vertices, self.edges[solution])

    @cached_property
    def is_connected(self) -> bool:
        return host_trees.is_connected(self.vertices, self.edges)

    def components(self, edges: Mask | Indices | slice) -> PerVertex:
        """Label each vertex by its component in the graph of these edges."""
        return host_trees.component_labels(self.vertices, self.edges[edges])

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        """Name two vertices that no path joins, if the graph is disconnected."""
        if self.is_connected:
            return None
        apart = labels[int((self.components(slice(None)) > 0).argmax())]
        return f"the graph is disconnected: no path joins {labels[0]!r} and {apart!r}"

    def objection(self, fixings: Fixings, names: Names) -> str | None:
        """Name a cycle of forced edges, or a vertex that the forbidden ones cut off."""
        forced = np.flatnonzero(fixings.forced)
        if len(cycle := forced[host_trees.first_cycle(self.vertices, self.edges[forced])]):
            shape = "a cycle, or a path between two roots" if names.has_roots else "a cycle"
            return f"the required edges {names.edges(cycle)} form {shape}"
        components = self.components(~fixings.forbidden)
        if not components.any():
            return None
        largest = np.bincount(components).argmax()
        inside = names.vertex(int((components == largest).argmax()))
        apart = names.vertex(int((components != largest).argmax()))
        return f"{apart} is cut off: no path of usable edges joins it to {inside}"

    def propagate(self, fixings: Fixings) -> Fixings | None:
        """Forbid each edge that closes a cycle of forced ones, or return None if they hold one."""
        forced = fixings.forced if self.required is None else fixings.forced | self.required
        components = self.components(forced)
        joins = self.vertices - components.max() - 1
        if joins < forced.sum():  # The forced edges hold a cycle.
            return None
        closing = components[self.edges[:, 0]] == components[self.edges[:, 1]]
        return Fixings(forced, fixings.forbidden | (closing & ~forced))

    def has_room(self, fixings: Fixings) -> bool:
        return super().has_room(fixings) and not self.components(~fixings.forbidden).any()

    def needed(self, alive: Mask) -> Mask:
        bridges = np.zeros(self.size, bool)
        bridges[alive] = host_trees.bridges(self.vertices, self.edges[alive])
        return bridges

    def restricted(self, kept: Mask) -> "SpanningTrees":
        required = None if self.required is None else self.required[kept]
        return SpanningTrees(self.vertices, self.edges[kept], required)

    def tally(self) -> "_ForestTally":
        return _ForestTally(self)

    def needs(self, costs: PerVariable) -> Needs:
        size = self.size + _SETTINGS.edges_a_vertex_costs * self.vertices
        return Needs.measured(2e-7 * size, 1.3e-7 * size, 130 * size)

    @property
    def margin_needs(self) -> Needs:
        size = self.size + _SETTINGS.edges_a_vertex_costs * self.vertices
        return Needs.measured(8e-7 * size, 0, 30 * size)

    def cheapest(self, costs: PerVariable) -> Indices:
        """Return the minimum spanning tree's edges, with the cheapest first."""
        return host_trees.spanning_forest(self.vertices, self.edges, self.preferring(costs))

    @property
    def stacks(self) -> bool:
        return 1 < self.vertices <= min(stacked_trees.MOST_VERTICES, self.size + 1)

    @classmethod
    def least_terms(cls, members: Sequence[Self], costs: Matrix) -> Matrix:
        """Return a line for each member, whose sum is the cost of its cheapest tree."""
        graphs = [each.vertices for each in members], [each.edges for each in members]
        if all(each.required is None for each in members):
            return stacked_trees.tree_weights(*graphs, costs)
        required = padded_lines([each.base_fixings().forced for each in members], 0, costs.shape[1])
        others = stacked_trees.tree_weights(*graphs, np.where(required, -np.inf, costs))
        return np.hstack([np.where(others == -np.inf, 0, others), np.where(required, costs, 0)])

    @classmethod
    def cheapest_through(
        cls, members: Sequence[Self], costs: Matrix, forced: Matrix, fixings: Fixings | None = None
    ) -> Matrix:
        """Return the costs in the best tree through each line's `forced` edges, under its `costs`.

        The members have the same numbers of vertices and edges, and an equal run of the lines.
        """
        edges = np.array([member.edges for member in members])
        return stacked_trees.forced_tree_weights(members[0].vertices, edges, costs, forced, fixings)

    def entry_costs(self, costs: PerVariable, cheapest: Indices) -> PerVariable:
        return host_trees.entry_costs(self.vertices, self.edges, costs, cheapest)

    def exit_costs(self, costs: PerVariable, cheapest: Indices) -> Vector:
        """Return what it adds to the cheapest tree to leave out each of its edges."""
        return host_trees.exit_costs(self.vertices, self.edges, costs, cheapest)

    def margins(self, costs: PerVariable, cheapest: Indices) -> PerVariable:
        """Return what it adds to the cheapest tree to bring each edge in, or to leave it out."""
        costs = self.preferring(costs)
        with np.errstate(invalid="ignore"):
            rises = np.where(costs < np.inf, self.entry_costs(costs, cheapest), np.inf)
        rises[cheapest] = self.exit_costs(costs, cheapest)
        return rises

    def saving(self, costs: PerVariable, free: Indices) -> float:
        return _dearest(costs, free)

    def violated_rows(self, point: PerVariable, *, exact: Deadline | None) -> list[Row]:
        return violated_subtours(self.vertices, self.edges, point, exact=exact)

    def contracted(self, forced: Mask) -> Edges:
        """Name each component of the forced edges by its first vertex, and return all ends."""
        components = self.components(forced)
        firsts = np.unique(components, return_index=True)[1]
        return firsts[components][self.edges]

    def traced(
        self,
        sizes: Sizes,
        *,
        with_required: bool = False,
        kernel: Literal["auto", "dense", "sparse"] = "auto",
    ) -> "TracedTrees":
        """Return the oracle for compiled loops, padded to these sizes."""
        from subproblems.oracles import TracedTrees, traced_graph

        required = None
        if with_required or self.required is not None:
            required = padded(self.base_fixings().forced, sizes[1])
        return TracedTrees(traced_graph(self.vertices, self.edges, sizes, kernel), required)

    @classmethod
    def all_traced(cls, members: Sequence[Self], sizes: Sizes) -> "TracedTrees":
        """Return one stacked oracle for all the members' graphs."""
        from subproblems import oracles

        vertices = [member.vertices for member in members]
        return oracles.stacked_trees(vertices, [member.edges for member in members], sizes)

    def steering(self) -> "TracedOracle":
        if self.vertices > _SETTINGS.most_vertices_to_eliminate:
            return super().steering()
        return self.traced((self.vertices, self.size), kernel="dense").eliminating()

    @cached_property
    def suits_lanes_last(self) -> bool:
        is_small = self.required is None and self.vertices <= _SETTINGS.most_vertices_lanes_last
        return is_small and self._is_simple

    @cached_property
    def _is_simple(self) -> bool:
        """Tell whether the graph has no loops and no parallel edges."""
        ends = np.sort(self.edges, axis=1)
        return len(np.unique(ends[ends[:, 0] < ends[:, 1]], axis=0)) == self.size

    @property
    def _eliminates(self) -> bool:
        """Tell whether a search with many lanes steers by elimination."""
        return self.vertices <= _SETTINGS.most_vertices_in_search and self._is_simple

    def for_search(self, sizes: Sizes, *, has_many_lanes: bool) -> "TracedTrees":
        """Return the oracle for the compiled search, with the kernel that suits its lanes."""
        from subproblems.oracles import TracedTrees, traced_graph, with_elimination

        if not (has_many_lanes and self._eliminates):
            return TracedTrees(traced_graph(self.vertices, self.edges, sizes, "auto"))
        return TracedTrees(
            with_elimination(traced_graph(self.vertices, self.edges, sizes, "dense"))
        )

    @property
    def lane_seconds(self) -> float:
        if self._eliminates:
            return 5e-10 * self.vertices**2
        return min(3e-9 * self.vertices**2, 3e-8 * self.size)

    def traced_for_pairs(self, sizes: Sizes, *, with_required: bool = False) -> "TracedTrees":
        """Return the traced form for a bound that takes one tree for each edge."""
        is_dense = sizes[0] ** 2 < 64 * sizes[1]
        return self.traced(
            sizes, with_required=with_required, kernel="dense" if is_dense else "sparse"
        )


def are_distinct(variables: Indices) -> bool:
    """Tell whether no variable is listed twice. `np.unique` takes far longer for that."""
    ordered = np.sort(variables)
    return bool((ordered[1:] != ordered[:-1]).all())


def _dearest(costs: PerVariable, free: Indices) -> float:
    """Return the most that one free variable costs. In a matroid, a new one displaces just one."""
    return float(costs[free].max()) if len(free) else np.inf


class _ForestTally:
    """The tally allows only the edges that close no cycle."""

    def __init__(self, trees: SpanningTrees) -> None:
        self._tails, self._heads = trees.edges.T.tolist()
        self._parts = host_trees.Partition(trees.vertices)

    def allows(self, edge: int) -> bool:
        return self._parts.root(self._tails[edge]) != self._parts.root(self._heads[edge])

    def take(self, edge: int) -> None:
        self._parts.join(self._parts.root(self._tails[edge]), self._parts.root(self._heads[edge]))
