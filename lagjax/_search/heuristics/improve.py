"""Local search, in rounds that go on until they stop paying."""

import math
from collections.abc import Iterator

import numpy as np

from lagjax._bounds.needs import Needs
from lagjax._bounds.so_far import Bounds
from lagjax._problems import Problem
from lagjax._search.heuristics.degree_rounds import degree_rounds, degree_rounds_needs
from lagjax._search.heuristics.greedy import greedy
from lagjax._search.heuristics.repair import (
    LATEST_REPAIR,
    as_quadratic,
    guides,
    has_degree_path,
    repair,
    repair_seconds,
)
from lagjax._search.heuristics.tabu import Tabu
from lagjax._search.state import Search
from subproblems.kstab.annealing import Annealer
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices, PerEdge

Rounds = Iterator[list[Indices]]

_MOST_EDGES = 12_000  # for a matrix over all pairs
_ENTRIES_PER_ROUND = 3e8  # a fraction of a second, so that limits hold


def improve(search: Search, root: Bounds | None, budget: Budget, patience: int) -> None:
    """Stop after `patience` rounds with no better solution, and twice as many as found the best.

    `root` is a relaxation's outcome, which guides the starts.
    """
    offer_repairs(search, root)
    needs = _needs(search.problem)
    if search.closed or not budget.affords(needs.seconds):
        return
    if not needs.fits(search.machine.memory_limit):
        return
    rounds = _rounds(search, root, budget)
    done = 0
    last_gain = 0
    while not search.closed and budget.left and done < patience + 3 * last_gain:
        if (found := next(rounds, None)) is None:
            return
        done += 1
        for solution in found:
            if search.offer_solution(solution):
                last_gain = done


def offer_repairs(search: Search, root: Bounds | None) -> None:
    """The first may start a little past the time limit, since a solution is worth the wait."""
    problem = search.problem
    seconds = repair_seconds(problem) - (LATEST_REPAIR if search.solution is None else 0)
    for guide in guides(problem, root):
        if not search.closed and search.budget.affords(seconds):
            search.offer_solution(repair(problem, guide))
            seconds = repair_seconds(problem)


def _rounds(search: Search, root: Bounds | None, budget: Budget) -> Rounds:
    problem = search.problem
    guide = guides(problem, root)[0]
    if has_degree_path(problem):
        return degree_rounds(search, root, guide, budget)
    if len(problem.weights) > _MOST_EDGES:
        return iter(())
    if problem._spans:
        return _tabu_rounds(search, guide)
    return _annealing_rounds(search)


def _needs(problem: Problem) -> Needs:
    if has_degree_path(problem):
        return degree_rounds_needs(problem)
    size = len(problem.weights)
    return Needs.measured(3e-8 * size**2, 0, 40 * size**2)


def _tabu_rounds(search: Search, guide: PerEdge) -> Rounds:
    """Each search goes on where it ended, but for one that starts anew near the relaxation."""
    problem = search.problem
    random = search.random
    tabu = Tabu(problem, *as_quadratic(problem))
    ranks = np.argsort(np.argsort(guide))
    affordable = _ENTRIES_PER_ROUND / (tabu.width * math.prod(tabu.sizes)) + 1
    moves = int(min(20 * problem._count, affordable))

    def fresh() -> Indices:
        return greedy(problem, (ranks + problem._count) * random.lognormal(0, 0.3, len(ranks)))

    def restart() -> Indices:
        if search.solution is not None and random.random() < 0.5:
            return search.solution
        return fresh()

    trees = [greedy(problem, guide), *(fresh() for _ in range(tabu.width - 1))]
    strictness = 1.0
    while True:
        found, trees = tabu.run(trees, moves, strictness, random)
        strictness = max(strictness / 1.2, 0.6) if found else min(strictness * 1.1, 1e5)
        if random.random() < 0.05 * tabu.width:
            trees[random.integers(len(trees))] = restart()
        yield sorted(found, key=problem.cost)[:1]


def _annealing_rounds(search: Search) -> Rounds:
    problem = search.problem
    annealer = Annealer(problem._conflicts.matrix(), problem._count)
    starts = np.zeros((4, len(problem.weights)), bool)
    sweeps = annealer.affordable_sweeps(200)
    while True:
        found = annealer.run(problem.weights, starts, sweeps, [0.1, 0.2, 0.3, 0.6], search.random)
        yield [np.flatnonzero(each) for each in found]
