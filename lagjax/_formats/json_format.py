"""lagjax's own format, for every problem."""

import json
import re
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems import CLASSES, Problem, SpanningTree
from lagjax._util.display import Record, plain
from lagjax._util.errors import InputError, RowError
from lagjax._util.versions import unknown_version
from subproblems.support.shapes import PerEdge

FORMAT = "lagjax-instance"
FORMAT_VERSION = 1
_OPTIONAL = "conflicts", "limits", "pair_costs", "required", "forbidden", "roots"  # for a tree
_START = re.compile(r"\s*(?=\{)|(?:\s*+[^\n]++\n){1,20}?\s*+(?=\{\s*\"format\"\s*:)")


def recognises(text: str) -> bool:
    return _START.match(text[:100_000]) is not None


def read(path: Path, text: str, name: str) -> Problem:
    def error(key: str, cause: str, row: int | None = None) -> InputError:
        """At the key's line or, where each of its rows has a line, at that row's."""
        found = re.search(rf'"{re.escape(key)}"\s*:\s*(\[\s*\n\s*\[[^\n]*\])?', text)
        line = text.count("\n", 0, found.start() if found else 0) + 1
        return InputError(
            f"{path}:{line + (row + 1 if found and found[1] and row is not None else 0)}: {cause}"
        )

    title = found.end() if (found := _START.match(text[:100_000])) else 0
    text = "\n" * text.count("\n", 0, title) + text[title:]
    try:
        given = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as cause:
        raise InputError(f"{path}:{cause.lineno}: not valid JSON: {cause.msg}") from None
    except (ValueError, RecursionError) as cause:
        raise InputError(f"{path}:1: not valid JSON: {str(cause)[:80]}") from None
    if given.pop("format", None) != FORMAT:
        raise error("format", f'not an instance: "format" must be "{FORMAT}"')
    if reason := unknown_version(given.pop("format_version", None), FORMAT_VERSION):
        raise error("format_version", reason)
    if (kind := CLASSES.get(str(given.pop("problem", None)))) is None:
        raise error("problem", f'"problem" must be one of {", ".join(CLASSES)}')
    optional = (*_OPTIONAL, "budgets", "maximise") if kind is SpanningTree else ()
    if wrong := (given.keys() - {"vertices", *optional}) ^ set(kind._data):
        expected = ", ".join([*kind._data, *optional])
        raise error(min(wrong), f"{min(wrong)!r} is unknown or missing; expected {expected}")
    for key in (*kind._data, *(key for key in _OPTIONAL if given.get(key) is not None)):
        if not _is_numeric(given[key]):
            raise error(key, f"{key} must hold only numbers, in rows of one length")
    try:
        given["vertices"] = _labels(given.get("vertices"))
        if "budgets" in given:
            given["budgets"] = _budgets(given["budgets"])
        return kind(**given, name=name)
    except RowError as cause:
        raise error(cause.table, str(cause), cause.row) from None
    except InputError as cause:
        raise error(str(cause).split()[0], str(cause)) from None


def write(problem: Problem) -> str:
    labels = [plain(label) for label in problem.labels]
    if len(set(map(json.dumps, labels))) < len(labels):
        raise InputError(
            "two vertices' labels have the same text, so a file cannot tell them apart"
        )
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "problem": problem.kind}
    parts = {
        key: json.dumps(value, ensure_ascii=False)
        for key, value in {**head, "vertices": labels}.items()
    }
    parts |= {key: _array_text(getattr(problem, key)) for key in problem._data}
    if isinstance(problem, SpanningTree):
        parts |= _constraint_texts(problem)
    return "{\n" + ",\n".join(f'  "{key}": {text}' for key, text in parts.items()) + "\n}\n"


def _array_text(values: ArrayLike) -> str:
    array = np.asarray(values)
    if np.all((array == np.floor(array)) & (np.abs(array) < 2**53)):
        array = array.astype(np.int64)
    rows = ",\n    ".join(map(json.dumps, array.tolist())) if array.ndim == 2 else ""
    return f"[\n    {rows}\n  ]" if rows else json.dumps(array.tolist())


def _constraint_texts(problem: SpanningTree) -> dict[str, str]:
    """Of those that it has."""
    arrays = {key: getattr(problem, key) for key in _OPTIONAL}
    parts = {
        key: _array_text(each) for key, each in arrays.items() if each is not None and len(each)
    }
    budgets = list(map(_budget_text, problem.budget_names, problem.budgets))
    if budgets:
        parts["budgets"] = "[\n    " + ",\n    ".join(budgets) + "\n  ]"
    if problem.maximise:
        parts["maximise"] = "true"
    return parts


def _budget_text(name: str, budget: tuple[PerEdge, float]) -> str:
    amounts = _array_text(budget[0])
    limit = _array_text(budget[1])
    return f'{{"name": {json.dumps(name)}, "limit": {limit}, "amounts": {amounts}}}'


def _budgets(listed: object) -> dict[str, tuple[object, object]]:
    def is_whole(each: object) -> bool:
        if not isinstance(each, dict) or each.keys() != {"name", "limit", "amounts"}:
            return False
        return isinstance(each["name"], str) and all(
            map(_is_numeric, (each["limit"], each["amounts"]))
        )

    if not isinstance(listed, list) or not all(map(is_whole, listed)):
        raise InputError("budgets must be a list of objects with a name, a limit and amounts")
    budgets = {each["name"]: (each["amounts"], each["limit"]) for each in listed}
    if len(budgets) < len(listed):
        raise InputError("budgets must differ in their names")
    return budgets


def _without_repeats(pairs: list[tuple[str, object]]) -> Record:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return found


def _is_numeric(value: object) -> bool:
    """Whether it is a number, a list of numbers, or a list of equally long lists of them."""
    entries = value if isinstance(value, list) else [value]
    rows = [row for row in entries if isinstance(row, list)]
    if len(rows) < len(entries):
        rows = [entries]
    equally_long = len(set(map(len, rows))) <= 1
    return equally_long and all({int, float}.issuperset(map(type, row)) for row in rows)


def _labels(vertices: object) -> object:
    def label(value: object, depth: int = 0) -> object:
        if isinstance(value, dict) or depth > 20:
            raise InputError("vertices must be texts, numbers or lists of those")
        return tuple(label(each, depth + 1) for each in value) if isinstance(value, list) else value

    if not (vertices is None or type(vertices) in (int, list)):
        raise InputError("vertices must be a count, or a list of labels")
    return [label(each) for each in vertices] if isinstance(vertices, list) else vertices
