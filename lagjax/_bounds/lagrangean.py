"""Compute the linear Lagrangean bound, in which all the rows are dualised.

For any multipliers λ of the right signs, min c·x + λ(Ax − b) over the oracle's set is a lower
bound, because the added term is at most 0 for each feasible x (as in Held and Karp, 1970).

`degree`, `conflicts`, `cuts` and `linear` are presets of it, in `presets.py`. `Lagrangean` holds
what an instance's constraints decide: its sizes, its rows' places and its working set.
`LinearStack` does all that depends on the costs, for a whole stack at once.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from lagjax._bounds.balance import Balance, Stop
from lagjax._bounds.blocks import RowLayout
from lagjax._bounds.formulation import (
    Anchor,
    Answering,
    Costs,
    Footprint,
    Formulation,
    Growing,
    Handover,
    Revision,
    Searchable,
    Snapshot,
    Traceable,
    are_moderate,
)
from lagjax._bounds.linear_loop import LinearRelaxation, Parts
from lagjax._bounds.so_far import Prices, Proof
from lagjax._bounds.stacks import PricedStack, Snapshots, Stacking, in_parts
from lagjax._bounds.units import (
    Units,
    float_type,
    linear_scales,
    linear_units,
    scales_of,
    units_of,
    widths_of,
)
from lagjax._core.loop import State, final_primal
from lagjax._model import Conflicts, DegreeLimits, Rows, Stack, StandardModel
from lagjax._model.oracles import Sizes
from lagjax._model.stack import StackedRows
from lagjax._problems.validation import given_multipliers
from lagjax.rules import Momentum, Rule
from lagjax.rules._rowwise import RowwiseMomentum
from subproblems.kernels import DualArray, Scalar, leaf, stacked
from subproblems.oracles import Answers
from subproblems.support.clock import Deadline
from subproblems.support.ragged import Arrays, extended, like, padded, padded_lines, unpadded
from subproblems.support.shapes import Indices, Matrix, Multipliers, PerRow, PerVariable, Vector


@dataclass(frozen=True)
class LagrangeanSettings:
    """Hold the tuned numbers of the linear relaxation."""

    # Certification takes this many numbers at a time, so that they stay in the cache.
    priced_at_once: int = 2**16
    # A multiplier's unit is at least this many typical differences between costs.
    finest_unit: float = 1e-4


_SETTINGS = LagrangeanSettings()
Terms = list[tuple[Rows, PerRow]]  # Terms are blocks of rows, each with its multipliers.
Larger = Callable[[], "Lagrangean"]  # This builds the bound with a larger working set.


class WorkingSet:
    """A working set is the part of a model that the loop sees, and that the host revises.

    This base class is the whole model. Like its owner it never changes: a method returns a copy.
    """

    pool: Parts | None = None
    variables: Indices | slice = slice(None)  # The loop sees these variables.
    size = 0  # The pool's rows take this many of the loop's multipliers.
    numbers = 0  # The loop holds about this many more numbers.
    exhausted = False  # It can prove no more.
    is_open = False  # It may find rows that the model does not list.
    holds_rows = False  # Its pool has all the rows, on its own variables.

    def prepared(self, owner: "Lagrangean") -> Self:
        """Return the working set with its first pool, if that does not depend on a start."""
        return self

    def begin(self, owner: "Lagrangean", start: Multipliers | None) -> tuple[Multipliers, Self]:
        """Return a run's first multipliers, and this set as it suits them."""
        return owner.start() if start is None else start, self

    def next_revision(self, iteration: int) -> float:
        """Return the iteration at which the set is next revised. By default it never is."""
        return math.inf

    def improved(self, owner: "Lagrangean", proof: Proof) -> tuple[Proof, Self]:
        """Return `proof`, which is of the loop's best multipliers, or a better one nearby."""
        return proof, self

    def revise(self, owner: "Lagrangean", snapshot: Snapshot) -> Revision:
        """Improve the pool."""
        return Revision(owner)

    def needs_proof(self, owner: "Lagrangean", snapshot: Snapshot) -> bool:
        """Tell whether the run is to be certified at this pause."""
        return True

    # A set that is revised on the host does one instance at a time, by the methods above.

    @classmethod
    def begin_stack(
        cls, owners: Sequence["Lagrangean"], starts: Sequence[Multipliers | None]
    ) -> list[tuple[Multipliers, "WorkingSet"]]:
        """Return each member's first multipliers, and its set as it suits them."""
        return [
            owner.working.begin(owner, start) for owner, start in zip(owners, starts, strict=True)
        ]

    @classmethod
    def revise_stack(
        cls, owners: Sequence["Lagrangean"], snapshots: Sequence[Snapshot]
    ) -> list[Revision]:
        """Improve each member's pool."""
        return [
            owner.working.revise(owner, each) for owner, each in zip(owners, snapshots, strict=True)
        ]

    def changed(self, **attributes: Any) -> Self:
        """Return a shallow copy with these attributes."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **attributes)
        return other

    # These methods translate the user's multipliers. By default each row of the model has one.

    def checked(self, owner: "Lagrangean", multipliers: ArrayLike) -> Multipliers:
        """Check a user's multipliers, and return them as an array."""
        return given_multipliers(multipliers, owner.shape)

    def admitted(self, owner: "Lagrangean", multipliers: Multipliers) -> Multipliers:
        """Return the multipliers, moved into the ranges that their rows allow."""
        return owner.layout.admitted(multipliers)

    def split(self, owner: "Lagrangean", multipliers: Multipliers) -> tuple[PerRow, PerRow]:
        """Return the multipliers of the pool's rows, and those of the fixed ones."""
        return multipliers[..., :0], multipliers

    def joined(self, owner: "Lagrangean", pooled: PerRow, fixed: PerRow) -> Multipliers:
        """Undo `split`."""
        return fixed

    def terms(self, owner: "Lagrangean", multipliers: Multipliers) -> Terms:
        """Return the blocks of rows that these multipliers price."""
        return owner.layout.split(multipliers)


