"""Compute the bound `capacity`, for networks whose edges have capacities.

The oracle is that of `_model/loads.py`. The rows that give each vertex one arc are dualised, and so
is a pool of cuts from `load_cuts.py`. The approach follows Uchoa et al. (2008). The loop sees only
a core of promising arcs, and the host certifies on all of them.

The multipliers are one vector: those of the model's rows, and then the cuts, `packed`. The host
applies a node's fixings to the core, so a root and all its nodes run one compiled program.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from lagjax._bounds import load_cuts
from lagjax._bounds.blocks import Blocks, RowLayout, SparseBlock
from lagjax._bounds.entry import Inheritance, Method
from lagjax._bounds.formulation import Anchor, Revision, Snapshot
from lagjax._bounds.lagrangean import Lagrangean, Terms, WorkingSet
from lagjax._bounds.linear_loop import Parts
from lagjax._bounds.load_cuts import EMPTY, LoadCut, LoadCuts, packed, unpacked
from lagjax._model import SparseRows, StandardModel
from lagjax._model.loads import LoadedTrees
from lagjax._problems.validation import given_multipliers
from lagjax._util.errors import InputError
from lagjax._util.needs import Needs
from lagjax.rules import Momentum, Rounds, Rule
from subproblems.loaded_trees import TracedLoads
from subproblems.support.ragged import capacity, padded, ranks_within
from subproblems.support.shapes import Indices, Mask, Multipliers, PerEdge, PerRow


@dataclass(frozen=True)
class CapacitySettings:
    """Hold the tuned numbers of the bound for capacitated trees."""

    # A round of the root, between two separations, has this many iterations.
    round_iterations: int = 300
    # A round at a node of the search has this many.
    node_round_iterations: int = 150
    # A node gets this many rounds.
    node_rounds: int = 2
    # A first core holds this many arcs into each vertex.
    arcs_per_vertex: int = 12
    # This share of a core's table may hold variables.
    filled_share: float = 0.35
    # A variable above this value in the average primal point stays in the core.
    least_use: float = 0.003
    # A core is sound while its value is this close to the whole model's, relatively.
    sound_gap: float = 2e-3
    # The pool gives up on its core after this many unsound rounds.
    most_failures: int = 4
    # The pool has room for this many cuts for each vertex.
    slots_per_vertex: int = 3
    # The pool has room for this many entries for each cut.
    entries_per_slot: int = 256
    # A cut at the root has at most this many vertices.
    largest_cut: int = 200
    # A cut at a node has at most this many times the greatest load.
    node_cut_loads: int = 4
    # A cut whose multiplier is no larger, in the loop's units, is idle.
    idle_multiplier: float = 1e-5
    # An idle cut with more slack than this leaves the pool.
    idle_slack: float = 0.05
    # The loop scales a cut so that its limit is 1 over this, as many cuts overlap.
    cut_divisor: int = 2
    # The pool is exhausted when the bound gains less than this share of itself.
    least_gain: float = 1e-5
    # That gain is measured over this many rounds.
    patience: int = 4


_SETTINGS = CapacitySettings()
_RULE = Rounds(size=0.2, momentum=0.97, cycle=_SETTINGS.round_iterations, reach=12)
_NODE_RULE = Rounds(size=0.03, momentum=0.95, cycle=_SETTINGS.node_round_iterations, reach=12)


class LoadPool(WorkingSet):
    """A load pool is what the loop sees of a network: a core of variables, and some cuts.

    The core fits in `shape`, and the cuts are in `_slots`. `begin` and `revise` work on a copy,
    which the private methods fill in.
    """

    is_open = True
    holds_rows = True
    variables: Indices = np.empty(0, int)
    failures = 0  # This many pricings in a row brought no better bound.
    marks: tuple[float, ...] = ()  # These are the bounds after the latest rounds.
    # These are the best certified multipliers, and their margins.
    _centre: tuple[Multipliers, PerEdge] | None = None
    _is_whole = False  # The core has all the variables that are not forbidden.

    def __init__(self, oracle: LoadedTrees, depth: int) -> None:
        self._oracle = oracle
        self._depth = depth
        self.shape = shape = oracle.padded_shape(depth)
        # This many variables may leave each vertex.
        self.each = math.ceil(
            (min(_SETTINGS.filled_share * depth, shape.depth) + shape.feeders) * shape.levels
        )
        self.size = capacity(_SETTINGS.slots_per_vertex * shape.vertices, 64, 2)
        self._entries = capacity(
            self.size * _SETTINGS.entries_per_slot * max(shape.levels // 8, 1), 1
        )
        self._slots = [EMPTY] * self.size
        self._factors = np.ones(self.size)
        self.numbers = 4 * self._entries + 8 * math.prod(shape)

    def begin(self, owner: Lagrangean, start: Multipliers | None) -> tuple[Multipliers, Self]:
        pool = self.changed()
        return pool._fill(owner, start), pool

    def _fill(self, owner: Lagrangean, start: Multipliers | None) -> Multipliers:
        """Choose the first cuts and the first core, and return the first multipliers."""
        first = owner.start() if start is None else start
        pool = unpacked(first[owner.layout.count :])
        cuts = sorted(pool, key=pool.__getitem__, reverse=True)[: self.size]
        cuts = cuts if start is not None else load_cuts.of_all(self._oracle)
        self._slots = cuts + [EMPTY] * (self.size - len(cuts))
        self._is_node = owner.fixings is not None
        self._alive = ~(owner.fixings or self._oracle.base_fixings()).forbidden
        self._price(np.where(self._oracle.is_feeder, -np.inf, owner.model.weights))
        if start is not None and not self._is_whole:
            merits = self._margins(owner.prices(owner.admitted(first)).prices)
            self._price(merits)
            # If even the first round is misled, the root goes back to where it began.
            self._centre = None if self._is_node else (first, merits)
        self._lay_out(owner)
        return first

    def next_revision(self, iteration: int) -> float:
        """Return the iteration at which the current round ends."""
        length = _SETTINGS.node_round_iterations if self._is_node else _SETTINGS.round_iterations
        return (iteration // length + 1) * length

    def revise(self, owner: Lagrangean, snapshot: Snapshot) -> Revision:
        """Renew the load cuts, or hand over to a deeper pool after too many failures."""
        pool = self._after_round(snapshot)
        if pool.failures >= _SETTINGS.most_failures:
            return owner.outgrown(
                partial(NetworkLagrangean, owner.model, owner.units.dtype, 2 * self._depth)
            )
        anchor = None if pool.exhausted else pool._renew(owner, snapshot)
        return Revision(owner.working_on(pool), pool.exhausted or anchor is not None, anchor)

    def _renew(self, owner: Lagrangean, snapshot: Snapshot) -> Anchor | None:
        """Renew the core and the cuts. Return where the loop goes on, or None if it is done."""
        centre = snapshot.best_multipliers
        is_sound = True
        before = self.variables
        if not self._is_whole:
            centre, is_sound = self._reprice(owner, snapshot)
        # The loop takes the incumbent for feasible, so it may break a cut that the pool lacks.
        points = [snapshot.incumbent] * math.isfinite(snapshot.incumbent_cost)
        points += [snapshot.primal] * is_sound
        violated = (cut for point in points for cut in self._separated(point, snapshot.iteration))
        pooled = set(self._slots)
        fresh = [cut for cut in dict.fromkeys(violated) if cut not in pooled]
        is_settled = self._is_whole or self.marks[-2:-1] == self.marks[-1:]
        if snapshot.converged and not fresh and is_sound and is_settled:
            return None
        if fresh or not self._is_whole:
            self._admit(fresh, centre, snapshot.primal[before])
            self._lay_out(owner)
        return Anchor(centre, -math.inf, moves=True, primal=snapshot.primal)

    def _after_round(self, snapshot: Snapshot) -> Self:
        """Note a round's bound. The core is failing if the whole model keeps refusing its gains."""
        proved = snapshot.proved
        gain = snapshot.best_value - proved
        is_refused = self.marks[-1:] == (proved,) and gain > 1e-4 * abs(proved)
        weight = 2 if gain > 0.1 * abs(proved) else 1
        failures = self.failures + weight if is_refused and not self._is_whole else 0
        marks = *self.marks[-_SETTINGS.patience :], proved
        is_judged = len(marks) > _SETTINGS.patience and not failures
        exhausted = is_judged and proved - marks[0] <= _SETTINGS.least_gain * abs(proved)
        return self.changed(failures=failures, marks=marks, exhausted=exhausted)

    # These methods keep the core.

    def _reprice(self, owner: Lagrangean, snapshot: Snapshot) -> tuple[Multipliers, bool]:
        """Price all the variables, and renew the core.

        Return the loop's next multipliers, and whether its value was about right.
        """
        centre = snapshot.best_multipliers
        prices = owner.best_prices(snapshot)
        value = prices.total(self._oracle.least_alone(prices.prices, owner.fixings))
        merits = self._margins(prices.prices)
        if self._centre is None or value >= snapshot.proved - _SETTINGS.sound_gap * abs(value):
            self._centre = owner.decode(centre), merits
        else:  # The core misled the loop. So it goes back, and takes in what the core lacked.
            centre = owner.encode(self._centre[0])
            merits = np.minimum(merits, self._centre[1])
            self._centre = self._centre[0], merits
        self._price(np.where(snapshot.primal > _SETTINGS.least_use, -snapshot.primal, merits))
        return centre, snapshot.best_value - value <= _SETTINGS.sound_gap * abs(value)

    def _margins(self, prices: PerEdge) -> PerEdge:
        """Return the variables' margins at these prices, among those that are still alive."""
        return self._oracle.margins(np.where(self._alive, prices, np.inf), np.empty(0, int))

    def _price(self, merits: PerEdge) -> None:
        """Make the variables with the least `merits` the core."""
        self.variables = best_variables(
            self._oracle, merits, self._alive, self.shape.depth, self.each
        )
        self._is_whole = len(self.variables) == self._alive.sum()

    def _lay_out(self, owner: Lagrangean) -> None:
        """Build the loop's arrays for the current core and cuts."""
        kept = np.zeros(self._oracle.size, bool)
        kept[self.variables] = True
        core = self._oracle.restricted(kept)
        rows = LoadCuts(core, self._slots).general()
        if len(rows.variables) > self._entries:  # Only the shortest cuts stay.
            lengths = np.bincount(rows.owners, minlength=self.size)
            order = np.argsort(lengths, kind="stable")
            gone = set(order[np.cumsum(lengths[order]) > self._entries].tolist())
            self._slots = [EMPTY if at in gone else cut for at, cut in enumerate(self._slots)]
            rows = LoadCuts(core, self._slots).general()
        self._factors = _SETTINGS.cut_divisor * np.maximum(np.abs(rows.limits), 1)
        self._rows = rows.divided(self._factors)
        dtype = owner.units.dtype
        _, size = owner.sizes
        cuts = SparseBlock.of(self._rows, (self.size, size, self._entries), dtype)
        self.pool = Parts(
            TracedLoads.of(core.slots(self.shape), size),
            padded(owner.units.scaled(owner.model.weights[self.variables]), size),
            Blocks((cuts, *owner.layout.blocks(dtype, kept).members)),
        )

    # These methods keep the cuts.

    def _separated(self, point: PerEdge, seed: int) -> list[LoadCut]:
        """Return cliques and sets of vertices whose cuts this point breaks."""
        oracle = self._oracle
        largest = (
            _SETTINGS.node_cut_loads * oracle.shape.levels
            if self._is_node
            else _SETTINGS.largest_cut
        )
        most = self.size // (12 if self._is_node else 6)
        cliques = load_cuts.violated_cliques(oracle, point, most)
        return cliques + load_cuts.violated_sets(oracle, point, largest, most, seed)

    def _admit(self, fresh: list[LoadCut], multipliers: Multipliers, primal: PerEdge) -> None:
        """Put new cuts in the slots of the idle ones, starting with those that have most slack."""
        is_idle = multipliers[: self.size] <= _SETTINGS.idle_multiplier
        slack = self._rows.limits - self._rows.loads(primal)
        slack[[cut is EMPTY for cut in self._slots]] = np.inf
        self._slots = list(self._slots)
        for place in np.flatnonzero(is_idle & (slack > _SETTINGS.idle_slack)).tolist():
            self._slots[place] = EMPTY
        idle = np.flatnonzero(is_idle)
        places = idle[np.argsort(-slack[idle], kind="stable")].tolist()
        for place, cut in zip(places, fresh, strict=False):
            self._slots[place] = cut

    # These methods translate the user's multipliers.

    def checked(self, owner: Lagrangean, multipliers: ArrayLike) -> Multipliers:
        """Check a user's multipliers: first those of the model's rows, then the packed cuts."""
        numbers = given_multipliers(multipliers, (np.size(multipliers),))
        if len(numbers) < (count := owner.layout.count):
            raise InputError(f"expected at least {count} multipliers, not {len(numbers)}")
        cuts = load_cuts.checked(self._oracle.network, numbers[count:])
        return np.append(owner.layout.admitted(numbers[:count]), cuts)

    def admitted(self, owner: Lagrangean, multipliers: Multipliers) -> Multipliers:
        return multipliers

    def split(self, owner: Lagrangean, multipliers: Multipliers) -> tuple[PerRow, PerRow]:
        pool = unpacked(multipliers[owner.layout.count :])
        in_slots = np.array([pool.get(cut, 0.0) for cut in self._slots])
        return in_slots * self._factors, multipliers[: owner.layout.count]

    def joined(self, owner: Lagrangean, pooled: PerRow, fixed: PerRow) -> Multipliers:
        pool = dict(zip(self._slots, (pooled / self._factors).tolist(), strict=True))
        pool.pop(EMPTY, None)
        return np.append(fixed, packed(pool))

    def terms(self, owner: Lagrangean, multipliers: Multipliers) -> Terms:
        """Pair the model's rows and the packed load cuts with their multipliers."""
        count = owner.layout.count
        terms = owner.layout.split(multipliers[:count])
        if pool := unpacked(multipliers[count:]):
            terms.append((LoadCuts(self._oracle, list(pool)), np.array(list(pool.values()))))
        return terms


