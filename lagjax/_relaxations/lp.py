"""`lp`: the root LP, with exact separation of subtours, cliques and odd cycles.

The LP only supplies multipliers for the cliques and cycles. The bound is their Lagrangean value,
so it does not rest on the solver's tolerances.
"""

from typing import Any

import numpy as np

from lagjax._problems import ConflictTree
from lagjax._relaxations import rows
from lagjax._relaxations.linear import linear_units
from lagjax._verdict import Finding
from subproblems._bitsets import adjacency_matrix
from subproblems._clock import Budget
from subproblems._scip.lp import CuttingPlanes
from subproblems._scip.rows import Row
from subproblems.kstab._cliques import violated_cliques
from subproblems.kstab._odd_cycles import violated_odd_cycles
from subproblems.spanning_tree._subtours import violated_subtours

_LARGEST_COST = 1e9  # in typical differences; the solver fails on a wider range


def root_lp(problem: Any, budget: Budget, start: np.ndarray | None = None) -> Finding:
    """It never ends below the rows and multipliers in `start`."""
    units, shift = linear_units(problem, problem._plain, None)
    costs = np.clip((problem.weights - shift) / units.scale, -_LARGEST_COST, _LARGEST_COST)
    lp = CuttingPlanes(costs, problem._count, 1e3 * problem._count * (1 + np.ptp(costs)))
    adjacency = adjacency_matrix(len(costs), problem._pairs)
    table = rows.pack([], np.empty(0)) if start is None else rows.checked(problem, start)
    best, subtours, rounds = Finding(rows.certify(problem, table), multipliers=table), set(), 0
    while True:
        (point, multipliers), rounds = lp.solve(budget), rounds + 1
        dualised = np.array([row not in subtours for row in lp.rows], bool)
        table = rows.pack(lp.rows, multipliers * dualised * units.scale)
        if (bound := rows.certify(problem, table)) > best.lower_bound:
            best = Finding(bound, multipliers=table)
        best = best._replace(solution=np.flatnonzero(point > 0.5), steps=rounds, primal=point)
        if bound > problem._ceiling or not budget.left or rounds >= budget.steps:
            return best._replace(finished=False)
        found = violated_cliques(adjacency, point, len(costs), budget)
        if len(found) < len(costs) // 8:
            found += violated_odd_cycles(adjacency, point)
        subtours.update(cycles := _subtours(problem, point, exact=len(found) < len(costs) // 8))
        if not lp.add(found + cycles):
            return best._replace(finished=budget.left > 0)


def _subtours(problem: Any, point: np.ndarray, exact: bool) -> list[Row]:
    if not isinstance(problem, ConflictTree):
        return []
    return violated_subtours(problem.num_vertices, problem.edges, point, exact=exact)
