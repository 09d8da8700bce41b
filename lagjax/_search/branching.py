"""How a node splits. In each rule, the children hold all of its feasible trees between them."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from lagjax._bounds.parts import Searchable
from lagjax._bounds.so_far import Bounds
from lagjax._problems import Problem
from lagjax._problems.constraints import Split
from lagjax._problems.fixings import Fixings

_WHOLE = 1e-6


class Child(NamedTuple):
    fixings: Fixings
    bound: float = -math.inf  # its own, if one is known


def children(
    formulation: Searchable, fixings: Fixings, node: Bounds, candidates: int
) -> list[Child]:
    """`fixings` leave an edge free. So many `candidates` are tried by strong branching."""
    problem = formulation.problem
    if (splits := _own_splits(problem, fixings, node)) is not None:
        return [Child(each) for each in applied(problem, fixings, splits)]
    free = np.flatnonzero(fixings.free)
    point = np.asarray(node.primal)[free]
    # An edge near 1 makes a poor branch, as one child barely changes.
    distance = np.abs(point - formulation.branching_value)
    if np.all(np.minimum(point, 1 - point) < _WHOLE):
        distance = -point  # only without one of its edges is there anything new to find
    ranked = free[np.argsort(distance, kind="stable")].tolist()
    if not candidates:
        return [Child(each) for each in dichotomy(problem, fixings, ranked[0])]

    def trial(edge: int) -> list[Child]:
        sides = dichotomy(problem, fixings, edge)
        return [Child(side, _bound(formulation, side, node)) for side in sides]

    trials = map(trial, ranked[:candidates])
    return max(trials, key=lambda pair: min((child.bound for child in pair), default=math.inf))


def dichotomy(problem: Problem, fixings: Fixings, edge: int) -> list[Fixings]:
    return applied(problem, fixings, [Split(forbidden=[edge]), Split(forced=[edge])])


def applied(problem: Problem, fixings: Fixings, splits: Iterable[Split]) -> list[Fixings]:
    """The children with these edges fixed as well, less the infeasible ones."""
    feasible = []
    for split in splits:
        child = Fixings(fixings.forced.copy(), fixings.forbidden.copy())
        child.forced[list(split.forced)] = True
        child.forbidden[list(split.forbidden)] = True
        if settled := problem._propagate(child):
            feasible.append(settled)
    return feasible


def _own_splits(problem: Problem, fixings: Fixings, node: Bounds) -> list[Split] | None:
    """From the first constraint that has a branching of its own, and is violated."""
    if node.prices is None or node.primal is None:
        return None
    for constraint in problem._constraints:
        multipliers = node.prices.by_rows.get(type(constraint))
        if constraint.branches and multipliers is not None:
            _, cheapest = node.prices.cheapest(problem, fixings)
            splits = constraint.splits(fixings, cheapest, node.primal, multipliers)
            if splits is not None:
                return splits
    return None


def _bound(formulation: Searchable, fixings: Fixings, parent: Bounds) -> float:
    """A child's bound under its parent's multipliers (Pereira et al., 2015, §4.3)."""
    if parent.multipliers is None:
        return -math.inf
    confined = formulation.copy()
    confined.fix(fixings)
    return confined.certify(parent.multipliers).bound
