"""The greedy algorithms for many small graphs at once. Each gets the tree that it would get alone.

Every step takes each graph's cheapest edge that is not barred. The arrays hold bytes, so that a
step over all the edges is a few vector instructions.
"""

from collections.abc import Sequence

import numpy as np

from lagjax._problems import Problem
from lagjax._problems.constraints import DegreeLimits
from subproblems.support.ragged import padded_rows
from subproblems.support.shapes import Indices, Matrix, PerEdge

# An edge's key is its rank, with these bits set if it breaks a side constraint or closes a cycle.
_BREAKS = np.uint16(0x4000)
_CLOSES = np.uint16(0x8000)
_NO_VERTEX = np.uint8(255)


class _Forests:
    """They have the same number of vertices."""

    def __init__(self, problems: Sequence[Problem], costs: Sequence[PerEdge]) -> None:
        self.rows = np.arange(len(problems))
        ends = padded_rows([problem.edges for problem in problems], 0, dtype=np.uint8)
        self.ends = np.ascontiguousarray(ends.transpose(2, 0, 1))
        self.labels = self.ends.copy()  # of the components at each edge's two ends
        order = np.argsort(padded_rows(costs, np.inf), axis=1, kind="stable")
        self.keys = np.empty(order.shape, np.uint16)
        self.keys[self.rows[:, None], order] = np.arange(order.shape[1])
        self._bar_cycles()

    def bar(self, edges: Matrix) -> None:
        self.keys |= edges * _BREAKS

    def join(self, edges: Indices) -> tuple[Indices, Indices]:
        """Returns the labels of the components that go, and of those that stay."""
        gone, kept = self.labels[:, self.rows, edges]
        self.labels ^= (self.labels == gone[:, None]) * (gone ^ kept)[:, None]
        self._bar_cycles()
        return gone, kept

    def _bar_cycles(self) -> None:
        self.keys |= (self.labels[0] == self.labels[1]) * _CLOSES


def greedy_trees(
    problems: Sequence[Problem], costs: Sequence[PerEdge], conflicts: np.ndarray | None
) -> Matrix:
    """`greedy`, where the only side constraints are the matrices of `conflicts`, if any."""
    forests = _Forests(problems, costs)
    chosen = []
    for _ in range(problems[0]._count):
        chosen.append(edges := forests.keys.argmin(axis=1))
        forests.join(edges)
        if conflicts is not None:
            forests.bar(conflicts[forests.rows, edges])
    return np.column_stack(chosen)


def degree_trees(problems: Sequence[Problem], costs: Sequence[PerEdge]) -> list[Indices | None]:
    """`degree_tree`, for limits of at least 1."""
    forests = _Forests(problems, costs)
    rows = forests.rows
    room = np.array([problem._get(DegreeLimits).limits for problem in problems])
    spare = room.copy()  # of each component
    tight = (room == 1)[rows[:, None], forests.ends]  # whether an end's component has one left
    stuck = np.zeros(len(rows), bool)
    chosen = []
    for later in reversed(range(problems[0]._count)):
        keys = forests.keys | (tight[0] & tight[1]) * _BREAKS if later else forests.keys
        chosen.append(edges := keys.argmin(axis=1))
        stuck |= keys[rows, edges] >= _BREAKS
        gone, kept = forests.join(edges)
        spare[rows, kept] += spare[rows, gone] - 2
        inside = forests.labels == kept[:, None]
        tight = tight & ~inside | inside & (spare[rows, kept] == 1)[:, None]
        ends = forests.ends[:, rows, edges]
        room[rows, ends] -= 1
        full = np.where(room[rows, ends] == 0, ends, _NO_VERTEX)[:, :, None]
        touching = (forests.ends == full[0]) | (forests.ends == full[1])
        forests.bar(touching[0] | touching[1])
    trees = np.column_stack(chosen)
    return [None if failed else tree for failed, tree in zip(stuck, trees, strict=True)]
