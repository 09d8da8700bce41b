"""Weigh a user's rows against each other, and tell a rule that converged from one that stalled.

The loop multiplies each row by a gain, so its multiplier moves by the gain's square. The first
gains give all rows one length. A rule's own test for convergence may pass where it has only
stalled, most of all where one row's steps are far too short. So the host checks each stop against
the average primal point. It raises the gains of the rows that this point keeps breaking, and lets
the rule start again. Gains only steer: a bound is certified on the user's own rows.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagjax._model import SparseRows
from subproblems.support.shapes import PerRow, PerVariable


@dataclass(frozen=True)
class BalanceSettings:
    """The tuned numbers here decide whether a rule's stop is believed."""

    # A stop is believed at once if its doubt, relative to the bound, is below this.
    near: float = 3e-3
    plausible: float = 1e-2  # Once a new start has gained nothing, a doubt below this is enough.
    least_gain: float = 1e-5  # A new start counts as gaining if it raises the bound by this share.
    idle_starts: int = 2  # A rule counts as stalled after this many starts that gain nothing.
    lag: float = 0.5  # A row lags if more than this share of its subgradients is drift.
    obeyed: float = 0.12  # A row's excess counts as none below this share of its subgradients.
    # A multiplier is tiny if it weighs less than this part of an even share of the bound.
    tiny: float = 0.01
    # A row's subgradients have at least this much noise, in units of its typical entry.
    least_noise: float = 0.02
    # A lagging row's gain is multiplied by a factor in this range.
    raises: tuple[float, float] = 4.0, 1e4
    widest: float = 1e12  # The largest gain is at most this many times the smallest.


_SETTINGS = BalanceSettings()


class Stop(NamedTuple):
    """A stop is where a rule has ended, in the loop's units and before any gains."""

    bound: float
    size: float  # Relative gaps are measured against this.
    gap: float  # The average point's estimate of the dual's optimum lies this far above the bound.
    multipliers: PerRow
    point: PerVariable


class Balance(NamedTuple):
    """A balance holds the rows' gains, and what the earlier stops of this run have shown."""

    gains: PerRow
    bound: float = -math.inf  # This was the bound at the last stop.
    ceiling: float = math.inf  # This is the least estimate of the dual's optimum so far.
    idle_starts: int = 0
    has_converged: bool = False

    @classmethod
    def of(cls, lengths: PerRow) -> "Balance":
        """Start with gains that make rows of these lengths as long as the median one."""
        middle = np.sort(lengths)[(len(lengths) - 1) // 2 : len(lengths) // 2 + 1]
        return cls(middle.sum() / max(len(middle), 1) / lengths)  # `np.median` takes far longer.

    @property
    def has_stalled(self) -> bool:
        return not self.has_converged and self.idle_starts >= _SETTINGS.idle_starts

    def after(self, stop: Stop, rows: SparseRows) -> "Balance":
        """Judge a stop, and return the gains with which to start again if that is needed."""
        drift = _drift(rows, stop.multipliers, stop.point)
        sizes = np.hypot(drift, _noise(rows, stop.point))
        lags = np.abs(drift) > _SETTINGS.lag * sizes
        doubt = max(stop.gap, np.abs(stop.multipliers) @ np.abs(drift))
        ceiling = stop.bound + doubt
        if stop.bound - self.bound > _SETTINGS.least_gain * stop.size:
            idle_starts = 0
            has_converged = doubt <= _SETTINGS.near * stop.size and not lags.any()
        else:
            idle_starts = self.idle_starts + 1
            has_converged = (
                min(ceiling, self.ceiling) - stop.bound <= _SETTINGS.plausible * stop.size
            )
        has_converged = has_converged and not _has_unpriced_row(stop, rows, sizes)
        if stop.bound <= self.ceiling:  # Otherwise that estimate has proved wrong.
            ceiling = min(ceiling, self.ceiling)
        gains = _raised(self.gains, sizes, lags, stop.multipliers != 0)
        return Balance(gains, stop.bound, ceiling, idle_starts, bool(has_converged))


def _drift(rows: SparseRows, multipliers: PerRow, point: PerVariable) -> PerRow:
    """Return the average subgradient: how far the point is from the limit that each row prices."""
    loads = rows.loads(point)
    nearest = np.clip(loads, rows.lower_limits, rows.limits)
    return loads - np.where(multipliers == 0, nearest, rows.priced_limits(multipliers))


def _has_unpriced_row(stop: Stop, rows: SparseRows, sizes: PerRow) -> bool:
    """Tell whether the point breaks a row whose multiplier is too small for the doubt to see it."""
    loads = rows.loads(stop.point)
    excess = np.abs(loads - np.clip(loads, rows.lower_limits, rows.limits))
    is_broken = excess > _SETTINGS.obeyed * np.maximum(sizes, rows.typical_entries)
    is_tiny = np.abs(stop.multipliers) * sizes * len(sizes) < _SETTINGS.tiny * stop.size
    return bool(np.any(is_broken & is_tiny))


def _noise(rows: SparseRows, point: PerVariable) -> PerRow:
    """Return the spread of each row's load, if the variables flip independently."""
    variances = np.clip(point * (1 - point), 0, None)[rows.variables] * rows.coefficients**2
    spread = np.sqrt(np.bincount(rows.owners, variances, len(rows.limits)))
    return np.hypot(spread, _SETTINGS.least_noise * rows.typical_entries)


def _raised(gains: PerRow, sizes: PerRow, lags: np.ndarray, is_priced: np.ndarray) -> PerRow:
    """Raise each lagging row's gain, at least until its subgradients are as large as the rest."""
    if not lags.any():
        return gains
    weighed = gains * sizes
    usual = math.sqrt(np.mean(weighed[lags | is_priced] ** 2))
    factors = np.where(lags, np.clip(usual / weighed, *_SETTINGS.raises), 1)
    raised = gains * factors / factors.min()
    return np.minimum(raised, _SETTINGS.widest * raised.min())
