"""The fast path of local search for degree limits alone, on a list of candidate edges."""

from collections.abc import Iterator

import numpy as np

from lagjax._bounds.needs import Needs
from lagjax._bounds.so_far import Bounds
from lagjax._problems import Problem
from lagjax._search.heuristics.greedy import degree_tree
from lagjax._search.heuristics.neighbourhoods import Neighbourhoods
from lagjax._search.heuristics.repair import has_degree_path
from lagjax._search.state import Search
from subproblems.host_trees import entry_costs
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices, PerEdge

MOST_VERTICES = 5000  # for the matrix of a tree's cuts
_CANDIDATES_PER_VERTEX = 8
_IDLE_ROUNDS = 4
_MOST_CANDIDATES = 20_000  # a list this long does not grow


def degree_rounds(
    search: Search, root: Bounds | None, costs: PerEdge, budget: Budget
) -> Iterator[list[Indices]]:
    problem = search.problem
    random = search.random
    size = problem.num_vertices
    prices = np.zeros(size) if root is None or root.multipliers is None else root.multipliers
    density = _CANDIDATES_PER_VERTEX
    idle = 0  # rounds since the tree or the list changed
    candidates, reach = _candidates(problem, costs, density)
    noise = 0.2 * reach + 1e-9 * np.ptp(costs)
    tree = search.solution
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
            shakes = noise * random.normal(size=len(candidates)) * random.lognormal(-1, 1)
            shaken = costs.copy()
            shaken[candidates] += shakes
            tree = degree_tree(problem, shaken)


def degree_rounds_needs(problem: Problem) -> Needs:
    entries = 8 * problem.num_vertices**2
    return Needs.measured(2e-7 * problem.num_edges + 1e-8 * entries, 0, 4 * entries)


def polished(
    problem: Problem, tree: Indices | None, node: Bounds, budget: Budget
) -> Indices | None:
    """A node's repaired tree after a descent, which only the repair for degree limits lacks."""
    if tree is None or node.prices is None or node.multipliers is None:
        return tree
    if not has_degree_path(problem) or problem.num_vertices > MOST_VERTICES:
        return tree
    candidates, _ = _candidates(problem, node.prices.prices, _CANDIDATES_PER_VERTEX)
    state = Neighbourhoods(problem, tree, candidates, node.multipliers)
    state.descend(list(state.cuts), budget)
    return state.tree


def _candidates(problem: Problem, costs: PerEdge, density: int) -> tuple[Indices, float]:
    """The edges nearest to entering the cheapest tree, and their typical distance from it."""
    entry = entry_costs(problem.num_vertices, problem.edges, costs, problem._cheapest(costs))
    count = min(density * problem.num_vertices, len(entry) - 1)
    candidates = np.argpartition(entry, count)[: count + 1]
    return candidates, float(np.median(np.abs(entry[candidates])))
