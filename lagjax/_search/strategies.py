"""The general methods of `solve`: each bounds the root, looks for solutions, and then searches."""

from collections.abc import Callable

import numpy as np

from lagjax._bounds.entry import look_up
from lagjax._bounds.linear.degree import DEGREE
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.schedule import fits, single_method, suits_scip, suits_sdp
from lagjax._bounds.so_far import Bounds
from lagjax._search.branch_and_bound import for_nodes
from lagjax._search.degree_search import search_unfixed_edges
from lagjax._search.diving import dive
from lagjax._search.exploration import explore
from lagjax._search.frontier import Plan
from lagjax._search.heuristics.improve import improve, walks
from lagjax._search.roots import bound_root, opening
from lagjax._search.scip_search import MOST_EDGES
from lagjax._search.state import Search

_LEAST_TO_DIVE = 20  # edges of a tree


def heuristic(search: Search) -> None:
    root = opening(search, 0.2)
    _dive_if_it_pays(search, root, 0.5)
    improve(search, root, search.budget, 100)


def branch_and_bound(search: Search, bound: str | None = None) -> None:
    problem = search.problem
    first = None if bound else opening(search, 0.1)
    if not search.running:
        return
    method, _ = look_up(problem, bound or _best_bound(search), BOUNDS)
    needs = method.needs(problem)
    needs.require(method.name, search.machine.memory_limit)
    if not search.affords(needs):
        return improve(search, first, search.budget, _patience(search))
    formulation = method.root_formulation(problem)
    # So that the root runs the nodes' compiled program.
    machine = for_nodes(search.machine, formulation)
    fixings = problem._choice.base_fixings(len(problem.weights))
    root = bound_root(search, method, formulation, method.root_iterations, 0.5, machine, fixings)
    improve(search, root, search.budget.share(0.2), _patience(search))
    if search.running:
        multipliers = root.multipliers
        explore(
            search,
            Plan(method.name, None if multipliers is None else formulation.exported(multipliers)),
        )


def below_root(search: Search, method: str, root: Bounds) -> None:
    """Only branch, from the multipliers that `bound` has found by this method."""
    if method == DEGREE.name:
        search_unfixed_edges(search, root)
    else:
        explore(search, Plan(method, root.multipliers))


def cutting(program: Callable[..., None], exact_bound: str, search: Search, **options: str) -> None:
    """Run a `program` on SCIP, from the root's bounds.

    SCIP sees the costs to 22 bits. Any further ones are left to a search with `exact_bound`.
    """
    problem = search.problem
    # Past SCIP's size, the bound and the heuristic may well be all that there is.
    is_large = len(problem.weights) > MOST_EDGES
    root = opening(search, 0.3 if is_large else 0.1)
    _dive_if_it_pays(search, root, 0.7 if is_large else 0.1)
    improve(search, root, search.budget.share(0.7 if is_large else 0.15), _patience(search))
    if not search.running:
        return
    program(search, root, **options)
    unfinished = search.running and not (search.cut_short or search.budget.full.is_set())
    if unfinished and fits(problem, exact_bound, search.machine.memory_limit):
        branch_and_bound(search, exact_bound)


def _dive_if_it_pays(search: Search, root: Bounds | None, share: float) -> None:
    """Exchanges alone stay far off where rows are broken in many places, and tabu search is out."""
    problem = search.problem
    if walks(search) and problem._pair_costs is None and problem._count >= _LEAST_TO_DIVE:
        dive(search, root, search.budget.share(share))


def _best_bound(search: Search) -> str:
    problem = search.problem
    sdp = suits_sdp(problem, search.budget.left, search.machine.memory_limit / 2)
    if problem._pair_costs is not None:
        near = search.upper_bound - search.lower_bound < 0.02 * abs(search.upper_bound)
        return "sdp" if sdp and not near else "rlt"
    return "sdp" if sdp and not suits_scip(problem) else single_method(problem)


def _patience(search: Search) -> int:
    """A wide gap means a long search, which a better solution would shorten."""
    gap = 1.0
    if search.solution is not None:
        gap = (search.upper_bound - search.lower_bound) / (abs(search.upper_bound) or 1)
    return int(np.clip(gap * search.problem._count * 4, 2, 30))
