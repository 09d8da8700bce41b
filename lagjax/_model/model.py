"""The one model behind every problem, and what it knows of its own costs."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lagjax._model.conflicts import Conflicts
from lagjax._model.degree_limits import DegreeLimits
from lagjax._model.loads import LoadedTrees
from lagjax._model.oracles import Oracle, SpanningTrees
from lagjax._model.rows import Added, Constraint, Fixings, Names, Rows, SparseRows, has_roots
from lagjax._util.needs import Needs
from lagjax._util.rounding import grain, line_sums_down, sum_down, sum_up
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Edges, Indices, Mask, Matrix, PerPair, PerVariable, Vector

Kind = TypeVar("Kind", bound=Constraint)

_MOST_GRAINS = 2.0**36  # in a cost; a finer grain would drown in the rounding allowance
_MOST_NAMED = 8  # variables in one message
_BLOCK = 256  # lines of pair costs


class Repair(NamedTuple):
    """A model's own heuristic, from prices and a point to a solution."""

    run: Callable[[PerVariable, PerVariable, Deadline], Indices | None]
    needs: Needs = Needs()  # nothing is known of a user's function


@dataclass(frozen=True, eq=False)
class StandardModel:
    """Minimise the `weights`, and any `pair_costs`, over the oracle's set within the `sides`.

    Its arrays are checked already. A solution is a sequence of indices into `weights`.
    """

    weights: PerVariable
    oracle: Oracle
    sides: tuple[Constraint, ...] = ()
    pair_costs: PerPair | None = None
    name: str = "instance"
    labels: Sequence[Hashable] = ()  # of the vertices, for messages
    # With no grain, bounds this close, relatively, count as optimal: the rounding allowance keeps
    # them a few last digits apart.
    tolerance: float = 1e-13
    repair: Repair | None = None

    # What it is made of. A method that needs more than this says so in its `applies`.

    @property
    def num_variables(self) -> int:
        return len(self.weights)

    @property
    def num_vertices(self) -> int:
        return self.oracle.vertices

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        return self.oracle, *self.sides

    @cached_property
    def rows(self) -> tuple[Rows, ...]:
        return tuple(each for each in self.sides if isinstance(each, Rows))

    @cached_property
    def conflicts(self) -> Conflicts:
        """With no pairs, if it has none."""
        return self.find(Conflicts) or Conflicts(self.num_variables, np.empty((0, 2), int))

    @property
    def sides_with_floors(self) -> tuple[Constraint, ...]:
        """The sides that give a trivial bound of their own."""
        return tuple(each for each in self.sides if type(each).floor is not Constraint.floor)

    @cached_property
    def stacks(self) -> bool:
        """Whether its oracle and its weights say all about its costs, and suit a stack's arrays."""
        return self.oracle.stacks and self.pair_costs is None and not self.sides_with_floors

    def find(self, kind: type[Kind]) -> Kind | None:
        for side in self.sides:
            if type(side) is kind:
                return side
        return None

    def get(self, kind: type[Kind]) -> Kind:
        found = self.find(kind)
        assert found is not None, f"{self.name} has no {kind.__name__}"
        return found

    def has_only(self, *kinds: type[Constraint]) -> bool:
        """Whether it has just these sides, and pair costs only with none: a fast path's test."""
        is_plain = self.oracle.required is None and (self.pair_costs is None) == bool(kinds)
        return is_plain and tuple(map(type, self.sides)) == kinds

    @property
    def is_mix(self) -> bool:
        """Whether no fast path takes it."""
        return not (self.has_only(Conflicts) or self.has_only(DegreeLimits) or self.has_only())

    @cached_property
    def is_general(self) -> bool:
        """Whether it has a user's own rows, if only a block of none. Nothing is known of those."""
        return self.find(SparseRows) is not None

    @property
    def has_loads(self) -> bool:
        """Whether its variables are a network's arcs and loads."""
        return isinstance(self.oracle, LoadedTrees)

    @property
    def loads(self) -> LoadedTrees:
        """Its oracle, for a part that applies only to networks."""
        assert isinstance(self.oracle, LoadedTrees), f"{self.name} has no capacities"
        return self.oracle

    # For the methods that apply only to trees, or only to solutions of one size.

    @property
    def spans(self) -> bool:
        return type(self.oracle) is SpanningTrees and not self.is_general

    @property
    def trees(self) -> SpanningTrees:
        assert type(self.oracle) is SpanningTrees, f"{self.name} has no graph"
        return self.oracle

    @property
    def edges(self) -> Edges:
        return self.trees.edges

    @property
    def count(self) -> int:
        assert self.oracle.count is not None, f"the solutions of {self.name} differ in size"
        return self.oracle.count

    # Solutions.

    def terms(self, solution: Indices) -> Vector:
        """The numbers whose exact sum is the cost."""
        linear = self.oracle.terms(solution, self.weights)
        if self.pair_costs is None:
            return linear
        return np.append(linear, self.pair_costs[np.ix_(solution, solution)])

    def cost(self, solution: Indices) -> float:
        return sum_up(self.terms(solution))

    def is_feasible(self, solution: Indices) -> bool:
        return all(constraint.admits(solution) for constraint in self.constraints)

    def propagate(self, fixings: Fixings) -> Fixings | None:
        """Forbid what the forced variables exclude. None if that leaves no solution."""
        for constraint in self.constraints:
            if (tighter := constraint.propagate(fixings)) is None:
                return None
            fixings = tighter
        return fixings if self.oracle.has_room(fixings) else None

    def restricted(self, kept: Mask) -> "StandardModel":
        """Return the model on the `kept` variables, which must hold the required ones."""
        return replace(
            self,
            weights=self.weights[kept],
            oracle=self.oracle.restricted(kept),
            repair=None,
            sides=tuple(each.restricted(kept) for each in self.sides),
            pair_costs=None if self.pair_costs is None else self.pair_costs[np.ix_(kept, kept)],
        )

    def requiring(self, edges: Indices) -> "StandardModel":
        required = self.oracle.base_fixings().forced.copy()
        required[edges] = True
        return replace(self, oracle=SpanningTrees(self.num_vertices, self.edges, required))

    # Why there is no solution, in the user's labels.

    def obstacle(self) -> str | None:
        """A simple reason, if there is one."""
        if self.is_mix and (reason := self.objection(self.oracle.base_fixings())):
            return reason
        reasons = (constraint.obstacle(self.labels) for constraint in self.constraints)
        return next(filter(None, reasons), None)

    def objection(self, fixings: Fixings) -> str | None:
        """The same, within these fixings."""
        names = Names(self._vertex_name, self.edge_names, has_roots(self.labels))
        reasons = (constraint.objection(fixings, names) for constraint in self.constraints)
        return next(filter(None, reasons), None)

    def edge_names(self, edges: Iterable[int]) -> str:
        pairs = (tuple(self.labels[end] for end in self.edges[edge]) for edge in edges)
        named = [str(ends) for ends in pairs if Added.ROOT not in ends]
        if len(named) > _MOST_NAMED:
            named[_MOST_NAMED:] = [f"{len(named) - _MOST_NAMED} more"]
        return " and ".join(filter(None, [", ".join(named[:-1]), *named[-1:]]))

    def _vertex_name(self, vertex: int) -> str:
        label = self.labels[vertex]
        return label.value if label is Added.ROOT else f"vertex {label!r}"

    # What it knows of its costs. A `Stack` knows the same of each of its members.

    def under(self, weights: PerVariable) -> "StandardModel":
        """Return the model with other weights. It shares all its other parts with this one."""
        return replace(self, weights=weights)

    @cached_property
    def plain(self) -> Indices:
        """The best solution under the weights alone, the sides aside."""
        _, chosen = self._plain
        chosen.flags.writeable = False
        return chosen

    @cached_property
    def plain_cost(self) -> float:
        """The cost of that solution, rounded down."""
        return sum_down(self._plain[0])

    @cached_property
    def _plain(self) -> tuple[Vector, Indices]:
        return self.oracle.least(self.weights)

    @cached_property
    def cheap_spread(self) -> float:
        return float(self.oracle.spread(self.weights))

    @cached_property
    def extent(self) -> float:
        """The size of the costs that the loop must resolve."""
        return float(extents(self.oracle, self.weights.min(), self.weights.max()))

    @cached_property
    def floor(self) -> float:
        """The trivial bound: no solution costs less."""
        if self.pair_costs is None or not self.oracle.most:
            own = (side.floor(self.weights) for side in self.sides)
            return max([self.plain_cost, *own])
        prices = _least_prices(self.weights, self.pair_costs, self.oracle.count)
        return sum_down(self.oracle.least(prices)[0])

    def floor_within(self, deadline: Deadline) -> float:
        """Return the trivial bound, or a weaker one if there is no time to ask the oracle."""
        looser = self.oracle.loosened()
        is_known = "floor" in vars(self) or ("plain_cost" in vars(self) and self.pair_costs is None)
        if looser is self.oracle or is_known or deadline.affords(self.oracle_needs.opening):
            return self.floor
        return replace(self, oracle=looser).floor

    @cached_property
    def oracle_needs(self) -> Needs:
        return self.oracle.needs(self.weights)

    @cached_property
    def ceiling(self) -> float:
        """No solution costs more, so a bound above it proves that there is none."""
        if self.pair_costs is None or not self.oracle.most:
            return self.oracle.ceiling(self.weights)
        if not self.sides:
            return math.inf  # each of the oracle's solutions is feasible
        return self.oracle.ceiling(
            -_least_prices(-self.weights, -self.pair_costs, self.oracle.count)
        )

    @cached_property
    def grain(self) -> float:
        """A power of two that divides every solution's cost; 0 if there is none of use."""
        costs = self.oracle.every_term(self.weights)
        if (pairs := self.pair_costs) is not None and pairs.size:
            # The finest and the largest of the pair costs stand for them all.
            finest = 1.0 if np.all(pairs == np.floor(pairs)) and grain(costs) == 1 else None
            finest = finest or min(float(grain(line)) for line in pairs)
            costs = np.append(costs, [pairs.max(), pairs.min(), finest if finest < math.inf else 0])
        return float(useful_grains(costs))


