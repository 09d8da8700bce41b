"""JAX's persistent compilation cache, which the command line turns on."""

import os
from contextlib import suppress
from pathlib import Path


def enable_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless JAX has been given another."""
    import jax

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    with suppress(OSError, RuntimeError):  # with no home to write to, compile each time
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "lagjax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
