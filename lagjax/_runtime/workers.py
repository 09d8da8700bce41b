"""Run a call's threads: share its work and its memory among them, and stop them on Ctrl-C."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import TypeVar

import jax

from subproblems.support.clock import OutOfTime


@dataclass(frozen=True)
class WorkerSettings:
    """Hold the tuned numbers that share work among threads."""

    # Work that needs less than this share of the memory does not wait for it.
    tiny_share: float = 1e-3
    # Items that take less time are not worth a second thread.
    quick_seconds: float = 0.002
    # A helping thread then stays out of the way for this long.
    holding_back_seconds: float = 0.05


_SETTINGS = WorkerSettings()
Item = TypeVar("Item")


# lagjax's threads run under these settings of JAX, whatever the caller has set. Each setting holds
# for one thread only.
_ENVIRONMENT = {
    "disable_jit": False,
    "debug_nans": False,  # Infinities and NaNs are ordinary values in the loop.
    "debug_infs": False,
    "check_tracer_leaks": False,
    "no_tracing": False,
    "transfer_guard": "allow",
    "numpy_dtype_promotion": "standard",  # A user's own rule may need this, and optax does.
    "numpy_rank_promotion": "allow",
    "default_matmul_precision": "highest",  # A GPU would otherwise multiply in fewer bits.
}


def in_threads(work: Callable[[], None], count: int, stop: threading.Event) -> None:
    """Run `work` in `count` threads. An exception in any thread sets `stop` for the others."""
    executor = ThreadPoolExecutor(count, "lagjax")
    try:
        futures = [executor.submit(_with_settings, work) for _ in range(count)]
        # Python runs a signal's handler only once the main thread wakes.
        while wait(futures, timeout=0.1).not_done:
            if any(future.done() and future.exception() for future in futures):
                stop.set()
        for future in futures:
            future.result()
    except BaseException:
        stop.set()
        raise
    finally:
        executor.shutdown(wait=False)


def unless_stopped(work: Callable[[], None], stop: threading.Event) -> None:
    """Run long work that cannot be interrupted, and raise `OutOfTime` if `stop` is set first.

    The work then goes on in the background until it ends by itself.
    """
    if stop.is_set():
        raise OutOfTime
    running = in_background(work)
    while wait([running], timeout=0.1).not_done:
        if stop.is_set():
            raise OutOfTime
    running.result()


def in_background(work: Callable[[], None]) -> Future[None]:
    """Start the work in a new thread, under lagjax's settings of JAX."""
    executor = ThreadPoolExecutor(1, "lagjax")
    running = executor.submit(_with_settings, work)
    executor.shutdown(wait=False)
    return running


def _with_settings(work: Callable[[], None]) -> None:
    """Do the work under the JAX settings that lagjax's threads need."""
    with ExitStack() as stack:
        for name, value in _ENVIRONMENT.items():
            stack.enter_context(getattr(jax, name)(value))
        work()


def take(waiting: deque[Item], most: int) -> list[Item]:
    """Take up to `most` items from a queue that other threads take from too."""
    taken: list[Item] = []
    with suppress(IndexError):
        while len(taken) < most:
            taken.append(waiting.popleft())
    return taken


class SharedMemory:
    """The shared memory is one call's budget of bytes, which its threads borrow from."""

    def __init__(self, total: float) -> None:
        self._total = total
        self._held: list[float] = []
        self._changed = threading.Condition()

    def holding(self, size: float) -> AbstractContextManager[None]:
        """Hold `size` bytes for a block, once they are free. A lone or tiny holder never waits."""
        return nullcontext() if size < _SETTINGS.tiny_share * self._total else self._holding(size)

    @contextmanager
    def _holding(self, size: float) -> Iterator[None]:
        """Reserve memory for the block. Wait until it fits, or until nothing else holds any."""
        with self._changed:
            self._changed.wait_for(lambda: not self._held or sum(self._held) + size <= self._total)
            self._held.append(size)
        try:
            yield
        finally:
            with self._changed:
                self._held.remove(size)
                self._changed.notify_all()


def share_out(
    work: Callable[[list[Item]], None],
    items: Iterable[Item],
    size: int,
    threads: int,
    stop: threading.Event,
) -> None:
    """Call `work` on `size` items at a time, in threads.

    Quick items are mostly interpreted, so a second thread would only slow the first one down. While
    they are quick, the others hold back.
    """
    waiting = deque(items)
    ranks = itertools.count()
    emptied = threading.Event()

    def drain() -> None:
        """Work through the queue. A helper holds back when the work is too quick to share."""
        helps = next(ranks) > 0
        while not stop.is_set() and (taken := take(waiting, size)):
            started = time.perf_counter()
            work(taken)
            if helps and time.perf_counter() - started < _SETTINGS.quick_seconds * len(taken):
                emptied.wait(_SETTINGS.holding_back_seconds)
        emptied.set()

    in_threads(drain, max(1, min(threads, -(-len(waiting) // size))), stop)
