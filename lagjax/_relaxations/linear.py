"""What the relaxations of linear side constraints Ax ≤ b on a spanning tree share."""

from abc import abstractmethod

import jax.numpy as jnp
import numpy as np
from jax import Array

from lagjax._problems import Problem, TreeProblem
from lagjax._relaxations.fixings import Prices
from lagjax._relaxations.formulation import Formulation
from lagjax._relaxations.padding import padded
from lagjax._relaxations.protocol import Evaluation
from lagjax._relaxations.units import Units, choose_dtype, spread
from lagjax._rounding import lowered
from subproblems._scalar import take
from subproblems._sums import inner
from subproblems.spanning_tree import Tree


def evaluation(tree: Tree, weights: Array, multipliers: Array, violation: Array) -> Evaluation:
    """The dual function, from the subproblem's tree x and Ax − b."""
    cost = jnp.sum(take(jnp.append(weights, 0), tree.indices))
    value = cost + inner(multipliers, violation)
    feasible = inner(jnp.maximum(violation, 0), violation) == 0  # faster than `all` in XLA
    return Evaluation(value, violation, tree.edges, jnp.where(feasible, cost, jnp.inf))


def linear_units(
    problem: Problem, first: np.ndarray, dtype: np.dtype | None
) -> tuple[Units, float]:
    """Units for linear costs, and what is taken off each weight. `first` is the cheapest tree."""
    size, weights = len(first), problem.weights
    # The multipliers trade the cheap edges against each other; dear ones say nothing of them.
    cheap = np.partition(weights, 3 * size)[: 3 * size] if len(weights) > 3 * size else weights
    scale = spread(cheap) or spread(weights) or max(abs(weights[0]), 1.0)
    # Every tree has the same number of edges, so a shift changes no choice. This one starts the
    # dual at that number, which gives a rule's relative tolerances a meaning.
    shift = float(weights[first].mean()) - scale
    return Units(scale, size * shift, choose_dtype(dtype, float(np.ptp(weights)), scale)), shift


class LinearFormulation(Formulation):
    """Nonnegative multipliers for the rows of A, whose entries are 0 or 1."""

    row_capacity: int

    def __init__(self, problem: TreeProblem, dtype: np.dtype | None) -> None:
        self.problem = problem
        self.first_tree = problem._plain
        self.units, self.shift = linear_units(problem, self.first_tree, dtype)
        self.ceiling = problem._ceiling

    @abstractmethod
    def _penalties(self, multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray | int]:
        """Aᵀλ, and at least the number of nonzero terms in each entry."""

    @abstractmethod
    def _limits(self) -> np.ndarray | int:
        """b."""

    def encode(self, multipliers: np.ndarray) -> np.ndarray:
        return padded(self.units.scaled(np.maximum(multipliers, 0)), self.row_capacity)

    def decode(self, multipliers: np.ndarray) -> np.ndarray:
        return np.maximum(multipliers[: self.shape[0]].astype(np.float64) * self.units.scale, 0)

    def admitted(self, multipliers: np.ndarray) -> np.ndarray:
        return np.maximum(multipliers, 0)

    def prices(self, multipliers: np.ndarray) -> Prices:
        credit = multipliers * self._limits()
        return Prices(lowered(-credit, credit, 1), self._lagrangean_costs(multipliers))

    def _lagrangean_costs(self, multipliers: np.ndarray) -> np.ndarray:
        """At most w + Aᵀλ."""
        weights, (penalties, terms) = self.problem.weights, self._penalties(multipliers)
        return lowered(weights + penalties, np.abs(weights) + penalties, terms * (penalties > 0))

    def _weights(self, edges: np.ndarray | slice, edge_capacity: int) -> np.ndarray:
        return padded(self.units.scaled(self.problem.weights[edges] - self.shift), edge_capacity)
