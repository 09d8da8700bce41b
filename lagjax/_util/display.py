"""Format users' names and numbers so that they are safe to show."""

import decimal
import math
import sys
import unicodedata
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import IO, Any, BinaryIO, Literal, NamedTuple, TypeAlias, cast

Status = Literal[
    "optimal", "infeasible", "converged", "iteration_limit", "time_limit", "interrupted", "error"
]


Record: TypeAlias = dict[str, Any]  # A record is a JSON object or a set of keywords.

_DIGITS = 7
_MOST_DIGITS = 17


def printable(text: str) -> str:
    """Spell out the control characters in a text, so that a name cannot drive a terminal."""
    return "".join(char if _is_harmless(char) else repr(char)[1:-1] for char in text)


def _is_harmless(char: str) -> bool:
    """Tell whether a character is printable or a space. Python counts only the plain space."""
    return char.isprintable() or unicodedata.category(char) == "Zs"


class Shown(NamedTuple):
    """The two bounds are held as the texts that people read."""

    lower: str
    upper: str
    gap: float | None  # It is the relative gap between the two bounds.


def shown(lower: float | None, upper: float | None, is_integral: bool) -> Shown:
    """Format two bounds for people, rounding each so that it stays a bound.

    If every solution's cost is a whole number, so is the optimum, and both are rounded inwards.
    """
    if is_integral:
        lower = lower and float(math.ceil(lower))
        upper = upper and float(math.floor(upper))
    texts = _shortened(lower, decimal.ROUND_FLOOR), _shortened(upper, decimal.ROUND_CEILING)
    return Shown(*texts, relative_gap(lower, upper))


def relative_gap(
    lower: float | None, upper: float | None, is_optimal: bool = False
) -> float | None:
    """Return the gap as a share of the larger bound's size, or None if a bound is missing."""
    if lower is None or upper is None:
        return None
    size = max(abs(lower), abs(upper))
    return (upper - lower) / size if size and not is_optimal else 0.0


def _shortened(bound: float | None, rounding: str) -> str:
    """Round a bound in the given direction to seven digits, or to hundredths if it is large."""
    if bound is None:
        return "-"
    exact = decimal.Decimal(bound + 0.0)
    digits = min(max(_DIGITS, exact.adjusted() + 3), _MOST_DIGITS)
    short = decimal.Context(digits, rounding).normalize(exact)
    return format(short, "f" if -7 < short.adjusted() < _MOST_DIGITS else "e")


def spreadsheet_safe(cell: object) -> object:
    """Put an apostrophe before a text that a spreadsheet would otherwise run as a formula."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else cell


def contender_name(row: Record) -> str:
    """Name a sweep's contender by its rule, and also by its method if the sweep has several."""
    if "method" not in row:
        return row["rule"]
    return row["method"] if row["rule"] == "default" else f"{row['method']} {row['rule']}"


def ranking_rows(ranking: Sequence[Record]) -> tuple[list[str], list[list[str]]]:
    """Return a sweep's ranking as a header and rows of text."""
    has_dual = any(row["mean_dual_gap"] < 1 for row in ranking)
    has_rounds = any(row["rounds"] > 1 for row in ranking)
    rows = [
        {
            "rank": str(row["rank"]),
            "rule": contender_name(row),
            "mean gap": f"{row['mean_gap']:.4%}",
            "worst gap": f"{row['worst_gap']:.4%}",
            "reached best": f"{row['reached']} of {row['instances']}",
            "in iterations": f"{row['mean_iterations_to_best']:.0f}" if row["reached"] else "-",
            **({"dual gap": f"{row['mean_dual_gap']:.4%}"} if has_dual else {}),
            **({"rounds": str(row["rounds"])} if has_rounds else {}),
        }
        for row in ranking
    ]
    return list(rows[0]) if rows else ["rank", "rule"], [list(row.values()) for row in rows]


def winner_flags(row: Record) -> str:
    """Return the command-line flags that select this contender of a sweep."""
    method = f"--method {row['method']} " if row.get("method", "default") != "default" else ""
    return f"{method}--rule {row['rule']}"


def plain(value: object) -> object:
    """Convert a label, or nested lists of labels, to values that JSON can hold."""
    value = (
        value.item() if hasattr(value, "item") and getattr(value, "shape", None) == () else value
    )
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    finite = not isinstance(value, float) or math.isfinite(value)
    return value if isinstance(value, int | float | str | None) and finite else str(value)


def watched(stream: IO[bytes], size: int, label: str) -> AbstractContextManager[IO[bytes]]:
    """Wrap a stream in a progress bar, which fills on standard error as the stream is read."""
    from rich.console import Console
    from rich.progress import wrap_file

    return wrap_file(
        cast(BinaryIO, stream),
        size,
        description=label,
        console=Console(file=sys.stderr),
        transient=sys.stderr.isatty(),
    )
