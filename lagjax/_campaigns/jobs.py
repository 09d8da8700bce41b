"""The campaign file, and its runs."""

import glob
import hashlib
import json
import math
import threading
import tomllib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias, cast

from lagjax._api.batch import run_batch
from lagjax._api.request import Request, checked_options, solve_options
from lagjax._api.result import Result
from lagjax._bounds.entry import Entry, offered
from lagjax._bounds.methods import BOUNDS
from lagjax._formats import instance_name, instance_paths, read_with
from lagjax._formats.source import read_text
from lagjax._problems import Problem
from lagjax._runtime.devices import Machine
from lagjax._search.solvers import SOLVERS
from lagjax._util.display import Record
from lagjax._util.errors import InputError, failed
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.versions import unknown_version, versions
from lagjax._util.writing import FilePath
from lagjax.rules import Rule
from lagjax.rules._notation import expand, split

# The campaign file.

FORMAT_VERSION = 1

_KEYS: Record = {
    "format_version": int,
    "instances": list,
    "methods": list,
    "rules": list,
    "samples": int,
    "seed": int,
    "iterations": int,
    "time_limit": int | float,
    "dtype": str,
    **dict.fromkeys(("k", "max_degree", "max_feeders"), int),
    **dict.fromkeys(("cables", "demand", "crs", "layer", "points", "avoid"), str),
    "capacity": int | str,
    "roots": list | str,
    "no_crossings": bool,
    **dict.fromkeys(("problem", "columns", "decimal", "encoding", "layout", "repeats"), str),
    "sheet": str | int,
    "preprocess": bool,
    "command": str,
    "gap": int | float,
    "nodes": int,
    "solutions": int,
    "certificates": str,
    "output": str,
}
_READING = (
    "k",
    "max_degree",
    "problem",
    "columns",
    "decimal",
    "encoding",
    "layout",
    "repeats",
    "sheet",
    *("roots", "capacity", "cables", "demand", "max_feeders", "no_crossings"),
    *("crs", "layer", "points", "avoid"),
)
_OTHERS = {
    "bound": {"gap", "nodes", "solutions"},
    "solve": {"rules", "samples", "iterations", "dtype", "certificates"},
}


@dataclass(frozen=True)
class Campaign:
    folder: Path
    instances: list[Path]
    options: list[Record]  # checked fields of a request, for each method and rule
    output: Path
    certificates: Path | None


def read_campaign(path: Path, output: FilePath | None = None) -> Campaign:
    """Paths in the file count from its folder."""
    text = read_text(path)
    try:
        return _campaign(path, _checked(tomllib.loads(text)), output)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(given: Record) -> Record:
    if cause := unknown_version(given.get("format_version", FORMAT_VERSION), FORMAT_VERSION):
        raise InputError(cause)
    table = {}
    for key, value in given.items():
        if key not in _KEYS:
            raise InputError(f"unknown key {key!r}; choose from {', '.join(_KEYS)}")
        if _KEYS[key] is list:
            value = value if isinstance(value, list) else [value]
            if not value or not all(isinstance(each, str) for each in value):
                raise InputError(f"{key} must be a list of one or more texts")
        elif not isinstance(value, _KEYS[key]) or isinstance(value, bool) != (_KEYS[key] is bool):
            raise InputError(f"{key} cannot be {value!r}; see docs/campaigns.md")
        table[key] = value
    if "instances" not in table:
        raise InputError('list the files, folders or patterns to run: instances = ["…"]')
    return table


def _campaign(path: Path, table: Record, output: FilePath | None) -> Campaign:
    for key in table.keys() & {"cables", "demand", "points", "avoid"}:
        beside = path.parent / Path(table[key]).expanduser()
        table[key] = beside if key != "demand" or beside.is_file() else table[key]
    options = [each for method in table.get("methods", [None]) for each in _options(method, table)]
    named = path.parent / Path(table.get("output", f"{path.stem}.jsonl")).expanduser()
    output = named if output is None else Path(output)
    found = instance_paths(p for each in table["instances"] for p in _matches(path.parent, each))
    tables = (each for each in table.values() if isinstance(each, Path))
    own = {each.resolve() for each in (path, output, *tables)}
    instances = [file for file in dict.fromkeys(found) if file.resolve() not in own]
    return Campaign(
        path.parent,
        instances,
        options,
        output,
        path.parent / table["certificates"] if "certificates" in table else None,
    )


def _options(method: str | None, table: Record) -> list[Record]:
    get = table.get
    command = table.get("command", "bound")
    if command not in _OTHERS:
        raise InputError(f'command must be "bound" or "solve", not {command!r}')
    if wrong := table.keys() & _OTHERS[command]:
        raise InputError(f"{min(wrong)} does not apply to the command {command}")
    reading = cast(ReadingKeywords, {key: table[key] for key in _READING if key in table})
    preprocess = get("preprocess", True)
    seed = get("seed", 0)
    time_limit = get("time_limit")
    if command == "solve":
        own = get("gap"), seed, get("solutions")
        return [solve_options(method, get("nodes"), time_limit, reading, preprocess, *own)]
    rules: Sequence[Rule | None] = [None]
    if "rules" in table:
        rules = expand(table["rules"], get("samples"), seed)
    return [
        checked_options(
            method, rule, get("iterations"), time_limit, get("dtype"), reading, preprocess
        )
        for rule in rules
    ]


def _matches(folder: Path, pattern: str) -> list[Path]:
    given = Path(pattern).expanduser()
    if (folder / given).exists() or not glob.has_magic(pattern):
        return [folder / given]
    if not (found := sorted(glob.glob(str(given), root_dir=folder, recursive=True))):
        raise InputError(f"no file matches {pattern!r}")
    return [folder / each for each in found]


# A campaign's runs, each with a key that changes when its instance or a setting does.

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
    run_batch(requests, machine, stop, progress=progress, finished=finished)


def _jobs(campaign: Campaign, path: Path) -> list[Job]:
    inside = path.is_relative_to(campaign.folder)
    shown = (path.relative_to(campaign.folder) if inside else path).as_posix()
    try:
        problem = read_with(path, campaign.options[0]["reading"])
    except InputError as error:
        name = instance_name(path)
        failure = Result(instance=name, status="error", message=failed(name, error))
        return [Job(Request(path), _stamp(shown, shown, None, {}), failure)]
    table: Sequence[Entry] = SOLVERS if "solve" in campaign.options[0] else BOUNDS
    fitting = [each for each in campaign.options if _applies(problem, each["method"], table)]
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


def _applies(problem: Problem, method: str | None, table: Sequence[Entry]) -> bool:
    return method is None or split(method)[0] in offered(problem, table)
