"""Run a campaign's jobs on a Dask cluster.

Jobs that share a compiled program form a bucket, and a bucket stays with one worker. It travels
in parts, so that results reach the disk as they come and a lost worker costs little.
"""

import logging
import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

from lagjax._api.result import Result
from lagjax._api.stages import bucket_of
from lagjax._campaigns.jobs import Hardware, run_jobs
from lagjax._campaigns.journal import CampaignJob
from lagjax._runtime.devices import Machine, machine
from lagjax._util.dask_client import KilledItsWorkers, Remote, Roll
from lagjax._util.display import Record
from lagjax._util.errors import InputError, describe, failed, logger

if TYPE_CHECKING:
    from distributed import Client, Worker


@dataclass(frozen=True)
class CampaignClusterSettings:
    """The tuned numbers here deal a campaign's jobs out to workers."""

    # A worker looks this often whether it should stop.
    watch_seconds: float = 0.2
    # One part holds at most this many jobs for each thread of its worker.
    jobs_per_thread: int = 8
    # Each worker gets at least this many parts, so that the workers end together.
    parts_per_worker: int = 8
    # An idle worker joins another's bucket if it holds this many seconds of work.
    worth_compiling: float = 5.0


_SETTINGS = CampaignClusterSettings()

# A Dask worker runs this part.


class WorkerReport(NamedTuple):
    records: list[Record]
    failures: list[str]  # Each has its traceback, for the client's log.


@dataclass(frozen=True)
class JobGroup:
    jobs: list[CampaignJob]
    campaign: str
    hardware: Hardware

    def __call__(self) -> WorkerReport:
        from distributed import get_worker

        worker = get_worker()
        device, threads, memory = self.hardware
        hardware = _machine(self.campaign, device, threads or worker.state.nthreads, memory)
        records: list[Record] = []
        with _cancellation(worker, worker.get_current_task()) as stop, _failures() as failures:
            run_jobs(self.jobs, hardware, records.append, stop)
        return WorkerReport(
            [{**record, "worker": str(worker.name)} for record in records], failures
        )


@lru_cache(maxsize=4)
def _machine(campaign: str, device: str | None, threads: int, memory: float | None) -> Machine:
    """Return one machine for a whole campaign, so that later parts reuse what was compiled."""
    return machine(device, threads, memory)


@contextmanager
def _cancellation(worker: "Worker", key: Any) -> Iterator[threading.Event]:
    """Give an event that is set once the task is cancelled, or its client has left.

    Dask cannot stop a running task, and only marks it.
    """
    stop = threading.Event()
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(_SETTINGS.watch_seconds):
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
    """Collect the failures that are logged within the block, and yield their list."""
    logger.addHandler(collector := _Collector())
    try:
        yield collector.texts
    finally:
        logger.removeHandler(collector)


# The client runs the rest.


@dataclass(eq=False)
class _Bucket:
    waiting: deque[CampaignJob]
    done: int = 0
    seconds: float = 0.0
    most: float = math.inf  # A part has at most this many jobs.

    @property
    def seconds_left(self) -> float:
        """Estimate the seconds that the waiting jobs need, from those that are done."""
        return len(self.waiting) * self.seconds / max(self.done, 1)


def run_on_cluster(
    client: "Client",
    jobs: Sequence[CampaignJob],
    hardware: Hardware,
    deliver: Callable[[Record], None],
    stop: threading.Event,
) -> None:
    """Run the jobs on the workers, which may come and go, and deliver each record as it ends.

    `hardware` is the device, the threads and the memory for each worker.
    """
    dispatcher = _Dispatcher(client, jobs, hardware)
    try:
        while not stop.is_set() and dispatcher.submit():
            for record in dispatcher.collect():
                deliver(record)
    except OSError as error:
        remedy = "finished results are saved; run the campaign again"
        raise InputError(f"the Dask scheduler was lost ({describe(error)}); {remedy}") from None
    finally:
        with suppress(Exception):
            client.cancel([remote.future for remote, *_ in dispatcher.flying.values()])


