"""`lagjax.solve`."""

from collections.abc import Iterable, Sequence
from typing import Unpack, overload

from lagjax._api.batch import Batch
from lagjax._api.opening import presolve, read
from lagjax._api.request import Instance, Request, as_sources, is_single, solve_options
from lagjax._api.result import Result
from lagjax._api.signatures import SolveKeywords, StartingSolution
from lagjax._api.solver_stage import search
from lagjax._runtime.devices import machine
from lagjax._util.checks import one_each
from lagjax._util.keywords import ReadingKeywords


def solve_all(batch: Batch) -> list[Result]:
    """The main path. The batch builds each `Result` as soon as its search ends."""
    with batch:
        batch.each(read, presolve, search)
        return batch.results()


@overload
def solve(  # type: ignore[overload-overlap]  # a text is iterable, too
    problems: Instance, method: str | None = None, **keywords: Unpack[SolveKeywords]
) -> Result: ...


@overload
def solve(
    problems: Iterable[Instance], method: str | None = None, **keywords: Unpack[SolveKeywords]
) -> list[Result]: ...


def solve(
    problems: Instance | Iterable[Instance],
    method: str | None = None,
    *,
    time_limit: float | None = None,
    gap: float | None = None,
    nodes: int | None = None,
    solutions: int | None = None,
    seed: int = 0,
    start: StartingSolution | Sequence[StartingSolution] = None,
    preprocess: bool = True,
    progress: bool = False,
    device: str | None = None,
    threads: int | None = None,
    memory: float | None = None,
    **reading: Unpack[ReadingKeywords],
) -> Result | list[Result]:
    """Find an optimal solution of each instance, and prove it.

    At a limit or on Ctrl-C it returns the best solution so far, with a bound on all others.

    Args:
        problems: a problem or a file's path, or several, as for `bound`.
        method: "heuristic", "branch-and-cut" or "branch-and-bound", which takes a bound, as in
            "branch-and-bound:bound=rlt". By default the one that suits each instance.
        time_limit: seconds for each instance, compilation aside. By default there is none.
        gap: stop once `result.gap` is at most this; 0.01 is 1%.
        nodes: the most nodes of the search tree.
        solutions: find so many of the best trees, for `result.solutions`. The status `optimal`
            then means that the whole list is proved. If fewer exist, `message` says so.
        seed: of the heuristics.
        start: a feasible solution, as `result.solution` holds one; or a `Result`, or a saved
            solution's path. For several instances, a list.
        preprocess, progress, device, threads, memory, reading: as for `bound`.

    Returns:
        A `Result` for one instance, or a list of them for several.

    >>> triangle = lagjax.ConflictTree([(0, 1), (1, 2), (0, 2)], [1, 2, 4], conflicts=[(0, 1)])
    >>> result = lagjax.solve(triangle)
    >>> result.status, result.upper_bound, result.solution
    ('optimal', 5.0, [[0, 1], [0, 2]])
    """
    single = is_single(problems)
    sources = as_sources(problems)
    starts = [start] if single else one_each("start", start, len(sources))
    options = solve_options(method, nodes, time_limit, reading, preprocess, gap, seed, solutions)
    requests = [
        Request(source, warm_start=first, **options)
        for source, first in zip(sources, starts, strict=True)
    ]
    results = solve_all(Batch(requests, machine(device, threads, memory), progress=progress))
    return results[0] if single else results
