"""`lagjax convert`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import lagjax
from lagjax._cli.output import complain
from lagjax._cli.reading import reads_instances
from lagjax._errors import InputError


@reads_instances
def convert(
    source: Annotated[Path, typer.Argument(metavar="FILE")],
    target: Annotated[Path, typer.Argument(metavar="OUTPUT")],
    **reading: Any,
) -> None:
    """Write an instance as .json, or in its problem's benchmark format."""
    try:
        problem = lagjax.read(source, **reading)
    except InputError as error:
        complain(str(error))
        raise typer.Exit(1) from None
    lagjax.write(problem, target)
