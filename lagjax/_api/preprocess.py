"""`lagjax.preprocess`."""

from __future__ import annotations

import math

import numpy as np

from lagjax._formats import read
from lagjax._presolve.presolved import propagated
from lagjax._presolve.probing import MOST_EDGES, probed
from lagjax._presolve.reduction import Reduction
from lagjax._problems import ConflictTree, Problem, SpanningTree
from lagjax._util.errors import InputError, check_positive
from lagjax._util.signals import insisting
from lagjax._util.writing import FilePath, is_path
from subproblems.support.clock import Deadline

_NONE = np.empty(0, int)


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
        reduction = _preprocessed(given, Deadline(time_limit or math.inf))
    if reduction.problem:
        reduction.problem._assign(_inputs=reduction.original._inputs)
    return reduction


def _preprocessed(given: object, deadline: Deadline) -> Reduction:
    if isinstance(given, SpanningTree):
        return _propagated(given, deadline)
    if not (isinstance(given, ConflictTree)):
        raise InputError(f"preprocessing applies to mstcc and tree, not to {given!r}")
    if given.num_edges > MOST_EDGES:
        raise InputError(f"preprocessing takes at most {MOST_EDGES:,} edges, not {given!r}")
    found = probed(given._standard.model, deadline)
    if (model := found.model) is None:
        return Reduction(given, None, _NONE, _NONE)
    if found.steps is None:
        return Reduction(given, given, found.kept, _NONE)
    pairs = model.conflicts.pairs
    smaller = ConflictTree(
        model.edges, model.weights, pairs, vertices=model.labels, name=given.name
    )
    added = int(np.sum(found.steps[:, 0] != found.steps[:, 1]))
    return Reduction(given, smaller, found.kept, found.forced, added)


def _propagated(given: SpanningTree, deadline: Deadline) -> Reduction:
    """In the user's own terms, with the roots and the sign as they were."""
    standard = given._without_loads
    found = propagated(standard.model, deadline)
    if found.model is None or np.isin(given.required, given.forbidden).any():
        return Reduction(given, None, _NONE, _NONE)
    kept = standard.solution_for(found.kept)
    required = standard.solution_for(found.kept[found.model.oracle.base_fixings().forced])
    return Reduction(given, given._on_edges(kept, required), kept, _NONE)
