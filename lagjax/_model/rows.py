"""What a solution must obey: the questions that a constraint answers, and general rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from itertools import chain
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from lagjax._util.rounding import LEAST_NORMAL, scaled_down, sum_down, sum_up
from subproblems.host_trees import component_labels
from subproblems.scip.rows import Row
from subproblems.support import sparse
from subproblems.support.ragged import namespace
from subproblems.support.shapes import Edges, Indices, Mask, PerEdge, PerRow, PerVertex, Vector


class Fixings(NamedTuple):
    """The variables that a node of a search has decided."""

    forced: Mask
    forbidden: Mask

    @classmethod
    def none(cls, size: int) -> "Fixings":
        return cls(np.zeros(size, bool), np.zeros(size, bool))

    @property
    def free(self) -> Mask:
        return ~(self.forced | self.forbidden)

    @property
    def decided(self) -> int:
        return int(self.forced.sum() + self.forbidden.sum())

    def forbidding(self, more: Mask) -> "Fixings":
        return Fixings(self.forced, self.forbidden | more)

    def ordering(self, costs: PerEdge) -> PerEdge:
        """`costs` that put the forced edges first and the forbidden ones last."""
        return np.where(self.forced, -np.inf, np.where(self.forbidden, np.inf, costs))


class Tally(Protocol):
    """A constraint's account of a solution that grows by one edge at a time."""

    def allows(self, edge: int) -> bool: ...

    def take(self, edge: int) -> None: ...


class PenaltyState(ABC):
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

    def floor(self, weights: PerEdge) -> float:
        """Nothing that obeys it costs less."""
        return -np.inf

    def restricted(self, kept: Mask) -> Self:
        """What is left of it on the `kept` edges."""
        raise NotImplementedError

    def tally(self) -> Tally:
        """For a greedy algorithm."""
        return _Unchecked()

    def chain(
        self, fixings: Fixings, violating: Indices, primal: PerEdge, multipliers: PerRow
    ) -> list[int] | None:
        """Free edges of `violating` that no solution has all of; None if that one obeys it."""
        return None


class _Unchecked:
    """Part of a solution may say little of the whole, so exchanges see to that afterwards."""

    def allows(self, edge: int) -> bool:
        return True

    def take(self, edge: int) -> None:
        pass


class Penalties(NamedTuple):
    """What multipliers λ add to the costs, and what it takes to round that."""

    values: PerEdge  # Aᵀλ
    sizes: PerEdge  # at least |A|ᵀ|λ|
    roundings: PerEdge | int  # at least their number, in each entry


class Rows(Constraint):
    """A block of rows lower ≤ Ax ≤ limits. Each row has one multiplier.

    A positive one prices the limit, and a negative one the lower limit.
    """

    lower: PerRow | None = None  # None: all are −∞

    @property
    @abstractmethod
    def limits(self) -> PerRow: ...

    @abstractmethod
    def loads(self, point: PerEdge) -> PerRow:
        """Ax."""

    @abstractmethod
    def penalties(self, multipliers: PerRow) -> Penalties: ...

    @abstractmethod
    def general(self) -> "SparseRows":
        """The same rows, entry by entry."""

    def admitted(self, multipliers: PerRow) -> PerRow:
        """The nearest that price no infinite limit. Under `jit` this keeps the gradient at 0."""
        is_valid = multipliers >= 0
        if self.lower is not None:
            is_valid = is_valid & (self.limits < np.inf) | (multipliers <= 0) & (
                self.lower > -np.inf
            )
        return namespace(multipliers).where(is_valid, multipliers, 0)

    def priced_limits(self, multipliers: PerRow) -> PerRow:
        if self.lower is None:
            return self.limits
        return np.select([multipliers > 0, multipliers < 0], [self.limits, self.lower], 0)

    def penalty_state(self, multipliers: PerRow | None, unit: float) -> PenaltyState:
        """Of no edges. A row's fine starts at its multiplier, plus `unit` for a typical excess."""
        raise NotImplementedError

    def program_rows(self) -> list[Row]:
        """For SCIP. Their coefficients are moderate integers, so they may admit too much."""
        return []


