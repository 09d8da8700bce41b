"""The methods of each problem. A new one is a new module and a line in a table here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from lagjax import _needs
from lagjax._errors import InputError
from lagjax._matchings.relaxation import root_lp as matching_lp
from lagjax._problems import Problem
from lagjax._relaxations.ascent import decomposition
from lagjax._relaxations.conflicts import Conflicts
from lagjax._relaxations.cuts import Cuts
from lagjax._relaxations.degree import Degree
from lagjax._relaxations.forests import forest_bound
from lagjax._relaxations.kstab import cheapest_stable_set, matching_bound
from lagjax._relaxations.levelling import AssadXu, OncanPunnen
from lagjax._relaxations.lp import root_lp
from lagjax._relaxations.rlt import GilmoreLawler, Rlt
from lagjax._relaxations.sec import Sec
from lagjax._relaxations.semidefinite import Semidefinite
from lagjax.rules._text import split
from subproblems.kstab._oracle import BRANCHINGS, CUTS

_PAIRWISE = 10_000  # these methods hold a matrix over all pairs


@dataclass(frozen=True)
class Method:
    """`build(problem, dtype, **options)` gives a formulation for the engine or, `on_host`,
    `build(problem, budget, **options)` gives a finding."""

    build: Callable[..., Any]
    on_host: bool = False
    options: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    most: float = float("inf")  # edges, or vertices of a kstab instance
    needs: Callable[[Any], _needs.Needs] = _needs.nothing
    takes_start: bool = False  # on the host: bare multipliers, as the option `start`
    fallback: str | None = None  # a cheaper method, for when there is no time for this one


_ORACLE = {"cuts": CUTS, "branching": BRANCHINGS}
_LD = {"ascent": ("none", "first", "steepest"), "calls": ("whole", "short"), **_ORACLE}
_SIZES = {"size": tuple(map(str, range(1, 21)))}
_KSTAB = Method(cheapest_stable_set, True, _ORACLE, _PAIRWISE, _needs.stable_sets)
_SDP = Method(Semidefinite, most=3000, needs=_needs.semidefinite)
_LP = Method(root_lp, True, most=_PAIRWISE, needs=_needs.stable_sets, takes_start=True)

# The first of each that fits runs when a call names a rule or iterations, and no method.
BOUNDS: dict[str, dict[str, Method]] = {
    "mstcc": {
        "cuts": Method(Cuts, most=6000, needs=_needs.cuts, fallback="conflicts"),
        "conflicts": Method(Conflicts, needs=_needs.conflicts),
        "kstab": _KSTAB,
        "ld": Method(decomposition, False, _LD, 5000, _needs.decomposition, fallback="cuts"),
        "lp": _LP,
        "sdp": replace(_SDP, fallback="cuts"),
    },
    "qmstp": {
        "rlt": Method(Rlt, needs=_needs.reformulation),
        "gl": Method(GilmoreLawler, needs=_needs.reformulation),
        "ax92": Method(AssadXu, needs=_needs.reformulation),
        "op10": Method(OncanPunnen, needs=_needs.reformulation),
        "sec": Method(Sec, most=1300, needs=_needs.sec, fallback="rlt"),
        "forests": Method(forest_bound, True, _SIZES, 40, _needs.forests),
        "sdp": replace(_SDP, fallback="rlt"),
    },
    "wcm": {"lp": Method(matching_lp, True, most=200_000, needs=_needs.connected_matching)},
    "dcmst": {"degree": Method(Degree, needs=_needs.degree)},
    "kstab": {
        "kstab": _KSTAB,
        "matching": Method(matching_bound, True, most=_PAIRWISE, needs=_needs.matching),
        "lp": _LP,
        "sdp": replace(_SDP, fallback="lp"),
    },
}

Table = Mapping[str, Mapping[str, Method]]


def checked_method(text: str | None, table: Table) -> str | None:
    """`name` or `name:option=value,…` in its plain spelling, if some problem has that method."""
    if text is None:
        return None
    name, options = split(str(text))
    known: dict[str, dict] = {}
    for methods in table.values():
        for each, method in methods.items():
            known.setdefault(each, {}).update(method.options)
    if name not in known:
        raise InputError(f"unknown method {text!r}; choose from {', '.join(known)}")
    if unknown := options.keys() - known[name].keys():
        choices = ", ".join(known[name]) or "it has none"
        raise InputError(f"method {name} has no option {min(unknown)!r}: {choices}")
    given = ",".join(f"{key}={value}" for key, value in sorted(options.items()))
    return f"{name}:{given}" if given else name


def applies(problem: Problem, text: str | None, table: Table) -> bool:
    return text is None or split(text)[0] in table[problem.kind]


def look_up(problem: Problem, text: str, table: Table) -> tuple[Method, dict[str, str]]:
    """The method and its options, if they fit the problem's kind and size."""
    (name, options), methods = split(text), table[problem.kind]
    if name not in methods:
        names = ", ".join(methods)
        raise InputError(f"method {name} does not apply to {problem.kind}; choose from {names}")
    for key, value in options.items():
        if value not in (choices := methods[name].options.get(key, ())):
            raise InputError(f"{name}: {key} cannot be {value!r}; choose from {', '.join(choices)}")
    if (size := len(problem.weights)) > methods[name].most:
        what = "vertices" if problem.kind == "kstab" else "edges"
        fitting = ", ".join(each for each, method in methods.items() if size <= method.most)
        cause = f"{name} takes at most {methods[name].most:,} {what}, not {size:,}"
        raise InputError(f"{cause}; use {fitting or 'a smaller instance'}")
    return methods[name], options


def first_fitting(methods: Mapping[str, Method], size: int) -> str:
    """With none, the first, so that `look_up` names its limit."""
    return min(methods, key=lambda name: size > methods[name].most)
