"""Calls from a search to the runtime."""

import math
from collections.abc import Sequence

from lagjax._bounds.decomposition.stable_side import MATCHING, matching_bound
from lagjax._bounds.entry import Method, look_up
from lagjax._bounds.formulation import Formulation
from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.parts import Searchable
from lagjax._bounds.schedule import single_method
from lagjax._bounds.so_far import Bounds
from lagjax._problems.fixings import Fixings
from lagjax._runtime.devices import Machine
from lagjax._runtime.scheduler import run_tasks
from lagjax._runtime.task import Task
from lagjax._search.heuristics.improve import offer_repairs
from lagjax._search.heuristics.rotations import is_tight
from lagjax._search.reasons import bounding
from lagjax._search.state import Search
from subproblems.support.clock import credit
from subproblems.support.shapes import Multipliers

_SLOW_ROOT = 0.1  # seconds for a first iteration and its certification


def run_all(search: Search, tasks: Sequence[Task], machine: Machine) -> list[Bounds]:
    run_tasks(dict(enumerate(tasks)), machine, search.budget.stop)
    found = [task.bounds for task in tasks]
    credit(max((bounds.compile_seconds for bounds in found), default=0))
    for bounds in found:
        if bounds.status == "error" and bounds.primal is None:
            raise RuntimeError(bounds.message)
    return found


def opening(search: Search, share: float) -> Bounds | None:
    """The problem's cheap bound if there is time for it, and what can be repaired from it."""
    problem = search.problem
    name = single_method(problem, search.machine.memory_limit)
    method, _ = look_up(problem, name, BOUNDS)
    if method.host:
        # A stable set has no compiled bound that is cheap.
        budget = search.budget.share(share)
        if budget.affords(MATCHING.needs(problem).seconds):
            search.prove(matching_bound(problem, budget).lower_bound)
        return None
    needs = method.needs(problem)
    root = None
    if (needs.seconds > _SLOW_ROOT or is_tight(problem)) and search.solution is None:
        offer_repairs(search, None)  # so that an early stop has a tree to show
    if search.affords(needs) and not search.closed:
        root = bound_root(
            search, method, method.formulation(problem), method.root_iterations, share
        )
    offer_repairs(search, root)
    return root


def bound_root(
    search: Search,
    method: Method,
    formulation: Formulation,
    iterations: int,
    share: float,
    machine: Machine | None = None,
    fixings: Fixings | None = None,
    start: Multipliers | None = None,
) -> Bounds:
    """Bound the whole problem, with at most this share of the time left."""
    searchable = isinstance(formulation, Searchable) and formulation
    task = Task(
        search.problem.name,
        Bounds(formulation.problem),
        formulation,
        searchable.search_rule() if searchable else formulation.default_rule,
        iterations,
        time_limit=max(share * search.budget.left, 1e-3),
        start=start,
        upper_bound=search.cutoff if fixings else math.inf,
        fixings=fixings,
        cutoff=search.cutoff,
        needs=method.needs(search.problem),
    )
    (root,) = run_all(search, [task], machine or search.machine)
    search.record(bounding((), method.checker, root))
    search.offer_solution(root.solution)
    search.prove_for_all(root.lower_bound)
    return root
