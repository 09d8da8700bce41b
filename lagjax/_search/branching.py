"""How a node splits. In each rule, the children hold all of its feasible trees between them."""

import copy
from typing import Any

import numpy as np

from lagjax._problems import DegreeTree
from lagjax._relaxations.fixings import Fixings
from lagjax._relaxations.formulation import Formulation
from lagjax._result import Result
from lagjax._search.fixing import propagate

Child = tuple[float, Fixings]  # with a bound of its own, if one is known


def split(problem: Any, fixings: Fixings, forced: Any = (), forbidden: Any = ()) -> list[Fixings]:
    """The child with these edges fixed as well, unless it is infeasible."""
    child = Fixings(fixings.forced.copy(), fixings.forbidden.copy())
    child.forced[list(forced)], child.forbidden[list(forbidden)] = True, True
    return [settled] if (settled := propagate(problem, child)) else []


def dichotomy(problem: Any, fixings: Fixings, edge: int) -> list[Fixings]:
    return split(problem, fixings, forbidden=[edge]) + split(problem, fixings, forced=[edge])


def disjunction(
    problem: DegreeTree, fixings: Fixings, tree: np.ndarray, primal: np.ndarray, prices: Any
) -> list[Fixings] | None:
    """Andrade and Freitas' Proposition 2.2, on the least violated vertex; None if there is none.

    Child j forces the vertex's first j − 1 edges and forbids the next. The paper drops child d + 1,
    but that one forces only d edges, and is feasible.
    """
    excess = problem._degrees(tree) - problem.limits
    if excess.max() <= 0:
        return None
    # Among ties, the vertex with the most at stake: a high multiplier and fractional edges.
    doubt = np.bincount(problem.edges.ravel(), np.minimum(primal, 1 - primal).repeat(2))
    vertex = np.lexsort((-doubt * prices, np.where(excess > 0, excess, np.inf)))[0]
    star = tree[(problem.edges[tree] == vertex).any(axis=1) & fixings.free[tree]]
    star = star[np.argsort(primal[star], kind="stable")]
    room = len(star) - excess[vertex]
    return [c for at in range(room + 1) for c in split(problem, fixings, star[:at], [star[at]])]


def children(
    formulation: Formulation, fixings: Fixings, result: Result, candidates: int
) -> list[Child]:
    """`fixings` leave an edge free, `result` is the node's bound, and so many `candidates` are
    tried by strong branching."""
    problem, free = formulation.problem, np.flatnonzero(fixings.free)
    point = np.asarray(result.primal)[free]
    if isinstance(problem, DegreeTree) and result._prices:
        tree = result._prices.cheapest(problem, fixings)[1]
        if (
            found := disjunction(
                problem, fixings, tree, np.asarray(result.primal), result.multipliers
            )
        ) is not None:
            return [(-np.inf, child) for child in found]
    # An edge near 1 makes a poor branch, as one child barely changes.
    ranked = free[np.argsort(np.abs(point - formulation.branching_value), kind="stable")].tolist()
    if not candidates:
        return [(-np.inf, child) for child in dichotomy(problem, fixings, ranked[0])]
    trials = [
        [(_bound(formulation, child, result), child) for child in dichotomy(problem, fixings, edge)]
        for edge in ranked[:candidates]
    ]
    return max(trials, key=lambda pair: min((bound for bound, _ in pair), default=np.inf))


def _bound(formulation: Formulation, fixings: Fixings, result: Result) -> float:
    """A child's bound under its parent's multipliers (Pereira et al., 2015, §4.3)."""
    if result.multipliers is None:
        return -np.inf
    confined = copy.copy(formulation)
    confined.fix(fixings)
    return confined.certify(result.multipliers).bound
