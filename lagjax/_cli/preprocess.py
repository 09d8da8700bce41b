"""`lagjax preprocess`."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

import lagjax
from lagjax._cli import options
from lagjax._cli.options import option
from lagjax._cli.output import show_files
from lagjax._cli.reading import reads_instances
from lagjax._errors import InputError
from lagjax._files import check_writable, write_atomically


@reads_instances
def preprocess(
    files: options.Files,
    time_limit: Annotated[float | None, option("Seconds for each instance.", "S")] = None,
    output: Annotated[
        Path | None, option("Write one smaller instance here.", "FILE", "--output", "-o")
    ] = None,
    as_json: options.Json = False,
    **reading: Any,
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

    def describe(path: Path) -> dict[str, Any]:
        problem, started = lagjax.read(path, **reading), time.perf_counter()
        reduction = lagjax.preprocess(problem, time_limit=time_limit)
        record = {"instance": problem.name, "problem": "mstcc", **_summary(reduction)}
        if output and reduction.problem:
            text = instance_text(reduction.problem, output)
            note = f"# add {reduction.offset!r} to the cost\n" * (not text.startswith("{"))
            write_atomically(output, note + text)
        return {**record, "seconds": time.perf_counter() - started, "format_version": 1}

    raise typer.Exit(show_files(paths, describe, as_json))


def _summary(reduction: Any) -> dict[str, Any]:
    original, smaller = reduction.original, reduction.problem
    if smaller is None:
        return {"status": "infeasible"}
    solved = not len(smaller.conflicts)
    tree = reduction.restore(smaller._cheapest(smaller.weights)) if solved else None
    return {
        "status": "optimal" if solved else "unchanged" if smaller is original else "reduced",
        "vertices": smaller.num_vertices,
        "edges": smaller.num_edges,
        "conflicts": len(smaller.conflicts),
        "forced_edges": len(reduction.forced),
        "removed_edges": original.num_edges - smaller.num_edges - len(reduction.forced),
        "added_conflicts": int((reduction._steps[:, 0] != reduction._steps[:, 1]).sum()),
        "offset": reduction.offset,
        "optimum": original.cost(tree) if solved else None,
    }
