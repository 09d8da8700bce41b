"""The thread pools of BLAS and XLA, held to a call's `threads`."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

from jaxlib.xla_client import Device

from lagjax._util.log import logger

if TYPE_CHECKING:
    from threadpoolctl import LibController

_lock = threading.Lock()
_limits: list[int] = []  # of the calls in progress
_usual: list[int] = []  # of each BLAS library, before the first of them


@contextmanager
def blas_threads(count: int) -> Iterator[None]:
    """BLAS has one setting for the whole process, so calls that overlap get the least of theirs."""
    with _lock:
        if not _limits:
            _usual[:] = [library.num_threads or 1 for library in _blas()]
        _limits.append(count)
        _apply()
    try:
        yield
    finally:
        with _lock:
            _limits.remove(count)
            _apply()


def _apply() -> None:
    for library, usual in zip(_blas(), _usual, strict=True):
        if library.num_threads != (wanted := min([usual, *_limits])):
            library.set_num_threads(wanted)


@cache
def _blas() -> list["LibController"]:
    """NumPy's, and SciPy's, which JAX calls for its eigendecompositions."""
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def cpu_with(threads: int) -> Device | None:
    """A CPU device whose pool has this many threads; None if this jaxlib cannot make one."""
    with _lock:
        return _cpu_with(threads)


@cache
def _cpu_with(threads: int) -> Device | None:
    """XLA spreads a large matrix product over its pool, which it sizes when a client starts."""
    before = os.environ.get("PJRT_NPROC")
    os.environ["PJRT_NPROC"] = str(threads)
    try:
        from jaxlib import xla_client

        client: Any = xla_client.make_cpu_client()
        return client.local_devices()[0]
    except Exception:
        logger.warning("XLA's threads cannot be limited", exc_info=True)
        return None
    finally:
        del os.environ["PJRT_NPROC"]
        if before is not None:
            os.environ["PJRT_NPROC"] = before
