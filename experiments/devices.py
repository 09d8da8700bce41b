"""Check and time each compiled method on every kind of device that JAX sees, beside the CPU.

It needs no files and no compiler.
"""

import platform
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

import lagjax
from experiments import timing
from experiments.timing import Row

AGREEMENT = 0.01  # The bounds' totals on two devices differ by rounding alone.


class Case(NamedTuple):
    method: str
    family: str
    vertices: int
    edges: int
    members: int
    iterations: int = 300


CASES = [
    Case("degree", "hamiltonian", 60, 1770, 256),
    Case("conflicts", "carrabs", 50, 245, 256),
    Case("cuts", "carrabs", 50, 245, 32),
    Case("ld", "carrabs", 25, 60, 2),
    Case("gl", "cp1", 25, 300, 32),
    Case("rlt", "cp1", 25, 300, 32),
    Case("ax92", "cp1", 15, 105, 32),
    Case("op10", "cp1", 15, 105, 32),
    Case("sec", "cp1", 10, 45, 2, 100),
    Case("sdp", "cp1", 12, 66, 16),
    Case("sdp", "cp1", 25, 300, 2, 100),
    Case("linear", "diagrams", 50, 0, 256),
    Case("linear", "knapsacks", 50, 0, 16, 100),
]


def instance(case: Case, seed: int) -> Any:
    """Draw an instance. Each of a model's ten blocks takes a limited load, and perhaps few jobs."""
    if case.method != "linear":
        return lagjax.generate(case.family, case.vertices, edges=case.edges, seed=seed)
    jobs = case.vertices
    sizes = np.random.default_rng(0).integers(1, 10, jobs)
    block = np.array([sizes, np.ones(jobs)] if case.family == "diagrams" else [sizes])
    limits = np.tile([0.6 * jobs, jobs // 10 + 1][: len(block)], 10)
    oracle = lagjax.oracles.blocks(sparse.block_diag([block] * 10), upper=limits)
    costs = np.random.default_rng(seed).integers(1, 100, 10 * jobs)
    return lagjax.Model(costs, oracle, rows=np.tile(np.eye(jobs), 10), lower=1, upper=1)


def run(case: Case, device: str) -> tuple[float, float]:
    """Return the seconds for a batch, compilation aside, and the total of its bounds."""
    problems = [instance(case, seed) for seed in range(case.members)]

    def batch() -> list[lagjax.Result]:
        return lagjax.bound(
            problems, case.method, iterations=case.iterations, device=device, preprocess=False
        )

    results = batch()
    if failed := [result.message for result in results if result.status == "error"]:
        raise RuntimeError(failed[0])
    return timing.seconds(batch), sum(result.lower_bound or 0 for result in results)


def rows(case: Case) -> Iterator[Row]:
    method = f"linear, on {case.family}" if case.method == "linear" else case.method
    label = method, f"{case.members} of n = {case.vertices}"
    cpu_seconds, cpu_total = run(case, "cpu")
    yield *label, "cpu", cpu_seconds, 1.0, f"{cpu_total:.1f}"
    if (device := jax.default_backend()) == "cpu":
        return
    name = jax.devices(device)[0].device_kind
    try:
        seconds, total = run(case, device)
    except RuntimeError as error:
        yield *label, name, "-", "-", f"FAILED: {error}"
        return
    agrees = abs(total - cpu_total) <= AGREEMENT * abs(cpu_total)
    yield *label, name, seconds, cpu_seconds / seconds, f"{total:.1f}{'' if agrees else ' DIFFERS'}"


if __name__ == "__main__":
    print(f"lagjax {lagjax.__version__}, JAX {jax.__version__}, {platform.machine()}\n")
    header = "method", "batch", "device", "seconds", "times the CPU's speed", "total bound"
    timing.print_rows(header, (row for case in CASES for row in rows(case)))
