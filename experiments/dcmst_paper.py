"""Repeat Table 1 of Andrade and Freitas (2012), and solve other files and large graphs.

Each gets 60 s. Whether a large one closes depends on the heuristic's luck, so there are four.
The quick mode leaves them out.
"""

from typing import Any

import lagjax
from experiments import published, timing
from experiments.timing import Row


def row(problem: Any, **limits: Any) -> Row:
    result = lagjax.solve(problem, **limits)
    paper = published.table("dcmst").get(result.instance, {}).get("best_upper")
    cells = f"{result.upper_bound:g}", f"{result.gap:.3%}", result.iterations, result.seconds
    return result.instance, f"{paper:g}" if paper else "-", *cells


if __name__ == "__main__":
    options = timing.parser(__doc__, instances=True, quick=True).parse_args()
    problems: list = sorted((options.instances / "dcmst").iterdir())
    seeds = range(0 if options.quick else 4)
    problems += [lagjax.generate("euclidean", 2000, seed=seed) for seed in seeds]
    header = "instance", "published", "lagjax", "gap", "nodes", "s"
    timing.print_rows(header, (row(problem, time_limit=60) for problem in problems))
