"""Define the options that several commands share."""

import inspect
import logging
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from lagjax._util.display import printable
from lagjax._util.errors import InputError, logger, require
from lagjax._util.writing import check_writable


def option(help: str, metavar: str | None = None, *names: str) -> object:
    """Declare a command's option, whose help does not show its default."""
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


Files = Annotated[
    list[Path], typer.Argument(help="Instance files, or folders of them.", metavar="FILE...")
]
Method = Annotated[
    str | None,
    option(
        "mstcc: conflicts, cuts, kstab, ld, lp, sdp. qmstp: gl, ax92, op10, rlt, sec, "
        "forests, sdp. dcmst: degree. tree: linear, rlt, sdp, capacity. "
        "kstab: kstab, matching, lp, sdp. wcm: lp. model: linear, gl, rlt. "
        "Options follow a colon, as in ld:ascent=first. "
        "By default, the best suited.",
        "M",
    ),
]
Costs = Annotated[
    Path | None,
    option("Many costs for one instance: .npy or a table, a line for each scenario.", "FILE"),
]
Iterations = Annotated[int | None, option("The most iterations for each instance.", "N")]
TimeLimit = Annotated[
    float | None, option("Seconds for each instance. With neither limit given, 50.", "S")
]
DualGap = Annotated[float | None, option("Stop once no rule could gain more than this share.", "G")]
UpperBound = Annotated[float | None, option("A known cost, as a target for Polyak steps.", "COST")]
WarmStart = Annotated[Path | None, option("Go on from a certificate.", "FILE")]
Json = Annotated[bool, option("Print one line of JSON for each result.", None, "--json")]
Progress = Annotated[bool | None, option("Bars on standard error; by default, on a terminal.")]
Device = Annotated[str | None, option("cpu, gpu, or one such as gpu:1.", "D")]
Dtype = Annotated[str | None, option("Of the iterations: auto, float32 or float64.", "T")]
Threads = Annotated[int | None, option("CPU cores to use; by default all.", "N")]
Memory = Annotated[float | None, option("Megabytes for the runs in flight.", "MB")]
Preprocess = Annotated[bool, option("Shrink mstcc instances first; on by default.")]
Seed = Annotated[int, option("Of the random numbers; by default 0.", "N")]
Plot = Annotated[Path | None, option("Draw the results, as .png, .svg or .pdf.", "FILE")]


def check_plot(path: Path | None) -> None:
    """Refuse now what would be refused after the work is done."""
    if path is not None:
        if path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf")
        require("matplotlib", "plot")
        check_writable(path)


_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "max_degree": (int, "N", "The degree limit of every vertex that has no other."),
    "limits": (Path, "FILE", "A table of vertices and their degree limits."),
    "conflicts": (Path, "FILE", "A table of pairs of edges in conflict."),
    "pair_costs": (Path, "FILE", "A table of pairs of edges and their costs."),
    "required": (Path, "FILE", "A table of edges that the tree must have."),
    "forbidden": (Path, "FILE", "A table of edges that it must not have."),
    "budgets": (list[str], "COLUMN=LIMIT", "A limit on the tree's total of a column. Repeatable."),
    "roots": (str, "A,B", "Find a forest, with one of these in each tree. Or PROPERTY=VALUE."),
    "capacity": (str, "N", "The most load on an edge: a number, or a column of the edges."),
    "cables": (Path, "FILE", "A table of cables, with the columns capacity, cost and name."),
    "demand": (str, "COLUMN", "Each vertex's demand: a column or a table. By default 1."),
    "max_feeders": (int, "N", "The most edges at each root."),
    "no_crossings": (bool, "", "No two edges may cross, as lines between the points."),
    "avoid": (Path, "FILE", "Polygons and lines that no edge may cross. FILE#LAYER picks one."),
    "inside": (Path, "FILE", "The lease: polygons that edges stay in. FILE#LAYER picks one."),
    "clearance": (float, "METRES", "How far an edge keeps from all points but its two ends."),
    "route": (bool, "", "Bend each edge to obey --inside, --avoid and --clearance."),
    "strings": (bool, "", "No branches, except at the roots."),
    "maximise": (bool, "", "Find the dearest tree, or the dearest solution of a benchmark."),
    "blocks": (str, "FILE", "Of an MPS or LP file: a .dec file, auto (the default) or none."),
    "k": (int, "N", "The size of the stable set, for a DIMACS graph."),
    "problem": (str, "KIND", "What to solve: tree, wcm or tsp on a graph; or scp, gap or qap."),
    "columns": (str, "ROLES", "What a table's columns hold: from=Start,to=End,weight=3."),
    "layout": (str, "NAME", "edges, points, matrix, adjacency, lower, upper or counted."),
    "repeats": (str, "WHICH", "min or max, for an edge that is listed with several weights."),
    "crs": (str, "SYSTEM", "Of the coordinates, such as EPSG:25832; or plane."),
    "layer": (str, "NAME", "Of a map; or several, with commas."),
    "points": (Path, "FILE", "Where the vertices of a table of edges are."),
    "sheet": (str, "NAME", "Of a workbook: its name, or its number from 1."),
    "decimal": (str, "MARK", "point or comma, where 1,234 leaves it open."),
    "encoding": (str, "NAME", "Of a file that is not Unicode; by default cp1252."),
}
_FLAGS = {"required": "require", "forbidden": "forbid", "budgets": "budget"}


def reads_instances(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer these options in the place of the command's `**reading`."""
    parameters = list(inspect.signature(command).parameters.values())[:-1]
    for name, (kind, metavar, text) in _OPTIONS.items():
        flag = option(text, metavar or None, f"--{_FLAGS.get(name, name.replace('_', '-'))}")
        annotation = cast(Any, Annotated)[kind | None, flag]
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


_HELP = "Log each step, and each failure's traceback, to standard error."
Verbose = Annotated[bool, option(_HELP, None, "--verbose", "-v")]


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        """Format a message so that the users' names in it cannot drive a terminal."""
        return "\n".join(map(printable, super().format(record).split("\n")))


def log_steps(is_asked: bool) -> None:
    """Send the log of the solver's steps to standard error, if it was asked for."""
    if is_asked and logger.level != logging.INFO:
        handler = logging.StreamHandler()
        handler.setFormatter(_Formatter("%(asctime)s lagjax: %(message)s", "%H:%M:%S"))
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False


def with_verbose(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flag `--verbose`."""

    @wraps(command)
    def verbose_command(*, verbose: bool, **options: object) -> None:
        log_steps(verbose)
        command(**options)

    keyword = inspect.Parameter.KEYWORD_ONLY
    flag = inspect.Parameter("verbose", keyword, default=False, annotation=Verbose)
    parameters = [*inspect.signature(command).parameters.values(), flag]
    vars(verbose_command)["__signature__"] = inspect.Signature(parameters)
    verbose_command.__annotations__ = {each.name: each.annotation for each in parameters}
    return verbose_command
