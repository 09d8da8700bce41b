"""From a problem, its preprocessing steps and multipliers to the bound that they prove."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from lagjax._referee import Refuted, decomposition, linear, quadratic, semidefinite
from lagjax._referee.arithmetic import Exact, total
from lagjax._referee.instance import Instance, contracted, whole
from lagjax._referee.probing import replay

METHODS = {
    "mstcc": ("conflicts", "cuts", "lp", "kstab", "ld", "sdp"),
    "qmstp": ("gl", "rlt", "ax92", "op10", "sdp"),
    "dcmst": ("degree",),
    "kstab": ("kstab", "lp", "sdp"),
}
_DUALS: dict[str, Callable[[Instance, np.ndarray], Exact]] = {
    "conflicts": linear.conflicts,
    "cuts": linear.cuts,
    "lp": linear.cuts,
    "degree": linear.degree,
    "gl": quadratic.rlt,
    "rlt": quadratic.rlt,
    "ax92": quadratic.ax92,
    "op10": quadratic.op10,
    "sdp": semidefinite.sdp,
}


def recompute(
    problem: Any,
    method: str | None,
    steps: np.ndarray | None,
    multipliers: np.ndarray | None,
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
    multipliers: np.ndarray | None,
    wanted: Exact,
    seconds: float,
) -> Exact:
    if multipliers is None:
        if method == "kstab" and instance.floor() < wanted:
            return decomposition.kstab(instance, instance.weights, wanted, seconds)
        return -math.inf
    if method == "ld":
        return decomposition.ld(instance, multipliers, wanted, seconds)
    if method not in _DUALS:
        raise Refuted(f"its multipliers do not fit: the method {method} has none")
    return _DUALS[method](instance, multipliers)


def _just_above(ceiling: Exact) -> Exact:
    """A bound that would prove that there is no solution."""
    if ceiling == math.inf:
        return ceiling
    return Fraction(math.nextafter(float(ceiling), math.inf))
