"""Define the commands that run the solver: `bound`, `solve`, `sweep` and `run`."""

import sys
import warnings
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Unpack

import typer

import lagjax
from lagjax._cli import options
from lagjax._cli.options import option, reads_instances
from lagjax._cli.output import (
    Report,
    complain,
    failure,
    print_json,
    print_table,
    report_scenarios,
    wants_bars,
)
from lagjax._cli.saving import Outputs, ScenarioOutputs, check_apart, save_or_rescue
from lagjax._util.display import Record, printable, ranking_rows, winner_flags
from lagjax._util.errors import InputError, check_number, require
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.signals import interruptible
from lagjax._util.writing import Input, check_unread, check_writable

if TYPE_CHECKING:
    from lagjax._sweeps.comparison import Sweep

# This part makes `lagjax bound`.

_RULE = (
    "momentum, bundle, subgradient, deflected, diminishing, volume, an optax optimiser such as "
    "adam, or your own module.Class. Settings follow a colon: volume:alpha=0.1,reds=20."
)


@reads_instances
def bound(
    files: options.Files,
    method: options.Method = None,
    rule: Annotated[str | None, option(_RULE, "R")] = None,
    costs: options.Costs = None,
    iterations: options.Iterations = None,
    time_limit: options.TimeLimit = None,
    dual_gap: options.DualGap = None,
    upper_bound: options.UpperBound = None,
    certificate: Annotated[
        Path | None, option("Save a proof for `verify`. For several instances, a folder.", "FILE")
    ] = None,
    warm_start: options.WarmStart = None,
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
    """Compute a certified lower bound for each instance.

    Ctrl-C prints the best bounds so far.
    """
    from lagjax._api.batch import run_batch
    from lagjax._api.request import Request, checked_options
    from lagjax._api.scenarios import Scenarios, run_scenarios
    from lagjax._bounds.entry import method_name
    from lagjax._bounds.methods import has_certificates
    from lagjax._formats import instance_paths
    from lagjax._runtime.devices import machine
    from lagjax.rules._notation import look_in

    look_in(Path(), [rule or ""])
    limits = iterations, time_limit
    checked = checked_options(method, rule, *limits, dtype, reading, preprocess, dual_gap)
    check_number("upper_bound", upper_bound)
    checked["certificate"] = certificate is not None
    options.check_plot(plot)
    if certificate and method and not has_certificates(method_name(method).name):
        raise InputError(f"the method {method} has no certificates")
    if costs:
        scenarios = Scenarios.of(files, costs, checked, warm_start, upper_bound)
        files_out = ScenarioOutputs(scenarios, certificates=certificate, plot=plot)
        _enable_cache()
        with interruptible() as stop:
            hardware = machine(device, threads, memory)
            results = run_scenarios(scenarios, hardware, stop, progress=wants_bars(progress))
            raise typer.Exit(report_scenarios(results, as_json, files_out.save, plot))
    requests = [
        Request(source, upper_bound=upper_bound, warm_start=warm_start, **checked)
        for source in instance_paths(files)
    ]
    outputs = Outputs(requests, certificates=certificate, plot=plot)
    _enable_cache()
    report = Report(as_json, outputs.save)
    with interruptible() as stop:
        hardware = machine(device, threads, memory)
        requests = outputs.checked(requests)
        bars = wants_bars(progress)
        run_batch(requests, hardware, stop, progress=bars, finished=report.add)
        raise typer.Exit(report.close(plot))


# This part makes `lagjax solve`.

_METHOD = (
    "heuristic, quick, branch-and-cut, compact, ranking, or branch-and-bound, which takes a bound: "
    "branch-and-bound:bound=rlt. By default, the best suited."
)
_CERTIFICATE = "Save the search's proof for `verify`. For several instances, a folder."
_CHECKPOINT = "Save the search as it runs, and go on from there. For several instances, a folder."
_OUTPUT = (
    "Save the solution as .json, .csv, .xlsx, .graphml, .geojson, .gpkg, .kml or .shp. "
    "For several instances, a folder."
)


@reads_instances
def solve(
    files: options.Files,
    method: Annotated[str | None, option(_METHOD, "M")] = None,
    costs: options.Costs = None,
    time_limit: Annotated[float | None, option("Seconds for each instance.", "S")] = None,
    gap: Annotated[float | None, option("Stop at this relative gap; 0.01 is 1%.", "G")] = None,
    nodes: Annotated[int | None, option("The most nodes of the search tree.", "N")] = None,
    solutions: Annotated[int | None, option("Find so many of the best trees.", "K")] = None,
    seed: options.Seed = 0,
    start: Annotated[Path | None, option("A saved solution to start from.", "FILE")] = None,
    output: Annotated[Path | None, option(_OUTPUT, "FILE", "--output", "-o")] = None,
    certificate: Annotated[Path | None, option(_CERTIFICATE, "FILE")] = None,
    checkpoint: Annotated[Path | None, option(_CHECKPOINT, "FILE")] = None,
    scheduler: Annotated[str | None, option("Search on this Dask scheduler.", "ADDRESS")] = None,
    preprocess: options.Preprocess = True,
    plot: options.Plot = None,
    as_json: options.Json = False,
    progress: options.Progress = None,
    device: options.Device = None,
    threads: options.Threads = None,
    memory: options.Memory = None,
    **reading: Unpack[ReadingKeywords],
) -> None:
    """Find an optimal solution of each instance, and prove it.

    At a limit, or on Ctrl-C, it prints the best solution so far and its gap.
    """
    from lagjax._api.batch import run_batch
    from lagjax._api.request import Request, solve_options
    from lagjax._api.scenarios import Scenarios, run_scenarios
    from lagjax._api.solve import lasting, lasting_scenarios
    from lagjax._formats import instance_paths
    from lagjax._runtime.devices import machine

    checked = solve_options(method, nodes, time_limit, reading, preprocess, gap, seed, solutions)
    checked["certificate"] = certificate is not None or None
    options.check_plot(plot)
    if costs:
        scenarios = Scenarios.of(files, costs, checked, start)
        files_out = ScenarioOutputs(
            scenarios, solutions=output, certificates=certificate, plot=plot
        )
        _enable_cache()
        with interruptible() as stop:
            hardware = machine(device, threads, memory)
            with lasting_scenarios(scenarios, checkpoint, scheduler, device, memory) as scenarios:
                results = run_scenarios(scenarios, hardware, stop, progress=wants_bars(progress))
            raise typer.Exit(report_scenarios(results, as_json, files_out.save, plot))
    requests = [Request(source, warm_start=start, **checked) for source in instance_paths(files)]
    outputs = Outputs(
        requests, solutions=output, certificates=certificate, checkpoints=checkpoint, plot=plot
    )
    _enable_cache()
    report = Report(as_json, outputs.save, saves_solutions=output is not None)
    with interruptible() as stop:
        hardware = machine(device, threads, memory)
        requests = outputs.checked(requests)
        bars = wants_bars(progress)
        with lasting(requests, checkpoint, scheduler, device, memory) as requests:
            run_batch(requests, hardware, stop, progress=bars, finished=report.add)
        raise typer.Exit(report.close(plot))


# This part makes `lagjax sweep`.

_SWEEP_RULES = (
    "A rule with lists or ranges of values, such as volume:alpha=0.01,0.1,factor=0.01..1/5. "
    "May be repeated. By default, each built-in rule."
)
_JOURNAL = "Keep each run in this JSON-lines file, and skip those that it holds."
_TABLES = "Save the runs as .csv or .jsonl, or a table of bounds as .tex or .md. May be repeated."
_REFERENCE = "Known values for that table. FILE#COLUMN names one of several columns."
_SHOWN = 20


@reads_instances
def sweep(
    files: options.Files,
    method: Annotated[list[str] | None, option("As for bound. May be repeated.", "M")] = None,
    rule: Annotated[list[str] | None, option(_SWEEP_RULES, "R")] = None,
    costs: options.Costs = None,
    samples: Annotated[
        int | None, option("Random settings for each rule, not a grid.", "N")
    ] = None,
    seed: options.Seed = 0,
    halving: Annotated[bool, option("Drop the worse half in rounds.", None, "--halving")] = False,
    tolerance: Annotated[float, option("This close is the best bound: 0.001.", "SHARE")] = 1e-3,
    iterations: Annotated[int | None, option("For each run; with no limit, 1000.", "N")] = None,
    time_limit: Annotated[float | None, option("Seconds for each run.", "S")] = None,
    dual_gap: options.DualGap = None,
    upper_bound: options.UpperBound = None,
    warm_start: options.WarmStart = None,
    rank_by: Annotated[str, option("gap, to the best bound; or dual_gap.", "WHAT")] = "gap",
    checkpoint: Annotated[Path | None, option(_JOURNAL, "FILE")] = None,
    output: Annotated[list[Path] | None, option(_TABLES, "FILE", "--output", "-o")] = None,
    reference: Annotated[str | None, option(_REFERENCE, "CSV")] = None,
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
    from lagjax._api.request import Request
    from lagjax._formats import Reading, instance_name, instance_paths
    from lagjax._formats.source import with_part
    from lagjax._sweeps.comparison import table_suffix
    from lagjax._sweeps.reference import read_reference
    from lagjax.rules._notation import look_in

    if report and report.suffix.lower() != ".html":
        raise InputError(f"{report}: a report's name must end in .html")
    paths = [path for path in (*(output or ()), report) if path]
    journal = [checkpoint] if checkpoint else []
    pictures = [plot] if plot else []
    check_apart({"--output": paths, "--checkpoint": journal, "--plot": pictures})
    inputs = [Request(path, reading=Reading.of(reading)).inputs for path in instance_paths(files)]
    inputs.append(
        [Input(with_part(Path(path))[0]) for path in (reference, warm_start, costs) if path]
    )
    check_unread([*paths, *journal, *pictures], chain.from_iterable(inputs))
    for path in paths:
        check_writable(path)
        if table_suffix(path) == ".html":
            require("matplotlib", "plot")
    if reference and not any(table_suffix(path) in (".tex", ".md") for path in paths):
        raise InputError("--reference needs an --output that ends in .tex or .md")
    if reference:
        with warnings.catch_warnings(action="ignore"):  # Saving the table will give these warnings.
            read_reference(reference, list(map(instance_name, instance_paths(files))))
    options.check_plot(plot)
    look_in(Path(), rule or ())
    _enable_cache()
    run = lagjax.sweep  # It loads here, where Ctrl-C has nothing to save yet.
    with interruptible():
        table = run(
            files,
            rule or None,
            method or None,
            costs=costs,
            samples=samples,
            seed=seed,
            halving=halving,
            tolerance=tolerance,
            iterations=iterations,
            time_limit=time_limit,
            dual_gap=dual_gap,
            upper_bound=upper_bound,
            warm_start=warm_start,
            rank_by=rank_by,
            checkpoint=checkpoint,
            progress=wants_bars(progress),
            device=device,
            dtype=dtype,
            threads=threads,
            preprocess=preprocess,
            memory=memory,
            **reading,
        )
        save = partial(_save_table, table, reference)
        are_saved = [save_or_rescue(save, path, ".jsonl") for path in paths]
        try:
            status = _show(table, as_json)
        finally:  # Nobody may be reading any longer.
            if plot:
                from lagjax.plot._drawing import save_picture, sweep_panels

                save_picture(plot, sweep_panels(table, 2))
        raise typer.Exit(status or int(not all(are_saved)))


def _save_table(table: "Sweep", reference: str | None, path: Path) -> None:
    """Save a sweep. Only the formats for papers take a reference to compare with."""
    from lagjax._sweeps.comparison import table_suffix

    table.save(path, reference=reference if table_suffix(path) in (".tex", ".md") else None)


def _show(table: "Sweep", as_json: bool) -> int:
    """Print a sweep's failures and its ranking, and return the exit status."""
    from lagjax.rules._notation import in_full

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
        flags = winner_flags(ranking[0] | {"rule": in_full(table.best)})
        print(f"\nbest{' of those that ran' * table.interrupted}: {flags}")
    if table.interrupted:
        complain(table._interruption)
    return 1 if failed else 130 * (table.interrupted and not table.ranking())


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
    from lagjax._campaigns.run import resume

    def announce(record: Record) -> None:
        if record["status"] == "error":
            complain(failure(record))
        if as_json:
            print_json(record)

    _enable_cache()
    hardware = device, threads, memory
    outcome = resume(campaign, scheduler, output, wants_bars(progress), hardware, announce)
    failed = sum(record["status"] == "error" for record in outcome.records)
    summary = (
        f"{len(outcome.records)} of {outcome.planned} runs are in {outcome.output}: "
        f"{outcome.reused} were there before, and {failed} failed"
    )
    print(printable(summary), file=sys.stderr if as_json else sys.stdout)
    raise typer.Exit(130 if len(outcome.records) < outcome.planned else int(failed > 0))


def _enable_cache() -> None:
    """Turn on the cache of compiled programs. It is imported late, so `--help` never loads JAX."""
    from lagjax._runtime.cache import enable_cache

    enable_cache()
