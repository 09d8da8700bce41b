"""Define `lagjax.sweep`, which runs rules on instances, in rounds if it halves them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Unpack

from numpy.typing import ArrayLike, DTypeLike

from lagjax._api.batch import run_batch
from lagjax._api.bound import WarmStart
from lagjax._api.request import (
    Request,
    Source,
    checked_options,
    numbered,
    requests_for,
    with_problem,
)
from lagjax._api.result import Result
from lagjax._api.scenarios import Scenarios
from lagjax._bounds.entry import Room, checked_method, method_name
from lagjax._bounds.methods import BOUNDS
from lagjax._campaigns.journal import CampaignJob, Journal, digest_of, restored, stamp
from lagjax._problems import Problem
from lagjax._runtime.devices import machine
from lagjax._sweeps.comparison import Setup, Sweep
from lagjax._sweeps.ranking import check_criterion
from lagjax._util.display import Record
from lagjax._util.errors import InputError, check_positive
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.signals import interruptible
from lagjax._util.writing import FilePath
from lagjax.rules import FixedPoint, Rule
from lagjax.rules._notation import BUILT_IN, expand
from lagjax.rules._protocol import Default


@dataclass(frozen=True)
class SweepSettings:
    """A sweep has these tuned numbers."""

    # With more iterations in all, padding would lose more time than compiling.
    most_padded: int = 10**6
    # A run gets this many iterations if the user sets no limit.
    iterations: int = 1000
    # Successive halving keeps at least this many rules for its last round.
    finalists: int = 4
    # A round has at least this many iterations; fewer say little about a rule.
    shortest_round: int = 50


_SETTINGS = SweepSettings()
_KEYED = (
    "method rule iterations time_limit dtype dual_gap preprocess heuristic upper_bound warm_start"
)


def sweep(
    problems: Source | Iterable[Source],
    rules: Rule | str | Iterable[object] | None = None,
    method: str | Iterable[str] | None = None,
    *,
    costs: ArrayLike | FilePath | None = None,
    samples: int | None = None,
    seed: int = 0,
    halving: bool = False,
    tolerance: float = 1e-3,
    rank_by: str = "gap",
    checkpoint: FilePath | None = None,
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
) -> Sweep:
    """Run every rule on every instance, and rank the rules.

    All settings of one rule share one compiled program and one copy of the instance.

    Args:
        problems: one instance or several, as for `bound`.
        rules: a list of rules, or of texts with lists and ranges of values, such as
            "volume:alpha=0.01,0.1,factor=0.01..1/5". By default, each built-in rule.
            "default" stands for each method's own.
        method: one, or a list of them. Each then runs with each rule.
        costs: many costs for one problem, as for `bound`. Each scenario counts as an instance.
        samples: draw this many settings from each text, instead of its whole grid.
        seed: of the samples.
        halving: start with short runs, and give only the better half of the rules the next,
            twice as long (Jamieson and Talwalkar, 2016).
        tolerance: a bound this close to the best one, relatively, has reached it.
        rank_by: "gap", to the best bound of any run; or "dual_gap", which each run shows by itself.
        checkpoint: a JSON-lines file that takes each run as it ends. Those in it are not repeated.
        iterations, time_limit: for each run. With neither, a run has 1000 iterations.
        dual_gap, warm_start, upper_bound, preprocess, heuristic: as for `bound`.
        progress, device, dtype, threads, memory, reading: as for `bound`.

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
    check_criterion(rank_by)
    methods, candidates = _contenders(method, candidates)
    if iterations is None and time_limit is None:
        iterations = _SETTINGS.iterations
    options = checked_options(
        None, None, iterations, time_limit, dtype, reading, preprocess, dual_gap
    )
    options |= {"brief": True, "heuristic": None if heuristic else False}
    if costs is None:
        requests = requests_for(problems, warm_start, upper_bound, **options)
    else:
        requests = Scenarios.of(problems, costs, options, warm_start, upper_bound).members()
    divisors = _divisors(len(candidates), iterations) if halving else [1]
    keeping = Journal(Path(checkpoint), "sweep") if checkpoint else nullcontext()
    with interruptible() as stop, keeping as journal:
        run = partial(run_batch, machine=machine(device, threads, memory), stop=stop)
        requests = list(
            numbered([each if stop.is_set() else with_problem(each) for each in requests])
        )
        if iterations and iterations * len(candidates) * len(requests) <= _SETTINGS.most_padded:
            requests = _padded_alike(requests)
        setup = Setup(methods, seed, rank_by, list(map(_digest, requests)))
        resumed = partial(_resumed, partial(run, progress=progress), journal)
        return _in_rounds(
            resumed, requests, Sweep(candidates, [], [], tolerance, _setup=setup), divisors
        )


