"""Take Douglas–Rachford steps between the semidefinite cone and the polyhedral constraints.

The variable is X = R + S/β. Its positive part is the primal matrix R, and the rest is the dual
matrix S, divided by the penalty β.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from lagjax._bounds.formulation import LoopFixings
from lagjax._bounds.semidefinite.face import HOMOGENISER
from lagjax._bounds.semidefinite.lifted_rows import Lifted
from lagjax._core.relaxation import Evaluation
from lagjax.rules import Iterate, Rule, Step
from subproblems.kernels import DualArray, EdgeArray, PairArray, Scalar
from subproblems.oracles import TracedOracle
from subproblems.psd_cone import (
    Subspace,
    eigenbasis,
    linearised_positive_part,
    positive_part,
    tracked_positive_part,
)


@dataclass(frozen=True)
class SplittingSettings:
    """Hold the tuned numbers of the splitting method."""

    # β settles where ‖R‖, without its rank-one part, is this share of ‖S/β‖.
    balance: float = 0.15
    # A projection onto the easy set makes this many Frank-Wolfe steps.
    frank_wolfe_steps: int = 10
    # β stays between these values.
    penalty_range: tuple[float, float] = (1e-5, 1e4)


_SETTINGS = SplittingSettings()


class PaddedFace(NamedTuple):
    """A face is padded for the loop. Its vectors are indexed like Y."""

    fixings: LoopFixings
    free: EdgeArray  # The first index is 1 too.
    normal: EdgeArray
    linear: EdgeArray  # This is the diagonal of C.
    constant: Scalar
    rows: Lifted


class SplitIterate(NamedTuple):
    """An iterate is the loop's multipliers, which the loop holds as the rows of one matrix."""

    matrix: PairArray
    lines: Array  # This is L.
    point: EdgeArray  # This is x.
    scalars: Array  # They are β, the rank, and whether x respects the fixings.
    lowest: EdgeArray
    basis: Array  # With no rows here, full eigendecompositions are used.

    @classmethod
    def split(cls, rows: DualArray, lines: int) -> "SplitIterate":
        """View the loop's one array as the iterate's named parts."""
        size = rows.shape[1]
        end = size + lines
        return cls(
            rows[:size], rows[size:end], rows[end], rows[end + 1], rows[end + 2], rows[end + 3 :]
        )


class Splitting(NamedTuple):
    """The splitting is a relaxation whose evaluation proposes the next iterate."""

    oracle: TracedOracle
    pair_costs: PairArray | None  # It is None for linear costs.
    compatible: PairArray
    pool: PaddedFace | None = None
    places: Array | None = None  # If Y holds only some of the oracle's edges, these say which.

    @property
    def _node(self) -> PaddedFace:
        assert self.pool
        return self.pool

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        """Project the matrix on the semidefinite cone, and propose the splitting's next iterate."""
        node = self._node
        old = SplitIterate.split(multipliers, len(node.rows.limits))
        if len(old.basis):
            last = Subspace(old.basis, old.lowest, old.scalars[1])
            positive, (basis, lowest, rank) = tracked_positive_part(old.matrix, node.normal, last)
            old = old._replace(scalars=old.scalars.at[1].set(rank), lowest=lowest, basis=basis)
        else:
            positive = positive_part(old.matrix, node.normal)
        value, new = self.stepped(old, positive)
        rows = jnp.vstack(new)
        return Evaluation(value, rows - multipliers, new.point[1:], proposal=rows)

    def stepped(self, old: SplitIterate, positive: PairArray) -> tuple[Scalar, SplitIterate]:
        """Return the value at `old`, whose matrix has this positive part, and the next iterate."""
        node = self._node
        penalty = old.scalars[0]
        dual = old.matrix - positive
        pairs = self.compatible & (jnp.outer(node.free, node.free) > 0)
        costs, diagonal = self._costs(old.lines)
        reduced = costs + penalty * dual
        edge = node.free.at[0].set(0)

        # ⟨C + S, Y⟩ over the polyhedron is a bound, where S lies in the dual cone.
        linear_prices = edge * (diagonal + penalty * (dual.diagonal() + 2 * HOMOGENISER * dual[0]))
        partners = jnp.sum(jnp.where(pairs, jnp.minimum(reduced, 0), 0), axis=1)
        prices = linear_prices + partners
        pulls = positive.diagonal() + 2 * HOMOGENISER * positive[0] - linear_prices / penalty
        target = pulls / (1 + 2 * HOMOGENISER**2)
        # On a GPU, two solutions at once take no more launches than one.
        cheapest, corner = jax.vmap(self._cheapest)(jnp.stack([prices, old.point - target]))
        value = prices @ cheapest + node.constant + HOMOGENISER**2 * penalty * dual[0, 0]

        first = jnp.where(old.scalars[2] > 0, _towards(corner, old.point, target), corner)
        point = self._nearest(target, first)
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
        """Return C with the lifted rows: a matrix correct off the diagonal, and the diagonal."""
        added, credit = self._node.rows.costs(lines)
        costs = added if self.pair_costs is None else self.pair_costs + added
        return costs, self._node.linear + added.diagonal() + credit

    def _cheapest(self, costs: EdgeArray) -> Array:
        """Return the oracle's cheapest solution within the fixings, indexed like Y."""
        node = self._node
        if self.places is None:
            chosen = self.oracle.argmin(costs[1:], node.fixings)[0]
        else:
            spread = jnp.zeros(len(node.fixings.forced), costs.dtype)
            spread = spread.at[self.places].set(costs[1:], mode="drop")
            solution = self.oracle.argmin(spread, node.fixings)
            chosen = solution[0].at[self.places].get(mode="fill", fill_value=False)
        return jnp.pad(chosen, (1, 0)).astype(costs.dtype)

    def _nearest(self, target: EdgeArray, first: EdgeArray) -> Array:
        """Approach the target's projection on the polytope by Frank–Wolfe steps from `first`."""

        def step(_: Scalar, point: EdgeArray) -> Array:
            return _towards(self._cheapest(point - target), point, target)

        return lax.fori_loop(1, _SETTINGS.frank_wolfe_steps, step, first)


