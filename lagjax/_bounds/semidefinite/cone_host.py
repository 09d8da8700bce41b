"""Run the host's side of the semidefinite bound: its layout, its cliques and its proofs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from lagjax._bounds import row_table
from lagjax._bounds.formulation import (
    Anchor,
    Costs,
    Following,
    Footprint,
    Growing,
    Handover,
    LoopFixings,
    Revision,
    Searchable,
    Snapshot,
    Traceable,
)
from lagjax._bounds.semidefinite.face import (
    HOMOGENISER,
    Capped,
    Face,
    FaceMultipliers,
    capped,
    compatible,
    face_of,
    prices,
)
from lagjax._bounds.semidefinite.lifted_rows import (
    CliquePool,
    Lifted,
    RowSlots,
    cliques_of,
    usual_slots,
)
from lagjax._bounds.semidefinite.splitting import PaddedFace, SplitIterate, Splitting
from lagjax._bounds.so_far import Bounds, Prices, Proof
from lagjax._bounds.units import Units
from lagjax._core.loop import State
from lagjax._model import Fixings, Stack, StandardModel
from lagjax._problems.validation import given_multipliers
from lagjax._util.errors import InputError
from lagjax.rules import FixedPoint
from subproblems import psd_cone
from subproblems.kernels import DualArray, PairArray, Scalar, leaf
from subproblems.psd_cone import divided_differences, eigh, positive_part
from subproblems.scip.rows import Row
from subproblems.support.clock import Deadline
from subproblems.support.ragged import capacity, like, namespace, padded, widened
from subproblems.support.shapes import Indices, Matrix, Multipliers, Vector


@dataclass(frozen=True)
class ConeSettings:
    """Hold the tuned numbers that start and restart the semidefinite bound."""

    # The splitting starts with this penalty, in typical differences between costs.
    first_penalty: float = 0.02
    # Rounding may cost this share of the bound's distance from a random solution's cost.
    most_margin: float = 0.005
    # A run has stalled when it gains less than this share of that margin.
    least_gain: float = 0.1
    # With more weight than this on capped costs, the caps are raised.
    most_capped_weight: float = 0.2
    # They are then raised by this factor.
    headroom_growth: int = 8


_SETTINGS = ConeSettings()


class Tuning(NamedTuple):
    """A tuning holds the numbers that one semidefinite bound is built with."""

    tracked_from: float = 280  # From this size on, a subspace beats full eigendecompositions.
    tracked_share: float = 0.55
    step_share: float = 0.4  # The cliques' multipliers take this share of a full step.
    damping: float = 0.7


_TUNED = Tuning()


class Semidefinite(Searchable, Growing, Following):
    """The bound `sdp` works here on all the variables of a model."""

    default_rule = FixedPoint(tolerance=1e-4)
    takes_rules = False
    proved = last_proved = -math.inf
    proof_due = 50  # The next certification is due at this iteration.
    hints: Sequence[Row] = ()  # Another method found these cliques useful.
    pool: PaddedFace

    def __init__(
        self,
        model: StandardModel,
        dtype: np.dtype | None,
        headroom: float | None = 1.0,
        tracked: bool = True,
        slots: int | None = None,
        tuning: Tuning = _TUNED,
    ) -> None:
        """Set the bound up. `headroom` scales the caps on the costs.

        If `tracked`, a large matrix is decomposed only in a subspace. The pool has so many `slots`
        for cliques; by default a few for each edge.
        """
        self.model = model
        size = len(model.weights)
        vertices = model.oracle.vertices
        self.size = capacity(size + 1, 32, 8 if size > 64 else 2)
        self.vertices = capacity(vertices, 16, 2) if vertices else 0
        slots = usual_slots(model, self.size) if slots is None else slots
        self.cliques = CliquePool.empty(model, slots, tuning.step_share, tuning.damping)
        self.lines = RowSlots(model, self.size, self.vertices, slots)
        self.shape = size + 1 + self.lines.fixed, size + 1
        tracked = tracked and self.size >= tuning.tracked_from
        self.rank = int(tuning.tracked_share * self.size) if tracked else 0
        self.headroom = headroom
        self.costs = capped(model.weights, model.pair_costs, model.count, headroom)
        sizes = self.size, self.vertices, self.rank, self.lines.count, self.lines.entries
        self.footprint = Footprint(
            bucket=(self.costs.pair_costs is None, sizes),
            numbers=(24 * self.size + 6 * self.lines.count) * self.size,
            switches=tracked,
            calls_lapack=True,
        )
        self.units = Units(self.costs.norm, self.costs.offset, dtype or np.dtype(np.float32))
        self.face = face_of(model, None)
        self.pool = self._node(self.cliques)

    def confined(self, fixings: Fixings, cutoff: float = math.inf) -> Self:
        return self.changed(fixings=fixings, face=face_of(self.model, fixings)).lifting(
            self.cliques
        )

    def lifting(self, cliques: CliquePool) -> Self:
        """Return the bound with these cliques among its lifted rows."""
        return self.changed(cliques=cliques, pool=self._node(cliques))

    def _node(self, cliques: CliquePool) -> PaddedFace:
        """Lay out the current face with these cliques, for the loop."""
        rows = self.lines.lifted(self.face, cliques, self.units.dtype)
        edges = np.arange(len(self.model.weights))
        return node_on(self.face, self.costs, self.units, rows, edges, self.size)

    def loop_fixings(self) -> None:
        """Return None, since the pool holds the fixings."""

    def relaxation(self) -> Splitting:
        """Build the splitting's fixed data: the oracle, the pair costs and the compatible pairs."""
        model = self.model
        size = self.size
        oracle = model.oracle.traced((self.vertices, size - 1), with_required=True)
        pairs = self.costs.pair_costs
        pairs = None if pairs is None else bordered(self.units.scaled(pairs), size)
        return Splitting(oracle, pairs, bordered(compatible(model), size))

    def start(self) -> np.ndarray:
        """Start from the moments of a uniformly random choice of edges, with no dual part."""
        free = self.face.fixings.free
        point = np.append([HOMOGENISER], free * self.face.missing / max(free.sum(), 1))
        moments = np.outer(point, point) + np.diag(np.append(0, point[1:] * (1 - point[1:])))
        return padded(
            _SETTINGS.first_penalty * self.units.scale * like(moments, self.units.scale),
            *self.shape,
        )

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        """Return the loop's iterate for a user's S and L.

        The positive part of S is β times the primal matrix. That also gives β, since R₀₀ is known.
        """
        xp = namespace(multipliers)
        size = self.size
        dual, lines = (each / self.units.scale for each in self.valid_parts(multipliers))
        across = _across(dual, np.asarray(self.pool.normal))
        eigh: Callable[..., Any] = np.linalg.eigh if xp is np else psd_cone.eigh
        values, vectors = eigh(across.astype(self.units.dtype) if self.rank else across)
        first = (vectors * xp.maximum(values, 0)[None]) @ vectors[0]
        penalty = xp.clip(first[0] / HOMOGENISER**2, 1e-5, 1e4)
        rank = xp.sum(values > 1e-6 * penalty).astype(penalty.dtype)
        noise = like(1e-3 * _noise(self.rank, size) * self.pool.free, first)
        rows = SplitIterate(
            matrix=dual / penalty,
            lines=lines,
            point=xp.where(np.arange(size) > 0, xp.clip(first / (penalty * HOMOGENISER), 0, 1), 0),
            scalars=padded(xp.stack([penalty, rank]), size),
            lowest=vectors[:, 0] + 1e-3,
            basis=vectors.T[::-1][: self.rank] + noise,
        )
        return xp.clip(xp.vstack(rows), -1e15, 1e15).astype(self.units.dtype)

    def valid_parts(self, multipliers: Any) -> tuple[Any, Any]:
        """Return S and L in the loop's places, but still in the units of the costs."""
        xp = namespace(multipliers)
        parts = FaceMultipliers.split(self.model, multipliers)
        free = np.asarray(self.pool.free) > 0
        dual = xp.where(np.outer(free, free), padded(parts.matrix, self.size, self.size), 0)
        if not self.lines.count:
            return (dual + dual.T) / 2, xp.zeros((0, self.size), dual.dtype)
        lines = parts.lines[: self.lines.fixed]
        if self.cliques.slots:
            lines = np.vstack(
                [lines, self.cliques.by_slot(parts.cliques, parts.lines[len(lines) :])]
            )
        lines = xp.where(lines >= 0, lines, 0) * like(self.lines.factors[:, None], lines)
        lines = padded(self.lines.placed(lines), self.lines.count, self.size)
        is_used = np.outer(np.asarray(self.pool.rows.steps) > 0, free & (np.arange(self.size) > 0))
        return (dual + dual.T) / 2, xp.where(is_used, lines, 0)

    def decode(self, multipliers: Multipliers) -> Multipliers:
        """Convert the loop's iterate to a dual matrix and the lifted rows' multipliers."""
        iterate = SplitIterate.split(leaf(multipliers), self.lines.count)
        count = self.shape[1]
        dual = widened(iterate.scalars[0]) * widened(iterate.matrix[:count, :count])
        # On one core, JAX 0.10 miscompiles its call to LAPACK after arithmetic on no lines.
        if not self.lines.count:
            return self.units.scale * dual
        lines = iterate.lines[self.lines.places, :count]
        lines = self.units.scale * (widened(lines) / like(self.lines.factors[:, None], lines))
        if not self.cliques.slots:
            return namespace(dual).vstack([self.units.scale * dual, lines])
        kept = np.count_nonzero(lines, axis=1) > 0
        kept[: self.lines.fixed] = True
        cliques = list(compress(self.cliques.slots, kept[self.lines.fixed :]))
        return FaceMultipliers(self.units.scale * dual, lines[kept], cliques).joined()

    def after(self, earlier: Bounds) -> "Semidefinite":
        return self.changed(hints=cliques_of(earlier))

    def warm_start(self, multipliers: ArrayLike) -> np.ndarray:
        """Check a user's multipliers for their shape, and that each lifted row is a clique."""
        shape = np.shape(multipliers)
        extra = shape[0] - self.shape[0] if len(shape) == 2 else -1
        if extra < 0 or extra % 2 or shape[1] != self.shape[1]:
            extra = 0
        checked = given_multipliers(multipliers, (self.shape[0] + extra, self.shape[1]))
        for number, row in enumerate(FaceMultipliers.split(self.model, checked).cliques):
            if not row_table.is_valid(self.model, row.indices, 1):
                raise InputError(f"lifted row {number} is not a clique of the conflicts")
        return checked

    def begin(self, warm_start: Multipliers | None, deadline: Deadline) -> tuple[Multipliers, Self]:
        """Return the first multipliers, with the pool of cliques seeded or taken from the start."""
        start = self.start() if warm_start is None else warm_start
        if not self.cliques.slots:
            return start, self
        if warm_start is None:
            return start, self.lifting(self.cliques.seeded(self.model, self.hints))
        return start, self.lifting(
            self.cliques.admitting(FaceMultipliers.split(self.model, start).cliques)
        )

    def admitted(self, multipliers: Multipliers) -> np.ndarray:
        count = self.shape[1]
        return np.vstack([multipliers[:count], np.maximum(multipliers[count:], 0)])

    def prices(self, multipliers: Multipliers) -> Prices:
        return prices(self.model, self.face, multipliers)

    def next_revision(self, iteration: int) -> float:
        """Return the iteration of the next revision. The intervals grow as the run goes on."""
        if self.separates:
            return iteration + 25 + iteration // 8
        watched = self.rank or (self.is_whole and self.costs.binds)
        return iteration + 50 + iteration // 3 if watched else math.inf

    @property
    def is_whole(self) -> bool:
        """Tell whether this is the cone of the whole model, with no variable fixed."""
        return self.fixings is None

    @property
    def separates(self) -> bool:
        """Tell whether this cone has slots for the cliques that it separates."""
        return bool(self.cliques.slots)

    def prove(self, snapshot: Snapshot) -> tuple[Proof | None, Self]:
        """Certify the multipliers if a proof is due, and set the iteration of the next one."""
        is_due = snapshot.iteration >= self.proof_due or not self.separates
        if not (is_due or snapshot.last or snapshot.converged):
            return None, self
        # With a tracked subspace the loop's values are too high by a margin that shrinks, so the
        # latest multipliers are a better guess than those that looked best.
        latest = snapshot._replace(best_multipliers=snapshot.multipliers)
        proof, _ = super().prove(latest if self.rank else snapshot)
        return proof, self.changed(proof_due=snapshot.iteration + 50 + snapshot.iteration // 3)

    def revise(self, snapshot: Snapshot) -> Revision:
        """Hand over to a larger cone, separate cliques, or go on from the last proved value."""
        noted = self
        if snapshot.proof:
            if self.is_whole and (larger := self._grown(snapshot)):
                return Revision(self, handover=Handover(larger, self.decode(snapshot.multipliers)))
            noted = self.changed(proved=snapshot.proof.bound, last_proved=snapshot.proved)
        if self.separates and not snapshot.converged:
            # With no floor under its next best value, the pool can see that value fall.
            anchor = Anchor(snapshot.multipliers, -math.inf)
            return Revision(noted._separated(snapshot), True, anchor)
        # The loop may have passed its cutoff only on paper.
        if not self.rank or (snapshot.converged and snapshot.best_value <= snapshot.ceiling):
            return Revision(noted)
        return Revision(noted, True, Anchor(snapshot.multipliers, noted.proved))

    def _separated(self, snapshot: Snapshot) -> Self:
        """Return the bound with the cliques that the iterate violates in its pool."""
        iterate = SplitIterate.split(leaf(snapshot.multipliers), self.lines.count)
        used = np.count_nonzero(iterate.lines[self.lines.slots], axis=1) > 0
        noted = self.cliques.noting(snapshot.best_value, self.units.offset)
        moments = self._moments(snapshot)
        return self.lifting(noted.separating(self.model, moments, used, snapshot.iteration))

    def _moments(self, snapshot: Snapshot) -> Matrix:
        """Return the iterate's primal matrix over the edges."""
        iterate = SplitIterate.split(leaf(snapshot.multipliers), self.lines.count)
        if (rank := int(iterate.scalars[1])) < self.rank:  # The basis holds its eigenvectors.
            vectors = np.asarray(iterate.basis[:rank]).T
            values = np.sum(vectors * (np.asarray(iterate.matrix) @ vectors), axis=0)
        else:
            matrix = _across(np.asarray(iterate.matrix), np.asarray(self.pool.normal))
            values, vectors = np.linalg.eigh(matrix)
        rows = vectors[1 : self.shape[1], values > 0]
        return (rows * values[values > 0]) @ rows.T

    def _grown(self, snapshot: Snapshot) -> "Semidefinite | None":
        """Return a bound with higher caps if they bind, or no subspace if that fails, or None."""
        model = self.model
        dtype = self.units.dtype
        headroom = self.headroom
        slots = len(self.cliques.slots)
        if headroom and self._weight_on_caps(snapshot) > _SETTINGS.most_capped_weight:
            return Semidefinite(
                model, dtype, _SETTINGS.headroom_growth * headroom, self.rank > 0, slots
            )
        if self.rank and self._subspace_fails(snapshot):
            return Semidefinite(model, dtype, headroom, False, slots)
        return None

    def _weight_on_caps(self, snapshot: Snapshot) -> float:
        """Return how much weight the solution puts on edges and pairs whose costs are capped."""
        weight = snapshot.primal[self.costs.lowered].sum()
        pairs = self.costs.lowered_pairs
        if pairs is None or not pairs.any() or not snapshot.converged:
            return weight
        return weight + self._moments(snapshot)[pairs].sum()

    def _subspace_fails(self, snapshot: Snapshot) -> bool:
        """Tell whether the loop's value stays well above the certified one, with no gain.

        That margin comes from eigenvectors that the subspace misses. It is normal while the bound
        still gains more than the margin between two revisions.
        """
        margin = snapshot.best_value - snapshot.proved
        gain = snapshot.proved - self.last_proved
        size = max(abs(snapshot.proved - self.units.offset), self.units.scale)
        stalled = snapshot.converged or gain < _SETTINGS.least_gain * margin
        return stalled and margin > _SETTINGS.most_margin * size


def node_on(
    face: Face, costs: Capped, units: Units, rows: Lifted, edges: Indices, size: int
) -> PaddedFace:
    """Lay a face out for the loop, in a matrix of this `size` that holds these `edges`."""
    (forced, forbidden), count = face
    linear = costs.weights
    constant = costs.weights[forced].sum()
    if costs.pair_costs is not None:
        beside = costs.pair_costs[:, forced].sum(axis=1)
        linear = linear + 2 * beside
        constant = constant + beside[forced].sum()
    fixings = Fixings(forced[edges], forbidden[edges])
    free = fixings.free
    normal = np.append(-count / HOMOGENISER, free)
    return PaddedFace(
        LoopFixings.of(fixings, size - 1),
        leaf(padded(np.append(1, free).astype(units.dtype), size)),
        leaf(padded((normal / (np.linalg.norm(normal) or 1)).astype(units.dtype), size)),
        bordered(units.scaled(namespace(linear).where(free, linear[edges], 0)), size),
        units.scaled(namespace(linear).asarray(constant)),
        rows,
    )


def bordered(values: Any, size: int) -> Any:
    """Pad a vector or a matrix over the edges, so that it is indexed like Y."""
    return namespace(values).pad(values, (1, size - 1 - len(values)))


def _across(matrix: Matrix, normal: Vector) -> Matrix:
    """Project a symmetric matrix, on both sides, onto the space across a unit normal."""
    along = matrix @ normal
    crossed = namespace(matrix).outer(normal, along - normal * (normal @ along) / 2)
    return matrix - crossed - crossed.T


def _noise(rows: int, columns: int) -> np.ndarray:
    """Return fixed noise that keeps the basis independent where eigenvectors lie in the padding."""
    return np.random.default_rng(0).standard_normal((rows, columns))


# The rest of the module serves `dual`.


class TracedCone(Semidefinite, Traceable):
    """Traced, `sdp` decomposes in full, as no host watches a subspace."""

    unrolls = False  # The splitting has no step to tune.
    caps_costs = True

    def __init__(self, model: StandardModel) -> None:
        super().__init__(model, None, headroom=None, tracked=False, slots=0)

    def under(self, costs: Costs) -> Self:
        centred = capped(*costs, self.model.count, None)
        units = Units(centred.norm, centred.offset, costs.weights.dtype)
        return self.changed(costs=centred, units=units).lifting(self.cliques)

    def relaxation(self) -> Splitting:
        return super().relaxation()._replace(pool=self.pool)

    def serving(self, stack: Stack, place: int) -> Semidefinite:
        return Semidefinite(stack[place], None)

    def slopes(self, state: State) -> Costs:
        """Return the bound's derivatives in the costs, which are the solution's moments."""
        edges = self.model.num_variables
        point = state.memory.primal[:edges]
        if self.model.pair_costs is None:
            return Costs(point)
        matrix = SplitIterate.split(state.progress.multipliers, self.lines.count).matrix
        moments = positive_part(matrix, self.pool.normal)[1 : edges + 1, 1 : edges + 1]
        forced = self.face.fixings.forced
        moments = jnp.where(forced[:, None] | forced[None], jnp.outer(point, point), moments)
        return Costs(point, jnp.fill_diagonal(moments, point, inplace=False))

    def value(self, costs: Costs, multipliers: DualArray) -> Scalar:
        """Return the bound of `face.prices`, differentiably and with no allowance for rounding."""
        traced = self.under(lax.stop_gradient(costs))
        splitting: Splitting = jax.tree.map(jnp.asarray, traced.relaxation())
        node = splitting._node
        dual, lines = traced.valid_parts(multipliers)
        weights, pair_costs = costs
        pairs = None if pair_costs is None else (pair_costs + pair_costs.T) / 2
        forced = jnp.asarray(self.face.fixings.forced, weights.dtype)
        beside = jnp.zeros_like(weights) if pairs is None else pairs @ forced
        linear = (weights + 2 * beside) * (1 - forced)
        # The kernels of the lifted rows have no derivative, and a dense matrix does as well here.
        rows = node.rows
        columns = jnp.zeros((self.size, len(lines)), lines.dtype)
        added = columns.at[rows.edges, rows.owners].add(rows.values) @ lines
        matrix = dual - _positive_across(dual, node.normal) + (added + added.T) / 2
        matrix += jnp.diag(bordered(linear, self.size) - rows.limits @ lines)
        if pairs is not None:
            matrix += bordered(pairs, self.size)
        free = node.free > 0
        allowed = jnp.where(splitting.compatible & free[None], matrix, jnp.inf)
        partners = -lax.top_k(-allowed, max(self.face.missing - 1, 0))[0]
        prices = matrix.diagonal() + 2 * HOMOGENISER * matrix[0] + partners.sum(axis=1)
        chosen = splitting._cheapest(lax.stop_gradient(prices))
        constant = (weights + beside) @ forced + HOMOGENISER**2 * matrix[0, 0]
        return jnp.sum(jnp.where(free & (chosen > 0), prices, 0)) + constant


def _positive_across(matrix: PairArray, normal: Array) -> PairArray:
    """Return the positive part of a matrix, once it is projected across the normal."""
    across = jnp.eye(len(normal), dtype=normal.dtype) - jnp.outer(normal, normal)
    return _positive(across @ matrix @ across)


@jax.custom_jvp
def _positive(matrix: PairArray) -> PairArray:
    """Return the positive semidefinite part of a symmetric matrix."""
    values, vectors = eigh(matrix)
    return (vectors * jnp.maximum(values, 0)[None]) @ vectors.T


@_positive.defjvp
def _positive_slope(primals: tuple[PairArray], change: tuple[PairArray]) -> tuple[Array, Array]:
    """Differentiate the positive part by divided differences (Daleckii and Krein).

    Unlike the derivative of `eigh`, this stays finite where eigenvalues are equal.
    """
    values, vectors = eigh(primals[0])
    kept = jnp.maximum(values, 0)
    shares = divided_differences(values)
    slope = vectors @ (shares * (vectors.T @ change[0] @ vectors)) @ vectors.T
    return (vectors * kept[None]) @ vectors.T, slope
