"""List the methods of `bound`, and plan the default schedule. A new method is a line here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagjax._bounds.capacities import CAPACITY
from lagjax._bounds.decomposition import LD
from lagjax._bounds.entry import Method, entries_for, entry_for, first_fitting
from lagjax._bounds.matchings import MATCHING_LP
from lagjax._bounds.presets import CONFLICTS, CUTS, DEGREE, GENERAL, GENERAL_CUTS, LINEAR
from lagjax._bounds.quadratic.forests import FORESTS, SEC
from lagjax._bounds.quadratic.levelling import AX92, OP10
from lagjax._bounds.quadratic.rlt import GL, RLT
from lagjax._bounds.semidefinite.sdp import SDP, has_working_set
from lagjax._bounds.so_far import Bounds
from lagjax._bounds.stable_sets import KSTAB, LP, MATCHING
from lagjax._model import StandardModel
from lagjax.rules import Rule


@dataclass(frozen=True)
class PlanSettings:
    """Hold the tuned numbers by which `auto` shares the time among methods."""

    # `ld` is planned while a tree's edges times its crowding above 1.5 stay below this.
    hardest_for_scip: int = 130
    # SCIP beats the compiled search while those edges times the crowding above 1 stay below this.
    easiest_for_scip: int = 20
    # A quick first stage gets at least this share of the time.
    first_share: float = 0.04
    # It gets at most this many iterations.
    first_iterations: int = 3100
    # It takes about this long to settle, and gets that time if it can.
    settling_seconds: float = 0.8
    # It never gets more than this share of the time.
    most_first_share: float = 0.3
    # Local search after a stage gets at most this share of the time.
    search_share: float = 0.05
    # `ld` needs this many times its set-up; a shorter run ends at the trivial bound.
    ld_first_length: int = 15
    # With less than this many times what `sdp` needs, local search gets less time.
    ample_factor: int = 16
    # Lifted cliques make `sdp` this many times slower.
    cliques_slow_down: int = 2
    # Up to this crowding of conflicts, local search is expected to find trees.
    roomy_crowding: int = 2
    # Past this crowding, `sdp` needs fewer iterations to take the lead.
    high_crowding: int = 3
    # Past this crowding, no search on the linear bound keeps up with `sdp`.
    most_linear_crowding: float = 4.5
    # No such search keeps up either once a tree's edges times its crowding above 1.5 pass this.
    hardest_for_cheap_nodes: int = 200
    # Local search keeps this part of its share however crowded the conflicts are.
    least_promise: float = 0.1


_SETTINGS = PlanSettings()

# If a call names a rule or iterations but no method, the first that applies and fits runs.
BOUNDS: list[Method] = [
    *(DEGREE, CUTS, CONFLICTS, KSTAB, MATCHING, LD, LP, MATCHING_LP),
    *(CAPACITY, GENERAL, GENERAL_CUTS, LINEAR, RLT, GL, AX92, OP10, SEC, FORESTS, SDP),
]


def has_certificates(name: str) -> bool:
    """Tell whether a method of this name has certificates for some model."""
    return any(method.name == name and method.checker for method in BOUNDS)


# The rest of the module plans the default schedule. A linear method runs first, for a small share
# of the time. `sdp` then runs for as long as its progress could take it past that. `ld` runs only
# where `sdp` cannot.


class Stage(NamedTuple):
    """A stage is one method in a schedule, with its limits."""

    method: str
    share: float = 1.0  # It gets this share of the time that is left.
    iterations: int | None = None
    rule: Rule | None = None
    # It starts from the multipliers of the earlier stage with this method.
    after: str | None = None
    yields: bool = False  # It ends once it cannot pass what an earlier stage would reach.
    searches: float = 0.0  # Local search afterwards gets this share of the time.
    # The remaining fields are known only when the stage's turn comes.
    rival: float = -math.inf  # An earlier stage would reach this bound.
    is_last: bool = True
    seed: int = 0


class StageProgress(NamedTuple):
    """A stage's progress records how far it came, so that its further gains can be forecast."""

    method: str
    bound: float
    gain: float  # The bound rose this much in the later half of the iterations.
    seconds: float
    is_finished: bool

    @classmethod
    def of(cls, method: str, after: Bounds, before: Bounds) -> "StageProgress":
        """Measure a stage's progress, leaving out its climb to the bound known `before`."""
        history = after.history
        halfway = history[len(history) // 2] if len(history) > 1 else after.lower_bound
        gain = max(after.lower_bound - max(halfway, before.lower_bound), 0.0)
        is_finished = after.status not in ("time_limit", "iteration_limit")
        return cls(
            method, after.lower_bound, float(gain), after.seconds - before.seconds, is_finished
        )

    def forecast(self, seconds: float) -> float:
        """Forecast the bound at a later time, if its distance from its limit falls as 1 / time."""
        if self.is_finished or not math.isfinite(self.gain):
            return self.bound
        return self.bound + self.gain * seconds / (seconds + self.seconds or 1)


def default_schedule(model: StandardModel, seconds: float, memory: float = math.inf) -> list[Stage]:
    """Plan the stages of the default method for a model, within these limits."""
    first = single_method(model, memory)
    later = []
    has_conflicts = len(model.conflicts.pairs) > 0
    is_quadratic = model.pair_costs is not None
    tries_sdp = (has_conflicts or is_quadratic) and suits_sdp(model, 0.8 * seconds, memory)
    if has_conflicts and first == "cuts" and not tries_sdp and _suits_ld(model, seconds, memory):
        later.append(Stage("ld", _SETTINGS.first_share, after=first))
    promise = _linear_promise(model) if tries_sdp and not is_quadratic else 1.0
    ease = min(seconds / (_SETTINGS.ample_factor * _sdp_seconds(model)), 1)
    searches = _SETTINGS.search_share * max(ease**2, promise)
    if tries_sdp:
        later.append(Stage("sdp", yields=True, searches=_SETTINGS.search_share * promise))
    searches *= model.spans
    if not later:
        return [Stage(first, searches=searches)]
    # A method on the host cannot go on from where it stopped.
    if entries_for(model, BOUNDS)[first].host:
        return [Stage(first, 5 * _SETTINGS.first_share), *later]
    share = _SETTINGS.first_share if is_quadratic else promise * _linear_share(seconds)
    return [Stage(first, share, _SETTINGS.first_iterations, searches=searches), *later]


def _suits_ld(model: StandardModel, seconds: float, memory: float) -> bool:
    """Tell whether SCIP is likely to finish enough calls for `ld` to gain in this time."""
    if seconds <= 1 or not (fits(model, "ld", memory) and suits_scip(model)):
        return False
    needs = entries_for(model, BOUNDS)["ld"].needs(model)
    return _SETTINGS.first_share * seconds > _SETTINGS.ld_first_length * needs.seconds


def _linear_promise(model: StandardModel) -> float:
    """Scale down the linear stage's share if the conflicts are crowded, as `sdp` soon leads."""
    return max(
        (_SETTINGS.roomy_crowding / max(crowding(model), _SETTINGS.roomy_crowding)) ** 2,
        _SETTINGS.least_promise,
    )


def _linear_share(seconds: float) -> float:
    """Return the linear stage's share of the time.

    Under a short limit its bound may well be the result, so it needs time to settle.
    """
    return min(
        max(_SETTINGS.settling_seconds / seconds, _SETTINGS.first_share), _SETTINGS.most_first_share
    )


def resumed_stage(
    progress: Sequence[StageProgress], seconds: float, to_pass: float = -math.inf
) -> list[Stage]:
    """Plan to resume the unfinished method that would lead after more seconds, if any gains."""
    unfinished = [each for each in progress if not each.is_finished and each.seconds < seconds]
    if (best := max(unfinished, key=lambda each: each.forecast(seconds), default=None)) is None:
        return []
    return [Stage(best.method, after=best.method)] if best.forecast(seconds) > to_pass else []


def single_method(model: StandardModel, memory: float = math.inf) -> str:
    """Name the one method to run when a call gives a rule or a number of iterations."""
    fitting = (method.name for method in BOUNDS if fits(model, method.name, memory))
    return next(fitting, None) or first_fitting(model, entries_for(model, BOUNDS))


def fits(model: StandardModel, name: str, memory: float) -> bool:
    """Tell whether the named method applies to the model, and fits its size and this memory."""
    method = entry_for(model, name, BOUNDS)
    if method is None or not method.takes(model):
        return False
    return memory == math.inf or method.needs(model).fits(memory)


def crowding(model: StandardModel) -> float:
    """Return how many edges of a random solution an edge is in conflict with, on average."""
    return 2 * len(model.conflicts.pairs) * model.oracle.most / max(len(model.weights), 1) ** 2


def _hardness(model: StandardModel) -> float:
    """Return a number in which searches on a linear bound grow about exponentially."""
    return model.oracle.most * (crowding(model) - 1.5)


def suits_scip(model: StandardModel) -> bool:
    """Tell whether the stable set problem is likely to be easy enough for SCIP."""
    return _hardness(model) < _SETTINGS.hardest_for_scip


def is_easy_for_scip(model: StandardModel) -> bool:
    """Tell whether SCIP is likely to end near its root, and so before a search would compile."""
    return model.oracle.most * (crowding(model) - 1) < _SETTINGS.easiest_for_scip


def suits_cheap_nodes(model: StandardModel) -> bool:
    """Tell whether the conflicts are few enough for a search on the linear bound to beat `sdp`."""
    is_roomy = crowding(model) < _SETTINGS.most_linear_crowding
    return is_roomy and _hardness(model) < _SETTINGS.hardest_for_cheap_nodes


def suits_sdp(model: StandardModel, seconds: float, memory: float = math.inf) -> bool:
    """Tell whether `sdp` fits the memory, and has the time to pass the cheaper bounds."""
    return fits(model, "sdp", memory) and seconds > _sdp_seconds(model)


def _sdp_seconds(model: StandardModel) -> float:
    """Estimate the time for the hundred or so iterations in which `sdp` passes cheaper bounds."""
    size = max(len(model.weights), 1)
    needed = 4e-9 * size**3 + 1e-6 * size**2
    if len(model.conflicts.pairs) and not has_working_set(model):
        needed *= _SETTINGS.cliques_slow_down / np.clip(
            crowding(model) / _SETTINGS.high_crowding, 1, 3
        )
    return needed
