"""`sdp`. On a graph with many edges it first iterates on the few that matter."""

import math

import numpy as np

from lagjax._bounds.entry import Method
from lagjax._bounds.formulation import Snapshot
from lagjax._bounds.needs import Needs
from lagjax._bounds.parts import Anchor, Searchable
from lagjax._bounds.semidefinite.clique_pool import cliques_of
from lagjax._bounds.semidefinite.cone_host import Semidefinite
from lagjax._bounds.semidefinite.face import Dual, along_count, count_normal
from lagjax._bounds.semidefinite.packed_cone import PackedCone
from lagjax._bounds.semidefinite.traced_cone import TracedCone
from lagjax._bounds.so_far import Bounds, Prices, Proof
from lagjax._problems import Problem
from subproblems.scip.rows import Row
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices, Multipliers, PerEdge, Vector

_EDGES_PER_VERTEX = 5.5
_LEAST_SAVING = 1.6  # the whole graph's edges ÷ the shortlist's
_FEWEST_EDGES = 300  # below them, an iteration is cheap anyway
_GROWTH = 1.5
_FIRST_CHECK = 80  # iterations
_RIM = 0.15  # the share of the shortlist's edges that were least likely
_MOST_ON_RIM = 0.01  # of the tree
_WHOLE_ITERATIONS = 130  # that it takes to extend the bound to all the edges
_LEAST_SHARE = 0.25  # of the time, for the shortlist
_STALLED = 4e-4  # gain between two revisions, relative to the distance from a random solution
_COST_POWER = 2.3  # of the edges, in the time for an iteration


class Shortlisted(Semidefinite):
    """It runs on a shortlist, and proves nothing. Its iterate then starts a run on all the edges.

    `problem` is the shortlist's, and `whole` the one to bound.
    """

    last_value = -math.inf

    def __init__(self, whole: Problem, dtype: np.dtype | None, ranked: Indices, size: int) -> None:
        """It takes the first so many of the `ranked` edges."""
        self.whole = whole
        self.ranked = ranked
        self.kept = np.sort(ranked[:size])
        self.first_iteration = 0
        self.seconds = 0.0  # that were left at the start
        super().__init__(whole._restricted(np.isin(np.arange(whole.num_edges), self.kept)), dtype)

    def resuming(self) -> Semidefinite:
        return Semidefinite(self.whole, self.units.dtype)

    def after(self, earlier: Bounds) -> Semidefinite:
        if earlier.prices is None:
            return self
        ranked = _ranked(self.whole, earlier.prices.prices)
        better = Shortlisted(self.whole, self.units.dtype, ranked, len(self.kept))
        better.hints = _within(cliques_of(earlier), better.kept)
        return better

    def begin(self, warm_start: Multipliers | None, budget: Budget) -> Multipliers:
        self.seconds = budget.seconds
        return super().begin(warm_start, budget)

    def decode_primal(self, primal: Vector) -> PerEdge:
        point = np.zeros(self.whole.num_edges)
        point[self.kept] = primal[: len(self.kept)]
        return point

    def select_primal(self, primal: PerEdge) -> Vector:
        return primal[self.kept]

    def next_revision(self, iteration: int) -> float:
        return iteration + 25 + iteration // 16

    def prices(self, multipliers: Multipliers) -> Prices:
        raise AssertionError("a shortlist's prices would bound the shortlist alone")

    def prove(self, snapshot: Snapshot) -> Proof | None:
        """Only a run that is cut short needs a bound from here, and it is a weak one."""
        if not snapshot.last:
            return None
        whole = self.resuming()
        return whole.certify(self._extended(snapshot, np.arange(self.whole.num_edges)))

    def revise(self, snapshot: Snapshot) -> bool | Anchor:
        larger = int(_GROWTH * len(self.kept))
        gain = snapshot.best_value - self.last_value
        is_due = snapshot.converged or snapshot.iteration >= self.first_iteration + _FIRST_CHECK
        is_wrong = is_due and self._is_too_short(snapshot)
        stalled = is_due and abs(gain) < _STALLED * abs(snapshot.best_value - self.units.offset)
        if is_wrong and _LEAST_SAVING * larger <= self.whole.num_edges:
            self.successor = Shortlisted(self.whole, self.units.dtype, self.ranked, larger)
            self.successor.first_iteration = snapshot.iteration
        elif (stalled or snapshot.converged) and snapshot.best_value < self.rival:
            self.exhausted = True  # all the edges would only give less
        elif not snapshot.budget.affords(_needs(self.whole).opening):
            pass  # it goes on here, and `prove` extends its last iterate
        elif is_wrong or stalled or snapshot.converged or self._must_hand_over(snapshot):
            slots = len(self.cliques.slots)
            self.successor = Semidefinite(self.whole, self.units.dtype, slots=slots)
            self.successor.proof_due = snapshot.iteration + _WHOLE_ITERATIONS
        elif self.cliques.slots:
            self._separate(snapshot)
        self.last_value = snapshot.best_value
        return True if self.successor else Anchor(snapshot.multipliers, -math.inf)

    def handover(self, snapshot: Snapshot, best: Multipliers | None) -> np.ndarray:
        if isinstance(self.successor, Shortlisted):
            return self._extended(snapshot, self.successor.kept)
        return self._extended(snapshot, np.arange(self.whole.num_edges))

    def _is_too_short(self, snapshot: Snapshot) -> bool:
        """Whether it holds no solution, or its least likely edges carry weight."""
        rim = self.ranked[int((1 - _RIM) * len(self.kept)) : len(self.kept)]
        on_rim = snapshot.primal[rim].sum() > _MOST_ON_RIM * self.whole._count
        return on_rim or snapshot.best_value > self.ceiling

    def _must_hand_over(self, snapshot: Snapshot) -> bool:
        """Whether the limits leave only just enough for the run on all the edges."""
        if snapshot.iterations_left <= min(snapshot.iteration, 2 * _WHOLE_ITERATIONS):
            return True
        left = snapshot.budget.left
        if left == math.inf or left > (1 - _LEAST_SHARE) * self.seconds:
            return False
        pace = (self.seconds - left) / (snapshot.iteration - self.first_iteration)
        growth = (self.whole.num_edges / len(self.kept)) ** _COST_POWER
        return left <= _WHOLE_ITERATIONS * pace * growth + 2 * _needs(self.whole).closing

    def _extended(self, snapshot: Snapshot, edges: Indices) -> Multipliers:
        """The iterate on these `edges`, which hold the shortlist. The others have no weight."""
        own = Dual.split(self.problem, self.decode(snapshot.multipliers))
        places = np.append(0, 1 + np.searchsorted(edges, self.kept))
        size = len(edges) + 1
        # The part tuᵀ + utᵀ of S must extend in that form. With the largest u, a new edge makes
        # no old one's partners cheaper.
        levels = along_count(own.matrix, self.face.missing)
        extended = np.full(size, levels[1:].max())
        extended[places] = levels
        crossed = np.outer(count_normal(self.face.missing, size), extended)
        matrix = crossed + crossed.T
        matrix[np.ix_(places, places)] = own.matrix
        lines = np.zeros((len(own.lines), size))
        lines[:, places] = own.lines
        cliques = [
            Row(tuple((places[1:][list(row.indices)] - 1).tolist()), 1) for row in own.cliques
        ]
        return Dual(matrix, lines, cliques).joined()


