"""Repeat Tables 1 and 3 of Pereira, Gendreau and da Cunha (2015).

Each cell is the published figure, then ours. `sec` gets a quarter of its published seconds, `sdp`
and the heuristic 5 s, and `solve` 120 s on the rows with at most 150 edges.
"""

from pathlib import Path
from typing import Any

import lagjax
from experiments import published, timing

QUICK_SECONDS = 15


def row(folder: Path, name: str, paper: dict[str, Any], quick: bool) -> list:
    problem = lagjax.read(published.find(folder, name))
    cells = [published.short_name(name)]
    for method in ("ax92", "op10", "rlt", "sec"):
        seconds = paper["sec_seconds"] / 4 if method == "sec" and paper["sec"] else 2
        if not paper[method] or (quick and seconds > QUICK_SECONDS):
            cells.append("-")
            continue
        result = lagjax.bound(problem, method, time_limit=seconds)
        taken = f" ({result.seconds:.0f} s)" if method == "sec" else ""
        cells.append(f"{paper[method]:g} / {result.lower_bound:.2f}{taken}")
    cells.append(f"{lagjax.bound(problem, 'sdp', time_limit=5).lower_bound:.1f}")
    heuristic = lagjax.solve(problem, "heuristic", time_limit=5)
    cells.append(f"{paper['best_upper']:g} / {heuristic.upper_bound:g}")
    if problem.num_edges > 150:
        return [*cells, "-"]
    solved = lagjax.solve(problem, time_limit=120)
    return [*cells, f"{paper['bb_rlt_seconds'] or 'open'} / {solved.seconds:.1f}, {solved.status}"]


if __name__ == "__main__":
    options = timing.parser(__doc__, instances=True, quick=True).parse_args()
    rows = (
        row(options.instances, *each, options.quick) for each in published.table("qmstp").items()
    )
    header = "`ax92`", "`op10`", "`rlt`", "`sec`", "`sdp`", "best tree", "s to prove"
    timing.print_rows(("instance", *header), rows)
