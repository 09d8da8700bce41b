"""Linear inequalities, as separation routines return them."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from subproblems.support.shapes import Vector

WALL_CLOCK = 2  # as SCIP names it; the LP solver's own default is the process's CPU time
VIOLATION = 1e-5  # less is within an LP solver's tolerance


class Row(NamedTuple):
    """Σ coefficients · x[indices] ≤ limit. With no coefficients, all are 1."""

    indices: tuple[int, ...]
    limit: float
    coefficients: tuple[float, ...] | None = None

    @property
    def key(self) -> Hashable:
        """Equal for two that say the same. Of a clique or a cycle, the members tell."""
        return (
            (frozenset(self.terms()), self.limit) if self.coefficients else frozenset(self.indices)
        )

    def terms(self) -> Iterable[tuple[int, float]]:
        return zip(self.indices, self.coefficients or (1,) * len(self.indices), strict=True)

    def violation(self, point: Vector) -> float:
        values = point[list(self.indices)]
        return float(values @ self.coefficients if self.coefficients else values.sum()) - self.limit


Separator = Callable[[np.ndarray], Sequence[Row]]


def near_orthogonal(rows: Sequence[Row], point: Vector, cosine: float) -> list[Row]:
    """The most violated of rows with unit coefficients, and those nearly orthogonal to it.

    This is the filter of Samer and Urrutia (2015), §3.3.
    """
    if not rows:
        return []
    best = max(rows, key=lambda row: row.violation(point))
    inside = set(best.indices)

    def apart(row: Row) -> bool:
        shared = len(inside.intersection(row.indices))
        return shared <= cosine * math.sqrt(len(inside) * len(row.indices))

    return [best, *filter(apart, rows)]


class Outcome(NamedTuple):
    bound: float  # the dual bound, less its allowance; infinite if there is no solution
    solutions: list[np.ndarray]  # the indices at 1, best first
    finished: bool
    nodes: int
