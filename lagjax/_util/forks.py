"""JAX's threads do not survive a fork, so a child that used it would wait for ever."""

import os
import sys
import threading
from contextlib import suppress

from lagjax._util.errors import InputError


def refuse_if_forked() -> None:
    if _forked:
        raise InputError(
            "this process was forked after JAX had started, and would hang; start processes with "
            'spawn, as in multiprocessing.get_context("spawn")'
        )


def _jax_has_started() -> bool:
    """It must not import JAX, which is slow, nor take a lock that the fork may have left held."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _has_lost_its_threads() -> bool:
    """For a fork that came before lagjax was imported. Only Linux can tell."""
    with suppress(OSError):
        return _jax_has_started() and len(os.listdir("/proc/self/task")) <= threading.active_count()
    return False


def _note_fork() -> None:
    global _forked
    _forked = _jax_has_started()


_forked = _has_lost_its_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
