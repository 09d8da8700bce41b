"""Keep the pools of relax-and-cut, whose rows are found while the run goes on.

The cliques and odd cycles of the conflicts are separated by compiled code, in the arrays that the
loop reads, for a whole stack at once. A user's `separate` is Python, so its pool is on the host.
The multipliers of either kind are a table, as in `row_table.py`.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self, cast

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from lagjax._bounds import row_table
from lagjax._bounds.blocks import Blocks, SparseBlock
from lagjax._bounds.formulation import Revision, Snapshot
from lagjax._bounds.lagrangean import Lagrangean, Larger, Terms, WorkingSet
from lagjax._bounds.linear_loop import Parts
from lagjax._bounds.so_far import meet
from lagjax._model import Conflicts, SparseRows, StandardModel
from lagjax._model.trusted import Separated
from subproblems.compilation import compiled
from subproblems.kernels import for_each_of, leaf, stacked
from subproblems.kstab.pool import Pool, Renewal, Wish, renewed
from subproblems.scip.rows import Row, RowArrays
from subproblems.support.ragged import capacity, padded
from subproblems.support.shapes import Indices, Mask, Multipliers, PerRow, PerVariable


@dataclass(frozen=True)
class CutSettings:
    """The tuned numbers here steer a pool of cuts."""

    first_wait: int = 40  # At the start, two revisions are this many iterations apart.
    wait_divisor: int = 12  # The wait grows by one iteration each time this many have run.
    first_cliques: float = 1 / 4  # This share of the slots is filled before the first iteration.
    new_cliques: float = 1 / 8  # A revision finds cliques for at most this share of the slots.
    # Smaller violations are ignored, since the average primal point is no more accurate.
    least_violation: float = 0.01
    # The pool grows after this many revisions in a row with too little room.
    most_refusals: int = 3
    # The gain is first judged at this iteration, and then each time the count has doubled.
    first_check: int = 3000
    tolerance: float = 3e-4  # A smaller relative gain between two such checks ends the run.
    # The run is first certified at this iteration, and then each time the count has doubled.
    first_proof: int = 300
    # One call of the compiled separation takes this many pools, if they are small.
    stack_width: int = 8
    stack_bytes: int = 2**20  # Such a call is padded to at most this many bytes.


_SETTINGS = CutSettings()


class CutPool(WorkingSet):
    """A cut pool has what both kinds share: a schedule, growth, and a table of multipliers."""

    # This is an iteration, and the best value by then.
    checkpoint = _SETTINGS.first_check / 2, -math.inf
    refusals = 0  # This many revisions in a row had no room for half of the new rows.
    factors: PerRow | float = 1.0  # The loop's rows are those in the slots divided by these.

    def __init__(self, slots: int, entries: int, larger: Larger | None) -> None:
        """Make an empty pool with so many `slots` for rows, and so many `entries` in all."""
        self.size = slots
        self.entries = entries
        self.is_open = slots > 0
        self.numbers = 4 * entries
        self._larger = larger

    @property
    def slots(self) -> RowArrays:
        """Return the rows in the slots. They are all empty until a subclass fills them."""
        return _empty_slots(self.size)

    def begin(self, owner: Lagrangean, start: Multipliers | None) -> tuple[Multipliers, Self]:
        return row_table.empty() if start is None else start, self

    def next_revision(self, iteration: int) -> float:
        """Return the iteration of the next separation. The waits grow as the run goes on."""
        wait = _SETTINGS.first_wait + iteration // _SETTINGS.wait_divisor
        return iteration + wait if self.size else math.inf

    def revision(
        self, owner: Lagrangean, snapshot: Snapshot, separated: int, admitted: int
    ) -> Revision:
        """Return the revision to this pool, which admitted so many of the rows that were new."""
        refusals = self.refusals + 1 if separated > 2 * admitted else 0
        is_crowded = refusals >= (_SETTINGS.most_refusals if admitted else 1)
        # A node of a search keeps the compiled program of its root.
        if self._larger and owner.fixings is None and is_crowded:
            return owner.outgrown(self._larger)
        noted = self.changed(refusals=refusals)
        # New rows keep turning up long after they have stopped paying.
        if snapshot.iteration >= 2 * self.checkpoint[0]:
            gain = snapshot.best_value - self.checkpoint[1]
            noted = noted.changed(
                exhausted=gain
                <= _SETTINGS.tolerance * abs(snapshot.best_value - owner.units.offset),
                checkpoint=(snapshot.iteration, snapshot.best_value),
            )
        return Revision(owner.working_on(noted), changed=admitted > 0)

    def idle_slots(self, snapshot: Snapshot) -> Mask:
        """Tell which slots have no multiplier, at the best point or at the latest."""
        return ((snapshot.best_multipliers <= 0) & (snapshot.multipliers <= 0))[: self.size]

    def checked(self, owner: Lagrangean, multipliers: ArrayLike) -> Multipliers:
        """Check a user's table of rows and multipliers."""
        return row_table.checked(owner.model, multipliers)

    def admitted(self, owner: Lagrangean, multipliers: Multipliers) -> Multipliers:
        return multipliers

    def split(self, owner: Lagrangean, multipliers: Multipliers) -> tuple[PerRow, PerRow]:
        """Divide a table of multipliers into those of the slots and those of the other rows."""
        rows, values = row_table.in_pool(multipliers)
        _, places, lines = np.intersect1d(self.slots.keys, rows.keys, return_indices=True)
        in_slots = np.zeros(self.size)
        in_slots[places] = values[lines]
        return in_slots * self.factors, row_table.side_multipliers(owner.model, multipliers)

    def joined(self, owner: Lagrangean, pooled: PerRow, fixed: PerRow) -> Multipliers:
        """Return the table of multipliers, without any row that fails its check.

        Compiled code found the cliques and cycles, so no bound rests on one until it is checked.
        """
        table = row_table.pack(self.slots, pooled / self.factors)
        return row_table.with_sides(owner.model, row_table.without_false(owner.model, table), fixed)

    def terms(self, owner: Lagrangean, multipliers: Multipliers) -> Terms:
        return row_table.terms(owner.model, multipliers)


