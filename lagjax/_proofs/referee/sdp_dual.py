"""The semidefinite bound, in a form that does not depend on the eigensolver's accuracy.

Y stands for (2, x)(2, x)ᵀ, and t = (−k/2, 1, …, 1). For any vector u and any matrix W,
⟨tuᵀ + utᵀ, Y⟩ = 0 and ⟨WWᵀ, Y⟩ ≥ 0. So a solution costs at least ⟨A, Y⟩, where
A = C + tuᵀ + utᵀ − WWᵀ, plus L times the lifted rows. The certificate's S only suggests u and
W. Y holds only the edges that are free, and k of those are still to be chosen.
"""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.arithmetic import Exact, sum_down, total
from lagjax._proofs.referee.arrays import floats, shaped
from lagjax._proofs.referee.instance import Instance
from lagjax._proofs.referee.lifted_rows import Lifting, lifted_rows, sparse_lifted_rows
from lagjax._proofs.referee.row_duals import Term
from lagjax._proofs.steps import Step
from subproblems.support.shapes import Matrix, Multipliers, Vector

_EPSILON = 2.0**-52
_UNDERFLOW = 2.0**-1074
_LARGEST_FACTOR = 1e140
_LARGEST_ENTRY = 1e295
_FEW = 10  # more than the roundings of an entry outside its one long sum

Part = tuple[np.ndarray, np.ndarray]  # of A, and the total size of what each entry adds up


def sdp(instance: Instance, multipliers: Multipliers) -> Exact:
    lifting = lifted_rows(instance, multipliers)
    kept = np.append(0, np.flatnonzero(instance.free) + 1)
    along, factor = _suggested(multipliers[np.ix_(kept, kept)], _missing(instance))
    return _term(instance, along, factor, lifting).value(instance)


def sdp_term(instance: Instance, step: Step) -> Term:
    """A step of a search holds u and W themselves."""
    size = int(instance.free.sum()) + 1
    factor = floats(step, "factor")
    shaped(factor, size, factor.shape[-1] if factor.ndim else 0)
    if factor.shape[1] > size or np.any(np.abs(factor) > _LARGEST_FACTOR):
        raise Refuted("its factor has too many columns, or is too large to multiply")
    along = shaped(floats(step, "along"), size)
    return _term(instance, along, factor, sparse_lifted_rows(instance, step))


def _term(instance: Instance, along: Vector, factor: Matrix, lifting: Lifting) -> Term:
    size = len(instance.weights)
    forced = instance.forced
    free = np.flatnonzero(instance.free)
    missing = _missing(instance)
    parts = [*_cost_parts(instance), _row_part(lifting)]
    matrix = _lowered_matrix(_dual_part(along, factor, missing), parts, size + len(lifting.lines))
    if not np.all(np.abs(matrix) < _LARGEST_ENTRY):
        raise Refuted("its multipliers are too large to add up")
    # An item of a solution has k − 1 partners, none of them in conflict with it.
    barred = (instance.conflict_matrix() | np.eye(size, dtype=bool))[np.ix_(free, free)]
    partners = np.sort(np.where(barred, np.inf, matrix[1:, 1:]))[:, : max(missing - 1, 0)]
    summands = np.column_stack([matrix.diagonal()[1:], 4 * matrix[0, 1:], partners])
    prices = instance.weights.copy()
    prices[free] = [sum_down(row) for row in summands.tolist()]
    constant: Exact = 4 * Fraction(matrix[0, 0])
    if instance.pair_costs is not None:
        constant += total(instance.pair_costs[np.ix_(forced, forced)])
    return Term(prices, -constant)


def _missing(instance: Instance) -> int:
    return instance.count - int(instance.forced.sum())


def _lowered_matrix(dual: Part, parts: list[Part], longest: int) -> np.ndarray:
    """At most A in each entry, which is enough because Y ≥ 0.

    A result of r roundings, in any order, is off by at most r·2⁻⁵³/(1 − r·2⁻⁵³) times the total
    size of its terms (Higham, Accuracy and Stability of Numerical Algorithms, §3.1), and by r
    underflows. Twice that covers the rounding of the allowance itself.
    """
    matrix, magnitude = dual
    for part, size in parts:
        matrix[1:, 1:] += part
        magnitude[1:, 1:] += size
    roundings = longest + _FEW + 1
    return matrix - roundings * (_EPSILON * magnitude + _UNDERFLOW)


def _normal(count: int, size: int) -> Vector:
    return np.append(-count / 2, np.ones(size - 1))


def _suggested(dual: Matrix, count: int) -> tuple[Vector, Matrix]:
    """The u and W for which tuᵀ + utᵀ − WWᵀ is about S less its positive part across t."""
    dual = (dual + dual.T) / 2
    normal = _normal(count, len(dual))
    square = normal @ normal or 1.0
    along = dual @ normal / square
    along -= normal * (normal @ along) / (2 * square)
    crossed = np.outer(normal, along)
    values, vectors = np.linalg.eigh(dual - crossed - crossed.T)
    return along, vectors[:, values < 0] * np.sqrt(-values[values < 0])


def _dual_part(along: Vector, factor: Matrix, count: int) -> Part:
    crossed = np.outer(_normal(count, len(along)), along)
    sizes = np.abs(factor)
    magnitude = np.abs(crossed) + np.abs(crossed.T) + sizes @ sizes.T
    return crossed + crossed.T - factor @ factor.T, magnitude


def _cost_parts(instance: Instance) -> Iterator[Part]:
    free = instance.free
    weights = instance.weights[free]
    yield np.diag(weights), np.diag(np.abs(weights))
    if instance.pair_costs is not None:
        symmetric = ((instance.pair_costs + instance.pair_costs.T) / 2)[free]
        yield symmetric[:, free], np.abs(symmetric[:, free])
        beside = 2 * symmetric[:, instance.forced]
        yield np.diag(beside.sum(axis=1)), np.diag(np.abs(beside).sum(axis=1))


def _row_part(lifting: Lifting) -> Part:
    """Σ L_if (Σ_e a_ie Y_ef − b_i x_f), which is not positive for any solution."""
    lines, rows, limits = lifting
    added = rows.T @ lines
    sizes = np.abs(rows).T @ lines
    part = (added + added.T) / 2 - np.diag(limits @ lines)
    return part, (sizes + sizes.T) / 2 + np.diag(np.abs(limits) @ lines)
