"""`lagjax.solve`."""

from typing import Any

from lagjax._batch import run_requests
from lagjax._engine.devices import machine
from lagjax._options import one_each
from lagjax._requests import Request, as_sources, is_single, solve_options


def solve(
    problems: Any,
    method: str | None = None,
    *,
    time_limit: float | None = None,
    gap: float | None = None,
    nodes: int | None = None,
    seed: int = 0,
    start: Any = None,
    preprocess: bool = True,
    progress: bool = False,
    device: str | None = None,
    threads: int | None = None,
    memory: float | None = None,
    **reading: Any,
) -> Any:
    """A solution and a certified bound: a `Result` for one instance, or a list for several.

    It runs until the solution is proved optimal. At a limit or on Ctrl-C it returns the best
    solution so far, with a bound on all others. Options not listed here are those of `bound`.

    Args:
        method: "heuristic", "branch-and-cut" or "branch-and-bound", which takes a bound, as in
            "branch-and-bound:bound=rlt". By default the one that suits each instance.
        gap: stop once `result.gap` is at most this; 0.01 is 1%.
        nodes: the most nodes of the search tree.
        seed: of the heuristics.
        start: a feasible solution, as `result.solution` holds one; or a `Result`, or a saved
            solution's path. For several instances, a list.
    """
    single, sources = is_single(problems), as_sources(problems)
    starts = [start] if single else one_each("start", start, len(sources))
    options = solve_options(method, nodes, time_limit, reading, preprocess, gap, seed)
    requests = [
        Request(source, warm_start=first, **options)
        for source, first in zip(sources, starts, strict=True)
    ]
    results = run_requests(requests, machine(device, threads, memory), progress=progress)
    return results[0] if single else results
