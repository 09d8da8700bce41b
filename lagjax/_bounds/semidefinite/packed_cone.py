"""Run `sdp` at the nodes of a search, on a matrix that holds only the undecided edges.

The multipliers are in the form of `Held`.
"""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple, Self

import numpy as np
import scipy

from lagjax._bounds.formulation import (
    Anchor,
    Footprint,
    Growing,
    LoopFixings,
    Revision,
    Searchable,
    Snapshot,
)
from lagjax._bounds.semidefinite.cone_host import Semidefinite, node_on
from lagjax._bounds.semidefinite.face import (
    HOMOGENISER,
    FaceMultipliers,
    Factored,
    count_normal,
    face_of,
    factored_prices,
)
from lagjax._bounds.semidefinite.lifted_rows import ENTRIES_PER_CLIQUE, RowSlots
from lagjax._bounds.semidefinite.splitting import Packing, Race, SplitIterate, Strides
from lagjax._bounds.so_far import Bounds, Prices, Proof
from lagjax._model import Fixings, StandardModel
from lagjax.rules import Rule
from subproblems.kernels import PairArray, leaf
from subproblems.support.ragged import capacity, padded
from subproblems.support.shapes import Indices, Mask, Matrix, Multipliers, PerEdge, Vector


@dataclass(frozen=True)
class PackedConeSettings:
    """Hold the tuned numbers for semidefinite bounds at the nodes of a search."""

    # A child starts this share of the full step away, as its optimum changes less.
    conditioning: float = 0.5
    # Branching weighs a variable by its value to this power.
    likelihood_power: float = 0.7
    # This is added to each variance, so that none is divided by 0.
    least_variance: float = 0.02
    # A node that is not cut off is certified after this many strides at the latest.
    most_strides: int = 14
    # A size gets a program once its nodes times its cube reach this.
    worth_compiling: float = 2e7
    # From this size on, a smaller program is weighed against its compilation.
    large_size: int = 384
    # A compilation takes as long as this many nodes times the cube of the size.
    compilation_work: float = 1.5e9
    # A node claims this many numbers: nodes end apart, so a CPU gains nothing from lanes.
    lane_numbers: int = 2**18
    # Float32 holds the factors while the scale lies between these.
    float32_scales: tuple[float, float] = (1e-15, 1e15)


_SETTINGS = PackedConeSettings()

# The first part holds the iterate that a node leaves, and what it says about branching.


class Held(NamedTuple):
    """A held iterate is the loop's own, on a node's undecided edges.

    As one array, its first line holds β and those edges' indices. Then come X, the lines of L, and
    x.
    """

    penalty: float
    edges: Indices
    matrix: Matrix
    lines: Matrix
    point: Vector

    @classmethod
    def split(cls, multipliers: Multipliers) -> "Held":
        """Take one array apart into its header, its matrix, its lines and its last row."""
        head = multipliers[0]
        matrix, lines = np.split(multipliers[1:-1], [len(head)])
        return cls(float(head[0]), head[1:].astype(int), matrix, lines, multipliers[-1])

    def joined(self) -> Multipliers:
        """Stack the parts in the one array that `split` takes apart."""
        head = np.append(self.penalty, self.edges)
        return np.vstack([head, self.matrix, self.lines, self.point], dtype=self.matrix.dtype)

    def on(self, free: Mask) -> "Held":
        """Return the iterate without the edges that are not `free`."""
        kept = np.append(True, free[self.edges])
        if kept.all():
            return self
        edges = self.edges[kept[1:]]
        matrix = self.matrix[kept][:, kept]
        return Held(self.penalty, edges, matrix, self.lines[:, kept], self.point[kept])


