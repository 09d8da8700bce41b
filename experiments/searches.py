"""Time `solve` on the qmstp files, on one core: with certificates, or beside another lagjax.

With OTHER, the Python of another installation, it times the files of up to 20 vertices and the
sparse ones of 25 that the other proves in between 2 s and a minute. Otherwise it proves the rows
of qmstp.csv that match `--only`, with a certificate and without, and verifies each.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import lagjax
from experiments import published, timing
from experiments.timing import Row

SOLVE = """
import json, sys, lagjax
results = [lagjax.solve(path, threads=1, time_limit=60) for path in sys.argv[1:]]
print(json.dumps([(each.seconds, each.iterations, each.status) for each in results]))
"""
FILES = "n015*", "n020d0*", "n020d100C100c001Q010*", "n025d033*"
LEAST_SECONDS = 2


def solved_by(python: str, paths: list[Path]) -> list[tuple[float, int, str]]:
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    command = [python, "-P", "-c", SOLVE, *map(str, paths)]
    return json.loads(subprocess.check_output(command, env=environment))


def beside(folder: Path, other: str) -> list[Row]:
    paths = [path for pattern in FILES for path in sorted(folder.glob(f"qmstp/{pattern}"))]
    runs = zip(paths, solved_by(other, paths), solved_by(sys.executable, paths), strict=True)
    rows = [
        (
            path.name[:20],
            other_run[0],
            other_run[1],
            this_run[0],
            this_run[1],
            other_run[0] / this_run[0],
        )
        for path, other_run, this_run in runs
        if other_run[0] > LEAST_SECONDS and other_run[2] == this_run[2] == "optimal"
    ]
    mean = float(np.exp(np.mean(np.log([row[-1] for row in rows]))))
    return [*rows, ("geometric mean", "", "", "", "", mean)]


def certified(path: Path, seconds: float, *, alone: bool) -> Row:
    problem = lagjax.read(path)
    result = lagjax.solve(problem, threads=1, time_limit=seconds, certificate=True)
    plain = [] if alone else [lagjax.solve(problem, threads=1, time_limit=seconds).seconds]
    with tempfile.TemporaryDirectory() as folder:
        proof = Path(folder, "proof.npz")
        saving = timing.seconds(lambda: result.save_certificate(proof))
        checking = timing.seconds(lambda: lagjax.verify(problem, proof))
        size = proof.stat().st_size / 1e6
    paper = published.table("qmstp")[problem.name]
    is_open = paper["status"] == "open"
    published_outcome = (
        f"{paper['sec']:g} to {paper['best_upper']:g}"
        if is_open
        else f"proved in {paper['bb_rlt_seconds']:,.0f} s"
    )
    return (
        published.short_name(problem.name),
        published_outcome,
        f"{result.lower_bound:g}",
        f"{result.upper_bound:g}",
        result.iterations,
        *plain,
        result.seconds + saving,
        size,
        checking,
    )


if __name__ == "__main__":
    parser = timing.parser(__doc__, instances=True)
    parser.add_argument("other", nargs="?", metavar="OTHER")
    parser.add_argument("--only", default="n020d067", help="a pattern for the rows' names")
    parser.add_argument("--seconds", type=float, default=1200)
    parser.add_argument("--alone", action="store_true", help="only with a certificate")
    options = parser.parse_args()
    if options.other:
        header = "instance", "other s", "nodes", "this s", "nodes", "other ÷ this"
        timing.print_rows(header, beside(options.instances, options.other))
    else:
        names = [name for name in published.table("qmstp") if re.search(options.only, name)]
        paths = (published.find(options.instances, name) for name in names)
        times = *([] if options.alone else ["s"]), "s with a proof", "its MB", "`verify`, s"
        timing.print_rows(
            ("instance", "published", "lower bound", "best tree", "nodes", *times),
            (certified(path, options.seconds, alone=options.alone) for path in paths),
        )
