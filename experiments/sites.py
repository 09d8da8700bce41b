"""Route cable layouts on real sites beside OptiWindNet, with one core and 60 s for each.

PYTHON is that of an environment with `optiwindnet==0.3.2`. FOLDER keeps its sites and the lines
that it draws, so a second run repeats only lagjax. The tables are:

- `trees` and `strings`: 15 sites that lagjax was not tuned on, at two capacities. They are all
  those with obstacles, and others that are evenly spaced by size. lagjax keeps 50 m of clearance,
  and its 60 s include routing but not compilation. The peer keeps no clearance, and counts with the
  shortest layout of its routers, each of which gets 60 s. Both lengths are of the drawn lines.
- `routing`: the seconds to read and route 150 turbines among 20 obstacles. It needs no peer.
- `moving`: a loop that moves the turbines of each site that has about 50, and solves by `quick`.
"""

import json
import os
import subprocess
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

import lagjax
from experiments import timing

SECONDS = 60
GAP = 1e-4
CAPACITIES = 6, 10
CLEARANCE = 50
SITES = 15
TUNED = "borkum2", "cazzaro_2022", "horns", "kustzuid", "revolution", "yunlin"
PEER = Path(__file__).with_name("baselines") / "farm_peer.py"
MOVES = 10  # The loop makes this many moves.
STEP = 20  # A move has this standard deviation along each axis, in metres.

Site = dict[str, Any]


def problem_of(site: Site, capacity: int, **options: Any) -> lagjax.SpanningTree:
    """Read a site's points as a table, with these options."""
    points = pd.DataFrame(np.vstack([site["turbines"], site["substations"]]), columns=["x", "y"])
    points["name"] = points.index
    roots = range(len(site["turbines"]), len(points))
    return lagjax.read(
        points, problem="tree", roots=roots, capacity=capacity, no_crossings=True, **options
    )


def rules_of(site: Site) -> dict[str, Any]:
    """Return the options that route the links within a site's border."""
    obstacles = list(map(shapely.Polygon, site["obstacles"])) or None
    lease = shapely.Polygon(site["border"])
    return {"inside": lease, "avoid": obstacles, "clearance": CLEARANCE, "route": True}


def length_of(lines: list[Any]) -> float:
    return sum(shapely.LineString(line).length for line in lines)


def sites_in(folder: Path) -> dict[str, Site]:
    """Load the sites that lagjax was not tuned on, with the smallest first."""
    paths = (path for path in folder.glob("*.json") if path.stem not in TUNED)
    sites = {path.stem: json.loads(path.read_text()) for path in paths}
    return dict(sorted(sites.items(), key=lambda item: (len(item[1]["turbines"]), item[0])))


# These functions compare with the peer.


def chosen(sites: dict[str, Site]) -> list[str]:
    """Pick all the sites with obstacles, and others of 30 to 175 turbines, evenly by size."""
    blocked = [name for name, site in sites.items() if site["obstacles"]]
    others = [name for name, site in sites.items() if 30 <= len(site["turbines"]) <= 175]
    others = [name for name in others if name not in blocked]
    places = np.linspace(0, len(others) - 1, SITES - len(blocked)).round().astype(int)
    return [*blocked, *(others[place] for place in places)]


def by_peer(python: str, folder: Path, name: str, capacity: int, table: str) -> float:
    """Return the length of the peer's shortest layout. Its strings also count as trees."""
    kept = folder / f"{name}-{capacity}.drawn"
    if not kept.exists():
        core = min(os.sched_getaffinity(0))
        words = "taskset", "-c", core, python, PEER, "draw", name, capacity, SECONDS
        kept.write_text(subprocess.check_output(list(map(str, words)), text=True))
    drawn = json.loads(kept.read_text().splitlines()[-1])
    routers = [router for router in drawn if table == "trees" or router.startswith("radial")]
    return min(length_of(drawn[router]) for router in routers)


def by_lagjax(table: str, path: str, capacity: str) -> list[float]:
    """Route, solve and verify one case. Return the drawn length, the gap and the seconds."""
    site = json.loads(Path(path).read_text())
    started = time.perf_counter()
    problem = problem_of(site, int(capacity), strings=table == "strings", **rules_of(site))
    routing = time.perf_counter() - started
    result = lagjax.solve(problem, time_limit=SECONDS - routing, gap=GAP)
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "layout.csv"))
        lagjax.verify(problem, Path(folder, "layout.csv"))
    assert result.routes and result.gap is not None
    return [length_of(result.routes), result.gap, routing + result.seconds]


def compare(python: str, folder: Path, table: str) -> None:
    """Run both tools on every case. Print a summary, and then a row for each case."""
    sites = sites_in(folder)
    rows = []
    gaps = []
    differences = []
    for name, capacity in product(chosen(sites), CAPACITIES):
        path = folder / f"{name}.json"
        length, gap, seconds = timing.on_cores(1, "experiments.sites", table, path, capacity)
        peer = by_peer(python, folder, name, capacity, table)
        gaps.append(gap)
        differences.append(length / peer - 1)
        case = name, len(sites[name]["turbines"]), capacity
        by_us = f"{length:.0f}", f"{gap:.3%}", seconds
        rows.append((*case, *by_us, f"{peer:.0f}", f"{differences[-1]:+.3%}"))
    totals = summary(np.array(gaps), np.array(differences))
    timing.print_rows(list(totals), [list(totals.values())])
    header = "site|turbines|capacity|length|gap|s|peer's length|difference"
    timing.print_rows(header.split("|"), rows)


