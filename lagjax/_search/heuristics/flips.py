"""Find a general model's solutions by flipping single variables, or by asking its oracle again."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lagjax._bounds.core import promising
from lagjax._model import Fixings, SparseRows, StandardModel
from lagjax._util.needs import Needs
from subproblems.support.clock import Deadline
from subproblems.support.ragged import ranges
from subproblems.support.shapes import Indices, Mask, PerVariable


@dataclass(frozen=True)
class FlipSettings:
    """Hold the tuned numbers of the search that flips single variables."""

    # With more entries in the rows, only the promising variables flip.
    most_entries: int = 30_000
    # Mending looks at this many variables for each row and each chosen variable.
    mending_core: int = 3
    # Mending gives up after this many rounds without progress.
    most_stalls: int = 12
    # A variable that has flipped mends no row for this many steps.
    tenure: int = 4
    # A round has one step for each so many entries.
    entries_per_step: int = 10
    # These are the fewest and the most steps in a round.
    round_steps: tuple[int, int] = (20, 3000)
    # The oracle is asked at most this many times with raised prices.
    resolves: int = 8
    # At most this many variables are tried in exchanges.
    most_exchanges: int = 400
    # A row may be off by this share of its largest entry; the exact check comes later.
    slack: float = 1e-9


_SETTINGS = FlipSettings()


def mending_needs(model: StandardModel) -> Needs:
    """Estimate the needs of `mended_rows`, which asks the oracle and tabulates a core's rows."""
    rows = model.get(SparseRows)
    size = model.num_variables + len(rows.variables)
    chosen = model.oracle.count or int(np.sum(model.weights < 0))
    share = min(2 * _SETTINGS.mending_core * (len(rows.limits) + chosen) / model.num_variables, 1)
    for_table = Needs.measured((1e-7 + 4e-7 * share) * size, 0, (50 + 100 * share) * size)
    return for_table.plus(Needs(2 * model.oracle_needs.closing))


def mended_rows(
    model: StandardModel, prices: PerVariable, point: PerVariable | None, deadline: Deadline
) -> Indices:
    """Try to make a solution near a relaxation's `point`, or else cheap under its `prices`.

    The result may still break a row.
    """
    prices = np.nan_to_num(prices, posinf=np.abs(prices[np.isfinite(prices)]).sum() + 1)
    guide = prices
    # A user's oracle gets no odder costs than it must.
    if point is not None and model.oracle.is_exact:
        guide = 0.5 - point + 1e-3 * prices / (np.abs(prices).max() or 1)
    start = model.oracle.cheapest(guide)
    if (flips := Flips.near(model, prices, start, _SETTINGS.mending_core)) is None:
        if model.is_feasible(start):
            return start
        filled = _by_filling(model, prices, start, deadline)
        return _by_higher_prices(model, prices, deadline) if filled is None else filled
    likely = np.zeros(model.num_variables) if point is None else point
    if flips.mend(likely, deadline) and model.pair_costs is None:
        flips.descend(deadline)
    return flips.solution


def _own_costs(model: StandardModel, solution: Indices) -> PerVariable:
    """Return what each variable pays beside this solution, with its pair costs."""
    if (pairs := model.pair_costs) is None:
        return model.weights
    beside = pairs[solution].sum(axis=0) + pairs[:, solution].sum(axis=1)
    beside[solution] -= 2 * pairs[solution, solution]
    return model.weights + pairs.diagonal() + beside


