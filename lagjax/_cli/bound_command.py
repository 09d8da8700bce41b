"""`lagjax bound`."""

from pathlib import Path
from typing import Annotated, Unpack

import typer

from lagjax._cli import options
from lagjax._cli.cache import enable_cache
from lagjax._cli.file_options import reads_instances
from lagjax._cli.options import option
from lagjax._cli.output import Report, wants_bars
from lagjax._cli.saving import Saver
from lagjax._util.checks import check_number
from lagjax._util.errors import InputError
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.signals import interruptible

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
    **reading: Unpack[ReadingKeywords],
) -> None:
    """Compute a certified lower bound for each instance.

    Ctrl-C prints the best bounds so far.
    """
    from lagjax._api.batch import Batch
    from lagjax._api.bound import bound_all
    from lagjax._api.request import Request, checked_options
    from lagjax._bounds.methods import has_certificates
    from lagjax._formats import instance_paths
    from lagjax._runtime.devices import machine
    from lagjax.rules._notation import split

    checked = checked_options(method, rule, iterations, time_limit, dtype, reading, preprocess)
    check_number("upper_bound", upper_bound)
    checked["certificate"] = certificate is not None
    paths = instance_paths(files)
    requests = [
        Request(source, upper_bound=upper_bound, warm_start=warm_start, **checked)
        for source in paths
    ]
    options.check_plot(plot)
    if certificate and method and not has_certificates(split(method)[0]):
        raise InputError(f"the method {method} has no certificates")
    saver = Saver.for_certificates(certificate, paths)
    enable_cache()
    report = Report(as_json, certificates=saver)
    with interruptible() as stop:
        hardware = machine(device, threads, memory)
        bars = wants_bars(progress)
        bound_all(Batch(requests, hardware, stop, progress=bars, finished=report.add))
        raise typer.Exit(report.close(plot))
