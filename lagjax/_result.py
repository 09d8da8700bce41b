"""The one result type."""

import os
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from lagjax._errors import InputError
from lagjax._text import plain

Status = Literal[
    "optimal", "infeasible", "converged", "iteration_limit", "time_limit", "interrupted", "error"
]

FORMAT_VERSION = 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """What a run found. Both bounds are certified and unrounded; None where there is none."""

    instance: str
    problem: str | None = None
    method: str | None = None
    rule: str | None = None
    status: Status
    message: str | None = None  # the cause of an error or of infeasibility, or a note on the bound
    lower_bound: float | None = None
    upper_bound: float | None = None
    solution: list | None = field(default=None, repr=False)
    iterations: int = 0
    seconds: float = 0.0  # without compilation; members of a batch share the time they run together
    compile_seconds: float = 0.0
    # The multipliers that give `lower_bound`, in the units of the costs.
    multipliers: np.ndarray | None = field(default=None, repr=False)
    # The running average of the subproblem's solutions, for each edge.
    primal: np.ndarray | None = field(default=None, repr=False)
    # The best bound after each iteration as the loop saw it, capped at the certified one.
    history: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False)
    _source: Any = field(default=None, repr=False)  # the problem
    _reduction: Any = field(default=None, repr=False)  # the preprocessing behind `multipliers`
    _basis: str | None = field(default=None, repr=False)  # the method behind `multipliers`
    _prices: Any = field(default=None, repr=False)  # the Lagrangean costs behind `lower_bound`
    _proved: float | None = field(default=None, repr=False)  # `lower_bound`, as lagjax set it
    _chosen: np.ndarray | None = field(default=None, repr=False)  # the edges behind `upper_bound`

    @property
    def gap(self) -> float | None:
        """The distance between the bounds, relative to the larger in size; 0 once optimal."""
        if self.lower_bound is None or self.upper_bound is None:
            return None
        if self.status == "optimal":
            return 0.0
        size = max(abs(self.lower_bound), abs(self.upper_bound))
        return (self.upper_bound - self.lower_bound) / size if size else 0.0

    def to_dict(self) -> dict[str, Any]:
        """The record that `--json` prints."""
        keys = (
            *("instance", "problem", "method", "rule", "status", "message"),
            *("lower_bound", "upper_bound", "gap", "solution"),
            *("iterations", "seconds", "compile_seconds"),
        )
        return {
            **{key: plain(getattr(self, key)) for key in keys},
            "format_version": FORMAT_VERSION,
        }

    def to_networkx(self) -> Any:
        """The best solution as a graph, with the user's labels and a `weight` attribute."""
        import networkx

        if self._chosen is None:
            raise InputError(f"{self.instance} has no solution (status {self.status})")
        problem, graph = self._source, networkx.Graph(name=self.instance)
        if problem.kind not in ("kstab", "wcm"):
            graph.add_nodes_from(problem.labels)
        for index, weight in zip(self._chosen, problem.weights[self._chosen].tolist(), strict=True):
            if problem.kind == "kstab":
                graph.add_node(problem.labels[index], weight=weight)
            else:
                graph.add_edge(*problem._edge(index), weight=weight)
        return graph

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the best solution as JSON or, if the name ends in `.csv`, as a table."""
        from lagjax._certificates.solutions import save_solution

        save_solution(self, path)

    def save_certificate(self, path: str | os.PathLike[str]) -> None:
        """Write what `lagjax.verify` needs to recompute the bound. It is also a warm start."""
        from lagjax._certificates.archive import save_certificate

        save_certificate(self, path)
