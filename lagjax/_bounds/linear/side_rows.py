"""The side constraints of a mixed problem as one system of rows, for any relaxation to dualise."""

from collections.abc import Hashable
from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._bounds.layout import Units, capacity, padded
from lagjax._bounds.so_far import Prices
from lagjax._problems import Problem
from lagjax._problems.constraints import Budgets, Conflicts, DegreeLimits, LinearRows
from lagjax._problems.validation import LARGEST_MULTIPLIER
from subproblems.kernels import DualArray, EdgeArray, Scalar, VertexArray, add_at_ends, leaf, take
from subproblems.spanning_tree import Graph, Tree, add_degrees
from subproblems.support.shapes import PerEdge, PerRow

_SMALL = 128  # padded edges
_LEAST_PAIRS = 64
_LEAST_BUDGETS = 2


class PairRows(NamedTuple):
    """Rows x_e + x_f ≤ 1, of which the first `size` are real."""

    first: DualArray
    second: DualArray
    size: Scalar

    def penalised(self, graph: Graph, costs: EdgeArray, multipliers: DualArray) -> Array:
        return add_at_ends(costs, self.first, self.second, multipliers, self.size)

    def violation(self, graph: Graph, tree: Tree, dtype: np.dtype) -> Array:
        chosen = tree.edges.astype(dtype)
        excess = take(chosen, self.first) + take(chosen, self.second) - 1
        return jnp.where(jnp.arange(len(excess), dtype=self.size.dtype) < self.size, excess, 0)


class _Degrees(NamedTuple):
    limits: VertexArray

    def penalised(self, graph: Graph, costs: EdgeArray, multipliers: DualArray) -> Array:
        return costs + (take(multipliers, graph.tails) + take(multipliers, graph.heads))[:-1]

    def violation(self, graph: Graph, tree: Tree, dtype: np.dtype) -> Array:
        return add_degrees(-self.limits.astype(dtype), graph, tree)


class _Budgets(NamedTuple):
    limits: DualArray
    amounts: Array  # a row for each

    def penalised(self, graph: Graph, costs: EdgeArray, multipliers: DualArray) -> Array:
        return costs + jnp.sum(multipliers[:, None] * self.amounts.astype(costs.dtype), axis=0)

    def violation(self, graph: Graph, tree: Tree, dtype: np.dtype) -> Array:
        chosen = self.amounts.at[:, tree.indices].get(mode="fill", fill_value=0)
        return (jnp.sum(chosen, axis=1) - self.limits).astype(dtype)


_Block = PairRows | _Degrees | _Budgets


class Side(NamedTuple):
    """As the loop holds it. The blocks' multipliers follow each other, and any others are idle."""

    blocks: tuple[_Block, ...]
    required: EdgeArray

    def penalised(self, graph: Graph, costs: EdgeArray, multipliers: DualArray) -> Array:
        for block in self.blocks:
            own, multipliers = jnp.split(multipliers, [len(block[0])])
            costs = block.penalised(graph, costs, own)
        return costs

    def violation(self, graph: Graph, tree: Tree, multipliers: DualArray) -> Array:
        parts = [block.violation(graph, tree, multipliers.dtype) for block in self.blocks]
        idle = len(multipliers) - sum(map(len, parts))
        return jnp.concatenate([*parts, jnp.zeros(idle, multipliers.dtype)])

    def masks(self, fixings: tuple[EdgeArray, EdgeArray] | None) -> tuple[Array, Array | None]:
        """The forced edges, and the forbidden ones."""
        return (self.required | fixings[0], fixings[1]) if fixings else (self.required, None)


