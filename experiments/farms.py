"""Solve wind farms beside OptiWindNet, on that tool's links, with one core and 60 s each.

PYTHON is that of an environment with `optiwindnet==0.3.2`. FOLDER keeps its farms and its results,
so a second run repeats only lagjax. The peer counts with its best bound and its best layout of
three solvers, and the first that proves a case ends it. Both stop at a gap of 0.01%.
Compilation is left out, and so is the peer's warm start. The farms are evenly spaced by size among
those of 30 to 175 turbines, without the six on which lagjax was tuned.
"""

import json
import os
import subprocess
from itertools import combinations, product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lagjax
from experiments import timing

SECONDS = 60
GAP = 1e-4
CAPACITIES = 6, 10
TUNED = "borssele", "horns", "hornsea2", "london", "ormonde", "thanet"
PEER = Path(__file__).with_name("baselines") / "farm_peer.py"


def problem_of(path: Path, capacity: int) -> lagjax.SpanningTree:
    farm = json.loads(path.read_text())
    edges = np.array(farm["edges"])
    pairs = [pair for clique in farm["crossings"] for pair in combinations(clique, 2)]
    return lagjax.SpanningTree(
        edges[:, :2], edges[:, 2], roots=farm["roots"], capacity=capacity, conflicts=pairs
    )


def chosen(folder: Path) -> dict[str, int]:
    """Pick the farms, and return each one's number of turbines."""
    sizes = {path.stem: json.loads(path.read_text())["roots"][0] for path in folder.glob("*.json")}
    fitting = (name for name, size in sizes.items() if 30 <= size <= 175 and name not in TUNED)
    ranked = sorted(fitting, key=lambda name: (sizes[name], name))
    places = np.linspace(0, len(ranked) - 1, 20).round().astype(int)
    return {ranked[place]: sizes[ranked[place]] for place in places}


def by_peer(python: str, folder: Path, name: str, capacity: int) -> tuple[float, float]:
    """Return the peer's best lower and upper bounds."""
    lower = 0.0
    upper = np.inf
    for backend in ("gscip", "cp_sat", "highs"):
        kept = folder / f"{name}-{capacity}.{backend}"
        if not kept.exists():
            core = min(os.sched_getaffinity(0))
            words = "taskset", "-c", core, python, PEER, "solve", name, capacity, backend, SECONDS
            kept.write_text(subprocess.check_output(list(map(str, words)), text=True))
        bound, cost, _ = json.loads(kept.read_text().splitlines()[-1])
        lower = max(lower, bound)
        upper = min(upper, cost)
        if lower >= (1 - GAP) * upper:
            break
    return lower, upper


def by_lagjax(path: str, capacity: str) -> list[object]:
    result = lagjax.solve(problem_of(Path(path), int(capacity)), time_limit=SECONDS, gap=GAP)
    return [result.lower_bound, result.upper_bound, result.seconds, result.compile_seconds]


class Outcome(NamedTuple):
    """What the two solvers reached on one farm at one capacity."""

    farm: str
    turbines: int
    capacity: int
    cost: float
    gap: float
    seconds: float
    compile_seconds: float
    peer_cost: float
    peer_gap: float


def outcome_of(python: str, folder: Path, name: str, size: int, capacity: int) -> Outcome:
    """Solve one case with both tools, and check that neither contradicts the other's bound."""
    lower, upper, seconds, compile_seconds = timing.on_cores(
        1, "experiments.farms", folder / f"{name}.json", capacity
    )
    bound, cost = by_peer(python, folder, name, capacity)
    assert lower <= cost * (1 + 1e-9) and bound <= upper * (1 + 1e-6)
    by_us = upper, 1 - lower / upper, seconds, compile_seconds
    return Outcome(name, size, capacity, *by_us, cost, 1 - bound / cost)


def row(case: Outcome) -> timing.Row:
    by_us = f"{case.cost:.1f}", f"{case.gap:.3%}", case.seconds, case.compile_seconds
    by_them = f"{case.peer_cost:.1f}", f"{case.peer_gap:.3%}"
    return case.farm, case.turbines, case.capacity, *by_us, *by_them


def summary(cases: list[Outcome]) -> list[timing.Row]:
    """Return a row for each tool: its proofs, its largest gap, and how often it is the cheaper."""
    costs = np.array([(case.cost, case.peer_cost) for case in cases])
    gaps = np.array([(case.gap, case.peer_gap) for case in cases])
    proved = (gaps <= GAP * (1 + 1e-6)).sum(axis=0)
    cheaper = (costs < (1 - 1e-9) * costs[:, ::-1]).sum(axis=0)
    return [
        (tool, f"{proved[at]} of {len(cases)}", f"{gaps[:, at].max():.2%}", cheaper[at])
        for at, tool in enumerate(["lagjax", "OptiWindNet"])
    ]


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("python", nargs="?")
    parser.add_argument("folder", nargs="?", type=Path)
    options = parser.parse_args()
    if options.child:
        return print(json.dumps(by_lagjax(*options.child)))
    folder = options.folder
    folder.mkdir(exist_ok=True)
    if not any(folder.glob("*.json")):
        subprocess.run([options.python, PEER, "export", folder], check=True)
    cases = product(chosen(folder).items(), CAPACITIES)
    outcomes = [outcome_of(options.python, folder, *farm, capacity) for farm, capacity in cases]
    header = "tool|proved to 0.01%|largest gap|cases where its layout is cheaper"
    timing.print_rows(header.split("|"), summary(outcomes))
    header = "farm|turbines|capacity|layout|gap|s|compiling, s|peer's layout|its gap"
    timing.print_rows(header.split("|"), map(row, outcomes))


if __name__ == "__main__":
    main()
