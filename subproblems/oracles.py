"""Put the easy sets behind one interface, as pytrees for `jit` and `vmap`.

Each has `argmin`, which finds the cheapest solution under some fixings. Most also have
`with_margins`, which adds what it would cost to decide each variable the other way.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import itemgetter
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from subproblems import gilmore_lawler as pairs
from subproblems._xla.scalar import cpu_or_default
from subproblems.arborescence import minimum_arborescence
from subproblems.assignment import assignment_margins, cheapest_assignment
from subproblems.compilation import compiled
from subproblems.diagrams import ListedDiagrams, LoadDiagrams
from subproblems.kernels import (
    PairArray,
    PyTree,
    Scalar,
    VariableArray,
    VertexArray,
    inner,
    leaf,
    take,
)
from subproblems.loaded_trees import TracedLoads, Uses
from subproblems.one_tree import minimum_one_tree, one_tree_margins
from subproblems.spanning_tree import (
    Graph,
    Tree,
    add_degrees,
    build_graph,
    minimum_spanning_tree,
    replacement_costs,
)
from subproblems.spanning_tree._graph import elimination_order, stacked_graphs
from subproblems.spanning_tree._guesses import guessed_one_trees, guessed_trees
from subproblems.spanning_tree._margins import tree_margins
from subproblems.subset import Choice, cheapest_subset, choice, exchange_margins, in_order
from subproblems.support.shapes import Edges

Solution: TypeAlias = Uses | Tree | Choice  # Each of them begins with a mask.
# The first marks the forced variables, and the second the forbidden.
Masks: TypeAlias = tuple[VariableArray, VariableArray | None]
FullMasks: TypeAlias = tuple[VariableArray, VariableArray]
# A sensitivity is the cheapest solution, and at most what it adds to decide each free variable the
# other way. A margin that leads above the `ceiling` of `with_margins` may be less exact, if that
# saves time.
Sensitivity: TypeAlias = tuple[Choice, VariableArray]


def _both(costs: VariableArray, fixings: Masks | None) -> tuple[VariableArray, VariableArray]:
    """Return the masks of forced and of forbidden variables, empty where none are given."""
    none = jnp.zeros(len(costs), bool)
    forced, forbidden = fixings or (none, None)
    return forced, none if forbidden is None else forbidden


class TracedSubsets(NamedTuple):
    real: VariableArray  # These variables are not padding.
    size: Scalar | None  # Every solution has this size, if there is one.

    def argmin(self, costs: VariableArray, fixings: Masks | None = None) -> Choice:
        """Return the cheapest subset that keeps the fixings."""
        forced, forbidden = _both(costs, fixings)
        return cheapest_subset(costs, self.size, forced, forbidden | ~self.real)

    def with_margins(
        self, costs: VariableArray, fixings: FullMasks, ceiling: Scalar
    ) -> Sensitivity:
        """Return the cheapest subset, and what it costs to flip each variable."""
        subset = self.argmin(costs, fixings)
        if self.size is None:
            return subset, jnp.abs(costs)
        return subset, exchange_margins(in_order(costs, *fixings), subset.chosen)


class TracedOneTrees(NamedTuple):
    graph: Graph

    def argmin(self, costs: VariableArray, fixings: Masks | None = None) -> Choice:
        """Return the cheapest 1-tree that keeps the fixings."""
        return minimum_one_tree(self.graph, costs, *fixings or ())

    def with_margins(
        self, costs: VariableArray, fixings: FullMasks, ceiling: Scalar
    ) -> Sensitivity:
        """Return the cheapest 1-tree, and at least what it costs to flip each edge."""
        return one_tree_margins(self.graph, costs, *fixings, ceiling)


class TracedArborescences(NamedTuple):
    graph: Graph
    root: Scalar

    def argmin(self, costs: VariableArray, fixings: Masks | None = None) -> Choice:
        """Return the cheapest arborescence that keeps the fixings."""
        return minimum_arborescence(self.graph, costs, self.root, *fixings or ())

    def with_margins(
        self, costs: VariableArray, fixings: FullMasks, ceiling: Scalar
    ) -> Sensitivity:
        """Return the solution, with margins that bar only the rivals of a forced arc."""
        heads = self.graph.heads[:-1]
        is_entered = jnp.zeros(self.graph.vertex_capacity, bool).at[heads].max(fixings[0])
        margins = jnp.where(take(is_entered, heads), jnp.inf, jnp.zeros_like(costs))
        return self.argmin(costs, fixings), margins


class Cells(NamedTuple):
    """Cells say where the variables lie in a padded table. An index past the end means none."""

    variables: Array  # Each cell holds this variable.
    places: VariableArray  # Each variable has this place in the flat table.

    @classmethod
    def of(cls, shape: tuple[int, ...], padded_shape: tuple[int, ...], size: int) -> "Cells":
        """Map the variables of a table to the cells of a padded one, and back."""
        real = np.arange(shape[0] * shape[1])
        variables = np.full(padded_shape, size, np.uint32)
        variables[: shape[0], : shape[1]] = real.reshape(shape)
        places = np.full(size, variables.size, np.uint32)
        places[real] = np.flatnonzero(variables < size)
        return cls(leaf(variables), leaf(places))

    def tables(self, costs: VariableArray, fixings: Masks | None) -> tuple[Array, Array, Array]:
        """Lay the costs and the fixings out as tables, in which the padding is forbidden."""
        forced, forbidden = _both(costs, fixings)
        return (
            take(jnp.pad(costs, (0, 1)), self.variables),
            take(jnp.pad(forced, (0, 1)), self.variables),
            take(jnp.pad(forbidden, (0, 1), constant_values=True), self.variables),
        )

    def flat(self, table: Array) -> VariableArray:
        """Read each variable's value out of a padded table."""
        return take(jnp.pad(table.ravel(), (0, 1)), self.places)