def _empty_slots(count: int) -> RowArrays:
    """Return this many rows that have no entries."""
    return RowArrays.of_members(np.empty((count, 0)), np.ones(count))


def _likely_point(model: StandardModel, table: row_table.RowTable) -> PerVariable:
    """Guess a point before any iteration: the cheaper a variable is, the more it is used."""
    costs = row_table.lagrangean_costs(model.weights, table) if len(table) else model.weights
    return 1 / (1 + np.argsort(np.argsort(costs)) / (1.5 * (model.oracle.most + 1)))


# The next part is the pool on the device.


class ConflictPool(CutPool):
    """A conflict pool holds cliques and odd cycles of the conflicts, in the loop's own arrays."""

    proof_due = _SETTINGS.first_proof  # The next certification is due at this iteration.

    @property
    def slots(self) -> RowArrays:
        return _listed(self._arrays) if self.pool else _empty_slots(self.size)

    @property
    def _arrays(self) -> Pool:
        """Return the limits and the entries of the rows in the pool."""
        assert self.pool
        block = cast(SparseBlock, self.pool.blocks.members[0])
        return Pool(block.limits, block.by_row, block.by_variable)

    def _holding(self, arrays: Pool) -> Self:
        """Return this pool with these rows in its slots."""
        block = SparseBlock(arrays.limits, None, arrays.by_row, arrays.by_variable)
        return self.changed(pool=Parts(blocks=Blocks((block,))))

    def needs_proof(self, owner: Lagrangean, snapshot: Snapshot) -> bool:
        """Certify only now and then, or if the run may end.

        Revising keeps each row that is in use.
        """
        model = owner.model
        may_close = meet(snapshot.best_value, snapshot.upper, model.grain, model.tolerance)
        may_end = snapshot.last or snapshot.converged or snapshot.best_value > snapshot.ceiling
        return bool(may_end or may_close or self.exhausted or snapshot.iteration >= self.proof_due)

    @classmethod
    def begin_stack(
        cls, owners: Sequence[Lagrangean], starts: Sequence[Multipliers | None]
    ) -> list[tuple[Multipliers, WorkingSet]]:
        """Fill the first pools of a whole stack in one call, from its warm starts if any."""
        tables = [row_table.empty() if start is None else start for start in starts]
        pools = [cast(Self, owner.working) for owner in owners]
        if not (slots := pools[0].size):
            return list(zip(tables, pools, strict=True))
        each = list(zip(owners, tables, strict=True))
        arrays = [pools[0]._laid_out(owner, table) for owner, table in each]
        wishes = [
            _first_wish(
                owner.model, owner.sizes[1], table, np.diff(member.by_row.starts) == 0, slots
            )
            for (owner, table), member in zip(each, arrays, strict=True)
        ]
        renewals = _renewals(arrays, wishes)
        return [
            (table, pool._holding(member.pool))
            for table, pool, member in zip(tables, pools, renewals, strict=True)
        ]

    @classmethod
    def revise_stack(
        cls, owners: Sequence[Lagrangean], snapshots: Sequence[Snapshot]
    ) -> list[Revision]:
        """Separate new rows for a whole stack in one call, and put them in idle slots."""
        pools = [cast(Self, owner.working) for owner in owners]
        each = list(zip(owners, pools, snapshots, strict=True))
        wishes = [
            _later_wish(owner.model, owner.sizes[1], snapshot, pool.idle_slots(snapshot), pool.size)
            for owner, pool, snapshot in each
        ]
        renewals = _renewals([pool._arrays for pool in pools], wishes)
        revisions = []
        for (owner, pool, snapshot), (arrays, separated, admitted) in zip(
            each, renewals, strict=True
        ):
            due = max(pool.proof_due, 2 * snapshot.iteration if snapshot.proof else 0)
            renewed_pool = pool._holding(arrays).changed(proof_due=due)
            revisions.append(renewed_pool.revision(owner, snapshot, int(separated), int(admitted)))
        return revisions

    def _laid_out(self, owner: Lagrangean, table: row_table.RowTable) -> Pool:
        """Return a pool with as many of the table's rows as fit."""
        empty = _empty_slots(self.size)
        if len(table):
            rows = row_table.in_pool(table)[0]
            sources, *_ = admit(empty, rows, np.arange(self.size), self.entries)
            empty = RowArrays.joined([empty, rows]).taken(sources)
        return _as_pool(empty, owner.sizes[1], self.entries, owner.units.dtype)


