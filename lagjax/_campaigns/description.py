"""The campaign file."""

import glob
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from lagjax._api.request import checked_options, solve_options
from lagjax._formats import instance_paths
from lagjax._formats.text import read_text
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.versions import unknown_version
from lagjax._util.writing import FilePath
from lagjax.rules import Rule
from lagjax.rules._variants import expand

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
    **dict.fromkeys(("k", "max_degree"), int),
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
    options = [each for method in table.get("methods", [None]) for each in _options(method, table)]
    named = path.parent / Path(table.get("output", f"{path.stem}.jsonl")).expanduser()
    output = named if output is None else Path(output)
    found = instance_paths(p for each in table["instances"] for p in _matches(path.parent, each))
    own = {path.resolve(), output.resolve()}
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
