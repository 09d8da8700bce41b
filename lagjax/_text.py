"""Users' names and numbers, made fit to show."""

import decimal

_DIGITS = 10


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a name cannot drive a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def bound_text(bound: float | None, *, upwards: bool) -> str:
    """A bound shortened in the direction that keeps it one."""
    if bound is None:
        return "-"
    rounding = decimal.ROUND_CEILING if upwards else decimal.ROUND_FLOOR
    digits = _DIGITS if abs(bound) < 1e7 else 17
    short = decimal.Context(digits, rounding).normalize(decimal.Decimal(bound + 0.0))
    return format(short, "f" if -7 < short.adjusted() < 17 else "e")
