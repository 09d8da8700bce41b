"""Time reading the slowest benchmark file of each problem, and generated files of two sizes."""

import json
import re
import resource
import sys
import tempfile
import warnings
from functools import partial
from itertools import product, starmap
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


OPTIONS: dict[str, dict] = {
    "ernst": {"max_degree": 3},
    "cmst": {"capacity": 5},
    "tsplib": {"problem": "tsp"},
    **{name: {"problem": name} for name in ("scp", "gap", "qap")},
}
FOLDERS = "mstcc", "qmstp", "dcmst", "wcm", "cables", *OPTIONS


def slowest(folder: Path) -> Row:
    read = partial(lagjax.read, **OPTIONS.get(folder.name, {}))
    paths = (path for path in folder.rglob("*") if path.is_file() and path.suffix != ".cbl")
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
    """Time a CSV with named vertices and fractional costs, and give this process's peak memory."""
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


def write_roads(path: Path, segments: int) -> None:
    """Write the edges of a triangulation as roads, each with a bend."""
    import geopandas
    import shapely
    from scipy.spatial import Delaunay

    random = np.random.default_rng(0)
    points = 5e5 + 4e4 * random.random((segments // 3 + 10, 2))
    corners = Delaunay(points).simplices
    edges = np.unique(np.sort(corners[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2)), axis=0)[:segments]
    ends = points[edges]
    bends = ends.mean(axis=1) + random.normal(0, 30, (len(edges), 2))
    lines = shapely.linestrings(np.stack([ends[:, 0], bends, ends[:, 1]], axis=1))
    data = {"highway": "track", "osmid": range(len(edges))}
    frame = geopandas.GeoDataFrame(data, geometry=lines, crs=25832)
    frame.to_crs(4326 if path.suffix == ".geojson" else 25832).to_file(path)


def roads(name: str, segments: int) -> Row:
    """Time reading roads in a new process, with the import of the libraries."""
    with tempfile.TemporaryDirectory() as folder:
        write_roads(path := Path(folder, name), segments)
        return name, f"{segments:,}", *timing.on_cores(1, "experiments.reading", path)


def read_roads(path: str) -> Row:
    seconds = timing.seconds(lambda: lagjax.read(path, problem="tree"))
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return seconds, peak and int(peak[1]) // 1024


if __name__ == "__main__":
    options = timing.parser(__doc__, instances=True).parse_args()
    instances = options.instances
    warnings.simplefilter("ignore")
    if options.child:
        print(json.dumps(read_roads(*options.child)))
        sys.exit()
    timing.print_rows(("edges of a CSV", "s", "MB"), map(table, (10**5, 10**6)))
    cases = product(("r.gpkg", "r.shp", "r.geojson"), (10**5, 4 * 10**5))
    timing.print_rows(("roads", "segments", "s", "MB"), starmap(roads, cases))
    timing.print_rows(
        ("slowest file of its kind", "s"), (slowest(instances / each) for each in FOLDERS)
    )
    timing.print_rows(("family", "s", "ten times the size, s", "ratio"), map(growth, SIZES))
