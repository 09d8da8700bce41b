"""Keep runs as records, in the file from which a campaign or a sweep resumes.

A run's key changes when its instance or a setting does.
"""

import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from lagjax._api.request import Request
from lagjax._api.result import FORMAT_VERSION, Result
from lagjax._formats.source import read_bytes
from lagjax._problems import Problem
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.versions import unknown_version, versions
from lagjax._util.writing import is_path, lock
from subproblems.support.shapes import Vector

# A stored history has at most this many steps, so that it fits in a spreadsheet's cell.
_MOST_STEPS = 1000
_FIELDS = {field.name for field in dataclasses.fields(Result) if field.init} - {"history"}


@dataclass(frozen=True)
class CampaignJob:
    """A job holds all that a worker needs, so that the worker reads no file."""

    request: Request
    stamp: Record  # Its record holds this besides the result.
    failure: Result | None = None  # This is the result if the instance could not be read.

    @property
    def key(self) -> str:
        return self.stamp["key"]

    def record(self, result: Result) -> Record:
        """Return a result's record, with the bytes of its `certificate` if those are kept."""
        record = {**result.to_dict(), **self.stamp, **for_reloading(result), "versions": versions()}
        if not self.request.brief:
            with suppress(InputError):  # Not every result has one.
                record["certificate"] = result._certificate_bytes()
        return record


def stamp(
    path: str | None, name: str, digest: str | None, options: Record, split: str | None = None
) -> Record:
    """Return what identifies a run: its key, its instance, and the request's `options`."""
    # How the file was read shows in its hash, and in the `split` of its blocks.
    # Leaving out what is not set keeps the keys valid when a later version adds a setting.
    settings = {
        key: _setting(key, value)
        for key, value in options.items()
        if value is not None and key != "reading"
    }
    identity = [name, digest, settings, *([split] if split else [])]
    key = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    return {"key": key[:32], "path": path, "instance_hash": digest, "settings": settings}


def _setting(key: str, value: object) -> object:
    """Put a setting in the one form that goes into a job's key."""
    if key == "warm_start":
        return digest_of(getattr(value, "multipliers", value))
    is_real = key in ("time_limit", "upper_bound", "dual_gap")
    if is_real and isinstance(value, int | float) and math.isfinite(value):
        return float(value)  # The values 60 and 60.0 are one setting.
    return value if isinstance(value, int) or key == "gap" else str(value)


def digest_of(source: object) -> str:
    """Return the hash of a problem, of a file's content, or of a pytree of arrays."""
    if isinstance(source, Problem):
        return source._digest
    if is_path(source):
        return hashlib.sha256(read_bytes(Path(source))[0]).hexdigest()
    digest = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(source)):
        digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return digest.hexdigest()


# These functions turn a result into a record, and back.


def for_reloading(result: Result) -> Record:
    """Return what rankings, tables and pictures need besides `to_dict`."""
    return {**result._facts, "history": _as_steps(result.history)}


def restored(record: Record) -> Result:
    """Return the result of a record. It has no multipliers, no primal point and no instance."""
    fields: dict[str, Any] = {key: record[key] for key in _FIELDS & record.keys()}
    result = Result(**fields, history=_from_steps(record.get("history") or ""), _stored=record)
    bound = result.upper_bound if result._maximises else result.lower_bound
    if bound is not None:
        vars(result)["_proved"] = -float(bound) if result._maximises else float(bound)
    return result


def _as_steps(history: Vector) -> str:
    """Write a history as `iteration:bound` wherever the bound changes, and at the end."""
    if not len(history):
        return ""
    places = np.flatnonzero(np.append(True, history[1:] != history[:-1]))
    if len(places) > _MOST_STEPS:
        spaced = np.geomspace(1, places[-1], _MOST_STEPS)
        places = np.append(0, places[np.searchsorted(places, spaced.round())])
    places = np.union1d(places, [len(history) - 1])
    steps = zip(places.tolist(), history[places].tolist(), strict=True)
    return " ".join(f"{place + 1}:{bound!r}" for place, bound in steps)


def _from_steps(text: str) -> Vector:
    """Expand a history that is stored as `iteration:value` steps to one value an iteration."""
    steps = np.array([step.split(":") for step in text.split()], float).reshape(-1, 2)
    starts = steps[:, 0].astype(int)
    return steps[:, 1].repeat(np.diff(starts, append=starts[-1:] + 1))


# The file of results has one line of JSON for each, which is on the disk before the next is
# written.

_START = b'{"instance": '


class Journal:
    """A journal is a locked file of runs. Its `records` hold the latest record of each key."""

    def __init__(self, path: Path, writer: str = "campaign") -> None:
        self.path = path
        self.writer = writer
        self.records: dict[str, Record] = {}

    def __enter__(self) -> Self:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self.path.open("a+b", buffering=0)
        except OSError as error:
            raise self._unwritable(error) from None
        try:
            lock(self._file, self.path, self.writer)
            self._recover()
        except BaseException:
            self._file.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def final(self, key: str) -> Record | None:
        """Return the record of a run that need not be repeated, if there is one."""
        record = self.records.get(key)
        return record if record and _is_final(record) else None

    def keep(self, record: Record) -> None:
        """Append a record. A failure is tried again each time, but written down only once."""
        is_news = _is_final(record) or record["key"] not in self.records
        if is_news and record["status"] != "interrupted":
            self._write(json.dumps(record, allow_nan=False).encode() + b"\n")
            self.records[record["key"]] = record

    def _recover(self) -> None:
        """Read the records, and drop a last one that a kill cut short."""
        self._file.seek(0)
        data = self._file.read()
        whole = without_torn_end(data)
        for number, record in records_in(self.path, whole):
            if not isinstance(record.get("key"), str):
                raise _foreign(self.path, number)
            self.records[record["key"]] = record
        self._file.truncate(len(whole))
        if whole[-1:] not in (b"", b"\n"):
            self._write(b"\n")

    def _write(self, data: bytes) -> None:
        """Append the bytes, and wait until they are on the disk."""
        try:
            while data:
                data = data[self._file.write(data) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            raise self._unwritable(error) from None

    def _unwritable(self, error: OSError) -> InputError:
        return InputError(f"{self.path}: cannot be written: {str(error.strerror).lower()}")


def without_torn_end(data: bytes) -> bytes:
    """Drop a last line that a crash has cut short."""
    last = data.rpartition(b"\n")[2]
    # A power cut may leave zeros in place of the last bytes.
    is_torn = _START.startswith(last.rstrip(b"\0")[: len(_START)]) and _parsed(last) is None
    return data[: len(data) - len(last)] if is_torn else data


def records_in(path: Path, data: bytes) -> Iterator[tuple[int, Record]]:
    """Yield the records in a file's bytes, each with the number of its line."""
    for number, line in enumerate(data.split(b"\n"), 1):
        if not line.strip():
            continue
        if not isinstance(record := _parsed(line), dict) or "status" not in record:
            raise _foreign(path, number)
        if cause := unknown_version(record.get("format_version"), FORMAT_VERSION):
            raise InputError(f"{path}:{number}: {cause}")
        yield number, record


def _foreign(path: Path, number: int) -> InputError:
    """Return the error for a line that lagjax did not write."""
    remedy = "remove the line, or choose another output"
    return InputError(f"{path}:{number}: not a campaign's record; {remedy}")


def _is_final(record: Record) -> bool:
    """Tell whether a job need not run again. One that failed before it began does."""
    return record["status"] != "error" or bool(record["iterations"])


def _parsed(line: bytes) -> Record | None:
    """Parse a line of JSON, or return None if it is not valid."""
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None
