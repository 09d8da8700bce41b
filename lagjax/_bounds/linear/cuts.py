"""`cuts`: relax-and-cut with a pool of cliques and odd cycles of the conflict graph."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from lagjax._bounds.entry import Method
from lagjax._bounds.formulation import Snapshot
from lagjax._bounds.layout import capacity, padded
from lagjax._bounds.linear import row_table
from lagjax._bounds.linear.dualised import evaluation, linear_units
from lagjax._bounds.linear.traced_rows import TracedRows
from lagjax._bounds.needs import Needs
from lagjax._bounds.parts import Growing, LoopFixings, Searchable, Stackable
from lagjax._bounds.so_far import Prices
from lagjax._core.relaxation import Evaluation
from lagjax._problems import ConflictTree
from lagjax.rules import Deflected, Momentum, Rule
from subproblems.kernels import DualArray, EdgeArray, Scalar, add_gathered, leaf
from subproblems.kstab.cliques import greedy_cliques, greedy_cover
from subproblems.kstab.odd_cycles import violated_odd_cycles
from subproblems.scip.rows import Row
from subproblems.spanning_tree import Graph, build_graph, minimum_spanning_tree
from subproblems.support.bitsets import from_rows
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices, Multipliers

_ROWS_PER_EDGE = 4
_ENTRIES_PER_ROW = 6
_CYCLE_SOURCES = 96
_LEAST_VIOLATION = 0.01  # the average primal point is no more accurate
_TOLERANCE = 3e-4
_MOST_REFUSALS = 3
_GROWTH = 2
_MOST_GROWTH = 16
_EMPTY = Row((), 1)
# It leads for the first thousand iterations, and a node or a JAX function gets far fewer.
_SHORT_RUN_RULE = Momentum(size=0.3, reach=7, tolerance=1e-4)


class _Pool(NamedTuple):
    """The rows' nonzero entries, and their limits."""

    rows: Array
    edges: Array
    entries: Scalar
    limits: DualArray


class _Relaxation(NamedTuple):
    graph: Graph
    weights: EdgeArray
    pool: _Pool | None = None
    fixings: LoopFixings | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        assert self.pool
        slots, edges, entries, limits = self.pool
        costs = add_gathered(self.weights, edges, multipliers, slots, entries)
        tree = minimum_spanning_tree(self.graph, costs, *(self.fixings or ()))
        violation = add_gathered(-limits, slots, tree.edges.astype(costs.dtype), edges, entries)
        return evaluation(tree, self.weights, multipliers, violation)

    def project(self, multipliers: DualArray) -> Array:
        return jnp.maximum(multipliers, 0)


