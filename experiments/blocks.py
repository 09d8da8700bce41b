"""Solve integer programs from files, beside SCIP and GCG. Each row is a process on one core.

`roots` holds the bound after half a second against the Dantzig–Wolfe bound, which column generation
with HiGHS finds. `proofs`, `generated` and `miplib` give each solver `BLOCKS_SECONDS`, by default
60. No solver gets a `.dec` file. Seconds leave out reading and compilation, and "wall" has both,
with no program stored. `reading` times a file of a million entries, and `kernels` the two forms of
a knapsack. GCG runs if `GCG_PYTHON` names a Python that has it; see `baselines/gcg_peer.py`.
"""

import gzip
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pyscipopt
from pyscipopt import quicksum
from scipy import sparse
from scipy.optimize import linprog

import lagjax
from experiments import timing
from experiments.programs import lp_value
from experiments.timing import Row
from subproblems.compilation import compiled
from subproblems.oracles import guesses

FILES = "N1C1W4_M.BPP TEST0055 gap8_4.txt p1250-2 p2050-1.txt strong_s_75_15_14"
GENERATED = "bins11 bins12 bins13 medians11 medians12 medians13"  # These seeds were not tuned on.
MIPLIB = "air03 gt2 harp2 l152lav lseu mitre mod010 nw04 p0033 p0201 p0282 p0548 stein27"
SECONDS = float(os.environ.get("BLOCKS_SECONDS", 60))
SHARE = 0.999


def bin_packing(seed: int, items: int = 120, bins: int = 60) -> pyscipopt.Model:
    """Draw a bin packing as Falkenauer (1996) did: sizes from 20 to 100, and bins of 150."""
    sizes = np.random.default_rng(seed).integers(20, 101, items).tolist()
    scip = pyscipopt.Model(f"bins{seed}")
    used = [scip.addVar(f"y_{at}", "B", obj=1) for at in range(bins)]
    holds = [[scip.addVar(f"x_{item}_{at}", "B") for at in range(bins)] for item in range(items)]
    for item, line in enumerate(holds):
        scip.addCons(quicksum(line) == 1, f"item_{item}")
    for at in range(bins):
        load = quicksum(size * line[at] for size, line in zip(sizes, holds, strict=True))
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
        [scip.addVar(f"x_{point}_{at}", "B", obj=entry) for at, entry in enumerate(line)]
        for point, line in enumerate(distances)
    ]
    for point, entry in enumerate(serves):
        scip.addCons(quicksum(entry) == 1, f"point_{point}")
    for at in range(points):
        load = quicksum(demand * entry[at] for demand, entry in zip(demands, serves, strict=True))
        scip.addCons(load <= room * is_open[at], f"capacity_{at}")
    scip.addCons(quicksum(is_open) == medians, "medians")
    return scip


