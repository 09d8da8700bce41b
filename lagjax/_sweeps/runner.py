"""`lagjax.sweep`."""

import dataclasses
import threading
from typing import Any

from lagjax._batch import run_requests
from lagjax._engine.devices import machine
from lagjax._errors import InputError
from lagjax._options import check_positive
from lagjax._requests import Request, as_sources, checked_options
from lagjax._result import Result
from lagjax._sweeps.table import Sweep
from lagjax.rules._settings import expand
from lagjax.rules._text import BUILT_IN

_ITERATIONS = 1000
_FINALISTS = 4
_SHORTEST_ROUND = 50  # iterations; fewer say little about a rule


def sweep(
    problems: Any,
    rules: Any = None,
    method: str | None = None,
    *,
    samples: int | None = None,
    seed: int = 0,
    halving: bool = False,
    tolerance: float = 1e-3,
    iterations: int | None = None,
    time_limit: float | None = None,
    preprocess: bool = True,
    progress: bool = False,
    device: str | None = None,
    dtype: Any = None,
    threads: int | None = None,
    memory: float | None = None,
    **reading: Any,
) -> Sweep:
    """Run every rule on every instance, and rank the rules.

    All settings of one rule share one compiled program and one copy of the instance. Options not
    listed here are those of `bound`; with no limit, a run has 1000 iterations.

    Args:
        rules: a list of rules, or of texts with lists and ranges of values, such as
            "volume:alpha=0.01,0.1,factor=0.01..1/5". By default, each built-in rule.
        samples: draw this many settings from each text, instead of its whole grid.
        seed: of the samples.
        halving: start with short runs, and give only the better half of the rules the next,
            twice as long (Jamieson and Talwalkar, 2016).
        tolerance: a bound this close to the best one, relatively, has reached it.
    """
    candidates = expand(list(BUILT_IN) if rules is None else rules, samples, seed)
    if not candidates:
        raise InputError("a sweep needs at least one rule")
    check_positive("tolerance", tolerance)
    if iterations is None and time_limit is None:
        iterations = _ITERATIONS
    options = checked_options(method, None, iterations, time_limit, dtype, reading, preprocess)
    requests = [Request(source, brief=True, **options) for source in as_sources(problems)]
    hardware, stop = machine(device, threads, memory), threading.Event()
    results: list[dict[int, Result]] = [{} for _ in requests]
    rounds, alive = [0] * len(candidates), list(range(len(candidates)))
    for divisor in _divisors(len(candidates), iterations) if halving else [1]:
        shortened = [_shortened(request, divisor) for request in requests]
        batch = [dataclasses.replace(r, rule=candidates[at]) for r in shortened for at in alive]
        outcomes = iter(run_requests(batch, hardware, progress=progress, stop=stop))
        for row in results:
            for index, result in zip(alive, outcomes, strict=False):
                if index not in row or result.status != "interrupted":
                    row[index] = result
        for index in alive:
            rounds[index] += 1
        table = Sweep(candidates, [list(row.values()) for row in results], rounds, tolerance)
        alive = sorted(table._order[: -(-len(alive) // 2)])
        if stop.is_set() or not alive:
            break
    return table


def _divisors(rules: int, iterations: int | None) -> list[int]:
    """For each round, what its limits are divided by."""
    divisors = [1]
    while rules >= 2 * divisors[0] * min(_FINALISTS, rules // 2 or 1):
        if iterations is not None and iterations < 2 * divisors[0] * _SHORTEST_ROUND:
            break
        divisors.insert(0, 2 * divisors[0])
    return divisors


def _shortened(request: Request, divisor: int) -> Request:
    return dataclasses.replace(
        request,
        iterations=request.iterations and request.iterations // divisor,
        time_limit=request.time_limit and request.time_limit / divisor,
    )
