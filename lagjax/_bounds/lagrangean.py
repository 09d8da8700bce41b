"""The one Lagrangean relaxation: minimise c·x over the oracle's set, with all the rows dualised.

`degree`, `conflicts`, `cuts` and `linear` are presets of it, in `presets.py`.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from lagjax._bounds.balance import Balance, Stop
from lagjax._bounds.blocks import Blocks, RowLayout
from lagjax._bounds.formulation import (
    Anchor,
    Costs,
    Growing,
    LoopFixings,
    Searchable,
    Snapshot,
    Traceable,
    Units,
    are_moderate,
    choose_dtype,
    held,
)
from lagjax._bounds.so_far import DualEstimate, Prices, Proof, StackedRows
from lagjax._core.loop import State, final_primal
from lagjax._core.relaxation import Evaluation
from lagjax._model import Conflicts, DegreeLimits, Model, Rows, SparseRows
from lagjax._model.oracles import Sizes
from lagjax._problems.validation import given_multipliers
from lagjax._util.rounding import row_sums_down
from lagjax.rules import Momentum, Rule
from lagjax.rules._rowwise import RowwiseMomentum
from subproblems.kernels import DualArray, EdgeArray, Scalar, inner, leaf
from subproblems.oracles import Answers, TracedOracle, cost_of
from subproblems.support.clock import Deadline
from subproblems.support.ragged import by_group, first_positive, like, padded_rows, spread, unpadded
from subproblems.support.shapes import Indices, Matrix, Multipliers, PerEdge, PerRow, Vector

Terms = list[tuple[Rows, PerRow]]  # blocks of rows, each with its multipliers

_BLOCK = 2**16  # numbers that `dual` certifies at once, so that they stay in the cache


class Parts(NamedTuple):
    """What the loop sees of a model. Each part is either fixed, or in the pool."""

    oracle: TracedOracle | None = None
    weights: EdgeArray | None = None
    blocks: Blocks = Blocks()
    gains: DualArray | None = None  # by which the rows count as multiplied; see `balance.py`


class LinearRelaxation(NamedTuple):
    fixed: Parts
    pool: Parts | None = None
    fixings: LoopFixings | None = None
    answer: Answers | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        oracle, weights, blocks, gains = self._parts
        assert oracle is not None and weights is not None
        multipliers = multipliers if gains is None else multipliers * gains
        costs = blocks.penalised(oracle, weights, multipliers)
        solution = (self.answer or oracle).argmin(costs, self.fixings)
        violation, excess = blocks.violation(oracle, solution, multipliers)
        cost = cost_of(solution, weights)
        is_feasible = inner(jnp.maximum(excess, 0), excess) == 0  # faster than `all` in XLA
        value = cost + inner(multipliers, violation)
        slope = violation if gains is None else violation * gains
        return Evaluation(value, slope, solution[0], jnp.where(is_feasible, cost, jnp.inf))

    def project(self, multipliers: DualArray) -> Array:
        return self._parts.blocks.project(multipliers)

    @property
    def _parts(self) -> Parts:
        """The pool's multipliers come first."""
        if self.pool is None:
            return self.fixed
        own = self.fixed if self.pool.oracle is None else self.pool
        blocks = Blocks(self.pool.blocks.members + self.fixed.blocks.members)
        return own._replace(blocks=blocks, gains=self.pool.gains)


