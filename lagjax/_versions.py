"""The versions that a result may depend on."""

import platform
from functools import cache
from importlib.metadata import version

import lagjax

_LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "optax", "networkx", "rustworkx", "pyscipopt"


@cache
def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in _LIBRARIES}
    return {"lagjax": lagjax.__version__, "python": platform.python_version(), **libraries}
