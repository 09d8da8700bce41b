"""Lay a model out for the compiled search, and make one call of that search from the host."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from lagjax._bounds.row_table import RowTable
from lagjax._core.search.costs import Goals, goals_of
from lagjax._core.search.loop import explore
from lagjax._core.search.nodes import Exactness, Experience, SearchProgram, SearchSettings
from lagjax._core.search.rows import FORBIDDEN, FORCED, FREE
from lagjax._core.search.state import (
    BOUND,
    CHOICE,
    IDLE,
    INSTANCE,
    NOTES,
    Errand,
    Exploration,
    Finds,
    LoopShape,
    Nodes,
    Standings,
    TurnLog,
    stack_places,
)
from lagjax._model import Rows, StandardModel
from lagjax._model.model import useful_grains
from lagjax._proofs.proof_log import ProofStep
from lagjax._search.compiled.rows import (
    SearchRows,
    has_moderate_rows,
    row_system,
    rows_step,
    search_rows,
)
from lagjax._search.compiled.twins import twin_blocks
from subproblems.compilation import compiled
from subproblems.kernels import leaf
from subproblems.support.ragged import capacity, extended, padded, ranges
from subproblems.support.shapes import Mask, Matrix, PerRow


@dataclass(frozen=True)
class EngineSettings:
    """Hold the tuned numbers that size the compiled search."""

    # Past each of these numbers of variables, there are twice as many padded sizes to a doubling.
    finer_sizes: tuple[int, ...] = (64, 256)
    # A CPU runs this many lanes, which is the least that its tree kernel takes.
    cpu_lanes: int = 80
    # It runs this many where each lane is so slow that idle ones would waste much time.
    few_lanes: int = 16
    # A lane counts as slow if one iteration takes longer than this.
    slow_seconds: float = 2e-5
    accelerator_lanes: int = 1024
    # An oracle counts as quick if one answer in one lane takes at most this long.
    quick_seconds: float = 1e-5
    # The lanes' arrays take at most this many bytes, if the memory allows that many.
    most_bytes: int = 2**28
    # A lane's working arrays take as much memory as this many stored nodes.
    working_copies: int = 120
    # A CPU runs fewer lanes where a turn would take longer than this, since it cannot be stopped.
    longest_turn: float = 0.2
    # A call returns when one lane's stack holds this many nodes.
    depth: int = 24
    # With no host to return to, the stacks take up to this many bytes.
    stack_bytes: int = 2**24
    # A call logs at most this many turns, in at most this many bytes.
    logged_turns: int = 128
    log_bytes: int = 2**23
    # A call takes this many jobs for each lane.
    jobs_per_lane: int = 16
    # A few multipliers settle soon, so a turn takes only this many steps, and these for each row.
    least_steps: int = 4
    steps_per_row: int = 2
    # A branch on a variable that switches a whole block counts as this many times as good.
    switch_leverage: float = 10.0


_SETTINGS = EngineSettings()
# The rest of a turn takes as long as its iterations.
_TURN_ITERATIONS = 2 * SearchSettings().iterations


def why_not_compilable(model: StandardModel) -> str | None:
    """Return what keeps a model from the compiled search, or None if nothing does."""
    if model.pair_costs is not None:
        return "it has pair costs"
    if not all(isinstance(side, Rows) for side in model.sides):
        return "it has constraints that are no listed rows"
    if not model.oracle.has_traced_margins:
        return "its oracle is plain Python"
    return None if has_moderate_rows(model) else "the numbers of one row lie too far apart"


def has_quick_oracle(model: StandardModel) -> bool:
    """Tell whether the oracle is quick enough for a thousand nodes a second or so."""
    return model.oracle.lane_seconds <= _SETTINGS.quick_seconds


class CallReport(NamedTuple):
    """A report says what one call of the compiled loop found."""

    # These are the jobs that it began. A root that wanted a bound has its multipliers here.
    roots: Nodes
    left: Nodes  # These are the open nodes, without the jobs that it did not begin.
    begun: int  # It began this many jobs.
    standings: Standings
    finds: Finds
    experience: Experience
    log: TurnLog | None  # The log has a line for each turn of a node.
    turns: int
    points: Matrix  # These are the average solutions of some nodes.


class Engine:
    """An engine holds one model's arrays for the compiled search. They serve any costs."""

    def __init__(
        self,
        model: StandardModel,
        dtype: np.dtype,
        table: RowTable | None = None,
        *,
        on_cpu: bool = True,
        memory: float = np.inf,
        is_brief: bool = False,
        jobs_per_lane: int = _SETTINGS.jobs_per_lane,
        skips_twins: bool = True,
    ) -> None:
        """Lay the model out. `table` holds the pool of cuts and the root's multipliers.

        An engine that `is_brief` has few lanes. One that `skips_twins` finds only one of the
        solutions that differ by swapping equal blocks.
        """
        self.twins = twin_blocks(model) if skips_twins else None
        self.model = model
        self.dtype = dtype
        self.rows: SearchRows = search_rows(model, table)  # These rows are priced.
        has_pool = table is not None and len(model.conflicts.pairs) > 0
        self._whole = search_rows(model) if has_pool else self.rows
        size = model.num_variables
        self.size = capacity(size, 32, 2 ** sum(size > each for each in _SETTINGS.finer_sizes))
        self._system = row_system(self.rows, self._whole, self.size, dtype)
        self.node_bytes = self.size + self._system.lower.size * dtype.itemsize + 8 * NOTES
        lanes = _SETTINGS.accelerator_lanes
        if on_cpu:
            is_slow = self.iteration_seconds > _SETTINGS.slow_seconds
            lanes = _SETTINGS.few_lanes if is_slow or is_brief else _SETTINGS.cpu_lanes
        lane_bytes = (
            2 * jobs_per_lane + _SETTINGS.depth + _SETTINGS.working_copies
        ) * self.node_bytes
        most_seconds = _SETTINGS.longest_turn / (_TURN_ITERATIONS * self.iteration_seconds)
        most = min(
            min(memory / 2, _SETTINGS.most_bytes) / lane_bytes, most_seconds if on_cpu else lanes
        )
        while lanes > max(most, 1):
            lanes = capacity(lanes, 1) // 2
        self.bytes = lanes * lane_bytes
        turns = np.clip(_SETTINGS.log_bytes // (lanes * self.node_bytes), 4, _SETTINGS.logged_turns)
        self.shape = LoopShape(lanes, _SETTINGS.depth, int(turns))
        self.most_jobs = jobs_per_lane * lanes
        self._eliminates = on_cpu and lanes == _SETTINGS.cpu_lanes
        enough = _SETTINGS.least_steps + _SETTINGS.steps_per_row * len(self.rows.marks)
        self.settings = SearchSettings(iterations=min(enough, SearchSettings().iterations))

    @cached_property
    def iteration_seconds(self) -> float:
        """Estimate how long one iteration of one lane takes. No clock is read for it."""
        rows = self.rows.rows
        seconds = 1e-10 * (len(rows.variables) + 3 * len(rows.limits) + 3 * self.size)
        seconds += 4e-11 * len(self._whole.rows.variables)
        return seconds + self.model.oracle.lane_seconds

    @property
    def turn_seconds(self) -> float:
        """Estimate how long one turn of all the lanes takes."""
        return 3e-5 + _TURN_ITERATIONS * self.shape.lanes * self.iteration_seconds

    @property
    def unattended_shape(self) -> LoopShape:
        """Return the shape of a search with no host, whose stacks are as deep as memory allows."""
        affordable = _SETTINGS.stack_bytes // (self.shape.lanes * self.node_bytes)
        return LoopShape(
            self.shape.lanes, min(self.size + 1, max(affordable, 4 * self.shape.depth))
        )

    @cached_property
    def program(self) -> SearchProgram:
        """Return all that the compiled loop reads of the model."""
        oracle = self.model.oracle
        sizes = capacity(oracle.vertices, 16, 2), self.size
        digits = oracle.exact_digits
        exactness = Exactness(
            leaf(np.float64(oracle.most)),
            None if digits is None else leaf(np.float64(2.0**-digits)),
            leaf(np.float64(2.0**10)) if digits is not None and oracle.is_exact else None,
        )
        traced = oracle.for_search(sizes, has_many_lanes=self._eliminates)
        settings = jax.tree.map(_as_array, self.settings)
        twins = self.twins.for_loop(self.size) if self.twins else None
        leverage = None
        if (switches := oracle.switches) is not None:
            factors = np.where(padded(switches, self.size), _SETTINGS.switch_leverage, 1)
            leverage = leaf(factors.astype(np.float32))
        return SearchProgram(traced, exactness, self._system, settings, twins, leverage)

    @cached_property
    def rows_step(self) -> ProofStep:
        """Return the step of a proof that states the rows, priced ones first, and any twins."""
        blocks = [self.rows] if self._whole is self.rows else [self.rows, self._whole]
        step = rows_step(*blocks)
        if self.twins is None:
            return step
        variables, classes = (each.astype(np.int32) for each in self.twins)
        return step._replace(arrays={**step.arrays, "twins": variables, "classes": classes})

    def roots(self, count: int) -> Nodes:
        """Return the roots of so many instances, with no multipliers and no bound."""
        fixings = np.full(self.size, FORBIDDEN, np.int8)
        forced = self.model.oracle.base_fixings().forced
        fixings[: len(forced)] = np.where(forced, FORCED, FREE)
        notes = np.zeros((count, NOTES))
        notes[:, BOUND] = -np.inf
        notes[:, INSTANCE] = np.arange(count)
        notes[:, CHOICE] = -1 - np.arange(count)
        multipliers = np.zeros((count, self._system.lower.size), self.dtype)
        return Nodes(np.tile(fixings, (count, 1)), multipliers, notes)

    def encode(self, multipliers: PerRow, scale: float) -> np.ndarray:
        """Return the rows' multipliers as the loop holds them."""
        with np.errstate(over="ignore"):
            scaled = np.clip(multipliers / scale / self.rows.factors, -1e15, 1e15)
        return padded(scaled.astype(self.dtype), self._system.lower.size)

    def no_experience(self) -> Experience:
        """Return the record of branching with which a search begins, which is all zeros."""
        return Experience(*np.zeros((2, 2 * self.size), np.float32))

    def run(
        self, goals: Goals, errand: Errand, *, records: bool, settings: SearchSettings | None = None
    ) -> CallReport:
        """Call the compiled loop, with as many of the errand's jobs as it takes.

        With other `settings` than its own it may dive, and then it proves nothing.
        """
        program = self.program
        if settings is not None:
            program = program._replace(settings=jax.tree.map(_as_array, settings))
        jobs = Nodes(
            *(
                padded(array[: self.most_jobs], self.most_jobs, array.shape[1])
                for array in errand.jobs
            )
        )
        choices = jobs.notes[:, CHOICE]
        np.copyto(choices, -1 - np.arange(len(choices)), where=choices < 0)
        turns = min(errand.most_turns, self.shape.logged_turns if records else 2**30)
        errand = errand._replace(
            jobs=jobs,
            job_count=np.int32(min(errand.job_count, self.most_jobs)),
            most_turns=np.int32(turns),
        )
        goals = goals._replace(costs=extended(goals.costs, self.size))
        programs = self.model.oracle.programs
        call = _explore if programs is None else programs.setdefault("search", _new_explore())
        state: Exploration = call(
            program,
            goals,
            errand,
            shape=self.shape if records else self.shape._replace(logged_turns=0),
        )
        bottoms = np.asarray(state.bottoms)
        heights = np.asarray(state.tops) - bottoms
        lanes = np.arange(self.shape.lanes).repeat(heights)
        places = stack_places(state.store, self.shape, lanes, ranges(bottoms, heights))
        each = zip(state.store, state.lanes.nodes, strict=True)
        left = Nodes(
            *(
                np.vstack([array[places], in_lanes.T[state.lanes.is_busy]])
                for array, in_lanes in each
            )
        )
        return CallReport(
            roots=Nodes(*(array[: state.next_job] for array in state.store)),
            left=left,
            begun=int(state.next_job),
            standings=state.standings,
            finds=state.finds,
            experience=state.experience,
            log=_listed(state.log, int(state.turn)) if records and state.log else None,
            turns=int(state.turn),
            points=np.asarray(state.lanes.average).T[
                state.lanes.is_busy, : self.model.num_variables
            ],
        )

    def batch(self, log: TurnLog, scale: float) -> ProofStep:
        """Return the step of a proof that holds these turns of one instance's nodes."""
        changes = log.changes[:, : self.model.num_variables]
        after = (changes + 4) // 3 - 1
        multipliers = log.multipliers[:, : len(self.rows.marks)]
        is_used = multipliers != 0
        arrays = {
            "before": packed(changes - 3 * after),
            "after": packed(after),
            "outcomes": log.outcomes,
            "used": np.packbits(is_used, axis=1),
            "multipliers": multipliers[is_used],
            "exponents": np.frexp(self.rows.factors)[1] + np.int32(np.frexp(scale)[1] - 2),
        }
        return ProofStep("nodes", (), arrays)


def _as_array(setting: float) -> np.ndarray:
    return np.array(setting, np.int32 if isinstance(setting, int) else np.float64)


def _new_explore() -> Any:
    return compiled(explore, certifies=True, on_accelerator=True)


_explore = _new_explore()


def _listed(log: TurnLog, turns: int) -> TurnLog:
    """Return the turns of the busy lanes, in their order, with a line for each."""
    is_busy = log.outcomes[:turns] != IDLE
    return TurnLog(*(np.moveaxis(array[:turns], -1, 1)[is_busy] for array in log))


def packed(fixings: Matrix) -> np.ndarray:
    """Return each node's masks of forced and of forbidden variables, as bits."""
    return np.packbits(np.stack([fixings == FORCED, fixings == FORBIDDEN], axis=1), axis=2)


def selected(arrays: Any, places: Mask | Any) -> Any:
    """Return a pytree with only these lines of each array."""
    return jax.tree.map(lambda array: array[places], arrays)


def joined(*parts: Any) -> Any:
    """Return pytrees of one structure as one, with the lines of each in turn."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def host_goals(model: StandardModel, costs: Matrix, gap: float, offset: float = 0.0) -> Goals:
    """Return the goals for a result, which has a tolerance only where its costs have no grain."""
    with np.errstate(under="ignore"):
        goals = goals_of(costs, model.oracle.count, gap=gap, tolerance=model.tolerance)
    tolerances = np.where(useful_grains(costs) > 0, 0, goals.tolerances)
    return goals._replace(offsets=offset / goals.scales, tolerances=tolerances)


def lattice_step(goals: Goals, place: int) -> ProofStep:
    """Return the step of a proof that names the unit to which an instance's bounds are rounded."""
    unit = goals.lattice.unit[place] * goals.scales[place]
    return ProofStep("lattice", (), {"unit": np.array(unit)})
