"""A sweep's outcome over two settings of one rule."""

from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax.plot._axes import PLAIN, axes, name
from lagjax.plot._sweep_view import Ranked
from subproblems.support.shapes import Matrix, Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm


_LEAST_GAP = 1e-4  # percent; the colours are logarithmic


class _Layer(NamedTuple):
    """The settings that share a colour scale."""

    values: Vector  # NaN for the others
    colours: str
    label: str

    def norm(self) -> "LogNorm":
        from matplotlib.colors import LogNorm

        least = np.nanmin(self.values)
        # The palest grey would look like a missing cell.
        floor = least / 3 if self.colours == "Greys" else least
        return LogNorm(floor, max(np.nanmax(self.values), 2 * least))


def heatmap(
    sweep: Ranked, ax: "Axes | None" = None, *, x: str | None = None, y: str | None = None
) -> "Axes":
    """Draw how well a rule does over two of its settings.

    Those that reach the best bound on every instance show their iterations, in colour. The others
    show their mean gap, in grey. Each cell has the best over any further settings. A random
    sample is drawn as points.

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
    best_first: dict[tuple[float, float], Record] = {}
    for member in members:
        settings = sweep.rules[member]._settings()
        best_first.setdefault((settings[x], settings[y]), sweep._standings[member])
    points = np.array(list(best_first))
    on_grid = len(set(points[:, 0])) * len(set(points[:, 1])) <= 2 * len(points)
    draw = _cells if on_grid else _points
    for layer in _layers(list(best_first.values())):
        ax.figure.colorbar(draw(ax, points, layer), ax=ax, label=layer.label)
    best = _places(points)[0] if on_grid else points[0]
    ax.plot(*best, "*", color="red", markeredgecolor="white", markersize=13)
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(f"{name(sweep.rules[members[0]].name)} (the star ranks first)", **PLAIN)
    return ax


def _layers(standings: list[Record]) -> list[_Layer]:
    reached = np.array([row["reached"] == row["instances"] for row in standings])
    gaps = np.maximum([100 * row["mean_gap"] for row in standings], _LEAST_GAP)
    iterations = np.array([row["mean_iterations_to_best"] or 1 for row in standings], float)
    layers = [
        _Layer(np.where(reached, np.nan, gaps), "Greys", "the others: mean gap, %"),
        _Layer(np.where(reached, iterations, np.nan), "viridis_r", "iterations to the best bound"),
    ]
    return [layer for layer in layers if np.isfinite(layer.values).any()]


def _cells(ax: "Axes", points: Matrix, layer: _Layer) -> "ScalarMappable":
    columns, rows = _places(points).T
    cells = np.full((rows.max() + 1, columns.max() + 1), np.nan)
    cells[rows, columns] = layer.values
    for axis, values in zip((ax.xaxis, ax.yaxis), map(np.unique, points.T), strict=True):
        ticks = range(0, len(values), -(-len(values) // 8))
        axis.set_ticks(ticks, [f"{values[tick]:g}" for tick in ticks])
    return ax.imshow(cells, origin="lower", aspect="auto", norm=layer.norm(), cmap=layer.colours)


def _points(ax: "Axes", points: Matrix, layer: _Layer) -> "ScalarMappable":
    for scale, values in zip((ax.set_xscale, ax.set_yscale), points.T, strict=True):
        scale("log" if 0 < 5 * values.min() <= values.max() else "linear")
    shown = np.isfinite(layer.values)
    xs, ys = points[shown].T
    return ax.scatter(
        xs, ys, s=70, c=layer.values[shown], norm=layer.norm(), cmap=layer.colours, edgecolors="0.4"
    )


def _places(points: Matrix) -> Matrix:
    """Each point's column and row on the grid."""
    return np.column_stack([np.unique(axis, return_inverse=True)[1] for axis in points.T])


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
