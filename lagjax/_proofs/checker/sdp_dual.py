"""Check the semidefinite bound, in a way that does not rely on the eigensolver's accuracy.

Y stands for (2, x)(2, x)ᵀ, and t = (−k/2, 1, …, 1). For any vector u and any matrix W,
⟨tuᵀ + utᵀ, Y⟩ = 0 and ⟨WWᵀ, Y⟩ ≥ 0. So a solution costs at least ⟨A, Y⟩, where
A = C + tuᵀ + utᵀ − WWᵀ, plus L times the lifted rows. The certificate's S only suggests u and
W. Y holds only the edges that are free, and k of those are still to be chosen.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.arithmetic import (
    Exact,
    add_down,
    down,
    floats,
    indices,
    nonnegative,
    shaped,
    sum_down,
    total,
    whole_numbers,
)
from lagjax._proofs.checker.duals import Term, is_valid
from lagjax._proofs.checker.instance import Instance, merged_vertices
from lagjax._proofs.checker.oracles import CheckedTrees
from lagjax._proofs.proof_log import ProofStep
from subproblems.support.shapes import Matrix, Multipliers, Vector

# The lifted rows are the rows Ax ≤ b that are left once the required edges are taken.

Block = tuple[Matrix, Vector]

_LARGEST_PRICE = 1e150
_MOST_ENTRIES = 2**27


class Lifting(NamedTuple):
    """A lifting holds the multipliers L and the rows Ax ≤ b, on the free edges."""

    lines: Matrix
    rows: Matrix
    limits: Vector


def lifted_rows(instance: Instance, multipliers: Multipliers) -> Lifting:
    """Read the lifting from a certificate's matrix.

    Below S come the lines of L, and then a line of members for each clique.
    """
    size = len(instance.weights)
    blocks = _own_rows(instance)
    fixed = size + 1 + sum(len(limits) for _, limits in blocks)
    cliques = max(len(multipliers) - fixed, 0) // 2 if multipliers.ndim else 0
    shaped(multipliers, fixed + 2 * cliques, size + 1)
    blocks.append(_cliques(instance, multipliers[fixed + cliques :, 1:] != 0))
    return _stacked(instance, multipliers[size + 1 : fixed + cliques, 1:][:, instance.free], blocks)


def sparse_lifted_rows(instance: Instance, step: ProofStep) -> Lifting:
    """Read the lifting from a step of a search.

    A step lists L's entries by place, and the cliques as pairs of a number and a member.
    """
    size = len(instance.weights)
    places = whole_numbers(step, "places")
    pairs = whole_numbers(step, "cliques")
    indices("cliques", pairs, max(size, len(pairs)), 2)
    count = int(pairs[:, 0].max(initial=-1)) + 1
    if count * size > _MOST_ENTRIES:
        raise Refuted("it lifts too many cliques")
    marks = np.zeros((count, size), bool)
    marks[pairs[:, 0], indices("cliques", pairs[:, 1], size)] = True
    blocks = [*_own_rows(instance), _cliques(instance, marks)]
    lines = np.zeros((sum(len(limits) for _, limits in blocks), int(instance.free.sum())))
    lines.flat[indices("places", places, lines.size)] = shaped(floats(step, "lines"), len(places))
    return _stacked(instance, lines, blocks)


def _stacked(instance: Instance, lines: Matrix, blocks: list[Block]) -> Lifting:
    """Check the lifted rows' multipliers, and stack the rows on the free variables."""
    nonnegative(lines)
    if instance.budgets and lines.max(initial=0) > _LARGEST_PRICE:
        raise Refuted("a multiplier is too large to multiply a budget by")
    rows, limits = zip(*blocks, strict=True)
    return Lifting(lines, np.vstack(rows)[:, instance.free], np.concatenate(limits))


