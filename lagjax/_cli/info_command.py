"""`lagjax info`."""

import platform
from pathlib import Path
from typing import Annotated, Unpack

import typer

from lagjax._cli import options
from lagjax._cli.file_options import reads_instances
from lagjax._cli.output import show, show_files
from lagjax._util.display import Record
from lagjax._util.keywords import ReadingKeywords


@reads_instances
def info(
    files: Annotated[list[Path] | None, typer.Argument(metavar="[FILE]...")] = None,
    as_json: options.Json = False,
    **reading: Unpack[ReadingKeywords],
) -> None:
    """Show versions and devices, or how each file is read and its statistics."""
    if not files:
        show(_installation(), as_json)
        return
    from lagjax._formats import Reading, accounted, instance_paths

    def describe(path: Path) -> Record:
        problem, account = accounted(path, Reading.of(reading))
        remarks = {"notes": account.remarks} if account.remarks else {}
        return {**problem._statistics(), "read_as": account.layout, **remarks}

    raise typer.Exit(show_files(instance_paths(files), describe, as_json))


def _installation() -> Record:
    import jax

    from lagjax._runtime.devices import usable_cores
    from lagjax._util.versions import versions

    devices = [f"{device.platform}:{device.id}" for device in jax.local_devices()]
    return {
        **versions(),
        "system": platform.platform(),
        "devices": devices,
        "cores": usable_cores(),
    }
