"""The least time and memory that a step takes, so that a run can be planned within its limits.

Each oracle, bound and heuristic states its own. The constants are fitted to
`python -m experiments.limits`, and err on the high side.
"""

import math
from typing import NamedTuple

from lagjax._util.errors import InputError
from subproblems.support import pace

# Python and XLA come and go by more than this, so a smaller excess is not refused.
_MEMORY_NOISE = 8 * 2**20


class Needs(NamedTuple):
    opening: float = 0  # seconds for the set-up and a first iteration
    closing: float = 0  # seconds for one certification
    memory: float = 0  # bytes at the peak, beside the instance itself

    @classmethod
    def measured(cls, opening: float, closing: float, memory: float) -> "Needs":
        """From times on one core of the machine in docs/benchmarks.md, for the one that runs."""
        return cls(pace.here(opening), pace.here(closing), memory)

    @property
    def seconds(self) -> float:
        return self.opening + self.closing

    def plus(self, other: "Needs") -> "Needs":
        return Needs(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def times(self, count: float) -> "Needs":
        """Return the needs of so many such steps side by side."""
        return Needs(*(count * own for own in self))

    def fits(self, memory: float) -> bool:
        return self.memory <= memory + _MEMORY_NOISE

    def require(self, what: str, memory: float) -> None:
        if not self.fits(memory):
            needed = f"about {math.ceil(self.memory / 2**20):,} MB here"
            raise InputError(f"{what} needs {needed}, and memory is {memory / 2**20:g} MB")
