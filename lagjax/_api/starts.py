"""What a run starts from, checked before it is believed."""

import math
import os
from contextlib import closing
from typing import NamedTuple, cast

import numpy as np

from lagjax._api.result import Result
from lagjax._bounds.entry import entries_for
from lagjax._bounds.linear import row_table
from lagjax._bounds.methods import BOUNDS
from lagjax._presolve.phases import checked_steps, is_reducible
from lagjax._presolve.propagation import checked_fixings, reduction_with
from lagjax._presolve.reduction import Reduction, Screen, reduction_by
from lagjax._presolve.screening import useless_edges, without
from lagjax._problems import Problem
from lagjax._problems.mixed import MixedTree
from lagjax._problems.problem import Standard
from lagjax._proofs.archive import Certificate, load_certificate, search_steps
from lagjax._proofs.container import stream_chunks
from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.claims import proved_claim
from lagjax._proofs.solution_files import indices_of, labelled, load_solution
from lagjax._proofs.transcript import Transcript
from lagjax._util.errors import InputError
from lagjax._util.rounding import scaled_down, sum_down
from lagjax._util.writing import FilePath
from subproblems.support.shapes import Indices, Pairs


class Start(NamedTuple):
    """A warm start for `bound`."""

    multipliers: object  # the method checks them
    method: str | None = None  # that gave them, if known
    same: bool = False  # whether it is for this very problem; only then does the rest count
    reduction: Reduction | None = None
    proved: float | None = None
    transcript: Transcript | None = None  # of a search behind `proved`


def starting_solution(problem: Problem, standard: Standard, start: object) -> Indices | None:
    if isinstance(earlier := start, Result):
        found = earlier._source is not None and earlier._chosen is not None
        start = labelled(*earlier._solved()) if found else None
    if start is None:
        return None
    if isinstance(start, str | os.PathLike):
        chosen, _ = load_solution(start, problem)
    else:
        chosen = indices_of(problem, getattr(start, "edges", start))
    if not problem.is_feasible(chosen):
        raise InputError("the starting solution is not feasible")
    return standard.solution_from(chosen)


def warm_start_for(given: Problem, standard: Standard, start: object) -> Start | None:
    """From a result, a certificate's path or bare multipliers."""
    if isinstance(start, str | os.PathLike):
        return _from_certificate(given, standard, start)
    if isinstance(start, Result):
        return _from_result(given, standard, start)
    return None if start is None else Start(start)


def _from_result(given: Problem, standard: Standard, result: Result) -> Start | None:
    problem = standard.problem
    if result._basis is not None and result.problem != given.kind:
        raise InputError(f"the warm start is for {result.problem}, and this is {given.kind}")
    if result._basis not in (None, *entries_for(problem, BOUNDS)):
        return None  # a search has no multipliers to offer
    source = result._source
    same = source is not None and (source is given or source._digest == given._digest)
    if result._reduction and result._reduction.original.kind != problem.kind:
        return None  # it is for another standard form
    return Start(
        result.multipliers,
        result._basis,
        same,
        result._reduction,
        result._proved and scaled_down(result._proved, standard.exponents.costs),
        result._transcript,
    )


def _from_certificate(given: Problem, standard: Standard, path: FilePath) -> Start:
    """Its claim is not believed, and its steps are replayed."""
    certificate = load_certificate(path, given)
    problem = standard.problem
    method = certificate.header.get("method")
    if method not in (None, *entries_for(problem, BOUNDS)):
        raise InputError(f"{path}: the warm start names no method of {problem.kind}")
    reduction = replayed(given, problem, certificate.steps, certificate.fixed, path)
    proved = -math.inf
    if certificate.screen is not None:
        if reduction is None and is_reducible(problem):
            reduction = reduction_by(problem, np.empty((0, 2), int), identity=True)
        if reduction is None:
            raise InputError(f"{path}: the warm start's preprocessing does not fit this problem")
        proved = _proved(reduction, problem, certificate.screen)
        reduction = _screened_again(given, standard, reduction, certificate, path)
    # Rows also start the methods that could not evaluate them.
    if method in ("cuts", "lp", "linear") and certificate.multipliers is not None:
        proved = max(proved, _proved(reduction, problem, certificate.multipliers))
    transcript = None
    if "search" in certificate.header:
        proved = scaled_down(_searched(given, certificate, path), standard.exponents.costs)
        transcript = Transcript.of(stream_chunks(path))
    name = str(method) if method else None
    claim = proved if math.isfinite(proved) else None
    return Start(certificate.multipliers, name, True, reduction, claim, transcript)


def replayed(
    given: Problem, problem: Problem, steps: Pairs | None, fixed: Pairs | None, path: FilePath
) -> Reduction | None:
    """The preprocessing that a file records, for the standard form `problem`."""
    if steps is not None:
        if not is_reducible(problem):
            raise InputError(f"{path}: its preprocessing does not fit {problem.kind}")
        return reduction_by(problem, checked_steps(problem, steps))
    if fixed is not None:
        if not isinstance(problem, MixedTree):
            raise InputError(f"{path}: its preprocessing does not fit this method")
        return reduction_with(problem, checked_fixings(given, fixed))
    return None


def _searched(given: Problem, certificate: Certificate, path: FilePath) -> float:
    try:
        with closing(search_steps(path, certificate.header)) as search:
            return proved_claim(given, certificate, search, math.inf)
    except Refuted as error:
        raise InputError(f"{path}: the warm start's search is wrong: {error}") from None


def _proved(reduction: Reduction | None, problem: Problem, table: np.ndarray) -> float:
    if (smaller := reduction.problem if reduction else problem) is None:
        return -math.inf
    bound = row_table.certify(smaller, row_table.checked(smaller, table))
    return sum_down(np.array([bound, reduction.offset if reduction else 0]))


def _screened_again(
    given: Problem,
    standard: Standard,
    reduction: Reduction,
    certificate: Certificate,
    path: FilePath,
) -> Reduction:
    """The same edges may go only if the certificate's own tree is as good as any through them."""
    smaller = reduction.problem
    chosen = certificate.solution
    edges = certificate.screened
    if smaller and chosen is not None and edges is not None and given.is_feasible(chosen):
        tree = np.flatnonzero(np.isin(reduction.kept, standard.solution_from(chosen)))
        table = row_table.checked(smaller, cast(np.ndarray, certificate.screen))
        if np.isin(edges, np.flatnonzero(useless_edges(smaller, table, tree))).all():
            return without(reduction, Screen(table, edges))
    raise InputError(
        f"{path}: the warm start's preprocessing is wrong: it leaves out a useful edge"
    )
