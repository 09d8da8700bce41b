"""The splitting at a node of a search, where the matrix holds only the undecided edges."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from lagjax._bounds.semidefinite.splitting import Iterate, Node, Splitting
from lagjax._core.relaxation import Evaluation
from lagjax.rules import Iterate as RuleIterate
from lagjax.rules import Rule, Step
from subproblems.kernels import DualArray, PairArray, Scalar
from subproblems.psd_cone import eigenbasis, linearised_positive_part
from subproblems.spanning_tree import Graph

CUTOFF = 3  # its place among the iterate's scalars
STRIDE = 4  # likewise: the number of iterations for each eigendecomposition


class Packing(NamedTuple):
    node: Node
    places: Array  # of the matrix's edges in the graph
    pair_costs: PairArray | None
    compatible: PairArray


class Strides(NamedTuple):
    """An evaluation is one eigendecomposition, and several iterations in its basis.

    Only the first one's projection is exact, so the value is a little too high.
    """

    graph: Graph | None
    pool: Packing | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        assert self.pool
        node, places, pair_costs, compatible = self.pool
        splitting = Splitting(self.graph, pair_costs, compatible, node, places)
        old = Iterate.split(multipliers, len(node.rows.limits))
        basis = eigenbasis(old.matrix, node.normal)

        def goes_on(carry: tuple[Scalar, Scalar, Iterate]) -> Array:
            count, value, _ = carry
            return (count < old.scalars[STRIDE]) & (value < old.scalars[CUTOFF])

        def advance(carry: tuple[Scalar, Scalar, Iterate]) -> tuple[Scalar, Scalar, Iterate]:
            count, _, held = carry
            positive = linearised_positive_part(held.matrix, node.normal, basis)
            return count + 1, *splitting.stepped(held, positive)

        start = jnp.zeros((), multipliers.dtype), jnp.asarray(-jnp.inf, multipliers.dtype), old
        _, value, new = lax.while_loop(goes_on, advance, start)
        rows = jnp.vstack(new)
        return Evaluation(value, rows - multipliers, new.point[1:], proposal=rows)

    def project(self, multipliers: DualArray) -> Array:
        return multipliers


class Race(Rule):
    """Go on only while the cutoff is in reach: otherwise, branching gains more."""

    least: float = 2  # evaluations
    most: float = 10
    reach: float = 3  # times the latest gain

    def init(self, multipliers: DualArray) -> Scalar:
        return jnp.asarray(-jnp.inf, multipliers.dtype)

    def step(self, state: Scalar, iterate: RuleIterate) -> Step:
        assert iterate.proposal is not None
        done = (iterate.iteration + 1).astype(iterate.value.dtype)
        is_far = iterate.upper_bound - iterate.value > self.reach * (iterate.value - state)
        ends = (done >= self.most) | ((done >= self.least) & is_far)
        return Step(iterate.proposal, iterate.value, ends, weight=1.0)
