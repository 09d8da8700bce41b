"""One Douglas–Rachford iteration between the semidefinite cone and the polyhedral constraints.

Its variable is X = R + S/β: the positive part is the primal matrix, and the rest is the dual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lagjax._bounds.parts import LoopFixings
from lagjax._bounds.semidefinite.face import HOMOGENISER
from lagjax._bounds.semidefinite.row_steps import Lifted
from lagjax._core.relaxation import Evaluation
from subproblems.kernels import DualArray, EdgeArray, PairArray, Scalar
from subproblems.psd_cone import Subspace, positive_part, tracked_positive_part
from subproblems.spanning_tree import Graph, minimum_spanning_tree

_BALANCE = 0.15  # β settles where ‖R‖, without its rank-one part, is this share of ‖S/β‖
_FRANK_WOLFE_STEPS = 10
_PENALTY_RANGE = 1e-5, 1e4


class Node(NamedTuple):
    """A face, padded. Vectors are indexed like Y."""

    fixings: LoopFixings
    free: EdgeArray  # 1 at the first index too
    missing: Scalar  # how many edges are still to choose
    normal: EdgeArray
    linear: EdgeArray  # the diagonal of C
    constant: Scalar
    rows: Lifted


class Iterate(NamedTuple):
    """The loop's multipliers, which it holds as the rows of one matrix."""

    matrix: PairArray
    lines: Array  # L
    point: EdgeArray  # x
    scalars: Array  # β, the rank, and whether x respects the fixings
    lowest: EdgeArray
    basis: Array  # no rows: use full eigendecompositions

    @classmethod
    def split(cls, rows: DualArray, lines: int) -> "Iterate":
        size = rows.shape[1]
        end = size + lines
        return cls(
            rows[:size], rows[size:end], rows[end], rows[end + 1], rows[end + 2], rows[end + 3 :]
        )


class Splitting(NamedTuple):
    graph: Graph | None  # None for kstab
    pair_costs: PairArray | None  # None for linear costs
    compatible: PairArray
    pool: Node | None = None
    places: Array | None = None  # if Y holds only some of the graph's edges; padding is past them

    @property
    def _node(self) -> Node:
        assert self.pool
        return self.pool

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        node = self._node
        old = Iterate.split(multipliers, len(node.rows.limits))
        if len(old.basis):
            last = Subspace(old.basis, old.lowest, old.scalars[1])
            positive, (basis, lowest, rank) = tracked_positive_part(old.matrix, node.normal, last)
            old = old._replace(scalars=old.scalars.at[1].set(rank), lowest=lowest, basis=basis)
        else:
            positive = positive_part(old.matrix, node.normal)
        value, new = self.stepped(old, positive)
        rows = jnp.vstack(new)
        return Evaluation(value, rows - multipliers, new.point[1:], proposal=rows)

    def stepped(self, old: Iterate, positive: PairArray) -> tuple[Scalar, Iterate]:
        """The value at `old`, whose matrix has this positive part; and the next iterate."""
        node = self._node
        penalty = old.scalars[0]
        dual = old.matrix - positive
        pairs = self.compatible & (jnp.outer(node.free, node.free) > 0)
        costs, diagonal = self._costs(old.lines)
        reduced = costs + penalty * dual
        edge = node.free.at[0].set(0)

        # ⟨C + S, Y⟩ over the polyhedron is a bound, where S lies in the dual cone.
        own = edge * (diagonal + penalty * (dual.diagonal() + 2 * HOMOGENISER * dual[0]))
        partners = jnp.sum(jnp.where(pairs, jnp.minimum(reduced, 0), 0), axis=1)
        value = (own + partners) @ self._cheapest(own + partners)
        value += node.constant + HOMOGENISER**2 * penalty * dual[0, 0]

        wanted = positive.diagonal() + 2 * HOMOGENISER * positive[0] - own / penalty
        point = self._nearest(wanted / (1 + 2 * HOMOGENISER**2), old.point, old.scalars[2])
        inside = edge * point
        lifted = jnp.where(pairs, jnp.clip(positive - reduced / penalty, 0, 1), jnp.diag(inside))
        lines = node.rows.stepped(old.lines, lifted, inside, penalty)
        border = HOMOGENISER * inside.at[0].set(HOMOGENISER)
        lifted = lifted.at[0].set(border).at[:, 0].set(border)

        following = _balanced(penalty, positive, dual)
        matrix = positive + (dual + node.rows.relaxation * (lifted - positive)) * (
            penalty / following
        )
        scalars = old.scalars.at[0].set(following).at[2].set(1)
        return value, old._replace(matrix=matrix, lines=lines, point=point, scalars=scalars)

    def project(self, multipliers: DualArray) -> Array:
        return multipliers

    def _costs(self, lines: Array) -> tuple[PairArray, EdgeArray]:
        """C with the lifted rows: a matrix that is right off the diagonal, and the diagonal."""
        added, credit = self._node.rows.costs(lines)
        costs = added if self.pair_costs is None else self.pair_costs + added
        return costs, self._node.linear + added.diagonal() + credit

    def _cheapest(self, costs: EdgeArray) -> Array:
        node = self._node
        if self.graph is not None and self.places is not None:
            spread = jnp.zeros(len(node.fixings.forced), costs.dtype)
            spread = spread.at[self.places].set(costs[1:], mode="drop")
            tree = minimum_spanning_tree(self.graph, spread, *node.fixings)
            chosen = tree.edges.at[self.places].get(mode="fill", fill_value=False)
        elif self.graph is not None:
            chosen = minimum_spanning_tree(self.graph, costs[1:], *node.fixings).edges
        else:
            order = jnp.argsort(jnp.where(node.free[1:] > 0, costs[1:], jnp.inf))
            first = jnp.arange(len(order), dtype=node.missing.dtype) < node.missing
            chosen = node.fixings.forced.at[order].max(first)
        return jnp.pad(chosen, (1, 0)).astype(costs.dtype)

    def _nearest(self, target: EdgeArray, point: EdgeArray, feasible: Scalar) -> Array:
        """Frank–Wolfe steps from the last point towards the projection on the tree polytope."""

        def step(index: Scalar, point: EdgeArray) -> Array:
            direction = self._cheapest(point - target) - point
            length = (target - point) @ direction / (direction @ direction + 1e-12)
            return (
                point
                + jnp.where((feasible > 0) | (index > 0), jnp.clip(length, 0, 1), 1) * direction
            )

        return lax.fori_loop(0, _FRANK_WOLFE_STEPS, step, point)


def _balanced(penalty: Scalar, positive: PairArray, dual: PairArray) -> Array:
    spread = jnp.sum((positive - jnp.outer(positive[0], positive[0]) / HOMOGENISER**2) ** 2)
    ratio = _BALANCE * jnp.sqrt((jnp.sum(dual**2) + 1e-12) / (spread + 0.25))
    return jnp.clip(penalty * jnp.clip(ratio**0.1, 0.9, 1.1), *_PENALTY_RANGE)