Model = StandardModel  # the name by which older pickles know it


def extents(oracle: Oracle, least: Any, most: Any) -> Any:
    """Return the range of the costs where a shift changes no choice, and else their size."""
    return most - least if oracle.count else np.maximum(most, -least)


def useful_grains(costs: Matrix) -> Vector:
    """Return a power of two that divides all the costs of each line, or 0 if none is of use."""
    finest = grain(costs)
    largest = np.abs(costs).max(axis=-1, initial=0)
    return np.where((largest > 0) & (largest <= _MOST_GRAINS * finest), finest, finest >= 1)


def _least_prices(weights: PerVariable, pair_costs: PerPair, count: int | None) -> PerVariable:
    """Each of `count` variables pays its weight, and at least its count − 1 cheapest pair costs."""

    def terms(lines: Indices) -> Matrix:
        pairs = pair_costs[lines]
        pairs[np.arange(len(lines)), lines] = np.inf
        partners = (
            np.minimum(pairs, 0)
            if count is None
            else np.partition(pairs, count - 1)[:, : count - 1]
        )
        return np.column_stack([weights[lines], pair_costs[lines, lines], partners])

    blocks = np.array_split(np.arange(len(weights)), -(-len(weights) // _BLOCK))
    return np.concatenate([line_sums_down(terms(lines)) for lines in blocks])
