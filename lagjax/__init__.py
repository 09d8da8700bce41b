"""Certified Lagrangean bounds for hard spanning tree problems, compiled and batched with JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lagjax import _forks  # noqa: F401  (it must see every fork from now on)

if TYPE_CHECKING:
    from lagjax import plot, rules
    from lagjax._bound import bound
    from lagjax._campaigns import run
    from lagjax._certificates.checking import verify
    from lagjax._errors import InputError
    from lagjax._formats import read, write
    from lagjax._generators import generate
    from lagjax._preprocess import preprocess
    from lagjax._problems import (
        ConflictTree,
        ConnectedMatching,
        DegreeTree,
        KStableSet,
        QuadraticTree,
    )
    from lagjax._relaxations.protocol import Evaluation, Relaxation
    from lagjax._result import Result
    from lagjax._search.reduction import Reduction
    from lagjax._solve import solve
    from lagjax._sweeps import Sweep, sweep

__version__ = "0.1.0"

__all__ = [
    "ConflictTree",
    "ConnectedMatching",
    "DegreeTree",
    "Evaluation",
    "InputError",
    "KStableSet",
    "QuadraticTree",
    "Reduction",
    "Relaxation",
    "Result",
    "Sweep",
    "bound",
    "generate",
    "plot",
    "preprocess",
    "read",
    "rules",
    "run",
    "solve",
    "sweep",
    "verify",
    "write",
]

# Names load on first use: JAX takes a second to import, and `lagjax --help` does not need it.
_HOMES = {
    "ConflictTree": "_problems",
    "ConnectedMatching": "_problems",
    "write": "_formats",
    "DegreeTree": "_problems",
    "Evaluation": "_relaxations.protocol",
    "InputError": "_errors",
    "KStableSet": "_problems",
    "Reduction": "_search.reduction",
    "preprocess": "_preprocess",
    "QuadraticTree": "_problems",
    "Relaxation": "_relaxations.protocol",
    "Result": "_result",
    "Sweep": "_sweeps",
    "bound": "_bound",
    "generate": "_generators",
    "read": "_formats",
    "run": "_campaigns",
    "solve": "_solve",
    "verify": "_certificates.checking",
    "sweep": "_sweeps",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'lagjax' has no attribute {name!r}")
    if name not in _HOMES:
        return import_module(f"lagjax.{name}")
    return getattr(import_module(f"lagjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
