"""Threads that Ctrl-C asks to stop, instead of tearing them down."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager


def in_threads(work: Callable[[], None], count: int, stop: threading.Event) -> None:
    """Run `work` in `count` threads. Ctrl-C sets `stop` and waits for them; a second one raises."""
    pool = ThreadPoolExecutor(count, "lagjax")
    futures = []
    try:
        with interruptible(stop):
            for _ in range(count):
                futures.append(pool.submit(work))
            while wait(futures, timeout=0.1).not_done:
                if any(future.done() and future.exception() for future in futures):
                    stop.set()
        for future in futures:
            future.result()
    finally:
        pool.shutdown(wait=False)


@contextmanager
def interruptible(stop: threading.Event) -> Iterator[None]:
    """Turn a first Ctrl-C into `stop`."""
    try:
        yield
    except KeyboardInterrupt:
        if stop.is_set():
            raise
        stop.set()
