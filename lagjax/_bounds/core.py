"""Iterate on a core of a general model's promising variables (Caprara et al., 1999).

The loop sees the rows on the core alone, so its value is no bound. The host prices all the
variables now and then, certifies on them, and renews the core.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lagjax._bounds.formulation import Revision, Snapshot
from lagjax._bounds.lagrangean import Lagrangean, Larger, WorkingSet
from lagjax._bounds.so_far import Prices, Proof
from lagjax._model import SparseRows, StandardModel
from subproblems.support.shapes import Indices, Multipliers, PerVariable


@dataclass(frozen=True)
class CoreSettings:
    """Hold the tuned numbers that choose and renew a core of variables."""

    # Each row brings this many of its best variables into the core.
    best_per_row: int = 3
    # All variables are first priced after this many iterations.
    first_pricing: int = 20
    # A variable above this value in the average primal point counts as used.
    least_use: float = 0.003
    # A core has at least this many variables.
    least_size: int = 256
    # A core has this many variables for each that is used.
    room_per_used: int = 3
    # A pricing keeps this share of the core.
    kept_share: float = 0.7
    # After this many pricings that gain nothing, a larger core takes over.
    most_failures: int = 4
    # The wait for the next pricing grows by the first factor, or by the second once settled.
    pricing_growth: tuple[float, float] = (1.15, 1.6)
    # Once the multipliers have run away, pricings are at most this many iterations apart.
    longest_wait: int = 300
    # These shares of the way from the best multipliers to refused ones are tried in turn.
    steps_back: tuple[float, ...] = (0.25, 0.06, 0.015, 0.004)
    # Multipliers are refused if their bound is this share below the best one.
    refused_loss: float = 1e-4


_SETTINGS = CoreSettings()
_LARGEST_SHARE = 1e30


class Core(WorkingSet):
    """A core holds the promising variables of a model that has many more of them than rows."""

    holds_rows = True
    settled = False  # The last pricing found nothing to add.
    failures = 0  # This many pricings in a row have failed.
    _proved = -np.inf
    _best = Proof()  # This is the best proof on all the variables.
    _was_refused = False  # Some earlier multipliers were refused.
    # If the last proof had to step back, these are the nearest prices that were refused.
    _nearest_refused: Prices | None = None

    def __init__(self, larger: Larger) -> None:
        self._larger = larger

    def prepared(self, owner: Lagrangean) -> Self:
        return self._starting_at(owner, owner.start())

    def begin(self, owner: Lagrangean, start: Multipliers | None) -> tuple[Multipliers, Self]:
        if start is None:
            return owner.start(), self
        return start, self._starting_at(owner, owner.admitted(start))

    def next_revision(self, iteration: int) -> float:
        """Return the iteration at which all the variables are next priced."""
        due = _SETTINGS.first_pricing + int(iteration * _SETTINGS.pricing_growth[self.settled])
        return min(due, iteration + _SETTINGS.longest_wait) if self._was_refused else due

    def improved(self, owner: Lagrangean, proof: Proof) -> tuple[Proof, Self]:
        """Step back towards the best multipliers, if all the columns refuse the loop's.

        A core of equations may have no solution, and then its multipliers run away. Prices out
        there say nothing of the columns that are missing near the optimum (Wentges, 1997).
        """
        center = self._best.multipliers
        refused = proof.multipliers
        is_refused = proof.bound < self._best.bound - _SETTINGS.refused_loss * abs(self._best.bound)
        nearest = None
        if is_refused and center is not None and refused is not None:
            for share in _SETTINGS.steps_back:
                nearest = proof.prices
                proof = owner.certify(center + share * (refused - center))
                if proof.bound > self._best.bound:
                    break
        return proof, self.changed(
            _best=proof._replace(prices=None) if proof.bound > self._best.bound else self._best,
            _nearest_refused=nearest,
            _was_refused=self._was_refused or is_refused,
        )

    def revise(self, owner: Lagrangean, snapshot: Snapshot) -> Revision:
        """Price all the variables, and swap in those that the core misses."""
        model = owner.model
        costs = (self._nearest_refused or owner.best_prices(snapshot)).prices
        cheapest = model.oracle.cheapest(costs)
        inside = np.zeros(model.num_variables, bool)
        inside[self.variables] = True
        core_terms = costs[inside][model.oracle.restricted(inside).cheapest(costs[inside])]
        missed = float(core_terms.sum() - costs[cheapest].sum())
        misses_none = missed <= 1e-6 * float(owner.units.scale) * len(core_terms)
        settled = misses_none and self._nearest_refused is None

        variables = np.flatnonzero(inside)
        is_used = snapshot.primal[variables] > _SETTINGS.least_use
        size = int(
            np.clip(_SETTINGS.room_per_used * is_used.sum(), _SETTINGS.least_size, owner.sizes[1])
        )
        # A core fails if the whole model keeps refusing its gains, or if nearly all of it is in
        # use.
        is_failing = (
            snapshot.proved <= self._proved or is_used.sum() > _SETTINGS.kept_share * owner.sizes[1]
        )
        failures = self.failures + 1 if is_failing and not settled else 0
        if failures > _SETTINGS.most_failures:
            return owner.outgrown(self._larger)
        noted = self.changed(settled=settled, failures=failures, _proved=snapshot.proved)
        if settled and (size > _SETTINGS.kept_share * len(variables) or snapshot.converged):
            return Revision(owner.working_on(noted))
        size = size if settled else max(size, len(variables))
        entry = _entry_costs(model, costs, cheapest)
        kept = variables[
            np.lexsort((entry[variables], ~is_used))[: int(_SETTINGS.kept_share * size)]
        ]
        core = noted._on(owner, _best(model, entry, cheapest, size, kept))
        return Revision(owner.working_on(core), changed=True)

    def _starting_at(self, owner: Lagrangean, multipliers: Multipliers) -> Self:
        """Return the core that suits these first multipliers."""
        model = owner.model
        costs = owner.prices(multipliers).prices
        size = owner.sizes[1]
        if model.oracle.count is None:
            # The denser the columns are, the fewer of them a solution needs.
            rows = model.get(SparseRows)
            needed = len(rows.limits) * model.num_variables / len(rows.variables)
            size = int(np.clip(20 * needed, _SETTINGS.least_size, size))
        return self._on(owner, promising(model, costs, model.oracle.cheapest(costs), size))

    def _on(self, owner: Lagrangean, variables: Indices) -> Self:
        """Return the core of these variables, with its arrays for the loop."""
        kept = np.zeros(owner.model.num_variables, bool)
        kept[variables] = True
        blocks = owner.layout.blocks(owner.units.dtype, kept)
        return self.changed(
            variables=variables, pool=owner.parts_on(variables)._replace(blocks=blocks)
        )


def promising(model: StandardModel, costs: PerVariable, cheapest: Indices, size: int) -> Indices:
    """Choose `size` variables: the `cheapest` solution, each row's best few, and the next best."""
    return _best(model, _entry_costs(model, costs, cheapest), cheapest, size, cheapest[:0])


