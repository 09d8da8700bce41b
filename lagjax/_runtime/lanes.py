"""Advance several runs together under one compiled program, each in a lane of its own."""

import threading
from dataclasses import dataclass

import jax
import numpy as np

from lagjax._bounds.stack_bounds import Stretch
from lagjax._core.loop import CONVERGED, Inputs, Progress, State
from lagjax._core.relaxation import Evaluator
from lagjax._runtime.programs import Program
from lagjax._runtime.runs import Lines, Runs
from subproblems.kernels import PyTree, stacked
from subproblems.support.clock import now
from subproblems.support.shapes import Indices


@dataclass(frozen=True)
class ChunkSettings:
    """The tuned numbers here decide how long a chunk runs before the host looks again."""

    usual_seconds: float = 0.2
    most_seconds: float = 0.7
    # XLA maps its scratch memory anew for each chunk, which fewer iterations do not repay.
    few_iterations: int = 16
    first_iterations: int = 1  # A program whose pace is not known yet runs this many.


_SETTINGS = ChunkSettings()


class Lanes:
    """The lanes hold the runs of one program, which join and leave between chunks.

    The runs' state stays on the devices until one of them joins or leaves.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.runs: Runs | None = None  # They are in the order of the lanes.
        self._shared: Evaluator | None = None
        self._loaded: tuple[Inputs, State] | None = None

    @property
    def free(self) -> int:
        """Count the idle lanes."""
        return self.program.layout.width - len(self.runs or ())

    def add(self, runs: Runs, stop: threading.Event) -> None:
        """Begin these runs and give them lanes. If one fails to begin, none is added."""
        self.unload()
        layout = self.program.layout
        progress = runs.begin(stop)
        inputs = runs.own_inputs(with_relaxations=not layout.shared)
        shared = None
        if layout.shared and self._shared is None:
            shared = runs.formulations.shared_relaxation(layout.are_lanes_last)
        if self.program.executable is None:
            self._compile(runs, inputs, shared, progress, stop)
        if shared is not None:
            self._shared = self.program.place(shared, shared=True)
        assert self.program.blank
        runs.inputs = Lines(inputs)
        runs.state = Lines(State(progress, runs.first_memory(self.program.blank)))
        self.keep(self.runs, runs)

    def keep(self, *parts: Runs | None) -> None:
        """Hold only these runs from now on. Their states must be up to date."""
        self._loaded = None
        self.runs = None
        for part in filter(None, parts):
            self.runs = self.runs.joined(part) if self.runs else part

    def advance(self) -> None:
        """Run one chunk, short enough for the host to keep every limit."""
        started = now()
        inputs, state = self._loaded or self._load()
        runs = self.runs
        assert runs and self.program.executable
        counts = self.program.place(self._chunk_lengths(runs))
        launched = now()
        if (first := runs.members[0]).footprint.asks_host:
            answer = first.answer(np.asarray(state.progress.multipliers)[0])
            inputs = inputs._replace(answer=self.program.place(stacked([answer])))
        self._loaded = None
        state, history = self.program.executable(inputs, state, counts)
        size = len(runs)
        # These are copies, since a view would keep its buffer from being donated.
        done = np.asarray(state.progress.iteration)[:size] - runs.bounds.iterations
        runs.stop = np.array(state.progress.stop)[:size]
        values = np.array(np.asarray(history)[:size, : done.max()])
        # This must not come sooner, since a device's failure shows only when its output is read.
        self._loaded = inputs, state
        ended = now()
        by_block = np.maximum.reduceat(done, self._block_starts(runs))
        self.program.seconds_per_iteration = pace = (ended - launched) / max(by_block.sum(), 1)
        runs.pace[:] = pace * len(by_block) / size
        runs.bounds.seconds += (ended - started) / max(done.sum(), 1) * done
        runs.bounds.iterations += done
        _note_values(runs, values, done)

    def unload(self) -> None:
        """Copy the state back from the devices, so that the runs' `state` is up to date."""
        if self._loaded is not None and self.runs:
            size = len(self.runs)
            # A review writes to the state of a single run, and to a copy of a larger stack's.
            to_host = np.array if size == 1 else np.asarray
            state = jax.tree.map(lambda array: to_host(array)[:size], self._loaded[1])
            self.runs.state = Lines(state)
        self._loaded = None

    def _compile(
        self,
        runs: Runs,
        inputs: Inputs,
        shared: Evaluator | None,
        progress: Progress,
        stop: threading.Event,
    ) -> None:
        """Compile the program for lanes that look like the first of these runs."""
        first = runs.members[0]
        lane, progress = jax.tree.map(lambda array: array[0], (inputs, progress))
        lane = lane._replace(pool=first.pool if runs.has_pools else None)
        if shared is not None:
            lane = lane._replace(relaxation=shared)
        if first.footprint.asks_host:
            lane = lane._replace(answer=first.answer(np.asarray(progress.multipliers)))
        self.program.compile(lane, progress, first.footprint.calls_lapack, stop)

    def _load(self) -> tuple[Inputs, State]:
        """Put the runs' inputs and state on the devices, and fill spare lanes with idle copies."""
        assert self.runs
        # A block stops at the first pause of any of its lanes.
        if len(self.runs) > 1 and np.any(np.diff(pauses := self.runs.iterations_to_pause) < 0):
            self.runs = self.runs.take(np.argsort(pauses, kind="stable"))
        runs = self.runs
        assert runs.inputs and runs.state
        lanes: PyTree = runs.inputs.tree._replace(pool=runs.pools()), runs.state.tree
        if self.free:
            filled = np.append(np.arange(len(runs)), np.zeros(self.free, int))
            lanes = Lines(lanes).take(filled).tree
            lanes[1].progress.stop[len(runs) :] = CONVERGED
        inputs, state = self.program.place(lanes)
        if self._shared is not None:
            inputs = inputs._replace(relaxation=self._shared)
        return inputs, state

    def _block_starts(self, runs: Runs) -> range:
        return range(0, len(runs), self.program.layout.block_width)

    def _chunk_lengths(self, runs: Runs) -> np.ndarray:
        """Return how many iterations each lane may run before its next pause or its time limit."""
        if runs.members[0].footprint.asks_host:
            return np.ones(1, np.uint32)
        affordable = _SETTINGS.first_iterations
        if (pace := self.program.seconds_per_iteration) is not None:
            pace *= len(self._block_starts(runs))
            seconds = max(_SETTINGS.few_iterations * pace, _SETTINGS.usual_seconds)
            left = len(runs) * runs.seconds_left.min()
            affordable = max(int(min(seconds, _SETTINGS.most_seconds, left) / pace), 1)
        layout = self.program.layout
        lengths = np.full(layout.width, min(layout.depth, affordable), np.uint32)
        lengths[: len(runs)] = np.minimum(runs.iterations_to_pause, lengths[0])
        return lengths


def _note_values(runs: Runs, values: np.ndarray, counts: Indices) -> None:
    """Add a chunk's best values to the runs' histories."""
    assert runs.scales is not None and runs.offsets is not None
    stretch = Stretch(values, counts, runs.scales.copy(), runs.offsets.copy())
    for lane, trail in enumerate(runs.bounds.trails):
        trail.append((stretch, lane))
    if values.size:
        last = runs.offsets + runs.scales * values[np.arange(len(runs)), counts - 1]
        runs.latest = np.where(counts > 0, last, runs.latest)
