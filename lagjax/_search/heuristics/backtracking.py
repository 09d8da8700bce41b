"""Find a first solution by propagation and restarts, where the rows leave only a few.

Set partitioning is such a problem. The search starts from a relaxation's rounded point. It takes a
broken row with few ways to mend it, changes the likeliest of its variables, propagates, and
backtracks on a dead end. Rows that cause dead ends are taken sooner after that (Boussemart, Hemery,
Lecoutre and Sais, 2004).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from lagjax._bounds.core import promising
from lagjax._model import SparseRows, StandardModel
from subproblems.support.clock import Deadline
from subproblems.support.ragged import ranges
from subproblems.support.shapes import Indices, Mask, PerRow, PerVariable


@dataclass(frozen=True)
class BacktrackingSettings:
    """The tuned numbers here steer the backtracking."""

    first_core: int = 8  # The first attempt has this many variables for each row.
    core_growth: float = 1.5  # The core grows by this factor from one attempt to the next.
    # A core with more entries than this grows only if it has no solution.
    most_entries: int = 200_000
    attempts: int = 24
    dead_ends: int = 30  # The first attempt gives up after this many dead ends.
    patience_growth: float = 1.2  # That number grows by this factor from one attempt to the next.
    round_dead_ends: int = 600  # This many dead ends count as one round of local search.
    noise: float = 0.3  # The random factors on the variables' merits have this spread.
    # A row may be off by this share of its largest entry; the exact check comes later.
    slack: float = 1e-9


_SETTINGS = BacktrackingSettings()


def backtracking_rounds(
    model: StandardModel,
    prices: PerVariable,
    point: PerVariable,
    random: Generator,
    deadline: Deadline,
) -> Iterator[list[Indices]]:
    """Yield rounds until one has a solution. The oracle's set must be given by rows."""
    if (oracle_rows := model.oracle.as_rows()) is None:
        return
    rows = SparseRows.stacked(model.num_variables, [*model.rows, oracle_rows])
    rows = rows.divided(rows.largest_entries)
    weights = np.ones(len(rows.limits))
    size = _SETTINGS.first_core * (len(rows.limits) + int(point.sum()) + 1)
    dead_ends = 0.0  # This counts the dead ends of the current round.
    for attempt in range(_SETTINGS.attempts):
        if not deadline.left:
            break
        kept = _core(model, prices, point, size)
        noise = random.lognormal(0, _SETTINGS.noise * (attempt > 0), np.count_nonzero(kept))
        core = _relative_to_choices(rows.restricted(kept))
        search = _Backtracking(
            core, point[kept] > 0.5, _doubts(prices, point)[kept] * noise, weights
        )
        patience = _SETTINGS.dead_ends * _SETTINGS.patience_growth**attempt
        if (chosen := search.run(patience, deadline)) is not None:
            yield [np.flatnonzero(kept)[chosen]]
            return
        if search.is_exhausted and kept.all():
            break
        if search.is_exhausted or len(core.variables) < _SETTINGS.most_entries:
            size = int(size * _SETTINGS.core_growth)
        # A long attempt counts as several rounds, so that a caller's budget of rounds holds.
        rounds, dead_ends = divmod(dead_ends + patience, _SETTINGS.round_dead_ends)
        yield from [[]] * int(rounds)
    yield []


def _core(model: StandardModel, prices: PerVariable, point: PerVariable, size: int) -> Mask:
    """Mark about so many promising variables, and those that the point uses."""
    kept = (point > 0.01) | (size >= model.num_variables)
    if size < model.num_variables:
        kept[promising(model, prices, model.oracle.cheapest(prices), size)] = True
    return kept


def _relative_to_choices(rows: SparseRows) -> SparseRows:
    """Return the same rows, with the entries of each choice counted from its most helpful one.

    A choice is a row that takes exactly one of its variables. Propagation would otherwise reckon
    that all of them can help an inequality at once.
    """
    matrix = rows.matrix
    lengths = np.diff(matrix.indptr)
    is_plain = np.bincount(rows.owners, rows.coefficients != 1, len(lengths)) == 0
    choices = np.full(rows.size, -1)
    for row in np.flatnonzero(is_plain & (rows.lower_limits == 1) & (rows.limits == 1)).tolist():
        members = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
        if np.all(choices[members] < 0):
            choices[members] = row
    # With these signs, each inequality is an upper limit.
    signs = (rows.lower_limits == -np.inf) - 1.0 * (rows.limits == np.inf)
    entries = np.flatnonzero(
        (choices[rows.variables] >= 0) & ((signs != 0) & ~is_plain)[rows.owners]
    )
    if not len(entries):
        return rows
    keys = rows.owners[entries].astype(np.int64) * len(lengths) + choices[rows.variables[entries]]
    keys, pairs, counts = np.unique(keys, return_inverse=True, return_counts=True)
    owners, choice = np.divmod(keys, len(lengths))
    least = np.full(len(keys), np.inf)
    np.minimum.at(least, pairs, signs[rows.owners[entries]] * rows.coefficients[entries])
    shifts = np.where(counts == lengths[choice], signs[owners] * least, 0)
    values = rows.coefficients.copy()
    values[entries] -= shifts[pairs]
    totals = np.bincount(owners, shifts, len(lengths))
    limits = rows.limits - totals, rows.lower_limits - totals
    shifted = SparseRows(rows.size, rows.owners, rows.variables, values, *limits)
    return shifted.divided(shifted.largest_entries)


def _doubts(prices: PerVariable, point: PerVariable) -> PerVariable:
    """Rate how much speaks against changing each variable: by the point, and then by its price."""
    sizes = np.abs(prices)
    return np.abs(point - 0.5) + 0.01 + np.sqrt(sizes / (np.median(sizes) or 1.0))


