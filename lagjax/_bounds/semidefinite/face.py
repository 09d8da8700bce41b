"""The problem over the undecided edges, in the terms of the semidefinite relaxation.

Y stands for (h, x)(h, x)ᵀ, with h = `HOMOGENISER`, so index e + 1 is edge e. The multipliers are a
matrix S of Y's shape and, below it, a line of L for each lifted row. If c of those are cliques, c
more lines mark their members.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lagjax._bounds.linear.slots import entries_of
from lagjax._bounds.semidefinite.lifting import Rows, fixed_counts, rows_on
from lagjax._bounds.so_far import Prices
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax._util.rounding import lowered
from subproblems.scip.rows import Row
from subproblems.support.shapes import Indices, Matrix, Multipliers, PerPair, Vector

HOMOGENISER = 2.0  # weighting the first row above the rest speeds the splitting up
_LEAST_NORMAL = np.finfo(float).smallest_normal

Decomposition = Callable[[Matrix], tuple[Vector, Matrix]]


class Face(NamedTuple):
    fixings: Fixings
    missing: int  # how many edges are still to choose


class Dual(NamedTuple):
    """The parts of the multipliers."""

    matrix: Matrix  # S
    lines: Matrix  # L, indexed like Y
    cliques: Sequence[Row] = ()  # whose lines come last

    @classmethod
    def split(cls, problem: Problem, multipliers: Multipliers) -> "Dual":
        size = multipliers.shape[1]
        end = len(multipliers) - (len(multipliers) - size - sum(fixed_counts(problem))) // 2
        cliques = [Row(tuple(line.nonzero()[0].tolist()), 1) for line in multipliers[end:, 1:]]
        return cls(multipliers[:size], multipliers[size:end], cliques)

    def joined(self) -> Multipliers:
        marks = np.zeros((len(self.cliques), len(self.matrix)))
        owners, edges = entries_of(self.cliques)
        marks[owners, edges + 1] = 1
        return np.vstack([self.matrix, self.lines, marks])


def face_of(problem: Problem, fixings: Fixings | None) -> Face:
    base = problem._choice.base_fixings(len(problem.weights))
    fixings = fixings._replace(forced=fixings.forced | base.forced) if fixings else base
    return Face(fixings, problem._count - int(fixings.forced.sum()))


def compatible(problem: Problem) -> PerPair:
    """Which pairs of distinct edges a solution may hold."""
    return ~(problem._conflicts.matrix() | np.eye(len(problem.weights), dtype=bool))


class Factored(NamedTuple):
    """The dual on the undecided edges, with tuᵀ + utᵀ − WWᵀ in the place of S."""

    along: Vector  # u
    factor: Matrix  # W
    lines: Matrix  # L
    cliques: Sequence[Row]

    @classmethod
    def of(cls, dual: Dual, count: int, eigh: Decomposition = np.linalg.eigh) -> "Factored":
        """From a dual on those edges: S less its positive part across t."""
        matrix = (dual.matrix + dual.matrix.T) / 2
        along = along_count(matrix, count)
        crossed = np.outer(count_normal(count, len(matrix)), along)
        values, vectors = eigh(matrix - crossed - crossed.T)
        factor = vectors[:, values < 0] * np.sqrt(-values[values < 0])
        return cls(along, factor, np.maximum(dual.lines[:, 1:], 0), dual.cliques)

    def evidence(self) -> dict[str, np.ndarray]:
        """As a step of a search holds it."""
        places = np.flatnonzero(self.lines)
        arrays = {"along": self.along, "factor": self.factor, "lines": self.lines.ravel()[places]}
        cliques = np.column_stack(entries_of(self.cliques)).astype(np.int32)
        return arrays | {"places": places.astype(np.int32), "cliques": cliques}


def prices(problem: Problem, face: Face, multipliers: Multipliers) -> Prices:
    dual = Dual.split(problem, multipliers)
    kept = np.append(0, np.flatnonzero(face.fixings.free) + 1)
    on_face = Dual(dual.matrix[np.ix_(kept, kept)], dual.lines[:, kept], dual.cliques)
    return factored_prices(problem, face, Factored.of(on_face, face.missing))


def factored_prices(problem: Problem, face: Face, dual: Factored) -> Prices:
    """A bound from any u, W and L ≥ 0, so it does not depend on an eigensolver's accuracy.

    For a solution, ⟨tuᵀ + utᵀ, Y⟩ = 0 and ⟨WWᵀ, Y⟩ ≥ 0. So it costs at least ⟨A, Y⟩, with
    A = C + tuᵀ + utᵀ − WWᵀ plus L times the lifted rows.
    """
    size = len(problem.weights)
    free = np.flatnonzero(face.fixings.free)
    forced = np.flatnonzero(face.fixings.forced)
    matrix, magnitude = _dual_terms(dual, face.missing)
    rows = rows_on(problem, face.fixings, dual.cliques)
    for term in _costs(problem, free, forced), _lifted(rows, free, dual.lines):
        matrix[1:, 1:] += term[0]
        magnitude[1:, 1:] += term[1]
    # Twice the sums' lengths, to allow for the sums below as well.
    matrix = lowered(matrix, magnitude, 2 * (size + max(len(dual.lines), problem.num_vertices) + 8))
    if not np.isfinite(matrix).all():
        return Prices(np.array([-np.inf]), problem.weights)
    pairs = np.where(compatible(problem)[free][:, free], matrix[1:, 1:], np.inf)
    others = max(face.missing - 1, 0)
    partners = np.partition(pairs, min(others, len(free) - 1))[:, :others] if len(free) else pairs
    result = problem.weights.copy()
    result[free] = matrix.diagonal()[1:] + 2 * HOMOGENISER * matrix[0, 1:] + partners.sum(axis=1)
    pair_costs = problem._pair_costs
    fixed = np.empty(0) if pair_costs is None else pair_costs[np.ix_(forced, forced)]
    constants = np.append(fixed, HOMOGENISER**2 * matrix[0, 0])
    return Prices(constants, result, evidence=dual.evidence())


def count_normal(count: int, size: int) -> Vector:
    """t, for which Yt = 0 says that `count` edges are chosen."""
    return np.append(-count / HOMOGENISER, np.ones(size - 1))


def along_count(dual: Matrix, count: int) -> Vector:
    """The u for which S − tuᵀ − utᵀ maps t to zero."""
    normal = count_normal(count, len(dual))
    square = max(normal @ normal, 1e-300)
    along = dual @ normal / square
    return along - normal * (normal @ along) / (2 * square)


def _dual_terms(dual: Factored, count: int) -> tuple[np.ndarray, np.ndarray]:
    """tuᵀ + utᵀ − WWᵀ, and the size of its terms."""
    crossed = np.outer(count_normal(count, len(dual.along)), dual.along)
    factor = dual.factor.astype(np.float64)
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


def _lifted(rows: Rows, free: Indices, lines: Matrix) -> tuple[Matrix, Matrix]:
    """AᵀL made symmetric, less bᵀL on the diagonal; and the size of those terms."""
    lines = lines.astype(np.float64)
    columns = rows.columns(free)
    added = columns @ lines
    sizes = abs(columns) @ lines + _LEAST_NORMAL * lines.any()  # a product may underflow
    total = (added + added.T) / 2 - np.diag(rows.limits @ lines)
    return total, (sizes + sizes.T) / 2 + np.diag(np.abs(rows.limits) @ lines)
