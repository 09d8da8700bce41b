"""The cliques that are lifted: those whose rows the primal matrix has violated most."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lagjax._bounds.layout import capacity, padded
from lagjax._bounds.linear import row_table
from lagjax._bounds.linear.slots import EMPTY, admit, matrix_of
from lagjax._bounds.so_far import Bounds
from lagjax._problems import Problem
from subproblems.kstab.cliques import greedy_cliques
from subproblems.scip.rows import Row
from subproblems.support.shapes import Mask, Matrix, PerPair

ENTRIES_PER_CLIQUE = 5
_SLOTS_PER_EDGE = 2
_MOST_SLOTS = 2048
_NEW_SHARE = 0.25  # of the slots, at one time
_CANDIDATES = 6  # for each that is wanted
_LEAST_EXCESS = 1e-4  # squared, and summed over the edges f
_NOISE = 0.3
_LEAST_FALL = 0.003
_STEEP_FALL = 0.03
_DAMPING = 0.7
_STEP_SHARE = 0.4
_STEADY_COUNT = 100  # edges of a solution; with more, steps of that share can oscillate


class CliquePool(NamedTuple):
    slots: Sequence[Row]
    step_share: float  # of a full step on their multipliers
    value: float = -math.inf  # of the loop, at the latest revision
    falls: int = 0  # revisions in a row at which it had fallen

    @classmethod
    def empty(cls, problem: Problem, slots: int) -> "CliquePool":
        """A row has a multiplier for each edge of the solution, and they all pull on its x."""
        crowd = max(problem._count / _STEADY_COUNT, 1)
        return cls([EMPTY] * slots, _STEP_SHARE / math.sqrt(crowd))

    def admitting(self, found: Iterable[Row]) -> "CliquePool":
        empty = np.array([place for place, row in enumerate(self.slots) if row is EMPTY], int)
        slots, _ = admit(self.slots, found, empty, ENTRIES_PER_CLIQUE * len(self.slots))
        return self._replace(slots=slots)

    def seeded(self, problem: Problem, hints: Sequence[Row]) -> "CliquePool":
        """Before there is a matrix: the `hints`, and the cliques of the cheap edges."""
        most = int(_NEW_SHARE * len(self.slots))
        ranks = np.argsort(np.argsort(problem.weights))
        guess = 1 / (1 + ranks / (1.5 * max(problem._count, 1)))
        likely = greedy_cliques(problem._conflicts.matrix(), guess, most, least=0)
        return self.admitting([*hints[:most], *likely])

    def separating(self, problem: Problem, moments: PerPair, used: Mask, seed: int) -> "CliquePool":
        """With violated cliques in the slots not `used`. `moments` is Y over the edges."""
        slots = [row if is_used else EMPTY for row, is_used in zip(self.slots, used, strict=True)]
        most = min(int(np.sum(~used)), int(_NEW_SHARE * len(slots)))
        point = moments.diagonal()
        # Noise makes the greedy growth find other cliques each time.
        shaken = point * np.random.default_rng(seed).lognormal(0, _NOISE, len(point))
        wanted = _CANDIDATES * most + len(slots)
        grown = greedy_cliques(problem._conflicts.matrix(), shaken, wanted, least=0)
        known = set(slots)
        candidates = [row for row in grown if row not in known]
        excess = matrix_of(candidates, len(point)).astype(moments.dtype) @ moments - point
        scores = np.square(np.maximum(excess, 0)).sum(axis=1)
        worst = np.argsort(-scores, kind="stable")[: min(most, np.sum(scores > _LEAST_EXCESS))]
        return self._replace(slots=slots).admitting(candidates[at] for at in worst.tolist())

    def noting(self, value: float, offset: float) -> "CliquePool":
        """A value that falls steeply, or keeps falling, shows that the steps oscillate."""
        distance = abs(value - offset)
        falls = self.falls + 1 if value < self.value - _LEAST_FALL * distance else 0
        oscillates = falls >= 2 or value < self.value - _STEEP_FALL * distance
        share = self.step_share * (_DAMPING if oscillates else 1)
        return self._replace(step_share=share, value=value, falls=falls)

    def by_slot(self, cliques: Sequence[Row], lines: Matrix) -> Matrix:
        """The lines of these cliques in the order of the slots, less any that have none."""
        placed = padded(lines[:0], len(self.slots), lines.shape[1])
        places = {row: place for place, row in enumerate(self.slots)}
        for row, line in zip(cliques, lines, strict=True):
            if row in places:
                placed[places[row]] = line
        return placed


def usual_slots(problem: Problem, size: int) -> int:
    pairs = len(problem._conflicts.pairs)
    return min(_SLOTS_PER_EDGE * size, capacity(pairs, 64), _MOST_SLOTS) if pairs else 0


def cliques_of(earlier: Bounds) -> list[Row]:
    """Those that a linear bound has used."""
    if earlier.method not in ("cuts", "linear") or earlier.multipliers is None:
        return []
    cliques = (row for row in row_table.unpack(earlier.multipliers) if row.limit == 1)
    return [Row(tuple(sorted(row.indices)), 1) for row in cliques]