_WHOLE_MODEL = WorkingSet()


class Lagrangean(Stacking, Searchable, Growing, Traceable, Answering):
    """A `Lagrangean` is one model's linear bound. Without a pool, it serves any costs."""

    # These are the loop's arrays under the costs that `dual` traces.
    traced_parts: Parts | None = None

    def __init__(
        self,
        model: StandardModel,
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
        """Set the bound up, with the rows of `layout` always in the loop.

        A search uses `short_rule`. `with_required` holds a place for required variables, so that
        more models share a program. `first` are the multipliers of a cold start, and give the
        others their unit. With `balances`, the rows have gains, and each stop of the rule is
        checked.
        """
        self.model = model
        self.requested_dtype = dtype
        self.sizes = sizes
        self.layout = layout
        self.default_rule = rule
        self.working = working = working or _WHOLE_MODEL
        self.first = first
        self.first_size = math.inf if first is None else _typical_size(layout.held(first))
        self.balance = Balance.of(layout.lengths()) if balances else None
        self.is_plain = working is _WHOLE_MODEL and not balances  # A plain bound never has a pool.
        self.shape = (layout.count or sum(len(rows.limits) for rows in model.rows),)
        self._short_rule = short_rule or rule
        easy = model.oracle
        self.with_required = with_required or easy.required is not None
        oracle: Hashable = type(easy), easy.count is None, easy.bucket, self.with_required
        pool = type(working).__name__, working.size, working.numbers
        self.footprint = Footprint(
            bucket=(oracle, sizes, layout.bucket, pool, balances),
            numbers=8 * (sizes[1] + layout.size) + working.numbers + easy.table_size,
            asks_host=not easy.is_traced,
        )
        self.working = working.prepared(self)
        self.starts_well = first is not None and self.working.pool is not None

    @staticmethod
    def stacked(members: Sequence[Formulation], stack: Stack) -> "LinearStack":
        return LinearStack(members, stack)

    @cached_property
    def units(self) -> Units:  # type: ignore[override]
        scale, offset, dtype, shift = self.alone().units
        return Units(float(scale[0]), float(offset[0]), dtype, float(shift[0]))

    def fitted(self) -> "Lagrangean":
        """Return this formulation with no padding, unless it has a pool or a working set."""
        if not self.is_plain:
            return self
        model = self.model
        sizes = model.num_vertices, model.num_variables
        layout = RowLayout(model, self.layout.rows, sizes, is_exact=True)
        rule = cast(Rule, self.default_rule)
        return Lagrangean(model, self.requested_dtype, sizes, layout, rule)

    # These methods serve the loop.

    def relaxation(self) -> LinearRelaxation:
        if self.traced_parts:
            return LinearRelaxation(self.traced_parts)
        return cast(LinearRelaxation, self.alone().shared_relaxation(lanes_last=False))

    def answer(self, multipliers: Multipliers) -> Answers:
        """Ask the oracle on the host for its solution under the loop's multipliers."""
        chosen = np.zeros(self.sizes[1], bool)
        plain = Prices(np.empty(0), self.model.weights)
        if (prices := dualised(plain, self.terms(self.decode(multipliers)))).are_sound:
            chosen[prices.cheapest(self.model, self.fixings)[1]] = True
        return Answers(leaf(chosen))

    def start(self) -> Multipliers:
        return np.zeros(self.shape) if self.first is None or self.traced_parts else self.first

    def encode(self, multipliers: Multipliers, units: Units | None = None) -> Multipliers:
        """Encode one instance's multipliers, or a whole stack's in the stack's `units`."""
        units = units or self.units
        pooled, fixed = self.working.split(self, multipliers)
        if self.balance:
            fixed = fixed / like(self.balance.gains, fixed)
        placed = self.layout.held(fixed)
        return units.scaled(np.append(pooled, placed) if self.working.size else placed)

    def decode(self, multipliers: Multipliers, units: Units | None = None) -> Multipliers:
        """Decode one instance's multipliers, or a whole stack's in the stack's `units`."""
        units = units or self.units
        size = self.working.size
        pooled = multipliers[..., :size]
        if size:
            pooled = np.maximum(pooled, 0).astype(float) * units.scale
        gains = self.balance.gains if self.balance else None
        fixed = self.layout.decode(multipliers[..., size:], units, gains)
        return self.working.joined(self, pooled, fixed)

    def decode_primal(self, primal: Vector) -> PerVariable:
        """Spread the loop's average solution over all the model's variables."""
        if isinstance(variables := self.working.variables, slice):
            return super().decode_primal(primal)
        point = np.zeros(self.model.num_variables)
        point[variables] = primal[: len(variables)]
        return point

    def select_primal(self, primal: PerVariable) -> Vector:
        return primal[self.working.variables]

    def rule_for(self, requested: Rule | None) -> Rule | None:
        rule = super().rule_for(requested)
        return RowwiseMomentum.of(rule) if self.balance and type(rule) is Momentum else rule

    def node_rule(self) -> Rule | None:
        """Return a rule with one step size, as a node ends too soon to adapt one for each row."""
        rule = super().node_rule()
        return rule.plain() if isinstance(rule, RowwiseMomentum) else rule

    def search_rule(self) -> Rule:
        return self._short_rule

    # These methods concern the working set.

    def warm_start(self, multipliers: ArrayLike) -> Multipliers:
        return self.working.checked(self, multipliers)

    def admitted(self, multipliers: Multipliers) -> Multipliers:
        return self.working.admitted(self, multipliers)

    def terms(self, multipliers: Multipliers) -> Terms:
        """Return the blocks of rows that these multipliers price."""
        return self.working.terms(self, multipliers)

    def begin(self, warm_start: Multipliers | None, deadline: Deadline) -> tuple[Multipliers, Self]:
        (start,), (begun,) = self.alone().begin([warm_start], lambda _: deadline)
        return start, cast(Self, begun)

    def working_on(self, working: WorkingSet, balance: Balance | None = None) -> Self:
        """Return the bound with this working set, and with any new gains of the rows."""
        other = self.changed(working=working, balance=balance or self.balance, units=self.units)
        other.exhausted = working.exhausted
        other.pool = working.pool
        if other.balance:
            other.pool = (working.pool or Parts())._replace(gains=other._gains(self.units.dtype))
        return other

    def outgrown(self, larger: Larger) -> Revision:
        """Return the revision that hands the run over to a larger working set."""
        return Revision(self, handover=Handover(larger()))

    def parts_on(self, variables: Indices) -> Parts:
        """Return the oracle and the weights that the loop sees of these variables alone."""
        kept = np.zeros(self.model.num_variables, bool)
        kept[variables] = True
        oracle = self.model.oracle.restricted(kept)
        weights = self.units.scaled(self.model.weights[variables] - self.units.shift)
        traced = oracle.traced(self.sizes, with_required=self.with_required)
        return Parts(traced, padded(weights, self.sizes[1]))

    def _gains(self, dtype: np.dtype) -> DualArray | None:
        """Return the gains in the places of the loop's multipliers. A pool's own rows have 1."""
        if self.balance is None:
            return None
        fixed = self.layout.spread_out(self.balance.gains, 1)
        return leaf(np.append(np.ones(self.working.size), fixed).astype(dtype))

    def best_prices(self, snapshot: Snapshot) -> Prices:
        """Return the prices at the loop's best multipliers. Its proof mostly has them already."""
        if snapshot.proof and snapshot.proof.prices:
            return snapshot.proof.prices
        return self.prices(self.decode(snapshot.best_multipliers))

    def next_revision(self, iteration: int) -> float:
        return self.working.next_revision(iteration)

    def revise(self, snapshot: Snapshot) -> Revision:
        return self.alone().revise([snapshot])[0]

    def balanced(self, revision: Revision, snapshot: Snapshot) -> Revision:
        """Return the working set's revision; or new gains, if it has nothing for a stopped rule."""
        # A node has only a few iterations, and nothing is claimed of them.
        is_checked = snapshot.converged and self.fixings is None
        if self.balance and is_checked and not (revision.changed or revision.handover):
            return cast(Lagrangean, revision.formulation)._after_stop(self.balance, snapshot)
        return revision

    def _after_stop(self, balance: Balance, snapshot: Snapshot) -> Revision:
        """Check that the rule has converged. If it may not have, start it again with new gains."""
        best = self.decode(snapshot.best_multipliers)
        if not (are_moderate(best) and math.isfinite(snapshot.proved)):
            return Revision(self)
        scale = self.units.scale
        rows, factors = self.layout.scaled()
        (estimate,), _ = self.alone().estimates([snapshot.primal], [best])
        stop = Stop(
            snapshot.proved / scale,
            max(abs(snapshot.proved) / scale, 1),
            (estimate - snapshot.proved) / scale,
            self.working.split(self, best)[1] * factors / scale,
            snapshot.primal,
        )
        after = balance.after(stop, rows)
        if after.has_converged or after.has_stalled:
            ended = self.changed(balance=after._replace(gains=balance.gains))
            return Revision(ended, has_stalled=after.has_stalled)
        again = self.working_on(self.working, after)
        return Revision(again, True, Anchor(again.encode(best), snapshot.best_value, restart=True))

    # These methods serve `dual`.

    def under(self, costs: Costs) -> Self:
        """Return this formulation for traced costs, scaled so that the loop can run on them."""
        weights: Any = costs.weights
        easy = self.model.oracle
        oracle = jax.tree.map(jnp.asarray, easy.steering())
        # The oracle may see only the leading digits, so what all the weights share is taken off.
        least = weights.min() if easy.count else 0
        plain = (easy.count or 0) * least + oracle.argmin(weights - least).cost
        scales = linear_scales(weights[None], np.array([easy.size]), easy.spread(weights)[None])
        counts = jnp.full(1, easy.count or 0, weights.dtype)
        units = linear_units(scales, plain[None], counts, weights.dtype).at(0)
        if self.first is not None:
            fineness = _fineness(self.first_size, scales_of(Stack([self.model])))
            units = units._replace(scale=units.scale * fineness.item())
        blocks = self.layout.blocks(weights.dtype)
        scaled = units.scaled(weights - units.shift)
        parts = Parts(oracle, scaled, blocks, self._gains(weights.dtype))
        return self.changed(units=units, traced_parts=parts)

    def serving(self, stack: Stack, place: int) -> Self:
        return self

    def slopes(self, state: State) -> Costs:
        return Costs(final_primal(state))

    def value(self, costs: Costs, multipliers: DualArray) -> Scalar:
        """Return the dual function, which is linear nearby because the oracle's solution stays."""
        multipliers = self.layout.held(multipliers)
        weights, fixed = lax.stop_gradient((costs.weights, multipliers))
        parts = Parts(
            self.model.oracle.traced(self.sizes), weights, self.layout.blocks(weights.dtype)
        )
        evaluation = LinearRelaxation(jax.tree.map(jnp.asarray, parts)).evaluate(fixed)
        cost = jnp.sum(evaluation.primal.astype(weights.dtype) * costs.weights)
        return cost + jnp.sum(evaluation.subgradient * multipliers)


class LinearStack(PricedStack):
    """A linear stack computes the linear bounds of many members at once, where it can."""

    members: Sequence[Lagrangean]

    @cached_property
    def _is_one(self) -> bool:
        """Tell whether the first member's methods can take all the stack's multipliers at once."""
        first = self.members[0]
        if self.members.count(first) == len(self):
            return first.working is _WHOLE_MODEL
        return first.is_plain and all(each.layout is first.layout for each in self.members)

    # These methods scale the costs and lay the arrays out.

    @cached_property
    def units(self) -> Units:
        """Return the shift and the scale that put each member's costs into the loop's range."""
        if "units" in vars(self.members[0]) and not self.members[0].is_plain:
            return super().units  # Their pools are in these units already.
        units = units_of(self.stack, float_type(self.widths().max()))
        if self.members[0].first is None:
            return units
        sizes = np.array([each.first_size for each in self.members])
        return units._replace(scale=units.scale * _fineness(sizes, units.scale))

    def widths(self) -> Indices:
        requested = [each.requested_dtype for each in self.members]
        widths = np.array([0 if each is None else each.itemsize for each in requested])
        return widths if widths.all() else np.where(widths, widths, widths_of(self.stack))

    def ceilings(self) -> Vector:
        return self.stack.ceiling

    def relaxations(self) -> LinearRelaxation:
        """Stack those parts of the members' relaxations that stay fixed while the loop runs."""
        first = self.members[0]
        if first.working.holds_rows:
            return LinearRelaxation(Parts())
        blocks = stacked([each.layout.blocks(self.units.dtype) for each in self.members])
        if not isinstance(first.working.variables, slice):
            return LinearRelaxation(Parts(blocks=blocks))
        oracles = [each.model.oracle for each in self.members]
        if first.with_required:
            traced = stacked([each.traced(first.sizes, with_required=True) for each in oracles])
        else:
            traced = oracles[0].all_traced(oracles, first.sizes)
        return LinearRelaxation(Parts(traced, leaf(self._weights()), blocks))

    def shared_relaxation(self, lanes_last: bool) -> LinearRelaxation:
        """Return the first member's relaxation, for a stack whose members differ only in costs."""
        first = self.members[0]
        one = self.take(np.zeros(1, int)).relaxations()
        relaxation: LinearRelaxation = jax.tree.map(lambda array: array[0], one)
        if not lanes_last:
            return relaxation
        oracle = first.model.trees.traced(first.sizes, kernel="dense").eliminating()
        return LinearRelaxation(relaxation.fixed._replace(oracle=oracle))

    def scenarios(self) -> Matrix | None:
        return self._weights() if self.stack.has_scenarios else None

    def _weights(self) -> Matrix:
        """Return the members' costs as the loop holds them: shifted, scaled and padded."""
        units = self.units.at(np.s_[:, None])
        weights = self.stack.padded_with(0, units.scaled(self.stack.costs - units.shift))
        return extended(weights, self.members[0].sizes[1])

    def begin(
        self, starts: Sequence[Multipliers | None], deadline: Callable[[int], Deadline]
    ) -> tuple[Arrays, Sequence[Formulation]]:
        """Return each member's first multipliers, and the members with their pools filled."""
        first = self.members[0]
        if not first.is_plain:
            each = enumerate(self.members)
            scaled = [member.changed(units=self.units.at(at)) for at, member in each]
            begun = list(zip(scaled, first.working.begin_stack(scaled, starts), strict=True))
            members = [member.working_on(working) for member, (_, working) in begun]
            return [start for _, (start, _) in begun], members
        if self._is_one and all(each is None for each in starts):
            return np.broadcast_to(first.start(), (len(self), *first.shape)), self.members
        pairs = zip(self.members, starts, strict=True)
        return [
            lagrangean.start() if start is None else start for lagrangean, start in pairs
        ], self.members

    def encode(self, multipliers: Arrays) -> np.ndarray:
        """Convert each member's multipliers to the loop's units, as the lines of one array."""
        first = self.members[0]
        if self._is_one:
            return first.encode(np.asarray(multipliers), self.units.at(np.s_[:, None]))
        encoded = np.zeros((len(self), first.working.size + first.layout.size), self.units.dtype)
        for place, (member, values) in enumerate(zip(self.members, multipliers, strict=True)):
            if np.count_nonzero(values):
                encoded[place] = member.encode(values, self.units.at(place))
        return encoded

    def decode(self, multipliers: np.ndarray) -> Arrays:
        """Convert the loop's lines of multipliers back to each member's own units."""
        if self._is_one:
            return self.members[0].decode(multipliers, self.units.at(np.s_[:, None]))
        each = enumerate(zip(self.members, multipliers, strict=True))
        return [member.decode(values, self.units.at(place)) for place, (member, values) in each]

    def points(self, primals: np.ndarray) -> Arrays:
        """Return each member's average solution in float64, without the padding."""
        if not isinstance(self.members[0].working.variables, slice):
            return super().points(primals)
        sizes = self.stack.sizes
        return unpadded(primals[:, : sizes.max()].astype(np.float64), sizes)

    # These methods certify.

    def admitted(self, multipliers: Arrays) -> Arrays:
        if isinstance(multipliers, np.ndarray) and self._is_one:
            return self.members[0].admitted(multipliers)
        return super().admitted(multipliers)

    def parts(self, multipliers: Arrays) -> list[Indices]:
        """Divide the members into groups that can be priced together within a fixed size."""
        first = self.members[0]
        kinds = {tuple(map(type, each.sides)) for each in self.stack.distinct}
        # A pool's own rows differ in kind from member to member, unless they are cuts on trees.
        is_alike = len(kinds) == 1 and (not first.working.is_open or first.model.spans)
        is_alike = is_alike and all(rows.joins for rows in first.model.rows)
        numbers = self.stack.sizes.max() + first.layout.entries + first.working.numbers
        return in_parts(len(self), _SETTINGS.priced_at_once // numbers if is_alike else 1)

    def prices(self, multipliers: Arrays) -> Prices:
        costs = self.stack.costs
        return dualised(Prices(costs[:, :0], costs), self._terms(multipliers))

    def _terms(self, multipliers: Arrays) -> list[tuple[StackedRows, Matrix]]:
        """Return each block of the members' rows, with a line of multipliers for each member."""
        width = self.stack.costs.shape[1]
        if self._is_one:
            terms = self.members[0].terms(np.asarray(multipliers))
            return [(StackedRows([rows] * len(self), width), values) for rows, values in terms]
        each = [
            member.terms(values) for member, values in zip(self.members, multipliers, strict=True)
        ]
        return [
            (
                StackedRows([rows for rows, _ in block], width),
                padded_lines([m for _, m in block], 0),
            )
            for block in zip(*each, strict=True)
        ]

    def prove(self, snapshots: Snapshots) -> tuple[Sequence[Proof | None], Sequence[Formulation]]:
        """Certify the members whose working sets need a proof now, and give the others None."""
        if self.members[0].working is _WHOLE_MODEL:
            return super().prove(snapshots)
        members = list(self.members)
        proofs: list[Proof | None] = [None] * len(self)
        is_due = [
            member.working.needs_proof(member, snapshots[at]) for at, member in enumerate(members)
        ]
        due = np.flatnonzero(is_due)
        for place, proof in zip(due.tolist(), self.proofs_of(due, snapshots), strict=True):
            proofs[place], working = members[place].working.improved(members[place], proof)
            members[place] = members[place].changed(working=working)
        return proofs, members

    def revise(self, snapshots: Sequence[Snapshot]) -> list[Revision]:
        revisions = self.members[0].working.revise_stack(self.members, snapshots)
        return list(map(Lagrangean.balanced, self.members, revisions, snapshots))

    def estimates(self, points: Arrays, multipliers: Arrays) -> tuple[Vector, Vector]:
        """Estimate each member's best dual value, and how far its point breaks the rows."""
        by_part = [
            part._estimates(padded_lines(part_points, 0), part_multipliers)
            for (part, part_multipliers), (_, part_points) in zip(
                self._each_part(multipliers), self._each_part(points), strict=True
            )
        ]
        values, violations = zip(*by_part, strict=True)
        return np.concatenate(values), np.concatenate(violations)

    def _estimates(self, points: Matrix, multipliers: Arrays) -> tuple[Vector, Vector]:
        """Estimate the dual's optimum from average points, and return their largest violations.

        The estimate is a point's cost, plus each row's excess at the price of its multiplier.
        """
        # What all the weights share would magnify the rounding of the average.
        weights = self.stack.costs - self.units.shift[:, None]
        values = np.einsum("ij,ij->i", weights, points) + self.units.offset
        # An average loses its weight on the variables that leave a working set.
        counts = self.stack.gathered(lambda model: model.oracle.count or 0)
        violations = np.abs(points.sum(axis=1) / np.maximum(counts, 1) - 1) * (counts > 0)
        for rows, row_multipliers in self._terms(multipliers):
            excesses = rows.excesses(points)
            values += np.einsum("ij,ij->i", np.abs(row_multipliers), excesses)
            violations = np.maximum(violations, rows.violations(excesses))
        return values, violations

    @property
    def has_estimates(self) -> bool:
        return not self.members[0].working.is_open

    @property
    def suits_lanes_last(self) -> bool:
        """Tell whether the loop can keep the batch on the last axis of its arrays."""
        first = self.members[0]
        has_fast_rows = all(type(rows) in (Conflicts, DegreeLimits) for rows in first.layout.rows)
        is_simple = first.is_plain and not first.with_required
        return is_simple and has_fast_rows and first.model.oracle.suits_lanes_last

    @property
    def takes_scenarios(self) -> bool:
        return self.members[0].is_plain and not self.members[0].footprint.asks_host


def dualised(prices: Prices, terms: Sequence[tuple[Rows | StackedRows, PerRow]]) -> Prices:
    """Return the prices with each block of rows dualised by its multipliers."""
    for rows, multipliers in terms:
        prices = prices.dualising(rows, multipliers)
    return prices


def _typical_size(multipliers: PerRow) -> float:
    """Return the mean size of the nonzero multipliers, or infinity if there are none."""
    sizes = np.abs(multipliers[multipliers != 0])
    return float(sizes.mean()) if len(sizes) else math.inf


def _fineness(first_sizes: float | Vector, scales: Vector) -> Vector:
    """Return the share of the costs' scale in which multipliers that start so small are counted."""
    return np.clip(first_sizes / scales, _SETTINGS.finest_unit, 1)
