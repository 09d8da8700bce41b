"""Rows as the loop holds them: one general sparse block, and fast ones behind the same interface.

A block gives Aᵀλ in `penalised`, and Ax less its limits in `violation`.
"""

from collections.abc import Hashable, Sequence
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._bounds.formulation import Units, capacity, held
from lagjax._model import Budgets, Conflicts, DegreeLimits, Model, Rows, SparseRows
from lagjax._model.oracles import Sizes
from lagjax._problems.validation import LARGEST_MULTIPLIER
from subproblems.kernels import (
    DualArray,
    EdgeArray,
    Scalar,
    VertexArray,
    add_at_ends,
    add_gathered,
    leaf,
    take,
)
from subproblems.oracles import Solution
from subproblems.support.ragged import like, namespace, padded, widened
from subproblems.support.shapes import PerEdge, PerRow

_SMALL = 128  # padded edges


class SparseBlock(NamedTuple):
    limits: DualArray
    lower: DualArray | None
    owners: Array
    edges: Array
    values: Array | None  # None: all are 1
    entries: Scalar  # that are real

    @classmethod
    def of(cls, rows: SparseRows, count: int, entries: int, dtype: np.dtype) -> "SparseBlock":
        """With room for `count` rows, and so many `entries`."""

        def floats(values: np.ndarray | None, size: int) -> Any:
            if values is None:
                return None
            return padded(
                np.where(np.isinf(values), values, held(values, dtype)).astype(dtype), size
            )

        return cls(
            floats(rows.limits, count),
            floats(rows.lower, count),
            leaf(padded(rows.owners.astype(np.uint32), entries)),
            leaf(padded(rows.edges.astype(np.uint32), entries)),
            floats(rows.values, entries),
            leaf(np.uint32(len(rows.edges))),
        )

    def penalised(self, oracle: Any, costs: EdgeArray, multipliers: DualArray) -> Array:
        if self.values is None:
            return add_gathered(costs, self.edges, multipliers, self.owners, self.entries)
        return costs.at[self.edges].add(self.values.astype(costs.dtype) * multipliers[self.owners])

    def violation(self, oracle: Any, solution: Solution, multipliers: DualArray) -> Array:
        """Of the limit that each multiplier prices. At 0, that is any that is broken."""
        limits = self.limits.astype(multipliers.dtype)
        if self.lower is None:
            return self._add_loads(-limits, solution)
        lower = self.lower.astype(multipliers.dtype)
        loads = self._add_loads(jnp.zeros_like(limits), solution)
        nearest = jnp.where(multipliers < 0, lower, jnp.clip(loads, lower, limits))
        return loads - jnp.where(multipliers > 0, limits, nearest)

    def _add_loads(self, totals: DualArray, solution: Solution) -> Array:
        chosen = solution.edges.astype(totals.dtype)
        if self.values is None:
            return add_gathered(totals, self.owners, chosen, self.edges, self.entries)
        return totals.at[self.owners].add(self.values.astype(totals.dtype) * chosen[self.edges])


class PairBlock(NamedTuple):
    """Rows x_e + x_f ≤ 1, of which the first `size` are real."""

    first: DualArray
    second: DualArray
    size: Scalar

    @classmethod
    def of(cls, pairs: np.ndarray, count: int) -> "PairBlock":
        first, second = padded(pairs.T.astype(np.uint32), 2, count)
        return cls(first, second, leaf(np.uint32(len(pairs))))

    def penalised(self, oracle: Any, costs: EdgeArray, multipliers: DualArray) -> Array:
        return add_at_ends(costs, self.first, self.second, multipliers, self.size)

    def violation(self, oracle: Any, solution: Solution, multipliers: DualArray) -> Array:
        chosen = solution.edges.astype(multipliers.dtype)
        excess = take(chosen, self.first) + take(chosen, self.second) - 1
        return jnp.where(jnp.arange(len(excess), dtype=self.size.dtype) < self.size, excess, 0)


class _DegreeBlock(NamedTuple):
    limits: VertexArray

    def penalised(self, oracle: Any, costs: EdgeArray, multipliers: DualArray) -> Array:
        return costs + oracle.at_ends(multipliers)

    def violation(self, oracle: Any, solution: Solution, multipliers: DualArray) -> Array:
        return oracle.add_degrees(-self.limits.astype(multipliers.dtype), solution)


class _DenseBlock(NamedTuple):
    limits: DualArray
    amounts: Array  # a row for each

    def penalised(self, oracle: Any, costs: EdgeArray, multipliers: DualArray) -> Array:
        return costs + jnp.sum(multipliers[:, None] * self.amounts.astype(costs.dtype), axis=0)

    def violation(self, oracle: Any, solution: Solution, multipliers: DualArray) -> Array:
        chosen = self.amounts.at[:, solution.indices].get(mode="fill", fill_value=0)
        return (jnp.sum(chosen, axis=1) - self.limits).astype(multipliers.dtype)


