"""Build the table of arcs and loads behind `loaded_trees`, and solve its program in NumPy."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from subproblems.support.ragged import ranks_within
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, PerEdge, PerVertex, Vector


class Shape(NamedTuple):
    levels: int  # This is the greatest load.
    depth: int  # At most this many arcs enter a vertex that is no root.
    feeders: int  # At most this many arcs lead from a vertex into roots.
    vertices: int


class Slots(NamedTuple):
    """Slots lay the arcs out in a table, where line k of column v is the k-th arc into v.

    Past `depth` come the arcs from v into roots.
    """

    shape: Shape
    # Each arc has a flat place in its tail's column: at the reverse arc, or else at `depth`.
    sources: Matrix
    demands: Matrix  # Each arc's tail has this demand.
    places: Indices  # Each variable has this place in the flat table of loads × lines × vertices.
    has_strings: bool = False  # This tells whether a vertex may have only one child.

    @classmethod
    def of(
        cls,
        shape: Shape,
        arcs: Edges,
        is_root: Mask,
        demands: PerVertex,
        variables: tuple[Indices, Indices],
        *,
        has_strings: bool = False,
    ) -> "Slots":
        """Lay the arcs out in a table of this shape.

        Each of the `variables` has an arc and a load.
        """
        _, depth, feeders, size = shape
        tails, heads = arcs.T
        is_feeder = is_root[heads]
        columns = np.where(is_feeder, tails, heads)
        lines = ranks_within(2 * columns + is_feeder) + depth * is_feeder
        keys = tails * size + heads
        order = np.argsort(keys)
        reverse = order[
            np.searchsorted(keys, heads * size + tails, sorter=order) % max(len(keys), 1)
        ]
        parents = np.where(keys[reverse] == heads * size + tails, lines[reverse], depth)
        sources = np.zeros((depth + feeders, size), int)
        sources[lines, columns] = parents * size + tails
        tail_demands = np.ones_like(sources)
        tail_demands[lines, columns] = demands[tails]
        which, loads = variables
        places = (loads - 1) * sources.size + (lines * size + columns)[which]
        return cls(shape, sources, tail_demands, places, has_strings)

    def table(self, values: PerEdge, fill: float) -> np.ndarray:
        """Put each variable's value in its cell of the tables, and `fill` in the others."""
        table = np.full((self.shape.levels, *self.sources.shape), fill, values.dtype)
        table.ravel()[self.places] = values
        return table


