"""How an input was read: its layout, and each guess that the user should hear of."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from lagjax._util.errors import InputError

_VALUED = r"--(columns(?= \S*[=,])|layout|repeats|decimal|problem) (\S+)"


@dataclass
class Account:
    layout: str = ""
    remarks: list[str] = field(default_factory=list)  # each begins with its place
    guess: str = ""  # the layout, if the input does not state it
    remedy: str = ""  # for that guess


_current: ContextVar[Account | None] = ContextVar("account", default=None)


@contextmanager
def keeping_account(*, in_python: bool) -> Iterator[Account]:
    """If the reading succeeds, all its remarks make one warning."""
    account = Account()
    token = _current.set(account)
    try:
        yield account
    finally:
        _current.reset(token)
    if account.remarks:
        line = _one_line(account.remarks)
        warnings.warn(as_keywords(line) if in_python else line, stacklevel=6)


def read_as(layout: str) -> None:
    """The parts of a layout add up, as in a workbook's sheet and then its columns."""
    if account := _current.get():
        account.layout = ": ".join(filter(None, [account.layout, layout]))


def guessed(place: object, layout: str, remedy: str = "") -> None:
    """`read_as`, for a layout that the input does not state."""
    read_as(layout)
    if account := _current.get():
        account.guess = layout
        account.remedy = remedy
    remark(place, f"read as {layout}" + (f"; {remedy}" if remedy else ""))


@contextmanager
def blaming_the_guess(account: Account) -> Iterator[None]:
    """What looks like a fault in the input may be one in the guess."""
    try:
        yield
    except InputError as error:
        if not account.guess:
            raise
        fault, _, advice = str(error).partition("; ")
        parts = fault, f"it was read as {account.guess}", advice, account.remedy
        raise InputError("; ".join(filter(None, parts))) from None


def remark(place: object, text: str) -> None:
    account = _current.get()
    if account is None:
        warnings.warn(f"{place}: {text}", stacklevel=2)
    elif f"{place}: {text}" not in account.remarks:
        account.remarks.append(f"{place}: {text}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + "s" * (count != 1)


def as_keywords(message: str) -> str:
    """For an object, which no command could have read: `--layout matrix` as layout="matrix"."""
    valued = re.sub(_VALUED, r'\1="\2"', message)
    return re.sub(r"(?<= )--([a-z-]+)", lambda found: found[1].replace("-", "_") + "=", valued)


def _one_line(remarks: list[str]) -> str:
    """A remark that ends in an option comes last, so that nothing sticks to it.

    One at the same place as the last does not name that again.
    """
    ordered = sorted(remarks, key=lambda text: " --" in text)
    places = ["", *(text.partition(": ")[0] + ": " for text in ordered)]
    return "; ".join(map(str.removeprefix, ordered, places))
