"""Solve a model's oracles with the checker's own code, adding costs up in whole numbers."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import starmap
from typing import Any

import numpy as np

from lagjax._problems.easy_sets import EasySet
from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.arithmetic import common_power, down
from lagjax._proofs.checker.blocks import CheckedBlocks
from lagjax._proofs.checker.oracles import CheckedSet, CheckedSubsets, CheckedTrees, forest
from lagjax._proofs.checker.rows import CheckedRows
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, PerVariable, Vector

_DIGITS = 52  # A sum of costs has this many digits, a few more than the solver keeps.
_OWN_DIGITS = 50
_WIDE = 2.0**8  # Beside a cost of more than this many times what is at stake, every digit is kept.


def easy_set(oracle: EasySet, items: int) -> CheckedSet:
    """Build the checker's form of a model's oracle on so many items, from its arguments."""
    arguments = oracle.arguments
    ends: Any = arguments.get("edges", arguments.get("arcs"))
    size = 0 if ends is None else int(ends.max()) + 1
    match oracle.kind:
        case "subset":
            return CheckedSubsets(arguments.get("size"))
        case "spanning_tree":
            return CheckedTrees(size, ends)
        case "one_tree":
            return CheckedOneTrees(size, ends)
        case "arborescence":
            return CheckedArborescences(size - 1, ends, arguments["root"])
        case "assignment":
            return CheckedAssignments(arguments["n"])
        case "knapsacks":
            return _knapsacks(arguments["sizes"], arguments["capacities"])
        case "blocks":
            rows = CheckedRows.of(arguments["rows"], arguments["lower"], arguments["upper"])
            return _kept_blocks(rows, oracle, items)
        case "path":
            return _kept_blocks(
                _unit_flow(ends, arguments["source"], arguments["sink"]), oracle, items
            )
        case "product":
            parts = oracle._parts(items)
            ends = np.cumsum([0, *(part_size for _, part_size in parts)]).tolist()
            return CheckedProduct(list(starmap(easy_set, parts)), list(map(slice, ends, ends[1:])))
    data = [arguments["data"]] if "data" in arguments else []
    function = _compiled(arguments["function"]) if arguments["traced"] else arguments["function"]
    return Trusted(lambda costs: function(costs, *data), items)


def _knapsacks(sizes: Matrix, capacities: Vector) -> CheckedBlocks:
    """Build the knapsacks as blocks. An item that never fits gets a size that keeps the divisor."""
    fits = sizes <= capacities[:, None]
    units = np.maximum(np.gcd.reduce(sizes * fits, axis=1), 1)
    room = np.minimum(
        capacities // units, (sizes * fits // units[:, None]).sum(axis=1, dtype=float)
    )
    values = np.where(fits, sizes // units[:, None], room[:, None] + 1).ravel()
    items = np.arange(sizes.size)
    rows = CheckedRows(items // sizes.shape[1], items, values, np.full(len(room), -np.inf), room)
    return CheckedBlocks(rows, items, np.ones(len(room), bool))


def _unit_flow(arcs: Edges, source: int, sink: int) -> CheckedRows:
    """Return a row for each vertex that is used, in their order: what leaves less what enters."""
    vertices = np.union1d(arcs, [source, sink])
    owners = np.searchsorted(vertices, arcs.ravel())
    order = np.argsort(owners, kind="stable")
    supplies = np.select([vertices == source, vertices == sink], [1.0, -1.0])
    return CheckedRows(owners[order], order // 2, 1.0 - 2 * (order % 2), supplies, supplies)


def _kept_blocks(rows: CheckedRows, oracle: EasySet, items: int) -> CheckedSet:
    """Return the blocks of the rows that are not among the model's dualised ones."""
    knapsacks, diagrams, is_kept = oracle._fitted
    if not is_kept.any():
        return CheckedSubsets()
    ranks = np.zeros(items, int)
    for block in diagrams:
        ranks[block.variables] = np.arange(len(block.variables))
    is_knapsack = np.isin(np.arange(len(is_kept)), [block.row for block in knapsacks])
    owners, variables, values = (each[is_kept[rows.owners]] for each in rows[:3])
    numbers = np.cumsum(is_kept) - 1
    kept = CheckedRows(numbers[owners], variables, values, rows.lower[is_kept], rows.upper[is_kept])
    return CheckedBlocks(kept, ranks, is_knapsack[is_kept])


