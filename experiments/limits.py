"""How well `time_limit` and `memory` hold, for every method on a large instance (Linux).

Each run has one core. For time it prints the seconds taken under each limit, compilation aside.
For memory it asks with 1 MB, reads what the refusal says is needed, runs with that much, and prints
how far the process grew.
"""

import ctypes
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import lagjax
from experiments import timing
from experiments.timing import Row


def stable_set(vertices: int, edges: int, k: int) -> lagjax.KStableSet:
    graph = lagjax.generate("euclidean", vertices, edges=edges)
    return lagjax.KStableSet(graph.edges, _weights(vertices), k)


def cycle(vertices: int, reach: int = 1, closed: bool = True) -> lagjax.KStableSet:
    """Closed it is a line graph, and open it is chordal."""
    pairs = [(v, v + step) for v in range(vertices) for step in range(1, reach + 1)]
    edges = [(u, v % vertices) for u, v in pairs if closed or v < vertices]
    return lagjax.KStableSet(edges, _weights(vertices), vertices // (4 * reach))


def matching(vertices: int, edges: int) -> lagjax.ConnectedMatching:
    graph = lagjax.generate("euclidean", vertices, edges=edges)
    return lagjax.ConnectedMatching(graph.edges, graph.weights - 400)


def _weights(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(1, 1000, count)


def _generated(family: str, vertices: int, **size: Any) -> Callable[[], Any]:
    return partial(lagjax.generate, family, vertices, **size)


# For each instance, the methods of `bound` and of `solve`; "-" is the default.
CASES: dict[str, tuple[Callable[[], Any], str, str]] = {
    "complete-3000": (_generated("hamiltonian", 3000), "degree", "-"),
    "sparse-100000": (_generated("hubs", 100_000, edges=500_000), "degree", "-"),
    "sparse-15000": (_generated("hubs", 15_000, edges=75_000), "degree", "-"),
    "conflicts-200000": (
        _generated("carrabs", 20_000, edges=200_000, conflicts=3_000_000),
        "conflicts",
        "heuristic",
    ),
    "conflicts-5000": (
        _generated("carrabs", 300, edges=5000, conflicts=1_000_000),
        "- cuts conflicts lp kstab ld ld:ascent=first",
        "- branch-and-bound heuristic",
    ),
    "conflicts-1500": (_generated("zhang1", 500, edges=1500, conflicts=8000), "- sdp ld lp", "-"),
    "quadratic-70": (_generated("cp1", 70), "- gl ax92 op10 rlt sdp", "- heuristic"),
    "quadratic-sparse": (_generated("cp1", 300, edges=1200), "rlt op10 sec", "-"),
    "quadratic-50": (_generated("cp1", 50), "sec sdp", "branch-and-bound:bound=sec"),
    "quadratic-9": (_generated("cp1", 9, edges=16), "forests:size=4", ""),
    "stable-2500": (partial(stable_set, 2500, 50_000, 200), "- sdp lp matching", "-"),
    "stable-10000": (partial(stable_set, 10_000, 1_000_000, 200), "kstab lp matching", "heuristic"),
    "cycle": (partial(cycle, 6000), "kstab matching", "-"),
    "intervals": (partial(cycle, 6000, 5, False), "kstab", "-"),
    "matching": (partial(matching, 40_000, 200_000), "lp", "- compact"),
    "matching-small": (partial(matching, 2000, 8000), "lp", "- compact"),
}


def calls(pattern: str) -> Iterator[tuple[str, Callable[..., lagjax.Result]]]:
    for name, (build, bounds, solvers) in CASES.items():
        for call, methods in ((lagjax.bound, bounds), (lagjax.solve, solvers)):
            for method in methods.split():
                if re.search(pattern, label := f"{name} {call.__name__} {method}"):
                    named = None if method == "-" else method
                    yield label, partial(call, build(), named, threads=1)


def time_row(label: str, call: Callable[..., lagjax.Result], limits: list[float]) -> list:
    cells = [label]
    for limit in limits:
        result = call(time_limit=limit)
        late = " LATE" if result.seconds > limit + max(1, limit / 10) else ""
        cheaper = ", cheaper" if "no time" in (result.message or "") else ""
        cells.append(f"{result.seconds:.1f}{late} ({result.status}{cheaper})")
    return cells


def memory_row(label: str, call: Callable[..., lagjax.Result], seconds: float) -> Row:
    stated = re.search(r"needs about ([\d,]+) MB", call(memory=1, time_limit=0.1).message or "")
    memory = int(stated[1].replace(",", "")) if stated else 9
    call(memory=memory, time_limit=seconds)  # so that compilation is not counted
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _megabytes("VmRSS")
    result = call(memory=memory, time_limit=seconds)
    growth = _megabytes("VmHWM") - before
    return label, memory, f"{growth}{' OVER' if growth > memory + 8 else ''}", result.status


def _megabytes(key: str) -> int:
    return int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) // 1024


if __name__ == "__main__":
    parser = timing.parser(__doc__)
    parser.add_argument("what", choices=("time", "memory"))
    parser.add_argument("--seconds", type=float, nargs="+", default=[1, 5])
    parser.add_argument("--only", default="", help="a pattern for instance, command and method")
    given = parser.parse_args()
    if given.what == "time":
        header = ["run", *(f"limit of {limit:g} s" for limit in given.seconds)]
        timing.print_rows(header, (time_row(*each, given.seconds) for each in calls(given.only)))
    else:
        rows = (memory_row(*each, max(given.seconds)) for each in calls(given.only))
        timing.print_rows(("run", "MB needed", "MB grown", "status"), rows)
