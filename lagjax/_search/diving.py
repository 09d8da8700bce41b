"""Diving: force the likeliest of the undecided edges, bound again, and so on down to a tree."""

import numpy as np

from lagjax._bounds.entry import look_up
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.schedule import single_method
from lagjax._bounds.so_far import Bounds
from lagjax._problems import Problem
from lagjax._problems.fixings import Fixings
from lagjax._runtime.task import Task
from lagjax._search.heuristics.improve import offer_repairs
from lagjax._search.roots import run_all
from lagjax._search.state import Search
from lagjax.rules import Momentum
from subproblems.support.clock import Budget
from subproblems.support.shapes import PerEdge

_RULE = Momentum(size=0.3, momentum=0.9, reach=7)
_ITERATIONS = 100
_SHARE = 0.2  # of the fractional edges, in each step
_FRACTIONAL = 0.3, 0.97  # an edge nearer to 1 stays free, which leaves room for later steps
_MOST_STEPS = 40
_REPAIR_INTERVAL = 4  # steps


def dive(search: Search, root: Bounds | None, budget: Budget) -> None:
    """It only offers solutions: the bounds on the way hold for part of the problem alone."""
    problem = search.problem
    method, _ = look_up(problem, single_method(problem, search.machine.memory_limit), BOUNDS)
    if root is None or not method.searches or not search.running:
        return
    formulation = method.root_formulation(problem)
    needs = method.needs(problem)
    node = root
    fixings = Fixings.none(problem.num_edges)
    for step in range(1, _MOST_STEPS):
        if node.primal is None or search.closed or not budget.left > needs.seconds:
            break
        if (deeper := _deeper(problem, fixings, node.primal)) is None:
            break
        fixings = deeper
        task = Task(
            problem.name,
            Bounds(problem),
            formulation,
            _RULE,
            _ITERATIONS,
            time_limit=budget.left,
            start=node.multipliers,
            fixings=fixings,
            cutoff=search.cutoff,
            needs=needs,
        )
        (found,) = run_all(search, [task], search.machine)
        search.offer_solution(found.solution)
        if found.lower_bound > search.cutoff or found.multipliers is None:
            break
        node = found
        if step % _REPAIR_INTERVAL == 0:
            offer_repairs(search, node, 1)
    if node is not root:
        offer_repairs(search, node, 1)


def _deeper(problem: Problem, fixings: Fixings, point: PerEdge) -> Fixings | None:
    low, high = _FRACTIONAL
    fractional = np.flatnonzero(fixings.free & (point > low) & (point < high))
    if not len(fractional):
        return None
    likeliest = fractional[np.argsort(-point[fractional], kind="stable")]
    wanted = likeliest[: max(int(_SHARE * len(fractional)), 2)]
    tallies = [constraint.tally() for constraint in problem._constraints]
    forced = fixings.forced.copy()
    for edge in np.append(np.flatnonzero(forced), wanted).tolist():
        if all(tally.allows(edge) for tally in tallies):
            forced[edge] = True
            for tally in tallies:
                tally.take(edge)
    return problem._propagate(fixings._replace(forced=forced))
