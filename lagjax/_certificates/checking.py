"""`lagjax.verify`."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._certificates.archive import Certificate, load_certificate
from lagjax._certificates.solutions import load_solution
from lagjax._errors import InputError, describe
from lagjax._formats import read
from lagjax._options import check_positive
from lagjax._referee import Refuted
from lagjax._referee.claims import METHODS, recompute

_TOLERANCE = 1e-10  # relative; two float64 evaluations differ in their last digits
_LARGEST = 1e5  # multiplier, in largest costs; rounding errors could otherwise fake a bound


def verify(
    instance: Any, path: str | os.PathLike[str], *, time_limit: float | None = None, **reading: Any
) -> dict[str, Any]:
    """Check a certificate or a solution file against a problem or its file.

    Returns what it proves: `status`, `lower_bound` and `upper_bound`. Raises `InputError` if the
    file is damaged, belongs to another instance, or does not prove its claim. `time_limit` is for
    the kstab that a certificate of `ld` needs solved. Other keywords go to `read`.
    """
    check_positive("time_limit", time_limit)
    problem = read(instance, **reading) if isinstance(instance, str | os.PathLike) else instance
    lower = method = None
    try:
        if _is_archive(Path(path)):
            certificate = load_certificate(path, problem)
            stated, chosen = certificate.header, certificate.solution
            lower, method = _bound(problem, certificate, time_limit or math.inf), stated["method"]
        else:
            chosen, stated = load_solution(path, problem)
        cost = None if chosen is None else _cost(problem, chosen, stated)
    except Refuted as error:
        raise InputError(f"{path}: verification failed: {error}") from None
    lower, upper = (cost, lower) if problem.kind == "wcm" else (lower, cost)
    infeasible = lower == math.inf
    return {
        **{"instance": problem.name, "problem": problem.kind, "method": method},
        **{"status": "infeasible" if infeasible else "verified"},
        **{"lower_bound": None if infeasible else lower, "upper_bound": upper, "format_version": 1},
    }


def _is_archive(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(2) == b"PK" or path.suffix == ".npz"
    except OSError:
        return False


def _bound(problem: Any, certificate: Certificate, seconds: float) -> float:
    header, multipliers, steps = certificate.header, certificate.multipliers, certificate.steps
    costs = problem.weights, getattr(problem, "pair_costs", 0)
    scale = max(float(np.abs(each).max(initial=0)) for each in costs) or 1.0
    try:
        claim = math.inf if header["infeasible"] else float(header["lower_bound"])
        if header["method"] not in (None, *METHODS[problem.kind]):
            raise Refuted(f"{header['method']!r} is no method of {problem.kind}")
        rows = multipliers is not None and header["method"] in ("cuts", "lp")
        values = np.asarray(multipliers)[:, 0] if rows else multipliers
        if values is not None and not np.all(np.abs(values) < _LARGEST * scale):
            raise Refuted("a multiplier is not finite, or too large to add up accurately")
        if steps is not None and np.any(steps < 0):
            raise Refuted("a preprocessing step names no edge")
        value = float(recompute(problem, header["method"], steps, multipliers, claim, seconds))
    except (ValueError, TypeError, IndexError, KeyError, AttributeError) as error:
        raise Refuted(f"its arrays do not fit the instance ({describe(error)})") from None
    if not (value >= claim or claim - value <= _TOLERANCE * (abs(value) + 1e-3 * scale)):
        raise Refuted(f"it claims a bound of {claim!r}, and proves only {value!r}")
    return min(value, claim)  # the claim has the rounding allowance taken off


def _cost(problem: Any, chosen: np.ndarray, stated: dict[str, Any]) -> float:
    if stated.get("instance_hash", problem._digest) != problem._digest:
        raise Refuted(f"it is for another instance, or {problem.name!r} has changed")
    if not problem.is_feasible(chosen):
        raise Refuted("the solution is not feasible")
    cost = problem.cost(chosen)
    claim = stated.get("lower_bound" if problem.kind == "wcm" else "upper_bound", cost)
    if claim != cost:
        raise Refuted(f"it claims a cost of {claim!r}, and the solution costs {cost!r}")
    return cost
