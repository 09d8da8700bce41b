"""Replay a search, one step at a time.

Every feasible tree is always in an open node, or in a leaf: each step either parts a node's trees,
or shows that some are not feasible. So the least bound over the leaves and the open nodes holds for
all of them, whatever the steps are.
"""

import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lagjax._proofs.referee import Refuted, pair_duals, row_duals, sdp_dual
from lagjax._proofs.referee.arithmetic import Exact, add_down
from lagjax._proofs.referee.arrays import floats, indices, whole_numbers
from lagjax._proofs.referee.consequences import consequences, excludes
from lagjax._proofs.referee.cycles import exchanges
from lagjax._proofs.referee.feasibility import cost_if_feasible
from lagjax._proofs.referee.instance import Instance
from lagjax._proofs.referee.row_duals import Term
from lagjax._proofs.referee.textbook import forest
from lagjax._proofs.steps import Address, Step
from subproblems.support.shapes import Indices

_TERMS: dict[str | None, Callable[[Instance, np.ndarray], Term]] = {
    "cuts": row_duals.table_term,
    "linear": row_duals.table_term,
    "degree": row_duals.degree_term,
    "rlt": pair_duals.rlt_term,
}
_NONE = np.empty(0, int)


class _Open(NamedTuple):
    bits: np.ndarray  # the masks of its forced and forbidden edges, packed
    bound: Exact


def searched(instance: Instance, steps: Iterable[Step]) -> Exact:
    """The bound that the steps prove."""
    tree = _Tree(instance, -math.inf)
    for number, step in enumerate(steps):
        try:
            if step.kind == "restart":
                tree = _Tree(instance, tree.bound())
            else:
                tree.take(step)
        except Refuted as error:
            raise Refuted(
                f"step {number} of its search, at node {list(step.node)}: {error}"
            ) from None
    return tree.bound()


class _Tree:
    """It holds only the open nodes, and the least bound of a leaf."""

    def __init__(self, instance: Instance, bound: Exact) -> None:
        self.whole = instance
        self.instance = instance  # until it is narrowed
        self.ceiling: Exact | None = None
        self.least: Exact = math.inf
        self.open: dict[Address, _Open] = {}
        self._keep((), instance, bound)

    def bound(self) -> Exact:
        least = min([self.least, *(node.bound for node in self.open.values())])
        return self.whole.rounded_up(least)

    def take(self, step: Step) -> None:
        if self.instance.edges is None:
            raise Refuted("this kind of problem has no searches")
        if (held := self.open.pop(step.node, None)) is None:
            raise Refuted("that node is not open")
        masks = np.unpackbits(held.bits, axis=1, count=len(self.instance.weights)).astype(bool)
        node = self.instance.fixing(*masks)
        match step.kind:
            case "bound":
                self._bound(step, node, held.bound)
            case "imply":
                self._keep(
                    step.node, _implied(node, _free_edges(node, step, "forbidden")), held.bound
                )
            case "split":
                self._split(step, node, held.bound)
            case "narrow":
                self._narrow(step, node, held.bound)
            case "close":
                self._leaf(held.bound)
            case "single":
                self._leaf(max(held.bound, _only_cost(node)))
            case "empty":
                if consequences(node) is not None:
                    raise Refuted("the constraints do not show that it has no tree")
            case _:
                raise Refuted(f"{step.kind!r} is no kind of step")

    def _bound(self, step: Step, node: Instance, bound: Exact) -> None:
        """The trees that its fixings leave out are a leaf."""
        forced = _free_edges(node, step, "forced")
        forbidden = _free_edges(node, step, "forbidden")
        if np.isin(forced, forbidden).any():
            raise Refuted("it fixes an edge both ways")
        term = _term(node, step)
        value = term.value(node)
        if value < math.inf and len(forced) + len(forbidden):
            rise = _least_rise(node, term, forced, forbidden)
            self._leaf(max(bound, self._unless_too_dear(value + rise)))
        self._keep(
            step.node, node.fixing(forced, forbidden), max(bound, self._unless_too_dear(value))
        )

    def _split(self, step: Step, node: Instance, bound: Exact) -> None:
        """Child j has the first j edges, and lacks the next. The last child has them all."""
        edges = _free_edges(node, step, "edges")
        for place in range(len(edges) + 1):
            child = node.fixing(edges[:place], edges[place : place + 1])
            self._keep((*step.node, place), child, bound)

    def _narrow(self, step: Step, node: Instance, bound: Exact) -> None:
        """From here on, the edges that are not forbidden are numbered anew."""
        if self.open or not node.on_edges(node.alive).is_connected():
            raise Refuted("only the last open node can be narrowed, and only if it has a tree")
        self.instance = node.on_edges(node.alive)
        self.ceiling = None
        self._keep(step.node, self.instance, bound)

    def _unless_too_dear(self, value: Exact) -> Exact:
        if self.ceiling is None:
            self.ceiling = self.instance.ceiling()
        return math.inf if value > self.ceiling else value

    def _keep(self, address: Address, node: Instance, bound: Exact) -> None:
        self.open[address] = _Open(np.packbits([node.forced, ~node.alive], axis=1), bound)

    def _leaf(self, bound: Exact) -> None:
        self.least = min(self.least, bound)


def _free_edges(node: Instance, step: Step, name: str) -> Indices:
    edges = indices(name, whole_numbers(step, name), len(node.weights))
    if not node.free[edges].all() or len(np.unique(edges)) < len(edges):
        raise Refuted("it decides an edge twice")
    return edges


def _implied(node: Instance, forbidden: Indices) -> Instance:
    if not excludes(node, forbidden):
        raise Refuted("it fixes an edge that the constraints leave open")
    return node.fixing(_NONE, forbidden)


def _term(node: Instance, step: Step) -> Term:
    if step.method == "sdp":
        return sdp_dual.sdp_term(node, step)
    if step.method not in _TERMS:
        raise Refuted(f"{step.method!r} is no bound of a search")
    return _TERMS[step.method](node, floats(step, "multipliers"))


def _least_rise(node: Instance, term: Term, forced: Indices, forbidden: Indices) -> Exact:
    """How much dearer than the cheapest tree is any that goes against one of these fixings."""
    assert node.edges is not None
    order = node.ordering(term.costs)
    tree = np.array(forest(node.size, node.edges, order))
    if not np.isin(forced, tree).all() or np.isin(forbidden, tree).any():
        return Fraction(0)
    partners = exchanges(node.size, node.edges, order, tree)
    entering = add_down(order[forbidden], -partners[forbidden])
    leaving = add_down(partners[forced], -order[forced])
    least = float(np.append(entering, leaving).min())
    return Fraction(least) if least < math.inf else least


def _only_cost(node: Instance) -> Exact:
    for chosen in node.forced, node.alive:
        if chosen.sum() == node.count:
            return cost_if_feasible(node, np.flatnonzero(chosen))
    raise Refuted("it may have more than one tree")
