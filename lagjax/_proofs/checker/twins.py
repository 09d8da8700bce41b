"""Check that blocks can change places, so that a search needs only one order of them.

If two such blocks have the same fixings at a node, swapping them maps the node's solutions onto
themselves, at the same costs. So a solution that has a variable in one of them may as well have it
in the other, and the child that forbids it in one may forbid it in all (Ostrowski et al., 2011).
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from lagjax._proofs.checker import Refuted
from lagjax._proofs.checker.arithmetic import indices, whole_numbers
from lagjax._proofs.checker.instance import Instance
from lagjax._proofs.checker.rows import CheckedRows
from lagjax._proofs.proof_log import ProofStep
from subproblems.support.shapes import Indices, Mask


class CheckedTwins(NamedTuple):
    """Twins are blocks that are shown to be alike: any two of a class can trade values.

    Each class has one table, with a line of variables for each of its blocks.
    """

    tables: list[Indices]

    @classmethod
    def of(cls, instance: Instance, step: ProofStep) -> "CheckedTwins":
        """Return the twins that a step of rows states, once they are shown to be twins."""
        if "twins" not in step.arrays:
            return cls([])
        size = len(instance.weights)
        stated = whole_numbers(step, "twins")
        classes = whole_numbers(step, "classes")
        if stated.ndim != 2 or classes.shape != stated.shape[:1]:
            raise Refuted("its twins are damaged")
        blocks = [indices("twins", line[line >= 0], size) for line in stated]
        own_rows = instance.oracle.as_rows(size)
        has_others = len(instance.conflicts) or instance.separate or instance.budgets
        if own_rows is None or has_others or instance.limits is not None or instance.drawing:
            raise Refuted("only a model that is all rows has twins")
        if np.bincount(np.concatenate([np.zeros(0, int), *blocks]), minlength=1).max() > 1:
            raise Refuted("two of its twins share a variable")
        roles = _roles([own_rows, *filter(None, [instance.rows])], blocks)
        firsts: dict[int, int] = {}
        alike = defaultdict(list)
        for number, (kind, block) in enumerate(zip(classes.tolist(), blocks, strict=True)):
            if roles[number] != roles[firsts.setdefault(kind, number)]:
                raise Refuted(f"its block {number} cannot change places with block {firsts[kind]}")
            alike[kind, *instance.weights[block].tolist()].append(block)
        return cls([np.array(members) for members in alike.values() if len(members) > 1])

    def orbits(self, after: np.ndarray, variables: Indices, size: int) -> Mask:
        """Return, for each node, the variables that stand where its variable does in its twins.

        `after` holds the nodes' fixings as bits. Only twins with the same fixings count.
        """
        forced, forbidden = np.unpackbits(after, axis=2, count=size).swapaxes(0, 1)
        fixings = forced + 2 * forbidden
        in_orbit = np.zeros(fixings.shape, bool)
        for table in self.tables:
            nodes = np.flatnonzero(np.isin(variables, table))
            order = np.argsort(table, axis=None)
            cells = order[np.searchsorted(table.ravel(), variables[nodes], sorter=order)]
            blocks, places = np.divmod(cells, table.shape[1])
            states = fixings[nodes][:, table]
            is_same = np.all(states == states[np.arange(len(nodes)), blocks][:, None], axis=2)
            in_orbit[nodes[:, None], table.T[places]] = is_same
        return in_orbit


def _roles(parts: list[CheckedRows], blocks: list[Indices]) -> list[object]:
    """Describe each block by the rows within it, and by its entries in all the other rows."""
    homes = {
        variable: (number, place)
        for number, block in enumerate(blocks)
        for place, variable in enumerate(block.tolist())
    }
    inner: list[list[object]] = [[] for _ in blocks]
    outer: list[list[object]] = [[] for _ in blocks]
    for kind, rows in enumerate(parts):
        each = zip(
            rows.split(rows.items), rows.split(rows.values), rows.lower, rows.upper, strict=True
        )
        for row, (variables, values, lower, upper) in enumerate(each):
            pairs = zip(variables.tolist(), values.tolist(), strict=True)
            entries = [(*homes.get(variable, (-1, -1)), value) for variable, value in pairs]
            if len(touched := {entry[0] for entry in entries}) == 1 and touched != {-1}:
                inner[entries[0][0]].append((lower, upper, sorted(entry[1:] for entry in entries)))
                continue
            for number, place, value in entries:
                if number >= 0:
                    outer[number].append((kind, row, place, value))
    each_block = zip(blocks, inner, outer, strict=True)
    return [(len(block), sorted(within), sorted(beyond)) for block, within, beyond in each_block]  # type: ignore[type-var]