class TracedAssignments(NamedTuple):
    cells: Cells
    size: Scalar

    def argmin(self, costs: VariableArray, fixings: Masks | None = None) -> Choice:
        """Return the cheapest assignment that keeps the fixings."""
        chosen, cost = cheapest_assignment(*self.cells.tables(costs, fixings), size=self.size)
        return Choice(self.cells.flat(chosen), cost)

    def with_margins(
        self, costs: VariableArray, fixings: FullMasks, ceiling: Scalar
    ) -> Sensitivity:
        """Return the cheapest assignment, and at least what it costs to flip each cell."""
        tables = self.cells.tables(costs, fixings)
        chosen, cost = cheapest_assignment(*tables, size=self.size)
        margins = assignment_margins(*tables, chosen)
        return Choice(self.cells.flat(chosen), cost), self.cells.flat(margins)


class TracedBlocks(NamedTuple):
    """The traced oracle for blocks of rows holds them in a few tables."""

    tables: tuple[LoadDiagrams | ListedDiagrams, ...]
    # Each variable has this cell among those of all the tables. The next is for one that is in no
    # block, and the one after that for padding.
    places: VariableArray

    def argmin(self, costs: VariableArray, fixings: Masks | None = None) -> Choice:
        """Return the cheapest solution of all the blocks that keeps the fixings."""
        forced, forbidden = _both(costs, fixings)
        chosen, exists = self.cheapest_in_lanes(in_order(costs, forced, forbidden)[:, None])
        return choice(chosen[:, 0], costs, forced, forbidden, exists[0])

    def margins(self, costs: VariableArray, fixings: Masks) -> VariableArray:
        """Return what it costs to flip each variable."""
        return self.margins_in_lanes(in_order(costs, *_both(costs, fixings))[:, None])[:, 0]

    def with_margins(
        self, costs: VariableArray, fixings: FullMasks, ceiling: Scalar
    ) -> Sensitivity:
        """Return the cheapest solution, and what it costs to flip each variable."""
        return self.argmin(costs, fixings), self.margins(costs, fixings)

    def cheapest_in_lanes(self, order: Array) -> tuple[Array, Array]:
        """Return each lane's cheapest solution, and whether it has one. The lanes come last."""
        answers = [table.cheapest(self._cells(table, order)) for table in self.tables]
        packed, exist = zip(*answers, strict=True)
        return self._by_variable(packed, order < 0), jnp.all(jnp.stack(exist), axis=0)

    def margins_in_lanes(self, order: Array) -> Array:
        """Return what it adds to decide each variable the other way. The lanes come last."""
        rises = [table.margins(self._cells(table, order)) for table in self.tables]
        return self._by_variable(rises, jnp.abs(order))

    @staticmethod
    def _cells(table: LoadDiagrams | ListedDiagrams, order: Array) -> Array:
        """Lay the costs out by block, with ∞ in the padding."""
        return take(jnp.pad(order, ((0, 1), (0, 0)), constant_values=jnp.inf), table.variables)

    def _by_variable(self, tables: Sequence[Array], if_free: Array) -> Array:
        """Gather the blocks' tables by variable. A variable in no block takes `if_free`."""
        cells = jnp.concatenate([each.reshape(-1, each.shape[-1]) for each in tables])
        in_blocks = take(jnp.pad(cells, ((0, 2), (0, 0))), self.places)
        return jnp.where((self.places == len(cells))[:, None], if_free, in_blocks)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedProduct:
    """A product holds oracles side by side, none of which is padded."""

    parts: tuple[Any, ...]
    # Each part starts here, and a last number ends them.
    starts: tuple[int, ...] = field(metadata={"static": True})

    def argmin(self, costs: VariableArray, fixings: Masks | None = None) -> Choice:
        """Solve each part, and join their solutions."""
        masks = _both(costs, fixings)
        chosen = [part.argmin(*arguments) for part, arguments in self._each(costs, masks)]
        return self._joined(chosen, costs, masks)

    def with_margins(
        self, costs: VariableArray, fixings: FullMasks, ceiling: Scalar
    ) -> Sensitivity:
        """Join the parts' margins.

        A part does not know the others' costs, so it gets no ceiling.
        """
        none = jnp.full_like(ceiling, jnp.inf)
        answers = [
            part.with_margins(*arguments, none) for part, arguments in self._each(costs, fixings)
        ]
        chosen, margins = zip(*answers, strict=True)
        return self._joined(chosen, costs, fixings), self._padded(margins, len(costs))

    def _each(self, *arrays: PyTree) -> Iterator[tuple[Any, PyTree]]:
        """Yield each part with its own stretch of the arrays."""
        for part, first, last in zip(self.parts, self.starts, self.starts[1:], strict=False):
            yield part, jax.tree.map(itemgetter(slice(first, last)), arrays)

    def _joined(
        self, solutions: Sequence[Solution], costs: VariableArray, masks: FullMasks
    ) -> Choice:
        """Join the parts' solutions into one, which exists only if each of them does."""
        exists = jnp.all(jnp.stack([each.cost < jnp.inf for each in solutions]))
        return choice(
            self._padded([each[0] for each in solutions], len(costs)), costs, *masks, exists
        )

    def _padded(self, parts: Sequence[Array], size: int) -> VariableArray:
        return jnp.pad(jnp.concatenate(parts), (0, size - self.starts[-1]))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedFunction:
    """A user's function maps `size` costs to a solution. Overwhelming costs fix its variables."""

    function: Callable[..., Array] = field(metadata={"static": True})
    size: int = field(metadata={"static": True})
    data: tuple[PyTree, ...] = ()  # This is the function's second argument, if it takes one.

    def argmin(self, costs: VariableArray, fixings: Masks | None = None) -> Choice:
        """Ask the user's function, with large costs that steer it to keep the fixings."""
        forced, forbidden = _both(costs, fixings)
        large = 2 * jnp.sum(jnp.abs(costs)) + 1
        steered = jnp.where(forced, -large, jnp.where(forbidden, large, costs))
        answer = self.answer(steered[: self.size]).astype(costs.dtype)
        chosen = jnp.pad(answer > 0.5, (0, len(costs) - self.size))
        return choice(chosen, costs, forced, forbidden)

    def with_margins(
        self, costs: VariableArray, fixings: FullMasks, ceiling: Scalar
    ) -> Sensitivity:
        """Return the solution with margins of 0, since nothing is known of the function's."""
        return self.argmin(costs, fixings), jnp.zeros_like(costs)

    def answer(self, costs: Array) -> Array:
        """Call the function, with the floats of its data in the precision of the costs."""

        def like_costs(array: Array) -> Array:
            is_float = jnp.issubdtype(array.dtype, jnp.floating)
            return jnp.asarray(array, costs.dtype if is_float else None)

        return jnp.asarray(self.function(costs, *jax.tree.map(like_costs, self.data)))