@contextmanager
def file_of(folder: str, name: str) -> Iterator[Path]:
    """Yield the path of a benchmark's file, or of a generated one, under a name that SCIP takes."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, f"{name}.mps")
        if name in FILES.split():
            path = Path(folder, f"programs/gcg/{name}.lp")
        elif name in MIPLIB.split():
            packed = Path(folder, f"programs/miplib3/{name}.gz")
            path.write_bytes(gzip.decompress(packed.read_bytes()))
        else:
            family = bin_packing if name.startswith("bins") else p_median
            family(int(name[-2:])).writeProblem(str(path), verbose=False)
        yield path


def read(path: Path) -> lagjax.Model:
    model = lagjax.read(path)
    assert isinstance(model, lagjax.Model)
    return model


def dantzig_wolfe(model: lagjax.Model) -> float:
    """Solve the master LP by column generation. Equal blocks have their columns in common."""
    standard = model._standard
    costs = standard.model.weights
    oracle = standard.model.oracle
    labels = oracle.block_labels
    assert labels is not None and labels.min() >= 0
    has_upper = model.upper < np.inf
    has_lower = model.lower > -np.inf
    rows = sparse.csc_array(sparse.vstack([model.rows[has_upper], -model.rows[has_lower]]))
    limits = np.append(model.upper[has_upper], -model.lower[has_lower])
    groups: dict[bytes, list[np.ndarray]] = {}
    for variables in (np.flatnonzero(labels == label) for label in range(labels.max() + 1)):
        block_rows = oracle.as_rows()
        assert block_rows
        inner = block_rows.matrix[:, variables]
        used = np.diff(inner.indptr) > 0
        parts = costs[variables], rows[:, variables].toarray(), inner.data, block_rows.limits[used]
        groups.setdefault(b"".join(part.tobytes() for part in parts), []).append(variables)
    counts = np.array([len(each) for each in groups.values()])

    # The first columns break a row at a high price, so that the LP has a solution.
    columns = list(-np.eye(len(limits)))
    prices = [10 * np.abs(costs).sum()] * len(limits)
    owners = [-1] * len(limits)
    seen: set[tuple[int, bytes]] = set()
    parts_of = [rows[:, variables] for variables, *_ in groups.values()]

    def add_columns(multipliers: np.ndarray, thresholds: np.ndarray) -> bool:
        """Add each block's best answer that is below its threshold. Tell whether any is."""
        reduced = costs + multipliers @ rows
        point = np.bincount(oracle.cheapest(reduced), minlength=len(costs))
        before = len(columns)
        for number, (variables, *_) in enumerate(groups.values()):
            is_new = (key := (number, point[variables].tobytes())) not in seen
            if is_new and reduced[variables] @ point[variables] < thresholds[number] - 1e-7:
                seen.add(key)
                columns.append(parts_of[number] @ point[variables])
                prices.append(costs[variables] @ point[variables])
                owners.append(number)
        return len(columns) > before

    # Columns from near a good bound's multipliers save most of the rounds, and change no result.
    start = lagjax.bound(model, "linear", heuristic=False, iterations=5000).multipliers
    assert start is not None
    near = np.maximum(np.append(start[has_upper], -start[has_lower]), 0)
    for noise in np.random.default_rng(0).normal(1, 0.03, (200, len(near))):
        add_columns(near * noise, np.full(len(counts), np.inf))
    while True:
        convexity = np.array(owners) == np.arange(len(counts))[:, None]
        master = linprog(prices, sparse.csr_array(np.array(columns).T), limits, convexity, counts)
        if not add_columns(-master.ineqlin.marginals, master.eqlin.marginals):
            return float(standard.values_for(master.fun))


def bound_of(model: lagjax.Model, result: lagjax.Result) -> float:
    return (result.upper_bound if model.maximise else result.lower_bound) or 0.0


def seconds_to(model: lagjax.Model, best: float) -> float:
    """Time the bound up to its first iteration that is within the share of the best bound."""
    history = lagjax.bound(model, "linear", time_limit=SECONDS / 6, heuristic=False).history
    if not np.any(is_near := np.abs(history - best) <= (1 - SHARE) * abs(best)):
        return np.inf
    return lagjax.bound(
        model, "linear", iterations=int(is_near.argmax()) + 1, heuristic=False
    ).seconds


def outcome(bound: float, cost: float, seconds: float) -> str:
    """Give the seconds of a proof, or else the two bounds. All the costs here are whole."""
    if abs(cost - bound) < 1 - 1e-6:
        return f"{seconds:.3g} s"
    return f"{np.ceil(bound - 1e-6):.10g} to {f'{cost:.10g}' if abs(cost) < 1e19 else 'none'}"


def by_lagjax(path: Path) -> Row:
    started = time.perf_counter()
    model = read(path)
    result = lagjax.solve(model, time_limit=SECONDS)
    cost = result.lower_bound if model.maximise else result.upper_bound
    summary = outcome(bound_of(model, result), np.inf if cost is None else cost, result.seconds)
    return summary, round(time.perf_counter() - started)


def by_scip(path: Path) -> str:
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.setParam("limits/time", SECONDS)
    seconds = timing.seconds(scip.optimize)
    return outcome(scip.getDualbound(), scip.getPrimalbound(), seconds)


