"""What a Dask worker runs."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from lagjax._campaigns.jobs import Hardware, Job, run_jobs
from lagjax._runtime.devices import Machine, machine
from lagjax._util.display import Record
from lagjax._util.log import logger

if TYPE_CHECKING:
    from distributed import Worker

_WATCH_SECONDS = 0.2


class Report(NamedTuple):
    records: list[Record]
    failures: list[str]  # with their tracebacks, for the client's log


@dataclass(frozen=True)
class Part:
    jobs: list[Job]
    campaign: str
    hardware: Hardware

    def __call__(self) -> Report:
        from distributed import get_worker

        worker = get_worker()
        device, threads, memory = self.hardware
        hardware = _machine(self.campaign, device, threads or worker.state.nthreads, memory)
        records: list[Record] = []
        with _cancellation(worker, worker.get_current_task()) as stop, _failures() as failures:
            run_jobs(self.jobs, hardware, records.append, stop)
        return Report([{**record, "worker": str(worker.name)} for record in records], failures)


@lru_cache(maxsize=4)
def _machine(campaign: str, device: str | None, threads: int, memory: float | None) -> Machine:
    """One for a whole campaign, so that later parts keep the first one's compiled layout."""
    return machine(device, threads, memory)


@contextmanager
def _cancellation(worker: "Worker", key: Any) -> Iterator[threading.Event]:
    """Dask cannot stop a running task. It only marks one that its client cancelled, or left."""
    stop = threading.Event()
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(_WATCH_SECONDS):
            task = worker.state.tasks.get(key)
            if task is None or task.state == "cancelled" or worker.status.name == "closing":
                return stop.set()

    threading.Thread(target=watch, name="lagjax-cancellation", daemon=True).start()
    try:
        yield stop
    finally:
        ended.set()


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.texts.append(self.format(record))


@contextmanager
def _failures() -> Iterator[list[str]]:
    logger.addHandler(collector := _Collector())
    try:
        yield collector.texts
    finally:
        logger.removeHandler(collector)
