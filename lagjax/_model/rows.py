"""Define what a solution must obey: the interface of a constraint, and general sparse rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from lagjax._util.rounding import LEAST_NORMAL, scaled_down, sum_down, sum_up
from subproblems.host_trees import component_labels
from subproblems.scip.rows import Row, RowArrays
from subproblems.support import sparse
from subproblems.support.ragged import namespace, shifted
from subproblems.support.shapes import Edges, Indices, Mask, PerRow, PerVariable, PerVertex, Vector


@dataclass(frozen=True)
class RowSettings:
    """Hold the tuned numbers for sparse rows."""

    # With more entries, it pays to load SciPy and to call it.
    few_entries: int = 20_000
    # An entry more than this many times its row's typical one counts as a large M.
    ordinary_range: int = 16


_SETTINGS = RowSettings()


class Fixings(NamedTuple):
    """Fixings mark the variables that a node of a search has decided."""

    forced: Mask
    forbidden: Mask

    @classmethod
    def none(cls, size: int) -> "Fixings":
        """Return fixings that leave all of so many variables free."""
        return cls(np.zeros(size, bool), np.zeros(size, bool))

    @property
    def free(self) -> Mask:
        """Mark the variables that are neither forced nor forbidden."""
        return ~(self.forced | self.forbidden)

    @property
    def decided(self) -> int:
        """Count the variables that are fixed."""
        return int(self.forced.sum() + self.forbidden.sum())

    def forbidding(self, more: Mask) -> "Fixings":
        """Return these fixings with more variables forbidden."""
        return Fixings(self.forced, self.forbidden | more)

    def ordering(self, costs: PerVariable) -> PerVariable:
        """Return costs that put the forced variables first and the forbidden ones last."""
        return np.where(self.forced, -np.inf, np.where(self.forbidden, np.inf, costs))


class Tally(Protocol):
    """A tally follows one constraint while a solution grows by one variable at a time."""

    def allows(self, variable: int) -> bool: ...

    def take(self, variable: int) -> None: ...


class PenaltyState(ABC):
    """A penalty state follows one constraint during a local search, and fines its broken rows."""

    broken: set[Hashable]  # The current solution breaks these rows.

    @abstractmethod
    def take(self, variable: int) -> None:
        """Note that the solution now has this variable."""

    @abstractmethod
    def drop(self, variable: int) -> None:
        """Note that the solution no longer has this variable."""

    @abstractmethod
    def fine(self, variable: int) -> float:
        """Return the fine for taking this variable, up to a shift that keeps it nonnegative."""

    @abstractmethod
    def culprits(self, row: Hashable) -> Sequence[int] | None:
        """Return the solution's variables in a row, or None if all of them are in it."""

    @abstractmethod
    def raise_fine(self, row: Hashable, factor: float) -> None:
        """Multiply the fine of one row by this factor."""

    @abstractmethod
    def reset_fines(self) -> None:
        """Set all the fines back to their first values."""


class Added(Enum):
    """The added vertex is joined to each root, which turns a rooted forest into a tree."""

    ROOT = "the roots"


def has_roots(labels: Sequence[Hashable]) -> bool:
    """Tell whether these are the vertices of a forest whose roots are joined to an added one."""
    return len(labels) > 0 and labels[-1] is Added.ROOT


class Names(NamedTuple):
    """Names are functions that name vertices and edges by the user's labels, for messages."""

    vertex: Callable[[int], str]
    edges: Callable[[Iterable[int]], str]
    has_roots: bool


class Constraint(ABC):
    """A constraint says which solutions it admits, and what follows from a node's fixings."""

    branches: ClassVar[bool] = False  # It can suggest a branch, through `chain`.

    @abstractmethod
    def admits(self, solution: Indices) -> bool:
        """Tell whether these variables obey the constraint."""

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        """Return a reason why nothing obeys the constraint, in the user's labels, or None."""
        return None

    def objection(self, fixings: Fixings, names: Names) -> str | None:
        """Return a simple reason why nothing within these fixings obeys the constraint, or None."""
        return None

    def propagate(self, fixings: Fixings) -> Fixings | None:
        """Forbid what the forced variables exclude, or return None if they break the constraint."""
        return fixings

    def floor(self, weights: PerVariable) -> float:
        """Return a lower bound on the cost of anything that obeys the constraint."""
        return -np.inf

    def restricted(self, kept: Mask) -> Self:
        """Return what is left of the constraint on the `kept` variables."""
        raise NotImplementedError

    def tally(self) -> Tally:
        """Return an empty tally, with which a greedy algorithm keeps the constraint."""
        return _Unchecked()

    def chain(
        self, fixings: Fixings, violating: Indices, primal: PerVariable, multipliers: PerRow
    ) -> list[int] | None:
        """Return free variables of `violating` that no solution has all of, to branch on.

        Return None if `violating` obeys the constraint.
        """
        return None