class LoadProgram:
    """The dynamic program finds the cheapest trees with loads under one vector of costs.

    Its sums round either way, but each is monotone and has at most `additions` steps.
    """

    def __init__(self, slots: Slots, costs: PerEdge) -> None:
        levels, depth, _, size = slots.shape
        self._slots = slots
        self._costs = slots.table(costs, np.inf)
        self._subtrees = np.empty_like(self._costs)
        # The knapsacks go by load and by the number of arcs, from each list's front and back.
        self._front, self._back, without = np.zeros((3, levels, depth + 1, size))
        for load in range(1, levels + 1):
            self._subtrees[load - 1] = self._costs[load - 1] + without.take(self._below(load))
            if load == levels:
                break
            for knapsack, arcs in self._sides(self._front, self._back, self._subtrees):
                taken, left = self._parts(load)
                offers = (knapsack[left, :depth] + arcs[taken]).min(axis=0)
                knapsack[load, 0] = np.inf
                np.minimum.accumulate(offers, out=knapsack[load, 1:])
            before, after = self._splits(load)
            sums = self._front[before, :depth] + self._back[after, depth - 1 :: -1]
            without[load, :depth] = sums.min(axis=0)
            without[load, depth] = self._front[load, depth]

    @staticmethod
    def additions(levels: int) -> int:
        """Bound the number of additions in any one of the program's sums."""
        return 3 * levels + 8

    @property
    def feeders(self) -> Matrix:
        """Return what each arc into a root gains. The gains add up to the optimum."""
        return self._subtrees[:, self._slots.shape.depth :].min(axis=0, initial=0)

    @cached_property
    def solution(self) -> Indices:
        """Return the variables of an optimal solution, each as often as that uses it.

        It follows the tables down from the feeders that gain, for all the subtrees at once.
        """
        _, depth, _, size = self._slots.shape
        lines, columns = np.nonzero(self.feeders < 0)
        lines += depth
        arcs = np.array([self._subtrees[:, lines, columns].argmin(axis=0) + 1, lines, columns])
        used = [np.empty(0, int)]
        while arcs.size:
            loads, lines, columns = arcs
            used.append(np.ravel_multi_index((loads - 1, lines, columns), self._costs.shape))
            # With a vertex's worth of arcs at a time, no array outgrows the tables.
            parts = np.array_split(arcs, -(-len(loads) // size), axis=1)
            arcs = np.hstack([self._children(*part) for part in parts])
        variables = np.zeros(self._costs.size, int)
        variables[self._slots.places] = np.arange(len(self._slots.places))
        return variables[np.concatenate(used)]

    def _children(self, loads: Indices, lines: Indices, columns: Indices) -> np.ndarray:
        """Return the loads, lines and columns of the arcs into the tails of these arcs."""
        levels, depth, _, size = self._slots.shape
        barred, tails = np.divmod(self._slots.sources[lines, columns], size)
        rest = np.maximum(loads - self._slots.demands[lines, columns], 0)
        # The load splits between the lines before the barred one, and those after it.
        behind = np.maximum(depth - 1 - barred, 0)
        shares = np.arange(levels)[:, None]
        totals = self._front[shares, barred, tails] + self._back[rest - shares, behind, tails]
        fits = (shares == 0) | (shares == rest) if self._slots.has_strings else shares <= rest
        first = np.where(fits, totals, np.inf).argmin(axis=0)
        front = self._unpacked(self._front, np.arange(depth), first, barred, tails)
        back = self._unpacked(self._back, np.arange(depth)[::-1], rest - first, behind, tails)
        return np.hstack([front, back])

    def _unpacked(
        self, knapsack: Matrix, order: Indices, loads: Indices, counts: Indices, columns: Indices
    ) -> np.ndarray:
        """Return the arcs that carry these loads, among the first so many lines in this `order`."""
        steps = np.arange(len(order))[None, None]
        taken = np.arange(1, self._slots.shape.levels + 1)[None, :, None]
        unpacked = [np.empty((3, 0), int)]
        while len(left := np.flatnonzero(loads)):
            loads, counts, columns = (each[left, None, None] for each in (loads, counts, columns))
            arcs = self._subtrees[taken - 1, order[steps], columns]
            offers = knapsack[loads - taken, steps, columns] + arcs
            is_wrong = taken != loads if self._slots.has_strings else taken > loads
            offers[is_wrong | (steps >= counts)] = np.inf
            arc_levels, counts = np.divmod(offers.reshape(len(left), -1).argmin(axis=1), len(order))
            columns = columns.ravel()
            loads = loads.ravel() - arc_levels - 1
            unpacked.append(np.array([arc_levels + 1, order[counts], columns]))
        return np.hstack(unpacked)

    def rises(self, allowance: float) -> Vector:
        """Return what it adds to use each variable, with each feeder's gain cut by this share.

        It runs the program backwards, for the best way to complete each entry of each table.
        """
        levels, depth, _, _ = self._slots.shape
        around = np.full_like(self._subtrees, np.inf)
        around[:, depth:] = -self.feeders * (1 - allowance)
        front, back, without = np.full((3, *self._front.shape), np.inf)
        for load in range(levels, 0, -1):
            if load < levels:
                completions = without[load, :depth]
                before, after = self._splits(load)
                taken, left = self._parts(load)
                _lower(front[before, :depth], completions + self._back[after, depth - 1 :: -1])
                _lower(back[after, depth - 1 :: -1], completions + self._front[before, :depth])
                _lower(front[load, depth], without[load, depth])
                inside = self._sides(self._front, self._back, self._subtrees)
                outside = self._sides(front, back, around)
                for (knapsack, arcs), (rest, others) in zip(inside, outside, strict=True):
                    offers = np.minimum.accumulate(rest[load, :0:-1])[::-1]
                    _lower(others[taken], offers + knapsack[left, :depth])
                    _lower(rest[left, :depth], offers + arcs[taken])
            through = around[load - 1] + self._costs[load - 1]
            np.minimum.at(without.ravel(), self._below(load).ravel(), through.ravel())
        return np.maximum((around + self._subtrees).take(self._slots.places), 0)

    def _parts(self, load: int) -> tuple[slice, slice]:
        """List the ways to fill a load: the level of one more arc, and the load before it."""
        if self._slots.has_strings:
            return slice(load - 1, load), slice(1)
        return slice(load), slice(load - 1, None, -1)

    def _splits(self, load: int) -> tuple[slice, slice]:
        """List the ways to share a load between the two sides. In a string one side has it all."""
        step = load if self._slots.has_strings else 1
        return slice(0, load + 1, step), slice(load, None, -step)

    def _below(self, load: int) -> Matrix:
        """Return where each arc's tail has its children. No variable's load is below its demand."""
        shape, sources, demands, *_ = self._slots
        return np.maximum(load - demands, 0) * ((shape.depth + 1) * shape.vertices) + sources

    def _sides(self, front: Matrix, back: Matrix, arcs: Matrix) -> list[tuple[Matrix, Matrix]]:
        depth = self._slots.shape.depth
        return [(front, arcs[:, :depth]), (back, arcs[:, depth - 1 :: -1])]


def _lower(target: np.ndarray, offers: np.ndarray) -> None:
    """Lower each entry of the target to its offer, in place."""
    np.minimum(target, offers, out=target)
