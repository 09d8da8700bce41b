"""A pool of rows in a fixed number of slots. A row keeps its slot, where the rule remembers it."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from subproblems.scip.rows import Row
from subproblems.support import sparse
from subproblems.support.shapes import Indices

EMPTY = Row((), 1)


class Admission(NamedTuple):
    slots: list[Row]
    crowded: bool  # whether most of the new rows found no room


def admit(slots: Sequence[Row], found: Iterable[Row], idle: Indices, entries: int) -> Admission:
    """Put the new rows in `idle` slots, in order, as far as so many `entries` in all allow."""
    held = {frozenset(row.indices) for row in slots if row.indices}
    slots = list(slots)
    room = entries - sum(len(row.indices) for row in slots)
    places = iter(idle.tolist())
    admitted = refused = 0
    for row in found:
        if (members := frozenset(row.indices)) in held:
            continue
        place = next(places, None)
        if place is None or (longer := len(members) - len(slots[place].indices)) > room:
            refused += 1
            continue
        slots[place] = row
        room -= longer
        held.add(members)
        admitted += 1
    return Admission(slots, refused > admitted)


def entries_of(rows: Sequence[Row]) -> tuple[np.ndarray, np.ndarray]:
    """The row and the edge of each entry."""
    edges = np.fromiter(chain.from_iterable(row.indices for row in rows), np.uint32)
    owners = np.arange(len(rows), dtype=np.uint32).repeat([len(row.indices) for row in rows])
    return owners, edges


def matrix_of(rows: Sequence[Row], size: int) -> "sparse.csr_array":
    owners, edges = entries_of(rows)
    return sparse.csr_array((np.ones(len(edges)), (owners, edges)), shape=(len(rows), size))