class Moments(NamedTuple):
    """The moments give the primal matrix: X less the dual part, which certifying has factored."""

    held: Held
    along: Vector  # This is u.
    factor: Matrix  # This is W.
    missing: int  # This many edges are still to be chosen.
    scale: float  # This is the scale of the costs.

    def merits(self) -> Vector:
        """Rate each edge by how much of the total variance it explains, favouring likely ones."""
        covariance = self._covariance(np.arange(1, len(self.along)))[:, 1:]
        variance = np.abs(covariance.diagonal()) + _SETTINGS.least_variance
        likelihood = np.maximum(self.held.point[1:], 0) ** _SETTINGS.likelihood_power
        return likelihood * np.square(covariance).sum(axis=1) / variance

    def conditioned(self, edge: int, is_taken: bool) -> Held:
        """Return a child's iterate, in which the primal matrix is conditioned on one edge's value.

        The matrix moves as the moments of a normal distribution would.
        """
        held = self.held
        place = 1 + int(np.searchsorted(held.edges, edge))
        (column,) = self._covariance(np.array([place]))
        if column[place] < _SETTINGS.least_variance / 10:
            return held
        slopes = _SETTINGS.conditioning * column / column[place]
        mean = np.append([HOMOGENISER], held.point[1:])
        shift = slopes * (is_taken - mean[place])
        crossed = np.outer(mean + shift / 2, shift)
        change = crossed + crossed.T - np.outer(column, slopes)
        return held._replace(matrix=held.matrix + change.astype(held.matrix.dtype))

    def _covariance(self, places: Indices) -> Matrix:
        """Return these rows of the primal matrix, less those of xxᵀ."""
        held, along, factor, missing, scale = self
        normal = count_normal(missing, len(along))
        rows = np.append(0, places)
        crossed = np.outer(normal[rows], along) + np.outer(along[rows], normal)
        primal = held.matrix[rows] - (crossed - factor[rows] @ factor.T) / (held.penalty * scale)
        return primal[1:] - np.outer(primal[1:, 0], primal[0]) / HOMOGENISER**2


# The second part is the formulation.

_ROOT_RULE = Race(least=10, most=40, reach=20)


