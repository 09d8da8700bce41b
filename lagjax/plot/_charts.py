"""Draw charts of runs and sweeps. Users' names are plain text there, and never formulas."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from lagjax._api.result import Result
from lagjax._util.display import Record, printable
from lagjax._util.errors import InputError, require
from lagjax.rules import Rule
from subproblems.support.shapes import Matrix, Vector

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm

PLAIN: Record = {"parse_math": False, "usetex": False}
_LONGEST_NAME = 60


def axes(ax: "Axes | None") -> "Axes":
    """Return the given axes, or those of a new figure."""
    return ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def name(text: object) -> str:
    """Shorten a name for a picture."""
    shown = printable(str(text))
    return shown if len(shown) <= _LONGEST_NAME else shown[: _LONGEST_NAME - 1] + "…"


def legend(ax: "Axes", handles: Sequence["Artist"], names: Sequence[str], **options: Any) -> None:
    """Add a legend whose names are shown as they are, and never read as mathematics."""
    if not handles:
        return
    box = ax.legend(handles, ["-"] * len(names), fontsize="small", **options)
    for text, each in zip(box.get_texts(), names, strict=True):
        text.set(text=name(each), **PLAIN)


class Scored(Protocol):
    @property
    def reached(self) -> int | None:
        """Return the first iteration within the tolerance of the best bound."""

    @property
    def seconds(self) -> float | None:
        """Return the seconds until that iteration."""

    @property
    def gap(self) -> float | None: ...


@runtime_checkable
class Ranked(Protocol):
    rules: list[Rule]
    results: list[list[Result]]
    _tolerance: float

    def ranking(self) -> list[Record]: ...

    @property
    def _order(self) -> list[int]: ...

    @property
    def _names(self) -> list[str]: ...

    @property
    def _scores(self) -> Sequence[Sequence[Scored]]: ...

    @property
    def _standings(self) -> dict[int, Record]: ...

    @property
    def interrupted(self) -> bool: ...

    @property
    def _interruption(self) -> str: ...

    @property
    def _records(self) -> list[Record]: ...


# These functions draw convergence curves and performance profiles.

_NAMED = 6  # Further curves are grey.
_EFFORTS = {  # Each entry has a score's field, the least value that counts, and a label.
    "evaluations": ("reached", 1, "iterations ÷ the fewest"),
    "time": ("seconds", 1e-6, "time ÷ the least"),
}


def convergence(
    results: Result | Iterable[Result] | Ranked, ax: "Axes | None" = None, *, instance: int = 0
) -> "Axes":
    """Draw the best bound after each iteration.

    Args:
        results: a result, a list of them, or a sweep.
        ax: the axes to draw on; by default new ones.
        instance: which of a sweep's instances.

    Returns:
        The axes.

    >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
    >>> lagjax.plot.convergence(lagjax.bound(star)).get_xlabel()
    'iteration'
    """
    ax = axes(ax)
    if isinstance(results, Ranked):
        named = [(results._names[at], results.results[instance][at]) for at in results._order]
    else:
        named = _named([results] if isinstance(results, Result) else list(results))
    named = [(label, result) for label, result in named if len(result.history)]
    # The bounds of different instances do not share a scale.
    several = len({result.instance for _, result in named}) > 1
    lines = []
    for rank, (_, result) in enumerate(named):
        values = result.history
        if several:
            values = 100 * (values - values[-1]) / (abs(values[-1]) or 1)
        steps = np.arange(1, len(values) + 1)
        lines += ax.plot(steps, values, marker="o", markevery=[-1], markersize=3, **_style(rank))
    labels = [label for label, _ in named[:_NAMED]]
    lines = lines[:_NAMED]
    maximises = any(result._maximises for _, result in named)
    costs = [result.lower_bound if maximises else result.upper_bound for _, result in named]
    if len(named) == 1 and costs[0] is not None:
        lines.append(ax.axhline(costs[0], color="black", linestyle="--", linewidth=1))
        labels.append("best solution")
    ax.set(xscale="log", xlabel="iteration")
    side = "upper bound" if maximises else "lower bound"
    ax.set_ylabel("% from the final bound" if several else side)
    ax.set_title(name(named[0][1].instance) if named and not several else "", **PLAIN)
    if not named:
        ax.text(0.5, 0.5, "no iterations to show", ha="center", transform=ax.transAxes)
    legend(ax, lines, labels, loc="lower right")
    return ax


def efforts(sweep: Ranked, by: str, *others: str) -> Matrix:
    """Return each rule's effort to reach each instance's best bound, or infinity if it does not."""
    if by not in _EFFORTS:
        raise InputError(f"by must be {' or '.join([*others, *_EFFORTS])}, not {by!r}")
    field, least, _ = _EFFORTS[by]
    spent = np.array([[getattr(score, field) for score in row] for row in sweep._scores], float)
    return np.maximum(np.nan_to_num(spent, nan=np.inf), least).reshape(-1, len(sweep.rules))


def profile(sweep: Ranked, ax: "Axes | None" = None, *, by: str = "evaluations") -> "Axes":
    """Draw a performance profile (Dolan and Moré, 2002).

    For each rule, it shows the share of instances on which that rule reaches the best bound within
    a factor of the least effort.

    Args:
        sweep: from `lagjax.sweep`.
        ax: the axes to draw on; by default new ones.
        by: "evaluations" or "time".

    Returns:
        The axes.

    >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
    >>> table = lagjax.sweep(star, "momentum:size=1,3", iterations=50)
    >>> lagjax.plot.profile(table).get_ylabel()
    'share of instances'
    """
    spent = efforts(sweep, by)
    spent = spent[np.isfinite(spent).any(axis=1)]
    ratios = spent / spent.min(axis=1, keepdims=True)
    ax = axes(ax)
    end = 1.5 * max(ratios[np.isfinite(ratios)].max(initial=1), 2)
    lines = []
    for rank, index in enumerate(sweep._order):
        finite = np.sort(ratios[np.isfinite(ratios[:, index]), index])
        shares = np.arange(len(finite) + 1) / len(ratios)
        lines += ax.step([1, *finite, end], [*shares, shares[-1]], where="post", **_style(rank))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlabel=_EFFORTS[by][2], ylabel="share of instances", ylim=(-0.03, 1.03))
    ax.set_title(f"Reaching the best bound, to {100 * sweep._tolerance:g}%")
    legend(
        ax, lines[:_NAMED], [sweep._names[at] for at in sweep._order[:_NAMED]], loc="lower right"
    )
    return ax


def _named(results: Sequence[Result]) -> list[tuple[str, Result]]:
    """Label each result by what sets it apart from the others."""
    fields = "instance", "method", "rule"
    varying = [f for f in fields if len({getattr(r, f) for r in results}) > 1] or ["method"]
    enough = len({getattr(result, varying[0]) for result in results}) == len(results)
    varying = varying[:1] if enough else varying
    return [(" ".join(str(getattr(r, field)) for field in varying), r) for r in results]


def _style(rank: int) -> Record:
    """Give the best few curves a colour each, and draw the rest in grey behind them."""
    if rank < _NAMED:
        return {"color": f"C{rank}", "zorder": 3 - rank / _NAMED}
    return {"color": "0.8", "linewidth": 0.7, "zorder": 1}


# These functions draw a sweep's outcome over two settings of one rule.

_LEAST_GAP = 1e-4  # The unit is percent, and the colours are logarithmic.


class _ColourGroup(NamedTuple):
    """A group holds the settings that share a colour scale."""

    values: Vector  # They are NaN for the other settings.
    colours: str
    label: str

    def norm(self) -> "LogNorm":
        """Return a logarithmic scale of colours for these values."""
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
    if not (varied := plane(sweep, x, y)):
        raise InputError("a heat map needs a rule with two settings that vary in the sweep")
    ax = axes(ax)
    members, x, y = varied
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


def _layers(standings: list[Record]) -> list[_ColourGroup]:
    """Colour the rules that reached every best bound by iterations, and the rest by gap."""
    reached = np.array([row["reached"] == row["instances"] for row in standings])
    gaps = np.maximum([100 * row["mean_gap"] for row in standings], _LEAST_GAP)
    iterations = np.array([row["mean_iterations_to_best"] or 1 for row in standings], float)
    layers = [
        _ColourGroup(np.where(reached, np.nan, gaps), "Greys", "the others: mean gap, %"),
        _ColourGroup(
            np.where(reached, iterations, np.nan), "viridis_r", "iterations to the best bound"
        ),
    ]
    return [layer for layer in layers if np.isfinite(layer.values).any()]


def _cells(ax: "Axes", points: Matrix, layer: _ColourGroup) -> "ScalarMappable":
    """Draw a grid of settings as coloured cells."""
    columns, rows = _places(points).T
    cells = np.full((rows.max() + 1, columns.max() + 1), np.nan)
    cells[rows, columns] = layer.values
    for axis, values in zip((ax.xaxis, ax.yaxis), map(np.unique, points.T), strict=True):
        ticks = range(0, len(values), -(-len(values) // 8))
        axis.set_ticks(ticks, [f"{values[tick]:g}" for tick in ticks])
    return ax.imshow(cells, origin="lower", aspect="auto", norm=layer.norm(), cmap=layer.colours)


def _points(ax: "Axes", points: Matrix, layer: _ColourGroup) -> "ScalarMappable":
    """Draw scattered settings as coloured dots, on logarithmic axes where they range widely."""
    for scale, values in zip((ax.set_xscale, ax.set_yscale), points.T, strict=True):
        scale("log" if 0 < 5 * values.min() <= values.max() else "linear")
    shown = np.isfinite(layer.values)
    xs, ys = points[shown].T
    return ax.scatter(
        xs, ys, s=70, c=layer.values[shown], norm=layer.norm(), cmap=layer.colours, edgecolors="0.4"
    )


def _places(points: Matrix) -> Matrix:
    """Return each point's column and row on the grid."""
    return np.column_stack([np.unique(axis, return_inverse=True)[1] for axis in points.T])


def plane(
    sweep: Ranked, x: str | None = None, y: str | None = None
) -> tuple[list[int], str, str] | None:
    """Find the best rule that varies in two settings.

    Return its members, best first, and the two.
    """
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
