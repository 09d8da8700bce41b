"""The fast path of branch-and-bound for degree limits alone.

Most edges of a dense graph are fixed at the root, so the search runs on the rest. It starts again
when a better tree fixes far more of them.
"""

import math
from dataclasses import replace

import numpy as np

from lagjax._bounds.linear.degree import DEGREE, Degree
from lagjax._bounds.needs import Needs
from lagjax._bounds.so_far import Bounds, Prices
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax._search.branch_and_bound import BranchAndBound
from lagjax._search.heuristics.improve import improve
from lagjax._search.reduced_costs import by_reduced_cost
from lagjax._search.roots import bound_root, opening
from lagjax._search.state import Search

_LEAST_CLIMB = 0.02
_LONGER = 16


def degree_search(search: Search, bound: str = DEGREE.name) -> None:
    root = opening(search, 0.3)
    improve(search, root, search.budget.share(0.3), 2)
    if root is None:
        return
    if search.running and _is_climbing(search, root):
        root = _longer_root(search, root)
        improve(search, root, search.budget.share(0.3), 2)
    while search.running and root.prices and search.affords(_node_needs(search.problem)):
        _search_unfixed_edges(search, root, root.prices)
        if search.cut_short:
            return


def _search_unfixed_edges(search: Search, root: Bounds, prices: Prices) -> None:
    problem = search.problem
    fixings = by_reduced_cost(problem, Fixings.none(problem.num_edges), prices, search.cutoff)
    if fixings is None:
        return search.prove(math.inf)
    kept = np.flatnonzero(~fixings.forbidden)
    smaller = problem._restricted(~fixings.forbidden)
    own_prices = prices._replace(prices=prices.prices[kept])
    own_root = replace(root, primal=np.asarray(root.primal)[kept], prices=own_prices)
    far = len(kept) > 8 * problem.num_vertices and search.solution is not None
    halfway = (search.upper_bound + root.lower_bound) / 2 if far else -math.inf
    formulation = Degree(smaller, None, density=math.inf)
    BranchAndBound(search, formulation, _node_needs(smaller), kept).run(own_root, until=halfway)


def _is_climbing(search: Search, root: Bounds) -> bool:
    """Whether the later half of its iterations closed a good part of the gap that is left."""
    if root.status != "iteration_limit":
        return False
    gain = root.history[-1] - root.history[len(root.history) // 2]
    return gain > _LEAST_CLIMB * (search.upper_bound - search.lower_bound)


def _longer_root(search: Search, root: Bounds) -> Bounds:
    """Nodes get few iterations each, so they cannot make up for a root that stopped too soon."""
    needs = DEGREE.needs(search.problem)
    if not search.affords(needs):
        return root
    formulation = Degree(search.problem, None)
    iterations = _LONGER * root.iterations
    return bound_root(search, formulation, needs, iterations, 0.3, start=root.multipliers)


def _node_needs(problem: Problem) -> Needs:
    """A node also works out reduced costs, and splits."""
    needs = DEGREE.needs(problem)
    return needs._replace(opening=needs.opening + 6 * needs.closing)
