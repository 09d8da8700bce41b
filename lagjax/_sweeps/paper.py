"""What a paper needs of a sweep: a table of bounds, and tests between the rules."""

import math
import os
import re
import warnings
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lagjax._api.result import Result
from lagjax._formats import instance_name
from lagjax._formats.source import read_text
from lagjax._sweeps.files import spreadsheet_rows
from lagjax._util.display import Record, printable
from lagjax._util.errors import InputError
from lagjax._util.writing import FilePath
from lagjax.plot._charts import Ranked, efforts
from subproblems.support.shapes import Matrix, Vector

# Tables.

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"${mark}$" for mark in "<>|"},
    **{mark: f"{{{mark}}}" for mark in "[*`"},  # after a line break or a mark, they are syntax
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "-": "-{}",
}


class Reference(NamedTuple):
    title: str
    values: dict[str, str]  # by instance, as they are written


class _Cell(NamedTuple):
    text: str
    is_number: bool = False
    is_best: bool = False


def read_reference(given: FilePath) -> Reference:
    """The instances are in the column of that name, or else in the first."""
    name = os.fspath(given)
    file, _, wanted = (name, "", "") if os.path.exists(name) else name.partition("#")
    if not (rows := spreadsheet_rows(read_text(Path(file)))):
        raise InputError(f"{file}: expected a line of titles, and then instances with their values")
    names = min(rows[0], key=lambda title: title.lower() != "instance")
    titles = [title for title in rows[0] if title != names]
    if not wanted and len(titles) > 1:  # the others may hold remarks
        numeric = [title for title in titles if any(re.match(r"-?\d", row[title]) for row in rows)]
        wanted = numeric[0] if len(numeric) == 1 else ""
    if not (wanted in titles if wanted else len(titles) == 1):
        choices = ", ".join(titles) or "it has no column beside the instances"
        raise InputError(f"{file}: name the column of values, as in {file}#NAME: {choices}")
    values = {row[names]: row[wanted or titles[0]] for row in rows}
    by_stem = {instance_name(Path(instance)): value for instance, value in values.items()}
    return Reference(wanted or titles[0], by_stem | values)


def table(sweep: Ranked, suffix: str, reference: Reference | None, top: int) -> str:
    """A line for each instance, and a column for each of the best rules of the last round."""
    standings = sweep._standings
    rounds = max((row["rounds"] for row in standings.values()), default=0)
    columns = [at for at in sweep._order if standings[at]["rounds"] == rounds][:top]
    if not columns:
        raise InputError("no run of the sweep gave a bound, so there is no table")
    names = [row[0].instance for row in sweep.results]
    if reference and not reference.values.keys() & set(names):
        warnings.warn(
            f"the reference names none of the instances, such as {names[0]}", stacklevel=3
        )
    header = [
        "Instance",
        *([reference.title] if reference else []),
        *(sweep._names[at] for at in columns),
    ]
    body = [
        [
            _Cell(name),
            *([_Cell(reference.values.get(name, ""), is_number=True)] if reference else []),
            *_bounds([row[at] for at in columns]),
        ]
        for name, row in zip(names, sweep.results, strict=True)
    ]
    gaps = (_Cell(f"{100 * standings[at]['mean_gap']:.4f}") for at in columns)
    footer = [_Cell("Mean gap to the best, %"), *[_Cell("")] * bool(reference), *gaps]
    return (_latex if suffix == ".tex" else _markdown)([list(map(_Cell, header)), *body, footer])


def _bounds(results: Sequence[Result]) -> list[_Cell]:
    """Each is rounded so that it stays a bound."""

    def text(result: Result) -> str:
        if result.status in ("infeasible", "interrupted"):
            return result.status
        return result._shown.upper if result._maximises else result._shown.lower

    def strength(result: Result) -> float:
        if result.status == "infeasible":
            return math.inf
        return (
            -math.inf
            if result._proved is None or result.status == "interrupted"
            else result._proved
        )

    best = max(results, key=strength)
    marked = text(best) if strength(best) > -math.inf else None
    return [_Cell(own, own != "-", own == marked) for own in map(text, results)]


def _latex(rows: list[list[_Cell]]) -> str:
    def written(cell: _Cell) -> str:
        text = "".join(_LATEX.get(mark, mark) for mark in printable(cell.text))
        text = text.replace(_LATEX["-"], "$-$") if cell.is_number else text
        return rf"\textbf{{{text}}}" if cell.is_best else text

    header, *body, footer = (" & ".join(map(written, row)) + r" \\" for row in rows)
    opening = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    rule = r"\hline"
    return "\n".join([opening, rule, header, rule, *body, rule, footer, rule, r"\end{tabular}", ""])


def _markdown(rows: list[list[_Cell]]) -> str:
    def written(cell: _Cell) -> str:
        text = re.sub(r"[\\`*_\[\]|]", r"\\\g<0>", printable(cell.text))
        text = re.sub(r"[&<>$~]", lambda found: f"&#{ord(found[0])};", text)
        return f"**{text}**" if cell.is_best else text

    lines = [list(map(written, row)) for row in rows]
    lines.insert(1, ["---", *["---:"] * (len(rows[0]) - 1)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


# Tests.


def paired_tests(sweep: Ranked, by: str, baseline: str | None) -> list[Record]:
    """A halving sweep compares only rules that had the same limits."""
    names = sweep._names
    if baseline not in (None, *names):
        raise InputError(f"the sweep has no rule {baseline!r}; it has {', '.join(names[:8])}")
    losses = _losses(sweep, by)
    rounds = {at: row["rounds"] for at, row in sweep._standings.items()}
    found = [
        {"rule": names[one], "other": names[other], **_tested(losses[:, one], losses[:, other])}
        for one, other in combinations(sweep._order, 2)
        if rounds[one] == rounds[other] and baseline in (None, names[one], names[other])
    ]
    adjusted = 0.0
    for rank, pair in enumerate(sorted(found, key=lambda pair: pair["p_value"])):
        adjusted = max(adjusted, min((len(found) - rank) * pair["p_value"], 1.0))
        pair["p_adjusted"] = adjusted
    return found


def _losses(sweep: Ranked, by: str) -> Matrix:
    """For each instance and rule. Less is better, and NaN stands for a run that was cut short."""
    if by == "gap":
        gaps = np.array([[1.0 if s.gap is None else s.gap for s in row] for row in sweep._scores])
        losses = np.where(gaps > sweep._tolerance, gaps, 0)
    else:
        # Ratios count, and not reaching the bound is worse than any ratio.
        losses = np.minimum(np.log(efforts(sweep, by, "gap")), 1e3)
    is_cut = [[result.status == "interrupted" for result in row] for row in sweep.results]
    return np.where(is_cut, np.nan, losses)


def _tested(one: Vector, other: Vector) -> Record:
    from scipy.stats import wilcoxon

    gains = (other - one)[~np.isnan(other - one)]
    p_value = float(wilcoxon(gains[gains != 0]).pvalue) if np.count_nonzero(gains) > 1 else 1.0
    counts = {"wins": gains > 0, "ties": gains == 0, "losses": gains < 0}
    return {**{key: int(own.sum()) for key, own in counts.items()}, "p_value": p_value}
