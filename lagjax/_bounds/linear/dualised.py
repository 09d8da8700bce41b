"""What the relaxations of linear side constraints Ax ≤ b on a spanning tree share."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from lagjax._bounds.layout import Units, choose_dtype, held, padded
from lagjax._bounds.parts import Stackable
from lagjax._bounds.so_far import Prices
from lagjax._core.relaxation import Evaluation
from lagjax._problems import Problem
from lagjax._problems.constraints import LinearRows
from lagjax._util.rounding import lowered
from subproblems.kernels import DualArray, EdgeArray, inner, take
from subproblems.spanning_tree import Graph, Tree, build_graphs
from subproblems.support.ragged import padded_rows, spread, unpadded
from subproblems.support.shapes import Multipliers


def evaluation(
    tree: Tree, weights: EdgeArray, multipliers: DualArray, violation: DualArray
) -> Evaluation:
    """The dual function, from the subproblem's tree x and Ax − b."""
    cost = jnp.sum(take(jnp.append(weights, 0), tree.indices))
    value = cost + inner(multipliers, violation)
    feasible = inner(jnp.maximum(violation, 0), violation) == 0  # faster than `all` in XLA
    return Evaluation(value, violation, tree.edges, jnp.where(feasible, cost, jnp.inf))


def linear_units(problem: Problem, dtype: np.dtype | None) -> tuple[Units, float]:
    """Units for linear costs, and what is taken off each weight."""
    size = problem._count
    weights = problem.weights
    # The multipliers trade the cheap edges against each other; dear ones say nothing of them.
    scale = problem._cheap_spread or spread(weights) or abs(weights[0]) or 1.0
    # Every tree has the same number of edges, so a shift changes no choice. This one starts the
    # dual at that number, which gives a rule's relative tolerances a meaning.
    shift = float(problem._plain_weights.sum()) / size - scale
    return Units(scale, size * shift, choose_dtype(dtype, problem._extent, scale)), shift


class LinearFormulation(Stackable):
    """Nonnegative multipliers for the `rows` of one constraint."""

    row_capacity: int
    sizes: tuple[int, int]  # the padded numbers of vertices and edges

    def __init__(self, problem: Problem, rows: LinearRows, dtype: np.dtype | None) -> None:
        self.problem = problem
        self.rows = rows
        self.shape = rows.limits.shape
        self.units, self.shift = linear_units(problem, dtype)
        self.ceiling = problem._ceiling

    def encode(self, multipliers: Multipliers) -> np.ndarray:
        if not np.count_nonzero(multipliers):  # a cold start
            return np.zeros(self.row_capacity, self.units.dtype)
        return padded(self.units.scaled(np.maximum(multipliers, 0)), self.row_capacity)

    def decode(self, multipliers: Multipliers) -> np.ndarray:
        return np.maximum(multipliers[: self.shape[0]].astype(np.float64) * self.units.scale, 0)

    def admitted(self, multipliers: Multipliers) -> np.ndarray:
        return np.maximum(multipliers, 0)

    def prices(self, multipliers: Multipliers) -> Prices:
        return self.prices_together([self], [multipliers])[0]

    @classmethod
    def prices_together(
        cls, members: Sequence[Self], multipliers: Sequence[Multipliers]
    ) -> list[Prices]:
        """At most −bᵀλ, and w + Aᵀλ."""
        limits = padded_rows([member.rows.limits for member in members], 0)
        credit = padded_rows(multipliers, 0) * limits
        weights = padded_rows([member.problem.weights for member in members], 0)
        penalties = np.zeros(weights.shape)
        terms = np.zeros(weights.shape, np.int32)
        sizes = [member.problem.num_edges for member in members]
        for at, (member, own) in enumerate(zip(members, multipliers, strict=True)):
            penalties[at, : sizes[at]], terms[at, : sizes[at]] = member.rows.penalties(own)
        costs = lowered(weights + penalties, np.abs(weights) + penalties, terms * (penalties > 0))
        constants = unpadded(lowered(-credit, credit, 1), list(map(len, multipliers)))
        by_rows = [{type(members[0].rows): own} for own in multipliers]
        return list(map(Prices, constants, unpadded(costs, sizes), by_rows))

    def _lagrangean_costs(self, multipliers: Multipliers) -> np.ndarray:
        return self.prices(multipliers).prices


class WeightedGraph(NamedTuple):
    graph: Graph
    weights: EdgeArray


def weighted_graphs(
    members: Sequence[LinearFormulation], kept: np.ndarray | slice = slice(None)
) -> list[WeightedGraph]:
    """The `kept` edges of each member of one bucket, laid out and scaled."""
    sizes = members[0].sizes
    problems = [member.problem for member in members]
    vertices = [problem.num_vertices for problem in problems]
    graphs = build_graphs(vertices, [problem.edges[kept] for problem in problems], sizes)
    shifted = [member.problem.weights[kept] - member.shift for member in members]
    scales = np.array([member.units.scale for member in members])
    weights = held(padded_rows(shifted, 0, sizes[1]) / scales[:, None], members[0].units.dtype)
    return list(map(WeightedGraph, graphs, weights))
