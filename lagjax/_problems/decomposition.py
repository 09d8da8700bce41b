"""Choose the rows of a program that its oracle keeps, so that they fall into small blocks.

The rows are sorted into classes, by their form and by their names. Each set of classes that parts
the variables is a candidate. The most promising ones then get a few steps of the subgradient
method, beside the relaxation that dualises every row. No choice here depends on the clock.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lagjax._model import SparseRows
from lagjax._model.block_fitting import WholeRows, block_labels, fit_blocks, whole_rows
from lagjax._problems.easy_sets import EasySet, of_rows
from lagjax._problems.given_rows import sparse_rows
from lagjax._problems.programs import DigitProgram, IntegerProgram
from subproblems.support.shapes import Indices, Mask, PerRow, PerVariable


@dataclass(frozen=True)
class BlockChoiceSettings:
    """Hold the tuned numbers of the search for blocks."""

    # Every set of this many classes of rows is looked at. Smaller classes are dualised.
    most_classes: int = 6
    # A row with at most this many entries counts as short.
    short_row: int = 3
    # No block may have more than this share of the variables, unless it is a single row.
    largest_share: float = 0.55
    # The diagrams that differ may have this many layers in all, since each takes time to build.
    most_layers: int = 40_000
    # This many candidates are built and tried.
    most_candidates: int = 3
    # A candidate is thorough if its blocks hold these shares of the variables, and of either all
    # the rows or those that have weights. A thorough candidate is always preferred to no blocks.
    variable_share: float = 0.9
    row_share: float = 0.7
    # One answer of the oracle may take about this long at worst: for a thorough candidate, and for
    # any other.
    thorough_seconds: float = 0.5
    other_seconds: float = 0.01
    # Any other candidate must raise the bound by this share, since it makes each node far dearer.
    least_gain: float = 0.2
    # It is not even tried on this many variables or fewer, which are soon searched as they are.
    few_variables: int = 128
    # A trial has this many steps, or as many as take about this long at worst.
    steps: int = 200
    trial_seconds: float = 1.0


_SETTINGS = BlockChoiceSettings()


class BlockChoice(NamedTuple):
    """A choice of blocks is the oracle that keeps them, and the reason for it."""

    oracle: EasySet
    reason: str  # It says in words how the blocks were chosen.


class _BlockCandidate(NamedTuple):
    oracle: EasySet
    is_thorough: bool


def decomposed(program: IntegerProgram, binary: DigitProgram, kept: Mask | None) -> BlockChoice:
    """Return the oracle that keeps these of the program's rows; or with None, those that pay."""
    if kept is not None:
        reason = "as given" if kept.any() else "none, as asked"
        return BlockChoice(_oracle(binary, kept), reason)
    none = _oracle(binary, np.zeros(len(program.rows.lower), bool))
    candidates = list(_built(program, binary))
    if not candidates:
        return BlockChoice(none, "none, since no class of rows parts the variables usefully")
    if len(candidates) == 1 and candidates[0].is_thorough:
        return BlockChoice(candidates[0].oracle, "the only candidate, and it covers the program")
    return _best(none, candidates, -binary.costs if program.maximise else binary.costs)


def _oracle(binary: DigitProgram, kept: Mask) -> EasySet:
    """Return the oracle of these rows. A variable's bounds join its block, if that is a diagram."""
    plain = of_rows(binary.rows, np.append(kept, np.zeros(len(binary.bounded), bool)))
    if not (binary.integers and len(binary.bounded) and plain._fitted.diagrams):
        return plain
    digits = np.concatenate([block.variables for block in plain._fitted.diagrams])
    joins = np.isin(binary.bounded, binary.integers.owners[digits])
    tighter = of_rows(binary.rows, np.append(kept, joins))
    return tighter if tighter._unfit_rows <= plain._unfit_rows else plain


# The next part finds the candidates.


