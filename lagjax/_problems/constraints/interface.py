"""The questions that a constraint answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from lagjax._problems.fixings import Fixings
from subproblems.scip.rows import Row
from subproblems.support import sparse
from subproblems.support.clock import Budget
from subproblems.support.shapes import Edges, Indices, Mask, PerEdge, PerRow, PerVertex


class Tally(Protocol):
    """A constraint's account of a solution that grows by one edge at a time."""

    def allows(self, edge: int) -> bool: ...

    def take(self, edge: int) -> None: ...


class Ledger(ABC):
    """A side constraint's account of a tree under local search, with a fine for each broken row."""

    broken: set[Hashable]  # the rows

    @abstractmethod
    def take(self, edge: int) -> None: ...

    @abstractmethod
    def drop(self, edge: int) -> None: ...

    @abstractmethod
    def fine(self, edge: int) -> float:
        """For taking this edge, less an amount that is the same for all. It is not negative."""

    @abstractmethod
    def culprits(self, row: Hashable) -> Sequence[int] | None:
        """The tree's edges in a row; None if they all are."""

    @abstractmethod
    def raise_fine(self, row: Hashable, factor: float) -> None: ...

    @abstractmethod
    def reset_fines(self) -> None: ...


class Names(NamedTuple):
    """For messages in the user's labels."""

    vertex: Callable[[int], str]
    edges: Callable[[Iterable[int]], str]


class Constraint(ABC):
    branches: ClassVar[bool] = False  # whether it has a `chain`

    @abstractmethod
    def admits(self, solution: Indices) -> bool:
        """Whether these edges obey it."""

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        """A simple reason why nothing obeys it, in the user's labels."""
        return None

    def objection(self, fixings: Fixings, names: Names) -> str | None:
        """Why nothing obeys it within these fixings, if the reason is simple."""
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

    def chain(
        self, fixings: Fixings, violating: Indices, primal: PerEdge, multipliers: PerRow
    ) -> list[int] | None:
        """Free edges of `violating` that no solution has all of; None if that one obeys it."""
        return None


class LinearRows(Constraint):
    """Rows Ax ≤ b."""

    @property
    @abstractmethod
    def limits(self) -> PerRow:
        """b."""

    @abstractmethod
    def loads(self, point: PerEdge) -> PerRow:
        """Ax."""

    @abstractmethod
    def penalties(self, multipliers: PerRow) -> tuple[PerEdge, PerEdge | int]:
        """Aᵀλ, and at least the number of roundings in each entry."""

    def magnitudes(self, multipliers: PerRow, penalties: PerEdge) -> PerEdge:
        """|A|ᵀλ, given Aᵀλ."""
        return penalties

    @abstractmethod
    def matrix_rows(self) -> "sparse.csr_array":
        """A."""

    @abstractmethod
    def ledger(self, multipliers: PerRow | None, unit: float) -> Ledger:
        """Of no edges. A row's fine starts at its multiplier, plus `unit` for a typical excess."""

    def program_rows(self) -> list[Row]:
        """For SCIP. Their coefficients are moderate integers, so they may admit too much."""
        return []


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

    def preferring(self, costs: PerEdge) -> PerEdge:
        """`costs` that put first the edges that every base has."""
        return costs

    def base_fixings(self, size: int) -> Fixings:
        return Fixings.none(size)

    def has_room(self, fixings: Fixings) -> bool:
        """Whether a base lies between the forced edges and those not forbidden."""
        forced, forbidden = fixings
        if (forced & forbidden).any():
            return False
        return bool(forced.sum() <= self.count <= np.sum(~forbidden))

    def violated_rows(self, point: PerEdge, *, exact: Budget | None) -> list[Row]:
        """Rows of its polytope that cut off a `point` whose sum is `count`."""
        return []

    def contracted(self, forced: Mask) -> Edges:
        """Each edge's ends once the `forced` edges are contracted; none if it spans nothing."""
        return np.empty((0, 2), int)
