"""Turn floats into exact integers, and exact numbers into floats that err on a known side."""

import math
from fractions import Fraction

import numpy as np

from subproblems.support.shapes import Vector


def as_integers(values: Vector) -> tuple[list[int], int]:
    """Return the values exactly, as numerators over one denominator."""
    ratios = list(map(float.as_integer_ratio, np.asarray(values, float).tolist()))
    denominator = max((below for _, below in ratios), default=1)
    return [above * (denominator // below) for above, below in ratios], denominator


def float_down(exact: Fraction) -> float:
    """Return the greatest float that is no more than the exact number."""
    nearest = float(exact)
    return nearest if nearest <= exact else math.nextafter(nearest, -math.inf)
