"""Make small seeded instances with awkward costs."""

from itertools import combinations

import numpy as np
from hypothesis import strategies as st

import lagjax
from lagjax._bounds.entry import look_up
from lagjax._bounds.methods import BOUNDS

COSTS = {
    "integer": lambda random, shape: random.integers(1, 100, shape),
    "zero": lambda random, shape: np.zeros(shape),
    "tied": lambda random, shape: random.integers(0, 3, shape),
    "negative": lambda random, shape: random.integers(-50, 20, shape),
    "fractional": lambda random, shape: random.normal(size=shape),
    "tenths": lambda random, shape: random.integers(1, 9, shape) / 10,
    "tiny": lambda random, shape: 1e-9 * random.random(shape),
    "large": lambda random, shape: random.integers(1, 10**9, shape),
    "shifted": lambda random, shape: 10**9 + random.integers(0, 20, shape),
    "mixed": lambda random, shape: random.choice([0.1, 1, 7, 1e9, -1e9 + 0.3], shape),
}
KINDS = "mstcc", "qmstp", "dcmst"


def small(kind, seed, costs="integer", vertices=6, edges=10):
    """Draw a small instance, which may be disconnected or infeasible."""
    random = np.random.default_rng(seed)
    pairs = np.array(list(combinations(range(vertices), 2)))
    ends = random.permuted(random.permutation(pairs)[:edges], axis=1)
    size, draw = len(ends), COSTS[costs]
    common = {"vertices": vertices, "name": f"{kind}-{seed}"}
    if kind == "wcm":
        signs = random.choice([1, 1, -1], size)
        return lagjax.ConnectedMatching(ends, signs * draw(random, size), **common)
    if kind == "kstab":
        k = int(random.integers(1, 5))
        return lagjax.KStableSet(ends[: size // 2 + 2], draw(random, vertices), k, **common)
    if kind == "qmstp":
        return lagjax.QuadraticTree(ends, draw(random, size), draw(random, (size, size)), **common)
    if kind == "dcmst":
        limits = random.choice([1, 2, 2, 2, 2, 3], vertices)
        return lagjax.DegreeTree(ends, draw(random, size), limits, **common)
    share = random.choice([0, 0.1, 0.15, 0.2, 0.4])
    conflicts = [pair for pair in combinations(range(size), 2) if random.random() < share]
    if kind == "tree":
        amounts = random.integers(-3, 9, size)
        sides = {"limits": 3, "budgets": [(amounts, 3 * vertices)], "conflicts": conflicts}
        return lagjax.SpanningTree(ends, draw(random, size), **sides, **common)
    return lagjax.ConflictTree(ends, draw(random, size), conflicts, **common)


@st.composite
def problems(draw, kind):
    vertices = draw(st.sampled_from([6, 6, 5, 5, 4, 3, 2]))
    edges = draw(st.integers(vertices - 1, 11).map(lambda count: 10 + vertices - count))
    return small(
        kind, draw(st.integers(0, 2**32)), draw(st.sampled_from(list(COSTS))), vertices, edges
    )


def rescaled(problem, factor, shift=0):
    weights = factor * problem.weights + shift
    if isinstance(problem, lagjax.QuadraticTree):
        return lagjax.QuadraticTree(problem.edges, weights, factor * problem.pair_costs)
    side = problem.limits if isinstance(problem, lagjax.DegreeTree) else problem.conflicts
    return type(problem)(problem.edges, weights, side)


# Each kind of problem has always offered these methods of `bound`.
OFFERED = {
    "mstcc": ("cuts", "conflicts", "kstab", "ld", "lp", "sdp"),
    "qmstp": ("rlt", "gl", "ax92", "op10", "sec", "forests", "sdp"),
    "tree": ("linear", "rlt", "sdp"),
    "dcmst": ("degree",),
    "kstab": ("kstab", "matching", "lp", "sdp"),
}


def model_of(problem):
    return problem._standard.model


def method_of(name, problem):
    return look_up(model_of(problem), name, BOUNDS)[0]


def with_weights(problem, weights):
    side = getattr(problem, problem._data[-1])
    return type(problem)(problem.edges, weights, side, vertices=problem.num_vertices)
