"""The methods of `solve`: each bounds the root, looks for good solutions, and then searches."""

from dataclasses import replace
from typing import Any

import numpy as np

from lagjax import _needs
from lagjax._heuristics.improve import improve, offer_repairs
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
_LEAST_CLIMB = 0.02
_LONGER = 16


def heuristic(search: Search) -> None:
    improve(search, _opening(search, 0.1), search.budget, 100)


def branch_and_bound(search: Search, bound: str | None = None) -> None:
    problem = search.problem
    if isinstance(problem, DegreeTree):
        return _degree_tree(search)
    first = None if bound else _opening(search, 0.1)
    if not search.running:
        return
    bound = bound or _best_bound(search, first)
    method = look_up(problem, bound, BOUNDS)[0]
    needs = method.needs(problem)
    needs.require(bound, search.machine.memory_limit)
    if not search.affords(needs):
        return improve(search, first, search.budget, _patience(search))
    tree = BranchAndBound(search, method.build(problem, None).for_search(), needs)
    root = tree.bound_root(_ROOT_ITERATIONS[bound])
    improve(search, root, search.budget.share(0.2), _patience(search))
    if search.running:
        tree.run(root)


def cutting(search: Search, **options: Any) -> None:
    problem = search.problem
    root = _opening(search, 0.1)
    improve(search, root, search.budget.share(0.15), _patience(search))
    if not (search.running and search.affords(_needs.stable_sets(problem))):
        return
    if isinstance(problem, KStableSet):
        branch_and_cut.stable_set(search, **options)
    elif root:
        branch_and_cut.conflict_free_tree(search, root, **options)
    # SCIP saw the costs to 22 bits. Any further ones are left to the exact search.
    unfinished = search.running and not search.budget.full.is_set()
    if unfinished and suits_sdp(problem, np.inf, search.machine.memory_limit):
        branch_and_bound(search, "cuts" if isinstance(problem, ConflictTree) else "sdp")


def default_solver(problem: Any) -> str:
    size, methods = len(problem.weights), SOLVERS[problem.kind]
    if isinstance(problem, ConflictTree) and not suits_scip(problem) and size <= 1000:
        return "branch-and-bound"
    return first_fitting(methods, size)


def _opening(search: Search, share: float) -> Result | None:
    """The problem's cheap bound if there is time for it, and what can be repaired from it."""
    problem = search.problem
    if isinstance(problem, KStableSet):
        method = BOUNDS["kstab"]["matching"]
        budget = search.budget.share(share)
        if budget.affords(method.needs(problem).seconds):
            search.prove(method.build(problem, budget).lower_bound)
        return None
    name = single_method(problem, search.machine.memory_limit)
    method = BOUNDS[problem.kind][name]
    needs = method.needs(problem)
    root = None
    if search.affords(needs):
        formulation = method.build(problem, None)
        root = bounding.bound_root(search, formulation, needs, _ROOT_ITERATIONS[name], share)
    offer_repairs(search, root)
    return root


def _best_bound(search: Search, first: Result | None) -> str:
    problem = search.problem
    sdp = suits_sdp(problem, search.budget.left, search.machine.memory_limit / 2)
    if isinstance(problem, QuadraticTree):
        near = search.upper_bound - search.lower_bound < 0.02 * abs(search.upper_bound)
        return "sdp" if sdp and not near else "rlt"
    return "sdp" if sdp and not suits_scip(problem) else "cuts"


def _patience(search: Search) -> int:
    """A wide gap means a long search, which a better solution would shorten."""
    gap = (
        1.0
        if search.solution is None
        else (search.upper_bound - search.lower_bound) / (abs(search.upper_bound) or 1)
    )
    return int(np.clip(gap * search.problem._count * 4, 2, 30))


def _is_climbing(search: Search, root: Result) -> bool:
    """Whether the later half of its iterations closed a good part of the gap that is left."""
    if root.status != "iteration_limit":
        return False
    gain = root.history[-1] - root.history[len(root.history) // 2]
    return gain > _LEAST_CLIMB * (search.upper_bound - search.lower_bound)


def _longer_root(search: Search, root: Result) -> Result:
    """Nodes get few iterations each, so they cannot make up for a root that stopped too soon."""
    needs = _needs.degree(search.problem)
    if not search.affords(needs):
        return root
    formulation = Degree(search.problem, None)
    iterations = _LONGER * root.iterations
    return bounding.bound_root(search, formulation, needs, iterations, 0.3, start=root.multipliers)


def _degree_tree(search: Search) -> None:
    """Most edges of a dense graph are fixed at the root, so the search runs on the rest.

    It starts again when a better tree fixes far more of them.
    """
    problem, root = search.problem, _opening(search, 0.3)
    improve(search, root, search.budget.share(0.3), 2)
    if root and search.running and _is_climbing(search, root):
        root = _longer_root(search, root)
        improve(search, root, search.budget.share(0.3), 2)
    while search.running and root and (prices := root._prices):
        if not search.affords(_needs.degree_node(problem)):
            return
        fixed = by_reduced_cost(problem, Fixings.none(problem.num_edges), prices, search.cutoff)
        if not fixed:
            return search.prove(np.inf)
        kept = np.flatnonzero(~fixed.forbidden)
        smaller = DegreeTree(problem.edges[kept], problem.weights[kept], problem.limits)
        own = replace(
            root,
            primal=np.asarray(root.primal)[kept],
            _prices=prices._replace(prices=prices.prices[kept]),
        )
        far = len(kept) > 8 * problem.num_vertices and search.solution is not None
        halfway = (search.upper_bound + bounding.bound_of(root)) / 2 if far else -np.inf
        formulation = Degree(smaller, None, density=np.inf)
        BranchAndBound(search, formulation, _needs.degree_node(smaller), kept).run(
            own, until=halfway
        )
        if search.cut_short:
            return


def _searching(problem: Any) -> _needs.Needs:
    """Twice the memory of its first bound: the other half is for the open nodes."""
    first = BOUNDS[problem.kind][single_method(problem)].needs(problem)
    return first._replace(memory=2 * first.memory)


_ORACLE = BOUNDS["kstab"]["kstab"]
_HEURISTIC = Method(heuristic, needs=_searching)
_CUTTING = Method(cutting, True, _ORACLE.options, 6000, _needs.stable_sets)


def _branching(*bounds: str, most: float = np.inf) -> Method:
    return Method(branch_and_bound, True, {"bound": bounds}, most, _searching)


# The first of each that fits is the default.
SOLVERS: dict[str, dict[str, Method]] = {
    "mstcc": {
        "branch-and-cut": _CUTTING,
        "branch-and-bound": _branching("cuts", "sdp", most=6000),
        "heuristic": _HEURISTIC,
    },
    "qmstp": {"branch-and-bound": _branching("sdp", "rlt", "sec"), "heuristic": _HEURISTIC},
    "dcmst": {"branch-and-bound": _branching("degree"), "heuristic": _HEURISTIC},
    "kstab": {"branch-and-cut": _CUTTING, "heuristic": replace(_HEURISTIC, most=_ORACLE.most)},
    "wcm": {
        "branch-and-cut": Method(
            programs.branch_and_cut, most=200_000, needs=_needs.connected_matching
        ),
        "compact": Method(programs.compact, most=200_000, needs=_needs.connected_matching),
    },
}
