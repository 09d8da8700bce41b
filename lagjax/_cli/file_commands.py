"""Define the commands that make, change or check a file."""

import platform
import sys
import time
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Unpack

import typer

import lagjax
from lagjax._cli import options
from lagjax._cli.options import option, reads_instances
from lagjax._cli.output import complain, show, show_files, wants_bars
from lagjax._util.display import Record, shown
from lagjax._util.errors import InputError
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.writing import check_unread, check_writable, write_atomically

if TYPE_CHECKING:
    from lagjax._presolve.reduction import Reduction
    from lagjax._problems import Problem


@reads_instances
def info(
    files: Annotated[list[Path] | None, typer.Argument(metavar="[FILE]...")] = None,
    as_json: options.Json = False,
    plot: Annotated[Path | None, option("Draw one model's matrix in its blocks.", "FILE")] = None,
    **reading: Unpack[ReadingKeywords],
) -> None:
    """Show versions and devices, or how each file is read, its statistics and any blocks."""
    options.check_plot(plot)
    if plot and (len(files or ()) != 1 or any(each.is_dir() for each in files or ())):
        raise InputError("--plot needs exactly one file")
    if not files:
        show(_installation(), as_json)
        return
    from lagjax._formats import Reading, accounted, instance_paths

    def describe(path: Path) -> Record:
        problem, account = accounted(path, Reading.of(reading))
        if plot:
            _draw_blocks(problem, plot)
        remarks = {"notes": account.remarks} if account.remarks else {}
        return {**problem._statistics(), "read_as": account.layout, **remarks}

    raise typer.Exit(show_files(instance_paths(files), describe, as_json))


def _draw_blocks(problem: "Problem", path: Path) -> None:
    """Save a picture of a program's blocks, but never over one of its input files."""
    from lagjax.plot import blocks
    from lagjax.plot._drawing import save_picture

    check_unread([path], problem._inputs)
    save_picture(path, [partial(blocks, problem)])


def _installation() -> Record:
    """Describe the installed versions, the system and its devices."""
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


@reads_instances
def convert(
    source: Annotated[Path, typer.Argument(metavar="FILE")],
    target: Annotated[Path, typer.Argument(metavar="OUTPUT")],
    **reading: Unpack[ReadingKeywords],
) -> None:
    """Write an instance as .json, or in its problem's benchmark format."""
    try:
        problem = lagjax.read(source, **reading)
    except InputError as error:
        complain(str(error))
        raise typer.Exit(1) from None
    lagjax.write(problem, target)


_FAMILY = (
    "mstcc: zhang1, zhang2, carrabs. qmstp: cp1 to cp4, op1 to op3, adjacent. "
    "dcmst: euclidean, hamiltonian, hubs, clusters, spread. "
    "The last three also come as hubs-conflicts, hubs-quadratic and so on. "
    "tree: limits, limits-conflicts, limits-budget, two-budgets, limits-conflicts-budget, mixed."
)


def generate(
    family: Annotated[str, typer.Argument(help=_FAMILY, metavar="FAMILY")],
    vertices: Annotated[int, option("The number of vertices.", "N", "--vertices", "-n")] = 20,
    edges: Annotated[int | None, option("The number of edges.", "M", "--edges", "-m")] = None,
    density: Annotated[float | None, option("Or their share of all pairs, up to 1.", "D")] = None,
    conflicts: Annotated[int | None, option("The number of conflicts, if it has any.", "P")] = None,
    seed: options.Seed = 0,
    output: Annotated[
        Path | None,
        option("By default, standard output. .gz compresses.", "FILE", "--output", "-o"),
    ] = None,
) -> None:
    """Write a random instance of a family from the literature, or of an awkward shape.

    By default it has 20 vertices. It is complete, or has 4 (mstcc) or 5 (tree) edges per vertex.
    """
    from lagjax._formats import instance_text
    from lagjax._generators import generate

    problem = generate(
        family, vertices, edges=edges, density=density, conflicts=conflicts, seed=seed
    )
    if output is None:
        sys.stdout.write(instance_text(problem))
    else:
        write_atomically(output, instance_text(problem, output))


# These functions make `lagjax preprocess`.


