"""The checker's own code for a model's oracles. Those that add costs up do so in whole numbers."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.arithmetic import common_power, down
from lagjax._proofs.checker.oracles import CheckedSet, CheckedSubsets, CheckedTrees, forest
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, PerVariable, Vector

_DIGITS = 52  # of a sum of costs: a few more than the solver keeps
_OWN_DIGITS = 50
_WIDE = 2.0**8  # times what is at stake; beside a dearer cost, every digit is kept


def easy_set(kind: str, arguments: Mapping[str, Any], items: int) -> CheckedSet:
    ends: Any = arguments.get("edges", arguments.get("arcs"))
    size = 0 if ends is None else int(ends.max()) + 1
    match kind:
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
            return CheckedPackings(arguments["sizes"], arguments["capacities"])
    function = arguments["function"]
    return Trusted(_compiled(function) if arguments["traced"] else function, items)


@dataclass(frozen=True, eq=False)
class CheckedOneTrees(CheckedSet):
    count: int
    edges: Edges

    def cheapest(self, order: PerVariable) -> Indices:
        return np.concatenate([own[part.cheapest(order[own])] for own, part in self._parts()])

    def holds(self, chosen: Indices) -> bool:
        return all(part.holds(np.flatnonzero(np.isin(own, chosen))) for own, part in self._parts())

    def margins(self, order: PerVariable, cheapest: Indices) -> PerVariable:
        margins = np.zeros(len(order))
        for own, part in self._parts():
            margins[own] = part.margins(order[own], np.flatnonzero(np.isin(own, cheapest)))
        return margins

    def answers(self, orders: Matrix, wants_margins: Mask) -> tuple[Matrix, Mask, Matrix]:
        chosen = np.zeros(orders.shape, bool)
        margins = np.zeros(orders.shape)
        for own, part in self._parts():
            _, chosen[own], margins[own] = part.answers(orders[own], wants_margins)
        return orders, chosen, margins

    def on_items(self, kept: Mask) -> "CheckedOneTrees":
        return CheckedOneTrees(self.count, self.edges[kept])

    def _parts(self) -> list[tuple[Indices, CheckedSet]]:
        rest = self.edges.min(axis=1) > 0
        trees = CheckedTrees(self.count - 1, self.edges[rest] - 1)
        return [(np.flatnonzero(~rest), CheckedSubsets(2)), (np.flatnonzero(rest), trees)]


def _floored(order: PerVariable, digits: int) -> PerVariable:
    """To so many digits of the largest. The remainder of a division of floats is exact."""
    finite = np.where(np.isinf(order), 0, order)
    unit = 2.0 ** max(math.frexp(np.abs(finite).max())[1] - digits, -1074)
    rest = np.fmod(finite, unit)
    return order - rest - unit * (rest < 0)


class _Whole:
    """Costs as whole numbers of one `unit`. An infinite one outweighs all the finite ones."""

    def __init__(self, order: PerVariable, terms: int) -> None:
        """No solution has more than so many `terms`."""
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
        each = rises.ravel().tolist()
        return np.array(
            [down(own * self.unit) if own < self.large // 2 else np.inf for own in each]
        )


class _CheckedAdding(CheckedSet):
    def resolved(self, order: PerVariable) -> PerVariable:
        """Fewer digits are faster, and lose next to nothing unless one cost dwarfs the answer."""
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
        whole = _Whole(order, self._terms)
        reduced = self._solved(whole.costs)[1]
        reduced[(self.arcs[:, 1] == self.root) | (self.arcs[:, 0] == self.arcs[:, 1])] = whole.large
        return whole.floats(reduced)

    def on_items(self, kept: Mask) -> "CheckedArborescences":
        return CheckedArborescences(self.count, self.arcs[kept], self.root)

    def _solved(self, costs: PerVariable) -> tuple[Indices, PerVariable]:
        """Chu and Liu (1965): the arcs, or none if there is no solution; and the reduced costs."""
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
            label = np.array([merged.get(own, own) for own in label.tolist()])
        chosen = np.empty(0, int)
        for label, best in reversed(rounds):  # a set keeps its own arc, unless a later one enters
            chosen = np.append(chosen, best[~np.isin(label[heads[best]], label[heads[chosen]])])
        return chosen, reduced


def _on_cycles(parents: dict[int, int]) -> dict[int, int]:
    """For each vertex on a cycle, one member of that cycle."""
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
        """Each row in turn takes the cheapest chain of moves, which Bellman and Ford find."""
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
        """Any other assignment differs from the best in cycles, none of which gains."""
        whole = _Whole(order, self.count)
        table = whole.costs.reshape(self.count, self.count)
        owners = np.argsort(cheapest % self.count)
        moves = table[owners] - table[owners, np.arange(self.count)][:, None]
        paths = moves
        for column in range(self.count):
            paths = np.minimum(paths, paths[:, [column]] + paths[[column]])
        cycles = moves + paths.T
        for column, own in enumerate(cycles):
            own[column] = min([whole.large, *np.delete(own, column).tolist()])
        return whole.floats(cycles[np.argsort(owners)])


@dataclass(frozen=True, eq=False)
class CheckedPackings(_CheckedAdding):
    sizes: Matrix
    capacities: Vector
    count = None

    def cheapest(self, order: PerVariable) -> Indices:
        chosen = order.reshape(self.sizes.shape) == -np.inf
        for own, (sizes, room, costs, _) in zip(chosen, self._each(order), strict=True):
            if room < 0:
                return np.empty(0, int)
            items = np.flatnonzero(costs < 0)
            tables = _best_within(room, sizes[items], costs[items])
            for place, item in reversed(list(enumerate(items))):
                own[item] = tables[place + 1][room] < tables[place][room]
                room -= sizes[item] * own[item]
        return np.flatnonzero(chosen)

    def holds(self, chosen: Indices) -> bool:
        held = np.isin(np.arange(self.sizes.size), chosen).reshape(self.sizes.shape)
        return bool(np.all((self.sizes * held).sum(axis=1, dtype=object) <= self.capacities))

    def margins(self, order: PerVariable, cheapest: Indices) -> PerVariable:
        found = []
        for sizes, room, costs, whole in self._each(order):
            items = np.flatnonzero(costs < 0)
            before = _best_within(room, sizes[items], costs[items])
            after = _best_within(room, sizes[items[::-1]], costs[items[::-1]])[::-1]
            best = before[-1]
            rises = costs + best[np.maximum(room - sizes, 0)] - best[room]
            for place, item in enumerate(items):
                left = room - sizes[item]
                with_it = (before[place][: left + 1] + after[place + 1][left::-1]).min()
                without = (before[place] + after[place + 1][::-1]).min()
                rises[item] = abs(with_it + costs[item] - without)
            found.append(np.where(sizes > room, np.inf, whole.floats(rises)))
        return np.concatenate(found)

    @property
    def _terms(self) -> int:
        return self.sizes.shape[1]

    def _each(self, order: PerVariable) -> list[tuple[Vector, int, Vector, _Whole]]:
        """The sizes, the room beside the forced items, and the costs of the free ones that fit."""
        found = []
        rows = zip(
            self.sizes, self.capacities.tolist(), order.reshape(self.sizes.shape), strict=True
        )
        for sizes, capacity, own in rows:
            room = capacity - sum(sizes[own == -np.inf].tolist())
            fits = np.isfinite(own) & (sizes <= room)
            unit = int(np.gcd.reduce(sizes[fits], initial=0)) or 1
            room = min(room, sum(sizes[fits].tolist())) // unit
            whole = _Whole(np.where(fits, own, 0), self._terms)
            found.append((np.where(fits, sizes // unit, room + 1), room, whole.costs, whole))
        return found


def _best_within(room: int, sizes: Vector, costs: Vector) -> list[Vector]:
    """For each number of the first items, the least cost within each capacity."""
    tables = [np.zeros(room + 1, costs.dtype)]
    for size, cost in zip(sizes.tolist(), costs.tolist(), strict=True):
        tables.append(best := tables[-1].copy())
        best[size:] = np.minimum(best[size:], tables[-2][: room + 1 - size] + cost)
    return tables


@dataclass(frozen=True, eq=False)
class Trusted(CheckedSet):
    """A user's function. Nothing here can show that its answers are the cheapest."""

    function: Callable[[PerVariable], Any]
    size: int
    count = None

    def resolved(self, order: PerVariable) -> PerVariable:
        terms = len(order) * (1 + 4 * int(np.isinf(order).sum()))
        return _floored(order, _OWN_DIGITS - terms.bit_length())

    def cheapest(self, order: PerVariable) -> Indices:
        large = 2 * np.abs(order[np.isfinite(order)]).sum() or 1.0
        answer = np.asarray(self.function(np.clip(order, -large, large)))
        if answer.shape != order.shape:
            raise Refuted(f"your oracle's answer has the shape {answer.shape}, not {order.shape}")
        return np.flatnonzero(answer > 0.5)

    def holds(self, chosen: Indices) -> bool:
        order = np.where(np.isin(np.arange(self.size), chosen), -1.0, 1.0)
        return np.array_equal(self.cheapest(order), np.sort(chosen))


def _compiled(function: Callable[[Any], Any]) -> Callable[[PerVariable], Any]:
    from subproblems.compilation import compiled

    return compiled(lambda costs: function(costs), certifies=True)
