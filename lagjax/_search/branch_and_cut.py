"""Branch-and-cut on SCIP for mstcc (Samer and Urrutia, 2015, §3), and for kstab."""

from dataclasses import replace
from typing import Any

import numpy as np

from lagjax._incumbent import Search
from lagjax._problems import ConflictTree
from lagjax._relaxations import rows
from lagjax._relaxations.fixings import Fixings
from lagjax._result import Result
from lagjax._search.fixing import by_reduced_cost
from subproblems._bitsets import adjacency_matrix
from subproblems._scip.grid import Grid
from subproblems._scip.rows import Row
from subproblems.kstab import Oracle
from subproblems.kstab._oracle import stable_set_program
from subproblems.spanning_tree._subtours import violated_subtours


def conflict_free_tree(
    search: Search, root: Result, cuts: str = "none", branching: str = "variable"
) -> None:
    """The kstab model plus subtours, without the edges that `root`, a run of `cuts`, has fixed."""
    problem: ConflictTree = search.problem
    fixings: Fixings | None = Fixings.none(problem.num_edges)
    if fixings and root._prices:
        fixings = by_reduced_cost(problem, fixings, root._prices, search.cutoff)
    if fixings is None:
        return search.prove(np.inf)
    alive = np.flatnonzero(~fixings.forbidden)
    adjacency = adjacency_matrix(problem.num_edges, problem.conflicts)[np.ix_(alive, alive)]
    program = stable_set_program(adjacency, problem._count, cuts, branching, search.budget)
    edges, size = problem.edges[alive], problem.num_vertices
    stars = (np.flatnonzero((edges == vertex).any(axis=1)).tolist() for vertex in range(size))
    program.add_rows(Row(tuple(star), -1, (-1,) * len(star)) for star in stars)
    optional = {"check": False, "enforce": False, "propagate": False}
    program.add_rows(_cycles(root, fixings), removable=True, dynamic=True, **optional)
    model = program.model

    def subtours(point: np.ndarray) -> list[Row]:
        return violated_subtours(size, edges, point, exact=model.getDepth() <= 0)

    program.add_lazy_rows("subtours", subtours)
    run_program(search, program, alive, np.flatnonzero(fixings.forced[alive]).tolist())


def run_program(search: Search, program: Any, alive: np.ndarray, forced: list[int]) -> None:
    """Look for solutions up to the search's cutoff, among the edges `alive`."""
    grid = Grid.fit(search.problem.weights[alive], search.problem._count)
    limit = grid.level_above(search.cutoff)

    def note(bound: float, solutions: list[np.ndarray]) -> bool:
        for solution in solutions:
            search.offer(alive[solution])
        search.prove(grid.bound(min(bound, limit)))
        return search.closed

    program.watch = note
    budget = replace(search.budget, steps=search.budget.steps - search.nodes)
    outcome = program.solve(grid.levels, budget, forced=forced, below=limit)
    search.nodes += outcome.nodes
    note(outcome.bound, outcome.solutions)


def stable_set(search: Search, **options: Any) -> None:
    problem = search.problem
    oracle = Oracle(problem.num_vertices, problem.edges, problem.k, **options)
    starts = [] if search.solution is None else [search.solution]
    found = oracle.solve(
        problem.weights, time_limit=search.budget, starts=starts, enough=search.cutoff
    )
    search.nodes += found.nodes
    search.offer(next(iter(found.sets), None))
    search.prove_for_all(found.bound)


def _cycles(root: Result, fixings: Fixings) -> list[Row]:
    """The odd cycles that the root found useful, on the edges that are left."""
    place, held = np.cumsum(~fixings.forbidden) - 1, root.multipliers
    useful = (
        [] if held is None or held.ndim < 2 else [row for row in rows.unpack(held) if row.limit > 1]
    )
    whole = (row for row in useful if not fixings.forbidden[list(row.indices)].any())
    return [Row(tuple(place[list(row.indices)].tolist()), row.limit) for row in whole]