class Answers(NamedTuple):
    """Answers stand in for an oracle on the host, which has already seen the coming costs."""

    chosen: VariableArray
    marks: PairArray | None = None  # For pair costs, line e marks the solution through e.

    def argmin(self, costs: VariableArray, fixings: Masks | None = None) -> Choice:
        """Return the solution that the host has supplied, priced at these costs."""
        return choice(self.chosen, costs, *_both(costs, fixings))


class TracedTrees(NamedTuple):
    graph: Graph
    required: VariableArray | None = None

    def argmin(self, costs: VariableArray, fixings: Masks | None = None) -> Tree:
        """Return the cheapest spanning tree that keeps the fixings."""
        return minimum_spanning_tree(self.graph, costs, *self._masks(fixings))

    def with_margins(
        self, costs: VariableArray, fixings: FullMasks, ceiling: Scalar
    ) -> Sensitivity:
        """Return the cheapest tree, and at least what it costs to flip each edge."""
        tree = self.argmin(costs, fixings)
        margins = tree_margins(
            self.graph, in_order(costs, *fixings), tree.indices, ceiling - tree.cost
        )
        return Choice(tree.edges, tree.cost), margins

    def replacement_costs(self, costs: VariableArray, tree: VariableArray, edges: Array) -> Array:
        return replacement_costs(self.graph, costs, tree, edges)

    # These methods serve rows over the vertices.

    def at_ends(self, values: VertexArray) -> Array:
        """Return, for each edge, the sum of the values at its two ends."""
        return (take(values, self.graph.tails) + take(values, self.graph.heads))[:-1]

    def add_degrees(self, totals: VertexArray, solution: Tree) -> Array:
        """Add each vertex's degree in the tree to its total."""
        return add_degrees(totals, self.graph, solution)

    # These methods serve pair costs.

    @property
    def edges_in_tree(self) -> Scalar:
        return self.graph.num_vertices - 1

    def eliminating(self) -> "TracedTrees":
        """Return the oracle prepared for many trees of one small graph, by leading digits alone."""
        return self._replace(graph=pairs.prepared(self.graph))

    def gilmore_lawler(
        self, costs: PairArray, fixings: Masks | None = None, transposed: PairArray | None = None
    ) -> pairs.Interactions:
        return pairs.gilmore_lawler(self.graph, costs, *self._masks(fixings), transposed=transposed)

    def edge_prices(self, costs: PairArray) -> Array:
        return pairs.prices_of(self.graph, costs, *self._masks(None))

    def forest_prices(self, columns: Array, forests: Array, fixings: Masks | None) -> Array:
        return pairs.forest_prices(self.graph, columns, forests, *self._masks(fixings))

    def _masks(self, fixings: Masks | None) -> tuple[VariableArray | None, VariableArray | None]:
        """Return the forced and the forbidden edges, with the required ones among the forced."""
        forced, forbidden = fixings or (None, None)
        if forced is None or self.required is None:
            return (self.required if forced is None else forced), forbidden
        return forced | self.required, forbidden


