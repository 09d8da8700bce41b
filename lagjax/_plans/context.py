"""What a plan works with."""

import dataclasses
import threading
from collections.abc import Callable, Generator, Hashable
from typing import Any, NamedTuple

from lagjax._engine.devices import Machine
from lagjax._engine.run import Task
from lagjax._result import Result
from subproblems._clock import Stopwatch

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


def charged(result: Result, watch: Stopwatch) -> Result:
    seconds, compiling = watch.read()
    total, compiling = result.seconds + seconds, result.compile_seconds + compiling
    return dataclasses.replace(result, seconds=total, compile_seconds=compiling)
