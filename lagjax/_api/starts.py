"""Check what a run starts from, a solution or a warm start, before it is believed."""

import math
import os
from collections.abc import Mapping
from contextlib import closing
from typing import Any, NamedTuple, cast

import numpy as np

from lagjax._api.result import Result
from lagjax._bounds import row_table
from lagjax._bounds.entry import entries_for, entry_for, offered
from lagjax._bounds.methods import BOUNDS
from lagjax._model import StandardModel
from lagjax._model.standard import Standard
from lagjax._presolve.presolved import Presolved, Screen, after_fixings, useless_variables
from lagjax._presolve.presolvers import PROBING, presolver_for
from lagjax._presolve.probing import after_probes
from lagjax._problems import Problem
from lagjax._problems.validation import given_multipliers
from lagjax._proofs.archive import Certificate, load_certificate, search_steps, stream_chunks
from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.claims import proved_claim
from lagjax._proofs.checker.instance import allowed
from lagjax._proofs.checker.presolve import after_fixing, replay
from lagjax._proofs.proof_log import ProofLog
from lagjax._proofs.solution_files import indices_of, labelled, load_solution
from lagjax._search.heuristics.layouts import mended
from lagjax._search.solvers import takes_as_mix
from lagjax._util.errors import InputError
from lagjax._util.rounding import sum_down
from lagjax._util.writing import FilePath
from subproblems.support.clock import Deadline
from subproblems.support.shapes import Indices, Pairs


class Start(NamedTuple):
    """A start holds the multipliers from which `bound` goes on, and what they have proved."""

    multipliers: object  # The method checks them.
    method: str | None = None  # They came from this method, if that is known.
    same: bool = False  # The remaining fields count only if the start is for this very problem.
    presolved: Presolved | None = None
    proved: float | None = None
    proof_log: ProofLog | None = None  # This logs any search behind `proved`.


def starting_solution(
    problem: Problem, standard: Standard, start: object, *, mends: bool = False
) -> Indices | None:
    """Return the model's solution that a search starts from.

    A layout that is no longer feasible is mended if it is the result of another problem, as when
    the points have moved, or if the method `mends` any start.
    """
    if isinstance(earlier := start, Result):
        has_solution = earlier._source is not None and earlier._chosen is not None
        start = labelled(*earlier._solved()) if has_solution else None
        mends = True
    if start is None:
        return None
    if isinstance(start, str | os.PathLike):
        chosen, _ = load_solution(start, problem)
    else:
        chosen = indices_of(problem, getattr(start, "edges", start))
    if problem.is_feasible(chosen):
        return standard.solution_from(chosen)
    if not (mends and standard.model.has_loads):
        raise InputError("the starting solution is not feasible")
    return mended(standard.model.loads, chosen, Deadline())


def warm_start_for(
    problem: Problem, standard: Standard, start: object, method_to_run: str | None
) -> Start | None:
    """Make a warm start from a result, a certificate's path or bare multipliers."""
    if isinstance(start, str | os.PathLike):
        return _from_certificate(problem, standard, start, method_to_run)
    if isinstance(start, Result):
        return _from_result(problem, standard, start, method_to_run)
    return None if start is None else Start(_borrowed(problem, start))


def _borrowed(problem: Problem, multipliers: Any) -> object:
    """Return multipliers that may come from another problem, without its separated rows."""
    if "separate" not in problem._trusted:
        return multipliers
    return row_table.without_found(given_multipliers(multipliers, np.shape(multipliers)))


def _from_result(
    problem: Problem, standard: Standard, result: Result, method_to_run: str | None
) -> Start | None:
    """Make a warm start from an earlier result, or return None if it has nothing to offer."""
    model = standard.model
    if result._basis is not None and result.problem != problem.kind:
        raise InputError(f"the warm start is for {result.problem}, and this is {problem.kind}")
    if result._basis not in (None, *entries_for(model, BOUNDS)):
        return None  # A search has no multipliers to offer.
    source = result._source
    same = source is not None and (source is problem or source._digest == problem._digest)
    same = same and source is not None and source._split == problem._split
    # A user's function may read globals that have changed, so only the very model is believed.
    same = source is problem or (same and not problem._trusted)
    if method_to_run and takes_as_mix(model, method_to_run) != takes_as_mix(model, result._basis):
        return None  # It was preprocessed in another way.
    return Start(
        result.multipliers
        if same or result.multipliers is None
        else _borrowed(problem, result.multipliers),
        result._basis,
        same,
        result._presolved,
        result._proved and standard.bound_from(result._proved),
        result._proof_log,
    )


