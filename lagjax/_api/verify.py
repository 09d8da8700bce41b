"""Provide `lagjax.verify`, which checks a certificate or a solution file."""

from __future__ import annotations

import math
from contextlib import closing
from pathlib import Path
from typing import Literal, NotRequired, TypedDict, Unpack

from numpy.typing import ArrayLike

from lagjax._formats import read
from lagjax._problems import Problem
from lagjax._proofs.archive import CERTIFICATE, load_certificate, search_steps, split_as_stored
from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.claims import proved_claim
from lagjax._proofs.checker.instance import value
from lagjax._proofs.checker.rows import trusted_rows
from lagjax._proofs.checker.sites import check_layout
from lagjax._proofs.solution_files import load_solution
from lagjax._util.display import Record
from lagjax._util.errors import InputError, check_positive
from lagjax._util.keywords import ReadingKeywords
from lagjax._util.signals import insisting
from lagjax._util.writing import FilePath, is_path
from subproblems.support.shapes import Indices


class Verification(TypedDict):
    """A verification says what a file proves."""

    instance: str
    problem: str
    method: str | None
    status: Literal["verified", "infeasible"]
    lower_bound: float | None
    upper_bound: float | None
    format_version: int
    trusted: NotRequired[list[str]]
    trusted_rows: NotRequired[list[Record]]


def verify(
    instance: Problem | FilePath,
    path: FilePath,
    *,
    costs: ArrayLike | None = None,
    time_limit: float | None = None,
    progress: bool = False,
    **reading: Unpack[ReadingKeywords],
) -> Verification:
    """Check a certificate or a solution file, in exact arithmetic and with independent code.

    A layout's lines, as its file draws them, are also checked against the site's lease, obstacles
    and clearance, and against each other.

    Args:
        instance: the problem, or its file.
        path: the file of the certificate or the solution.
        costs: those of the one scenario that the file is for, if it came from a call with `costs`.
        time_limit: seconds for the kstab that a certificate of `ld` needs solved.
        progress: draw a bar on standard error while it checks a search.
        reading: the keywords of `read`.

    Returns:
        A dict of what it proves, with `status`, `lower_bound` and `upper_bound`. If that
        rests on your own code, `trusted` names it, and `trusted_rows` lists the rows from
        `separate`, each with its `indices`, `coefficients` and `upper` limit.

    Raises:
        InputError: if the file is damaged, is for another instance, or does not prove its claim.

    >>> problem = lagjax.DegreeTree([(0, 1), (1, 2)], [1, 2], limits=2)
    >>> lagjax.bound(problem).save_certificate("bound.npz")
    >>> lagjax.verify(problem, "bound.npz")["status"]
    'verified'
    """
    check_positive("time_limit", time_limit)
    problem = read(instance, **reading) if is_path(instance) else instance
    if not isinstance(problem, Problem):
        raise InputError(f"expected a problem or its file, not {type(problem).__name__}")
    if costs is not None:
        problem = problem._under(costs, problem.name)
    bound = None
    method = None
    rows = []
    lines = None
    try:
        if _is_archive(Path(path)):
            problem = split_as_stored(problem, path, CERTIFICATE)
            certificate = load_certificate(path, problem)
            stated = certificate.header
            chosen = certificate.solution
            method = stated.get("method")
            with insisting(), closing(search_steps(path, stated, progress=progress)) as search:
                bound = proved_claim(problem, certificate, search, time_limit or math.inf)
            if "separate" in problem._trusted:
                with closing(search_steps(path, stated)) as search:
                    rows = trusted_rows(certificate, search, len(problem.weights))
        else:
            chosen, stated = load_solution(path, problem)
            lines = stated.get("lines")
        if chosen is not None:
            check_layout(problem, chosen, lines)
        cost = _cost(problem, chosen, stated)
        sign = -1 if problem._maximises else 1
        if bound is not None and cost is not None and bound > sign * cost:
            raise Refuted(f"its solution costs {cost!r}, which is beyond its bound")
    except Refuted as error:
        raise InputError(f"{path}: verification failed: {error}") from None
    infeasible = bound == math.inf
    bound = None if bound is None or infeasible else 0.0 + sign * bound
    lower, upper = (cost, bound) if problem._maximises else (bound, cost)
    verification = Verification(
        instance=problem.name,
        problem=problem.kind,
        method=method,
        status="infeasible" if infeasible else "verified",
        lower_bound=lower,
        upper_bound=upper,
        format_version=1,
    )
    if problem._trusted:
        verification["trusted"] = list(problem._trusted)
    if "separate" in problem._trusted:
        verification["trusted_rows"] = rows
    return verification


def _is_archive(path: Path) -> bool:
    """Tell whether a file is a certificate's archive, and not a workbook or a text."""
    try:
        with path.open("rb") as file:
            return (
                file.read(2) == b"PK" and path.suffix.lower() != ".xlsx"
            ) or path.suffix == ".npz"
    except OSError:
        return False


def _cost(problem: Problem, chosen: Indices | None, stated: Record) -> float | None:
    """Return the exact cost of a file's solution, and refute any other cost that it claims."""
    side = "lower_bound" if problem._maximises else "upper_bound"
    if chosen is None:
        if stated.get(side) is not None:
            raise Refuted(f"it claims a cost of {stated[side]!r}, and holds no solution")
        return None
    if stated.get("instance_hash", problem._digest) != problem._digest:
        raise Refuted(f"it is for another instance, or {problem.name!r} has changed")
    cost = value(problem, chosen)
    if (claim := stated.get(side, cost)) != cost:
        raise Refuted(f"it claims a cost of {claim!r}, and the solution costs {cost!r}")
    return cost
