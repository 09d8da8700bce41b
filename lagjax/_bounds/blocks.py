"""Lay rows out for the compiled loop, as one general sparse block or as faster special ones.

A block adds Aᵀλ to the costs in `penalised`, and gives Ax less its limits in `violation`.
`RowLayout` is the host's side, which translates between the user's multipliers and the loop's.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._bounds.units import Units, held
from lagjax._model import Budgets, Conflicts, DegreeLimits, Rows, SparseRows, StandardModel
from lagjax._model.oracles import Sizes
from lagjax._problems.validation import LARGEST_MULTIPLIER
from subproblems.kernels import (
    DualArray,
    Lists,
    Scalar,
    VariableArray,
    VertexArray,
    add_at_ends,
    add_lines,
    leaf,
    take,
)
from subproblems.loaded_trees import Uses
from subproblems.oracles import Solution
from subproblems.support.ragged import capacity, extended, like, namespace, padded, widened
from subproblems.support.shapes import Indices, Mask, PerRow, PerVariable

_SMALL = 128  # A model with at most this many padded variables is small.


class SparseBlock(NamedTuple):
    """A sparse block holds any rows, listed both by row and by variable."""

    limits: DualArray
    lower: DualArray | None
    by_row: Lists
    by_variable: Lists

    @classmethod
    def of(cls, rows: SparseRows, shape: tuple[int, int, int], dtype: np.dtype) -> "SparseBlock":
        """Lay rows out, padded to `shape`: the numbers of rows, of variables and of entries."""
        count, size, entries = shape

        def floats(values: np.ndarray | None, length: int) -> Any:
            if values is None:
                return None
            finite = np.where(np.isinf(values), values, held(values, dtype))
            return padded(finite.astype(dtype), length)

        def lists(lines: Indices, targets: Indices, length: int) -> Lists:
            order = np.argsort(lines.astype(np.min_scalar_type(length)), kind="stable")
            starts = np.bincount(lines + 1, minlength=length + 1).cumsum(dtype=np.uint32)
            values = None if rows.values is None else floats(rows.values[order], entries)
            return Lists(leaf(starts), padded(targets[order].astype(np.uint32), entries), values)

        return cls(
            floats(rows.limits, count),
            floats(rows.lower, count),
            lists(rows.owners, rows.variables, count),
            lists(rows.variables, rows.owners, size),
        )

    def penalised(self, oracle: Any, costs: VariableArray, multipliers: DualArray) -> Array:
        """Add to each variable's cost its entries times the rows' multipliers."""
        return add_lines(costs, self.by_row, multipliers)

    def violation(self, oracle: Any, solution: Solution, multipliers: DualArray) -> Array:
        """Return Ax less the limits.

        With `lower` limits return only Ax, which `settled` finishes.
        """
        limits = self.limits.astype(multipliers.dtype)
        start = -limits if self.lower is None else jnp.zeros_like(limits)
        listed = (solution.indices, solution.length) if isinstance(solution, Uses) else None
        return add_lines(start, self.by_variable, solution[0].astype(limits.dtype), listed)

    def settled(self, loads: DualArray, multipliers: DualArray) -> tuple[Array, Array]:
        """Return the excess of the limit that each multiplier prices, and of any broken limit."""
        assert self.lower is not None
        limits = self.limits.astype(loads.dtype)
        lower = self.lower.astype(loads.dtype)
        nearest = jnp.clip(loads, lower, limits)
        priced = jnp.where(multipliers > 0, limits, jnp.where(multipliers < 0, lower, nearest))
        return loads - priced, jnp.abs(loads - nearest)


class PairBlock(NamedTuple):
    """A pair block holds rows x_e + x_f ≤ 1, of which the first `size` are not padding."""

    first: DualArray
    second: DualArray
    size: Scalar

    @classmethod
    def of(cls, pairs: np.ndarray, count: int) -> "PairBlock":
        """Store the pairs as two arrays, padded to `count`."""
        first, second = padded(pairs.T.astype(np.uint32), 2, count)
        return cls(first, second, leaf(np.uint32(len(pairs))))

    def penalised(self, oracle: Any, costs: VariableArray, multipliers: DualArray) -> Array:
        """Add each pair's multiplier to the costs of both its variables."""
        return add_at_ends(costs, self.first, self.second, multipliers, self.size)

    def violation(self, oracle: Any, solution: Solution, multipliers: DualArray) -> Array:
        """Return x_e + x_f − 1 for each pair, and zero for the padding."""
        chosen = solution[0].astype(multipliers.dtype)
        excess = take(chosen, self.first) + take(chosen, self.second) - 1
        return jnp.where(jnp.arange(len(excess), dtype=self.size.dtype) < self.size, excess, 0)


