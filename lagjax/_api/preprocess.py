"""Provide `lagjax.preprocess`, which shrinks an instance and keeps all its solutions."""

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
    source = read(problem) if is_path(problem) else problem
    with insisting():
        reduction = _preprocessed(source, Deadline(time_limit or math.inf))
    if reduction.problem:
        reduction.problem._assign(_inputs=reduction.original._inputs)
    return reduction


def _preprocessed(problem: object, deadline: Deadline) -> Reduction:
    """Shrink a problem in the way that suits its class."""
    if isinstance(problem, SpanningTree):
        return _propagated(problem, deadline)
    if not (isinstance(problem, ConflictTree)):
        raise InputError(f"preprocessing applies to mstcc and tree, not to {problem!r}")
    if problem.num_edges > MOST_EDGES:
        raise InputError(f"preprocessing takes at most {MOST_EDGES:,} edges, not {problem!r}")
    presolved = probed(problem._standard.model, deadline)
    if (model := presolved.model) is None:
        return Reduction(problem, None, _NONE, _NONE)
    if presolved.steps is None:
        return Reduction(problem, problem, presolved.kept, _NONE)
    pairs = model.conflicts.pairs
    smaller = ConflictTree(
        model.edges, model.weights, pairs, vertices=model.labels, name=problem.name
    )
    added = int(np.sum(presolved.steps[:, 0] != presolved.steps[:, 1]))
    return Reduction(problem, smaller, presolved.kept, presolved.forced, added)


def _propagated(problem: SpanningTree, deadline: Deadline) -> Reduction:
    """Shrink a `SpanningTree` by propagation, and keep its roots and its sense as they were."""
    standard = problem._without_loads
    presolved = propagated(standard.model, deadline)
    if presolved.model is None or np.isin(problem.required, problem.forbidden).any():
        return Reduction(problem, None, _NONE, _NONE)
    kept = standard.solution_for(presolved.kept)
    required = standard.solution_for(presolved.kept[presolved.model.oracle.base_fixings().forced])
    return Reduction(problem, problem._on_edges(kept, required), kept, _NONE)
