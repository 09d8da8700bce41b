"""How long this machine takes for steps that cannot be stopped once they have started."""

import time
from functools import cache

import numpy as np

_WORTH_MEASURING = 0.1  # seconds
_REFERENCE_SECONDS = 0.017  # for `_workload`, on the machine of docs/benchmarks.md


def here(seconds: float) -> float:
    """The time for a step that takes `seconds` on one core of the reference machine."""
    return seconds if seconds < _WORTH_MEASURING else seconds * _slowness()


@cache
def _slowness() -> float:
    """A workload this small shows a slow processor, but overrates a fast one with slow memory."""
    return max(min(_workload() for _ in range(3)) / _REFERENCE_SECONDS, 0.7)


def _workload() -> float:
    matrix = np.random.default_rng(0).random((256, 256))
    started = time.perf_counter()
    np.linalg.eigh(matrix)
    np.argsort(matrix.ravel(), kind="stable")
    return time.perf_counter() - started