class WorkingSet:
    """The part of a model that the loop sees, and the host revises. This one is the whole model.

    Each run has its own copy, so a method must replace attributes and never change one in place.
    """

    pool: Parts | None = None
    edges: Indices | slice = slice(None)  # that the loop sees
    size = 0  # of the loop's multipliers, for the pool's rows
    numbers = 0  # about how many more the loop holds
    exhausted = False
    is_open = False  # whether it may find rows that the model does not list
    grown: Callable[[], "Lagrangean"] | None = None  # set by `revise` when it is failing

    def prepare(self, owner: "Lagrangean") -> None:
        """Fill the pool, if that needs no start."""

    def begin(self, owner: "Lagrangean", start: Multipliers | None) -> Multipliers:
        return owner.start() if start is None else start

    def next_revision(self, iteration: int) -> float:
        return math.inf

    @classmethod
    def foresee(cls, members: Sequence[Self], snapshots: Sequence[Snapshot]) -> None:
        """As `Growing.foresee`."""

    def improved(self, owner: "Lagrangean", proof: Proof) -> Proof:
        """Return `proof`, which is of the loop's best multipliers, or a better one nearby."""
        return proof

    def revise(self, owner: "Lagrangean", snapshot: Snapshot) -> bool | Anchor:
        """Returns whether the pool has changed."""
        return False

    # The user's multipliers. By default there is one for each row of the model.

    def checked(self, owner: "Lagrangean", multipliers: ArrayLike) -> Multipliers:
        return given_multipliers(multipliers, owner.shape)

    def admitted(self, owner: "Lagrangean", multipliers: Multipliers) -> Multipliers:
        return owner.layout.admitted(multipliers)

    def split(self, owner: "Lagrangean", multipliers: Multipliers) -> tuple[PerRow, PerRow]:
        """Those of the pool's rows, and those of the fixed ones."""
        return multipliers[:0], multipliers

    def joined(self, owner: "Lagrangean", pooled: PerRow, fixed: PerRow) -> Multipliers:
        return fixed

    def terms(self, owner: "Lagrangean", multipliers: Multipliers) -> Terms:
        return owner.layout.split(multipliers)


