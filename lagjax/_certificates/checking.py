"""`lagjax.verify`."""

import math
import os
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from lagjax._certificates.archive import Certificate, load_certificate
from lagjax._certificates.solutions import load_solution
from lagjax._errors import InputError
from lagjax._formats import read
from lagjax._options import check_positive
from lagjax._referee import Refuted, solutions
from lagjax._referee.arithmetic import down
from lagjax._referee.claims import recompute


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
            lower, method = (
                _bound(problem, certificate, time_limit or math.inf),
                stated.get("method"),
            )
        else:
            chosen, stated = load_solution(path, problem)
        cost = _cost(problem, chosen, stated)
        if lower is not None and cost is not None and lower > cost:
            raise Refuted(f"its solution costs {cost!r}, which is below its bound")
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
    """The claim, if the arrays prove it to the last digit."""
    claim = _claim(certificate.header)
    if certificate.header.get("problem") != problem.kind:
        raise Refuted(f"it does not say that it is for {problem.kind}")
    method = certificate.header.get("method")
    value = recompute(problem, method, certificate.steps, certificate.multipliers, claim, seconds)
    if value < claim:
        raise Refuted(f"it claims a bound of {claim!r}, and proves only {down(value)!r}")
    return claim


def _claim(header: dict[str, Any]) -> float:
    infeasible = header.get("infeasible")
    bound: Any = header.get("lower_bound")
    if infeasible is True:
        return math.inf
    if infeasible is False and type(bound) in (int, float) and abs(bound) < 1e300:
        return 0.0 - down(-Fraction(bound))
    raise Refuted("its header claims neither infeasibility nor a finite bound")


def _cost(problem: Any, chosen: np.ndarray | None, stated: dict[str, Any]) -> float | None:
    side = "lower_bound" if problem.kind == "wcm" else "upper_bound"
    if chosen is None:
        if stated.get(side) is not None:
            raise Refuted(f"it claims a cost of {stated[side]!r}, and holds no solution")
        return None
    if stated.get("instance_hash", problem._digest) != problem._digest:
        raise Refuted(f"it is for another instance, or {problem.name!r} has changed")
    cost = solutions.value(problem, chosen)
    if (claim := stated.get(side, cost)) != cost:
        raise Refuted(f"it claims a cost of {claim!r}, and the solution costs {cost!r}")
    return cost
