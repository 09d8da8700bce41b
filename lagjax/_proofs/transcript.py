"""Where a search's steps go as it runs: into memory at first, and then into a file."""

import os
import tempfile
import weakref
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from lagjax._util.errors import InputError

_MOST_IN_MEMORY = 2**20
_CHUNK = 2**22


class Transcript:
    """It only grows. A temporary file lasts as long as this object."""

    def __init__(self, path: Path | None = None, size: int = 0, checksum: int = 0) -> None:
        """With a `path`, it goes on after the first `size` bytes of that file."""
        self.path = path
        self.size = size
        self.checksum = checksum  # CRC-32, which a later run can carry on
        self._waiting: list[bytes] = []
        self._written = size

    @classmethod
    def of(cls, chunks: Iterable[bytes]) -> "Transcript":
        transcript = cls()
        for chunk in chunks:
            transcript.append(chunk)
        return transcript

    def append(self, data: bytes) -> None:
        """All of it, or nothing and an error."""
        if self.size - self._written > _MOST_IN_MEMORY:
            self.flush()
        self._waiting.append(data)
        self.size += len(data)
        self.checksum = zlib.crc32(data, self.checksum)

    def flush(self, *, durably: bool = False) -> None:
        try:
            self.path = self.path or self._temporary()
            self.path.touch()
            with self.path.open("r+b") as file:
                file.seek(self._written)
                file.writelines(self._waiting)
                file.truncate()
                if durably:
                    os.fsync(file.fileno())
        except OSError as error:
            cause = f"the search's proof cannot be written: {str(error.strerror).lower()}"
            raise InputError(f"{self.path or 'the temporary folder'}: {cause}") from None
        self._waiting = []
        self._written = self.size

    def chunks(self) -> Iterator[bytes]:
        if self.path and self._written:
            yield from self._file_chunks(self.path)
        yield from self._waiting

    def is_whole(self) -> bool:
        checksum = 0
        try:
            for chunk in self.chunks():
                checksum = zlib.crc32(chunk, checksum)
        except InputError:
            return False
        return checksum == self.checksum

    def _file_chunks(self, path: Path) -> Iterator[bytes]:
        if not path.is_file() or path.stat().st_size < self._written:
            raise InputError(f"{path}: the steps of the search are missing, or cut short")
        with path.open("rb") as file:
            for start in range(0, self._written, _CHUNK):
                yield file.read(min(_CHUNK, self._written - start))

    def _temporary(self) -> Path:
        handle, name = tempfile.mkstemp(".steps", "lagjax-")
        os.close(handle)
        weakref.finalize(self, Path(name).unlink, missing_ok=True)
        return Path(name)

    def __reduce__(self) -> tuple[object, ...]:
        """A copy must outlive the temporary file."""
        return Transcript.of, (list(self.chunks()),)
