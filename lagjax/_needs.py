"""The least time and memory that each step takes, so that a run can be planned within its limits.

The constants are fitted to `python -m experiments.limits`, and err on the high side. Times are for
one core of the machine in docs/benchmarks.md, and are scaled to the one that runs.
"""

import math
from typing import Any, NamedTuple

from lagjax._errors import InputError
from subproblems import _pace

# Python and XLA come and go by more than this, so a smaller excess is not refused.
_MEMORY_NOISE = 8 * 2**20


class Needs(NamedTuple):
    opening: float  # seconds for the set-up and a first iteration
    closing: float  # seconds for one certification
    memory: float  # bytes at the peak, beside the instance itself

    @property
    def seconds(self) -> float:
        return self.opening + self.closing

    def fits(self, memory: float) -> bool:
        return self.memory <= memory + _MEMORY_NOISE

    def require(self, what: str, memory: float) -> None:
        if not self.fits(memory):
            needed = f"about {math.ceil(self.memory / 2**20):,} MB here"
            raise InputError(f"{what} needs {needed}, and memory is {memory / 2**20:g} MB")


def _needs(opening: float, closing: float, memory: float) -> Needs:
    return Needs(_pace.here(opening), _pace.here(closing), memory)


def nothing(problem: Any) -> Needs:
    return Needs(0, 0, 0)


def degree(problem: Any) -> Needs:
    size = problem.num_edges + 30 * problem.num_vertices
    return _needs(2e-7 * size, 1.3e-7 * size, 130 * size)


def degree_node(problem: Any) -> Needs:
    """A node of the search also works out reduced costs, and splits."""
    bound = degree(problem)
    return bound._replace(opening=bound.opening + 6 * bound.closing)


def conflicts(problem: Any) -> Needs:
    size = problem.num_edges + 30 * problem.num_vertices + len(problem.conflicts) / 2
    return _needs(2e-7 * size, 2e-7 * size, 180 * size)


def cuts(problem: Any) -> Needs:
    size = problem.num_edges
    return _needs(2e-8 * size**2, 1e-5 * size, 6 * size**2 + 2e4 * size)


def stable_sets(problem: Any) -> Needs:
    """The matrices of the conflicts, and a model for SCIP. Its search has a limit of its own."""
    size = len(problem.weights)
    pairs = len(problem._pairs)
    return _needs(5e-9 * size**2 + 1e-7 * pairs, 0, 6e7 + 8 * size**2 + 500 * pairs)


def decomposition(problem: Any) -> Needs:
    """Annealing fills its pool before the first iteration."""
    exact = stable_sets(problem)
    return exact._replace(opening=exact.opening + _pace.here(4e-8 * problem.num_edges**2))


def matching(problem: Any) -> Needs:
    return _needs(2e-6 * problem.num_edges, 0, 1000 * problem.num_edges)


def connected_matching(problem: Any) -> Needs:
    size = problem.num_edges + problem.num_vertices
    return _needs(1e-5 * size, 0, 6e7 + 5000 * size)


def reformulation(problem: Any) -> Needs:
    """Each edge has a row of costs, and a tree under them."""
    entries = problem.num_edges**2
    steps = problem.num_edges * problem.num_vertices**2
    opening = 1.2e-7 * entries + 1e-9 * steps
    closing = 1.4e-7 * entries + 1.7e-8 * steps
    return _needs(opening, closing, 120 * entries)


def sec(problem: Any) -> Needs:
    """Each pair of adjacent edges has them."""
    rows = reformulation(problem)
    degrees = problem._degrees(slice(None))
    pairs = float((degrees * (degrees - 1) // 2).sum())
    closing = pairs * (7e-8 * problem.num_edges + 1.5e-8 * problem.num_vertices**2)
    block = min(pairs, 4096) * (60 * problem.num_edges + 100 * problem.num_vertices)
    own = _needs(closing / 8, closing, block + 300 * pairs)
    return Needs(*(one + other for one, other in zip(rows, own, strict=True)))


def forests(problem: Any) -> Needs:
    """It lists up to all the sets of n − 1 edges."""
    most = math.comb(problem.num_edges, min(problem._count, problem.num_edges // 2))
    return Needs(0, 0, 500 * min(most, 10**6))


def semidefinite(problem: Any) -> Needs:
    """It starts and ends with an eigendecomposition in float64."""
    size = len(problem.weights)
    closing = 2.6e-10 * size**3 + 2.5e-7 * size**2
    return _needs(1.6 * closing, closing, 200 * size**2)


def preprocessing(problem: Any) -> Needs:
    size = problem.num_edges
    probes = min(size**2 / 2, 2**15)
    return _needs(
        2e-8 * size**2, 0, 20 * size**2 + 2 * probes * size + 200 * len(problem.conflicts)
    )


def local_search(problem: Any) -> Needs:
    """For degree limits a matrix of cuts, and otherwise one over all pairs of edges."""
    if problem.kind == "dcmst":
        entries = 8 * min(problem.num_vertices, 5000) ** 2
        return _needs(2e-7 * problem.num_edges + 1e-8 * entries, 0, 4 * entries)
    size = len(problem.weights)
    return _needs(3e-8 * size**2, 0, 40 * size**2)
