"""Name the versions that a result may depend on, and check the versions of stored files."""

from functools import cache

__version__ = "0.1.0"

_LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "optax", "networkx", "rustworkx", "pyscipopt"


@cache
def versions() -> dict[str, str]:
    """Return the versions of lagjax, of Python and of the libraries that a result depends on."""
    import platform
    from importlib.metadata import version  # It is slow to load, and `import lagjax` must be quick.

    libraries = {name: version(name) for name in _LIBRARIES}
    return {"lagjax": __version__, "python": platform.python_version(), **libraries}


def unknown_version(version: object, latest: int) -> str | None:
    """Say why a file with this `format_version` cannot be read, or return None if it can."""
    if version in range(1, latest + 1):
        return None
    if isinstance(version, int) and version > latest:
        return f"format_version {version} is not known; upgrade lagjax"
    if version is None:
        return f"format_version is missing; it must be the number {latest}"
    quotes = ", without quotes" * isinstance(version, str)
    return f"format_version must be the number {latest}{quotes}, not {version!r}"