@reads_instances
def preprocess(
    files: options.Files,
    time_limit: Annotated[float | None, option("Seconds for each instance.", "S")] = None,
    output: Annotated[
        Path | None, option("Write one smaller instance here.", "FILE", "--output", "-o")
    ] = None,
    as_json: options.Json = False,
    **reading: Unpack[ReadingKeywords],
) -> None:
    """Shrink mstcc instances by bridges and probing, or prove them infeasible.

    The optimum of the smaller instance, plus the offset, is that of the original.
    """
    from lagjax._formats import instance_paths, instance_text

    paths = instance_paths(files)
    if output:
        if len(paths) > 1:
            raise InputError("--output takes one instance; give one file")
        check_writable(output)

    def describe(path: Path) -> Record:
        """Preprocess one file, save the smaller instance if asked, and return a summary."""
        problem = lagjax.read(path, **reading)
        check_unread([output] if output else [], problem._inputs)
        started = time.perf_counter()
        reduction = lagjax.preprocess(problem, time_limit=time_limit)
        record = {"instance": problem.name, "problem": "mstcc", **_summary(reduction)}
        if output and reduction.problem:
            text = instance_text(reduction.problem, output)
            if not text.startswith("{"):
                text = f"# add {reduction.offset!r} to the cost\n{text}"
            write_atomically(output, text)
        return {**record, "seconds": time.perf_counter() - started, "format_version": 1}

    raise typer.Exit(show_files(paths, describe, as_json))


def _summary(reduction: "Reduction") -> Record:
    """Say what preprocessing has settled, and how large the remaining problem is."""

    original = reduction.original
    smaller = reduction.problem
    if smaller is None:
        return {"status": "infeasible"}
    status = "unchanged" if smaller._digest == original._digest else "reduced"
    optimum = None
    if smaller.kind == "mstcc" and not len(smaller.conflicts):
        status = "optimal"
        optimum = original.cost(reduction.restore(smaller._standard.model.plain))
    return {
        "status": status,
        "vertices": smaller.num_vertices,
        "edges": smaller.num_edges,
        "conflicts": len(smaller.conflicts),
        "forced_edges": len(reduction.forced),
        "removed_edges": original.num_edges - smaller.num_edges - len(reduction.forced),
        "added_conflicts": reduction._added_conflicts,
        "offset": reduction.offset,
        "optimum": optimum,
    }


@reads_instances
def verify(
    instance: Annotated[Path, typer.Argument(metavar="INSTANCE")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A certificate or a solution.")],
    time_limit: Annotated[float | None, option("Seconds for the kstab of `ld`.", "S")] = None,
    costs: options.Costs = None,
    scenario: Annotated[int | None, option("The file's line of --costs, from 0.", "N")] = None,
    as_json: options.Json = False,
    progress: options.Progress = None,
    **reading: Unpack[ReadingKeywords],
) -> None:
    """Recompute a certificate's bounds with independent code, or check a saved solution."""

    def describe(path: Path) -> Record:
        """Verify the proof against one instance, and return what it proves."""
        problem = lagjax.read(path, **reading)
        if costs or scenario is not None:
            problem = _scenario_of(problem, costs, scenario, reading)
        proved = lagjax.verify(problem, file, time_limit=time_limit, progress=wants_bars(progress))
        record = dict(proved)
        if not as_json:
            del record["format_version"]
            bounds = shown(proved["lower_bound"], proved["upper_bound"], problem._integral)
            record |= {"lower_bound": bounds.lower, "upper_bound": bounds.upper}
        return record

    raise typer.Exit(show_files([instance], describe, as_json))


def _scenario_of(
    problem: "Problem", costs: Path | None, number: int | None, reading: ReadingKeywords
) -> "Problem":
    """Return the problem under one line of a file of costs."""
    from lagjax._formats import Reading
    from lagjax._formats.scenarios import read_costs

    if costs is None or number is None:
        raise InputError("--costs and --scenario go together")
    lines = read_costs(costs, problem, Reading.of(reading))
    if not 0 <= number < len(lines):
        raise InputError(
            f"{costs} has {len(lines)} scenarios, counted from 0; there is no {number}"
        )
    return problem._under(lines[number], problem._scenario_name(number))
