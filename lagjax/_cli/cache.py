"""The caches of compiled programs, which the command line turns on."""

import atexit
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lagjax._cli.folders import danger, prune

if TYPE_CHECKING:
    from subproblems.compilation import Store

_MOST_BYTES = 500 * 10**6


def enable_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been told otherwise."""
    import jax

    settings: Any = jax.config
    settings.update("jax_persistent_cache_min_compile_time_secs", 0)
    if not settings.jax_enable_compilation_cache:
        return
    chosen = settings.jax_compilation_cache_dir
    settings.update("jax_compilation_cache_dir", None)
    with suppress(OSError, RuntimeError):  # with no home to write to, compile each time
        folder = _own_folder() if chosen is None else _chosen_folder(chosen)
        settings.update("jax_compilation_cache_dir", folder)


def _own_folder() -> str | None:
    from subproblems.compilation import use_store

    store = own_store(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"))
    caches = store.folder.parent
    if not (_is_safe(caches) and _is_safe(store.folder) and os.access(store.folder, os.W_OK)):
        return None
    use_store(store)
    atexit.register(prune, caches, _MOST_BYTES)
    return str(store.folder)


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


def own_store(caches: Path) -> "Store":
    """The store for this installation, with its folder made."""
    import lagjax
    import subproblems
    from lagjax._util.versions import versions
    from subproblems.compilation import store_in

    sources = [Path(package.__path__[0]) for package in (lagjax, subproblems)]
    store = store_in(caches / "lagjax", sources, versions())
    for folder in (store.folder.parent, store.folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return store