class SideRows:
    """The host's side. The user's multipliers are those of each of the `kinds` in turn."""

    def __init__(
        self, problem: Problem, sizes: tuple[int, int], dtype: np.dtype, *, with_pairs: bool
    ) -> None:
        """`sizes` are padded. Without `with_pairs`, the conflicts are left to the caller."""
        self.kinds = side_kinds(problem, with_pairs=with_pairs)
        present = {type(rows): _block(problem, rows, sizes, dtype) for rows in self.kinds}
        blocks = {kind: block for kind, (block, _) in present.items()}
        if sizes[1] <= _SMALL and sizes[1] > problem.num_edges:
            # Idle rows cost a small problem next to nothing, and all its mixes share one program.
            blocks = _idle_blocks(sizes, dtype, with_pairs) | blocks
        forced = problem._choice.base_fixings(problem.num_edges).forced
        self.side = Side(tuple(blocks.values()), leaf(padded(forced, sizes[1])))
        lengths = [len(block[0]) for block in blocks.values()]
        self.bucket: Hashable = tuple(zip(blocks, lengths, strict=True))
        self.size = capacity(sum(lengths), 8, 8)  # of the loop's multipliers
        starts = dict(zip(blocks, accumulate(lengths, initial=0), strict=False))
        places = [starts[type(rows)] + np.arange(len(rows.limits)) for rows in self.kinds]
        self.places = np.concatenate([np.empty(0, int), *places])
        # The loop's rows are the user's divided by these.
        self.factors = np.concatenate([np.empty(0), *(each for _, each in present.values())])

    def encode(self, multipliers: PerRow, units: Units) -> np.ndarray:
        held = np.zeros(self.size, units.dtype)
        held[self.places] = units.scaled(np.maximum(multipliers, 0) * self.factors)
        return held

    def decode(self, multipliers: PerRow, units: Units) -> PerRow:
        own = multipliers[self.places].astype(np.float64) * units.scale / self.factors
        return np.clip(own, 0, LARGEST_MULTIPLIER)


def side_kinds(problem: Problem, *, with_pairs: bool) -> list[LinearRows]:
    return [rows for rows in problem._rows if with_pairs or not isinstance(rows, Conflicts)]


def dualised(prices: Prices, kinds: list[LinearRows], multipliers: PerRow) -> Prices:
    for rows in kinds:
        own, multipliers = np.split(multipliers, [len(rows.limits)])
        prices = prices.dualising(rows, own)
    return prices


def _block(
    problem: Problem, rows: LinearRows, sizes: tuple[int, int], dtype: np.dtype
) -> tuple[_Block, PerRow]:
    ones = np.ones(len(rows.limits))
    if isinstance(rows, DegreeLimits):
        return _Degrees(leaf(padded(rows.limits.astype(dtype), sizes[0]))), ones
    if isinstance(rows, Conflicts):
        first, second = padded(rows.pairs.T.astype(np.uint32), 2, capacity(len(ones), _LEAST_PAIRS))
        return PairRows(first, second, leaf(np.uint32(len(ones)))), ones
    assert isinstance(rows, Budgets)
    centres, factors = np.array([_centre_and_factor(problem, own) for own in rows.amounts]).T
    amounts = (rows.amounts - centres[:, None]) / factors[:, None]
    limits = (rows.limits - problem._count * centres) / factors
    unscaled = Units(1.0, 0.0, dtype)
    count = capacity(len(ones), _LEAST_BUDGETS) if sizes[1] > problem.num_edges else len(ones)
    held = padded(unscaled.scaled(amounts), count, sizes[1])
    return _Budgets(leaf(padded(unscaled.scaled(limits), count)), leaf(held)), factors


def _idle_blocks(sizes: tuple[int, int], dtype: np.dtype, with_pairs: bool) -> dict[type, _Block]:
    """Rows that no tree breaks."""
    blocks: dict[type, _Block] = {DegreeLimits: _Degrees(leaf(np.full(sizes[0], sizes[0], dtype)))}
    if with_pairs:
        nothing = leaf(np.zeros(_LEAST_PAIRS, np.uint32))
        blocks[Conflicts] = PairRows(nothing, nothing, leaf(np.uint32(0)))
    amounts = np.zeros((_LEAST_BUDGETS, sizes[1]), dtype)
    return blocks | {Budgets: _Budgets(leaf(amounts[:, 0]), leaf(amounts))}


def _centre_and_factor(problem: Problem, amounts: PerEdge) -> tuple[float, float]:
    """They give a budget's row about the length of a vertex's, on the edges that are at stake.

    Every tree has the same number of edges, so a shift changes nothing.
    """
    at_stake = amounts[np.setxor1d(problem._plain, problem._cheapest(amounts))]
    if not len(at_stake) or not np.ptp(at_stake):
        return float(np.median(amounts)), float(np.ptp(amounts)) or 1.0
    centre = at_stake.mean()
    size = np.ptp(at_stake)
    return float(centre), float(size * np.linalg.norm((at_stake - centre) / size) / 2)