class _Dispatcher:
    def __init__(self, client: "Client", jobs: Sequence[CampaignJob], hardware: Hardware) -> None:
        self.client = client
        self.hardware = hardware
        self.total = len(jobs)
        self.campaign = uuid.uuid4().hex
        self.roll = Roll(client)
        groups: dict[Hashable, deque[CampaignJob]] = {}
        for job in jobs:
            groups.setdefault(bucket_of(job.request) or job.key, deque()).append(job)
        self.buckets = [_Bucket(waiting) for waiting in groups.values()]
        self.homes: dict[str, _Bucket] = {}
        self.flying: dict[str, tuple[Remote[WorkerReport], _Bucket, list[CampaignJob]]] = {}

    def submit(self) -> bool:
        """Give each idle worker a part, and tell whether any work is left."""
        workers = self.roll.threads()
        self.homes = {worker: home for worker, home in self.homes.items() if worker in workers}
        for worker, threads in workers.items():
            if worker not in self.flying and (bucket := self._bucket_for(worker)):
                share = max(self.total // (_SETTINGS.parts_per_worker * len(workers)), threads)
                size = min(
                    len(bucket.waiting), _SETTINGS.jobs_per_thread * threads, share, bucket.most
                )
                self._send(worker, bucket, [bucket.waiting.popleft() for _ in range(int(size))])
        return bool(self.flying) or any(bucket.waiting for bucket in self.buckets)

    def collect(self) -> Iterator[Record]:
        """Yield the records of the parts that have ended, after a short wait for one."""
        time.sleep(0.02)
        for worker, (remote, bucket, part) in list(self.flying.items()):
            if (records := self._outcome(remote, part)) is not None:
                del self.flying[worker]
                bucket.done += len(records)
                bucket.seconds += sum(record["seconds"] for record in records)
                yield from records

    def _outcome(
        self, remote: Remote[WorkerReport], part: list[CampaignJob]
    ) -> list[Record] | None:
        """Return a part's records, or None while it is still running."""
        try:
            report = remote.poll()
        except Exception as error:
            if remote.future.cancelled() or self.client.status != "running":
                raise OSError("the work was cancelled") from None
            remote.future.release()
            if isinstance(error, KilledItsWorkers) and len(part) > 1:
                # One job at a time, only the guilty ones fail.
                self.buckets.append(_Bucket(deque(part), most=1))
                return []
            names = [job.request.name for job in part]
            results = [Result(instance=n, status="error", message=failed(n, error)) for n in names]
            return [job.record(result) for job, result in zip(part, results, strict=True)]
        if report is None:
            return None
        for text in report.failures:
            logger.error("on a worker, %s", text)
        return report.records

    def _bucket_for(self, worker: str) -> _Bucket | None:
        """Choose the bucket from which an idle worker takes its next jobs.

        The worker stays with the bucket for which it has compiled. Otherwise it takes the largest
        unclaimed one, or helps with the longest if that is worth a compilation.
        """
        if worker in self.homes and self.homes[worker].waiting:
            return self.homes[worker]
        unclaimed = [b for b in self.buckets if b.waiting and b not in self.homes.values()]
        if unclaimed:
            return max(unclaimed, key=lambda bucket: len(bucket.waiting))
        longest = max(self.buckets, key=lambda bucket: bucket.seconds_left, default=None)
        return longest if longest and longest.seconds_left > _SETTINGS.worth_compiling else None

    def _send(self, worker: str, bucket: _Bucket, part: list[CampaignJob]) -> None:
        """Send some of a bucket's jobs to a worker, and note that they are under way."""
        call = JobGroup(part, self.campaign, self.hardware)
        remote = Remote(self.roll, call, worker=worker, resends=len(part) == 1)
        self.homes[worker] = bucket
        self.flying[worker] = remote, bucket, part
