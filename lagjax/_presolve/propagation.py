"""Presolve for a mixed problem: each constraint passes on what the others have fixed."""

import numpy as np

from lagjax._bounds.needs import Needs
from lagjax._presolve.reduction import Reduction
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax._problems.mixed import MixedTree
from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.consequences import after_fixing
from lagjax._proofs.referee.instance import allowed_edges, whole
from lagjax._util.errors import InputError
from subproblems.host_trees import bridges
from subproblems.support.clock import Budget
from subproblems.support.shapes import Pairs

_MOST_ROUNDS = 20  # each takes about linear time, and a chain of consequences could take m


def propagate(problem: MixedTree, budget: Budget) -> Reduction:
    """Leave out the edges that no feasible tree has, and require the bridges of the rest."""
    fixings = problem._choice.base_fixings(problem.num_edges)
    for _ in range(_MOST_ROUNDS):
        if not budget.left:
            break
        decided = fixings.decided
        for constraint in problem._constraints:
            if (tighter := constraint.propagate(fixings)) is None:
                return _infeasible(problem, fixings)
            fixings = tighter
        if not problem._choice.has_room(fixings):
            return _infeasible(problem, fixings)
        forced = fixings.forced.copy()
        forced[~fixings.forbidden] |= bridges(
            problem.num_vertices, problem.edges[~fixings.forbidden]
        )
        fixings = fixings._replace(forced=forced)
        if fixings.decided == decided:
            break
    if problem._objection(fixings):
        return _infeasible(problem, fixings)
    edges = np.flatnonzero(~fixings.free & ~problem.sides.required)
    return reduction_with(problem, np.column_stack([edges, fixings.forced[edges]]))


def reduction_with(problem: MixedTree, fixed: Pairs) -> Reduction:
    """Each row of `fixed` is an edge, and 0 to leave it out or 1 to require it."""
    kept = np.ones(problem.num_edges, bool)
    kept[fixed[fixed[:, 1] == 0, 0]] = False
    required = problem.sides.required.copy()
    required[fixed[fixed[:, 1] == 1, 0]] = True
    smaller = problem._requiring(required)._restricted(kept) if len(fixed) else problem
    return Reduction(problem, smaller, np.flatnonzero(kept), np.empty(0, int), None, _fixed=fixed)


def checked_fixings(given: Problem, fixed: Pairs) -> Pairs:
    """Those from a file, once they are shown to hold."""
    instance = whole(given)
    try:
        if after_fixing(instance.on_edges(allowed_edges(given, instance)), fixed) is None:
            return fixed[:0]
    except Refuted as error:
        raise InputError(f"the warm start's preprocessing is wrong: {error}") from None
    return fixed


def propagation_needs(problem: MixedTree) -> Needs:
    size = problem.num_edges + len(problem.sides.conflicts)
    return Needs.measured(3e-6 * size, 0, 250 * size)


def _infeasible(problem: MixedTree, fixings: Fixings) -> Reduction:
    nothing = np.empty(0, int)
    cause = problem._objection(fixings) or "the constraints leave no spanning tree"
    return Reduction(problem, None, nothing, nothing, None, _cause=cause)
