"""State the semidefinite relaxation on a face, the undecided edges, and certify its bound.

Y stands for (h, x)(h, x)ᵀ, with h = `HOMOGENISER`, so index e + 1 is edge e. The multipliers are a
matrix S of Y's shape and, below it, a line of L for each lifted row. If c of those are cliques, c
more lines mark their members.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lagjax._bounds.so_far import Prices
from lagjax._model import Budgets, DegreeLimits, Fixings, SparseRows, StandardModel
from lagjax._util.rounding import lowered, sum_up
from subproblems.scip.rows import Row
from subproblems.support import sparse
from subproblems.support.ragged import first_positive, namespace, spread
from subproblems.support.shapes import (
    Indices,
    Matrix,
    Multipliers,
    PerEdge,
    PerPair,
    PerRow,
    Vector,
)


@dataclass(frozen=True)
class FaceSettings:
    """Hold the tuned numbers that cap costs and store the face."""

    # A cost this many typical differences from the median is capped.
    outlier_distance: int = 30
    # A cap of the cheap variables' own must be lower by this factor to be worth having.
    least_cap_gain: int = 8
    # The caps are estimated from this many costs.
    sample_size: int = 10_000
    # A matrix with more entries is kept sparse.
    most_dense_entries: int = 20_000


_SETTINGS = FaceSettings()

# The splitting sees costs that are centred, and capped so that outliers do not swamp the rest. A
# cap only steers, since bounds are certified on the true costs. But a cap that the solution meets
# weakens the bound, so it is raised.


class Capped(NamedTuple):
    """Capped costs are those that the splitting sees."""

    weights: np.ndarray
    pair_costs: np.ndarray | None  # They are symmetric, with a diagonal of zeros.
    offset: float  # Centring takes this off a solution's cost.
    lowered: np.ndarray  # The weights of these edges met the cap.
    lowered_pairs: np.ndarray | None

    @property
    def norm(self) -> Any:
        """Return the costs' Euclidean norm, or 1 for zeros. It is scaled to avoid underflow."""
        xp = namespace(self.weights)
        parts = [each for each in (self.weights, self.pair_costs) if each is not None]
        size = first_positive(lambda: xp.stack([abs(each).max() for each in parts]).max())
        squares = sum(((each / size) ** 2).sum() for each in parts)
        return first_positive(lambda: size * xp.sqrt(squares))

    @property
    def binds(self) -> bool:
        """Tell whether the cap has lowered any cost."""
        pairs = self.lowered_pairs is not None and self.lowered_pairs.any()
        return bool(pairs or self.lowered.any())


