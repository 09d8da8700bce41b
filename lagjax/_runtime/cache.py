"""The caches of compiled programs on disk. `LAGJAX_CACHE=0` turns them off."""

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


_MOST_BYTES = 500 * 10**6
_JAX_CONFIG: Any = jax.config


@cache
def open_store() -> Store | None:
    """For lagjax's own programs, unless JAX has been given a folder. It changes no JAX setting."""
    if not _is_wanted() or _JAX_CONFIG.jax_compilation_cache_dir is not None:
        return None
    with suppress(OSError, RuntimeError):  # with no home to write to, compile each time
        store = own_store(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"))
        caches = store.folder.parent
        if _is_safe(caches) and _is_safe(store.folder) and os.access(store.folder, os.W_OK):
            use_store(store)
            atexit.register(prune, caches, _MOST_BYTES)
            return store
    return None


def enable_cache() -> None:
    """A command owns its process, so it turns JAX's own cache on too, for all that is left."""
    store = open_store()
    chosen = _JAX_CONFIG.jax_compilation_cache_dir
    _JAX_CONFIG.update("jax_persistent_cache_min_compile_time_secs", 0)
    _JAX_CONFIG.update("jax_compilation_cache_dir", store and str(store.folder))
    if chosen is not None and _is_wanted():
        with suppress(OSError):
            _JAX_CONFIG.update("jax_compilation_cache_dir", _chosen_folder(chosen))


def _is_wanted() -> bool:
    return bool(os.environ.get("LAGJAX_CACHE") != "0" and _JAX_CONFIG.jax_enable_compilation_cache)


def _chosen_folder(chosen: str) -> str | None:
    """JAX's own setting. Its size is the user's business, and so is access to a remote one."""
    if not chosen or "://" in chosen:
        return chosen
    Path(chosen).mkdir(mode=0o700, parents=True, exist_ok=True)
    return chosen if _is_safe(Path(chosen)) else None


def _is_safe(folder: Path) -> bool:
    if cause := danger(folder):
        warnings.warn(f"compiled programs are not cached, since {cause}", stacklevel=2)
    return not cause


def own_store(caches: Path) -> Store:
    """The store for this installation, with its folder made."""
    sources = [Path(__file__).parents[1], Path(subproblems.__path__[0])]
    store = store_in(caches / "lagjax", sources, versions())
    for folder in (store.folder.parent, store.folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return store
