"""`dual` for `sdp`. It always decomposes in full: a tracked subspace needs a host to watch it."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from lagjax._bounds.formulation import Formulation
from lagjax._bounds.semidefinite.face import HOMOGENISER
from lagjax._bounds.semidefinite.lines import Lines
from lagjax._bounds.semidefinite.splitting import Iterate, Node, Splitting
from lagjax._bounds.traceable import (
    Costs,
    Scaled,
    Traceable,
    certified_as_for_bound,
    first_positive,
    nonnegative,
    traced_spread,
)
from lagjax._core.loop import State
from subproblems.kernels import DualArray, PairArray, Scalar
from subproblems.psd_cone import divided_differences, eigh, positive_part
from subproblems.support.shapes import Matrix, Vector

_OUTLIER = 30  # typical differences
_SAMPLE = 2000


class TracedCone(Traceable):
    unrolls = False  # the splitting has no step to tune
    caps_costs = True

    def __init__(
        self,
        build: Callable[..., Formulation],
        own: Formulation,
        splitting: Splitting,
        lines: Lines,
    ) -> None:
        """`own` is the problem's formulation, and `splitting` its relaxation, pool included."""
        self.problem = own.problem
        self.shape = own.shape
        self.default_rule = own.default_rule
        self.takes_rules = False
        self._build = build
        self._splitting = splitting
        self._start = own.start() / own.units.scale
        self._size = len(splitting.compatible)  # padded
        self._lines = lines
        self._forced = self.problem._choice.base_fixings(len(self.problem.weights)).forced

    def scaled(self, costs: Costs) -> Scaled:
        """Centred and capped, as `caps.capped` does for a search."""
        count = self.problem._count
        pair_costs = costs.pair_costs
        own = costs.weights if pair_costs is None else costs.weights + pair_costs.diagonal()
        weights, mean = _centred(own, np.ones(len(own), bool))
        pairs = jnp.zeros((), own.dtype)
        offset = count * mean
        if pair_costs is not None and len(own) > 1:
            pairs, mean = _centred((pair_costs + pair_costs.T) / 2, ~np.eye(len(own), dtype=bool))
            offset += count * (count - 1) * mean
        size = first_positive(jnp.maximum(jnp.abs(weights).max(), jnp.abs(pairs).max()))
        squares = jnp.sum((weights / size) ** 2) + jnp.sum((pairs / size) ** 2)
        scale = first_positive(size * jnp.sqrt(squares))
        linear, constant = self._on_face(weights, pairs if pairs.ndim else None)
        node = self._node(own.dtype)._replace(
            linear=self._placed(linear / scale), constant=constant / scale
        )
        held = self._placed(pairs / scale) if pairs.ndim else None
        return Scaled(self._splitting._replace(pair_costs=held, pool=node), scale, offset)

    def start(self, costs: Costs, scale: Scalar) -> DualArray:
        return scale * jnp.asarray(self._start, scale.dtype)

    def encode(self, multipliers: DualArray, costs: Costs, scale: Scalar) -> DualArray:
        """S holds the primal matrix as its positive part, and so β, since R₀₀ is known."""
        node = self._node(scale.dtype)
        dual, lines = self._split(multipliers / scale)
        # The projection expects entries of order 1.
        size = first_positive(jnp.linalg.norm(dual))
        first = size * positive_part(dual / size, node.normal)[0]
        penalty = jnp.clip(first[0] / HOMOGENISER**2, 1e-5, 1e4)
        point = jnp.clip(first / (penalty * HOMOGENISER), 0, 1).at[0].set(0)
        blank = jnp.zeros_like(point)
        return jnp.vstack([dual / penalty, lines, point, blank.at[0].set(penalty), blank])

    def decode(self, multipliers: DualArray, costs: Costs, scale: Scalar) -> DualArray:
        held = Iterate.split(multipliers, self._lines.count)
        count = self.shape[1]
        dual = held.scalars[0] * held.matrix[:count, :count]
        lines = held.lines[self._lines.places, :count] / self._factors(scale.dtype)
        return scale * jnp.vstack([dual, lines])

    def slopes(self, state: State) -> Costs:
        edges = len(self.problem.weights)
        point = state.memory.primal[:edges]
        if self.problem._pair_costs is None:
            return Costs(point)
        matrix = Iterate.split(state.progress.multipliers, self._lines.count).matrix
        moments = positive_part(matrix, self._node(point.dtype).normal)[
            1 : edges + 1, 1 : edges + 1
        ]
        beside = self._forced[:, None] | self._forced[None]
        moments = jnp.where(beside, jnp.outer(point, point), moments)
        return Costs(point, jnp.fill_diagonal(moments, point, inplace=False))

    def evaluate(self, costs: Costs, multipliers: DualArray) -> Scalar:
        """`face.prices`, without its rounding allowance, and the cheapest solution under them."""
        node = self._node(multipliers.dtype)
        dual, lines = self._split(multipliers)
        pairs = None if costs.pair_costs is None else (costs.pair_costs + costs.pair_costs.T) / 2
        linear, constant = self._on_face(costs.weights, pairs)
        # The kernels of the lifted rows have no derivative, and a dense matrix does as well here.
        rows = node.rows
        columns = (
            jnp.zeros((self._size, len(lines)), lines.dtype)
            .at[rows.edges, rows.owners]
            .add(rows.values)
        )
        added = columns @ lines
        matrix = dual - _positive_across(dual, node.normal) + (added + added.T) / 2
        matrix += jnp.diag(self._placed(linear) - rows.limits @ lines)
        if pairs is not None:
            matrix += self._placed(pairs)
        free = node.free > 0
        allowed = jnp.where(self._splitting.compatible & free[None], matrix, jnp.inf)
        others = max(self.problem._count - int(self._forced.sum()) - 1, 0)
        partners = -lax.top_k(-allowed, others)[0]
        prices = matrix.diagonal() + 2 * HOMOGENISER * matrix[0] + partners.sum(axis=1)
        chosen = self._splitting._replace(pool=node)._cheapest(lax.stop_gradient(prices))
        constant += HOMOGENISER**2 * matrix[0, 0]
        return jnp.sum(jnp.where(free & (chosen > 0), prices, 0)) + constant

    def _on_face(self, weights: Array, pairs: PairArray | None) -> tuple[Array, Scalar]:
        """The free edges' costs beside the required ones, and the cost of those."""
        forced = jnp.asarray(self._forced, weights.dtype)
        beside = jnp.zeros_like(weights) if pairs is None else pairs @ forced
        return (weights + 2 * beside) * (1 - forced), (weights + beside) @ forced

    def _factors(self, dtype: np.dtype) -> Array:
        return jnp.asarray(self._lines.factors[:, None], dtype)

    def certify(self, weights: Matrix, pair_costs: np.ndarray | None, rows: np.ndarray) -> Vector:
        return certified_as_for_bound(self._build, self.problem, weights, pair_costs, rows)

    def _node(self, dtype: np.dtype) -> Node:
        def cast(array: Array) -> Array:
            return jnp.asarray(array, dtype if array.dtype.kind == "f" else array.dtype)

        return jax.tree.map(cast, self._splitting._node)

    def _placed(self, costs: Array) -> Array:
        """A vector or matrix over the edges, indexed like Y."""
        return jnp.pad(costs, (1, self._size - 1 - len(costs)))

    def _split(self, multipliers: DualArray) -> tuple[PairArray, Array]:
        """S and L, padded and made valid."""
        count = self.shape[1]
        node = self._node(multipliers.dtype)
        dual = jnp.pad(multipliers[:count], (0, self._size - count)) * jnp.outer(
            node.free, node.free
        )
        given = nonnegative(multipliers[count:]) * self._factors(dual.dtype)
        lines = (
            jnp.zeros((self._lines.count, self._size), dual.dtype)
            .at[self._lines.places, :count]
            .set(given)
        )
        used = jnp.outer(node.rows.steps > 0, node.free.at[0].set(0) > 0)
        return (dual + dual.T) / 2, jnp.where(used, lines, 0)