def summary(gaps: np.ndarray, differences: np.ndarray) -> dict[str, object]:
    """Count the cases by lagjax's gap, and by how its length differs from the peer's."""
    return {
        "cases": len(gaps),
        "lagjax is shorter": (differences < -1e-5).sum(),
        "equal to 0.001%": (abs(differences) <= 1e-5).sum(),
        "longer": (differences > 1e-5).sum(),
        "longer by over 0.1%": (differences > 1e-3).sum(),
        "range of the difference": f"{differences.min():+.2%} to {differences.max():+.2%}",
        "proved to 0.01%": (gaps <= GAP).sum(),
        "gap under 1%": (gaps < 0.01).sum(),
        "largest gap": f"{gaps.max():.2%}",
    }


# These functions time the routing.


def invented_site(seed: int, corners: int) -> Site:
    """Scatter 150 turbines and 20 obstacles with so many corners over a lease with bays."""
    random = np.random.default_rng(seed)

    def star(centre: Any, radius: float, count: int, roughness: float) -> Any:
        angles = 2 * np.pi * (np.arange(count) + random.random()) / count
        radii = radius * random.uniform(1 - roughness, 1, (count, 1))
        return centre + radii * np.column_stack([np.cos(angles), np.sin(angles)])

    border = star(0, 12_000, 30, 0.3)
    obstacles = [
        star(centre, 700, corners, 2 / corners) for centre in random.uniform(-7e3, 7e3, (20, 2))
    ]
    free = shapely.Polygon(border).difference(shapely.union_all(shapely.polygons(obstacles)))
    points: list[Any] = []
    while len(points) < 151:
        point = random.uniform(-12e3, 12e3, 2)
        if shapely.contains_xy(free, *point) and all(np.hypot(*point - p) > 700 for p in points):
            points.append(point)
    return {
        "turbines": points[1:],
        "substations": points[:1],
        "border": border,
        "obstacles": obstacles,
    }


def routing_row(seed: str, corners: str) -> timing.Row:
    """Time the first reading in this process, which also loads SciPy's graph routines."""
    site = invented_site(int(seed), int(corners))
    return seed, corners, timing.seconds(lambda: problem_of(site, 8, **rules_of(site)))


# This function times a loop that moves the turbines.


def moving_row(path: str, routed: str) -> timing.Row:
    """Move the turbines again and again, and start each layout from the one before.

    A step's time includes reading. Its layout is held against the lower bound of a full search.
    """
    site = json.loads(Path(path).read_text())
    random = np.random.default_rng(0)
    options: dict[str, Any] = {"clearance": CLEARANCE, "route": True} if routed == "yes" else {}
    problem = problem_of(site, 8, **options)
    result = lagjax.solve(problem, time_limit=20, gap=1e-3)
    cold = lagjax.solve(problem, "quick")
    assert cold.upper_bound and result.lower_bound
    from_nothing = f"{cold.upper_bound / result.lower_bound - 1:.2%}", cold.seconds
    steps = []
    for _ in range(MOVES):
        site["turbines"] += random.normal(0, STEP, np.shape(site["turbines"]))
        started = time.perf_counter()
        problem = problem_of(site, 8, **options)
        result = lagjax.solve(problem, "quick", start=result)
        seconds = time.perf_counter() - started
        bound = lagjax.solve(problem, time_limit=2, gap=2e-3, start=result).lower_bound
        assert result.upper_bound and bound
        steps.append((1000 * seconds, result.upper_bound / bound - 1))
    milliseconds, excess = np.transpose(steps)
    warm = float(np.median(milliseconds)), float(milliseconds.max()), f"{excess.max():.2%}"
    return Path(path).stem, routed, *warm, *from_nothing


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("python", nargs="?")
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--only", choices=["trees", "strings", "routing", "moving"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.child:
        table, *arguments = options.child
        rows: dict[str, Any] = {"routing": routing_row, "moving": moving_row}
        return print(
            json.dumps(rows[table](*arguments) if table in rows else by_lagjax(table, *arguments))
        )

    if options.only in (None, "routing"):
        cases = product(range(3), (6, 32))
        measured = (timing.on_cores(1, "experiments.sites", "routing", *case) for case in cases)
        timing.print_rows(["seed", "corners of an obstacle", "s"], measured)
    if options.only == "routing":
        return None
    folder = options.folder
    folder.mkdir(exist_ok=True)
    if not any(folder.glob("*.json")):
        subprocess.run([options.python, PEER, "sites", folder], check=True)
    if options.only in (None, "moving"):
        names = (
            name for name, site in sites_in(folder).items() if 49 <= len(site["turbines"]) <= 51
        )
        loops = product((folder / f"{name}.json" for name in names), ("no", "yes"))
        measured = (timing.on_cores(1, "experiments.sites", "moving", *loop) for loop in loops)
        header = "site|routed|median ms|most ms|most above the bound|with no start|s"
        timing.print_rows(header.split("|"), measured)
    for table in ("trees", "strings"):
        if options.only in (None, table):
            compare(options.python, folder, table)


if __name__ == "__main__":
    main()
