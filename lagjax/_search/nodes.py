"""What becomes of a node once it is bounded: it is closed, or it fixes variables and splits."""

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
    """Holds the tuned numbers for the work at a node."""

    # Strong branching tries this many variables.
    strong_candidates: int = 4
    # One node in this many is repaired to a solution.
    repair_interval: int = 16


_SETTINGS = NodeSettings()


def bounding(
    address: Address,
    method: str | None,
    found: Bounds,
    change: tuple[Fixings, Fixings] | None = None,
) -> list[ProofStep]:
    """With the `change` in the fixings that its reduced costs allow."""
    if found.prices is None or found.multipliers is None:
        return []
    before, after = change or (Fixings.none(0),) * 2
    arrays = {
        "forced": np.flatnonzero(after.forced & ~before.forced),
        "forbidden": np.flatnonzero(after.forbidden & ~before.forbidden),
        **(found.prices.evidence or {"multipliers": found.multipliers}),
    }
    return [ProofStep("bound", address, arrays, method)]


def implying(address: Address, before: Fixings, after: Fixings) -> list[ProofStep]:
    """Propagation only forbids variables: a node has the required ones from the start."""
    variables = np.flatnonzero(after.forbidden & ~before.forbidden)
    return [ProofStep("imply", address, {"forbidden": variables})] if len(variables) else []


def by_reduced_cost(
    model: StandardModel, fixings: Fixings, prices: Prices, cutoff: float
) -> Fixings | None:
    """`priced`, and what follows from that. None if no solution is left."""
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


# A node's expansion.


def for_nodes(machine: Machine, formulation: Searchable) -> Machine:
    """Laid out for the largest round. A quarter of the memory is for that round's multipliers."""
    fitting = machine.memory_limit / 4 / (8 * formulation.footprint.numbers)
    return dataclasses.replace(
        machine, layouts={}, least_runs=int(max(min(machine.round_size, fitting), 1))
    )


class Bounder(NamedTuple):
    """A plan, ready to run."""

    method: Method
    formulation: Searchable
    start: Multipliers | None  # the root's
    kept: Indices | None
    needs: Needs  # of one node
    branchings: list[Branching]  # those that apply
    learnt: PseudoCosts | None

    @classmethod
    def of(cls, model: StandardModel, plan: Plan) -> "Bounder":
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
        """One of the nodes' model, which may be narrower than the search's."""
        search.offer_solution(
            solution if solution is None or self.kept is None else self.kept[solution]
        )

    def repair(self, search: Search, fixings: Fixings, found: Bounds) -> None:
        """Look for a solution near a node's relaxation."""
        model = self.formulation.model
        if not may_repair(search, search.model if search.model.repair else model):
            return
        if self.kept is not None and search.model.repair and found.prices:
            costs = np.full(search.model.num_variables, np.inf)
            costs[self.kept] = found.prices.prices
            point = np.bincount(self.kept, found.primal, len(costs))
            search.offer_solution(own_repair(search.model, costs, point, search.deadline))
            return
        guide = np.clip(fixings.ordering(guides(model, found)[0]), -1e300, 1e300)
        solution = repaired(model, Hint(guide, search.deadline, found.prices, found.primal))
        self.offer(search, solution)


@dataclass
class Expansion:
    """It gathers the nodes that take one's place, and the steps that prove that they may."""

    search: Search
    bounder: Bounder
    nodes: list[Node] = field(default_factory=list)
    steps: list[ProofStep] = field(default_factory=list)

    @property
    def model(self) -> StandardModel:
        return self.bounder.formulation.model

    def expand(self, node: Node, found: Bounds) -> None:
        search = self.search
        if node.origin and self.bounder.learnt:
            self.bounder.learnt.learn(node.origin, min(found.lower_bound, search.cutoff))
        node = node._replace(bound=max(node.bound, found.lower_bound), origin=None)
        self._offer(found.solution)
        # With no time to split it, it stays open.
        splits = found.primal is not None and search.deadline.left and not self._is_closed(node)
        fixings = self._tightened(node, found) if splits else node.fixings
        checker = self.bounder.method.checker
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
        """Look for solutions near the relaxation's, and then fix variables by reduced cost."""
        model = self.model
        search = self.search
        if search.repairs and search.iterations % _SETTINGS.repair_interval == 0:
            self.bounder.repair(search, node.fixings, found)
        if found.prices is None:
            return node.fixings
        best = found.prices.cheapest(model, node.fixings)
        self._offer(best[1])
        if self._is_closed(node):
            return node.fixings
        return priced(model, node.fixings, found.prices, best, search.cutoff)

    def _split(self, node: Node, bounded: Fixings, found: Bounds) -> None:
        formulation = self.bounder.formulation
        learnt = self.bounder.learnt
        parent = Parent(
            formulation, bounded, node.fixings, found, learnt, self._strong_candidates()
        )
        split = next(filter(None, (each.split(parent) for each in self.bounder.branchings)))
        self.steps.append(ProofStep(split.step, node.address, split.arrays))
        for place, fixings in enumerate(split.children):
            if child := self._settled(Node(node.bound, (*node.address, place), fixings)):
                start = formulation.handed_down(bounded, found, split.choice, child.fixings)
                origin = Branch(split.choice, place > 0, abs(place - split.share), node.bound)
                self.nodes.append(
                    child._replace(start=node.start if start is None else start, origin=origin)
                )

    def _settled(self, node: Node) -> Node | None:
        """With what its fixings imply. None if it is a leaf."""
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
        return node.bound > self.search.cutoff or node.bound == math.inf

    def _strong_candidates(self) -> int:
        """Each costs two certifications."""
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
