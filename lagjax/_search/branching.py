"""How a node splits: along a chain of edges, so that its children share out all of its trees."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lagjax._bounds.parts import Searchable
from lagjax._bounds.so_far import Bounds
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings

_WHOLE = 1e-6


def children(fixings: Fixings, chain: Sequence[int]) -> Iterator[Fixings]:
    """Child j has the first j edges, and lacks the next. The last child has them all."""
    for place in range(len(chain) + 1):
        child = Fixings(fixings.forced.copy(), fixings.forbidden.copy())
        child.forced[list(chain[:place])] = True
        child.forbidden[list(chain[place : place + 1])] = True
        yield child


def chain_for(
    formulation: Searchable, bounded: Fixings, found: Bounds, fixings: Fixings, candidates: int
) -> list[int]:
    """The node was `bounded`, and now has these `fixings`, which leave an edge free.

    So many `candidates` are tried by strong branching.
    """
    problem = formulation.problem
    if (chain := _own_chain(problem, fixings, found)) is not None:
        return chain
    free = np.flatnonzero(fixings.free)
    point = np.asarray(found.primal)[free]
    merits = formulation.merits(bounded, found)[free]
    if np.all(np.minimum(point, 1 - point) < _WHOLE):
        merits = point  # only without one of its edges is there anything new to find
    ranked = free[np.argsort(-merits, kind="stable")].tolist()

    def weaker_side(edge: int) -> float:
        return min(_bound(formulation, side, found) for side in children(fixings, [edge]))

    return [max(ranked[:candidates], key=weaker_side) if candidates else ranked[0]]


def _own_chain(problem: Problem, fixings: Fixings, found: Bounds) -> list[int] | None:
    """From the first constraint that has a branching of its own, and is violated."""
    if found.prices is None or found.primal is None:
        return None
    for constraint in problem._constraints:
        multipliers = found.prices.by_rows.get(type(constraint))
        if constraint.branches and multipliers is not None:
            _, cheapest = found.prices.cheapest(problem, fixings)
            chain = constraint.chain(fixings, cheapest, found.primal, multipliers)
            if chain is not None:
                return chain
    return None


def _bound(formulation: Searchable, child: Fixings, parent: Bounds) -> float:
    """A child's bound under its parent's multipliers (Pereira et al., 2015, §4.3)."""
    if (fixings := formulation.problem._propagate(child)) is None:
        return math.inf
    if parent.multipliers is None:
        return -math.inf
    confined = formulation.copy()
    confined.fix(fixings)
    return confined.certify(parent.multipliers).bound
