"""Convergence curves and performance profiles."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from lagjax._api.result import Result
from lagjax._util.display import Record
from lagjax.plot._axes import PLAIN, axes, legend, name
from lagjax.plot._sweep_view import Ranked

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NAMED = 6  # further curves are grey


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
        ax.text(0.5, 0.5, "no iterations ran", ha="center", transform=ax.transAxes)
    legend(ax, lines, labels, loc="lower right")
    return ax


def profile(sweep: Ranked, ax: "Axes | None" = None) -> "Axes":
    """For each rule, the share of instances on which it reaches the best bound within a factor of
    the fewest iterations (Dolan and Moré, 2002).

    Args:
        sweep: from `lagjax.sweep`.
        ax: the axes to draw on; by default new ones.

    Returns:
        The axes.

    >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
    >>> table = lagjax.sweep(star, "momentum:size=1,3", iterations=50)
    >>> lagjax.plot.profile(table).get_ylabel()
    'share of instances'
    """
    ax = axes(ax)
    counts = [
        [np.inf if s.reached is None else max(s.reached, 1) for s in r] for r in sweep._scores
    ]
    counts = [row for row in counts if min(row) < np.inf]
    ratios = np.array([np.divide(row, min(row)) for row in counts]).reshape(-1, len(sweep.rules))
    end = 1.5 * max(ratios[np.isfinite(ratios)].max(initial=1), 2)
    lines = []
    for rank, index in enumerate(sweep._order):
        finite = np.sort(ratios[np.isfinite(ratios[:, index]), index])
        shares = np.arange(len(finite) + 1) / len(ratios)
        lines += ax.step([1, *finite, end], [*shares, shares[-1]], where="post", **_style(rank))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="iterations ÷ the fewest", ylabel="share of instances", ylim=(-0.03, 1.03))
    ax.set_title(f"Reaching the best bound, to {100 * sweep._tolerance:g}%")
    legend(
        ax, lines[:_NAMED], [sweep._names[at] for at in sweep._order[:_NAMED]], loc="lower right"
    )
    return ax


def _named(results: Sequence[Result]) -> list[tuple[str, Result]]:
    """Each result under what sets it apart."""
    fields = "instance", "method", "rule"
    varying = [f for f in fields if len({getattr(r, f) for r in results}) > 1] or ["method"]
    enough = len({getattr(result, varying[0]) for result in results}) == len(results)
    varying = varying[:1] if enough else varying
    return [(" ".join(str(getattr(r, field)) for field in varying), r) for r in results]


def _style(rank: int) -> Record:
    if rank < _NAMED:
        return {"color": f"C{rank}", "zorder": 3 - rank / _NAMED}
    return {"color": "0.8", "linewidth": 0.7, "zorder": 1}