def best_variables(
    oracle: LoadedTrees, merits: PerEdge, alive: Mask, depth: int, each: int
) -> Indices:
    """Choose a core: the variables of each vertex's best `depth` arcs in, and of all feeders.

    At most about `each` of them leave a vertex.
    """
    tails, heads = oracle.arcs.T
    by_arc = np.minimum.reduceat(np.where(alive, merits, np.inf), oracle.starts[:-1])
    order = np.flatnonzero(np.logical_or.reduceat(alive, oracle.starts[:-1]))
    order = order[np.argsort(by_arc[order], kind="stable")]
    # An arc that is among its tail's best comes first, so that no vertex is left with none.
    tiers = np.minimum(ranks_within(tails[order]), depth // 3)
    order = order[np.argsort(tiers, kind="stable")]
    is_kept = oracle.network.is_root[heads]
    is_kept[order[ranks_within(heads[order]) < depth]] = True
    variables = np.flatnonzero(is_kept[oracle.which] & alive)
    if len(variables) <= each * oracle.vertices:
        return variables
    variables = variables[np.argsort(merits[variables], kind="stable")]
    return np.sort(variables[ranks_within(oracle.tails[variables]) < each])


class NetworkLagrangean(Lagrangean):
    """A network's Lagrangean bound has a `LoadPool` as its working set."""

    def __init__(self, model: StandardModel, dtype: np.dtype | None, depth: int = 0) -> None:
        oracle = model.loads
        pool = LoadPool(oracle, depth or _first_depth(oracle, model.weights))
        sizes = pool.shape.vertices, pool.each * pool.shape.vertices
        layout = RowLayout(model, model.rows, sizes, least=(2 * sizes[0], 2 * sizes[1]))
        super().__init__(model, dtype, sizes, layout, _RULE, working=pool, first=_first(model))
        bucket = pool.shape, sizes, layout.bucket, oracle.network.has_strings
        self.footprint = self.footprint._replace(bucket=bucket, is_all_pool=True)
        self.node_iterations = _SETTINGS.node_rounds * _SETTINGS.node_round_iterations

    def node_rule(self) -> Rule:
        return _NODE_RULE


def _first_depth(oracle: LoadedTrees, weights: PerEdge) -> int:
    """Choose how many arcs into a vertex the first core holds. A hub needs more than usual."""
    best = oracle.cheapest_leaving(np.where(oracle.is_feeder, np.inf, weights))
    heads = oracle.arcs[oracle.which[best[~oracle.is_feeder[best]]], 1]
    most = int(np.bincount(heads).max(initial=0))
    return (
        _SETTINGS.arcs_per_vertex if most < _SETTINGS.arcs_per_vertex else capacity(3 * most, 1, 2)
    )


def _for_nodes(model: StandardModel, root: Multipliers | None) -> Inheritance:
    """Build the nodes' bound, with a core that holds all the arcs that tie at the root."""
    bound = NetworkLagrangean(model, None)
    if root is not None and bound.model.num_variables:
        oracle = model.loads
        margins = oracle.margins(bound.prices(root).prices, np.empty(0, int))
        ties = np.unique(oracle.which[(margins < 1e-3 * bound.units.scale) & ~oracle.is_feeder])
        if (depth := np.bincount(oracle.arcs[ties, 1]).max(initial=0)) > cast(
            LoadPool, bound.working
        ).shape.depth:
            bound = NetworkLagrangean(model, None, capacity(int(depth), 1, 2))
    return bound, root


def _first(model: StandardModel) -> Multipliers:
    """Guess first multipliers: a vertex earns its cheapest arc and its share of a feeder."""
    oracle = model.loads
    rows = model.get(SparseRows)
    cheapest = rows.least_in_each(model.weights)[: oracle.most]
    feeders = oracle.distances(np.abs(model.weights))[~oracle.network.is_root]
    shares = np.where(feeders < np.inf, feeders, 0) / oracle.shape.levels
    return padded(-np.where(cheapest < np.inf, cheapest + shares, 0), len(rows.limits))


def _with_fixed_pool(
    model: StandardModel, first_run: Callable[[], Multipliers | None]
) -> Lagrangean:
    """Build the bound for `dual`, with the cuts that a first run used as fixed rows."""
    oracle = model.loads
    rows = model.get(SparseRows)
    earlier = first_run()
    pool = unpacked(np.empty(0) if earlier is None else earlier[len(rows.limits) :])
    cuts = [LoadCuts(oracle, list(pool)).general()] if pool else []
    sizes = oracle.vertices, oracle.size
    layout = RowLayout(model, [rows, *cuts], sizes, is_exact=True)
    rule = Momentum(size=0.5, momentum=0.95, reach=7)
    return Lagrangean(model, None, sizes, layout, rule)


def _needs(model: StandardModel) -> Needs:
    """Estimate the needs for a full pool, in which each cut is compared with each arc."""
    oracle = model.loads
    pairs = (
        min(len(oracle.arcs), _SETTINGS.arcs_per_vertex * oracle.most)
        * _SETTINGS.slots_per_vertex
        * oracle.most
    )
    memory = 1e5 * oracle.most + 12 * _SETTINGS.slots_per_vertex * oracle.most**2
    return model.oracle_needs.plus(Needs.measured(1e-9 * pairs, 1e-9 * pairs, memory))


CAPACITY = Method(
    name="capacity",
    applies=lambda model: model.has_loads,
    build=NetworkLagrangean,
    needs=_needs,
    checker="capacity",
    traced=_with_fixed_pool,
    tries_first=True,
    searches=True,
    for_nodes=_for_nodes,
    narrows=True,
    root_iterations=9000,
)