# Each begins with an array that has an entry for each row.
Block: TypeAlias = SparseBlock | PairBlock | _DegreeBlock | _DenseBlock


class Blocks(NamedTuple):
    """Their multipliers follow each other, and any further ones are idle."""

    members: tuple[Block, ...] = ()

    def penalised(self, oracle: Any, costs: EdgeArray, multipliers: DualArray) -> Array:
        for block, own in self._shares(multipliers):
            costs = block.penalised(oracle, costs, own)
        return costs

    def violation(self, oracle: Any, solution: Solution, multipliers: DualArray) -> Array:
        """The subgradient."""
        parts = [block.violation(oracle, solution, own) for block, own in self._shares(multipliers)]
        idle = len(multipliers) - sum(map(len, parts))
        return jnp.concatenate([*parts, jnp.zeros(idle, multipliers.dtype)])

    def excess(self, oracle: Any, solution: Solution, violation: DualArray) -> Array:
        """It is positive where the solution breaks a row."""
        if self._is_one_sided:
            return violation
        broken = self.violation(oracle, solution, jnp.zeros_like(violation))
        return jnp.where(self._ranges(violation)[0] < 0, jnp.abs(broken), broken)

    def project(self, multipliers: DualArray) -> Array:
        if self._is_one_sided:
            return jnp.maximum(multipliers, 0)
        return jnp.clip(multipliers, *self._ranges(multipliers))

    @property
    def _is_one_sided(self) -> bool:
        return all(getattr(block, "lower", None) is None for block in self.members)

    def _ranges(self, multipliers: DualArray) -> tuple[Array, Array]:
        """A multiplier may price only a limit that is finite."""
        least = jnp.zeros_like(multipliers)
        most = jnp.full_like(multipliers, jnp.inf)
        starts = accumulate((len(block[0]) for block in self.members), initial=0)
        for block, start in zip(self.members, starts, strict=False):
            if isinstance(block, SparseBlock) and block.lower is not None:
                own = slice(start, start + len(block.limits))
                least = least.at[own].set(jnp.where(block.lower > -jnp.inf, -jnp.inf, least[own]))
                most = most.at[own].set(jnp.where(block.limits < jnp.inf, most[own], 0))
        return least, most

    def _shares(self, multipliers: DualArray) -> list[tuple[Block, DualArray]]:
        ends = list(accumulate(len(block[0]) for block in self.members))
        return list(zip(self.members, jnp.split(multipliers, ends), strict=False))


