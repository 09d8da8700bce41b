"""Check many nodes of a compiled search at once: its rows, their fixings and their bounds.

An array of nodes has them as its last axis. Sums are taken in float64, and more than their error
is taken off (Higham, Accuracy and Stability of Numerical Algorithms, §4.2).
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np

from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.arithmetic import Exact, floats, indices, total, whole_numbers
from lagjax._proofs.checker.duals import is_valid
from lagjax._proofs.checker.instance import Instance
from lagjax._proofs.checker.rows import CheckedRows
from lagjax._proofs.proof_log import ProofStep
from subproblems.support.shapes import Indices, Mask, Matrix, Vector

CLOSED = -1  # A node has one of these outcomes, unless it branches on a variable.
KEPT = -2

_ROUNDING = 2.0**-52  # This is twice the relative error of one operation.
_UNDERFLOW = 2.0**-1030  # All the products of one node lose less than this to underflow.
_LARGEST = 1e150
_MOST_DENSE = 2**22  # A matrix with up to this many entries is held in full.
_AT_ONCE = 2**21  # The largest array of one part of a step has at most this many numbers.


# The first part checks the rows.


def stated_rows(instance: Instance, step: ProofStep) -> "BatchRows":
    """Return the rows of a step, once each is shown to hold for every feasible solution."""
    marks, sources, lengths = (whole_numbers(step, key) for key in ("marks", "sources", "lengths"))
    variables = indices("rows", whole_numbers(step, "variables"), len(instance.weights))
    lower, upper, values = (floats(step, key) for key in ("lower", "upper", "values"))
    is_alike = {each.shape for each in (marks, sources, lengths, lower, upper)} == {(marks.size,)}
    if not (
        is_alike and np.all(lengths >= 0) and variables.shape == values.shape == (lengths.sum(),)
    ):
        raise Refuted("its rows are damaged")
    if not (
        np.all(np.abs(values) < _LARGEST) and np.all(lower < np.inf) and np.all(upper > -np.inf)
    ):
        raise Refuted("an entry or a limit of its rows is no number, or too large")
    if instance.pair_costs is not None or instance.loaded:
        raise Refuted("only a linear model has batches of nodes")

    rows = CheckedRows(np.arange(len(marks)).repeat(lengths), variables, values, lower, upper)
    conflicts = instance.conflict_keys
    instance_rows = {mark: list(_each_row(block)) for mark, block in _own_rows(instance).items()}
    for number, row in enumerate(_each_row(rows)):
        if marks[number] == 0:
            is_plain = row.lower == -math.inf and np.all(row.values == 1)
            members = row.variables.tolist()
            holds = is_plain and is_valid(conflicts, len(instance.weights), members, row.upper)
        else:
            kind = instance_rows.get(int(marks[number]), [])
            holds = 0 <= sources[number] < len(kind) and _follows(row, kind[sources[number]])
        if not holds:
            raise Refuted(f"row {number} does not follow from the instance")
    return BatchRows(rows, len(instance.weights))


class _OneRow(NamedTuple):
    variables: Indices
    values: Vector
    lower: float
    upper: float


def _each_row(rows: CheckedRows) -> Iterator[_OneRow]:
    entries = rows.split(rows.items), rows.split(rows.values)
    return map(_OneRow, *entries, rows.lower.tolist(), rows.upper.tolist())


def _own_rows(instance: Instance) -> dict[int, CheckedRows]:
    """Return the instance's degree limits, budgets and rows, by the marks of their kinds."""
    blocks = {-3: instance.rows} if instance.rows else {}
    if instance.limits is not None:
        ends = instance.trees.edges.ravel()
        order = np.argsort(ends, kind="stable")
        none = np.full(len(instance.limits), -np.inf)
        blocks[-1] = CheckedRows(
            ends[order], order // 2, np.ones(len(ends)), none, 1.0 * instance.limits
        )
    if instance.budgets:
        amounts, limits = map(np.array, zip(*instance.tightened_budgets(), strict=True))
        owners, variables = amounts.nonzero()
        none = np.full(len(limits), -np.inf)
        blocks[-2] = CheckedRows(owners, variables, amounts[owners, variables], none, limits)
    return blocks


def _follows(row: _OneRow, source: _OneRow) -> bool:
    """Tell whether each 0–1 point that obeys the source obeys the row too."""
    if np.array_equal(row.variables, source.variables) and np.array_equal(
        row.values, source.values
    ):
        return row.lower <= source.lower and row.upper >= source.upper
    if len(np.unique(row.variables)) < len(row.variables):
        return False
    negated = (
        _OneRow(each.variables, -each.values, -each.upper, -each.lower) for each in (row, source)
    )
    return _upper_follows(row, source) and _upper_follows(*negated)


