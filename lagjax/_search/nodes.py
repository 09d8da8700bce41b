"""Decide what becomes of a bounded node: it is closed, or it fixes variables and splits."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lagjax._bounds.entry import Method, look_up
from lagjax._bounds.formulation import Searchable
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.so_far import Bounds, Prices
from lagjax._model import Fixings, StandardModel
from lagjax._proofs.proof_log import Address, ProofStep
from lagjax._runtime.devices import Machine
from lagjax._search.branching import BRANCHINGS, Branching, Parent
from lagjax._search.heuristics.improve import may_repair
from lagjax._search.heuristics.repair import Hint, guides, own_repair, repaired
from lagjax._search.state import Branch, Node, Plan, PseudoCosts, Search
from lagjax._util.needs import Needs
from subproblems.support.shapes import Indices, Multipliers


@dataclass(frozen=True)
class NodeSettings:
    """Hold the tuned numbers for the work at a node."""

    # Strong branching tries this many variables.
    strong_candidates: int = 4
    # One node in this many is repaired to a solution.
    repair_interval: int = 16


_SETTINGS = NodeSettings()


def bounding(
    address: Address,
    method: str | None,
    node_bounds: Bounds,
    change: tuple[Fixings, Fixings] | None = None,
) -> list[ProofStep]:
    """Return the proof's step for a node's bound, with any `change` that reduced costs allow."""
    if node_bounds.prices is None or node_bounds.multipliers is None:
        return []
    before, after = change or (Fixings.none(0),) * 2
    arrays = {
        "forced": np.flatnonzero(after.forced & ~before.forced),
        "forbidden": np.flatnonzero(after.forbidden & ~before.forbidden),
        **(node_bounds.prices.evidence or {"multipliers": node_bounds.multipliers}),
    }
    return [ProofStep("bound", address, arrays, method)]


def implying(address: Address, before: Fixings, after: Fixings) -> list[ProofStep]:
    """Return the proof's step for what propagation has forbidden. It never forces a variable."""
    variables = np.flatnonzero(after.forbidden & ~before.forbidden)
    return [ProofStep("imply", address, {"forbidden": variables})] if len(variables) else []


def by_reduced_cost(
    model: StandardModel, fixings: Fixings, prices: Prices, cutoff: float
) -> Fixings | None:
    """Fix variables by reduced cost and propagate, or return None if no solution is left."""
    best = prices.cheapest(model, fixings)
    if best[0] > cutoff or best[0] == np.inf:
        return None
    return model.propagate(priced(model, fixings, prices, best, cutoff))


def priced(
    model: StandardModel,
    fixings: Fixings,
    prices: Prices,
    best: tuple[float, Indices],
    cutoff: float,
) -> Fixings:
    """Fix each variable whose change from the cheapest solution, `best`, would pass `cutoff`."""
    decided = prices.through(model, fixings, best) > min(cutoff, np.finfo(float).max)
    inside = np.zeros(len(decided), bool)
    inside[best[1]] = True
    forced = fixings.forced | (decided & inside)
    forbidden = fixings.forbidden | (decided & ~inside)
    return Fixings(forced, forbidden)


# The rest of the module expands a node.


def for_nodes(machine: Machine, formulation: Searchable) -> Machine:
    """Return the machine laid out for the largest round, in a quarter of the memory."""
    fitting = machine.memory_limit / 4 / (8 * formulation.footprint.numbers)
    return dataclasses.replace(
        machine, layouts={}, least_runs=int(max(min(machine.round_size, fitting), 1))
    )


class Bounder(NamedTuple):
    """A bounder is a plan that is ready to run: the nodes' bound and their branching rules."""

    method: Method
    formulation: Searchable
    start: Multipliers | None  # These are the root's multipliers.
    kept: Indices | None
    needs: Needs  # One node needs this much.
    branchings: list[Branching]  # These branching rules apply.
    learnt: PseudoCosts | None

    @classmethod
    def of(cls, model: StandardModel, plan: Plan) -> "Bounder":
        """Prepare a plan's method, warm start and branching rules for bounding nodes."""
        model = plan.narrowed(model)
        method, _ = look_up(model, plan.method, BOUNDS)
        formulation, start = method.node_formulation(model, plan.root)
        branchings = [each for each in BRANCHINGS if each.applies(model)]
        learnt = next(
            (PseudoCosts(each.choices(model)) for each in branchings if each.choices), None
        )
        needs = method.node_needs(model)
        return cls(method, formulation, start, plan.kept, needs, branchings, learnt)

    def offer(self, search: Search, solution: Indices | None) -> None:
        """Offer the search a solution of the nodes' model, which may be narrower than its own."""
        search.offer_solution(
            solution if solution is None or self.kept is None else self.kept[solution]
        )

    def repair(self, search: Search, fixings: Fixings, node_bounds: Bounds) -> None:
        """Look for a solution near a node's relaxation."""
        model = self.formulation.model
        if not may_repair(search, search.model if search.model.repair else model):
            return
        if self.kept is not None and search.model.repair and node_bounds.prices:
            costs = np.full(search.model.num_variables, np.inf)
            costs[self.kept] = node_bounds.prices.prices
            point = np.bincount(self.kept, node_bounds.primal, len(costs))
            search.offer_solution(own_repair(search.model, costs, point, search.deadline))
            return
        guide = np.clip(fixings.ordering(guides(model, node_bounds)[0]), -1e300, 1e300)
        solution = repaired(
            model, Hint(guide, search.deadline, node_bounds.prices, node_bounds.primal)
        )
        self.offer(search, solution)


