"""Cache folders that are safe to load machine code from, and that keep to a size."""

import os
import stat
from contextlib import suppress
from pathlib import Path

_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def danger(folder: Path) -> str | None:
    """Why someone else could have put a program in `folder`, or None if nobody could."""
    if not hasattr(os, "getuid"):
        return None  # on Windows a profile's access list guards it, and no mode shows that
    folder = folder.resolve()
    own = folder.stat()
    if own.st_uid != os.getuid():
        return f"{folder} belongs to another user"
    if own.st_mode & _OTHERS_WRITE:
        return f"other users can write to {folder}"
    for parent in folder.parents:
        if _lets_others_rename(parent.stat()):
            return f"other users can write to {parent}"
    with os.scandir(folder) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):
                if _is_foreign(entry.stat(), reachable=own.st_mode):
                    return f"other users can write to {entry.path}"
    return None


def _lets_others_rename(parent: os.stat_result) -> bool:
    if parent.st_uid not in (0, os.getuid()):
        return True
    # Many systems give each user a group of their own, with the same number.
    writers = stat.S_IWOTH if parent.st_gid == os.getuid() else _OTHERS_WRITE
    return bool(parent.st_mode & writers) and not parent.st_mode & stat.S_ISVTX


def _is_foreign(file: os.stat_result, reachable: int) -> bool:
    """A file's own mode matters only to those whom the folder's mode lets in."""
    group = reachable & stat.S_IXGRP and file.st_mode & stat.S_IWGRP and file.st_gid != os.getuid()
    anyone = reachable & stat.S_IXOTH and file.st_mode & stat.S_IWOTH
    return file.st_uid != os.getuid() or bool(group or anyone)


def prune(caches: Path, most: int) -> None:
    """Delete the files that were used longest ago, until `most` bytes are left."""
    files = []
    for folder, _, names in os.walk(caches):
        for name in names:
            with suppress(OSError):  # another process may be pruning too
                found = os.lstat(path := os.path.join(folder, name))
                files.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    excess = sum(size for _, size, _ in files) - most
    for _, size, path in sorted(files):
        if excess <= 0:
            return
        excess -= size
        with suppress(OSError):
            os.remove(path)
            os.rmdir(os.path.dirname(path))  # once it is empty
