"""Load SciPy's sparse arrays on first use, and off the clock.

They take a fifth of a second to load, and many small runs never need them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from subproblems.support.clock import compiling

if TYPE_CHECKING:
    from scipy.sparse import coo_array, csgraph, csr_array, vstack

__all__ = ["coo_array", "csgraph", "csr_array", "issparse", "vstack"]


def issparse(value: object) -> bool:
    """Tell whether a value is one of SciPy's sparse arrays. Most others do not load SciPy."""
    return hasattr(value, "tocoo") and import_module("scipy.sparse").issparse(value)


def __getattr__(name: str) -> object:
    """Import a name from `scipy.sparse` on its first use, since that import is slow."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with compiling():
        globals()[name] = value = getattr(import_module("scipy.sparse"), name)
    return value
