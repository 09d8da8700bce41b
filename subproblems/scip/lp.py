"""Solve a linear program over the unit cube, which gains rows between warm-started solves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from subproblems.scip.rows import WALL_CLOCK, Row
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Vector


@dataclass(frozen=True)
class LpSettings:
    """The cutting-plane LP has these tuned numbers."""

    # A row may stay idle for this many solves.
    patience: int = 4
    # The clock is read after each so many pivots.
    turn_pivots: int = 2000


_SETTINGS = LpSettings()


class CuttingPlanes:
    """Minimise costs of order 1, with Σx = `total` if given.

    One slack at `penalty` relaxes all the rows, so that there is always a dual solution.
    """

    def __init__(self, costs: Vector, total: int | None, penalty: float) -> None:
        from pyscipopt import LP, SCIP_LPPARAM

        self.size = len(costs)
        self.lp = LP()
        self.lp.setIntParam(SCIP_LPPARAM.PRESOLVING, 0)  # Its presolving heeds no time limit.
        self.lp.setIntParam(SCIP_LPPARAM.TIMING, WALL_CLOCK)
        highs = [1.0] * self.size + [self.lp.infinity()]
        self.lp.addCols([[] for _ in highs], [*costs.tolist(), penalty], [0.0] * len(highs), highs)
        low, high = (0, self.size) if total is None else (total, total)
        self.lp.addRow([(index, 1.0) for index in range(self.size)], low, high)
        self.rows: list[Row] = []
        self._idle = np.empty(0, int)
        self._dropped: set[Row] = set()

    def add(self, rows: Sequence[Row]) -> int:
        """Add the rows that the LP lacks, and return how many those were."""
        present = set(self.rows)
        if rows := [row for row in dict.fromkeys(rows) if row not in present]:
            entries = [[*row.terms(), (self.size, -1.0)] for row in rows]
            self.lp.addRows(entries, [-self.lp.infinity()] * len(rows), [r.limit for r in rows])
            self.rows += rows
            self._idle = np.append(self._idle, np.zeros(len(rows), int))
        return len(rows)

    def solve(self, deadline: Deadline) -> tuple[np.ndarray, np.ndarray]:
        """Return the point, and a multiplier for each of `rows`.

        Out of time, neither is optimal.
        """
        from pyscipopt import SCIP_LPPARAM

        self._drop_idle()
        while True:
            # Short turns let Ctrl-C and other threads through. They are counted in pivots, so
            # that with no time limit the clock decides nothing.
            self.lp.setIntParam(SCIP_LPPARAM.LPITLIM, _SETTINGS.turn_pivots)
            self.lp.setRealParam(SCIP_LPPARAM.LPTILIM, min(max(deadline.left, 0.05), 1e20))
            self.lp.solve()
            if (
                self.lp.isOptimal()
                or not deadline.left
                or self.lp.getNIterations() < _SETTINGS.turn_pivots
            ):
                break
        multipliers = np.maximum(-np.array(self.lp.getDual()[1:]), 0)
        self._idle = np.where(multipliers > 0, 0, self._idle + 1)
        return np.clip(self.lp.getPrimal()[: self.size], 0, 1), multipliers

    def _drop_idle(self) -> None:
        """Drop the rows that have long been idle. Each leaves at most once, so the rounds end."""
        for index in np.flatnonzero(self._idle >= _SETTINGS.patience)[::-1].tolist():
            if self.rows[index] not in self._dropped:
                self._dropped.add(self.rows.pop(index))
                self.lp.delRows(index + 1, index + 1)
                self._idle[index] = -1
        self._idle = self._idle[self._idle >= 0]
