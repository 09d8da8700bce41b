"""Calls from a search to the engine."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lagjax._engine.devices import Machine
from lagjax._engine.run import Task
from lagjax._engine.scheduler import Observer, run_tasks
from lagjax._incumbent import Search
from lagjax._needs import Needs
from lagjax._relaxations.formulation import Formulation
from lagjax._result import Result
from subproblems._clock import credit

DRAFT = Result(instance="", status="error")


def run_all(search: Search, tasks: Sequence[Task], machine: Machine) -> list[Result]:
    results: dict[int, Result] = {}
    observer = Observer(results.__setitem__, lambda *_: None)
    run_tasks(dict(enumerate(tasks)), machine, observer, search.budget.stop)
    credit(max((result.compile_seconds for result in results.values()), default=0))
    for result in results.values():
        if result.status == "error" and result.primal is None:
            raise RuntimeError(result.message)
    return [results[index] for index in range(len(tasks))]


def bound_of(result: Result) -> float:
    if result.lower_bound is not None:
        return result.lower_bound
    return math.inf if result.status in ("infeasible", "optimal") else -math.inf


def bound_root(
    search: Search,
    formulation: Formulation,
    needs: Needs,
    iterations: int,
    share: float,
    machine: Machine | None = None,
    fixings: Any = None,
    start: Any = None,
) -> Result:
    """Bound the whole problem, with at most this share of the time left."""
    task = Task(
        replace(DRAFT, instance=search.problem.name),
        formulation,
        formulation.search_rule(),
        iterations,
        time_limit=max(share * search.budget.left, 1e-3),
        start=start,
        fixings=fixings,
        cutoff=search.cutoff,
        needs=needs,
    )
    (result,) = run_all(search, [task], machine or search.machine)
    search.offer(result._chosen)
    search.prove_for_all(bound_of(result))
    return result
