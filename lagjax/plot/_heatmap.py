"""A sweep's gaps over two settings of one rule."""

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from lagjax._util.errors import InputError
from lagjax.plot._axes import PLAIN, axes, name
from lagjax.plot._sweep_view import Ranked

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable


_LEAST_GAP = 1e-4  # percent; the colours are logarithmic


def heatmap(
    sweep: Ranked, ax: "Axes | None" = None, *, x: str | None = None, y: str | None = None
) -> "Axes":
    """Draw the mean gap to the best bound over two settings.

    Each cell shows the best over any other settings. A random sample is drawn as points.

    Args:
        sweep: from `lagjax.sweep`.
        ax: the axes to draw on; by default new ones.
        x, y: two settings of one rule; by default those that vary most.

    Returns:
        The axes.

    >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
    >>> table = lagjax.sweep(star, "momentum:size=1,3,cycle=20,40", iterations=50)
    >>> lagjax.plot.heatmap(table, x="size").get_ylabel()
    'cycle'
    """
    if not (found := plane(sweep, x, y)):
        raise InputError("a heat map needs a rule with two settings that vary in the sweep")
    ax = axes(ax)
    members, x, y = found
    from matplotlib.colors import LogNorm

    points = np.array([[sweep.rules[at]._settings()[key] for key in (x, y)] for at in members])
    gaps = np.maximum([100 * sweep._standings[at]["mean_gap"] for at in members], _LEAST_GAP)
    norm = LogNorm(gaps.min(), max(gaps.max(), 10 * gaps.min()))
    (xs, columns), (ys, rows) = (np.unique(axis, return_inverse=True) for axis in points.T)
    drawn: ScalarMappable
    if len(xs) * len(ys) <= 2 * len(members):
        cells = np.full((len(ys), len(xs)), np.nan)
        np.fmin.at(cells, (rows, columns), gaps)
        drawn = ax.imshow(cells, origin="lower", aspect="auto", norm=norm, cmap="viridis_r")
        for axis, values in ((ax.xaxis, xs), (ax.yaxis, ys)):
            ticks = range(0, len(values), -(-len(values) // 8))
            axis.set_ticks(ticks, [f"{values[tick]:g}" for tick in ticks])
        best = columns[0], rows[0]
    else:
        drawn = ax.scatter(points[:, 0], points[:, 1], c=gaps, s=70, norm=norm, cmap="viridis_r")
        best = points[0]
        for scale, values in ((ax.set_xscale, xs), (ax.set_yscale, ys)):
            scale("log" if 0 < 5 * values[0] <= values[-1] else "linear")
    ax.plot(*best, "*", color="red", markeredgecolor="white", markersize=13)
    ax.figure.colorbar(drawn, ax=ax, label="mean gap to the best bound, %")
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(f"{name(sweep.rules[members[0]].name)} (the star ranks first)", **PLAIN)
    return ax


def plane(
    sweep: Ranked, x: str | None = None, y: str | None = None
) -> tuple[list[int], str, str] | None:
    """The best-ranked rule that varies in two settings: its members, best first, and the two."""
    for family in dict.fromkeys(sweep.rules[at].name for at in sweep._order):
        members = [at for at in sweep._order if sweep.rules[at].name == family]
        settings = [sweep.rules[at]._settings() for at in members]
        numeric = [k for k in settings[0] if all(isinstance(s.get(k), Real) for s in settings)]
        counts = {key: len({each[key] for each in settings}) for key in numeric}
        varying = sorted((key for key in counts if counts[key] > 1), key=lambda key: -counts[key])
        others = iter(key for key in varying if key not in (x, y))
        first = x or next(others, "")
        second = y or next(others, "")
        if first in varying and second in varying:
            return members, first, second
    return None
