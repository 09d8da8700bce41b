"""Start a search tree below a root that is bounded, and run it here or on a cluster."""

import math
from collections.abc import Sequence

from lagjax._proofs.steps import Step
from lagjax._search.branch_and_bound import BranchAndBound
from lagjax._search.dispatch import run_on_workers
from lagjax._search.expansion import Expansion, Means
from lagjax._search.frontier import Frontier, Node, Plan
from lagjax._search.state import Search


def explore(
    search: Search, plan: Plan, opening: Sequence[Step] = (), until: float = -math.inf
) -> None:
    """The `opening` steps lead to the plan's edges. It ends early at a solution below `until`."""
    means = Means.of(search.problem, plan)
    problem = means.formulation.problem
    root = Expansion(search, means)
    root.keep(Node(-math.inf, (), problem._choice.base_fixings(len(problem.weights))))
    search.record([*opening, *root.steps])
    search.frontier = Frontier(plan, root.nodes)
    _run(search, search.frontier, means, until)


def go_on(search: Search, frontier: Frontier) -> None:
    _run(search, frontier, Means.of(search.problem, frontier.plan), -math.inf)


def abandon(search: Search) -> None:
    """The next tree starts from the bound that this one has reached."""
    search.record([Step("restart")])
    search.frontier = None


def _run(search: Search, frontier: Frontier, means: Means, until: float) -> None:
    if search.cluster:
        run_on_workers(search, frontier, until)
    else:
        BranchAndBound(search, frontier, means).run(until)
