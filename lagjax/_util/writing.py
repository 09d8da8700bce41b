"""Output files that are either whole or untouched."""

import gzip
import os
import secrets
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, TypeAlias, TypeGuard

from lagjax._util.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]


def is_path(value: object) -> TypeGuard[FilePath]:
    return isinstance(value, str | os.PathLike)


def write_atomically(path: FilePath, content: str | bytes, *, compress: bool = True) -> None:
    """Write beside `path`, then rename. A name that ends in `.gz` is compressed."""
    # A name that came from an undecodable file name holds surrogates, which UTF-8 has no form for.
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    if Path(path).suffix == ".gz" and compress:
        data = gzip.compress(data, mtime=0)
    write_with(path, lambda file: file.write(data))


def write_with(path: FilePath, write: Callable[[IO[bytes]], object]) -> None:
    """`write_atomically`, for content that is too large to hold."""
    try:
        if Path(path).exists() and not Path(path).is_file():  # such as /dev/stdout
            with Path(path).open("wb") as file:
                write(file)
        else:
            _replace(Path(path).resolve(), write)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {str(error.strerror).lower()}") from None


def check_writable(path: FilePath) -> None:
    """Refuse a path before the work whose result it is to hold."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{path}: cannot be written: it is a folder")
    if not target.exists() and not os.access(target.resolve().parent, os.W_OK):
        raise InputError(f"{path}: cannot be written: its folder is missing or read-only")


def one_file_each(target: Path, names: Sequence[str], suffix: str) -> list[Path]:
    """For the instances of these names: `target` itself, or files in that folder."""
    if len(names) == 1 and not target.is_dir():
        return [target]
    if len(set(names)) < len(names):
        raise InputError(f"two instances have the same name, so they cannot share {target}")
    try:
        target.mkdir(exist_ok=True)
    except OSError:
        raise InputError(f"{target}: several instances need a folder, and this is none") from None
    return [target / f"{Path(name).name}{suffix}" for name in names]


def lock(file: IO[bytes], path: Path, writer: str) -> None:
    """Keep a second `writer` off an open file. The lock dies with its process."""
    if sys.platform == "win32":
        return
    import fcntl

    with suppress(OSError):  # some network file systems have no locks
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path}: another {writer} is writing to it") from None


def _replace(target: Path, write: Callable[[IO[bytes]], object]) -> None:
    temporary = target.with_name(f".lagjax-{secrets.token_hex(8)}")
    try:
        with temporary.open("xb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
