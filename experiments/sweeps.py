"""Time a sweep of 64 settings on 50 vertices, in a running process and as a whole process.

It is timed beside 64 `lagjax bound` commands, and beside the C++ baseline looped over the same
settings with the same iteration limit. The C++ is timed without reading or compiling.
"""

import itertools
import tempfile
from pathlib import Path
from typing import Any

import lagjax
from experiments import baselines, timing
from experiments.timing import Row

VOLUME = {
    "alpha": [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5],
    "alpha_interval": [20, 30, 40, 50, 80, 120, 160, 240],
}
SUBGRADIENT = {"factor": [0.05, 0.1, 0.2, 0.3, 0.5, 1, 1.5, 2], "patience": list(range(10, 90, 10))}
CASES: dict[str, tuple[str, str, dict, int]] = {
    "degree": ("hamiltonian", "volume", VOLUME, 2000),
    "conflicts": ("zhang1 --conflicts 995", "volume", VOLUME, 2000),
    "rlt": ("cp1 --density 0.33", "subgradient", SUBGRADIENT, 300),
}


def in_cpp(problem: Any, grid: dict, iterations: int) -> float:
    pairs = list(itertools.product(*grid.values()))
    if grid is VOLUME:
        traces = [baselines.volume(problem, (a, 0.001, b, 2), iterations) for a, b in pairs]
    else:
        upper = lagjax.bound(problem, "rlt", iterations=100).upper_bound
        traces = [baselines.rlt(problem, upper, iterations, *pair) for pair in pairs]
    return sum(trace[-1, 0] for trace in traces)


def row(method: str, separately: bool) -> Row:
    family, rule, grid, iterations = CASES[method]
    text = ",".join(f"{key}={','.join(map(str, values))}" for key, values in grid.items())
    with tempfile.TemporaryDirectory() as cache:
        path = Path(cache, "instance")
        timing.command(cache, "generate", *family.split(), "-n", 50, "-o", path)
        arguments = (
            path,
            "--no-preprocess",
            "--method",
            method,
            "--iterations",
            iterations,
            "--rule",
        )
        cold, warm = (
            timing.command(cache, "sweep", *arguments, f"{rule}:{text}") for _ in range(2)
        )
        rules = lagjax.rules.grid(rule, **grid) if separately else []
        calls = sum(timing.command(cache, "bound", *arguments, each) for each in rules)
        problem = lagjax.read(path)
    options: dict[str, Any] = {"iterations": iterations, "preprocess": False}
    running = timing.fastest(lambda: lagjax.sweep(problem, f"{rule}:{text}", method, **options), 2)
    cpp = in_cpp(problem, grid, iterations)
    return method, running, cold, warm, cpp, cpp / running, cpp / warm, *([calls] if calls else [])


if __name__ == "__main__":
    quick = timing.parser(__doc__, quick=True).parse_args().quick
    times = "in Python, s", "first command, s", "later command, s", "C++, s"
    ratios = "C++ ÷ Python", "C++ ÷ later command"
    header = "method", *times, *ratios, *([] if quick else ["64 commands, s"])
    rows = (row(method, method == "degree" and not quick) for method in CASES)
    timing.print_rows(header, rows)
