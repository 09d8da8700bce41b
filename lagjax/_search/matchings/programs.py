"""The two integer programs: branch-and-cut, and a compact flow formulation."""

from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import numpy as np

from lagjax._bounds.polyhedral.growing import greedy_matching
from lagjax._bounds.polyhedral.inequalities import blossoms, indegree, separators
from lagjax._bounds.polyhedral.upper_bound import MATCHING_LP, stars
from lagjax._problems import ConnectedMatching
from lagjax._search.matchings.weight_levels import levels_of, without_giants
from lagjax._search.state import Search
from lagjax._util.rounding import sum_down
from subproblems.scip.rows import Row
from subproblems.support.clock import Budget
from subproblems.support.shapes import Vector

if TYPE_CHECKING:
    from subproblems.scip.model import BinaryProgram

_MOST_RESOLVES = 200

Builder = Callable[[ConnectedMatching, Budget], "BinaryProgram"]


def branch_and_cut(search: Search) -> None:
    _solve(search, _cutting_program)


def compact(search: Search) -> None:
    _solve(search, _flow_program)


def _solve(search: Search, build: Builder) -> None:
    problem = cast(ConnectedMatching, search.problem)
    search.offer_solution(greedy_matching(problem, search.budget))
    search.prove(problem._floor)
    if shrunk := without_giants(problem):
        _solve_lighter(search, build, *shrunk)
    if search.running and search.affords(MATCHING_LP.needs(problem)):
        _run(search, build(problem, search.budget))


def _solve_lighter(search: Search, build: Builder, lighter: ConnectedMatching, loss: float) -> None:
    """A matching weighs at most `loss` more than it does in the `lighter` problem."""
    budget = search.budget_left.share(0.5)
    own = Search(
        problem=lighter, budget=budget, machine=search.machine, random=search.random, gap=search.gap
    )
    own.offer_solution(search.solution)
    try:
        _solve(own, build)
    finally:
        search.iterations += own.iterations
        search.offer_solution(own.solution)
        search.prove(sum_down(np.array([own.lower_bound, -loss])))


def _cutting_program(problem: ConnectedMatching, budget: Budget) -> "BinaryProgram":
    program = _matching_program(problem, budget, lean=True)
    size = problem.num_edges
    merit = problem._merits()
    model = program.model

    def connectivity(point: Vector) -> list[Row]:
        covered = point[size:]
        found = separators(problem.edges, covered, merit, exact=model.getDepth() <= 0)
        return found + indegree(problem.edges, covered, merit)

    def odd_sets(point: Vector) -> list[Row]:
        return blossoms(problem.edges, point[:size], point[size:], budget)

    program.add_lazy_rows("connectivity", connectivity)
    program.add_cuts("blossoms", odd_sets, 1)
    return program


def _flow_program(problem: ConnectedMatching, budget: Budget) -> "BinaryProgram":
    """One covered vertex is the root, and sends a unit of flow to each along covered vertices."""
    from pyscipopt import Variable, quicksum

    program = _matching_program(problem, budget, lean=False)
    size = problem.num_vertices
    model = program.model
    covered = program.variables[problem.num_edges :]
    roots = [model.addVar(vtype="B") for _ in budget.timely(range(size))]
    inflows: list[list[Variable]] = [[] for _ in range(size)]
    outflows: list[list[Variable]] = [[] for _ in range(size)]
    for tail, head in budget.timely(np.vstack([problem.edges, problem.edges[:, ::-1]]).tolist()):
        outflows[tail].append(flow := model.addVar())
        inflows[head].append(flow)
    model.addCons(quicksum(roots) <= 1)
    vertices = zip(roots, covered, inflows, outflows, strict=True)
    for root, used, entering, leaving in budget.timely(vertices):
        model.addCons(root <= used)
        model.addCons(quicksum(entering) <= size * (used - root))
        model.addCons(quicksum(entering) + size * root >= quicksum(leaving) + used)
    return program


def _matching_program(problem: ConnectedMatching, budget: Budget, lean: bool) -> "BinaryProgram":
    from subproblems.scip.model import BinaryProgram

    program = BinaryProgram(problem.num_edges + problem.num_vertices, lean=lean)
    rows = (
        Row((problem.num_edges + vertex, *star), 0, (-1, *(1,) * len(star)))
        for vertex, star in enumerate(stars(problem))
    )
    program.add_rows(budget.timely(rows), equal=True)
    return program


def _run(search: Search, program: "BinaryProgram") -> None:
    """Where weights are too fine for SCIP to tell solutions apart, it lists the near-best ones."""
    problem = search.problem
    size = search.problem.num_edges
    levels = levels_of(problem.weights, len(program.variables))
    costs = np.append(levels.values, np.zeros(problem.num_vertices))

    excluded = False  # whether a row has cut off a matching

    def note(bound: float, solutions: list[np.ndarray]) -> bool:
        for solution in solutions:
            search.offer_solution(solution[solution < size])
        prove = search.prove if excluded else search.prove_for_all
        prove(levels.bound(bound))
        return search.closed

    program.watch = note
    for _ in range(_MOST_RESOLVES):
        best = np.asarray(search.solution)
        starts = [np.append(best, size + problem.edges[best].ravel())]
        outcome = program.solve(costs, search.budget_left, starts=starts, integral=levels.integral)
        search.iterations += outcome.nodes
        if note(outcome.bound, outcome.solutions) or not (outcome.finished and search.running):
            return
        inside = np.isin(np.arange(size), outcome.solutions[0])
        signs = tuple(np.where(inside, 1, -1).tolist())
        program.add_rows([Row(tuple(range(size)), int(inside.sum()) - 1, signs)])
        excluded = True
