"""Bounds for connected matchings."""

import numpy as np
from scipy.sparse import csr_array

from lagjax._matchings.greedy import greedy_matching
from lagjax._matchings.inequalities import blossoms, indegree, separators
from lagjax._problems import ConnectedMatching
from lagjax._rounding import lowered, sum_down
from lagjax._verdict import Finding
from subproblems import _pace
from subproblems._bitsets import neighbour_lists
from subproblems._clock import Budget
from subproblems._scip.lp import CuttingPlanes
from subproblems._scip.rows import VIOLATION, Row

_GREEDY_SECONDS = 3e-6  # for each edge


def stars(problem: ConnectedMatching) -> list[list[int]]:
    """The edges at each vertex."""
    size, edges = problem.num_vertices, np.arange(problem.num_edges).repeat(2)
    pairs = np.column_stack([problem.edges.ravel(), size + edges])
    return [
        (each - size).tolist() for each in neighbour_lists(size + problem.num_edges, pairs)[:size]
    ]


def root_lp(problem: ConnectedMatching, budget: Budget) -> Finding:
    """The LP only supplies multipliers; the bound is their Lagrangean value over the unit cube."""
    starts = [greedy_matching(problem, budget.share(0.2))]
    unit = max(float(problem.weights.max()), 0) or 1.0
    degrees = [Row(tuple(star), 1) for star in stars(problem) if len(star) > 1]
    levels = np.maximum(problem.weights, -1e9 * unit) / unit
    lp = CuttingPlanes(-levels, None, 1e3 * problem.num_edges)
    lp.add(degrees)
    bound, rounds = problem._floor, 0
    while True:
        (chosen, multipliers), rounds = lp.solve(budget), rounds + 1
        bound = max(bound, _lagrangean(problem, lp.rows, unit * multipliers))
        finished = budget.left > 0 and not lp.add(_violated(problem, degrees, chosen, budget))
        finished = finished and budget.left > 0
        if finished or not budget.left or rounds >= budget.steps:
            if budget.affords(_pace.here(_GREEDY_SECONDS * problem.num_edges)):
                starts.append(greedy_matching(problem, budget, chosen + 1e-6 * levels))
            return Finding(bound, min(starts, key=problem.cost), finished, rounds, primal=chosen)


def _violated(
    problem: ConnectedMatching, degrees: list[Row], chosen: np.ndarray, budget: Budget
) -> list[Row]:
    edges = problem.edges
    merit = problem._merits()
    covered = np.bincount(edges.ravel(), chosen.repeat(2), problem.num_vertices)
    cuts = separators(edges, covered, merit, True) + indegree(edges, covered, merit)
    found = [_on_edges(problem, row) for row in cuts] + blossoms(edges, chosen, covered, budget)
    return found + [row for row in degrees if row.violation(chosen) > VIOLATION]


def _on_edges(problem: ConnectedMatching, row: Row) -> Row:
    """A row on y, with x(δ(v)) in the place of each y_v."""
    by_vertex = np.zeros(problem.num_vertices, int)
    by_vertex[np.array(row.indices) - problem.num_edges] = row.coefficients
    by_edge = by_vertex[problem.edges].sum(axis=1)
    return Row(
        tuple(np.flatnonzero(by_edge).tolist()), row.limit, tuple(by_edge[by_edge != 0].tolist())
    )


def _lagrangean(problem: ConnectedMatching, rows: list[Row], multipliers: np.ndarray) -> float:
    active = np.flatnonzero(multipliers > 0)
    terms = [
        (at, *term) for at, index in enumerate(active.tolist()) for term in rows[index].terms()
    ]
    lines, columns, values = np.array(terms, int).reshape(-1, 3).T
    matrix = csr_array((values, (columns, lines)), shape=(problem.num_edges, len(active)))
    prices = multipliers[active]
    magnitude = np.abs(problem.weights) + abs(matrix) @ prices
    costs = lowered(matrix @ prices - problem.weights, magnitude, len(active) + 1)
    credit = prices * [rows[index].limit for index in active.tolist()]
    return sum_down(np.minimum(costs, 0), lowered(-credit, credit, 1))
