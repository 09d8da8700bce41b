"""The open nodes of a search."""

import heapq
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax._proofs.steps import Address
from subproblems.support.shapes import Indices, Multipliers

_OVERHEAD = 500  # bytes for a node, beside its arrays


class Plan(NamedTuple):
    """How all the nodes are bounded."""

    method: str
    root: Multipliers | None  # as `bound` would give them
    kept: Indices | None = None  # the problem's edges that the nodes have, if not all

    def narrowed(self, problem: Problem) -> Problem:
        if self.kept is None:
            return problem
        return problem._restricted(np.isin(np.arange(problem.num_edges), self.kept))


class Node(NamedTuple):
    bound: float
    address: Address
    fixings: Fixings
    start: Multipliers | None = None  # None: the root's


class Frontier:
    """Best bound first. When the nodes fill half of the memory, newest first.

    A node that is taken still counts until it is replaced, so that no failure loses it.
    """

    def __init__(self, plan: Plan, nodes: Iterable[Node] = ()) -> None:
        self.plan = plan
        self._waiting: list[tuple[float, int, Node]] = []
        self._taken: dict[Address, Node] = {}
        self._ages = itertools.count(0, -1)  # newer nodes have smaller ones, so that ties dive
        self.replace((), nodes)

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @property
    def bound(self) -> float:
        first = self._waiting[0][0] if self._waiting else math.inf
        return min([first, *(node.bound for node in self._taken.values())])

    def nodes(self) -> list[Node]:
        """The best first."""
        return [*self._taken.values(), *(node for *_, node in sorted(self._waiting))]

    def take(self, most: int, memory: float) -> list[Node]:
        first = self._waiting[0][2]
        each = 2 * first.fixings.forced.nbytes + getattr(first.start, "nbytes", 0) + _OVERHEAD
        if self.waiting * each <= memory / 2:
            entries = [heapq.heappop(self._waiting) for _ in range(min(most, self.waiting))]
        else:
            self._waiting.sort(key=lambda entry: entry[1])
            entries = self._waiting[:most]
            self._waiting = self._waiting[most:]
            heapq.heapify(self._waiting)
        self._taken.update((node.address, node) for *_, node in entries)
        return [node for *_, node in entries]

    def replace(self, taken: Iterable[Node], nodes: Iterable[Node]) -> None:
        for node in taken:
            del self._taken[node.address]
        for node in nodes:
            heapq.heappush(self._waiting, (node.bound, next(self._ages), node))
