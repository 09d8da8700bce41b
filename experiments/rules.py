"""Choose each method's default rule on generated instances, and check it on the real files.

A sweep with successive halving finds each rule's best setting on the generated instances. Those
winners, `bundle` as it comes and the method's default then run on both sets. The figures are mean
gaps to the best bound that any of them found. Tours and assignments are tuned on other files.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import lagjax
from experiments import timing
from experiments.capacities import farm
from experiments.covers import random_cover
from experiments.timing import Row

SPACES = [
    "momentum:size=0.1..3/4,momentum=0.8,0.9,0.95,0.98,reach=7,15",
    "volume:alpha=0.01..1/4,factor=0.01,0.1,reds=10,30",
    "subgradient:factor=0.25..2/4,patience=10,30",
    "deflected:factor=0.25..2/4,patience=10,30",
    "diminishing:size=0.3..30/4,power=0.5,0.8",
    "adam:learning_rate=0.001..0.3/8",
]
CONFLICTS: list[dict[str, Any]] = [
    {"family": "zhang1", "vertices": 60, "edges": 240, "conflicts": 1000},
    {"family": "carrabs", "vertices": 50, "edges": 250, "conflicts": 1000},
]
QUADRATIC = [{"family": family, "vertices": 15} for family in ("cp1", "cp3", "op3")]
DEGREES = [{"family": family, "vertices": 100} for family in ("euclidean", "hamiltonian")]
SMALL = [{"family": family, "vertices": 12, "density": 0.67} for family in ("cp1", "cp3")]


class Case(NamedTuple):
    method: str
    tuning: Callable[[], list[Any]] | str  # A text is a pattern of files.
    pattern: str  # This matches the real files.
    spaces: list[str] = SPACES
    reading: dict[str, Any] | None = None


def made(families: list[dict[str, Any]]) -> Callable[[], list[Any]]:
    return lambda: [lagjax.generate(**each, seed=seed) for each in families for seed in range(2)]


def covers() -> list[Any]:
    return [random_cover(200, 1000, 0.03, seed) for seed in range(3)]


def farms() -> list[Any]:
    return [farm(40, seed, capacity=7) for seed in range(2)]


ZHANG = "mstcc/zhang/z50-200-???.*"
# The methods that call a host oracle are slow, so only the two leading rules are tuned for them.
CASES = {
    "conflicts": Case("conflicts", made(CONFLICTS), ZHANG),
    "degree": Case("degree", made(DEGREES), "*/*100_*"),
    "rlt": Case("rlt", made(QUADRATIC), "qmstp/n015d[01][06][07]*"),
    "cuts": Case("cuts", made(CONFLICTS), ZHANG),
    "op10": Case("op10", made(QUADRATIC), "qmstp/n015d[01][06][07]*"),
    "tours": Case(
        "linear",
        "*/[er][ia][lt][79]*.tsp*",
        "*/[klc][rih]*1[03][05].tsp*",
        reading={"problem": "tsp"},
    ),
    "knapsacks": Case("linear", "gap/?05100*", "gap/?10200*", reading={"problem": "gap"}),
    "covers": Case("linear", covers, "*/scp[4d]1*", reading={"problem": "scp"}),
    "capacity": Case("capacity", farms, "cmst/T?40-1*", SPACES[:2], {"capacity": 10}),
    "sec": Case("sec", made(SMALL), "qmstp/n015d033*", SPACES[:2]),
    "ld": Case("ld", made(CONFLICTS[:1]), ZHANG, SPACES[:2]),
}
ITERATIONS = 1000


def rows(folder: Path, name: str) -> list[Row]:
    method, tuning, pattern, spaces, reading = CASES[name]

    def files(pattern: str) -> list[Any]:
        return [lagjax.read(path, **reading or {}) for path in sorted(folder.glob(pattern))]

    def sweep(problems: list, rules: Any, **options: Any) -> lagjax.Sweep:
        return lagjax.sweep(
            problems, rules, method, iterations=ITERATIONS, heuristic=False, **options
        )

    generated = files(tuning) if isinstance(tuning, str) else tuning()
    winners = [str(sweep(generated, space, halving=True).best) for space in spaces]
    rules = ["default", "bundle", *winners]
    tuned, real = (sweep(each, rules).ranking() for each in (generated, files(pattern)))
    checks = {row["rule"]: row for row in real}
    return [(name, f"`{row['rule']}`", *_cells(row), *_cells(checks[row["rule"]])) for row in tuned]


def _cells(row: dict[str, Any]) -> tuple[str, str]:
    effort = "-"
    if row["reached"] == row["instances"]:
        effort = f"{row['mean_iterations_to_best']:.0f} in {row['mean_seconds_to_best']:.2g} s"
    return f"{row['mean_gap']:.4%}", effort


if __name__ == "__main__":
    parser = timing.parser(__doc__, instances=True)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args()
    header = "method", "rule", "generated: gap", "iterations to 0.1%", "real: gap", "iterations"
    timing.print_rows(
        header, (row for each in options.cases for row in rows(options.instances, each))
    )
