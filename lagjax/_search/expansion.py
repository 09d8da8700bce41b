"""What becomes of a node once it is bounded: it is closed, or it fixes edges and splits."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lagjax._bounds.entry import Method, look_up
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.needs import Needs
from lagjax._bounds.parts import Searchable
from lagjax._bounds.so_far import Bounds
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax._proofs.steps import Step
from lagjax._search.branching import chain_for, children
from lagjax._search.frontier import Node, Plan
from lagjax._search.heuristics.degree_rounds import polished
from lagjax._search.heuristics.repair import guides, repair
from lagjax._search.reasons import bounding, implying
from lagjax._search.reduced_costs import priced
from lagjax._search.state import Search
from subproblems.support.shapes import Indices, Multipliers

_STRONG_CANDIDATES = 4
_REPAIR_INTERVAL = 16  # nodes


class Means(NamedTuple):
    """A plan, ready to run."""

    method: Method
    formulation: Searchable
    start: Multipliers | None  # the root's
    kept: Indices | None
    needs: Needs  # of one node

    @classmethod
    def of(cls, problem: Problem, plan: Plan) -> "Means":
        problem = plan.narrowed(problem)
        method, _ = look_up(problem, plan.method, BOUNDS)
        formulation, start = method.node_formulation(problem, plan.root)
        return cls(method, formulation, start, plan.kept, method.node_needs(problem))


@dataclass
class Expansion:
    """It gathers the nodes that take one's place, and the steps that prove that they may."""

    search: Search
    means: Means
    nodes: list[Node] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)

    @property
    def problem(self) -> Problem:
        return self.means.formulation.problem

    def expand(self, node: Node, found: Bounds) -> None:
        search = self.search
        node = node._replace(bound=max(node.bound, found.lower_bound))
        self._offer(found.solution)
        # With no time to split it, it stays open.
        splits = found.primal is not None and search.budget.left and not self._is_closed(node)
        fixings = self._tightened(node, found) if splits else node.fixings
        checker = self.means.method.checker
        self.steps += bounding(node.address, checker, found, (node.fixings, fixings))
        if (settled := self._settled(node._replace(fixings=fixings))) and splits:
            self._split(settled, node.fixings, found)
        elif settled:
            self.nodes.append(settled)

    def keep(self, node: Node) -> None:
        """Unless it turns out to be a leaf."""
        if settled := self._settled(node):
            self.nodes.append(settled)

    def _tightened(self, node: Node, found: Bounds) -> Fixings:
        """Look for solutions near the relaxation's, and then fix edges by reduced cost."""
        problem = self.problem
        search = self.search
        if search.repairs and search.iterations % _REPAIR_INTERVAL == 0:
            guide = np.clip(node.fixings.ordering(guides(problem, found)[0]), -1e300, 1e300)
            tree = repair(problem, guide, found.prices, search.budget)
            self._offer(polished(problem, tree, found, search.budget))
        if found.prices is None:
            return node.fixings
        _, chosen = found.prices.cheapest(problem, node.fixings)
        self._offer(chosen)
        if self._is_closed(node):
            return node.fixings
        return priced(problem, node.fixings, found.prices, chosen, search.cutoff)

    def _split(self, node: Node, bounded: Fixings, found: Bounds) -> None:
        formulation = self.means.formulation
        chain = chain_for(formulation, bounded, found, node.fixings, self._strong_candidates())
        self.steps.append(Step("split", node.address, {"edges": np.array(chain)}))
        for place, fixings in enumerate(children(node.fixings, chain)):
            if child := self._settled(Node(node.bound, (*node.address, place), fixings)):
                start = formulation.handed_down(bounded, found, chain[0], child.fixings)
                self.nodes.append(child._replace(start=node.start if start is None else start))

    def _settled(self, node: Node) -> Node | None:
        """With what its fixings imply. None if it is a leaf."""
        problem = self.problem
        if self._is_closed(node):
            self.steps.append(Step("close", node.address))
            return None
        if (fixings := problem._propagate(node.fixings)) is None:
            self.steps.append(Step("empty", node.address))
            return None
        self.steps += implying(node.address, node.fixings, fixings)
        if problem._count in (fixings.forced.sum(), np.sum(~fixings.forbidden)):
            self._offer(problem._cheapest(fixings.ordering(problem.weights)))
            self.steps.append(Step("single", node.address))
            return None
        return node._replace(fixings=fixings)

    def _is_closed(self, node: Node) -> bool:
        return node.bound > self.search.cutoff or node.bound == math.inf

    def _strong_candidates(self) -> int:
        """Each costs two certifications."""
        timely = self.search.budget.affords(2 * _STRONG_CANDIDATES * self.means.needs.closing)
        return _STRONG_CANDIDATES if self.means.formulation.branches_strongly and timely else 0

    def _offer(self, tree: Indices | None) -> None:
        kept = self.means.kept
        self.search.offer_solution(tree if tree is None or kept is None else kept[tree])