def _centred(costs: Array, counted: np.ndarray) -> tuple[Array, Scalar]:
    """The `counted` costs, capped and less their mean, with zeros elsewhere; and that mean."""
    places = np.flatnonzero(counted)
    sample = costs.ravel()[places[:: max(len(places) // _SAMPLE, 1)]]
    middle = jnp.median(sample)
    spread = traced_spread(sample)
    reach = jnp.where(spread > 0, _OUTLIER * spread, jnp.inf)
    clipped = jnp.clip(costs, middle - reach, middle + reach)
    mean = jnp.sum(jnp.where(counted, clipped, 0)) / len(places)
    return jnp.where(counted, clipped - mean, 0), mean


def _positive_across(matrix: PairArray, normal: Array) -> PairArray:
    across = jnp.eye(len(normal), dtype=normal.dtype) - jnp.outer(normal, normal)
    return _positive(across @ matrix @ across)


@jax.custom_jvp
def _positive(matrix: PairArray) -> PairArray:
    values, vectors = eigh(matrix)
    return (vectors * jnp.maximum(values, 0)[None]) @ vectors.T


@_positive.defjvp
def _positive_slope(given: tuple[PairArray], change: tuple[PairArray]) -> tuple[Array, Array]:
    """By divided differences (Daleckii and Krein), which equal eigenvalues do not upset."""
    values, vectors = eigh(given[0])
    kept = jnp.maximum(values, 0)
    shares = divided_differences(values)
    slope = vectors @ (shares * (vectors.T @ change[0] @ vectors)) @ vectors.T
    return (vectors * kept[None]) @ vectors.T, slope
