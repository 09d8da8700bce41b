"""One request while it is worked on."""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar, cast

from lagjax._api.request import Request
from lagjax._api.starts import Start
from lagjax._bounds.needs import Needs
from lagjax._bounds.schedule import Link, Trial
from lagjax._bounds.so_far import Bounds
from lagjax._presolve.reduction import Reduction
from lagjax._problems import Problem
from lagjax._problems.problem import Standard
from lagjax._runtime.devices import Machine
from lagjax._runtime.task import Task
from lagjax._runtime.workers import SharedMemory
from lagjax._search.checkpoints import Checkpoint
from lagjax._util.status import Status
from subproblems.support.clock import Budget
from subproblems.support.shapes import Indices, Multipliers

Value = TypeVar("Value")


class Shared:
    """What the requests for one instance work out only once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._values: dict[Hashable, object] = {}

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
            return cast(Value, self._values[key])


class Unshared(Shared):
    """For all the instances of a large batch that come once. It keeps nothing alive."""

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        return make()


@dataclass(eq=False)
class Case:
    """Each step of `bound` or `solve` reads this, and adds to it."""

    request: Request
    shared: Shared
    machine: Machine  # its share, for a search of its own
    memory: SharedMemory  # of the whole call
    memory_limit: float  # likewise; infinite unless the user set one
    stop: threading.Event
    show: Callable[[str, float, float], None] | None  # a name and the bounds, on a progress bar
    full: threading.Event  # SCIP has met its memory limit

    bounds: Bounds = field(default_factory=Bounds)  # on the problem as it is after presolve
    over: bool = False

    # From `read` and `presolve`.
    kind: str | None = None
    given: Problem | None = None
    standard: Standard | None = None
    start: Start | None = None
    first_solution: Indices | None = None
    reduction: Reduction | None = None
    checkpoint: Checkpoint | None = None

    method: str | None = None  # None: the default chain runs
    chain: tuple[Link, ...] = ()  # its first link is the one that runs
    may_branch: bool = False  # once the chain has ended
    has_run: bool = False  # whether an earlier link has
    latest: Bounds = field(default_factory=Bounds)  # that link's own
    until: float = math.inf  # that link's limit on the seconds
    task: Task | None = None  # while that link waits for the runtime
    trials: list[Trial] | None = None  # of the default chain's links, until one of them resumes
    multipliers_of: dict[str, Multipliers] = field(default_factory=dict)  # the earlier links'

    @property
    def name(self) -> str:
        return self.request.name

    @property
    def seconds_left(self) -> float:
        return self.request.seconds - self.bounds.seconds

    def replace_link(self, *links: Link) -> None:
        """Put these in the place of the chain's first."""
        self.chain = *links, *self.chain[1:]

    def end(self, status: Status, message: str | None = None) -> None:
        self.bounds.end(status, message)
        self.over = True

    def budget(self, seconds: float, steps: float | None, needs: Needs) -> Budget:
        """SCIP gets half of the memory, since it holds more than it counts."""
        memory = self.held(needs) / 2 if self.machine.strict else math.inf
        return Budget(seconds, steps or math.inf, self.stop, memory=memory, full=self.full)

    def held(self, needs: Needs) -> float:
        """The bytes to set aside for a step that may search."""
        return max(needs.memory, self.machine.memory)


@dataclass(frozen=True)
class Together:
    """A stage for many cases at once. It must be harmless to run it again after a failure."""

    work: Callable[[Sequence[Case]], None]
