"""One branch-and-bound for every relaxation. Each round bounds a batch of nodes on the runtime."""

import dataclasses
import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from lagjax._bounds.needs import Needs
from lagjax._bounds.parts import Searchable
from lagjax._bounds.so_far import Bounds
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax._runtime.task import Task
from lagjax._search.branching import Child, children
from lagjax._search.heuristics.degree_rounds import polished
from lagjax._search.heuristics.repair import guides, repair
from lagjax._search.reduced_costs import by_reduced_cost
from lagjax._search.roots import bound_root, run_all
from lagjax._search.state import Search
from subproblems.support.shapes import Indices, Multipliers

_NODES_PER_WORKER = 16
_ROUND_SECONDS = 1.0
_STRONG_CANDIDATES = 4
_REPAIR_INTERVAL = 16  # nodes


class Node(NamedTuple):
    bound: float
    age: int  # newer nodes have smaller ones, so that ties dive
    fixings: Fixings
    multipliers: Multipliers | None  # its parent's


class BranchAndBound:
    """Best bound first. When the open nodes fill the memory budget, newest first."""

    def __init__(
        self, search: Search, formulation: Searchable, needs: Needs, kept: Indices | None = None
    ) -> None:
        """`kept` lists the search's edges that the formulation has, if not all."""
        self.search = search
        self.formulation = formulation
        self.kept = kept
        self.needs = needs  # of one node
        self.open: list[Node] = []
        self.ages = itertools.count(0, -1)
        self.batch = _NODES_PER_WORKER * search.machine.workers * len(search.machine.devices)
        # A quarter of the memory is for the multipliers that one round gives.
        fitting = search.machine.memory_limit / 4 / (8 * formulation.numbers_per_run)
        self.batch = int(max(min(self.batch, fitting), 1))
        self.machine = dataclasses.replace(search.machine, layouts={}, least_runs=self.batch)

    def bound_root(self, iterations: int) -> Bounds:
        """With the nodes' compiled program."""
        fixings = Fixings.none(len(self.formulation.problem.weights))
        relaxed = self.formulation, self.needs
        return bound_root(self.search, *relaxed, iterations, 0.5, self.machine, fixings)

    def run(self, root: Bounds, until: float = -math.inf) -> None:
        """Search to the end, or `until` a solution is cheaper than that."""
        search = self.search
        problem = self.formulation.problem
        if not search.affords(self.needs):
            return
        if fixings := problem._propagate(Fixings.none(len(problem.weights))):
            self._push(self._expand(Node(-math.inf, 0, fixings, None), root, 0))
        size = min(self.machine.workers, self.batch)
        while self._prove() and search.running and search.upper_bound >= until:
            if not search.affords(self.needs):
                return
            started = search.budget.spent
            self._round(self._take(size))
            size = self._next_size(size, search.budget.spent - started)

    def _next_size(self, size: int, spent: float) -> int:
        """Under a time limit slow nodes come in small batches. With none, the clock has no say."""
        budget = self.search.budget
        affordable = math.inf
        if budget.seconds < math.inf:
            affordable = size * min(_ROUND_SECONDS, budget.left / 2) / max(spent, 1e-3)
        return int(min(max(affordable, self.machine.workers), 2 * size, self.batch))

    def _prove(self) -> bool:
        """Returns whether any node is open."""
        if self.open and self.open[0].bound > self.search.cutoff:
            self.open.clear()
        self.search.prove(self.open[0].bound if self.open else math.inf)
        return bool(self.open)

    def _take(self, size: int) -> list[Node]:
        size = int(min(size, len(self.open), self.search.nodes_left))
        first = self.open[0]
        each = 2 * first.fixings.forced.nbytes + getattr(first.multipliers, "nbytes", 0) + 500
        if len(self.open) * each <= self.machine.memory / 2:
            taken = [heapq.heappop(self.open) for _ in range(size)]
        else:
            self.open.sort(key=lambda node: node.age)
            taken = self.open[:size]
            self.open = self.open[size:]
            heapq.heapify(self.open)
        return [node for node in taken if node.bound <= self.search.cutoff]

    def _round(self, nodes: list[Node]) -> None:
        search = self.search
        formulation = self.formulation
        tasks = [
            Task(
                search.problem.name,
                Bounds(formulation.problem),
                formulation,
                formulation.node_rule(),
                formulation.node_iterations,
                time_limit=max(search.budget.left * self.machine.workers / len(nodes), 1e-3),
                start=node.multipliers,
                upper_bound=search.upper_bound,
                fixings=node.fixings,
                cutoff=search.cutoff,
                needs=self.needs,
            )
            for node in nodes
        ]
        for node, found in zip(nodes, run_all(search, tasks, self.machine), strict=True):
            search.iterations += 1
            self._offer(found.solution)
            if search.budget.left:
                self._push(self._expand(node, found, search.iterations))
            else:  # there is no time to split it, so it stays open
                self._push([node._replace(bound=max(node.bound, found.lower_bound))])

    def _expand(self, node: Node, found: Bounds, count: int) -> list[Node]:
        search = self.search
        problem = self.formulation.problem
        bound = max(node.bound, found.lower_bound)
        fixings = node.fixings
        if found.primal is None:
            return [node._replace(bound=bound)]
        if bound <= search.cutoff and count % _REPAIR_INTERVAL == 0:
            guide = guides(problem, found)[0]
            tree = repair(
                problem,
                np.clip(fixings.ordering(guide), -1e300, 1e300),
                found.prices,
                search.budget,
            )
            self._offer(polished(problem, tree, found, search.budget))
        if bound > search.cutoff:
            return []
        if found.prices:
            self._offer(found.prices.cheapest(problem, fixings)[1])
            if not (tighter := by_reduced_cost(problem, fixings, found.prices, search.cutoff)):
                return []
            fixings = tighter
        split = [Child(fixings)]
        if not _is_leaf(problem, fixings):
            split = children(self.formulation, fixings, found, self._strong_candidates())
        return [
            Node(max(bound, child.bound), next(self.ages), child.fixings, found.multipliers)
            for child in split
        ]

    def _strong_candidates(self) -> int:
        """Each costs two certifications."""
        timely = self.search.budget.affords(2 * _STRONG_CANDIDATES * self.needs.closing)
        return _STRONG_CANDIDATES if self.formulation.branches_strongly and timely else 0

    def _offer(self, tree: Indices | None) -> None:
        self.search.offer_solution(tree if tree is None or self.kept is None else self.kept[tree])

    def _push(self, nodes: list[Node]) -> None:
        problem = self.formulation.problem
        for node in nodes:
            if _is_leaf(problem, node.fixings):
                self._offer(problem._cheapest(node.fixings.ordering(problem.weights)))
            elif node.bound <= self.search.cutoff and node.bound < math.inf:
                heapq.heappush(self.open, node)


def _is_leaf(problem: Problem, fixings: Fixings) -> bool:
    """Whether at most one solution is left."""
    return problem._count in (fixings.forced.sum(), np.sum(~fixings.forbidden))
