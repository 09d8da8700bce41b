"""Write output files so that each is either whole or untouched, and never replaces an input."""

import errno
import gzip
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple, TypeAlias, TypeGuard

from lagjax._util.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]


_MOST_LINKS = 8


def is_path(value: object) -> TypeGuard[FilePath]:
    return isinstance(value, str | os.PathLike)


def write_atomically(path: FilePath, content: str | bytes, *, compress: bool = True) -> None:
    """Write a file beside `path`, and then rename it. A name that ends in `.gz` is compressed."""
    # A name that came from an undecodable file name holds surrogates, which UTF-8 has no form for.
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    if Path(path).suffix == ".gz" and compress:
        data = gzip.compress(data, mtime=0)
    write_with(path, lambda file: file.write(data))


def write_with(path: FilePath, write: Callable[[IO[bytes]], object]) -> None:
    """Write a file atomically through a callback, for content that is too large to hold."""
    try:
        if (descriptor := _descriptor(Path(path))) is not None:
            # It may be a log that others write to, before and after.
            sys.stdout.flush()
            with open(descriptor, "wb", closefd=False) as file, tempfile.TemporaryFile() as whole:
                write(whole)
                whole.seek(0)
                shutil.copyfileobj(whole, file)
        elif Path(path).exists() and not Path(path).is_file():  # It may be a pipe, for example.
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
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path}: cannot be written: it is read-only")
    if not target.exists() and not os.access(target.resolve().parent, os.W_OK):
        raise InputError(f"{path}: cannot be written: its folder is missing or read-only")


class Input(NamedTuple):
    """An input is a file that a problem was read from, or one layer of such a file."""

    path: Path
    layer: str | None = None


def identity(path: FilePath) -> object:
    """Return a value that is equal for all the names of one file: links, and other spellings."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return os.path.normcase(os.path.realpath(path))
    # Some network file systems give every file the number 0.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def check_unread(paths: Iterable[FilePath], inputs: Iterable[Input]) -> None:
    """Refuse to replace a file that a problem was read from."""
    read = {identity(file) for file in {each.path for each in inputs} if os.path.isfile(file)}
    for path in paths:
        if read and identity(path) in read:
            raise InputError(f"{path}: that would overwrite an input; save under another name")


def check_layers_unread(path: FilePath, layers: Sequence[str], inputs: Iterable[Input]) -> None:
    """Refuse to replace a layer that a problem was read from. SQLite ignores a name's case."""
    for each in inputs:
        if str(each.layer).lower() in layers and identity(each.path) == identity(path):
            cause = f"that would overwrite its layer {each.layer!r}, which is an input"
            raise InputError(f"{path}: {cause}; save in another file")


def one_file_each(target: Path, names: Sequence[str], suffix: str) -> list[Path]:
    """Return an output path for each named instance: `target` itself, or files in that folder."""
    if len(names) == 1 and not target.is_dir():
        return [target]
    if len(set(names)) < len(names):
        raise InputError(f"two instances have the same name, so they cannot share {target}")
    folder = as_folder(target)
    return [file_in(folder, name, suffix) for name in names]


def as_folder(target: Path) -> Path:
    """Make the folder for the files of several instances, unless it is there."""
    try:
        target.mkdir(exist_ok=True)
    except OSError:
        raise InputError(f"{target}: several instances need a folder, and this is none") from None
    return target


def file_in(folder: Path, name: str, suffix: str) -> Path:
    """Return the path of one instance's file in a folder of outputs."""
    return folder / f"{Path(name).name}{suffix}"


def lock(file: IO[bytes], path: Path, writer: str) -> None:
    """Keep a second `writer` off an open file. The lock dies with its process."""
    if sys.platform == "win32":
        return
    import fcntl

    with suppress(OSError):  # Some network file systems have no locks.
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path}: another {writer} is writing to it") from None


def _descriptor(path: Path) -> int | None:
    """Return the open file that a name such as /dev/stdout or /dev/fd/3 stands for, if any."""
    descriptor_folders = {Path("/dev/fd").resolve(), Path("/proc/self/fd").resolve()}
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and path.parent.resolve() in descriptor_folders:
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _replace(target: Path, write: Callable[[IO[bytes]], object]) -> None:
    """Replace a file by a new one, keeping its mode, owner and hard links where that is allowed."""
    old = target.stat() if target.exists() else None
    if old and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    temporary = target.with_name(f".lagjax-{secrets.token_hex(8)}")
    try:
        with open(temporary, "xb", opener=partial(os.open, mode=0o600 if old else 0o666)) as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if old and old.st_nlink > 1:  # A rename would part the file from its hard links.
            shutil.copyfile(temporary, target)
            return
        if old:
            _copy_permissions(target, old, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_permissions(source: Path, status: os.stat_result, target: Path) -> None:
    """Give the target the source's owner, group and mode, as far as the system allows."""
    with suppress(OSError, AttributeError):  # Only root may give a file away, and not on Windows.
        os.chown(target, -1, status.st_gid)
        os.chown(target, status.st_uid, -1)
    with suppress(OSError):  # Some file systems have no modes.
        shutil.copystat(source, target)  # This also copies any access list.
        os.utime(target)
