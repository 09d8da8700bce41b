"""Bound a search's root, and run its other tasks, on the runtime."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from lagjax._bounds.entry import Method, look_up
from lagjax._bounds.formulation import Formulation, Searchable
from lagjax._bounds.methods import BOUNDS, single_method
from lagjax._bounds.so_far import Bounds
from lagjax._bounds.stable_sets import MATCHING, matching_bound
from lagjax._model import Fixings
from lagjax._runtime.devices import Machine
from lagjax._runtime.scheduler import Ended, run_tasks
from lagjax._runtime.task import Task
from lagjax._search.heuristics.improve import local_search_for, offer_repairs, search_locally
from lagjax._search.heuristics.rotations import is_tight
from lagjax._search.nodes import bounding
from lagjax._search.state import Search
from subproblems.support.clock import credit
from subproblems.support.shapes import Multipliers


@dataclass(frozen=True)
class RootSettings:
    """Hold the tuned numbers for finding a solution before the root's bound."""

    # A root is slow if its first iteration and certification take this long.
    slow_seconds: float = 0.1
    # Each attempt at a solution gets this share of the time left.
    first_share: float = 0.5
    # A local search there ends after this many rounds with no gain.
    layout_patience: int = 8


_SETTINGS = RootSettings()


def run_all(search: Search, tasks: Sequence[Task], machine: Machine) -> list[Bounds]:
    """Run the tasks together, and return their bounds in the same order."""
    by_key: dict[int, Bounds] = {}

    def keep(ended: Ended) -> None:
        by_key.update((key, ended.bounds[at]) for at, key in enumerate(ended.keys.tolist()))

    run_tasks(dict(enumerate(tasks)), machine, search.deadline.stop, keep)
    outcomes = [by_key[key] for key in range(len(tasks))]
    credit(max((bounds.compile_seconds for bounds in outcomes), default=0))
    for bounds in outcomes:
        if bounds.status == "error" and bounds.primal is None:
            raise RuntimeError(bounds.message)
    return outcomes


def opening(search: Search, share: float, iterations: int | None = None) -> Bounds | None:
    """Bound the root by the model's cheap method if time allows, and offer its repairs.

    The bound gets so many `iterations`, or else as many as its method asks for.
    """
    model = search.model
    name = single_method(model, search.machine.memory_limit)
    method, _ = look_up(model, name, BOUNDS)
    if method.host:
        # A stable set has no compiled bound that is cheap.
        deadline = search.deadline.share(share)
        if deadline.affords(MATCHING.needs(model).seconds):
            search.prove(matching_bound(model, deadline).lower_bound)
        return None
    needs = method.needs(model)
    root = None
    local = local_search_for(model, has_solution=False)
    is_urgent = needs.seconds > _SETTINGS.slow_seconds or is_tight(model) or local.precedes_root
    if is_urgent and search.solution is None:
        # An early stop then has a solution to show.
        offer_repairs(search, None, share=_SETTINGS.first_share)
    if local.precedes_root and search.solution is None:
        deadline = search.deadline.share(_SETTINGS.first_share)
        search_locally(search, None, deadline, _SETTINGS.layout_patience, once=True)
    if search.affords(needs) and not search.closed:
        iterations = iterations or method.root_iterations
        root = bound_root(search, method, method.formulation(model), iterations, share)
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
        search.model.name,
        Bounds(formulation.model),
        formulation,
        searchable.search_rule() if searchable else formulation.default_rule,
        iterations,
        time_limit=max(share * search.deadline.left, 1e-3),
        start=start,
        upper_bound=search.cutoff if fixings else math.inf,
        fixings=fixings,
        cutoff=search.cutoff,
        needs=method.needs(search.model),
    )
    (root,) = run_all(search, [task], machine or search.machine)
    search.record(bounding((), method.checker, root))
    search.offer_solution(root.solution)
    search.prove_for_all(root.lower_bound)
    return root
