"""Build the decision diagram of a few rows in whole numbers, on the host.

A diagram has a layer for each variable. A state of a layer stands for all the choices of the
earlier variables that leave the same completions, and it has one arc for 0 and one for 1. So the
paths from the first layer to the end are just the 0–1 points that obey the rows.
"""

from typing import NamedTuple

import numpy as np

from subproblems.support.shapes import Indices, Mask

DEAD = 0  # No solution passes through this state, in any layer.
ROOT = 1  # The first layer has this state.


class WholeColumns(NamedTuple):
    """The rows lower ≤ Ax ≤ upper are held in int64, by column. No sum of them overflows."""

    starts: Indices  # Each column's entries start here, and a last number ends them.
    rows: Indices
    values: Indices
    lower: Indices
    upper: Indices

    @property
    def key(self) -> bytes:
        """Return bytes that are equal just for equal rows."""
        sizes = np.array([len(self.starts), len(self.lower)])
        return np.concatenate([sizes, *self], dtype=np.int64).tobytes()


class Diagram(NamedTuple):
    """A diagram holds the arcs of each layer, or else the rows that would make it too wide."""

    layers: list[Indices]  # Entry [v, s] is the next state after the value v in state s.
    excess_rows: list[int]

    @property
    def width(self) -> int:
        """Return the most states in any layer."""
        return max(layer.shape[1] for layer in self.layers)

    def with_zeros(self, is_zero: Mask) -> "Diagram":
        """Return the diagram of the other variables, of which there must be one, if these are 0."""
        if not is_zero.any():
            return self
        layers = [np.array([[DEAD, ROOT]] * 2)]  # A first layer only leads to the root.
        for layer, is_gone in zip(self.layers, is_zero.tolist(), strict=True):
            if is_gone:
                layers[-1] = layer[0][layers[-1]]
            else:
                layers.append(layer)
        layers[1] = layers[1][:, layers[0][0]]
        return Diagram(_reduced(_reachable(layers[1:]), ROOT), [])


def build_diagram(columns: WholeColumns, most_width: int, *, gives_up: bool = False) -> Diagram:
    """Build the reduced diagram, with the variables in the order of the columns.

    Where a layer gets too wide, the row that parts its states most is left out from there on. The
    answer then lists those rows and has no layers. If it `gives_up`, it lists only the first.
    """
    least_after, most_after = _reach_of_later_entries(columns)
    slots, count = _slots(columns)
    is_kept = np.ones(len(slots), bool)
    owners = np.zeros(count, int)  # Each slot holds this row for now.
    # A state holds the sum so far of each row that has begun and has not ended.
    states = np.zeros((1, count), np.int64)
    layers = []
    for first, last in zip(columns.starts[:-1].tolist(), columns.starts[1:].tolist(), strict=True):
        entries = first + np.flatnonzero(is_kept[columns.rows[first:last]])
        rows = columns.rows[entries]
        owners[slots[rows]] = rows
        children = np.concatenate([states, states])
        sums = children[:, slots[rows]]
        sums[len(states) :] += columns.values[entries]
        least = least_after[entries]
        most = most_after[entries]
        lower = columns.lower[rows]
        upper = columns.upper[rows]
        is_alive = np.all((sums + least <= upper) & (sums + most >= lower), axis=1)
        # All the sums with which a row can no longer be broken count as one.
        is_safe = (sums + most <= upper) & (sums + least >= lower)
        children[:, slots[rows]] = np.where(is_safe, (lower - least) * (least < most), sums)
        states, places = _distinct(children[is_alive])
        layers.append(_arcs(is_alive, places))
        while len(states) > most_width:
            slot = _most_telling_slot(states)
            is_kept[owners[slot]] = False
            if gives_up:
                return Diagram([], [int(owners[slot])])
            states[:, slot] = 0
            states, _ = _distinct(states)
    excess_rows = np.flatnonzero(~is_kept).tolist()
    return Diagram([] if excess_rows else _reduced(layers, len(states)), excess_rows)


def _reach_of_later_entries(columns: WholeColumns) -> tuple[Indices, Indices]:
    """Return, for each entry, the least and the most that the rest of its row can add."""
    order = np.argsort(columns.rows, kind="stable")
    ends = np.cumsum(np.bincount(columns.rows))[columns.rows[order]] - 1
    reach = np.zeros((2, len(order)), np.int64)
    for side, clipped in zip(reach, (np.minimum, np.maximum), strict=True):
        # The running total may wrap round, but the differences within a row are right.
        totals = np.cumsum(clipped(columns.values[order], 0))
        side[order] = totals[ends] - totals
    return reach[0], reach[1]


def _slots(columns: WholeColumns) -> tuple[Indices, int]:
    """Give each row a place in the states, which a later row may take once it has ended."""
    left = np.bincount(columns.rows, minlength=len(columns.lower)).tolist()
    slots = [-1] * len(left)
    spare: list[int] = []
    count = 0
    rows = columns.rows.tolist()
    for first, last in zip(columns.starts[:-1].tolist(), columns.starts[1:].tolist(), strict=True):
        for row in rows[first:last]:
            if slots[row] < 0:
                slots[row] = spare.pop() if spare else count
                count = max(count, slots[row] + 1)
            left[row] -= 1
        spare += [slots[row] for row in rows[first:last] if not left[row]]
    return np.array(slots, int), max(count, 1)


def _distinct(states: np.ndarray) -> tuple[np.ndarray, Indices]:
    """Return the distinct lines, and the place of each line among them."""
    width = states.shape[1]
    keys = states[:, 0] if width == 1 else np.ascontiguousarray(states).view(f"V{8 * width}")[:, 0]
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    return states[firsts], places


def _arcs(is_alive: Mask, places: Indices) -> Indices:
    """Return a layer's arcs, with the dead state in front."""
    targets = np.full(len(is_alive), DEAD)
    targets[is_alive] = places + ROOT
    arcs = np.full((2, len(targets) // 2 + 1), DEAD)
    arcs[:, ROOT:] = targets.reshape(2, -1)
    return arcs


def _most_telling_slot(states: np.ndarray) -> int:
    """Return the slot with the most distinct sums, and among those the one that varies most."""
    ordered = np.sort(states, axis=0)
    changes = np.sum(ordered[1:] != ordered[:-1], axis=0)
    unusual = np.mean(states != ordered[len(states) // 2], axis=0)
    return int(np.argmax(changes + unusual))


def _reachable(layers: list[Indices]) -> list[Indices]:
    """Return the layers without the states that no path from the root comes to."""
    states = np.array([DEAD, ROOT])
    kept_layers = []
    for layer in layers:
        arcs = layer[:, states]
        states, places = np.unique(arcs, return_inverse=True)
        kept_layers.append(places.reshape(arcs.shape))
    return kept_layers


def _reduced(layers: list[Indices], last_width: int) -> list[Indices]:
    """Merge the states that have the same arcs, from the last layer up (Bryant, 1986)."""
    names = np.minimum(np.arange(last_width + 1), ROOT)
    reduced = []
    for layer in reversed(layers):
        base = len(names)
        pairs, names = np.unique(names[layer[0]] * base + names[layer[1]], return_inverse=True)
        reduced.append(np.stack(np.divmod(pairs, base)))
    if names.max() == DEAD:  # There is no solution, and both arcs of the root lead nowhere.
        reduced[-1] = np.full((2, 2), DEAD)
    return reduced[::-1]