def _upper_follows(row: _OneRow, source: _OneRow) -> bool:
    """Compare the two as demands to give up at least their excess, from the most that they reach.

    The row follows if it demands no more, and each variable gives up as much in it as it does in
    the source, or else all that the row demands.
    """
    if row.upper == math.inf:
        return True
    if source.upper == math.inf:
        return False
    excess = total(np.maximum(row.values, 0)) - Fraction(row.upper)
    if excess > total(np.maximum(source.values, 0)) - Fraction(source.upper):
        return False
    entries = dict(zip(row.variables.tolist(), row.values.tolist(), strict=True))
    return len(np.unique(source.variables)) == len(source.variables) and all(
        math.copysign(1, value) * entries.get(variable, 0) >= min(abs(value), excess)
        for variable, value in zip(source.variables.tolist(), source.values.tolist(), strict=True)
        if value
    )


class _Product:
    """A product is a sparse matrix by which the arrays of many nodes are multiplied."""

    def __init__(
        self, targets: Indices, sources: Indices, values: Vector, shape: tuple[int, int]
    ) -> None:
        order = np.argsort(targets, kind="stable")
        self._height = shape[0]
        self._sources = sources[order]
        self._values = values[order, None]
        self._targets, self._starts = np.unique(targets[order], return_index=True)
        self._dense = None
        if math.prod(shape) <= min(_MOST_DENSE, 64 * len(values)):
            self._dense = np.zeros(shape)
            np.add.at(self._dense, (targets, sources), values)

    def times(self, lines: np.ndarray) -> Matrix:
        """Multiply the matrix by these lines."""
        if self._dense is not None:
            return self._dense @ lines.astype(float, copy=False)
        return self._reduced(np.add, self._values * lines[self._sources])

    def exceeds(self, lines: Matrix) -> Mask:
        """Tell, for each target, whether one of its entries is above its source's line."""
        return self._reduced(np.logical_or, self._values > lines[self._sources])

    def _reduced(self, operation: np.ufunc, terms: np.ndarray) -> np.ndarray:
        """Combine the terms that belong to each row. A row with none gets zero."""
        reduced = np.zeros((self._height, terms.shape[1]), terms.dtype)
        if len(terms):
            reduced[self._targets] = operation.reduceat(terms, self._starts)
        return reduced


class BatchRows:
    """Rows that every feasible solution obeys are laid out for many nodes."""

    def __init__(self, rows: CheckedRows, size: int) -> None:
        owners, variables, values, self.lower, self.upper = rows
        self.count = count = len(self.lower)
        self.numbers = 2 * (len(values) + size + count)
        self._entries = owners, variables, values
        self._size = size
        self.priced = cache(self._priced)

        # Each finite limit is a knapsack. Item j is "x_j is 1", and item m + j is "x_j is 0".
        limits = np.append(self.upper, -self.lower)
        is_finite = limits < np.inf
        sides = np.append(owners, owners + count)
        is_kept = is_finite[sides]
        sides = (np.cumsum(is_finite) - 1)[sides[is_kept]]
        entries = np.append(values, -values)[is_kept]
        items = np.tile(variables, 2)[is_kept] + size * (entries < 0)
        limits = limits[is_finite]
        reach = np.bincount(sides, np.abs(entries), len(limits)) + np.abs(limits)
        fractions = np.bincount(sides, entries % 1, len(limits)) + limits % 1
        terms = np.bincount(sides, minlength=len(limits)) + 2
        errors = np.where((fractions == 0) & (reach < 2.0**51), 0, 2 * terms * _ROUNDING * reach)
        self._capacities = (
            limits + np.bincount(sides, np.maximum(-entries, 0), len(limits)) + errors
        )
        self._by_side = _Product(sides, items, np.abs(entries), (len(limits), 2 * size))
        self._by_item = _Product(items, sides, np.abs(entries), (2 * size, len(limits)))

    def _priced(self, count: int) -> tuple[_Product, Vector]:
        """Return the transpose of the first rows, and the error for one unit of each multiplier."""
        is_priced = self._entries[0] < count
        owners, variables, values = (each[is_priced] for each in self._entries)
        sizes = np.bincount(owners, np.abs(values), count)
        errors = _ROUNDING * (np.bincount(variables, minlength=1).max() + 2) * sizes
        return _Product(variables, owners, values, (self._size, count)), errors

    def propagated(self, fixings: Mask) -> tuple[Mask, Mask]:
        """Return all the fixings that the rows imply, and which nodes have no solution.

        The fixings are the mask of the forced variables, and below it that of the forbidden ones.
        """
        fixings = fixings.copy()
        size = len(fixings) // 2
        is_empty = np.zeros(fixings.shape[1], bool)
        changing = np.arange(fixings.shape[1])
        while len(changing):
            current = fixings[:, changing]
            slacks = self._capacities[:, None] - self._by_side.times(current)
            is_free = ~(current[:size] | current[size:])
            barred = self._by_item.exceeds(slacks).reshape(2, size, -1) & is_free
            is_empty[changing] = (slacks < 0).any(axis=0) | barred.all(axis=0).any(axis=0)
            fixings[:, changing] = current | barred[::-1].reshape(current.shape)
            changing = changing[barred.any(axis=(0, 1)) & ~is_empty[changing]]
        return fixings, is_empty


