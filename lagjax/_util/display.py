"""Users' names and numbers, made fit to show."""

import decimal
import math
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import IO, Any, BinaryIO, TypeAlias, cast

Record: TypeAlias = dict[str, Any]  # a JSON object, or keywords, whose keys fix the types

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


def spreadsheet_safe(cell: object) -> object:
    """A text that a spreadsheet would run as a formula gets the apostrophe that marks text."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def ranking_rows(ranking: Sequence[Record]) -> tuple[list[str], list[list[str]]]:
    """A sweep's ranking as a header and rows."""
    header = ["rank", "rule", "mean gap", "worst gap", "reached best", "in iterations", "rounds"]
    rows = [
        [
            str(row["rank"]),
            row["rule"],
            f"{row['mean_gap']:.4%}",
            f"{row['worst_gap']:.4%}",
            f"{row['reached']} of {row['instances']}",
            f"{row['mean_iterations_to_best']:.0f}" if row["reached"] else "-",
            str(row["rounds"]),
        ]
        for row in ranking
    ]
    end = None if any(row["rounds"] > 1 for row in ranking) else -1
    return header[:end], [row[:end] for row in rows]


def plain(value: object) -> object:
    """A label, or nested lists of them, as JSON can hold it."""
    value = (
        value.item() if hasattr(value, "item") and getattr(value, "shape", None) == () else value
    )
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    finite = not isinstance(value, float) or math.isfinite(value)
    return value if isinstance(value, int | float | str | None) and finite else str(value)


def watched(stream: IO[bytes], size: int, label: str) -> AbstractContextManager[IO[bytes]]:
    """`stream`, with a bar on standard error that fills as it is read."""
    from rich.console import Console
    from rich.progress import wrap_file

    return wrap_file(
        cast(BinaryIO, stream),
        size,
        description=label,
        console=Console(file=sys.stderr),
        transient=sys.stderr.isatty(),
    )