class _PartialChoice(NamedTuple):
    """A partial choice has decided some variables, and the free ones have their rounded values."""

    values: Mask
    is_free: Mask
    loads: PerRow  # These are the rows' loads under `values`.
    # Any choice of the free variables gives each row a load between `least` and `most`.
    least: PerRow
    most: PerRow
    choices: PerRow  # Each row has this many free variables.


class _Backtracking:
    """An attempt works on a core of the variables. It adds to the rows' `weights`."""

    is_exhausted = False  # It has shown that the core has no solution.

    def __init__(
        self, rows: SparseRows, rounded: Mask, doubts: PerVariable, weights: PerRow
    ) -> None:
        self._by_row = rows.matrix
        self._by_column = rows.matrix.tocsc()
        self._lower = rows.lower_limits - _SETTINGS.slack
        self._upper = rows.limits + _SETTINGS.slack
        self._doubts = doubts
        self._weights = weights
        count = len(weights)
        self._root = _PartialChoice(
            rounded,
            np.ones(len(rounded), bool),
            rows.loads(1.0 * rounded),
            np.bincount(rows.owners, np.minimum(rows.coefficients, 0), count),
            np.bincount(rows.owners, np.maximum(rows.coefficients, 0), count),
            np.bincount(rows.owners, minlength=count),
        )

    def run(self, patience: float, deadline: Deadline) -> Mask | None:
        """Return a solution, or None once it has met so many dead ends."""
        node = self._propagated(self._root, np.arange(len(self._weights)))
        # Each untried node comes with a variable that is to keep its value there.
        untried: list[tuple[_PartialChoice, int]] = []
        while deadline.left and patience > 0:
            if node is None:
                if not untried:
                    self.is_exhausted = True
                    return None
                patience -= 1
                parent, variable = untried.pop()
                node = self._branch(parent, variable, parent.values[variable])
            elif (row := self._broken_row(node)) is None:
                return node.values
            elif (mender := self._mender(node, row)) is None:
                node = None
            else:
                untried.append((node, mender))
                node = self._branch(node, mender, not node.values[mender])
        return None

    def _broken_row(self, node: _PartialChoice) -> int | None:
        """Return the broken row with the fewest free variables for its weight, or None."""
        broken = np.flatnonzero((node.loads < self._lower) | (node.loads > self._upper))
        if not len(broken):
            return None
        return int(broken[np.argmin(node.choices[broken] / self._weights[broken])])

    def _mender(self, node: _PartialChoice, row: int) -> int | None:
        """Return the likeliest free variable whose change moves the row towards its limits."""
        entries = slice(*self._by_row.indptr[row : row + 2])
        variables = self._by_row.indices[entries]
        rises = (self._by_row.data[entries] > 0) != node.values[variables]
        helps = node.is_free[variables] & (rises == (node.loads[row] < self._lower[row]))
        menders = variables[helps]
        return int(menders[self._doubts[menders].argmin()]) if len(menders) else None

    def _branch(self, node: _PartialChoice, variable: int, value: bool) -> _PartialChoice | None:
        """Fix one variable and propagate, or return None if that leaves no solution."""
        return self._propagated(*self._decided(node, np.array([variable]), np.array([value])))

    def _decided(
        self, node: _PartialChoice, variables: Indices, values: Mask
    ) -> tuple[_PartialChoice, Indices]:
        """Return the node with these free variables decided, and the rows that they are in."""
        starts = self._by_column.indptr[variables]
        lengths = self._by_column.indptr[variables + 1] - starts
        entries = ranges(starts, lengths)
        rows = self._by_column.indices[entries]
        coefficients = self._by_column.data[entries]
        taken = coefficients * values.repeat(lengths)

        def sums(terms: np.ndarray | None) -> PerRow:
            return np.bincount(rows, terms, len(self._weights))

        counts = sums(None)
        child = _PartialChoice(
            node.values.copy(),
            node.is_free.copy(),
            node.loads + sums(taken - coefficients * node.values[variables].repeat(lengths)),
            node.least + sums(taken - np.minimum(coefficients, 0)),
            node.most + sums(taken - np.maximum(coefficients, 0)),
            node.choices - counts,
        )
        child.values[variables] = values
        child.is_free[variables] = False
        return child, np.flatnonzero(counts)

    def _propagated(self, node: _PartialChoice, rows: Indices) -> _PartialChoice | None:
        """Decide each variable that a row leaves one value, or return None at a dead end."""
        while True:
            above = self._upper[rows] - node.least[rows]
            below = node.most[rows] - self._lower[rows]
            room = np.minimum(above, below)
            if (room < 0).any():
                self._weights[rows[room < 0]] += 1
                return None
            is_tight = (room < 1) & (node.choices[rows] > 0)  # No entry is larger than 1.
            tight = rows[is_tight]
            starts = self._by_row.indptr[tight]
            lengths = self._by_row.indptr[tight + 1] - starts
            entries = ranges(starts, lengths)
            variables = self._by_row.indices[entries]
            coefficients = self._by_row.data[entries]
            is_forced = node.is_free[variables]
            is_forced &= np.abs(coefficients) > room[is_tight].repeat(lengths)
            if not is_forced.any():
                return node
            # If two rows want different values, the second shows that as a dead end.
            values = (coefficients > 0) == (below < above)[is_tight].repeat(lengths)
            forced, firsts = np.unique(variables[is_forced], return_index=True)
            node, rows = self._decided(node, forced, values[is_forced][firsts])
