"""Keep compiled programs on disk, where no other user can alter them.

`LAGJAX_CACHE=0` turns the caches off.
"""

import atexit
import os
import stat
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax

import subproblems
from lagjax._util.versions import versions
from subproblems.compilation import Store, store_in, use_store

_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def danger(folder: Path) -> str | None:
    """Say how someone else could have put a program in `folder`, or return None if nobody could."""
    if not hasattr(os, "getuid"):
        return None  # On Windows a profile's access list guards it, and no mode shows that.
    folder = folder.resolve()
    status = folder.stat()
    if status.st_uid != os.getuid():
        return f"{folder} belongs to another user"
    if status.st_mode & _OTHERS_WRITE:
        return f"other users can write to {folder}"
    for parent in folder.parents:
        if _lets_others_rename(parent.stat()):
            return f"other users can write to {parent}"
    with os.scandir(folder) as entries:
        for entry in entries:
            with suppress(FileNotFoundError):
                if _is_foreign(entry.stat(), reachable=status.st_mode):
                    return f"other users can write to {entry.path}"
    return None


def _lets_others_rename(parent: os.stat_result) -> bool:
    """Tell whether another user could rename an entry of the folder with this status."""
    if parent.st_uid not in (0, os.getuid()):
        return True
    # Many systems give each user a group of their own, with the same number.
    writers = stat.S_IWOTH if parent.st_gid == os.getuid() else _OTHERS_WRITE
    return bool(parent.st_mode & writers) and not parent.st_mode & stat.S_ISVTX


def _is_foreign(file: os.stat_result, reachable: int) -> bool:
    """Tell whether another user owns a file or can write to it.

    The file's mode matters only to those whom the folder's mode, `reachable`, lets in.
    """
    group = reachable & stat.S_IXGRP and file.st_mode & stat.S_IWGRP and file.st_gid != os.getuid()
    anyone = reachable & stat.S_IXOTH and file.st_mode & stat.S_IWOTH
    return file.st_uid != os.getuid() or bool(group or anyone)


def prune(caches: Path, most: int) -> None:
    """Delete the files that were used longest ago, until `most` bytes are left."""
    files = []
    for folder, _, names in os.walk(caches):
        for name in names:
            with suppress(OSError):  # Another process may be pruning too.
                status = os.lstat(path := os.path.join(folder, name))
                files.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    excess = sum(size for _, size, _ in files) - most
    for _, size, path in sorted(files):
        if excess <= 0:
            return
        excess -= size
        with suppress(OSError):
            os.remove(path)
            os.rmdir(os.path.dirname(path))  # This succeeds only once the folder is empty.


_MOST_BYTES = 500 * 10**6
_JAX_CONFIG: Any = jax.config


@cache
def open_store() -> Store | None:
    """Open the store of lagjax's compiled programs, unless JAX has been given a cache folder.

    It changes no setting of JAX.
    """
    if not _is_wanted() or _JAX_CONFIG.jax_compilation_cache_dir is not None:
        return None
    with suppress(OSError, RuntimeError):  # With no home folder to write to, we compile each time.
        store = own_store(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"))
        caches = store.folder.parent
        if _is_safe(caches) and _is_safe(store.folder) and os.access(store.folder, os.W_OK):
            use_store(store)
            atexit.register(prune, caches, _MOST_BYTES)
            return store
    return None


def enable_cache() -> None:
    """Open the store, and turn on JAX's own cache for all other programs.

    Only a command does this, because it owns its process.
    """
    store = open_store()
    chosen = _JAX_CONFIG.jax_compilation_cache_dir
    _JAX_CONFIG.update("jax_persistent_cache_min_compile_time_secs", 0)
    _JAX_CONFIG.update("jax_compilation_cache_dir", store and str(store.folder))
    if chosen is not None and _is_wanted():
        with suppress(OSError):
            _JAX_CONFIG.update("jax_compilation_cache_dir", _chosen_folder(chosen))


def _is_wanted() -> bool:
    """Tell whether both lagjax's and JAX's settings allow programs to be stored."""
    return bool(os.environ.get("LAGJAX_CACHE") != "0" and _JAX_CONFIG.jax_enable_compilation_cache)


def _chosen_folder(chosen: str) -> str | None:
    """Return the cache folder that the user gave JAX, or None if others could write to it.

    Its size is the user's business, and so is access to a remote one.
    """
    if not chosen or "://" in chosen:
        return chosen
    Path(chosen).mkdir(mode=0o700, parents=True, exist_ok=True)
    return chosen if _is_safe(Path(chosen)) else None


def _is_safe(folder: Path) -> bool:
    """Tell whether only this user can write to the folder, and warn if not."""
    if cause := danger(folder):
        warnings.warn(f"compiled programs are not cached, since {cause}", stacklevel=2)
    return not cause


def own_store(caches: Path) -> Store:
    """Return the store for this installation, and make its folder."""
    sources = [Path(__file__).parents[1], Path(subproblems.__path__[0])]
    store = store_in(caches / "lagjax", sources, versions())
    for folder in (store.folder.parent, store.folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return store
