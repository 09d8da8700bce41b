"""Batches on each kind of device that JAX sees. It needs no files and no compiler."""

from typing import Any

import jax

import lagjax
from experiments import timing
from experiments.timing import Row

CASES: list[tuple[str, str, dict[str, Any], int]] = [
    ("conflicts", "carrabs", {"vertices": 50, "edges": 245, "conflicts": 2000}, 256),
    ("degree", "hamiltonian", {"vertices": 60}, 256),
    ("rlt", "cp1", {"vertices": 25}, 32),
]


def row(device: str, method: str, family: str, size: dict[str, Any], count: int) -> Row:
    problems = [lagjax.generate(family, **size, seed=seed) for seed in range(count)]

    def run() -> list[lagjax.Result]:
        return lagjax.bound(problems, method, iterations=300, device=device)

    results = run()
    if failed := [result.message for result in results if result.status == "error"]:
        raise SystemExit(f"{method} failed on {device}: {failed[0]}")
    seconds = min(timing.seconds(run) for _ in range(2))
    total = sum(result.lower_bound or 0 for result in results)
    speed = round(sum(result.iterations for result in results) / seconds)
    return method, count, jax.devices(device)[0].device_kind, seconds, speed, f"{total:.1f}"


if __name__ == "__main__":
    timing.parser(__doc__).parse_args()
    devices = dict.fromkeys(["cpu", jax.default_backend()])
    timing.print_rows(
        ("method", "instances", "device", "s", "iterations per s", "sum of bounds"),
        (row(device, *case) for case in CASES for device in devices),
    )
