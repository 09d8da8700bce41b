"""The questions that a constraint answers."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from lagjax._problems.fixings import Fixings
from subproblems.scip.rows import Row
from subproblems.support.shapes import Edges, Indices, Mask, PerEdge, PerRow, PerVertex


class Tally(Protocol):
    """A constraint's account of a solution that grows by one edge at a time."""

    def allows(self, edge: int) -> bool: ...

    def take(self, edge: int) -> None: ...


class Split(NamedTuple):
    """What one child of a node fixes."""

    forced: Sequence[int] = ()
    forbidden: Sequence[int] = ()


class Constraint(ABC):
    branches: ClassVar[bool] = False  # whether it has `splits`

    @abstractmethod
    def admits(self, solution: Indices) -> bool:
        """Whether these edges obey it."""

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        """A simple reason why nothing obeys it, in the user's labels."""
        return None

    def propagate(self, fixings: Fixings) -> Fixings | None:
        """Forbid what the forced edges exclude. None if they violate it already."""
        return fixings

    def restricted(self, kept: Mask, merged: PerVertex) -> Self:
        """What is left of it on the `kept` edges, with the vertices renamed to `merged`."""
        raise NotImplementedError

    def tally(self) -> Tally:
        """For a greedy algorithm."""
        raise NotImplementedError

    def splits(
        self, fixings: Fixings, violating: Indices, primal: PerEdge, multipliers: PerRow
    ) -> list[Split] | None:
        """A branching of its own that cuts off `violating`; None if that obeys it.

        The children must hold every feasible solution of the node between them.
        """
        return None


class LinearRows(Constraint):
    """Rows Ax ≤ b whose entries are 0 or 1."""

    @property
    @abstractmethod
    def limits(self) -> PerRow:
        """b."""

    @abstractmethod
    def loads(self, point: PerEdge) -> PerRow:
        """Ax."""

    @abstractmethod
    def penalties(self, multipliers: PerRow) -> tuple[PerEdge, PerEdge | int]:
        """Aᵀλ, and at least the number of nonzero terms in each entry."""


class Choice(Constraint):
    """The easy part of a problem: `count` edges that form a base of a matroid."""

    count: int
    vertices: int  # that a solution must span; 0 if it need not

    @abstractmethod
    def cheapest(self, costs: PerEdge) -> Indices:
        """The best base, cheapest edge first."""

    @abstractmethod
    def margins(self, costs: PerEdge, cheapest: Indices) -> PerEdge:
        """What it adds to the `cheapest` base to take each edge in, or out."""

    def has_room(self, fixings: Fixings) -> bool:
        """Whether a base lies between the forced edges and those not forbidden."""
        forced, forbidden = fixings
        if (forced & forbidden).any():
            return False
        return bool(forced.sum() <= self.count <= np.sum(~forbidden))

    def violated_rows(self, point: PerEdge, *, exact: bool) -> list[Row]:
        """Rows of its polytope that cut off a `point` whose sum is `count`."""
        return []

    def contracted(self, forced: Mask) -> Edges:
        """Each edge's ends once the `forced` edges are contracted; none if it spans nothing."""
        return np.empty((0, 2), int)
