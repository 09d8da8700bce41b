"""The memory of one call, shared between the threads that work for it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class SharedMemory:
    def __init__(self, total: float) -> None:
        self._total = total
        self._held: list[float] = []
        self._changed = threading.Condition()

    @contextmanager
    def holding(self, size: float) -> Iterator[None]:
        """Wait until `size` bytes are free. One holder alone never waits."""
        with self._changed:
            self._changed.wait_for(lambda: not self._held or sum(self._held) + size <= self._total)
            self._held.append(size)
        try:
            yield
        finally:
            with self._changed:
                self._held.remove(size)
                self._changed.notify_all()