def _from_certificate(
    problem: Problem, standard: Standard, path: FilePath, method_to_run: str | None
) -> Start:
    """Make a warm start from a certificate, by replaying its steps. Its claim is not believed."""
    certificate = load_certificate(path, problem)
    model = standard.model
    method = certificate.header.get("method")
    is_plain = method == "rows"
    method = "linear" if is_plain else method
    if method not in (None, *offered(problem, BOUNDS)):
        raise InputError(f"{path}: the warm start names no method of {problem.kind}")
    arrays = {"steps": certificate.steps, "fixed": certificate.fixed}
    presolved = replayed(problem, model, method_to_run or method, arrays, path)
    proved = -math.inf
    if certificate.screen is not None:
        if presolved is None and presolver_for(model, as_mix=False) is PROBING:
            presolved = Presolved.unchanged(model)
        if presolved is None:
            raise InputError(f"{path}: the warm start's preprocessing does not fit this problem")
        proved = _proved(presolved, model, certificate.screen)
        presolved = _screened_again(problem, standard, presolved, certificate, path)
    # Rows also start the methods that could not evaluate them.
    entry = entry_for(model, method, BOUNDS)
    if entry and entry.has_table and certificate.multipliers is not None and not is_plain:
        proved = max(proved, _proved(presolved, model, certificate.multipliers))
    proof_log = None
    if "search" in certificate.header:
        proved = standard.bound_from(_searched(problem, certificate, path))
        proof_log = ProofLog.of(stream_chunks(path))
    name = str(method) if method else None
    claim = proved if math.isfinite(proved) else None
    return Start(certificate.multipliers, name, True, presolved, claim, proof_log)


def replayed(
    problem: Problem,
    model: StandardModel,
    method: str | None,
    arrays: Mapping[str, Pairs | None],
    path: FilePath,
) -> Presolved | None:
    """Return the preprocessing that a file records, once the checker has agreed with it."""
    steps = arrays.get("steps")
    fixed = arrays.get("fixed")
    if steps is None and fixed is None:
        return None
    is_probed = presolver_for(model, takes_as_mix(model, method)) is PROBING
    if not (problem._mixes and model.spans if steps is None else is_probed):
        raise InputError(f"{path}: its preprocessing does not fit this problem and method")
    try:
        if steps is not None:
            replay(allowed(problem), steps)
            return after_probes(model, steps)
        assert fixed is not None
        return after_fixings(model, fixed if after_fixing(allowed(problem), fixed) else fixed[:0])
    except Refuted as error:
        raise InputError(f"the warm start's preprocessing is wrong: {error}") from None


def _searched(problem: Problem, certificate: Certificate, path: FilePath) -> float:
    """Return the bound that a certificate's search proves, by checking all its steps."""
    try:
        with closing(search_steps(path, certificate.header)) as search:
            return proved_claim(problem, certificate, search, math.inf)
    except Refuted as error:
        raise InputError(f"{path}: the warm start's search is wrong: {error}") from None


def _proved(presolved: Presolved | None, model: StandardModel, table: np.ndarray) -> float:
    """Return the bound that a table of rows proves, with the cost that presolve took off."""
    if (smaller := presolved.model if presolved else model) is None:
        return -math.inf
    bound = row_table.certify(smaller, row_table.checked(smaller, table))
    return sum_down(np.array([bound, presolved.offset if presolved else 0]))


def _screened_again(
    problem: Problem,
    standard: Standard,
    presolved: Presolved,
    certificate: Certificate,
    path: FilePath,
) -> Presolved:
    """Drop a certificate's screened edges, if its tree is as good as any through them."""
    smaller = presolved.model
    chosen = certificate.solution
    edges = certificate.screened
    if smaller and chosen is not None and edges is not None and problem.is_feasible(chosen):
        tree = np.flatnonzero(np.isin(presolved.kept, standard.solution_from(chosen)))
        table = row_table.checked(smaller, cast(np.ndarray, certificate.screen))
        if np.isin(edges, np.flatnonzero(useless_variables(smaller, table, tree))).all():
            return presolved.without(Screen(table, edges))
    raise InputError(
        f"{path}: the warm start's preprocessing is wrong: it leaves out a useful edge"
    )
