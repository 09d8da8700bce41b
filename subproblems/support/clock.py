"""Measure time with compilation left out, and set limits on it."""

import math
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self, TypeVar

Item = TypeVar("Item")


class _Thread(threading.local):
    compiling = 0.0


_thread = _Thread()


class OutOfTime(TimeoutError):
    """A step that gives nothing until it ends cannot end within its budget."""


def compile_seconds() -> float:
    """Return how long this thread has spent compiling."""
    return _thread.compiling


def now() -> float:
    """Read this thread's clock, which stands still while it compiles."""
    return time.perf_counter() - _thread.compiling


@contextmanager
def compiling() -> Iterator[None]:
    """Count the time within this block as compilation."""
    before = compile_seconds()
    started = time.perf_counter()
    try:
        yield
    finally:
        _thread.compiling = before + time.perf_counter() - started


def credit(seconds: float) -> None:
    """Count time that this thread spent waiting for another to compile."""
    _thread.compiling = compile_seconds() + seconds


class Stopwatch:
    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._compiled = _thread.compiling

    def read(self) -> tuple[float, float]:
        """Return the seconds since the start, and those of compilation that they leave out."""
        compiling = _thread.compiling - self._compiled
        return time.perf_counter() - self._started - compiling, compiling


@dataclass(frozen=True)
class Deadline:
    """A deadline says what a search on the host may spend.

    It belongs to the thread that made it.
    """

    # A step may overrun by this many seconds, so that small inputs always get an answer.
    grace: ClassVar[float] = 0.2

    seconds: float = math.inf
    steps: float = math.inf  # These are nodes or rounds.
    stop: threading.Event = field(default_factory=threading.Event)
    started: float = field(default_factory=now)
    memory: float = math.inf  # SCIP may use this many bytes.
    # This is set once SCIP has met that limit.
    full: threading.Event = field(default_factory=threading.Event)

    @property
    def spent(self) -> float:
        return now() - self.started

    @property
    def left(self) -> float:
        """Return the seconds that are left, which are none after a request to stop."""
        return 0.0 if self.stop.is_set() else max(self.seconds - self.spent, 0.0)

    @property
    def is_overdue(self) -> bool:
        """Tell whether even the grace is spent, or the call has been stopped."""
        return self.stop.is_set() or self.spent > self.seconds + self.grace

    def share(self, fraction: float, most: float = math.inf) -> Self:
        """Return a deadline for a part of what is left, counted from now."""
        return replace(self, seconds=min(fraction * self.left, most), started=now())

    def affords(self, seconds: float) -> bool:
        """Tell whether a step that cannot be stopped, and takes about so long, may start.

        Steps share the grace, so that their overruns do not add up. A tiny one may always start.
        """
        overrun = max(self.spent - self.seconds, 0.0)
        return seconds <= self.left + max(self.grace - overrun, self.grace / 10)

    def timely(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield the items until the time is up, and then raise `OutOfTime`."""
        began = now()
        for item in items:
            if not self.left and now() - began > self.grace:
                raise OutOfTime
            yield item


def as_deadline(time_limit: float | Deadline) -> Deadline:
    return time_limit if isinstance(time_limit, Deadline) else Deadline(time_limit)


Budget = Deadline  # Earlier releases had this name, which callers of `stable_set_program` use.
