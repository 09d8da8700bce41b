"""Define `lagjax.run`, which runs what is left of a campaign."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from lagjax._api.batch import Bars
from lagjax._campaigns.cluster import run_on_cluster
from lagjax._campaigns.jobs import Hardware, jobs_of, read_campaign, run_jobs
from lagjax._campaigns.journal import Journal
from lagjax._runtime.devices import machine
from lagjax._util.dask_client import connected
from lagjax._util.display import Record
from lagjax._util.signals import insisting, interruptible
from lagjax._util.writing import FilePath, write_atomically

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class CampaignOutcome:
    records: list[Record]  # These are the old and new records of the campaign as it now reads.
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
) -> CampaignOutcome:
    """Run those jobs of a campaign that its journal lacks, here or on a cluster."""
    campaign = read_campaign(path, output)
    local = machine(*hardware) if scheduler is None else None
    with Journal(campaign.output) as journal, ExitStack() as stack:
        with insisting():
            jobs = jobs_of(campaign)
        stop = stack.enter_context(interruptible())
        waiting = [job for job in jobs if not journal.final(job.key)]

        def deliver(record: Record) -> None:
            """Save a finished job's certificate and record. An interrupted job will run again."""
            if record["status"] != "interrupted":
                if "certificate" in record and campaign.certificates:
                    file = campaign.certificates / f"{record['key']}.npz"
                    file.parent.mkdir(parents=True, exist_ok=True)
                    write_atomically(file, record["certificate"])
                    record = {**record, "certificate": file.name}
                journal.keep(record)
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
    return CampaignOutcome(records, len(jobs), len(jobs) - len(waiting), campaign.output)
