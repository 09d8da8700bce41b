"""Check a model's linear rows, and read the rows that a certificate takes on trust."""

from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from lagjax._proofs.archive import Certificate
from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.arithmetic import total
from lagjax._proofs.proof_log import ProofStep
from lagjax._util.display import Record
from subproblems.support.shapes import Indices, Mask, Matrix, PerRow, Vector

_LARGEST_ENTRY = 1e100


class CheckedRows(NamedTuple):
    """The rows lower ≤ Ax ≤ upper are held entry by entry, sorted by row."""

    owners: Indices
    items: Indices
    values: Vector
    lower: PerRow
    upper: PerRow

    @classmethod
    def of(cls, matrix: Any, lower: PerRow, upper: PerRow) -> "CheckedRows":
        """Return the rows of a matrix in compressed sparse row form."""
        owners = np.arange(len(lower)).repeat(np.diff(matrix.indptr))
        return cls(owners, matrix.indices, matrix.data, lower, upper)

    def on_items(self, kept: Mask) -> "CheckedRows":
        """Return the rows on the kept variables alone, which are numbered afresh."""
        owners, items, values = (each[kept[self.items]] for each in self[:3])
        return CheckedRows(owners, (np.cumsum(kept) - 1)[items], values, self.lower, self.upper)

    def hold(self, chosen: Mask) -> bool:
        """Tell, by exact sums, whether the solution with these variables obeys every row."""
        on_chosen = self.on_items(chosen)
        limits = zip(
            on_chosen.lower.tolist(),
            on_chosen.upper.tolist(),
            on_chosen.split(on_chosen.values),
            strict=True,
        )
        return all(least <= total(terms) <= most for least, most, terms in limits)

    def split(self, entries: Vector) -> list[Vector]:
        """Split a value for each entry into one array for each row."""
        return np.split(entries, np.cumsum(self._sums(None)))[:-1]

    def barred(self, forced: Mask, alive: Mask) -> Mask | None:
        """Return the free variables that would break a row, or None if one is broken already."""
        barred = np.zeros(len(alive), bool)
        is_forced = forced[self.items]
        for values, limits in (self.values, self.upper), (-self.values, -self.lower):
            least = np.where(is_forced | (alive[self.items] & (values < 0)), values, 0)
            spare = limits - self._sums(least) + self._error(limits)
            if np.any(spare < 0):
                return None
            barred[self.items[(values > spare[self.owners]) & ~is_forced]] = True
        return barred

    def _error(self, limits: PerRow) -> PerRow:
        """Bound the rounding error of any sum of a row's entries and its limit (Higham, §4.2)."""
        finite = np.where(np.isinf(limits), 0, limits)
        sizes = self._sums(np.abs(self.values)) + np.abs(finite)
        is_whole = (self._sums(self.values != np.round(self.values)) == 0) & (
            finite == np.round(finite)
        )
        return np.where(is_whole & (sizes < 2.0**52), 0, (self._sums(None) + 2) * 2.0**-52 * sizes)

    def _sums(self, entries: Vector | None) -> PerRow:
        """Add up a value for each entry by its row, or count the entries if given None."""
        return np.bincount(self.owners, entries, len(self.lower))


def found_rows(table: Matrix, size: int) -> tuple[CheckedRows, PerRow] | None:
    """Return the rows Σ ax ≤ b that a table got from `separate`, and their multipliers.

    Row k has the lines (λ, −4, k), (b, −5, k, −1), and (a, −5, k, item) for each entry.
    """
    heads, lines = (table[table[:, 1] == mark] for mark in (-4, -5))
    if not len(heads) + len(lines):
        return None
    if table.shape[1] < 4 or not np.isin(lines[:, 3], np.arange(-1, size)).all():
        raise Refuted("a row that it takes on trust names a variable that the instance lacks")
    limits = lines[lines[:, 3] < 0]
    values, _, owners, items = lines[lines[:, 3] >= 0, :4].T
    numbers = np.arange(len(heads))
    is_numbered = np.array_equal(heads[:, 2], numbers) and np.array_equal(limits[:, 2], numbers)
    is_sorted = np.isin(owners, numbers).all() and np.all(np.diff(owners) >= 0)
    if not (is_numbered and is_sorted and np.all(np.abs(lines[:, 0]) <= _LARGEST_ENTRY)):
        raise Refuted("the rows that it takes on trust are damaged")
    none = np.full(len(heads), -np.inf)
    return CheckedRows(owners.astype(int), items.astype(int), values, none, limits[:, 0]), heads[
        :, 0
    ]


def trusted_rows(certificate: Certificate, search: Iterable[ProofStep], size: int) -> list[Record]:
    """List, once each, the rows from `separate` in all the tables of a certificate."""
    first = [certificate.multipliers] if certificate.header.get("method") != "rlt" else []
    later = (step.arrays.get("multipliers") for step in search)
    distinct = {}
    for table in chain(first, [certificate.screen], later):
        if table is None or table.ndim != 2 or not (separated := found_rows(table, size)):
            continue
        rows, _ = separated
        each = zip(
            rows.split(rows.items), rows.split(rows.values), rows.upper.tolist(), strict=True
        )
        for items, values, upper in each:
            record = {"indices": items.tolist(), "coefficients": values.tolist(), "upper": upper}
            distinct[items.tobytes(), values.tobytes(), upper] = record
    return list(distinct.values())
