"""Run the C++ programs that lagjax is timed against. They need g++, COIN-OR Vol and LEMON."""

import io
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import lagjax

# Each has the first alpha, the least alpha, the alpha interval and the yellow interval.
VOL_SETTINGS = {"defaults": (0.01, 0.001, 80, 2), "LD-davol": (0.1, 0.0001, 50, 4)}

_BUILD = tempfile.TemporaryDirectory()


def trees(num_vertices: int, edges: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return rows (seconds, total cost) for Prim and for Kruskal, over the rows of `costs`."""
    return _run("trees", num_vertices, len(edges), edges.T, len(costs), costs)


def rlt(
    problem: lagjax.QuadraticTree,
    upper_bound: float,
    iterations: int = 5000,
    factor: float = 2,
    patience: float = 500,
) -> np.ndarray:
    """Return rows (seconds, best bound) of the paper's subgradient method, with its defaults."""
    costs = problem.pair_costs + np.diag(problem.weights)
    return _run("rlt", *_graph(problem), costs, upper_bound, iterations, factor, patience)


def volume(problem: Any, settings: tuple, iterations: int = 2000) -> np.ndarray:
    """Return rows (seconds, best bound) of Vol, on the degree limits or the conflicts."""
    if isinstance(problem, lagjax.DegreeTree):
        limits = problem.limits
        rows = problem.edges
        edges = np.arange(problem.num_edges).repeat(2)
    else:
        limits = np.ones(len(problem.conflicts))
        edges = problem.conflicts
        rows = np.arange(len(limits)).repeat(2)
    side = len(limits), rows.size, limits, rows, edges
    return _run("volume", *_graph(problem), problem.weights, *side, settings, iterations)


def momentum(
    problem: lagjax.DegreeTree, weights: np.ndarray, iterations: int, size: float, share: float
) -> np.ndarray:
    """Return a row (seconds, total bound) of momentum steps, over the rows of `weights`."""
    settings = iterations, size, share
    return _run("momentum", *_graph(problem), problem.limits, settings, len(weights), weights)


def _graph(problem: Any) -> tuple:
    return problem.num_vertices, problem.num_edges, problem.edges.T


def _run(name: str, *values: Any) -> np.ndarray:
    data = b"".join(np.asarray(value, np.float64).tobytes() for value in values)
    output = subprocess.run([_build(name)], input=data, capture_output=True, check=True).stdout
    # Vol prints a line of its own when it stops.
    rows = [line for line in output.decode().splitlines() if line[:1].isdigit()]
    return np.loadtxt(io.StringIO("\n".join(rows)), ndmin=2)


@cache
def _build(name: str) -> Path:
    source = Path(__file__).with_name(f"{name}.cpp")
    program = Path(_BUILD.name, name)
    libraries = ["-lVol", "-llemon"] if name == "volume" else []
    flags = ["-O3", "-march=native", "-std=c++17", "-DNDEBUG", "-w"]
    subprocess.run(["g++", *flags, str(source), "-o", str(program), *libraries], check=True)
    return program
