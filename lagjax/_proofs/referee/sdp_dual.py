"""The semidefinite bound, in a form that does not depend on the eigensolver's accuracy.

Y stands for (2, x)(2, x)ᵀ, and t = (−k/2, 1, …, 1). For any vector u and any matrix W,
⟨tuᵀ + utᵀ, Y⟩ = 0 and ⟨WWᵀ, Y⟩ ≥ 0. So a solution costs at least ⟨A, Y⟩, where
A = C + tuᵀ + utᵀ − WWᵀ, plus L times the lifted rows. The certificate's S only suggests u and
W. Y holds only the edges that are not required, and k of those are still to be chosen.
"""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from lagjax._proofs.referee.arithmetic import Exact, down, total
from lagjax._proofs.referee.instance import Instance
from lagjax._proofs.referee.lifted_rows import lifted_rows
from subproblems.support.shapes import Matrix, Multipliers, Vector

_EPSILON = 2.0**-52
_UNDERFLOW = 2.0**-1074
_FEW = 10  # more than the roundings of an entry outside its one long sum

Term = tuple[np.ndarray, np.ndarray]  # a part of A, and the total size of what each entry adds up


def sdp(instance: Instance, multipliers: Multipliers) -> Exact:
    size = len(instance.weights)
    forced = instance.forced
    free = np.flatnonzero(~forced)
    kept = np.append(0, free + 1)
    missing = instance.count - int(forced.sum())
    lines, rows, limits = lifted_rows(instance, multipliers)
    terms = [*_cost_terms(instance), _row_term(rows[:, free], limits, lines[:, free])]
    matrix = _lowered_matrix(multipliers[np.ix_(kept, kept)], missing, terms, size + len(lines))
    # An item of a solution has k − 1 partners, none of them in conflict with it.
    barred = (instance.conflict_matrix() | np.eye(size, dtype=bool))[np.ix_(free, free)]
    partners = np.sort(np.where(barred, np.inf, matrix[1:, 1:]))[:, : max(missing - 1, 0)]
    parts = np.column_stack([matrix.diagonal()[1:], 4 * matrix[0, 1:], partners])
    prices = instance.weights.copy()
    prices[free] = [down(total(row)) for row in parts]
    constant: Exact = 4 * Fraction(matrix[0, 0])
    if instance.pair_costs is not None:
        constant += total(instance.pair_costs[np.ix_(forced, forced)])
    return constant + instance.cheapest(prices)


def _lowered_matrix(dual: Matrix, count: int, terms: list[Term], longest: int) -> np.ndarray:
    """At most A in each entry, which is enough because Y ≥ 0.

    A result of r roundings, in any order, is off by at most r·2⁻⁵³/(1 − r·2⁻⁵³) times the total
    size of its terms (Higham, Accuracy and Stability of Numerical Algorithms, §3.1), and by r
    underflows. Twice that covers the rounding of the allowance itself.
    """
    matrix, magnitude = _dual_term(dual, count)
    for part, size in terms:
        matrix[1:, 1:] += part
        magnitude[1:, 1:] += size
    roundings = longest + _FEW + 1
    return matrix - roundings * (_EPSILON * magnitude + _UNDERFLOW)


def _dual_term(dual: Matrix, count: int) -> Term:
    """tuᵀ + utᵀ − WWᵀ, which is about S less its positive part across t."""
    dual = (dual + dual.T) / 2
    normal = np.append(-count / 2, np.ones(len(dual) - 1))
    square = normal @ normal or 1.0
    along = dual @ normal / square
    crossed = np.outer(normal, along - normal * (normal @ along) / (2 * square))
    values, vectors = np.linalg.eigh(dual - crossed - crossed.T)
    factor = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    sizes = np.abs(factor)
    magnitude = np.abs(crossed) + np.abs(crossed.T) + sizes @ sizes.T
    return crossed + crossed.T - factor @ factor.T, magnitude


def _cost_terms(instance: Instance) -> Iterator[Term]:
    free = ~instance.forced
    weights = instance.weights[free]
    yield np.diag(weights), np.diag(np.abs(weights))
    if instance.pair_costs is not None:
        symmetric = ((instance.pair_costs + instance.pair_costs.T) / 2)[free]
        yield symmetric[:, free], np.abs(symmetric[:, free])
        beside = 2 * symmetric[:, ~free]
        yield np.diag(beside.sum(axis=1)), np.diag(np.abs(beside).sum(axis=1))


def _row_term(rows: Matrix, limits: Vector, lines: Matrix) -> Term:
    """Σ L_if (Σ_e a_ie Y_ef − b_i x_f), which is not positive for any solution."""
    added = rows.T @ lines
    sizes = np.abs(rows).T @ lines
    part = (added + added.T) / 2 - np.diag(limits @ lines)
    return part, (sizes + sizes.T) / 2 + np.diag(np.abs(limits) @ lines)
