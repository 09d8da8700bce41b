"""Each problem's local search, in rounds that go on until they stop paying."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from lagjax import _needs
from lagjax._heuristics import greedy
from lagjax._heuristics.neighbourhoods import Neighbourhoods
from lagjax._heuristics.repair import (
    LATEST_REPAIR,
    as_quadratic,
    construct,
    guides,
    repair,
    repair_seconds,
)
from lagjax._heuristics.tabu import Tabu
from lagjax._incumbent import Search
from lagjax._problems import DegreeTree, KStableSet
from subproblems._bitsets import adjacency_matrix
from subproblems._clock import Budget
from subproblems._host_trees import entry_costs
from subproblems.kstab._annealing import Annealer

Rounds = Iterator[list[np.ndarray]]

_MOST_EDGES = 12_000  # for a matrix over all pairs
_MOST_VERTICES = 5000  # for the cuts of a dcmst tree
_CANDIDATES_PER_VERTEX = 8
_IDLE_ROUNDS = 4
_MOST_CANDIDATES = 20_000  # a list this long does not grow
_ENTRIES_PER_ROUND = 3e8  # a fraction of a second, so that limits hold


def improve(search: Search, root: Any, budget: Budget, patience: int) -> None:
    """Stop after `patience` rounds with no better solution, and twice as many as found the best.

    `root` is the result of a relaxation, which guides the starts.
    """
    problem = search.problem
    costs = guides(problem, root and root._prices, root and root.primal)
    offer_repairs(search, root)
    needs = _needs.local_search(problem)
    if search.closed or not budget.affords(needs.seconds):
        return
    if not needs.fits(search.machine.memory_limit):
        return
    if isinstance(problem, DegreeTree):
        rounds = _degree_rounds(search, root, costs[0], budget)
    elif len(problem.weights) > _MOST_EDGES:
        return
    else:
        rounds = (_stable_rounds if isinstance(problem, KStableSet) else _tabu_rounds)(
            search, costs
        )
    done = last = 0
    while not search.closed and budget.left and done < patience + 3 * last:
        if (found := next(rounds, None)) is None:
            return
        done += 1
        last = done if any([search.offer(each) for each in found]) else last  # noqa: C419


def offer_repairs(search: Search, root: Any) -> None:
    """The first may start a little past the time limit, since a solution is worth the wait."""
    problem = search.problem
    seconds = repair_seconds(problem) - (LATEST_REPAIR if search.solution is None else 0)
    for guide in guides(problem, root and root._prices, root and root.primal):
        if not search.closed and search.budget.affords(seconds):
            search.offer(repair(problem, guide))
            seconds = repair_seconds(problem)


def _tabu_rounds(search: Search, costs: list[np.ndarray]) -> Rounds:
    """Each search goes on where it ended, but for one that starts anew near the relaxation."""
    problem, random, strictness = search.problem, search.random, 1.0
    tabu, ranks = Tabu(problem, *as_quadratic(problem)), np.argsort(np.argsort(costs[0]))
    moves = int(
        min(20 * problem._count, _ENTRIES_PER_ROUND / (tabu.width * math.prod(tabu.sizes)) + 1)
    )

    def fresh() -> np.ndarray:
        return construct(problem, (ranks + problem._count) * random.lognormal(0, 0.3, len(ranks)))

    trees = [construct(problem, costs[0]), *(fresh() for _ in range(tabu.width - 1))]
    while True:
        found, trees = tabu.run(trees, moves, strictness, random)
        strictness = max(strictness / 1.2, 0.6) if found else min(strictness * 1.1, 1e5)
        if random.random() < 0.05 * tabu.width:
            again = search.solution is not None and random.random() < 0.5
            trees[random.integers(len(trees))] = search.solution if again else fresh()  # type: ignore[assignment]
        yield sorted(found, key=problem.cost)[:1]


def _degree_rounds(search: Search, root: Any, costs: np.ndarray, budget: Budget) -> Rounds:
    problem, random = search.problem, search.random
    if (size := problem.num_vertices) > _MOST_VERTICES:
        return
    prices = np.zeros(size) if root is None or root.multipliers is None else root.multipliers
    density = _CANDIDATES_PER_VERTEX
    idle = 0  # rounds since the tree or the list changed
    (candidates, reach), tree = _candidates(problem, costs, density), search.solution
    noise = 0.2 * reach + 1e-9 * np.ptp(costs)
    while True:
        before = search.upper_bound
        if tree is None:
            yield []
        else:
            state = Neighbourhoods(problem, tree, candidates, prices)
            state.descend(list(state.cuts), budget)
            state.shake_and_descend(min(size // 4, 50), random, budget)
            yield [state.tree]
        # The list is failing if it is stuck, and an edge outside it could be in a better tree.
        idle = idle + 1 if search.upper_bound == before else 0
        stuck = idle >= _IDLE_ROUNDS and len(candidates) < min(problem.num_edges, _MOST_CANDIDATES)
        if stuck and 2 * reach < search.upper_bound - search.lower_bound:
            density *= 2
            idle = 0
            candidates, reach = _candidates(problem, costs, density)
        tree = search.solution
        if tree is None or random.random() < 0.5:
            shaken = costs.copy()
            shaken[candidates] += (
                noise * random.normal(size=len(candidates)) * random.lognormal(-1, 1)
            )
            tree = greedy.degree_tree(problem, shaken)


def polished(problem: Any, tree: np.ndarray | None, node: Any, budget: Budget) -> np.ndarray | None:
    """A node's repaired tree after a descent, which only dcmst still lacks."""
    if (
        tree is None
        or not isinstance(problem, DegreeTree)
        or problem.num_vertices > _MOST_VERTICES
        or not node._prices
    ):
        return tree
    state = Neighbourhoods(
        problem, tree, _candidates(problem, node._prices.prices)[0], node.multipliers
    )
    state.descend(list(state.cuts), budget)
    return state.tree


def _candidates(
    problem: DegreeTree, costs: np.ndarray, density: int = _CANDIDATES_PER_VERTEX
) -> tuple[np.ndarray, float]:
    """The edges nearest to entering the cheapest tree, and their typical distance from it."""
    entry = entry_costs(problem.num_vertices, problem.edges, costs, problem._cheapest(costs))
    count = min(density * problem.num_vertices, len(entry) - 1)
    candidates = np.argpartition(entry, count)[: count + 1]
    return candidates, float(np.median(np.abs(entry[candidates])))


def _stable_rounds(search: Search, costs: list[np.ndarray]) -> Rounds:
    problem = search.problem
    annealer = Annealer(adjacency_matrix(problem.num_vertices, problem.edges), problem.k)
    starts = np.zeros((4, problem.num_vertices), bool)
    sweeps = annealer.affordable_sweeps(200)
    while True:
        found = annealer.run(problem.weights, starts, sweeps, [0.1, 0.2, 0.3, 0.6], search.random)
        yield [np.flatnonzero(each) for each in found]
