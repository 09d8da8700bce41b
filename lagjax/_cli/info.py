"""`lagjax info`."""

import platform
from pathlib import Path
from typing import Annotated, Any

import typer

from lagjax._cli import options
from lagjax._cli.output import complain, print_json
from lagjax._errors import InputError
from lagjax._text import printable


def info(
    files: Annotated[list[Path] | None, typer.Argument(metavar="[FILE]...")] = None,
    as_json: options.Json = False,
) -> None:
    """Show versions and devices, or the statistics of instances."""
    if not files:
        _show(_installation(), as_json)
        return
    from lagjax._formats import instance_name, instance_paths, read

    failed = False
    for index, path in enumerate(instance_paths(files)):
        try:
            statistics = read(path)._statistics()
        except InputError as error:
            failed = True
            complain(str(error))
            if as_json:
                print_json(
                    {"instance": instance_name(path), "status": "error", "message": str(error)}
                )
            continue
        if index and not as_json:
            print()
        _show(statistics, as_json)
    raise typer.Exit(int(failed))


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


def _show(record: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(record)
        return
    width = max(map(len, record))
    for key, value in record.items():
        print(f"{key.replace('_', ' '):{width}}  {printable(_text(value))}")


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return ", ".join(value)
    return "-" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