class Cuts(Stackable, Searchable, Growing):
    """A row keeps its slot while it stays, since the rule remembers it there."""

    default_rule = Deflected(factor=2, patience=60, gap=0.03)
    problem: ConflictTree
    pool: _Pool | None = None
    checkpoint = 1500, -math.inf  # an iteration, and the best value by then
    refusals = 0  # revisions in a row that had no room for half of the new rows

    def __init__(self, problem: ConflictTree, dtype: np.dtype | None, growth: int = 1) -> None:
        """The pool is `growth` times its usual size."""
        self.problem = problem
        self.ceiling = problem._ceiling
        self.growth = growth
        self.units, self.shift = linear_units(problem, dtype)
        edges = capacity(problem.num_edges, 128)
        self.sizes = capacity(problem.num_vertices, edges // 4), edges
        self.slots = [_EMPTY] * growth * min(_ROWS_PER_EDGE * edges, 16 * self.sizes[0])
        self.bucket = self.sizes, len(self.slots), _ENTRIES_PER_ROW
        self.numbers_per_run = 8 * edges + 4 * _ENTRIES_PER_ROW * len(self.slots)

    def search_rule(self) -> Rule:
        return _SHORT_RUN_RULE

    def relaxation(self) -> _Relaxation:
        problem = self.problem
        graph = build_graph(problem.num_vertices, problem.edges, capacity=self.sizes)
        weights = self.units.scaled(problem.weights - self.shift)
        return _Relaxation(graph, leaf(padded(weights, self.sizes[1])))

    def begin(self, warm_start: Multipliers | None, budget: Budget) -> np.ndarray:
        table = row_table.pack([], np.empty(0)) if warm_start is None else warm_start
        # At first, suppose that the cheaper an edge is, the more it is used.
        costs = row_table.lagrangean_costs(self.problem.weights, table)
        guess = 1 / (1 + np.argsort(np.argsort(costs)) / (1.5 * self.problem.num_vertices))
        fresh = greedy_cliques(self._adjacency, guess, len(self.slots) // 4)
        self._admit([*row_table.unpack(table), *fresh], np.arange(len(self.slots)))
        return table

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        values = dict(zip(row_table.unpack(multipliers), multipliers[:, 0].tolist(), strict=True))
        return self.units.scaled(np.array([values.get(row, 0.0) for row in self.slots]))

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        return row_table.pack(self.slots, multipliers.astype(np.float64) * self.units.scale)

    def prices(self, multipliers: Multipliers) -> Prices:
        return row_table.prices(self.problem, multipliers)

    def warm_start(self, multipliers: ArrayLike) -> np.ndarray:
        return row_table.checked(self.problem, multipliers)

    def next_revision(self, iteration: int) -> float:
        return iteration + 30 + iteration // 16

    def revise(self, snapshot: Snapshot) -> bool:
        # New rows keep turning up long after they have stopped paying.
        if snapshot.iteration >= 2 * self.checkpoint[0]:
            gain = snapshot.best_value - self.checkpoint[1]
            size = self.units.to_loop(snapshot.best_value)
            self.exhausted = gain <= _TOLERANCE * self.units.scale * abs(size)
            self.checkpoint = snapshot.iteration, snapshot.best_value
        point = snapshot.primal
        most = len(self.slots) // 8
        cycles = violated_odd_cycles(self._adjacency, point, _CYCLE_SOURCES, snapshot.iteration)
        found = [*greedy_cliques(self._adjacency, point, most), *cycles]
        found = [row for row in found if row.violation(point) > _LEAST_VIOLATION]
        # The pool must cut off a tree that it alone would take for feasible.
        found += greedy_cliques(self._adjacency, snapshot.incumbent, most)
        assert self.pool
        slots, edges, entries, limits = self.pool
        slack = limits - np.bincount(slots[:entries], point[edges[:entries]], len(limits))
        idle = np.flatnonzero((snapshot.best_multipliers <= 0) & (snapshot.multipliers <= 0))
        changed = self._admit(found, idle[np.argsort(-slack[idle], kind="stable")])
        # A node of a search keeps the compiled program of its root.
        may_grow = self.fixings is None and self.growth < _MOST_GROWTH
        if may_grow and self.refusals >= (_MOST_REFUSALS if changed else 1):
            self.successor = Cuts(self.problem, self.units.dtype, _GROWTH * self.growth)
            self.exhausted = False
        return changed or self.successor is not None

    def _admit(self, found: list[Row], idle: Indices) -> bool:
        """Put the new rows in `idle` slots, in order, as far as the entries fit."""
        held = {frozenset(row.indices) for row in self.slots}
        slots = list(self.slots)
        room = _ENTRIES_PER_ROW * len(slots) - sum(len(row.indices) for row in slots)
        places = iter(idle.tolist())
        admitted = refused = 0
        for row in found:
            if (members := frozenset(row.indices)) in held:
                continue
            place = next(places, None)
            if place is None or (longer := len(members) - len(slots[place].indices)) > room:
                refused += 1
                continue
            slots[place] = row
            room -= longer
            held.add(members)
            admitted += 1
        self.refusals = self.refusals + 1 if refused > admitted else 0
        if slots == self.slots and self.pool is not None:
            return False
        self.slots = slots
        size = _ENTRIES_PER_ROW * len(slots)
        edges = np.fromiter(chain.from_iterable(row.indices for row in slots), np.uint32)
        owners = np.arange(len(slots), dtype=np.uint32).repeat([len(row.indices) for row in slots])
        limits = np.array([row.limit for row in slots], self.units.dtype)
        self.pool = _Pool(
            leaf(padded(owners, size)),
            leaf(padded(edges, size)),
            leaf(np.uint32(len(edges))),
            leaf(limits),
        )
        return True

    @cached_property
    def _adjacency(self) -> np.ndarray:
        return self.problem._conflicts.matrix()


def _traced(problem: ConflictTree, trial: Callable[[], Multipliers | None]) -> TracedRows:
    """The pool is fixed: cliques that cover all conflicts, and the rows that a trial run used."""
    neighbours = from_rows(problem._conflicts.matrix())
    found = [Row(clique, 1) for clique in greedy_cover(neighbours)]
    if (table := trial()) is not None:
        found += row_table.unpack(table)
    rows = list({frozenset(row.indices): row for row in found}.values())
    members = [row.indices for row in rows]
    limits = np.array([row.limit for row in rows])
    edges = np.fromiter(chain.from_iterable(members), np.uint32)
    owners = np.arange(len(rows), dtype=np.uint32).repeat([len(each) for each in members])

    def relaxation(graph: Graph, weights: EdgeArray) -> _Relaxation:
        entries = jnp.asarray(owners), jnp.asarray(edges), jnp.uint32(len(edges))
        return _Relaxation(graph, weights, _Pool(*entries, jnp.asarray(limits, weights.dtype)))

    return TracedRows(problem, members, limits, _SHORT_RUN_RULE, relaxation)


def _needs(problem: ConflictTree) -> Needs:
    size = problem.num_edges
    return Needs.measured(2e-8 * size**2, 1e-5 * size, 6 * size**2 + 2e4 * size)


CUTS = Method(
    name="cuts",
    build=Cuts,
    needs=_needs,
    most=6000,
    checker="cuts",
    fallback="conflicts",
    traced=_traced,
    tries_first=True,
    searches=True,
)
