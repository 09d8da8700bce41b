"""Where the loop holds each lifted row, and how far its multipliers step."""

import numpy as np

from lagjax._bounds.layout import padded
from lagjax._bounds.semidefinite.clique_pool import ENTRIES_PER_CLIQUE, CliquePool
from lagjax._bounds.semidefinite.face import HOMOGENISER, Face
from lagjax._bounds.semidefinite.lifting import Rows, fixed_counts, rows_on
from lagjax._bounds.semidefinite.row_steps import Lifted, Overlapping
from lagjax._problems import Problem
from lagjax._problems.constraints import Budgets
from subproblems.kernels import leaf
from subproblems.support.shapes import PerRow

_TINY = 32  # edges
_TINY_ROWS = 100
_TINY_ENTRIES = 576


class Lines:
    """The rows of the problem itself come first, padded by kind, and then the slots for cliques."""

    def __init__(self, problem: Problem, size: int, vertices: int, slots: int) -> None:
        """`size` and `vertices` are padded."""
        self.problem = problem
        self._vertices = vertices
        own_vertices, limited, budgets = fixed_counts(problem)
        first_budget = vertices * (2 if limited else 1)
        self.fixed = own_vertices + limited + budgets  # of the user's lines
        self.count = first_budget + budgets + slots
        self.slots = slice(self.count - slots, self.count)
        self.entries = size * (2 * bool(vertices) + 2 * bool(limited) + budgets)
        self.entries += max(ENTRIES_PER_CLIQUE * slots, 1)
        self.places = np.concatenate(
            [
                np.arange(own_vertices),
                vertices + np.arange(limited),
                np.arange(first_budget, self.count),
            ],
            dtype=np.int32,  # the same in JAX with and without 64-bit mode
        )
        if len(problem.weights) < _TINY and self.count > vertices:
            # Idle rows cost a tiny problem next to nothing, and all its mixes share one program.
            self.count = max(self.count, _TINY_ROWS)
            self.entries = max(self.entries, _TINY_ENTRIES)
        # The loop's rows are the user's divided by these.
        self.factors = np.ones(len(self.places))
        if rows := problem._find(Budgets):
            extents = np.ptp(rows.amounts, axis=1)
            self.factors[self.fixed - budgets : self.fixed] = np.where(extents > 0, extents, 1)

    def lifted(
        self, face: Face, cliques: CliquePool, dtype: np.dtype, *, packed: bool = False
    ) -> Lifted:
        """A `packed` matrix holds only the undecided edges."""
        rows = rows_on(self.problem, face.fixings, cliques.slots)
        values = rows.values / self.factors[rows.owners]
        limits = rows.limits / self.factors
        # A row that no choice of edges could break only slows the others down.
        binds = np.bincount(rows.owners, np.maximum(values, 0), len(limits)) > limits
        kept = binds[rows.owners]
        limits = np.clip(limits * binds, -1e6, 1e6)
        rows = Rows(rows.owners[kept], rows.edges[kept], values[kept], limits)
        columns = np.cumsum(face.fixings.free)[rows.edges] if packed else rows.edges + 1
        overlap = self.count > self._vertices
        kind = Overlapping if overlap else Lifted
        steps = cliques.step_share * binds if overlap else self._steps(rows)
        return kind(
            leaf(padded(self.places[rows.owners].astype(np.uint32), self.entries)),
            leaf(padded(columns.astype(np.uint32), self.entries)),
            leaf(padded(rows.values.astype(dtype), self.entries)),
            leaf(np.uint32(len(rows.values))),
            leaf(self.placed(limits).astype(dtype)),
            leaf(self.placed(steps).astype(dtype)),
        )

    def placed(self, lines: np.ndarray) -> np.ndarray:
        held = np.zeros((self.count, *lines.shape[1:]))
        held[self.places] = lines
        return held

    def _steps(self, rows: Rows) -> PerRow:
        """The inverse of each row's overlap with all the others, which keeps the steps stable.

        The rows of one edge also all pull on its x, which shortens their steps further.
        """
        sizes = np.abs(rows.values)
        columns = np.bincount(rows.edges, sizes)
        overlaps = np.bincount(rows.owners, sizes * columns[rows.edges], len(rows.limits))
        steps = np.divide(1, overlaps, out=np.zeros(len(overlaps)), where=overlaps > 0)
        pull = steps @ rows.limits**2 / (1 + 2 * HOMOGENISER**2)
        return 0.8 * steps / (1 + pull)
