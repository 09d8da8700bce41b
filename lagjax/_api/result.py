"""Define `Result`, which every run returns, and save its solution and its certificate."""

from __future__ import annotations

import io
from dataclasses import InitVar, dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import numpy as np

from lagjax._api import layouts
from lagjax._model.standard import Exponents
from lagjax._presolve.presolved import Presolved
from lagjax._presolve.presolvers import presolved_again
from lagjax._problems import Problem
from lagjax._proofs import solution_maps
from lagjax._proofs.archive import Certificate, split_header, write_certificate
from lagjax._proofs.proof_log import ProofLog
from lagjax._proofs.solution_files import Solution, save_solution
from lagjax._proofs.solution_graphs import solution_graph
from lagjax._util.display import Record, Shown, Status, plain, relative_gap, shown
from lagjax._util.errors import InputError
from lagjax._util.writing import FilePath, check_unread, write_with
from subproblems.support.shapes import Indices, Matrix, Multipliers, PerVariable, Vector

if TYPE_CHECKING:
    import networkx

    Value = TypeVar("Value")
    Hidden = Annotated[Value, "no field"]
else:
    Hidden = InitVar  # With this, `pandas.DataFrame(results)` has only the public fields.

FORMAT_VERSION = 1

_HIDDEN: tuple[str, ...] = (
    "_source",
    "_presolved",
    "_basis",
    "_checker",
    "_proved",
    "_proof_log",
    "_chosen",
)
_HIDDEN += "_exponents", "_rounded", "_stored"
DUAL_KEYS = "dual_limit", "dual_estimate", "dual_violation", "dual_gap"
_KEYS = (
    "instance",
    "problem",
    "method",
    "rule",
    "status",
    "message",
    "lower_bound",
    "upper_bound",
    "gap",
    "solution",
    "iterations",
    "seconds",
    "compile_seconds",
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A result holds what a run found. Both bounds are certified and unrounded, or None.

    `pandas.DataFrame(results)` makes a table of several.

    Attributes:
        instance, problem: the instance's name, and its kind.
        method, rule: those that ran.
        status: why the run ended.
        message: the cause of an error or of infeasibility, or a note on the bound.
        lower_bound, upper_bound: the optimum lies between them.
        gap: their distance, relative to the larger in size; 0 once optimal.
        solution: from `solve`: edges as [u, v], a stable set's vertices, or a model's indices.
        values: each variable of a model's best solution that is not 0, by its name or its index.
        solutions: from `solve(solutions=K)`: records of `cost` and `solution`, best first.
        budgets: for each budget, a record of its `name`, its `limit` and what the best tree `used`.
        loads: with capacities, the load of each edge of `solution`.
        cables: with cables, the name or the index of the one on each edge of `solution`.
        cable_lengths: a record for each `cable`, with its `capacity`, `price` and total `length`.
        clearance: for a layout with coordinates, the least distance from a link to a vertex that is
            not one of its ends. On the earth it is in metres.
        routes: if links bend, the corners of each edge of `solution`, in the input's coordinates.
        position_gradient: the gradient of the layout's cost in each vertex's coordinates.
        unit: "km", if the weights are lengths that lagjax measured on the earth.
        trusted: your own code on which the bound rests: "oracle", "separate" or both.
        dual_estimate, dual_violation: for one method with listed rows, the best bound that any rule
            could reach, judged by `primal`; and how far `primal` breaks a row. Not certified.
        dual_limit: that estimate, if `primal` obeys the rows. It says nothing of the optimum.
        dual_gap: the distance from the bound to that estimate, relative to the larger in size.
        iterations: evaluations of the dual, or nodes of a search.
        seconds: without compilation. Members of a batch share the time that they run together.
        compile_seconds: the time that `seconds` leaves out.
        multipliers: those that give the bound, in the units of the costs.
        primal: the running average of the subproblem's solutions, for each edge.
        history: the best bound after each iteration as the loop saw it, capped at the certified.

    >>> result = lagjax.solve(lagjax.DegreeTree([(0, 1), (1, 2)], [1, 2], limits=2))
    >>> result.lower_bound, result.upper_bound, result.gap
    (3.0, 3.0, 0.0)
    """

    instance: str
    problem: str | None = None
    method: str | None = None
    rule: str | None = None
    status: Status
    message: str | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None
    solution: Solution | None = field(default=None, repr=False)
    solutions: list[Record] | None = field(default=None, repr=False)
    budgets: list[Record] | None = field(default=None, repr=False)
    loads: list[float] | None = field(default=None, repr=False)
    cables: list[str] | list[int] | None = field(default=None, repr=False)
    cable_lengths: list[Record] | None = field(default=None, repr=False)
    clearance: float | None = field(default=None, repr=False)
    routes: list[list[list[float]]] | None = field(default=None, repr=False)
    unit: str | None = field(default=None, repr=False)
    trusted: list[str] | None = field(default=None, repr=False)
    dual_limit: float | None = field(default=None, repr=False)
    dual_estimate: float | None = field(default=None, repr=False)
    dual_violation: float | None = field(default=None, repr=False)
    dual_gap: float | None = field(default=None, repr=False)
    iterations: int = 0
    seconds: float = 0.0
    compile_seconds: float = 0.0
    multipliers: Multipliers | None = field(default=None, repr=False)
    primal: PerVariable | None = field(default=None, repr=False)
    history: Vector = field(default_factory=lambda: np.empty(0), repr=False)
    gap: float | None = field(default=None, init=False, repr=False)
    _source: Hidden[Problem | None] = None
    _presolved: Hidden[Presolved | None] = None  # The multipliers belong to this presolved model.
    _basis: Hidden[str | None] = None  # The multipliers belong to this method.
    _checker: Hidden[str | None] = None  # The checker knows that method by this name.
    _proved: Hidden[float | None] = None  # This is the bound, as for a minimisation.
    _proof_log: Hidden[ProofLog | None] = None  # This logs any search behind the bound.
    _chosen: Hidden[Indices | None] = None  # These variables give `upper_bound`.
    # The multipliers belong to the problem with these exponents.
    _exponents: Hidden[Exponents | None] = None
    _rounded: Hidden[bool] = False  # The bound may rest on a grain other than 1.
    _stored: Hidden[Record | None] = None  # The result was read from this record.

    def __post_init__(self, *hidden: object) -> None:
        vars(self).update(zip(_HIDDEN, hidden, strict=True))
        is_optimal = self.status == "optimal"
        vars(self)["gap"] = relative_gap(self.lower_bound, self.upper_bound, is_optimal)

    def __setstate__(self, state: Record) -> None:
        """Restore a pickle, even from an older release that held a `Reduction` or a transcript."""
        vars(self).update(state)
        vars(self).setdefault("_proof_log", vars(self).pop("_transcript", None))
        if (reduction := vars(self).pop("_reduction", None)) and self._source:
            old = vars(reduction)
            model = self._source._standard.model
            steps = None if old["_identity"] else old["_steps"]
            earlier = Presolved(
                model, None, steps=steps, fixed=old["_fixed"], screen=old["_screen"]
            )
            vars(self)["_presolved"] = presolved_again(model, earlier)

    @property
    def values(self) -> dict[Any, float] | None:
        """Return the best solution's values that are not 0, by name or else by index."""
        if self._source is None or self._chosen is None:
            return (self._stored or {}).get("values")
        return self._source._values(self._chosen)

    @property
    def position_gradient(self) -> Matrix | None:
        """Return the gradient of the best layout's cost, with a row for each vertex, or None.

        Its columns are the input's own coordinates, with east first. The layout keeps its links,
        and each link keeps its cost for a unit of length.
        """
        if self._source is None or self._chosen is None:
            return None
        return layouts.position_gradient(self._source, self._chosen)

    def _with(self, **hidden: object) -> Result:
        """Return a copy with other hidden fields."""
        other = object.__new__(Result)
        vars(other).update(vars(self), **hidden)
        return other

    def to_dict(self) -> Record:
        """Make the record that `--json` prints.

        Returns:
            The attributes other than arrays, with `gap` and `format_version`. It has `solutions`,
            `budgets`, `trusted`, `unit`, `loads`, `clearance`, `routes`, and those of cables and of
            the dual only if the result does. A model with names also gives its `values`.

        >>> lagjax.solve(lagjax.DegreeTree([(0, 1)], [4], limits=1)).to_dict()["solution"]
        [[0, 1]]
        """
        record = {key: plain(getattr(self, key)) for key in _KEYS}
        for key in ("solutions", "budgets", "cable_lengths"):
            if (rows := getattr(self, key)) is not None:
                record[key] = [{name: plain(value) for name, value in row.items()} for row in rows]
        for key in ("trusted", "loads", "cables", "clearance", "routes", "unit"):
            if (listed := getattr(self, key)) is not None:
                record[key] = listed
        has_names = getattr(self._source, "names", None) or getattr(self._source, "_integers", None)
        if self.solution is not None and (has_names or self._stored) and self.values is not None:
            record["values"] = {str(name): value for name, value in self.values.items()}
        if self.dual_estimate is not None:
            record |= {key: getattr(self, key) for key in DUAL_KEYS}
        return record | {"format_version": FORMAT_VERSION}

    def to_networkx(self) -> networkx.Graph:
        """Make a graph of the best solution.

        Returns:
            The graph, with the user's labels and attributes, and each edge's `weight`.

        >>> lagjax.solve(lagjax.DegreeTree([(0, 1)], [4], limits=1)).to_networkx().size("weight")
        4.0
        """
        return solution_graph(*self._solved(), self.instance)

    def to_geopandas(self, layer: str = "edges") -> Any:
        """Make a GeoDataFrame of the best solution, in the input's reference system.

        Args:
            layer: "edges", with each one's length, cost, root and any load, cable and feeder; or
                "points", with the input's properties.

        Returns:
            The frame. The instance must have been read with coordinates.

        >>> _ = pathlib.Path("towns.csv").write_text("name,lat,lon\\nA,60,5\\nB,61,5\\n")
        >>> lagjax.solve("towns.csv", problem="tree").to_geopandas()["length"].round(1).tolist()
        [111.2]
        """
        return solution_maps.frame(*self._solved(), layer)

    def save(self, path: FilePath) -> None:
        """Write the best solution.

        Args:
            path: its ending gives the format: `.json`, `.csv`, `.xlsx`, `.graphml`, `.geojson`,
                `.gpkg`, `.kml`, `.shp` or SCIP's `.sol`. Any other gives JSON, with a warning.
                A GeoPackage keeps its other layers. A file or a layer that the problem was read
                from is refused.

        >>> problem = lagjax.DegreeTree([(0, 1)], [4], limits=1)
        >>> lagjax.solve(problem).save("tree.json")
        >>> lagjax.verify(problem, "tree.json")["upper_bound"]
        4.0
        """
        save_solution(*self._solved(" to save"), self.to_dict(), path)

    def save_certificate(self, path: FilePath) -> None:
        """Write what `lagjax.verify` needs to recompute the bound. It is also a warm start.

        A result of `solve` has one only if that was called with `certificate=True`.

        Args:
            path: where to write the NumPy `.npz` archive.

        >>> problem = lagjax.DegreeTree([(0, 1)], [4], limits=1)
        >>> lagjax.bound(problem).save_certificate("bound.npz")
        >>> lagjax.verify(problem, "bound.npz")["lower_bound"]
        4.0
        """
        check_unread([path], self._source._inputs if self._source else ())
        write_with(
            path,
            partial(write_certificate, certificate=self._certificate(), search=self._proof_log),
        )

    @property
    def _maximises(self) -> bool:
        return self._facts["maximise"]

    @property
    def _shown(self) -> Shown:
        """Return the bounds and the gap as they are printed."""
        return shown(self.lower_bound, self.upper_bound, self._facts["whole_costs"])

    @property
    def _facts(self) -> Record:
        """Return the facts of the instance that a stored result keeps.

        A stored record holds them, to be compared without it.
        """
        problem = self._source
        stored = self._stored or {}
        maximises = stored.get("maximise", self.problem == "wcm")
        return {
            "maximise": bool(problem._maximises if problem else maximises),
            "whole_costs": bool(problem._integral if problem else stored.get("whole_costs")),
        }

    @property
    def _rising_history(self) -> Vector:
        """Return the history with the sign under which a better bound is higher."""
        return -self.history if self._maximises else self.history

    def _solved(self, purpose: str = "") -> tuple[Problem, Indices]:
        """Return the problem and its best solution, or raise `InputError` if there is none."""
        if self._source is None or self._chosen is None:
            raise InputError(f"{self.instance} has no solution{purpose} (status {self.status})")
        return self._source, self._chosen

    def _certificate_bytes(self) -> bytes:
        """Return what the certificate's file would hold."""
        data = io.BytesIO()
        write_certificate(data, self._certificate(), self._proof_log)
        return data.getvalue()

    def _certificate(self) -> Certificate:
        """Return the claims and arrays of the certificate, or raise if this result has none."""
        if self._proved is None and self.status != "infeasible":
            raise InputError(f"{self.instance} has no bound to certify (status {self.status})")
        problem = self._source
        unchecked = self._basis is not None and self._checker is None
        lacking = self.multipliers is None and self.iterations and self._checker != "kstab"
        if problem is None or ((unchecked or lacking) and not self._proof_log):
            remedy = "; `solve` keeps one with certificate=True" if self.solution else ""
            cause = f"this result of {self.method} has no certificate"
            raise InputError(f"{self.instance}: {cause}{remedy}")
        claims: Record = {
            "instance": self.instance,
            "instance_hash": problem._digest,
            "problem": problem.kind,
            "method": self._checker,
            "lower_bound": self.lower_bound,
            "upper_bound": self.upper_bound,
            "infeasible": self.status == "infeasible",
        }
        presolved = self._presolved
        screen = presolved.screen if presolved else None
        claims |= self._exponents.header if self._exponents else {}
        # We write the oldest version that fits, so that earlier releases can check it.
        has_budgets = bool(getattr(problem, "budgets", None))
        if self.trusted:
            claims["trusted"] = self.trusted
        claims |= split_header(problem)
        if problem._is_recent or (self._proof_log and self._proof_log.has_batches):
            claims["format_version"] = 6
        elif problem.kind == "model" or problem._is_network:
            claims["format_version"] = 5
        elif self._rounded or has_budgets or "exponents" in claims:
            claims["format_version"] = 4
        elif self._proof_log:
            claims["format_version"] = 3
        else:
            is_plain = problem.kind != "tree" and self._checker != "sdp" and screen is None
            claims["format_version"] = 1 if is_plain else 2
        return Certificate(
            claims,
            self.multipliers,
            solution=self._chosen,
            screen=screen.table if screen else None,
            screened=screen.edges if screen else None,
            **(presolved.record if presolved else {}),
        )


def clearance_warning(result: Result) -> str | None:
    """Say where a link of the result's layout all but touches a vertex, if one does."""
    if result.clearance is None or result._source is None or result._chosen is None:
        return None
    cause = layouts.too_close(result._source, result._chosen, result.clearance)
    return cause and f"{result.instance}: {cause}"
