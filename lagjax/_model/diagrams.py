"""Define the oracle for rows that fall into independent blocks, such as knapsacks and paths."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import numpy as np

from lagjax._model.block_fitting import DiagramBlock, KnapsackBlock
from lagjax._model.easy_sets import Adding
from lagjax._model.oracles import Oracle, Sizes, Subsets, are_distinct
from lagjax._model.rows import SparseRows
from lagjax._util.needs import Needs
from subproblems.host_diagrams import DEAD, ROOT
from subproblems.support.ragged import capacity, padded, padded_lines
from subproblems.support.shapes import Indices, Mask, Matrix, PerVariable, Vector

if TYPE_CHECKING:
    from subproblems.diagrams import ListedDiagrams, LoadDiagrams
    from subproblems.oracles import TracedOracle


@dataclass(frozen=True)
class DiagramSettings:
    """Hold the tuned numbers that pad blocks of different sizes to a few tables."""

    # Each table is one more loop to compile, so each form of block has at most this many.
    most_tables: int = 3
    # Two tables are merged anyway if that adds fewer states than this.
    cheap_padding: int = 4000


_SETTINGS = DiagramSettings()
Block = TypeVar("Block", KnapsackBlock, DiagramBlock)


class _TableShape(NamedTuple):
    """A table's shape holds the padded sizes of one table of blocks."""

    blocks: int
    layers: int
    width: int
    diagrams: int = 0  # This many diagrams differ. Knapsacks have 0.
    has_repeats: bool = False

    @property
    def states(self) -> int:
        return self.blocks * self.layers * self.width


