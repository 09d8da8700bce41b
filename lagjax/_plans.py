"""What becomes of one request: read, preprocess, run its method, and map the result back.

A plan is a generator. It does the host's work itself, yields each task for the engine, and is sent
that task's result. So the engine can batch the tasks of many plans.
"""

import dataclasses
import math
import threading
from collections.abc import Callable, Generator, Hashable
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._engine.run import Task
from lagjax._errors import InputError, describe
from lagjax._formats import instance_name, read
from lagjax._methods import BOUNDS, look_up
from lagjax._problems import ConflictTree, Problem
from lagjax._relaxations.custom import Custom
from lagjax._relaxations.formulation import Formulation
from lagjax._relaxations.protocol import Relaxation
from lagjax._requests import Request
from lagjax._result import Result
from lagjax._search.preprocessing import reduce
from lagjax._search.reduction import Reduction
from lagjax._verdict import Finding, conclude, verdict
from lagjax.rules._text import split
from subproblems._clock import Budget, Stopwatch

Plan = Generator[Task, Result, Result]

_PREPROCESSING_SHARE = 0.2
_PRELUDE_SHARE, _PRELUDE_ITERATIONS = 0.15, 3100


class Shared:
    """What the requests for one instance work out only once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._values: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
            return self._values[key]


def source_name(source: Any) -> str:
    if isinstance(source, Path):
        return instance_name(source)
    return source.name if isinstance(source, Problem) else type(source).__name__


def plan(request: Request, shared: Shared, stop: threading.Event) -> Plan:
    """It never raises: a failure becomes a result."""
    draft = Result(instance=source_name(request.source), status="error")
    try:
        source = request.source
        if isinstance(source, Path):
            source = shared.get(request.k, lambda: read(request.source, k=request.k))
        if isinstance(source, Problem):
            method = request.method or next(iter(BOUNDS[source.kind]))
            draft = dataclasses.replace(draft, problem=source.kind, method=method, _source=source)
            request = dataclasses.replace(request, source=source, method=method)
            look_up(source, method, BOUNDS)
            return (yield from _preprocessed(request, draft, shared, stop))
        if not isinstance(source, Relaxation):
            raise InputError(f"expected a problem, a path or a relaxation, not {draft.instance}")
        draft = dataclasses.replace(draft, problem="custom", method="custom")
        if request.method is not None:
            raise InputError("a relaxation of your own takes no method")
        return (
            yield _task(request, draft, shared.get("own", lambda: Custom(source, request.dtype)))
        )
    except Exception as error:
        return dataclasses.replace(draft, message=describe(error))


def _preprocessed(request: Request, draft: Result, shared: Shared, stop: threading.Event) -> Plan:
    problem, watch = request.source, Stopwatch()
    if reason := problem._obstacle():
        return dataclasses.replace(draft, status="infeasible", message=reason)
    if not isinstance(problem, ConflictTree) or request.preprocess is False:
        return (yield from stage(request, draft, shared, stop))
    budget = Budget(_PREPROCESSING_SHARE * request.seconds, stop=stop)
    reduction = _earlier_reduction(request) or shared.get("less", lambda: reduce(problem, budget))
    draft = charged(draft, watch)
    if reduction.problem is None:
        message = "probing shows that every spanning tree holds a conflict"
        return dataclasses.replace(
            draft, status="infeasible", message=message, _reduction=reduction
        )
    smaller = dataclasses.replace(request, source=reduction.problem)
    return reduction._lift((yield from stage(smaller, draft, shared, stop)))


def _earlier_reduction(request: Request) -> Reduction | None:
    """A warm start's multipliers belong to the instance as it was preprocessed then."""
    earlier = getattr(request.warm_start, "_reduction", None)
    return earlier if earlier and earlier.original._digest == request.source._digest else None


def stage(request: Request, draft: Result, shared: Shared, stop: threading.Event) -> Plan:
    """One method on one problem. `draft` holds the seconds already spent."""
    problem, watch = request.source, Stopwatch()
    method, options = look_up(problem, str(request.method), BOUNDS)
    draft = dataclasses.replace(draft, _source=problem, _basis=split(str(request.method))[0])
    budget = Budget(request.seconds - draft.seconds, request.iterations or math.inf, stop)
    if not problem._count:
        return conclude(draft, problem, Finding(0.0, np.empty(0, int), steps=0), budget)
    if method.on_host:
        finding = method.build(problem, budget, **options)
        return charged(conclude(draft, problem, finding, budget), watch)
    key = id(problem), request.method, str(request.dtype)
    formulation = shared.get(key, lambda: method.build(problem, request.dtype, **options))
    draft = charged(draft, watch)
    if not formulation.prelude or request.warm_start is not None:
        return (yield _task(request, draft, formulation))
    opening = dataclasses.replace(
        request,
        method=formulation.prelude,
        rule=None,
        iterations=min(request.iterations or _PRELUDE_ITERATIONS, _PRELUDE_ITERATIONS),
        time_limit=draft.seconds + _PRELUDE_SHARE * budget.left,
    )
    first = yield from stage(opening, draft, shared, stop)
    if is_final(first):
        return first
    request = dataclasses.replace(request, warm_start=first)
    return stronger(first, (yield _task(request, after(draft, first), formulation)))


def is_final(result: Result) -> bool:
    return result.status in ("optimal", "infeasible", "interrupted", "error")


def after(draft: Result, earlier: Result) -> Result:
    return dataclasses.replace(
        draft, seconds=earlier.seconds, compile_seconds=earlier.compile_seconds
    )


def stronger(earlier: Result, later: Result) -> Result:
    """The later result, with whichever bounds of the earlier one are better."""
    changes: dict[str, Any] = {}
    if later.status == "infeasible":
        return later
    lower, upper = _bounds(later)
    if _bounds(earlier)[0] > lower:
        lower = _bounds(earlier)[0]
        changes |= {"lower_bound": lower, "multipliers": earlier.multipliers}
        changes |= {"_basis": earlier._basis, "history": np.maximum(later.history, lower)}
    if _bounds(earlier)[1] < upper:
        upper = _bounds(earlier)[1]
        changes |= {"upper_bound": upper, "_chosen": earlier._chosen}
    return dataclasses.replace(
        later, **changes, status=verdict(later._source, lower, upper) or later.status
    )


def _bounds(result: Result) -> tuple[float, float]:
    lower, upper = result.lower_bound, result.upper_bound
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def charged(result: Result, watch: Stopwatch) -> Result:
    seconds, compiling = watch.read()
    total, compiling = result.seconds + seconds, result.compile_seconds + compiling
    return dataclasses.replace(result, seconds=total, compile_seconds=compiling)


def _task(request: Request, draft: Result, formulation: Formulation) -> Task:
    rule = formulation.rule_for(request.rule)
    start = request.warm_start
    start = start.multipliers if isinstance(start, Result) else start
    return Task(
        dataclasses.replace(draft, rule=str(rule) if rule else None),
        formulation,
        rule,
        iterations=request.iterations or math.inf,
        time_limit=request.seconds,
        start=None if start is None else formulation.warm_start(start),
        upper_bound=math.inf if request.upper_bound is None else request.upper_bound,
    )
