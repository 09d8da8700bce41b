"""Output files that are either whole or untouched."""

import gzip
import os
import secrets
from pathlib import Path
from typing import TypeAlias, TypeGuard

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
    try:
        if Path(path).exists() and not Path(path).is_file():  # such as /dev/stdout
            Path(path).write_bytes(data)
        else:
            _replace(Path(path).resolve(), data)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {str(error.strerror).lower()}") from None


def check_writable(path: FilePath) -> None:
    """Refuse a path before the work whose result it is to hold."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{path}: cannot be written: it is a folder")
    if not target.exists() and not os.access(target.resolve().parent, os.W_OK):
        raise InputError(f"{path}: cannot be written: its folder is missing or read-only")


def _replace(target: Path, data: bytes) -> None:
    temporary = target.with_name(f".lagjax-{secrets.token_hex(8)}")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
