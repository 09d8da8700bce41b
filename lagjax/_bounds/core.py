"""The working set of a general model: its promising columns, or core (Caprara et al., 1999).

The loop's rows follow it. The host prices all the columns, and certifies on them.
"""

import numpy as np

from lagjax._bounds.formulation import Snapshot
from lagjax._bounds.lagrangean import Lagrangean, WorkingSet, easy_parts
from lagjax._bounds.so_far import Prices, Proof
from lagjax._bounds.working_sets import Larger
from lagjax._model import Model, SparseRows
from subproblems.support.shapes import Indices, Multipliers, PerEdge

_BEST_FEW = 3  # of each row
_FIRST_PRICING = 20
_USED = 0.003  # in the average primal point
_LEAST = 256  # columns
_ROOM = 3  # columns for each that is used
_KEPT = 0.7  # of the core, at a pricing
_MOST_FAILURES = 4
_LARGEST_SHARE = 1e30
_GROWTH = 1.15, 1.6  # of the iterations from one pricing to the next, and if it found nothing
_LONGEST_WAIT = 300  # iterations between two pricings, once the multipliers have run away
_STEPS_BACK = 0.25, 0.06, 0.015, 0.004  # of the way from the best multipliers to refused ones
_REFUSED = 1e-4  # a bound this share below the best one


class Core(WorkingSet):
    settled = False  # whether the last pricing found nothing
    failures = 0  # pricings in a row
    _proved = -np.inf
    _best = Proof()  # on all the columns
    _was_refused = False  # ever
    _nearest_refused: Prices | None = None  # at the last proof, if it had to step back

    def __init__(self, larger: Larger) -> None:
        self._larger = larger

    def prepare(self, owner: Lagrangean) -> None:
        self._start_at(owner, owner.start())

    def begin(self, owner: Lagrangean, start: Multipliers | None) -> Multipliers:
        if start is None:
            return owner.start()
        self._start_at(owner, owner.admitted(start))
        return start

    def next_revision(self, iteration: int) -> float:
        due = _FIRST_PRICING + int(iteration * _GROWTH[self.settled])
        return min(due, iteration + _LONGEST_WAIT) if self._was_refused else due

    def improved(self, owner: Lagrangean, proof: Proof) -> Proof:
        """Step back towards the best multipliers, if all the columns refuse the loop's.

        A core of equations may have no solution, and then its multipliers run away. Prices out
        there say nothing of the columns that are missing near the optimum (Wentges, 1997).
        """
        center = self._best.multipliers
        refused = proof.multipliers
        is_refused = proof.bound < self._best.bound - _REFUSED * abs(self._best.bound)
        self._nearest_refused = None
        self._was_refused |= is_refused
        if is_refused and center is not None and refused is not None:
            for share in _STEPS_BACK:
                self._nearest_refused = proof.prices
                proof = owner.certify(center + share * (refused - center))
                if proof.bound > self._best.bound:
                    break
        if proof.bound > self._best.bound:
            self._best = proof._replace(prices=None)
        return proof

    def revise(self, owner: Lagrangean, snapshot: Snapshot) -> bool:
        model = owner.model
        costs = (self._nearest_refused or owner.best_prices(snapshot)).prices
        cheapest = model.oracle.cheapest(costs)
        inside = np.zeros(model.num_edges, bool)
        inside[self.edges] = True
        own = costs[inside][model.oracle.restricted(inside).cheapest(costs[inside])]
        missed = float(own.sum() - costs[cheapest].sum())
        misses_none = missed <= 1e-6 * float(owner.units.scale) * len(own)
        self.settled = misses_none and self._nearest_refused is None

        edges = np.flatnonzero(inside)
        is_used = snapshot.primal[edges] > _USED
        size = int(np.clip(_ROOM * is_used.sum(), _LEAST, owner.sizes[1]))
        # It is failing if the whole model keeps refusing its gains, or if it needs all that it has.
        is_failing = snapshot.proved <= self._proved or is_used.sum() > _KEPT * owner.sizes[1]
        self.failures = self.failures + 1 if is_failing and not self.settled else 0
        self._proved = snapshot.proved
        if self.failures > _MOST_FAILURES:
            self.grown = self._larger
            return True
        if self.settled and (size > _KEPT * len(edges) or snapshot.converged):
            return False
        size = size if self.settled else max(size, len(edges))
        entry = _entry_costs(model, costs, cheapest)
        kept = edges[np.lexsort((entry[edges], ~is_used))[: int(_KEPT * size)]]
        self._take(owner, _best(model, entry, cheapest, size, kept))
        return True

    def _start_at(self, owner: Lagrangean, multipliers: Multipliers) -> None:
        model = owner.model
        costs = owner.prices(multipliers).prices
        size = owner.sizes[1]
        if model.oracle.count is None:
            # The denser the columns are, the fewer of them a solution needs.
            rows = model.get(SparseRows)
            needed = len(rows.limits) * model.num_edges / len(rows.edges)
            size = int(np.clip(20 * needed, _LEAST, size))
        self._take(owner, promising(model, costs, model.oracle.cheapest(costs), size))

    def _take(self, owner: Lagrangean, edges: Indices) -> None:
        self.edges = edges
        kept = np.zeros(owner.model.num_edges, bool)
        kept[edges] = True
        (parts,) = easy_parts([owner])
        self.pool = parts._replace(blocks=owner.layout.blocks(owner.units.dtype, kept))


def promising(model: Model, costs: PerEdge, cheapest: Indices, size: int) -> Indices:
    """So many edges: the `cheapest` solution, each row's best few, and the best of the rest."""
    return _best(model, _entry_costs(model, costs, cheapest), cheapest, size, cheapest[:0])


def _entry_costs(model: Model, costs: PerEdge, cheapest: Indices) -> PerEdge:
    if model.oracle.count is None:
        return costs
    entry = model.oracle.entry_costs(costs, cheapest)
    entry[cheapest] = 0
    return entry


def _best(model: Model, entry: PerEdge, cheapest: Indices, size: int, kept: Indices) -> Indices:
    needed = cheapest if model.oracle.count else cheapest[:0]
    others = entry.copy()
    others[kept] = others[needed] = np.inf
    tiers = [needed, kept, *model.get(SparseRows).best_edges(others, _BEST_FEW)]
    tiers.append(np.argpartition(entry, size)[:size])
    listed = np.concatenate([each[np.argsort(entry[each], kind="stable")] for each in tiers])
    return np.sort(listed[np.sort(np.unique(listed, return_index=True)[1])[:size]])


def shared_out(model: Model) -> Multipliers:
    """Each cost is split among the broken rows that its variable helps. A row takes its least."""
    rows = model.get(SparseRows)
    if model.oracle.count is not None:
        return np.zeros(len(rows.limits))
    loads = rows.loads(1.0 * np.bincount(model.plain, minlength=model.num_edges))
    signs = np.sign(loads - np.clip(loads, rows.lower_limits, rows.limits)) / rows.largest_entries
    helps = -rows.penalties(signs).values * np.where(model.weights < 0, -1, 1)
    shares = np.divide(np.abs(model.weights), helps, np.full(len(helps), np.inf), where=helps > 0)
    least = rows.least_in_each(shares)
    return signs * np.where(least < _LARGEST_SHARE, least, 0)
