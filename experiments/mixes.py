"""Run `solve` on generated mixes of constraints, beside the models of `experiments.peers`.

Each solver has a process of its own on one core, and 60 s or as many as the variable PEERS_SECONDS
says. `--large` instead gives `solve` two large sparse networks, until its gap is 1%.
"""

import json
import time

import lagjax
from experiments import peers, timing
from experiments.scaling import peak_megabytes
from experiments.timing import Row

FAMILIES = "limits-conflicts", "limits-budget", "two-budgets", "mixed"
SIZES = 30, 60, 100, 200
LARGE = {"limits-conflicts-budget": (10_000, 60), "limits": (100_000, 120)}


def runs_of(solver: str) -> list[tuple[float, float]]:
    """Run one solver on all the networks. Their seeds were fixed before any tuning."""
    problems = (lagjax.generate(family, size, seed=size) for family in FAMILIES for size in SIZES)
    return list(map(peers.SOLVERS[solver], problems))


def large(family: str) -> Row:
    """Solve one large network, and count compilation in its seconds."""
    vertices, limit = LARGE[family]
    problem = lagjax.generate(family, vertices, edges=5 * vertices)
    started = time.perf_counter()
    result = lagjax.solve(problem, time_limit=limit, gap=0.01)
    gap = "no tree" if result.gap is None else f"{result.gap:.2%}"
    return problem.name, result.status, gap, time.perf_counter() - started, peak_megabytes()


def compare() -> None:
    runs = {solver: timing.on_cores(1, __spec__.name, solver) for solver in peers.SOLVERS}
    for results in zip(*runs.values(), strict=True):
        assert len({round(value) for _, value in results if value}) <= 1, "the optima differ"
    header = "solver", "proved", f"geometric mean of seconds, shifted by {peers.SHIFT:g}"
    timing.print_rows(
        header, ((solver, *peers.summary(outcomes)) for solver, outcomes in runs.items())
    )


if __name__ == "__main__":
    parser = timing.parser(__doc__)
    parser.add_argument("--large", action="store_true", help="the two large networks")
    options = parser.parse_args()
    if options.child:
        print(json.dumps((large if options.child[0] in LARGE else runs_of)(options.child[0])))
    elif options.large:
        rows = (timing.on_cores(2, __spec__.name, family) for family in LARGE)
        timing.print_rows(("instance", "status", "gap", "s", "MB"), rows)
    else:
        compare()
