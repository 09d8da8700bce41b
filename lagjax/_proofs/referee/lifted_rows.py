"""The rows Ax ≤ b behind a semidefinite certificate, once the required edges are taken."""

from fractions import Fraction

import numpy as np

from lagjax._proofs.referee import Refuted
from lagjax._proofs.referee.arithmetic import add_down, down, total
from lagjax._proofs.referee.arrays import nonnegative, shaped
from lagjax._proofs.referee.instance import Instance, merged_vertices
from lagjax._proofs.referee.row_duals import is_valid
from subproblems.support.shapes import Matrix, Multipliers, Vector

Block = tuple[Matrix, Vector]

_LARGEST_PRICE = 1e150


def lifted_rows(instance: Instance, multipliers: Multipliers) -> tuple[Matrix, Matrix, Vector]:
    """L, A and b. Below S come the lines of L, and then a line of members for each clique."""
    size = len(instance.weights)
    blocks = _own_rows(instance)
    fixed = size + 1 + sum(len(limits) for _, limits in blocks)
    cliques = max(len(multipliers) - fixed, 0) // 2 if multipliers.ndim else 0
    shaped(multipliers, fixed + 2 * cliques, size + 1)
    blocks.append(_cliques(instance, multipliers[fixed + cliques :, 1:] != 0))
    lines = nonnegative(multipliers[size + 1 : fixed + cliques, 1:])
    if instance.budgets and lines.max(initial=0) > _LARGEST_PRICE:
        raise Refuted("a multiplier is too large to multiply a budget by")
    rows, limits = zip(*blocks, strict=True)
    return lines, np.vstack(rows), np.concatenate(limits)


def _own_rows(instance: Instance) -> list[Block]:
    if instance.edges is None:
        return []
    forced = instance.forced
    missing = instance.count - int(forced.sum())
    # While anything is missing, each component of the required edges needs one more.
    leaving = _incidence(merged_vertices(instance, forced)[instance.edges], instance.size)
    leaving *= ~forced & bool(missing)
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
    conflicts = set(map(frozenset, instance.conflicts.tolist())) if len(marks) else set()
    for number, line in enumerate(marks):
        if not is_valid(conflicts, len(line), np.flatnonzero(line).tolist(), 1):
            raise Refuted(f"lifted row {number} is not valid: it is no clique of conflicts")
    return 1.0 * marks, 1.0 - marks[:, instance.forced].sum(axis=1)
