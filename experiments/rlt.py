"""Time the way to an equal `rlt` bound, for the QMSTP paper's algorithm in C++ and for lagjax.

The C++ runs with the paper's step factor of 2, and with the best of three for each instance. It
is given the best known tree's cost, and is timed to the moment it first reaches its final bound.
lagjax is timed for a whole call, certification included.
"""

from pathlib import Path

import numpy as np

import lagjax
from experiments import baselines, published, timing

LIMITS = [round(25 * 2 ** (step / 2)) for step in range(20)]


def seconds_to(problem: lagjax.QuadraticTree, target: float) -> float:
    """Time a call with the least iteration limit that reaches `target`."""

    def run(limit: int) -> lagjax.Result:
        return lagjax.bound(problem, "rlt", iterations=limit, threads=1, heuristic=False)

    limit = next(limit for limit in LIMITS if (run(limit).lower_bound or 0) >= target)
    return timing.fastest(lambda: run(limit), 3)


def row(folder: Path, name: str, best_upper: float) -> list:
    problem = lagjax.read(published.find(folder, name))
    assert isinstance(problem, lagjax.QuadraticTree)
    cells: list = [published.short_name(name)]
    ends = {
        factor: baselines.rlt(problem, best_upper, factor=factor)[-1, 1] for factor in (2, 1, 0.5)
    }
    for factor in (2, max(ends, key=ends.__getitem__)):
        traces = [baselines.rlt(problem, best_upper, factor=factor) for _ in range(2)]
        peer_time = np.min([timing.time_to(trace, ends[factor]) for trace in traces])
        our_time = seconds_to(problem, ends[factor])
        cells += [f"{ends[factor]:.1f}", peer_time, our_time, peer_time / our_time]
    return cells


if __name__ == "__main__":
    folder = timing.parser(__doc__, instances=True).parse_args().instances
    rows = {name: row for name, row in published.table("qmstp").items() if name.startswith("n025")}
    by_paper = "paper's bound", "C++, s", "lagjax to it, s", "ratio"
    tuned = "tuned bound", "tuned C++, s", "lagjax to that, s", "ratio"
    timing.print_rows(
        ("instance", *by_paper, *tuned),
        (row(folder, name, figures["best_upper"]) for name, figures in rows.items()),
    )
