"""Weights as SCIP sees them, and the way back from its bound."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from lagjax._problems.connected_matching import ConnectedMatching, NegatedMatching
from lagjax._util.rounding import sum_up
from subproblems.support.exact import float_down
from subproblems.support.shapes import PerEdge

_LARGEST_EXACT = 2**22
# Each variable's tolerance is then 10⁻⁹ of the heaviest edge in all.
_HEAVIEST_PER_VARIABLE = 100
_DOMINANCE = 2**10  # how many times an edge must outweigh all lighter ones to be worth shrinking


@dataclass(frozen=True)
class Levels:
    """Every matching's negated weight is at least 2^`exponent` times its total of `values`."""

    values: np.ndarray
    exponent: int
    integral: bool

    def bound(self, bound: float) -> float:
        """A bound on the negated weights, from one on the levels."""
        if not math.isfinite(bound):
            return bound
        exact = math.ceil(bound - 0.01) if self.integral else Fraction(bound)
        return float_down(exact * Fraction(2) ** self.exponent)


def levels_of(weights: PerEdge, variables: int) -> Levels:
    """The scale is a power of two, which changes no digit."""
    gains = np.maximum(weights, 0)
    # An edge that outweighs all the gains is never taken, however negative it is.
    if weights.max() <= _LARGEST_EXACT and np.all(weights == np.floor(weights)):
        return Levels(-np.maximum(weights, -1 - gains.sum()), 0, True)
    weights = np.maximum(weights, -2 * gains.sum())
    heaviest = max(_HEAVIEST_PER_VARIABLE * variables, 1000)
    exponent = math.frexp(weights.max())[1] - heaviest.bit_length()
    with np.errstate(under="ignore"):  # what is lost is far below SCIP's tolerances
        return Levels(-np.ldexp(weights, -exponent), exponent, False)


def without_giants(problem: ConnectedMatching) -> tuple[NegatedMatching, float] | None:
    """The problem with its far heavier edges made lighter, and at least what they lose in all.

    Beside such edges SCIP cannot tell the light ones apart. They still outweigh all the light
    ones, so a matching that has them all and is the best here is the best there too.
    """
    gains = np.sort(problem.weights[problem.weights > 0])
    lighter = np.cumsum(gains)[:-1]
    steps = np.flatnonzero(gains[1:] > _DOMINANCE * lighter)
    if not len(steps):
        return None
    cap = math.ldexp(1, math.frexp(lighter[steps[0]])[1] + 1)
    giants = problem.weights[problem.weights > cap]
    shrunk = NegatedMatching(
        problem.edges, np.minimum(problem.weights, cap), vertices=problem.num_vertices
    )
    return shrunk, sum_up(giants, np.full(len(giants), -cap))