class Diagrams(Adding):
    """The oracle chooses among the 0–1 points that obey the rows of some blocks.

    Each block is solved apart, by a shortest path in its decision diagram or by its knapsack's
    table. A variable in no block is free.
    """

    bucket: tuple[tuple[_TableShape, ...], tuple[_TableShape, ...]]
    narrows = True
    suits_core = False

    def __init__(
        self,
        rows: SparseRows,
        knapsacks: Sequence[KnapsackBlock],
        diagrams: Sequence[DiagramBlock] = (),
        *,
        pads_to_one_table: bool = False,
    ) -> None:
        self.size = rows.size
        self._rows = rows
        self._blocks: list[KnapsackBlock | DiagramBlock] = [*knapsacks, *diagrams]
        self._knapsacks = [list(knapsacks)] if pads_to_one_table else _tables(knapsacks)
        self._diagrams = _tables(diagrams)
        self.bucket = (
            tuple(map(_knapsack_shape, self._knapsacks)),
            tuple(map(_diagram_shape, self._diagrams)),
        )
        # The kernel takes one knapsack at a time. A large one has a byte for each state.
        tables = ((table.layers * table.width, table.width) for table in self.bucket[0])
        self.table_size = sum(
            max(table // 4, min(2 * table, 2**17)) + 8 * loads for table, loads in tables
        )
        self.table_size += sum(table.states for table in self.bucket[1]) * 3

    @classmethod
    def of_knapsacks(cls, sizes: Matrix, capacities: Vector) -> Self:
        """Return knapsacks in whole numbers. Variable k·items + i puts item i in knapsack k."""
        variables = np.arange(sizes.size).reshape(sizes.shape)
        owners = np.arange(len(sizes)).repeat(sizes.shape[1])
        rows = SparseRows(
            sizes.size, owners, variables.ravel(), 1.0 * sizes.ravel(), 1.0 * capacities
        )
        blocks = map(KnapsackBlock, variables, sizes, capacities.tolist(), range(len(sizes)))
        return cls(rows, list(blocks), pads_to_one_table=True)

    @cached_property
    def block_labels(self) -> Indices:  # type: ignore[override]
        """Return the number of each variable's block, or −1 for a variable in none."""
        labels = np.full(self.size, -1)
        for number, block in enumerate(self._blocks):
            labels[block.variables] = number
        return labels

    @cached_property
    def switches(self) -> Mask:  # type: ignore[override]
        """Mark each variable of which one value decides all the rest of its block."""
        marks = np.zeros(self.size, bool)
        for block in self._blocks:
            if isinstance(block, KnapsackBlock):
                marks[block.variables] = block.entries == -block.capacity
            elif len(layers := block.diagram.layers) > 2:
                marks[block.variables[0]] = _has_one_path(layers[1:], layers[0][0, ROOT])
        return marks

    @property
    def widest(self) -> int:
        """Return the most states that any layer of a block has."""
        return max(map(_width, self._blocks))

    @property
    def distinct_blocks(self) -> int:
        """Count the blocks that differ in their rows, if a knapsack's items come in any order."""
        ordered = (
            block._replace(entries=np.sort(block.entries))
            if isinstance(block, KnapsackBlock)
            else block
            for block in self._blocks
        )
        return len(set(map(_key, ordered)))

    def needs(self, costs: PerVariable) -> Needs:
        """Estimate the worst case, in which all the items gain and so enter the tables."""
        loads, states = self._states
        closing = 1.5e-9 * loads + 6e-9 * states + 1e-7 * self.size
        return Needs.measured(1.5 * closing, closing, 10 * self.table_size + 100 * self.size)

    @property
    def margin_needs(self) -> Needs:
        loads, states = self._states
        return Needs.measured(8e-9 * loads + 3e-8 * states, 0, 36 * self.table_size)

    @property
    def lane_seconds(self) -> float:
        """Estimate a lane's seconds at Lagrangean prices, where an item gains in few knapsacks."""
        loads = sum(shape.layers * shape.width for shape in self.bucket[0])
        return 1e-8 * self.size + 3e-7 * len(self._blocks) + 5e-10 * loads + 2e-9 * self._states[1]

    def admits(self, solution: Indices) -> bool:
        return are_distinct(solution) and self._rows.admits(solution)

    def obstacle(self, labels: Sequence[Hashable]) -> str | None:
        """Name a block that no 0–1 point obeys, if there is one."""
        for block in self._blocks:
            if isinstance(block, DiagramBlock) and not block.diagram.layers[0].any():
                return f"no 0–1 point obeys the block of variable {block.variables.min()}"
        return None

    def restricted(self, kept: Mask) -> Oracle:  # type: ignore[override]
        """Return the oracle with all the other variables 0.

        Each block must still have a solution.
        """
        numbers = np.cumsum(kept) - 1
        left = [
            _without(block, kept, numbers) for block in self._blocks if kept[block.variables].any()
        ]
        if not left:
            return Subsets(int(kept.sum()), None, self.noun)
        knapsacks = [block for block in left if isinstance(block, KnapsackBlock)]
        diagrams = [block for block in left if isinstance(block, DiagramBlock)]
        return Diagrams(self._rows.restricted(kept), knapsacks, diagrams)

    def cheapest(self, costs: PerVariable) -> Indices:
        """Solve every block, and return the variables that are 1."""
        chosen, exists = self._solved(costs)
        if not exists:  # Any solution will do, although it has an infinite cost.
            chosen, _ = self._solved(np.zeros(self.size))
        return np.flatnonzero(chosen)

    def margins(self, costs: PerVariable, cheapest: Indices) -> PerVariable:
        return self._margins(costs)

    def as_rows(self) -> SparseRows:
        return self._rows

    def traced(self, sizes: Sizes, *, with_required: bool = False) -> "TracedOracle":
        return self._padded(self.bucket, sizes[1])

    @classmethod
    def padded_alike(cls, members: Sequence[Self], sizes: Sizes) -> list["TracedOracle"]:
        knapsacks, diagrams = (_largest([each.bucket[at] for each in members]) for at in (0, 1))
        return [member._padded((knapsacks, diagrams), sizes[1]) for member in members]

    def _padded(
        self, shapes: tuple[Sequence[_TableShape], Sequence[_TableShape]], size: int
    ) -> "TracedOracle":
        """Return the traced oracle, with its tables padded to these shapes."""
        from subproblems.kernels import leaf
        from subproblems.oracles import TracedBlocks

        nothing: Any = []
        knapsacks = zip_longest(self._knapsacks, shapes[0], fillvalue=nothing)
        diagrams = zip_longest(self._diagrams, shapes[1], fillvalue=nothing)
        tables: list[LoadDiagrams | ListedDiagrams] = [
            *(_load_diagrams(blocks, shape, size) for blocks, shape in knapsacks),
            *(_listed_diagrams(blocks, shape, size) for blocks, shape in diagrams),
        ]
        cells = np.concatenate([np.ravel(table.variables) for table in tables])
        # A free variable has the place past the last cell, and padding the one after that.
        places = np.where(np.arange(size + 1) < self.size, len(cells), len(cells) + 1)
        places[cells] = np.arange(len(cells))
        return TracedBlocks(tuple(tables), leaf(places[:size].astype(np.uint32)))

    @property
    def _states(self) -> tuple[int, int]:
        """Count the loads in all the knapsacks' layers, and the states of all the diagrams."""
        return sum(shape.states for shape in self.bucket[0]), sum(
            shape.states for shape in self.bucket[1]
        )

    @cached_property
    def _terms(self) -> int:
        return max(len(block.variables) for block in self._blocks)


def _width(block: KnapsackBlock | DiagramBlock) -> int:
    """Return the most states in a layer of this block."""
    return block.capacity + 1 if isinstance(block, KnapsackBlock) else block.diagram.width


def _key(block: KnapsackBlock | DiagramBlock) -> Hashable:
    """Return a value that is equal for equal blocks."""
    if isinstance(block, KnapsackBlock):
        return block.capacity, block.entries.tobytes()
    return id(block.diagram)


def _has_one_path(layers: Sequence[Indices], state: int) -> bool:
    """Tell whether at most one path leads from this state of the first layer to the end."""
    for layer in layers:
        if DEAD not in layer[:, state]:
            return False
        state = layer[:, state].max()
    return True


def _without(
    block: KnapsackBlock | DiagramBlock, kept: Mask, numbers: Indices
) -> KnapsackBlock | DiagramBlock:
    """Return what is left of a block where only the `kept` variables can be 1."""
    is_left = kept[block.variables]
    variables = numbers[block.variables[is_left]]
    if isinstance(block, DiagramBlock):
        return DiagramBlock(variables, block.diagram.with_zeros(~is_left))
    room = block.capacity + int(np.minimum(block.entries[~is_left], 0).sum())
    return KnapsackBlock(variables, block.entries[is_left], room, block.row)


def _tables(blocks: Sequence[Block]) -> list[list[Block]]:
    """Sort blocks into a few groups, so that padding each to its largest wastes little."""
    by_size: dict[tuple[int, int], list[Block]] = defaultdict(list)
    for block in blocks:
        by_size[capacity(len(block.variables), 4), capacity(_width(block), 4)].append(block)
    groups = [(layers, width, by_size[layers, width]) for layers, width in sorted(by_size)]

    def waste(pair: tuple[int, int]) -> int:
        layers, widths, members = zip(*(groups[at] for at in pair), strict=True)
        room = max(layers) * max(widths)
        return sum((room - layers[at] * widths[at]) * len(members[at]) for at in (0, 1))

    while len(groups) > 1:
        pair = min(
            ((one, other) for other in range(len(groups)) for one in range(other)), key=waste
        )
        if len(groups) <= _SETTINGS.most_tables and waste(pair) > _SETTINGS.cheap_padding:
            break
        first = groups[pair[0]]
        second = groups.pop(pair[1])
        groups[pair[0]] = max(first[0], second[0]), max(first[1], second[1]), first[2] + second[2]
    return [members for *_, members in groups]


def _knapsack_shape(blocks: Sequence[KnapsackBlock]) -> _TableShape:
    """Choose a padded size for the tables of these knapsacks."""
    return _TableShape(
        capacity(len(blocks), 1, 4),
        capacity(max(len(block.variables) for block in blocks), 16, 4),
        capacity(max(map(_width, blocks)), 32, 4),
        has_repeats=2 * len(set(map(_key, blocks))) <= len(blocks),
    )


def _diagram_shape(blocks: Sequence[DiagramBlock]) -> _TableShape:
    """Choose a padded size for the tables of these diagrams."""
    return _TableShape(
        capacity(len(blocks), 1, 4),
        capacity(max(len(block.variables) for block in blocks), 12, 4),
        capacity(max(map(_width, blocks)), 4, 2),
        capacity(len(set(map(_key, blocks))), 4, 4),
    )


def _largest(members: Sequence[Sequence[_TableShape]]) -> list[_TableShape]:
    """Return shapes that hold the first table of each member, the second, and so on."""
    places = zip_longest(*members, fillvalue=_TableShape(0, 0, 0))
    return [_TableShape(*map(max, *shapes, shapes[0])) for shapes in places]


def _cells(blocks: Sequence[Block], shape: _TableShape, size: int) -> Indices:
    """Return the variable of each block and layer, or `size` for none."""
    cells = np.full((shape.blocks, shape.layers), size, np.uint32)
    for line, block in zip(cells, blocks, strict=False):
        line[: len(block.variables)] = block.variables
    return cells


def _load_diagrams(
    blocks: Sequence[KnapsackBlock], shape: _TableShape, size: int
) -> "LoadDiagrams":
    """Lay some knapsacks out as one padded table for the kernel."""
    from subproblems.diagrams import LoadDiagrams
    from subproblems.kernels import leaf
    from subproblems.knapsacks import Knapsacks

    lines = padded_lines([np.zeros(1, int), *(block.entries for block in blocks)], 0, 0, np.int64)
    entries = padded(lines[1:], shape.blocks, shape.layers)
    room = padded(np.array([block.capacity for block in blocks], np.int32), shape.blocks)
    sizes = np.minimum(np.abs(entries), room[:, None] + 1).astype(np.int32)
    knapsacks = Knapsacks(leaf(sizes), leaf(room), shape.width)
    cells = leaf(_cells(blocks, shape, size))
    return LoadDiagrams(cells, leaf(entries < 0), knapsacks, shape.has_repeats)


def _listed_diagrams(
    blocks: Sequence[DiagramBlock], shape: _TableShape, size: int
) -> "ListedDiagrams":
    """Lay some decision diagrams out as one padded table, in which equal blocks share arcs."""
    from subproblems.diagrams import ListedDiagrams
    from subproblems.kernels import leaf

    distinct = {_key(block): block.diagram for block in blocks}
    numbers = {key: number for number, key in enumerate(distinct)}
    # One more diagram is all padding. There, 0 keeps each state, and 1 leads nowhere.
    kinds = np.full(shape.blocks, shape.diagrams, np.uint32)
    kinds[: len(blocks)] = [numbers[_key(block)] for block in blocks]
    arcs = np.full((shape.layers, shape.diagrams + 1, 2, shape.width), DEAD, np.uint32)
    arcs[:, :, 0] = np.arange(shape.width)
    widths = np.full(arcs.shape[:2], ROOT + 1, np.uint32)
    for number, diagram in enumerate(distinct.values()):
        arcs[: len(diagram.layers), number] = DEAD
        for depth, layer in enumerate(diagram.layers):
            arcs[depth, number, :, : layer.shape[1]] = layer
            widths[depth, number] = layer.shape[1]
    return ListedDiagrams(leaf(_cells(blocks, shape, size)), leaf(kinds), leaf(arcs), leaf(widths))
