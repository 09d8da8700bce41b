"""What a call asks for, checked before any work starts."""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._engine.devices import as_dtype
from lagjax._errors import InputError
from lagjax._formats import Reading, instance_paths
from lagjax._methods import BOUNDS, checked_method
from lagjax._options import check_count, check_number, check_positive
from lagjax._problems import Problem
from lagjax._relaxations.protocol import Relaxation
from lagjax._search.solvers import SOLVERS
from lagjax.rules import Rule
from lagjax.rules._text import as_rule

# With no limit given, a run ends within a minute, compilation and certification included.
_DEFAULT_SECONDS = 50.0
_PLAIN = Reading()


@dataclass(frozen=True)
class Request:
    """One run, with checked options. `source` is a problem, a path or a user's relaxation."""

    source: Any
    method: str | None = None
    rule: Rule | None = None
    iterations: int | None = None
    time_limit: float | None = None
    dtype: np.dtype | None = None
    warm_start: Any = None
    upper_bound: float | None = None
    brief: bool = False  # leave out the multipliers and the primal point, to save memory
    reading: Reading = _PLAIN
    preprocess: bool | None = None  # None stands for True
    heuristic: bool | None = None  # likewise
    solve: bool | None = None  # then `iterations` are nodes, and `warm_start` is a solution
    gap: float | None = None
    seed: int | None = None

    @property
    def seconds(self) -> float:
        """A limit on time would make a run with a limit on iterations depend on the machine."""
        return self.time_limit or (math.inf if self.iterations or self.solve else _DEFAULT_SECONDS)


def is_single(sources: Any) -> bool:
    """Whether `sources` is one instance, and not a collection or a folder."""
    if isinstance(sources, str | os.PathLike):
        return not Path(sources).is_dir()
    return isinstance(sources, Problem | Relaxation) or not isinstance(sources, Iterable)


def as_sources(sources: Any) -> list[Any]:
    """The instances in `sources`, with each folder replaced by its files."""
    if isinstance(sources, str | os.PathLike) or is_single(sources):
        sources = [sources]
    found: list[Any] = []
    for source in sources:
        found += instance_paths([source]) if isinstance(source, str | os.PathLike) else [source]
    return found


def checked_options(
    method: str | None,
    rule: Any,
    iterations: int | None,
    time_limit: float | None,
    dtype: Any,
    reading: dict[str, Any],
    preprocess: bool,
) -> dict[str, Any]:
    """The fields that a call's requests share."""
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
    }


def solve_options(
    method: str | None,
    nodes: int | None,
    time_limit: float | None,
    reading: dict[str, Any],
    preprocess: bool,
    gap: float | None,
    seed: int,
) -> dict[str, Any]:
    """The same for `solve`."""
    check_count("nodes", nodes)
    check_count("seed", seed, 0)
    check_number("gap", gap)
    if not 0 <= (gap or 0) <= 1:
        raise InputError(f"gap must lie between 0 and 1, where 0.01 is 1%, not {gap!r}")
    shared = checked_options(None, None, nodes, time_limit, None, reading, preprocess)
    own = {"method": checked_method(method, SOLVERS), "gap": gap or None, "seed": seed or None}
    return {**shared, **own, "solve": True}