def _towards(corner: EdgeArray, point: EdgeArray, target: EdgeArray) -> Array:
    """Return the point between `point` and `corner` that is nearest to the `target`."""
    direction = corner - point
    length = (target - point) @ direction / (direction @ direction + 1e-12)
    return point + jnp.clip(length, 0, 1) * direction


def _balanced(penalty: Scalar, positive: PairArray, dual: PairArray) -> Array:
    """Return the next penalty β, moved a little towards balancing the primal and dual norms."""
    spread = jnp.sum((positive - jnp.outer(positive[0], positive[0]) / HOMOGENISER**2) ** 2)
    ratio = _SETTINGS.balance * jnp.sqrt((jnp.sum(dual**2) + 1e-12) / (spread + 0.25))
    return jnp.clip(penalty * jnp.clip(ratio**0.1, 0.9, 1.1), *_SETTINGS.penalty_range)


# The rest serves a search's nodes, where the matrix holds only the undecided edges.

CUTOFF = 3  # The cutoff has this place among the iterate's scalars.
STRIDE = 4  # The number of iterations for each eigendecomposition has this place.


class Packing(NamedTuple):
    """A packing is the pool of one node: its face and its costs on the undecided edges."""

    node: PaddedFace
    places: Array  # The matrix's edges have these places among the oracle's.
    pair_costs: PairArray | None
    compatible: PairArray


class Strides(NamedTuple):
    """An evaluation by strides is one eigendecomposition and several iterations.

    Only the first iteration's projection is exact, so the value is a little too high.
    """

    oracle: TracedOracle
    pool: Packing | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        """Take several cheap steps of the splitting on one eigenbasis, or stop at the cutoff."""
        assert self.pool
        node, places, pair_costs, compatible = self.pool
        splitting = Splitting(self.oracle, pair_costs, compatible, node, places)
        old = SplitIterate.split(multipliers, len(node.rows.limits))
        basis = eigenbasis(old.matrix, node.normal)

        def goes_on(carry: tuple[Scalar, Scalar, SplitIterate]) -> Array:
            count, value, _ = carry
            return (count < old.scalars[STRIDE]) & (value < old.scalars[CUTOFF])

        def advance(
            carry: tuple[Scalar, Scalar, SplitIterate],
        ) -> tuple[Scalar, Scalar, SplitIterate]:
            count, _, iterate = carry
            positive = linearised_positive_part(iterate.matrix, node.normal, basis)
            return count + 1, *splitting.stepped(iterate, positive)

        start = jnp.zeros((), multipliers.dtype), jnp.asarray(-jnp.inf, multipliers.dtype), old
        _, value, new = lax.while_loop(goes_on, advance, start)
        rows = jnp.vstack(new)
        return Evaluation(value, rows - multipliers, new.point[1:], proposal=rows)

    def project(self, multipliers: DualArray) -> Array:
        return multipliers


class Race(Rule):
    """A race goes on only while the cutoff is in reach, since otherwise branching gains more."""

    least: float = 2  # It makes at least this many evaluations.
    most: float = 10
    reach: float = 3  # The cutoff is in reach within this many times the latest gain.

    def init(self, multipliers: DualArray) -> Scalar:
        return jnp.asarray(-jnp.inf, multipliers.dtype)

    def step(self, state: Scalar, iterate: Iterate) -> Step:
        """Accept the proposal, and give up if the bound climbs too slowly to reach the cutoff."""
        assert iterate.proposal is not None
        done = (iterate.iteration + 1).astype(iterate.value.dtype)
        is_far = iterate.upper_bound - iterate.value > self.reach * (iterate.value - state)
        ends = (done >= self.most) | ((done >= self.least) & is_far)
        return Step(iterate.proposal, iterate.value, ends, weight=1.0)