class _Unchecked:
    """The tally allows everything, for a constraint that a partial solution says little about."""

    def allows(self, variable: int) -> bool:
        return True

    def take(self, variable: int) -> None:
        pass


class Penalties(NamedTuple):
    """Penalties are what multipliers λ add to the costs, with what rounds that safely."""

    values: PerVariable  # These are Aᵀλ.
    sizes: PerVariable  # These are at least |A|ᵀ|λ|.
    roundings: PerVariable | int  # Each entry went through at most this many roundings.


class Rows(Constraint):
    """A block of rows requires lower ≤ Ax ≤ limits, and has one multiplier for each row.

    A positive multiplier prices the upper limit, and a negative one the lower limit.
    """

    lower: PerRow | None = None  # None means that all are −∞.
    joins: ClassVar[bool] = False  # Several models' blocks can stand `side_by_side`.
    has_exact_loads: ClassVar[bool] = False  # Float64 adds up a solution's loads with no error.

    @property
    @abstractmethod
    def limits(self) -> PerRow:
        """Return the rows' upper limits."""

    @abstractmethod
    def loads(self, point: PerVariable) -> PerRow:
        """Return Ax for this point x."""

    @abstractmethod
    def penalties(self, multipliers: PerRow) -> Penalties:
        """Return Aᵀλ for these multipliers λ."""

    @abstractmethod
    def general(self) -> "SparseRows":
        """Return the same rows as `SparseRows`, entry by entry."""

    @property
    def entries(self) -> int:
        """Count the nonzero entries in the rows."""
        return len(self.general().variables)

    @classmethod
    def side_by_side(cls, members: Sequence[Self], width: int) -> "Rows":
        """Return all the members' rows in turn, as one block. Each has `width` variables in it.

        Only a class that `joins` has this.
        """
        raise NotImplementedError

    @cached_property
    def largest_entries(self) -> PerRow:
        """Return the size of each row's largest entry, or 1 for an empty row."""
        return np.ones(len(self.limits))

    @property
    def ordinary_entries(self) -> PerRow:
        """Return each row's largest entry that is no "big M". Violations are measured in it."""
        return self.largest_entries

    @property
    def widest_range(self) -> float:
        """Return the greatest ratio of a row's largest entry to its typical one."""
        return 1.0

    def admitted(self, multipliers: PerRow) -> PerRow:
        """Return the nearest multipliers that price no infinite limit. Gradients pass through 0."""
        is_valid = multipliers >= 0
        if self.lower is not None:
            is_valid = is_valid & (self.limits < np.inf) | (multipliers <= 0) & (
                self.lower > -np.inf
            )
        return namespace(multipliers).where(is_valid, multipliers, 0)

    def priced_limits(self, multipliers: PerRow) -> PerRow:
        """Return the limit that each multiplier prices, by its sign."""
        if self.lower is None:
            return self.limits
        if_negative = np.where(multipliers < 0, self.lower, 0)
        return np.where(multipliers > 0, self.limits, if_negative)

    def penalty_state(self, multipliers: PerRow | None, unit: float) -> PenaltyState:
        """Start each row's fine at its multiplier, plus `unit` for a typical excess."""
        raise NotImplementedError

    def program_rows(self) -> list[Row]:
        """Return the rows for SCIP.

        Their entries are rounded to integers, so they may admit more.
        """
        return []