def capped(weights: Any, pair_costs: Any, count: int, headroom: float | None) -> Capped:
    """Centre and cap the costs.

    The caps suit the cheap edges, times `headroom`. With None they suit all the edges, and the
    function also runs under `jit`.
    """
    xp = namespace(weights)
    if pair_costs is None:
        cheap = None if headroom is None else np.sort(weights)[: 3 * count]
        low, high, mean = _caps(weights, cheap, headroom)
        return Capped(xp.clip(weights, low, high) - mean, None, count * mean, weights > high, None)
    diagonal = weights + pair_costs.diagonal()
    symmetric = (pair_costs + pair_costs.T) / 2
    distinct = ~np.eye(len(diagonal), dtype=bool)
    cheap = cheap_pairs = None
    if headroom is not None:
        typical = np.median(symmetric[:, :: max(len(diagonal) // 100, 1)], axis=1)
        likely = np.argsort(diagonal + (count - 1) * typical, kind="stable")[: 3 * count]
        among = np.ix_(likely, likely)
        cheap = diagonal[likely]
        cheap_pairs = symmetric[among][distinct[among]]
    low, high, mean = _caps(diagonal, cheap, headroom)
    least, most, pair_mean = _caps(symmetric[distinct], cheap_pairs, headroom)
    pairs = xp.where(distinct, xp.clip(symmetric, least, most) - pair_mean, 0)
    offset = count * mean + count * (count - 1) * pair_mean
    return Capped(
        xp.clip(diagonal, low, high) - mean,
        pairs,
        offset,
        diagonal > high,
        distinct & (symmetric > most),
    )


def _caps(costs: Any, likely: Vector | None, headroom: float | None) -> tuple[Any, Any, Any]:
    """Return the lower cap, the upper cap, and the mean of the costs within them."""
    if not costs.size:
        return -math.inf, math.inf, 0.0
    middle, reach = _middle_and_reach(costs)
    low = middle - reach
    high = middle + reach
    if headroom is not None and likely is not None and likely.size:
        cheap_middle, cheap_reach = _middle_and_reach(likely)
        if _SETTINGS.least_cap_gain * cheap_reach < min(high, costs.max()) - cheap_middle:
            middle = cheap_middle
            reach = cheap_reach
        high = middle + headroom * reach
        low = min(low, middle - headroom * reach)
    return low, high, costs.clip(low, high).mean()


def _middle_and_reach(costs: Any) -> tuple[Any, Any]:
    """Return the median cost, and the distance from it at which a cost is an outlier."""
    xp = namespace(costs)
    sample = costs[:: max(len(costs) // _SETTINGS.sample_size, 1)]
    difference = spread(sample)
    return xp.median(sample), _SETTINGS.outlier_distance * xp.where(
        difference > 0, difference, math.inf
    )


# The lifted rows are rows Ax ≤ b, each multiplied by every x_f: Σ_e a_ie Y_ef ≤ b_i x_f. In order,
# they are x(δ(v)) ≥ 1 for each vertex, the degree limits, the budgets, and some cliques of the
# conflicts. Row i has a multiplier L_if ≥ 0 for each edge f.


class LiftedRows(NamedTuple):
    """Lifted rows hold A on the undecided edges, and what the forced edges leave of b."""

    owners: Indices
    edges: Indices
    values: Vector
    limits: PerRow

    def columns(self, free: Indices) -> "Matrix | sparse.csr_array":
        """Return Aᵀ, with a line for each undecided edge. A small one is dense, which is faster."""
        shape = len(free), len(self.limits)
        places = np.searchsorted(free, self.edges)
        if math.prod(shape) > _SETTINGS.most_dense_entries:
            return sparse.csr_array((self.values, (places, self.owners)), shape=shape)
        flat = places * shape[1] + self.owners
        return np.bincount(flat, self.values, math.prod(shape)).reshape(shape)


def fixed_counts(model: StandardModel) -> tuple[int, int, int]:
    """Count the rows for the vertices, for the degree limits and for the budgets."""
    vertices = model.oracle.vertices
    budgets = model.find(Budgets)
    return (
        vertices,
        vertices * bool(model.find(DegreeLimits)),
        len(budgets.given) if budgets else 0,
    )


def rows_on(model: StandardModel, fixings: Fixings, cliques: Sequence[Row]) -> LiftedRows:
    """Return all the rows to lift within these fixings, in their fixed order."""
    blocks = [_vertex_rows(model, fixings)]
    if limits := model.find(DegreeLimits):
        blocks.append(_unit_rows(limits.general(), fixings))
    if budgets := model.find(Budgets):
        missing = model.count - int(fixings.forced.sum())
        each = zip(budgets.amounts, budgets.limits.tolist(), strict=True)
        blocks += [_budget_row(amounts, limit, fixings, missing) for amounts, limit in each]
    if cliques:
        blocks.append(_unit_rows(SparseRows.of(model.num_variables, cliques), fixings))
    if len(blocks) == 1:
        return blocks[0]
    starts = np.cumsum([0, *(len(block.limits) for block in blocks)])
    shifted = [
        block._replace(owners=block.owners + start)
        for block, start in zip(blocks, starts, strict=False)
    ]
    return LiftedRows(*map(np.concatenate, zip(*shifted, strict=True)))


def _vertex_rows(model: StandardModel, fixings: Fixings) -> LiftedRows:
    """Return the rows by which each component of the forced edges needs one more edge.

    A component has the row of its first vertex.
    """
    ends = model.oracle.contracted(fixings.forced)
    edges = np.flatnonzero(fixings.free[: len(ends)])
    if fixings.forced.sum() == model.count:
        edges = edges[:0]
    owners = ends[edges].ravel()
    limits = -np.sign(np.bincount(owners, minlength=model.oracle.vertices), dtype=float)
    return LiftedRows(owners, edges.repeat(2), -np.ones(len(owners)), limits)


def _unit_rows(rows: SparseRows, fixings: Fixings) -> LiftedRows:
    """Restrict rows of ones to the undecided edges."""
    owners = rows.owners
    edges = rows.variables
    used = np.bincount(owners[fixings.forced[edges]], minlength=len(rows.limits))
    free = fixings.free[edges]
    return LiftedRows(owners[free], edges[free], np.ones(free.sum()), rows.limits - used)


def _budget_row(amounts: PerEdge, limit: float, fixings: Fixings, missing: int) -> LiftedRows:
    """Return a budget's row less its median amount, rounded so that it stays valid.

    Otherwise the row would be nearly that of the count of edges, and would hardly move.
    """
    centre = np.sort(amounts)[len(amounts) // 2]
    edges = np.flatnonzero(fixings.free)
    centred = amounts[edges] - centre
    left = sum_up(np.array([limit]), -amounts[fixings.forced], np.full(missing, -centre))
    values = lowered(centred, np.abs(centred), 1)
    return LiftedRows(np.zeros(len(edges), int), edges, values, np.array([left]))


# The rest of the module certifies a bound on a face.

HOMOGENISER = 2.0  # Weighting Y's first row above the rest speeds the splitting up.
_LEAST_NORMAL = np.finfo(float).smallest_normal

Decomposition = Callable[[Matrix], tuple[Vector, Matrix]]


class Face(NamedTuple):
    """A face is the set of solutions within some fixings."""

    fixings: Fixings
    missing: int  # This many edges are still to be chosen.


class FaceMultipliers(NamedTuple):
    """The multipliers of the semidefinite bound have these three parts."""

    matrix: Matrix  # This is S.
    lines: Matrix  # This is L, with columns that are indexed like Y.
    cliques: Sequence[Row] = ()  # The lines of these cliques come last in L.

    @classmethod
    def split(cls, model: StandardModel, multipliers: Multipliers) -> "FaceMultipliers":
        """Take apart what `joined` has stacked."""
        size = multipliers.shape[1]
        end = len(multipliers) - (len(multipliers) - size - sum(fixed_counts(model))) // 2
        cliques = [Row(tuple(line.nonzero()[0].tolist()), 1) for line in multipliers[end:, 1:]]
        return cls(multipliers[:size], multipliers[size:end], cliques)

    def joined(self) -> Multipliers:
        """Stack the matrix, the rows' multipliers and a 0–1 line for each clique in one array."""
        marks = np.zeros((len(self.cliques), len(self.matrix)))
        rows = SparseRows.of(len(self.matrix), self.cliques)
        marks[rows.owners, rows.variables + 1] = 1
        return np.vstack([self.matrix, self.lines, marks])


def face_of(model: StandardModel, fixings: Fixings | None) -> Face:
    """Describe the solutions that keep the fixings, and count the variables still to choose."""
    base = model.oracle.base_fixings()
    fixings = fixings._replace(forced=fixings.forced | base.forced) if fixings else base
    return Face(fixings, model.count - int(fixings.forced.sum()))


def compatible(model: StandardModel) -> PerPair:
    """Mark the pairs of distinct edges that a solution may hold together."""
    return ~(model.conflicts.matrix() | np.eye(len(model.weights), dtype=bool))


class Factored(NamedTuple):
    """A factored dual is on the undecided edges, and has tuᵀ + utᵀ − WWᵀ in the place of S."""

    along: Vector  # This is u.
    factor: Matrix  # This is W.
    lines: Matrix  # This is L.
    cliques: Sequence[Row]

    @classmethod
    def of(
        cls, dual: FaceMultipliers, count: int, eigh: Decomposition = np.linalg.eigh
    ) -> "Factored":
        """Factor a dual on the undecided edges, by dropping the positive part of S across t."""
        matrix = (dual.matrix + dual.matrix.T) / 2
        along = along_count(matrix, count)
        crossed = np.outer(count_normal(count, len(matrix)), along)
        values, vectors = eigh(matrix - crossed - crossed.T)
        factor = vectors[:, values < 0] * np.sqrt(-values[values < 0])
        return cls(along, factor, np.maximum(dual.lines[:, 1:], 0), dual.cliques)

    def evidence(self) -> dict[str, np.ndarray]:
        """Return the arrays that a step of a search's proof stores."""
        places = np.flatnonzero(self.lines)
        arrays = {"along": self.along, "factor": self.factor, "lines": self.lines.ravel()[places]}
        rows = SparseRows.of(len(self.along), self.cliques)
        cliques = np.column_stack([rows.owners, rows.variables]).astype(np.int32)
        return arrays | {"places": places.astype(np.int32), "cliques": cliques}


def prices(model: StandardModel, face: Face, multipliers: Multipliers) -> Prices:
    """Return the certified prices of the edges on a face, from multipliers on all the edges."""
    dual = FaceMultipliers.split(model, multipliers)
    kept = np.append(0, np.flatnonzero(face.fixings.free) + 1)
    on_face = FaceMultipliers(dual.matrix[np.ix_(kept, kept)], dual.lines[:, kept], dual.cliques)
    return factored_prices(model, face, Factored.of(on_face, face.missing))


def factored_prices(model: StandardModel, face: Face, dual: Factored) -> Prices:
    """Price the edges from any u, W and L ≥ 0, so that no eigensolver needs to be trusted.

    For a solution, ⟨tuᵀ + utᵀ, Y⟩ = 0 and ⟨WWᵀ, Y⟩ ≥ 0. So it costs at least ⟨A, Y⟩, with
    A = C + tuᵀ + utᵀ − WWᵀ plus L times the lifted rows.
    """
    size = len(model.weights)
    free = np.flatnonzero(face.fixings.free)
    forced = np.flatnonzero(face.fixings.forced)
    matrix, magnitude = _dual_terms(dual, face.missing)
    rows = rows_on(model, face.fixings, dual.cliques)
    for term in _costs(model, free, forced), _lifted(rows, free, dual.lines):
        matrix[1:, 1:] += term[0]
        magnitude[1:, 1:] += term[1]
    # We count twice the sums' lengths, to allow for the sums below as well.
    matrix = lowered(matrix, magnitude, 2 * (size + max(len(dual.lines), model.num_vertices) + 8))
    if not np.isfinite(matrix).all():
        return Prices(np.array([-np.inf]), model.weights)
    pairs = np.where(compatible(model)[free][:, free], matrix[1:, 1:], np.inf)
    others = max(face.missing - 1, 0)
    partners = np.partition(pairs, min(others, len(free) - 1))[:, :others] if len(free) else pairs
    result = model.weights.copy()
    result[free] = matrix.diagonal()[1:] + 2 * HOMOGENISER * matrix[0, 1:] + partners.sum(axis=1)
    pair_costs = model.pair_costs
    fixed = np.empty(0) if pair_costs is None else pair_costs[np.ix_(forced, forced)]
    constants = np.append(fixed, HOMOGENISER**2 * matrix[0, 0])
    return Prices(constants, result, evidence=dual.evidence())


def count_normal(count: int, size: int) -> Vector:
    """Return the vector t, for which Yt = 0 says that `count` edges are chosen."""
    return np.append(-count / HOMOGENISER, np.ones(size - 1))


def along_count(dual: Matrix, count: int) -> Vector:
    """Return the u for which S − tuᵀ − utᵀ maps t to zero."""
    normal = count_normal(count, len(dual))
    square = max(normal @ normal, 1e-300)
    along = dual @ normal / square
    return along - normal * (normal @ along) / (2 * square)


def _dual_terms(dual: Factored, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return tuᵀ + utᵀ − WWᵀ, and the sizes of its terms."""
    crossed = np.outer(count_normal(count, len(dual.along)), dual.along)
    factor = dual.factor.astype(np.float64)
    norms = np.linalg.norm(factor, axis=1)
    magnitude = np.abs(crossed) + np.abs(crossed.T) + np.outer(norms, norms)
    return crossed + crossed.T - factor @ factor.T, magnitude


def _costs(model: StandardModel, free: Indices, forced: Indices) -> tuple[np.ndarray, np.ndarray]:
    """Return C on the undecided edges, and its terms' sizes. Forced edges' pairs become linear."""
    weights = model.weights[free]
    pair_costs = model.pair_costs
    if pair_costs is None:
        return np.diag(weights), np.diag(np.abs(weights))
    rows = pair_costs[free]
    columns = pair_costs.T[free]
    total = (rows + columns) / 2
    size = (np.abs(rows) + np.abs(columns)) / 2
    return (
        total[:, free] + np.diag(weights + 2 * total[:, forced].sum(axis=1)),
        size[:, free] + np.diag(np.abs(weights) + 2 * size[:, forced].sum(axis=1)),
    )


def _lifted(rows: LiftedRows, free: Indices, lines: Matrix) -> tuple[Matrix, Matrix]:
    """Return AᵀL made symmetric, less bᵀL on the diagonal, and the sizes of those terms."""
    lines = lines.astype(np.float64)
    columns = rows.columns(free)
    added = columns @ lines
    sizes = abs(columns) @ lines + _LEAST_NORMAL * lines.any()  # A product may underflow.
    total = (added + added.T) / 2 - np.diag(rows.limits @ lines)
    return total, (sizes + sizes.T) / 2 + np.diag(np.abs(rows.limits) @ lines)