def has_shortlist(problem: Problem) -> bool:
    """It ranks edges by their own costs, which say little beside pair costs."""
    is_linear = problem._spans and problem._pair_costs is None
    return is_linear and len(problem.weights) >= _LEAST_SAVING * _first_size(problem)


def _first_size(problem: Problem) -> int:
    return max(int(_EDGES_PER_VERTEX * problem.num_vertices), _FEWEST_EDGES)


def _build(problem: Problem, dtype: np.dtype | None) -> Semidefinite:
    if not has_shortlist(problem):
        return Semidefinite(problem, dtype)
    return Shortlisted(problem, dtype, _ranked(problem, problem.weights), _first_size(problem))


def _ranked(problem: Problem, costs: PerEdge) -> Indices:
    """The cheapest tree, and then the other edges by how near they are to entering it."""
    tree = problem._cheapest(costs)
    margins = problem._choice.margins(costs, tree)
    margins[tree] = -math.inf
    return np.argsort(margins, kind="stable")


def _within(cliques: list[Row], kept: Indices) -> list[Row]:
    """What is left of them on these edges."""
    places = {edge: place for place, edge in enumerate(kept.tolist())}
    left = (tuple(places[edge] for edge in row.indices if edge in places) for row in cliques)
    return [Row(members, 1) for members in left if len(members) > 1]


def _for_root(problem: Problem) -> Searchable:
    """Only a root separates cliques. A node cannot raise its caps, so a search has none."""
    if len(problem._conflicts.pairs):
        return Semidefinite(problem, None, headroom=None)
    return PackedCone(problem)


def _for_nodes(problem: Problem, root: Multipliers | None) -> tuple[Searchable, Multipliers]:
    packed = PackedCone(problem, root)
    return packed, packed.start()


def _traced(problem: Problem) -> TracedCone:
    own = Semidefinite(problem, np.dtype(np.float64), tracked=False, slots=0)
    return TracedCone(Semidefinite, own, own.relaxation()._replace(pool=own.pool), own.lines)


def _needs(problem: Problem) -> Needs:
    """It starts and ends with an eigendecomposition in float64."""
    size = len(problem.weights)
    closing = 2.6e-10 * size**3 + 2.5e-7 * size**2
    return Needs.measured(1.6 * closing, closing, 200 * size**2)


SDP = Method(
    name="sdp",
    build=_build,
    needs=_needs,
    most=5000,
    checker="sdp",
    traced=_traced,
    searches=True,
    for_root=_for_root,
    for_nodes=_for_nodes,
    root_iterations=300,
)
