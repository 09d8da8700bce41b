"""Repeat the kstab, LP and decomposition bounds of Samer and Haugland (2022).

Bounds are rounded up, as in the paper. The published LP is the larger of its and the 2015 paper's.
`ld` gets a quarter of the published seconds, and at least 10.
"""

import math
import re
from pathlib import Path
from typing import Any, cast

import lagjax
from experiments import published, timing
from experiments.timing import Row

QUICK = r"CMST_25_|z50-|z100-300-448|z100-500-1247$"
FINISHED = 3600  # LD-davol had this limit, in seconds.


def rounded(result: lagjax.Result) -> Any:
    return result.status if result.lower_bound is None else math.ceil(result.lower_bound)


def kstab(problem: lagjax.ConflictTree) -> Any:
    """Bound the stable set alone, since for a tree `bound` never goes below the plain tree."""
    reduction = lagjax.preprocess(problem)
    if (smaller := reduction.problem) is None:
        return "infeasible"
    stable = lagjax.KStableSet(smaller.conflicts, smaller.weights, smaller.num_vertices - 1)
    result = lagjax.bound(stable, "kstab", time_limit=10)
    return result.status if result.lower_bound is None else rounded(result) + int(reduction.offset)


def row(folder: Path, name: str, paper: dict[str, Any]) -> Row:
    problem = lagjax.read(published.find(folder, name))
    limit = max(paper["ld_seconds"] / 4, 10)
    cuts = lagjax.bound(problem, "cuts", time_limit=10)
    lp = lagjax.bound(problem, "lp")
    ld = lagjax.bound(problem, "ld", time_limit=limit)
    best_lp = math.ceil(max(paper["lp_2022"] or 0, paper["lp_2015"] or 0))
    figures = (paper[key] for key in ("kstab", "ld", "ld_seconds"))
    published_cells = ("-" if figure is None else f"{figure:.0f}" for figure in figures)
    return (
        name,
        next(published_cells),
        kstab(cast(lagjax.ConflictTree, problem)),
        best_lp,
        rounded(lp),
        rounded(cuts),
        *published_cells,
        rounded(ld),
        ld.seconds,
    )


if __name__ == "__main__":
    options = timing.parser(__doc__, instances=True, quick=True).parse_args()
    rows = [
        (options.instances, name, paper)
        for name, paper in published.table("mstcc").items()
        if paper["ld"] and paper["ld_seconds"] < FINISHED
        if re.match(QUICK if options.quick else "", name)
    ]
    simpler = "published kstab", "`kstab`", "published LP", "`lp`", "`cuts`"
    header = *simpler, "LD-davol", "its s", "`ld`", "its s"
    timing.print_rows(("instance", *header), (row(*each) for each in rows))
