"""Projection on the positive semidefinite matrices R with Rt = 0, for a unit vector t."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

__all__ = ["Subspace", "positive_part", "tracked_positive_part"]

_RANK_SHARES = 1 / 3, 2 / 3, 1  # of the basis; the smallest that leaves room is used
_POWER_STEPS = 1


class Subspace(NamedTuple):
    """What one projection leaves for the next, of a matrix that has changed little."""

    basis: Array  # rows that span about the leading eigenvectors, the largest first
    lowest: Array  # about the eigenvector of the smallest eigenvalue
    rank: Array


def positive_part(matrix: Array, normal: Array) -> Array:
    """By a full eigendecomposition."""
    along = matrix @ normal
    along -= normal * (normal @ along) / 2
    projected = matrix - jnp.outer(normal, along) - jnp.outer(along, normal)
    values, vectors = jnp.linalg.eigh(projected, symmetrize_input=False)
    factor = vectors * jnp.sqrt(jnp.maximum(values, 0))
    return factor @ factor.T


def tracked_positive_part(matrix: Array, normal: Array, last: Subspace) -> tuple[Array, Subspace]:
    """Approximately, by a step of shifted subspace iteration and a Rayleigh–Ritz projection."""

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
        rows = _across(last.basis[:size], normal)
        for _ in range(_POWER_STEPS):
            rows = apply(rows) + shift * rows
        rows /= jnp.linalg.norm(rows, axis=1, keepdims=True) + 1e-30
        identity = jnp.eye(size, dtype=rows.dtype)
        lower = jnp.linalg.cholesky(rows @ rows.T + 1e-5 * identity)
        inverse = solve_triangular(lower, identity, lower=True)
        values, vectors = jnp.linalg.eigh(inverse @ (rows @ matrix @ rows.T) @ inverse.T)
        values, rows = values[::-1], (vectors.T @ inverse)[::-1] @ rows
        factor = rows * jnp.sqrt(jnp.maximum(values, 0))[:, None]
        rank = jnp.sum(values > 0).astype(last.rank.dtype)
        return factor.T @ factor, last.basis.at[:size].set(rows), rank

    sizes = [round(share * len(last.basis)) for share in _RANK_SHARES]
    level = jnp.sum(1.15 * last.rank + 8 > jnp.array(sizes[:-1]))
    positive, basis, rank = lax.switch(level, [partial(refine, size) for size in sizes])
    return positive, Subspace(basis, lowest, rank)


def _across(rows: Array, normal: Array) -> Array:
    return rows - (rows @ normal)[..., None] * normal
