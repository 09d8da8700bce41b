"""The bounding methods. A new one is a new module and a line in `METHODS`."""

from collections.abc import Callable

from lagjax._errors import InputError
from lagjax._relaxations.conflicts import Conflicts
from lagjax._relaxations.degree import Degree
from lagjax._relaxations.formulation import Formulation
from lagjax._relaxations.rlt import GilmoreLawler, Rlt

# For each problem, its methods. The first is the default.
METHODS: dict[str, dict[str, Callable[..., Formulation]]] = {
    "mstcc": {"conflicts": Conflicts},
    "qmstp": {"rlt": Rlt, "gl": GilmoreLawler},
    "dcmst": {"degree": Degree},
}


def check_method(method: str | None) -> None:
    """Refuse a name that is a method of no problem."""
    known = list(dict.fromkeys(name for methods in METHODS.values() for name in methods))
    if method is not None and method not in known:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(known)}")


def choose_method(kind: str, method: str | None) -> str:
    """`method`, if it applies to this kind of problem, or else the default for None."""
    if method is None:
        return next(iter(METHODS[kind]))
    if method not in METHODS[kind]:
        choices = ", ".join(METHODS[kind])
        raise InputError(f"method {method} does not apply to {kind}; choose from {choices}")
    return method
