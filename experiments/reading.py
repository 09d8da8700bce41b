"""Seconds to read the slowest benchmark file of each problem, and generated files of two sizes."""

import tempfile
from functools import partial
from pathlib import Path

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
    seconds, name = max(
        (timing.seconds(partial(lagjax.read, p)), p.name) for p in folder.rglob("*.*")
    )
    return name, seconds


def growth(family: str) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "instance.txt")
        times = []
        for size in SIZES[family]:
            lagjax.write(lagjax.generate(family, **size), path)
            times.append(min(timing.seconds(lambda: lagjax.read(path)) for _ in range(2)))
    return family, *times, times[1] / times[0]


if __name__ == "__main__":
    instances = timing.parser(__doc__, instances=True).parse_args().instances
    timing.print_rows(
        ("file", "s"), (slowest(each) for each in sorted(instances.iterdir()) if each.is_dir())
    )
    timing.print_rows(("family", "s", "ten times the size", "ratio"), map(growth, SIZES))
