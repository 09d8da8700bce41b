"""Describe what a call asks for, and check it before any work starts."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import DTypeLike

from lagjax._bounds.entry import Room, checked_method
from lagjax._bounds.methods import BOUNDS
from lagjax._core.relaxation import Relaxation
from lagjax._formats import Reading, instance_name, instance_paths, read_with
from lagjax._formats.files import ACCEPTED
from lagjax._formats.source import with_part
from lagjax._problems import Problem
from lagjax._runtime.devices import as_dtype
from lagjax._search.solvers import SOLVERS
from lagjax._util.dask_client import Cluster
from lagjax._util.display import Record
from lagjax._util.errors import InputError, check_count, check_number, check_positive, one_each
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.writing import FilePath, Input, is_path
from lagjax.rules import Rule
from lagjax.rules._notation import as_rule

Instance: TypeAlias = Problem | FilePath
Source: TypeAlias = Instance | Relaxation

# With no limit given, a run ends within a minute, compilation and certification included.
_DEFAULT_SECONDS = 50.0
_PLAIN = Reading()


class CommonKeywords(ReadingKeywords, total=False):
    """`bound` and `solve` share these keywords in their overloads."""

    time_limit: float | None
    preprocess: bool
    progress: bool
    device: str | None
    threads: int | None
    memory: float | None


@dataclass(frozen=True)
class Request:
    """A request is one run with checked options. Its source is a problem, path or relaxation."""

    source: object
    method: str | None = None
    rule: Rule | None = None
    iterations: int | None = None
    time_limit: float | None = None
    dtype: np.dtype | None = None
    warm_start: object = None
    upper_bound: float | None = None
    dual_gap: float | None = None
    # A brief result leaves out the multipliers and the primal point, to save memory.
    brief: bool = False
    reading: Reading = _PLAIN
    preprocess: bool | None = None  # None stands for True.
    heuristic: bool | None = None  # None stands for True.
    solve: bool | None = None  # If set, `iterations` are nodes, and `warm_start` is a solution.
    gap: float | None = None
    seed: int | None = None
    solutions: int | None = None
    # By default `bound` keeps a search's proof, and `solve` does not.
    certificate: bool | None = None
    checkpoint: Path | None = None
    cluster: Cluster | None = None
    room: Room | None = None  # The run shares this padded size with the others of a sweep.
    suffix: str = ""  # This tells it from others of the same name.
    # An earlier attempt to read failed with this. A pipe can be read only once.
    reading_error: Exception | None = None

    @property
    def must_branch(self) -> bool:
        """Tell whether it needs our search, which alone records, saves or shares out nodes."""
        return bool(self.certificate or self.checkpoint or self.cluster)

    @property
    def name(self) -> str:
        """Return the instance's name, for tables and messages."""
        source = self.source
        if isinstance(source, Path):
            return instance_name(source)
        return source.name if isinstance(source, Problem) else type(source).__name__ + self.suffix

    @property
    def inputs(self) -> list[Input]:
        """List the problem's files, as far as they are known before it is read."""
        if isinstance(self.source, Problem):
            return list(self.source._inputs)
        paths = [self.source] if isinstance(self.source, Path) else []
        return [Input(with_part(path)[0]) for path in (*paths, *self.reading.tables)]

    @property
    def seconds(self) -> float:
        """Return the time limit. A run with a limit on iterations has none, so that it repeats."""
        default = math.inf if self.iterations or self.solve else _DEFAULT_SECONDS
        return self.time_limit or default


def with_problem(request: Request) -> Request:
    """Read the request's file now. If that fails, the run reports the error."""
    if not isinstance(request.source, Path):
        return request
    try:
        return replace(request, source=read_with(request.source, request.reading))
    except Exception as error:
        return replace(request, reading_error=error)


