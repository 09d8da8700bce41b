"""Read a campaign's file, and turn it into jobs."""

import glob
import threading
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias, cast

from lagjax._api.batch import run_batch
from lagjax._api.request import Request, checked_options, solve_options
from lagjax._api.result import Result
from lagjax._bounds.entry import Entry, method_name, offered
from lagjax._bounds.methods import BOUNDS
from lagjax._campaigns.journal import CampaignJob, stamp
from lagjax._formats import instance_name, instance_paths, read_with
from lagjax._formats.source import read_text
from lagjax._problems import Problem
from lagjax._runtime.devices import Machine
from lagjax._search.solvers import BRANCH_AND_BOUND, SOLVERS
from lagjax._util.display import Record
from lagjax._util.errors import InputError, failed
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.versions import unknown_version
from lagjax._util.writing import FilePath
from lagjax.rules import Rule
from lagjax.rules._notation import expand, look_in

# These keys may stand in a campaign's file.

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
    "dual_gap": int | float,
    "dtype": str,
    **dict.fromkeys(("k", "max_degree", "max_feeders"), int),
    **dict.fromkeys(("cables", "demand", "crs", "layer", "points", "blocks"), str),
    **dict.fromkeys(("avoid", "inside"), str),
    "clearance": int | float,
    "capacity": int | float | str,
    "roots": list | str,
    **dict.fromkeys(("no_crossings", "route", "strings"), bool),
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
    *("crs", "layer", "points", "avoid", "blocks", "inside", "clearance", "route", "strings"),
)
_OTHERS = {
    "bound": {"gap", "nodes", "solutions"},
    "solve": {"rules", "samples", "iterations", "dtype", "dual_gap"},
}


@dataclass(frozen=True)
class Campaign:
    folder: Path
    instances: list[Path]
    options: list[Record]  # Each method and rule has these checked fields of a request.
    output: Path
    certificates: Path | None


def read_campaign(path: Path, output: FilePath | None = None) -> Campaign:
    """Read and check a campaign's file. Paths in it count from its folder."""
    text = read_text(path)
    try:
        return _campaign(path, _checked(tomllib.loads(text)), output)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(entries: Record) -> Record:
    """Check the keys and the types of a campaign's file, and return its settings."""
    if cause := unknown_version(entries.get("format_version", FORMAT_VERSION), FORMAT_VERSION):
        raise InputError(cause)
    table = {}
    for key, value in entries.items():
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
    """Build a campaign from its settings, with each path taken from the file's folder."""
    for key in table.keys() & {"cables", "demand", "points", "avoid", "inside"}:
        beside = path.parent / Path(table[key]).expanduser()
        table[key] = beside if key != "demand" or beside.is_file() else table[key]
    if table.get("blocks", "auto") not in ("auto", "none"):
        table["blocks"] = path.parent / Path(table["blocks"]).expanduser()
    look_in(path.parent, table.get("rules", ()))
    options = [each for method in table.get("methods", [None]) for each in _options(method, table)]
    named = path.parent / Path(table.get("output", f"{path.stem}.jsonl")).expanduser()
    output = named if output is None else Path(output)
    files = instance_paths(p for each in table["instances"] for p in _matches(path.parent, each))
    tables = (each for each in table.values() if isinstance(each, Path))
    not_instances = {each.resolve() for each in (path, output, *tables)}
    instances = [file for file in dict.fromkeys(files) if file.resolve() not in not_instances]
    return Campaign(
        path.parent,
        instances,
        options,
        output,
        path.parent / table["certificates"] if "certificates" in table else None,
    )


def _options(method: str | None, table: Record) -> list[Record]:
    """Return the options of one method's runs: one set for each rule, or one for `solve`."""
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
        search_options = get("gap"), seed, get("solutions")
        return [
            solve_options(method, get("nodes"), time_limit, reading, preprocess, *search_options)
        ]
    rules: Sequence[Rule | None] = [None]
    if "rules" in table:
        rules = expand(table["rules"], get("samples"), seed)
    shared = get("iterations"), time_limit, get("dtype"), reading, preprocess, get("dual_gap")
    return [checked_options(method, rule, *shared) for rule in rules]


def _matches(folder: Path, pattern: str) -> list[Path]:
    """Expand a pattern of file names within a folder, or raise if nothing matches."""
    expanded = Path(pattern).expanduser()
    if (folder / expanded).exists() or not glob.has_magic(pattern):
        return [folder / expanded]
    if not (matches := sorted(glob.glob(str(expanded), root_dir=folder, recursive=True))):
        raise InputError(f"no file matches {pattern!r}")
    return [folder / each for each in matches]


# These functions make and run the jobs.

# It holds the device, the threads and the memory.
Hardware: TypeAlias = tuple[str | None, int | None, float | None]


def jobs_of(campaign: Campaign) -> list[CampaignJob]:
    """List a campaign's distinct jobs. A method runs on the instances that it applies to."""
    jobs = [job for path in campaign.instances for job in _jobs(campaign, path)]
    return list({job.key: job for job in jobs}.values())


def run_jobs(
    jobs: Sequence[CampaignJob],
    machine: Machine,
    deliver: Callable[[Record], None],
    stop: threading.Event,
    *,
    progress: bool = False,
) -> None:
    """Run the jobs as one batch on this machine, and deliver each record as it ends."""

    def finished(index: int, result: Result) -> None:
        deliver(jobs[index].record(result))

    requests = [job.request for job in jobs]
    # A campaign has one command.
    run_batch(requests, machine, stop, progress=progress, finished=finished)


def _jobs(campaign: Campaign, path: Path) -> list[CampaignJob]:
    """Read one instance, and make a job for each set of options whose method applies to it."""
    inside = path.is_relative_to(campaign.folder)
    shown = (path.relative_to(campaign.folder) if inside else path).as_posix()
    try:
        problem = read_with(path, campaign.options[0]["reading"])
    except InputError as error:
        name = instance_name(path)
        failure = Result(instance=name, status="error", message=failed(name, error))
        return [CampaignJob(Request(path), stamp(shown, shown, None, {}), failure)]
    table: Sequence[Entry] = SOLVERS if "solve" in campaign.options[0] else BOUNDS
    fitting = [each for each in campaign.options if _applies(problem, each["method"], table)]
    jobs = []
    # With no method that fits, the run's error says which would.
    for options in fitting or campaign.options[:1]:
        if campaign.certificates and options.get("solve") and _can_prove(problem, options):
            options = {**options, "certificate": True}
        is_brief = not campaign.certificates or (
            "solve" in options and "certificate" not in options
        )
        request = Request(problem, brief=is_brief, **options)
        stamped = stamp(shown, problem.name, problem._digest, options, problem._split)
        jobs.append(CampaignJob(request, stamped))
    return jobs


def _can_prove(problem: Problem, options: Record) -> bool:
    """Tell whether these options lead to a search that can write a certificate."""
    return (
        problem._branches
        and method_name(options["method"] or BRANCH_AND_BOUND).name == BRANCH_AND_BOUND
    )


def _applies(problem: Problem, method: str | None, table: Sequence[Entry]) -> bool:
    """Tell whether this method is offered for the problem. The default always is."""
    return method is None or method_name(method).name in offered(problem, table)
