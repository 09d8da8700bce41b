"""Time hard starts on one core: MIPLIB 3's pure 0–1 programs, and a tight site.

`lp` gives `bound` 5 s, and holds it against HiGHS's value of the LP. It also times the first
iteration at which `linear` has 99.9% of that. `layout` times `solve` up to its first layout, over
ten seeds. "Wall" includes compilation, with no program stored; reading is left out.
"""

import json
import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

import lagjax
from experiments import timing

NAMES = "air03 harp2 l152lav lseu mitre mod010 nw04 p0033 p0201 p0282 p0548 stein27"
SECONDS = 5
SHARE = 0.999
SEEDS = 10
UTM = 32632  # The sites are in this reference system.


def read(folder: str | Path, name: str) -> lagjax.Model:
    """Return a program as a model that dualises all its rows."""
    model = lagjax.read(Path(folder, f"programs/miplib3/{name}.gz"), blocks="none")
    assert isinstance(model, lagjax.Model)
    return model


def lp_value(model: lagjax.Model) -> float:
    rows = LinearConstraint(model.rows, model.lower, model.upper)
    return milp(model.costs, constraints=rows, bounds=Bounds(0, 1)).fun


def straight_farm(path: Path, capacity: int) -> Any:
    """Return a site whose straight links may not cross each other, an obstacle or the border."""
    import geopandas as gpd
    import shapely

    site = json.loads(path.read_text())
    kinds = ["turbine"] * len(site["turbines"]) + ["substation"] * len(site["substations"])
    points = shapely.points(site["turbines"] + site["substations"])
    border = shapely.Polygon(site["border"])
    outside = border.envelope.buffer(1000).difference(border)
    obstacles = [outside, *map(shapely.Polygon, site["obstacles"])]
    return lagjax.read(
        gpd.GeoDataFrame(
            {"name": [f"P{at}" for at in range(len(kinds))], "kind": kinds},
            geometry=points,
            crs=UTM,
        ),
        roots="kind=substation",
        capacity=capacity,
        no_crossings=True,
        avoid=gpd.GeoDataFrame(geometry=obstacles, crs=UTM),
    )


def lp(folder: str, name: str) -> timing.Row:
    model = read(folder, name)
    value = lp_value(model)
    linear = lagjax.bound(model, "linear", time_limit=SECONDS, heuristic=False)
    has_reached = linear.history >= value - (1 - SHARE) * abs(value)
    seconds = linear.seconds * (has_reached.argmax() + 1) / linear.iterations
    soonest = (seconds, seconds + linear.compile_seconds) if has_reached.any() else ("-", "-")
    default = lagjax.bound(model, time_limit=SECONDS)
    bounds = np.array([linear.lower_bound, default.lower_bound])
    shares = (f"{share:.4%}" for share in 1 - (value - bounds) / abs(value))
    return name, *shares, *soonest


def layout(folder: str, name: str) -> timing.Row:
    farm = straight_farm(Path(folder, f"sites/{name}.json"), capacity=8)
    solve = lagjax.solve  # This imports JAX.
    seconds = []
    for seed in range(SEEDS):
        started = time.perf_counter()
        result = solve(farm, gap=1, seed=seed, time_limit=30)
        seconds.append(time.perf_counter() - started if result.solution else np.inf)
    return name, seconds[0], float(np.median(seconds)), max(seconds)


TABLES: timing.Tables = {
    "lp": (lp, NAMES.split(), "`linear`|the default|99.9% after, s|wall, s"),
    "layout": (layout, ["cazzaro_2022"], "first call, s|median, s|slowest, s"),
}


if __name__ == "__main__":
    os.environ["LAGJAX_CACHE"] = "0"
    timing.tables(__doc__, "experiments.programs", TABLES)
