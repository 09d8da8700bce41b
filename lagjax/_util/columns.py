"""Hold a table as a dataclass whose columns are arrays, with a line for each stack member."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from subproblems.support.shapes import Indices


@dataclass(eq=False)
class Columns:
    """A table of columns is a dataclass whose members can be selected and joined.

    Each field is an array, None, or an object that has `take` and `joined` itself.
    """

    @property
    def _names(self) -> Iterable[str]:
        return self.__dataclass_fields__.keys()

    def take(self, places: Indices) -> Self:
        """Return a copy that has only these members, in this order."""
        other = object.__new__(type(self))
        for name in self._names:
            vars(other)[name] = _taken(vars(self)[name], places)
        return other

    def joined(self, later: Self) -> Self:
        """Return a table of this one's members and then the other's."""
        both = object.__new__(type(self))
        for name in self._names:
            vars(both)[name] = _joined(vars(self)[name], vars(later)[name])
        return both


def _taken(column: Any, places: Indices) -> Any:
    """Take these rows of a column, which is an array, a group of columns or None."""
    if isinstance(column, np.ndarray):
        return column[places]
    return None if column is None else column.take(places)


def _joined(column: Any, later: Any) -> Any:
    """Append later rows to a column, which is an array, a group of columns or None."""
    if isinstance(column, np.ndarray):
        return np.concatenate([column, later])
    return None if column is None else column.joined(later)