class Lagrangean(Searchable, Growing, Traceable):
    def __init__(
        self,
        model: Model,
        dtype: np.dtype | None,
        sizes: Sizes,
        layout: RowLayout,
        rule: Rule,
        *,
        working: WorkingSet | None = None,
        short_rule: Rule | None = None,
        with_required: bool = False,
        first: Multipliers | None = None,
        balances: bool = False,
    ) -> None:
        """`layout` has the rows that are always in the loop. `short_rule` is for a search.

        `with_required` holds a place for required edges, so that more models share a program.
        `first` are the multipliers of a cold start, and give the others their unit.
        If it `balances`, the rows of `layout` have gains, and each stop of the rule is checked.
        """
        self.model = model
        self.sizes = sizes
        self.layout = layout
        self.default_rule = rule
        self.working = working or WorkingSet()
        self._short_rule = short_rule or rule
        self._with_required = with_required
        self._traced: Parts | None = None
        self._latest: tuple[Multipliers | None, Prices | None] = None, None
        self.units, self.shift = linear_units(model, dtype)
        self._first = first
        self._balance = Balance.of(layout.lengths()) if balances else None
        self._fineness = 1.0
        if first is not None and (sizes_held := np.abs(layout.held(first))).any():
            self._fineness = np.clip(
                sizes_held[sizes_held > 0].mean() / self.units.scale, 1e-4, 1
            ).item()
            self.units = replace(self.units, scale=self.units.scale * self._fineness)
        self.ceiling = model.ceiling
        self.shape = (layout.count or sum(len(rows.limits) for rows in model.rows),)
        self.working.prepare(self)
        self.starts_well = first is not None and self.working.pool is not None
        easy = model.oracle
        self.estimates = not self.working.is_open
        self.asks_host = not easy.is_traced
        is_masked = with_required or easy.required is not None
        oracle: Hashable = type(easy), easy.count is None, easy.bucket, is_masked
        pool = type(self.working).__name__, self.working.size, self.working.numbers
        self.bucket = oracle, sizes, layout.bucket, pool, balances
        self.numbers_per_run = 8 * (sizes[1] + layout.size) + self.working.numbers + easy.table_size

    def copy(self) -> Self:
        other = super().copy()
        if type(self.working) is not WorkingSet:
            other.working = object.__new__(type(self.working))
            vars(other.working).update(vars(self.working))
        return other

    # The loop's side.

    def relaxation(self) -> LinearRelaxation:
        return LinearRelaxation(self._traced) if self._traced else self.relaxations([self])[0]

    @classmethod
    def relaxations(cls, members: Sequence[Self]) -> list[LinearRelaxation]:
        is_whole = isinstance(members[0].working.edges, slice)
        if not is_whole and members[0].model.is_general:
            return [LinearRelaxation(Parts())] * len(members)  # the rows follow the working edges
        easy = easy_parts(members) if is_whole else [Parts()] * len(members)
        return [
            LinearRelaxation(Parts(oracle, weights, member.layout.blocks(member.units.dtype)))
            for member, (oracle, weights, *_) in zip(members, easy, strict=True)
        ]

    @property
    def suits_rows(self) -> bool:
        is_plain = type(self.working) is WorkingSet and not self._with_required
        has_rows = all(type(rows) in (Conflicts, DegreeLimits) for rows in self.layout.rows)
        is_narrow = self.units.dtype == np.float32
        return is_plain and has_rows and is_narrow and self.model.oracle.suits_rows

    def relaxation_for_rows(self) -> LinearRelaxation:
        oracle = self.model.trees.traced(self.sizes, kernel="dense").eliminating()
        return LinearRelaxation(self.relaxation().fixed._replace(oracle=oracle))

    def answer(self, multipliers: Multipliers) -> Answers:
        chosen = np.zeros(self.sizes[1], bool)
        if (prices := self.prices(self.decode(multipliers))).are_sound:
            chosen[prices.cheapest(self.model, self.fixings)[1]] = True
        return Answers(leaf(chosen))

    def start(self) -> Multipliers:
        return np.zeros(self.shape) if self._first is None or self._traced else self._first

    def encode(self, multipliers: Multipliers) -> Multipliers:
        if type(multipliers) is np.ndarray and not np.count_nonzero(multipliers):  # a cold start
            return np.zeros(self.working.size + self.layout.size, self.units.dtype)
        pooled, fixed = self.working.split(self, multipliers)
        if self._balance:
            fixed = fixed / like(self._balance.gains, fixed)
        own = self.layout.held(fixed)
        return self.units.scaled(np.append(pooled, own) if self.working.size else own)

    def decode(self, multipliers: Multipliers) -> Multipliers:
        size = self.working.size
        pooled = multipliers[:size]
        if size:
            pooled = np.maximum(pooled, 0).astype(float) * self.units.scale
        gains = self._balance.gains if self._balance else None
        fixed = self.layout.decode(multipliers[size:], self.units, gains)
        return self.working.joined(self, pooled, fixed)

    def decode_primal(self, primal: Vector) -> PerEdge:
        if isinstance(edges := self.working.edges, slice):
            return super().decode_primal(primal)
        point = np.zeros(self.model.num_edges)
        point[edges] = primal[: len(edges)]
        return point

    def select_primal(self, primal: PerEdge) -> Vector:
        return primal[self.working.edges]

    def rule_for(self, wanted: Rule | None) -> Rule | None:
        rule = super().rule_for(wanted)
        return RowwiseMomentum.of(rule) if self._balance and type(rule) is Momentum else rule

    def node_rule(self) -> Rule | None:
        """A node ends within one cycle, so steps for each row would only cost time."""
        rule = super().node_rule()
        return rule.plain() if isinstance(rule, RowwiseMomentum) else rule

    def search_rule(self) -> Rule:
        return self._short_rule

    # The working set.

    def warm_start(self, multipliers: ArrayLike) -> Multipliers:
        return self.working.checked(self, multipliers)

    def admitted(self, multipliers: Multipliers) -> Multipliers:
        return self.working.admitted(self, multipliers)

    def begin(self, warm_start: Multipliers | None, deadline: Deadline) -> Multipliers:
        start = self.working.begin(self, warm_start)
        self.pool = self._pool()
        return start

    def _pool(self) -> Parts | None:
        """Return the working set's pool, with any gains: each run has its own."""
        if self._balance is None:
            return self.working.pool
        return (self.working.pool or Parts())._replace(gains=self._gains(self.units.dtype))

    def _gains(self, dtype: np.dtype) -> DualArray | None:
        """Return the gains in the places of the loop's multipliers. A pool's own rows have 1."""
        if self._balance is None:
            return None
        fixed = self.layout.spread_out(self._balance.gains, 1)
        return leaf(np.append(np.ones(self.working.size), fixed).astype(dtype))

    def prove(self, snapshot: Snapshot) -> Proof | None:
        proof = super().prove(snapshot)
        proof = proof and self.working.improved(self, proof)
        self._latest = snapshot.best_multipliers, proof and proof.prices
        return proof

    def best_prices(self, snapshot: Snapshot) -> Prices:
        """At the loop's best multipliers. Its proof has mostly worked them out already."""
        multipliers, prices = self._latest
        if prices and multipliers is snapshot.best_multipliers:
            return prices
        return self.prices(self.decode(snapshot.best_multipliers))

    def next_revision(self, iteration: int) -> float:
        return self.working.next_revision(iteration)

    @classmethod
    def foresee(cls, members: Sequence[Self], snapshots: Sequence[Snapshot]) -> None:
        members[0].working.foresee([each.working for each in members], snapshots)

    def revise(self, snapshot: Snapshot) -> bool | Anchor:
        changed = self.working.revise(self, snapshot)
        self.pool = self._pool() if changed else self.pool
        self.successor = self.working.grown() if self.working.grown else None
        self.exhausted = self.working.exhausted and not self.successor
        if changed or self.successor:
            return changed or True
        # A node has only a few iterations, and nothing is claimed of them.
        if snapshot.converged and self._balance and self.fixings is None:
            return self._after_stop(self._balance, snapshot)
        return False

    def _after_stop(self, balance: Balance, snapshot: Snapshot) -> bool | Anchor:
        """Check that the rule has converged. If it may not have, start it again with new gains."""
        best = self.decode(snapshot.best_multipliers)
        if not (are_moderate(best) and math.isfinite(snapshot.proved)):
            return False
        scale = self.units.scale
        rows, factors = self.layout.scaled()
        stop = Stop(
            snapshot.proved / scale,
            max(abs(snapshot.proved) / scale, 1),
            (self.estimate(snapshot.primal, best).value - snapshot.proved) / scale,
            self.working.split(self, best)[1] * factors / scale,
            snapshot.primal,
        )
        after = balance.after(stop, rows)
        self.has_stalled = after.has_stalled
        if after.has_converged or after.has_stalled:
            self._balance = after._replace(gains=balance.gains)
            return False
        self._balance = after
        self.pool = self._pool()
        return Anchor(self.encode(best), snapshot.best_value, restart=True)

    # Certification.

    def prices(self, multipliers: Multipliers) -> Prices:
        return dualised(
            Prices(np.empty(0), self.model.weights), self.working.terms(self, multipliers)
        )

    @classmethod
    def prices_together(
        cls, members: Sequence[Self], multipliers: Sequence[Multipliers]
    ) -> list[Prices]:
        pairs = zip(members, multipliers, strict=True)
        each = [(member.model.weights, member.working.terms(member, own)) for member, own in pairs]
        return by_group(_stacked_prices, each, lambda one: tuple(type(rows) for rows, _ in one[1]))

    def estimate(self, primal: PerEdge, multipliers: Multipliers) -> DualEstimate:
        # What all the weights share would magnify the rounding of the average.
        value = (self.model.weights - self.shift) @ primal + self.units.offset
        count = self.model.oracle.count
        # An average loses its weight on the edges that leave a working set.
        violation = abs(primal.sum() / count - 1) if count else 0.0
        for rows, own in self.working.terms(self, multipliers):
            loads = rows.loads(primal)
            excess = np.maximum(loads - rows.limits, 0)
            if rows.lower is not None:
                excess = np.maximum(excess, rows.lower - loads)
            value += np.abs(own) @ excess
            violation = max(violation, (excess / rows.ordinary_entries).max(initial=0))
        return DualEstimate(float(value), float(violation))

    # For `dual`.

    def under(self, costs: Costs) -> Self:
        weights: Any = costs.weights
        count = self.model.oracle.count
        oracle = jax.tree.map(jnp.asarray, self.model.oracle.steering())
        # It may see only the leading digits, so those that all weights share must go first.
        least = weights.min() if count else 0
        plain = (count or 0) * least + oracle.argmin(weights - least).cost
        scale, shift = _scale_and_shift(weights, self.model.oracle.spread(weights), plain, count)
        other = self.copy()
        other.units = Units(scale * self._fineness, (count or 0) * shift, weights.dtype)
        scaled = other.units.scaled(weights - shift)
        blocks = self.layout.blocks(weights.dtype)
        other._traced = Parts(oracle, scaled, blocks, self._gains(weights.dtype))
        return other

    def slopes(self, state: State) -> Costs:
        return Costs(final_primal(state))

    def value(self, costs: Costs, multipliers: DualArray) -> Scalar:
        """The oracle's solution stays optimal nearby, and for one solution this is linear."""
        multipliers = self.layout.held(multipliers)
        weights, fixed = lax.stop_gradient((costs.weights, multipliers))
        parts = Parts(
            self.model.oracle.traced(self.sizes), weights, self.layout.blocks(weights.dtype)
        )
        found = LinearRelaxation(jax.tree.map(jnp.asarray, parts)).evaluate(fixed)
        cost = jnp.sum(found.primal.astype(weights.dtype) * costs.weights)
        return cost + jnp.sum(found.subgradient * multipliers)

    def certify_stack(
        self, weights: Matrix, pair_costs: np.ndarray | None, stack: np.ndarray
    ) -> Vector:
        rows = SparseRows.stacked(self.model.num_edges, self.layout.rows)
        cheapest = self.model.oracle.cheapest_of_rows

        def certify(at: slice) -> Vector:
            plain = Prices(weights[at, :0], weights[at])
            constants, prices, *_ = plain.dualising(rows, rows.admitted(stack[at]))
            bounds = row_sums_down(np.hstack([cheapest(prices), constants]))
            sound = np.where(prices.min(axis=1) > -np.inf, bounds, -np.inf)
            trivial = row_sums_down(cheapest(weights[at]))
            for side in self.model.sides_with_floors:
                trivial = np.maximum(trivial, list(map(side.floor, weights[at])))
            return np.maximum(sound, trivial)

        step = max(_BLOCK // (weights.shape[1] + stack.shape[1]), 1)
        return np.concatenate(
            [certify(slice(at, at + step)) for at in range(0, len(weights), step)]
        )


def dualised(prices: Prices, terms: Terms) -> Prices:
    for rows, multipliers in terms:
        prices = prices.dualising(rows, multipliers)
    return prices


def linear_units(model: Model, dtype: np.dtype | None) -> tuple[Units, float]:
    """Units for linear costs, and what is taken off each weight."""
    count = model.oracle.count
    plain = float(model.plain_weights.sum())
    scale, shift = _scale_and_shift(model.weights, model.cheap_spread, plain, count)
    extent = model.extent if count else float(np.abs(model.weights).max())
    if not model.oracle.is_exact:
        extent = math.inf  # it fixes variables by very large costs
    # A row with a large M holds its other entries in the last digits of its load.
    extent = max([extent, *(scale * rows.widest_range for rows in model.rows)])
    return Units(scale, (count or 0) * shift, choose_dtype(dtype, extent, scale)), shift


def _scale_and_shift(
    weights: Any, difference: Any, plain: Any, count: int | None
) -> tuple[Any, Any]:
    """From a typical `difference` between cheap edges, and the cost of the `plain` solution."""
    # The multipliers trade the cheap edges against each other; dear ones say nothing of them.
    scale = first_positive(lambda: difference, lambda: spread(weights), lambda: abs(weights[0]))
    # Where all solutions have one size, a shift changes no choice. This one starts the dual at
    # that size, which gives a rule's relative tolerances a meaning.
    return scale, plain / count - scale if count else 0.0


def easy_parts(members: Sequence[Lagrangean]) -> list[Parts]:
    """The oracle and the weights that the loop sees, for each member of one bucket."""
    first = members[0]
    oracles = [member.model.oracle for member in members]
    if not isinstance(first.working.edges, slice):
        kept = [np.zeros(member.model.num_edges, bool) for member in members]
        for mask, member in zip(kept, members, strict=True):
            mask[member.working.edges] = True
        oracles = [oracle.restricted(own) for oracle, own in zip(oracles, kept, strict=True)]
    if first._with_required:
        traced: Sequence[TracedOracle] = [
            each.traced(first.sizes, with_required=True) for each in oracles
        ]
    else:
        traced = oracles[0].all_traced(oracles, first.sizes)
    shifted = [member.model.weights[member.working.edges] - member.shift for member in members]
    scales = np.array([member.units.scale for member in members])
    weights = held(padded_rows(shifted, 0, first.sizes[1]) / scales[:, None], first.units.dtype)
    return list(map(Parts, traced, weights))


def _stacked_prices(members: list[tuple[PerEdge, Terms]]) -> list[Prices]:
    """Of weights and terms, with blocks of the same kinds."""
    weights = padded_rows([own for own, _ in members], 0)
    stack = Prices(weights[:, :0], weights)
    for terms in zip(*(terms for _, terms in members), strict=True):
        rows, multipliers = zip(*terms, strict=True)
        stack = stack.dualising(StackedRows(rows), padded_rows(multipliers, 0))
    prices = unpadded(stack.prices, [len(own) for own, _ in members])
    by_rows = ({type(rows): own for rows, own in terms} for _, terms in members)
    return list(map(Prices, map(np.copy, stack.constants), prices, by_rows))
