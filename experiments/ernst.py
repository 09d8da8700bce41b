"""Run `bound` and `solve` on the dcmst set of Krishnamoorthy, Ernst and Sharaiha.

For each file and degree limit, `bound` gets 2 s and is compared with a long run in float64.
`solve` gets 20 s. The script fails if either contradicts a published value.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import lagjax
from experiments import published, timing
from experiments.timing import Row

BOUND_SECONDS = 2
SOLVE_SECONDS = 20


def contradicts(result: lagjax.Result, listed: dict[str, Any]) -> bool:
    if result.lower_bound is None or result.lower_bound > listed["best_upper"]:
        return True
    return result.upper_bound is not None and result.upper_bound < listed["best_lower"]


def row(folder: Path, listed: dict[str, Any]) -> Row:
    problem = lagjax.read(
        folder / "ernst" / listed["instance"], max_degree=int(listed["max_degree"])
    )
    quick = lagjax.bound(problem, time_limit=BOUND_SECONDS)
    endless = "momentum:tolerance=0"
    converged = lagjax.bound(problem, rule=endless, iterations=20_000, dtype="float64")
    solved = lagjax.solve(problem, time_limit=SOLVE_SECONDS)
    for result in (quick, converged, solved):
        if contradicts(result, listed):
            raise SystemExit(f"{result} contradicts {listed}")
    return (
        problem.name,
        int(listed["max_degree"]),
        f"{listed['best_lower']:g} to {listed['best_upper']:g}",
        f"{1 - (quick.lower_bound or 0) / (converged.lower_bound or 1):.3%}",
        f"{solved.lower_bound:g} to {solved.upper_bound:g}",
        solved.status,
        solved.iterations,
        solved.seconds,
    )


if __name__ == "__main__":
    parser = timing.parser(__doc__, instances=True)
    parser.add_argument("--only", default="", help="a pattern for name,limit, such as 'str.*,2'")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*: read as")  # These files have no header.
    wanted = [
        listed
        for listed in published.rows("ernst")
        if re.search(options.only, f"{listed['instance']},{listed['max_degree']:g}")
    ]
    header = "instance", "limit", "published", "`bound` short by", "`solve`", "status", "nodes", "s"
    timing.print_rows(header, (row(options.instances, listed) for listed in wanted))
