"""Compile programs ahead of time and off the clock, and keep them on disk."""

from subproblems._xla.ahead_of_time import (
    Effort,
    Store,
    accelerating,
    compiled,
    executable,
    host_device,
    store_in,
    use_store,
    visible_cores,
)

__all__ = [
    "Effort",
    "Store",
    "accelerating",
    "compiled",
    "executable",
    "host_device",
    "store_in",
    "use_store",
    "visible_cores",
]
