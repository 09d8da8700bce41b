"""Time a batch's way to equal `degree` and `conflicts` bounds, for COIN-OR Vol and lagjax.

On each instance Vol runs with its defaults and with LD-davol's settings. The one that ends higher
counts, timed to the moment it first reaches that bound. lagjax is timed for one call on the whole
batch, certification included, with the least iteration limit at which every member matches Vol.
"""

from pathlib import Path
from typing import Any

import numpy as np

import lagjax
from experiments import baselines, published, timing
from experiments.timing import Row

LIMITS = [round(25 * 2 ** (step / 2)) for step in range(20)]
TOLERANCE = 1e-5  # Iterations in float32 leave the sixth digit open.


def vol(problem: Any) -> tuple[float, float]:
    """Return Vol's bound and its seconds."""
    traces = [baselines.volume(problem, each) for each in baselines.VOL_SETTINGS.values()]
    target = max(trace[-1, 1] for trace in traces) * (1 - TOLERANCE)
    return target, min(timing.time_to(trace, target) for trace in traces if trace[-1, 1] >= target)


def row(name: str, method: str, problems: list) -> Row:
    targets, seconds = np.transpose([vol(problem) for problem in problems])

    def matches(limit: int) -> bool:
        results = lagjax.bound(
            problems, method, iterations=limit, threads=1, preprocess=False, heuristic=False
        )
        bounds = [np.inf if r.status == "infeasible" else r.lower_bound for r in results]
        return bool(np.all(bounds >= targets))

    limit = next(filter(matches, LIMITS))
    our_time = timing.fastest(lambda: matches(limit), 2)
    peer_time = float(seconds.sum())
    return f"{name} ({len(problems)})", limit, peer_time, our_time, peer_time / our_time


def batches(folder: Path) -> list[tuple[str, str, list]]:
    def files(pattern: str) -> list:
        return [lagjax.read(path) for path in sorted(folder.rglob(pattern)) if path.is_file()]

    type_1 = published.table("mstcc")
    hamiltonian = [lagjax.generate("hamiltonian", 100, seed=seed) for seed in range(32)]
    return [
        ("dcmst files", "degree", files("tb1ct*") + files("dcmst*.dat*")),
        ("Hamiltonian, n = 100", "degree", hamiltonian),
        ("Carrabs files", "conflicts", files("CMST_*")),
        ("Zhang type 1 files", "conflicts", [p for p in files("z*.gcc*") if p.name in type_1]),
    ]


if __name__ == "__main__":
    folder = timing.parser(__doc__, instances=True).parse_args().instances
    times = "Vol, s", "lagjax, s", "ratio"
    timing.print_rows(("batch", "iterations", *times), (row(*batch) for batch in batches(folder)))
