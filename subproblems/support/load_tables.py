"""The table of arcs and loads behind `loaded_trees`, and its dynamic program in NumPy."""

from typing import NamedTuple

import numpy as np

from subproblems.support.ragged import ranks_within
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, PerEdge, PerVertex, Vector


class Shape(NamedTuple):
    levels: int  # the greatest load
    depth: int  # the most arcs into a vertex that is no root
    feeders: int  # the most arcs from a vertex into roots
    vertices: int


class Slots(NamedTuple):
    """Line k of column v is the k-th arc into v. Past `depth` come the arcs from v into roots."""

    shape: Shape
    sources: Matrix  # line × vertices + column: the tail's column, at the reverse arc or at `depth`
    demands: Matrix  # of the tail
    places: Indices  # of each variable, in the flat table of loads × lines × vertices

    @classmethod
    def of(
        cls,
        shape: Shape,
        arcs: Edges,
        is_root: Mask,
        demands: PerVertex,
        variables: tuple[Indices, Indices],
    ) -> "Slots":
        """Each of the `variables` has an arc and a load."""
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
        own = np.ones_like(sources)
        own[lines, columns] = demands[tails]
        which, loads = variables
        return cls(
            shape, sources, own, (loads - 1) * sources.size + (lines * size + columns)[which]
        )

    def table(self, values: PerEdge, fill: float) -> np.ndarray:
        table = np.full((self.shape.levels, *self.sources.shape), fill, values.dtype)
        table.ravel()[self.places] = values
        return table


class Program:
    """Its sums round either way, but each is monotone and has at most `additions` steps."""

    def __init__(self, slots: Slots, costs: PerEdge) -> None:
        levels, depth, _, size = slots.shape
        self._slots = slots
        self._costs = slots.table(costs, np.inf)
        self._subtrees = np.empty_like(self._costs)
        # By load and by the number of arcs, from the front of each list and from its back.
        self._front, self._back, without = np.zeros((3, levels, depth + 1, size))
        for load in range(1, levels + 1):
            self._subtrees[load - 1] = self._costs[load - 1] + without.take(self._below(load))
            if load == levels:
                break
            for knapsack, arcs in self._sides(self._front, self._back, self._subtrees):
                offers = (knapsack[load - 1 :: -1, :depth] + arcs[:load]).min(axis=0)
                knapsack[load, 0] = np.inf
                np.minimum.accumulate(offers, out=knapsack[load, 1:])
            without[load, :depth] = (
                self._front[: load + 1, :depth] + self._back[load::-1, depth - 1 :: -1]
            ).min(axis=0)
            without[load, depth] = self._front[load, depth]

    @staticmethod
    def additions(levels: int) -> int:
        return 3 * levels + 8

    @property
    def feeders(self) -> Matrix:
        """What each arc into a root gains. They add up to the optimum."""
        return self._subtrees[:, self._slots.shape.depth :].min(axis=0, initial=0)

    def rises(self, allowance: float) -> Vector:
        """What it adds to use each variable, with each feeder's gain cut by this share.

        It runs the program backwards, for the best way to complete each entry of each table.
        """
        levels, depth, _, _ = self._slots.shape
        around = np.full_like(self._subtrees, np.inf)
        around[:, depth:] = -self.feeders * (1 - allowance)
        front, back, without = np.full((3, *self._front.shape), np.inf)
        for load in range(levels, 0, -1):
            if load < levels:
                own = without[load, :depth]
                _lower(front[: load + 1, :depth], own + self._back[load::-1, depth - 1 :: -1])
                _lower(back[load::-1, depth - 1 :: -1], own + self._front[: load + 1, :depth])
                _lower(front[load, depth], without[load, depth])
                inside = self._sides(self._front, self._back, self._subtrees)
                outside = self._sides(front, back, around)
                for (knapsack, arcs), (rest, others) in zip(inside, outside, strict=True):
                    offers = np.minimum.accumulate(rest[load, :0:-1])[::-1]
                    _lower(others[:load], offers + knapsack[load - 1 :: -1, :depth])
                    _lower(rest[load - 1 :: -1, :depth], offers + arcs[:load])
            through = around[load - 1] + self._costs[load - 1]
            np.minimum.at(without.ravel(), self._below(load).ravel(), through.ravel())
        return np.maximum((around + self._subtrees).take(self._slots.places), 0)

    def _below(self, load: int) -> Matrix:
        """Where each arc's tail has its children. No variable has a load below its demand."""
        shape, sources, demands, _ = self._slots
        return np.maximum(load - demands, 0) * ((shape.depth + 1) * shape.vertices) + sources

    def _sides(self, front: Matrix, back: Matrix, arcs: Matrix) -> list[tuple[Matrix, Matrix]]:
        depth = self._slots.shape.depth
        return [(front, arcs[:, :depth]), (back, arcs[:, depth - 1 :: -1])]


def _lower(target: np.ndarray, offers: np.ndarray) -> None:
    np.minimum(target, offers, out=target)
