"""Connect to a Dask cluster, and run calls there that survive the loss of workers."""

import math
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from lagjax._util.errors import InputError, describe, require

if TYPE_CHECKING:
    from distributed import Client, Future

Value = TypeVar("Value")

CONNECT_SECONDS = 10
_FRESH_SECONDS = 0.5
_POLL_SECONDS = 0.02
_DESERTED_SECONDS = 20.0  # A restarted worker may be missing for this long.
_LEAST_LOSSES = 12
_MOST_LOSSES = 40


class Cluster(NamedTuple):
    """A cluster is a Dask client, with the device and the memory that each worker may use."""

    client: "Client"
    device: str | None
    memory: float | None


class Roll:
    """The roll keeps track of the cluster's workers, which may come and go."""

    def __init__(self, client: "Client", patience: float = _DESERTED_SECONDS) -> None:
        self.client = client
        self.patience = patience
        self._threads: dict[str, int] = {}
        self._asked = -math.inf
        self._told = False
        self._last_seen = time.monotonic()  # Some worker was last present at this time.
        self.most = 0  # At most this many workers have been present at once.

    @property
    def seconds_deserted(self) -> float:
        """Return how many seconds the cluster has had no worker."""
        return self._asked - self._last_seen

    def threads(self) -> dict[str, int]:
        """Return the number of threads of each worker, as it was a moment ago."""
        if self.client.status != "running":
            raise OSError("the connection is closed")
        if time.monotonic() > self._asked + _FRESH_SECONDS:
            self._threads = self.client.nthreads()
            self._asked = time.monotonic()
            self._last_seen = self._asked if self._threads else self._last_seen
            self.most = max(self.most, len(self._threads))
        if not (self._threads or self._told):
            self._told = True
            print("lagjax: waiting for Dask workers", file=sys.stderr)
        return self._threads


class KilledItsWorkers(RuntimeError):
    """Too many workers died under one task for that to be chance."""


class Remote(Generic[Value]):
    """A remote call runs on the cluster, and is sent again if Dask gives up on it.

    Dask gives up after a few lost workers, although they may have died for other reasons.

    We blame the call only once it has outlived as many workers as there ever were at once.
    """

    def __init__(
        self,
        roll: Roll,
        call: Callable[..., Value],
        *arguments: "Remote[Any]",
        worker: str | None = None,
        resends: bool = True,
    ) -> None:
        self._resends = resends
        self._roll = roll
        self._call = call
        self._arguments = arguments
        self._lost = 0
        self._send(worker)

    def poll(self) -> Value | None:
        """Return the call's answer, or None while that is being computed or is on its way."""
        from distributed import KilledWorker

        if not self.future.done():
            self._check_waiting()
            return None
        try:
            return answer(self.future, _POLL_SECONDS)
        except KilledWorker as error:
            self._lost += error.allowed_failures + 1
        most = min(max(self._roll.most, _LEAST_LOSSES), _MOST_LOSSES)
        if self._lost >= most or not self._resends:
            raise self._guilt(self._lost)
        self._send(None)
        return None

    def _send(self, worker: str | None) -> None:
        """Submit the call, and before it each argument whose own call has failed."""
        self._worker = worker
        for argument in self._arguments:
            if argument.future.status == "error":
                argument._send(None)
        futures = (argument.future for argument in self._arguments)
        self.future: Future[Value] = submitted(
            self._roll.client, self._call, *futures, worker=worker
        )

    def _check_waiting(self) -> None:
        """Fail or resend a call that Dask would leave waiting for workers that have died."""
        workers = self._roll.threads()
        is_deserted = self._roll.seconds_deserted > self._roll.patience
        is_homeless = bool(workers and self._worker and self._worker not in workers)
        if not (is_deserted or is_homeless):
            return
        key = self.future.key
        state, deaths = self._roll.client.run_on_scheduler(
            lambda dask_scheduler: [
                getattr(dask_scheduler.tasks.get(key), name, 0) for name in ("state", "suspicious")
            ]
        )
        if is_deserted and self._lost + deaths > 1:
            raise self._guilt(self._lost + deaths)
        if is_homeless and state == "no-worker":  # Dask would wait for the worker that it prefers.
            self._lost += deaths
            self.future.cancel()
            self._send(None)

    def _guilt(self, lost: int) -> KilledItsWorkers:
        """Return the error that blames this call for the lost workers."""
        cause = "it may need more memory than they have; see their logs"
        return KilledItsWorkers(f"{lost} Dask workers in turn died under this task: {cause}")


def submitted(
    client: "Client", call: Callable[..., Value], *arguments: object, worker: str | None = None
) -> "Future[Value]":
    """Submit a call with its data inside the task, preferably to this worker.

    Scattered data would die with its worker, but data in a task lets Dask run it elsewhere.
    """
    where = {"workers": [worker], "allow_other_workers": True} if worker else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(call, *arguments, key=f"lagjax-{uuid.uuid4().hex}", **where)


def answer(future: "Future[Value]", seconds: float | None = None) -> Value | None:
    """Return the result of a finished future, or None if it has not arrived within `seconds`.

    The transfer goes on between calls. It also waits while Dask computes a lost answer again.
    """
    import asyncio

    if future.cancelled():
        raise OSError("the work was cancelled")
    if (transfer := vars(future).get("_lagjax_transfer")) is None:
        client = future.client

        async def fetch() -> Value:
            return await client.gather(future, asynchronous=True)

        transfer = asyncio.run_coroutine_threadsafe(fetch(), client.loop.asyncio_loop)
        vars(future)["_lagjax_transfer"] = transfer
    return transfer.result() if wait([transfer], seconds).done else None


@contextmanager
def connected(scheduler: "Client | str") -> Iterator["Client"]:
    """Yield the user's client, or a new client for an address."""
    distributed = require("distributed", "dask")
    if isinstance(scheduler, distributed.Client):
        yield scheduler
        return
    try:
        client = distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {describe(error)}") from None
    with client:
        yield client
