"""The two integer programs: branch-and-cut, and a compact flow formulation."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lagjax._incumbent import Search
from lagjax._matchings.greedy import greedy_matching
from lagjax._matchings.inequalities import blossoms, indegree, separators
from lagjax._matchings.relaxation import naive_bound, stars, vertex_merits
from lagjax._problems import ConnectedMatching
from subproblems._scip.rows import Row

_LARGEST_EXACT = 2**22
_HEAVIEST = 1e3  # edge, once scaled
_ALLOWANCE = 1e-8  # of the heaviest edge, for SCIP's tolerances
_MOST_RESOLVES = 200


def branch_and_cut(search: Search) -> None:
    problem = search.problem
    if not _opened(search):
        return
    program, size, merit = (
        _matching_program(problem, lean=True),
        problem.num_edges,
        vertex_merits(problem),
    )
    model = program.model

    def connectivity(point: np.ndarray) -> list[Row]:
        covered = point[size:]
        found = separators(problem.edges, covered, merit, exact=model.getDepth() <= 0)
        return found + indegree(problem.edges, covered, merit)

    program.add_lazy_rows("connectivity", connectivity)
    program.add_cuts(
        "blossoms", lambda point: blossoms(problem.edges, point[:size], point[size:]), 1
    )
    _run(search, program)


def compact(search: Search) -> None:
    """One covered vertex is the root, and sends a unit of flow to each along covered vertices."""
    from pyscipopt import quicksum

    problem = search.problem
    if not _opened(search):
        return
    program, size = _matching_program(problem, lean=False), problem.num_vertices
    model, covered = program.model, program.variables[problem.num_edges :]
    roots = [model.addVar(vtype="B") for _ in range(size)]
    inflows: list[list] = [[] for _ in range(size)]
    outflows: list[list] = [[] for _ in range(size)]
    for tail, head in np.vstack([problem.edges, problem.edges[:, ::-1]]).tolist():
        outflows[tail].append(flow := model.addVar())
        inflows[head].append(flow)
    model.addCons(quicksum(roots) <= 1)
    for root, used, entering, leaving in zip(roots, covered, inflows, outflows, strict=True):
        model.addCons(root <= used)
        model.addCons(quicksum(entering) <= size * (used - root))
        model.addCons(quicksum(entering) + size * root >= quicksum(leaving) + used)
    _run(search, program)


def _opened(search: Search) -> bool:
    search.offer(greedy_matching(search.problem))
    search.prove(naive_bound(search.problem))
    return search.running


def _matching_program(problem: ConnectedMatching, lean: bool) -> Any:
    from subproblems._scip.model import BinaryProgram

    program = BinaryProgram(problem.num_edges + problem.num_vertices, lean=lean)
    rows = (
        Row((problem.num_edges + vertex, *star), 0, (-1, *(1,) * len(star)))
        for vertex, star in enumerate(stars(problem))
    )
    program.add_rows(rows, equal=True)
    return program


def _run(search: Search, program: Any) -> None:
    """Where weights are too fine for SCIP to tell solutions apart, it lists the near-best ones."""
    problem, size = search.problem, search.problem.num_edges
    # An edge that outweighs all the gains is never taken, however negative it is.
    weights = np.maximum(problem.weights, -1 - np.ceil(np.maximum(problem.weights, 0).sum()))
    exact = problem._integral and weights.max() <= _LARGEST_EXACT
    unit = 1.0 if exact else weights.max() / _HEAVIEST
    levels = np.append(np.minimum(-weights / unit, 1e15), np.zeros(problem.num_vertices))

    def note(bound: float, solutions: list[np.ndarray]) -> bool:
        for solution in solutions:
            search.offer(solution[solution < size])
        if math.isfinite(bound):
            slack = _ALLOWANCE * (weights.max() + 0.01 * unit * abs(bound))
            bound = math.ceil(bound - 0.01) if exact else unit * bound - slack
        search.prove(bound)
        return search.closed

    program.watch = note
    for _ in range(_MOST_RESOLVES):
        budget = replace(search.budget, steps=search.budget.steps - search.nodes)
        best = np.asarray(search.solution)
        starts = [np.append(best, size + problem.edges[best].ravel())]
        outcome = program.solve(levels, budget, starts=starts, integral=exact)
        search.nodes += outcome.nodes
        if note(outcome.bound, outcome.solutions) or not (outcome.finished and search.running):
            return
        inside = np.isin(np.arange(size), outcome.solutions[0])
        signs = tuple(np.where(inside, 1, -1).tolist())
        program.add_rows([Row(tuple(range(size)), int(inside.sum()) - 1, signs)])
