"""The passes of a search: each looks only for solutions below a target, which then rises.

A low target closes nodes and fixes variables long before a good solution is known, and a pass that
finds nothing proves its target as a bound. The passes grow geometrically, so all the earlier ones
together cost less than the last (Korf, 1985; Wah and Shang, 1995). These functions run on NumPy's
arrays as well as under `jit`.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from lagjax._core.search.costs import Lattice
from subproblems.support.ragged import namespace


@dataclass(frozen=True)
class TargetSettings:
    """Holds the tuned numbers that raise the target."""

    # The first target lies this far above the root's bound, in the scale of the costs.
    first_rise: float = 0.1
    # Each pass is meant to have this many times the nodes of the one before.
    growth: float = 5.0
    # The next rise lies between these multiples of the last.
    factors: tuple[float, float] = (0.5, 2.5)
    # A pass counts as at least this many nodes, since fewer say little of the next.
    least_nodes: float = 4.0
    # A pass goes for the cutoff itself if that is within this many rises.
    last_leap: float = 1.7


_SETTINGS = TargetSettings()


class Climb(NamedTuple):
    """How the targets of each instance have risen."""

    rises: Any  # from the bound so far to the next target
    nodes: Any  # of the last pass

    @classmethod
    def first(cls, like: Any) -> "Climb":
        """Return the climb before the first pass, in arrays of this shape."""
        ones = namespace(like).ones_like(like)
        return cls(_SETTINGS.first_rise * ones, 0 * ones)

    def targets(self, bounds: Any, cutoffs: Any, lattice: Lattice) -> Any:
        """Return the targets of the next pass, above the bounds so far."""
        xp = namespace(bounds)
        is_last = bounds + _SETTINGS.last_leap * self.rises >= cutoffs
        targets = xp.maximum(lattice.below(bounds + self.rises), bounds)
        return xp.where(is_last | (bounds == -xp.inf), xp.inf, targets)

    def fitted(self, room: float) -> "Climb":
        """Return the climb whose next pass is the last, if only `room` times the latest is left."""
        if room > _SETTINGS.growth * (1 + _SETTINGS.growth / 2):
            return self
        share = math.log(max(room, 1.3)) / math.log(_SETTINGS.growth)
        return self._replace(rises=share * self.rises)

    def after(self, nodes: Any) -> "Climb":
        """Return the climb after a pass of so many nodes, if those grow exponentially in it."""
        xp = namespace(nodes)
        ratios = (nodes + _SETTINGS.least_nodes) / (self.nodes + _SETTINGS.least_nodes)
        factors = xp.log(_SETTINGS.growth) / xp.log(xp.maximum(ratios, 1.01))
        return Climb(self.rises * xp.clip(factors, *_SETTINGS.factors), nodes)
