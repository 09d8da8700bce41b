"""Compute the bounds `kstab`, `matching` and `lp`, from stable sets of a solution's size."""

import math
from fractions import Fraction

import numpy as np

from lagjax._bounds import row_table
from lagjax._bounds.entry import Method
from lagjax._bounds.row_table import RowTable
from lagjax._bounds.so_far import Bounds, Proof
from lagjax._bounds.units import units_of
from lagjax._model import Conflicts, Stack, StandardModel
from lagjax._util.needs import Needs
from subproblems.kstab import BRANCHINGS, CUTS, KStabOracle
from subproblems.kstab.cliques import violated_cliques
from subproblems.kstab.odd_cycles import violated_odd_cycles
from subproblems.kstab.theorems import best_theorem_13, theorem_11
from subproblems.scip.lp import CuttingPlanes
from subproblems.scip.rows import Row, RowArrays
from subproblems.support.clock import Deadline
from subproblems.support.exact import as_integers, float_down

# The methods that hold a matrix over all pairs take at most this many variables.
MOST_PAIRWISE = 10_000
ORACLE_OPTIONS = {"cuts": CUTS, "branching": BRANCHINGS}


def cheapest_stable_set(model: StandardModel, deadline: Deadline, **options: str) -> Bounds:
    """Bound a model by its cheapest stable set of the right size, which need not be a tree."""
    answer = oracle_for(model, **options).solve(model.weights, time_limit=deadline)
    bounds = Bounds(model, float(answer.bound), iterations=max(answer.nodes, 1))
    bounds.offer_solution(next(filter(model.is_feasible, answer.sets), None))
    return bounds.end_within(deadline, finished=answer.finished)


def matching_bound(model: StandardModel, deadline: Deadline) -> Bounds:
    """Return the best bound from Theorems 11 and 13 of Samer's thesis, in exact arithmetic."""
    weights, denominator = as_integers(model.weights)
    arguments = model.conflicts.pairs.tolist(), weights, model.count, deadline
    best = max(best_theorem_13(*arguments), *theorem_11(*arguments))
    bound = best if best == math.inf else float_down(Fraction(int(best), denominator))
    bounds = Bounds(model, float(bound), iterations=1)
    bounds.offer_solution(np.sort(model.plain))
    return bounds.end_within(deadline, finished=deadline.left > 0)


def is_stable_set(model: StandardModel) -> bool:
    """Tell whether each solution is a stable set of one size, and only the oracle asks for more."""
    return model.has_only(Conflicts) and model.oracle.count is not None


def oracle_for(
    model: StandardModel, cuts: str = "none", branching: str = "variable"
) -> KStabOracle:
    """Build the solver for the model's cheapest stable set of k variables."""
    pairs = model.conflicts.pairs
    return KStabOracle(len(model.weights), pairs, model.count, cuts=cuts, branching=branching)


def stable_set_needs(model: StandardModel) -> Needs:
    """Estimate the needs of the conflicts' matrices and SCIP's model, but not of its search."""
    size = len(model.weights)
    pairs = len(model.conflicts.pairs)
    return Needs.measured(5e-9 * size**2 + 1e-7 * pairs, 0, 6e7 + 8 * size**2 + 500 * pairs)


def _matching_needs(model: StandardModel) -> Needs:
    return Needs.measured(2e-6 * len(model.conflicts.pairs), 0, 1000 * len(model.conflicts.pairs))


KSTAB = Method(
    name="kstab",
    applies=is_stable_set,
    host=cheapest_stable_set,
    needs=stable_set_needs,
    options=ORACLE_OPTIONS,
    most=MOST_PAIRWISE,
    checker="kstab",
)
MATCHING = Method(
    name="matching",
    applies=lambda model: is_stable_set(model) and not model.spans,
    host=matching_bound,
    needs=_matching_needs,
    most=MOST_PAIRWISE,
)


# The rest is `lp`: the root LP, with exact separation of subtours, cliques and odd cycles. The LP
# only supplies multipliers for the cliques and cycles. The bound is their Lagrangean value, so it
# does not rest on the solver's tolerances.

_LARGEST_COST = 1e9  # The LP solver fails on costs of more typical differences than this.


def root_lp(model: StandardModel, deadline: Deadline, start: RowTable | None = None) -> Bounds:
    """Bound a model by cutting planes, and never end below the bound of the table `start`."""
    units = units_of(Stack([model]), None).at(0)
    costs = np.clip((model.weights - units.shift) / units.scale, -_LARGEST_COST, _LARGEST_COST)
    lp = CuttingPlanes(costs, model.count, 1e3 * model.count * (1 + np.ptp(costs)))
    adjacency = model.conflicts.matrix()
    table = row_table.empty() if start is None else row_table.checked(model, start)
    bounds = Bounds(model, row_table.certify(model, table), table)
    subtours: set[Row] = set()
    enough = len(costs) // 8  # This many rows are enough for one round.
    while True:
        point, multipliers = lp.solve(deadline)
        bounds.iterations += 1
        bounds.primal = point
        dualised = np.array([row not in subtours for row in lp.rows], bool)
        table = row_table.pack(RowArrays.of(lp.rows), multipliers * dualised * units.scale)
        bounds.offer_proof(Proof(row_table.certify(model, table), table))
        if bounds.verdict() or not deadline.left or bounds.iterations >= deadline.steps:
            finished = False
            break
        violated = violated_cliques(adjacency, point, len(costs), deadline)
        if len(violated) < enough:
            violated += violated_odd_cycles(adjacency, point)
        cycles = model.oracle.violated_rows(
            point, exact=deadline if len(violated) < enough else None
        )
        subtours.update(cycles)
        if not lp.add(violated + cycles):
            finished = deadline.left > 0
            break
    bounds.offer_solution(np.flatnonzero(point > 0.5))
    return bounds.end_within(deadline, finished=finished)


LP = Method(
    name="lp",
    applies=is_stable_set,
    host=root_lp,
    needs=stable_set_needs,
    most=MOST_PAIRWISE,
    checker="lp",
    has_table=True,
    takes_start=True,
)
