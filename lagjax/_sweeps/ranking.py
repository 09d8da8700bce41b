"""Measure how far each run stays from its instance's best bound, and decide which rule wins."""

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagjax._api.result import Result
from lagjax._util.display import Record
from lagjax._util.errors import InputError

CRITERIA = "gap", "dual_gap"


class Score(NamedTuple):
    # This is the gap to the instance's best bound: None with no bound, or if the run was cut short.
    gap: float | None
    reached: int | None  # This is the first iteration within the tolerance of that bound.
    # It took this long until then, if all iterations take equally long.
    seconds: float | None = None
    doubt: float = 1.0  # This is the least `dual_gap` at which it would have stopped.


def check_criterion(name: str) -> None:
    if name not in CRITERIA:
        raise InputError(f"rank_by must be {' or '.join(CRITERIA)}, not {name!r}")


def scores(results: Sequence[Result], tolerance: float) -> list[Score]:
    """Score all the runs on one instance."""
    values = [math.inf if r.status == "infeasible" else r._proved for r in results]
    best = max((value for value in values if value is not None), default=math.inf)
    # Where the best bound is near zero, the climb to it is the better yardstick.
    start = max((r._rising_history[0] for r in results if len(r.history)), default=best)
    size = max(abs(best), best - start) or 1.0

    def distance(result: Result, value: float) -> tuple[float, int | None]:
        """Return a run's gap to the best bound, and the iteration at which it got there, if any."""
        stored = result._stored or {}
        if stored.get("gap_to_best") is not None and not stored.get("history"):
            return stored["gap_to_best"], stored["iterations_to_best"]
        if best == math.inf:
            return (0.0, result.iterations) if value == best else (1.0, None)
        if (gap := float((best - value) / size)) > tolerance:
            return gap, None
        if not len(result.history):
            return gap, result.iterations
        behind = int(np.sum((best - result._rising_history) / size > tolerance))
        return gap, min(behind + 1, result.iterations)

    def score(result: Result, value: float | None) -> Score:
        """Score one run. Its seconds to the best bound are estimated from its iterations."""
        if value is None or result.status == "interrupted":
            return Score(None, None)
        gap, reached = distance(result, value)
        if reached is None:
            return Score(gap, None, None, _doubt(result))
        share = reached / result.iterations if result.iterations else 1
        return Score(gap, reached, share * result.seconds, _doubt(result))

    return [score(result, value) for result, value in zip(results, values, strict=True)]


def _doubt(result: Result) -> float:
    """Say how far from its dual optimum a run may be, from 0 to 1. Unknown counts as 1."""
    if result.dual_gap is None or result.dual_violation is None:
        return 1.0
    return min(max(result.dual_gap, result.dual_violation**2), 1.0)


def ended(table: Sequence[Sequence[Result]]) -> list[list[bool]]:
    """Mark the runs that were not interrupted."""
    return [[result.status != "interrupted" for result in row] for row in table]


def standings(table: Sequence[Sequence[Result]], tolerance: float) -> dict[int, Record]:
    """Return each rule's standing, from a table with a row for each instance.

    It compares the rules that have ended a run, on the instances where they all have.
    """
    done = np.array(ended(table), bool, ndmin=2)
    rules = np.flatnonzero(done.any(axis=0)).tolist()
    shared = (row for row, has_ended in zip(table, done, strict=False) if has_ended[rules].all())
    scored = (scores([row[at] for at in rules], tolerance) for row in shared)
    counted = [row for row in scored if any(score.gap is not None for score in row)]
    return dict(zip(rules, map(_standing, zip(*counted, strict=True)), strict=False))


def _standing(column: Sequence[Score]) -> Record:
    """Sum up one contender's scores over the instances. A run with no bound has a gap of 1."""
    gaps = [1.0 if score.gap is None else score.gap for score in column]
    reached = [score.reached for score in column if score.reached is not None]
    seconds = [score.seconds for score in column if score.seconds is not None]
    return {
        "mean_gap": statistics.fmean(gaps),
        "worst_gap": max(gaps),
        "reached": len(reached),
        "instances": len(column),
        "mean_iterations_to_best": statistics.fmean(reached) if reached else None,
        "mean_seconds_to_best": statistics.fmean(seconds) if seconds else None,
        "mean_dual_gap": statistics.fmean(score.doubt for score in column),
    }


def merit(row: Record, criterion: str) -> tuple[float, ...]:
    """Return a key to rank a rule by, least first. Rules that always reach the best bound tie."""
    if criterion == "dual_gap":
        return row["mean_dual_gap"], *merit(row, "gap")
    if row["reached"] == row["instances"]:
        return 0.0, row["mean_iterations_to_best"]
    return row["mean_gap"], row["mean_iterations_to_best"] or math.inf
