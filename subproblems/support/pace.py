"""Estimate how long this machine takes for steps that cannot be stopped once started."""

import time
from functools import cache

import numpy as np

_WORTH_MEASURING = 0.1  # A step of fewer seconds is not worth measuring the machine for.
_REFERENCE_SECONDS = 0.017  # `_workload` takes this long on the reference machine.


def here(seconds: float) -> float:
    """Return the time here for a step that takes `seconds` on the reference machine."""
    return seconds if seconds < _WORTH_MEASURING else seconds * _slowness()


@cache
def _slowness() -> float:
    """Measure how much slower this machine is than the reference.

    A workload this small shows a slow processor, but overrates a fast one with slow memory.
    """
    return max(min(_workload() for _ in range(3)) / _REFERENCE_SECONDS, 0.7)


def _workload() -> float:
    """Time a small fixed task, from which this machine's pace is judged."""
    matrix = np.random.default_rng(0).random((256, 256))
    started = time.perf_counter()
    np.linalg.eigh(matrix)
    np.argsort(matrix.ravel(), kind="stable")
    return time.perf_counter() - started
