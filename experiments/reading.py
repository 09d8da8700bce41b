"""Seconds to read the slowest benchmark file of each problem, and generated files of two sizes."""

import resource
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import lagjax
from experiments import timing
from experiments.timing import Row

# The second of each pair is ten times as long.
SIZES: dict[str, list[dict]] = {
    "carrabs": [{"vertices": 200, "edges": 4000, "conflicts": c} for c in (130_000, 1_300_000)],
    "cp1": [{"vertices": 60, "edges": edges} for edges in (400, 1265)],
    "euclidean": [{"vertices": vertices} for vertices in (400, 1265)],
}


def slowest(folder: Path) -> Row:
    read = partial(lagjax.read, max_degree=3 if folder.name == "ernst" else None)
    paths = filter(Path.is_file, folder.rglob("*"))
    seconds, name = max((timing.seconds(partial(read, path)), path.name) for path in paths)
    return name, seconds


def growth(family: str) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "instance.txt")
        times = []
        for size in SIZES[family]:
            lagjax.write(lagjax.generate(family, **size), path)
            times.append(min(timing.seconds(lambda: lagjax.read(path)) for _ in range(2)))
    return family, *times, times[1] / times[0]


def table(edges: int) -> Row:
    """A CSV with named vertices and fractional costs. The memory is this process's peak."""
    random = np.random.default_rng(0)
    size = edges // 10
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "edges.csv")
        with path.open("w") as file:
            file.write("from,to,cost\n")
            for edge in random.permutation(edges):
                tail, step = divmod(edge, 10)
                file.write(
                    f"site {tail},site {(tail + 2**step) % size},{100 * random.random():.3f}\n"
                )
        seconds = min(timing.seconds(lambda: lagjax.read(path, max_degree=3)) for _ in range(2))
    return f"{edges:,}", seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


if __name__ == "__main__":
    instances = timing.parser(__doc__, instances=True).parse_args().instances
    warnings.filterwarnings("ignore", ".*read as")
    timing.print_rows(("edges of a CSV", "s", "MB"), map(table, (10**5, 10**6)))
    timing.print_rows(
        ("file", "s"), (slowest(each) for each in sorted(instances.iterdir()) if each.is_dir())
    )
    timing.print_rows(("family", "s", "ten times the size", "ratio"), map(growth, SIZES))
