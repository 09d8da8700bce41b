"""Provide `lagjax.solve`, which finds optimal solutions and proves them."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, Unpack, overload

from numpy.typing import ArrayLike

from lagjax._api.batch import run_batch
from lagjax._api.request import (
    CommonKeywords,
    Instance,
    Request,
    as_sources,
    is_single,
    solve_options,
)
from lagjax._api.result import Result, clearance_warning
from lagjax._api.results import Results
from lagjax._api.scenarios import Scenarios, run_scenarios
from lagjax._runtime.devices import machine
from lagjax._util.dask_client import Cluster, connected
from lagjax._util.errors import InputError, one_each
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.signals import interruptible
from lagjax._util.writing import FilePath, as_folder, is_path, one_file_each

if TYPE_CHECKING:
    from distributed import Client


StartingSolution: TypeAlias = Result | FilePath | Iterable[object] | None


class SolveKeywords(CommonKeywords, total=False):
    gap: float | None
    nodes: int | None
    solutions: int | None
    seed: int
    certificate: bool
    checkpoint: FilePath | None
    scheduler: Client | str | None
    start: StartingSolution | Sequence[StartingSolution]


@contextmanager
def lasting(
    requests: Sequence[Request],
    checkpoint: FilePath | None,
    scheduler: Client | str | None,
    device: str | None,
    memory: float | None,
) -> Iterator[list[Request]]:
    """Yield the requests with their checkpoints and their cluster, which stays connected."""
    paths: Sequence[Path | None] = [None] * len(requests)
    cluster = None
    with ExitStack() as stack:
        if checkpoint is not None:
            if not is_path(checkpoint):
                raise InputError(f"checkpoint must be a path, not {checkpoint!r}")
            paths = one_file_each(Path(checkpoint), [each.name for each in requests], ".checkpoint")
        if scheduler is not None:
            cluster = Cluster(stack.enter_context(connected(scheduler)), device, memory)
        each = zip(requests, paths, strict=True)
        yield [replace(request, checkpoint=path, cluster=cluster) for request, path in each]


@contextmanager
def lasting_scenarios(
    scenarios: Scenarios,
    checkpoint: FilePath | None,
    scheduler: Client | str | None,
    device: str | None,
    memory: float | None,
) -> Iterator[Scenarios]:
    """Yield the scenarios with their cluster, and with a folder for their checkpoints."""
    if checkpoint is not None and is_path(checkpoint):
        as_folder(Path(checkpoint))
    with lasting([scenarios.request], checkpoint, scheduler, device, memory) as (request,):
        yield scenarios._replace(request=request)


@overload
def solve(  # type: ignore[overload-overlap]  # a text is iterable, too
    problems: Instance, method: str | None = None, **keywords: Unpack[SolveKeywords]
) -> Result: ...


@overload
def solve(
    problems: Iterable[Instance], method: str | None = None, **keywords: Unpack[SolveKeywords]
) -> list[Result]: ...


@overload
def solve(
    problems: Instance,
    method: str | None = None,
    *,
    costs: ArrayLike | FilePath,
    **keywords: Unpack[SolveKeywords],
) -> Results: ...


def solve(
    problems: Instance | Iterable[Instance],
    method: str | None = None,
    *,
    costs: ArrayLike | FilePath | None = None,
    time_limit: float | None = None,
    gap: float | None = None,
    nodes: int | None = None,
    solutions: int | None = None,
    seed: int = 0,
    start: StartingSolution | Sequence[StartingSolution] = None,
    certificate: bool = False,
    checkpoint: FilePath | None = None,
    scheduler: Client | str | None = None,
    preprocess: bool = True,
    progress: bool = False,
    device: str | None = None,
    threads: int | None = None,
    memory: float | None = None,
    **reading: Unpack[ReadingKeywords],
) -> Result | list[Result] | Results:
    """Find an optimal solution of each instance, and prove it.

    At a limit or on Ctrl-C it returns the best solution so far, with a bound on all others.

    Args:
        problems: a problem or a file's path, or several, as for `bound`.
        method: "heuristic", "quick", "branch-and-cut", "ranking" or "branch-and-bound", which takes
            a bound: "branch-and-bound:bound=rlt". "quick" only searches locally, and compiles
            nothing for a layout. By default the one that suits each instance.
        costs: many costs for one problem, as for `bound`.
        time_limit: seconds for each instance, compilation aside. By default there is none.
        gap: stop once `result.gap` is at most this; 0.01 is 1%.
        nodes: the most nodes of the search tree.
        solutions: find so many of the best trees, for `result.solutions`. The status `optimal` then
            means that the whole list is proved. If fewer exist, `message` says so.
        seed: the seed of the heuristics.
        start: a feasible solution, as `result.solution` holds one; or a `Result`, or a saved
            solution's path. For several instances, a list. With capacities, a `Result` whose layout
            no longer fits is mended, and "quick" mends any start.
        certificate: keep the search's proof, for `result.save_certificate`.
        checkpoint: a file in which to save the search, and to go on from if it is there. For
            several instances, a folder. SIGTERM then stops the search as Ctrl-C does.
        scheduler: a Dask `Client` or its scheduler's address, whose workers share the search.
        preprocess, progress, device, threads, memory, reading: as for `bound`.

    Returns:
        A `Result` for one instance, a list of them for several, or `Results` with `costs`.

    >>> triangle = lagjax.ConflictTree([(0, 1), (1, 2), (0, 2)], [1, 2, 4], conflicts=[(0, 1)])
    >>> result = lagjax.solve(triangle)
    >>> result.status, result.upper_bound, result.solution
    ('optimal', 5.0, [[0, 1], [0, 2]])
    """
    options = solve_options(method, nodes, time_limit, reading, preprocess, gap, seed, solutions)
    if costs is not None:
        scenarios = Scenarios.of(
            problems, costs, options | {"certificate": certificate or None}, start
        )
        with interruptible(also_sigterm=checkpoint is not None) as stop:
            hardware = machine(device, threads, memory)
            with lasting_scenarios(scenarios, checkpoint, scheduler, device, memory) as scenarios:
                return run_scenarios(scenarios, hardware, stop, progress=progress)
    single = is_single(problems)
    sources = as_sources(problems)
    starts = [start] if single else one_each("start", start, len(sources))
    requests = [
        Request(source, warm_start=first, certificate=certificate or None, **options)
        for source, first in zip(sources, starts, strict=True)
    ]
    with interruptible(also_sigterm=checkpoint is not None) as stop:
        hardware = machine(device, threads, memory)
        with lasting(requests, checkpoint, scheduler, device, memory) as requests:
            results = run_batch(requests, hardware, stop, progress=progress)
    for remark in filter(None, map(clearance_warning, results)):
        warnings.warn(remark, stacklevel=2)
    return results[0] if single else results
