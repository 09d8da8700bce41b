"""What the steps of the pipeline know of one instance, and how they wait for the batch."""

import math
import threading
from collections.abc import Callable, Generator, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from lagjax._api.reporting import Case
from lagjax._api.request import Request
from lagjax._api.starts import Start
from lagjax._bounds.so_far import Bounds
from lagjax._model.standard import Standard
from lagjax._presolve.presolved import Presolved
from lagjax._problems import Problem
from lagjax._runtime.devices import Machine
from lagjax._runtime.task import Task
from lagjax._runtime.workers import SharedMemory
from lagjax._search.checkpoints import Checkpoint
from lagjax._util.errors import failed
from lagjax._util.needs import Needs
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices

Value = TypeVar("Value")


class Interrupted(Exception):
    """Raised where a step waits, once the call has been stopped."""


class Cache:
    """What the requests for one instance work out only once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._values: dict[Hashable, object] = {}

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
            return cast(Value, self._values[key])


class Job(NamedTuple):
    """It never changes: a step that learns more returns a new one."""

    request: Request

    # What the batch lends it.
    machine: Machine  # its share, for a search of its own
    memory: SharedMemory  # of the whole call
    memory_limit: float  # likewise; infinite unless the user set one
    stop: threading.Event
    full: threading.Event  # SCIP has met its memory limit
    cache: Cache | None
    show: Callable[[str, float, float], None] | None  # a name and the bounds, on a progress bar

    # The instance, once it is read and presolved.
    given: Problem | None = None
    standard: Standard | None = None
    presolved: Presolved | None = None
    method: str | None = None  # None: the default schedule runs
    start: Start | None = None
    first_solution: Indices | None = None
    checkpoint: Checkpoint | None = None

    @property
    def name(self) -> str:
        return self.request.name

    @property
    def constant(self) -> float:
        """The constant of the objective, in the units of the model."""
        standard = self.standard
        return float(np.ldexp(standard.constant, standard.exponents.costs)) if standard else 0.0

    @property
    def case(self) -> Case:
        """What the result says of it."""
        instance = self.given, self.standard, self.presolved
        return Case(self.name, self.request, *instance, self.method, self.start, self.full.is_set())

    def once(self, key: Hashable, make: Callable[[], Value]) -> Value:
        return self.cache.get(key, make) if self.cache else make()

    def seconds_left(self, bounds: Bounds) -> float:
        return self.request.seconds - bounds.seconds

    def deadline(self, seconds: float, steps: float | None, needs: Needs) -> Deadline:
        """SCIP gets half of the memory, since it holds more than it counts."""
        memory = self.held(needs) / 2 if self.machine.strict else math.inf
        return Deadline(seconds, steps or math.inf, self.stop, memory=memory, full=self.full)

    def held(self, needs: Needs) -> float:
        """The bytes to set aside for a step that may search."""
        return max(needs.memory, self.machine.memory)


class Order(NamedTuple):
    """A task that one instance waits for. The batch runs it in a stack with others like it."""

    job: Job
    task: Task
    repairs: bool  # whether a solution is then made from its relaxation
    is_all: bool = False  # whether this one run is all that the instance gets


# A step yields an `Order` to get the `Bounds` of its run, or None to give way.
Steps: TypeAlias = Generator[Order | None, Any, Value]


@contextmanager
def ending(bounds: Bounds, name: str) -> Iterator[None]:
    """A stop or a failure ends this instance alone, with what it has proved."""
    try:
        yield
    except Interrupted:
        bounds.end("interrupted").raise_to_trivial(Deadline(0))
    except Exception as error:
        bounds.end("error", failed(name, error))
