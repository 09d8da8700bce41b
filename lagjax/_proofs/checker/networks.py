"""Rebuild a network's variables, loads and cuts with the checker's own code."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import combinations, count
from typing import NamedTuple

import numpy as np

from lagjax._problems import SpanningTree
from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.arithmetic import Exact, add_down, total
from lagjax._proofs.checker.geometry import CheckedDrawing
from lagjax._proofs.checker.loaded_trees import CheckedTables
from lagjax._proofs.checker.oracles import CheckedSet, forest
from lagjax._proofs.checker.rows import CheckedRows
from subproblems.support.shapes import Indices, Mask, Matrix, PerEdge, PerVertex, Vector

_FINEST = 48  # There are at most this many levels of load, and more are merged.
_BLOCK = 2**22  # One block of work has this many arcs times cuts.


class CheckedNetwork:
    """A checked network is a problem with capacities, in the terms of its edges, to minimise."""

    def __init__(self, problem: SpanningTree) -> None:
        assert problem.demands is not None
        self.problem = problem
        self.edges = problem.edges
        self.weights = -problem.weights if problem.maximise else problem.weights
        self.is_root = np.isin(np.arange(problem.num_vertices), problem.roots)
        demands = np.where(self.is_root, 0, problem.demands)
        scale = _decimal_scale(demands)
        self.demands = _scaled(demands, scale)
        self.cables = np.array([[np.inf, 1]])
        if problem.cables is not None:
            capacities, prices = problem.cables.T
            self.cables = np.column_stack([_scaled(capacities, scale), prices])
        capacity = problem.capacity
        most = self.cables[:, 0].max() if capacity is None else _scaled(np.asarray(capacity), scale)
        self.capacities = np.broadcast_to(most, len(self.edges)).astype(int)
        limits = problem.limits
        self.has_strings = limits is not None and bool(np.all(limits[~self.is_root] <= 2))
        self.drawing = CheckedDrawing.of(problem)
        self.conflicts = set(map(tuple, np.sort(problem.conflicts).tolist()))

    @property
    def has_loads(self) -> bool:
        """Tell whether a capacity or a cable's price can depend on the loads."""
        demand = self.demands.sum()
        is_tight = self.problem.cables is not None or np.any(self.capacities < demand)
        return bool(demand and is_tight)

    def prices(self, loads: np.ndarray) -> np.ndarray:
        """Return the lowest price that carries each load, or else that of the largest cable."""
        capacities, prices = self.cables.T
        carried = np.minimum(loads, capacities.max())[:, None] <= capacities
        return np.where(carried, prices, np.inf).min(axis=1)

    def cost(self, forest: Indices) -> Exact:
        """Return the exact cost of a forest with one root in each tree; infinity if overloaded."""
        stars: list[set[int]] = [set() for _ in self.demands]
        for edge in forest.tolist():
            for end in self.edges[edge].tolist():
                stars[end].add(edge)
        totals = self.demands.tolist()
        loads = {}
        leaves = [vertex for vertex, star in enumerate(stars) if len(star) == 1]
        for leaf in leaves:
            if not self.is_root[leaf]:
                edge = stars[leaf].pop()
                parent = int(self.edges[edge].sum()) - leaf
                loads[edge] = totals[leaf]
                totals[parent] += totals[leaf]
                stars[parent].remove(edge)
                leaves += [parent] * (len(stars[parent]) == 1)
        each = np.array([loads[edge] for edge in forest.tolist()], int)
        if np.any(each > self.capacities[forest]):
            return math.inf
        return total(self.weights[forest] * self.prices(each))

    def are_exclusive(self, edges: list[int]) -> bool:
        """Tell whether each two of these edges are in conflict, or cross."""
        others = [pair for pair in combinations(sorted(edges), 2) if pair not in self.conflicts]
        return not others or bool(self.drawing and self.drawing.all_cross(np.array(others)))

    def variables(self, allowed: Mask) -> "CheckedLoadedTrees":
        """Make a variable for each edge, each way towards a root, and each load level that fits."""
        capacities = np.where(allowed, self.capacities, 0)
        largest = min(max(int(capacities.max()), 1), int(self.demands.sum()))
        levels = LoadLevels.of(self.demands, largest)
        edges = np.arange(len(self.edges)).repeat(2)
        tails = self.edges.ravel()
        heads = self.edges[:, ::-1].ravel()
        rooms = np.minimum(capacities[edges], largest - self.demands[heads])
        fits = ~self.is_root[tails] & (self.demands[tails] <= rooms)
        edges, tails, heads, rooms = (each[fits] for each in (edges, tails, heads, rooms))
        steps = np.arange(1, levels.within(np.array([largest]))[0] + 1)
        is_possible = (levels.units[tails, None] <= steps) & (
            steps <= levels.within(rooms)[:, None]
        )
        which, places = np.nonzero(is_possible)
        arcs = np.column_stack([tails, heads, edges])
        return CheckedLoadedTrees(
            self, levels, largest, max(len(steps), 1), arcs, which, steps[places]
        )

    def rows(self) -> CheckedRows:
        """Return rows on the edges: degree limits that may bind, budgets and required edges."""
        problem = self.problem
        lines: list[tuple[Indices, Vector, float, float]] = []
        if problem.limits is not None:
            order = np.argsort(self.edges.ravel(), kind="stable")
            degrees = np.bincount(self.edges.ravel(), minlength=len(self.demands))
            stars = np.split(order // 2, np.cumsum(degrees))
            each = zip(stars, problem.limits.tolist(), strict=False)
            lines += [
                (star, np.ones(len(star)), -np.inf, most) for star, most in each if most < len(star)
            ]
        for amounts, limit in problem.budgets:
            lines.append((np.flatnonzero(amounts), amounts[amounts != 0], -np.inf, limit))
        lines += [(np.array([edge]), np.ones(1), 1, 1) for edge in problem.required]
        owners = np.arange(len(lines)).repeat([len(line[0]) for line in lines])
        items = np.concatenate([np.empty(0, int), *(line[0] for line in lines)])
        values = np.concatenate([np.empty(0), *(line[1] for line in lines)])
        return CheckedRows(
            owners, items, values, *np.array([line[2:] for line in lines], float).reshape(-1, 2).T
        )

    def lacks_feeders(self, allowed: Mask) -> bool:
        """Tell whether the edges at the roots cannot carry all the demand."""
        limits = self.problem.limits
        is_feeder = allowed & (self.is_root[self.edges].sum(axis=1) == 1)
        carried = 0
        for root in self.problem.roots:
            feeders = np.sort(self.capacities[is_feeder & (self.edges == root).any(axis=1)])[::-1]
            carried += sum(feeders[: None if limits is None else limits[root]].tolist())
        return carried < int(self.demands.sum())


def _decimal_scale(demands: PerVertex) -> int:
    """Return the least power of ten that makes each demand whole, as a decimal."""
    common = math.lcm(*(Fraction(repr(each)).denominator for each in set(demands.tolist())))
    return next(10**power for power in count() if 10**power % common == 0)


def _scaled(amounts: np.ndarray, scale: int) -> Indices:
    """Multiply decimals by `scale`, and round down. No load comes near the cap."""
    if scale == 1:
        return amounts.astype(int)
    listed = amounts.ravel().tolist()
    whole = {each: min(math.floor(Fraction(repr(each)) * scale), 2**53) for each in set(listed)}
    return np.array([whole[each] for each in listed], int).reshape(amounts.shape)


class LoadLevels(NamedTuple):
    """The levels count a vertex as its demand in `unit`s, rounded down, but at least as 1."""

    unit: int
    demands: PerVertex

    @classmethod
    def of(cls, demands: PerVertex, largest: int) -> "LoadLevels":
        """Choose the unit of load: the demands' divisor, or a coarser one if that is too fine."""
        common = math.gcd(*demands.tolist())
        is_fine = largest // common <= _FINEST
        return cls(common if is_fine else max(common, largest // _FINEST), demands)

    @property
    def units(self) -> PerVertex:
        """Return each demand in whole units, rounded down, but at least 1 if it is positive."""
        return np.maximum(self.demands // self.unit, self.demands > 0)

    def least_loads(self) -> Indices:
        """Return the least load of each level from 0.

        Only a small vertex gives a level for less.
        """
        small = np.sort(self.demands[(self.demands > 0) & (self.demands < self.unit)])
        return np.cumsum(np.concatenate([[0], small, np.full(2 * _FINEST + 1, self.unit)]))

    def most_loads(self, levels: Indices) -> Indices:
        """Return the most load of each level, allowing for what its vertices lost to rounding."""
        lost = np.sort(np.maximum(self.demands - self.unit * self.units, 0))[::-1]
        return self.unit * levels + np.cumsum(lost)[np.minimum(levels, len(lost)) - 1]

    def within(self, loads: Indices) -> Indices:
        """Return the highest level within each load, which must be below twice `_FINEST` units."""
        return np.minimum(np.searchsorted(self.least_loads(), loads, "right") - 1, self.units.sum())


@dataclass(frozen=True, eq=False)
class CheckedLoadedTrees(CheckedSet):
    """A layout has one item for each vertex but the roots: its arc, at its level."""

    network: CheckedNetwork
    scale: LoadLevels
    largest: int  # This is the largest load.
    top: int  # This is the highest level.
    arcs: Matrix  # Each row is a tail, a head and an edge.
    which: Indices  # Each item lies on this arc.
    levels: Indices
    count = None

    @property
    def tails(self) -> Indices:
        return self.arcs[self.which, 0]

    @property
    def edges(self) -> Indices:
        return self.arcs[self.which, 2]

    def weights(self) -> PerEdge:
        """Return the least that each item can cost."""
        steps = np.arange(1, self.top + 1)
        loads = self.scale.least_loads()[steps], self.scale.most_loads(steps)
        weights = self.network.weights[self.edges]
        return np.minimum(
            *(weights * self.network.prices(extreme)[self.levels - 1] for extreme in loads)
        )

    def rows(self) -> CheckedRows:
        """Return the rows that give each vertex but the roots one arc, then the network's own."""
        edge_rows = self.network.rows()
        count = int(np.sum(~self.network.is_root))
        firsts, ends = np.searchsorted(self.edges, [edge_rows.items, edge_rows.items + 1])
        lengths = ends - firsts
        items = np.arange(lengths.sum()) + (ends - np.cumsum(lengths)).repeat(lengths)
        leaving = (np.cumsum(~self.network.is_root) - 1)[self.tails]
        return CheckedRows(
            np.append(leaving, count + edge_rows.owners.repeat(lengths)),
            np.append(np.arange(len(leaving)), items),
            np.append(np.ones(len(leaving)), edge_rows.values.repeat(lengths)),
            np.append(np.ones(count), edge_rows.lower),
            np.append(np.ones(count), edge_rows.upper),
        )

    def program(self, order: PerEdge) -> CheckedTables:
        """Set up the dynamic program over arcs and loads for these costs."""
        network = self.network
        items = self.which, self.levels, order
        graph = self.arcs[:, :2], network.is_root, self.scale.units
        return CheckedTables(self.top, *graph, *items, has_strings=network.has_strings)

    def floor(self, weights: PerEdge) -> Exact:
        """Return the cost of the minimum spanning forest, with the roots as one vertex."""
        names = np.cumsum(~self.network.is_root) * ~self.network.is_root
        least = np.full(len(self.arcs), np.inf)
        np.minimum.at(least, self.which, weights)
        tree = forest(int(names.max()) + 1, names[self.arcs[:, :2]], least)
        return total(least[tree]) if len(tree) == names.max() else math.inf

    def true_costs(self) -> Matrix:
        """Return the cost of each edge at each price that it could pay."""
        return self.network.prices(self.network.cables[:, 0])[:, None] * self.network.weights

    def ceiling(self) -> Exact:
        """Return a cost that no layout exceeds: that of the dearest edges, one for a vertex."""
        dearest = np.sort(self.true_costs().max(axis=0, initial=0))[::-1]
        return total(dearest[: np.sum(~self.network.is_root)])

    def cheapest(self, order: PerEdge) -> Indices:
        raise Refuted("it takes a step that does not apply to capacities")

    def holds(self, chosen: Indices) -> bool:
        raise Refuted("it takes a step that does not apply to capacities")

    def on_items(self, kept: Mask) -> "CheckedLoadedTrees":
        """Return the oracle on the kept variables, and on the arcs that those still use."""
        used, which = np.unique(self.which[kept], return_inverse=True)
        return replace(self, arcs=self.arcs[used], which=which, levels=self.levels[kept])

    def with_cuts(self, costs: PerEdge, numbers: Vector) -> tuple[PerEdge, Exact]:
        """Dualise the listed cuts, and return the costs, rounded down, and what that takes off."""
        cuts = _listed(numbers)
        cliques = [cut for cut in cuts if cut.denominator == -1]
        sets = [cut for cut in cuts if cut.denominator != -1]
        paid = np.zeros(len(self.network.edges))
        for cut in cliques:
            if max(cut.members, default=0) >= len(paid) or not self.network.are_exclusive(
                cut.members
            ):
                raise Refuted(
                    "a cut is not valid: its edges are no clique of conflicts or crossings"
                )
            paid[cut.members] += cut.multiplier

        inside = np.zeros((len(self.network.is_root), len(sets)), bool)
        leaving, entering = np.zeros((2, len(sets), self.top))
        credit = sum((Fraction(cut.multiplier) for cut in cliques), Fraction(0))
        for at, cut in enumerate(sets):
            leaving[at], entering[at], least = self._coefficients(cut)
            inside[cut.members, at] = True
            credit -= Fraction(cut.multiplier) * least
        multipliers = np.array([cut.multiplier for cut in sets])[:, None]
        gained = [np.empty((0, self.top))]
        for block in np.array_split(self.arcs, len(self.arcs) * len(sets) // _BLOCK + 1):
            at_tail = inside[block[:, 0]]
            at_head = inside[block[:, 1]]
            leaves = (at_tail & ~at_head) @ (multipliers * leaving)
            gained.append(leaves + (at_head & ~at_tail) @ (multipliers * entering))

        # No term is negative, and each meets one rounding for each cut and three more.
        error = (len(cuts) + 4) * 2.0**-52
        costs = add_down(costs, paid[self.edges] * (1 - error))
        return add_down(
            costs, -np.vstack(gained)[self.which, self.levels - 1] * (1 + error)
        ), credit

    def _coefficients(self, cut: "_CheckedCut") -> tuple[Vector, Vector, int]:
        """Give a cut's coefficients by level for leaving and entering arcs, and the least sum."""
        _, above, below, members = cut
        network = self.network
        if max(members, default=0) >= len(network.is_root) or network.is_root[members].any():
            raise Refuted("a cut is not valid: its set holds a root, or an unknown vertex")
        if below == 0:
            least = -(-int(network.demands[members].sum()) // self.largest)
            return np.ones(self.top), np.zeros(self.top), least
        if not 0 <= above <= below < 2**20:
            raise Refuted("a cut is not valid: its fraction is not between 0 and 1")
        # The levels that leave, less those that enter, are the set's. Gomory (1960) rounds that.
        rest = above * int(self.scale.units[members].sum()) % below
        parts = np.outer([above, -above], np.arange(1, self.top + 1)) % below
        leaving, entering = np.where(parts <= rest, parts * (below - rest), (below - parts) * rest)
        return leaving, entering, rest * (below - rest)


class _CheckedCut(NamedTuple):
    multiplier: float
    numerator: int
    denominator: int  # It is 0 for a cut that counts arcs, and −1 for a clique.
    members: list[int]


def _listed(numbers: Vector) -> list[_CheckedCut]:
    """Parse cuts, each of which is its multiplier, its fraction, a count and its members."""
    cuts = []
    values = numbers.tolist()
    start = 0
    while start < len(values):
        count = values[start + 3] if start + 3 < len(values) else -1
        if count < 0 or (end := start + 4 + int(count)) > len(values):
            raise Refuted("its list of cuts is cut short")
        multiplier, *rest = values[start:end]
        above, below, _, *members = whole = list(map(int, rest))
        is_set = len(set(members)) == len(members) and min(members, default=0) >= 0
        if whole != rest or not is_set or not 0 <= multiplier < 1e150:
            raise Refuted("a cut is not valid: it needs a multiplier of 0 or more, and a set")
        cuts.append(_CheckedCut(multiplier, above, below, members))
        start = end
    return cuts
