"""Define the errors for bad input, the checks that raise them, and the logger."""

import logging
import math
import os
import sys
import threading
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from numbers import Integral, Real
from types import ModuleType


class InputError(ValueError):
    """A file, an instance or an option is invalid. The message names the cause.

    >>> try:
    ...     lagjax.DegreeTree([(0, 0)], [1], limits=2)
    ... except lagjax.InputError as error:
    ...     "is a loop" in str(error)
    True
    """


class RowError(InputError):
    """A row of an instance's table is invalid; a reader turns the row into a line number."""

    def __init__(self, table: str, row: int, cause: str) -> None:
        super().__init__(table, row, cause)
        self.table = table
        self.row = row
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.table}[{self.row}]: {self.cause}"


def describe(error: Exception) -> str:
    """Describe an error in one line, for a result's `message`."""
    text = str(error).strip().partition("\n")[0]
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"


def check_count(name: str, value: object, least: int = 1) -> None:
    """Raise `InputError` unless the value is None or a whole number of `least` or more."""
    if value is not None and not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}")


def check_positive(name: str, value: object) -> None:
    """Raise `InputError` unless the value is None or a number above 0."""
    if value is not None and not (isinstance(value, Real) and float(value) > 0):
        raise InputError(f"{name} must be a number above 0, not {value!r}")


def check_number(name: str, value: object) -> None:
    """Raise `InputError` unless the value is None or a number."""
    if value is not None and not (isinstance(value, Real) and not math.isnan(value)):
        raise InputError(f"{name} must be a number, not {value!r}")


def one_each(name: str, value: object, count: int) -> list[object]:
    """Return a list with an entry for each of `count` instances, from such a list or one value."""
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise InputError(f"{name} has {len(value)} entries for {count} instances")
    return list(value)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or raise an error that names the extra to install."""
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        remedy = f"""in lagjax's folder, run: pip install ".[{extra}]\""""
        raise InputError(f"this needs {package}, which is not installed; {remedy}") from None


def is_installed(module: str) -> bool:
    return find_spec(module) is not None


logger = logging.getLogger("lagjax")
# A failure is in its result already, so nothing is printed unless the caller sets up logging.
logger.addHandler(logging.NullHandler())


def failed(instance: str, error: Exception) -> str:
    """Log an error with its traceback, and return the line for a result's `message`."""
    message = describe(error)
    logger.error("%s failed: %s", instance, message, exc_info=error)
    return message


def refuse_if_forked() -> None:
    """Raise `InputError` in a process that was forked after JAX had started, and would hang."""
    if _forked:
        raise InputError(
            "this process was forked after JAX had started, and would hang; start processes with "
            'spawn, as in multiprocessing.get_context("spawn")'
        )


def _jax_has_started() -> bool:
    """Tell whether JAX has started a backend.

    The test must not import JAX, which is slow, nor take a lock that a fork may have left held.
    """
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _has_lost_its_threads() -> bool:
    """Tell whether JAX's threads are gone, as after a fork that came before lagjax's import.

    Only Linux can tell.
    """
    with suppress(OSError):
        return _jax_has_started() and len(os.listdir("/proc/self/task")) <= threading.active_count()
    return False


def _note_fork() -> None:
    """Note in a forked child whether JAX had started in its parent."""
    global _forked
    _forked = _jax_has_started()


_forked = _has_lost_its_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
