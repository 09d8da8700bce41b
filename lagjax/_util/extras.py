"""Optional dependencies."""

from importlib import import_module
from types import ModuleType

from lagjax._util.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        remedy = f"""in lagjax's folder, run: pip install ".[{extra}]\""""
        raise InputError(f"this needs {package}, which is not installed; {remedy}") from None
