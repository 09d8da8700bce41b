"""What the pictures share. Users' names are drawn as plain text, never as mathematics."""

from collections.abc import Sequence
from typing import Any

from lagjax._extras import require
from lagjax._text import printable

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_NAME = 60


def axes(ax: Any) -> Any:
    return ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def name(text: Any) -> str:
    shown = printable(str(text))
    return shown if len(shown) <= _LONGEST_NAME else shown[: _LONGEST_NAME - 1] + "…"


def legend(ax: Any, handles: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    if not handles:
        return
    box = ax.legend(handles, ["-"] * len(names), fontsize="small", **options)
    for text, each in zip(box.get_texts(), names, strict=True):
        text.set(text=name(each), **PLAIN)