def _built(program: IntegerProgram, binary: DigitProgram) -> Iterator[_BlockCandidate]:
    """Yield the most promising candidates whose blocks fit, but none that another one holds."""
    whole = whole_rows(sparse_rows(*program.rows))
    is_weighted = _have_weights(whole)
    on_digits = None
    accepted: list[Mask] = []
    for kept in _candidates(whole, is_weighted, program.row_names)[: 3 * _SETTINGS.most_candidates]:
        if len(accepted) == _SETTINGS.most_candidates or any(
            np.all(each >= kept) for each in accepted
        ):
            continue
        on_digits = on_digits or whole_rows(sparse_rows(*binary.rows))
        if not _seems_to_fit(on_digits, np.flatnonzero(kept)):
            continue
        oracle = _oracle(binary, kept)
        built = oracle._oracle(len(binary.costs))
        if (labels := built.block_labels) is None:
            continue
        kept = ~oracle._dualised[: len(kept)]
        weighted_share = kept[is_weighted].mean() if is_weighted.any() else 1.0
        is_thorough = bool(
            np.mean(labels >= 0) >= _SETTINGS.variable_share
            and max(kept.mean(), weighted_share) >= _SETTINGS.row_share
            and (labels.max() > 0 or np.sum(~kept) < np.sum(kept))
        )
        if not is_thorough and len(labels) <= _SETTINGS.few_variables:
            continue
        most_seconds = _SETTINGS.thorough_seconds if is_thorough else _SETTINGS.other_seconds
        if built.needs(binary.costs).closing <= most_seconds:
            accepted.append(kept)
            yield _BlockCandidate(oracle, is_thorough)


def _have_weights(whole: WholeRows) -> Mask:
    """Tell which rows have other entries than 1 and −1, once they are in their own units."""
    matrix = whole.matrix
    owners = np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr))
    return np.bincount(owners, np.abs(matrix.data) > 1, matrix.shape[0]) > 0


def _candidates(whole: WholeRows, is_weighted: Mask, row_names: Sequence[str] | None) -> list[Mask]:
    """Return sets of rows that part the variables, those that keep most of the hard rows first."""
    matrix = whole.matrix
    lengths = np.diff(matrix.indptr)
    is_usable = whole.is_usable & (lengths > 1)
    if not is_usable.any():
        return []
    lowest = matrix.min(axis=1).toarray().ravel()
    highest = matrix.max(axis=1).toarray().ravel()
    forms = (
        is_weighted,
        (lowest < 0) & (highest > 0),
        whole.lower == whole.upper,
        lengths > _SETTINGS.short_row,
    )
    classings = [np.column_stack(forms) @ 2 ** np.arange(len(forms))]
    if row_names is not None:
        stems = [re.sub(r"[\W\d_]+", "", name) for name in row_names]
        classings.append(np.unique(stems, return_inverse=True)[1])
    sets = [kept for classes in classings for kept in _unions(classes, lengths * is_usable)]
    sets.append(_disjoint(whole, np.flatnonzero(is_usable & is_weighted)))

    merits = {}
    for kept in {each.tobytes(): each for each in sets if each.any()}.values():
        of_rows_kept, of_variables = block_labels(matrix, np.flatnonzero(kept))
        heights = np.bincount(of_rows_kept)
        sizes = np.bincount(of_variables + 1)[1:]
        is_small = (heights == 1) | (sizes <= _SETTINGS.largest_share * matrix.shape[1])
        # One row of ones alone has a polytope with whole vertices, so it gains nothing.
        is_hard = is_weighted[kept] | (heights[of_rows_kept] > 1)
        if is_small.all() and is_hard.any():
            entries = lengths[kept]
            merits[kept.tobytes()] = entries @ is_weighted[kept], entries @ is_hard, -kept.sum()
    return [np.frombuffer(each, bool) for each in sorted(merits, key=merits.__getitem__)[::-1]]


def _unions(classes: Indices, entries: Indices) -> Iterator[Mask]:
    """Yield the rows of each set of the classes that have the most entries."""
    totals = np.bincount(classes, entries)
    largest = np.argsort(-totals, kind="stable")[: min(_SETTINGS.most_classes, np.sum(totals > 0))]
    for count in range(1, len(largest) + 1):
        for chosen in combinations(largest.tolist(), count):
            yield np.isin(classes, chosen) & (entries > 0)


