"""Define conflicts: pairs of variables of which a solution holds at most one."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Self, cast

import numpy as np

from lagjax._model.rows import Fixings, Names, Penalties, PenaltyState, Rows, SparseRows
from subproblems.scip.rows import Row, RowArrays
from subproblems.support.bitsets import adjacency_matrix, from_lines, neighbour_lists, pair_keys
from subproblems.support.ragged import shifted
from subproblems.support.shapes import Indices, Mask, Pairs, PerPair, PerRow, PerVariable

MOST_IN_MATRIX = 6000  # The conflicts of at most this many variables may be held as a matrix.


class Conflicts(Rows):
    """The conflicts have a row x_e + x_f ≤ 1 for each pair."""

    joins = True
    has_exact_loads = True

    def __init__(self, size: int, pairs: Pairs) -> None:
        self.size = size
        self.pairs = pairs

    @classmethod
    def side_by_side(cls, members: Sequence[Self], width: int) -> "Conflicts":
        pairs = shifted([each.pairs for each in members], width * np.arange(len(members)))
        return cls(width * len(members), pairs)

    @property
    def entries(self) -> int:
        return self.pairs.size

    def admits(self, solution: Indices) -> bool:
        return not len(self.violated(solution))

    def violated(self, solution: Indices) -> Pairs:
        """Return the pairs with both variables in `solution`."""
        chosen = np.zeros(self.size, bool)
        chosen[solution] = True
        return self.pairs[chosen[self.pairs[:, 0]] & chosen[self.pairs[:, 1]]]

    def matrix(self) -> PerPair:
        return adjacency_matrix(self.size, self.pairs)

    def holds(self, pairs: Pairs) -> Mask:
        """Mark the pairs that are conflicts.

        Unlike `matrix`, this suits any number of variables.
        """
        keys = pair_keys(pairs, self.size)
        return self._keys[np.searchsorted(self._keys, keys)] == keys

    @cached_property
    def _keys(self) -> Indices:
        """Return the pairs' keys in order, and then a largest key at which any search ends."""
        return np.append(np.sort(pair_keys(self.pairs, self.size)), np.iinfo(np.int64).max)

    @cached_property
    def shuffled(self) -> np.ndarray:
        """Return the pairs in a random order, as two lines, for compiled code to sample."""
        order = np.random.default_rng(0).permutation(len(self.pairs))
        return np.ascontiguousarray(self.pairs[order].T, np.uint32)

    @cached_property
    def cover(self) -> RowArrays:
        """Return cliques that hold all the pairs. With many variables, each is just one pair."""
        from subproblems.kstab.cliques import greedy_cover  # That package loads JAX.

        cliques: Iterable[Sequence[int]] = self.pairs.tolist()
        if len(self.pairs) and self.size <= MOST_IN_MATRIX:
            cliques = greedy_cover(from_lines(self.matrix()))
        return RowArrays.of([Row(tuple(clique), 1) for clique in cliques])

    @cached_property
    def partners(self) -> list[Indices]:
        """Return, for each variable, those with which it conflicts."""
        return neighbour_lists(self.size, self.pairs)

    def objection(self, fixings: Fixings, names: Names) -> str | None:
        if not len(both := self.violated(np.flatnonzero(fixings.forced))):
            return None
        return f"the edges {names.edges(both[0])} are both needed, and are in conflict"

    def propagate(self, fixings: Fixings) -> Fixings:
        excluded = np.zeros(self.size, bool)
        excluded[self.pairs[fixings.forced[self.pairs[:, ::-1]]]] = True
        return fixings.forbidding(excluded)

    def restricted(self, kept: Mask) -> "Conflicts":
        places = np.cumsum(kept) - 1
        return Conflicts(int(kept.sum()), places[self.pairs[kept[self.pairs].all(axis=1)]])

    def tally(self) -> "_Blocked":
        return _Blocked(self)

    @cached_property
    def limits(self) -> PerRow:
        return np.ones(len(self.pairs), np.int8)

    def loads(self, point: PerVariable) -> PerRow:
        return point[self.pairs[:, 0]] + point[self.pairs[:, 1]]

    def penalties(self, multipliers: PerRow) -> Penalties:
        """Charge each variable the multipliers of the conflicts that it is in."""
        active = multipliers.nonzero()[0]
        members = self.pairs[active].ravel()
        totals = np.bincount(members, multipliers[active].repeat(2), self.size)
        return Penalties(totals, totals, np.bincount(members, minlength=self.size))

    def general(self) -> SparseRows:
        owners = np.arange(len(self.pairs)).repeat(2)
        return SparseRows(self.size, owners, self.pairs.ravel(), None, self.limits)

    def penalty_state(self, multipliers: PerRow | None, unit: float) -> PenaltyState:
        """Start all the fines alike, since a relaxation prices cliques and not pairs."""
        return _Clashes(self, 2 * unit)


class _Clashes(PenaltyState):
    """Clashes are the conflicts inside a tree under local search, and their fines."""

    def __init__(self, conflicts: Conflicts, fine: float) -> None:
        self.broken = set()
        self._partners = [set(each.tolist()) for each in conflicts.partners]
        self._tree: set[int] = set()
        self._fine = fine
        self._raised: dict[Hashable, float] = {}

    def take(self, variable: int) -> None:
        self.broken.update(self._rows(variable))
        self._tree.add(variable)

    def drop(self, variable: int) -> None:
        self._tree.remove(variable)
        self.broken.difference_update(self._rows(variable))

    def fine(self, variable: int) -> float:
        if self._tree.isdisjoint(self._partners[variable]):
            return 0.0
        return sum([self._raised.get(row, self._fine) for row in self._rows(variable)])

    def culprits(self, row: Hashable) -> tuple[int, int]:
        return cast(tuple[int, int], row)

    def raise_fine(self, row: Hashable, factor: float) -> None:
        self._raised[row] = factor * self._raised.get(row, self._fine)

    def reset_fines(self) -> None:
        self._raised.clear()

    def _rows(self, variable: int) -> list[tuple[int, int]]:
        """List the conflicts between this variable and those in the tree."""
        others = self._partners[variable] & self._tree
        return [(variable, other) if variable < other else (other, variable) for other in others]


class _Blocked:
    """The tally marks the variables that conflict with those taken so far."""

    def __init__(self, conflicts: Conflicts) -> None:
        self._partners = conflicts.partners
        self._blocked = np.zeros(conflicts.size, bool)

    def allows(self, variable: int) -> bool:
        return not self._blocked[variable]

    def take(self, variable: int) -> None:
        self._blocked[self._partners[variable]] = True
