"""From a problem, its preprocessing steps and multipliers to the bound that they prove."""

import math
from typing import Any

import numpy as np

from lagjax._referee import bounds
from lagjax._referee.bounds import Instance
from lagjax._referee.graphs import forest
from lagjax._referee.probing import replay

METHODS = {
    "mstcc": ("conflicts", "cuts", "lp", "kstab", "ld", "sdp"),
    "qmstp": ("gl", "rlt", "ax92", "op10", "sdp"),
    "dcmst": ("degree",),
    "kstab": ("kstab", "lp", "sdp"),
}


def recompute(
    problem: Any, method: str | None, steps: Any, multipliers: Any, claim: float, seconds: float
) -> float:
    """The bound; infinite if there is no solution. `steps` is None with no preprocessing."""
    instance, offset = _whole(problem), 0.0
    if _obviously_infeasible(instance):
        return math.inf
    if steps is not None:
        if (replayed := replay(problem, steps)) is None:
            return math.inf
        instance, offset = _contracted(problem, *replayed), math.fsum(problem.weights[replayed[0]])
    if not instance.count:
        return offset
    ceiling = math.fsum(np.sort(instance.weights)[-instance.count :])
    if method in ("ld", "kstab"):
        wanted = min(claim - offset, ceiling + max(abs(ceiling), 1))
        value = bounds.ld(
            instance, instance.weights if method == "kstab" else multipliers, wanted, seconds
        )
    elif method == "sdp":
        value = bounds.sdp(
            instance, multipliers, None if instance.edges is None else instance.stars()
        )
    else:
        same = {"lp": "cuts", "gl": "rlt", "ax92": "op10"}.get(str(method), str(method))
        value = getattr(bounds, same)(instance, multipliers)
    # Only a clear excess counts, as rounding could lift a bound that equals the dearest solution.
    beyond = claim == math.inf and problem.kind != "qmstp" and value > ceiling
    return math.inf if beyond and value - ceiling > 1e-12 * abs(ceiling) else offset + value


def _whole(problem: Any) -> Instance:
    size, none = problem.num_vertices, np.empty((0, 2), int)
    if problem.kind == "kstab":
        return Instance(problem.weights, problem.k, size, None, problem.edges)
    side = (getattr(problem, name, None) for name in ("pair_costs", "limits"))
    conflicts = getattr(problem, "conflicts", none)
    return Instance(problem.weights, size - 1, size, problem.edges, conflicts, *side)


def _obviously_infeasible(instance: Instance) -> bool:
    if instance.edges is None:
        return instance.count > instance.size
    if len(forest(instance.size, instance.edges, instance.weights)) < instance.count:
        return True
    if instance.limits is None or not instance.count:
        return False
    usable = np.minimum(instance.limits, np.bincount(instance.edges.ravel()))
    return not usable.all() or usable.sum() < 2 * instance.count


def _contracted(
    problem: Any, forced: np.ndarray, kept: np.ndarray, conflict: np.ndarray
) -> Instance:
    """Merged vertices are numbered in the order of their first members."""
    label = np.arange(problem.num_vertices)
    for ends in problem.edges[forced]:
        label[label == label[ends].max()] = label[ends].min()
    names, merged = np.unique(label, return_inverse=True)
    pairs = np.argwhere(np.triu(conflict[np.ix_(kept, kept)]))
    return Instance(
        problem.weights[kept], len(names) - 1, len(names), merged[problem.edges[kept]], pairs
    )
