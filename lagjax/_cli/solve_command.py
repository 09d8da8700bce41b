"""`lagjax solve`."""

from pathlib import Path
from typing import Annotated, Unpack

import typer

from lagjax._cli import options
from lagjax._cli.cache import enable_cache
from lagjax._cli.file_options import reads_instances
from lagjax._cli.options import option
from lagjax._cli.output import Report, wants_bars
from lagjax._cli.saving import Saver, check_apart
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.signals import interruptible

_METHOD = (
    "heuristic, branch-and-cut, compact, ranking, or branch-and-bound, which takes a bound: "
    "branch-and-bound:bound=rlt. By default, the best suited."
)
_CERTIFICATE = "Save the search's proof for `verify`. For several instances, a folder."
_CHECKPOINT = "Save the search as it runs, and go on from there. For several instances, a folder."
_OUTPUT = "Save the solution as JSON, .csv, .graphml or .geojson. For several instances, a folder."


@reads_instances
def solve(
    files: options.Files,
    method: Annotated[str | None, option(_METHOD, "M")] = None,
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
    from lagjax._api.batch import Batch
    from lagjax._api.request import Request, solve_options
    from lagjax._api.solve import lasting, solve_all
    from lagjax._formats import instance_paths
    from lagjax._runtime.devices import machine

    checked = solve_options(method, nodes, time_limit, reading, preprocess, gap, seed, solutions)
    paths = instance_paths(files)
    proves = certificate is not None or None
    requests = [
        Request(source, warm_start=start, certificate=proves, **checked) for source in paths
    ]
    options.check_plot(plot)
    if len(paths) == 1:
        check_apart({"--output": output, "--certificate": certificate, "--checkpoint": checkpoint})
    savers = Saver.for_solutions(output, paths), Saver.for_certificates(certificate, paths)
    enable_cache()
    report = Report(as_json, *savers)
    with interruptible() as stop:
        hardware = machine(device, threads, memory)
        bars = wants_bars(progress)
        with lasting(requests, checkpoint, scheduler, device, memory) as requests:
            solve_all(Batch(requests, hardware, stop, progress=bars, finished=report.add))
        raise typer.Exit(report.close(plot))
