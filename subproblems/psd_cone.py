"""Project on the positive semidefinite matrices R with Rt = 0, for a unit vector t."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular

from subproblems._xla.wrapping import EdgeArray, PairArray, PyTree, as_floats, oracle

__all__ = [
    "Eigenbasis",
    "Subspace",
    "eigenbasis",
    "linearised_positive_part",
    "positive_part",
    "tracked_positive_part",
]

# These are shares of the basis. The smallest that leaves room is used.
_RANK_SHARES = 0.33, 0.5, 0.72, 1


class Subspace(NamedTuple):
    """A subspace is what one projection leaves for the next, of a matrix that changes little.

    The rows of `basis` span the positive part, whose `rank` they must exceed. `lowest` follows the
    lowest eigenvector.

    >>> Subspace(jnp.eye(2, 3), jnp.ones(3), jnp.array(1.0)).basis.shape
    (2, 3)
    """

    basis: Array  # Its rows span about the leading eigenvectors, the largest first.
    lowest: Array  # This is about the eigenvector of the smallest eigenvalue.
    rank: Array


@oracle("matrix", "normal")
def positive_part(matrix: PairArray, normal: EdgeArray) -> Array:
    """Project on the semidefinite cone, by a full eigendecomposition.

    Args:
        matrix: symmetric, n×n.
        normal: a unit vector, which the answer maps to zero.

    Returns:
        The nearest such positive semidefinite matrix.

    >>> matrix, normal = jnp.diag(jnp.array([2.0, -1, 3])), jnp.array([0.0, 0, 1])
    >>> round(float(positive_part(matrix, normal).trace()))
    2
    """
    matrix = as_floats(matrix)
    return _assembled(*_eigenpairs(matrix, normal.astype(matrix.dtype)))


@oracle("matrix", "normal")
def tracked_positive_part(
    matrix: PairArray, normal: EdgeArray, last: Subspace
) -> tuple[Array, Subspace]:
    """Project approximately, by a step of shifted subspace iteration and of Rayleigh–Ritz.

    When the rank outgrows the basis, it falls back on a full eigendecomposition.

    Args:
        matrix, normal: as for `positive_part`.
        last: what the last projection left.

    Returns:
        The projection, and what it leaves for the next.

    >>> matrix, normal = jnp.diag(jnp.array([2.0, -1, 3])), jnp.array([0.0, 0, 1])
    >>> last = Subspace(jnp.eye(2, 3), jnp.ones(3), jnp.array(1.0))
    >>> round(float(tracked_positive_part(matrix, normal, last)[0].trace()))
    2
    """
    matrix = as_floats(matrix)
    normal = normal.astype(matrix.dtype)
    last = Subspace(*(jnp.asarray(part, matrix.dtype) for part in last))

    def apply(rows: Array) -> Array:
        return _across(rows @ matrix, normal)

    lowest = _across(last.lowest, normal)
    highest = jnp.abs(last.basis[0] @ matrix @ last.basis[0])
    for _ in range(3):
        lowest = apply(lowest) - highest / 2 * lowest
        lowest /= jnp.linalg.norm(lowest) + 1e-30
    # This shift makes the wanted eigenvalues the largest in size.
    shift = 0.6 * jnp.abs(lowest @ matrix @ lowest) + 1e-3 * highest + 1e-6

    def refine(size: int) -> tuple[Array, Array, Array]:
        """Take a step of subspace iteration on `size` vectors, and solve the small problem."""
        rows = _across(last.basis[:size], normal)
        rows = apply(rows) + shift * rows
        rows /= jnp.linalg.norm(rows, axis=1, keepdims=True) + 1e-30
        identity = jnp.eye(size, dtype=rows.dtype)
        lower = jnp.linalg.cholesky(rows @ rows.T + 1e-5 * identity)
        inverse = solve_triangular(lower, identity, lower=True)
        values, vectors = eigh(inverse @ (rows @ matrix @ rows.T) @ inverse.T)
        return keep(values[::-1], (vectors.T @ inverse)[::-1] @ rows)

    def keep(values: Array, rows: Array) -> tuple[Array, Array, Array]:
        basis = last.basis.at[: len(rows)].set(rows[: len(last.basis)])
        return _assembled(values, rows), basis, jnp.sum(values > 0).astype(last.rank.dtype)

    sizes = [round(share * len(last.basis)) for share in _RANK_SHARES]
    branches: list[Callable[..., PyTree]] = [
        *(partial(refine, n) for n in sizes),
        lambda: keep(*_eigenpairs(matrix, normal)),
    ]
    too_small = 1.2 * last.rank + 8 > jnp.array(sizes, matrix.dtype)
    positive, basis, rank = lax.switch(jnp.sum(too_small), branches)
    return positive, Subspace(basis, lowest, rank)


class Eigenbasis(NamedTuple):
    """An eigenbasis is what one decomposition leaves for the projections of matrices nearby.

    The smaller of the positive and the negative part lies in the first half of the `rows`, and
    `is_negative` says which. The `shares` weigh that half against all the rows.

    >>> basis = eigenbasis(jnp.diag(jnp.array([2.0, -1, 3])), jnp.array([0.0, 0, 1]))
    >>> basis.shares.shape
    (2, 3)
    """

    rows: Array
    shares: Array  # These are the divided differences between that half and all the rows.
    is_negative: Array  # This tells whether the half holds the negative part.


@oracle("matrix", "normal")
def eigenbasis(matrix: PairArray, normal: EdgeArray) -> Eigenbasis:
    """Decompose a matrix once, for several calls of `linearised_positive_part`.

    Args:
        matrix, normal: as for `positive_part`.

    Returns:
        Its eigenvectors across `normal`, and what follows from its eigenvalues.

    >>> matrix, normal = jnp.diag(jnp.array([2.0, -1, 3])), jnp.array([0.0, 0, 1])
    >>> abs(eigenbasis(matrix, normal).rows[0]).tolist()
    [1.0, 0.0, 0.0]
    """
    matrix = as_floats(matrix)
    normal = normal.astype(matrix.dtype)
    values, rows = _eigenpairs(matrix, normal)
    rows = _across(rows, normal) * matrix.any(axis=1).astype(matrix.dtype)[None]
    # This gives 0 for the directions that the matrix does not use.
    values *= jnp.sum(rows**2, axis=1)
    half = (len(values) + 1) // 2
    is_negative = jnp.sum(values > 0) > half
    values = jnp.where(is_negative, -values, values)
    order = jnp.argsort(-values)
    shares = divided_differences(values[order])[:half]
    return Eigenbasis(rows[order], shares.at[:, :half].multiply(0.5), is_negative)


@oracle("matrix", "normal")
def linearised_positive_part(matrix: PairArray, normal: EdgeArray, basis: Eigenbasis) -> Array:
    """Project in the eigenbasis of a matrix nearby, for the price of two matrix products.

    This is the projection's derivative there (Daleckii and Krein). So it is exact for that matrix,
    and off by about the square of the distance from it.

    Args:
        matrix, normal: as for `positive_part`.
        basis: from `eigenbasis`.

    Returns:
        About `positive_part` of the matrix.

    >>> matrix, normal = jnp.diag(jnp.array([2.0, -1, 3])), jnp.array([0.0, 0, 1])
    >>> basis = eigenbasis(matrix, normal)
    >>> round(float(linearised_positive_part(2 * matrix, normal, basis).trace()))
    4
    """
    matrix = as_floats(matrix)
    normal = normal.astype(matrix.dtype)
    rows = basis.rows.astype(matrix.dtype)
    leading = rows[: len(basis.shares)]
    part = leading.T @ ((basis.shares.astype(rows.dtype) * (leading @ matrix @ rows.T)) @ rows)
    part += part.T
    return jnp.where(basis.is_negative, _projected(matrix, normal) - part, part)


def divided_differences(values: Array) -> Array:
    """Return the divided differences of max(λ, 0), in a form that equal values do not upset."""
    kept = jnp.maximum(values, 0)
    sizes = jnp.abs(values)[:, None] + jnp.abs(values)[None]
    return (kept[:, None] + kept[None]) / jnp.where(sizes > 0, sizes, 1)


def _eigenpairs(matrix: PairArray, normal: EdgeArray) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors, the largest first and unused directions last."""
    unused = jnp.diag(~matrix.any(axis=1)).astype(matrix.dtype) + jnp.outer(normal, normal)
    values, vectors = eigh(_projected(matrix, normal) - 4 * unused)
    return values[::-1], vectors.T[::-1]


def _projected(matrix: PairArray, normal: EdgeArray) -> Array:
    """Project a symmetric matrix, on both sides, onto the space orthogonal to the normal."""
    along = matrix @ normal
    along -= normal * (normal @ along) / 2
    return matrix - jnp.outer(normal, along) - jnp.outer(along, normal)


def eigh(matrix: PairArray) -> tuple[Array, Array]:
    """Decompose a symmetric matrix. Under `vmap`, a CPU takes one matrix at a time.

    A batched call would wait for the CPU runtime's threads, and two at once can deadlock.
    """

    def decompose(matrix: PairArray) -> tuple[Array, Array]:
        values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
        return values, vectors

    return lax.platform_dependent(matrix, cpu=sequential_vmap(decompose), default=decompose)


def _assembled(values: Array, rows: Array) -> Array:
    """Build the semidefinite matrix from these eigenvectors and the positive eigenvalues."""
    factor = rows * jnp.sqrt(jnp.maximum(values, 0))[:, None]
    return factor.T @ factor


def _across(rows: Array, normal: EdgeArray) -> Array:
    """Remove from each row its component along the normal."""
    return rows - (rows @ normal)[..., None] * jnp.broadcast_to(normal, rows.shape)