def by_gcg(path: Path, nodes: int = -1) -> list[float] | None:
    """Return GCG's bound, cost and seconds; or None if it is not there, fails or overruns."""
    if not (python := os.environ.get("GCG_PYTHON")):
        return None
    script = Path(__file__).parent / "baselines/gcg_peer.py"
    command = [python, "-P", str(script), str(path), str(SECONDS), str(nodes)]
    try:
        printed = subprocess.check_output(command, text=True, timeout=2 * SECONDS)
    except subprocess.SubprocessError:
        return None
    return list(json.loads(printed.splitlines()[-1]))


def root_row(folder: str, name: str) -> Row:
    with file_of(folder, name) as path:
        model = read(path)
        gcg = by_gcg(path, nodes=1)
    best = dantzig_wolfe(model)
    brief = bound_of(model, lagjax.bound(model, "linear", time_limit=0.5, heuristic=False))
    share = f"{1 - abs(brief / best - 1):.3%}"
    peer = f"{gcg[2]:.3g} s for {gcg[0]:.6g}" if gcg else "-"
    return name, f"{best:.6g}", share, seconds_to(model, best), peer


def proof_row(folder: str, name: str) -> Row:
    with file_of(folder, name) as path:
        cells = by_lagjax(path)
        gcg = by_gcg(path)
        return name, *cells, by_scip(path), outcome(*gcg) if gcg else "-"


def miplib_row(folder: str, name: str) -> Row:
    with file_of(folder, name) as path:
        cells = by_lagjax(path)
        plain = lagjax.read(path, blocks="none")
        assert isinstance(plain, lagjax.Model)
        blocks = read(path)._statistics()["blocks"]
        return name, blocks, f"{lp_value(plain) + plain.constant:.8g}", *cells, by_scip(path)


def reading_row(_: str, name: str) -> Row:
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, f"medians.{name}")
        p_median(0, 707, 70).writeProblem(str(path), verbose=False)
        started = time.perf_counter()
        model = read(path)
        seconds = time.perf_counter() - started
    entries = model.oracle.arguments["rows"].nnz
    return name, f"{entries:,}", model._statistics()["blocks"], seconds


def kernel_row(folder: str, name: str) -> Row:
    """Time the same knapsacks as tables and as listed diagrams, under a bound's own prices."""
    with file_of(folder, name) as path:
        model = read(path)
    tables = model._standard.model.oracle
    rows = tables.as_rows()
    assert rows
    # A block that has its row twice is no single inequality, and has the same diagram.
    twice = sparse.csr_array(sparse.vstack([rows.matrix] * 2))
    easy = lagjax.oracles.blocks(twice, np.tile(rows.lower_limits, 2), np.tile(rows.limits, 2))
    listed = easy._oracle(tables.size)
    multipliers = lagjax.bound(model, "linear", heuristic=False).multipliers
    prices = model._standard.model.weights + multipliers @ model.rows
    times = []
    for lanes in 1, 16:
        costs = np.tile(prices[:, None], lanes).astype(np.float32)
        none = np.zeros(costs.shape, bool)
        for oracle in tables, listed:
            call = partial(compiled(guesses), oracle.traced((0, len(costs))), costs, (none, none))
            times.append(timing.fastest(call, 20))
    return name, times[1] / times[0], times[3] / times[2]


SOLVERS = "lagjax|its wall, s|SCIP"
TABLES: timing.Tables = {
    "roots": (
        root_row,
        (FILES + " " + GENERATED).split(),
        "Dantzig–Wolfe bound|share after 0.5 s|seconds to 99.9%|GCG's root",
    ),
    "proofs": (proof_row, FILES.split(), f"{SOLVERS}|GCG"),
    "generated": (proof_row, GENERATED.split(), f"{SOLVERS}|GCG"),
    "miplib": (miplib_row, MIPLIB.split(), f"blocks|LP|{SOLVERS}"),
    "reading": (reading_row, ["mps", "lp"], "entries|blocks|seconds"),
    "kernels": (kernel_row, ["gap8_4.txt", "p2050-1.txt"], "times as slow, in 1 lane|in 16 lanes"),
}

if __name__ == "__main__":
    os.environ["LAGJAX_CACHE"] = "0"
    timing.tables(__doc__, "experiments.blocks", TABLES)
