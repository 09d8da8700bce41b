"""Which cliques to lift: those whose rows the primal matrix violates most."""

from collections.abc import Sequence

import numpy as np

from lagjax._bounds.linear.slots import matrix_of
from subproblems.kstab.cliques import greedy_cliques
from subproblems.scip.rows import Row
from subproblems.support.shapes import PerEdge, PerPair

_CANDIDATES = 6  # for each that is wanted
_LEAST_EXCESS = 1e-4  # squared, and summed over the edges f
_NOISE = 0.3


def violated_lifted_cliques(
    adjacency: PerPair, moments: PerPair, held: Sequence[Row], most: int, seed: int
) -> list[Row]:
    """The worst first. `moments` is Y without its first row and column."""
    point = moments.diagonal()
    # Noise makes the greedy growth find other cliques each time.
    shaken = point * np.random.default_rng(seed).lognormal(0, _NOISE, len(point))
    known = {row.indices for row in held}
    grown = greedy_cliques(adjacency, shaken, _CANDIDATES * most + len(held), least=0)
    candidates = [row for row in grown if row.indices not in known]
    excess = matrix_of(candidates, len(point)).astype(moments.dtype) @ moments - point
    scores = np.square(np.maximum(excess, 0)).sum(axis=1)
    worst = np.argsort(-scores, kind="stable")[: min(most, np.sum(scores > _LEAST_EXCESS))]
    return [candidates[at] for at in worst.tolist()]


def likely_cliques(adjacency: PerPair, costs: PerEdge, count: int, most: int) -> list[Row]:
    """Before there is a matrix: the cliques of the cheap edges."""
    guess = 1 / (1 + np.argsort(np.argsort(costs)) / (1.5 * max(count, 1)))
    return greedy_cliques(adjacency, guess, most, least=0)
