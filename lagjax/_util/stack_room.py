"""Room for Python's frames.

CPython keeps them in blocks of 16 kB, and maps and unmaps a block whenever a call crosses the end
of one. Where a busy loop of JAX's imports or tracing lies on that boundary, it does so ten thousand
times, which adds a sixth to a small command. A large frame gets a block of twice its size, and the
frames above it use the other half.
"""

from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")

_SLOTS = 2**15


def with_room(work: Callable[[], Value]) -> Value:
    return work()


with_room.__code__ = with_room.__code__.replace(co_stacksize=_SLOTS)
