"""Branch-and-cut on SCIP for mstcc (Samer and Urrutia, 2015, §3), and for kstab."""

from typing import TYPE_CHECKING

import numpy as np

from lagjax._bounds.decomposition.stable_side import oracle_for
from lagjax._bounds.linear import row_table
from lagjax._bounds.so_far import Bounds
from lagjax._problems.constraints import Spanning
from lagjax._problems.fixings import Fixings
from lagjax._search.reduced_costs import by_reduced_cost
from lagjax._search.state import Search
from subproblems.kstab import stable_set_program
from subproblems.scip.grid import Grid
from subproblems.scip.rows import Row
from subproblems.support.shapes import Mask, PerEdge

if TYPE_CHECKING:
    from subproblems.scip.model import BinaryProgram


def conflict_free_tree(
    search: Search, root: Bounds | None, cuts: str = "none", branching: str = "variable"
) -> None:
    """The kstab model plus subtours, without the edges that `root`, a run of `cuts`, has fixed."""
    if root is None:
        return
    problem = search.problem
    fixings: Fixings | None = Fixings.none(problem.num_edges)
    if fixings and root.prices:
        fixings = by_reduced_cost(problem, fixings, root.prices, search.cutoff)
    if fixings is None:
        return search.prove(np.inf)
    alive = np.flatnonzero(~fixings.forbidden)
    adjacency = problem._conflicts.matrix()[np.ix_(alive, alive)]
    program = stable_set_program(adjacency, problem._count, cuts, branching, search.budget)
    edges = problem.edges[alive]
    size = problem.num_vertices
    stars = (np.flatnonzero((edges == vertex).any(axis=1)).tolist() for vertex in range(size))
    program.add_rows(Row(tuple(star), -1, (-1,) * len(star)) for star in stars)
    program.add_rows(
        _cycles(root, fixings),
        removable=True,
        dynamic=True,
        check=False,
        enforce=False,
        propagate=False,
    )
    model = program.model
    spanning = Spanning(size, edges)

    def subtours(point: PerEdge) -> list[Row]:
        return spanning.violated_rows(point, exact=model.getDepth() <= 0)

    program.add_lazy_rows("subtours", subtours)
    run_program(search, program, alive, np.flatnonzero(fixings.forced[alive]).tolist())


def run_program(search: Search, program: "BinaryProgram", alive: Mask, forced: list[int]) -> None:
    """Look for solutions up to the search's cutoff, among the edges `alive`."""
    grid = Grid.fit(search.problem.weights[alive], search.problem._count)
    limit = grid.level_above(search.cutoff)

    def note(bound: float, solutions: list[np.ndarray]) -> bool:
        for solution in solutions:
            search.offer_solution(alive[solution])
        search.prove(grid.bound(min(bound, limit)))
        return search.closed

    program.watch = note
    outcome = program.solve(grid.levels, search.budget_left, forced=forced, below=limit)
    search.iterations += outcome.nodes
    note(outcome.bound, outcome.solutions)


def stable_set(search: Search, root: Bounds | None, **options: str) -> None:
    problem = search.problem
    oracle = oracle_for(problem, **options)
    starts = [] if search.solution is None else [search.solution]
    found = oracle.solve(
        problem.weights, time_limit=search.budget, starts=starts, enough=search.cutoff
    )
    search.iterations += found.nodes
    search.offer_solution(next(iter(found.sets), None))
    search.prove_for_all(found.bound)


def _cycles(root: Bounds, fixings: Fixings) -> list[Row]:
    """The odd cycles that the root found useful, on the edges that are left."""
    if root.multipliers is None or root.multipliers.ndim < 2:
        return []
    place = np.cumsum(~fixings.forbidden) - 1
    useful = [row for row in row_table.unpack(root.multipliers) if row.limit > 1]
    whole = (row for row in useful if not fixings.forbidden[list(row.indices)].any())
    return [Row(tuple(place[list(row.indices)].tolist()), row.limit) for row in whole]