class _DegreeBlock(NamedTuple):
    """A degree block holds a limit for each vertex. The oracle knows the edges."""

    limits: VertexArray

    def penalised(self, oracle: Any, costs: VariableArray, multipliers: DualArray) -> Array:
        """Add to each edge's cost the multipliers of its two ends."""
        return costs + oracle.at_ends(multipliers)

    def violation(self, oracle: Any, solution: Solution, multipliers: DualArray) -> Array:
        """Return each vertex's degree in the solution, less its limit."""
        return oracle.add_degrees(-self.limits.astype(multipliers.dtype), solution)


class _DenseBlock(NamedTuple):
    """A dense block holds a few rows with an entry for every variable, such as budgets."""

    limits: DualArray
    amounts: Array  # It has a line for each row.

    def penalised(self, oracle: Any, costs: VariableArray, multipliers: DualArray) -> Array:
        """Add to each variable's cost its amounts times the rows' multipliers."""
        return costs + jnp.sum(multipliers[:, None] * self.amounts.astype(costs.dtype), axis=0)

    def violation(self, oracle: Any, solution: Any, multipliers: DualArray) -> Array:
        """Return what the solution uses of each row, less its limit."""
        chosen = self.amounts.at[:, solution.indices].get(mode="fill", fill_value=0)
        return (jnp.sum(chosen, axis=1) - self.limits).astype(multipliers.dtype)


# Each kind of block begins with an array that has an entry for each row.
Block: TypeAlias = SparseBlock | PairBlock | _DegreeBlock | _DenseBlock


class Blocks(NamedTuple):
    """Several blocks act as one. Their multipliers follow each other, and any more are idle."""

    members: tuple[Block, ...] = ()

    def penalised(self, oracle: Any, costs: VariableArray, multipliers: DualArray) -> Array:
        """Return the Lagrangean costs c + Aᵀλ."""
        for block, block_multipliers in self._shares(multipliers):
            costs = block.penalised(oracle, costs, block_multipliers)
        return costs

    def violation(
        self, oracle: Any, solution: Solution, multipliers: DualArray
    ) -> tuple[Array, Array]:
        """Return the subgradient, and an array that is positive where the solution breaks a row."""
        slopes = []
        excesses = []
        for block, block_multipliers in self._shares(multipliers):
            slope = excess = block.violation(oracle, solution, block_multipliers)
            if isinstance(block, SparseBlock) and block.lower is not None:
                slope, excess = block.settled(slope, block_multipliers)
            slopes.append(slope)
            excesses.append(excess)
        idle = jnp.zeros(len(multipliers) - sum(map(len, slopes)), multipliers.dtype)
        return jnp.concatenate([*slopes, idle]), jnp.concatenate([*excesses, idle])

    def project(self, multipliers: DualArray) -> Array:
        """Clip each multiplier to the range that its row allows."""
        if self._is_one_sided:
            return jnp.maximum(multipliers, 0)
        return jnp.clip(multipliers, *self._ranges(multipliers))

    @property
    def _is_one_sided(self) -> bool:
        """Tell whether no row has a lower limit, so that no multiplier can be negative."""
        return all(getattr(block, "lower", None) is None for block in self.members)

    def _ranges(self, multipliers: DualArray) -> tuple[Array, Array]:
        """Return the range of each multiplier, which may price only a finite limit."""
        least = jnp.zeros_like(multipliers)
        most = jnp.full_like(multipliers, jnp.inf)
        starts = accumulate((len(block[0]) for block in self.members), initial=0)
        for block, start in zip(self.members, starts, strict=False):
            if isinstance(block, SparseBlock) and block.lower is not None:
                span = slice(start, start + len(block.limits))
                least = least.at[span].set(jnp.where(block.lower > -jnp.inf, -jnp.inf, least[span]))
                most = most.at[span].set(jnp.where(block.limits < jnp.inf, most[span], 0))
        return least, most

    def _shares(self, multipliers: DualArray) -> list[tuple[Block, DualArray]]:
        """Pair each block with its part of the multipliers."""
        ends = list(accumulate(len(block[0]) for block in self.members))
        return list(zip(self.members, jnp.split(multipliers, ends), strict=False))


