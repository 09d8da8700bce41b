"""List the spanning trees in the order of their linear costs (Gabow, 1977).

A family of trees is given by fixings, and its cheapest tree is known. Its second cheapest is one
exchange away. Listing that one splits the family in two: with the edge that left, and without it.
So each tree costs two passes over the edges, and no relaxation is needed.
"""

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from lagjax._model import Fixings, SpanningTrees, StandardModel
from lagjax._search.state import Search
from lagjax._util.rounding import sum_down
from subproblems.support.shapes import Indices, PerEdge


class _TreeFamily(NamedTuple):
    """A family of trees sorts by the cost of its `second` tree, which is exact in two floats."""

    cost: float
    remainder: float
    age: int
    fixings: Fixings
    first: Indices
    second: Indices
    leaving: int


class _GraphAtStake(NamedTuple):
    """The graph has the edges that are at stake, cheapest first. The others are fixed."""

    trees: SpanningTrees
    weights: PerEdge
    names: Indices
    common: Indices  # All the wanted trees have these edges of the problem.

    def whole(self, tree: Indices) -> Indices:
        """Turn a tree of this smaller graph into one of the whole, with the common edges."""
        return np.append(self.common, self.names[tree])


def list_trees(search: Search) -> None:
    """Offer the trees to the search in order of cost, until it has enough.

    A tree that breaks a side constraint is passed over, so this suits problems with none.
    """
    model = search.model
    graph = _at_stake(model, math.inf if model.sides else search.wanted)
    ages = itertools.count()
    parts: list[_TreeFamily] = []

    def add(fixings: Fixings, tree: Indices) -> None:
        """Queue a family of trees by the cost of its second best, if it has one."""
        if exchange := _best_exchange(graph, fixings, tree):
            leaving, entering = exchange
            second = np.where(tree == leaving, entering, tree)
            terms = graph.weights[second].tolist()
            cost = math.fsum(terms)
            remainder = math.fsum([*terms, -cost])
            heapq.heappush(
                parts, _TreeFamily(cost, remainder, next(ages), fixings, tree, second, leaving)
            )

    search.offer_solution(model.plain)
    add(Fixings.none(len(graph.names)), np.flatnonzero(np.isin(graph.names, model.plain)))
    while parts:
        part = heapq.heappop(parts)
        search.prove(sum_down(model.weights[tree := graph.whole(part.second)]))
        if not search.running:
            return
        search.offer_solution(tree)
        search.iterations += 1
        marked = np.arange(len(graph.names)) == part.leaving
        add(part.fixings._replace(forced=part.fixings.forced | marked), part.first)
        add(part.fixings.forbidding(marked), part.second)
    search.prove(math.inf)


def _at_stake(model: StandardModel, wanted: float) -> _GraphAtStake:
    """Return the graph of the edges in which the `wanted` best trees can differ.

    Each edge outside the cheapest tree gives another tree by one exchange. So the wanted trees
    differ from it in no edge whose change costs more than that many exchanges do.
    """
    tree = model.plain
    rises = model.oracle.margins(model.weights, tree)
    entering = np.sort(np.delete(rises, tree))
    most = entering[int(wanted)] if wanted < len(entering) else math.inf
    is_free = (rises <= most) & (rises < math.inf)
    common = tree[~is_free[tree]]
    names = np.flatnonzero(is_free)
    names = names[np.argsort(model.weights[names], kind="stable")]
    merged = model.trees.components(common)
    trees = SpanningTrees(int(merged.max()) + 1, merged[model.edges[names]])
    return _GraphAtStake(trees, model.weights[names], names, common)


def _best_exchange(graph: _GraphAtStake, fixings: Fixings, tree: Indices) -> tuple[int, int] | None:
    """Return the edges that leave and enter in a tree's cheapest exchange, or None.

    With ranks in the place of costs, an edge's exit cost names the edge that replaces it.
    """
    ranks = np.where(fixings.forbidden, np.inf, np.arange(len(graph.names)))
    rises = graph.trees.exit_costs(ranks, tree)
    may_leave = (rises < np.inf) & ~fixings.forced[tree]
    if not may_leave.any():
        return None
    leaving = tree[may_leave]
    entering = leaving + rises[may_leave].astype(int)
    gained = graph.weights[entering]
    lost = graph.weights[leaving]
    changes = gained - lost
    # Two changes that round to the same float are told apart by Knuth's two-sum.
    part = changes - gained
    errors = (gained - (changes - part)) - (lost + part)
    best = np.lexsort((errors, changes))[0]
    return int(leaving[best]), int(entering[best])
