"""Measure how time and memory grow: with the batch, with the cores, and on one large graph."""

import json
import resource
import time
from typing import Any

import lagjax
from experiments import timing
from experiments.timing import Row

ENDLESS = "momentum:tolerance=0"
BATCHES: dict[str, dict[str, Any]] = {
    "conflicts": {"family": "carrabs", "vertices": 50, "edges": 245, "conflicts": 2000},
    "degree": {"family": "hamiltonian", "vertices": 60},
    "rlt": {"family": "cp1", "vertices": 15},
}


def peak_megabytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def batch(method: str, size: int) -> tuple[float, int]:
    problems = [lagjax.generate(**BATCHES[method], seed=seed) for seed in range(size)]
    seconds = timing.fastest(
        lambda: lagjax.bound(problems, method, ENDLESS, iterations=300, preprocess=False), 3
    )
    return seconds, peak_megabytes()


def large(family: str) -> Row:
    """Time the default call, compilation included, and compare it with a long run in float64."""
    problem = lagjax.generate(family, 2000)
    started = time.perf_counter()
    result = lagjax.bound(problem, "degree", time_limit=10)
    seconds = time.perf_counter() - started
    megabytes = peak_megabytes()
    limit = lagjax.bound(problem, "degree", ENDLESS, iterations=30_000, dtype="float64").lower_bound
    assert result.lower_bound and limit
    return family, result.status, seconds, megabytes, f"{1 - result.lower_bound / limit:.4%}"


def batch_row(method: str) -> Row:
    runs = [(2, 40), (2, 400), (1, 400)]
    (few, small), (many, big), (alone, _) = (
        timing.on_cores(cores, __spec__.name, method, size) for cores, size in runs
    )
    return method, few, many, many / few, small, big, alone / many


if __name__ == "__main__":
    if child := timing.parser(__doc__).parse_args().child:
        print(json.dumps(batch(child[0], int(child[1])) if child[1:] else large(child[0])))
    else:
        times = "40 instances, s", "400 instances, s", "ratio"
        header = "method", *times, "40 instances, MB", "400 instances, MB", "one core ÷ two"
        timing.print_rows(header, map(batch_row, BATCHES))
        timing.print_rows(
            ("complete graph of 2000 vertices", "status", "s", "MB", "below the converged bound"),
            (timing.on_cores(2, __spec__.name, family) for family in ("euclidean", "hamiltonian")),
        )