@dataclass(frozen=True, eq=False)
class CheckedProduct(CheckedSet):
    """A product takes one solution of each part. Each part has its own stretch of the items."""

    parts: list[CheckedSet]
    stretches: list[slice]

    @property
    def count(self) -> int | None:  # type: ignore[override]
        """Return the size of every solution, or None if a part's solutions differ in size."""
        counts = [part.count for part in self.parts]
        return None if None in counts else sum(filter(None, counts))

    def cheapest(self, order: PerVariable) -> Indices:
        return np.concatenate(
            [part.cheapest(order[stretch]) + stretch.start for part, stretch in self._each]
        )

    def holds(self, chosen: Indices) -> bool:
        return all(part.holds(_among(chosen, stretch)) for part, stretch in self._each)

    def resolved(self, order: PerVariable) -> PerVariable:
        return np.concatenate([part.resolved(order[stretch]) for part, stretch in self._each])

    def margins(self, order: PerVariable, cheapest: Indices) -> PerVariable:
        """Join the parts' margins, since the parts are independent."""
        each = (
            part.margins(order[stretch], _among(cheapest, stretch)) for part, stretch in self._each
        )
        return np.concatenate(list(each))

    def answers(self, orders: Matrix, wants_margins: Mask) -> tuple[Matrix, Mask, Matrix]:
        """Join the parts' answers. If a part has no solution, go against each of the fixings."""
        by_part = [part.answers(orders[stretch], wants_margins) for part, stretch in self._each]
        resolved, chosen, margins = map(np.concatenate, zip(*by_part, strict=True))
        for part, stretch in self._each:
            if part.count is not None:
                is_short = chosen[stretch].sum(axis=0) < part.count
                chosen[:, is_short] = orders[:, is_short] == np.inf
        return resolved, chosen, margins

    def as_rows(self, size: int) -> CheckedRows | None:
        """Join the parts' rows, or return None if a part cannot be written as rows."""
        blocks = []
        first = 0
        for part, stretch in self._each:
            if (rows := part.as_rows(stretch.stop - stretch.start)) is None:
                return None
            blocks.append(
                rows._replace(owners=rows.owners + first, items=rows.items + stretch.start)
            )
            first += len(rows.lower)
        return CheckedRows(*map(np.concatenate, zip(*blocks, strict=True)))

    @property
    def _each(self) -> Iterator[tuple[CheckedSet, slice]]:
        """Pair each part with its stretch of the variables."""
        return zip(self.parts, self.stretches, strict=True)


def _among(chosen: Indices, stretch: slice) -> Indices:
    """Return the chosen variables in this stretch, numbered from its start."""
    return chosen[(chosen >= stretch.start) & (chosen < stretch.stop)] - stretch.start


@dataclass(frozen=True, eq=False)
class CheckedOneTrees(CheckedSet):
    """A 1-tree is two edges at vertex 0, and a spanning tree of the other vertices."""

    count: int
    edges: Edges

    def cheapest(self, order: PerVariable) -> Indices:
        return np.concatenate([items[part.cheapest(order[items])] for items, part in self._parts()])

    def holds(self, chosen: Indices) -> bool:
        return all(
            part.holds(np.flatnonzero(np.isin(items, chosen))) for items, part in self._parts()
        )

    def margins(self, order: PerVariable, cheapest: Indices) -> PerVariable:
        """Return the margins of the edges at vertex 0 and of the others, each within its part."""
        margins = np.zeros(len(order))
        for items, part in self._parts():
            margins[items] = part.margins(order[items], np.flatnonzero(np.isin(items, cheapest)))
        return margins

    def answers(self, orders: Matrix, wants_margins: Mask) -> tuple[Matrix, Mask, Matrix]:
        """Solve many lines of costs, for the edges at vertex 0 and for the others separately."""
        chosen = np.zeros(orders.shape, bool)
        margins = np.zeros(orders.shape)
        for items, part in self._parts():
            _, chosen[items], margins[items] = part.answers(orders[items], wants_margins)
        return orders, chosen, margins

    def on_items(self, kept: Mask) -> "CheckedOneTrees":
        """Return the 1-trees on the kept edges."""
        return CheckedOneTrees(self.count, self.edges[kept])

    def _parts(self) -> list[tuple[Indices, CheckedSet]]:
        """Split a 1-tree into two edges at vertex 0, and a spanning tree of the other vertices."""
        rest = self.edges.min(axis=1) > 0
        trees = CheckedTrees(self.count - 1, self.edges[rest] - 1)
        return [(np.flatnonzero(~rest), CheckedSubsets(2)), (np.flatnonzero(rest), trees)]