def numbered(requests: Sequence[Request]) -> Sequence[Request]:
    """Number a user's relaxations of one class, which would otherwise all have its name."""
    classes = {
        id(each.source): type(each.source)
        for each in requests
        if not isinstance(each.source, Problem | Path)
    }
    totals = Counter(classes.values())
    seen: Counter[type] = Counter()
    suffixes = {}
    for source, kind in classes.items():
        seen[kind] += 1
        suffixes[source] = f" #{seen[kind]}" if totals[kind] > 1 else ""
    return [
        replace(each, suffix=suffixes[id(each.source)]) if id(each.source) in classes else each
        for each in requests
    ]


def is_single(sources: object) -> bool:
    """Tell whether `sources` is one instance, and not a collection or a folder."""
    if isinstance(sources, str | os.PathLike):
        return not Path(sources).is_dir()
    return isinstance(sources, Problem | Relaxation) or not isinstance(sources, Iterable)


def as_sources(sources: object) -> list[object]:
    """List the instances in `sources`, with each folder replaced by its files."""
    _refuse_bare_graph(sources)
    is_one = is_path(sources) or is_single(sources)
    instances: list[object] = []
    for source in sources if isinstance(sources, Iterable) and not is_one else [sources]:
        instances += instance_paths([source]) if is_path(source) else [source]
    return instances


def _refuse_bare_graph(sources: object) -> None:
    """Refuse a graph or a table, whose vertices or rows would each pass for an instance."""
    is_graph = hasattr(sources, "nodes") and hasattr(sources, "edges")
    if (is_graph or getattr(sources, "ndim", None) == 2) and not isinstance(sources, Relaxation):
        cause = f"expected problems or their paths, not {type(sources).__name__}"
        remedy = "make a problem with lagjax.read(…, max_degree=3) or a class's from_networkx"
        raise InputError(f"{cause}; {remedy}. `read` takes {ACCEPTED}")


def requests_for(
    sources: object, warm_start: object, upper_bound: object, **options: Any
) -> list[Request]:
    """Make the requests of `bound`. The start and the upper bound may be lists, one for each."""
    instances = as_sources(sources)
    starts = (
        [warm_start] if is_single(sources) else one_each("warm_start", warm_start, len(instances))
    )
    uppers = cast(list[float | None], one_each("upper_bound", upper_bound, len(instances)))
    for upper in uppers:
        check_number("upper_bound", upper)
    return [
        Request(source, warm_start=start, upper_bound=upper, **options)
        for source, start, upper in zip(instances, starts, uppers, strict=True)
    ]


def checked_options(
    method: str | None,
    rule: Rule | str | None,
    iterations: int | None,
    time_limit: float | None,
    dtype: DTypeLike | None,
    reading: ReadingKeywords,
    preprocess: bool,
    dual_gap: float | None = None,
) -> Record:
    """Check the options of `bound`, and return the fields that all its requests share."""
    check_positive("dual_gap", dual_gap)
    check_count("iterations", iterations)
    check_positive("time_limit", time_limit)
    return {
        "method": checked_method(method, BOUNDS),
        "reading": Reading.of(reading),
        "preprocess": None if preprocess else False,
        "rule": None if rule is None else as_rule(rule),
        "iterations": iterations,
        "time_limit": time_limit,
        "dtype": as_dtype(dtype),
        "dual_gap": dual_gap,
    }


def solve_options(
    method: str | None,
    nodes: int | None,
    time_limit: float | None,
    reading: ReadingKeywords,
    preprocess: bool,
    gap: float | None,
    seed: int,
    solutions: int | None = None,
) -> Record:
    """Check the options of `solve`, and return the fields that all its requests share."""
    check_count("nodes", nodes)
    check_count("solutions", solutions)
    check_count("seed", seed, 0)
    check_number("gap", gap)
    if not 0 <= (gap or 0) <= 1:
        raise InputError(f"gap must lie between 0 and 1, where 0.01 is 1%, not {gap!r}")
    shared = checked_options(None, None, nodes, time_limit, None, reading, preprocess)
    for_search = {
        "method": checked_method(method, SOLVERS),
        "gap": gap or None,
        "seed": seed or None,
    }
    return {**shared, **for_search, "solve": True, "solutions": solutions}
