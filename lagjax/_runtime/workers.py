"""Threads that Ctrl-C asks to stop, instead of tearing them down."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager

import jax

# What lagjax's threads run under, whatever the caller has set. Each holds for one thread only.
_SETTINGS = {
    "disable_jit": False,
    "debug_nans": False,  # infinities and NaNs are ordinary values in the loop
    "debug_infs": False,
    "check_tracer_leaks": False,
    "no_tracing": False,
    "transfer_guard": "allow",
    "numpy_dtype_promotion": "standard",  # for a user's own rule, and for optax
    "numpy_rank_promotion": "allow",
}


def in_threads(work: Callable[[], None], count: int, stop: threading.Event) -> None:
    """Run `work` in `count` threads. Ctrl-C sets `stop` and waits for them; a second one raises."""
    executor = ThreadPoolExecutor(count, "lagjax")
    futures = []
    try:
        with interruptible(stop):
            for _ in range(count):
                futures.append(executor.submit(_with_settings, work))
            while wait(futures, timeout=0.1).not_done:
                if any(future.done() and future.exception() for future in futures):
                    stop.set()
        for future in futures:
            future.result()
    finally:
        executor.shutdown(wait=False)


def _with_settings(work: Callable[[], None]) -> None:
    with ExitStack() as stack:
        for name, value in _SETTINGS.items():
            stack.enter_context(getattr(jax, name)(value))
        work()


@contextmanager
def interruptible(stop: threading.Event) -> Iterator[None]:
    """Turn a first Ctrl-C into `stop`."""
    try:
        yield
    except KeyboardInterrupt:
        if stop.is_set():
            raise
        stop.set()
