"""Write and read a search's proof, which is a log of steps.

Each step is a line of JSON, followed by the bytes of its arrays.
"""

import json
import math
import os
import tempfile
import weakref
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from types import MappingProxyType
from typing import IO, NamedTuple

import numpy as np

from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.writing import lock

Address = tuple[int, ...]  # An address says which child a node is, at each level below the root.

_TYPES = "<f4", "<f8", "<i4", "<i8", "|u1"
_LONGEST_LINE = 2**24
_LARGEST_BYTES = 2**31  # One step may be at most this large.


class ProofStep(NamedTuple):
    """A step settles or splits one node of a search. docs/certificates.md lists the kinds."""

    kind: str
    node: Address = ()
    arrays: Mapping[str, np.ndarray] = MappingProxyType({})
    method: str | None = None

    def to_bytes(self) -> bytes:
        """Return the step as it is stored: a line of JSON, and then its arrays."""
        arrays = {name: _little_endian(array) for name, array in self.arrays.items()}
        table = [(name, array.dtype.str, array.shape) for name, array in arrays.items()]
        head = {"kind": self.kind, "node": self.node, "method": self.method, "arrays": table}
        line = json.dumps(head, separators=(",", ":")).encode()
        return b"".join([line, b"\n", *(array.tobytes() for array in arrays.values())])


def read_steps(stream: IO[bytes]) -> Iterator[ProofStep]:
    """Yield the steps one at a time, and raise `ValueError` at a damaged one."""
    while line := stream.readline(_LONGEST_LINE):
        try:
            step = _step(json.loads(line), stream)
        except (TypeError, KeyError, OverflowError, RecursionError) as error:
            raise ValueError("a step is malformed") from error
        yield step


def _step(head: Record, stream: IO[bytes]) -> ProofStep:
    """Read one step's arrays from the stream, as its header describes them."""
    arrays = {}
    room = _LARGEST_BYTES
    for name, kind, shape in head["arrays"]:
        if kind not in _TYPES or not all(type(size) is int and size >= 0 for size in shape):
            raise ValueError("an array has no known type or shape")
        length = math.prod(shape) * np.dtype(kind).itemsize
        if (room := room - length) < 0:
            raise ValueError("a step is too large")
        arrays[str(name)] = np.frombuffer(stream.read(length), kind).reshape(shape)
    method = head["method"] and str(head["method"])
    return ProofStep(str(head["kind"]), tuple(map(int, head["node"])), arrays, method or None)


def _little_endian(array: np.ndarray) -> np.ndarray:
    return np.asarray(array, array.dtype.newbyteorder("<"))


# A running search keeps its steps in memory at first, and then in a file.

_MOST_IN_MEMORY = 2**20
_CHUNK = 2**22


class ProofLog:
    """A log holds the bytes of a search's steps, and only ever grows.

    If it needs a temporary file, that file lasts as long as the log does.
    """

    has_batches = False  # This tells whether it may hold the steps of a compiled search.

    def __init__(self, path: Path | None = None, size: int = 0, checksum: int = 0) -> None:
        """Start an empty log, or go on after the first `size` bytes of the file `path`."""
        self.path = path
        self.size = size
        self.checksum = checksum  # This is a CRC-32, which a later run can carry on.
        self._waiting: list[bytes] = []
        self._written = size
        self._locked: IO[bytes] | None = None

    @classmethod
    def of(cls, chunks: Iterable[bytes]) -> "ProofLog":
        """Return a new log that holds these bytes."""
        proof_log = cls()
        for chunk in chunks:
            proof_log.append(chunk)
        return proof_log

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other searches off the log's file.

        On SMB, a lock bars every other descriptor too.
        """
        assert self.path
        self.path.touch()
        with self.path.open("r+b") as file:
            lock(file, self.path, "search")
            self._locked = file
            try:
                yield
            finally:
                self._locked = None

    def append(self, data: bytes) -> None:
        """Append all of the data, or else raise an error and append none of it."""
        if self.size - self._written > _MOST_IN_MEMORY:
            self.flush()
        self._waiting.append(data)
        self.size += len(data)
        self.checksum = zlib.crc32(data, self.checksum)

    def flush(self, *, durably: bool = False) -> None:
        """Write the waiting bytes to the file. With `durably`, wait until the disk has them."""
        try:
            self.path = self.path or self._temporary()
            with self._opened("r+b") as file:
                file.seek(self._written)
                file.writelines(self._waiting)
                file.truncate()
                file.flush()
                if durably:
                    os.fsync(file.fileno())
        except OSError as error:
            cause = f"the search's proof cannot be written: {str(error.strerror).lower()}"
            raise InputError(f"{self.path or 'the temporary folder'}: {cause}") from None
        self._waiting = []
        self._written = self.size

    def chunks(self) -> Iterator[bytes]:
        """Yield all the log's bytes, from the file and then from memory."""
        if self.path and self._written:
            yield from self._file_chunks(self.path)
        yield from self._waiting

    def is_whole(self) -> bool:
        """Tell whether the log's bytes can all be read, and match its checksum."""
        checksum = 0
        try:
            for chunk in self.chunks():
                checksum = zlib.crc32(chunk, checksum)
        except InputError:
            return False
        return checksum == self.checksum

    def _file_chunks(self, path: Path) -> Iterator[bytes]:
        """Yield the steps that have been written to the file, a chunk at a time."""
        if not path.is_file() or path.stat().st_size < self._written:
            raise InputError(f"{path}: the steps of the search are missing, or cut short")
        with self._opened("rb") as file:
            for start in range(0, self._written, _CHUNK):
                file.seek(start)
                yield file.read(min(_CHUNK, self._written - start))

    def _opened(self, mode: str) -> AbstractContextManager[IO[bytes]]:
        """Return the file that this log has locked, or else open it."""
        assert self.path
        return nullcontext(self._locked) if self._locked else self.path.open(mode)

    def _temporary(self) -> Path:
        """Make a file for the steps, which is deleted when this log is."""
        handle, name = tempfile.mkstemp(".steps", "lagjax-")
        os.close(handle)
        weakref.finalize(self, Path(name).unlink, missing_ok=True)
        return Path(name)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the bytes themselves, since a copy must outlive the temporary file."""
        return ProofLog.of, (list(self.chunks()),), {"has_batches": self.has_batches}
