"""Checks on the options of a call, made before any work starts."""

import math
from numbers import Integral, Real

from lagjax._util.errors import InputError


def check_count(name: str, value: object, least: int = 1) -> None:
    """`value` is None or a whole number."""
    if value is not None and not (isinstance(value, Integral) and int(value) >= least):
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}")


def check_positive(name: str, value: object) -> None:
    """`value` is None or a number above 0."""
    if value is not None and not (isinstance(value, Real) and float(value) > 0):
        raise InputError(f"{name} must be a number above 0, not {value!r}")


def check_number(name: str, value: object) -> None:
    """`value` is None or a number."""
    if value is not None and not (isinstance(value, Real) and not math.isnan(value)):
        raise InputError(f"{name} must be a number, not {value!r}")


def one_each(name: str, value: object, count: int) -> list[object]:
    """A list with an entry for each of `count` instances, from such a list or from one value."""
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise InputError(f"{name} has {len(value)} entries for {count} instances")
    return list(value)
