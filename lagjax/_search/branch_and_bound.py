"""Run branch-and-bound on the host for any relaxation, bounding a batch of nodes at a time."""

import math
from dataclasses import dataclass

from lagjax._bounds.so_far import Bounds
from lagjax._runtime.task import Task
from lagjax._search.dives import Dive, dive, diver_for, dives_at_once, near_best
from lagjax._search.nodes import Bounder, Expansion, for_nodes
from lagjax._search.roots import run_all
from lagjax._search.state import Frontier, Node, Search


@dataclass(frozen=True)
class RoundSettings:
    """Hold the tuned numbers for the rounds of branch-and-bound."""

    # A round is sized to take about this long.
    seconds: float = 1.0
    # Each dive that finds nothing makes the next wait longer, up to this many times.
    most_idle_dives: int = 12


_SETTINGS = RoundSettings()


class BranchAndBound:
    """The search takes rounds of open nodes, has the runtime bound them, and splits them."""

    def __init__(self, search: Search, frontier: Frontier, bounder: Bounder) -> None:
        self.search = search
        self.frontier = frontier
        self.bounder = bounder
        self.machine = for_nodes(search.machine, bounder.formulation)
        self._idle = 0  # This many rounds of dives have passed since one found a better solution.

    def run(self, until: float = -math.inf) -> None:
        """Search to the end, or until a solution is cheaper than `until`."""
        search = self.search
        size = min(self.machine.workers, self.machine.least_runs)
        while search.goes_on(self.frontier, until) and search.affords(self.bounder.needs):
            started = search.deadline.spent
            self._round(self.frontier.take(int(min(size, search.nodes_left)), self.machine.memory))
            size = self._next_size(size, search.deadline.spent - started)

    def _next_size(self, size: int, spent: float) -> int:
        """Return the size of the next round, which is small for slow nodes under a time limit.

        With no time limit the clock has no say, so that the search repeats.
        """
        deadline = self.search.deadline
        affordable = math.inf
        if deadline.seconds < math.inf:
            affordable = size * min(_SETTINGS.seconds, deadline.left / 2) / max(spent, 1e-3)
        return int(min(max(affordable, self.machine.workers), 2 * size, self.machine.least_runs))

    def _round(self, nodes: list[Node]) -> None:
        """Bound these nodes together, replace each by its children, and dive if that is due."""
        search = self.search
        for node in [node for node in nodes if node.bound > search.cutoff]:
            self._replace(node, None)
        nodes = [node for node in nodes if node.bound <= search.cutoff]
        seconds = max(search.deadline.left * self.machine.workers / max(len(nodes), 1), 1e-3)
        tasks = [self._task(node, seconds) for node in nodes]
        bounded = list(zip(nodes, run_all(search, tasks, self.machine), strict=True))
        for node, bounds in bounded:
            search.iterations += 1
            self._replace(node, bounds)
        is_due = search.repairs and search.iterations >= search.dives_due
        if is_due and diver_for(search.model).between_rounds:
            self._dive(bounded)

    def _dive(self, bounded: list[tuple[Node, Bounds]]) -> None:
        """Dive from the open nodes.

        Each round that finds nothing makes the next one wait longer.
        """
        search = self.search
        open_nodes = [each for each in bounded if each[1].lower_bound <= search.cutoff]
        if not open_nodes or not search.running:
            return
        before = search.upper_bound
        dives = []
        for place in range(dives_at_once(self.bounder)):
            node, bounds = open_nodes[place % len(open_nodes)]
            near = near_best(search, self.bounder, bounds)
            dives.append(near if place % 2 else Dive(node.fixings, bounds, near.share))
        spent = dive(search, self.bounder, dives, self.machine, search.deadline)
        self._idle = 0 if search.upper_bound < before else self._idle + 1
        search.dives_due = search.iterations + min(self._idle, _SETTINGS.most_idle_dives) * spent

    def _task(self, node: Node, seconds: float) -> Task:
        """Describe the run that bounds one node, from its warm start up to the cutoff."""
        formulation = self.bounder.formulation.at(node.fixings)
        return Task(
            self.search.model.name,
            Bounds(formulation.model),
            formulation,
            formulation.node_rule(),
            formulation.node_iterations,
            time_limit=seconds,
            start=self.bounder.start if node.start is None else node.start,
            upper_bound=self.search.cutoff,
            fixings=node.fixings,
            cutoff=self.search.cutoff,
            needs=self.bounder.needs,
        )

    def _replace(self, node: Node, bounds: Bounds | None) -> None:
        """Replace a node by its children.

        The proof changes with them, so a checkpoint fits both.
        """
        expansion = Expansion(self.search, self.bounder)
        if bounds:
            expansion.expand(node, bounds)
        else:
            expansion.keep(node)
        self.search.record(expansion.steps)
        self.frontier.replace([node], expansion.nodes)
