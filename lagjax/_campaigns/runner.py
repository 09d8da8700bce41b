"""`lagjax.run`."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lagjax._campaigns.cluster import connected, run_on_cluster
from lagjax._campaigns.description import read_campaign
from lagjax._campaigns.jobs import Record, plan, run_jobs
from lagjax._campaigns.journal import Journal
from lagjax._engine.devices import machine
from lagjax._files import write_atomically
from lagjax._progress import Bars


@dataclass(frozen=True)
class Outcome:
    records: list[Record]  # of the campaign as it now reads, old and new
    planned: int
    reused: int
    output: Path


def run(
    campaign: str | os.PathLike[str],
    *,
    scheduler: Any = None,
    output: str | os.PathLike[str] | None = None,
    progress: bool = False,
    device: str | None = None,
    threads: int | None = None,
    memory: float | None = None,
) -> list[Record]:
    """Run what is left of a campaign file, and return the records of all its finished runs.

    Each result is appended to the campaign's JSON-lines file, or to `output`, as it comes.
    `scheduler` is a Dask `Client` or a scheduler's address; by default all runs in this process.
    The other options are those of `bound`, and on a cluster apply to each worker.
    """
    return resume(Path(campaign), scheduler, output, progress, (device, threads, memory)).records


def resume(
    path: Path,
    scheduler: Any,
    output: str | os.PathLike[str] | None,
    progress: bool,
    hardware: tuple,
    announce: Callable[[Record], None] = lambda record: None,
) -> Outcome:
    campaign, stop = read_campaign(path, output), threading.Event()
    local = machine(*hardware) if scheduler is None else None
    with Journal(campaign.output) as journal:
        jobs = plan(campaign)
        waiting = [job for job in jobs if not _is_final(journal.records.get(job.key))]

        def deliver(record: Record) -> None:
            if record["status"] != "interrupted":
                if "certificate" in record and campaign.certificates:
                    file = campaign.certificates / f"{record['key']}.npz"
                    file.parent.mkdir(parents=True, exist_ok=True)
                    write_atomically(file, record["certificate"])
                    record = {**record, "certificate": file.name}
                # A failure is tried again each time, and written down once.
                if _is_final(record) or record["key"] not in journal.records:
                    journal.append(record)
                announce(record)

        for job in waiting:
            if job.failure:
                deliver(job.record(job.failure))
        runnable = [job for job in waiting if not job.failure]
        if local:
            run_jobs(runnable, local, deliver, progress=progress, stop=stop)
        elif runnable:
            with connected(scheduler) as client, Bars(len(runnable), progress) as bars:

                def count(record: Record) -> None:
                    deliver(record)
                    bars.finish(-1)

                run_on_cluster(client, runnable, hardware, count, stop)
    records = [journal.records[job.key] for job in jobs if job.key in journal.records]
    return Outcome(records, len(jobs), len(jobs) - len(waiting), campaign.output)


def _is_final(record: Record | None) -> bool:
    return record is not None and (record["status"] != "error" or bool(record["iterations"]))
