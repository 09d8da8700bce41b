"""The problem over the undecided edges, in the terms of the semidefinite relaxation.

Y stands for (h, x)(h, x)ᵀ, with h = `HOMOGENISER`, so index e + 1 is edge e. The multipliers are a
matrix S of Y's shape and, below it, a row μ_v for each vertex v.
"""

from typing import Any, NamedTuple

import numpy as np

from lagjax._problems import QuadraticTree, TreeProblem
from lagjax._relaxations.fixings import Fixings, Prices
from lagjax._rounding import lowered
from subproblems._bitsets import adjacency_matrix
from subproblems._host_trees import component_labels

HOMOGENISER = 2.0  # weighting the first row above the rest speeds the splitting up


class Face(NamedTuple):
    fixings: Fixings
    missing: int  # how many edges are still to choose
    ends: np.ndarray  # of each edge, with the forced ones contracted; empty for kstab


def face_of(problem: Any, fixings: Fixings | None) -> Face:
    fixings = fixings or Fixings.none(len(problem.weights))
    count = problem._count - int(fixings.forced.sum())
    if not isinstance(problem, TreeProblem):
        return Face(fixings, count, np.empty((0, 2), int))
    labels = component_labels(problem.num_vertices, problem.edges[fixings.forced])
    # A component goes by its first vertex, whose multipliers it inherits.
    return Face(fixings, count, np.unique(labels, return_index=True)[1][labels][problem.edges])


def compatible(problem: Any) -> np.ndarray:
    """Which pairs of distinct edges a solution may hold."""
    size = len(problem.weights)
    pairs = np.empty((0, 2), int) if isinstance(problem, QuadraticTree) else problem._pairs
    return ~(adjacency_matrix(size, pairs) | np.eye(size, dtype=bool))


def prices(problem: Any, face: Face, multipliers: np.ndarray) -> Prices:
    """A bound from any multipliers, which does not depend on an eigensolver's accuracy.

    For any u and W, ⟨tuᵀ + utᵀ, Y⟩ = 0 and ⟨WWᵀ, Y⟩ ≥ 0. So a solution costs at least ⟨A, Y⟩,
    with A = C + tuᵀ + utᵀ − WWᵀ less the cuts. S only suggests u and W.
    """
    size, free = len(problem.weights), np.flatnonzero(face.fixings.free)
    kept, forced = np.append(0, free + 1), np.flatnonzero(face.fixings.forced)
    matrix, magnitude = _dual_terms(multipliers[np.ix_(kept, kept)], face.missing)
    for term in _costs(problem, free, forced), _cuts(face, free, multipliers[size + 1 :, free + 1]):
        matrix[1:, 1:] += term[0]
        magnitude[1:, 1:] += term[1]
    # Twice the sums' lengths, to allow for the sums below as well.
    matrix = lowered(matrix, magnitude, 2 * (size + problem.num_vertices + 8))
    pairs = np.where(compatible(problem)[np.ix_(free, free)], matrix[1:, 1:], np.inf)
    others = max(face.missing - 1, 0)
    partners = np.partition(pairs, min(others, len(free) - 1))[:, :others] if len(free) else pairs
    result = problem.weights.copy()
    result[free] = matrix.diagonal()[1:] + 2 * HOMOGENISER * matrix[0, 1:] + partners.sum(axis=1)
    fixed: Any = (
        problem.pair_costs[np.ix_(forced, forced)] if isinstance(problem, QuadraticTree) else []
    )
    return Prices(np.append(fixed, HOMOGENISER**2 * matrix[0, 0]), result)


def _dual_terms(dual: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """S less its positive part across t, as tuᵀ + utᵀ − WWᵀ, and the size of its terms."""
    dual, normal = (dual + dual.T) / 2, np.append(-count / HOMOGENISER, np.ones(len(dual) - 1))
    square = max(normal @ normal, 1e-300)
    along = dual @ normal / square
    crossed = np.outer(normal, along - normal * (normal @ along) / (2 * square))
    values, vectors = np.linalg.eigh(dual - crossed - crossed.T)
    factor = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    norms = np.linalg.norm(factor, axis=1)
    magnitude = np.abs(crossed) + np.abs(crossed.T) + np.outer(norms, norms)
    return crossed + crossed.T - factor @ factor.T, magnitude


def _costs(problem: Any, free: np.ndarray, forced: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """C. A forced edge's pair costs become linear."""
    own = problem.weights[free]
    if not isinstance(problem, QuadraticTree):
        return np.diag(own), np.diag(np.abs(own))
    rows, columns = problem.pair_costs[free], problem.pair_costs.T[free]
    total, size = (rows + columns) / 2, (np.abs(rows) + np.abs(columns)) / 2
    return (
        total[:, free] + np.diag(own + 2 * total[:, forced].sum(axis=1)),
        size[:, free] + np.diag(np.abs(own) + 2 * size[:, forced].sum(axis=1)),
    )


def _cuts(face: Face, free: np.ndarray, multipliers: np.ndarray) -> tuple[Any, Any]:
    """The terms of Σ_{e∈δ(v)} Y_ef ≥ x_f, for each vertex v that the contracted graph has."""
    if not len(face.ends) or not face.missing:
        return 0, 0
    multipliers, ends = np.maximum(multipliers, 0), face.ends[free]
    credit = multipliers[ends[:, 0]] + multipliers[ends[:, 1]]
    credit, debit = (credit + credit.T) / 2, np.diag(multipliers[np.unique(ends)].sum(axis=0))
    return debit - credit, debit + credit