def _as_pool(slots: RowArrays, size: int, entries: int, dtype: np.dtype) -> Pool:
    """Lay the slots' rows out in the arrays that compiled separation works on."""
    block = SparseBlock.of(SparseRows.of(size, slots), (len(slots.limits), size, entries), dtype)
    return Pool(block.limits, block.by_row, block.by_variable)


def _listed(pool: Pool) -> RowArrays:
    """Return the row in each slot of a pool's arrays."""
    starts = np.asarray(pool.by_row.starts).astype(int)
    members = np.asarray(pool.by_row.targets)[: starts[-1]].astype(int)
    limits = np.asarray(pool.limits, float)
    return RowArrays(np.diff(starts), limits, members, np.full(len(members), math.nan))


def _first_wish(
    model: StandardModel, size: int, table: row_table.RowTable, is_idle: Mask, slots: int
) -> Wish:
    """Ask for the cliques that are likely to matter, before the first iteration."""
    return Wish(
        conflicts=leaf(model.conflicts.shuffled),
        point=padded(_likely_point(model, table).astype(np.float32), size),
        incumbent=leaf(np.zeros(size, bool)),
        is_idle=leaf(is_idle),
        most_cliques=leaf(np.uint32(_SETTINGS.first_cliques * slots)),
        least_violation=leaf(np.float32(0)),
        wants_cycles=leaf(np.False_),
        seed=leaf(np.uint32(0)),
    )


def _later_wish(
    model: StandardModel, size: int, snapshot: Snapshot, is_idle: Mask, slots: int
) -> Wish:
    """Ask for rows that cut off the average, and any solution that the pool takes for feasible."""
    return Wish(
        conflicts=leaf(model.conflicts.shuffled),
        point=padded(np.nan_to_num(snapshot.primal).clip(0, 1).astype(np.float32), size),
        incumbent=padded(snapshot.incumbent > 0.5, size),
        is_idle=leaf(is_idle),
        most_cliques=leaf(np.uint32(_SETTINGS.new_cliques * slots)),
        least_violation=leaf(np.float32(_SETTINGS.least_violation)),
        wants_cycles=leaf(np.True_),
        seed=leaf(np.uint32(snapshot.iteration)),
    )


@partial(compiled, on_accelerator=True, effort="least")
def _renew_stack(pools: Pool, wishes: Wish, count: Array) -> Renewal:
    """Renew the first `count` pools of a stack."""
    return cast(Renewal, for_each_of(count, renewed, pools, wishes))


def _renewals(pools: Sequence[Pool], wishes: Sequence[Wish]) -> list[Renewal]:
    """Renew pools of one bucket, in as few calls of one compiled program as their size allows."""
    pairs = capacity(max(each.conflicts.shape[1] for each in wishes), 1024)
    each_bytes = 8 * pairs + 8 * len(pools[0].by_row.targets) + 9 * len(wishes[0].point)
    is_small = _SETTINGS.stack_width * each_bytes <= _SETTINGS.stack_bytes
    width = _SETTINGS.stack_width if is_small else 1
    requests = [
        (pool, wish._replace(conflicts=padded(wish.conflicts, 2, pairs)))
        for pool, wish in zip(pools, wishes, strict=True)
    ]
    renewals: list[Renewal] = []
    for first in range(0, len(requests), width):
        part = requests[first : first + width]
        renewed_part = _renew_stack(
            *stacked(part + part[:1] * (width - len(part))), np.uint32(len(part))
        )
        arrays, structure = jax.tree.flatten(renewed_part)
        lines = list(zip(*arrays, strict=True))[: len(part)]
        renewals += [jax.tree.unflatten(structure, line) for line in lines]
    return renewals


# The last part is the pool on the host.


