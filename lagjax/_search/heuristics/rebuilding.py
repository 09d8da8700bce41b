"""Mend and improve a layout by taking a neighbourhood apart and putting it together again.

This is ruin and recreate with annealing, after Christiaens and Vanden Berghe (2020), for forests.
One step can move a vertex into the middle of a string, swap vertices, or exchange the tails of two
strings. No single exchange of edges does that, so strings need it most. It compiles nothing.

On the way a layout may have faults: overloaded edges, crossings and broken rows. They are counted
in units of load, and each unit costs a fine, which rises while the layout has any.
"""

import math
import random
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lagjax._search.heuristics.subtrees import Candidates
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices


@dataclass(frozen=True)
class RebuildingSettings:
    """Hold the tuned numbers of ruin and recreate."""

    # A step takes out at least and at most this many vertices.
    taken: tuple[int, int] = (2, 8)
    # A step begins at a fault, if there is one, with these odds.
    mending_odds: float = 0.5
    # A vertex beside the hole is passed over with these odds, so that holes differ in shape.
    spared_odds: float = 0.25
    # A child of a vertex that is taken out is joined to that one's parent with these odds.
    bridging_odds: float = 0.5
    # A loose subtree is hung from another of its vertices with these odds.
    turning_odds: float = 0.3
    # A better place for a vertex is overlooked with these odds.
    blinking_odds: float = 0.03
    # Annealing ends at this heat, in units of the cost of an edge of the layout.
    last_heat: float = 0.003
    # The fine for overloading an edge by one vertex starts at this many times an edge's cost.
    first_fine: float = 1.0
    # That fine rises by this factor in each step that ends with faults, and else falls by it.
    fine_change: float = 1.003
    # The fine stays within this factor of its start.
    fine_range: float = 50.0
    # The clock is read once in this many steps.
    steps_per_look: int = 16


_SETTINGS = RebuildingSettings()
_NONE = -1
# A row's total may be off by this. The search checks each layout exactly before it counts.
_ROUNDING = 1e-9


def rebuilt(
    graph: Candidates,
    tree: Indices,
    steps: int,
    heat: float,
    generator: np.random.Generator,
    deadline: Deadline,
) -> Indices | None:
    """Return the best layout with no faults within so many steps from a forest of the candidates.

    The `heat` is in units of the cost of an edge. It cools over the steps, or over the time left.
    """
    chance = random.Random(int(generator.integers(2**62)))
    moves = _Moves(graph)
    current = _Forest(moves, tree)
    cost = current.cost()
    faults = current.faults()
    best = None if faults else current
    best_cost = math.inf if faults else cost
    unit = abs(cost) / len(tree) or 1.0
    fine = first_fine = _SETTINGS.first_fine * unit / moves.fault_load
    seconds = deadline.left
    temperature = 0.0
    for step in range(steps):
        if not step % _SETTINGS.steps_per_look:
            if (left := deadline.left) <= 0:
                break
            progress = max(step / steps, 1 - left / seconds if seconds < math.inf else 0)
            temperature = unit * heat ** (1 - progress) * min(_SETTINGS.last_heat, heat) ** progress
        fine *= _SETTINGS.fine_change if faults else 1 / _SETTINGS.fine_change
        fine = min(max(fine, first_fine / _SETTINGS.fine_range), first_fine * _SETTINGS.fine_range)
        trial = current.copy()
        if not trial.recreate(trial.ruin(chance), fine, chance):
            continue
        trial_cost = trial.cost()
        trial_faults = trial.faults()
        if trial_cost < best_cost and not trial_faults:
            best = trial
            best_cost = trial_cost
        rise = trial_cost - cost + fine * (trial_faults - faults)
        if rise < temperature * chance.expovariate(1):
            current = trial
            cost = trial_cost
            faults = trial_faults
    if best is None:
        return None
    return graph.names[sorted(best.links[vertex] for vertex in moves.vertices)]


class _Moves:
    """The moves hold the candidate edges, arranged for looking up where a vertex can go."""

    def __init__(self, graph: Candidates) -> None:
        self.graph = graph
        self.is_root: list[bool] = graph.network.is_root.tolist()
        self.demands: list[int] = graph.network.demands.tolist()
        self.vertices = [vertex for vertex, is_root in enumerate(self.is_root) if not is_root]
        # Each vertex has the edge to each of its neighbours, with the cheapest first.
        self.edges_to = [
            {
                sum(graph.ends[edge]) - vertex: edge
                for edge in sorted(star, key=graph.weights.__getitem__)
            }
            for vertex, star in enumerate(graph.stars)
        ]
        self.neighbours = [
            [other for other in edges if not self.is_root[other]] for edges in self.edges_to
        ]
        self.rivals = _Rivals(graph)
        # A crossing, or a row that is one edge off, counts as an overload by a typical vertex.
        self.fault_load = sum(self.demands) / len(self.vertices)


