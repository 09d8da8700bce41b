"""Edges that a node of a search has decided."""

from typing import NamedTuple

import numpy as np

from subproblems.support.shapes import Mask, PerEdge


class Fixings(NamedTuple):
    """The forced edges form a forest."""

    forced: Mask
    forbidden: Mask

    @classmethod
    def none(cls, size: int) -> "Fixings":
        return cls(np.zeros(size, bool), np.zeros(size, bool))

    @property
    def free(self) -> Mask:
        return ~(self.forced | self.forbidden)

    @property
    def decided(self) -> int:
        return int(self.forced.sum() + self.forbidden.sum())

    def forbidding(self, more: Mask) -> "Fixings":
        return Fixings(self.forced, self.forbidden | more)

    def ordering(self, costs: PerEdge) -> PerEdge:
        """`costs` that put the forced edges first and the forbidden ones last."""
        return np.where(self.forced, -np.inf, np.where(self.forbidden, np.inf, costs))
