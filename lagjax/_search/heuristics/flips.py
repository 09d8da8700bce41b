"""Solutions of a general model: by flips of single variables, or by asking its oracle again."""

import numpy as np

from lagjax._bounds.core import promising
from lagjax._model import Fixings, Model, SparseRows
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, Mask, PerEdge, PerRow

_MOST_ENTRIES = 30_000  # of the rows; with more, only the promising variables flip
_MOST_STALLS = 12
_RESOLVES = 8
_MOST_EXCHANGES = 400
_SLACK = 1e-9  # of a row's largest entry; the exact check comes later


def mended_rows(
    model: Model, prices: PerEdge, point: PerEdge | None, deadline: Deadline
) -> Indices:
    """Near a relaxation's `point`, or else cheap under its `prices`. It may not be feasible."""
    prices = np.nan_to_num(prices, posinf=np.abs(prices[np.isfinite(prices)]).sum() + 1)
    guide = prices
    if point is not None and model.oracle.is_exact:  # a user's gets no odder costs than it must
        guide = 0.5 - point + 1e-3 * prices / (np.abs(prices).max() or 1)
    start = model.oracle.cheapest(guide)
    if (own := model.oracle.as_rows()) is None:
        return start if model.is_feasible(start) else _by_higher_prices(model, prices, deadline)

    rows = SparseRows.stacked(model.num_edges, [*model.rows, own])
    kept = np.ones(model.num_edges, bool)
    size = 3 * (len(rows.limits) + len(start))
    if len(rows.edges) > _MOST_ENTRIES and 2 * size < model.num_edges:
        kept[:] = False
        kept[promising(model, prices, model.oracle.cheapest(prices), size)] = True
        kept[start] = True
        rows = rows.restricted(kept)
    names = np.flatnonzero(kept)
    flips = _Flips(rows, np.isin(names, start))
    costs = _own_costs(model, start)[names]
    likely = np.zeros(len(names)) if point is None else point[names]
    if flips.mend(costs, likely, deadline) and model.pair_costs is None:
        flips.descend(costs, deadline)
    return names[flips.chosen]


def _own_costs(model: Model, solution: Indices) -> PerEdge:
    """What each variable pays beside this solution."""
    if (pairs := model.pair_costs) is None:
        return model.weights
    beside = pairs[solution].sum(axis=0) + pairs[:, solution].sum(axis=1)
    beside[solution] -= 2 * pairs[solution, solution]
    return model.weights + pairs.diagonal() + beside


class _Flips:
    def __init__(self, rows: SparseRows, chosen: Mask) -> None:
        self.chosen = chosen
        self._owners = rows.owners
        self._edges = rows.edges
        scaled = rows.divided(rows.largest_entries)
        self._values = scaled.coefficients
        self._lower = scaled.lower_limits - _SLACK
        self._upper = scaled.limits + _SLACK

    def mend(self, costs: PerEdge, likely: PerEdge, deadline: Deadline) -> bool:
        """Flip what mends most for its cost. Where nothing helps, the broken rows weigh more."""
        weights = np.ones(len(self._lower))
        unit = 1e-3 * (np.abs(costs).mean() or 1)
        stalls = 0
        for _ in range(4 * len(costs)):
            excess, changes = self._effects()
            if not excess.any():
                return True
            gains = -np.bincount(self._edges, changes * weights[self._owners], len(costs))
            if stalls > _MOST_STALLS or not deadline.left:
                break
            if gains.max() <= _SLACK:
                stalls += 1
                weights[excess > 0] *= 2
                continue
            doubt = np.where(self.chosen, likely, 1 - likely) + 0.1
            prices = (np.maximum(np.where(self.chosen, -costs, costs), 0) + unit) * doubt
            self.chosen[np.argmax(gains / prices)] ^= True
        return False

    def descend(self, costs: PerEdge, deadline: Deadline) -> None:
        """Flips that keep every row and save cost, the best first."""
        while deadline.left:
            breaks = np.bincount(self._edges, self._effects()[1], len(costs)) > 0
            savings = np.where(breaks, 0, np.where(self.chosen, costs, -costs))
            if savings.max() <= 0:
                return
            self.chosen[savings.argmax()] ^= True

    def _effects(self) -> tuple[PerRow, np.ndarray]:
        """Each row's excess, and for each entry how a flip of its variable would change that."""
        is_in = self.chosen[self._edges]
        loads = np.bincount(self._owners, self._values * is_in, len(self._lower))
        below = self._lower - loads
        above = loads - self._upper
        excess = np.maximum(np.maximum(below, above), 0)
        moves = np.where(is_in, -self._values, self._values)
        after = np.maximum(np.maximum(below[self._owners] - moves, above[self._owners] + moves), 0)
        return excess, after - excess[self._owners]


def _by_higher_prices(model: Model, prices: PerEdge, deadline: Deadline) -> Indices:
    """Each row that the oracle's answer breaks gets dearer, by ever larger steps."""
    rows = SparseRows.stacked(model.num_edges, model.rows)
    step = 0.02 * (model.cheap_spread or 1.0)
    chosen = model.oracle.cheapest(prices)
    for _ in range(_RESOLVES):
        loads = rows.loads(np.bincount(chosen, minlength=model.num_edges))
        broken = np.sign(loads - np.clip(loads, rows.lower_limits, rows.limits))
        if not (broken.any() and deadline.left):
            break
        prices = prices + rows.penalties(step * broken / rows.largest_entries).values
        chosen = model.oracle.cheapest(prices)
        step *= 2.5
    return chosen


def exchanged(model: Model, solution: Indices, prices: PerEdge, deadline: Deadline) -> Indices:
    """Descend. A variable comes in, and the oracle keeps as much of the solution as it can."""
    cost = model.cost(solution)
    improved = True
    while improved:
        improved = False
        costs = _own_costs(model, solution)
        guide = costs / (4 * np.abs(costs).sum() or 1) + 1
        guide[solution] -= 2
        order = np.argsort(prices if model.pair_costs is None else costs, kind="stable")
        for edge in order[guide[order] > 0][:_MOST_EXCHANGES].tolist():
            if not deadline.left:
                break
            forced = np.arange(model.num_edges) == edge
            other = _nearest(model, guide, model.propagate(Fixings(forced, np.zeros_like(forced))))
            if other is not None and model.cost(other) < cost and model.is_feasible(other):
                solution = other
                cost = model.cost(other)
                improved = True
                break
    return solution


def _nearest(model: Model, guide: PerEdge, fixings: Fixings | None) -> Indices | None:
    return None if fixings is None else model.oracle.cheapest(fixings.ordering(guide))