def _floored(order: PerVariable, digits: int) -> PerVariable:
    """Round down to so many digits of the largest cost. The remainder of a division is exact."""
    finite = np.where(np.isinf(order), 0, order)
    unit = 2.0 ** max(math.frexp(np.abs(finite).max())[1] - digits, -1074)
    rest = np.fmod(finite, unit)
    return order - rest - unit * (rest < 0)


class _Whole:
    """Costs are held as whole numbers of one `unit`. An infinite one outweighs all the rest."""

    def __init__(self, order: PerVariable, terms: int) -> None:
        """Convert the costs, for solutions that have at most so many `terms`."""
        finite = np.where(np.isinf(order), 0, order)
        self.unit = common_power(finite)
        self.large = 8 * terms * int(Fraction(np.abs(finite).max()) / self.unit) + 8
        # Where none is infinite, every sum is far below `large`.
        if self.large * (8 * terms if np.isinf(order).any() else 1) < 2**63:
            exponent = self.unit.numerator.bit_length() - self.unit.denominator.bit_length()
            self.costs = np.ldexp(finite, -exponent).astype(np.int64)
        else:
            self.costs = np.array([int(Fraction(each) / self.unit) for each in finite], object)
        self.costs[order == np.inf] = self.large
        self.costs[order == -np.inf] = -self.large

    def floats(self, rises: np.ndarray) -> PerVariable:
        """Convert differences of whole costs back to floats, rounding down."""
        each = rises.ravel().tolist()
        return np.array(
            [down(rise * self.unit) if rise < self.large // 2 else np.inf for rise in each]
        )


class _CheckedAdding(CheckedSet):
    """The sets whose algorithms add costs up share this base."""

    def resolved(self, order: PerVariable) -> PerVariable:
        """Round the costs down to fewer digits, to save time, unless one cost dwarfs the answer."""
        coarse = _floored(order, _DIGITS - self._terms.bit_length())
        finite = np.where(np.isinf(order), 0, order)
        stake = -finite[finite < 0].sum()
        if finite.max() > _WIDE * stake:
            stake += max(np.where(np.isinf(order), 0, coarse)[self.cheapest(coarse)].sum(), 0)
        return order if finite.max() > _WIDE * stake else coarse

    @property
    def _terms(self) -> int:
        return self.count or 1


@dataclass(frozen=True, eq=False)
class CheckedArborescences(_CheckedAdding):
    count: int
    arcs: Edges
    root: int

    def cheapest(self, order: PerVariable) -> Indices:
        return self._solved(_Whole(order, self._terms).costs)[0]

    def holds(self, chosen: Indices) -> bool:
        heads = sorted([self.root, *self.arcs[chosen, 1].tolist()])
        joins = forest(self.count + 1, self.arcs[chosen], np.zeros(len(chosen)))
        return heads == list(range(self.count + 1)) and len(joins) == self.count

    def margins(self, order: PerVariable, cheapest: Indices) -> PerVariable:
        """Return the arcs' reduced costs. No arborescence has a loop, or an arc into the root."""
        whole = _Whole(order, self._terms)
        reduced = self._solved(whole.costs)[1]
        reduced[(self.arcs[:, 1] == self.root) | (self.arcs[:, 0] == self.arcs[:, 1])] = whole.large
        return whole.floats(reduced)

    def on_items(self, kept: Mask) -> "CheckedArborescences":
        """Return the arborescences on the kept arcs."""
        return CheckedArborescences(self.count, self.arcs[kept], self.root)

    def _solved(self, costs: PerVariable) -> tuple[Indices, PerVariable]:
        """Return the cheapest arborescence, if any, and the reduced costs (Chu and Liu, 1965)."""
        tails, heads = self.arcs.T
        reduced = costs.copy()
        label = np.arange(self.count + 1)
        rounds = []
        while True:
            arcs = np.flatnonzero((label[tails] != label[heads]) & (heads != self.root))
            arcs = arcs[np.argsort(reduced[arcs], kind="stable")]
            entered, firsts, places = np.unique(label[heads[arcs]], True, True)
            if len(entered) < len(np.unique(label)) - 1:
                return np.empty(0, int), reduced
            if not len(entered):
                break
            best = arcs[firsts]
            reduced[arcs] -= reduced[best][places]
            rounds.append((label, best))
            merged = _on_cycles(
                dict(zip(entered.tolist(), label[tails[best]].tolist(), strict=True))
            )
            if not merged:
                break
            label = np.array([merged.get(name, name) for name in label.tolist()])
        chosen = np.empty(0, int)
        # A set keeps its own arc, unless a later one enters it.
        for label, best in reversed(rounds):
            chosen = np.append(chosen, best[~np.isin(label[heads[best]], label[heads[chosen]])])
        return chosen, reduced


def _on_cycles(parents: dict[int, int]) -> dict[int, int]:
    """Map each vertex on a cycle of parents to one member of that cycle."""
    walks: dict[int, int] = {}
    merged = {}
    for start in parents:
        vertex = start
        while vertex in parents and vertex not in walks:
            walks[vertex] = start
            vertex = parents[vertex]
        member = vertex
        while walks.get(vertex) == start and vertex not in merged:
            merged[vertex] = member
            vertex = parents[vertex]
    return merged


@dataclass(frozen=True, eq=False)
class CheckedAssignments(_CheckedAdding):
    count: int

    def cheapest(self, order: PerVariable) -> Indices:
        """Assign each row in turn by the cheapest chain of moves, which Bellman and Ford find."""
        table = _Whole(order, self.count).costs.reshape(self.count, self.count)
        owners = np.full(self.count, -1)
        for row in range(self.count):
            taken = np.flatnonzero(owners >= 0)
            moves = table[owners[taken]] - table[owners[taken], taken][:, None]
            distances = table[row].copy()
            before = np.full(self.count, -1)
            while len(taken):
                offers = distances[taken, None] + moves
                if not (shorter := offers.min(axis=0) < distances).any():
                    break
                before[shorter] = taken[offers.argmin(axis=0)][shorter]
                distances[shorter] = offers.min(axis=0)[shorter]
            column = min(np.flatnonzero(owners < 0), key=distances.__getitem__)
            while before[column] >= 0:
                owners[column] = owners[before[column]]
                column = before[column]
            owners[column] = row
        return np.sort(owners * self.count + np.arange(self.count))

    def holds(self, chosen: Indices) -> bool:
        rows = set((chosen // self.count).tolist())
        return len(chosen) == len(rows) == len(set((chosen % self.count).tolist())) == self.count

    def margins(self, order: PerVariable, cheapest: Indices) -> PerVariable:
        """Return the cheapest cycle of exchanges through each item, by Floyd–Warshall."""
        whole = _Whole(order, self.count)
        table = whole.costs.reshape(self.count, self.count)
        owners = np.argsort(cheapest % self.count)
        moves = table[owners] - table[owners, np.arange(self.count)][:, None]
        paths = moves
        for column in range(self.count):
            paths = np.minimum(paths, paths[:, [column]] + paths[[column]])
        cycles = moves + paths.T
        for column, line in enumerate(cycles):
            line[column] = min([whole.large, *np.delete(line, column).tolist()])
        return whole.floats(cycles[np.argsort(owners)])


@dataclass(frozen=True, eq=False)
class Trusted(CheckedSet):
    """A trusted set is a user's function. Nothing here can show that it answers correctly."""

    function: Callable[[PerVariable], Any]
    size: int
    count = None

    def resolved(self, order: PerVariable) -> PerVariable:
        terms = len(order) * (1 + 4 * int(np.isinf(order).sum()))
        return _floored(order, _OWN_DIGITS - terms.bit_length())

    def cheapest(self, order: PerVariable) -> Indices:
        """Ask the user's oracle, with large finite costs in the place of infinite ones."""
        large = 2 * np.abs(order[np.isfinite(order)]).sum() or 1.0
        answer = np.asarray(self.function(np.clip(order, -large, large)))
        if answer.shape != order.shape:
            raise Refuted(f"your oracle's answer has the shape {answer.shape}, not {order.shape}")
        return np.flatnonzero(answer > 0.5)

    def holds(self, chosen: Indices) -> bool:
        order = np.where(np.isin(np.arange(self.size), chosen), -1.0, 1.0)
        return np.array_equal(self.cheapest(order), np.sort(chosen))


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a user's traceable oracle for use in the checker."""
    from subproblems.compilation import compiled

    return compiled(lambda *arguments: function(*arguments), certifies=True)
