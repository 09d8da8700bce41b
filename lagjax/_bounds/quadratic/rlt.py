"""Compute the Gilmore–Lawler bound `gl`, and its best reformulation `rlt`.

`gl` prices each variable by the cheapest solution through it, under its own line of pair costs. No
solution pays less than those prices, so the cheapest solution under them is a bound.

Moving cost from the pair (e, f) to (f, e) changes no tree's cost. The multipliers are these
transfers, an antisymmetric matrix: they dualise y_ef = y_fe (Pereira, Gendreau and da Cunha,
2015, §2).

Any other model has its rows dualised too, and a conflict is a pair never taken. Its multipliers are
one vector: the transfers, line by line, and then those of the rows.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import groupby
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from lagjax._bounds.blocks import Blocks, RowLayout
from lagjax._bounds.entry import Method, has_one_linear_side
from lagjax._bounds.formulation import (
    Answering,
    Costs,
    Footprint,
    Formulation,
    LoopFixings,
    Searchable,
    Traceable,
    are_moderate,
)
from lagjax._bounds.lagrangean import Terms, dualised
from lagjax._bounds.so_far import Prices
from lagjax._bounds.stacks import PricedStack, Stacking, in_parts
from lagjax._bounds.units import Units, choose_dtype
from lagjax._core.loop import State, is_closed
from lagjax._core.relaxation import Evaluation, Evaluator
from lagjax._model import (
    Budgets,
    Conflicts,
    DegreeLimits,
    Fixings,
    SpanningTrees,
    Stack,
    StandardModel,
)
from lagjax._util.needs import Needs
from lagjax._util.rounding import line_sums_down, lowered
from lagjax.rules import Momentum, Rule
from subproblems.kernels import DualArray, Held, PairArray, Scalar, leaf
from subproblems.oracles import Answers, TracedOracle, interactions, marked
from subproblems.subset import Choice
from subproblems.support.ragged import (
    Arrays,
    capacity,
    first_positive,
    namespace,
    padded,
    padded_lines,
    spread,
    widened,
)
from subproblems.support.shapes import Indices, Matrix, Multipliers, PerPair


@dataclass(frozen=True)
class RltSettings:
    """Hold the tuned numbers of the Gilmore-Lawler and RLT bounds."""

    # The scale is estimated from this many pair costs.
    sample_size: int = 10_000
    # Certification takes this many pair costs at a time; more would leave the cache.
    stacked_entries: int = 2**17
    # A conflicting pair costs this many typical differences.
    conflict_cost: float = 1e4
    # Compiled code estimates the scale from fewer, as XLA sorts slowly.
    traced_sample_size: int = 512


_SETTINGS = RltSettings()

# The first part is shared by all the bounds that move cost between pairs.


def tree_cost(costs: PairArray, indices: Array) -> Array:
    """Return a tree's total in a matrix of pair costs. Padding indices lie outside, and add 0."""
    return jnp.sum(costs.at[indices[:, None], indices].get(mode="fill", fill_value=0))


def has_only_pair_costs(model: StandardModel) -> bool:
    """Tell whether the model is a spanning tree with no side constraints."""
    return model.spans and model.has_only()


def redistributed(costs: Held, forced: Held, count: float | Array) -> Held:
    """Share the forced edges' lines of costs out over all `count` edges of a tree (§4.4)."""
    module = namespace(costs)
    lines = forced[:, None]
    shared = module.where(lines, costs, 0).sum(axis=0, keepdims=True)
    return module.where(lines, 0, costs) + shared / module.asarray(count, costs.dtype)


