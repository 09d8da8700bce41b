"""`lagjax.run`, and the journal from which it resumes."""

import json
import os
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from lagjax._api.batch import Bars
from lagjax._api.result import FORMAT_VERSION
from lagjax._campaigns.cluster import run_on_cluster
from lagjax._campaigns.jobs import Hardware, jobs_of, read_campaign, run_jobs
from lagjax._runtime.devices import machine
from lagjax._util.dask_client import connected
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.signals import insisting, interruptible
from lagjax._util.versions import unknown_version
from lagjax._util.writing import FilePath, lock, write_atomically

if TYPE_CHECKING:
    from distributed import Client

# The file of results: one line of JSON each, on the disk before the next is written.

_START = b'{"instance": '


class Journal:
    """`records` holds the latest record of each key."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.records: dict[str, Record] = {}

    def __enter__(self) -> Self:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self.path.open("a+b", buffering=0)
        except OSError as error:
            raise self._unwritable(error) from None
        try:
            lock(self._file, self.path, "campaign")
            self._recover()
        except BaseException:
            self._file.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def append(self, record: Record) -> None:
        self._write(json.dumps(record, allow_nan=False).encode() + b"\n")
        self.records[record["key"]] = record

    def _recover(self) -> None:
        """Read the records, and drop a last one that a kill cut short."""
        self._file.seek(0)
        data = self._file.read()
        *lines, last = data.split(b"\n")
        for number, line in enumerate(lines, 1):
            if line.strip():
                self._load(line, number)
        # A power cut may leave zeros in place of the last bytes.
        if _START.startswith(last.rstrip(b"\0")[: len(_START)]) and _parsed(last) is None:
            self._file.truncate(len(data) - len(last))
        else:
            self._load(last, len(lines) + 1)
            self._write(b"\n")

    def _load(self, line: bytes, number: int) -> None:
        record = _parsed(line)
        if not isinstance(record, dict) or not isinstance(record.get("key"), str):
            remedy = "remove the line, or choose another output"
            raise InputError(f"{self.path}:{number}: not a campaign's record; {remedy}")
        if cause := unknown_version(record.get("format_version"), FORMAT_VERSION):
            raise InputError(f"{self.path}:{number}: {cause}")
        self.records[record["key"]] = record

    def _write(self, data: bytes) -> None:
        try:
            while data:
                data = data[self._file.write(data) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            raise self._unwritable(error) from None

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(f"{self.path}: cannot be written: {str(error.strerror).lower()}")


def _parsed(line: bytes) -> Record | None:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


# `lagjax.run`.


@dataclass(frozen=True)
class Outcome:
    records: list[Record]  # of the campaign as it now reads, old and new
    planned: int
    reused: int
    output: Path


def run(
    campaign: FilePath,
    *,
    scheduler: "Client | str | None" = None,
    output: FilePath | None = None,
    progress: bool = False,
    device: str | None = None,
    threads: int | None = None,
    memory: float | None = None,
) -> list[Record]:
    """Run what is left of a campaign. Each result is appended to its output as it comes.

    Args:
        campaign: the path of its TOML file.
        scheduler: a Dask `Client` or a scheduler's address. By default all runs in this process.
        output: the JSON-lines file, if not the campaign's own.
        progress, device, threads, memory: as for `bound`. On a cluster they apply to each worker.

    Returns:
        The records of all its finished runs, old and new.

    >>> lagjax.write(lagjax.DegreeTree([(0, 1)], [4], limits=1), "pair.json")
    >>> _ = pathlib.Path("campaign.toml").write_text('instances = ["pair.json"]')
    >>> [record["status"] for record in lagjax.run("campaign.toml")]
    ['optimal']
    """
    return resume(Path(campaign), scheduler, output, progress, (device, threads, memory)).records


def resume(
    path: Path,
    scheduler: "Client | str | None",
    output: FilePath | None,
    progress: bool,
    hardware: Hardware,
    announce: Callable[[Record], None] = lambda record: None,
) -> Outcome:
    campaign = read_campaign(path, output)
    local = machine(*hardware) if scheduler is None else None
    with Journal(campaign.output) as journal, ExitStack() as stack:
        with insisting():
            jobs = jobs_of(campaign)
        stop = stack.enter_context(interruptible())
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
            run_jobs(runnable, local, deliver, stop, progress=progress)
        elif runnable and scheduler is not None:
            shown = Bars(len(runnable)) if progress else nullcontext()
            with connected(scheduler) as client, shown as bars:

                def count(record: Record) -> None:
                    deliver(record)
                    if bars:
                        bars.finish(-1)

                run_on_cluster(client, runnable, hardware, count, stop)
    records = [journal.records[job.key] for job in jobs if job.key in journal.records]
    return Outcome(records, len(jobs), len(jobs) - len(waiting), campaign.output)


def _is_final(record: Record | None) -> bool:
    return record is not None and (record["status"] != "error" or bool(record["iterations"]))
