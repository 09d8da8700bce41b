"""From a problem, its preprocessing steps and multipliers to the bound that they prove."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from lagjax._problems import Problem
from lagjax._proofs.referee import Refuted, kstab_duals, pair_duals, row_duals, sdp_dual
from lagjax._proofs.referee.arithmetic import Exact, total
from lagjax._proofs.referee.instance import Instance, contracted, whole
from lagjax._proofs.referee.replay import replay
from subproblems.support.shapes import Multipliers, Pairs

METHODS = {
    "mstcc": ("conflicts", "cuts", "lp", "kstab", "ld", "sdp"),
    "qmstp": ("gl", "rlt", "ax92", "op10", "sdp"),
    "dcmst": ("degree",),
    "kstab": ("kstab", "lp", "sdp"),
}
_DUALS: dict[str, Callable[[Instance, np.ndarray], Exact]] = {
    "conflicts": row_duals.conflicts,
    "cuts": row_duals.cuts,
    "lp": row_duals.cuts,
    "degree": row_duals.degree,
    "gl": pair_duals.rlt,
    "rlt": pair_duals.rlt,
    "ax92": pair_duals.ax92,
    "op10": pair_duals.op10,
    "sdp": sdp_dual.sdp,
}


def recompute(
    problem: Problem,
    method: str | None,
    steps: Pairs | None,
    multipliers: Multipliers | None,
    claim: float,
    seconds: float,
) -> Exact:
    """The bound; infinite if there is no solution. `steps` is None with no preprocessing."""
    if problem.kind not in METHODS or method not in (None, *METHODS[problem.kind]):
        raise Refuted(f"{method!r} is no method of {problem.kind} that has certificates")
    instance = whole(problem)
    if instance.is_obviously_infeasible():
        return math.inf
    offset: Exact = Fraction(0)
    if steps is not None:
        if (replayed := replay(problem, steps)) is None:
            return math.inf
        forced, kept, conflict = replayed
        instance = contracted(problem, forced, kept, conflict)
        offset = total(problem.weights[forced])
    if not instance.count:
        return offset
    ceiling = instance.ceiling()
    wanted = _just_above(ceiling) if claim == math.inf else Fraction(claim) - offset
    value = _dual(instance, method, multipliers, wanted, seconds)
    if value < wanted:
        value = max(value, instance.floor())
    return math.inf if value > ceiling else offset + value


def _dual(
    instance: Instance,
    method: str | None,
    multipliers: Multipliers | None,
    wanted: Exact,
    seconds: float,
) -> Exact:
    if multipliers is None:
        if method == "kstab" and instance.floor() < wanted:
            return kstab_duals.kstab(instance, instance.weights, wanted, seconds)
        return -math.inf
    if method == "ld":
        return kstab_duals.ld(instance, multipliers, wanted, seconds)
    if method not in _DUALS:
        raise Refuted(f"its multipliers do not fit: the method {method} has none")
    return _DUALS[method](instance, multipliers)


def _just_above(ceiling: Exact) -> Exact:
    """A bound that would prove that there is no solution."""
    if ceiling == math.inf:
        return ceiling
    return Fraction(math.nextafter(float(ceiling), math.inf))
