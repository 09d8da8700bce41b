"""Compute the bounds `ax92` (Assad and Xu, 1992) and `op10` (Öncan and Punnen, 2010).

Both dualise constraints that the products y_ef = x_e x_f of every tree obey, and then apply the
Gilmore–Lawler bound.

The first row of the multipliers, u, dualises Σ_e y_ef = (n−1)x_f. `op10` has a row μ_v ≥ 0 more
for each vertex, which dualises Σ_{e∈δ(v)} y_ef ≥ x_f.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from lagjax._bounds.entry import Method
from lagjax._bounds.formulation import Following
from lagjax._bounds.quadratic.rlt import (
    Reformulation,
    has_only_pair_costs,
    reformulation_needs,
    tree_cost,
)
from lagjax._core.relaxation import Evaluation
from lagjax._model import StandardModel
from lagjax._util.rounding import lowered
from lagjax.rules import FixedPoint, Momentum, Rule
from subproblems.kernels import DualArray, PairArray, leaf
from subproblems.oracles import TracedTrees, marked
from subproblems.support.ragged import padded
from subproblems.support.shapes import Multipliers


class _LevellingRelaxation(NamedTuple):
    """Row i of the levelling's multipliers prices Σ_e rows[i, e] y_ef − limits[i] x_f."""

    oracle: TracedTrees
    costs: PairArray
    rows: Array
    limits: Array

    def evaluate(self, multipliers: DualArray) -> Evaluation:
        """Compute the Gilmore–Lawler bound for the costs as the multipliers have moved them."""
        costs = self.costs + self.rows.T @ multipliers - jnp.diag(self.limits @ multipliers)
        outer, trees = self.oracle.gilmore_lawler(costs)
        marks = marked(costs, outer.indices, trees)
        slope = self.rows @ marks - jnp.outer(self.limits, outer.edges.astype(costs.dtype))
        levelled = self._levelled(multipliers, costs) if len(multipliers) == 1 else None
        cost = tree_cost(self.costs, outer.indices)
        return Evaluation(outer.cost, slope, outer.edges, cost, levelled)

    def project(self, multipliers: DualArray) -> Array:
        """Keep the multipliers of the rows with negative limits from going below 0."""
        return jnp.where(self.limits[:, None] < 0, jnp.maximum(multipliers, 0), multipliers)

    def _levelled(self, multipliers: DualArray, costs: PairArray) -> Array:
        """Take Assad and Xu's step: an edge priced above the mean passes cost on to the others."""
        prices = self.oracle.edge_prices(costs)
        real = jnp.isfinite(prices)
        excess = jnp.where(real, prices - jnp.mean(prices, where=real), 0)
        return multipliers + excess[None] / self.limits[0]


class AssadXu(Reformulation):
    """Assad and Xu's bound has one multiplier for each edge, which levelling improves."""

    default_rule: Rule = FixedPoint(tolerance=1e-6, window=10)

    def __init__(self, model: StandardModel, dtype: np.dtype | None) -> None:
        super().__init__(model, dtype)
        self.rows, self.limits = self._constraints()
        self.shape = self.rows.shape
        self.height = 1 if len(self.rows) == 1 else 1 + self.sizes[0]
        # A step in u moves a price about n times as far as one in μ. This evens that out.
        self.step_scales = np.append(model.count**-0.5, np.ones(len(self.rows) - 1))[:, None]

    def relaxation(self) -> _LevellingRelaxation:
        """Build the loop's relaxation, with the rows scaled and padded."""
        rows = self.rows * self.step_scales
        limits = self.limits * self.step_scales[:, 0]
        rows = padded(rows.astype(self.units.dtype), self.height, self.sizes[1])
        limits = padded(limits.astype(self.units.dtype), self.height)
        return _LevellingRelaxation(
            self._oracle(), leaf(self._scaled(self.pair_costs)), leaf(rows), leaf(limits)
        )

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        scaled = self.units.scaled(self.admitted(multipliers) / self.step_scales)
        return padded(scaled, self.height, self.sizes[1])

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        real = multipliers[: self.shape[0], : self.shape[1]].astype(np.float64)
        return self.admitted(real * self.step_scales * self.units.scale)

    def _constraints(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the dualised constraints, as the `rows` and `limits` of the relaxation."""
        return np.ones((1, self.model.num_variables)), np.array([float(self.model.count)])

    def admitted(self, multipliers: Multipliers) -> np.ndarray:
        return np.vstack([multipliers[:1], np.maximum(multipliers[1:], 0)])

    def _transfers(self, multipliers: Multipliers) -> np.ndarray:
        """Return the cost that the multipliers move onto each pair of edges, rounded down."""
        sizes = np.abs(multipliers)
        magnitude = np.abs(self.rows.T) @ sizes + np.diag(np.abs(self.limits) @ sizes)
        moved = self.rows.T @ multipliers - np.diag(self.limits @ multipliers)
        return lowered(moved, magnitude, len(self.rows) + 2)


class OncanPunnen(AssadXu, Following):
    """Öncan and Punnen's bound adds a multiplier for each vertex and edge to Assad and Xu's."""

    default_rule = Momentum(tolerance=1e-4)
    warm_up = "ax92"

    def warm_start(self, multipliers: ArrayLike) -> np.ndarray:
        if np.shape(multipliers) == (1, self.shape[1]):
            multipliers = padded(np.asarray(multipliers), *self.shape)
        return super().warm_start(multipliers)

    def _constraints(self) -> tuple[np.ndarray, np.ndarray]:
        """Add a row for each vertex, which says that a tree has at least one edge there."""
        rows, limits = super()._constraints()
        vertices = np.arange(self.model.num_vertices)
        touches = (self.model.edges == vertices[:, None, None]).any(axis=2)
        return np.vstack([rows, -1.0 * touches]), np.append(limits, -np.ones(len(vertices)))


AX92 = Method(
    name="ax92",
    applies=has_only_pair_costs,
    build=AssadXu,
    takes_rules=False,
    needs=reformulation_needs,
    checker="ax92",
)
OP10 = Method(
    name="op10",
    applies=has_only_pair_costs,
    build=OncanPunnen,
    needs=reformulation_needs,
    checker="op10",
)
