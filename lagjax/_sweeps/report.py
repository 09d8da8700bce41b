"""Write a sweep as one HTML page, which loads nothing and runs no script."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from itertools import chain

from lagjax._api.result import Result
from lagjax._util.display import Record, printable, ranking_rows, winner_flags
from lagjax.plot._charts import Ranked
from lagjax.plot._drawing import Panel, image, sweep_panels

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: left }
th { position: sticky; top: 0; background: white }
img { width: 34rem; max-width: 100% }
div { max-height: 26rem; overflow: auto }
code { background: #eee; padding: .15rem .35rem }
"""
_MOST_CURVES = 12


def html_report(sweep: Ranked) -> str:
    """Write a sweep's ranking, pictures and runs as one page that needs no other file."""
    ranking = sweep.ranking()
    winner = winner_flags(ranking[0]) if ranking else "none: no run ended with a bound"
    software = "; ".join(
        dict.fromkeys(row["versions"] for row in sweep._records if row["versions"])
    )
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>lagjax sweep</title>',
        '<meta name="viewport" content="width=device-width"><link rel="icon" href="data:,">',
        f"<style>{_STYLE}</style><h1>Sweep of {len(sweep.rules)} rules</h1>",
        f"<p><b>Note: {_text(sweep._interruption)}.</b></p>" if sweep.interrupted else "",
        f"<p>Best: <code>{_text(winner)}</code></p><h2>Ranking</h2>",
        f"<p>Gaps are to each instance's best bound. A run within {100 * sweep._tolerance:g}% of"
        " it has reached it.</p>",
        _table(*ranking_rows(ranking)),
        "<h2>Pictures</h2>",
        *(_picture(panel) for panel in sweep_panels(sweep, _MOST_CURVES)),
        "<h2>Runs</h2>",
        _table(
            ("instance", "rule", "status", "lower bound", "upper bound", "iterations"),
            map(_run, sweep._records, chain.from_iterable(sweep.results)),
        ),
        f"<p>{_text(software)}</p></html>",
    ]
    return "\n".join(parts)


def _run(record: Record, result: Result) -> Sequence[object]:
    """Return the cells of one run's row."""
    status = ": ".join(filter(None, (record["status"], record["message"])))
    lower, upper, _ = result._shown
    return record["instance"], record["contender"], status, lower, upper, record["iterations"]


def _picture(panel: Panel) -> str:
    """Draw a panel as an HTML image with the picture inside it."""
    data = base64.b64encode(image([panel], "svg")).decode()
    return f'<img alt="{_text(panel.func.__name__)}" src="data:image/svg+xml;base64,{data}">'


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Write an HTML table, with its texts escaped."""

    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    return f"<div><table>{line('th', header)}{''.join(line('td', r) for r in rows)}</table></div>"


def _text(value: object) -> str:
    return escape(printable(str(value)))
