"""Solutions in the user's own labels, and their files."""

import csv
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._errors import InputError
from lagjax._files import write_atomically
from lagjax._formats.text import read_text
from lagjax._problems import Problem
from lagjax._result import Result
from lagjax._text import plain, spreadsheet_safe

FORMAT, FORMAT_VERSION = "lagjax-solution", 1


def labelled(problem: Problem, chosen: np.ndarray) -> list:
    """Edges as [u, v], or the vertices of a stable set."""
    if problem.kind == "kstab":
        return [problem.labels[index] for index in sorted(chosen.tolist())]
    return [list(problem._edge(index)) for index in sorted(chosen.tolist())]


def indices_of(problem: Problem, solution: Any, *, as_text: bool = False) -> np.ndarray:
    """The inverse of `labelled`. A label may be given as its text, and in a table all are."""
    exact = {label: index for index, label in enumerate(problem.labels)}
    by_text = _by_text(problem)

    def vertex(label: Any) -> int:
        if not as_text and (found := exact.get(_hashable(label))) is not None:
            return found
        matches = by_text.get(_key(label), [])
        if not matches:
            raise InputError(f"the solution's vertex {label!r} is not in the graph")
        if len(matches) > 1:
            raise InputError(_look_alike(problem, matches))
        return matches[0]

    def edge(ends: Any) -> int:
        tail, head = map(vertex, ends)
        if not len(at := np.flatnonzero(keys == min(tail, head) * len(exact) + max(tail, head))):
            raise InputError(f"the solution's edge {tuple(ends)} is not in the graph")
        return int(at[0])

    keys = problem.edges.min(axis=1) * len(exact) + problem.edges.max(axis=1)
    try:
        return np.array(list(map(vertex if problem.kind == "kstab" else edge, solution)), int)
    except (TypeError, ValueError) as error:
        cause = error if isinstance(error, InputError) else "a solution is a list of edges [u, v]"
        raise InputError(str(cause)) from None


def save_solution(result: Result, path: str | os.PathLike[str]) -> None:
    """As JSON or, if the name ends in `.csv`, as a table."""
    problem, chosen = result._source, result._chosen
    if chosen is None:
        raise InputError(f"{result.instance} has no solution to save (status {result.status})")
    solution = labelled(problem, chosen)
    as_table = Path(path).suffix.lower() == ".csv"
    _check_labels(problem, path, as_table)
    if not as_table:
        header = {"format": FORMAT, "format_version": FORMAT_VERSION}
        record = {**result.to_dict(), **header, "instance_hash": problem._digest}
        write_atomically(path, json.dumps({**record, "solution": plain(solution)}) + "\n")
        return
    text, vertices = io.StringIO(), problem.kind == "kstab"
    rows = [
        [*(spreadsheet_safe(plain(label)) for label in ([each] if vertices else each)), weight]
        for each, weight in zip(solution, problem.weights[np.sort(chosen)].tolist(), strict=True)
    ]
    csv.writer(text).writerows(
        [["vertex", "weight"] if vertices else ["from", "to", "weight"], *rows]
    )
    write_atomically(path, "\ufeff" + text.getvalue())  # the mark makes spreadsheets read UTF-8


def load_solution(path: str | os.PathLike[str], problem: Problem) -> tuple[np.ndarray, dict]:
    """The solution's indices, and what else the file states."""
    text, record = read_text(Path(path)), {}
    try:
        if text.lstrip().startswith("{"):
            record = json.loads(text)
            if (version := record.get("format_version")) != FORMAT_VERSION:
                raise InputError(f"format_version {version!r} is not known; upgrade lagjax")
            return indices_of(problem, record["solution"]), record
        header, *rows = (row for row in csv.reader(io.StringIO(text)) if row)
        if header[0] not in ("vertex", "from"):
            raise ValueError
        listed = [row[0] if header[0] == "vertex" else row[:2] for row in rows]
        return indices_of(problem, listed, as_text=True), record
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, KeyError, csv.Error, RecursionError):
        raise InputError(f"{path}: not a solution file of lagjax, or a damaged one") from None


def _check_labels(problem: Problem, path: str | os.PathLike[str], as_table: bool) -> None:
    """Refuse a file that would not read back: a table has no types, and JSON has only some."""
    for matches in _by_text(problem).values():
        labels = [problem.labels[index] for index in matches]
        if len(labels) > 1 and as_table:
            raise InputError(f"{path}: {_look_alike(problem, matches)}; save it as .json")
        if len(labels) > 1 and any(_hashable(plain(label)) != label for label in labels):
            raise InputError(f"{path}: {_look_alike(problem, matches)}; rename one")


def _by_text(problem: Problem) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for index, label in enumerate(problem.labels):
        found.setdefault(_key(label), []).append(index)
    return found


def _look_alike(problem: Problem, matches: list[int]) -> str:
    one, other = (problem.labels[index] for index in matches[:2])
    return f"the vertices {one!r} and {other!r} are the same as text"


def _hashable(label: Any) -> Any:
    """JSON holds a tuple as a list."""
    return tuple(map(_hashable, label)) if isinstance(label, list) else label


def _key(label: Any) -> str:
    return str(spreadsheet_safe(plain(label)))
