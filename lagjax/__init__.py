"""lagjax is a Lagrangean solver with certified bounds and checkable proofs, compiled with JAX."""

from importlib import import_module
from typing import TYPE_CHECKING

from lagjax._util import errors as _errors  # noqa: F401  (it must see every fork from now on)
from lagjax._util import signals as _signals
from lagjax._util.versions import __version__ as __version__

if TYPE_CHECKING:
    from lagjax import oracles, plot, rules
    from lagjax._api.bound import bound
    from lagjax._api.dual import dual
    from lagjax._api.optimum import optimum
    from lagjax._api.preprocess import preprocess
    from lagjax._api.result import Result
    from lagjax._api.results import Results
    from lagjax._api.solve import solve
    from lagjax._api.verify import verify
    from lagjax._campaigns.run import run
    from lagjax._core.relaxation import Evaluation, Relaxation
    from lagjax._formats import read, write
    from lagjax._generators import generate
    from lagjax._presolve.reduction import Reduction
    from lagjax._problems import (
        ConflictTree,
        ConnectedMatching,
        DegreeTree,
        KStableSet,
        Model,
        QuadraticTree,
        SpanningTree,
    )
    from lagjax._sweeps.comparison import Sweep
    from lagjax._sweeps.sweep import sweep
    from lagjax._util.errors import InputError

__all__ = [
    "ConflictTree",
    "ConnectedMatching",
    "DegreeTree",
    "Evaluation",
    "InputError",
    "KStableSet",
    "Model",
    "QuadraticTree",
    "Reduction",
    "Relaxation",
    "Result",
    "Results",
    "SpanningTree",
    "Sweep",
    "bound",
    "dual",
    "generate",
    "optimum",
    "oracles",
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
    "DegreeTree": "_problems",
    "Evaluation": "_core.relaxation",
    "InputError": "_util.errors",
    "KStableSet": "_problems",
    "Model": "_problems",
    "QuadraticTree": "_problems",
    "Reduction": "_presolve.reduction",
    "Relaxation": "_core.relaxation",
    "Result": "_api.result",
    "Results": "_api.results",
    "SpanningTree": "_problems",
    "Sweep": "_sweeps.comparison",
    "bound": "_api.bound",
    "dual": "_api.dual",
    "generate": "_generators",
    "optimum": "_api.optimum",
    "preprocess": "_api.preprocess",
    "read": "_formats",
    "run": "_campaigns.run",
    "solve": "_api.solve",
    "sweep": "_sweeps.sweep",
    "verify": "_api.verify",
    "write": "_formats",
}


def __getattr__(name: str) -> object:
    """Import a public name on its first use, so that `import lagjax` stays quick."""
    if name not in __all__:
        raise AttributeError(f"module 'lagjax' has no attribute {name!r}")
    with _signals.insisting():
        home = import_module(f"lagjax.{_HOMES.get(name, name)}")
    globals()[name] = value = getattr(home, name) if name in _HOMES else home
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
