"""Define the oracle that takes one solution from each of several other oracles."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from lagjax._model.oracles import Oracle, Sizes, Subsets
from lagjax._model.rows import Fixings, SparseRows
from lagjax._util.needs import Needs
from subproblems.support.ragged import padded
from subproblems.support.shapes import Indices, PerVariable

if TYPE_CHECKING:
    from subproblems.oracles import TracedOracle


class Products(Oracle):
    """A product solves each of its parts apart, and joins their solutions.

    Its variables are those of the first part, then those of the second, and so on.
    """

    noun = "variables"
    narrows = False

    def __init__(self, parts: Sequence[Oracle]) -> None:
        self.parts = tuple(parts)
        self._starts = np.cumsum([0, *(part.size for part in parts)]).tolist()
        self.size = self._starts[-1]
        if all(part.count is not None for part in parts):
            self.count = sum(part.most for part in parts)
        self.is_traced = all(part.is_traced for part in parts)
        self.is_exact = all(part.is_exact for part in parts)
        self.has_traced_margins = all(part.has_traced_margins for part in parts)
        self.table_size = sum(part.table_size for part in parts)
        shapes = (
            (type(each), each.size, each.vertices, each.count is None, each.bucket)
            for each in parts
        )
        self.bucket = tuple(shapes) if self.is_traced else None

    def _each(self) -> Iterator[tuple[Oracle, slice]]:
        """Yield each part with the place of its variables."""
        return zip(self.parts, map(slice, self._starts, self._starts[1:]), strict=False)

    def admits(self, solution: Indices) -> bool:
        return all(part.admits(_within(solution, span)) for part, span in self._each())

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        """Return the reason why one of the parts has no solution, if there is one."""
        for number, part in enumerate(self.parts):
            if reason := part.obstacle(range(part.vertices)):
                return f"in part {number} of the product, {reason}"
        return None

    def loosened(self) -> Oracle:
        is_quick = all(part.loosened() is part for part in self.parts)
        return self if is_quick else Subsets(self.size, self.count)

    def resolved(self, costs: PerVariable) -> PerVariable:
        return np.concatenate([part.resolved(costs[span]) for part, span in self._each()])

    def cheapest(self, costs: PerVariable) -> Indices:
        return np.concatenate(
            [part.cheapest(costs[span]) + span.start for part, span in self._each()]
        )

    def margins(self, costs: PerVariable, cheapest: Indices) -> PerVariable:
        each = (part.margins(costs[span], _within(cheapest, span)) for part, span in self._each())
        return np.concatenate(list(each))

    def witness(self, costs: PerVariable, point: PerVariable, fixings: Fixings | None) -> None:
        for part, span in self._each():
            part.witness(costs[span], point[span], fixings and _part_of(fixings, span))

    @property
    def fault(self) -> str | None:  # type: ignore[override]
        """Return the first part's reason for distrusting its answers, if one has any."""
        return next((part.fault for part in self.parts if part.fault), None)

    def needs(self, costs: PerVariable) -> Needs:
        return reduce(Needs.plus, (part.needs(costs[span]) for part, span in self._each()))

    @property
    def margin_needs(self) -> Needs:
        return reduce(Needs.plus, (part.margin_needs for part in self.parts))

    @property
    def exact_digits(self) -> int | None:
        digits = (part.exact_digits for part in self.parts)
        return min((each for each in digits if each is not None), default=None)

    @property
    def lane_seconds(self) -> float:
        return sum(part.lane_seconds for part in self.parts)

    @property
    def programs(self) -> dict[Hashable, Any] | None:
        tables = (part.programs for part in self.parts)
        return next((each for each in tables if each is not None), None) if self.is_traced else None

    @property
    def serial_number(self) -> int:
        return hash(tuple(part.serial_number for part in self.parts))

    @cached_property
    def block_labels(self) -> Indices | None:  # type: ignore[override]
        """Label each variable's block.

        A part with no blocks counts as one, unless it is all free.
        """
        labels = np.full(self.size, -1)
        for part, span in self._each():
            is_free = type(part) is Subsets and part.count is None
            inner = np.full(part.size, -is_free) if part.block_labels is None else part.block_labels
            labels[span] = np.where(inner < 0, -1, inner + labels.max() + 1)
        return labels

    def as_rows(self) -> SparseRows | None:
        """Join the parts' rows, or return None if a part cannot be written as rows."""
        blocks = []
        for part, span in self._each():
            if (rows := part.as_rows()) is None:
                return None
            variables = rows.variables + span.start
            blocks.append(
                SparseRows(self.size, rows.owners, variables, rows.values, rows.limits, rows.lower)
            )
        return SparseRows.stacked(self.size, blocks)

    def traced(self, sizes: Sizes, *, with_required: bool = False) -> "TracedOracle":
        """Return the oracle for compiled loops, or a holder for answers from the host."""
        from subproblems.oracles import Answers, TracedProduct

        if not self.is_traced:
            return Answers(padded(np.zeros(0, bool), sizes[1]))
        parts = tuple(part.traced((part.vertices, part.size)) for part in self.parts)
        return TracedProduct(parts, tuple(self._starts))


def _within(solution: Indices, span: slice) -> Indices:
    """Return a part's variables of a solution, by that part's numbers."""
    return solution[(solution >= span.start) & (solution < span.stop)] - span.start


def _part_of(fixings: Fixings, span: slice) -> Fixings:
    return Fixings(fixings.forced[span], fixings.forbidden[span])
