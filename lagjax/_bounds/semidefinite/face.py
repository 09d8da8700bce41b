"""The problem over the undecided edges, in the terms of the semidefinite relaxation.

Y stands for (h, x)(h, x)ᵀ, with h = `HOMOGENISER`, so index e + 1 is edge e. The multipliers are a
matrix S of Y's shape and, below it, a row μ_v for each vertex v.
"""

from typing import NamedTuple

import numpy as np

from lagjax._bounds.so_far import Prices
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax._util.rounding import lowered
from subproblems.support.shapes import Indices, Matrix, Multipliers, PerPair

HOMOGENISER = 2.0  # weighting the first row above the rest speeds the splitting up


class Face(NamedTuple):
    fixings: Fixings
    missing: int  # how many edges are still to choose
    ends: np.ndarray  # of each edge, with the forced ones contracted; empty for kstab


def face_of(problem: Problem, fixings: Fixings | None) -> Face:
    fixings = fixings or Fixings.none(len(problem.weights))
    count = problem._count - int(fixings.forced.sum())
    # A contracted vertex inherits the multipliers of the first vertex in it.
    return Face(fixings, count, problem._choice.contracted(fixings.forced))


def compatible(problem: Problem) -> PerPair:
    """Which pairs of distinct edges a solution may hold."""
    return ~(problem._conflicts.matrix() | np.eye(len(problem.weights), dtype=bool))


def prices(problem: Problem, face: Face, multipliers: Multipliers) -> Prices:
    """A bound from any multipliers, which does not depend on an eigensolver's accuracy.

    For any u and W, ⟨tuᵀ + utᵀ, Y⟩ = 0 and ⟨WWᵀ, Y⟩ ≥ 0. So a solution costs at least ⟨A, Y⟩,
    with A = C + tuᵀ + utᵀ − WWᵀ less the cuts. S only suggests u and W.
    """
    size = len(problem.weights)
    free = np.flatnonzero(face.fixings.free)
    kept = np.append(0, free + 1)
    forced = np.flatnonzero(face.fixings.forced)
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
    pair_costs = problem._pair_costs
    fixed = np.empty(0) if pair_costs is None else pair_costs[np.ix_(forced, forced)]
    return Prices(np.append(fixed, HOMOGENISER**2 * matrix[0, 0]), result)


def _dual_terms(dual: Matrix, count: int) -> tuple[np.ndarray, np.ndarray]:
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


def _costs(problem: Problem, free: Indices, forced: Indices) -> tuple[np.ndarray, np.ndarray]:
    """C. A forced edge's pair costs become linear."""
    own = problem.weights[free]
    pair_costs = problem._pair_costs
    if pair_costs is None:
        return np.diag(own), np.diag(np.abs(own))
    rows = pair_costs[free]
    columns = pair_costs.T[free]
    total = (rows + columns) / 2
    size = (np.abs(rows) + np.abs(columns)) / 2
    return (
        total[:, free] + np.diag(own + 2 * total[:, forced].sum(axis=1)),
        size[:, free] + np.diag(np.abs(own) + 2 * size[:, forced].sum(axis=1)),
    )


def _cuts(face: Face, free: Indices, multipliers: Matrix) -> tuple[Matrix, Matrix]:
    """The terms of Σ_{e∈δ(v)} Y_ef ≥ x_f, for each vertex v that the contracted graph has."""
    if not len(face.ends) or not face.missing:
        return np.zeros(()), np.zeros(())
    multipliers = np.maximum(multipliers, 0)
    ends = face.ends[free]
    credit = multipliers[ends[:, 0]] + multipliers[ends[:, 1]]
    credit = (credit + credit.T) / 2
    debit = np.diag(multipliers[np.unique(ends)].sum(axis=0))
    return debit - credit, debit + credit
