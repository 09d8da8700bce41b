"""`lagjax.bound`."""

from collections.abc import Sequence
from typing import Any

from lagjax._batch import run_requests
from lagjax._engine.devices import machine
from lagjax._options import check_number, one_each
from lagjax._requests import Request, as_sources, checked_options, is_single
from lagjax.rules import Rule


def bound(
    problems: Any,
    method: str | None = None,
    rule: Rule | str | None = None,
    *,
    iterations: int | None = None,
    time_limit: float | None = None,
    warm_start: Any = None,
    upper_bound: float | Sequence[float | None] | None = None,
    preprocess: bool = True,
    heuristic: bool = True,
    progress: bool = False,
    device: str | None = None,
    dtype: Any = None,
    threads: int | None = None,
    memory: float | None = None,
    **reading: Any,
) -> Any:
    """A certified lower bound: a `Result` for one instance, or a list of them for several.

    An instance is a problem, a file's path or a `Relaxation`; a folder stands for its files. One
    that fails gets the status `error`, and the rest finish. Ctrl-C returns the best so far.

    Args:
        method: the relaxation; by default the one that suits each instance.
        rule: a step rule from `lagjax.rules`, or its text, such as "volume:alpha=0.1".
        iterations: the most evaluations of the dual, for each instance.
        time_limit: seconds for each instance, compilation aside. With neither limit, 50.
        warm_start: a `Result`, its multipliers or its certificate; for several instances, a list.
        upper_bound: the cost of a known solution, or a list. It steers Polyak steps, and is
            never reported, because it cannot be checked.
        preprocess: shrink an mstcc instance first, within a fifth of the time limit.
        heuristic: repair the relaxation into a solution, for an upper bound.
        progress: draw progress bars on standard error.
        device: "cpu", "gpu" or one such as "gpu:1"; by default, all that JAX prefers.
        dtype: of the iterations. By default float32, unless the costs' range needs float64.
        threads: how many CPU cores to use; by default all.
        memory: megabytes for the runs in flight; by default 2048, or half a GPU's.
        reading: the keywords of `read`, for paths.
    """
    single, sources = is_single(problems), as_sources(problems)
    starts = [warm_start] if single else one_each("warm_start", warm_start, len(sources))
    uppers = one_each("upper_bound", upper_bound, len(sources))
    options = checked_options(method, rule, iterations, time_limit, dtype, reading, preprocess)
    for upper in uppers:
        check_number("upper_bound", upper)
    requests = [
        Request(source, heuristic=heuristic, warm_start=start, upper_bound=upper, **options)
        for source, start, upper in zip(sources, starts, uppers, strict=True)
    ]
    results = run_requests(requests, machine(device, threads, memory), progress=progress)
    return results[0] if single else results
