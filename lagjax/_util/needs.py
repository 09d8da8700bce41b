"""Estimate the time and memory that a step takes, so that a run can keep within its limits.

Each oracle, bound and heuristic states its own needs. The constants in those estimates are fitted
to `python -m experiments.limits`, and err on the high side.
"""

import math
from typing import NamedTuple

from lagjax._util.errors import InputError
from subproblems.support import pace

# The memory of Python and XLA varies by more than this, so a smaller excess is not refused.
_MEMORY_NOISE = 8 * 2**20


class Needs(NamedTuple):
    """The needs of a step are the least time and memory in which it can give an answer."""

    opening: float = 0  # The set-up and a first iteration take this many seconds.
    closing: float = 0  # One certification takes this many seconds.
    memory: float = 0  # The step takes this many bytes at its peak, beside the instance.

    @classmethod
    def measured(cls, opening: float, closing: float, memory: float) -> "Needs":
        """Scale times that were measured on one core of the reference machine to this machine."""
        return cls(pace.here(opening), pace.here(closing), memory)

    @property
    def seconds(self) -> float:
        return self.opening + self.closing

    def plus(self, other: "Needs") -> "Needs":
        """Return the needs of this step and the other together."""
        return Needs(*(first + second for first, second in zip(self, other, strict=True)))

    def times(self, count: float) -> "Needs":
        """Return the needs of so many such steps side by side."""
        return Needs(*(count * amount for amount in self))

    def fits(self, memory: float) -> bool:
        """Tell whether the step can run in this many bytes."""
        return self.memory <= memory + _MEMORY_NOISE

    def require(self, what: str, memory: float) -> None:
        """Raise `InputError`, naming the step as `what`, unless it can run in this many bytes."""
        if not self.fits(memory):
            needed = f"about {math.ceil(self.memory / 2**20):,} MB here"
            raise InputError(f"{what} needs {needed}, and memory is {memory / 2**20:g} MB")
