"""Bounds for connected matchings."""

import numpy as np

from lagjax._bounds.entry import Method
from lagjax._bounds.needs import Needs
from lagjax._bounds.polyhedral.growing import greedy_matching
from lagjax._bounds.polyhedral.inequalities import blossoms, indegree, separators
from lagjax._bounds.so_far import Bounds, Proof
from lagjax._problems import ConnectedMatching
from lagjax._util.rounding import lowered, sum_down
from subproblems.scip.lp import CuttingPlanes
from subproblems.scip.rows import VIOLATION, Row
from subproblems.support import pace, sparse
from subproblems.support.bitsets import neighbour_lists
from subproblems.support.clock import Budget
from subproblems.support.shapes import PerEdge, PerRow

_GREEDY_SECONDS = 3e-6  # for each edge


def stars(problem: ConnectedMatching) -> list[list[int]]:
    """The edges at each vertex."""
    size = problem.num_vertices
    edges = np.arange(problem.num_edges).repeat(2)
    pairs = np.column_stack([problem.edges.ravel(), size + edges])
    return [
        (each - size).tolist() for each in neighbour_lists(size + problem.num_edges, pairs)[:size]
    ]


def root_lp(problem: ConnectedMatching, budget: Budget) -> Bounds:
    """The LP only supplies multipliers; the bound is their Lagrangean value over the unit cube."""
    first = greedy_matching(problem, budget.share(0.2))
    unit = max(float(problem.weights.max()), 0) or 1.0
    degrees = [Row(tuple(star), 1) for star in stars(problem) if len(star) > 1]
    levels = np.maximum(problem.weights, -1e9 * unit) / unit
    lp = CuttingPlanes(-levels, None, 1e3 * problem.num_edges)
    lp.add(degrees)
    bounds = Bounds(problem, problem._floor)
    finished = False
    while not finished:
        chosen, multipliers = lp.solve(budget)
        bounds.iterations += 1
        bounds.primal = chosen
        bounds.offer_proof(Proof(_lagrangean(problem, lp.rows, unit * multipliers)))
        finished = budget.left > 0 and not lp.add(_violated(problem, degrees, chosen, budget))
        finished = finished and budget.left > 0
        if not budget.left or bounds.iterations >= budget.steps:
            break
    bounds.offer_solution(first)
    if budget.affords(pace.here(_GREEDY_SECONDS * problem.num_edges)):
        bounds.offer_solution(greedy_matching(problem, budget, chosen + 1e-6 * levels))
    return bounds.end_within(budget, finished=finished)


def _violated(
    problem: ConnectedMatching, degrees: list[Row], chosen: PerEdge, budget: Budget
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


def _lagrangean(problem: ConnectedMatching, rows: list[Row], multipliers: PerRow) -> float:
    active = np.flatnonzero(multipliers > 0)
    terms = [
        (at, *term) for at, index in enumerate(active.tolist()) for term in rows[index].terms()
    ]
    lines, columns, values = np.array(terms, int).reshape(-1, 3).T
    matrix = sparse.csr_array((values, (columns, lines)), shape=(problem.num_edges, len(active)))
    prices = multipliers[active]
    magnitude = np.abs(problem.weights) + abs(matrix) @ prices
    costs = lowered(matrix @ prices - problem.weights, magnitude, len(active) + 1)
    credit = prices * [rows[index].limit for index in active.tolist()]
    return sum_down(np.minimum(costs, 0), lowered(-credit, credit, 1))


def _needs(problem: ConnectedMatching) -> Needs:
    size = problem.num_edges + problem.num_vertices
    return Needs.measured(1e-5 * size, 0, 6e7 + 5000 * size)


MATCHING_LP = Method(name="lp", host=root_lp, needs=_needs, most=200_000)
