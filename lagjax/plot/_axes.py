"""What the pictures share. Users' names are drawn as plain text, never as mathematics."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from lagjax._util.display import Record, printable
from lagjax._util.extras import require

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

PLAIN: Record = {"parse_math": False, "usetex": False}
_LONGEST_NAME = 60


def axes(ax: "Axes | None") -> "Axes":
    return ax or require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def name(text: object) -> str:
    shown = printable(str(text))
    return shown if len(shown) <= _LONGEST_NAME else shown[: _LONGEST_NAME - 1] + "…"


def legend(ax: "Axes", handles: Sequence["Artist"], names: Sequence[str], **options: Any) -> None:
    if not handles:
        return
    box = ax.legend(handles, ["-"] * len(names), fontsize="small", **options)
    for text, each in zip(box.get_texts(), names, strict=True):
        text.set(text=name(each), **PLAIN)