class RowLayout:
    """A row layout places some blocks of rows in the loop's padded and scaled arrays.

    The user's multipliers are those of `rows`, one block after another.
    """

    def __init__(
        self,
        model: StandardModel,
        rows: Sequence[Rows],
        sizes: Sizes,
        *,
        least_pairs: int = 64,
        least: tuple[int, int] = (16, 128),
        idle: Sequence[type[Rows]] = (),
        is_exact: bool = False,
    ) -> None:
        """Plan the places of these blocks of rows.

        Unless the layout `is_exact`, each block is padded: one of conflicts to `least_pairs`, and a
        general one to the rows and entries in `least`. A small model also holds empty blocks of the
        `idle` kinds, so that all its mixes of constraints share one program.
        """
        self.rows = rows
        self._model = model
        self._sizes = sizes
        self._is_exact = is_exact
        self._least_pairs = least_pairs
        self._least = least
        self._members = list(rows)
        if idle and sizes[1] <= _SMALL and model.spans:
            others = [each for each in rows if type(each) not in idle]
            self._members = [model.find(kind) or _idle(model, kind) for kind in idle] + others
        self._lengths = list(map(self._capacity, self._members))
        self.bucket: Hashable = tuple(map(self._shape, self._members, self._lengths))
        total = sum(self._lengths)
        self.size = total if self._is_exact else capacity(total, 8, 8) * bool(total or idle)
        self.count = sum(len(each.limits) for each in rows)  # The user has this many multipliers.
        self._places: np.ndarray | slice = slice(self.count)
        self._scalings = {
            id(each): _scaling(model, each) for each in rows if type(each) not in _UNIT
        }
        self._factors = None  # The loop's rows are the user's divided by these.
        if self._scalings:
            self._factors = np.concatenate([self._scaling_of(each)[1] for each in rows])
        if rows and len(self._members) > 1:
            starts = dict(
                zip(map(id, self._members), accumulate(self._lengths, initial=0), strict=False)
            )
            places = [starts[id(each)] + np.arange(len(each.limits)) for each in rows]
            self._places = np.concatenate(places, dtype=np.int32)

    @cached_property
    def entries(self) -> int:
        """Estimate the number of nonzero entries in the rows."""
        return sum(each.entries for each in self.rows)

    def blocks(self, dtype: np.dtype, kept: Mask | None = None) -> Blocks:
        """Lay the rows out for the loop, on the `kept` variables if there is a working set."""
        pairs = zip(self._members, self._lengths, strict=True)
        return Blocks(tuple(self._block(rows, count, dtype, kept) for rows, count in pairs))

    # The multipliers are along the last axis, so these methods also serve a stack of one model.

    def split(self, multipliers: PerRow) -> list[tuple[Rows, PerRow]]:
        """Return each block of rows with its own multipliers."""
        if len(self.rows) == 1:
            return [(self.rows[0], multipliers)]
        ends = list(accumulate(len(each.limits) for each in self.rows))
        parts = namespace(multipliers).split(multipliers, ends, axis=-1)
        return list(zip(self.rows, parts, strict=False))

    def admitted(self, multipliers: Any) -> Any:
        """Return the nearest multipliers that price no infinite limit."""
        parts = [rows.admitted(values) for rows, values in self.split(multipliers)]
        if len(parts) == 1:
            return parts[0]
        return namespace(multipliers).concatenate([multipliers[..., :0], *parts], axis=-1)

    def held(self, multipliers: Any) -> Any:
        """Move the user's multipliers to the loop's places and rows, but keep the costs' units."""
        values = self.admitted(multipliers)
        if self._factors is not None:
            values = values * like(self._factors, values)
        if isinstance(self._places, slice):
            return extended(values, self.size)
        sources = np.full(self.size, self.count, np.int32)
        sources[self._places] = np.arange(self.count)
        return extended(values, self.count + 1)[..., sources]

    def spread_out(self, values: PerRow, padding: float) -> PerRow:
        """Put a number for each of the user's rows in the loop's places."""
        spread = np.full(self.size, padding, float)
        spread[self._places] = values
        return spread

    def scaled(self) -> tuple[SparseRows, PerRow]:
        """Return its rows as the loop holds them, in one block, and what each was divided by."""
        return scaled_rows(self._model, self.rows)

    def lengths(self) -> PerRow:
        """Return the Euclidean length of each of the loop's rows; 1 for an empty one."""
        return np.concatenate([np.empty(0), *(rows.general().lengths for rows in self.rows)])

    def decode(self, multipliers: Any, units: Units, gains: PerRow | None = None) -> Any:
        """Return the user's multipliers from the loop's, which are in these units and gains."""
        values = widened(multipliers[..., self._places]) * units.scale
        if gains is not None:
            values = values * like(gains, values)
        if self._factors is None:
            return self.admitted(values)
        values = values / like(self._factors, values)
        if namespace(values) is np:
            values = np.clip(values, -LARGEST_MULTIPLIER / 2, LARGEST_MULTIPLIER / 2)
        return self.admitted(values)

    def _capacity(self, rows: Rows) -> int:
        """Return the padded number of rows of a block."""
        count = len(rows.limits)
        if type(rows) is DegreeLimits:
            return self._sizes[0]
        least = {Conflicts: self._least_pairs, Budgets: 2}.get(type(rows), self._least[0])
        return count if self._is_exact else capacity(count, least)

    def _shape(self, rows: Rows, count: int) -> Hashable:
        """Return what decides the shapes of a block's arrays."""
        if type(rows) is not SparseRows:
            return type(rows), count
        return count, self._entries(rows), rows.values is None, rows.lower is None

    def _entries(self, rows: SparseRows) -> int:
        """Return a padded number of entries that suffices for any variables in the loop."""
        if self._is_exact:
            return len(rows.variables)
        return capacity(rows.most_entries(self._sizes[1]), self._least[1])

    def _scaling_of(self, rows: Rows) -> tuple[PerRow, PerRow]:
        count = len(rows.limits)
        return self._scalings.get(id(rows)) or (np.zeros(count), np.ones(count))

    def _block(self, rows: Rows, count: int, dtype: np.dtype, kept: Mask | None) -> Block:
        """Lay one block out in the fastest form that suits its class."""
        if type(rows) is DegreeLimits:
            return _DegreeBlock(padded(rows.limits.astype(dtype), count))
        if type(rows) is Conflicts:
            return PairBlock.of(rows.pairs, count)
        centres, factors = self._scaling_of(rows)
        if type(rows) is Budgets:
            with np.errstate(over="ignore"):  # A limit may be far beyond the amounts.
                limits = (rows.limits - (self._model.oracle.count or 0) * centres) / factors
            amounts = held((rows.amounts - centres[:, None]) / factors[:, None], dtype)
            return _DenseBlock(
                padded(held(limits, dtype), count), padded(amounts, count, self._sizes[1])
            )
        visible = rows.general() if kept is None else rows.general().restricted(kept)
        scaled = visible if visible.values is None else visible.divided(factors)
        return SparseBlock.of(scaled, (count, self._sizes[1], self._entries(rows.general())), dtype)


