"""The fast path of branch-and-bound for degree limits alone.

Most edges of a dense graph are fixed at the root, so the search runs on the rest. It starts again
when a better tree fixes far more of them.
"""

import math

import numpy as np

from lagjax._bounds.linear.degree import DEGREE, Degree
from lagjax._bounds.so_far import Bounds, Prices
from lagjax._problems.fixings import Fixings
from lagjax._proofs.steps import Step
from lagjax._search.exploration import abandon, explore
from lagjax._search.frontier import Plan
from lagjax._search.heuristics.improve import improve
from lagjax._search.reasons import bounding
from lagjax._search.reduced_costs import priced
from lagjax._search.roots import bound_root, opening
from lagjax._search.state import Search

_LEAST_CLIMB = 0.02
_LONGER = 16
_FAR = 8  # edges left for each vertex, past which a better tree is worth a new start


def degree_search(search: Search, bound: str = DEGREE.name) -> None:
    root = opening(search, 0.3)
    improve(search, root, search.budget.share(0.3), 2)
    if root is None:
        return
    if search.running and _is_climbing(search, root):
        root = _longer_root(search, root)
        improve(search, root, search.budget.share(0.3), 2)
    search_unfixed_edges(search, root)


def search_unfixed_edges(search: Search, root: Bounds) -> None:
    needs = DEGREE.node_needs(search.problem)
    while search.running and root.prices and search.affords(needs):
        if search.frontier:
            abandon(search)
        _search_once(search, root, root.prices)
        if search.cut_short:
            return


def _search_once(search: Search, root: Bounds, prices: Prices) -> None:
    problem = search.problem
    none = Fixings.none(problem.num_edges)
    bound, cheapest = prices.cheapest(problem, None)
    if bound > search.cutoff:
        search.record(bounding((), DEGREE.checker, root))
        return search.prove(bound)
    fixings = none.forbidding(priced(problem, none, prices, cheapest, search.cutoff).forbidden)
    opening = [*bounding((), DEGREE.checker, root, (none, fixings)), Step("narrow")]
    kept = np.flatnonzero(~fixings.forbidden)
    far = len(kept) > _FAR * problem.num_vertices and search.solution is not None
    halfway = (search.upper_bound + root.lower_bound) / 2 if far else -math.inf
    explore(search, Plan(DEGREE.name, root.multipliers, kept), opening, halfway)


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
    return bound_root(search, DEGREE, formulation, iterations, 0.3, start=root.multipliers)