def _disjoint(whole: WholeRows, rows: Indices) -> Mask:
    """Pick among these rows, the short ones first, each that shares no variable with another."""
    matrix = whole.matrix
    kept = np.zeros(matrix.shape[0], bool)
    is_taken = np.zeros(matrix.shape[1], bool)
    for row in rows[np.argsort(np.diff(matrix.indptr)[rows], kind="stable")].tolist():
        variables = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
        if not is_taken[variables].any():
            kept[row] = is_taken[variables] = True
    return kept


def _seems_to_fit(whole: WholeRows, rows: Indices) -> bool:
    """Tell whether the largest block of several rows fits, and the others are soon built."""
    labels, of_variables = block_labels(whole.matrix, rows)
    sizes = np.bincount(of_variables + 1)[1:] * (np.bincount(labels) > 1)
    if not sizes.any():
        return True
    if sizes.max() > _SETTINGS.most_layers:
        return False
    largest_block = np.isin(np.arange(len(whole.lower)), rows[labels == sizes.argmax()])
    fitted = fit_blocks(whole, largest_block, gives_up=True)
    if not np.array_equal(fitted.is_kept, largest_block):
        return False
    if fitted.knapsacks:
        return True
    # Blocks with equal sizes, and equal sums of entries and of limits, are likely to be equal.
    entry_sums = np.bincount(labels, abs(whole.matrix[rows]).sum(axis=1))
    limit_sums = np.bincount(labels, whole.upper[rows])
    marks = np.column_stack([sizes, entry_sums, limit_sums])
    _, distinct = np.unique(marks, axis=0, return_index=True)
    return bool(sizes[distinct].sum() <= _SETTINGS.most_layers)


# The last part tries the candidates out.


def _best(none: EasySet, candidates: list[_BlockCandidate], costs: PerVariable) -> BlockChoice:
    """Return the candidate with the best bound, or no blocks if that bound is little better.

    All go on from the multipliers that suit the relaxation with no blocks. Under those, each has at
    least the bound of that relaxation.
    """
    rows = sparse_rows(*none._rows)
    _, start = _ascent(none, rows, costs, np.zeros(len(rows.limits)))
    plain, _ = _ascent(none, rows, costs, start)
    bounds = [_ascent(each.oracle, rows, costs, start)[0] for each in candidates]
    best = candidates[int(np.argmax(bounds))].oracle
    size = max(abs(plain), abs(max(bounds))) or 1.0
    tried = "1 candidate" if len(candidates) == 1 else f"{len(candidates)} candidates"
    if (
        any(each.is_thorough for each in candidates)
        or max(bounds) - plain >= _SETTINGS.least_gain * size
    ):
        return BlockChoice(best, f"the best bound in a short trial of {tried}")
    return BlockChoice(none, f"none, since a short trial of {tried} gained too little")


def _ascent(
    easy: EasySet, rows: SparseRows, costs: PerVariable, start: PerRow
) -> tuple[float, PerRow]:
    """Return the best value of a few deflected subgradient steps, and its multipliers.

    The steps aim at a level above the best value, which comes nearer while they fail.
    """
    oracle = easy._oracle(len(costs))
    seconds = oracle.needs(costs).closing + 5e-9 * len(rows.variables)
    gains = easy._dualised / (rows.lengths * rows.largest_entries) ** 2
    multipliers = best_multipliers = start * easy._dualised
    direction = np.zeros(len(start))
    best = -np.inf
    reach = np.abs(costs).mean() or 1.0
    for _ in range(int(np.clip(_SETTINGS.trial_seconds / seconds, 1, _SETTINGS.steps))):
        point = np.zeros(len(costs))
        point[oracle.cheapest(costs + multipliers @ rows.matrix)] = 1
        loads = rows.matrix @ point
        nearest = np.clip(loads, rows.lower_limits, rows.limits)
        slope = loads - np.where(multipliers == 0, nearest, rows.priced_limits(multipliers))
        value = costs @ point + multipliers @ slope
        reach *= 1.4 if value > best else 0.93
        if value > best:
            best = value
            best_multipliers = multipliers
        direction = slope + 0.6 * direction
        if not (length := gains @ direction**2):
            break
        step = (reach + min(best - value, reach)) / length
        multipliers = rows.admitted(multipliers + step * gains * direction)
    return float(best), best_multipliers
