"""Instance files: one module per format, and the recognition of a format from its content."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from lagjax._errors import InputError
from lagjax._formats import ampl, conflict_list, degree_list, dimacs, pair_matrix
from lagjax._formats.source import Source, instance_name
from lagjax._problems import ConflictTree, DegreeTree, QuadraticTree, TreeProblem

Reader = Callable[[Source], TreeProblem]


def read(path: str | os.PathLike[str], *, k: int | None = None) -> Any:
    """Read an instance. The format is recognised from the content, and gzip is transparent.

    `k` is the size of the stable set, for a DIMACS graph.
    Raises `InputError`, with the file and the line, if it cannot be read.
    """
    source = Source.open(Path(path))
    if dimacs.recognises(source.text):
        return dimacs.read(source, k)
    source = source.without_title()
    return _reader(source)(source)


def instance_paths(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """`paths`, with each folder replaced by the files below it, hidden ones aside."""
    files = []
    for path in map(Path, paths):
        if not path.is_dir():
            files.append(path)
            continue
        found = [
            file
            for file in sorted(path.rglob("*"))
            if file.is_file() and not any(p.startswith(".") for p in file.relative_to(path).parts)
        ]
        if not found:
            raise InputError(f"{path}: the folder holds no files")
        files += found
    return files


def instance_text(problem: TreeProblem) -> str:
    """`problem` in the usual file format of its kind."""
    if isinstance(problem, ConflictTree):
        return conflict_list.write(problem)
    if isinstance(problem, QuadraticTree):
        return ampl.write(problem)
    assert isinstance(problem, DegreeTree)
    return degree_list.write(problem)


def _reader(source: Source) -> Reader:
    if ampl.recognises(source):
        return ampl.read
    widths = source.row_widths(3)
    if widths == [1, 1, 1]:
        return conflict_list.read
    if widths[:2] == [1, 2] and source.words[0] == "1":
        return degree_list.read_da_cunha
    if widths[:2] == [2, 2]:
        return pair_matrix.read_edge_list
    if widths[:2] == [2, 3] and degree_list.has_andrade_size(source):
        return degree_list.read_andrade
    if pair_matrix.complete_order(source):
        return pair_matrix.read_complete
    # The sizes fit no format, so the reader whose first lines match says what is missing.
    if widths[:2] == [2, 3]:
        return degree_list.read_andrade
    if widths[0] == 2 and len(widths) > 1:
        return pair_matrix.read_complete
    raise source.error(0, "not a known instance format, or cut short; see docs/formats.md")


__all__ = ["instance_name", "instance_paths", "instance_text", "read"]
