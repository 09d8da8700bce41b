"""Set the default method beside each single one, at equal time, on Zhang's type 1 instances."""

import math
import re
from typing import Any

import lagjax
from experiments import published, timing
from experiments.timing import Row

METHODS = "cuts", "kstab", "ld", "lp", "sdp"


def row(path: Any, seconds: float, methods: list[str]) -> Row:
    results = [lagjax.bound(path, method, time_limit=seconds) for method in (None, *methods)]
    bounds = [math.inf if r.status == "infeasible" else r.lower_bound for r in results]
    behind = 1 - bounds[0] / max(bounds) if bounds[0] < max(bounds) else 0
    return results[0].instance, results[0].method, *(f"{b:.0f}" for b in bounds), f"{behind:.2%}"


if __name__ == "__main__":
    parser = timing.parser(__doc__, instances=True)
    parser.add_argument("--seconds", type=float, default=50)
    parser.add_argument("--only", default="", help="a pattern for the instances' names")
    parser.add_argument("--methods", nargs="+", default=METHODS)
    options = parser.parse_args()
    names = [n for n in published.table("mstcc") if n[0] == "z" and re.search(options.only, n)]
    timing.print_rows(
        ("instance", "chose", "default", *options.methods, "behind the best"),
        (
            row(published.find(options.instances, name), options.seconds, options.methods)
            for name in names
        ),
    )
