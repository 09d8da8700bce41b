"""What the relaxations of linear side constraints Ax ≤ b on a spanning tree share."""

import jax.numpy as jnp
import numpy as np

from lagjax._bounds.padding import padded
from lagjax._bounds.parts import Priced
from lagjax._bounds.prices import Prices
from lagjax._bounds.units import Units, choose_dtype, spread
from lagjax._core.relaxation import Evaluation
from lagjax._problems import Problem
from lagjax._problems.constraints import LinearRows
from lagjax._util.rounding import lowered
from subproblems.kernels import DualArray, EdgeArray, inner, take
from subproblems.spanning_tree import Tree
from subproblems.support.shapes import Indices, Multipliers


def evaluation(
    tree: Tree, weights: EdgeArray, multipliers: DualArray, violation: DualArray
) -> Evaluation:
    """The dual function, from the subproblem's tree x and Ax − b."""
    cost = jnp.sum(take(jnp.append(weights, 0), tree.indices))
    value = cost + inner(multipliers, violation)
    feasible = inner(jnp.maximum(violation, 0), violation) == 0  # faster than `all` in XLA
    return Evaluation(value, violation, tree.edges, jnp.where(feasible, cost, jnp.inf))


def linear_units(problem: Problem, first: Indices, dtype: np.dtype | None) -> tuple[Units, float]:
    """Units for linear costs, and what is taken off each weight. `first` is the cheapest tree."""
    size = len(first)
    weights = problem.weights
    # The multipliers trade the cheap edges against each other; dear ones say nothing of them.
    cheap = np.partition(weights, 3 * size)[: 3 * size] if len(weights) > 3 * size else weights
    scale = spread(cheap) or spread(weights) or max(abs(weights[0]), 1.0)
    # Every tree has the same number of edges, so a shift changes no choice. This one starts the
    # dual at that number, which gives a rule's relative tolerances a meaning.
    shift = float(weights[first].mean()) - scale
    return Units(scale, size * shift, choose_dtype(dtype, float(np.ptp(weights)), scale)), shift


class LinearFormulation(Priced):
    """Nonnegative multipliers for the `rows` of one constraint."""

    row_capacity: int

    def __init__(self, problem: Problem, rows: LinearRows, dtype: np.dtype | None) -> None:
        self.problem = problem
        self.rows = rows
        self.shape = rows.limits.shape
        self.units, self.shift = linear_units(problem, problem._plain, dtype)
        self.ceiling = problem._ceiling

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        return padded(self.units.scaled(np.maximum(multipliers, 0)), self.row_capacity)

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        return np.maximum(multipliers[: self.shape[0]].astype(np.float64) * self.units.scale, 0)

    def admitted(self, multipliers: Multipliers) -> np.ndarray:
        return np.maximum(multipliers, 0)

    def prices(self, multipliers: Multipliers) -> Prices:
        credit = multipliers * self.rows.limits
        return Prices(lowered(-credit, credit, 1), self._lagrangean_costs(multipliers))

    def _lagrangean_costs(self, multipliers: Multipliers) -> np.ndarray:
        """At most w + Aᵀλ."""
        weights = self.problem.weights
        penalties, terms = self.rows.penalties(multipliers)
        return lowered(weights + penalties, np.abs(weights) + penalties, terms * (penalties > 0))

    def _weights(self, edges: np.ndarray | slice, edge_capacity: int) -> np.ndarray:
        return padded(self.units.scaled(self.problem.weights[edges] - self.shift), edge_capacity)
