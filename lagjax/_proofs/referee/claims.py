"""The bound that a certificate's preprocessing, multipliers and search prove."""

import math
from collections.abc import Callable, Iterable
from fractions import Fraction

import numpy as np

from lagjax._problems import Problem
from lagjax._proofs.archive import Certificate
from lagjax._proofs.referee import Refuted, kstab_duals, pair_duals, row_duals, sdp_dual
from lagjax._proofs.referee.arithmetic import Exact, down, total
from lagjax._proofs.referee.consequences import after_fixing, consequences
from lagjax._proofs.referee.instance import Instance, allowed_edges, contracted, whole
from lagjax._proofs.referee.replay import replay
from lagjax._proofs.referee.search_tree import searched
from lagjax._proofs.referee.useless import Screening, screening
from lagjax._proofs.steps import Step
from lagjax._util.display import Record
from subproblems.support.shapes import Multipliers, Pairs

METHODS = {
    "mstcc": ("conflicts", "cuts", "lp", "kstab", "ld", "sdp"),
    "qmstp": ("gl", "rlt", "ax92", "op10", "sdp"),
    "dcmst": ("degree",),
    "kstab": ("kstab", "lp", "sdp"),
}
# A mixed problem that is really one of the first three may have used their methods.
METHODS["tree"] = ("linear", *METHODS["mstcc"], *METHODS["qmstp"], *METHODS["dcmst"])
_DUALS: dict[str, Callable[[Instance, np.ndarray], Exact]] = {
    "conflicts": row_duals.conflicts,
    "cuts": row_duals.cuts,
    "linear": row_duals.cuts,
    "lp": row_duals.cuts,
    "degree": row_duals.degree,
    "gl": pair_duals.rlt,
    "rlt": pair_duals.rlt,
    "ax92": pair_duals.ax92,
    "op10": pair_duals.op10,
    "sdp": sdp_dual.sdp,
}


def proved_claim(
    problem: Problem, certificate: Certificate, search: Iterable[Step], seconds: float
) -> float:
    """The claim, as for a minimisation, if the arrays prove it to the last digit."""
    claim = _claim(certificate.header, problem._maximises)
    if certificate.header.get("problem") != problem.kind:
        raise Refuted(f"it does not say that it is for {problem.kind}")
    method = certificate.header.get("method")
    if problem.kind not in METHODS or method not in (None, *METHODS[problem.kind]):
        raise Refuted(f"{method!r} is no method of {problem.kind} that has certificates")
    instance = whole(problem)
    unit = Fraction(1)
    if "exponents" in certificate.header:
        instance = instance.rescaled(certificate.header["exponents"])
        unit = Fraction(2) ** certificate.header["exponents"][0]
    wanted = claim if claim == math.inf else Fraction(claim) * unit
    value = _recompute(problem, instance, certificate, search, wanted, seconds)
    value = value / unit if isinstance(value, Fraction) else value
    if value < claim:
        sign = -1 if problem._maximises else 1
        cause = f"it claims a bound of {sign * claim!r}"
        raise Refuted(f"{cause}, and proves only {sign * down(value)!r}")
    return claim


def _claim(header: Record, maximises: bool) -> float:
    infeasible = header.get("infeasible")
    bound = header.get("upper_bound" if maximises else "lower_bound", math.nan)
    if infeasible is True:
        return math.inf
    if infeasible is False and type(bound) in (int, float) and abs(bound) < 1e300:
        return 0.0 - down(Fraction(bound if maximises else -bound))
    raise Refuted("its header claims neither infeasibility nor a finite bound")


def _recompute(
    problem: Problem,
    instance: Instance,
    certificate: Certificate,
    search: Iterable[Step],
    claim: Exact,
    seconds: float,
) -> Exact:
    """The bound, as for a minimisation; infinite if there is no solution."""
    method = certificate.header.get("method")
    if (
        reduced := _reduced(problem, instance, certificate.steps, certificate.fixed, claim)
    ) is None:
        return math.inf
    instance, offset = reduced
    if not instance.count:
        return offset
    screen = Screening(instance, -math.inf, math.inf)
    if certificate.screen is not None and certificate.screened is not None:
        screen = screening(instance, certificate.screen, certificate.screened)
    instance = screen.rest
    ceiling = instance.ceiling()
    wanted = _just_above(ceiling) if claim == math.inf else Fraction(claim) - offset
    rounds = certificate.header["format_version"] >= 4
    if rounds and claim < math.inf:
        wanted = min(wanted, _just_above(instance.rounded_up(wanted) - instance.grain()))
    value = max(screen.bound, searched(instance, search))
    if value < wanted or "search" not in certificate.header:
        value = max(value, _dual(instance, method, certificate.multipliers, wanted, seconds))
    if value < wanted:
        value = max(value, instance.floor())
    value = instance.rounded_up(value) if rounds else value
    return offset + min(math.inf if value > ceiling else value, screen.through)


def _reduced(
    problem: Problem, instance: Instance, steps: Pairs | None, fixed: Pairs | None, claim: Exact
) -> tuple[Instance, Exact] | None:
    """The instance that the multipliers are for, and the cost of what was contracted."""
    if not (allowed := allowed_edges(problem, instance)).all():
        if np.any(instance.forced & ~allowed):
            return None
        instance = instance.on_edges(allowed)
    if instance.is_obviously_infeasible():
        return None
    if problem.kind == "tree" and claim == math.inf and consequences(instance) is None:
        return None
    if fixed is not None:
        if (smaller := after_fixing(instance, fixed)) is None:
            return None
        instance = smaller
    if steps is None:
        return instance, Fraction(0)
    if (replayed := replay(instance, steps)) is None:
        return None
    return contracted(instance, *replayed), total(instance.weights[replayed[0]])


def _dual(
    instance: Instance,
    method: str | None,
    multipliers: Multipliers | None,
    wanted: Exact,
    seconds: float,
) -> Exact:
    if method in ("kstab", "ld") and instance.pair_costs is not None:
        raise Refuted("its method takes no pair costs")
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
    if ceiling == math.inf:
        return ceiling
    return Fraction(math.nextafter(float(ceiling), math.inf))
