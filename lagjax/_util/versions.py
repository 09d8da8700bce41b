"""The versions that a result may depend on."""

from functools import cache

__version__ = "0.1.0"

_LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "optax", "networkx", "rustworkx", "pyscipopt"


@cache
def versions() -> dict[str, str]:
    import platform
    from importlib.metadata import version  # it is slow to load, and `import lagjax` is not

    libraries = {name: version(name) for name in _LIBRARIES}
    return {"lagjax": __version__, "python": platform.python_version(), **libraries}
