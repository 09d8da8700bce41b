"""Provide two working sets for the linear bound: some of the edges, or some of the conflicts.

The host certifies on the whole model. A working set that keeps failing grows.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lagjax._bounds.blocks import Blocks, PairBlock
from lagjax._bounds.formulation import Revision, Snapshot
from lagjax._bounds.lagrangean import Lagrangean, Larger, Terms, WorkingSet
from lagjax._bounds.linear_loop import Parts
from subproblems.support.shapes import Indices, Multipliers, PerRow, PerVariable, Vector


@dataclass(frozen=True)
class WorkingSetSettings:
    """Hold the tuned numbers that renew a working set."""

    # All variables are first priced after this many iterations.
    first_pricing: int = 25
    # The loop's value may exceed the certified one by this share of the certified gain.
    most_excess: float = 0.1
    # After this many larger excesses, a larger working set takes over.
    most_failures: int = 2
    # A working set of pairs is first renewed after this many iterations.
    first_revision: int = 40
    # It grows once this share of its pairs have multipliers.
    full_share: float = 0.25


_SETTINGS = WorkingSetSettings()


class WorkingEdges(WorkingSet):
    """The working set holds the promising edges of a dense graph. The host prices the others."""

    settled = True  # The last pricing found nothing to add.
    failures = 0  # At this many pricings, its value was far from the whole graph's.

    def __init__(self, larger: Larger) -> None:
        self._larger = larger
        self._promise = np.full(1, np.inf, np.float32)

    def prepared(self, owner: Lagrangean) -> Self:
        return self._priced(owner, owner.model.weights, owner.model.plain)

    def begin(self, owner: Lagrangean, start: Multipliers | None) -> tuple[Multipliers, Self]:
        """Return the first multipliers. A warm start's prices also choose the working edges."""
        if start is None:
            return owner.start(), self
        costs = owner.prices(owner.admitted(start)).prices
        return start, self._priced(owner, costs, owner.model.oracle.cheapest(costs))

    def next_revision(self, iteration: int) -> float:
        """Return the iteration at which all the edges are next priced."""
        return _SETTINGS.first_pricing + (2 * iteration if self.settled else 5 * iteration // 4)

    def revise(self, owner: Lagrangean, snapshot: Snapshot) -> Revision:
        """Price all the edges, and renew the set if the whole graph has a cheaper solution."""
        model = owner.model
        costs = owner.best_prices(snapshot).prices
        cheapest = model.oracle.cheapest(costs)
        seen = np.zeros(model.num_variables, bool)
        seen[self.variables] = True
        seen_terms = costs[seen][model.oracle.restricted(seen).cheapest(costs[seen])]
        excess = seen_terms.sum() - costs[cheapest].sum()
        if excess <= 1e-6 * owner.units.scale * len(cheapest):
            return Revision(owner.working_on(self.changed(settled=True)))
        # Variables that hold no feasible solution have no finite optimum, so the iterations gain on
        # paper what the whole graph does not confirm.
        failures = self.failures + (
            excess > _SETTINGS.most_excess * (snapshot.proved - model.floor)
        )
        if failures > _SETTINGS.most_failures:
            return owner.outgrown(self._larger)
        priced = self.changed(settled=False, failures=failures)._priced(owner, costs, cheapest)
        return Revision(owner.working_on(priced), changed=True)

    def _priced(self, owner: Lagrangean, costs: PerVariable, cheapest: Indices) -> Self:
        """Take the `cheapest` solution, and the variables that came closest to entering one."""
        entry = owner.model.oracle.entry_costs(costs, cheapest)
        promise = np.minimum(self._promise, owner.units.scaled(entry).astype(np.float32))
        # Variables of earlier solutions outrank ties, so that the set cannot cycle.
        promise[cheapest] = np.minimum(promise, 0).min() - 1
        variables = np.sort(np.argpartition(promise, owner.sizes[1])[: owner.sizes[1]])
        return self.changed(_promise=promise, variables=variables, pool=owner.parts_on(variables))


class WorkingPairs(WorkingSet):
    """The working set starts with the cheap variables' conflicts, and swaps in violated ones."""

    def __init__(self, pairs: Indices, larger: Larger) -> None:
        self._pairs = pairs
        self._larger = larger
        self.size = len(pairs)
        self.numbers = 8 * self.size

    def prepared(self, owner: Lagrangean) -> Self:
        block = PairBlock.of(owner.model.conflicts.pairs[self._pairs], self.size)
        return self.changed(pool=Parts(blocks=Blocks((block,))))

    def begin(self, owner: Lagrangean, start: Multipliers | None) -> tuple[Multipliers, Self]:
        if start is None:
            return owner.start(), self
        return start, self._swapped(owner, start > 0, start, -start[self._pairs])

    def next_revision(self, iteration: int) -> float:
        """Return the iteration at which the working pairs are next chosen."""
        return max(_SETTINGS.first_revision, 2 * iteration)

    def revise(self, owner: Lagrangean, snapshot: Snapshot) -> Revision:
        """Swap in the conflicts that the recent solutions violate, or grow if there is no room."""
        multipliers = owner.decode(snapshot.best_multipliers)
        # A solution counts for half, so that a variable in any of the three makes a pair a suspect.
        use = np.maximum(snapshot.primal, 0.51 * snapshot.incumbent)
        cheapest = owner.model.oracle.cheapest(owner.best_prices(snapshot).prices)
        use[cheapest] = np.maximum(use[cheapest], 0.51)
        load = owner.model.conflicts.loads(use)
        in_use = multipliers[self._pairs]
        needed = np.count_nonzero((load > 1) | (multipliers > 0))
        if np.count_nonzero(in_use) > _SETTINGS.full_share * self.size and needed > self.size:
            return owner.outgrown(self._larger)
        idleness = np.where(in_use > 0, -2 - in_use, -load[self._pairs])
        swapped = self._swapped(owner, load > 1, load, idleness)
        return Revision(owner.working_on(swapped), changed=swapped is not self)

    def admitted(self, owner: Lagrangean, multipliers: Multipliers) -> Multipliers:
        return owner.model.conflicts.admitted(multipliers)

    def split(self, owner: Lagrangean, multipliers: Multipliers) -> tuple[PerRow, PerRow]:
        return np.maximum(multipliers[self._pairs], 0), multipliers[:0]

    def joined(self, owner: Lagrangean, pooled: PerRow, fixed: PerRow) -> Multipliers:
        whole = np.zeros(owner.shape)
        whole[self._pairs] = pooled
        return whole

    def terms(self, owner: Lagrangean, multipliers: Multipliers) -> Terms:
        return [(owner.model.conflicts, multipliers)]

    def _swapped(self, owner: Lagrangean, wanted: PerRow, merit: PerRow, idleness: Vector) -> Self:
        """Put the `wanted` pairs in the idlest places.

        The others stay where the rule knows them.
        """
        wanted[self._pairs] = False
        entering = np.flatnonzero(wanted)
        if not len(entering):
            return self
        room = max(int(np.sum(idleness > -1)), self.size // 16)
        entering = entering[np.argsort(-merit[entering])[:room]]
        pairs = self._pairs.copy()
        pairs[np.argsort(-idleness)[: len(entering)]] = entering
        return self.changed(_pairs=pairs).prepared(owner)
