"""Draw the headline comparisons as one chart, from the tables that `experiments.report` wrote."""

from pathlib import Path
from typing import NamedTuple


class Comparison(NamedTuple):
    """One line of the chart, and the two columns of times in a benchmark's first table."""

    label: str
    benchmark: str
    peer_column: str
    lagjax_column: str


COMPARISONS = [
    Comparison("The rlt bound\nagainst C++, tuned", "rlt", "tuned C++, s", "lagjax to that, s"),
    Comparison(
        "Batches of small exact solutions\nagainst CP-SAT",
        "exact-batches",
        "CP-SAT, ms",
        "`solve`, ms",
    ),
    Comparison("Batches of tree bounds\nagainst Vol with LEMON", "volume", "Vol, s", "lagjax, s"),
    Comparison("Bounds on large set covers\nagainst HiGHS", "covers", "HiGHS, s", "lagjax, s"),
    Comparison("Programs with blocks\nagainst GCG", "block-proofs", "GCG", "lagjax"),
    Comparison("Small MIPLIB programs\nagainst SCIP", "exact-programs", "SCIP, s", "lagjax, s"),
]


def speed_ups(table: str, comparison: Comparison) -> list[float]:
    """Return the peer's time divided by lagjax's, for each row in which both have a time."""
    header, _, *rows = (line[2:-2].split(" | ") for line in table.splitlines())
    columns = header.index(comparison.peer_column), header.index(comparison.lagjax_column)
    ratios = []
    for row in rows:
        try:
            peer, lagjax = (float(row[at].removesuffix(" s").replace(",", "")) for at in columns)
        except ValueError:
            continue  # A solver that proves nothing has its two bounds in the cell.
        ratios.append(peer / lagjax)
    return ratios


def draw(tables: dict[str, list[str]], path: Path) -> None:
    """Draw a dot for each row of each comparison that has been measured, and save the picture."""
    from matplotlib.figure import Figure

    measured = [each for each in COMPARISONS if tables[each.benchmark]]
    figure = Figure(figsize=(8, 1.2 + 0.55 * len(measured)), layout="constrained")
    axes = figure.subplots()
    for line, comparison in enumerate(measured):
        ratios = speed_ups(tables[comparison.benchmark][0], comparison)
        colours = ["tab:blue" if ratio >= 1 else "tab:red" for ratio in ratios]
        axes.scatter(ratios, [line] * len(ratios), c=colours, alpha=0.7, zorder=2)
    axes.axvline(1, color="black", linewidth=1)
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set_xlabel("The other solver's time ÷ lagjax's, on one core, compilation aside")
    axes.set_yticks(range(len(measured)), [each.label for each in measured])
    axes.margins(y=0.1)
    axes.invert_yaxis()
    axes.set_title("Each dot is a row of a table. Right of the line, lagjax is faster.", size=11)
    axes.grid(color="0.9")
    figure.savefig(path, dpi=110)
