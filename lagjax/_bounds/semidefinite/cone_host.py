"""The host's side of the splitting: its layout, its pool of cliques and its certification."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds.formulation import Snapshot
from lagjax._bounds.layout import Units, capacity, padded
from lagjax._bounds.linear import row_table
from lagjax._bounds.parts import Anchor, Growing, Searchable, padded_fixings
from lagjax._bounds.semidefinite.caps import Capped, capped
from lagjax._bounds.semidefinite.clique_pool import CliquePool, cliques_of, usual_slots
from lagjax._bounds.semidefinite.face import HOMOGENISER, Dual, Face, compatible, face_of, prices
from lagjax._bounds.semidefinite.lines import Lines
from lagjax._bounds.semidefinite.row_steps import Lifted
from lagjax._bounds.semidefinite.splitting import Iterate, Node, Splitting
from lagjax._bounds.so_far import Bounds, Prices, Proof
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax._problems.validation import given_multipliers
from lagjax._util.errors import InputError
from lagjax.rules import FixedPoint
from subproblems.kernels import leaf
from subproblems.scip.rows import Row
from subproblems.spanning_tree import build_graph
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices, Matrix, Multipliers, Vector

_FIRST_PENALTY = 0.02
_TRACKED_FROM = 280  # the size from which a tracked subspace beats full eigendecompositions
_TRACKED_SHARE = 0.55
_MOST_MARGIN = 0.005  # of the bound's distance from a random solution's cost
_LEAST_GAIN = 0.1  # of that margin
_MOST_CAPPED_WEIGHT = 0.2
_HEADROOM_GROWTH = 8


class Semidefinite(Searchable, Growing):
    default_rule = FixedPoint(tolerance=1e-4)
    takes_rules = False
    proved = last_proved = -math.inf
    proof_due = 50  # an iteration
    is_proved = False  # at the latest revision
    hints: Sequence[Row] = ()  # cliques that another method found useful
    pool: Node

    def __init__(
        self,
        problem: Problem,
        dtype: np.dtype | None,
        headroom: float | None = 1.0,
        tracked: bool = True,
        slots: int | None = None,
    ) -> None:
        """`headroom` is for the caps on the costs. A large matrix is `tracked` in a subspace.

        The pool has so many `slots` for cliques; by default a few for each edge.
        """
        self.problem = problem
        self.ceiling = problem._ceiling
        size = len(problem.weights)
        vertices = problem._choice.vertices
        self.size = capacity(size + 1, 32, 8 if size > 64 else 2)
        self.vertices = capacity(vertices, 16, 2) if vertices else 0
        slots = usual_slots(problem, self.size) if slots is None else slots
        self.cliques = CliquePool.empty(problem, slots)
        self.lines = Lines(problem, self.size, self.vertices, slots)
        self.shape = size + 1 + self.lines.fixed, size + 1
        tracked = tracked and self.size >= _TRACKED_FROM
        self.rank = int(_TRACKED_SHARE * self.size) if tracked else 0
        self.switches = tracked
        self.numbers_per_run = (24 * self.size + 6 * self.lines.count) * self.size
        self.headroom = headroom
        self.costs = capped(problem, headroom)
        sizes = self.size, self.vertices, self.rank, self.lines.count, self.lines.entries
        self.bucket = self.costs.pair_costs is None, sizes
        self.units = Units(self.costs.norm or 1.0, self.costs.offset, dtype or np.dtype(np.float32))
        self.fix(None)

    def fix(self, fixings: Fixings | None) -> None:
        self.fixings = fixings
        self.face = face_of(self.problem, fixings)
        rows = self.lines.lifted(self.face, self.cliques, self.units.dtype)
        edges = np.arange(len(self.problem.weights))
        self.pool = node_on(self.face, self.costs, self.units, rows, edges, self.size)

    def loop_fixings(self) -> None:
        """They are in the pool."""

    def relaxation(self) -> Splitting:
        problem = self.problem
        size = self.size
        graph = None
        pairs = None
        if self.vertices:
            graph = build_graph(
                problem.num_vertices, problem.edges, capacity=(self.vertices, size - 1)
            )
        if self.costs.pair_costs is not None:
            pairs = leaf(
                padded(np.pad(self.units.scaled(self.costs.pair_costs), (1, 0)), size, size)
            )
        return Splitting(
            graph, pairs, leaf(padded(np.pad(compatible(problem), (1, 0)), size, size))
        )

    def start(self) -> np.ndarray:
        """The moments of a uniformly random choice of edges, and no dual part."""
        free = self.face.fixings.free
        point = np.append(HOMOGENISER, free * self.face.missing / max(free.sum(), 1))
        moments = np.outer(point, point) + np.diag(np.append(0, point[1:] * (1 - point[1:])))
        return padded(_FIRST_PENALTY * self.units.scale * moments, *self.shape)

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        """S holds the primal matrix as its positive part, and so β, since R₀₀ is known."""
        given = Dual.split(self.problem, multipliers)
        free = self.pool.free
        size = self.size
        dual = padded(given.matrix / self.units.scale, size, size) * np.outer(free, free)
        dual = (dual + dual.T) / 2
        across = _across(dual, np.asarray(self.pool.normal))
        values, vectors = np.linalg.eigh(across.astype(self.units.dtype) if self.rank else across)
        first = (vectors * np.maximum(values, 0)) @ vectors[0]
        penalty = float(np.clip(first[0] / HOMOGENISER**2, 1e-5, 1e4))
        own, of_cliques = np.split(given.lines, [self.lines.fixed])
        lines = np.vstack([own, self.cliques.by_slot(given.cliques, of_cliques)])
        lines = np.maximum(lines, 0) * self.lines.factors[:, None] / self.units.scale
        lines = padded(self.lines.placed(lines), self.lines.count, size)
        scalars = padded(np.array([penalty, np.sum(values > 1e-6 * penalty), 0]), size)
        rows = Iterate(
            matrix=dual / penalty,
            lines=lines * np.outer(self.pool.rows.steps > 0, free),
            point=np.clip(first / (penalty * HOMOGENISER), 0, 1) * (np.arange(size) > 0),
            scalars=leaf(scalars),
            lowest=vectors[:, 0] + 1e-3,
            basis=vectors.T[::-1][: self.rank] + 1e-3 * _noise(self.rank, size) * free,
        )
        return np.clip(np.vstack(rows), -1e15, 1e15).astype(self.units.dtype)

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        held = Iterate.split(leaf(multipliers), self.lines.count)
        count = self.shape[1]
        scale = self.units.scale
        dual = float(held.scalars[0]) * np.asarray(held.matrix[:count, :count], np.float64)
        lines = np.asarray(held.lines)[self.lines.places, :count]
        kept = np.count_nonzero(lines, axis=1) > 0
        kept[: self.lines.fixed] = True
        cliques = list(compress(self.cliques.slots, kept[self.lines.fixed :]))
        lines = lines[kept] / self.lines.factors[kept, None]
        return Dual(scale * dual, scale * lines, cliques).joined()

    def after(self, earlier: Bounds) -> "Semidefinite":
        hinted = self.copy()
        hinted.hints = cliques_of(earlier)
        return hinted

    def warm_start(self, multipliers: ArrayLike) -> np.ndarray:
        shape = np.shape(multipliers)
        extra = shape[0] - self.shape[0] if len(shape) == 2 else -1
        if extra < 0 or extra % 2 or shape[1] != self.shape[1]:
            extra = 0
        given = given_multipliers(multipliers, (self.shape[0] + extra, self.shape[1]))
        for number, row in enumerate(Dual.split(self.problem, given).cliques):
            if not row_table.is_valid(self.problem, row.indices, 1):
                raise InputError(f"lifted row {number} is not a clique of the conflicts")
        return given

    def begin(self, warm_start: Multipliers | None, budget: Budget) -> Multipliers:
        if self.cliques.slots and warm_start is None:
            self._lift(self.cliques.seeded(self.problem, self.hints))
        elif self.cliques.slots and warm_start is not None:
            self._lift(self.cliques.admitting(Dual.split(self.problem, warm_start).cliques))
        return super().begin(warm_start, budget)

    def admitted(self, multipliers: Multipliers) -> np.ndarray:
        count = self.shape[1]
        return np.vstack([multipliers[:count], np.maximum(multipliers[count:], 0)])

    def prices(self, multipliers: Multipliers) -> Prices:
        return prices(self.problem, self.face, multipliers)

    def next_revision(self, iteration: int) -> float:
        if self.separates:
            return iteration + 25 + iteration // 8
        watched = self.rank or (self.is_whole and self.costs.binds)
        return iteration + 50 + iteration // 3 if watched else math.inf

    @property
    def is_whole(self) -> bool:
        return self.fixings is None

    @property
    def separates(self) -> bool:
        return bool(self.cliques.slots)

    def prove(self, snapshot: Snapshot) -> Proof | None:
        self.is_proved = snapshot.last or snapshot.converged or not self.separates
        self.is_proved |= snapshot.iteration >= self.proof_due
        if not self.is_proved:
            return None
        self.proof_due = snapshot.iteration + 50 + snapshot.iteration // 3
        # With a tracked subspace the loop's values are too high by a margin that shrinks, so the
        # latest multipliers are a better guess than those that looked best.
        latest = snapshot._replace(best_multipliers=snapshot.multipliers)
        proof = super().prove(latest if self.rank else snapshot)
        self.proved = proof.bound if proof else -math.inf
        return proof

    def revise(self, snapshot: Snapshot) -> bool | Anchor:
        if self.is_whole and self.is_proved:
            self.successor = self._grown(snapshot)
        if self.successor:
            return True
        if self.separates and not snapshot.converged:
            self._separate(snapshot)
            # With no floor under its next best value, the pool can see that value fall.
            return Anchor(snapshot.multipliers, -math.inf)
        # The loop may have passed its cutoff only on paper.
        if not self.rank or (snapshot.converged and snapshot.best_value <= self.ceiling):
            return False
        return Anchor(snapshot.multipliers, self.proved)

    def handover(self, snapshot: Snapshot, best: Multipliers | None) -> np.ndarray:
        return self.decode(snapshot.multipliers)

    def _separate(self, snapshot: Snapshot) -> None:
        held = Iterate.split(leaf(snapshot.multipliers), self.lines.count)
        used = np.count_nonzero(held.lines[self.lines.slots], axis=1) > 0
        noted = self.cliques.noting(snapshot.best_value, self.units.offset)
        self._lift(
            noted.separating(self.problem, self._moments(snapshot), used, snapshot.iteration)
        )

    def _lift(self, cliques: CliquePool) -> None:
        self.cliques = cliques
        self.pool = self.pool._replace(rows=self.lines.lifted(self.face, cliques, self.units.dtype))

    def _moments(self, snapshot: Snapshot) -> Matrix:
        """The primal matrix over the edges."""
        held = Iterate.split(leaf(snapshot.multipliers), self.lines.count)
        if (rank := int(held.scalars[1])) < self.rank:  # the basis holds its eigenvectors
            vectors = np.asarray(held.basis[:rank]).T
            values = np.sum(vectors * (np.asarray(held.matrix) @ vectors), axis=0)
        else:
            matrix = _across(np.asarray(held.matrix), np.asarray(self.pool.normal))
            values, vectors = np.linalg.eigh(matrix)
        rows = vectors[1 : self.shape[1], values > 0]
        return (rows * values[values > 0]) @ rows.T

    def _grown(self, snapshot: Snapshot) -> "Semidefinite | None":
        """With higher caps if the solution meets them, or with no subspace if that is failing."""
        problem = self.problem
        dtype = self.units.dtype
        headroom = self.headroom
        slots = len(self.cliques.slots)
        if headroom and self._weight_on_caps(snapshot) > _MOST_CAPPED_WEIGHT:
            return Semidefinite(problem, dtype, _HEADROOM_GROWTH * headroom, self.rank > 0, slots)
        if self.rank and self._subspace_fails(snapshot):
            return Semidefinite(problem, dtype, headroom, False, slots)
        return None

    def _weight_on_caps(self, snapshot: Snapshot) -> float:
        """How much of an edge or a pair the solution takes at a capped cost."""
        weight = snapshot.primal[self.costs.lowered].sum()
        pairs = self.costs.lowered_pairs
        if pairs is None or not pairs.any() or not snapshot.converged:
            return weight
        return weight + self._moments(snapshot)[pairs].sum()

    def _subspace_fails(self, snapshot: Snapshot) -> bool:
        """Eigenvectors that it misses show as value that the certification does not confirm.

        That margin is normal while the bound still gains more than it between two revisions.
        """
        margin = snapshot.best_value - snapshot.proved
        gain = snapshot.proved - self.last_proved
        self.last_proved = snapshot.proved
        size = max(abs(snapshot.proved - self.units.offset), self.units.scale)
        stalled = snapshot.converged or gain < _LEAST_GAIN * margin
        return stalled and margin > _MOST_MARGIN * size


def node_on(
    face: Face, costs: Capped, units: Units, rows: Lifted, edges: Indices, size: int
) -> Node:
    """For a matrix of this `size`, that holds these `edges`."""
    (forced, forbidden), count = face
    linear = costs.weights
    constant = costs.weights[forced].sum()
    if costs.pair_costs is not None:
        beside = costs.pair_costs[:, forced].sum(axis=1)
        linear = linear + 2 * beside
        constant = constant + beside[forced].sum()
    own = Fixings(forced[edges], forbidden[edges])
    free = own.free
    normal = np.append(-count / HOMOGENISER, free)
    return Node(
        padded_fixings(own, size - 1),
        leaf(padded(np.append(1, free).astype(units.dtype), size)),
        leaf(np.int32(count)),
        leaf(padded((normal / (np.linalg.norm(normal) or 1)).astype(units.dtype), size)),
        leaf(padded(units.scaled(np.append(0, linear[edges] * free)), size)),
        leaf(units.scaled(np.array(constant))),
        rows,
    )


def _across(matrix: Matrix, normal: Vector) -> Matrix:
    along = matrix @ normal
    crossed = np.outer(normal, along - normal * (normal @ along) / 2)
    return matrix - crossed - crossed.T


def _noise(rows: int, columns: int) -> np.ndarray:
    """Keeps the basis independent where eigenvectors lie in the padding."""
    return np.random.default_rng(0).standard_normal((rows, columns))
