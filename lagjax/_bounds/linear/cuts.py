"""`cuts`: relax-and-cut with a pool of cliques and odd cycles of the conflict graph.

For a mixed problem it also dualises the degree limits and the budgets, and is called `linear`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds.entry import Method
from lagjax._bounds.formulation import Snapshot
from lagjax._bounds.layout import capacity, padded
from lagjax._bounds.linear import row_table
from lagjax._bounds.linear.dualised import linear_units
from lagjax._bounds.linear.pooled import Pool, PooledRelaxation
from lagjax._bounds.linear.separation import MOST_IN_MATRIX, Separation
from lagjax._bounds.linear.side_rows import SideRows
from lagjax._bounds.linear.slots import EMPTY, admit, matrix_of
from lagjax._bounds.linear.traced_rows import TracedRows
from lagjax._bounds.needs import Needs
from lagjax._bounds.parts import Growing, Searchable, Stackable
from lagjax._bounds.so_far import Prices
from lagjax._problems import Problem
from lagjax._problems.constraints import Conflicts, Spanning
from lagjax.rules import Deflected, Momentum, Rule
from subproblems.kernels import EdgeArray, leaf
from subproblems.kstab.cliques import greedy_cover
from subproblems.scip.rows import Row
from subproblems.spanning_tree import Graph, build_graph
from subproblems.support import sparse
from subproblems.support.bitsets import from_rows
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices, Multipliers

_ROWS_PER_EDGE = 4
_ENTRIES_PER_ROW = 6
_LEAST_VIOLATION = 0.01  # the average primal point is no more accurate
_TOLERANCE = 3e-4
_MOST_REFUSALS = 3
_GROWTH = 2
_MOST_GROWTH = 16
# It leads for the first thousand iterations, and a node or a JAX function gets far fewer.
_SHORT_RUN_RULE = Momentum(size=0.3, reach=7, tolerance=1e-4)


class Cuts(Stackable, Searchable, Growing):
    default_rule: ClassVar[Rule] = Deflected(factor=2, patience=60, gap=0.03)
    pool: Pool | None = None
    checkpoint = 1500, -math.inf  # an iteration, and the best value by then
    refusals = 0  # revisions in a row that had no room for half of the new rows

    def __init__(self, problem: Problem, dtype: np.dtype | None, growth: int = 1) -> None:
        """The pool is `growth` times its usual size."""
        self.problem = problem
        self.ceiling = problem._ceiling
        self.growth = growth
        self.units, self.shift = linear_units(problem, dtype)
        edges = capacity(problem.num_edges, 128)
        self.sizes = capacity(problem.num_vertices, edges // 4), edges
        self.slots = [EMPTY] * growth * self._usual_slots()
        self.separation = Separation(problem._conflicts)
        self.rows = self._side_rows()
        side = self.rows and (self.rows.bucket, self.rows.size)
        self.bucket = self.sizes, len(self.slots), _ENTRIES_PER_ROW, side
        self.numbers_per_run = 8 * edges + 4 * _ENTRIES_PER_ROW * len(self.slots)

    def _usual_slots(self) -> int:
        vertices, edges = self.sizes
        if self.problem.num_edges > MOST_IN_MATRIX:
            return vertices
        return min(_ROWS_PER_EDGE * edges, 16 * vertices)

    def _side_rows(self) -> SideRows | None:
        return None

    def search_rule(self) -> Rule:
        return _SHORT_RUN_RULE

    def relaxation(self) -> PooledRelaxation:
        problem = self.problem
        graph = build_graph(problem.num_vertices, problem.edges, capacity=self.sizes)
        weights = padded(self.units.scaled(problem.weights - self.shift), self.sizes[1])
        return PooledRelaxation(graph, leaf(weights), self.rows.side if self.rows else None)

    def begin(self, warm_start: Multipliers | None, budget: Budget) -> np.ndarray:
        table = row_table.pack([], np.empty(0)) if warm_start is None else warm_start
        if not self.slots:
            return table
        # At first, suppose that the cheaper an edge is, the more it is used.
        costs = row_table.lagrangean_costs(self.problem.weights, table)
        guess = 1 / (1 + np.argsort(np.argsort(costs)) / (1.5 * self.problem.num_vertices))
        fresh = self.separation.cliques(guess, len(self.slots) // 4)
        self._admit([*row_table.unpack(table), *fresh], np.arange(len(self.slots)))
        return table

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        pooled = row_table.pooled(multipliers)
        values = dict(zip(row_table.unpack(pooled), pooled[:, 0].tolist(), strict=True))
        own = self.units.scaled(np.array([values.get(row, 0.0) for row in self.slots]))
        if self.rows is None:
            return own
        sides = row_table.side_multipliers(self.problem, multipliers)
        return np.append(own, self.rows.encode(sides, self.units))

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        own, others = np.split(multipliers, [len(self.slots)])
        table = row_table.pack(self.slots, own.astype(np.float64) * self.units.scale)
        if self.rows is None:
            return table
        return row_table.with_sides(self.problem, table, self.rows.decode(others, self.units))

    def prices(self, multipliers: Multipliers) -> Prices:
        return row_table.prices(self.problem, multipliers)

    def warm_start(self, multipliers: ArrayLike) -> np.ndarray:
        return row_table.checked(self.problem, multipliers)

    def next_revision(self, iteration: int) -> float:
        return iteration + 30 + iteration // 16 if self.slots else math.inf

    def revise(self, snapshot: Snapshot) -> bool:
        if self.pool is None:
            return False
        # New rows keep turning up long after they have stopped paying.
        if snapshot.iteration >= 2 * self.checkpoint[0]:
            gain = snapshot.best_value - self.checkpoint[1]
            size = self.units.to_loop(snapshot.best_value)
            self.exhausted = gain <= _TOLERANCE * self.units.scale * abs(size)
            self.checkpoint = snapshot.iteration, snapshot.best_value
        point = snapshot.primal
        most = len(self.slots) // 8
        cycles = self.separation.odd_cycles(point, snapshot.iteration)
        found = [*self.separation.cliques(point, most), *cycles]
        found = [row for row in found if row.violation(point) > _LEAST_VIOLATION]
        # The pool must cut off a tree that it alone would take for feasible.
        found += self.separation.cliques(snapshot.incumbent, most)
        slots, edges, entries, limits = self.pool
        slack = limits - np.bincount(slots[:entries], point[edges[:entries]], len(limits))
        unused = (snapshot.best_multipliers <= 0) & (snapshot.multipliers <= 0)
        idle = np.flatnonzero(unused[: len(limits)])
        changed = self._admit(found, idle[np.argsort(-slack[idle], kind="stable")])
        # A node of a search keeps the compiled program of its root.
        may_grow = self.fixings is None and self.growth < _MOST_GROWTH
        if may_grow and self.refusals >= (_MOST_REFUSALS if changed else 1):
            self.successor = type(self)(self.problem, self.units.dtype, _GROWTH * self.growth)
            self.exhausted = False
        return changed or self.successor is not None

    def _admit(self, found: list[Row], idle: Indices) -> bool:
        """Returns whether the pool has changed."""
        entries = _ENTRIES_PER_ROW * len(self.slots)
        slots, crowded = admit(self.slots, found, idle, entries)
        self.refusals = self.refusals + 1 if crowded else 0
        if slots == self.slots and self.pool is not None:
            return False
        self.slots = slots
        self.pool = Pool.of(slots, entries, self.units.dtype)
        return True


class Linear(Cuts):
    default_rule: ClassVar[Rule] = Momentum(size=1, momentum=0.9, reach=7)

    def _usual_slots(self) -> int:
        pairs = len(self.problem._conflicts.pairs)
        return min(super()._usual_slots(), capacity(2 * pairs, 128)) if pairs else 0

    def _side_rows(self) -> SideRows:
        return SideRows(self.problem, self.sizes, self.units.dtype, with_pairs=False)

    def search_rule(self) -> Rule:
        return self.default_rule


def _traced(problem: Problem, trial: Callable[[], Multipliers | None]) -> TracedRows:
    """The pool is fixed: cliques that cover all conflicts, and the rows that a trial run used."""
    rows = _fixed_pool(problem, trial)
    pool = Pool.of(rows, sum(len(row.indices) for row in rows), np.dtype(np.float32))
    sizes = problem.num_vertices, problem.num_edges
    own = SideRows(problem, sizes, np.dtype(np.float64), with_pairs=False)
    side = None if problem._has_only(Spanning, Conflicts) and rows else own.side

    def relaxation(graph: Graph, weights: EdgeArray) -> PooledRelaxation:
        return PooledRelaxation(
            graph, weights, *jax.tree.map(jnp.asarray, (side, pool if rows else None))
        )

    matrix = sparse.vstack([matrix_of(rows, sizes[1]), *(each.matrix_rows() for each in own.kinds)])
    limits = np.concatenate([pool.limits, *(each.limits for each in own.kinds)])
    factors = np.append(np.ones(len(rows)), own.factors) if own.kinds else None
    rule = Linear.default_rule if own.kinds else _SHORT_RUN_RULE
    return TracedRows(problem, sparse.csr_array(matrix), limits, rule, relaxation, factors)


def _fixed_pool(problem: Problem, trial: Callable[[], Multipliers | None]) -> list[Row]:
    conflicts = problem._conflicts
    if not len(conflicts.pairs):
        return []
    cover: Iterable[Sequence[int]] = conflicts.pairs.tolist()
    if problem.num_edges <= MOST_IN_MATRIX:
        cover = greedy_cover(from_rows(conflicts.matrix()))
    found = [Row(tuple(clique), 1) for clique in cover]
    if (table := trial()) is not None:
        found += row_table.unpack(table)
    return list({frozenset(row.indices): row for row in found}.values())


def _needs(problem: Problem) -> Needs:
    edges = problem.num_edges
    pairs = len(problem._conflicts.pairs)
    size = edges + 30 * problem.num_vertices + pairs
    sparse = Needs.measured(4e-7 * size, 2e-7 * size, 200 * size)
    if edges > MOST_IN_MATRIX or not pairs:
        return sparse
    return Needs.measured(2e-8 * edges**2, 1e-5 * edges, 6 * edges**2 + 2e4 * edges)


CUTS = Method(
    name="cuts",
    build=Cuts,
    needs=_needs,
    checker="cuts",
    fallback="conflicts",
    traced=_traced,
    tries_first=True,
    searches=True,
)
LINEAR = replace(
    CUTS,
    name="linear",
    build=Linear,
    checker="linear",
    fallback=None,
    takes_pair_costs=False,
    root_iterations=1500,
)
