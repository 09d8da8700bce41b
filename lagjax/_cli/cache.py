"""The caches of compiled programs, which the command line turns on."""

import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from subproblems._store import Store


def enable_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been told otherwise."""
    import jax

    from subproblems._compiled import use_store

    settings: Any = jax.config
    settings.update("jax_persistent_cache_min_compile_time_secs", 0)
    if settings.jax_compilation_cache_dir is not None or not settings.jax_enable_compilation_cache:
        return
    with suppress(OSError, RuntimeError):  # with no home to write to, compile each time
        store = own_store(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"))
        if os.access(store.folder, os.W_OK):
            settings.update("jax_compilation_cache_dir", str(store.folder))
            use_store(store)


def own_store(caches: Path) -> "Store":
    """The store for this installation, with its folder made."""
    import lagjax
    import subproblems
    from lagjax._versions import versions
    from subproblems._store import store_in

    sources = [Path(package.__path__[0]) for package in (lagjax, subproblems)]
    store = store_in(caches / "lagjax", sources, versions())
    for folder in (store.folder.parent, store.folder):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return store