class Flips:
    """A state holds variables, and how flipping each would change the rows' weighted excess."""

    def __init__(self, rows: SparseRows, names: Indices, costs: PerVariable, chosen: Mask) -> None:
        """Start from the `chosen` variables. The `rows` are on the model's variables `names`."""
        scaled = rows.divided(rows.largest_entries)
        self._by_row = scaled.matrix
        self._by_column = scaled.matrix.tocsc()
        self._lower = scaled.lower_limits - _SETTINGS.slack
        self._upper = scaled.limits + _SETTINGS.slack
        self._lengths = np.diff(self._by_row.indptr)
        self._names = names
        self._costs = costs
        self._unit = 1e-3 * (np.abs(costs).mean() or 1)
        self._signs = np.where(chosen, -1.0, 1.0)  # Each variable's next flip has this sign.
        self._loads = self._by_row @ (1.0 * chosen)
        self._weights = np.ones(len(self._lower))
        self._harms = np.zeros(len(costs))
        # Each entry has this share in its variable's harm.
        self._shares = np.zeros(self._by_row.nnz)
        # Each variable last flipped at this step.
        self._flipped = np.full(len(costs), -_SETTINGS.tenure)
        self._step = 0
        self._update(np.arange(len(self._lower)))

    @classmethod
    def near(
        cls, model: StandardModel, prices: PerVariable, start: Indices, core: int
    ) -> "Flips | None":
        """Start from a solution, or return None if flips do not suit the model's oracle.

        A large model keeps only `core` promising variables for each row.
        """
        if (oracle_rows := model.oracle.as_rows()) is None:
            return None
        rows = SparseRows.stacked(model.num_variables, [*model.rows, oracle_rows])
        kept = np.ones(model.num_variables, bool)
        size = core * (len(rows.limits) + len(start))
        if len(rows.variables) > _SETTINGS.most_entries and 2 * size < model.num_variables:
            kept[:] = False
            kept[promising(model, prices, model.oracle.cheapest(prices), size)] = True
            kept[start] = True
            rows = rows.restricted(kept)
        names = np.flatnonzero(kept)
        return cls(rows, names, _own_costs(model, start)[names], np.isin(names, start))

    @property
    def solution(self) -> Indices:
        return self._names[self._signs < 0]

    def mend(self, point: PerVariable, deadline: Deadline) -> bool:
        """Flip what mends most for its cost, and tell whether all the rows hold in the end.

        Where no flip helps, the broken rows get more weight.
        """
        likely = point[self._names]
        stalls = 0
        for _ in range(4 * len(likely)):
            if not len(broken := self._broken()):
                return True
            if stalls > _SETTINGS.most_stalls or not deadline.left:
                break
            if self._harms.min() >= -_SETTINGS.slack:
                stalls += 1
                self._weights[broken] *= 2
                self._update(broken)
                continue
            doubt = np.where(self._signs < 0, likely, 1 - likely) + 0.1
            prices = (np.maximum(self._signs * self._costs, 0) + self._unit) * doubt
            self._flip(int(np.argmin(self._harms / prices)))
        return False

    def descend(self, deadline: Deadline) -> None:
        """Make the flips that keep every row and save cost, the best first."""
        while deadline.left:
            savings = np.where(self._harms > _SETTINGS.slack, 0, -self._signs * self._costs)
            if savings.max() <= 0:
                return
            self._flip(int(savings.argmax()))

    def explore(self, cutoff: float, random: Generator, deadline: Deadline) -> list[Indices]:
        """Run one round of row weighting (Gao et al., 2015), and return ever cheaper solutions.

        It keeps the cost below `cutoff` and mends one broken row at a time. A row weighs more for
        each step that it stays broken.
        """
        solutions: list[Indices] = []
        sizes = np.abs(self._costs) + _SETTINGS.slack * self._unit
        latest = -1
        for _ in range(
            int(np.clip(self._by_row.nnz // _SETTINGS.entries_per_step, *_SETTINGS.round_steps))
        ):
            self._step += 1
            while (cost := self._costs @ (self._signs < 0)) >= cutoff:
                savers = np.flatnonzero(self._signs * self._costs < 0)
                if not (len(savers) and deadline.left):
                    return solutions
                self._flip(self._least_harmful(savers, sizes, savers == latest))
            if not deadline.left:
                break
            if not len(broken := self._broken()):
                solutions.append(self.solution)
                cutoff = cost
                continue
            self._weights[broken] += 1
            self._update(broken)
            if len(menders := self._menders(broken[random.integers(len(broken))])):
                is_recent = self._flipped[menders] > self._step - _SETTINGS.tenure
                self._flip(latest := self._least_harmful(menders, sizes, is_recent))
        return solutions

    def _broken(self) -> Indices:
        """List the rows whose loads are outside their limits."""
        return np.flatnonzero((self._loads < self._lower) | (self._loads > self._upper))

    def _menders(self, row: int) -> Indices:
        """Return the variables whose flip moves a broken row towards its limits."""
        span = slice(*self._by_row.indptr[row : row + 2])
        columns = self._by_row.indices[span]
        rises = self._by_row.data[span] * self._signs[columns] > 0
        return columns[rises == (self._loads[row] < self._lower[row])]

    def _least_harmful(self, columns: Indices, sizes: PerVariable, is_tabu: Mask) -> int:
        """Choose the variable, not tabu, whose flip does the least harm for its size."""
        ratios = np.where(is_tabu, np.inf, self._harms[columns] / sizes[columns])
        return int(columns[ratios.argmin()])

    def _flip(self, column: int) -> None:
        """Flip one variable, and update the loads and the harms."""
        span = slice(*self._by_column.indptr[column : column + 2])
        rows = self._by_column.indices[span]
        before = self._loads[rows]
        self._loads[rows] = after = before + self._signs[column] * self._by_column.data[span]
        self._signs[column] *= -1
        self._flipped[column] = self._step
        # No entry is larger than 1, so only a row that near a limit has any share in a harm.
        is_low = np.minimum(before, after) - 1 < self._lower[rows]
        is_high = np.maximum(before, after) + 1 > self._upper[rows]
        self._update(rows[is_low | is_high])

    def _update(self, rows: Indices) -> None:
        """Work out again what these rows add to the harm of flipping each of their variables."""
        lengths = self._lengths[rows]
        entries = ranges(self._by_row.indptr[rows], lengths)
        columns = self._by_row.indices[entries]
        below = self._lower[rows] - self._loads[rows]
        above = self._loads[rows] - self._upper[rows]
        excess = np.maximum(np.maximum(below, above), 0)
        moves = self._by_row.data[entries] * self._signs[columns]
        after = np.maximum(below.repeat(lengths) - moves, above.repeat(lengths) + moves)
        changes = np.maximum(after, 0) - excess.repeat(lengths)
        shares = changes * self._weights[rows].repeat(lengths)
        self._harms += np.bincount(columns, shares - self._shares[entries], len(self._harms))
        self._shares[entries] = shares


def _by_filling(
    model: StandardModel, prices: PerVariable, start: Indices, deadline: Deadline
) -> Indices | None:
    """Keep what fits of the oracle's solution, and ask it to fill the rows that fall short."""
    rows = SparseRows.stacked(model.num_variables, model.rows)
    columns = rows.matrix.tocsc()
    fixings: Fixings | None = model.oracle.base_fixings()
    lure = 2 * np.abs(prices).max() or 1.0
    chosen = start
    for _ in range(_SETTINGS.resolves):
        assert fixings
        forced = fixings.forced.copy()
        loads = rows.loads(1.0 * forced)
        offered = chosen[fixings.free[chosen]]
        for variable in offered[np.argsort(model.weights[offered], kind="stable")].tolist():
            span = slice(*columns.indptr[variable : variable + 2])
            raised = loads[columns.indices[span]] + columns.data[span]
            if np.all((raised <= rows.limits[columns.indices[span]]) | (columns.data[span] < 0)):
                loads[columns.indices[span]] = raised
                forced[variable] = True
        has_grown = forced.sum() > fixings.forced.sum()
        fixings = model.propagate(fixings._replace(forced=forced))
        if not (fixings and has_grown and deadline.left):
            return None
        shortfalls = (loads < rows.lower_limits) / rows.largest_entries
        chosen = model.oracle.cheapest(fixings.ordering(prices - lure * (shortfalls @ columns)))
        if model.is_feasible(chosen):
            return chosen
    return None


def _by_higher_prices(model: StandardModel, prices: PerVariable, deadline: Deadline) -> Indices:
    """Ask the oracle again, and make each row that its answer breaks dearer by growing steps."""
    rows = SparseRows.stacked(model.num_variables, model.rows)
    step = 0.02 * (model.cheap_spread or 1.0)
    chosen = model.oracle.cheapest(prices)
    for _ in range(_SETTINGS.resolves):
        loads = rows.loads(np.bincount(chosen, minlength=model.num_variables))
        broken = np.sign(loads - np.clip(loads, rows.lower_limits, rows.limits))
        if not (broken.any() and deadline.left):
            break
        prices = prices + rows.penalties(step * broken / rows.largest_entries).values
        chosen = model.oracle.cheapest(prices)
        step *= 2.5
    return chosen


def exchanged(
    model: StandardModel, solution: Indices, prices: PerVariable, deadline: Deadline
) -> Indices:
    """Improve a solution by exchanges: one variable comes in, and the oracle keeps what it can."""
    cost = model.cost(solution)
    improved = True
    while improved:
        improved = False
        costs = _own_costs(model, solution)
        guide = costs / (4 * np.abs(costs).sum() or 1) + 1
        guide[solution] -= 2
        order = np.argsort(prices if model.pair_costs is None else costs, kind="stable")
        for variable in order[guide[order] > 0][: _SETTINGS.most_exchanges].tolist():
            if not deadline.left:
                break
            forced = np.arange(model.num_variables) == variable
            other = _nearest(model, guide, model.propagate(Fixings(forced, np.zeros_like(forced))))
            if other is not None and model.cost(other) < cost and model.is_feasible(other):
                solution = other
                cost = model.cost(other)
                improved = True
                break
    return solution


def _nearest(model: StandardModel, guide: PerVariable, fixings: Fixings | None) -> Indices | None:
    """Return the oracle's best solution by the guide under these fixings, if any."""
    return None if fixings is None else model.oracle.cheapest(fixings.ordering(guide))