class Reformulation(Stacking):
    """A reformulation moves cost between pairs, and then applies the Gilmore–Lawler bound."""

    layout: RowLayout | None = None  # It holds any rows that are dualised too.

    def __init__(
        self, model: StandardModel, dtype: np.dtype | None, *, is_exact: bool = False
    ) -> None:
        """Choose the sizes and the units. The arrays are padded unless the bound `is_exact`."""
        self.model = model
        self.sizes = model.num_vertices, model.num_variables
        if not is_exact:
            self.sizes = capacity(model.num_vertices, 10, 4), capacity(model.num_variables, 48, 4)
        easy = model.oracle
        self.footprint = Footprint(
            bucket=(self.sizes, type(easy), easy.count is None, easy.bucket),
            numbers=self.sizes[1] * (8 * self.sizes[1] + model.oracle.table_size),
            asks_host=not easy.is_traced,
        )
        scale, offset, sample = self._take_costs(
            model.weights, model.pair_costs, _SETTINGS.sample_size
        )
        extent = max(np.ptp(model.weights), np.ptp(sample), _extent(self.pair_costs))
        if not (easy.is_exact and easy.count):
            extent = extent + np.abs(model.weights).max() if easy.is_exact else np.inf
        self.units = Units(scale, offset, choose_dtype(dtype, extent, scale))

    def _take_costs(self, weights: Any, pair_costs: Any, samples: int) -> tuple[Any, Any, Any]:
        """Store the costs, and return their scale, their offset, and a sample of the pair costs."""
        xp = namespace(weights)
        self.weights = weights
        self.pair_costs = (
            xp.zeros(weights.shape * 2, weights.dtype) if pair_costs is None else pair_costs
        )
        one, other = _sampled_pairs(len(weights), samples)
        sample = xp.sort(self.pair_costs.take(one) + self.pair_costs.take(other)) / 2
        scale = first_positive(
            lambda: spread(sample), lambda: spread(weights), lambda: abs(sample[0])
        )
        # Where all solutions have the same numbers of edges and of pairs, these change no choice.
        count = self.model.oracle.count or 0
        self.pair_shift = sample[len(sample) // 50] if count else 0.0
        self.weight_shift = weights.min() - scale if count else 0.0
        return scale, count * self.weight_shift + count * (count - 1) * self.pair_shift, sample

    @abstractmethod
    def _transfers(self, multipliers: Multipliers) -> np.ndarray:
        """Return, rounded down, a matrix whose addition to the costs raises no tree's cost."""

    @staticmethod
    def stacked(members: Sequence[Formulation], stack: Stack) -> "PairStack":
        return PairStack(members, stack)

    def pair_prices(self, multipliers: Multipliers) -> PerPair:
        """Return the costs of the pairs after the transfers, rounded down."""
        transfers, _ = self._split(multipliers, self.model.num_variables)
        return self._redistributed(self._lowered_costs(transfers))

    def terms(self, multipliers: Multipliers) -> Terms:
        """Return the blocks of rows that it dualises, each with its multipliers."""
        _, others = self._split(multipliers, self.model.num_variables)
        return self.layout.split(others) if self.layout else []

    def _split(self, multipliers: Any, size: int) -> tuple[Any, Any]:
        """Divide the multipliers into the transfers between pairs, and those of the rows."""
        return _parts(multipliers, size) if self.layout else (multipliers, None)

    @property
    def inner_fixings(self) -> Fixings | None:
        """Return the fixings that bind the inner tree that prices each edge."""
        return self.fixings

    def _lowered_costs(self, multipliers: Multipliers) -> np.ndarray:
        """Return pair costs plus transfers, with the weights on the diagonal, rounded down."""
        model = self.model
        transfers = self._transfers(multipliers)
        added = transfers + np.diag(model.weights)
        roundings = 2 * ((added != 0) & (self.pair_costs != 0) | np.diag(transfers.diagonal() != 0))
        magnitude = np.abs(self.pair_costs) + np.abs(transfers) + np.diag(np.abs(model.weights))
        return lowered(self.pair_costs + added, magnitude, roundings)

    def _redistributed(self, costs: PerPair) -> np.ndarray:
        """Share out the costs of a node's forced edges, rounding down."""
        model = self.model
        if self.fixings is None or not self.fixings.forced.any():
            return costs
        shared = [redistributed(c, self.fixings.forced, model.count) for c in (costs, abs(costs))]
        return lowered(shared[0], shared[1], model.num_vertices + 2)

    def _oracle(self, *, with_required: bool = False, steers: bool = True) -> Any:
        """Return the traced oracle. One that only `steers` may compare just the leading digits."""
        if type(easy := self.model.oracle) is not SpanningTrees:
            return easy.traced(self.sizes)
        traced = easy.traced_for_pairs(self.sizes, with_required=with_required)
        return traced.eliminating() if steers else traced

    def _scaled(self, pair_costs: Any) -> Any:
        """Return the loop's matrix of costs, with the weights on the diagonal."""
        diagonal = self.weights + self.pair_costs.diagonal() - self.weight_shift
        is_own = np.eye(len(diagonal), dtype=bool)
        costs = namespace(diagonal).where(is_own, diagonal[None], pair_costs - self.pair_shift)
        return padded(self.units.scaled(costs), self.sizes[1], self.sizes[1])


class PairStack(PricedStack):
    """A pair stack computes the Gilmore–Lawler prices of many members at once."""

    members: Sequence[Reformulation]

    def parts(self, multipliers: Arrays) -> list[Indices]:
        """Group neighbouring members that are trees of one size, with no rows and no fixings."""
        most = _SETTINGS.stacked_entries // self.stack.sizes.max() ** 2
        shapes = [
            at
            if each.layout or each.fixings
            else (each.model.num_vertices, each.model.num_variables)
            for at, each in enumerate(self.members)
        ]
        runs = [np.array(list(alike)) for _, alike in groupby(range(len(self)), shapes.__getitem__)]
        return [run[part] for run in runs for part in in_parts(len(run), most)]

    def prices(self, multipliers: Arrays) -> Prices:
        """Price each member's edges by their cheapest inner solutions, and add its rows' prices."""
        each = list(zip(self.members, multipliers, strict=True))
        through = self._through_each([member.pair_prices(item) for member, item in each])
        priced = [
            dualised(Prices(np.empty(0), line), member.terms(item))
            for line, (member, item) in zip(through, each, strict=True)
        ]
        constants = padded_lines([item.constants for item in priced], 0)
        by_rows = {kind: item[None] for kind, item in priced[0].by_rows.items()}
        return Prices(constants, np.array([item.prices for item in priced]), by_rows)

    def _through_each(self, costs: Sequence[PerPair]) -> Matrix:
        """Return, for each member and variable, the least that a solution through it pays."""
        if type(self.stack.oracles[0]) is not SpanningTrees:
            each = zip(self.members, costs, strict=True)
            answers = (one.model.oracle.through_each(matrix, one.fixings) for one, matrix in each)
            return np.array([line_sums_down(terms) for terms, _ in answers])
        size = len(costs[0])
        oracles = [member.model.trees for member in self.members]
        forced = np.tile(np.arange(size), len(self))[:, None]
        lines = costs[0] if len(costs) == 1 else np.concatenate(costs)
        weights = oracles[0].cheapest_through(oracles, lines, forced, self.members[0].inner_fixings)
        return line_sums_down(weights).reshape(-1, size)


@lru_cache(maxsize=8)
def _sampled_pairs(size: int, count: int) -> tuple[Indices, Indices]:
    """Draw places off the diagonal of a flat matrix, and return them and their mirror images."""
    lines, columns = np.random.default_rng(0).integers(size, size=(2, count))
    distinct = (lines != columns) | (size == 1)
    return (lines * size + columns)[distinct], (columns * size + lines)[distinct]


def _extent(matrix: Matrix) -> float:
    """Return the range of the entries off the diagonal."""
    size = len(matrix)
    return float(np.ptp(matrix.ravel()[:-1].reshape(size - 1, size + 1)[:, 1:])) if size > 1 else 0


def reformulation_needs(model: StandardModel) -> Needs:
    """Estimate the needs of a line of costs, and a solution under it, for each variable."""
    entries = model.num_variables**2
    steps = model.num_variables * model.num_vertices**2
    opening = 1.2e-7 * entries + 1e-9 * steps
    closing = 1.4e-7 * entries + 1.7e-8 * steps
    needs = Needs.measured(opening, closing, 120 * entries)
    if type(model.oracle) is SpanningTrees:
        return needs
    # The host asks any other oracle once for each edge, and the loop holds its tables for each.
    each = model.oracle_needs._replace(memory=8 * model.oracle.table_size)
    return needs.plus(each.plus(Needs.measured(0, 1e-4, 0)).times(model.num_variables))


# The second part is `gl` and `rlt`.


def asymmetry(costs: PairArray, owners: Array, trees: Array) -> Array:
    """Return y − yᵀ, where line `owners[i]` of y marks `trees[i]`. Padding indices are dropped."""
    lines = jnp.broadcast_to(owners[:, None], trees.shape)
    entries = jnp.stack([lines, trees]), jnp.stack([trees, lines])
    signs = jnp.array([1, -1], costs.dtype)[:, None, None]
    return jnp.zeros_like(costs).at[entries].add(signs, mode="drop")


class _TransferRelaxation(NamedTuple):
    """The transfer relaxation evaluates the Gilmore–Lawler bound after the transfers."""

    oracle: Any  # It is an oracle of trees, unless there are `blocks`.
    costs: PairArray  # They are symmetric, with the weights on the diagonal.
    blocks: Blocks | None = None
    fixings: LoopFixings | None = None
    answer: Answers | None = None

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        return self.solve(multipliers)[0]

    def solve(self, multipliers: DualArray) -> tuple[Evaluation, PairArray]:
        """Return the evaluation, and the whole matrix y with x on its diagonal."""
        if self.blocks is not None:
            return self._with_rows(self.blocks, multipliers)
        costs = self.costs + multipliers
        if self.fixings is None:
            outer, trees = self.oracle.gilmore_lawler(costs, transposed=self.costs - multipliers)
            marks = marked(costs, outer.indices, trees)
            slope = asymmetry(costs, outer.indices, trees)
        else:
            forced = self.fixings.forced
            count = self.oracle.edges_in_tree.astype(costs.dtype)
            outer, trees = self.oracle.gilmore_lawler(
                redistributed(costs, forced, count), self.fixings
            )
            marks = marked(costs, outer.indices, trees)
            marks = jnp.where(forced[:, None], marks.sum(axis=0, keepdims=True) / count, marks)
            slope = marks - marks.T
        return Evaluation(
            outer.cost, slope, outer.edges, tree_cost(self.costs, outer.indices)
        ), marks

    def _with_rows(self, blocks: Blocks, multipliers: DualArray) -> tuple[Evaluation, PairArray]:
        """Solve for a model that has rows, whose multipliers follow the transfers."""
        oracle, costs, _, fixings, answer = self
        transfers, others = _parts(multipliers, len(costs))
        penalties = blocks.penalised(oracle, jnp.zeros(len(costs), costs.dtype), others)
        moved = costs + transfers + jnp.diag(penalties)
        outer, marks = interactions(answer or oracle, moved, fixings)
        chosen = outer[0]
        violation, excess = blocks.violation(oracle, outer, others)
        value = outer.cost - jnp.sum(jnp.where(chosen, penalties, 0)) + others @ violation
        if isinstance(outer, Choice):
            cost = jnp.sum(jnp.where(chosen[None] & chosen[:, None], costs, 0))
        else:
            cost = tree_cost(costs, outer.indices)
        cost = jnp.where(jnp.all(excess <= 0), cost, jnp.inf)
        return Evaluation(value, jnp.append(marks - marks.T, violation), chosen, cost), marks

    def project(self, multipliers: DualArray) -> Array:
        """Clip the multipliers of the rows. The transfers between pairs need no projection."""
        if self.blocks is None:
            return multipliers  # Steps that treat all entries alike keep them antisymmetric.
        others = multipliers[self.costs.size :]
        return multipliers.at[self.costs.size :].set(self.blocks.project(others))


class _LiftedRelaxation(NamedTuple):
    """The primal point here is all of y, which is the gradient in the pair costs."""

    relaxation: _TransferRelaxation

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        """Evaluate the relaxation, with the marks of the chosen pairs as its solution."""
        evaluation, marks = self.relaxation.solve(multipliers)
        return evaluation._replace(primal=marks)

    def project(self, multipliers: DualArray) -> Array:
        return self.relaxation.project(multipliers)


class Rlt(Reformulation, Searchable, Traceable, Answering):
    """The bound `rlt` finds the transfers that maximise the Gilmore–Lawler bound."""

    branches_strongly = True
    # Its m² multipliers creep on long after the third digit of the bound has settled.
    default_rule: Rule | None = Momentum(size=3, momentum=0.98, reach=7, tolerance=3e-4)
    is_traced = False

    def __init__(
        self, model: StandardModel, dtype: np.dtype | None, *, is_exact: bool = False
    ) -> None:
        super().__init__(model, dtype, is_exact=is_exact)
        self.shape = self.pair_costs.shape
        if not model.has_only():
            idle = () if is_exact else (DegreeLimits, Conflicts, Budgets)
            self.layout = RowLayout(model, model.rows, self.sizes, idle=idle, is_exact=is_exact)
            self.default_rule = Momentum(size=1, momentum=0.97, reach=7, tolerance=1e-4)
            self.shape = (model.num_variables**2 + self.layout.count,)
            bucket = self.footprint.bucket, self.layout.bucket
            self.footprint = self.footprint._replace(bucket=bucket)

    def relaxation(self) -> Evaluator:
        oracle = self._oracle(with_required=self.layout is not None)
        relaxation = self._relaxation(oracle, self._symmetric_costs(), _SETTINGS.conflict_cost)
        return _LiftedRelaxation(relaxation) if self.is_traced else relaxation

    def _relaxation(
        self, oracle: TracedOracle, costs: Any, prohibitive: Any
    ) -> _TransferRelaxation:
        """Build the loop's relaxation, in which a pair that conflicts has a prohibitive cost."""
        if self.layout is None:
            return _TransferRelaxation(oracle, costs)
        barred = padded(self.model.conflicts.matrix(), *costs.shape)
        costs = namespace(costs).where(barred, prohibitive, costs)
        return _TransferRelaxation(oracle, costs, self.layout.blocks(costs.dtype))

    def answer(self, multipliers: Multipliers) -> Answers:
        """Solve the subproblems on the host, for an oracle that cannot be traced."""
        size = self.sizes[1]
        chosen = np.zeros(size, bool)
        marks = np.zeros((0, 0), bool)
        if are_moderate(decoded := self.decode(multipliers)):
            terms, marks = self.model.oracle.through_each(self.pair_prices(decoded), self.fixings)
            prices = dualised(Prices(np.empty(0), terms.sum(axis=1)), self.terms(decoded))
            chosen[prices.cheapest(self.model, self.fixings)[1]] = True
        return Answers(leaf(chosen), padded(marks, size, size))

    def _symmetric_costs(self) -> Any:
        """Return the average of the pair costs and their transpose, in the loop's units."""
        return self._scaled((self.pair_costs + self.pair_costs.T) / 2)

    def warm_start(self, multipliers: ArrayLike) -> Multipliers:
        """Check a user's multipliers, and accept the flat vector that earlier releases gave."""
        is_flat = np.shape(multipliers) == (math.prod(self.shape),)
        return super().warm_start(np.reshape(multipliers, self.shape) if is_flat else multipliers)

    def start(self) -> Multipliers:
        first = self._symmetrising()
        return padded(first.ravel(), *self.shape) if self.layout else first

    def encode(self, multipliers: Multipliers) -> Multipliers:
        return self.units.scaled(self._held(multipliers))

    def decode(self, multipliers: Multipliers) -> Multipliers:
        """Convert to the model's units, with transfers that are exactly antisymmetric."""
        size = self.model.num_variables
        transfers, others = self._split(multipliers, self.sizes[1])
        moved = widened(transfers[:size, :size]) * self.units.scale + self._symmetrising()
        xp = namespace(moved)
        upper = xp.triu(moved, 1)
        if self.layout is None:
            return upper - upper.T
        return xp.append(upper - upper.T, self.layout.decode(others, self.units))

    def admitted(self, multipliers: Multipliers) -> Multipliers:
        transfers, others = self._split(multipliers, self.model.num_variables)
        transfers = (transfers - transfers.T) / 2
        return np.append(transfers, self.layout.admitted(others)) if self.layout else transfers

    def _held(self, multipliers: Any) -> Any:
        """Put the user's multipliers in the loop's places, but keep the units of the costs."""
        transfers, others = self._split(multipliers, self.model.num_variables)
        moved = padded(
            (transfers - transfers.T) / 2 - self._symmetrising(), self.sizes[1], self.sizes[1]
        )
        return namespace(moved).append(moved, self.layout.held(others)) if self.layout else moved

    def _transfers(self, multipliers: Multipliers) -> np.ndarray:
        return multipliers.reshape(self.model.num_variables, -1)

    def _symmetrising(self) -> Any:
        """Return the transfers that make the pair costs symmetric. The loop counts from these."""
        return (self.pair_costs.T - self.pair_costs) / 2

    @property
    def inner_fixings(self) -> Fixings | None:
        """Return the fixings of the inner problems, in which required variables are forced too."""
        if (required := self.model.oracle.required) is None:
            return self.fixings
        fixings = self.fixings or self.model.oracle.base_fixings()
        return fixings._replace(forced=fixings.forced | required)

    def _redistributed(self, costs: PerPair) -> np.ndarray:
        """Share out the forced edges' costs, or bar the conflicts if there are rows.

        With rows, the transfers share out those costs by themselves.
        """
        if self.layout is None:
            return super()._redistributed(costs)
        return np.where(self.model.conflicts.matrix(), np.inf, costs)

    # These methods serve `dual`.

    def under(self, costs: Costs) -> Self:
        """Return this formulation for traced costs, scaled so that the loop can run on them."""
        other = self.changed(is_traced=True)
        scale, offset, _ = other._take_costs(*costs, _SETTINGS.traced_sample_size)
        other.units = Units(scale, offset, costs.weights.dtype)
        return other

    def serving(self, stack: Stack, place: int) -> Self:
        return type(self)(stack[place], None)

    def slopes(self, state: State) -> Costs:
        """Return the bound's derivatives in the weights and in the pair costs."""
        tree = state.memory.incumbent.diagonal()
        marks = jnp.where(is_closed(state), jnp.outer(tree, tree), state.memory.primal)
        if self.model.pair_costs is None:
            return Costs(marks.diagonal())
        # With the best transfers, a pair's two costs count only through their sum.
        return Costs(marks.diagonal(), (marks + marks.T) / 2 if self.default_rule else marks)

    def value(self, costs: Costs, multipliers: DualArray) -> Scalar:
        """Compute the dual's value at these multipliers, differentiably in the costs."""
        traced = self.under(costs)
        total = (traced.pair_costs + traced.pair_costs.T) / 2 + jnp.diag(costs.weights)
        placed = traced._held(multipliers)
        transfers, others = self._split(placed, len(total))
        dear = _SETTINGS.conflict_cost * (1 + jnp.abs(total).max() + jnp.abs(transfers).max())
        relaxation = self._relaxation(self._oracle(steers=False), total, dear)
        evaluation, marks = lax.stop_gradient(jax.tree.map(jnp.asarray, relaxation)).solve(
            lax.stop_gradient(placed)
        )
        value = jnp.sum(marks * (total + transfers))
        return value + others @ evaluation.subgradient[total.size :] if self.layout else value


class GilmoreLawler(Rlt):
    """The bound `gl` takes the costs as they are, with no transfers."""

    default_rule = None
    takes_rules = False

    def start(self) -> Multipliers:
        return namespace(self.pair_costs).zeros(self.shape, self.pair_costs.dtype)

    def decode(self, multipliers: Multipliers) -> Multipliers:
        return super().decode(multipliers) if self.is_traced else self.start()


def _parts(multipliers: Held, size: int) -> tuple[Held, Held]:
    """Split a vector of multipliers into the transfers among `size` edges, and the rest."""
    return multipliers[: size**2].reshape(size, size), multipliers[size**2 :]


RLT = Method(
    name="rlt",
    applies=lambda model: model.spans or (model.is_general and not model.has_loads),
    build=Rlt,
    needs=reformulation_needs,
    most=6000,
    checker="rlt",
    as_mix=has_one_linear_side,
    traced=partial(Rlt, dtype=None, is_exact=True),
    searches=True,
)
GL = Method(
    name="gl",
    applies=lambda model: (
        has_only_pair_costs(model) or (model.is_general and model.pair_costs is not None)
    ),
    build=GilmoreLawler,
    takes_rules=False,
    needs=reformulation_needs,
    checker="gl",
    traced=partial(GilmoreLawler, dtype=None, is_exact=True),
)
