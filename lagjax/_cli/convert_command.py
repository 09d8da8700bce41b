"""`lagjax convert`."""

from pathlib import Path
from typing import Annotated, Unpack

import typer

import lagjax
from lagjax._cli.file_options import reads_instances
from lagjax._cli.output import complain
from lagjax._util.errors import InputError
from lagjax._util.keywords import ReadingKeywords


@reads_instances
def convert(
    source: Annotated[Path, typer.Argument(metavar="FILE")],
    target: Annotated[Path, typer.Argument(metavar="OUTPUT")],
    **reading: Unpack[ReadingKeywords],
) -> None:
    """Write an instance as .json, or in its problem's benchmark format."""
    try:
        problem = lagjax.read(source, **reading)
    except InputError as error:
        complain(str(error))
        raise typer.Exit(1) from None
    lagjax.write(problem, target)