class _Rivals(dict[int, int]):
    """The rivals map an edge to a number with a bit set for each edge that it clashes with."""

    def __init__(self, graph: Candidates) -> None:
        super().__init__()
        self._partners = graph.partners

    def __missing__(self, edge: int) -> int:
        self[edge] = bits = sum(1 << other for other in set(self._partners[edge]))
        return bits


class _Forest:
    """The forest is a layout in which some subtrees may be loose, with no way to a root."""

    def __init__(self, moves: _Moves, tree: Indices) -> None:
        graph = moves.graph
        size = len(moves.is_root)
        self._moves = moves
        self.links = [_NONE] * size  # Each vertex has the edge to its parent.
        self._parents = [_NONE] * size
        self._children: list[tuple[int, ...]] = [()] * size
        self._loads = list(moves.demands)
        self._bits = 0  # A bit is set for each edge in use.
        self._crossings = 0
        self._totals = [0.0] * len(graph.ranges)
        hung = graph.network.hung(tree)
        assert hung is not None
        for edge, tail in zip(
            np.searchsorted(graph.names, tree).tolist(), hung[0].tolist(), strict=True
        ):
            self._attach(tail, sum(graph.ends[edge]) - tail, edge)

    def copy(self) -> "_Forest":
        """Return a forest that can change without changing this one."""
        other = object.__new__(_Forest)
        other._moves = self._moves
        other.links = self.links.copy()
        other._parents = self._parents.copy()
        other._children = self._children.copy()
        other._loads = self._loads.copy()
        other._bits = self._bits
        other._crossings = self._crossings
        other._totals = self._totals.copy()
        return other

    def cost(self) -> float:
        """Add up the costs of the edges, if no subtree is loose."""
        weights = self._moves.graph.weights
        price = self._moves.graph.price
        links = self.links
        loads = self._loads
        return sum([weights[links[at]] * price[loads[at]] for at in self._moves.vertices])

    def faults(self) -> float:
        """Add up the overloads, the crossings and the broken rows, in units of load."""
        graph = self._moves.graph
        overload = 0
        for edge, load in zip(self.links, self._loads, strict=True):
            if load > graph.capacities[edge] and edge != _NONE:
                overload += load - graph.capacities[edge]
        broken = 0.0
        for total, (low, high) in zip(self._totals, graph.ranges, strict=True):
            if not low - _ROUNDING <= total <= high + _ROUNDING:
                broken += max(low - total, total - high)
        return overload + (self._crossings + broken) * self._moves.fault_load

    # These methods ruin the layout.

    def ruin(self, chance: random.Random) -> list[int]:
        """Take out some neighbouring vertices, and return the top of each loose subtree."""
        loose: dict[int, None] = {}
        for vertex in self._hole(chance):
            parent = self._parents[vertex]
            loose[vertex] = None
            if parent != _NONE:
                self._detach(vertex)
            for child in self._children[vertex]:
                self._detach(child)
                if not (chance.random() < _SETTINGS.bridging_odds and self._bridge(child, parent)):
                    loose[child] = None
        return [self._turned(top, chance) for top in loose]

    def _hole(self, chance: random.Random) -> list[int]:
        """Grow a set of vertices from a random one, through the nearest neighbours."""
        moves = self._moves
        size = chance.randint(*_SETTINGS.taken)
        troubled = chance.random() < _SETTINGS.mending_odds and self._troubled()
        hole = [chance.choice(troubled or moves.vertices)]
        for vertex in hole:
            for other in moves.neighbours[vertex]:
                if len(hole) == size:
                    return hole
                if other not in hole and chance.random() > _SETTINGS.spared_odds:
                    hole.append(other)
        return hole

    def _troubled(self) -> list[int]:
        """List the vertices whose edge crosses another, or that lie below an overloaded edge."""
        moves = self._moves
        capacities = moves.graph.capacities
        below = [at for at in moves.vertices if self._loads[at] > capacities[self.links[at]]]
        for vertex in below:
            below += [
                at for at in self._children[vertex] if self._loads[at] <= capacities[self.links[at]]
            ]
        if not self._crossings:
            return below
        return below + [at for at in moves.vertices if moves.rivals[self.links[at]] & self._bits]

    def _bridge(self, child: int, parent: int) -> bool:
        """Join a loose child to its former grandparent if that is allowed, and say if it was."""
        edge = self._moves.edges_to[child].get(parent)
        if edge is None or self._moves.rivals[edge] & self._bits or not self._may_add(edge):
            return False
        self._attach(child, parent, edge)
        return True

    def _turned(self, top: int, chance: random.Random) -> int:
        """Hang a loose subtree from one of its leaves now and then, and return its new top."""
        if not self._children[top] or chance.random() > _SETTINGS.turning_odds:
            return top
        path = [top]
        while children := self._children[path[-1]]:
            path.append(chance.choice(children))
        for above, below in pairwise(path):
            edge = self.links[below]
            self._detach(below)
            self._attach(above, below, edge)
        return path[-1]

    # These methods recreate the layout.

    def recreate(self, loose: list[int], fine: float, chance: random.Random) -> bool:
        """Put each loose subtree in its cheapest place, and say whether all have found one."""
        chance.shuffle(loose)
        while loose:
            # One that has no place yet may find one beside those that come after it.
            waiting = [top for top in loose if not self._place(top, fine, chance)]
            if len(waiting) == len(loose):
                return False
            loose = waiting
        return True

    def _place(self, top: int, fine: float, chance: random.Random) -> bool:
        """Put a loose subtree in its cheapest place, and say whether it has one."""
        if (place := self._cheapest_place(top, fine, chance)) is None:
            return False
        other, edge, upper = place
        if upper == _NONE:
            self._attach(top, other, edge)
        else:
            parent = self._parents[other]
            self._detach(other)
            self._attach(other, top, edge)
            self._attach(top, parent, upper)
        return True

    def _cheapest_place(
        self, top: int, fine: float, chance: random.Random
    ) -> tuple[int, int, int] | None:
        """Return a neighbour and the edge to it, and any edge to that neighbour's parent.

        With the second edge, the top goes between the neighbour and its parent.
        """
        weights = self._moves.graph.weights
        price = self._moves.graph.price
        edges = self._moves.edges_to[top]
        load = self._loads[top]
        least = math.inf
        best = None
        for other, edge in edges.items():
            cost = weights[edge] * price[load]
            if cost < least and self._may_add(edge):
                cost += self._cost_above(other, load, fine)
                if cost < least:
                    cost += fine * self._faults_of(edge, load)
                if cost < least and chance.random() > _SETTINGS.blinking_odds:
                    least = cost
                    best = other, edge, _NONE
            if (upper := edges.get(parent := self._parents[other])) is None:
                continue
            old = self.links[other]
            below = self._loads[other]
            cost = (weights[edge] - weights[old]) * price[below]
            cost += weights[upper] * price[below + load]
            if cost < least:
                cost += self._cost_above(parent, load, fine)
            if cost < least and self._may_split(old, edge, upper):
                faults = self._faults_of(edge, below) - self._faults_of(old, below)
                faults += self._faults_of(upper, below + load)
                cost += fine * faults
                if cost < least and chance.random() > _SETTINGS.blinking_odds:
                    least = cost
                    best = other, edge, upper
        return best

    def _faults_of(self, edge: int, load: int) -> float:
        """Count the faults that an edge with this load would have among the others."""
        moves = self._moves
        crossings = (moves.rivals[edge] & self._bits).bit_count()
        return max(load - moves.graph.capacities[edge], 0) + crossings * moves.fault_load

    def _cost_above(self, vertex: int, more: int, fine: float) -> float:
        """Return what it costs to carry more from a vertex to its root; infinity if it is loose."""
        graph = self._moves.graph
        cost = 0.0
        while (edge := self.links[vertex]) != _NONE:
            load = self._loads[vertex]
            if (excess := load + more - graph.capacities[edge]) > 0:
                cost += fine * min(excess, more)
            cost += graph.weights[edge] * (graph.price[load + more] - graph.price[load])
            vertex = self._parents[vertex]
        return cost if self._moves.is_root[vertex] else math.inf

    def _may_add(self, edge: int) -> bool:
        """Tell whether one more edge keeps the rows' upper limits, such as those on degrees."""
        graph = self._moves.graph
        for row, value in graph.entries[edge]:
            if value > 0 and self._totals[row] + value > graph.ranges[row][1]:
                return False
        return True

    def _may_split(self, old: int, lower: int, upper: int) -> bool:
        """Tell whether two edges in the place of an old one keep the rows' upper limits."""
        graph = self._moves.graph
        if not graph.ranges:
            return True
        totals: dict[int, float] = {}
        for edge, sign in (old, -1), (lower, 1), (upper, 1):
            for row, value in graph.entries[edge]:
                totals[row] = totals.get(row, self._totals[row]) + sign * value
        return all(total <= graph.ranges[row][1] for row, total in totals.items())

    # All the other changes are made from these two.

    def _attach(self, vertex: int, parent: int, edge: int) -> None:
        """Hang a vertex and its subtree from a parent, by this edge."""
        self.links[vertex] = edge
        self._parents[vertex] = parent
        self._children[parent] += (vertex,)
        self._count(vertex, 1)

    def _detach(self, vertex: int) -> None:
        """Cut a vertex and its subtree off from their parent."""
        self._count(vertex, -1)
        parent = self._parents[vertex]
        siblings = self._children[parent]
        at = siblings.index(vertex)
        self._children[parent] = siblings[:at] + siblings[at + 1 :]
        self.links[vertex] = self._parents[vertex] = _NONE

    def _count(self, vertex: int, sign: int) -> None:
        """Add a vertex's edge and its load to the totals, or take them off."""
        edge = self.links[vertex]
        self._bits ^= 1 << edge
        self._crossings += sign * (self._moves.rivals[edge] & self._bits).bit_count()
        for row, value in self._moves.graph.entries[edge]:
            self._totals[row] += sign * value
        change = sign * self._loads[vertex]
        while (vertex := self._parents[vertex]) != _NONE:
            self._loads[vertex] += change