_UNIT = DegreeLimits, Conflicts  # These rows need no scaling.


def _idle(model: StandardModel, kind: type[Rows]) -> Rows:
    """Return a block of this kind that no tree breaks."""
    if kind is DegreeLimits:
        return DegreeLimits(model.edges, np.full(model.num_vertices, model.num_vertices))
    if kind is Conflicts:
        return model.conflicts
    return Budgets(model.oracle, np.empty((0, model.num_variables)), np.empty(0), ())


def scaled_rows(
    model: StandardModel, blocks: Sequence[Rows] | None = None
) -> tuple[SparseRows, PerRow]:
    """Return these blocks, or all the model's, as the loop scales them, and each row's divisor."""
    parts = []
    factors = [np.empty(0)]
    for rows in model.rows if blocks is None else blocks:
        centres, divisors = _scaling(model, rows)
        general = rows.general()
        if type(rows) is Budgets:
            owners, variables = np.indices(rows.amounts.shape).reshape(2, -1)
            values = (rows.amounts - centres[:, None]).ravel()
            limits = rows.limits - model.count * centres
            general = SparseRows(model.num_variables, owners, variables, values, limits)
        parts.append(general.divided(divisors))
        factors.append(divisors)
    one = SparseRows.stacked(model.num_variables, parts)
    limits = one.limits.astype(float)
    uniform = SparseRows(
        one.size, one.owners, one.variables, one.coefficients, limits, one.lower_limits
    )
    return uniform, np.concatenate(factors)


def _scaling(model: StandardModel, rows: Rows) -> tuple[PerRow, PerRow]:
    """Return what is taken off each row's entries, and what they are then divided by."""
    if type(rows) is Budgets:
        centres, factors = np.array(
            [_centre_and_factor(model, amounts) for amounts in rows.amounts]
        ).T
        return centres, factors
    return np.zeros(len(rows.limits)), rows.general().largest_entries


def _centre_and_factor(model: StandardModel, amounts: PerVariable) -> tuple[float, float]:
    """Find the shift and divisor that make a budget's row about as long as a vertex's.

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
