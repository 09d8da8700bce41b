"""Run the checker's own dynamic program over loads, in which a vertex may appear repeatedly.

Every layout is among its solutions: a vertex's children are distinct, none is its parent, and
their levels add up to its own less its demand. Each arc into a root is used once at most.
If the degree limits allow only strings, a vertex has one child at most.
"""

from collections.abc import Callable

import numpy as np

from lagjax._proofs.checker.arithmetic import Exact, total
from subproblems.support.shapes import Edges, Indices, Mask, PerEdge, PerVertex


class CheckedTables:
    """The tables hold each entry's least cost, and beside it the cost of its cheapest completion.

    Sums round either way, but they are monotone, and no cost goes through more than 6 · `top` + 8
    of them. So each cost is first lowered by more than it could gain in those.
    """

    def __init__(
        self,
        top: int,
        arcs: Edges,
        is_root: Mask,
        demands: PerVertex,
        which: Indices,
        levels: Indices,
        costs: PerEdge,
        *,
        has_strings: bool = False,
    ) -> None:
        """Fill the tables. Each item has one of the `arcs`, a level up to `top`, and a cost."""
        self._share = (6 * top + 16) * 2.0**-53
        self._undo: list[Callable[[], None]] = []
        tails, heads = arcs.T
        self._is_feeder = is_root[heads]
        self._items = levels, which
        arc_costs = np.full((top + 1, len(arcs)), np.inf)
        arc_costs[self._items] = np.nextafter(costs * (1 - self._share * np.sign(costs)), -np.inf)
        arc_costs[self._items] = np.where(
            np.isinf(costs) | (costs == 0), costs, arc_costs[self._items]
        )

        # We list the arcs into each vertex, padded with one that can never be used.
        inner = np.flatnonzero(~self._is_feeder)
        inner = inner[np.argsort(heads[inner], kind="stable")]
        ranks = np.arange(len(inner)) - np.searchsorted(heads[inner], heads[inner])
        depth = int(ranks.max(initial=0)) + 1
        lists = np.full((depth, len(is_root)), len(arcs))
        lists[ranks, heads[inner]] = inner
        rank_of = dict(zip(map(tuple, arcs[inner].tolist()), ranks.tolist(), strict=True))
        parents = np.array([rank_of.get((head, tail), depth) for tail, head in arcs.tolist()], int)

        # Its axes are the level and the arc.
        self._subtrees = subtrees = _table(top + 1, len(arcs) + 1)
        # Its axes are the level, the arc left out, and the vertex.
        children = _table(top, depth + 1, len(is_root))
        listed = _table(top, depth + 1, len(is_root))  # At level 0, an arc is not used.
        before, after = (_table(top, depth + 2, len(is_root)) for _ in range(2))
        listed[0, 0] = before[0, 0, 0] = after[0, 0, depth + 1] = 0
        for level in range(top):
            if level:
                self._copy(listed[:, level, :depth], subtrees[:, level], (lists,), 0)
            # In a string, one of two parts has the whole load.
            step = max(level, 1) if has_strings else 1
            rising = slice(0, level + 1, step)
            falling = slice(level, None, -step)
            for k in range(depth + 1):
                back = depth - k
                taken = listed[:, rising]
                self._join(before[:, level, k + 1], before[:, falling, k], taken[:, :, k])
                self._join(after[:, level, back], after[:, falling, back + 1], taken[:, :, back])
            self._join(children[:, level], before[:, rising, :-1], after[:, falling, 1:])
            rest = np.maximum(level + 1 - demands[tails], 0)
            self._copy(
                subtrees[:, level + 1, :-1], children, (rest, parents, tails), arc_costs[level + 1]
            )

        self._gains = subtrees[0, :, :-1].min(axis=0, initial=0)

    def value(self) -> Exact:
        """Return the exact total of the feeders' best subtrees, which bounds every layout."""
        return total(self._gains[self._is_feeder])

    def rises(self) -> PerEdge:
        """Return a lower bound on what it adds to the `value` to use each item."""
        lost = np.where(self._is_feeder, np.nextafter(-self._gains * (1 - self._share), 0), np.inf)
        self._subtrees[1, :, :-1] = lost
        for undo in reversed(self._undo):
            undo()
        return np.maximum(self._subtrees.sum(axis=0)[self._items], 0)

    def _join(self, target: np.ndarray, ones: np.ndarray, others: np.ndarray) -> None:
        """Set the target to the least sum of two tables, and log the step for `rises` to undo."""

        def undo() -> None:
            np.minimum(ones[1], target[1] + others[0], out=ones[1])
            np.minimum(others[1], target[1] + ones[0], out=others[1])

        target[0] = (ones[0] + others[0]).min(axis=0)
        self._undo.append(undo)

    def _copy(
        self,
        target: np.ndarray,
        source: np.ndarray,
        places: tuple[Indices, ...],
        added: PerEdge | int,
    ) -> None:
        """Set the target to entries of the source plus a cost, and record the step likewise."""

        def undo() -> None:
            np.minimum.at(source[1], places, target[1] + added)

        target[0] = source[0][places] + added
        self._undo.append(undo)


def _table(*shape: int) -> np.ndarray:
    return np.full((2, *shape), np.inf)