# The next part checks the nodes.


class NodeBatch(NamedTuple):
    """A batch holds turns at some nodes, with the fixings that each began and ended with."""

    before: np.ndarray  # They are bits, with a line for each turn.
    after: np.ndarray
    outcomes: Indices
    multipliers: Matrix  # The turns are the last axis.


def node_batches(step: ProofStep, rows: BatchRows, size: int) -> Iterator[NodeBatch]:
    """Yield the turns of a step, in parts that are small enough to check at once."""
    outcomes = whole_numbers(step, "outcomes")
    exponents = whole_numbers(step, "exponents")
    values = floats(step, "multipliers")
    before, after, used = (step.arrays.get(key, values) for key in ("before", "after", "used"))
    count = outcomes.size
    priced = min(exponents.size, rows.count)  # Only the first rows have multipliers.
    fixings = count, 2, -(-size // 8)
    shapes = [fixings, fixings, (count, -(-priced // 8)), (count,), (priced,)]
    is_shaped = [each.shape for each in (before, after, used, outcomes, exponents)] == shapes
    if not (is_shaped and before.dtype == after.dtype == used.dtype == np.uint8):
        raise Refuted("its arrays do not fit the instance and the rows")
    if np.any((outcomes < KEPT) | (outcomes >= size)) or np.any(np.abs(exponents) > 3000):
        raise Refuted("an outcome or an exponent is out of range")
    starts = np.append(0, np.bitwise_count(used).sum(axis=1, dtype=int).cumsum())
    if values.shape != (starts[-1],):
        raise Refuted("it has too many multipliers, or too few")
    length = max(_AT_ONCE // rows.numbers, 1)
    for first in range(0, count, length):
        part = slice(first, min(first + length, count))
        is_used = np.unpackbits(used[part], axis=1).view(bool)
        multipliers = np.zeros(is_used.shape)
        multipliers[is_used] = values[starts[part.start] : starts[part.stop]]
        with np.errstate(over="ignore", under="ignore"):
            multipliers = np.ldexp(multipliers[:, :priced], exponents)
        yield NodeBatch(before[part], after[part], outcomes[part], multipliers.T.copy())


class BatchBounds(NamedTuple):
    """Batch bounds are what the turns of a batch prove."""

    nodes: Vector  # These bound all the solutions that a turn began with.
    left_out: Vector  # These bound the solutions that go against the fixings that it ended with.
    singles: Vector  # These bound the one solution of a closed node, or are NaN if it has more.


def batch_bounds(instance: Instance, rows: BatchRows, batch: NodeBatch) -> BatchBounds:
    """Propagate each turn's first fixings, and evaluate its multipliers within what is left."""
    size = len(instance.weights)
    before, after = (_masks(bits, size) for bits in (batch.before, batch.after))
    claimed = after & ~before
    is_free = ~(after[:size] | after[size:])
    branching = np.flatnonzero(batch.outcomes >= 0)
    if np.any(before & ~after) or np.any(after[:size] & after[size:]):
        raise Refuted("a node undoes one of its fixings")
    if not is_free[batch.outcomes[branching], branching].all():
        raise Refuted("it decides a variable twice")

    fixings, is_empty = rows.propagated(before)
    nodes = np.full(len(is_empty), np.inf)
    left_out = nodes.copy()
    alive = np.flatnonzero(~is_empty)
    unproved = (claimed & ~fixings)[:, alive]
    evaluated = _evaluated(instance, rows, fixings[:, alive], batch.multipliers[:, alive], unproved)
    nodes[alive], left_out[alive] = evaluated

    singles = np.full(len(nodes), np.nan)
    decided = np.flatnonzero((batch.outcomes == CLOSED) & ~is_free.any(axis=0) & ~is_empty)
    terms = np.where(after[:size, decided], instance.weights[:, None], 0)
    costs = terms.sum(axis=0) - (size + 2) * _ROUNDING * np.abs(terms).sum(axis=0)
    singles[decided] = np.where(rows.propagated(after[:, decided])[1], np.inf, costs)
    return BatchBounds(nodes, left_out, singles)


def _masks(bits: np.ndarray, size: int) -> Mask:
    """Unpack nodes' fixings, with a column for each: its forced, then its forbidden marks."""
    masks = np.unpackbits(bits, axis=2, count=size).view(bool)
    return masks.reshape(len(bits), 2 * size).T.copy()


def _evaluated(
    instance: Instance, rows: BatchRows, fixings: Mask, multipliers: Matrix, unproved: Mask
) -> tuple[Vector, Vector]:
    """Return each node's bound, and that of its solutions that go against an `unproved` fixing."""
    size = len(instance.weights)
    forced = fixings[:size]
    forbidden = fixings[size:]
    priced = len(multipliers)
    limits = np.where(multipliers > 0, rows.upper[:priced, None], rows.lower[:priced, None])
    limits = np.where(multipliers == 0, 0, limits)
    # Multipliers that price no limit, or that could overflow, prove nothing: zeros stand for them.
    is_sound = np.all((np.abs(multipliers) < _LARGEST) & (np.abs(limits) < _LARGEST), axis=0)
    multipliers = np.where(is_sound, multipliers, 0)
    credits = multipliers * np.where(is_sound, limits, 0)
    by_variable, per_unit = rows.priced(priced)
    allowances = per_unit @ np.abs(multipliers) + _UNDERFLOW * multipliers.any(axis=0)
    allowances += (priced + 2) * _ROUNDING * np.abs(credits).sum(axis=0)
    prices = instance.weights[:, None] + by_variable.times(multipliers)
    prices -= 2 * _ROUNDING * np.abs(prices)

    order = np.where(forced, -np.inf, np.where(forbidden, np.inf, prices))
    with np.errstate(invalid="ignore"):  # NaNs arise only at variables that are decided.
        order, chosen, margins = instance.oracle.answers(order, unproved.sum(axis=0) > 0)
    exists = ~np.any(np.where(chosen, forbidden, forced), axis=0)
    if instance.oracle.count is not None:
        exists &= chosen.sum(axis=0) == instance.oracle.count
    terms = np.where(chosen & ~forbidden, np.where(forced, prices, order), 0)
    allowances += (chosen.sum(axis=0) + 2) * _ROUNDING * np.abs(terms).sum(axis=0)
    bounds = terms.sum(axis=0) - credits.sum(axis=0) - allowances
    bounds = np.where(exists, bounds - 2 * _ROUNDING * np.abs(bounds), np.inf)

    # A margin counts only where the cheapest solution agrees with the fixing of a free variable.
    agrees = np.where(chosen, unproved[:size], unproved[size:]) & ~(forced | forbidden)
    rises = np.where(agrees & (margins > 0), (1 - 2 * _ROUNDING) * margins, 0)
    rises = np.where(unproved[:size] | unproved[size:], rises, np.inf)
    return bounds, bounds + rises.min(axis=0, initial=np.inf)


# The last part checks the lattice of the costs.


class CheckedLattice(NamedTuple):
    """A lattice says that each weight is within `error` times its size of a multiple of `unit`."""

    unit: Fraction
    error: Fraction
    # A solution's weights add up in size to at most this much more than its cost.
    cancelling: Exact

    @classmethod
    def of(cls, instance: Instance, step: ProofStep) -> "CheckedLattice":
        """Read a step's unit, and bound how far the costs lie from its whole multiples."""
        unit = floats(step, "unit")
        if (
            unit.shape
            or not 0 < unit < math.inf
            or instance.pair_costs is not None
            or instance.loaded
        ):
            raise Refuted("it needs linear costs, and a unit above 0")
        weights = instance.weights
        sizes = np.abs(weights[weights != 0])
        # The remainder of a division of floats is exact, and so is the smaller of the two misses.
        remainders = np.fmod(sizes, unit)
        misses = np.minimum(remainders, unit - remainders)
        error = (misses / sizes).max(initial=0)
        error = math.nextafter(error, math.inf) if misses.any() else 0.0
        cancelling = 2 * min(total(np.maximum(weights, 0)), total(np.maximum(-weights, 0)))
        return cls(Fraction(float(unit)), Fraction(error), cancelling)

    def above(self, bound: Exact) -> Exact:
        """Round a bound up to the lattice, so that it still bounds each solution that it did."""
        if not isinstance(bound, Fraction) or 2 * self.error > 1:
            return bound
        least = bound - self.error * (abs(bound) + self.cancelling)
        multiple = math.ceil(least / self.unit) * self.unit
        return max(bound, multiple - 2 * self.error * (abs(multiple) + self.cancelling))
