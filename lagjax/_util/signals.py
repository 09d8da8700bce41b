"""Turn Ctrl-C, SIGTERM and SIGHUP into a request to stop, so that no result is lost.

Python raises `KeyboardInterrupt` wherever the main thread happens to be, and drops it if that is a
callback of the garbage collector. So a run does not wait for the exception: its handler sets a
flag, which all the work looks at.
"""

import _thread
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import CodeType, FrameType
from typing import NamedTuple

Handler = Callable[[int, FrameType | None], object]

# These signals ask a process to end. SIGHUP comes when its terminal closes; Windows has none.
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_ECHO_SECONDS = 0.1  # `timeout` sends one signal twice: to the process, and to its group.
_LOOP_SECONDS = 5.0  # Two calls count as turns of one loop if they are at most this far apart.
_LOOP_DEPTH = 4  # At most this many frames lie between a loop and its call.
_LOOP_MESSAGE = "Ctrl-C stopped the previous call of this loop, which returned its best so far"


class _Site(NamedTuple):
    """A site records where a call came from. Two calls of one loop have equal sites."""

    places: list[tuple[int, int]]  # These are the code's id and the line in the nearest frames.
    outermost: FrameType | None
    codes: list[CodeType]  # Holding the code objects keeps their ids from being used again.


_stop: threading.Event | None = None  # This event stops the call that the main thread is running.
# If the latest call was interrupted, this holds its site and the time at which it ended.
_stopped: tuple[_Site, float] | None = None


@contextmanager
def interruptible(*, also_sigterm: bool = False) -> Iterator[threading.Event]:
    """Yield an event that the first Ctrl-C sets.

    A second Ctrl-C raises, and nested calls share the event.

    An interrupted call returns as usual. So that a loop of calls stops too, its next call raises
    `KeyboardInterrupt`.
    """
    global _stop, _stopped
    if not _is_main_thread():
        yield threading.Event()
        return
    if _stop is not None:
        yield _stop
        return
    site = _site()
    earlier, _stopped = _stopped, None
    if earlier and earlier[0] == site and time.monotonic() < earlier[1] + _LOOP_SECONDS:
        raise KeyboardInterrupt(_LOOP_MESSAGE)
    _stop = stop = threading.Event()
    try:
        with ExitStack() as stack:
            if also_sigterm:
                stack.enter_context(sigterm_as_ctrl_c())
            for number in signal.SIGINT, *_ENDING_SIGNALS:
                if callable(handler := signal.getsignal(number)):
                    stack.enter_context(_handling(number, _setting(stop, handler)))
            yield stop
    finally:
        _stop = None
    if stop.is_set():
        _stopped = site, time.monotonic()


@contextmanager
def sigterm_as_ctrl_c() -> Iterator[None]:
    """Take SIGTERM and SIGHUP for Ctrl-C, unless the program or `nohup` has a use for them."""
    with ExitStack() as stack:
        for number in _ENDING_SIGNALS if _is_main_thread() else ():
            if signal.getsignal(number) is signal.SIG_DFL:
                stack.enter_context(_handling(number, _interrupt))
        yield


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Raise as Ctrl-C does. A terminal that has closed must not fail a write before the save."""
    for descriptor in 1, 2:
        try:
            os.write(descriptor, b"")
        except OSError:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), descriptor)
    raise KeyboardInterrupt


@contextmanager
def insisting() -> Iterator[None]:
    """Raise again any `KeyboardInterrupt` that Python drops inside this block.

    This suits work that has no partial result to return.
    """
    if not _is_main_thread():
        yield
        return
    usual = sys.unraisablehook
    again: list[threading.Timer] = []

    def hook(dropped: "sys.UnraisableHookArgs") -> None:
        if dropped.exc_type is KeyboardInterrupt:
            again.append(threading.Timer(0.01, _thread.interrupt_main))
            again[-1].start()
        else:
            usual(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual
        for timer in again:
            timer.cancel()
    if again:
        raise KeyboardInterrupt


def _setting(stop: threading.Event, program_handler: Handler) -> Handler:
    """Return a signal handler that runs the program's handler, and sets `stop` if that raises.

    A handler says that it means an interrupt by raising `KeyboardInterrupt`.
    """
    first: list[float] = []

    def handle(number: int, frame: FrameType | None) -> None:
        """Turn the first interrupt into a request to stop, and let a later Ctrl-C through."""
        try:
            program_handler(number, frame)
        except KeyboardInterrupt:
            if not first:
                first.append(time.monotonic())
                stop.set()
            elif number == signal.SIGINT and time.monotonic() > first[0] + _ECHO_SECONDS:
                raise

    return handle


@contextmanager
def _handling(number: int, handler: Handler) -> Iterator[None]:
    """Install a signal handler for the length of the block."""
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)


def _site() -> _Site:
    """Return the site in the user's code from which lagjax was called."""
    frame = sys._getframe()
    while frame.f_back and _is_ours(frame):
        frame = frame.f_back
    frames = [frame]
    while frames[-1].f_back and len(frames) <= _LOOP_DEPTH:
        frames.append(frames[-1].f_back)
    places = [(id(each.f_code), each.f_lineno) for each in frames]
    return _Site(places, frames[-1], [each.f_code for each in frames])


def _is_ours(frame: FrameType) -> bool:
    """Tell whether this frame runs lagjax's code, or that of a context manager around it."""
    return str(frame.f_globals.get("__name__")).partition(".")[0] in ("lagjax", "contextlib")


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
