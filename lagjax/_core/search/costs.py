"""Work out the unit of each instance's costs, and from it the cutoffs that close a node.

These functions run on NumPy's arrays as well as under `jit`. The instances are the first axis.

If all costs are nearly whole multiples of one unit, so is the cost of every solution. A bound can
then be rounded up, and a node closes a whole unit below the best solution. That holds for tenths
as it does for whole numbers, although a float cannot hold a tenth.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from subproblems.support.ragged import namespace


@dataclass(frozen=True)
class CostSettings:
    """Hold the tuned numbers by which the search reads the costs."""

    # The unit of a lattice is sought among the smallest gap divided by 1, 2, … up to this number.
    most_divisions: int = 8
    # A lattice is of use only if no cost has more units than this.
    most_units: float = 2.0**36
    # The scale is at least this share of the largest cost, so that nothing overflows.
    finest_scale: float = 2.0**-60


_SETTINGS = CostSettings()
ROUNDING = 2.0**-52  # This is twice the relative error of one operation in float64.
_TINY = 2.0**-1000  # XLA treats much smaller numbers than this as 0.
_LEAST_SCALE = 2.0**-900
_MOST_EXACT = 2.0**51


class Lattice(NamedTuple):
    """A lattice says that each cost is a multiple of `unit`, up to `error` times its size."""

    unit: Any
    error: Any  # It is 0 if the multiples are exact, and then float64 holds them up to the limit.
    # The sizes of a solution's costs add up to at most this much more than the solution's cost.
    cancelling: Any
    limit: Any  # The lattice may be used only for costs that are smaller than this.

    def above(self, bound: Any) -> Any:
        """Round a bound up to the lattice, so that it still bounds each solution that it did."""
        xp = namespace(bound)
        is_usable = abs(bound) < self.limit
        finite = xp.where(is_usable, bound, 0)
        units = xp.ceil((finite - self.doubt(finite)) / xp.where(is_usable, self.unit, 1))
        multiple = units * self.unit
        return xp.where(is_usable, xp.maximum(multiple - self.doubt(multiple), bound), bound)

    def below(self, target: Any) -> Any:
        """Round a target down to the lattice, so that it still admits the same solutions."""
        xp = namespace(target)
        is_usable = abs(target) < self.limit
        finite = xp.where(is_usable, target, 0)
        multiple = xp.floor(finite / xp.where(is_usable, self.unit, 1)) * self.unit
        return xp.where(is_usable, multiple + 3 * self.doubt(multiple), target)

    def doubt(self, cost: Any) -> Any:
        """Return an upper bound on the distance from such a cost to its multiple of the unit."""
        return 4 * self.error * (abs(cost) + self.cancelling)


class Goals(NamedTuple):
    """The goals hold some instances' costs in the search's units, and the gaps that suffice."""

    costs: Any  # The costs are divided by the scale.
    scales: Any  # Each is a power of two, near a typical difference between costs that compete.
    shifts: Any  # Each may be taken off all its instance's costs without changing a choice.
    ceilings: Any  # No solution costs more than this.
    underflows: Any  # A bound loses less than this to numbers that XLA treats as 0.
    lattice: Lattice
    offsets: Any  # This is the objective's constant, which counts in a relative gap.
    gaps: Any
    tolerances: Any  # A relative gap up to this counts as none.
    lattice_tolerances: Any  # This is that tolerance between solutions on one point of the lattice.

    def cutoffs(self, costs: Any) -> Any:
        """Return the bound above which a node is useless, once a solution has such a cost."""
        xp = namespace(costs)
        size = xp.minimum(abs(costs), abs(costs + self.offsets))
        gap = self.gaps * abs(costs + self.offsets) / (1 + self.gaps)
        doubt = self.lattice.doubt(costs)
        is_fine = (abs(costs) < self.lattice.limit) & (4 * doubt <= self.lattice_tolerances * size)
        unit = xp.where(is_fine, self.lattice.unit, 0)
        units = xp.floor(xp.maximum(gap - 2 * doubt, 0) / xp.where(unit > 0, unit, 1)) + 1
        step = xp.maximum(units * unit - 3 * doubt, xp.maximum(gap, self.tolerances * size / 2))
        return costs - step


def goals_of(
    costs: Any, count: int | None, *, gap: float, tolerance: float, precision: float = ROUNDING
) -> Goals:
    """Return the goals of instances whose solutions have `count` variables, or any number.

    `precision` is that of the floats in which the user gave the costs.
    """
    xp = namespace(costs)
    ordered = xp.sort(costs, axis=1)
    scales = _scales(ordered, count)
    ordered = ordered / scales[:, None]
    dearest = xp.maximum(ordered, 0) if count is None else ordered[:, ordered.shape[1] - count :]
    allowance = (dearest.shape[1] + 2) * ROUNDING * abs(dearest).sum(axis=1)
    underflows = _TINY / xp.minimum(scales, 1)
    lattice = _lattice(ordered, scales, precision)
    # A cost that was lost to underflow lies on no lattice.
    is_lost = xp.any((costs != 0) & (abs(costs / scales[:, None]) < underflows[:, None]), axis=1)
    every = xp.ones_like(scales)
    return Goals(
        costs=costs / scales[:, None],
        scales=scales,
        shifts=0 * every if count is None else ordered[:, 0],
        ceilings=dearest.sum(axis=1) + allowance + underflows,
        underflows=underflows,
        lattice=lattice._replace(limit=xp.where(is_lost, 0, lattice.limit)),
        offsets=0 * every,
        gaps=gap * every,
        tolerances=tolerance * every,
        lattice_tolerances=max(tolerance, 128 * precision) * every,
    )


def _scales(ordered: Any, count: int | None) -> Any:
    """Return a power of two near the spread of the costs that compete for a place."""
    xp = namespace(ordered)
    size = ordered.shape[1]
    competing = size if count is None else max(min(3 * count, size), 1)
    low = ordered[:, competing // 4]
    high = ordered[:, 3 * competing // 4]
    spread = (abs(low) + abs(high)) / 2 if count is None else high - low
    largest = xp.maximum(-ordered[:, 0], ordered[:, -1])
    fallback = abs(ordered - (0 if count is None else ordered[:, :1])).mean(axis=1)
    spread = xp.where(spread > 0, spread, xp.where(fallback > 0, fallback, largest))
    spread = xp.maximum(spread, xp.maximum(_SETTINGS.finest_scale * largest, _LEAST_SCALE))
    return xp.where(largest > 0, power_below(spread), 1.0)


def power_below(values: Any) -> Any:
    """Return the largest power of two that is at most each of these positive float64."""
    xp = namespace(values)
    return (values.view(xp.int64) & (0x7FF << 52)).view(xp.float64)


def _lattice(ordered: Any, scales: Any, precision: float) -> Lattice:
    """Find the coarsest lattice that fits the costs, among the fractions of their smallest gap.

    If none fits, the unit is the grain: the largest power of two that divides all the costs.
    """
    xp = namespace(ordered)
    sizes = abs(ordered)
    largest = sizes.max(axis=1)
    gaps = xp.concatenate([ordered[:, 1:] - ordered[:, :-1], sizes], axis=1)
    least_gap = xp.where(gaps > 8 * precision * largest[:, None], gaps, xp.inf).min(axis=1)
    least_gap = xp.where(largest > 0, least_gap, 1)
    grain = _grains(sizes)
    is_whole = largest <= _SETTINGS.most_units * grain
    divisions = xp.arange(1.0, _SETTINGS.most_divisions + 1, dtype=xp.float64)

    # The largest cost has many units, and so gives the unit to more digits than a gap does.
    counts = xp.maximum(xp.round(largest[:, None] / least_gap[:, None] * divisions[None]), 1)
    units = xp.where(largest > 0, largest, 1)[:, None] / counts
    each = sizes[:, None]
    misses = abs(each - xp.round(each / units[:, :, None]) * units[:, :, None])
    errors = (misses / xp.where(each > 0, each, 1)).max(axis=2)
    fits = (errors <= 4 * precision) & (counts * precision < 2.0**-10)
    unit = xp.where(fits, units, 0).max(axis=1)
    error = xp.where(fits & (units == unit[:, None]), errors, 0).max(axis=1)

    # Whole numbers of grains leave no doubt: there, a product that was rounded would have missed.
    grains = unit / grain
    is_exact = is_whole & (error == 0) & (grains == xp.round(grains))
    # A user who gives whole numbers means each of their digits.
    is_coarser = (unit > grain) & (is_exact | (grain * scales < 1))
    gains = xp.minimum(xp.maximum(ordered, 0).sum(axis=1), xp.maximum(-ordered, 0).sum(axis=1))
    return Lattice(
        xp.where(is_coarser, unit, grain),
        xp.where(is_coarser & ~is_exact, error + ROUNDING, 0),
        2 * gains * (1 + ordered.shape[1] * ROUNDING),
        _MOST_EXACT * xp.where(is_coarser & ~is_exact, unit, grain),
    )


def _grains(sizes: Any) -> Any:
    """Return the largest power of two that divides all of an instance's costs; 1 if all are 0."""
    xp = namespace(sizes)
    bits = sizes.view(xp.int64)
    is_power = bits & ((1 << 52) - 1) == 0
    # Clearing the last set bit of the fraction takes just that power of two off.
    last_digits = xp.where(is_power, sizes, sizes - (bits & (bits - 1)).view(xp.float64))
    grains = xp.where(sizes > 0, last_digits, xp.inf).min(axis=1)
    return xp.where(grains < xp.inf, grains, 1)