class SparseRows(Rows):
    """Sparse rows are any rows, held as the row, the variable and the value of each entry.

    With no `values`, all the entries are 1. A solution obeys a row if the exact sum of its entries
    does. There is no tolerance.
    """

    joins = True
    is_fleeting = False  # Fleeting rows are used too briefly to repay a SciPy matrix.

    def __init__(
        self,
        size: int,
        owners: Indices,
        variables: Indices,
        values: Vector | None,
        limits: PerRow,
        lower: PerRow | None = None,
    ) -> None:
        self.size = size
        self.owners = owners
        self.variables = variables
        self.values = values
        self._limits = limits
        is_open = lower is None and not np.all(limits < np.inf)
        self.lower = np.full(len(limits), -np.inf) if is_open else lower

    @classmethod
    def of(cls, size: int, rows: Sequence[Row] | RowArrays) -> "SparseRows":
        """Return the block of these listed rows."""
        arrays = rows if isinstance(rows, RowArrays) else RowArrays.of(rows)
        values = None if arrays.are_plain.all() else arrays.values
        return cls(size, arrays.owners, arrays.indices, values, arrays.limits)

    @classmethod
    def stacked(cls, size: int, blocks: Sequence[Rows]) -> "SparseRows":
        """Return one block that has the rows of all these blocks in turn."""
        parts = [cls.of(size, []), *(rows.general() for rows in blocks)]
        return cls._in_turn(size, parts, np.concatenate([part.variables for part in parts]))

    @classmethod
    def side_by_side(cls, members: Sequence["SparseRows"], width: int) -> "SparseRows":
        """Join several members' rows into one system, in which each has `width` variables."""
        variables = shifted([each.variables for each in members], width * np.arange(len(members)))
        joined = cls._in_turn(width * len(members), members, variables)
        joined.is_fleeting = True
        return joined

    @classmethod
    def _in_turn(cls, size: int, parts: Sequence["SparseRows"], variables: Indices) -> "SparseRows":
        """Join the parts' rows into one block, whose entries are on these variables."""
        starts = np.cumsum([0, *(len(part.limits) for part in parts[:-1])])
        owners = shifted([part.owners for part in parts], starts)
        values = lower = None
        if any(part.values is not None for part in parts):
            values = np.concatenate([part.coefficients for part in parts])
        if any(part.lower is not None for part in parts):
            lower = np.concatenate([part.lower_limits for part in parts])
        limits = np.concatenate([part.limits for part in parts])
        return cls(size, owners, variables, values, limits, lower)

    @property
    def lower_limits(self) -> PerRow:
        return np.full(len(self.limits), -np.inf) if self.lower is None else self.lower

    @property
    def limits(self) -> PerRow:
        return self._limits

    @cached_property
    def coefficients(self) -> Vector:
        return np.ones(len(self.variables)) if self.values is None else self.values

    @cached_property
    def largest_entries(self) -> PerRow:
        """Return the size of each row's largest entry, or 1 for an empty row."""
        sizes = np.zeros(len(self.limits))
        if self.values is not None:
            np.maximum.at(sizes, self.owners, np.abs(self.values))
        return np.where(sizes > 0, sizes, 1)

    @cached_property
    def typical_entries(self) -> PerRow:
        """Return the lower median of the sizes of each row's entries, or 1 for an empty row."""
        typical = np.ones(len(self.limits))
        if self.values is not None:
            entries = np.flatnonzero(self.values)
            sizes = np.abs(self.values[entries])
            counts = np.bincount(self.owners[entries], minlength=len(typical))
            middles = (np.cumsum(counts) - counts + (counts - 1) // 2)[counts > 0]
            typical[counts > 0] = sizes[np.lexsort((sizes, self.owners[entries]))[middles]]
        return typical

    @cached_property
    def ordinary_entries(self) -> PerRow:
        """Return each row's largest entry, apart from those far above its typical one."""
        if self.widest_range <= _SETTINGS.ordinary_range:
            return self.largest_entries
        sizes = np.abs(self.coefficients)
        is_ordinary = sizes <= _SETTINGS.ordinary_range * self.typical_entries[self.owners]
        largest = self.typical_entries.copy()
        np.maximum.at(largest, self.owners[is_ordinary], sizes[is_ordinary])
        return largest

    @cached_property
    def widest_range(self) -> float:
        with np.errstate(over="ignore"):
            return float((self.largest_entries / self.typical_entries).max(initial=1))

    @cached_property
    def lengths(self) -> PerRow:
        """Return each row's Euclidean length in units of its largest entry, or 1 if it is empty."""
        squares = None
        if self.values is not None:
            squares = (self.values / self.largest_entries[self.owners]) ** 2
        return np.sqrt(np.maximum(np.bincount(self.owners, squares, len(self.limits)), 1))

    @cached_property
    def matrix(self) -> "sparse.csr_array":
        shape = len(self.limits), self.size
        return sparse.csr_array((self.coefficients, (self.owners, self.variables)), shape=shape)

    def admits(self, solution: Indices) -> bool:
        """Tell whether a solution obeys every row. Close calls are decided exactly."""
        point = np.zeros(self.size)
        point[solution] = 1
        loads = self.loads(point)
        excess = np.maximum(loads - self.limits, self.lower_limits - loads)
        if np.any(excess > self._allowance):
            return False
        doubtful = np.flatnonzero(excess > -self._allowance).tolist()
        return all(self._holds_exactly(row, point) for row in doubtful)

    def _holds_exactly(self, row: int, point: PerVariable) -> bool:
        """Tell whether a 0–1 point obeys one row, by an exact sum."""
        span = slice(*self.matrix.indptr[row : row + 2])
        terms = self.matrix.data[span] * point[self.matrix.indices[span]]
        return bool(self.lower_limits[row] <= sum_down(terms) and sum_up(terms) <= self.limits[row])

    @cached_property
    def _allowance(self) -> PerRow:
        """Return several times the rounding error of each row's test, and 0 for whole numbers."""
        count = len(self.limits)
        limits = np.abs([self.lower_limits, self.limits])
        limits[limits == np.inf] = 0
        sizes = np.bincount(self.owners, np.abs(self.coefficients), count) + limits.max(axis=0)
        fractions = np.bincount(
            self.owners, self.coefficients != np.floor(self.coefficients), count
        )
        is_exact = (fractions == 0) & np.all(limits % 1 == 0, axis=0) & (sizes < 2.0**51)
        terms = np.bincount(self.owners, minlength=count) + 2
        return np.where(is_exact, 0, 2.0**-49 * terms * (sizes + LEAST_NORMAL))

    def objection(self, fixings: Fixings, names: Names) -> str | None:
        """Name a row that no solution can obey under these fixings, if its slacks show one."""
        below, above = self._slacks(fixings)
        if len(rows := np.flatnonzero(below < 0)):
            return f"row {rows[0]} cannot be as low as its upper limit, {self.limits[rows[0]]:g}"
        if len(rows := np.flatnonzero(above < 0)):
            return f"row {rows[0]} cannot reach its lower limit, {self.lower_limits[rows[0]]:g}"
        return None

    def propagate(self, fixings: Fixings) -> Fixings | None:
        """Forbid each variable that exceeds a row's slack, or return None if a row is broken."""
        below, above = self._slacks(fixings)
        if min(below.min(initial=0), above.min(initial=0)) < 0:
            return None
        rising, falling = self._signed
        excluded = np.zeros(self.size, bool)
        for part, slacks in (rising, below), (falling, above):
            if slacks.min(initial=np.inf) < part.coefficients.max(initial=0):
                excluded[part.variables[part.coefficients > slacks.take(part.owners)]] = True
        return fixings.forbidding(excluded & ~fixings.forced)

    def _slacks(self, fixings: Fixings) -> tuple[PerRow, PerRow]:
        """Bound from above each row's room under its upper limit, and over its lower limit."""
        rising, falling = self._signed
        forced = 1.0 * fixings.forced
        alive = 1.0 * ~fixings.forbidden
        least = rising.loads(forced) - falling.loads(alive)
        most = rising.loads(alive) - falling.loads(forced)
        return self.limits - least + self._allowance, most - self.lower_limits + self._allowance

    @cached_property
    def _signed(self) -> tuple["SparseRows", "SparseRows"]:
        """Return two blocks with the sizes of the positive entries, and of the negative ones."""

        def part(is_taken: Mask) -> SparseRows:
            sizes = np.abs(self.coefficients[is_taken])
            return SparseRows(
                self.size, self.owners[is_taken], self.variables[is_taken], sizes, self.limits
            )

        is_negative = self.coefficients < 0
        return part(~is_negative) if is_negative.any() else self, part(is_negative)

    def restricted(self, kept: Mask) -> "SparseRows":
        """Return the rows on the kept variables, which are numbered anew."""
        left = np.flatnonzero(kept.take(self.variables))
        variables = (np.cumsum(kept) - 1)[self.variables[left]]
        values = None if self.values is None else self.values[left]
        return SparseRows(
            int(kept.sum()), self.owners[left], variables, values, self.limits, self.lower
        )

    def loads(self, point: PerVariable) -> PerRow:
        if len(self.variables) > _SETTINGS.few_entries and not self.is_fleeting:
            return self.matrix @ point
        return np.bincount(self.owners, self.coefficients * point[self.variables], len(self.limits))

    def penalties(self, multipliers: PerRow) -> Penalties:
        """Return each variable's charge, with the figures that bound its rounding error."""
        terms = self._column_lengths
        is_plain = self.values is None and self.lower is None
        is_negative = self.values is None and not is_plain and not np.any(multipliers > 0)
        if len(self.variables) > _SETTINGS.few_entries and not self.is_fleeting:
            values = multipliers @ self.matrix
            is_alike = is_plain or is_negative
            sizes = np.abs(values) if is_alike else np.abs(multipliers) @ self._magnitudes
        else:
            products = multipliers[self.owners] * (1 if self.values is None else self.values)
            values = np.bincount(self.variables, products, self.size)
            sizes = values if is_plain else np.bincount(self.variables, np.abs(products), self.size)
        if self.values is None:
            return Penalties(values, sizes, terms)
        # Each entry of a priced row brings a product, which may underflow.
        is_touched = sizes > 0
        if self._may_vanish(multipliers):
            is_touched = np.bincount(self.variables, multipliers[self.owners] != 0, self.size) > 0
        return Penalties(values, sizes + LEAST_NORMAL * is_touched, 2 * terms)

    def _may_vanish(self, multipliers: PerRow) -> bool:
        """Tell whether the product of a nonzero multiplier and an entry could come out as 0."""
        least = np.abs(multipliers).min(initial=1, where=multipliers != 0)
        return bool(least * self._least_entry < LEAST_NORMAL)

    @cached_property
    def _least_entry(self) -> float:
        """Return the size of the smallest entry, or 1 if that is less."""
        return float(np.abs(self.coefficients).min(initial=1))

    def divided(self, factors: PerRow) -> "SparseRows":
        """Return each row divided by its factor. The quotients are rounded, so they only steer."""
        values = self.coefficients / factors[self.owners]
        with np.errstate(over="ignore"):  # A limit may be far beyond the entries.
            lower = None if self.lower is None else self.lower / factors
            limits = np.where(self.limits < np.inf, np.nan_to_num(self.limits / factors), np.inf)
        return SparseRows(self.size, self.owners, self.variables, values, limits, lower)

    def least_in_each(self, values: PerVariable) -> PerRow:
        """Return the least value among each row's variables, or infinity for an empty row."""
        least = np.full(len(self.limits), np.inf)
        np.minimum.at(least, self.owners, values.take(self.variables))
        return least

    def best_variables(self, merits: PerVariable, count: int) -> list[Indices]:
        """List the variables with the least `merits` in each row, then the next, and so on."""
        matrix = self.matrix
        lengths = np.diff(matrix.indptr)
        starts = matrix.indptr[:-1][lengths > 0]
        left = merits.astype(np.float32).take(matrix.indices)
        rounds = []
        for _ in range(count if len(starts) else 0):
            ties = np.flatnonzero(
                left == np.minimum.reduceat(left, starts).repeat(lengths[lengths > 0])
            )
            places = ties[np.minimum(np.searchsorted(ties, starts), len(ties) - 1)]
            rounds.append(matrix.indices[places])
            left[places] = np.inf
        return rounds

    def most_entries(self, variables: int) -> int:
        """Return the most entries that so many of its variables have."""
        if variables >= self.size:
            return len(self.variables)
        return int(self._entries_by_length[variables - 1])

    @cached_property
    def _entries_by_length(self) -> Indices:
        """Return the most entries that 1, 2, 3, … variables can have between them."""
        return np.sort(self._column_lengths)[::-1].cumsum()

    @cached_property
    def _column_lengths(self) -> PerVariable:
        """Count each variable's entries."""
        return np.bincount(self.variables, minlength=self.size)

    @cached_property
    def _magnitudes(self) -> "sparse.csr_array":
        """Return the matrix of the entries' absolute values."""
        return self.matrix if self.values is None else abs(self.matrix)

    def general(self) -> "SparseRows":
        return self


class ConnectedCover(Constraint):
    """The constraint asks for a matching whose vertices induce a connected subgraph."""

    def __init__(self, vertices: int, edges: Edges) -> None:
        self.vertices = vertices
        self.edges = edges

    def admits(self, solution: Indices) -> bool:
        """Tell whether the edges are a matching whose vertices induce a connected graph."""
        covered = np.bincount(self.edges[solution].ravel(), minlength=self.vertices)
        inside = self.edges[(covered[self.edges] > 0).all(axis=1)]
        components = component_labels(self.vertices, inside)[covered > 0]
        return bool(covered.max() <= 1 and len(np.unique(components)) <= 1)

    def merits(self, weights: PerVariable) -> PerVertex:
        """Return what each vertex's best edge gains."""
        merits = np.full(self.vertices, -np.inf)
        np.maximum.at(merits, self.edges.ravel(), -weights.repeat(2))
        return merits

    def floor(self, weights: PerVariable) -> float:
        """Bound the cost, as an edge gains at most the mean of the best edges at its two ends."""
        return scaled_down(sum_down(-np.maximum(self.merits(weights), 0)), -1)
