"""Hold what the benchmarks share: repeated timing, processes on chosen cores, and tables."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

REPEATS = 5

Row: TypeAlias = tuple[object, ...]  # It is a row of a printed table.
# Each table has a function from a folder and an instance to a row, its instances, and its header.
Tables: TypeAlias = dict[str, tuple[Callable[[str, str], Row], Sequence[str], str]]


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def fastest(work: Callable[[], Any], repeats: int = REPEATS) -> float:
    """Return the least of several timings, after one run that compiles."""
    work()
    return min(seconds(work) for _ in range(repeats))


def command(
    cache: str, *arguments: Any, folder: Path | None = None, python: str = sys.executable
) -> float:
    """Time a whole `lagjax` process that keeps its compiled programs in `cache`."""
    words = [python, "-m", "lagjax", *map(str, arguments)]
    options: dict[str, Any] = {"cwd": folder, "env": {**os.environ, "XDG_CACHE_HOME": cache}}
    return seconds(lambda: subprocess.run(words, capture_output=True, check=True, **options))


def time_to(trace: np.ndarray, bound: float) -> float:
    """Return when a baseline's trace of (seconds, bound) first reached `bound`."""
    return float(trace[np.argmax(trace[:, 1] >= bound), 0])


def on_cores(count: int, module: str, *arguments: Any) -> Any:
    """Return the JSON that `python -m module --child ...` prints on `count` cores (Linux)."""
    cores = sorted(os.sched_getaffinity(0))[:count]
    command = ["taskset", "-c", ",".join(map(str, cores)), sys.executable, "-m", module, "--child"]
    return json.loads(subprocess.check_output([*command, *map(str, arguments)]))


def parser(
    description: str | None, *, instances: bool = False, quick: bool = False
) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--child", nargs="*", help=argparse.SUPPRESS)
    if instances:
        needed = "--child" not in sys.argv
        result.add_argument(
            "instances",
            type=Path,
            nargs=None if needed else "?",
            help="a folder that holds the benchmark files",
        )
    if quick:
        result.add_argument("--quick", action="store_true", help="the rows that take a few minutes")
    return result


def cell_text(cell: object) -> str:
    """Write a measured number with three digits, or whole if it is large. Write the rest as is."""
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:,.0f}" if abs(cell) >= 999.5 else f"{cell:.3g}"


def print_rows(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row at a time, and a blank line after it."""
    print("|", " | ".join(header), "|\n|" + " --- |" * len(header))
    for row in rows:
        print("|", " | ".join(map(cell_text, row)), "|", flush=True)
    print()


def tables(description: str | None, module: str, offered: Tables) -> None:
    """Act as the `main` of a module that makes each row in a new process on one core."""
    arguments = parser(description, instances=True)
    arguments.add_argument("--only", choices=offered)
    options = arguments.parse_args()
    if options.child:
        table, *row_arguments = options.child
        return print(json.dumps(offered[table][0](*row_arguments)))
    for table in [options.only] if options.only else offered:
        _, names, header = offered[table]
        rows = (on_cores(1, module, table, options.instances, name) for name in names)
        print_rows(["instance", *header.split("|")], rows)
