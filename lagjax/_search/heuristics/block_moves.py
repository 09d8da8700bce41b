"""Find solutions by letting each block answer all the others, under rising fines.

This is coordinate descent on an augmented Lagrangean. Each block's solution always obeys the
block's own rows. The dualised rows have their multipliers, and a fine for each unit by which they
are broken. All blocks propose their best answers at once, and those whose changes touch different
rows move together. Where none can gain, the fines rise, until no row is broken. They then fall
again, and so the search passes from one solution to the next through points that break a few rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lagjax._model import SparseRows, StandardModel
from lagjax._util.needs import Needs
from subproblems.support import sparse
from subproblems.support.clock import Deadline
from subproblems.support.ragged import ranges
from subproblems.support.shapes import Indices, PerRow, PerVariable, Vector


@dataclass(frozen=True)
class BlockMoveSettings:
    """Hold the tuned numbers of the search that moves whole blocks."""

    # The first fines are this share of a typical multiplier.
    first_fine: float = 0.05
    # Where no block can gain, the fines of the broken rows and of the others grow by these factors.
    broken_growth: float = 1.1
    other_growth: float = 1.05
    # After a first solution, the others grow at a random share of that pace, down to this one.
    least_pace: float = 0.1
    # A broken row's multiplier then moves by a share of its fine. Each solution draws a new one.
    steps: tuple[float, float] = (0.1, 0.4)
    # After each solution, the fines shrink by this factor.
    relief: float = 0.1
    # The multipliers then go back this share of the way to those of the root.
    pull: float = 0.5
    # The search starts again once a fine is this many times a typical multiplier.
    largest_fine: float = 1e9
    # The blocks compete for a row by their gains, with this much noise in the logarithm.
    noise: float = 0.3
    # A round ends at a solution, or after this many steps.
    round_steps: int = 200
    # A row may be off by this share of a typical entry; the exact check comes later.
    slack: float = 1e-9


_SETTINGS = BlockMoveSettings()


def has_block_moves(model: StandardModel) -> bool:
    """Tell whether the model is linear, and its oracle has independent parts."""
    labels = model.oracle.block_labels
    return labels is not None and model.has_only(SparseRows) and model.oracle.is_exact


def block_move_needs(model: StandardModel) -> Needs:
    """Estimate the set-up and one step."""
    size = model.num_variables + len(model.get(SparseRows).variables)
    return Needs.measured(3e-7 * size, 0, 150 * size).plus(Needs(model.oracle_needs.closing))


class BlockMoves:
    """The search holds a solution of the oracle, and a multiplier and a fine for each row."""

    def __init__(self, model: StandardModel, multipliers: PerRow | None, random: Generator) -> None:
        """Start from the oracle's solution under the root's `multipliers`, if there are any."""
        model_rows = model.get(SparseRows)
        self._oracle = model.oracle
        self._costs = model.weights
        self._random = random
        self._pace = 1.0
        self._step = self._drawn_step()
        self._rows = model_rows.divided(model_rows.typical_entries)
        self._columns = self._rows.matrix.tocsc()
        labels = model.oracle.block_labels
        assert labels is not None
        self._labels = np.where(labels < 0, labels.max() + np.cumsum(labels < 0), labels)

        # Entries of one row that have one value change its penalty alike.
        entries = self._columns.indices + 1j * self._columns.data
        pairs, kinds = np.unique(entries, return_inverse=True)
        self._entry_kinds = pairs.real.astype(int), pairs.imag
        shape = model.num_variables, len(pairs)
        self._kinds = sparse.csr_array((np.ones(len(kinds)), kinds, self._columns.indptr), shape)

        count = len(model_rows.limits)
        self._root = (
            np.zeros(count) if multipliers is None else multipliers * model_rows.typical_entries
        )
        self._unit = np.abs(self._root).sum() / max(count, 1) or model.cheap_spread or 1.0
        self._chosen = np.zeros(model.num_variables, bool)
        self._chosen[model.oracle.cheapest(self._costs + self._root @ self._columns)] = True
        self._loads = self._columns @ (1.0 * self._chosen)
        self._reset_fines()

    def rounds(self, deadline: Deadline) -> Iterator[list[Indices]]:
        """Yield each round's solution, if it has one."""
        while True:
            yield self._round(deadline)

    def _round(self, deadline: Deadline) -> list[Indices]:
        """Move blocks and raise the fines until no row is broken, and return any such solution."""
        rows = self._rows
        for _ in range(_SETTINGS.round_steps):
            if not deadline.left:
                break
            if self._move():
                continue
            excess = self._loads - np.clip(self._loads, rows.lower_limits, rows.limits)
            is_broken = np.abs(excess) > _SETTINGS.slack
            if not is_broken.any():
                pulled = self._multipliers + _SETTINGS.pull * (self._root - self._multipliers)
                self._set_penalties(pulled, _SETTINGS.relief * self._fines)
                self._pace = _SETTINGS.least_pace ** self._random.random()
                self._step = self._drawn_step()
                return [np.flatnonzero(self._chosen)]
            steps = self._step * self._fines * self._random.uniform(0.5, 1.5, len(excess))
            multipliers = rows.admitted(self._multipliers + steps * np.clip(excess, -1, 1))
            growth = np.where(
                is_broken, _SETTINGS.broken_growth, _SETTINGS.other_growth**self._pace
            )
            self._set_penalties(multipliers, growth * self._fines)
            if self._fines.max() > _SETTINGS.largest_fine * self._unit:
                self._reset_fines()
        return []

    def _drawn_step(self) -> float:
        """Draw a step size.

        Short steps suit tight packings, and long ones suit widely spread costs.
        """
        return float(np.exp(self._random.uniform(*np.log(_SETTINGS.steps))))

    # These methods keep the penalties of the rows.

    def _reset_fines(self) -> None:
        self._set_penalties(self._root, np.full(len(self._root), _SETTINGS.first_fine * self._unit))

    def _set_penalties(self, multipliers: PerRow, fines: PerRow) -> None:
        """Give each row's penalty the slopes λ − fine and λ + fine on either side of its limits."""
        self._multipliers = multipliers
        self._fines = fines
        self._inner_slopes = multipliers - np.clip(multipliers, -fines, fines)
        self._over_slopes = multipliers + fines - self._inner_slopes
        self._under_slopes = self._inner_slopes + fines - multipliers

    def _penalties(self, rows: Indices, loads: Vector) -> Vector:
        """Price these rows at these loads: a slope on the load, and fines beyond either limit."""
        over = self._over_slopes[rows] * np.maximum(loads - self._rows.limits[rows], 0)
        under = self._under_slopes[rows] * np.maximum(self._rows.lower_limits[rows] - loads, 0)
        return self._inner_slopes[rows] * loads + over + under

    def _prices(self) -> PerVariable:
        """Return what it costs to have each variable, beside all the others as they are."""
        rows, values = self._entry_kinds
        loads = self._loads[rows]
        below, now, above = self._penalties(rows, np.stack([loads - values, loads, loads + values]))
        harms = np.where(self._chosen, self._kinds @ (now - below), self._kinds @ (above - now))
        return self._costs + harms

    # These methods make the moves.

    def _move(self) -> bool:
        """Let the blocks that gain most take their best answers. Tell whether any did."""
        proposal = np.zeros(len(self._chosen), bool)
        proposal[self._oracle.cheapest(self._prices())] = True
        if not len(changed := np.flatnonzero(proposal != self._chosen)):
            return False
        signs = np.where(proposal[changed], 1.0, -1.0)
        blocks, owners = np.unique(self._labels[changed], return_inverse=True)
        movers, rows, shifts = self._shifts(changed, signs, owners)

        # The prices are exact only for single flips, so each block's gain is worked out again.
        loads = self._loads[rows]
        harms = self._penalties(rows, loads + shifts) - self._penalties(rows, loads)
        gains = -np.bincount(owners, signs * self._costs[changed])
        gains -= np.bincount(movers, harms, len(blocks))
        if not np.any(is_gaining := gains > _SETTINGS.slack * self._unit):
            return False
        bids = is_gaining * gains * self._random.lognormal(0, _SETTINGS.noise, len(gains))
        highest = np.zeros(len(self._loads))
        np.maximum.at(highest, rows, bids[movers])
        moves = is_gaining & (np.bincount(movers, highest[rows] > bids[movers], len(blocks)) == 0)
        self._chosen[changed[moves[owners]]] ^= True
        np.add.at(self._loads, rows[moves[movers]], shifts[moves[movers]])
        return True

    def _shifts(
        self, changed: Indices, signs: Vector, owners: Indices
    ) -> tuple[Indices, Indices, Vector]:
        """Return each block and row whose load these flips change, and that change."""
        columns = self._columns
        lengths = columns.indptr[changed + 1] - columns.indptr[changed]
        entries = ranges(columns.indptr[changed], lengths)
        height = max(len(self._loads), 1)
        keys = owners.repeat(lengths) * height + columns.indices[entries]
        keys, places = np.unique(keys, return_inverse=True)
        shifts = np.bincount(places, signs.repeat(lengths) * columns.data[entries], len(keys))
        blocks, rows = np.divmod(keys[shifts != 0], height)
        return blocks, rows, shifts[shifts != 0]