TracedOracle: TypeAlias = (
    TracedTrees
    | TracedSubsets
    | TracedOneTrees
    | TracedArborescences
    | TracedAssignments
    | TracedBlocks
    | TracedProduct
    | TracedLoads
    | TracedFunction
    | Answers
)


def guesses(oracle: TracedOracle, costs: Array, fixings: FullMasks) -> Array:
    """Return a solution for each lane, which is the last axis of the costs and of both masks.

    They are to steer by. Where that is faster, they heed only the costs' leading digits.
    """

    def one_by_one(oracle: TracedOracle, costs: Array, fixings: FullMasks) -> Array:
        return jax.vmap(lambda *lane: oracle.argmin(*lane)[0], -1, -1)(costs, fixings)

    if isinstance(oracle, TracedBlocks):
        return oracle.cheapest_in_lanes(in_order(costs, *fixings))[0]
    if not (isinstance(oracle, TracedTrees | TracedOneTrees) and oracle.graph.order):
        return one_by_one(oracle, costs, fixings)
    together = guessed_trees if isinstance(oracle, TracedTrees) else guessed_one_trees
    return cpu_or_default(
        oracle,
        costs,
        fixings,
        cpu=lambda oracle, costs, fixings: together(oracle.graph, costs, *fixings),
        default=one_by_one,
    )


