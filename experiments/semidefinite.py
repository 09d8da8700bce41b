"""Measure the bounds of `sdp` against time, and its iterations against an eigendecomposition."""

import resource
from pathlib import Path

import jax
import numpy as np

import lagjax
from experiments import published, timing
from experiments.timing import Row

TIMED = {"n025d033C010c001Q010q001s-3i1": 3, "n025d100C010c001Q010q001s-3i1": 5}


def iteration_row(folder: Path) -> Row:
    problem = lagjax.preprocess(published.find(folder, "z200-800-9588")).problem
    assert problem
    result = lagjax.bound(problem, "sdp", iterations=200, preprocess=False, heuristic=False)
    matrix = np.random.default_rng(0).standard_normal((801, 801), np.float32)
    full = timing.fastest(lambda: jax.block_until_ready(jax.jit(jax.numpy.linalg.eigh)(matrix)))
    each = result.seconds / result.iterations
    return 1e3 * each, 1e3 * full, full / each, f"{result.lower_bound:.0f}"


def large_row() -> Row:
    problem = lagjax.generate("cp1", 50)
    early = lagjax.bound(problem, "sdp", time_limit=60)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    late = lagjax.bound(problem, "sdp", "fixed-point:tolerance=0", warm_start=early, time_limit=100)
    return f"{early.lower_bound:.1f}", megabytes, f"{late.lower_bound:.1f}"


if __name__ == "__main__":
    folder = timing.parser(__doc__, instances=True).parse_args().instances
    results = (
        lagjax.bound(published.find(folder, n), "sdp", time_limit=s) for n, s in TIMED.items()
    )
    rows = ((r.instance, r.seconds, f"{r.lower_bound:.1f}") for r in results)
    timing.print_rows(("instance", "s", "bound"), rows)
    timing.print_rows(
        ("m = 800: ms an iteration", "ms for eigh", "ratio", "bound"), [iteration_row(folder)]
    )
    timing.print_rows(("n = 50: after 60 s", "MB", "100 s later"), [large_row()])
