"""Build trees by Kruskal's algorithm, made to respect the side constraints."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from lagjax._model import DegreeLimits, StandardModel
from lagjax._model.crossings import Drawing
from subproblems.host_trees import Partition
from subproblems.support.clock import Deadline, OutOfTime
from subproblems.support.ragged import padded_lines
from subproblems.support.shapes import Indices, Mask, Matrix, PerEdge

_UNTIMED = 256  # The clock is read once in this many edges.


def greedy(model: StandardModel, costs: PerEdge, deadline: Deadline | None = None) -> Indices:
    """Return a cheap solution of the oracle, which breaks a side constraint only where it must."""
    if len(model.constraints) == 1:
        return model.oracle.cheapest(costs)
    return completed(model, greedy_forest(model, costs, deadline), costs)


def greedy_forest(
    model: StandardModel, costs: PerEdge, deadline: Deadline | None = None
) -> list[int]:
    """Take the cheapest edges that break no constraint, as far as they and the time go."""
    tallies = [constraint.tally() for constraint in model.constraints]
    order = np.argsort(model.oracle.preferring(costs), kind="stable").tolist()
    count = model.count
    chosen: list[int] = []
    blocks = (order[start : start + _UNTIMED] for start in range(0, len(order), _UNTIMED))
    candidates: Iterable[int] = chain.from_iterable((deadline or Deadline()).timely(blocks))
    # The side constraints answer faster than the oracle, but for those that search for crossings.
    for tally in sorted(tallies, key=lambda each: (isinstance(each, Drawing), each is tallies[0])):
        candidates = filter(tally.allows, candidates)
    with suppress(OutOfTime):
        for edge in islice(candidates, count):
            chosen.append(edge)
            for tally in tallies:
                tally.take(edge)
    return chosen


def completed(model: StandardModel, chosen: Sequence[int], costs: PerEdge) -> Indices:
    """Complete these edges to a solution with the cheapest others, ignoring side constraints."""
    if len(chosen) == model.count:
        return np.array(chosen, int)
    ranks = np.empty(len(costs))
    ranks[np.argsort(costs, kind="stable")] = np.arange(len(costs))
    ranks[list(chosen)] = np.arange(-len(chosen), 0)
    return model.oracle.cheapest(ranks)


def degree_tree(model: StandardModel, costs: PerEdge) -> Indices | None:
    """Return a greedy tree within the degree limits, or None if the greedy gets stuck."""
    chosen = degree_forest(model, costs)
    return np.array(chosen, int) if len(chosen) == model.count else None


def degree_forest(model: StandardModel, costs: PerEdge) -> list[int]:
    """Run Kruskal's algorithm within the degree limits, and return the edges that it takes.

    No edge but the last may use up a component's last free degree (Andrade, Lucena and Maculan,
    2006). So it always succeeds on a complete graph whose limits allow a tree.
    """
    size = model.num_vertices
    room = model.get(DegreeLimits).limits.tolist()
    spare = list(room)  # Each component's root holds its free degrees.
    forest = Partition(size)
    chosen: list[int] = []

    def useful(edges: Indices) -> Mask:
        ends = model.edges[edges]
        labels = model.trees.components(np.array(chosen, int))
        return (labels[ends[:, 0]] != labels[ends[:, 1]]) & np.array(room)[ends].all(axis=1)

    for block in _by_cost(costs, 4 * size, useful):
        for edge, (tail, head) in zip(block.tolist(), model.edges[block].tolist(), strict=True):
            if not (room[tail] and room[head]):
                continue
            one = forest.root(tail)
            other = forest.root(head)
            left = spare[one] + spare[other] - 2
            if one != other and left:
                room[tail] -= 1
                room[head] -= 1
                spare[forest.join(one, other)] = left
                chosen.append(edge)
            if len(chosen) == size - 1:
                return chosen
    last = np.flatnonzero(costs < np.inf)
    if len(chosen) != size - 2 or not len(last := last[useful(last)]):
        return chosen
    return [*chosen, int(last[costs[last].argmin()])]


def _by_cost(costs: PerEdge, size: int, useful: Callable[[Indices], Mask]) -> Iterator[Indices]:
    """Yield the edges from the cheapest, sorted a block at a time, less those no longer useful."""
    waiting = np.flatnonzero(costs < np.inf)
    while len(waiting) > size:
        cheap = costs[waiting] <= np.partition(costs[waiting], size)[size]
        block = waiting[cheap]
        yield block[np.argsort(costs[block], kind="stable")]
        waiting = waiting[~cheap]
        waiting = waiting[useful(waiting)]
    yield waiting[np.argsort(costs[waiting], kind="stable")]


# The rest runs the greedy algorithms on many small graphs at once. Each gets the tree that it would
# get alone. Every step takes each graph's cheapest edge that is not barred. The arrays hold bytes,
# so that a step over all the edges is a few vector instructions.

# An edge's key is its rank, with these bits set if it breaks a side constraint or closes a cycle.
_BREAKS = np.uint16(0x4000)
_CLOSES = np.uint16(0x8000)
_NO_VERTEX = np.uint8(255)


class _Forests:
    """The forests grow side by side, in graphs with the same number of vertices."""

    def __init__(self, models: Sequence[StandardModel], costs: Sequence[PerEdge]) -> None:
        self.rows = np.arange(len(models))
        ends = padded_lines([model.edges for model in models], 0, dtype=np.uint8)
        self.ends = np.ascontiguousarray(ends.transpose(2, 0, 1))
        self.labels = self.ends.copy()  # These label the components at each edge's two ends.
        order = np.argsort(padded_lines(costs, np.inf), axis=1, kind="stable")
        self.keys = np.empty(order.shape, np.uint16)
        self.keys[self.rows[:, None], order] = np.arange(order.shape[1])
        self._bar_cycles()

    def bar(self, edges: Matrix) -> None:
        """Mark these edges as ones that would break a constraint."""
        self.keys |= edges * _BREAKS

    def join(self, edges: Indices) -> tuple[Indices, Indices]:
        """Add one edge to each forest, and return the labels of the components that go and stay."""
        gone, kept = self.labels[:, self.rows, edges]
        self.labels ^= (self.labels == gone[:, None]) * (gone ^ kept)[:, None]
        self._bar_cycles()
        return gone, kept

    def _bar_cycles(self) -> None:
        """Mark the edges whose ends are already joined."""
        self.keys |= (self.labels[0] == self.labels[1]) * _CLOSES


def greedy_trees(
    models: Sequence[StandardModel], costs: Sequence[PerEdge], conflicts: np.ndarray | None
) -> Matrix:
    """Run `greedy` on many graphs whose only side constraints are matrices of `conflicts`."""
    forests = _Forests(models, costs)
    chosen = []
    for _ in range(models[0].count):
        chosen.append(edges := forests.keys.argmin(axis=1))
        forests.join(edges)
        if conflicts is not None:
            forests.bar(conflicts[forests.rows, edges])
    return np.column_stack(chosen)


def degree_trees(models: Sequence[StandardModel], costs: Sequence[PerEdge]) -> list[Indices | None]:
    """Run `degree_tree` on many graphs whose limits are all at least 1."""
    forests = _Forests(models, costs)
    rows = forests.rows
    room = np.array([model.get(DegreeLimits).limits for model in models])
    spare = room.copy()  # Each component has this many free degrees.
    # This marks the ends whose component has one left.
    tight = (room == 1)[rows[:, None], forests.ends]
    stuck = np.zeros(len(rows), bool)
    chosen = []
    for later in reversed(range(models[0].count)):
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
