"""Define the standard model behind every problem, and the facts that follow from its costs."""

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

# A cost has at most this many grains. A finer grain would drown in the rounding allowance.
_MOST_GRAINS = 2.0**36
_MOST_NAMED = 8  # One message names at most this many variables.
_BLOCK = 256  # Pair costs are handled this many lines at a time.


class Repair(NamedTuple):
    """A repair is a model's own heuristic, which makes a solution from prices and a point."""

    run: Callable[[PerVariable, PerVariable, Deadline], Indices | None]
    needs: Needs = Needs()  # Nothing is known of what a user's function needs.


@dataclass(frozen=True, eq=False)
class StandardModel:
    """A standard model minimises costs over an oracle's set, within the side constraints.

    The costs are the `weights` and any `pair_costs`. The arrays have been checked already. A
    solution is a sequence of indices into `weights`.
    """

    weights: PerVariable
    oracle: Oracle
    sides: tuple[Constraint, ...] = ()
    pair_costs: PerPair | None = None
    name: str = "instance"
    labels: Sequence[Hashable] = ()  # The vertices have these labels in messages.
    # If the costs have no grain, bounds within this relative gap count as optimal. The rounding
    # allowance keeps them a few last digits apart.
    tolerance: float = 1e-13
    repair: Repair | None = None

    # These methods say what the model is made of. A method that needs more says so in its
    # `applies`.

    @property
    def num_variables(self) -> int:
        return len(self.weights)

    @property
    def num_vertices(self) -> int:
        return self.oracle.vertices

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """Return the oracle and all the side constraints."""
        return self.oracle, *self.sides

    @cached_property
    def rows(self) -> tuple[Rows, ...]:
        """Return those side constraints that are linear rows."""
        return tuple(each for each in self.sides if isinstance(each, Rows))

    @cached_property
    def conflicts(self) -> Conflicts:
        """Return the model's conflicts, with no pairs if it has none."""
        return self.find(Conflicts) or Conflicts(self.num_variables, np.empty((0, 2), int))

    @property
    def sides_with_floors(self) -> tuple[Constraint, ...]:
        """List the side constraints that give a trivial bound of their own."""
        return tuple(each for each in self.sides if type(each).floor is not Constraint.floor)

    @cached_property
    def stacks(self) -> bool:
        """Tell whether the model's facts can be found for a whole stack at once.

        That takes a plain oracle, and weights that are all of the costs.
        """
        return self.oracle.stacks and self.pair_costs is None and not self.sides_with_floors

    def find(self, kind: type[Kind]) -> Kind | None:
        """Return the side constraint of this class, or None."""
        for side in self.sides:
            if type(side) is kind:
                return side
        return None

    def get(self, kind: type[Kind]) -> Kind:
        """Return the side constraint of this class, which the model must have."""
        side = self.find(kind)
        assert side is not None, f"{self.name} has no {kind.__name__}"
        return side

    def has_only(self, *kinds: type[Constraint]) -> bool:
        """Tell whether the model has only these sides, or only pair costs if none is named.

        The specialised methods apply to such models.
        """
        is_plain = self.oracle.required is None and (self.pair_costs is None) == bool(kinds)
        return is_plain and tuple(map(type, self.sides)) == kinds

    @property
    def is_mix(self) -> bool:
        """Tell whether the model mixes constraints in a way that no specialised method takes."""
        return not (self.has_only(Conflicts) or self.has_only(DegreeLimits) or self.has_only())

    @cached_property
    def is_general(self) -> bool:
        """Tell whether the model has a block of the user's own rows, even an empty one."""
        return self.find(SparseRows) is not None

    @property
    def has_loads(self) -> bool:
        """Tell whether the variables are a network's arcs and loads."""
        return isinstance(self.oracle, LoadedTrees)

    @property
    def loads(self) -> LoadedTrees:
        """Return the oracle, for a part that applies only to networks."""
        assert isinstance(self.oracle, LoadedTrees), f"{self.name} has no capacities"
        return self.oracle

    # These serve the methods that apply only to trees, or only to solutions of one size.

    @property
    def spans(self) -> bool:
        """Tell whether the methods that are made for spanning trees apply to this model."""
        return type(self.oracle) is SpanningTrees and not self.is_general

    @property
    def trees(self) -> SpanningTrees:
        """Return the oracle, which must be that of spanning trees."""
        assert type(self.oracle) is SpanningTrees, f"{self.name} has no graph"
        return self.oracle

    @property
    def edges(self) -> Edges:
        return self.trees.edges

    @property
    def count(self) -> int:
        """Return the number of variables in a solution, which must be the same for all."""
        assert self.oracle.count is not None, f"the solutions of {self.name} differ in size"
        return self.oracle.count

    # These methods judge solutions.

    def terms(self, solution: Indices) -> Vector:
        """Return the numbers whose exact sum is the cost."""
        linear = self.oracle.terms(solution, self.weights)
        if self.pair_costs is None:
            return linear
        return np.append(linear, self.pair_costs[np.ix_(solution, solution)])

    def cost(self, solution: Indices) -> float:
        """Return a solution's cost, rounded up."""
        return sum_up(self.terms(solution))

    def is_feasible(self, solution: Indices) -> bool:
        return all(constraint.admits(solution) for constraint in self.constraints)

    def propagate(self, fixings: Fixings) -> Fixings | None:
        """Forbid what the forced variables exclude, or return None if that leaves no solution."""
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
        """Return the model in which every tree must also have these edges."""
        required = self.oracle.base_fixings().forced.copy()
        required[edges] = True
        return replace(self, oracle=SpanningTrees(self.num_vertices, self.edges, required))

    # These methods explain, in the user's labels, why there is no solution.

    def obstacle(self) -> str | None:
        """Return a simple reason why the model has no solution, if there is one."""
        if self.is_mix and (reason := self.objection(self.oracle.base_fixings())):
            return reason
        reasons = (constraint.obstacle(self.labels) for constraint in self.constraints)
        return next(filter(None, reasons), None)

    def objection(self, fixings: Fixings) -> str | None:
        """Return a simple reason why no solution lies within these fixings, if there is one."""
        names = Names(self._vertex_name, self.edge_names, has_roots(self.labels))
        reasons = (constraint.objection(fixings, names) for constraint in self.constraints)
        return next(filter(None, reasons), None)

    def edge_names(self, edges: Iterable[int]) -> str:
        """Name a few edges by the labels of their ends, for a message."""
        pairs = (tuple(self.labels[end] for end in self.edges[edge]) for edge in edges)
        named = [str(ends) for ends in pairs if Added.ROOT not in ends]
        if len(named) > _MOST_NAMED:
            named[_MOST_NAMED:] = [f"{len(named) - _MOST_NAMED} more"]
        return " and ".join(filter(None, [", ".join(named[:-1]), *named[-1:]]))

    def _vertex_name(self, vertex: int) -> str:
        label = self.labels[vertex]
        return label.value if label is Added.ROOT else f"vertex {label!r}"

    # These facts follow from the costs. A `Stack` knows the same of each of its members.

    def under(self, weights: PerVariable) -> "StandardModel":
        """Return the model with other weights. It shares all its other parts with this one."""
        return replace(self, weights=weights)

    @cached_property
    def plain(self) -> Indices:
        """Return the oracle's best solution under the weights, with no side constraints."""
        _, chosen = self._plain
        chosen.flags.writeable = False
        return chosen

    @cached_property
    def plain_cost(self) -> float:
        """Return the cost of the `plain` solution, rounded down."""
        return sum_down(self._plain[0])

    @cached_property
    def _plain(self) -> tuple[Vector, Indices]:
        """Solve the easy problem at the model's own weights, with no side constraint."""
        return self.oracle.least(self.weights)

    @cached_property
    def cheap_spread(self) -> float:
        """Return the typical difference in cost among the cheap variables, which compete."""
        return float(self.oracle.spread(self.weights))

    @cached_property
    def extent(self) -> float:
        """Return the size of the costs that the loop must resolve."""
        return float(extents(self.oracle, self.weights.min(), self.weights.max()))

    @cached_property
    def floor(self) -> float:
        """Return the trivial bound, below which no solution's cost lies."""
        if self.pair_costs is None or not self.oracle.most:
            side_floors = (side.floor(self.weights) for side in self.sides)
            return max([self.plain_cost, *side_floors])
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
        """Return a cost that no solution exceeds. A bound above it proves that there is none."""
        if self.pair_costs is None or not self.oracle.most:
            return self.oracle.ceiling(self.weights)
        if not self.sides:
            return math.inf  # Each of the oracle's solutions is feasible.
        return self.oracle.ceiling(
            -_least_prices(-self.weights, -self.pair_costs, self.oracle.count)
        )

    @cached_property
    def grain(self) -> float:
        """Return a power of two that divides every solution's cost, or 0 if none helps."""
        costs = self.oracle.every_term(self.weights)
        if (pairs := self.pair_costs) is not None and pairs.size:
            # The finest and the largest of the pair costs stand for them all.
            finest = 1.0 if np.all(pairs == np.floor(pairs)) and grain(costs) == 1 else None
            finest = finest or min(float(grain(line)) for line in pairs)
            costs = np.append(costs, [pairs.max(), pairs.min(), finest if finest < math.inf else 0])
        return float(useful_grains(costs))


Model = StandardModel  # Older pickles know the class by this name.


def extents(oracle: Oracle, least: Any, most: Any) -> Any:
    """Return the range of the costs where a shift changes no choice, and else their size."""
    return most - least if oracle.count else np.maximum(most, -least)


def useful_grains(costs: Matrix) -> Vector:
    """Return a power of two that divides all the costs of each line, or 0 if none is of use."""
    finest = grain(costs)
    largest = np.abs(costs).max(axis=-1, initial=0)
    return np.where((largest > 0) & (largest <= _MOST_GRAINS * finest), finest, finest >= 1)


def _least_prices(weights: PerVariable, pair_costs: PerPair, count: int | None) -> PerVariable:
    """Price each variable at its weight plus the least pair costs that it can have.

    In a solution of `count` variables, those are its `count` − 1 cheapest.
    """

    def terms(lines: Indices) -> Matrix:
        """List, for each of these variables, its own costs and its cheapest possible partners'."""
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
