"""Choose the targets of a search's passes, each of which seeks only solutions below its target.

A low target closes nodes and fixes variables long before a good solution is known, and a pass that
finds nothing proves its target as a bound. The passes grow geometrically, so all the earlier ones
together cost less than the last (Korf, 1985; Wah and Shang, 1995). These functions run on NumPy's
arrays as well as under `jit`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from lagjax._core.search.costs import Lattice
from subproblems.support.ragged import namespace


@dataclass(frozen=True)
class TargetSettings:
    """Hold the tuned numbers that raise the target."""

    # The first target lies this far above the root's bound, in the scale of the costs.
    first_rise: float = 0.1
    # Each pass is meant to have this many times the nodes of the one before.
    growth: float = 5.0
    # The next rise lies between these multiples of the last.
    factors: tuple[float, float] = (0.5, 2.5)
    # From this many nodes on, a pass that is too large costs more than one more pass.
    many_nodes: float = 500.0
    # The rise then grows by at most this factor.
    careful_factor: float = 1.4
    # A pass counts as at least this many nodes, since fewer say little of the next.
    least_nodes: float = 4.0
    # A pass goes for the cutoff itself if that is within this many rises.
    last_leap: float = 1.7
    # Under a time limit, the last pass has at most this many times the nodes of the one before.
    last_growth: float = 12.0
    # It has at least this many times, even if it is then cut off.
    least_growth: float = 1.3
    # The growth of the nodes is measured from a pass that had this many times fewer.
    telling_ratio: float = 3.0


_SETTINGS = TargetSettings()


class Climb(NamedTuple):
    """A climb records how the target of each instance has risen."""

    rises: Any  # The next target lies this far above the bound so far.
    nodes: Any  # The last pass had this many nodes.

    @classmethod
    def first(cls, like: Any) -> "Climb":
        """Return the climb before the first pass, in arrays with the shape of `like`."""
        ones = namespace(like).ones_like(like)
        return cls(_SETTINGS.first_rise * ones, 0 * ones)

    def targets(self, bounds: Any, cutoffs: Any, lattice: Lattice) -> Any:
        """Return the targets of the next pass, above the bounds so far."""
        xp = namespace(bounds)
        is_last = bounds + _SETTINGS.last_leap * self.rises >= cutoffs
        targets = xp.maximum(lattice.below(bounds + self.rises), bounds)
        return xp.where(is_last | (bounds == -xp.inf), xp.inf, targets)

    def after(self, nodes: Any) -> "Climb":
        """Return the climb after a pass of so many nodes, taken as exponential in the target."""
        xp = namespace(nodes)
        ratios = (nodes + _SETTINGS.least_nodes) / (self.nodes + _SETTINGS.least_nodes)
        factors = xp.log(_SETTINGS.growth) / xp.log(xp.maximum(ratios, 1.01))
        least, most = _SETTINGS.factors
        most_now = xp.where(nodes < _SETTINGS.many_nodes, most, _SETTINGS.careful_factor)
        return Climb(self.rises * xp.clip(factors, least, most_now), nodes)


def fitted_rise(passes: Sequence[tuple[float, int]], room: float) -> float | None:
    """Return a rise that makes the passes end with the time limit, or None while that is far off.

    `passes` holds the bound and the nodes of each pass so far. The time that is left suffices for
    `room` times the latest pass. A pass that is cut off proves little, so the last one should be
    large and complete.
    """
    bound, nodes = passes[-1]
    smaller = [each for each in passes if 0 < _SETTINGS.telling_ratio * each[1] <= nodes]
    shares = _SETTINGS.growth + 1  # The room is split between this pass and one more.
    if not smaller or room > shares * _SETTINGS.growth:
        return None
    growth = room if room < _SETTINGS.last_growth else room / shares
    lower_bound, fewer_nodes = smaller[-1]
    rise_per_log = (bound - lower_bound) / math.log(nodes / fewer_nodes)
    return rise_per_log * math.log(max(growth, _SETTINGS.least_growth))