def _contenders(
    named: str | Iterable[str] | None, rules: list[Rule]
) -> tuple[list[str | None], list[Rule]]:
    """Pair each method with each rule. Among several, a method that takes no rule runs once."""
    texts = named if isinstance(named, Iterable) and not isinstance(named, str) else [named]
    methods = list(dict.fromkeys(checked_method(text, BOUNDS) for text in texts))
    if not methods:
        raise InputError("a sweep needs at least one method")

    def rules_of(text: str | None) -> list[Rule]:
        entries = (each for each in BOUNDS if each.name == method_name(text or "").name)
        if len(methods) == 1 or any(each.build and each.takes_rules for each in entries):
            return rules
        return [rule for rule in rules if type(rule) is FixedPoint] or [Default()]

    pairs = [(method, rule) for method in methods for rule in rules_of(method)]
    return [method for method, _ in pairs], [rule for _, rule in pairs]


def _padded_alike(requests: list[Request]) -> list[Request]:
    """Give all the requests one padded size, so that they can share a compiled loop."""
    problems = (each.source for each in requests if isinstance(each.source, Problem))
    room = Room.for_all(each._standard.model for each in problems if each._spans)
    return [replace(request, room=room) for request in requests]


def _digest(request: Request) -> str | None:
    """Return the digest of a request's problem, or None if that has not been read."""
    return None if isinstance(request.source, Path) else digest_of(request.source)


def _resumed(
    run: Callable[..., list[Result]],
    journal: Journal | None,
    requests: list[Request],
    notes: Record,
) -> list[Result]:
    """Run the requests that the journal lacks, and keep each record there with the `notes`."""
    if journal is None:
        return run(requests)
    jobs = [CampaignJob(each, _stamp(each) | notes) for each in requests]
    kept = [journal.final(job.key) for job in jobs]
    waiting = [job for job, record in zip(jobs, kept, strict=True) if record is None]

    def finished(index: int, result: Result) -> None:
        journal.keep(waiting[index].record(result))

    fresh = iter(run([job.request for job in waiting], finished=finished))
    return [restored(record) if record else next(fresh) for record in kept]


def _stamp(request: Request) -> Record:
    """Return the record by which a checkpoint recognises this run."""
    options = {key: getattr(request, key) for key in _KEYED.split()}
    if getattr(request.rule, "name", None) == "optax":
        raise InputError("a checkpoint tells rules apart by their text; name the optax optimiser")
    return stamp(
        None, request.name, _digest(request), options, getattr(request.source, "_split", None)
    )


def _in_rounds(
    run: Callable[[list[Request], Record], list[Result]],
    requests: list[Request],
    empty: Sweep,
    divisors: list[int],
) -> Sweep:
    """Run the rounds of successive halving, of which a plain sweep has one."""
    rules = empty.rules
    setup = empty._setup
    new_sweep = partial(Sweep, rules, tolerance=empty._tolerance, _setup=setup)
    results: list[dict[int, Result]] = [{} for _ in requests]
    rounds = [0] * len(rules)
    alive = list(range(len(rules)))
    earlier = None
    for number, divisor in enumerate(divisors, 1):
        shortened = [_shortened(request, divisor) for request in requests]
        batch = [
            replace(r, method=setup.methods[at], rule=rules[at]) for r in shortened for at in alive
        ]
        round_results = run(batch, {"rounds": number, **empty._notes})
        for (row, index), result in zip(product(results, alive), round_results, strict=True):
            if index not in row or result.status != "interrupted":
                row[index] = result
        table = [list(row.values()) for row in results]
        if earlier is not None and any(result.status == "interrupted" for result in round_results):
            # A longer run would beat a shorter one, so only whole rounds are ranked.
            return new_sweep(table, rounds, _ranked=earlier.results)
        rounds = [count + (index in alive) for index, count in enumerate(rounds)]
        earlier = new_sweep(table, rounds)
        alive = sorted(earlier._order[: -(-len(alive) // 2)])
        if earlier.interrupted or not alive:
            break
    assert earlier is not None
    return earlier


def _divisors(rules: int, iterations: int | None) -> list[int]:
    """Return, for each round, what its limits are divided by."""
    divisors = [1]
    while rules >= 2 * divisors[0] * min(_SETTINGS.finalists, rules // 2 or 1):
        if iterations is not None and iterations < 2 * divisors[0] * _SETTINGS.shortest_round:
            break
        divisors.insert(0, 2 * divisors[0])
    return divisors


def _shortened(request: Request, divisor: int) -> Request:
    """Divide a request's limits on iterations and time, for an early round of a sweep."""
    return replace(
        request,
        iterations=request.iterations and request.iterations // divisor,
        time_limit=request.time_limit and request.time_limit / divisor,
    )
