"""What a plan works with."""

import dataclasses
import math
import threading
from collections.abc import Callable, Generator, Hashable
from typing import Any, NamedTuple

from lagjax._engine.devices import Machine
from lagjax._engine.memory import SharedMemory
from lagjax._engine.run import Task
from lagjax._needs import Needs
from lagjax._result import Result
from subproblems._clock import Budget, Stopwatch

Plan = Generator[Task, Result, Result]


class Shared:
    """What the requests for one instance work out only once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._values: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
            return self._values[key]


class Context(NamedTuple):
    shared: Shared
    stop: threading.Event
    machine: Machine  # this plan's share, for a search of its own
    show: Callable[[str, float, float], None]  # an instance's name and its bounds
    memory: SharedMemory
    memory_limit: float  # of the whole call; infinite unless the user set one
    full: threading.Event  # SCIP has met its share of that

    def budget(self, seconds: float, steps: float | None, needs: Needs) -> Budget:
        """SCIP gets half of the memory, since it holds more than it counts."""
        memory = self.held(needs) / 2 if self.machine.strict else math.inf
        return Budget(seconds, steps or math.inf, self.stop, memory=memory, full=self.full)

    def held(self, needs: Needs) -> float:
        """The bytes to set aside for a step that may search."""
        return max(needs.memory, self.machine.memory)


def charged(result: Result, watch: Stopwatch) -> Result:
    seconds, compiling = watch.read()
    total, compiling = result.seconds + seconds, result.compile_seconds + compiling
    return dataclasses.replace(result, seconds=total, compile_seconds=compiling)
