"""The semidefinite bound, in a form that does not depend on the eigensolver's accuracy.

Y stands for (2, x)(2, x)ᵀ, and t = (−k/2, 1, …, 1). For any vector u and any matrix W,
⟨tuᵀ + utᵀ, Y⟩ = 0 and ⟨WWᵀ, Y⟩ ≥ 0. So a solution costs at least ⟨A, Y⟩, where
A = C + tuᵀ + utᵀ − WWᵀ, less μ times the vertex rows. The certificate's S only suggests u and W.
"""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from lagjax._proofs.referee.arithmetic import Exact, down, total
from lagjax._proofs.referee.arrays import nonnegative, shaped
from lagjax._proofs.referee.instance import Instance
from subproblems.support.shapes import Matrix, Multipliers

_EPSILON = 2.0**-52
_UNDERFLOW = 2.0**-1074
_FEW = 10  # more than the roundings of an entry outside its one long sum

Term = tuple[np.ndarray, np.ndarray]  # a part of A, and the total size of what each entry adds up


def sdp(instance: Instance, multipliers: Multipliers) -> Exact:
    size = len(instance.weights)
    vertices = 0 if instance.edges is None else instance.size
    shaped(multipliers, size + 1 + vertices, size + 1)
    matrix = _lowered_matrix(instance, multipliers[: size + 1], multipliers[size + 1 :, 1:])
    # An item of a solution has count − 1 partners, none of them in conflict with it.
    barred = instance.conflict_matrix() | np.eye(size, dtype=bool)
    partners = np.sort(np.where(barred, np.inf, matrix[1:, 1:]))[:, : instance.count - 1]
    terms = np.column_stack([matrix.diagonal()[1:], 4 * matrix[0, 1:], partners])
    prices = np.array([down(total(row)) for row in terms])
    return 4 * Fraction(matrix[0, 0]) + instance.cheapest(prices)


def _lowered_matrix(instance: Instance, dual: Matrix, prices: Matrix) -> np.ndarray:
    """At most A in each entry, which is enough because Y ≥ 0.

    A result of r roundings, in any order, is off by at most r·2⁻⁵³/(1 − r·2⁻⁵³) times the total
    size of its terms (Higham, Accuracy and Stability of Numerical Algorithms, §3.1), and by r
    underflows. Twice that covers the rounding of the allowance itself.
    """
    matrix, magnitude = _dual_term(dual, instance.count)
    for part, size in _edge_terms(instance, nonnegative(prices)):
        matrix[1:, 1:] += part
        magnitude[1:, 1:] += size
    roundings = len(dual) + len(prices) + _FEW
    return matrix - roundings * (_EPSILON * magnitude + _UNDERFLOW)


def _dual_term(dual: Matrix, count: int) -> Term:
    """tuᵀ + utᵀ − WWᵀ, which is about S less its positive part across t."""
    dual = (dual + dual.T) / 2
    normal = np.append(-count / 2, np.ones(len(dual) - 1))
    square = normal @ normal
    along = dual @ normal / square
    crossed = np.outer(normal, along - normal * (normal @ along) / (2 * square))
    values, vectors = np.linalg.eigh(dual - crossed - crossed.T)
    factor = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    sizes = np.abs(factor)
    magnitude = np.abs(crossed) + np.abs(crossed.T) + sizes @ sizes.T
    return crossed + crossed.T - factor @ factor.T, magnitude


def _edge_terms(instance: Instance, prices: Matrix) -> Iterator[Term]:
    yield np.diag(instance.weights), np.diag(np.abs(instance.weights))
    if instance.pair_costs is not None:
        symmetric = (instance.pair_costs + instance.pair_costs.T) / 2
        yield symmetric, np.abs(symmetric)
    if instance.edges is not None:  # Σ_{e∈δ(v)} Y_ef ≥ x_f
        debit = np.diag(prices.sum(axis=0))
        yield debit, debit
        credit = prices[instance.edges[:, 0]] + prices[instance.edges[:, 1]]
        credit = (credit + credit.T) / 2
        yield -credit, credit