def _entry_costs(model: StandardModel, costs: PerVariable, cheapest: Indices) -> PerVariable:
    """Return what it adds to the cheapest solution to take each variable."""
    if model.oracle.count is None:
        return costs
    entry = model.oracle.entry_costs(costs, cheapest)
    entry[cheapest] = 0
    return entry


def _best(
    model: StandardModel, entry: PerVariable, cheapest: Indices, size: int, kept: Indices
) -> Indices:
    """Choose `size` variables: those needed, those `kept`, each row's best, and the next best."""
    needed = cheapest if model.oracle.count else cheapest[:0]
    others = entry.copy()
    others[kept] = others[needed] = np.inf
    tiers = [needed, kept, *model.get(SparseRows).best_variables(others, _SETTINGS.best_per_row)]
    tiers.append(np.argpartition(entry, size)[:size])
    listed = np.concatenate([each[np.argsort(entry[each], kind="stable")] for each in tiers])
    return np.sort(listed[np.sort(np.unique(listed, return_index=True)[1])[:size]])


def shared_out(model: StandardModel) -> Multipliers:
    """Guess first multipliers by splitting each cost among the broken rows that its variable helps.

    A row's multiplier is the least share that it is offered.
    """
    rows = model.get(SparseRows)
    if model.oracle.count is not None:
        return np.zeros(len(rows.limits))
    loads = rows.loads(1.0 * np.bincount(model.plain, minlength=model.num_variables))
    signs = np.sign(loads - np.clip(loads, rows.lower_limits, rows.limits)) / rows.largest_entries
    helps = -rows.penalties(signs).values * np.where(model.weights < 0, -1, 1)
    shares = np.divide(np.abs(model.weights), helps, np.full(len(helps), np.inf), where=helps > 0)
    least = rows.least_in_each(shares)
    return signs * np.where(least < _LARGEST_SHARE, least, 0)