class SeparatedPool(CutPool):
    """A separated pool holds the rows that a user's `separate` finds, and any for conflicts."""

    def __init__(self, slots: int, entries: int, larger: Larger | None) -> None:
        super().__init__(slots, entries, larger)
        self._slots = _empty_slots(slots)

    @property
    def slots(self) -> RowArrays:
        return self._slots

    def begin(self, owner: Lagrangean, start: Multipliers | None) -> tuple[Multipliers, Self]:
        """Fill the pool with the warm start's rows, and then with rows from the conflicts."""
        table = row_table.empty() if start is None else start
        wish = _first_wish(owner.model, owner.sizes[1], table, np.ones(self.size, bool), self.size)
        candidates = [row_table.in_pool(table)[0], self._of_conflicts(owner.model.conflicts, wish)]
        return table, self._admitting(owner, candidates, np.arange(self.size))[0]

    def revise(self, owner: Lagrangean, snapshot: Snapshot) -> Revision:
        """Admit the user's broken rows and new rows of conflicts, into the slackest idle slots."""
        model = owner.model
        is_known = math.isfinite(snapshot.incumbent_cost)
        points = [snapshot.incumbent] * is_known + [np.clip(snapshot.primal, 0, 1)]
        user_rows = [row for point in points for row in _broken_rows(model.get(Separated), point)]
        wish = _later_wish(model, owner.sizes[1], snapshot, np.ones(self.size, bool), self.size)
        candidates = [RowArrays.of(user_rows), self._of_conflicts(model.conflicts, wish)]
        slack = -self._slots.violations(snapshot.primal) / self.factors
        idle = np.flatnonzero(self.idle_slots(snapshot))
        pool, admission = self._admitting(
            owner, candidates, idle[np.argsort(-slack[idle], kind="stable")]
        )
        return pool.revision(owner, snapshot, admission.new_rows, admission.admitted)

    def _of_conflicts(self, conflicts: Conflicts, wish: Wish) -> RowArrays:
        """Return the rows that an empty pool on the device would take in."""
        if not len(conflicts.pairs):
            return RowArrays.of([])
        empty = _as_pool(_empty_slots(self.size), len(wish.point), self.entries, np.dtype("f4"))
        rows = _listed(_renewals([empty], [wish])[0].pool)
        return rows.taken(np.flatnonzero(rows.lengths))

    def _admitting(
        self, owner: Lagrangean, candidates: list[RowArrays], idle: Indices
    ) -> tuple[Self, "Admission"]:
        """Return the pool with the new rows in its `idle` slots."""
        new = RowArrays.joined(candidates)
        admission = admit(self._slots, new, idle, self.entries)
        if self.pool and not admission.admitted:
            return self, admission
        slots = RowArrays.joined([self._slots, new]).taken(admission.sources)
        rows = SparseRows.of(owner.model.num_variables, slots)
        shape = self.size, owner.sizes[1], self.entries
        block = SparseBlock.of(rows.divided(rows.largest_entries), shape, owner.units.dtype)
        pool = Parts(blocks=Blocks((block,)))
        return self.changed(_slots=slots, factors=rows.largest_entries, pool=pool), admission


def _broken_rows(separated: Separated, point: PerVariable) -> Iterable[Row]:
    """Yield a user's rows, the most broken first. A row with two limits makes two."""
    rows = separated.find(point)
    matrix = rows.matrix
    loads = rows.loads(point)
    for at in np.argsort(-np.maximum(loads - rows.limits, rows.lower_limits - loads)):
        span = slice(*matrix.indptr[at : at + 2])
        variables = tuple(matrix.indices[span].tolist())
        for sign, limit in (1, rows.limits[at]), (-1, rows.lower_limits[at]):
            if variables and math.isfinite(limit):
                yield Row(
                    variables, sign * float(limit), tuple((sign * matrix.data[span]).tolist())
                )


class Admission(NamedTuple):
    """An admission says where new rows go among the slots of a pool on the host."""

    sources: Indices  # Each slot takes this row, counting the old rows and then the new.
    new_rows: int  # This many rows were new.
    admitted: int  # This many of the new rows found room.


def admit(slots: RowArrays, candidates: RowArrays, idle: Indices, entries: int) -> Admission:
    """Put the new rows in `idle` slots, in order, as far as so many `entries` in all allow.

    A row keeps its slot, where the rule remembers it.
    """
    both = RowArrays.joined([slots, candidates])
    sources = np.arange(len(slots.limits))
    distinct = both.distinct()
    new = distinct[distinct >= len(sources)]
    count = min(len(new), len(idle))
    growth = both.lengths[new[:count]] - slots.lengths[idle[:count]]
    fits = np.ones(count, bool)
    room = entries - len(slots.indices)
    for at, longer in enumerate(growth.tolist()):
        if longer > room:
            fits[at] = False
        else:
            room -= longer
    sources[idle[:count][fits]] = new[:count][fits]
    return Admission(sources, len(new), int(fits.sum()))
