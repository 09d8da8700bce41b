"""The methods of `solve`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from lagjax._bounds.decomposition.stable_side import KSTAB
from lagjax._bounds.entry import Entry, Table, by_name, entries_for, first_fitting
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.needs import Needs
from lagjax._bounds.polyhedral.upper_bound import MATCHING_LP
from lagjax._bounds.schedule import single_method, suits_scip
from lagjax._problems import Problem
from lagjax._search import strategies
from lagjax._search.best_trees import list_trees
from lagjax._search.degree_search import degree_search
from lagjax._search.matchings import programs
from lagjax._search.scip_search import MOST_EDGES, constrained_tree, stable_set


@dataclass(frozen=True, kw_only=True)
class Solver(Entry):
    run: Callable[..., None]  # of a `Search` and the options
    # As the default, for so many solutions.
    suits: Callable[[Problem, int], bool] = lambda problem, wanted: True


BRANCH_AND_BOUND = "branch-and-bound"
_MOST_RESTARTS = 10  # SCIP starts again for each solution, and from here on that costs too much


def default_solver(problem: Problem, wanted: int) -> str:
    solvers = entries_for(problem, SOLVERS)
    suited = {name: solver for name, solver in solvers.items() if solver.suits(problem, wanted)}
    return first_fitting(problem, suited)


def _search_needs(problem: Problem) -> Needs:
    """Twice the memory of its first bound: the other half is for the open nodes."""
    first = entries_for(problem, BOUNDS)[single_method(problem)].needs(problem)
    return first._replace(memory=2 * first.memory)


def _branching(kind: str) -> Solver:
    """It offers each bound that can search."""
    bounds = tuple(name for name, method in BOUNDS[kind].items() if method.searches)
    return Solver(
        name=BRANCH_AND_BOUND,
        run=strategies.branch_and_bound,
        needs=_search_needs,
        options={"bound": bounds},
    )


def _cutting(program: Callable[..., None], exact_bound: str) -> Solver:
    return Solver(
        name="branch-and-cut",
        run=partial(strategies.cutting, program, exact_bound),
        needs=KSTAB.needs,
        options=KSTAB.options,
        most=MOST_EDGES,
    )


def _cutting_trees(exact_bound: str) -> Solver:
    """SCIP only sees the edges that the root's bound leaves, so there is no limit on the rest."""

    def needs(problem: Problem) -> Needs:
        return KSTAB.needs(problem) if problem.num_edges <= MOST_EDGES else _search_needs(problem)

    solver = _cutting(constrained_tree, exact_bound)
    return replace(solver, needs=needs, most=math.inf, suits=_suits_cutting, takes_pair_costs=False)


def _matching(name: str, run: Callable[..., None]) -> Solver:
    return Solver(name=name, run=run, needs=MATCHING_LP.needs, most=MATCHING_LP.most)


def _suits_cutting(problem: Problem, wanted: int) -> bool:
    """On a larger instance, `sdp` is too slow for a search as well."""
    return wanted <= _MOST_RESTARTS and (suits_scip(problem) or problem.num_edges > 1000)


_RANKING = Solver(
    name="ranking",
    run=list_trees,
    needs=lambda problem: Needs.measured(1e-6 * problem.num_edges, 0, 200 * problem.num_edges),
    suits=lambda problem, wanted: wanted > 1 and not problem._rows,
    takes_pair_costs=False,
)
_HEURISTIC = Solver(name="heuristic", run=strategies.heuristic, needs=_search_needs)

# The first of each that suits and fits is the default.
SOLVERS: Table[Solver] = {
    "mstcc": by_name(_cutting_trees("cuts"), _branching("mstcc"), _HEURISTIC),
    "tree": by_name(_RANKING, _cutting_trees("linear"), _branching("tree"), _HEURISTIC),
    "qmstp": by_name(_branching("qmstp"), _HEURISTIC),
    "dcmst": by_name(replace(_branching("dcmst"), run=degree_search), _HEURISTIC),
    "kstab": by_name(_cutting(stable_set, "sdp"), replace(_HEURISTIC, most=KSTAB.most)),
    "wcm": by_name(
        _matching("branch-and-cut", programs.branch_and_cut),
        _matching("compact", programs.compact),
    ),
}
