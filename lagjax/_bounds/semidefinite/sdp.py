"""The host's side of `sdp`."""

import math

import numpy as np

from lagjax._bounds.entry import Method
from lagjax._bounds.formulation import Snapshot
from lagjax._bounds.layout import Units, capacity, padded
from lagjax._bounds.needs import Needs
from lagjax._bounds.parts import Anchor, Growing, Searchable, padded_fixings
from lagjax._bounds.semidefinite.caps import capped
from lagjax._bounds.semidefinite.face import HOMOGENISER, Dual, compatible, face_of, prices
from lagjax._bounds.semidefinite.lines import Lines
from lagjax._bounds.semidefinite.splitting import Iterate, Node, Splitting
from lagjax._bounds.semidefinite.traced_cone import TracedCone
from lagjax._bounds.so_far import Prices, Proof
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax.rules import FixedPoint
from subproblems.kernels import leaf
from subproblems.scip.rows import Row
from subproblems.spanning_tree import build_graph
from subproblems.support.shapes import Matrix, Multipliers, Vector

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
    node_iterations = 30
    branching_value = 0.7
    last_proved = -math.inf
    pool: Node

    def __init__(
        self,
        problem: Problem,
        dtype: np.dtype | None,
        headroom: float | None = 1.0,
        tracked: bool = True,
    ) -> None:
        """`headroom` is for the caps on the costs. A large matrix is `tracked` in a subspace."""
        self.problem = problem
        self.ceiling = problem._ceiling
        size = len(problem.weights)
        vertices = problem._choice.vertices
        self.size = capacity(size + 1, 32, 8 if size > 64 else 2)
        self.vertices = capacity(vertices, 16, 2) if vertices else 0
        self.slots: list[Row] = []
        self.lines = Lines(problem, self.size, self.vertices, len(self.slots))
        self.shape = size + 1 + self.lines.fixed, size + 1
        tracked = tracked and self.size >= _TRACKED_FROM
        self.rank = int(_TRACKED_SHARE * self.size) if tracked else 0
        self.switches = tracked
        self.numbers_per_run = 24 * self.size**2
        self.headroom = headroom
        self.costs = capped(problem, headroom)
        self.bucket = self.costs.pair_costs is None, self.size, self.vertices, self.rank
        self.bucket = self.bucket, self.lines.count, self.lines.entries
        self.units = Units(self.costs.norm or 1.0, self.costs.offset, dtype or np.dtype(np.float32))
        self.fix(None)

    def for_search(self) -> "Semidefinite":
        """A node cannot raise its caps, and its fixed edges may force dear ones on it."""
        return Semidefinite(self.problem, self.units.dtype, headroom=None)

    def fix(self, fixings: Fixings | None) -> None:
        self.fixings = fixings
        self.face = face_of(self.problem, fixings)
        (forced, _), count = self.face
        free = self.face.fixings.free
        size = self.size
        units = self.units
        linear = self.costs.weights
        constant = self.costs.weights[forced].sum()
        if self.costs.pair_costs is not None:
            beside = self.costs.pair_costs[:, forced].sum(axis=1)
            linear = linear + 2 * beside
            constant = constant + beside[forced].sum()
        normal = np.append(-count / HOMOGENISER, free)
        self.pool = Node(
            padded_fixings(self.face.fixings, size - 1),
            leaf(padded(np.append(1, free).astype(units.dtype), size)),
            leaf(np.int32(count)),
            leaf(padded((normal / (np.linalg.norm(normal) or 1)).astype(units.dtype), size)),
            leaf(padded(units.scaled(np.append(0, linear * free)), size)),
            leaf(units.scaled(np.array(constant))),
            self.lines.lifted(self.face, self.slots, units.dtype),
        )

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
        values, vectors = np.linalg.eigh(_across(dual, np.asarray(self.pool.normal)))
        first = (vectors * np.maximum(values, 0)) @ vectors[0]
        penalty = float(np.clip(first[0] / HOMOGENISER**2, 1e-5, 1e4))
        lines = np.maximum(given.lines, 0) * self.lines.factors[:, None] / self.units.scale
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
        lines = np.asarray(held.lines)[self.lines.places, :count] / self.lines.factors[:, None]
        return Dual(scale * dual, scale * lines).joined()

    def admitted(self, multipliers: Multipliers) -> np.ndarray:
        count = self.shape[1]
        return np.vstack([multipliers[:count], np.maximum(multipliers[count:], 0)])

    def prices(self, multipliers: Multipliers) -> Prices:
        return prices(self.problem, self.face, multipliers)

    def next_revision(self, iteration: int) -> float:
        watched = self.rank or (self.fixings is None and self.costs.binds)
        return iteration + 50 + iteration // 3 if watched else math.inf

    def prove(self, snapshot: Snapshot) -> Proof | None:
        # With a tracked subspace the loop's values are too high by a margin that shrinks, so the
        # latest multipliers are a better guess than those that looked best.
        latest = snapshot._replace(best_multipliers=snapshot.multipliers)
        proof = super().prove(latest if self.rank else snapshot)
        self.proved = proof.bound if proof else -math.inf
        return proof

    def revise(self, snapshot: Snapshot) -> bool | Anchor:
        if self.fixings is None:
            self.successor = self._grown(snapshot)
        if self.successor:
            return True
        # The loop may have passed its cutoff only on paper.
        if not self.rank or (snapshot.converged and snapshot.best_value <= self.ceiling):
            return False
        return Anchor(snapshot.multipliers, self.proved)

    def handover(self, snapshot: Snapshot, best: Multipliers | None) -> np.ndarray:
        return self.decode(snapshot.multipliers)

    def _grown(self, snapshot: Snapshot) -> "Semidefinite | None":
        """With higher caps if the solution meets them, or with no subspace if that is failing."""
        problem = self.problem
        dtype = self.units.dtype
        headroom = self.headroom
        if headroom and self._weight_on_caps(snapshot) > _MOST_CAPPED_WEIGHT:
            return Semidefinite(problem, dtype, _HEADROOM_GROWTH * headroom, self.rank > 0)
        if self.rank and self._subspace_fails(snapshot):
            return Semidefinite(problem, dtype, headroom, tracked=False)
        return None

    def _weight_on_caps(self, snapshot: Snapshot) -> float:
        """How much of an edge or a pair the solution takes at a capped cost."""
        weight = snapshot.primal[self.costs.lowered].sum()
        pairs = self.costs.lowered_pairs
        if pairs is None or not pairs.any() or not snapshot.converged:
            return weight
        matrix = Iterate.split(
            leaf(snapshot.multipliers.astype(np.float64)), self.lines.count
        ).matrix
        values, vectors = np.linalg.eigh(_across(np.asarray(matrix), np.asarray(self.pool.normal)))
        rows = vectors[1 : self.shape[1]]
        return weight + ((rows * np.maximum(values, 0)) @ rows.T)[pairs].sum()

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


def _across(matrix: Matrix, normal: Vector) -> Matrix:
    along = matrix @ normal
    crossed = np.outer(normal, along - normal * (normal @ along) / 2)
    return matrix - crossed - crossed.T


def _noise(rows: int, columns: int) -> np.ndarray:
    """Keeps the basis independent where eigenvectors lie in the padding."""
    return np.random.default_rng(0).standard_normal((rows, columns))


def _traced(problem: Problem) -> TracedCone:
    own = Semidefinite(problem, np.dtype(np.float64), tracked=False)
    return TracedCone(Semidefinite, own, own.relaxation()._replace(pool=own.pool), own.lines)


def _needs(problem: Problem) -> Needs:
    """It starts and ends with an eigendecomposition in float64."""
    size = len(problem.weights)
    closing = 2.6e-10 * size**3 + 2.5e-7 * size**2
    return Needs.measured(1.6 * closing, closing, 200 * size**2)


SDP = Method(
    name="sdp",
    build=Semidefinite,
    needs=_needs,
    most=3000,
    checker="sdp",
    traced=_traced,
    searches=True,
    root_iterations=300,
)
