"""Define budgets: the rows Σ amounts[e] · x_e ≤ limit, with amounts of either sign.

A tree keeps a budget if the exact sum of its float64 amounts is at most the float64 limit. There is
no tolerance, and no rounding.
"""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from lagjax._model.oracles import Oracle
from lagjax._model.rows import Fixings, Names, Penalties, PenaltyState, Rows, SparseRows
from lagjax._util.rounding import LEAST_NORMAL, grain, multiple_below, sum_up
from subproblems.scip.grid import Grid
from subproblems.scip.rows import Row
from subproblems.support.ragged import spread
from subproblems.support.shapes import Indices, Mask, Matrix, PerRow, PerVariable, Vector

_PROGRAM_BITS = 16  # With so few bits, SCIP's relative tolerance stays far below one level.


class Budgets(Rows):
    """Budgets are a few dense rows, each of which limits a total over the solution."""

    def __init__(
        self, oracle: Oracle, amounts: Matrix, stated_limits: PerRow, names: Sequence[str]
    ) -> None:
        """Make the budgets from `amounts`, which has a line for each, and the user's limits."""
        self.oracle = oracle
        self.amounts = amounts
        self.given = stated_limits  # Users' pickles hold this name, so it must stay.
        self.names = names

    @property
    def entries(self) -> int:
        return self.amounts.size

    def admits(self, solution: Indices) -> bool:
        return all(sum_up(amounts[solution]) <= limit for amounts, limit in self._each)

    def objection(self, fixings: Fixings, names: Names) -> str | None:
        """Name a budget that even its lightest tree would exceed under these fixings."""
        for name, (amounts, limit) in zip(self.names, self._each, strict=True):
            if (least := sum_up(amounts[self._lightest(amounts, fixings)])) > limit:
                cause = f"the lightest tree uses {_text(least)}"
                return f"the budget {name!r} is {_text(limit)}, and {cause}"
        return None

    def propagate(self, fixings: Fixings) -> Fixings | None:
        """Forbid each variable that would break a budget even in the lightest solution that has it.

        Such a solution uses at least the lightest one's amount and the variable's, less what the
        variable can displace.
        """
        for amounts, limit in self._each:
            lightest = self._lightest(amounts, fixings)
            if sum_up(amounts[lightest]) > limit:
                return None
            saving = self.oracle.saving(amounts, lightest[~fixings.forced[lightest]])
            most = sum_up(np.array([limit, saving]), -amounts[lightest])
            fixings = fixings.forbidding((amounts > most) & ~fixings.forced)
        return fixings

    def restricted(self, kept: Mask) -> "Budgets":
        return Budgets(self.oracle.restricted(kept), self.amounts[:, kept], self.given, self.names)

    def rescaled(self, powers: PerRow) -> "Budgets":
        """Return the budgets with each one multiplied by its power of two."""
        named = zip(self.names, powers.tolist(), strict=True)
        names = [f"{name} × 2^{power}" if power else name for name, power in named]
        amounts = np.ldexp(self.amounts, powers[:, None])
        return Budgets(self.oracle, amounts, np.ldexp(self.given, powers), names)

    @cached_property
    def limits(self) -> PerRow:
        """Return each limit, rounded down to its grain, of which every sum is a multiple."""
        grains = np.nan_to_num(grain(self.amounts), posinf=0).tolist()
        return np.array(list(map(multiple_below, self.given.tolist(), grains)))

    def loads(self, point: PerVariable) -> PerRow:
        return self.amounts @ point

    def penalties(self, multipliers: PerRow) -> Penalties:
        sizes = multipliers @ np.abs(self.amounts) + LEAST_NORMAL  # A product may underflow.
        return Penalties(multipliers @ self.amounts, sizes, 2 * len(multipliers) + 2)

    @cached_property
    def largest_entries(self) -> PerRow:
        return self.general().largest_entries

    def general(self) -> SparseRows:
        """Write the budgets as sparse rows."""
        rows, variables = self.amounts.nonzero()
        return SparseRows(
            self.amounts.shape[1], rows, variables, self.amounts[rows, variables], self.limits
        )

    def penalty_state(self, multipliers: PerRow | None, unit: float) -> PenaltyState:
        """Start a local search's account of the budgets, with first fines from the multipliers."""
        steps = np.array([spread(amounts) or 1.0 for amounts in self.amounts])
        fines = unit / steps if multipliers is None else multipliers + 0.05 * unit / steps
        # Running sums drift, so a tree that is just inside might really be outside.
        drift = 1e-12 * self.oracle.most * np.abs(self.amounts).max(axis=1)
        exact = drift / 1e3 < grain(self.amounts)
        return _Spending(self.amounts, np.where(exact, self.limits, self.limits - drift), fines)

    def program_rows(self) -> list[Row]:
        """Return the budgets in small whole numbers, rounded so that they cut no solution off."""
        rows = []
        count = self.oracle.most
        for amounts, limit in self._each:
            grid = Grid.fit(
                amounts, count, exactly=self.oracle.count is not None, bits=_PROGRAM_BITS
            )
            levels = grid.levels.astype(int).tolist()
            most = grid.level_above(limit) - 1
            if most < sum(sorted(levels)[-count:]):
                rows.append(Row(tuple(range(len(amounts))), max(int(most), -1), tuple(levels)))
        return rows

    @property
    def _each(self) -> list[tuple[PerVariable, float]]:
        """Pair each budget's amounts with its limit as the user gave it."""
        return list(zip(self.amounts, self.given.tolist(), strict=True))

    def _lightest(self, amounts: PerVariable, fixings: Fixings) -> Indices:
        """Return the solution that uses least of these amounts under the fixings."""
        return self.oracle.cheapest(fixings.ordering(amounts))


class _Spending(PenaltyState):
    """The spending tracks how far a tree under local search overspends each budget."""

    def __init__(self, amounts: Matrix, limits: Vector, fines: Vector) -> None:
        self.broken = set()
        self._amounts = list(enumerate(amounts.tolist()))
        self._excess = (-limits).tolist()
        self._first_fines = fines.tolist()
        self.reset_fines()

    def take(self, variable: int) -> None:
        self._add(variable, 1)

    def drop(self, variable: int) -> None:
        self._add(variable, -1)

    def fine(self, variable: int) -> float:
        """Return the fines for the budgets that would be exceeded with this variable."""
        total = 0.0
        for row, amounts in self._amounts:
            if (excess := self._excess[row] + amounts[variable]) > 0:
                total += self._fines[row] * excess
        return total

    def culprits(self, row: Hashable) -> None:
        return None

    def raise_fine(self, row: Hashable, factor: float) -> None:
        """Raise the fine slowly, as a budget bears on every exchange and a short row does not."""
        self._fines[cast(int, row)] *= math.sqrt(factor)

    def reset_fines(self) -> None:
        self._fines = list(self._first_fines)

    def _add(self, variable: int, sign: int) -> None:
        """Add or remove a variable's amounts, and note which budgets are then exceeded."""
        for row, amounts in self._amounts:
            self._excess[row] += sign * amounts[variable]
            if self._excess[row] > 0:
                self.broken.add(row)
            else:
                self.broken.discard(row)


def _text(value: float) -> str:
    return repr(value).removesuffix(".0")
