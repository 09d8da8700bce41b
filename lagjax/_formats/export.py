"""Write an instance to a file, as `lagjax.write` does."""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from lagjax._formats import json_format
from lagjax._formats.benchmarks import write_ampl, write_conflict_list, write_degree_list
from lagjax._formats.dimacs import write_dimacs, write_stp
from lagjax._formats.source import read_bytes
from lagjax._problems import Problem
from lagjax._util.errors import InputError
from lagjax._util.writing import FilePath, check_unread, write_atomically


class _Exporter(NamedTuple):
    text: Callable[..., str]  # This turns a problem into text.
    endings: tuple[str, ...]  # These endings of a name ask for it.
    first_vertex: int


_USUAL = {
    "mstcc": _Exporter(write_conflict_list, (".gcc", ".txt"), 0),
    "qmstp": _Exporter(write_ampl, (".dat", ".txt"), 1),
    "dcmst": _Exporter(write_degree_list, (".txt",), 1),
    "tree": _Exporter(json_format.write, (), 0),
    "model": _Exporter(json_format.write, (), 0),
    "kstab": _Exporter(write_dimacs, (".clq", ".col", ".dimacs", ".txt"), 1),
    "wcm": _Exporter(write_stp, (".stp", ".txt"), 1),
}


def write(problem: Problem, path: FilePath) -> None:
    """Write an instance.

    Args:
        problem: the instance.
        path: with `.json`, which keeps everything, or the ending of its kind's benchmark format.
            A further `.gz` compresses it.

    >>> lagjax.write(lagjax.DegreeTree([(0, 1)], [4], limits=1, name="pair"), "pair.json")
    >>> lagjax.read("pair.json")
    <DegreeTree 'pair': 2 vertices, 1 edges>
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a problem, then a path, not {type(problem).__name__}")
    usual = _USUAL[problem.kind]
    suffix = Path(os.fspath(path).lower().removesuffix(".gz")).suffix
    if suffix not in (".json", *usual.endings):
        endings = " or ".join([".json", *usual.endings])
        raise InputError(f"{path}: for {problem.kind}, the name must end in {endings}")
    numbers = range(usual.first_vertex, usual.first_vertex + problem.num_vertices)
    if suffix != ".json" and list(problem.labels) != list(numbers):
        loss = "this format numbers the vertices; .json keeps their names"
        warnings.warn(f"{path}: {loss}", stacklevel=2)
    elif suffix != ".json" and problem._places:
        warnings.warn(f"{path}: this format has no coordinates; .json keeps them", stacklevel=2)
    text = instance_text(problem, path)
    if not _holds(path, text):  # Writing a file back as it is destroys nothing.
        check_unread([path], problem._inputs)
    write_atomically(path, text)


def _holds(path: FilePath, text: str) -> bool:
    """Tell whether the file exists, and already holds exactly this text."""
    with suppress(InputError):
        return os.path.isfile(path) and read_bytes(Path(path))[0] == text.encode(errors="replace")
    return False


def instance_text(problem: Problem, path: FilePath = "") -> str:
    """Return an instance as JSON if `path` ends so, and else in the usual format of its kind."""
    as_json = os.fspath(path).lower().removesuffix(".gz").endswith(".json")
    return json_format.write(problem) if as_json else _USUAL[problem.kind].text(problem)
