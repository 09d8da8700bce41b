"""`lagjax info`."""

import platform
from pathlib import Path
from typing import Annotated, Any

import typer

from lagjax._cli import options
from lagjax._cli.output import show, show_files
from lagjax._cli.reading import reads_instances


@reads_instances
def info(
    files: Annotated[list[Path] | None, typer.Argument(metavar="[FILE]...")] = None,
    as_json: options.Json = False,
    **reading: Any,
) -> None:
    """Show versions and devices, or the statistics of instances."""
    if not files:
        show(_installation(), as_json)
        return
    from lagjax._formats import instance_paths, read

    paths = instance_paths(files)
    raise typer.Exit(show_files(paths, lambda path: read(path, **reading)._statistics(), as_json))


def _installation() -> dict[str, Any]:
    import jax

    from lagjax._engine.devices import usable_cores
    from lagjax._versions import versions

    devices = [f"{device.platform}:{device.id}" for device in jax.local_devices()]
    return {
        **versions(),
        "system": platform.platform(),
        "devices": devices,
        "cores": usable_cores(),
    }
