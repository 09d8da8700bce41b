"""`lagjax run`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from lagjax._cli import options
from lagjax._cli.cache import enable_cache
from lagjax._cli.options import option
from lagjax._cli.output import complain, failure, print_json, wants_bars
from lagjax._util.display import Record, printable


def run(
    campaign: Annotated[Path, typer.Argument(metavar="CAMPAIGN.toml")],
    scheduler: Annotated[str | None, option("Run on this Dask scheduler.", "ADDRESS")] = None,
    output: Annotated[
        Path | None, option("Instead of the campaign's own.", "FILE", "--output", "-o")
    ] = None,
    as_json: options.Json = False,
    progress: options.Progress = None,
    device: options.Device = None,
    threads: options.Threads = None,
    memory: options.Memory = None,
) -> None:
    """Run a campaign, appending each result to a JSON-lines file.

    Run it again to go on after a stop: finished runs are not repeated.
    """
    from lagjax._campaigns.resuming import resume

    def announce(record: Record) -> None:
        if record["status"] == "error":
            complain(failure(record))
        if as_json:
            print_json(record)

    enable_cache()
    hardware = device, threads, memory
    outcome = resume(campaign, scheduler, output, wants_bars(progress), hardware, announce)
    failed = sum(record["status"] == "error" for record in outcome.records)
    summary = (
        f"{len(outcome.records)} of {outcome.planned} runs are in {outcome.output}: "
        f"{outcome.reused} were there before, and {failed} failed"
    )
    print(printable(summary), file=sys.stderr if as_json else sys.stdout)
    raise typer.Exit(130 if len(outcome.records) < outcome.planned else int(failed > 0))