@dataclass
class Expansion:
    """An expansion gathers the nodes that replace one node, and the steps that justify that."""

    search: Search
    bounder: Bounder
    nodes: list[Node] = field(default_factory=list)
    steps: list[ProofStep] = field(default_factory=list)

    @property
    def model(self) -> StandardModel:
        return self.bounder.formulation.model

    def expand(self, node: Node, node_bounds: Bounds) -> None:
        """Replace a bounded node by its children, or close it, or keep it if time is up."""
        search = self.search
        if node.origin and self.bounder.learnt:
            self.bounder.learnt.learn(node.origin, min(node_bounds.lower_bound, search.cutoff))
        node = node._replace(bound=max(node.bound, node_bounds.lower_bound), origin=None)
        self._offer(node_bounds.solution)
        # With no time to split it, it stays open.
        splits = (
            node_bounds.primal is not None and search.deadline.left and not self._is_closed(node)
        )
        fixings = self._tightened(node, node_bounds) if splits else node.fixings
        checker = self.bounder.method.checker
        self.steps += bounding(node.address, checker, node_bounds, (node.fixings, fixings))
        if (settled := self._settled(node._replace(fixings=fixings))) and splits:
            self._split(settled, node.fixings, node_bounds)
        elif settled:
            self.nodes.append(settled)

    def keep(self, node: Node) -> None:
        """Add the node to the open ones, unless its bound or propagation settles it."""
        if settled := self._settled(node):
            self.nodes.append(settled)

    def _tightened(self, node: Node, node_bounds: Bounds) -> Fixings:
        """Look for solutions near the relaxation's, and then fix variables by reduced cost."""
        model = self.model
        search = self.search
        if search.repairs and search.iterations % _SETTINGS.repair_interval == 0:
            self.bounder.repair(search, node.fixings, node_bounds)
        if node_bounds.prices is None:
            return node.fixings
        best = node_bounds.prices.cheapest(model, node.fixings)
        self._offer(best[1])
        if self._is_closed(node):
            return node.fixings
        return priced(model, node.fixings, node_bounds.prices, best, search.cutoff)

    def _split(self, node: Node, bounded: Fixings, node_bounds: Bounds) -> None:
        """Split a node by the first rule that takes it, and keep the children but the leaves."""
        formulation = self.bounder.formulation
        learnt = self.bounder.learnt
        parent = Parent(
            formulation, bounded, node.fixings, node_bounds, learnt, self._strong_candidates()
        )
        split = next(filter(None, (each.split(parent) for each in self.bounder.branchings)))
        self.steps.append(ProofStep(split.step, node.address, split.arrays))
        for place, fixings in enumerate(split.children):
            if child := self._settled(Node(node.bound, (*node.address, place), fixings)):
                start = formulation.handed_down(bounded, node_bounds, split.choice, child.fixings)
                origin = Branch(split.choice, place > 0, abs(place - split.share), node.bound)
                self.nodes.append(
                    child._replace(start=node.start if start is None else start, origin=origin)
                )

    def _settled(self, node: Node) -> Node | None:
        """Return the node with what its fixings imply, or log it as a leaf and return None."""
        model = self.model
        if self._is_closed(node):
            self.steps.append(ProofStep("close", node.address))
            return None
        if (fixings := model.propagate(node.fixings)) is None:
            self.steps.append(ProofStep("empty", node.address))
            return None
        self.steps += implying(node.address, node.fixings, fixings)
        if model.oracle.leaves_one(fixings):
            self._offer(model.oracle.only_solution(fixings, model.weights))
            self.steps.append(ProofStep("single", node.address))
            return None
        return node._replace(fixings=fixings)

    def _is_closed(self, node: Node) -> bool:
        """Tell whether the node's bound shows that it holds no solution of interest."""
        return node.bound > self.search.cutoff or node.bound == math.inf

    def _strong_candidates(self) -> int:
        """Return how many variables strong branching may try, at two certifications each."""
        timely = self.search.deadline.affords(
            2 * _SETTINGS.strong_candidates * self.bounder.needs.closing
        )
        return (
            _SETTINGS.strong_candidates
            if self.bounder.formulation.branches_strongly and timely
            else 0
        )

    def _offer(self, tree: Indices | None) -> None:
        self.bounder.offer(self.search, tree)
