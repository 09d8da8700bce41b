"""Compiling ahead of time and off the clock, and keeping the programs on disk."""

from subproblems._xla.ahead_of_time import (
    Store,
    accelerating,
    compiled,
    executable,
    host_device,
    store_in,
    use_store,
)

__all__ = [
    "Store",
    "accelerating",
    "compiled",
    "executable",
    "host_device",
    "store_in",
    "use_store",
]
