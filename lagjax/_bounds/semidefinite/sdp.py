"""Define the method `sdp`, which on a graph with many edges first iterates on a few of them."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from lagjax._bounds.entry import Method
from lagjax._bounds.formulation import Anchor, Handover, Revision, Searchable, Snapshot
from lagjax._bounds.semidefinite.cone_host import Semidefinite, TracedCone
from lagjax._bounds.semidefinite.face import FaceMultipliers, along_count, count_normal
from lagjax._bounds.semidefinite.lifted_rows import cliques_of
from lagjax._bounds.semidefinite.packed_cone import PackedCone
from lagjax._bounds.so_far import Bounds, Prices, Proof
from lagjax._model import Budgets, Conflicts, DegreeLimits, StandardModel
from lagjax._model.crossings import Crossings
from lagjax._util.needs import Needs
from subproblems.scip.rows import Row
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, Multipliers, PerEdge, Vector


@dataclass(frozen=True)
class SemidefiniteSettings:
    """Hold the tuned numbers for the working set of the semidefinite bound."""

    # The first working set has this many edges for each vertex.
    edges_per_vertex: float = 5.5
    # A working set pays only in a graph with this many times its edges.
    least_saving: float = 1.6
    # It has at least this many edges; below that, an iteration is cheap anyway.
    fewest_edges: int = 300
    # A working set that proves too small grows by this factor.
    growth: float = 1.5
    # It is first judged after this many iterations.
    first_check: int = 80
    # Its rim is this share of its edges, those that were least likely.
    rim_share: float = 0.15
    # It is too small if more than this share of the tree lies on the rim.
    most_on_rim: float = 0.01
    # It takes this many iterations to extend the bound to all the edges.
    whole_iterations: int = 130
    # The working set gets at least this share of the time.
    least_share: float = 0.25
    # It has stalled below this gain, relative to the distance from a random solution.
    least_gain: float = 4e-4
    # An iteration's time grows as the number of edges to this power.
    cost_power: float = 2.3


_SETTINGS = SemidefiniteSettings()


class PartialCone(Semidefinite):
    """A partial cone iterates on a working set of edges, and so proves nothing by itself.

    Its iterate then starts a run on all the edges. `model` is the working set's, and `whole` is the
    model to bound.
    """

    last_value = -math.inf
    has_announced = False  # The runtime has been told that the run on all the edges will follow.

    def __init__(
        self, whole: StandardModel, dtype: np.dtype | None, ranked: Indices, size: int
    ) -> None:
        """Take the first `size` of the `ranked` edges as the working set."""
        self.whole = whole
        self.ranked = ranked
        self.kept = np.sort(ranked[:size])
        self.first_iteration = 0
        self.seconds = 0.0  # This many seconds were left at the start.
        super().__init__(
            whole.restricted(np.isin(np.arange(whole.num_variables), self.kept)), dtype
        )

    def resuming(self) -> Semidefinite:
        return Semidefinite(self.whole, self.units.dtype)

    def after(self, earlier: Bounds) -> Semidefinite:
        """Choose the lifted edges again, by the prices that an earlier run has proved."""
        if earlier.prices is None:
            return self
        ranked = _ranked(self.whole, earlier.prices.prices)
        better = PartialCone(self.whole, self.units.dtype, ranked, len(self.kept))
        return better.changed(hints=_within(cliques_of(earlier), better.kept))

    def begin(self, warm_start: Multipliers | None, deadline: Deadline) -> tuple[Multipliers, Self]:
        start, begun = super().begin(warm_start, deadline)
        return start, begun.changed(seconds=deadline.seconds)

    def decode_primal(self, primal: Vector) -> PerEdge:
        point = np.zeros(self.whole.num_variables)
        point[self.kept] = primal[: len(self.kept)]
        return point

    def select_primal(self, primal: PerEdge) -> Vector:
        return primal[self.kept]

    def next_revision(self, iteration: int) -> float:
        return iteration + 25 + iteration // 16

    def prices(self, multipliers: Multipliers) -> Prices:
        raise AssertionError("a working set's prices would bound the working set alone")

    def prove(self, snapshot: Snapshot) -> tuple[Proof | None, Self]:
        """Extend the iterate to all the edges for a weak bound, only if the run is cut short."""
        if not snapshot.last:
            return None, self
        whole = self.resuming()
        return whole.certify(self._extended(snapshot, np.arange(self.whole.num_variables))), self

    def revise(self, snapshot: Snapshot) -> Revision:
        """Widen the working set, hand over to all the edges, or go on, as the progress suggests."""
        larger = int(_SETTINGS.growth * len(self.kept))
        gain = snapshot.best_value - self.last_value
        is_due = (
            snapshot.converged or snapshot.iteration >= self.first_iteration + _SETTINGS.first_check
        )
        is_wrong = is_due and self._is_too_short(snapshot)
        stalled = is_due and abs(gain) < _SETTINGS.least_gain * abs(
            snapshot.best_value - self.units.offset
        )
        has_time = snapshot.deadline.affords(_needs(self.whole).opening)
        noted = self.changed(last_value=snapshot.best_value)
        if is_wrong and _SETTINGS.least_saving * larger <= self.whole.num_variables:
            wider = PartialCone(self.whole, self.units.dtype, self.ranked, larger)
            wider = wider.changed(first_iteration=snapshot.iteration)
            return Revision(self, handover=Handover(wider, self._extended(snapshot, wider.kept)))
        if (stalled or snapshot.converged) and snapshot.best_value < snapshot.rival:
            noted = noted.changed(exhausted=True)  # All the edges would only give less.
        elif not has_time:
            pass  # The run goes on here, and `prove` extends its last iterate.
        elif is_wrong or stalled or snapshot.converged or self._must_hand_over(snapshot):
            whole = self._on_all_edges().changed(
                proof_due=snapshot.iteration + _SETTINGS.whole_iterations
            )
            start = self._extended(snapshot, np.arange(self.whole.num_variables))
            return Revision(self, handover=Handover(whole, start))
        elif self.cliques.slots:
            noted = noted._separated(snapshot)
        is_promising = is_due and has_time and snapshot.best_value > snapshot.rival
        coming = None
        if is_promising and not (is_wrong or self.has_announced):
            coming = self._on_all_edges()
            noted = noted.changed(has_announced=True)
        return Revision(noted, True, Anchor(snapshot.multipliers, -math.inf), coming=coming)

    def _on_all_edges(self) -> Semidefinite:
        """Return the cone in which every edge is lifted."""
        return Semidefinite(self.whole, self.units.dtype, slots=len(self.cliques.slots))

    def _is_too_short(self, snapshot: Snapshot) -> bool:
        """Tell if the working set holds no solution, or its least likely edges carry weight."""
        rim = self.ranked[int((1 - _SETTINGS.rim_share) * len(self.kept)) : len(self.kept)]
        on_rim = snapshot.primal[rim].sum() > _SETTINGS.most_on_rim * self.whole.count
        return on_rim or snapshot.best_value > snapshot.ceiling

    def _must_hand_over(self, snapshot: Snapshot) -> bool:
        """Tell whether the limits leave only just enough for the run on all the edges."""
        if snapshot.iterations_left <= min(snapshot.iteration, 2 * _SETTINGS.whole_iterations):
            return True
        left = snapshot.deadline.left
        if left == math.inf or left > (1 - _SETTINGS.least_share) * self.seconds:
            return False
        pace = (self.seconds - left) / (snapshot.iteration - self.first_iteration)
        growth = (self.whole.num_variables / len(self.kept)) ** _SETTINGS.cost_power
        return left <= _SETTINGS.whole_iterations * pace * growth + 2 * _needs(self.whole).closing

    def _extended(self, snapshot: Snapshot, edges: Indices) -> Multipliers:
        """Extend the iterate to more `edges`, giving the new ones no weight."""
        dual = FaceMultipliers.split(self.model, self.decode(snapshot.multipliers))
        places = np.append(0, 1 + np.searchsorted(edges, self.kept))
        size = len(edges) + 1
        # The part tuᵀ + utᵀ of S must extend in that form. With the largest u, a new edge makes
        # no old one's partners cheaper.
        levels = along_count(dual.matrix, self.face.missing)
        extended = np.full(size, levels[1:].max())
        extended[places] = levels
        crossed = np.outer(count_normal(self.face.missing, size), extended)
        matrix = crossed + crossed.T
        matrix[np.ix_(places, places)] = dual.matrix
        lines = np.zeros((len(dual.lines), size))
        lines[:, places] = dual.lines
        cliques = [
            Row(tuple((places[1:][list(row.indices)] - 1).tolist()), 1) for row in dual.cliques
        ]
        return FaceMultipliers(matrix, lines, cliques).joined()


def has_working_set(model: StandardModel) -> bool:
    """Tell whether a working set pays. It ranks edges by their weights, so not with pair costs."""
    is_linear = model.spans and model.pair_costs is None
    return is_linear and len(model.weights) >= _SETTINGS.least_saving * _first_size(model)


def _first_size(model: StandardModel) -> int:
    """Return how many edges the first partial cone lifts."""
    return max(int(_SETTINGS.edges_per_vertex * model.num_vertices), _SETTINGS.fewest_edges)


def _applies(model: StandardModel) -> bool:
    """Tell whether all solutions have one size, and all the sides are rows that `sdp` lifts."""
    # Crossings count only as far as they are listed as conflicts.
    lifted = Conflicts, DegreeLimits, Budgets, Crossings
    return model.oracle.count is not None and all(type(side) in lifted for side in model.sides)


def build(
    model: StandardModel, dtype: np.dtype | None, first_size: int | None = None
) -> Semidefinite:
    """Build the bound, on a working set if that pays or if its `first_size` is given."""
    if not (first_size or has_working_set(model)):
        return Semidefinite(model, dtype)
    return PartialCone(
        model, dtype, _ranked(model, model.weights), first_size or _first_size(model)
    )


def _ranked(model: StandardModel, costs: PerEdge) -> Indices:
    """Rank the edges: the cheapest tree, and then the others by how near they are to entering."""
    tree = model.oracle.cheapest(costs)
    margins = model.oracle.margins(costs, tree)
    margins[tree] = -math.inf
    return np.argsort(margins, kind="stable")


def _within(cliques: list[Row], kept: Indices) -> list[Row]:
    """Return what is left of the cliques on the `kept` edges, by their new numbers."""
    places = {edge: place for place, edge in enumerate(kept.tolist())}
    left = (tuple(places[edge] for edge in row.indices if edge in places) for row in cliques)
    return [Row(members, 1) for members in left if len(members) > 1]


def _for_root(model: StandardModel) -> Searchable:
    """Build the bound of a search's root, which alone separates cliques.

    A node cannot raise the caps on the costs, so a search uses no tight ones.
    """
    if len(model.conflicts.pairs):
        return Semidefinite(model, None, headroom=None)
    return PackedCone(model)


def _for_nodes(model: StandardModel, root: Multipliers | None) -> tuple[Searchable, Multipliers]:
    """Return the cone with which a search bounds its nodes, and its first multipliers."""
    packed = PackedCone(model, root)
    return packed, packed.start()


def _needs(model: StandardModel) -> Needs:
    """Estimate the needs of the eigendecompositions in float64 that start and end a run."""
    size = len(model.weights)
    closing = 2.6e-10 * size**3 + 2.5e-7 * size**2
    return Needs.measured(1.6 * closing, closing, 200 * size**2)


SDP = Method(
    name="sdp",
    applies=_applies,
    fallbacks=("cuts", "lp", "rlt"),
    build=build,
    takes_rules=False,
    needs=_needs,
    most=5000,
    checker="sdp",
    as_mix=lambda model: model.has_only(DegreeLimits),
    traced=TracedCone,
    searches=True,
    for_root=_for_root,
    for_nodes=_for_nodes,
    root_iterations=300,
)
