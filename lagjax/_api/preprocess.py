"""`lagjax.preprocess`."""

import math
from typing import cast

import numpy as np

from lagjax._formats import read
from lagjax._presolve.phases import MOST_EDGES, is_reducible, reduce
from lagjax._presolve.propagation import propagate
from lagjax._presolve.reduction import Reduction
from lagjax._problems import Problem, SpanningTree
from lagjax._problems.mixed import MixedTree
from lagjax._util.checks import check_positive
from lagjax._util.errors import InputError
from lagjax._util.signals import insisting
from lagjax._util.writing import FilePath, is_path
from subproblems.support.clock import Budget


def preprocess(problem: Problem | FilePath, *, time_limit: float | None = None) -> Reduction:
    """Shrink an mstcc instance by bridges and probing, or a `SpanningTree` by propagation.

    Every feasible tree is kept. In a `SpanningTree` nothing is contracted: edges are left out, and
    others become required.

    Args:
        problem: the instance, or its file.
        time_limit: seconds. What is proved by then is kept.

    Returns:
        The smaller instance, and the way back to the original.

    >>> edges = [(0, 1), (1, 2), (0, 2), (2, 3)]
    >>> reduction = lagjax.preprocess(lagjax.ConflictTree(edges, [1, 2, 4, 8], [(0, 1)]))
    >>> reduction.offset
    8.0
    """
    check_positive("time_limit", time_limit)
    given = read(problem) if is_path(problem) else problem
    with insisting():
        return _preprocessed(given, Budget(time_limit or math.inf))


def _preprocessed(given: object, budget: Budget) -> Reduction:
    if isinstance(given, SpanningTree):
        return _propagated(given, budget)
    if not (isinstance(given, Problem) and is_reducible(given)):
        raise InputError(f"preprocessing applies to mstcc and tree, not to {given!r}")
    if given.num_edges > MOST_EDGES:
        raise InputError(f"preprocessing takes at most {MOST_EDGES:,} edges, not {given!r}")
    return reduce(given, budget)


def _propagated(given: SpanningTree, budget: Budget) -> Reduction:
    """In the user's own terms, with the roots and the sign as they were."""
    standard = given._general
    nothing = np.empty(0, int)
    found = propagate(cast(MixedTree, standard.problem), budget)
    if given._obstacle() or not isinstance(found.problem, MixedTree):
        return Reduction(
            given, None, nothing, nothing, None, _cause=given._obstacle() or found._cause
        )
    kept = standard.solution_for(found.kept)
    required = standard.solution_for(found.kept[found.problem.sides.required])
    return Reduction(given, given._on_edges(kept, required), kept, nothing, None)
