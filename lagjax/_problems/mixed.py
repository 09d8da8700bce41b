"""The standard form of a tree under any mix of constraints: what bounds and searches work on."""

from collections.abc import Hashable, Iterable, Sequence
from enum import Enum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from lagjax._problems.constraints import (
    Budgets,
    Conflicts,
    Constraint,
    DegreeLimits,
    Extending,
    Names,
)
from lagjax._problems.fixings import Fixings
from lagjax._problems.pair_costs import least_prices
from lagjax._problems.tree_problem import TreeProblem
from lagjax._util.rounding import sum_up
from subproblems.support.shapes import (
    Edges,
    Mask,
    Matrix,
    Pairs,
    PerEdge,
    PerPair,
    PerVertex,
    Vector,
)

_MOST_NAMED = 8  # edges in one message


class Added(Enum):
    """A forest with one root in each tree is a tree, once this vertex is joined to each root."""

    ROOT = "the roots"


class Sides(NamedTuple):
    required: Mask
    conflicts: Pairs
    limits: PerVertex | None
    amounts: Matrix  # a row for each budget
    budget_limits: Vector
    budget_names: Sequence[str]


class MixedTree(TreeProblem):
    """A minimisation with no roots and no forbidden edges. Its arrays are checked already."""

    kind = "tree"
    sides: Sides
    pair_costs: PerPair | None

    def __init__(
        self,
        edges: Edges,
        weights: PerEdge,
        pair_costs: PerPair | None,
        sides: Sides,
        labels: Sequence[Hashable],
        name: str,
    ) -> None:
        self._assign(edges=edges, weights=weights, pair_costs=pair_costs, sides=sides)
        self._assign(labels=labels, name=name)

    @cached_property
    def _constraints(self) -> tuple[Constraint, ...]:
        sides = self.sides
        choice = Extending(self.num_vertices, self.edges, sides.required)
        found: list[Constraint] = [choice]
        if sides.limits is not None:
            found.append(DegreeLimits(self.edges, sides.limits))
        if len(sides.conflicts):
            found.append(Conflicts(self.num_edges, sides.conflicts))
        if len(sides.amounts):
            found.append(Budgets(choice, sides.amounts, sides.budget_limits, sides.budget_names))
        return tuple(found)

    @property
    def conflicts(self) -> Pairs:
        return self.sides.conflicts

    @property
    def _pair_costs(self) -> PerPair | None:
        return self.pair_costs

    @cached_property
    def _ceiling(self) -> float:
        if not self._count:
            return 0.0
        prices = self.weights
        if self.pair_costs is not None:
            prices = -least_prices(-self.weights, -self.pair_costs, self._count)
        return sum_up(np.sort(prices)[-self._count :])

    def _restricted(self, kept: Mask, merged: PerVertex | None = None) -> Self:
        """No vertices are merged, and no required edge is left out."""
        assert merged is None and kept[self.sides.required].all()
        sides = self.sides._replace(
            required=self.sides.required[kept],
            conflicts=self._conflicts.restricted(kept, np.empty(0, int)).pairs,
            amounts=self.sides.amounts[:, kept],
        )
        pair_costs = None if self.pair_costs is None else self.pair_costs[np.ix_(kept, kept)]
        graph = self.edges[kept], self.weights[kept]
        return type(self)(*graph, pair_costs, sides, self.labels, self.name)

    def _requiring(self, required: Mask) -> Self:
        sides = self.sides._replace(required=required)
        return type(self)(self.edges, self.weights, self.pair_costs, sides, self.labels, self.name)

    def _obstacle(self) -> str | None:
        if reason := self._objection(self._choice.base_fixings(self.num_edges)):
            return reason
        limits = self._find(DegreeLimits)
        reason = limits.obstacle(self.labels) if limits else None
        if (
            reason
            and self.labels[-1] is Added.ROOT
            and ("edge ends" in reason or "Added" in reason)
        ):
            return "the degree limits allow too few edges to join every vertex to a root"
        return reason

    def _objection(self, fixings: Fixings) -> str | None:
        names = Names(self._vertex_name, self._edge_names)
        reasons = (constraint.objection(fixings, names) for constraint in self._constraints)
        reason = next(filter(None, reasons), None)
        if reason and self.labels[-1] is Added.ROOT:
            return reason.replace("form a cycle", "form a cycle, or a path between two roots")
        return reason

    def _vertex_name(self, vertex: int) -> str:
        label = self.labels[vertex]
        return label.value if label is Added.ROOT else f"vertex {label!r}"

    def _edge_names(self, edges: Iterable[int]) -> str:
        named = [str(ends) for ends in map(self._edge, edges) if Added.ROOT not in ends]
        if len(named) > _MOST_NAMED:
            named[_MOST_NAMED:] = [f"{len(named) - _MOST_NAMED} more"]
        return " and ".join(filter(None, [", ".join(named[:-1]), *named[-1:]]))
