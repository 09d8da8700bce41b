import numpy as np
import pyscipopt
from pyscipopt import quicksum


def bin_packing(seed: int, items: int = 120, bins: int = 60) -> pyscipopt.Model:
    """Draw a bin packing as Falkenauer (1996) did: sizes from 20 to 100, and bins of 150."""
    sizes = np.random.default_rng(seed).integers(20, 101, items).tolist()
    scip = pyscipopt.Model(f"bins{seed}")
    used = [scip.addVar(f"y_{at}", "B", obj=1) for at in range(bins)]
    holds = [[scip.addVar(f"x_{item}_{at}", "B") for at in range(bins)] for item in range(items)]
    for item, own in enumerate(holds):
        scip.addCons(quicksum(own) == 1, f"item_{item}")
    for at in range(bins):
        load = quicksum(size * own[at] for size, own in zip(sizes, holds, strict=True))
        scip.addCons(load <= 150 * used[at], f"capacity_{at}")
    return scip


def p_median(seed: int, points: int = 100, medians: int = 10) -> pyscipopt.Model:
    """Draw a capacitated p-median problem in the style of Osman and Christofides (1994)."""
    random = np.random.default_rng(seed)
    places = random.integers(1, 101, (points, 2))
    distances = np.linalg.norm(places[:, None] - places[None], axis=2).astype(int).tolist()
    demands = random.integers(1, 21, points).tolist()
    room = int(sum(demands) / medians / 0.88)
    scip = pyscipopt.Model(f"medians{seed}")
    is_open = [scip.addVar(f"y_{at}", "B") for at in range(points)]
    serves = [
        [scip.addVar(f"x_{point}_{at}", "B", obj=own) for at, own in enumerate(line)]
        for point, line in enumerate(distances)
    ]
    for point, own in enumerate(serves):
        scip.addCons(quicksum(own) == 1, f"point_{point}")
    for at in range(points):
        load = quicksum(demand * own[at] for demand, own in zip(demands, serves, strict=True))
        scip.addCons(load <= room * is_open[at], f"capacity_{at}")
    scip.addCons(quicksum(is_open) == medians, "medians")
    return scip
