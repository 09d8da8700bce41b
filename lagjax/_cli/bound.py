"""`lagjax bound`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from lagjax._cli import options
from lagjax._cli.cache import enable_cache
from lagjax._cli.options import option
from lagjax._cli.output import Report, wants_bars
from lagjax._cli.reading import reads_instances
from lagjax._cli.saving import Saver
from lagjax._errors import InputError
from lagjax._options import check_number

_RULE = (
    "momentum (the default), subgradient, deflected, diminishing, volume, or an optax optimiser "
    "such as adam. Settings follow a colon: volume:alpha=0.1,reds=20."
)


@reads_instances
def bound(
    files: options.Files,
    method: options.Method = None,
    rule: Annotated[str | None, option(_RULE, "R")] = None,
    iterations: options.Iterations = None,
    time_limit: options.TimeLimit = None,
    upper_bound: Annotated[
        float | None, option("A known solution's cost, as a target for Polyak steps.", "COST")
    ] = None,
    certificate: Annotated[
        Path | None, option("Save a proof for `verify`. For several instances, a folder.", "FILE")
    ] = None,
    warm_start: Annotated[Path | None, option("Go on from a certificate.", "FILE")] = None,
    preprocess: options.Preprocess = True,
    plot: options.Plot = None,
    as_json: options.Json = False,
    progress: options.Progress = None,
    device: options.Device = None,
    dtype: options.Dtype = None,
    threads: options.Threads = None,
    memory: options.Memory = None,
    **reading: Any,
) -> None:
    """Compute a certified lower bound for each instance.

    Ctrl-C prints the best bounds so far.
    """
    from lagjax._batch import run_requests
    from lagjax._engine.devices import machine
    from lagjax._requests import Request, as_sources, checked_options
    from lagjax.rules._text import split

    checked = checked_options(method, rule, iterations, time_limit, dtype, reading, preprocess)
    check_number("upper_bound", upper_bound)
    requests = [
        Request(source, upper_bound=upper_bound, warm_start=warm_start, **checked)
        for source in as_sources(files)
    ]
    options.check_plot(plot)
    if certificate and method and split(method)[0] in ("sec", "forests", "matching"):
        raise InputError(f"the method {method} has no certificates")
    saver = Saver.for_certificates(certificate, [request.source for request in requests])
    enable_cache()
    report, hardware = Report(as_json, saver), machine(device, threads, memory)
    run_requests(requests, hardware, progress=wants_bars(progress), finished=report.add)
    raise typer.Exit(report.close(plot))
