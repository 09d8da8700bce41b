"""Hold linear inequalities in the forms in which separation routines return them."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from subproblems.support.ragged import ranges
from subproblems.support.shapes import Indices, Mask, Vector

WALL_CLOCK = 2  # This is SCIP's code for it. The LP solver's own default is the process's CPU time.
VIOLATION = 1e-5  # A smaller violation is within an LP solver's tolerance.


class Row(NamedTuple):
    """A row says Σ coefficients · x[indices] ≤ limit. With no coefficients, all are 1."""

    indices: tuple[int, ...]
    limit: float
    coefficients: tuple[float, ...] | None = None

    def terms(self) -> Iterable[tuple[int, float]]:
        """Pair each of the row's variables with its coefficient."""
        return zip(self.indices, self.coefficients or (1,) * len(self.indices), strict=True)

    def violation(self, point: Vector) -> float:
        """Return how far the point's sum is above the limit."""
        values = point[list(self.indices)]
        return float(values @ self.coefficients if self.coefficients else values.sum()) - self.limit


class RowArrays(NamedTuple):
    """Row arrays hold many rows, with their entries one after another."""

    lengths: Indices
    limits: Vector
    indices: Indices
    coefficients: Vector  # They are NaN in a row that has none.

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "RowArrays":
        """Pack a list of rows into flat arrays. NaN marks the coefficients of a plain row."""
        values = (row.coefficients or (math.nan,) * len(row.indices) for row in rows)
        return cls(
            np.array([len(row.indices) for row in rows], int),
            np.array([row.limit for row in rows], float),
            np.fromiter(chain.from_iterable(row.indices for row in rows), int),
            np.fromiter(chain.from_iterable(values), float),
        )

    @classmethod
    def of_members(cls, members: np.ndarray, limits: Vector) -> "RowArrays":
        """Make rows from a line of members for each, in which negative entries are padding."""
        indices = members[members >= 0].astype(int)
        lengths = np.count_nonzero(members >= 0, axis=1)
        return cls(lengths, limits.astype(float), indices, np.full(len(indices), math.nan))

    @classmethod
    def joined(cls, parts: Iterable["RowArrays"]) -> "RowArrays":
        return cls(*map(np.concatenate, zip(cls.of([]), *parts, strict=True)))

    def listed(self) -> list[Row]:
        """Unpack the arrays into a list of rows."""
        indices = self.indices.tolist()
        values = self.coefficients.tolist()
        places = map(slice, self._starts.tolist(), np.cumsum(self.lengths).tolist())
        return [
            Row(tuple(indices[span]), int(limit))
            if is_plain
            else Row(tuple(indices[span]), limit, tuple(values[span]))
            for span, limit, is_plain in zip(
                places, self.limits.tolist(), self.are_plain, strict=True
            )
        ]

    def taken(self, rows: Indices) -> "RowArrays":
        """Return only these rows, in this order."""
        entries = ranges(self._starts[rows], self.lengths[rows])
        return RowArrays(
            self.lengths[rows], self.limits[rows], self.indices[entries], self.coefficients[entries]
        )

    def distinct(self) -> Indices:
        """Return the indices of the rows that repeat no earlier one, in order."""
        return np.sort(np.unique(self.keys, return_index=True)[1])

    def violations(self, point: Vector) -> Vector:
        """Return how far the point's sum is above each row's limit."""
        terms = self.values * point[self.indices]
        return np.bincount(self.owners, terms, len(self.limits)) - self.limits

    @property
    def owners(self) -> Indices:
        """Return the row of each entry."""
        return np.arange(len(self.lengths)).repeat(self.lengths)

    @property
    def values(self) -> Vector:
        """Return the coefficients, with 1 for those of plain rows."""
        return np.where(np.isnan(self.coefficients), 1, self.coefficients)

    @property
    def are_plain(self) -> Mask:
        """Tell for each row whether it has no coefficients."""
        return np.isnan(np.append(self.coefficients, 0)[self._starts]) | (self.lengths == 0)

    @property
    def keys(self) -> np.ndarray:
        """Hash each row, whatever the order of its entries. A collision only loses a row."""
        terms = _mixed(_mixed(self.indices.astype(np.uint64) + 1) ^ self.values.view(np.uint64))
        sums = np.append(np.uint64(0), np.cumsum(terms))
        return (
            sums[np.cumsum(self.lengths)] - sums[self._starts] + _mixed(self.limits.view(np.uint64))
        )

    @property
    def _starts(self) -> Indices:
        return np.cumsum(self.lengths) - self.lengths


def _mixed(words: np.ndarray) -> np.ndarray:
    """Mix bits by the odd number nearest to 2⁶⁴ over the golden ratio (Knuth)."""
    words = (words ^ (words >> 32)) * np.uint64(0x9E3779B97F4A7C15)
    return words ^ (words >> 29)


Separator = Callable[[np.ndarray], Sequence[Row]]


def near_orthogonal(rows: Sequence[Row], point: Vector, cosine: float) -> list[Row]:
    """Keep the most violated of rows with unit coefficients, and those nearly orthogonal to it.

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


class ScipOutcome(NamedTuple):
    bound: float  # This is the dual bound less its allowance, and infinite if there is no solution.
    solutions: list[np.ndarray]  # Each lists its indices at 1, and the best comes first.
    finished: bool
    nodes: int
