"""Give a paper what it needs of a sweep: a table of bounds, and tests between the rules."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lagjax._api.result import Result
from lagjax._sweeps.reference import Reference
from lagjax._util.display import Record, printable
from lagjax._util.errors import InputError
from lagjax.plot._charts import Ranked, efforts
from lagjax.rules import Rule
from lagjax.rules._notation import as_rule
from subproblems.support.shapes import Matrix, Vector

# These functions write tables.

_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"${mark}$" for mark in "<>|"},
    # After a line break or a mark, these would be syntax.
    **{mark: f"{{{mark}}}" for mark in "[*`"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "-": "-{}",
    "−": "$-$",
    "\xa0": "~",
    # Such spaces stand between thousands.
    **dict.fromkeys("\u2007\u2008\u2009\u200a\u202f", r"\,"),
}


class _Cell(NamedTuple):
    text: str
    is_number: bool = False
    is_best: bool = False


def table(sweep: Ranked, suffix: str, reference: Reference | None, top: int) -> str:
    """Write a table with a line for each instance, and a column for each of the best rules."""
    standings = sweep._standings
    rounds = max((row["rounds"] for row in standings.values()), default=0)
    columns = [at for at in sweep._order if standings[at]["rounds"] == rounds][:top]
    if not columns:
        raise InputError("no run of the sweep gave a bound, so there is no table")
    shown = [[row[at] for at in columns] for row in sweep.results]
    lines = [
        [_Cell("Instance"), *(_Cell(sweep._names[at]) for at in columns)],
        *([_Cell(results[0].instance), *_bounds(results)] for results in shown),
        [_Cell("Mean gap to the best, %"), *map(_Cell, _mean_gaps(shown))],
    ]
    if reference:
        values = (_Cell(value, is_number=True) for value in reference.values)
        for line, cell in zip(lines, [_Cell(reference.title), *values, _Cell("")], strict=True):
            line.insert(1, cell)
    return (_latex if suffix == ".tex" else _markdown)(lines)


def _printed(result: Result) -> str:
    """Return the run's bound as its cell shows it: rounded so that it stays a bound."""
    if result.status in ("infeasible", "interrupted"):
        return result.status
    return result._shown.upper if result._maximises else result._shown.lower


def _strength(result: Result) -> float:
    """Return the printed bound as a number that is higher for a better bound."""
    text = _printed(result)
    if text in ("infeasible", "interrupted", "-"):
        return math.inf if text == "infeasible" else -math.inf
    return -float(text) if result._maximises else float(text)


def _bounds(results: Sequence[Result]) -> list[_Cell]:
    """Return one instance's bounds as cells, with the strongest marked."""
    best = max(map(_strength, results))
    return [
        _Cell(_printed(each), _printed(each) != "-", _strength(each) == best > -math.inf)
        for each in results
    ]


def _mean_gaps(lines: Sequence[Sequence[Result]]) -> list[str]:
    """Work the footer out from the printed cells, so that a reader gets the same from them.

    A line counts if it has a bound, and no run of it was interrupted.
    """
    whole = (line for line in lines if all(each.status != "interrupted" for each in line))
    strengths = (np.array(list(map(_strength, line))) for line in whole)
    gaps = [_gaps(line) for line in strengths if line.max() > -math.inf]
    if not gaps:
        return ["-"] * len(lines[0])
    return [f"{100 * gap:.4f}" for gap in np.mean(gaps, axis=0)]


def _gaps(bounds: Vector) -> Vector:
    """Return each bound's distance to the best, as a share of that. No bound counts as 1."""
    best = bounds.max()
    if best == math.inf:
        return 1.0 * (bounds < best)
    is_finite = np.isfinite(bounds)
    size = abs(best) or np.abs(bounds[is_finite]).max() or 1.0
    return np.where(is_finite, (best - bounds) / size, 1.0)


def _latex(rows: list[list[_Cell]]) -> str:
    """Write the cells as a LaTeX table, with the best in bold."""

    def written(cell: _Cell) -> str:
        text = "".join(_LATEX.get(mark, mark) for mark in printable(cell.text))
        text = text.replace(_LATEX["-"], "$-$") if cell.is_number else text
        return rf"\textbf{{{text}}}" if cell.is_best else text

    header, *body, footer = (" & ".join(map(written, row)) + r" \\" for row in rows)
    opening = rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}"
    rule = r"\hline"
    return "\n".join([opening, rule, header, rule, *body, rule, footer, rule, r"\end{tabular}", ""])


