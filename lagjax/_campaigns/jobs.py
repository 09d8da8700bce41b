"""A campaign's runs, each with a key that changes when its instance or a setting does."""

import hashlib
import json
import math
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from lagjax._api.batch import Batch
from lagjax._api.bound import bound_all
from lagjax._api.request import Request
from lagjax._api.result import Result
from lagjax._api.solve import solve_all
from lagjax._bounds.entry import Entry, Table, applies
from lagjax._bounds.methods import BOUNDS
from lagjax._campaigns.description import Campaign
from lagjax._formats import instance_name, read_with
from lagjax._runtime.devices import Machine
from lagjax._search.solvers import SOLVERS
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.log import failed
from lagjax._util.versions import versions

Hardware: TypeAlias = tuple[str | None, int | None, float | None]  # device, threads and memory


@dataclass(frozen=True)
class Job:
    """All that a worker needs, so that it reads no file."""

    request: Request
    stamp: Record  # what its record holds besides the result
    failure: Result | None = None  # if the instance could not be read

    @property
    def key(self) -> str:
        return self.stamp["key"]

    def record(self, result: Result) -> Record:
        """With the bytes of a certificate under that key, if the campaign keeps them."""
        record = {**result.to_dict(), **self.stamp, "versions": versions()}
        if not self.request.brief:
            with suppress(InputError):  # not every result has one
                record["certificate"] = result._certificate_bytes()
        return record


def jobs_of(campaign: Campaign) -> list[Job]:
    """The distinct jobs. A method runs on the instances that it applies to."""
    jobs = [job for path in campaign.instances for job in _jobs(campaign, path)]
    return list({job.key: job for job in jobs}.values())


def run_jobs(
    jobs: Sequence[Job],
    machine: Machine,
    deliver: Callable[[Record], None],
    stop: threading.Event,
    *,
    progress: bool = False,
) -> None:
    def finished(index: int, result: Result) -> None:
        deliver(jobs[index].record(result))

    requests = [job.request for job in jobs]
    # A campaign has one command.
    run_all = solve_all if any(request.solve for request in requests) else bound_all
    run_all(Batch(requests, machine, stop, progress=progress, finished=finished))


def _jobs(campaign: Campaign, path: Path) -> list[Job]:
    inside = path.is_relative_to(campaign.folder)
    shown = (path.relative_to(campaign.folder) if inside else path).as_posix()
    try:
        problem = read_with(path, campaign.options[0]["reading"])
    except InputError as error:
        name = instance_name(path)
        failure = Result(instance=name, status="error", message=failed(name, error))
        return [Job(Request(path), _stamp(shown, shown, None, {}), failure)]
    table: Table[Entry] = SOLVERS if "solve" in campaign.options[0] else BOUNDS
    fitting = [each for each in campaign.options if applies(problem, each["method"], table)]
    return [
        Job(
            Request(problem, brief=not campaign.certificates, **options),
            _stamp(shown, problem.name, problem._digest, _settings(options)),
        )
        # With no method that fits, the run's error says which would.
        for options in fitting or campaign.options[:1]
    ]


def _settings(options: Record) -> Record:
    def plain(key: str, value: object) -> object:
        if key == "time_limit" and isinstance(value, int | float) and math.isfinite(value):
            return float(value)  # 60 and 60.0 are one setting
        return value if isinstance(value, int) or key == "gap" else str(value)

    # How the file was read shows in its hash.
    # Leaving out what is not set keeps the keys valid when a later version adds a setting.
    return {
        key: plain(key, value)
        for key, value in options.items()
        if value is not None and key != "reading"
    }


def _stamp(path: str, name: str, digest: str | None, settings: Record) -> Record:
    key = hashlib.sha256(json.dumps([name, digest, settings], sort_keys=True).encode()).hexdigest()
    return {"key": key[:32], "path": path, "instance_hash": digest, "settings": settings}
