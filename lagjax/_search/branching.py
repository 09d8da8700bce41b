"""Define the branching rules, which split a node so that its children share all its solutions."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagjax._bounds.formulation import Searchable
from lagjax._bounds.so_far import Bounds
from lagjax._model import Fixings, Rows, StandardModel
from lagjax._search.state import PseudoCosts
from subproblems.support.shapes import Indices, PerVariable

_WHOLE = 1e-6  # A variable this near to 0 or 1 in the average point is not fractional.


class Parent(NamedTuple):
    """A parent is a node that has been bounded, and is to be split."""

    formulation: Searchable
    bounded: Fixings  # The node had these fixings when it was bounded.
    fixings: Fixings  # It has these now, and they leave a variable free.
    bounds: Bounds
    learnt: PseudoCosts | None
    candidates: int  # Strong branching may try this many variables.

    @property
    def point(self) -> PerVariable:
        """Return the average solution from the parent's bound."""
        return np.asarray(self.bounds.primal)


class Split(NamedTuple):
    """A split holds a node's children, and the step of the proof that makes them."""

    choice: int  # The split decides this variable or arc.
    share: float  # That choice has this value in the parent's average point.
    children: Iterable[Fixings]
    step: str
    arrays: dict[str, Indices]


@dataclass(frozen=True, kw_only=True)
class Branching:
    """A branching rule splits a node. It may decline, and then the next that applies is asked."""

    name: str
    applies: Callable[[StandardModel], bool]
    split: Callable[[Parent], Split | None]
    # This gives the number of choices that it learns pseudo-costs for, if any.
    choices: Callable[[StandardModel], int] | None = None


def children(fixings: Fixings, chain: Sequence[int]) -> Iterator[Fixings]:
    """Yield the children along a chain: child j has its first j variables, and lacks the next."""
    for place in range(len(chain) + 1):
        child = Fixings(fixings.forced.copy(), fixings.forbidden.copy())
        child.forced[list(chain[:place])] = True
        child.forbidden[list(chain[place : place + 1])] = True
        yield child


def _along(parent: Parent, chain: Sequence[int]) -> Split:
    """Split a node along a chain of its free variables."""
    each = children(parent.fixings, chain)
    return Split(chain[0], float(parent.point[chain[0]]), each, "split", {"edges": np.array(chain)})


def _on_an_arc(parent: Parent) -> Split:
    """Split a network: a vertex leaves either by one arc, at any load, or by one of its others."""
    assert parent.learnt
    oracle = parent.formulation.model.loads
    shares = oracle.shares(parent.fixings, parent.point)
    arc, first, second = oracle.parts(parent.fixings, parent.learnt.merits(shares) + 1e-9 * shares)
    masks = (np.bincount(side, minlength=oracle.size) > 0 for side in (first, second))
    arrays = {"first": first, "second": second}
    return Split(arc, float(shares[arc]), map(parent.fixings.forbidding, masks), "part", arrays)


def _on_a_violation(parent: Parent) -> Split | None:
    """Ask the first constraint that has a branching of its own, and is violated."""
    model = parent.formulation.model
    if (prices := parent.bounds.prices) is None:
        return None
    for constraint in model.constraints:
        multipliers = prices.by_rows.get(type(constraint), np.empty(0))
        if constraint.branches and (len(multipliers) or not isinstance(constraint, Rows)):
            _, cheapest = prices.cheapest(model, parent.fixings)
            chain = constraint.chain(parent.fixings, cheapest, parent.point, multipliers)
            if chain is not None:
                return _along(parent, chain)
    return None


def _by_pseudo_costs(parent: Parent) -> Split:
    """Branch on the variable that promises most by the gains of earlier branches."""
    assert parent.learnt
    return _on_the_best(parent, parent.learnt.merits(np.clip(parent.point, 0, 1)))


def _by_the_bounds_merits(parent: Parent) -> Split:
    """Branch on the variable that the bound's own method rates highest."""
    return _on_the_best(parent, parent.formulation.merits(parent.bounded, parent.bounds))


def _on_the_best(parent: Parent, merits: PerVariable) -> Split:
    """Split on the free variable with the best merits, or on the strongest of the best few."""
    free = np.flatnonzero(parent.fixings.free)
    point = parent.point[free]
    # At a whole point, only without one of its variables is there anything new to find.
    is_whole = np.all(np.minimum(point, 1 - point) < _WHOLE)
    ranked = free[np.argsort(-(point if is_whole else merits[free]), kind="stable")].tolist()

    def weaker_side(variable: int) -> float:
        return min(_bound(parent, side) for side in children(parent.fixings, [variable]))

    tried = ranked[: parent.candidates]
    return _along(parent, [max(tried, key=weaker_side) if tried else ranked[0]])


def _bound(parent: Parent, child: Fixings) -> float:
    """Return a child's bound under its parent's multipliers (Pereira et al., 2015, §4.3)."""
    if (fixings := parent.formulation.model.propagate(child)) is None:
        return math.inf
    if parent.bounds.multipliers is None:
        return -math.inf
    return parent.formulation.confined(fixings).certify(parent.bounds.multipliers).bound


BRANCHINGS = [
    Branching(
        name="arc",
        applies=lambda model: model.has_loads,
        split=_on_an_arc,
        choices=lambda model: len(model.loads.arcs),
    ),
    Branching(
        name="violation",
        applies=lambda model: any(each.branches for each in model.constraints),
        split=_on_a_violation,
    ),
    Branching(
        name="pseudo-costs",
        applies=lambda model: model.is_general,
        split=_by_pseudo_costs,
        choices=lambda model: model.num_variables,
    ),
    Branching(name="merits", applies=lambda model: True, split=_by_the_bounds_merits),
]
