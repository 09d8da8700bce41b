"""The methods of `solve`: each bounds the root, looks for good solutions, and then searches."""

import dataclasses
from typing import Any

import numpy as np

from lagjax._heuristics.improve import improve
from lagjax._heuristics.repair import guides, repair
from lagjax._incumbent import Search
from lagjax._matchings import programs
from lagjax._methods import BOUNDS, Method, first_fitting, look_up
from lagjax._portfolio import single_method, suits_scip, suits_sdp
from lagjax._problems import ConflictTree, DegreeTree, KStableSet, QuadraticTree
from lagjax._relaxations.degree import Degree
from lagjax._relaxations.fixings import Fixings
from lagjax._result import Result
from lagjax._search import bounding, branch_and_cut
from lagjax._search.branch_and_bound import BranchAndBound
from lagjax._search.fixing import by_reduced_cost

_ROOT_ITERATIONS = {
    "sdp": 300,
    "rlt": 700,
    "sec": 700,
    "cuts": 700,
    "conflicts": 700,
    "degree": 6300,
}


def heuristic(search: Search) -> None:
    improve(search, _opening(search, 0.1), search.budget, 100)


def branch_and_bound(search: Search, bound: str | None = None) -> None:
    problem = search.problem
    if isinstance(problem, DegreeTree):
        return _degree_tree(search)
    first = None if bound else _opening(search, 0.1)
    if search.running:
        bound = bound or _best_bound(search, first)
        tree = BranchAndBound(search, look_up(problem, bound, BOUNDS)[0].build(problem, None))
        root = tree.bound_root(_ROOT_ITERATIONS[bound])
        improve(search, root, search.budget.share(0.2), _patience(search))
        if search.running:
            tree.run(root)


def cutting(search: Search, **options: Any) -> None:
    root = _opening(search, 0.1)
    improve(search, root, search.budget.share(0.15), _patience(search))
    if search.running and isinstance(search.problem, KStableSet):
        branch_and_cut.stable_set(search, **options)
    elif search.running and root:
        branch_and_cut.conflict_free_tree(search, root, **options)
    # SCIP saw the costs to 22 bits. Any further ones are left to the exact search.
    if search.running and suits_sdp(search.problem, np.inf):
        branch_and_bound(search, "cuts" if root else "sdp")


def default_solver(problem: Any) -> str:
    size, methods = len(problem.weights), SOLVERS[problem.kind]
    if isinstance(problem, ConflictTree) and not suits_scip(problem) and size <= 1000:
        return "branch-and-bound"
    return first_fitting(methods, size)


def _opening(search: Search, share: float) -> Result | None:
    """The problem's cheap bound, and what can be repaired from it."""
    problem = search.problem
    if isinstance(problem, KStableSet):
        search.prove(
            BOUNDS["kstab"]["matching"].build(problem, search.budget.share(share)).lower_bound
        )
        return None
    name = single_method(problem)
    formulation = BOUNDS[problem.kind][name].build(problem, None)
    root = bounding.bound_root(search, formulation, _ROOT_ITERATIONS[name], share)
    for guide in guides(problem, root._prices, root.primal):
        if not search.closed:
            search.offer(repair(problem, guide))
    return root


def _best_bound(search: Search, first: Result | None) -> str:
    problem = search.problem
    if isinstance(problem, QuadraticTree):
        near = search.upper_bound - search.lower_bound < 0.02 * abs(search.upper_bound)
        return "sdp" if suits_sdp(problem, search.budget.left) and not near else "rlt"
    return "sdp" if suits_sdp(problem, search.budget.left) and not suits_scip(problem) else "cuts"


def _patience(search: Search) -> int:
    """A wide gap means a long search, which a better solution would shorten."""
    gap = (
        1.0
        if search.solution is None
        else (search.upper_bound - search.lower_bound) / (abs(search.upper_bound) or 1)
    )
    return int(np.clip(gap * search.problem._count * 4, 2, 30))


def _degree_tree(search: Search) -> None:
    """Most edges of a dense graph are fixed at the root, so the search runs on the rest.

    It starts again when a better tree fixes far more of them.
    """
    problem, root = search.problem, _opening(search, 0.3)
    improve(search, root, search.budget.share(0.3), 2)
    while search.running and root and (prices := root._prices):
        fixed = by_reduced_cost(problem, Fixings.none(problem.num_edges), prices, search.cutoff)
        if not fixed:
            return search.prove(np.inf)
        kept = np.flatnonzero(~fixed.forbidden)
        smaller = DegreeTree(problem.edges[kept], problem.weights[kept], problem.limits)
        own = dataclasses.replace(
            root,
            primal=np.asarray(root.primal)[kept],
            _prices=prices._replace(prices=prices.prices[kept]),
        )
        far = len(kept) > 8 * problem.num_vertices and search.solution is not None
        halfway = (search.upper_bound + bounding.bound_of(root)) / 2 if far else -np.inf
        BranchAndBound(search, Degree(smaller, None, priced=False), kept).run(own, until=halfway)


_ORACLE = BOUNDS["kstab"]["kstab"]
_HEURISTIC, _CUTTING = Method(heuristic), Method(cutting, True, _ORACLE.options, 6000)

# The first of each that fits is the default.
SOLVERS: dict[str, dict[str, Method]] = {
    "mstcc": {
        "branch-and-cut": _CUTTING,
        "branch-and-bound": Method(branch_and_bound, True, {"bound": ("cuts", "sdp")}, 6000),
        "heuristic": _HEURISTIC,
    },
    "qmstp": {
        "branch-and-bound": Method(branch_and_bound, True, {"bound": ("sdp", "rlt", "sec")}),
        "heuristic": _HEURISTIC,
    },
    "dcmst": {
        "branch-and-bound": Method(branch_and_bound, True, {"bound": ("degree",)}),
        "heuristic": _HEURISTIC,
    },
    "kstab": {"branch-and-cut": _CUTTING, "heuristic": Method(heuristic, most=_ORACLE.most)},
    "wcm": {
        "branch-and-cut": Method(programs.branch_and_cut, most=200_000),
        "compact": Method(programs.compact, most=200_000),
    },
}
