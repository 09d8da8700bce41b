"""Time this installation beside another, on a short version of each main benchmark.

The two take turns, each in a process of its own, and the least time of each counts. `outcome` is
the sum of the bounds. Under an iteration or node limit it shows whether results have changed.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import lagjax
from experiments import kstab, published, scaling, timing, trees
from experiments.timing import Row

Measure = Callable[[Path], tuple[float, float]]  # A measure gives the seconds, and the outcome.

EXAMPLES = Path(__file__).parent.parent / "examples"
CP1 = "n0{}C010c001Q010q001s-3i1"
BARE: dict[str, Any] = {"preprocess": False, "heuristic": False}


def total(results: Any) -> float:
    return sum(result.lower_bound or 0 for result in results)


def bounding(source: Any, method: str | None, **options: Any) -> Measure:
    """Return a measure of the wall time of a whole call, once it is compiled."""

    def measure(folder: Path) -> tuple[float, float]:
        run = partial(lagjax.bound, _problems(folder, source), method, **options)
        outcome = total(run())
        return timing.seconds(run), outcome

    return measure


def solving(source: Any, method: str | None = None, **options: Any) -> Measure:
    def measure(folder: Path) -> tuple[float, float]:
        results = [lagjax.solve(each, method, **options) for each in _problems(folder, source)]
        return sum(result.seconds for result in results), total(results)

    return measure


def commanding(*arguments: Any) -> Measure:
    def measure(folder: Path) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as cache:
            times = [timing.command(cache, *arguments, folder=EXAMPLES) for _ in range(3)]
        return min(times[1:]), 0

    return measure


def reading(folder: Path) -> tuple[float, float]:
    names = "CMST_100_1980_137145_1051", CP1.format("30d100"), "dcmst200_1", "lymphoma"
    paths = [published.find(folder, name) for name in names]
    return timing.fastest(lambda: [lagjax.read(path) for path in paths], 2), 0


def _problems(folder: Path, source: Any) -> list:
    """Return the problems of some patterns of names, or of a family's settings and a count."""
    if isinstance(source, str):
        paths = (path for name in source.split() for path in sorted(folder.rglob(f"{name}.*")))
        return [lagjax.read(path) for path in paths]
    settings, count = source
    return [lagjax.generate(**settings, seed=seed) for seed in range(count)]


def _batch(method: str) -> Measure:
    source = scaling.BATCHES[method], 200
    return bounding(source, method, rule=scaling.ENDLESS, iterations=300, preprocess=False)


FIGURES: dict[str, Measure] = {
    "trees, sparse": lambda _: trees.jax_row(300, 1000),
    "trees, dense": lambda _: trees.jax_row(50, 1225),
    "rlt": bounding(CP1.format("25d*"), "rlt", iterations=400, threads=1, heuristic=False),
    "degree files": bounding("tb1ct* dcmst*", "degree", iterations=400, **BARE),
    "conflicts files": bounding("CMST_[57]*", "conflicts", iterations=400, **BARE),
    **{f"batch of {method}": _batch(method) for method in scaling.BATCHES},
    "degree, n = 2000": bounding(({"family": "euclidean", "vertices": 2000}, 1), "degree"),
    "op10": bounding(CP1.format("25d0*"), "op10", iterations=300),
    "sec": bounding(CP1.format("25d033"), "sec", iterations=300),
    "sdp, m = 300": bounding(CP1.format("25d100"), "sdp", iterations=200),
    "sdp, m = 800": bounding("z200-800-9588", "sdp", iterations=70, **BARE),
    "cuts": bounding("z100-300-897 z50-200-995", "cuts", iterations=3000, threads=1),
    "lp": bounding("z100-300-897 z50-200-995", "lp", threads=1),
    "ld": bounding("z50-200-597", "ld", iterations=3000),
    "kstab oracle": lambda _: (timing.seconds(partial(kstab.row, *kstab.INSTANCES[2])), 0),
    "solve qmstp": solving(CP1.format("25d033"), nodes=10**6),
    "solve mstcc": solving("z50-200-[1-5]?? CMST_25_120_*", nodes=10**6),
    "solve dcmst": solving("tb1ct* dcmst100_? dcmst200_1", nodes=10**6),
    "solve wcm": solving("25e8* 723a1* MWCS*-500-* lymphoma", nodes=10**6),
    "reading": reading,
    "start-up": commanding("bound", "degrees.txt"),
    "sweep": commanding("sweep", "degrees.txt", "--rule", "volume:alpha=0.01..1/64"),
}


def measured(python: str, folder: Path, names: list[str]) -> dict[str, tuple[float, float]]:
    """Run the measures in a copy of these scripts, so that `python` imports its own lagjax."""
    with tempfile.TemporaryDirectory() as place:
        for part in (Path(__file__).parent, EXAMPLES):
            shutil.copytree(part, Path(place, part.name))
        command = [python, "-m", __spec__.name, "--child", str(folder.resolve()), *names]
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        return json.loads(subprocess.check_output(command, cwd=place, env=environment))


def row(name: str, folder: Path, other: str, turns: int) -> Row:
    pythons = [other, sys.executable] * turns
    runs = [measured(python, folder, [name])[name] for python in pythons]
    other_time, their_outcome = min(runs[::2])
    our_time, outcome = min(runs[1::2])
    change = "same" if outcome == their_outcome else f"{outcome / their_outcome - 1:+.1e}"
    return name, other_time, our_time, our_time / other_time, change


if __name__ == "__main__":
    parser = timing.parser(__doc__, instances=True)
    parser.add_argument("other", nargs="?", help="the Python of the other installation")
    parser.add_argument("--only", default="", help="a pattern for the figures' names")
    parser.add_argument("--turns", type=int, default=2)
    options = parser.parse_args()
    if options.child:
        print(
            json.dumps({name: FIGURES[name](Path(options.child[0])) for name in options.child[1:]})
        )
    else:
        names = [name for name in FIGURES if re.search(options.only, name)]
        rows = (row(name, options.instances, options.other, options.turns) for name in names)
        timing.print_rows(("figure", "other s", "this s", "this ÷ other", "outcome"), rows)
