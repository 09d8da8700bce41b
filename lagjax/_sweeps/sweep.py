"""`lagjax.sweep`."""

import dataclasses
from collections.abc import Callable, Iterable
from itertools import product
from typing import Unpack

from numpy.typing import DTypeLike

from lagjax._api.batch import run_batch
from lagjax._api.request import Request, Source, as_sources, checked_options
from lagjax._api.result import Result
from lagjax._runtime.devices import machine
from lagjax._sweeps.comparison import Sweep
from lagjax._util.errors import InputError, check_positive
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.signals import interruptible
from lagjax.rules import Rule
from lagjax.rules._notation import BUILT_IN, expand

_ITERATIONS = 1000
_FINALISTS = 4
_SHORTEST_ROUND = 50  # iterations; fewer say little about a rule


def sweep(
    problems: Source | Iterable[Source],
    rules: Rule | str | Iterable[object] | None = None,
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
    dtype: DTypeLike | None = None,
    threads: int | None = None,
    memory: float | None = None,
    **reading: Unpack[ReadingKeywords],
) -> Sweep:
    """Run every rule on every instance, and rank the rules.

    All settings of one rule share one compiled program and one copy of the instance.

    Args:
        problems: one instance or several, as for `bound`.
        rules: a list of rules, or of texts with lists and ranges of values, such as
            "volume:alpha=0.01,0.1,factor=0.01..1/5". By default, each built-in rule.
        samples: draw this many settings from each text, instead of its whole grid.
        seed: of the samples.
        halving: start with short runs, and give only the better half of the rules the next,
            twice as long (Jamieson and Talwalkar, 2016).
        tolerance: a bound this close to the best one, relatively, has reached it.
        iterations, time_limit: for each run. With neither, a run has 1000 iterations.
        method, preprocess, progress, device, dtype, threads, memory, reading: as for `bound`.

    Returns:
        The table of all runs.

    >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
    >>> table = lagjax.sweep(star, "momentum:size=1,3", iterations=50)
    >>> table
    <Sweep: 1 instances × 2 rules>
    """
    candidates = expand(list(BUILT_IN) if rules is None else rules, samples, seed)
    if not candidates:
        raise InputError("a sweep needs at least one rule")
    check_positive("tolerance", tolerance)
    if iterations is None and time_limit is None:
        iterations = _ITERATIONS
    options = checked_options(method, None, iterations, time_limit, dtype, reading, preprocess)
    requests = [Request(source, brief=True, **options) for source in as_sources(problems)]
    divisors = _divisors(len(candidates), iterations) if halving else [1]
    with interruptible() as stop:
        hardware = machine(device, threads, memory)

        def run(batch: list[Request]) -> list[Result]:
            return run_batch(batch, hardware, stop, progress=progress)

        return _in_rounds(run, requests, candidates, divisors, tolerance)


def _in_rounds(
    run: Callable[[list[Request]], list[Result]],
    requests: list[Request],
    rules: list[Rule],
    divisors: list[int],
    tolerance: float,
) -> Sweep:
    results: list[dict[int, Result]] = [{} for _ in requests]
    rounds = [0] * len(rules)
    alive = list(range(len(rules)))
    earlier = None
    for divisor in divisors:
        shortened = [_shortened(request, divisor) for request in requests]
        found = run([dataclasses.replace(r, rule=rules[at]) for r in shortened for at in alive])
        for (row, index), result in zip(product(results, alive), found, strict=True):
            if index not in row or result.status != "interrupted":
                row[index] = result
        table = [list(row.values()) for row in results]
        if earlier is not None and any(result.status == "interrupted" for result in found):
            # A longer run would beat a shorter one, so only whole rounds are ranked.
            return Sweep(rules, table, rounds, tolerance, _ranked=earlier.results)
        rounds = [count + (index in alive) for index, count in enumerate(rounds)]
        earlier = Sweep(rules, table, rounds, tolerance)
        alive = sorted(earlier._order[: -(-len(alive) // 2)])
        if earlier.interrupted or not alive:
            break
    assert earlier is not None
    return earlier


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
