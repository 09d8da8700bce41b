"""`lp`: the root LP, with exact separation of subtours, cliques and odd cycles.

The LP only supplies multipliers for the cliques and cycles. The bound is their Lagrangean value,
so it does not rest on the solver's tolerances.
"""

import numpy as np

from lagjax._bounds.decomposition.stable_side import MOST_PAIRWISE, stable_set_needs
from lagjax._bounds.entry import Method
from lagjax._bounds.linear import row_table
from lagjax._bounds.linear.dualised import linear_units
from lagjax._bounds.linear.row_table import RowTable
from lagjax._bounds.so_far import Bounds, Proof
from lagjax._problems import Problem
from subproblems.kstab.cliques import violated_cliques
from subproblems.kstab.odd_cycles import violated_odd_cycles
from subproblems.scip.lp import CuttingPlanes
from subproblems.scip.rows import Row
from subproblems.support.clock import Budget

_LARGEST_COST = 1e9  # in typical differences; the solver fails on a wider range


def root_lp(problem: Problem, budget: Budget, start: RowTable | None = None) -> Bounds:
    """It never ends below the rows and multipliers in `start`."""
    units, shift = linear_units(problem, None)
    costs = np.clip((problem.weights - shift) / units.scale, -_LARGEST_COST, _LARGEST_COST)
    lp = CuttingPlanes(costs, problem._count, 1e3 * problem._count * (1 + np.ptp(costs)))
    adjacency = problem._conflicts.matrix()
    table = row_table.pack([], np.empty(0)) if start is None else row_table.checked(problem, start)
    bounds = Bounds(problem, row_table.certify(problem, table), table)
    subtours: set[Row] = set()
    enough = len(costs) // 8  # rows for one round
    while True:
        point, multipliers = lp.solve(budget)
        bounds.iterations += 1
        bounds.primal = point
        dualised = np.array([row not in subtours for row in lp.rows], bool)
        table = row_table.pack(lp.rows, multipliers * dualised * units.scale)
        bounds.offer_proof(Proof(row_table.certify(problem, table), table))
        if bounds.verdict() or not budget.left or bounds.iterations >= budget.steps:
            finished = False
            break
        found = violated_cliques(adjacency, point, len(costs), budget)
        if len(found) < enough:
            found += violated_odd_cycles(adjacency, point)
        cycles = problem._choice.violated_rows(point, exact=budget if len(found) < enough else None)
        subtours.update(cycles)
        if not lp.add(found + cycles):
            finished = budget.left > 0
            break
    bounds.offer_solution(np.flatnonzero(point > 0.5))
    return bounds.end_within(budget, finished=finished)


LP = Method(
    name="lp",
    host=root_lp,
    needs=stable_set_needs,
    most=MOST_PAIRWISE,
    checker="lp",
    takes_start=True,
)
