"""Costs unlike those of the benchmark files, on which a shortcut is likely to fail."""

from collections.abc import Callable

import numpy as np

from lagjax._generators.random_graphs import Draw
from lagjax._problems import ConflictTree, DegreeTree, QuadraticTree, TreeProblem

Shape = Callable[[Draw], np.ndarray]

_CONFLICT_SHARE = 0.04
_DEGREE_LIMIT = 3


def hubs(draw: Draw) -> np.ndarray:
    """The product of the ends' sizes, so that all the cheap edges meet in a few vertices."""
    return draw.random.integers(1, 100, draw.num_vertices)[draw.edges].prod(axis=1)


def clusters(draw: Draw) -> np.ndarray:
    """Distances between points in tight groups, so that no cheap edge joins two groups."""
    size = draw.num_vertices
    centres = draw.random.uniform(0, 10_000, (max(round(size**0.5 / 1.5), 2), 2))
    homes = draw.random.integers(len(centres), size=size)
    return np.rint(draw.lengths(centres[homes] + draw.random.normal(0, 30, (size, 2))))


def spread(draw: Draw) -> np.ndarray:
    """Log-normal, over about ten orders of magnitude."""
    return np.ceil(10_000 * draw.random.lognormal(0, 4, len(draw.edges)))


def with_limits(draw: Draw, shape: Shape) -> TreeProblem:
    planted = np.bincount(draw.edges[draw.planted].ravel())
    complete = len(draw.edges) == draw.num_vertices * (draw.num_vertices - 1) // 2
    limits = _DEGREE_LIMIT if complete else np.maximum(planted, _DEGREE_LIMIT)
    return draw.build(DegreeTree, shape(draw), limits)


def with_conflicts(draw: Draw, shape: Shape) -> TreeProblem:
    weights = shape(draw)
    conflicts = draw.conflicting_pairs(planted=True, share=_CONFLICT_SHARE)
    return draw.build(ConflictTree, weights, conflicts, first_label=0)


def with_pair_costs(draw: Draw, shape: Shape) -> TreeProblem:
    """A pair costs a random part of the geometric mean of its weights."""
    weights = shape(draw)
    means = np.sqrt(np.outer(weights, weights))
    upper = np.triu(np.rint(means * draw.random.random(means.shape)), 1)
    return draw.build(QuadraticTree, weights, upper + upper.T)
