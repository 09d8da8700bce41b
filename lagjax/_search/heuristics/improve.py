"""Local search, in rounds that go on until they stop paying."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lagjax._bounds.needs import Needs
from lagjax._bounds.so_far import Bounds
from lagjax._search.heuristics.degree_rounds import (
    MOST_VERTICES,
    degree_rounds,
    degree_rounds_needs,
)
from lagjax._search.heuristics.exchange import cutsets
from lagjax._search.heuristics.greedy import greedy
from lagjax._search.heuristics.repair import (
    LATEST_REPAIR,
    as_quadratic,
    guides,
    has_degree_path,
    has_pair_path,
    repair,
    repair_seconds,
)
from lagjax._search.heuristics.tabu import Tabu
from lagjax._search.heuristics.walk_rounds import walk_rounds
from lagjax._search.state import Search
from subproblems.kstab.annealing import Annealer
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices, PerEdge

Rounds = Iterator[list[Indices]]

_MOST_EDGES = 12_000  # for a matrix over all pairs
_MOST_NEIGHBOURS = 10**7
_ENTRIES_PER_ROUND = 3e8  # a fraction of a second, so that limits hold


def improve(search: Search, root: Bounds | None, budget: Budget, patience: int) -> None:
    """Stop after `patience` rounds with no better solution, and twice as many as found the best.

    `root` is a relaxation's outcome, which guides the starts.
    """
    offer_repairs(search, root)
    search_locally(search, root, budget, patience)
    if search.wanted > 1:
        _offer_neighbours(search)


def search_locally(search: Search, root: Bounds | None, budget: Budget, patience: int) -> None:
    """`improve`, without its repairs."""
    needs = _needs(search)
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


def offer_repairs(search: Search, root: Bounds | None, most: int = 2) -> None:
    """The first may start a little past the time limit, since a solution is worth the wait."""
    problem = search.problem
    seconds = repair_seconds(problem) - (LATEST_REPAIR if search.solution is None else 0)
    for guide in guides(problem, root)[:most]:
        if not search.closed and search.budget.affords(seconds):
            search.offer_solution(
                repair(problem, guide, root.prices if root else None, _with_grace(search))
            )
            seconds = repair_seconds(problem)


def _with_grace(search: Search) -> Budget:
    return replace(search.budget, seconds=search.budget.seconds + LATEST_REPAIR)


def _offer_neighbours(search: Search) -> None:
    """The cheapest trees one exchange from the best. They give a list a cutoff early."""
    problem = search.problem
    tree = search.solution
    if tree is None or len(tree) * problem.num_edges > _MOST_NEIGHBOURS:
        return
    places, edges = np.nonzero(cutsets(problem.num_vertices, problem.edges, tree))
    changes = problem.weights[edges] - problem.weights[tree[places]]
    if problem._pair_costs is not None:
        own, pairs = as_quadratic(problem)
        marginal = own + pairs[tree].sum(axis=0)
        changes = marginal[edges] - pairs[tree[places], edges] - marginal[tree[places]]
    for at in np.argsort(changes, kind="stable")[: 3 * len(tree) + 10 * search.wanted]:
        if search.budget.left:
            search.offer_solution(np.append(np.delete(tree, places[at]), edges[at]))


def _rounds(search: Search, root: Bounds | None, budget: Budget) -> Rounds:
    problem = search.problem
    guide = guides(problem, root)[0]
    if walks(search):
        return walk_rounds(search, root, guide, budget)
    if has_degree_path(problem):
        return degree_rounds(search, root, guide, budget)
    if len(problem.weights) > _MOST_EDGES:
        return iter(())
    if problem._spans:
        return _tabu_rounds(search, guide)
    return _annealing_rounds(search)


def walks(search: Search) -> bool:
    """Whether no fast path applies."""
    problem = search.problem
    if has_degree_path(problem):
        return problem.num_vertices > MOST_VERTICES or search.solution is None
    return problem._spans and not (has_pair_path(problem) and problem.num_edges <= _MOST_EDGES)


def _needs(search: Search) -> Needs:
    problem = search.problem
    if walks(search):
        size = problem.num_edges + len(problem._conflicts.pairs)
        return Needs.measured(repair_seconds(problem), 0, 400 * size)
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
