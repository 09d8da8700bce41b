"""Time the kstab oracle under each option, on the conflict graphs of generated instances."""

import time
from typing import cast

import lagjax
from experiments import timing
from subproblems.kstab import Oracle

LIMIT = 10
OPTIONS: list[dict] = [
    {},
    {"cuts": "odd-cycles"},
    {"cuts": "unsuitable"},
    {"cuts": "unsuitable-exact"},
    {"branching": "balas-yu"},
]
INSTANCES = [("zhang1", 50, 200, 900), ("zhang1", 100, 500, 2800), ("carrabs", 25, 120, 800)]


def row(family: str, vertices: int, edges: int, conflicts: int) -> list:
    problem = lagjax.generate(family, vertices, edges=edges, conflicts=conflicts)
    cells: list = [problem.name]
    for options in OPTIONS:
        started = time.perf_counter()
        oracle = Oracle(
            edges, cast(lagjax.ConflictTree, problem).conflicts, vertices - 1, **options
        )
        finished = oracle.solve(problem.weights, time_limit=LIMIT).finished
        cells.append(time.perf_counter() - started if finished else f"over {LIMIT}")
    return cells


if __name__ == "__main__":
    timing.parser(__doc__).parse_args()
    header = ["instance", *("".join(options.values()) or "default" for options in OPTIONS)]
    timing.print_rows(header, (row(*instance) for instance in INSTANCES))