def _own_rows(instance: Instance) -> list[Block]:
    """Return the rows that every tree obeys: for connection, degree limits and budgets."""
    if not isinstance(instance.oracle, CheckedTrees):
        return []
    forced = instance.forced
    missing = instance.count - int(forced.sum())
    # While anything is missing, each component of the required edges needs one more.
    leaving = _incidence(
        merged_vertices(instance, forced)[instance.trees.edges], instance.trees.size
    )
    leaving *= instance.free & bool(missing)
    blocks: list[Block] = [(-leaving, -np.sign(leaving.sum(axis=1)))]
    if instance.limits is not None:
        stars = _incidence(instance.trees.edges, instance.trees.size)
        blocks.append((stars, np.minimum(instance.limits, instance.trees.size) - stars @ forced))
    for amounts, limit in instance.tightened_budgets():
        centre = np.sort(amounts)[len(amounts) // 2]
        left = Fraction(limit) - total(amounts[forced]) - missing * Fraction(centre)
        blocks.append((add_down(amounts, -centre)[None], np.array([-down(-left)])))
    return blocks


def _incidence(ends: np.ndarray, size: int) -> Matrix:
    """Return the matrix that says how often each edge ends at each vertex."""
    vertices = np.arange(size)[:, None]
    return 1.0 * (ends[:, 0] == vertices) + (ends[:, 1] == vertices)


def _cliques(instance: Instance, marks: Matrix) -> Block:
    """Return a row for each marked clique, and refute a set that is no clique of conflicts."""
    conflicts = instance.conflict_keys if len(marks) else set()
    for number, line in enumerate(marks):
        if not is_valid(conflicts, len(line), np.flatnonzero(line).tolist(), 1):
            raise Refuted(f"lifted row {number} is not valid: it is no clique of conflicts")
    return 1.0 * marks, 1.0 - marks[:, instance.forced].sum(axis=1)


# The bound is evaluated with an allowance for rounding.

_EPSILON = 2.0**-52
_UNDERFLOW = 2.0**-1074
_LARGEST_FACTOR = 1e140
_LARGEST_ENTRY = 1e295
_FEW = 10  # An entry has fewer roundings than this outside its one long sum.

# A part holds a term of A, and the total size of what each entry adds up.
Part = tuple[np.ndarray, np.ndarray]


def sdp(instance: Instance, multipliers: Multipliers) -> Exact:
    """Return the bound that a certificate's semidefinite multipliers prove."""
    lifting = lifted_rows(instance, multipliers)
    kept = np.append(0, np.flatnonzero(instance.free) + 1)
    along, factor = _suggested(multipliers[np.ix_(kept, kept)], _missing(instance))
    return _term(instance, along, factor, lifting).value(instance)


def sdp_term(instance: Instance, step: ProofStep) -> Term:
    """Return the bound's term for a step of a search, which holds u and W themselves."""
    size = int(instance.free.sum()) + 1
    factor = floats(step, "factor")
    shaped(factor, size, factor.shape[-1] if factor.ndim else 0)
    if factor.shape[1] > size or np.any(np.abs(factor) > _LARGEST_FACTOR):
        raise Refuted("its factor has too many columns, or is too large to multiply")
    along = shaped(floats(step, "along"), size)
    return _term(instance, along, factor, sparse_lifted_rows(instance, step))


def _term(instance: Instance, along: Vector, factor: Matrix, lifting: Lifting) -> Term:
    """Turn ⟨A, Y⟩ into a price for each edge, so that the cheapest tree gives a bound."""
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
    """Count the edges that are still to be chosen."""
    return instance.count - int(instance.forced.sum())


def _lowered_matrix(dual: Part, parts: list[Part], longest: int) -> np.ndarray:
    """Return a matrix that is at most A in each entry, which is enough because Y ≥ 0.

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
    """Return the vector t = (−k/2, 1, …, 1), for k = `count`."""
    return np.append(-count / 2, np.ones(size - 1))


def _suggested(dual: Matrix, count: int) -> tuple[Vector, Matrix]:
    """Return the u and W that the certificate's matrix S suggests.

    With them, tuᵀ + utᵀ − WWᵀ is about S less its positive part across t.
    """
    dual = (dual + dual.T) / 2
    normal = _normal(count, len(dual))
    square = normal @ normal or 1.0
    along = dual @ normal / square
    along -= normal * (normal @ along) / (2 * square)
    crossed = np.outer(normal, along)
    values, vectors = np.linalg.eigh(dual - crossed - crossed.T)
    return along, vectors[:, values < 0] * np.sqrt(-values[values < 0])


def _dual_part(along: Vector, factor: Matrix, count: int) -> Part:
    """Return the part tuᵀ + utᵀ − WWᵀ of A."""
    crossed = np.outer(_normal(count, len(along)), along)
    sizes = np.abs(factor)
    magnitude = np.abs(crossed) + np.abs(crossed.T) + sizes @ sizes.T
    return crossed + crossed.T - factor @ factor.T, magnitude


def _cost_parts(instance: Instance) -> Iterator[Part]:
    """Yield the parts of A that come from the weights and the pair costs."""
    free = instance.free
    weights = instance.weights[free]
    yield np.diag(weights), np.diag(np.abs(weights))
    if instance.pair_costs is not None:
        symmetric = ((instance.pair_costs + instance.pair_costs.T) / 2)[free]
        yield symmetric[:, free], np.abs(symmetric[:, free])
        beside = 2 * symmetric[:, instance.forced]
        yield np.diag(beside.sum(axis=1)), np.diag(np.abs(beside).sum(axis=1))


def _row_part(lifting: Lifting) -> Part:
    """Return the part Σ L_if (Σ_e a_ie Y_ef − b_i x_f), which no solution makes positive."""
    lines, rows, limits = lifting
    added = rows.T @ lines
    sizes = np.abs(rows).T @ lines
    part = (added + added.T) / 2 - np.diag(limits @ lines)
    return part, (sizes + sizes.T) / 2 + np.diag(np.abs(limits) @ lines)
