"""Solve connected matchings on SCIP, by branch-and-cut or by a compact flow formulation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from lagjax._bounds.matchings import (
    MATCHING_LP,
    blossoms,
    greedy_matching,
    indegree,
    separators,
    stars,
)
from lagjax._model import ConnectedCover, StandardModel
from lagjax._search.state import Search
from lagjax._util.rounding import sum_down, sum_up
from subproblems.scip.rows import Row
from subproblems.support.clock import Deadline
from subproblems.support.exact import float_down
from subproblems.support.shapes import PerEdge, Vector

if TYPE_CHECKING:
    from subproblems.scip.model import BinaryProgram


@dataclass(frozen=True)
class MatchingSearchSettings:
    """Hold the tuned numbers that keep SCIP's matchings exact."""

    # Whole weights up to this size go to the solver unchanged.
    largest_exact: int = 2**22
    # With this weight, each variable's tolerance is 10⁻⁹ of the heaviest edge in all.
    heaviest_per_variable: int = 100
    # An edge is worth shrinking if it outweighs all lighter ones this many times.
    dominance: int = 2**10
    # The program is solved again at most this many times.
    most_resolves: int = 200


_SETTINGS = MatchingSearchSettings()


@dataclass(frozen=True)
class WeightLevels:
    """The levels are weights that SCIP can take.

    Every matching's negated weight is at least 2^`exponent` times its total of `values`.
    """

    values: np.ndarray
    exponent: int
    integral: bool

    def bound(self, bound: float) -> float:
        """Return a bound on the negated weights, from one on the levels."""
        if not math.isfinite(bound):
            return bound
        exact = math.ceil(bound - 0.01) if self.integral else Fraction(bound)
        return float_down(exact * Fraction(2) ** self.exponent)


def levels_of(weights: PerEdge, variables: int) -> WeightLevels:
    """Scale the weights for SCIP by a power of two, which changes no digit."""
    gains = np.maximum(weights, 0)
    # An edge that outweighs all the gains is never taken, however negative it is.
    if weights.max() <= _SETTINGS.largest_exact and np.all(weights == np.floor(weights)):
        return WeightLevels(-np.maximum(weights, -1 - gains.sum()), 0, True)
    weights = np.maximum(weights, -2 * gains.sum())
    heaviest = max(_SETTINGS.heaviest_per_variable * variables, 1000)
    exponent = math.frexp(weights.max())[1] - heaviest.bit_length()
    with np.errstate(under="ignore"):  # What is lost is far below SCIP's tolerances.
        return WeightLevels(-np.ldexp(weights, -exponent), exponent, False)


def without_giants(model: StandardModel) -> tuple[StandardModel, float] | None:
    """Make the far heavier edges lighter, and bound what they lose in all. None means no need.

    Beside such edges SCIP cannot tell the light ones apart. They still outweigh all the light
    ones, so a matching that has them all and is the best here is the best there too.
    """
    gains = np.sort(-model.weights[model.weights < 0])
    lighter = np.cumsum(gains)[:-1]
    steps = np.flatnonzero(gains[1:] > _SETTINGS.dominance * lighter)
    if not len(steps):
        return None
    cap = math.ldexp(1, math.frexp(lighter[steps[0]])[1] + 1)
    giants = gains[gains > cap]
    shrunk = replace(model, weights=np.maximum(model.weights, -cap))
    return shrunk, sum_up(giants, np.full(len(giants), -cap))


# The rest builds and runs the two integer programs.


Builder = Callable[[StandardModel, Deadline], "BinaryProgram"]


def branch_and_cut(search: Search) -> None:
    """Solve a connected matching with SCIP, which adds the rows for connection as needed."""
    _solve(search, _cutting_program)


def compact(search: Search) -> None:
    """Solve a connected matching with SCIP, in which a flow keeps it connected."""
    _solve(search, _flow_program)


def _solve(search: Search, build: Builder) -> None:
    """Solve the matching with the program that `build` makes, after a greedy start."""
    model = search.model
    search.offer_solution(greedy_matching(model, search.deadline))
    search.prove(model.floor)
    if shrunk := without_giants(model):
        _solve_lighter(search, build, *shrunk)
    if search.running and search.affords(MATCHING_LP.needs(model)):
        _run(search, build(model, search.deadline))


