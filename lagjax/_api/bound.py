"""Provide `lagjax.bound`, which computes certified bounds for one instance or many."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeAlias, Unpack, overload

from numpy.typing import ArrayLike, DTypeLike

from lagjax._api.batch import run_batch
from lagjax._api.request import (
    CommonKeywords,
    Instance,
    Source,
    checked_options,
    is_single,
    requests_for,
)
from lagjax._api.result import Result
from lagjax._api.results import Results
from lagjax._api.scenarios import Scenarios, run_scenarios
from lagjax._runtime.devices import machine
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.signals import interruptible
from lagjax._util.writing import FilePath
from lagjax.rules import Rule

WarmStart: TypeAlias = Result | FilePath | ArrayLike | None


class BoundKeywords(CommonKeywords, total=False):
    iterations: int | None
    dual_gap: float | None
    warm_start: WarmStart | Sequence[WarmStart]
    upper_bound: float | Sequence[float | None] | None
    heuristic: bool
    dtype: DTypeLike | None


@overload
def bound(  # type: ignore[overload-overlap]  # a text is iterable, too
    problems: Source,
    method: str | None = None,
    rule: Rule | str | None = None,
    **keywords: Unpack[BoundKeywords],
) -> Result: ...


@overload
def bound(
    problems: Iterable[Source],
    method: str | None = None,
    rule: Rule | str | None = None,
    **keywords: Unpack[BoundKeywords],
) -> list[Result]: ...


@overload
def bound(
    problems: Instance,
    method: str | None = None,
    rule: Rule | str | None = None,
    *,
    costs: ArrayLike | FilePath,
    **keywords: Unpack[BoundKeywords],
) -> Results: ...


def bound(
    problems: Source | Iterable[Source],
    method: str | None = None,
    rule: Rule | str | None = None,
    *,
    costs: ArrayLike | FilePath | None = None,
    iterations: int | None = None,
    time_limit: float | None = None,
    dual_gap: float | None = None,
    warm_start: WarmStart | Sequence[WarmStart] = None,
    upper_bound: float | Sequence[float | None] | None = None,
    preprocess: bool = True,
    heuristic: bool = True,
    progress: bool = False,
    device: str | None = None,
    dtype: DTypeLike | None = None,
    threads: int | None = None,
    memory: float | None = None,
    **reading: Unpack[ReadingKeywords],
) -> Result | list[Result] | Results:
    """Compute a certified lower bound for each instance.

    An instance that fails gets the status `error`, and the rest finish. Ctrl-C returns the best
    bounds so far; in a loop, the next call then raises `KeyboardInterrupt`.

    Args:
        problems: a problem, a file's path or a `Relaxation`, or several. A folder stands for its
            files; put it in a list, so that a type checker expects several results.
        method: the relaxation. By default those that suit each instance, and then a search.
        rule: a step rule from `lagjax.rules`, or its text, such as "volume:alpha=0.1".
        costs: many costs for one problem, with a line for each scenario and a column for each entry
            of its `weights`. It may be the path of a `.npy` file or of a table.
        iterations: the most evaluations of the dual, for each instance.
        time_limit: seconds for each instance, compilation aside. With neither limit, 50.
        dual_gap: stop once no rule could gain more than about this share. The rule is then
            `bundle`, unless you name one.
        warm_start: a `Result`, its multipliers or its certificate; for several instances, a list.
        upper_bound: the cost of a known solution, or a list. It steers Polyak steps, and is never
            reported, because it cannot be checked.
        preprocess: shrink a tree problem first, within a fifth of the time limit.
        heuristic: repair the relaxation into a solution, for an upper bound.
        progress: draw progress bars on standard error.
        device: "cpu", "gpu" or one such as "gpu:1"; by default, all that JAX prefers.
        dtype: the float type of the iterations. By default float32, unless the costs' range needs
            float64.
        threads: how many CPU cores to use; by default all.
        memory: megabytes for the runs in flight; by default 2048, and half of a GPU's own.
        reading: the keywords of `read`, for paths.

    Returns:
        A `Result` for one instance, a list of them for several, or `Results` with `costs`.

    >>> star = lagjax.DegreeTree([(0, 1), (0, 2), (0, 3), (1, 2)], [1, 1, 1, 5], limits=2)
    >>> result = lagjax.bound(star, "degree", iterations=200)
    >>> result.status, result.upper_bound
    ('optimal', 7.0)
    """
    limits = iterations, time_limit
    options = checked_options(method, rule, *limits, dtype, reading, preprocess, dual_gap)
    if costs is not None:
        options["heuristic"] = heuristic
        scenarios = Scenarios.of(problems, costs, options, warm_start, upper_bound)
        with interruptible() as stop:
            hardware = machine(device, threads, memory)
            return run_scenarios(scenarios, hardware, stop, progress=progress)
    requests = requests_for(problems, warm_start, upper_bound, heuristic=heuristic, **options)
    with interruptible() as stop:
        hardware = machine(device, threads, memory)
        results = run_batch(requests, hardware, stop, progress=progress)
    return results[0] if is_single(problems) else results
