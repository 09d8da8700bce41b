"""Hold what the pipeline's steps know of one instance, and define how they wait for the batch."""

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
    """The batch raises this where a step waits, once the call has been stopped."""


class Cache:
    """A cache holds what the requests for one instance work out only once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._values: dict[Hashable, object] = {}

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return the value for this key, and make it first if there is none yet."""
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
            return cast(Value, self._values[key])


class Job(NamedTuple):
    """A job is a request with all that is known of it.

    A step that learns more returns a new job.
    """

    request: Request

    # The batch lends it the next fields.
    machine: Machine  # This is its share of the machine, for a search of its own.
    memory: SharedMemory  # This is the memory of the whole call.
    memory_limit: float  # The whole call has this limit, which is infinite unless the user set one.
    stop: threading.Event
    full: threading.Event  # It is set once SCIP has met its memory limit.
    cache: Cache | None
    # It shows a name and the bounds on a progress bar.
    show: Callable[[str, float, float], None] | None

    # The remaining fields hold the instance, once it is read and presolved.
    problem: Problem | None = None
    standard: Standard | None = None
    presolved: Presolved | None = None
    method: str | None = None  # With None, the default schedule runs.
    start: Start | None = None
    first_solution: Indices | None = None
    checkpoint: Checkpoint | None = None

    @property
    def name(self) -> str:
        return self.request.name

    @property
    def constant(self) -> float:
        """Return the constant of the objective, in the units of the model."""
        standard = self.standard
        return float(np.ldexp(standard.constant, standard.exponents.costs)) if standard else 0.0

    @property
    def case(self) -> Case:
        """Return the facts about the job that its result reports."""
        instance = self.problem, self.standard, self.presolved
        return Case(self.name, self.request, *instance, self.method, self.start, self.full.is_set())

    def once(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Make a value, or take it from the cache if another request for the instance has."""
        return self.cache.get(key, make) if self.cache else make()

    def seconds_left(self, bounds: Bounds) -> float:
        return self.request.seconds - bounds.seconds

    def deadline(self, seconds: float, steps: float | None, needs: Needs) -> Deadline:
        """Return a step's deadline.

        SCIP gets half of the memory, as it holds more than it counts.
        """
        memory = self.held(needs) / 2 if self.machine.strict else math.inf
        return Deadline(seconds, steps or math.inf, self.stop, memory=memory, full=self.full)

    def held(self, needs: Needs) -> float:
        """Return the bytes to set aside for a step that may search."""
        return max(needs.memory, self.machine.memory)


class Order(NamedTuple):
    """An order is a task that one instance waits for. The batch stacks it with others like it."""

    job: Job
    task: Task
    repairs: bool  # A solution is then made from its relaxation.
    is_all: bool = False  # This one run is all that the instance gets.


# A step yields an `Order` to get the `Bounds` of its run, or None to give way.
Steps: TypeAlias = Generator[Order | None, Any, Value]


@contextmanager
def ending(bounds: Bounds, name: str) -> Iterator[None]:
    """Catch a stop or a failure, so that it ends only this instance, with what it has proved."""
    try:
        yield
    except Interrupted:
        bounds.end("interrupted").raise_to_trivial(Deadline(0))
    except Exception as error:
        bounds.end("error", failed(name, error))
