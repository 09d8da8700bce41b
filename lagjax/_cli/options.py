"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from lagjax._util.errors import InputError
from lagjax._util.extras import require
from lagjax._util.writing import check_writable


def option(help: str, metavar: str | None = None, *names: str) -> object:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


Files = Annotated[
    list[Path], typer.Argument(help="Instance files, or folders of them.", metavar="FILE...")
]
Method = Annotated[
    str | None,
    option(
        "mstcc: conflicts, cuts, kstab, ld, lp, sdp. qmstp: gl, ax92, op10, rlt, sec, "
        "forests, sdp. dcmst: degree. tree: linear, rlt, sdp. "
        "kstab: kstab, matching, lp, sdp. wcm: lp. "
        "Options follow a colon, as in ld:ascent=first. "
        "By default, the best suited.",
        "M",
    ),
]
Iterations = Annotated[int | None, option("The most iterations for each instance.", "N")]
TimeLimit = Annotated[
    float | None, option("Seconds for each instance. With neither limit given, 50.", "S")
]
Json = Annotated[bool, option("Print one line of JSON for each result.", None, "--json")]
Progress = Annotated[bool | None, option("Bars on standard error; by default, on a terminal.")]
Device = Annotated[str | None, option("cpu, gpu, or one such as gpu:1.", "D")]
Dtype = Annotated[str | None, option("Of the iterations: auto, float32 or float64.", "T")]
Threads = Annotated[int | None, option("CPU cores to use; by default all.", "N")]
Memory = Annotated[float | None, option("Megabytes for the runs in flight.", "MB")]
Preprocess = Annotated[bool, option("Shrink mstcc instances first; on by default.")]
Seed = Annotated[int, option("Of the random numbers; by default 0.", "N")]
Plot = Annotated[Path | None, option("Draw the results, as .png, .svg or .pdf.", "FILE")]


def check_plot(path: Path | None) -> None:
    """Refuse now what would be refused after the work is done."""
    if path is not None:
        if path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf")
        require("matplotlib", "plot")
        check_writable(path)
