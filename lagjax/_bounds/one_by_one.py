"""Certifying a stack for a method whose work on one instance fills whole matrices already."""

from collections.abc import Callable

import numpy as np

from lagjax._bounds.formulation import Formulation
from lagjax._problems import Problem
from subproblems.support.shapes import Matrix, Vector


def certified_one_by_one(
    build: Callable[..., Formulation],
    problem: Problem,
    weights: Matrix,
    pair_costs: np.ndarray | None,
    multipliers: np.ndarray,
) -> Vector:
    """By the very code that certifies for `bound`."""
    bounds = np.empty(len(weights))
    for index, own in enumerate(weights):
        member = problem._with_costs(own, None if pair_costs is None else pair_costs[index])
        formulation = build(member, None)
        proof = formulation.certify(formulation.admitted(multipliers[index]))
        bounds[index] = np.fmax(proof.bound, member._floor)
    return bounds