class SparseRows(Rows):
    """Any rows, as the row, the edge and the value of each entry. With no `values`, all are 1.

    A solution obeys a row if the exact sum of its entries does. There is no tolerance.
    """

    def __init__(
        self,
        size: int,
        owners: Indices,
        edges: Indices,
        values: Vector | None,
        limits: PerRow,
        lower: PerRow | None = None,
    ) -> None:
        self.size = size
        self.owners = owners
        self.edges = edges
        self.values = values
        self._limits = limits
        is_open = lower is None and not np.all(limits < np.inf)
        self.lower = np.full(len(limits), -np.inf) if is_open else lower

    @classmethod
    def of(cls, size: int, rows: Sequence[Row]) -> "SparseRows":
        lengths = [len(row.indices) for row in rows]
        edges = np.fromiter(chain.from_iterable(row.indices for row in rows), int, sum(lengths))
        values = None
        if any(row.coefficients for row in rows):
            values = np.array([value for row in rows for _, value in row.terms()], float)
        limits = np.array([row.limit for row in rows], float)
        return cls(size, np.arange(len(rows)).repeat(lengths), edges, values, limits)

    @classmethod
    def stacked(cls, size: int, blocks: Sequence[Rows]) -> "SparseRows":
        """All their rows in turn."""
        parts = [cls.of(size, []), *(rows.general() for rows in blocks)]
        starts = np.cumsum([0, *(len(part.limits) for part in parts)])
        owners = np.concatenate(
            [part.owners + start for part, start in zip(parts, starts, strict=False)]
        )
        values = lower = None
        if any(part.values is not None for part in parts):
            values = np.concatenate([part.coefficients for part in parts])
        if any(part.lower is not None for part in parts):
            lower = np.concatenate([part._lower_limits for part in parts])
        edges = np.concatenate([part.edges for part in parts])
        return cls(
            size, owners, edges, values, np.concatenate([part.limits for part in parts]), lower
        )

    @property
    def _lower_limits(self) -> PerRow:
        return np.full(len(self.limits), -np.inf) if self.lower is None else self.lower

    @property
    def limits(self) -> PerRow:
        return self._limits

    @property
    def coefficients(self) -> Vector:
        return np.ones(len(self.edges)) if self.values is None else self.values

    @cached_property
    def matrix(self) -> "sparse.csr_array":
        shape = len(self.limits), self.size
        return sparse.csr_array((self.coefficients, (self.owners, self.edges)), shape=shape)

    def admits(self, solution: Indices) -> bool:
        held = np.flatnonzero(np.isin(self.edges, solution))
        held = held[np.argsort(self.owners[held], kind="stable")]
        ends = np.cumsum(np.bincount(self.owners[held], minlength=len(self.limits)))
        rows = zip(
            np.split(self.coefficients[held], ends), self._lower_limits, self.limits, strict=False
        )
        return all(least <= sum_down(own) and sum_up(own) <= most for own, least, most in rows)

    def restricted(self, kept: Mask) -> "SparseRows":
        left = kept[self.edges]
        edges = (np.cumsum(kept) - 1)[self.edges[left]]
        values = None if self.values is None else self.values[left]
        return SparseRows(
            int(kept.sum()), self.owners[left], edges, values, self.limits, self.lower
        )

    def loads(self, point: PerEdge) -> PerRow:
        return np.bincount(self.owners, self.coefficients * point[self.edges], len(self.limits))

    def penalties(self, multipliers: PerRow) -> Penalties:
        """Also of a stack of multipliers, along the first axis."""
        terms = np.bincount(self.edges, minlength=self.size)
        is_plain = self.values is None and self.lower is None
        if multipliers.ndim > 1:
            values = multipliers @ self.matrix
            sizes = values if is_plain else np.abs(multipliers) @ abs(self.matrix)
        else:
            products = multipliers[self.owners] * (1 if self.values is None else self.values)
            values = np.bincount(self.edges, products, self.size)
            sizes = values if is_plain else np.bincount(self.edges, np.abs(products), self.size)
        if self.values is None:
            return Penalties(values, sizes, terms)
        # Each entry brings a product, which may underflow.
        return Penalties(values, sizes + LEAST_NORMAL * multipliers.any(), 2 * terms)

    def general(self) -> "SparseRows":
        return self


class ConnectedCover(Constraint):
    """The edges are a matching, and the vertices that they cover induce a connected subgraph."""

    def __init__(self, vertices: int, edges: Edges) -> None:
        self.vertices = vertices
        self.edges = edges

    def admits(self, solution: Indices) -> bool:
        covered = np.bincount(self.edges[solution].ravel(), minlength=self.vertices)
        inside = self.edges[(covered[self.edges] > 0).all(axis=1)]
        components = component_labels(self.vertices, inside)[covered > 0]
        return bool(covered.max() <= 1 and len(np.unique(components)) <= 1)

    def merits(self, weights: PerEdge) -> PerVertex:
        """What each vertex's best edge gains."""
        merits = np.full(self.vertices, -np.inf)
        np.maximum.at(merits, self.edges.ravel(), -weights.repeat(2))
        return merits

    def floor(self, weights: PerEdge) -> float:
        """An edge gains at most the mean of the best edges at its two ends."""
        return scaled_down(sum_down(-np.maximum(self.merits(weights), 0)), -1)
