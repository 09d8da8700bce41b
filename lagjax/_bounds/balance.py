"""How much each of a user's rows weighs in the loop, and whether a rule's stop is convergence.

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
    """The tuned numbers of the check on a rule's stop."""

    near: float = 3e-3  # a doubt, relative to the bound, below which a stop is believed at once
    plausible: float = 1e-2  # likewise, once a new start has gained nothing
    least_gain: float = 1e-5  # of a new start, relative to the bound
    idle_starts: int = 2  # that gain nothing, after which a rule counts as stalled
    lag: float = 0.5  # the share of a row's subgradients that is drift, above which it lags
    obeyed: float = 0.12  # a row's excess, as a share of its subgradients, that counts as none
    tiny: float = 0.01  # what a multiplier weighs, beside an even share of the bound
    least_noise: float = 0.02  # in a row's subgradients, in units of its typical entry
    raises: tuple[float, float] = 4.0, 1e4  # the least and the most factor of a lagging row's gain
    widest: float = 1e12  # the ratio of the largest gain to the smallest


_SETTINGS = BalanceSettings()


class Stop(NamedTuple):
    """Where a rule has stopped. All is in the loop's units, before any gains."""

    bound: float
    size: float  # of the bound, for relative gaps
    gap: float  # from the bound to the average point's estimate of the dual's optimum
    multipliers: PerRow
    point: PerVariable


class Balance(NamedTuple):
    """The rows' gains, and what the earlier stops of this run have shown."""

    gains: PerRow
    bound: float = -math.inf  # at the last stop
    ceiling: float = math.inf  # the least estimate of the dual's optimum
    idle_starts: int = 0
    has_converged: bool = False

    @classmethod
    def of(cls, lengths: PerRow) -> "Balance":
        """Start with gains that give rows of these lengths that of the median one."""
        middle = np.sort(lengths)[(len(lengths) - 1) // 2 : len(lengths) // 2 + 1]
        return cls(middle.sum() / max(len(middle), 1) / lengths)  # `np.median` takes far longer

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
        if stop.bound <= self.ceiling:  # or else that estimate has proved wrong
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