def _markdown(rows: list[list[_Cell]]) -> str:
    """Write the cells as a Markdown table, with the best in bold."""

    def written(cell: _Cell) -> str:
        text = re.sub(r"[\\`*_\[\]|]", r"\\\g<0>", printable(cell.text))
        text = re.sub(r"[&<>$~]", lambda match: f"&#{ord(match[0])};", text)
        return f"**{text}**" if cell.is_best else text

    lines = [list(map(written, row)) for row in rows]
    lines.insert(1, ["---", *["---:"] * (len(rows[0]) - 1)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


# These functions run the statistical tests.


# Two differences of gaps, or of logarithms, count as the same if they are this close.
_ROUNDING = 1e-11


def paired_tests(sweep: Ranked, by: str, chosen: Rule | str | None) -> list[Record]:
    """Test each two rules, or the `chosen` one against the rest, if they had the same limits."""
    names = sweep._names
    baseline = None if chosen is None else _contender(names, str(chosen))
    losses = _losses(sweep, by)
    rounds = {at: row["rounds"] for at, row in sweep._standings.items()}
    pairs = [
        {"rule": names[one], "other": names[other], **_tested(losses[:, one], losses[:, other])}
        for one, other in combinations(sweep._order, 2)
        if rounds[one] == rounds[other] and baseline in (None, names[one], names[other])
    ]
    adjusted = 0.0
    for rank, pair in enumerate(sorted(pairs, key=lambda pair: pair["p_value"])):
        adjusted = max(adjusted, min((len(pairs) - rank) * pair["p_value"], 1.0))
        pair["p_adjusted"] = adjusted
    return pairs


def _contender(names: Sequence[str], text: str) -> str:
    """Find the rule that a text stands for, however it spells and orders the settings."""
    if text in names:
        return text
    method, _, rest = text.partition(" ")
    for prefix, rule in ("", text), (f"{method} ", rest):
        with suppress(InputError):
            spelling = f"{prefix}{as_rule(rule)}"
            matches = [name for name in names if spelling in (name, name.partition(" ")[2])]
            if len(matches) == 1:
                return matches[0]
    raise InputError(f"the sweep has no rule {text!r}; it has {', '.join(names[:8])}")


def _losses(sweep: Ranked, by: str) -> Matrix:
    """Return a loss for each instance and rule. Less is better, and NaN is a run cut short."""
    if by == "gap":
        gaps = np.array([[1.0 if s.gap is None else s.gap for s in row] for row in sweep._scores])
        losses = np.where(gaps > sweep._tolerance, gaps, 0)
    else:
        # Ratios count, and not reaching the bound is worse than any ratio.
        losses = np.minimum(np.log(efforts(sweep, by, "gap")), 1e3)
    is_cut = [[result.status == "interrupted" for result in row] for row in sweep.results]
    return np.where(is_cut, np.nan, losses)


def _tested(one: Vector, other: Vector) -> Record:
    """Count wins, ties and losses between two lists of gaps, and apply Wilcoxon's test."""
    from scipy.stats import wilcoxon

    gains = _with_ties((other - one)[~np.isnan(other - one)])
    p_value = float(wilcoxon(gains[gains != 0]).pvalue) if np.count_nonzero(gains) > 1 else 1.0
    counts = {"wins": gains > 0, "ties": gains == 0, "losses": gains < 0}
    return {**{key: int(mask.sum()) for key, mask in counts.items()}, "p_value": p_value}


def _with_ties(differences: Vector) -> Vector:
    """Make equal the sizes that differ only by rounding, as log 4 − log 2 and log 6 − log 3 do."""
    sizes = np.sort(np.append(0, np.abs(differences)))
    distinct = sizes[np.diff(sizes, prepend=-np.inf) > _ROUNDING]
    places = np.searchsorted(distinct, np.abs(differences), side="right") - 1
    return np.sign(differences) * distinct[places]
