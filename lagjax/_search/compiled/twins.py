"""Find the blocks of a model that can change places, such as the bins of a bin packing."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from lagjax._core.search.twins import Twins
from lagjax._model import SparseRows, StandardModel
from subproblems.kernels import leaf
from subproblems.support.ragged import capacity, padded_lines, ranges
from subproblems.support.shapes import Indices, Matrix


class TwinBlocks(NamedTuple):
    """Twin blocks come in classes.

    Swapping two of one class maps the model's rows onto themselves.
    """

    variables: Matrix  # Each block has a line, padded with −1.
    classes: Indices

    def for_loop(self, size: int) -> Twins:
        """Lay them out for so many variables, padding included."""
        count, length = self.variables.shape
        table = np.full((capacity(count + 1, 4, 4), capacity(length, 4, 4)), size, np.int32)
        table[:count, :length] = np.where(self.variables < 0, size, self.variables)
        classes = np.full(len(table), -1, np.int32)
        classes[:count] = self.classes
        blocks, places = np.zeros((2, size + 1), np.int32)
        blocks[:] = len(table) - 1
        blocks[table], places[table] = np.indices(table.shape)
        return Twins(leaf(table), leaf(classes), leaf(blocks[:size]), leaf(places[:size]))


def twin_blocks(model: StandardModel) -> TwinBlocks | None:
    """Return the blocks that have the same rows within them, and the same entries in all others.

    Their costs may differ, since those can change from call to call. The loop compares them.
    """
    labels = model.oracle.block_labels
    if (
        labels is None
        or not model.has_only(SparseRows)
        or not (oracle_rows := model.oracle.as_rows())
    ):
        return None
    rows = SparseRows.stacked(model.num_variables, [*model.rows, oracle_rows])
    first = rows.least_in_each(labels)
    is_inner = (first == -rows.least_in_each(-labels)) & (first >= 0)
    outer = rows.matrix[~is_inner].tocsc()
    outer.eliminate_zeros()
    outer.sort_indices()
    lengths = np.diff(outer.indptr)
    # Variables with equal columns get equal marks, by which twins list theirs in the same order.
    marks = np.random.default_rng(0).random(outer.shape[0]) @ outer
    order = np.lexsort((marks, labels))
    members = np.split(order, np.bincount(labels + 1).cumsum()[:-1])[1:]
    inner = np.flatnonzero(is_inner)
    inner = inner[np.argsort(first[inner], kind="stable")]
    inner_rows = np.split(
        inner, np.bincount(first[inner].astype(int), minlength=len(members)).cumsum()[:-1]
    )
    places = np.zeros(model.num_variables, int)

    by_outer = defaultdict(list)
    for number, block in enumerate(members):
        places[block] = np.arange(len(block))
        entries = ranges(outer.indptr[block], lengths[block])
        parts = lengths[block], outer.indices[entries], outer.data[entries]
        by_outer[tuple(part.tobytes() for part in parts)].append(number)
    by_all = defaultdict(list)
    for kind, numbers in enumerate(by_outer.values()):
        for number in numbers if len(numbers) > 1 else ():
            within = sorted(_row_key(rows, row, places) for row in inner_rows[number].tolist())
            by_all[kind, *within].append(members[number])
    if not (classes := [blocks for blocks in by_all.values() if len(blocks) > 1]):
        return None
    variables = padded_lines([block for blocks in classes for block in blocks], -1)
    return TwinBlocks(variables, np.arange(len(classes)).repeat(list(map(len, classes))))


def _row_key(rows: SparseRows, row: int, places: Indices) -> bytes:
    """Describe a row within one block by the places of its variables there."""
    matrix = rows.matrix
    span = slice(*matrix.indptr[row : row + 2])
    at = places[matrix.indices[span]]
    order = np.argsort(at)
    limits = rows.lower_limits[row], rows.limits[row]
    return np.concatenate([limits, at[order], matrix.data[span][order]]).tobytes()
