"""The file of results: one line of JSON each, on the disk before the next is written."""

import json
import os
from pathlib import Path
from typing import Self

from lagjax._api.result import FORMAT_VERSION
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.versions import unknown_version
from lagjax._util.writing import lock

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
