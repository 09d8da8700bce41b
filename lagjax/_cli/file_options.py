"""The options of `lagjax.read`, for every command that takes instance files."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, cast

from lagjax._cli.options import option

_OPTIONS: dict[str, tuple[Any, str, str]] = {
    "max_degree": (int, "N", "The degree limit of every vertex that has no other."),
    "limits": (Path, "FILE", "A table of vertices and their degree limits."),
    "conflicts": (Path, "FILE", "A table of pairs of edges in conflict."),
    "pair_costs": (Path, "FILE", "A table of pairs of edges and their costs."),
    "required": (Path, "FILE", "A table of edges that the tree must have."),
    "forbidden": (Path, "FILE", "A table of edges that it must not have."),
    "budgets": (list[str], "COLUMN=LIMIT", "A limit on the tree's total of a column. Repeatable."),
    "roots": (str, "A,B", "Find a forest, with one of these vertices in each tree."),
    "maximise": (bool, "", "Find the dearest tree."),
    "k": (int, "N", "The size of the stable set, for a DIMACS graph."),
    "problem": (str, "KIND", "What to solve on a plain graph, such as tree or wcm."),
    "columns": (str, "ROLES", "What a table's columns hold: from=Start,to=End,weight=3."),
    "layout": (str, "NAME", "edges, points, matrix, adjacency, lower, upper or counted."),
    "repeats": (str, "WHICH", "min or max, for an edge that is listed with several weights."),
    "sheet": (str, "NAME", "Of a workbook: its name, or its number from 1."),
    "decimal": (str, "MARK", "point or comma, where 1,234 leaves it open."),
    "encoding": (str, "NAME", "Of a file that is not Unicode; by default cp1252."),
}
_FLAGS = {"required": "require", "forbidden": "forbid", "budgets": "budget"}


def reads_instances(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer these options in the place of the command's `**reading`."""
    own = list(inspect.signature(command).parameters.values())[:-1]
    for name, (kind, metavar, text) in _OPTIONS.items():
        flag = option(text, metavar or None, f"--{_FLAGS.get(name, name.replace('_', '-'))}")
        annotation = cast(Any, Annotated)[kind | None, flag]
        keyword = inspect.Parameter.KEYWORD_ONLY
        own.append(inspect.Parameter(name, keyword, default=None, annotation=annotation))
    vars(command)["__signature__"] = inspect.Signature(own)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in own}
    return command
