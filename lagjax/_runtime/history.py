"""A run's best value after each iteration."""

import math

import numpy as np

from subproblems.support.shapes import Vector


class History:
    """The loop's values are estimates, so each is capped at the next bound that is certified."""

    def __init__(self, earlier: Vector) -> None:
        self.latest = -math.inf
        self._capped = [earlier]
        self._waiting: list[Vector] = []

    def extend(self, values: Vector) -> None:
        self._waiting.append(values)
        if len(values):
            self.latest = float(values[-1])

    def cap(self, bound: float) -> None:
        self._capped += [np.minimum(values, bound) for values in self._waiting]
        self._waiting = []

    def up_to(self, bound: float) -> Vector:
        """All that is capped, ending at `bound`."""
        values = np.maximum.accumulate(np.concatenate(self._capped))
        values[-1:] = bound
        return values
