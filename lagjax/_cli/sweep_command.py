"""`lagjax sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Unpack

import typer

import lagjax
from lagjax._cli import options
from lagjax._cli.cache import enable_cache
from lagjax._cli.file_options import reads_instances
from lagjax._cli.options import option
from lagjax._cli.output import complain, failure, print_json, print_table, wants_bars
from lagjax._util.display import ranking_rows
from lagjax._util.errors import InputError
from lagjax._util.extras import require
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.signals import interruptible
from lagjax._util.writing import check_writable

if TYPE_CHECKING:
    from lagjax._sweeps import Sweep

_RULE = (
    "A rule with lists or ranges of values, such as volume:alpha=0.01,0.1,factor=0.01..1/5. "
    "May be repeated. By default, each built-in rule."
)
_SHOWN = 20


@reads_instances
def sweep(
    files: options.Files,
    method: options.Method = None,
    rule: Annotated[list[str] | None, option(_RULE, "R")] = None,
    samples: Annotated[
        int | None, option("Random settings for each rule, not a grid.", "N")
    ] = None,
    seed: options.Seed = 0,
    halving: Annotated[bool, option("Drop the worse half in rounds.", None, "--halving")] = False,
    tolerance: Annotated[float, option("This close is the best bound: 0.001.", "SHARE")] = 1e-3,
    iterations: Annotated[int | None, option("For each run; with no limit, 1000.", "N")] = None,
    time_limit: Annotated[float | None, option("Seconds for each run.", "S")] = None,
    output: Annotated[
        Path | None, option("Save the table as .csv or .jsonl.", "FILE", "--output", "-o")
    ] = None,
    report: Annotated[Path | None, option("Write a self-contained .html report.", "FILE")] = None,
    preprocess: options.Preprocess = True,
    plot: options.Plot = None,
    as_json: options.Json = False,
    progress: options.Progress = None,
    device: options.Device = None,
    dtype: options.Dtype = None,
    threads: options.Threads = None,
    memory: options.Memory = None,
    **reading: Unpack[ReadingKeywords],
) -> None:
    """Run step rules and their settings on each instance, and rank them."""
    from lagjax._sweeps.comparison import table_suffix

    if report and report.suffix.lower() != ".html":
        raise InputError(f"{report}: a report's name must end in .html")
    for path in (paths := [path for path in (output, report) if path]):
        check_writable(path)
        if table_suffix(path) == ".html":
            require("matplotlib", "plot")
    options.check_plot(plot)
    enable_cache()
    run = lagjax.sweep  # it loads here, where Ctrl-C has nothing to save yet
    with interruptible():
        table = run(
            files,
            rule or None,
            method,
            samples=samples,
            seed=seed,
            halving=halving,
            tolerance=tolerance,
            iterations=iterations,
            time_limit=time_limit,
            progress=wants_bars(progress),
            device=device,
            dtype=dtype,
            threads=threads,
            preprocess=preprocess,
            memory=memory,
            **reading,
        )
        status = _show(table, as_json)
        for path in paths:
            table.save(path)
        if plot:
            from lagjax.plot._figures import save_picture, sweep_panels

            save_picture(plot, sweep_panels(table, 2))
        raise typer.Exit(status)


def _show(table: "Sweep", as_json: bool) -> int:
    # A setting that diverges is a finding of the sweep, not a failure.
    failed = [row for row in table if row["status"] == "error" and not row["iterations"]]
    for message in dict.fromkeys(map(failure, failed)):
        complain(message)
    if as_json:
        for record in table:
            print_json(record)
    elif ranking := table.ranking():
        print_table(*ranking_rows(ranking[:_SHOWN]), text_columns=2)
        if len(ranking) > _SHOWN:
            print(f"… and {len(ranking) - _SHOWN} more; --output saves every run")
        print(f"\nbest{' of those that ran' * table.interrupted}: --rule {table.best}")
    if table.interrupted:
        complain(table._interruption)
    return 1 if failed else 130 * (table.interrupted and not table.ranking())
