"""A row of runs that advance together under one compiled program."""

import time
from collections.abc import Sequence

import jax
import numpy as np

from lagjax._core.loop import CHUNK, CONVERGED, Inputs, State
from lagjax._core.relaxation import Evaluator
from lagjax._runtime.executables import Program, with_float_rule
from lagjax._runtime.run import Run
from subproblems.kernels import PyTree

_CHUNK_SECONDS = 0.2
_FIRST_CHUNK = 1


class Lanes:
    """Runs join and leave between chunks. Their state stays on the devices until one does."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._relaxations: dict[Run, Evaluator | None] = {}  # in the order of the lanes
        self._shared: Evaluator | None = None
        self._loaded: tuple[Inputs, State] | None = None

    @property
    def runs(self) -> list[Run]:
        return list(self._relaxations)

    @property
    def free(self) -> int:
        return self.program.layout.width - len(self._relaxations)

    def add(self, runs: Sequence[Run]) -> None:
        """Either all of them, or none and an error."""
        self.unload()
        shared = self.program.layout.shared
        first = runs[0]
        relaxations: Sequence[Evaluator | None] = [self._shared]
        if self._shared is None:
            members = [run.formulation for run in (runs[:1] if shared else runs)]
            relaxations = first.formulation.relaxations(members)
        self.program.compile(first.inputs(relaxations[0]), first.first_progress, first.interruption)
        if shared and self._shared is None:
            self._shared = self.program.place(relaxations[0], shared=True)
        assert self.program.blank
        for run in runs:
            run.adopt(self.program.blank)
        self._relaxations.update(
            zip(runs, [None] * len(runs) if shared else relaxations, strict=True)
        )

    def remove(self, run: Run) -> None:
        self.unload()
        del self._relaxations[run]

    def advance(self) -> None:
        """Run one chunk, short enough for the host to keep every limit."""
        started = time.perf_counter()
        inputs, state = self._loaded or self._load()
        runs = self.runs
        counts = self.program.place(self._chunk_lengths())
        assert self.program.executable
        launched = time.perf_counter()
        state, history = self.program.executable(inputs, state, counts)
        history, iterations, stops = map(
            np.asarray, (history, state.progress.iteration, state.progress.stop)
        )
        self._loaded = inputs, state  # not sooner: a device's failure shows only when it is read
        ended = time.perf_counter()
        done = iterations[: len(runs)] - [run.iteration for run in runs]
        by_block = np.maximum.reduceat(done, self._block_starts())
        self.program.seconds_per_iteration = pace = (ended - launched) / max(by_block.sum(), 1)
        each = (ended - started) / max(int(done.sum()), 1)
        for run, count, values, stop in zip(runs, done.tolist(), history, stops, strict=False):
            run.history.extend(run.formulation.units.from_loop(values[:count]))
            run.bounds.seconds += each * count
            run.pace = pace * len(by_block) / len(runs)
            run.iteration += count
            run.stop = int(stop)

    def unload(self) -> None:
        """Bring every run's `state` up to date."""
        if self._loaded is None:
            return
        leaves, structure = jax.tree.flatten(self._loaded[1])
        by_lane = zip(*map(np.asarray, leaves), strict=True)
        self._loaded = None
        for run, own in zip(self._relaxations, by_lane, strict=False):
            run.state = jax.tree_util.tree_unflatten(structure, own)

    def _load(self) -> tuple[Inputs, State]:
        # A block stops at the first pause of any of its lanes.
        by_pause = sorted(self._relaxations.items(), key=lambda lane: lane[0].iterations_to_pause)
        self._relaxations = dict(by_pause)
        rows = [(run.inputs(own), run.state) for run, own in self._relaxations.items()]
        inputs, state = _stacked(rows, self.program.layout.width)
        if self.free:
            state.progress.stop[len(rows) :] = CONVERGED
        inputs = with_float_rule(inputs, state.progress)
        inputs, state = self.program.place((inputs, state))
        if self._shared is not None:
            inputs = inputs._replace(relaxation=self._shared)
        return inputs, state

    def _block_starts(self) -> range:
        return range(0, len(self._relaxations), self.program.layout.block_width)

    def _chunk_lengths(self) -> np.ndarray:
        """The most iterations for each lane."""
        runs = self.runs
        affordable = _FIRST_CHUNK
        if (pace := self.program.seconds_per_iteration) is not None:
            seconds = min(_CHUNK_SECONDS, len(runs) * min(run.seconds_left for run in runs))
            affordable = max(int(seconds / (pace * len(self._block_starts()))), 1)
        pauses = [run.iterations_to_pause for run in runs] + [CHUNK] * self.free
        return np.minimum(pauses, min(CHUNK, affordable)).astype(np.uint32)


def _stacked(rows: Sequence[PyTree], width: int) -> PyTree:
    """The first row also fills the lanes that are left."""
    first, structure = jax.tree.flatten(rows[0])
    if width == 1:
        return jax.tree_util.tree_unflatten(structure, [np.asarray(leaf)[None] for leaf in first])
    leaves = [*map(jax.tree_util.tree_leaves, rows), *[first] * (width - len(rows))]
    return jax.tree_util.tree_unflatten(structure, map(np.array, zip(*leaves, strict=True)))