class PackedCone(Searchable, Growing):
    """A packed cone bounds nodes with the root's cliques, in a program for each matrix size."""

    default_rule = Race()
    takes_rules = False
    cutoff = math.inf  # A bound above this closes the node.
    pool: Packing
    stride = 8  # One eigendecomposition serves this many iterations.

    def __init__(self, model: StandardModel, root: Multipliers | None = None) -> None:
        """Set the nodes' bound up, from the root's multipliers in the form of `Semidefinite`."""
        cliques = [] if root is None else FaceMultipliers.split(model, root).cliques
        entries = sum(len(row.indices) for row in cliques)
        slots = max(len(cliques), math.ceil(entries / ENTRIES_PER_CLIQUE))
        slots = slots and capacity(slots, 32, 4)
        whole = Semidefinite(model, None, headroom=None, tracked=False, slots=slots)
        self.whole = whole = whole.lifting(whole.cliques.admitting(cliques))
        self.model = model
        self.units = whole.units
        self.oracle, self.pair_costs, self.compatible, *_ = whole.relaxation()
        self._resize(whole.size)
        self.face = whole.face
        self.first = self._packed(whole.encode(whole.start() if root is None else root), None)
        self._wanted: Counter[int] = Counter()
        self._sized = {whole.size: self}

    def _resize(self, size: int) -> None:
        """Set the packed matrix's size, and the rows and the footprint that follow from it."""
        whole = self.whole
        self.size = size
        self.lines = RowSlots(self.model, size, whole.vertices, len(whole.cliques.slots))
        self.footprint = Footprint(
            bucket=(whole.footprint.bucket, size),
            numbers=max((24 * size + 6 * self.lines.count) * size, _SETTINGS.lane_numbers),
            calls_lapack=True,
        )

    def at(self, fixings: Fixings) -> "PackedCone":
        """Return the smallest compiled size that holds a node. A new one needs enough demand."""
        needed = int(fixings.free.sum()) + 1
        size = min(capacity(needed, 32, 4), self.whole.size)
        self._wanted[size] += 1
        if size not in self._sized and self._is_worth_compiling(size):
            smaller = self.changed()
            smaller._resize(size)
            self._sized[size] = smaller
        return self._sized[min(each for each in list(self._sized) if each >= needed)]

    def _is_worth_compiling(self, size: int) -> bool:
        """Tell whether enough nodes have wanted this size to repay its compilation.

        A large search has few nodes, so it waits until they have lost as much time as compiling
        takes.
        """
        larger = min(each for each in list(self._sized) if each > size)
        if larger < _SETTINGS.large_size:
            return self._wanted[size] * size**3 >= _SETTINGS.worth_compiling
        return self._wanted[size] * (larger**3 - size**3) >= _SETTINGS.compilation_work

    def confined(self, fixings: Fixings, cutoff: float = math.inf) -> Self:
        """Return the cone for one node, with its matrices packed down to the free edges."""
        whole = self.whole
        face = face_of(self.model, fixings)
        free = np.flatnonzero(face.fixings.free)
        kept = np.append(0, free + 1)
        size = self.size

        def packed(matrix: np.ndarray) -> PairArray:
            return leaf(padded(matrix[kept][:, kept], size, size))

        rows = self.lines.lifted(face, whole.cliques, self.units.dtype, packed=True)
        node = node_on(face, whole.costs, self.units, rows, free, size)
        places = np.full(size - 1, whole.size, np.int32)
        places[: len(free)] = free
        node = node._replace(fixings=LoopFixings.of(face.fixings, whole.size - 1))
        pair_costs = None if self.pair_costs is None else packed(np.asarray(self.pair_costs))
        pool = Packing(node, leaf(places), pair_costs, packed(np.asarray(self.compatible)))
        return self.changed(face=face, fixings=face.fixings, pool=pool, cutoff=cutoff)

    def loop_fixings(self) -> None:
        """Return None, since the pool holds the fixings."""

    def relaxation(self) -> Strides:
        return Strides(self.oracle)

    def search_rule(self) -> Rule:
        return _ROOT_RULE

    def node_rule(self) -> Rule:
        """Return the nodes' rule, which waits longer if cliques' multipliers have to settle."""
        return Race(least=4) if self.whole.cliques.slots else Race()

    def start(self) -> Multipliers:
        return self.first

    def encode(self, multipliers: Multipliers) -> Multipliers:
        """Return the loop's iterate at this node, from that of any ancestor."""
        held = Held.split(multipliers).on(self.face.fixings.free)
        size = self.size
        ceiling = self.units.to_loop(min(self.ceiling, self.cutoff))
        cutoff = np.clip(ceiling + 1e-5 * max(abs(ceiling), 1), -1e30, 1e30)
        used = np.asarray(self.pool.node.rows.steps) > 0
        parts = (
            padded(held.matrix, size, size),
            padded(held.lines, self.lines.count, size) * used[:, None],
            padded(held.point, size),
            padded(np.array([held.penalty, 0, 0, cutoff, self.stride]), size),
            np.zeros(size),
        )
        return np.vstack(parts, dtype=self.units.dtype)

    def decode(self, multipliers: Multipliers) -> Multipliers:
        count = int(self.face.fixings.free.sum()) + 1
        return self._packed(multipliers, np.arange(count))

    def decode_primal(self, primal: Vector) -> PerEdge:
        """Spread the packed point over all edges, with 1 for those that are forced."""
        point = self.face.fixings.forced.astype(float)
        free = np.flatnonzero(self.face.fixings.free)
        point[free] = primal[: len(free)]
        return point

    def prove(self, snapshot: Snapshot) -> tuple[Proof | None, Self]:
        """Certify the latest multipliers, since the loop values a stride by its end."""
        return super().prove(snapshot._replace(best_multipliers=snapshot.multipliers))

    def prices(self, multipliers: Multipliers) -> Prices:
        """Factor the dual matrix, and turn it into safe prices for the edges."""
        dual = self._dual(Held.split(multipliers))
        is_single = _SETTINGS.float32_scales[0] < self.units.scale < _SETTINGS.float32_scales[1]
        factored = Factored.of(
            dual, self.face.missing, _single_eigh if is_single else np.linalg.eigh
        )
        if is_single:
            factored = factored._replace(lines=np.minimum(factored.lines, 1e38).astype(np.float32))
        return factored_prices(self.model, self.face, factored)

    def exported(self, multipliers: Multipliers) -> Multipliers:
        """Unpack a node's multipliers to the full size, in which a proof stores them."""
        held = Held.split(multipliers)
        dual = self._dual(held)
        places = np.append(0, held.edges + 1)
        size = self.whole.shape[1]
        matrix = np.zeros((size, size))
        matrix[np.ix_(places, places)] = dual.matrix
        lines = np.zeros((len(dual.lines), size))
        lines[:, places] = dual.lines
        return FaceMultipliers(matrix, lines, dual.cliques).joined()

    def merits(self, fixings: Fixings, node_bounds: Bounds) -> PerEdge:
        """Score the edges for branching, by the node's moments if it has them."""
        if (moments := self._moments(fixings, node_bounds)) is None:
            return super().merits(fixings, node_bounds)
        merits = np.zeros(len(self.model.weights))
        merits[moments.held.edges] = moments.merits()
        return merits

    def handed_down(
        self, fixings: Fixings, node_bounds: Bounds, variable: int, child: Fixings
    ) -> Multipliers | None:
        """Return a child's warm start, which is the parent's state conditioned on the branch."""
        moments = self._moments(fixings, node_bounds)
        if moments is None:
            return None
        return moments.conditioned(variable, bool(child.forced[variable])).on(child.free).joined()

    def next_revision(self, iteration: int) -> float:
        return math.inf

    def revise(self, snapshot: Snapshot) -> Revision:
        """Go on if the loop's value passed the cutoff but the certified bound did not."""
        if snapshot.best_value <= snapshot.ceiling or snapshot.iteration >= _SETTINGS.most_strides:
            return Revision(self)
        return Revision(self, True, Anchor(snapshot.multipliers, -math.inf))

    def _packed(self, rows: Multipliers, kept: Indices | None) -> Multipliers:
        """Pack the `kept` places of the loop's iterate; with None, those of the undecided edges."""
        free = np.flatnonzero(self.face.fixings.free)
        kept = np.append(0, free + 1) if kept is None else kept
        iterate = SplitIterate.split(leaf(rows), self.lines.count)
        matrix, lines, point = map(np.asarray, iterate[:3])
        penalty = float(iterate.scalars[0])
        return Held(penalty, free, matrix[kept][:, kept], lines[:, kept], point[kept]).joined()

    def _dual(self, held: Held) -> FaceMultipliers:
        """Return an iterate's S and L in the costs' units, with only the cliques in use."""
        layout = self.lines
        lines = held.lines[layout.places]
        used = np.count_nonzero(lines, axis=1) > 0
        used[: layout.fixed] = True
        cliques = list(compress(self.whole.cliques.slots, used[layout.fixed :]))
        scale = self.units.scale
        lines = lines[used] * (scale / layout.factors[used, None])
        return FaceMultipliers(
            scale * held.penalty * held.matrix.astype(np.float64), lines, cliques
        )

    def _moments(self, fixings: Fixings, node_bounds: Bounds) -> Moments | None:
        """Return a bounded node's moments, or None if it has no factored dual."""
        if node_bounds.multipliers is None or not (
            node_bounds.prices and node_bounds.prices.evidence
        ):
            return None
        factors = node_bounds.prices.evidence["along"], node_bounds.prices.evidence["factor"]
        missing = face_of(self.model, fixings).missing
        return Moments(Held.split(node_bounds.multipliers), *factors, missing, self.units.scale)


def _single_eigh(matrix: Matrix) -> tuple[Vector, Matrix]:
    """Decompose in float32, which is twice as fast and halves the factor in a certificate."""
    single = np.clip(matrix, -1e33, 1e33).astype(np.float32)
    return scipy.linalg.eigh(single, driver="evd", check_finite=False, overwrite_a=True)