def _solve_lighter(search: Search, build: Builder, lighter: StandardModel, loss: float) -> None:
    """Solve the `lighter` problem, in which a matching weighs at most `loss` less."""
    deadline = search.deadline_left.share(0.5)
    inner = Search(
        model=lighter,
        deadline=deadline,
        machine=search.machine,
        random=search.random,
        gap=search.gap,
    )
    inner.offer_solution(search.solution)
    try:
        _solve(inner, build)
    finally:
        search.iterations += inner.iterations
        search.offer_solution(inner.solution)
        search.prove(sum_down(np.array([inner.lower_bound, -loss])))


def _cutting_program(model: StandardModel, deadline: Deadline) -> "BinaryProgram":
    """Build the program whose rows for connectivity and odd sets are added as they are broken."""
    program = _matching_program(model, deadline, lean=True)
    size = model.num_variables
    cover = model.get(ConnectedCover)
    merit = cover.merits(model.weights)
    scip = program.model

    def connectivity(point: Vector) -> list[Row]:
        covered = point[size:]
        separating = separators(cover.edges, covered, merit, exact=scip.getDepth() <= 0)
        return separating + indegree(cover.edges, covered, merit)

    def odd_sets(point: Vector) -> list[Row]:
        return blossoms(cover.edges, point[:size], point[size:], deadline)

    program.add_lazy_rows("connectivity", connectivity)
    program.add_cuts("blossoms", odd_sets, 1)
    return program


def _flow_program(model: StandardModel, deadline: Deadline) -> "BinaryProgram":
    """Build the program in which one covered vertex sends a unit of flow to each of the others."""
    from pyscipopt import Variable, quicksum

    program = _matching_program(model, deadline, lean=False)
    cover = model.get(ConnectedCover)
    size = cover.vertices
    scip = program.model
    covered = program.variables[model.num_variables :]
    roots = [scip.addVar(vtype="B") for _ in deadline.timely(range(size))]
    inflows: list[list[Variable]] = [[] for _ in range(size)]
    outflows: list[list[Variable]] = [[] for _ in range(size)]
    for tail, head in deadline.timely(np.vstack([cover.edges, cover.edges[:, ::-1]]).tolist()):
        outflows[tail].append(flow := scip.addVar())
        inflows[head].append(flow)
    scip.addCons(quicksum(roots) <= 1)
    vertices = zip(roots, covered, inflows, outflows, strict=True)
    for root, used, entering, leaving in deadline.timely(vertices):
        scip.addCons(root <= used)
        scip.addCons(quicksum(entering) <= size * (used - root))
        scip.addCons(quicksum(entering) + size * root >= quicksum(leaving) + used)
    return program


def _matching_program(model: StandardModel, deadline: Deadline, lean: bool) -> "BinaryProgram":
    """Build the variables for edges and vertices, with the rows that make a matching."""
    from subproblems.scip.model import BinaryProgram

    program = BinaryProgram(model.num_variables + model.get(ConnectedCover).vertices, lean=lean)
    rows = (
        Row((model.num_variables + vertex, *star), 0, (-1, *(1,) * len(star)))
        for vertex, star in enumerate(stars(model))
    )
    program.add_rows(deadline.timely(rows), equal=True)
    return program


def _run(search: Search, program: "BinaryProgram") -> None:
    """Solve the program. If SCIP cannot tell the best matchings apart, it lists them in turn."""
    model = search.model
    size = search.model.num_variables
    cover = model.get(ConnectedCover)
    levels = levels_of(-model.weights, len(program.variables))
    costs = np.append(levels.values, np.zeros(cover.vertices))

    excluded = False  # A row has cut off a matching.

    def note(bound: float, solutions: list[np.ndarray]) -> bool:
        for solution in solutions:
            search.offer_solution(solution[solution < size])
        prove = search.prove if excluded else search.prove_for_all
        prove(levels.bound(bound))
        return search.closed

    program.watch = note
    for _ in range(_SETTINGS.most_resolves):
        best = np.asarray(search.solution)
        starts = [np.append(best, size + cover.edges[best].ravel())]
        outcome = program.solve(
            costs, search.deadline_left, starts=starts, integral=levels.integral
        )
        search.iterations += outcome.nodes
        if note(outcome.bound, outcome.solutions) or not (outcome.finished and search.running):
            return
        inside = np.isin(np.arange(size), outcome.solutions[0])
        signs = tuple(np.where(inside, 1, -1).tolist())
        program.add_rows([Row(tuple(range(size)), int(inside.sum()) - 1, signs)])
        excluded = True
