"""The iterate that a node of a search leaves, and what it says about branching.

It is the loop's own, on the node's undecided edges. As one array, its first line holds β and those
edges' indices. Then come X, the lines of L, and x.
"""

from typing import NamedTuple

import numpy as np

from lagjax._bounds.semidefinite.face import HOMOGENISER, count_normal
from subproblems.support.shapes import Indices, Mask, Matrix, Multipliers, Vector

_CONDITIONING = 0.5  # of the full step; a child's optimum is less changed than that
_LIKELIHOOD_POWER = 0.7
_LEAST_VARIANCE = 0.02


class Held(NamedTuple):
    penalty: float
    edges: Indices
    matrix: Matrix
    lines: Matrix
    point: Vector

    @classmethod
    def split(cls, multipliers: Multipliers) -> "Held":
        head = multipliers[0]
        matrix, lines = np.split(multipliers[1:-1], [len(head)])
        return cls(float(head[0]), head[1:].astype(int), matrix, lines, multipliers[-1])

    def joined(self) -> Multipliers:
        head = np.append(self.penalty, self.edges)
        return np.vstack([head, self.matrix, self.lines, self.point], dtype=self.matrix.dtype)

    def on(self, free: Mask) -> "Held":
        """Without the edges that are not `free`."""
        kept = np.append(True, free[self.edges])
        if kept.all():
            return self
        edges = self.edges[kept[1:]]
        matrix = self.matrix[kept][:, kept]
        return Held(self.penalty, edges, matrix, self.lines[:, kept], self.point[kept])


class Moments(NamedTuple):
    """The primal matrix is X less the dual part, whose factors the certification has found."""

    held: Held
    along: Vector  # u
    factor: Matrix  # W
    missing: int  # edges still to choose
    scale: float  # of the costs

    def merits(self) -> Vector:
        """How much of all the edges' variance each explains. A likely edge gains on both sides."""
        covariance = self._covariance(np.arange(1, len(self.along)))[:, 1:]
        variance = np.abs(covariance.diagonal()) + _LEAST_VARIANCE
        likelihood = np.maximum(self.held.point[1:], 0) ** _LIKELIHOOD_POWER
        return likelihood * np.square(covariance).sum(axis=1) / variance

    def given(self, edge: int, is_taken: bool) -> Held:
        """The primal matrix moves as a normal distribution does, once the edge is known."""
        held = self.held
        place = 1 + int(np.searchsorted(held.edges, edge))
        (column,) = self._covariance(np.array([place]))
        if column[place] < _LEAST_VARIANCE / 10:
            return held
        slopes = _CONDITIONING * column / column[place]
        mean = np.append(HOMOGENISER, held.point[1:])
        shift = slopes * (is_taken - mean[place])
        crossed = np.outer(mean + shift / 2, shift)
        change = crossed + crossed.T - np.outer(column, slopes)
        return held._replace(matrix=held.matrix + change.astype(held.matrix.dtype))

    def _covariance(self, places: Indices) -> Matrix:
        """These rows of the primal matrix, less those of xxᵀ."""
        held, along, factor, missing, scale = self
        normal = count_normal(missing, len(along))
        rows = np.append(0, places)
        crossed = np.outer(normal[rows], along) + np.outer(along[rows], normal)
        primal = held.matrix[rows] - (crossed - factor[rows] @ factor.T) / (held.penalty * scale)
        return primal[1:] - np.outer(primal[1:, 0], primal[0]) / HOMOGENISER**2
