"""The connection to a Dask cluster."""

import math
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from lagjax._util.errors import InputError, describe
from lagjax._util.extras import require

if TYPE_CHECKING:
    from distributed import Client, Future

Value = TypeVar("Value")

CONNECT_SECONDS = 10
_FRESH_SECONDS = 0.5


class Cluster(NamedTuple):
    """With the user's settings for each worker."""

    client: "Client"
    device: str | None
    memory: float | None


class Roll:
    """The workers, which may come and go."""

    def __init__(self, client: "Client") -> None:
        self._client = client
        self._threads: dict[str, int] = {}
        self._asked = -math.inf
        self._told = False

    def threads(self) -> dict[str, int]:
        """Of each worker, as of a moment ago."""
        if self._client.status != "running":
            raise OSError("the connection is closed")
        if time.monotonic() > self._asked + _FRESH_SECONDS:
            self._threads = self._client.nthreads()
            self._asked = time.monotonic()
        if not (self._threads or self._told):
            self._told = True
            print("lagjax: waiting for Dask workers", file=sys.stderr)
        return self._threads


def task_key() -> str:
    return f"lagjax-{uuid.uuid4().hex}"


def submitted(
    client: "Client",
    call: Callable[..., Value],
    *arguments: object,
    key: str | None = None,
    worker: str | None = None,
) -> "Future[Value]":
    """Scattered data would die with its worker, but data in a task lets Dask run it elsewhere."""
    where = {"workers": [worker], "allow_other_workers": True} if worker else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(call, *arguments, key=key or task_key(), **where)


def answer(future: "Future[Value]") -> Value | None:
    """Of one that is done. None if the worker died with it, and Dask is computing it again."""
    if future.cancelled():
        raise OSError("the work was cancelled")
    try:
        return future.result(timeout=CONNECT_SECONDS)
    except TimeoutError:
        return None


@contextmanager
def connected(scheduler: "Client | str") -> Iterator["Client"]:
    """The user's client, or a new one for an address."""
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
