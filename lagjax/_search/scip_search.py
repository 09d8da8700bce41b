"""Run branch-and-cut on SCIP, for linear trees (Samer and Urrutia, 2015, §3) and stable sets."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from lagjax._bounds import row_table
from lagjax._bounds.so_far import Bounds
from lagjax._bounds.stable_sets import oracle_for, stable_set_needs
from lagjax._model import Budgets, Fixings, StandardModel
from lagjax._model.crossings import Crossings
from lagjax._search.nodes import by_reduced_cost
from lagjax._search.state import Search
from subproblems.kstab import stable_set_program
from subproblems.scip.grid import Grid
from subproblems.scip.rows import VIOLATION, Row
from subproblems.support.shapes import Mask, PerEdge

if TYPE_CHECKING:
    from subproblems.scip.model import BinaryProgram

MOST_EDGES = 6000  # SCIP takes at most this many edges that the root has left undecided.


def constrained_tree(
    search: Search, root: Bounds | None, cuts: str = "none", branching: str = "variable"
) -> None:
    """Solve the kstab model with the other rows and subtours, on the edges that `root` leaves."""
    if root is None:
        return
    model = search.model
    fixings: Fixings | None = model.propagate(Fixings.none(model.num_variables))
    if fixings and root.prices:
        fixings = by_reduced_cost(model, fixings, root.prices, search.cutoff)
    if fixings is None:
        return search.prove(np.inf)
    alive = np.flatnonzero(~fixings.forbidden)
    if len(alive) > MOST_EDGES:
        return
    smaller = model.restricted(~fixings.forbidden)
    if not search.affords(stable_set_needs(smaller)):
        return
    adjacency = smaller.conflicts.matrix()
    program = stable_set_program(adjacency, model.count, cuts, branching, search.deadline)
    program.add_rows(row for rows in smaller.rows for row in rows.program_rows())
    edges = smaller.edges
    size = model.num_vertices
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
    scip = program.model

    def subtours(point: PerEdge) -> list[Row]:
        """Separate subtours, or reject a tree that breaks a budget or has a crossing."""
        rows = smaller.oracle.violated_rows(
            point, exact=search.deadline if scip.getDepth() <= 0 else None
        )
        # SCIP holds a budget only to its tolerance.
        # The program then admits too much.
        is_loose = smaller.find(Budgets) or smaller.find(Crossings)
        return rows or (_rejection(smaller, point) if is_loose else [])

    program.add_lazy_rows("subtours", subtours)
    run_program(search, program, alive, np.flatnonzero(fixings.forced[alive]).tolist())


def run_program(search: Search, program: "BinaryProgram", alive: Mask, forced: list[int]) -> None:
    """Look for solutions up to the search's cutoff, among the edges `alive`."""
    count = search.model.count
    grid = Grid.beside(search.model.weights[alive], count, forced)
    excluded: set[tuple[int, ...]] = set()

    def note(limit: float, bound: float, solutions: list[np.ndarray]) -> bool:
        for solution in solutions:
            search.offer_solution(alive[solution])
        search.prove(grid.bound(min(bound, limit)))
        return search.closed

    # For several solutions, each round looks for the best of those not yet seen.
    seen = [np.flatnonzero(np.isin(alive, each)) for each in search.ranked]
    for _ in range(1 if search.wanted == 1 else 3 * search.wanted + 10):
        if search.wanted > 1:
            fresh = {tuple(each.tolist()) for each in seen if len(each) == count} - excluded
            program.add_rows(Row(tree, count - 1) for tree in sorted(fresh))
            excluded |= fresh
        limit = grid.level_above(search.cutoff)
        program.watch = partial(note, limit)
        outcome = program.solve(grid.levels, search.deadline_left, forced=forced, below=limit)
        search.iterations += outcome.nodes
        note(limit, outcome.bound, seen := outcome.solutions)
        if not (search.running and outcome.finished and seen):
            return


def _rejection(model: StandardModel, point: PerEdge) -> list[Row]:
    """Return the row that cuts off this one tree, if `point` is a tree that is not feasible."""
    tree = np.flatnonzero(point > 1 - VIOLATION)
    if len(tree) != model.count or model.is_feasible(tree):
        return []
    return [Row(tuple(tree.tolist()), len(tree) - 1)]


def stable_set(search: Search, root: Bounds | None, **options: str) -> None:
    """Find the cheapest stable set of the right size with the exact oracle."""
    model = search.model
    if not search.affords(stable_set_needs(model)):
        return
    oracle = oracle_for(model, **options)
    starts = [] if search.solution is None else [search.solution]
    answer = oracle.solve(
        model.weights, time_limit=search.deadline, starts=starts, enough=search.cutoff
    )
    search.iterations += answer.nodes
    search.offer_solution(next(iter(answer.sets), None))
    search.prove_for_all(answer.bound)


def _cycles(root: Bounds, fixings: Fixings) -> list[Row]:
    """Return the odd cycles that the root found useful, on the edges that are left."""
    if root.multipliers is None or root.multipliers.ndim < 2:
        return []
    place = np.cumsum(~fixings.forbidden) - 1
    useful = [row for row in row_table.unpack(root.multipliers) if row.limit > 1]
    whole = (row for row in useful if not fixings.forbidden[list(row.indices)].any())
    return [Row(tuple(place[list(row.indices)].tolist()), row.limit) for row in whole]
