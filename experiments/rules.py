"""Choose each method's default rule on generated instances, and check it on the real files.

A sweep with successive halving finds each rule's best setting on the generated instances. Those
winners and the built-in defaults then run on both sets. The figures are mean gaps to the best
bound that any of them found.
"""

from pathlib import Path
from typing import Any, NamedTuple

import lagjax
from experiments import timing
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
    families: list[dict[str, Any]]
    pattern: str  # of the real files
    spaces: list[str] = SPACES


# The methods that call a host oracle are slow, so only the two leading rules are tuned for them.
CASES = {
    "conflicts": Case(CONFLICTS, "mstcc/zhang/z50-200-???.*"),
    "degree": Case(DEGREES, "*/*100_*"),
    "rlt": Case(QUADRATIC, "qmstp/n015d[01][06][07]*"),
    "cuts": Case(CONFLICTS, "mstcc/zhang/z50-200-???.*"),
    "op10": Case(QUADRATIC, "qmstp/n015d[01][06][07]*"),
    "sec": Case(SMALL, "qmstp/n015d033*", SPACES[:2]),
    "ld": Case(CONFLICTS[:1], "mstcc/zhang/z50-200-???.*", SPACES[:2]),
}
ITERATIONS = 1000


def rows(folder: Path, method: str) -> list[Row]:
    families, pattern, spaces = CASES[method]
    generated = [lagjax.generate(**family, seed=seed) for family in families for seed in range(2)]

    def sweep(problems: list, rules: Any, **options: Any) -> lagjax.Sweep:
        return lagjax.sweep(problems, rules, method, iterations=ITERATIONS, **options)

    winners = [str(sweep(generated, space, halving=True).best) for space in spaces]
    default = lagjax.bound(generated[0], method, iterations=1).rule
    rules = [default, "momentum", *winners]
    made, real = (
        sweep(each, rules).ranking() for each in (generated, sorted(folder.glob(pattern)))
    )
    checks = {row["rule"]: row for row in real}
    return [
        (method, f"`{row['rule']}`", *_cells(row), *_cells(checks[row["rule"]])) for row in made
    ]


def _cells(row: dict[str, Any]) -> tuple[str, str]:
    everywhere = row["reached"] == row["instances"]
    return f"{row['mean_gap']:.3%}", f"{row['mean_iterations_to_best']:.0f}" if everywhere else "-"


if __name__ == "__main__":
    parser = timing.parser(__doc__, instances=True)
    parser.add_argument("--methods", nargs="+", choices=CASES, default=list(CASES))
    given = parser.parse_args()
    header = "method", "rule", "generated: gap", "iterations to 0.1%", "real: gap", "iterations"
    timing.print_rows(
        header, (row for each in given.methods for row in rows(given.instances, each))
    )