def sensitivities(
    oracle: Any, costs: Array, fixings: FullMasks, ceilings: Array
) -> tuple[Choice, Array]:
    """Return what `with_margins` does for each lane, which is the last axis of all the arrays."""
    if isinstance(oracle, TracedBlocks):
        order = in_order(costs, *fixings)
        chosen, exists = oracle.cheapest_in_lanes(order)
        solutions = jax.vmap(choice, -1, -1)(chosen, costs, *fixings, exists)
        # With all its variables forbidden, a lane costs a knapsack no time.
        is_wanted = (solutions.cost <= ceilings)[None]
        margins = oracle.margins_in_lanes(jnp.where(is_wanted, order, jnp.inf))
        return solutions, jnp.where(is_wanted, margins, 0)

    def turned(arrays: PyTree) -> PyTree:
        """Turn each array once, and not again for all that read it."""
        return lax.optimization_barrier(jax.tree.map(jnp.transpose, arrays))

    answer, margins = turned(jax.vmap(oracle.with_margins)(*turned((costs, fixings, ceilings))))
    return answer, margins


def cost_of(solution: Solution, costs: VariableArray) -> Scalar:
    """Return what a tree or another choice costs at these costs."""
    if isinstance(solution, Tree):
        return jnp.sum(take(jnp.append(costs, 0), solution.indices))
    return inner(costs, solution.chosen.astype(costs.dtype))


def interactions(
    oracle: TracedOracle, costs: PairArray, fixings: Masks | None
) -> tuple[Solution, PairArray]:
    """Return the Gilmore–Lawler solution, and the matrix y.

    Line e of y marks the best solution through e, if the outer solution has e.
    """
    if isinstance(oracle, TracedTrees):
        tree, trees = oracle.gilmore_lawler(costs, fixings)
        return tree, marked(costs, tree.indices, trees)
    forced, forbidden = _both(costs, fixings)
    if isinstance(oracle, Answers):
        assert oracle.marks is not None
        marks = oracle.marks
        prices = jnp.sum(jnp.where(marks, costs, 0), axis=1)
    else:
        with_each = forced[None] | jnp.eye(len(costs), dtype=bool)
        marks, prices, *_ = jax.vmap(
            lambda line, with_variable: oracle.argmin(line, (with_variable, forbidden))
        )(costs, with_each)
    exists = prices < jnp.inf
    outer = oracle.argmin(jnp.where(exists, prices, 0), (forced, forbidden | ~exists))
    return outer, (marks & outer[0][:, None]).astype(costs.dtype)


def marked(costs: PairArray, owners: Array, trees: Array) -> PairArray:
    """Return y, whose line `owners[i]` marks `trees[i]`. Padding indices are dropped."""
    return jnp.zeros_like(costs).at[owners[:, None], trees].set(1, mode="drop")


@partial(compiled, certifies=True)
def on_host(oracle: TracedOracle, *arguments: PyTree, method: str) -> PyTree:
    """Call one of an oracle's methods on NumPy's arrays, in their own precision."""
    return getattr(oracle, method)(*arguments)


def traced_graph(
    vertices: int, edges: Edges, sizes: tuple[int, int], kernel: Literal["auto", "dense", "sparse"]
) -> Graph:
    return build_graph(vertices, edges, capacity=sizes, kernel=kernel)


def with_elimination(graph: Graph) -> Graph:
    """Return a dense graph with an order of elimination, by which `guesses` then finds trees."""
    return replace(graph, order=elimination_order(graph))


def stacked_trees(
    vertices: Sequence[int], edges: Sequence[Edges], sizes: tuple[int, int]
) -> TracedTrees:
    """Return the spanning trees of these simple graphs, with a first axis for the graphs."""
    return TracedTrees(stacked_graphs(vertices, edges, sizes))
