"""Solve blocks of rows with the checker's own code, building each again from the model's rows.

From the solver it takes only hints that cannot make a bound wrong: an order for the variables, and
the rows to take as knapsacks. Each function here has the nodes of a search as its last axis. Its
numbers are floats on a grid so coarse that their sums are exact, or else fractions.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.arithmetic import down
from lagjax._proofs.checker.oracles import CheckedSet
from lagjax._proofs.checker.rows import CheckedRows
from subproblems.support.shapes import Indices, Mask, Matrix, PerVariable, Vector

_DIGITS = 52  # A sum of costs has this many digits, a few more than the solver keeps.
_WIDE = 2.0**8  # Beside a cost of more than this many times what is at stake, every digit is kept.
_AT_ONCE = 2**23  # The tables of one block hold at most this many numbers.
_MOST_STATES = 2**17  # One layer may have this many states, far more than the solver allows.


class _WholeRow(NamedTuple):
    """A whole row is in Python's integers, and has finite limits."""

    variables: tuple[int, ...]
    entries: tuple[int, ...]
    lower: int
    upper: int


def _whole_row(variables: Indices, values: Vector, lower: float, upper: float) -> _WholeRow:
    """Scale a row to whole numbers. Decimals that floats hold only nearly are tried first."""
    variables = variables[values != 0]
    exact = [Fraction(each) if each % 1 else int(each) for each in values[values != 0].tolist()]
    limits = [Fraction(0 if math.isinf(each) else each) for each in (lower, upper)]
    for scale in (
        *(10**places for places in range(7)),
        max(each.denominator for each in [1, *exact]),
    ):
        entries = [round(each * scale) for each in exact]
        error = sum(abs(each * scale - entry) for each, entry in zip(exact, entries, strict=True))
        least = math.ceil(limits[0] * scale - error)
        most = math.floor(limits[1] * scale + error)
        inner = math.ceil(limits[0] * scale + error), math.floor(limits[1] * scale - error)
        is_open = np.isinf([lower, upper]).tolist()
        is_same = (is_open[0] or least == inner[0]) and (is_open[1] or most == inner[1])
        if is_same and error < 2.0**-10 and all(entries):
            break
    unit = math.gcd(*entries) or 1
    entries = [entry // unit for entry in entries]
    lowest = sum(entry for entry in entries if entry < 0)
    highest = sum(entry for entry in entries if entry > 0)
    least = lowest if lower == -math.inf else max(-(-least // unit), lowest)
    most = highest if upper == math.inf else min(most // unit, highest)
    return _WholeRow(tuple(variables.tolist()), tuple(entries), least, most)


class _BlockAnswer(NamedTuple):
    """A block answers with a cheapest solution, and its least cost with each variable 0 and 1."""

    chosen: Mask
    without: Matrix
    within: Matrix


class _CheckedKnapsack:
    """A knapsack solves one inequality, by a table of the least cost within each capacity."""

    def __init__(self, row: _WholeRow) -> None:
        entries = np.array(row.entries, object)
        has_upper = row.upper < entries[entries > 0].sum()
        entries = entries if has_upper else -entries
        self._room = (row.upper if has_upper else -row.lower) - entries[entries < 0].sum()
        self._is_negated = (entries < 0)[:, None]  # Such an item is 1 − x.
        self._sizes = np.minimum(abs(entries), self._room + 1).astype(int)
        self.states = max(self._room + 1, 1) * (len(entries) + 1)

    def solve(self, zero: Matrix, one: Matrix) -> _BlockAnswer:
        """Solve the knapsack, where `zero` and `one` are costs of each variable's two values."""
        if self._room < 0:
            return _BlockAnswer(np.zeros(zero.shape, bool), zero + math.inf, one + math.inf)
        flipped = self._is_negated
        chosen, out, inside = self._packed(
            np.where(flipped, one, zero), np.where(flipped, zero, one)
        )
        return _BlockAnswer(
            chosen ^ flipped, np.where(flipped, inside, out), np.where(flipped, out, inside)
        )

    def _packed(self, leaving: Matrix, taking: Matrix) -> _BlockAnswer:
        """Solve by tables from both ends, leaving out each item that gains at no node."""
        room = self._room
        nodes = np.arange(leaving.shape[1])
        is_idle = np.all((taking >= leaving) & (leaving < math.inf), axis=1)
        items = np.flatnonzero(~is_idle).tolist()
        tables = [np.tile(leaving[is_idle].sum(axis=0), (room + 1, 1))]
        for item in items:
            tables.append(self._with(tables[-1], item, leaving, taking))
        best = tables[-1]
        without = np.tile(best[room], (len(leaving), 1))
        within = (
            best[np.maximum(room - self._sizes, 0)]
            + taking
            - np.where(is_idle[:, None], leaving, 0)
        )
        within[self._sizes > room] = math.inf

        chosen = np.zeros(leaving.shape, bool)
        left = np.full(len(nodes), room)
        later = np.zeros_like(best)
        for item, earlier in zip(items[::-1], tables[-2::-1], strict=True):
            size = self._sizes[item]
            without[item] = (earlier + later[::-1]).min(axis=0) + leaving[item]
            if size <= room:
                within[item] = (earlier[: room + 1 - size] + later[room - size :: -1]).min(
                    axis=0
                ) + taking[item]
            beside = earlier[np.maximum(left - size, 0), nodes] + taking[item]
            chosen[item] = (size <= left) & (beside < earlier[left, nodes] + leaving[item])
            left = left - size * chosen[item]
            later = self._with(later, item, leaving, taking)
        return _BlockAnswer(chosen, without, within)

    def _with(self, table: Matrix, item: int, leaving: Matrix, taking: Matrix) -> Matrix:
        """Return the table of least costs with one more item to leave or to take."""
        size = self._sizes[item]
        longer = table + leaving[item]
        longer[size:] = np.minimum(longer[size:], table[: len(table) - size] + taking[item])
        return longer


class _CheckedDiagram:
    """A diagram solves any rows by shortest paths. A state has the range left in each open row."""

    def __init__(self, rows: list[_WholeRow], size: int) -> None:
        columns: list[list[tuple[int, int]]] = [[] for _ in range(size)]
        for number, row in enumerate(rows):
            for variable, entry in zip(row.variables, row.entries, strict=True):
                columns[variable].append((number, entry))
        least = [sum(entry for entry in row.entries if entry < 0) for row in rows]
        most = [sum(entry for entry in row.entries if entry > 0) for row in rows]
        begun: list[int] = []
        states: list[tuple[tuple[int, int], ...]] = [()]
        # Each layer has the next state after each value, or −1 for none.
        self._layers: list[Indices] = []
        for column in columns:
            for number, entry in column:
                least[number] -= min(entry, 0)
                most[number] -= max(entry, 0)
            fresh = {number: rows[number][2:] for number, _ in column}
            going_on = [
                each for each in dict.fromkeys([*begun, *fresh]) if least[each] < most[each]
            ]
            next_states: dict[tuple[tuple[int, int], ...], int] = {}
            layer = np.full((2, len(states)), -1)
            for place, state in enumerate(states):
                for value in 0, 1:
                    left = fresh | dict(zip(begun, state, strict=True))
                    for number, entry in column:
                        low, high = left[number]
                        left[number] = (
                            max(low - value * entry, least[number]),
                            min(high - value * entry, most[number]),
                        )
                    if all(left[number][0] <= left[number][1] for number in fresh):
                        key = tuple(map(left.__getitem__, going_on))
                        layer[value, place] = next_states.setdefault(key, len(next_states))
            if len(next_states) > _MOST_STATES:
                raise Refuted("one of its blocks is too wide to check")
            self._layers.append(layer)
            begun = going_on
            states = list(next_states)
        self._ends = len(states)
        self.states = sum(layer.size for layer in self._layers) + 1

    def solve(self, zero: Matrix, one: Matrix) -> _BlockAnswer:
        """Solve the block, where `zero` and `one` are the costs of each variable's two values."""
        costs = np.stack([zero, one], axis=1)[:, :, None]
        nodes = np.arange(zero.shape[1])
        nowhere = np.full((1, len(nodes)), math.inf, zero.dtype)
        if not self._ends:
            return _BlockAnswer(np.zeros(zero.shape, bool), zero + math.inf, one + math.inf)
        ahead = np.zeros((1, len(nodes)), zero.dtype)
        ways = []
        for layer, layer_costs in zip(self._layers[::-1], costs[::-1], strict=True):
            ways.append(np.concatenate([ahead, nowhere])[layer] + layer_costs)
            ahead = ways[-1].min(axis=0)

        chosen = np.zeros(zero.shape, bool)
        sides = np.empty((len(zero), 2, len(nodes)), zero.dtype)
        behind = np.zeros((1, len(nodes)), zero.dtype)
        states = np.zeros(len(nodes), int)
        for depth, (layer, way) in enumerate(zip(self._layers, ways[::-1], strict=True)):
            sides[depth] = (behind + way).min(axis=1)
            chosen[depth] = way[1, states, nodes] < way[0, states, nodes]
            states = np.maximum(layer[chosen[depth].astype(int), states], 0)
            arcs, firsts = self._arrivals[depth]
            behind = np.minimum.reduceat(
                (behind + costs[depth]).reshape(-1, len(nodes))[arcs], firsts
            )
        return _BlockAnswer(chosen, sides[:, 0], sides[:, 1])

    @cached_property
    def _arrivals(self) -> list[tuple[Indices, Indices]]:
        """Return each layer's arcs in the order of their heads, and the first arc of each head."""
        arrivals = []
        for heads in (layer.ravel() for layer in self._layers):
            arcs = np.argsort(heads, kind="stable")[np.sum(heads < 0) :]
            arrivals.append((arcs, np.unique(heads[arcs], return_index=True)[1]))
        return arrivals


class CheckedBlocks(CheckedSet):
    """The set holds the 0–1 points that obey some rows."""

    count = None

    def __init__(self, rows: CheckedRows, ranks: Indices, is_knapsack: Mask) -> None:
        """Keep the rows. A block with a row that `is_knapsack` is relaxed to that row alone."""
        self._rows = rows
        self._ranks = ranks
        self._is_knapsack = is_knapsack

    def holds(self, chosen: Indices) -> bool:
        return self._rows.hold(np.bincount(chosen, minlength=len(self._ranks)) > 0)

    def as_rows(self, size: int) -> CheckedRows:
        return self._rows

    def on_items(self, kept: Mask) -> "CheckedBlocks":
        """Return the same blocks on the kept variables."""
        return CheckedBlocks(self._rows.on_items(kept), self._ranks[kept], self._is_knapsack)

    def resolved(self, order: PerVariable) -> PerVariable:
        """Round the costs down to fewer digits, to save time, unless one cost dwarfs the answer."""
        coarse = self._coarse(order[:, None])
        if np.array_equal(coarse[:, 0], order):
            return order
        is_fine = self._is_fine(order[:, None], coarse, self._solved(coarse)[0])[0]
        return coarse[:, 0] if is_fine else order

    def cheapest(self, order: PerVariable) -> Indices:
        return np.flatnonzero(self._solved(self._exact(order))[0])

    def margins(self, order: PerVariable, cheapest: Indices) -> PerVariable:
        """Return what it adds at least to flip each variable, rounded down."""
        margins = self._solved(self._exact(order))[1][:, 0]
        if margins.dtype != object:
            return margins
        return np.array([each if each == math.inf else down(each) for each in margins])

    def answers(self, orders: Matrix, wants_margins: Mask) -> tuple[Matrix, Mask, Matrix]:
        """Solve many lines of costs coarsely, and again exactly where that is too rough."""
        coarse = self._coarse(orders)
        chosen, margins = self._solved(coarse)
        if len(rest := np.flatnonzero(~self._is_fine(orders, coarse, chosen))):
            exact = super().answers(orders[:, rest], wants_margins[rest])
            coarse[:, rest], chosen[:, rest], margins[:, rest] = exact
        return coarse, chosen, margins

    def _coarse(self, orders: Matrix) -> Matrix:
        """Round down to a grid. The remainder of a division of floats is exact."""
        finite = np.where(np.isinf(orders), 0, orders)
        longest = max((len(variables) for variables, _ in self._blocks), default=1)
        exponents = np.frexp(np.abs(finite).max(axis=0))[1] - _DIGITS + longest.bit_length()
        units = np.ldexp(1.0, np.maximum(exponents, -1074))
        rest = np.fmod(finite, units)
        return orders - rest - units * (rest < 0)

    def _is_fine(self, orders: Matrix, coarse: Matrix, chosen: Mask) -> Mask:
        """Tell for each node whether the coarse costs lose next to nothing."""
        finite = np.where(np.isinf(orders), 0, orders)
        stakes = np.maximum(np.sum(finite * chosen, axis=0), 0) - np.minimum(finite, 0).sum(axis=0)
        return (finite.max(axis=0) <= _WIDE * stakes) | np.all(coarse == orders, axis=0)

    def _exact(self, order: PerVariable) -> Matrix:
        """Return the costs of one node, as numbers that add up with no error."""
        if np.array_equal(self._coarse(order[:, None])[:, 0], order):
            return order[:, None]
        exact = [each if math.isinf(each) else Fraction(each) for each in order.tolist()]
        return np.array(exact, object)[:, None]

    def _solved(self, orders: Matrix) -> tuple[Mask, Matrix]:
        """Return the cheapest solutions and the margins.

        Where a block has no solution within the fixings, its answer goes against each of them.
        """
        is_forced = orders == -math.inf
        zero = np.where(is_forced, math.inf, np.zeros_like(orders))
        one = np.where(is_forced, np.zeros_like(orders), orders)
        chosen = orders < 0
        margins = np.abs(orders)
        for variables, block in self._blocks:
            step = max(_AT_ONCE // block.states, 1)
            for first in range(0, orders.shape[1], step):
                part = variables, slice(first, first + step)
                solution, without, within = block.solve(zero[part], one[part])
                least = np.minimum(without, within)
                exists = least[0] < math.inf
                chosen[part] = np.where(exists, solution, orders[part] == math.inf)
                margins[part] = np.maximum(without, within) - np.where(exists, least, 0)
        return chosen, margins

    @cached_property
    def _blocks(self) -> list[tuple[Indices, _CheckedKnapsack | _CheckedDiagram]]:
        """Group the rows that share variables, and build a knapsack or a diagram for each group."""
        rows = self._rows
        entries = rows.split(rows.items), rows.split(rows.values)
        whole = list(map(_whole_row, *entries, rows.lower.tolist(), rows.upper.tolist()))
        known: dict[tuple[_WholeRow, ...], _CheckedDiagram] = {}
        blocks: list[tuple[Indices, _CheckedKnapsack | _CheckedDiagram]] = []
        for numbers in _linked(whole):
            if knapsacks := [whole[number] for number in numbers if self._is_knapsack[number]]:
                blocks.append((np.array(knapsacks[0].variables), _CheckedKnapsack(knapsacks[0])))
                continue
            members = {variable for number in numbers for variable in whole[number].variables}
            variables = sorted(members, key=self._ranks.__getitem__)
            places = {variable: place for place, variable in enumerate(variables)}
            key = tuple(
                whole[number]._replace(
                    variables=tuple(map(places.__getitem__, whole[number].variables))
                )
                for number in numbers
            )
            if key not in known:
                known[key] = _CheckedDiagram(list(key), len(variables))
            blocks.append((np.array(variables), known[key]))
        return blocks


def _linked(rows: list[_WholeRow]) -> Iterator[list[int]]:
    """Yield each set of rows that shared variables join. An empty row is in none."""
    rows_of: dict[int, list[int]] = {}
    for number, row in enumerate(rows):
        for variable in row.variables:
            rows_of.setdefault(variable, []).append(number)
    seen = set()
    for first, row in enumerate(rows):
        if first in seen or not row.variables:
            continue
        seen.add(first)
        linked = [first]
        for number in linked:
            for variable in rows[number].variables:
                new = [other for other in rows_of.pop(variable, ()) if other not in seen]
                seen.update(new)
                linked += new
        yield sorted(linked)
