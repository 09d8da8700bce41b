"""`lagjax preprocess`."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Unpack

import typer

import lagjax
from lagjax._cli import options
from lagjax._cli.file_options import reads_instances
from lagjax._cli.options import option
from lagjax._cli.output import show_files
from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.writing import check_writable, write_atomically

if TYPE_CHECKING:
    from lagjax._presolve.reduction import Reduction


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
        problem = lagjax.read(path, **reading)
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
    import numpy as np

    original = reduction.original
    smaller = reduction.problem
    if smaller is None:
        return {"status": "infeasible"}
    status = "unchanged" if smaller._digest == original._digest else "reduced"
    optimum = None
    if smaller.kind == "mstcc" and not len(smaller.conflicts):
        status = "optimal"
        optimum = original.cost(reduction.restore(smaller._plain))
    steps = np.empty((0, 2)) if reduction._steps is None else reduction._steps
    return {
        "status": status,
        "vertices": smaller.num_vertices,
        "edges": smaller.num_edges,
        "conflicts": len(smaller.conflicts),
        "forced_edges": len(reduction.forced),
        "removed_edges": original.num_edges - smaller.num_edges - len(reduction.forced),
        "added_conflicts": int((steps[:, 0] != steps[:, 1]).sum()),
        "offset": reduction.offset,
        "optimum": optimum,
    }
