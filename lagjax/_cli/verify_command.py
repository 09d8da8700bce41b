"""`lagjax verify`."""

from pathlib import Path
from typing import Annotated, Unpack

import typer

import lagjax
from lagjax._cli import options
from lagjax._cli.file_options import reads_instances
from lagjax._cli.options import option
from lagjax._cli.output import show_files, wants_bars
from lagjax._util.display import Record, shown
from lagjax._util.keywords import ReadingKeywords


@reads_instances
def verify(
    instance: Annotated[Path, typer.Argument(metavar="INSTANCE")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A certificate or a solution.")],
    time_limit: Annotated[float | None, option("Seconds for the kstab of `ld`.", "S")] = None,
    as_json: options.Json = False,
    progress: options.Progress = None,
    **reading: Unpack[ReadingKeywords],
) -> None:
    """Recompute a certificate's bounds with independent code, or check a saved solution."""

    def describe(path: Path) -> Record:
        problem = lagjax.read(path, **reading)
        proved = lagjax.verify(problem, file, time_limit=time_limit, progress=wants_bars(progress))
        record = dict(proved)
        if not as_json:
            del record["format_version"]
            bounds = shown(proved["lower_bound"], proved["upper_bound"], problem._integral)
            record |= {"lower_bound": bounds.lower, "upper_bound": bounds.upper}
        return record

    raise typer.Exit(show_files([instance], describe, as_json))
