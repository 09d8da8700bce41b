"""Repeat Samer and Urrutia (2015): preprocessing, the root LP and branch-and-cut.

The search gets 600 s, or in the quick mode 20 s on the graphs of up to 300 edges.
"""

import time
from pathlib import Path
from typing import Any

import lagjax
from experiments import published, timing
from experiments.timing import Row


def row(folder: Path, name: str, paper: dict[str, Any], seconds: float) -> Row:
    problem = lagjax.read(published.find(folder, name))
    started = time.perf_counter()
    smaller = lagjax.preprocess(problem).problem
    spent = time.perf_counter() - started
    if smaller is None:
        return name, "infeasible", spent, "-", "-", paper["status"], "infeasible", "-"
    lp = lagjax.bound(problem, "lp", time_limit=seconds).lower_bound
    result = lagjax.solve(problem, "branch-and-cut", time_limit=seconds)
    published_bounds = f"{paper['best_lower']:g} to {paper['best_upper'] or '∞'}"
    our_bounds = f"{result.lower_bound:g} to {result.upper_bound or '∞'}"
    size = f"{smaller.num_edges}, {len(smaller.conflicts)}"
    return (
        name,
        size,
        spent,
        f"{paper['lp_2015']:g}",
        f"{lp:.1f}",
        published_bounds,
        our_bounds,
        result.seconds,
    )


if __name__ == "__main__":
    options = timing.parser(__doc__, instances=True, quick=True).parse_args()
    rows = (
        row(options.instances, name, paper, 20 if options.quick else 600)
        for name, paper in published.table("mstcc").items()
        if name.startswith(("z50", "z100-300") if options.quick else "z")
        or paper["status"] == "infeasible"
    )
    header = "edges, conflicts left", "s", "published LP", "`lp`", "published", "lagjax", "s"
    timing.print_rows(("instance", *header), rows)
