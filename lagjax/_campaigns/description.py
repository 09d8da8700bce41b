"""The campaign file."""

import glob
import os
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lagjax._errors import InputError
from lagjax._formats import instance_paths
from lagjax._formats.text import read_text
from lagjax._requests import checked_options, solve_options
from lagjax.rules._settings import expand

FORMAT_VERSION = 1

_KEYS: dict[str, Any] = {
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
    **dict.fromkeys(("problem", "columns", "decimal", "encoding"), str),
    "preprocess": bool,
    "command": str,
    "gap": int | float,
    "nodes": int,
    "certificates": str,
    "output": str,
}
_READING = "k", "max_degree", "problem", "columns", "decimal", "encoding"
_OTHERS = {
    "bound": {"gap", "nodes"},
    "solve": {"rules", "samples", "iterations", "dtype", "certificates"},
}


@dataclass(frozen=True)
class Campaign:
    folder: Path
    instances: list[Path]
    options: list[dict[str, Any]]  # checked fields of a request, for each method and rule
    output: Path
    certificates: Path | None


def read_campaign(path: Path, output: str | os.PathLike[str] | None = None) -> Campaign:
    """Paths in the file count from its folder."""
    text = read_text(path)
    try:
        return _campaign(path, _checked(tomllib.loads(text)), output)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    if (version := given.get("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(f"format_version {version!r} is not known; upgrade lagjax")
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


def _campaign(path: Path, table: dict[str, Any], output: Any) -> Campaign:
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


def _options(method: str | None, table: dict[str, Any]) -> list[dict[str, Any]]:
    get, command = table.get, table.get("command", "bound")
    if command not in _OTHERS:
        raise InputError(f'command must be "bound" or "solve", not {command!r}')
    if wrong := table.keys() & _OTHERS[command]:
        raise InputError(f"{min(wrong)} does not apply to the command {command}")
    reading, seed = (
        ({key: table[key] for key in _READING if key in table}, get("preprocess", True)),
        get("seed", 0),
    )
    if command == "solve":
        return [solve_options(method, get("nodes"), get("time_limit"), *reading, get("gap"), seed)]
    rules: list = expand(table["rules"], get("samples"), seed) if "rules" in table else [None]
    limits = get("iterations"), get("time_limit"), get("dtype")
    return [checked_options(method, rule, *limits, *reading) for rule in rules]


def _matches(folder: Path, pattern: str) -> list[Path]:
    given = Path(pattern).expanduser()
    if (folder / given).exists() or not glob.has_magic(pattern):
        return [folder / given]
    if not (found := sorted(glob.glob(str(given), root_dir=folder, recursive=True))):
        raise InputError(f"no file matches {pattern!r}")
    return [folder / each for each in found]