class RowLayout:
    """The host's side of some blocks. The user's multipliers are those of `rows` in turn."""

    def __init__(
        self,
        model: Model,
        rows: Sequence[Rows],
        sizes: Sizes,
        *,
        least_pairs: int = 64,
        idle: Sequence[type[Rows]] = (),
        is_exact: bool = False,
    ) -> None:
        """Unless it `is_exact`, each block is padded, and one of conflicts to `least_pairs`.

        A small model also holds `idle` blocks of these kinds, so that its mixes share a program.
        """
        self.rows = rows
        self._model = model
        self._sizes = sizes
        self._is_exact = is_exact
        self._least_pairs = least_pairs
        self._members = list(rows)
        if idle and sizes[1] <= _SMALL and model.spans:
            others = [each for each in rows if type(each) not in idle]
            self._members = [model.find(kind) or _idle(model, kind) for kind in idle] + others
        self._lengths = list(map(self._capacity, self._members))
        self.bucket: Hashable = tuple(map(self._shape, self._members, self._lengths))
        total = sum(self._lengths)
        self.size = total if self._is_exact else capacity(total, 8, 8) * bool(total or idle)
        self.count = sum(len(each.limits) for each in rows)  # of the user's multipliers
        self._places: np.ndarray | slice = slice(self.count)
        self._scalings = {
            id(each): _scaling(model, each) for each in rows if type(each) not in _UNIT
        }
        self._factors = None  # the loop's rows are the user's divided by these
        if self._scalings:
            self._factors = np.concatenate([self._scaling_of(each)[1] for each in rows])
        if rows and len(self._members) > 1:
            starts = dict(
                zip(map(id, self._members), accumulate(self._lengths, initial=0), strict=False)
            )
            places = [starts[id(each)] + np.arange(len(each.limits)) for each in rows]
            self._places = np.concatenate(places, dtype=np.int32)

    def blocks(self, dtype: np.dtype) -> Blocks:
        pairs = zip(self._members, self._lengths, strict=True)
        return Blocks(tuple(self._block(rows, count, dtype) for rows, count in pairs))

    def split(self, multipliers: PerRow) -> list[tuple[Rows, PerRow]]:
        if len(self.rows) == 1:
            return [(self.rows[0], multipliers)]
        ends = list(accumulate(len(each.limits) for each in self.rows))
        parts = namespace(multipliers).split(multipliers, ends)
        return list(zip(self.rows, parts, strict=False))

    def admitted(self, multipliers: Any) -> Any:
        parts = [rows.admitted(own) for rows, own in self.split(multipliers)]
        if len(parts) == 1:
            return parts[0]
        return namespace(multipliers).concatenate([multipliers[:0], *parts])

    def held(self, multipliers: Any) -> Any:
        """In the loop's places, and for its rows; but still in the units of the costs."""
        values = self.admitted(multipliers)
        if self._factors is not None:
            values = values * like(self._factors, values)
        if isinstance(self._places, slice):
            return padded(values, self.size)
        sources = np.full(self.size, self.count, np.int32)
        sources[self._places] = np.arange(self.count)
        return padded(values, self.count + 1)[sources]

    def decode(self, multipliers: Any, units: Units) -> Any:
        values = widened(multipliers[self._places]) * units.scale
        if self._factors is None:
            return self.admitted(values)
        values = values / like(self._factors, values)
        if namespace(values) is np:
            values = np.clip(values, -LARGEST_MULTIPLIER / 2, LARGEST_MULTIPLIER / 2)
        return self.admitted(values)

    def _capacity(self, rows: Rows) -> int:
        count = len(rows.limits)
        if type(rows) is DegreeLimits:
            return self._sizes[0]
        least = {Conflicts: self._least_pairs, Budgets: 2}.get(type(rows), 16)
        return count if self._is_exact else capacity(count, least)

    def _shape(self, rows: Rows, count: int) -> Hashable:
        if type(rows) is not SparseRows:
            return type(rows), count
        return count, self._entries(rows), rows.values is None, rows.lower is None

    def _entries(self, rows: SparseRows) -> int:
        return len(rows.edges) if self._is_exact else capacity(len(rows.edges), 128)

    def _scaling_of(self, rows: Rows) -> tuple[PerRow, PerRow]:
        count = len(rows.limits)
        return self._scalings.get(id(rows)) or (np.zeros(count), np.ones(count))

    def _block(self, rows: Rows, count: int, dtype: np.dtype) -> Block:
        if type(rows) is DegreeLimits:
            return _DegreeBlock(padded(rows.limits.astype(dtype), count))
        if type(rows) is Conflicts:
            return PairBlock.of(rows.pairs, count)
        centres, factors = self._scaling_of(rows)
        with np.errstate(over="ignore"):  # a limit far beyond the amounts
            limits = (rows.limits - (self._model.oracle.count or 0) * centres) / factors
            lower = None if rows.lower is None else rows.lower / factors
        if type(rows) is Budgets:
            amounts = held((rows.amounts - centres[:, None]) / factors[:, None], dtype)
            return _DenseBlock(
                padded(held(limits, dtype), count), padded(amounts, count, self._sizes[1])
            )
        own = rows.general()
        values = None if own.values is None else own.values / factors[own.owners]
        scaled = SparseRows(own.size, own.owners, own.edges, values, limits, lower)
        return SparseBlock.of(scaled, count, self._entries(own), dtype)


_UNIT = DegreeLimits, Conflicts  # their rows need no scaling


def _idle(model: Model, kind: type[Rows]) -> Rows:
    """Rows that no tree breaks."""
    if kind is DegreeLimits:
        return DegreeLimits(model.edges, np.full(model.num_vertices, model.num_vertices))
    if kind is Conflicts:
        return model.conflicts
    return Budgets(model.oracle, np.empty((0, model.num_edges)), np.empty(0), ())


def _scaling(model: Model, rows: Rows) -> tuple[PerRow, PerRow]:
    """What is taken off each row's entries, and what they are then divided by."""
    if type(rows) is Budgets:
        centres, factors = np.array([_centre_and_factor(model, own) for own in rows.amounts]).T
        return centres, factors
    general = rows.general()
    factors = np.zeros(len(rows.limits))
    np.maximum.at(factors, general.owners, np.abs(general.coefficients))
    return np.zeros(len(factors)), np.where(factors > 0, factors, 1)


def _centre_and_factor(model: Model, amounts: PerEdge) -> tuple[float, float]:
    """They give a budget's row about the length of a vertex's, on the edges that are at stake.

    A shift changes nothing only where every solution has the same size.
    """
    if model.oracle.count is None:
        return 0.0, float(np.abs(amounts).max()) or 1.0
    at_stake = amounts[np.setxor1d(model.plain, model.oracle.cheapest(amounts))]
    if not len(at_stake) or not np.ptp(at_stake):
        return float(np.median(amounts)), float(np.ptp(amounts)) or 1.0
    centre = at_stake.mean()
    size = np.ptp(at_stake)
    return float(centre), float(size * np.linalg.norm((at_stake - centre) / size) / 2)
