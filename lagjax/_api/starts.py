"""What a run starts from, checked before it is believed."""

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
    """A warm start for `bound`."""

    multipliers: object  # the method checks them
    method: str | None = None  # that gave them, if known
    same: bool = False  # whether it is for this very problem; only then does the rest count
    presolved: Presolved | None = None
    proved: float | None = None
    proof_log: ProofLog | None = None  # of a search behind `proved`


def starting_solution(
    problem: Problem, standard: Standard, start: object, *, mends: bool = False
) -> Indices | None:
    """Return the model's solution that a search starts from.

    A layout that is no longer feasible is mended if it is the result of another problem, as when
    the points have moved, or if the method `mends` any start.
    """
    if isinstance(earlier := start, Result):
        found = earlier._source is not None and earlier._chosen is not None
        start = labelled(*earlier._solved()) if found else None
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
    given: Problem, standard: Standard, start: object, wanted: str | None
) -> Start | None:
    """From a result, a certificate's path or bare multipliers, for the `wanted` method."""
    if isinstance(start, str | os.PathLike):
        return _from_certificate(given, standard, start, wanted)
    if isinstance(start, Result):
        return _from_result(given, standard, start, wanted)
    return None if start is None else Start(_borrowed(given, start))


def _borrowed(given: Problem, multipliers: Any) -> object:
    """Those of what may be another problem."""
    if "separate" not in given._trusted:
        return multipliers
    return row_table.without_found(given_multipliers(multipliers, np.shape(multipliers)))


def _from_result(
    given: Problem, standard: Standard, result: Result, wanted: str | None
) -> Start | None:
    model = standard.model
    if result._basis is not None and result.problem != given.kind:
        raise InputError(f"the warm start is for {result.problem}, and this is {given.kind}")
    if result._basis not in (None, *entries_for(model, BOUNDS)):
        return None  # a search has no multipliers to offer
    source = result._source
    same = source is not None and (source is given or source._digest == given._digest)
    same = same and source is not None and source._split == given._split
    # A user's function may read globals that have changed, so only the very model is believed.
    same = source is given or (same and not given._trusted)
    if wanted and takes_as_mix(model, wanted) != takes_as_mix(model, result._basis):
        return None  # it was preprocessed in another way
    return Start(
        result.multipliers
        if same or result.multipliers is None
        else _borrowed(given, result.multipliers),
        result._basis,
        same,
        result._presolved,
        result._proved and standard.bound_from(result._proved),
        result._proof_log,
    )


def _from_certificate(
    given: Problem, standard: Standard, path: FilePath, wanted: str | None
) -> Start:
    """Its claim is not believed, and its steps are replayed."""
    certificate = load_certificate(path, given)
    model = standard.model
    method = certificate.header.get("method")
    is_plain = method == "rows"
    method = "linear" if is_plain else method
    if method not in (None, *offered(given, BOUNDS)):
        raise InputError(f"{path}: the warm start names no method of {given.kind}")
    arrays = {"steps": certificate.steps, "fixed": certificate.fixed}
    presolved = replayed(given, model, wanted or method, arrays, path)
    proved = -math.inf
    if certificate.screen is not None:
        if presolved is None and presolver_for(model, as_mix=False) is PROBING:
            presolved = Presolved.unchanged(model)
        if presolved is None:
            raise InputError(f"{path}: the warm start's preprocessing does not fit this problem")
        proved = _proved(presolved, model, certificate.screen)
        presolved = _screened_again(given, standard, presolved, certificate, path)
    # Rows also start the methods that could not evaluate them.
    entry = entry_for(model, method, BOUNDS)
    if entry and entry.has_table and certificate.multipliers is not None and not is_plain:
        proved = max(proved, _proved(presolved, model, certificate.multipliers))
    proof_log = None
    if "search" in certificate.header:
        proved = standard.bound_from(_searched(given, certificate, path))
        proof_log = ProofLog.of(stream_chunks(path))
    name = str(method) if method else None
    claim = proved if math.isfinite(proved) else None
    return Start(certificate.multipliers, name, True, presolved, claim, proof_log)


def replayed(
    given: Problem,
    model: StandardModel,
    method: str | None,
    arrays: Mapping[str, Pairs | None],
    path: FilePath,
) -> Presolved | None:
    """The preprocessing that a file records, once the checker has agreed."""
    steps = arrays.get("steps")
    fixed = arrays.get("fixed")
    if steps is None and fixed is None:
        return None
    is_probed = presolver_for(model, takes_as_mix(model, method)) is PROBING
    if not (given._mixes and model.spans if steps is None else is_probed):
        raise InputError(f"{path}: its preprocessing does not fit this problem and method")
    try:
        if steps is not None:
            replay(allowed(given), steps)
            return after_probes(model, steps)
        assert fixed is not None
        return after_fixings(model, fixed if after_fixing(allowed(given), fixed) else fixed[:0])
    except Refuted as error:
        raise InputError(f"the warm start's preprocessing is wrong: {error}") from None


def _searched(given: Problem, certificate: Certificate, path: FilePath) -> float:
    try:
        with closing(search_steps(path, certificate.header)) as search:
            return proved_claim(given, certificate, search, math.inf)
    except Refuted as error:
        raise InputError(f"{path}: the warm start's search is wrong: {error}") from None


def _proved(presolved: Presolved | None, model: StandardModel, table: np.ndarray) -> float:
    if (smaller := presolved.model if presolved else model) is None:
        return -math.inf
    bound = row_table.certify(smaller, row_table.checked(smaller, table))
    return sum_down(np.array([bound, presolved.offset if presolved else 0]))


def _screened_again(
    given: Problem,
    standard: Standard,
    presolved: Presolved,
    certificate: Certificate,
    path: FilePath,
) -> Presolved:
    """The same edges may go only if the certificate's own tree is as good as any through them."""
    smaller = presolved.model
    chosen = certificate.solution
    edges = certificate.screened
    if smaller and chosen is not None and edges is not None and given.is_feasible(chosen):
        tree = np.flatnonzero(np.isin(presolved.kept, standard.solution_from(chosen)))
        table = row_table.checked(smaller, cast(np.ndarray, certificate.screen))
        if np.isin(edges, np.flatnonzero(useless_variables(smaller, table, tree))).all():
            return presolved.without(Screen(table, edges))
    raise InputError(
        f"{path}: the warm start's preprocessing is wrong: it leaves out a useful edge"
    )
