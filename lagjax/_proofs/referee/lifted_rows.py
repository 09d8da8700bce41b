"""The rows Ax ≤ b behind a semidefinite certificate, once the required edges are taken."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.arithmetic import add_down, down, total
from lagjax._proofs.referee.arrays import floats, indices, nonnegative, shaped, whole_numbers
from lagjax._proofs.referee.instance import Instance, merged_vertices
from lagjax._proofs.referee.row_duals import is_valid
from lagjax._proofs.steps import Step
from subproblems.support.shapes import Matrix, Multipliers, Vector

Block = tuple[Matrix, Vector]

_LARGEST_PRICE = 1e150
_MOST_ENTRIES = 2**27


class Lifting(NamedTuple):
    """L, A and b, on the free edges."""

    lines: Matrix
    rows: Matrix
    limits: Vector


def lifted_rows(instance: Instance, multipliers: Multipliers) -> Lifting:
    """Below S come the lines of L, and then a line of members for each clique."""
    size = len(instance.weights)
    blocks = _own_rows(instance)
    fixed = size + 1 + sum(len(limits) for _, limits in blocks)
    cliques = max(len(multipliers) - fixed, 0) // 2 if multipliers.ndim else 0
    shaped(multipliers, fixed + 2 * cliques, size + 1)
    blocks.append(_cliques(instance, multipliers[fixed + cliques :, 1:] != 0))
    return _stacked(instance, multipliers[size + 1 : fixed + cliques, 1:][:, instance.free], blocks)


def sparse_lifted_rows(instance: Instance, step: Step) -> Lifting:
    """A step lists L's entries by place, and the cliques as pairs of a number and a member."""
    size = len(instance.weights)
    places = whole_numbers(step, "places")
    pairs = whole_numbers(step, "cliques")
    indices("cliques", pairs, max(size, len(pairs)), 2)
    count = int(pairs[:, 0].max(initial=-1)) + 1
    if count * size > _MOST_ENTRIES:
        raise Refuted("it lifts too many cliques")
    marks = np.zeros((count, size), bool)
    marks[pairs[:, 0], indices("cliques", pairs[:, 1], size)] = True
    blocks = [*_own_rows(instance), _cliques(instance, marks)]
    lines = np.zeros((sum(len(limits) for _, limits in blocks), int(instance.free.sum())))
    lines.flat[indices("places", places, lines.size)] = shaped(floats(step, "lines"), len(places))
    return _stacked(instance, lines, blocks)


def _stacked(instance: Instance, lines: Matrix, blocks: list[Block]) -> Lifting:
    nonnegative(lines)
    if instance.budgets and lines.max(initial=0) > _LARGEST_PRICE:
        raise Refuted("a multiplier is too large to multiply a budget by")
    rows, limits = zip(*blocks, strict=True)
    return Lifting(lines, np.vstack(rows)[:, instance.free], np.concatenate(limits))


def _own_rows(instance: Instance) -> list[Block]:
    if instance.edges is None:
        return []
    forced = instance.forced
    missing = instance.count - int(forced.sum())
    # While anything is missing, each component of the required edges needs one more.
    leaving = _incidence(merged_vertices(instance, forced)[instance.edges], instance.size)
    leaving *= instance.free & bool(missing)
    blocks: list[Block] = [(-leaving, -np.sign(leaving.sum(axis=1)))]
    if instance.limits is not None:
        stars = _incidence(instance.edges, instance.size)
        blocks.append((stars, np.minimum(instance.limits, instance.size) - stars @ forced))
    for amounts, limit in instance.tightened_budgets():
        centre = np.sort(amounts)[len(amounts) // 2]
        left = Fraction(limit) - total(amounts[forced]) - missing * Fraction(centre)
        blocks.append((add_down(amounts, -centre)[None], np.array([-down(-left)])))
    return blocks


def _incidence(ends: np.ndarray, size: int) -> Matrix:
    vertices = np.arange(size)[:, None]
    return 1.0 * (ends[:, 0] == vertices) + (ends[:, 1] == vertices)


def _cliques(instance: Instance, marks: Matrix) -> Block:
    conflicts = instance.conflict_keys if len(marks) else set()
    for number, line in enumerate(marks):
        if not is_valid(conflicts, len(line), np.flatnonzero(line).tolist(), 1):
            raise Refuted(f"lifted row {number} is not valid: it is no clique of conflicts")
    return 1.0 * marks, 1.0 - marks[:, instance.forced].sum(axis=1)
