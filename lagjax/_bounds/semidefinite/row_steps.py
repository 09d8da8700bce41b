"""The lifted rows in the loop: what their multipliers L add to the costs, and one step on L."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from subproblems.kernels import EdgeArray, PairArray, Scalar, add_rows

_STILL = 0.08  # how much an entry of Y at 0 counts, beside one that moves
_POINT_WEIGHT = 2.0


class Lifted(NamedTuple):
    """The entries of the rows Ax ≤ b. An edge's index is its place in Y."""

    owners: Array
    edges: Array
    values: Array
    entries: Scalar
    limits: Array
    steps: Array  # that are safe if all rows are active at once; 0 where there is no row

    @property
    def relaxation(self) -> float:
        return 1.6

    def costs(self, lines: Array) -> tuple[PairArray, EdgeArray]:
        """What L adds to the costs: a symmetric matrix, and then a little more on its diagonal."""
        added = self._by_edge(lines, self.values)
        # XLA would transpose it again for each use.
        return lax.optimization_barrier((added + added.T) / 2), -self.limits @ lines

    def stepped(self, lines: Array, matrix: PairArray, point: EdgeArray, penalty: Scalar) -> Array:
        return jnp.maximum(lines + penalty * self.steps[:, None] * self._excess(matrix, point), 0)

    def _excess(self, matrix: PairArray, point: EdgeArray) -> Array:
        room = -jnp.outer(self.limits, point)
        return add_rows(room, self.owners, matrix, self.edges, self.values, self.entries)

    def _by_edge(self, lines: Array, values: Array) -> PairArray:
        zeros = jnp.zeros((lines.shape[1],) * 2, lines.dtype)
        return add_rows(zeros, self.edges, lines, self.owners, values, self.entries)


class Overlapping(Lifted):
    """Many rows that share edges. Few are active in any one column, so the steps can be longer.

    `steps` holds the share of a full step. Near 0.7 · (2 − `relaxation`), they oscillate.
    """

    @property
    def relaxation(self) -> float:
        return 1.3

    def stepped(self, lines: Array, matrix: PairArray, point: EdgeArray, penalty: Scalar) -> Array:
        """Each step is the inverse of its row's overlap with the active rows of its column.

        Those rows also all pull on one x, and would overshoot together. The formula of Sherman and
        Morrison takes off how far that x gives way.
        """
        excess = self._excess(matrix, point)
        active = (((excess > 0) | (lines > 0)) & (self.steps > 0)[:, None]).astype(lines.dtype)
        sizes = jnp.abs(self.values)
        crowds = self._by_edge(active, sizes) * jnp.where(matrix > 0, 1, _STILL).astype(lines.dtype)
        overlaps = add_rows(
            jnp.zeros_like(lines), self.owners, crowds, self.edges, sizes, self.entries
        )
        steps = self.steps[:, None] * active / jnp.maximum(overlaps, 1)
        plain = lines + penalty * steps * excess
        pull = self.limits @ (jnp.maximum(plain, 0) - lines)
        given_way = pull / (_POINT_WEIGHT + self.limits**2 @ steps)
        return jnp.maximum(plain - steps * jnp.outer(self.limits, given_way), 0)
